"""Filtering a whole surface model to bare earth, into files."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import TYPE_CHECKING

import numpy as np

from demcompare.align.stack import DEM, Stack
from demcompare.arrays import Array
from demcompare.bare_earth.filter import BareEarth, Filtered, Scales
from demcompare.bare_earth.removal import Removal
from demcompare.engine.engine import Channel, Engine
from demcompare.engine.graph import LazyWorks, Work
from demcompare.engine.layout import Layout
from demcompare.engine.plan import PlannedPass
from demcompare.engine.rasters import lazy_dataset
from demcompare.engine.sampling import summarise_window
from demcompare.engine.saved_work import key_of
from demcompare.engine.writing import reduce_writing
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import Datum
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.checks import Checks, voids_in
from demcompare.inputs.warnings import about_voids
from demcompare.io.output import forms, writers
from demcompare.io.output.raster import Destination, Raster
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic, open_mosaic
from demcompare.io.versions import watching
from demcompare.options.groups import GroundFilter
from demcompare.options.source import Input
from demcompare.records import Notice
from demcompare.stats.tally import Summary, Tally, merge

if TYPE_CHECKING:
    import xarray as xr

_NO_CLASS = 255
_COARSEST_CELL = 10.0


class Filtering:
    """The pass that filters a whole model. Its tasks are squares, with a halo as wide as the largest object."""

    def __init__(self, dsm: Aligned, options: GroundFilter, chunk: int | None, name: str) -> None:
        """`name` is that of the bare earth's file, whose form any other raster has too."""
        self._dsm, self.stack = dsm, dsm.stack
        self._earth = earth = BareEarth(dsm.stack[DEM], Scales.of(options, dsm.grid), dsm.stack.selection)
        self.written_edge = unit = forms.form_of(name).edge_for(_content("dtm", dsm.grid))
        self._block = chunk or _block_edge(earth, unit)
        edge = -(-self._block // unit) * unit
        self.layout = Layout.regular(dsm.grid.shape, (edge, edge), (earth.halo, earth.halo))
        self.planned = PlannedPass(name="Filtering", riders=["bare earth"], cells=round(dsm.stack.overlap_cells))

    def write(
        self,
        engine: Engine,
        destinations: Sequence[Destination],
        *,
        plateaus: bool = True,
        closeups: Sequence[Window] = (),
    ) -> tuple[Removal, list[Notice], list[Array]]:
        """Writes any of dtm, ndsm and objects. The check for `plateaus` in the input may be left to a later pass.

        Of each of the `closeups` it gives two bands: the surface and the bare earth.
        """
        dsm, checks, grid = self._dsm[DEM], self._dsm.checks(), self._dsm.grid
        names = [PurePath(destination.name).stem for destination in destinations]
        contents = [_content(name, grid, dsm.datum) for name in names]
        rasters = dict(zip(names, map(forms.raster_at, destinations, contents), strict=True))
        tasks = [(self.layout.window(task), part) for task, part in self.layout.tasks(self._earth)]
        works = LazyWorks(
            len(tasks),
            lambda task: Work(_filter, tasks[task][1], (tasks[task][0], self._block, rasters, checks, closeups)),
        )
        sizes = [window.cells for window, _ in tasks]
        summary = reduce_writing(
            engine, self.planned.name, works, sizes, lambda: key_of("filtered", rasters), list(rasters.values())
        )
        cells, objects, millimetres = summary["removed"].counts.tolist() if tasks else (0, 0, 0)
        if not cells:
            message = f"{dsm.name} has no valid cell to filter. Check --dem-nodata, --include and --exclude."
            raise InputError(message, role=dsm.role)
        removal = Removal(
            cells=cells,
            ground=cells - objects,
            objects=objects,
            ground_fraction=1 - objects / cells,
            mean_object_height=millimetres / 1000 / objects if objects else None,
            max_object_height=summary["removed"].highs.max() if objects else None,
        )
        doubts = self._dsm.findings(summary) if plateaus else about_voids(dsm, *voids_in(summary, DEM))
        return (
            removal,
            [*doubts, *_coarse_cells(self._earth.scales)],
            [_closeup(summary, window) for window in closeups],
        )

    def lazily(self, names: Sequence[str]) -> xr.Dataset:
        """Any of dtm, ndsm and objects."""
        dsm, grid = self._dsm[DEM], self._dsm.grid
        cells, contents = functools.partial(_filtered, names), {name: _content(name, grid, dsm.datum) for name in names}
        return lazy_dataset(cells, self._earth, contents, [dsm], halo=self._earth.halo, block=max(self._block, 2048))

    def reopened(self, written: str | xr.Dataset) -> Mosaic:
        """The bare earth, as a model in the DSM's place."""
        # It is the run's own file, and may be gone by the time that the run checks its inputs.
        with watching():
            dsm, earth = self._dsm[DEM], open_mosaic(Input(written, role="dem", nodata="none"))
        return replace(earth, name=dsm.name, source=dsm.source, datum=dsm.datum, notices=dsm.notices)


def _block_edge(earth: BareEarth, written_edge: int) -> int:
    """Blocks are wide enough that the halo is not most of the work, and no wider, to save memory."""
    edge = 1536 if earth.scales.group == (1, 1) else 2048 if earth.halo < 600 else 3072
    return 2048 if edge % written_edge else edge


def _content(name: str, grid: Grid, datum: Datum | None = None) -> writers.Content:
    if name == "objects":
        return writers.Content(grid, [name], "", "uint8", _NO_CLASS)
    return writers.Content(grid, [name], heights=name == "dtm", datum=datum if name == "dtm" else None)


def _rasters_of(filtered: Filtered) -> dict[str, Array]:
    """The heights above the ground take the place of the surface's."""
    surface, terrain, objects = filtered
    classes = np.where(np.isnan(surface), np.uint8(_NO_CLASS), objects)
    return {"dtm": terrain, "ndsm": np.subtract(surface, terrain, out=surface), "objects": classes}


def _filtered(names: Sequence[str], earth: BareEarth, cache: ChunkCache, window: Window) -> list[Array]:
    values = _rasters_of(earth.filter(window, cache))
    return [values[name] for name in names]


def _filter(
    earth: BareEarth,
    cache: ChunkCache,
    window: Window,
    edge: int,
    rasters: dict[str, Raster],
    checks: Checks,
    closeups: Sequence[Window],
    channel: Channel,
) -> Summary:
    grid, summaries = earth.surface.grid, []
    shares = {name: raster.share(channel.send) for name, raster in rasters.items()}
    for top, left in itertools.product(range(window.top, window.bottom, edge), range(window.left, window.right, edge)):
        block = Window(top, top + edge, left, left + edge).clipped(window)
        checked = summarise_window(Stack(grid, {DEM: earth.surface}, earth.selection), cache, checks, block)
        surface, terrain, objects = filtered = earth.filter(block, cache)
        for closeup in filter(block.meets, closeups):
            summaries.append(_part_of_closeup(closeup, block, [surface, terrain]))
        void, values = np.isnan(surface), _rasters_of(filtered)
        for name, share in shares.items():
            share.add(block, values[name])
        heights = values["ndsm"][objects]
        # Whole millimetres add up alike in any order.
        counts = np.array([(~void).sum(), heights.size, np.round(heights * 1000).sum(dtype=np.int64)])
        removed = Tally.of(np.arange(3), counts, highs=np.full(3, heights.max(initial=0)))
        summaries.append(checked | {"removed": removed})
    return merge(*summaries, *(share.close() for share in shares.values()))


def _part_of_closeup(closeup: Window, block: Window, bands: Sequence[Array]) -> Summary:
    part = closeup.clipped(block)
    places = np.arange(closeup.cells).reshape(closeup.shape)[part.within(closeup)].ravel()
    heights = np.column_stack([band[part.within(block)].ravel() for band in bands])
    return {f"close-up {closeup}": Tally.of(places, np.ones(part.cells), heights)}


def _closeup(summary: Summary, window: Window) -> Array:
    bands = np.full((2, window.cells), np.nan, np.float32)
    if tally := summary.get(f"close-up {window}"):
        bands[:, tally.keys] = tally.sums.T
    return bands.reshape(2, *window.shape)


def _coarse_cells(scales: Scales) -> list[Notice]:
    if (cell := scales.steps[:2].max()) <= _COARSEST_CELL:
        return []
    message = (
        f"With cells of {cell:.0f} m, only steps over {scales.jumps[:2].max():.1f} m count as the edge of an object, "
        "so most houses and trees stay. Lower --slope-tolerance if the land is flat."
    )
    return [Notice(code="coarse-cells", message=message)]
