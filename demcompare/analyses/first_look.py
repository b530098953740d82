"""A first look at a few fixed windows, which finds the values to centre the sketches on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from demcompare.align.scene import Scene
from demcompare.analyses.context import Context
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import first_useful, sample_windows
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.stats.sketch import centre_of

_EDGE = 128
_TRIES = 48
_LEAST_IN_A_CLASS = 20


def _errors(scene: Scene, cache: ChunkCache, window: Window, max_dh: float | None) -> tuple[Array, Array]:
    dh = scene.dh(cache, window, max_dh)
    classes = scene.classes.read(window, cache) if scene.classes else np.full(window.shape, np.nan)
    return dh[~np.isnan(dh)], classes[~np.isnan(dh)].astype(np.float64)


def first_look(scene: Scene, engine: Engine, context: Context) -> Context:
    max_dh = context.max_dh
    finest = max(surface.storage().source_cells_per_cell for surface in scene.surfaces)
    edge = int(np.clip(4 * _EDGE / np.sqrt(finest), 8, _EDGE))
    works = (Work(_errors, part, (window, max_dh)) for window, part in sample_windows(scene, edge, _TRIES))
    # Each window costs a stored chunk of each model. Classes need more of them, to be met at all.
    wanted = int(np.clip(scene.grid.cells >> (23 if scene.classes else 25), 4, 32))
    found = first_useful(engine, works, wanted, lambda sample: len(sample[0]) > 0)
    if not found:
        return context
    dh, classes = (np.concatenate(column) for column in zip(*found, strict=True))
    values, counts = np.unique(classes[~np.isnan(classes)], return_counts=True)
    centres = {value: centre_of(dh[classes == value]) for value in values[counts >= _LEAST_IN_A_CLASS].tolist()}
    return replace(context, centre=centre_of(dh), class_centres=centres)
