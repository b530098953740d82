"""Where the gross errors are: a mask, and the largest clusters."""

import contextlib
from pathlib import Path

import numpy as np

from demcompare.align.scene import Scene
from demcompare.analyses.clusters import Cluster, Pieces, largest
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.geo.window import Window
from demcompare.io.output import writers
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.stats.gross import Rule

MASK = "gross_errors.tif"
_NOT_COMPARED = 255
_EDGE = 4 * writers.TILE


def _flagged(scene: Scene, cache: ChunkCache, window: Window, rule: Rule, max_dh: float | None) -> tuple[Array, Pieces]:
    dh = scene.dh(cache, window, max_dh)
    flags = rule.flags(dh)
    return np.where(np.isnan(dh), np.uint8(_NOT_COMPARED), flags), Pieces.of(dh, flags, window)


def locate(scene: Scene, engine: Engine, rule: Rule, max_dh: float | None, folder: Path | None) -> list[Cluster]:
    layout = Layout.regular(scene.grid.shape, (_EDGE, _EDGE))
    tasks = [(layout.window(task), part) for task, part in layout.tasks(scene)]
    content, pieces = writers.Content(scene.grid, ["gross_error"], "", "uint8", _NOT_COMPARED), {}
    with writers.geotiff(folder / MASK, content) if folder else contextlib.nullcontext() as write:

        def receive(index: int, found: tuple[Array, Pieces]) -> None:
            mask, pieces[index] = found
            if write:
                write(tasks[index][0], mask)

        engine.stream("Gross errors", [Work(_flagged, part, (window, rule, max_dh)) for window, part in tasks], receive)
    return largest([pieces[index] for index in range(len(tasks))], scene.grid)
