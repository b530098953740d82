"""A scene at many positions, grouped into tasks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from demcompare.align.probe import Probes, by_square, probe
from demcompare.align.scene import Scene
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work

_TASK_EDGE = 2048


def probe_all(scene: Scene, engine: Engine, columns: Array, rows: Array) -> Probes:
    scene = replace(scene, reference=replace(scene.reference, placements=()), confined_to=None)
    height, width = scene.grid.shape
    on_grid = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
    tasks = [
        (members, scene.subset(window))
        for members, window in by_square(np.where(on_grid, columns, np.nan), rows, _TASK_EDGE)
    ]
    tasks = [(members, part) for members, part in tasks if not part.dem.empty]
    found = Probes.outside(len(columns), len(scene.further))
    works = [Work(probe, part, (columns[members], rows[members])) for members, part in tasks]
    engine.stream(None, works, lambda index, probes: found.fill(tasks[index][0], probes))
    return found
