"""A first look at a few fixed windows, which finds the values to centre the sketches on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from demcompare.align.scene import Scene
from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.breakdown import ByGroups, groups_in_block
from demcompare.analyses.classes import CLASS, centres_of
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


def _errors(scene: Scene, cache: ChunkCache, window: Window, context: Context) -> Array:
    """Rows of dh, of the classes, and of each grouping's numbers."""
    rows = [scene.dh(cache, window, context.max_dh).ravel()]
    rows.append(scene.classes.read(window, cache).ravel() if scene.classes else np.full(window.cells, np.nan))
    if context.groupings:
        rows += [*groups_in_block(BlockErrors(scene.block(window, ByGroups.halo, cache), context), context)]
    return np.array(rows)[:, ~np.isnan(rows[0])]


def first_look(scene: Scene, engine: Engine, context: Context) -> Context:
    finest = max(surface.storage().source_cells_per_cell for surface in scene.surfaces)
    edge = int(np.clip(4 * _EDGE / np.sqrt(finest), 8, _EDGE))
    works = (
        Work(_errors, scene.subset(window.padded(*ByGroups.halo)) if context.groupings else part, (window, context))
        for window, part in sample_windows(scene, edge, _TRIES)
    )
    # Each window costs a stored chunk of each model. Classes need more of them, to be met at all.
    wanted = int(np.clip(scene.grid.cells >> (23 if scene.classes or context.groupings else 25), 4, 32))
    found = first_useful(engine, works, wanted, lambda sample: len(sample[0]) > 0)
    if not found:
        return context
    (dh, *numbers), centres = np.hstack(found), dict[str, float]()
    for name, own in zip([CLASS, *(each.name for each in context.groupings)], numbers, strict=True):
        centres |= centres_of(name, own, dh, _LEAST_IN_A_CLASS)
    return replace(context, centre=centre_of(dh), group_centres=centres)
