"""Filtering a whole surface model to bare earth, into files."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from demcompare.align.layers import Selection
from demcompare.align.overlap import located_grid
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.bare_earth.filter import BareEarth
from demcompare.bare_earth.removal import FILTERING, Removal
from demcompare.bare_earth.scales import Scales
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import Datum
from demcompare.geo.window import Window
from demcompare.inputs.warnings import untagged_voids
from demcompare.io.output import writers
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic, open_mosaic
from demcompare.io.rasters.tile import Overrides
from demcompare.options.ground import GroundFilter
from demcompare.records import Notice

_NO_CLASS = 255
_COARSEST_CELL = 10.0


class _Counts(NamedTuple):
    cells: int
    objects: int
    millimetres: int
    """The sum of the objects' heights. Integers add up alike in any order."""
    untagged_voids: int
    highest: float


def filtered(dsm: Mosaic, options: GroundFilter, engine: Engine, path: Path) -> tuple[Mosaic, Removal]:
    """The bare earth as a model to compare in the DSM's place. It is written to `path`."""
    removal, notices = write_bare_earth(dsm, located_grid(dsm), options, Selection(), engine, {"dtm": path}, None)
    return replace(reopened(path), name=dsm.name, datum=dsm.datum, notices=(*dsm.notices, *notices)), removal


def reopened(path: Path) -> Mosaic:
    return open_mosaic(path, Overrides("dem", nodata="none"))


def write_bare_earth(
    dsm: Mosaic,
    grid: Grid,
    options: GroundFilter,
    selection: Selection,
    engine: Engine,
    paths: Mapping[str, Path],
    chunk: int | None,
) -> tuple[Removal, list[Notice]]:
    earth = BareEarth(Surface.place(dsm, grid, "auto"), Scales.of(options, grid), selection)
    block = chunk or _block_edge(earth)
    edge = -(-block // writers.TILE) * writers.TILE
    layout = Layout.regular(grid.shape, (edge, edge), (earth.halo, earth.halo))
    tasks = [(layout.window(task), part) for task, part in layout.tasks(earth)]
    counts: list[_Counts] = []
    with contextlib.ExitStack() as stack:
        write = [
            stack.enter_context(writers.geotiff(path, _content(name, grid, dsm.datum))) for name, path in paths.items()
        ]

        def receive(index: int, done: tuple[list[Array], list[_Counts]]) -> None:
            for put, values in zip(write, done[0], strict=True):
                put(tasks[index][0], values)
            counts.append(_total(done[1]))

        engine.stream(FILTERING, [Work(_filter, part, (window, block, list(paths))) for window, part in tasks], receive)
        if not (total := _total(counts)).cells:
            raise InputError(f"{dsm.name} has no valid cell to filter. Check --dem-nodata, --include and --exclude.")
    removal = Removal(
        cells=total.cells,
        ground=total.cells - total.objects,
        objects=total.objects,
        ground_fraction=1 - total.objects / total.cells,
        mean_object_height=total.millimetres / 1000 / total.objects if total.objects else None,
        max_object_height=total.highest if total.objects else None,
    )
    return removal, [*untagged_voids([dsm], [total.untagged_voids]), *_coarse_cells(earth.scales)]


def _block_edge(earth: BareEarth) -> int:
    """Wide enough that the halo is not most of the work, and no wider, for memory's sake."""
    return 1536 if earth.scales.group == (1, 1) else 2048 if earth.halo < 600 else 3072


def _content(name: str, grid: Grid, datum: Datum | None = None) -> writers.Content:
    if name == "objects":
        return writers.Content(grid, [name], "", "uint8", _NO_CLASS)
    return writers.Content(grid, [name], heights=name == "dtm", datum=datum if name == "dtm" else None)


def _filter(
    earth: BareEarth, cache: ChunkCache, window: Window, edge: int, names: Sequence[str]
) -> tuple[list[Array], list[_Counts]]:
    rasters = {name: np.empty(window.shape, _content(name, earth.surface.grid).dtype) for name in names}
    counts = []
    for top, left in itertools.product(range(window.top, window.bottom, edge), range(window.left, window.right, edge)):
        block = Window(top, top + edge, left, left + edge).clipped(window)
        surface, terrain, objects, untagged = earth.filter(block, cache)
        void, above = np.isnan(surface), np.subtract(surface, terrain, out=surface)
        found = {"dtm": terrain, "ndsm": above, "objects": np.where(void, np.uint8(_NO_CLASS), objects)}
        for name, raster in rasters.items():
            raster[block.within(window)] = found[name]
        heights = above[objects]
        millimetres = int(np.round(heights * 1000).sum(dtype=np.int64))
        counts.append(_Counts(int((~void).sum()), heights.size, millimetres, untagged, float(heights.max(initial=0))))
    return list(rasters.values()), counts


def _total(counts: Sequence[_Counts]) -> _Counts:
    cells, objects, millimetres, untagged, highest = zip(_Counts(0, 0, 0, 0, 0.0), *counts, strict=True)
    return _Counts(sum(cells), sum(objects), sum(millimetres), sum(untagged), max(highest))


def _coarse_cells(scales: Scales) -> list[Notice]:
    if (cell := scales.steps[:2].max()) <= _COARSEST_CELL:
        return []
    message = (
        f"With cells of {cell:.0f} m, only steps over {scales.jumps[:2].max():.1f} m count as the edge of an object, "
        "so most houses and trees stay. Lower --slope-tolerance if the land is flat."
    )
    return [Notice(code="coarse-cells", message=message)]
