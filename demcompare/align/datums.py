"""Bringing the DEM's heights onto the reference's vertical datum."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.field import SmoothField
from demcompare.align.overlap import bounds_in
from demcompare.align.surface import Adjustment, Surface
from demcompare.arrays import Array, Floats
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import ELLIPSOID, Datum, DatumShift, datum_shift
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic, open_mosaic
from demcompare.io.rasters.tile import Overrides

_TOLERANCE = 0.0002
"""Metres of error from interpolating PROJ's offsets between nodes."""
_LONGEST_STEP = 500.0
"""Metres between nodes, well under the spacing of any geoid grid."""


def _shifted(heights: Floats, offsets: Array, source: str) -> Floats:
    if (np.isnan(offsets) & ~np.isnan(heights)).any():
        raise InputError(
            f"{source} does not cover the whole DEM, so its vertical datum cannot be converted. "
            "Give a larger geoid grid with --dem-vertical or --reference-vertical."
        )
    return np.asarray(heights + offsets.astype(np.float64))


@dataclass(frozen=True)
class _GeoidStep:
    name: str
    undulations: Surface
    sign: float

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        return _shifted(heights, self.sign * self.undulations.read(window, cache), self.name)

    def subset(self, window: Window) -> _GeoidStep:
        return replace(self, undulations=self.undulations.subset(window))


@dataclass(frozen=True)
class _Offsets:
    shift: DatumShift
    grid: Grid

    def __call__(self, columns: Array, rows: Array) -> list[Array]:
        return [self.shift.offsets(*self.grid.transform.apply(columns, rows), self.grid.crs)]


@dataclass(frozen=True)
class _ProjStep:
    name: str
    offsets: SmoothField

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        return _shifted(heights, self.offsets.at(window)[0], self.name)

    def subset(self, window: Window) -> _ProjStep:
        return self


def datum_conversion(dem: Mosaic, reference_datum: Datum | None, grid: Grid) -> tuple[list[Adjustment], list[str]]:
    """What to apply to the DEM's heights, and each step in words."""
    source, target = dem.datum, reference_datum
    if source is None or target is None:
        known = source or target
        if known is not None and known.kind == "grid":
            flag = "--dem-vertical" if source is None else "--reference-vertical"
            raise InputError(
                f"One model is on {known.name}, but the other's vertical datum is unknown, so nothing can be "
                f"converted. Give it with {flag}, for example 'ellipsoid'."
            )
        return [], []
    if source.same_as(target):
        return [], []
    if not grid.crs:
        raise InputError("Converting the vertical datum needs a CRS. Give it with --dem-crs and --reference-crs.")
    route = [source, ELLIPSOID, target] if "grid" in (source.kind, target.kind) else [source, target]
    steps = [_step(start, end, grid) for start, end in itertools.pairwise(route) if not start.same_as(end)]
    return [step for step, _ in steps], [words for _, words in steps]


def _step(source: Datum, target: Datum, grid: Grid) -> tuple[Adjustment, str]:
    words = f"heights from {source.name} to {target.name}"
    if "grid" in (source.kind, target.kind):
        geoid, sign = (source, 1.0) if source.kind == "grid" else (target, -1.0)
        mosaic = open_mosaic(geoid.definition, Overrides("geoid"))
        if not mosaic.crs:
            raise InputError(
                f"{mosaic.name} has no CRS, so it cannot convert a vertical datum. Give it one with gdal_edit."
            )
        return _GeoidStep(mosaic.name, Surface.place(mosaic, grid, "bilinear"), sign), words
    west, south, east, north = bounds_in(grid, crss.LON_LAT)
    west, east = (-180, 180) if east - west > 359 else crss.unwrapped(np.array([west, east]), crss.LON_LAT, 0.0)
    shift = datum_shift(source, target, grid.crs, (west, max(south, -90), east, min(north, 90)))
    longest = _LONGEST_STEP / max(ground.central_cell_size(grid))
    field = SmoothField.over(_Offsets(shift, grid), grid.window, _TOLERANCE, longest)
    return _ProjStep(f"PROJ's operation '{shift.description}'", field), f"{words}, by {shift.description}"
