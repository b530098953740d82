"""Bringing the DEM's heights onto the reference's vertical datum."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from demcompare.align.field import SmoothField
from demcompare.align.surface import Adjustment, Surface
from demcompare.arrays import Array, Floats
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.datum_shifts import DatumShift, Route
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Operation
from demcompare.geo.vertical import ELLIPSOID, Datum
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic, open_mosaic
from demcompare.options.source import Input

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
        return [self.shift.offsets(*self.grid.transform.apply(columns, rows))]


@dataclass(frozen=True)
class _ProjStep:
    name: str
    offsets: SmoothField

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        return _shifted(heights, self.offsets.at(window)[0], self.name)

    def subset(self, window: Window) -> _ProjStep:
        return self


@dataclass(frozen=True)
class Conversion:
    """What to apply to the DEM's heights."""

    adjustments: list[Adjustment] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def datum_conversion(dem: Mosaic, reference_datum: Datum | None, grid: Grid) -> Conversion:
    source, target, conversion = dem.datum, reference_datum, Conversion()
    if source is None or target is None:
        known = source or target
        if known is not None and known.kind == "grid":
            flag = "--dem-vertical" if source is None else "--reference-vertical"
            raise InputError(
                f"One model is on {known.name}, but the other's vertical datum is unknown, so nothing can be "
                f"converted. Give it with {flag}, for example 'ellipsoid'."
            )
        return conversion
    if source.same_as(target):
        return conversion
    if not grid.crs or crss.is_site_grid(grid.crs):
        raise InputError("Converting the vertical datum needs a CRS. Give it with --dem-crs and --reference-crs.")
    route = [source, ELLIPSOID, target] if "grid" in (source.kind, target.kind) else [source, target]
    for start, end in itertools.pairwise(route):
        words = f"heights from {start.label} to {end.label}"
        if "grid" in (start.kind, end.kind):
            conversion.adjustments.append(_by_geoid(start, end, grid))
            conversion.words.append(words)
        elif not start.same_as(end) and (shifts := Route(grid, dem.epoch, conversion.doubts).between(start, end)):
            conversion.adjustments.extend(_by_proj(shift, grid) for shift in shifts)
            conversion.operations.extend(shift.operation for shift in shifts)
            conversion.words.append(f"{words}, by {' and '.join(shift.operation.name for shift in shifts)}")
    return conversion


def _by_geoid(source: Datum, target: Datum, grid: Grid) -> Adjustment:
    geoid, sign = (source, 1.0) if source.kind == "grid" else (target, -1.0)
    mosaic = open_mosaic(Input(geoid.definition, role="geoid"))
    if not mosaic.crs:
        raise InputError(
            f"{mosaic.name} has no CRS, so it cannot convert a vertical datum. Give it one with gdal_edit."
        )
    return _GeoidStep(mosaic.name, Surface.place(mosaic, grid, "bilinear"), sign)


def _by_proj(shift: DatumShift, grid: Grid) -> Adjustment:
    longest = _LONGEST_STEP / max(ground.central_cell_size(grid))
    offsets = SmoothField.over(_Offsets(shift, grid), grid.window, _TOLERANCE, longest)
    return _ProjStep(f"PROJ's operation '{shift.operation.name}'", offsets)
