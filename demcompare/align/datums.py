"""Bringing the DEM's heights onto the reference's vertical datum.

It goes in steps that each stay within one frame or lead from one to the next.
A geoid model holds above the ellipsoid of one frame: the EGMs above that of WGS 84, and a national one above the
nation's. Asked in any other frame, PROJ may go by way of a null shift, which is off by a metre in America, or by way of
a classical ellipsoid, which is off by 50 m. So the way is laid out here.

A shift that the user gives stands for the whole way. It is never added to a conversion, which would count it twice.
"""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from demcompare.align.field import SmoothField
from demcompare.align.stack import REFERENCE
from demcompare.align.surface import Adjustment, Surface
from demcompare.arrays import Array, Floats
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import (
    ITRF2014,
    Operation,
    Transformation,
    area_of,
    operations,
    probes_of,
    transformation,
)
from demcompare.geo.vertical import ELLIPSOID, Datum, is_world_frame, realisations, with_heights
from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.mosaic import Mosaic, open_mosaic
from demcompare.options.source import Input

_TOLERANCE = 0.0002
"""Metres of error from interpolating PROJ's offsets between nodes."""
_LONGEST_STEP = 500.0
"""Metres between nodes, well under the spacing of any geoid grid."""
_NAD83_2011 = "EPSG:6318"
_LARGER_GEOID = "Give a larger geoid grid with --dem-vertical or --reference-vertical"


def _shifted(heights: Floats, offsets: Array, source: str, remedy: str = _LARGER_GEOID) -> Floats:
    if (np.isnan(offsets) & ~np.isnan(heights)).any():
        raise InputError(f"{source} does not cover the whole DEM, so its vertical datum cannot be converted. {remedy}.")
    return np.asarray(heights + offsets.astype(np.float64))


@dataclass(frozen=True)
class _GridStep(Adjustment):
    """By a raster of the user's: a geoid, or a shift."""

    name: str
    offsets: Surface
    sign: float
    remedy: str

    @classmethod
    def of(cls, mosaic: Mosaic, grid: Grid, sign: float, remedy: str = _LARGER_GEOID) -> _GridStep:
        if bool(mosaic.crs) != bool(grid.crs):
            lacking = f"The DEM has no CRS, so {mosaic.name}" if mosaic.crs else f"{mosaic.name} has no CRS, so it"
            raise InputError(f"{lacking} cannot convert a vertical datum. Give it one with gdal_edit.")
        return cls(mosaic.name, Surface.place(mosaic, grid, "bilinear"), sign, remedy)

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        return _shifted(heights, self.sign * self.offsets.read(window, cache), self.name, self.remedy)

    def subset(self, window: Window) -> _GridStep:
        return replace(self, offsets=self.offsets.subset(window))


@dataclass(frozen=True)
class _ConstantStep(Adjustment):
    metres: float

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        return np.asarray(heights + np.float64(self.metres))


@dataclass(frozen=True)
class _Offsets:
    shift: DatumShift
    grid: Grid

    def __call__(self, columns: Array, rows: Array) -> list[Array]:
        return [self.shift.offsets(*self.grid.transform.apply(columns, rows))]


@dataclass(frozen=True)
class _ProjStep(Adjustment):
    name: str
    offsets: SmoothField

    def apply(self, heights: Floats, window: Window, cache: ChunkCache) -> Floats:
        return _shifted(heights, self.offsets.at(window)[0], self.name)


@dataclass(frozen=True)
class Conversion:
    """What to apply to the DEM's heights."""

    adjustments: list[Adjustment] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    grids: list[Mosaic] = field(default_factory=list)
    """Those of the user's shifts."""

    def add_shift(self, source: Input, datum: Datum | None, grid: Grid, of_points: bool = False) -> Conversion:
        """Adds any shift of that source. Points stay as surveyed, so theirs is taken off the DEM."""
        if (shift := source.vertical_shift) is None:
            return self
        flag, sign = source.flag("vertical_shift"), -1.0 if of_points else 1.0
        if source.vertical and datum and datum.kind == "grid":
            raise InputError(
                f"{flag} takes the place of {datum.name}, which would not be used. Give one of the two.",
                code="bad-option",
                role=source.role,
            )
        if isinstance(shift, str):
            self.grids.append(mosaic := _shift_grid(shift, source))
            remedy = f"Give {flag} a grid without voids there, which reaches a cell beyond the DEM"
            self.adjustments.append(_GridStep.of(mosaic, grid, sign, remedy))
            amount = f"{'minus' if of_points else 'plus'} {mosaic.name}"
        else:
            self.adjustments.append(_ConstantStep(sign * shift))
            amount = f"{'minus' if sign * shift < 0 else 'plus'} {abs(shift):.10g} m"
        whose = "the points' shift" if of_points else "the given shift"
        self.words.append(f"heights {amount}, by {whose}" + (f" from {datum.label}" if datum else ""))
        return self


def _shift_grid(path: str, source: Input) -> Mosaic:
    if not (Location(path).remote or path.startswith("/vsi") or os.path.exists(path)):
        raise InputError(
            f"{source.flag('vertical_shift')} {path} is no number, and no file. Give metres such as -0.25, or the "
            "path of a grid that exists.",
            code="bad-option",
            role=source.role,
        )
    try:
        # It may have the CRS of a chart's depths, yet what it holds is added.
        return open_mosaic(Input(path, role=source.role, positive="up"))
    except InputError as error:
        if error.code != "needs-option":
            raise
        # The options that the error names are those of the input, and not of its grid.
        raise InputError(
            f"{source.flag('vertical_shift')} {Location(path)} is not one band of metres in a fitting CRS. Make such "
            "a raster of it, for example with gdal_translate -b 1.",
            role=source.role,
        ) from error


def conversions_among(models: Mapping[str, Mosaic], base: str, grid: Grid) -> dict[str, Conversion]:
    """What brings each model onto the datum of the base; or if that one is shifted, onto that of the others."""
    unshifted = [name for name, model in models.items() if model.source.vertical_shift is None]
    if len(models) == 1:
        return {base: Conversion()}
    if len(unshifted) < len(models) and not (base == REFERENCE and base in unshifted):
        declared = [(models[name].name, datum) for name in unshifted if (datum := models[name].datum)]
        for (name, datum), (other_name, other) in itertools.combinations(declared, 2):
            if not datum.same_as(other):
                raise InputError(
                    f"{name} is on {datum.label} and {other_name} on {other.label}, so it is unclear which datum the "
                    "vertical shift leads to. Give one of them a shift too, with --dem-vertical-shift."
                )
        unshifted = []
    return {
        name: _datum_conversion(model, models[base].datum, grid)
        if name in unshifted and name != base
        else Conversion().add_shift(model.source, model.datum, grid)
        for name, model in models.items()
    }


def conversion_to_points(dem: Mosaic, points: Input, datum: Datum | None, grid: Grid) -> Conversion:
    if dem.source.vertical_shift is None and points.vertical_shift is None:
        return _datum_conversion(dem, datum, grid)
    return Conversion().add_shift(dem.source, dem.datum, grid).add_shift(points, datum, grid, of_points=True)


def _datum_conversion(dem: Mosaic, reference_datum: Datum | None, grid: Grid) -> Conversion:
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
        raise InputError(
            "Converting the vertical datum needs a CRS. Give it with --dem-crs and --reference-crs, or give the "
            "difference with --dem-vertical-shift."
        )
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
    return _GridStep.of(open_mosaic(Input(geoid.definition, role="geoid")), grid, sign)


def _by_proj(shift: DatumShift, grid: Grid) -> Adjustment:
    longest = _LONGEST_STEP / max(ground.central_cell_size(grid))
    offsets = SmoothField.over(_Offsets(shift, grid), grid.window, _TOLERANCE, longest)
    return _ProjStep(f"PROJ's operation '{shift.operation.name}'", offsets)


@dataclass(frozen=True)
class DatumShift:
    operation: Operation
    to_lon_lat: Transformation
    sign: float = 1.0

    def offsets(self, x: Array, y: Array) -> Array:
        """Metres to add to heights at these points of the grid's CRS; NaN where the operation does not reach."""
        lon, lat = self.to_lon_lat.forward(x, y)
        lon = crss.unwrapped(lon, self.to_lon_lat.target, 0.0)
        return self.sign * self.operation.apply(lon, lat, self.to_lon_lat.epoch)[2]


class _NoWay(InputError):
    pass


@dataclass(frozen=True)
class Route:
    """Collects the steps over one grid, and what is doubtful about them."""

    grid: Grid
    epoch: float | None
    doubts: list[str]

    def between(self, source: Datum, target: Datum) -> list[DatumShift]:
        """The steps between two datums, neither of which is a geoid grid of the user's."""
        if source.kind == target.kind == "ellipsoid":
            return self._across_frames(source.definition, target.definition)
        if source.kind == "ellipsoid":
            return self._from_ellipsoid(source.definition, target)
        if target.kind == "ellipsoid":
            return _reversed(self._from_ellipsoid(target.definition, source))
        if _is_global(source) != _is_global(target):
            with contextlib.suppress(_NoWay):
                return _reversed(self._from_ellipsoid(ITRF2014, source)) + self._from_ellipsoid(ITRF2014, target)
        return [self._step(self._own_frame, source, self._own_frame, target)]

    @property
    def _own_frame(self) -> str:
        lon_lat = crss.parsed(self.grid.crs).geodetic_crs
        assert lon_lat is not None
        return lon_lat.to_wkt()

    def _from_ellipsoid(self, frame: str, target: Datum) -> list[DatumShift]:
        if _is_global(target):
            first = self._across_frames(frame, ITRF2014) if frame else []
            return [*first, self._step(crss.LON_LAT, ELLIPSOID, crss.LON_LAT, target)]
        if frame and not is_world_frame(frame):
            return [self._step(frame, ELLIPSOID, frame, target)]
        # PROJ takes WGS 84 for the national geoid's own frame, and leaves out the step between them.
        to_geoid = self._step(crss.LON_LAT, ELLIPSOID, crss.LON_LAT, target)
        if frame and not to_geoid.operation.shifts_frames and (national := _frame_of_geoid(to_geoid.operation)):
            return [*self._across_frames(frame, national), to_geoid]
        return [to_geoid]

    def _across_frames(self, source: str, target: str) -> list[DatumShift]:
        names = [crss.frame_name(frame) for frame in (source, target)]
        # ETRS89 slides along the ellipsoid of the ITRF, and hardly leaves it.
        if all(is_world_frame(frame) or crss.frame_name(frame).startswith("ETR") for frame in (source, target)):
            return []
        first, second = (_stand_in(frame) for frame in (source, target))
        if crss.frame_name(first) == crss.frame_name(second):
            return []
        with contextlib.suppress(_NoWay):
            if (shift := self._step(first, ELLIPSOID, second, ELLIPSOID)).operation.shifts_frames:
                if "WGS 84" in names:
                    self.doubts.append(
                        "Heights above the ellipsoid of WGS 84 were taken to be in ITRF2014, and converted between "
                        f"the frames {' and '.join(names)}. If that label stands for the national frame, give the "
                        "right CRS."
                    )
                return [shift]
        self.doubts.append(
            f"The ellipsoids of the frames {' and '.join(names)} were taken to be one, since PROJ has no shift of "
            "heights between them. They may be a metre apart."
        )
        return []

    def _step(self, frame: str, source: Datum, other_frame: str, target: Datum) -> DatumShift:
        """The best operation whose grids are installed. Never a ballpark one."""
        to_lon_lat, grids = replace(transformation(self.grid, frame, self.epoch), epoch=self.epoch), list[str]()
        for start, end in itertools.product(realisations(source), realisations(target)):
            systems = with_heights(crss.parsed(frame), start), with_heights(crss.parsed(other_frame), end)
            usable, lacking, _ = operations(*systems, area_of(self.grid))
            if shifts := [DatumShift(operation, to_lon_lat) for operation in usable if not operation.is_ballpark]:
                return max(shifts, key=lambda shift: np.isfinite(shift.offsets(*probes_of(self.grid))).sum())
            grids = grids or lacking
        cause = (
            f"the PROJ grid {' and '.join(grids)} is not installed. Install it (pyproj sync --file NAME), or give"
            if grids
            else "PROJ knows no conversion between them here. Give"
        )
        raise _NoWay(
            f"The vertical datums differ ({source.name} and {target.name}), and {cause} the path of a geoid "
            "grid with --dem-vertical or --reference-vertical. If a tag is wrong, those flags override it. If you "
            "know the difference, in metres or as a grid, give --dem-vertical-shift or --reference-vertical-shift."
        )


def _is_global(datum: Datum) -> bool:
    return datum.name.upper().startswith("EGM")


def _reversed(shifts: list[DatumShift]) -> list[DatumShift]:
    return [replace(shift, sign=-shift.sign) for shift in reversed(shifts)]


def _stand_in(frame: str) -> str:
    """WGS 84 and NAD83 each name a family, from which PROJ has only null shifts."""
    return {"WGS 84": ITRF2014, "NAD83": _NAD83_2011}.get(crss.frame_name(frame), frame)


def _frame_of_geoid(operation: Operation) -> str:
    """The frame that an operation's name gives, as in "NAD83(2011) to NAVD88 height (3)"."""
    step = next((part for part in operation.name.split(" + ") if " height" in part), "")
    for name in step.removeprefix("Inverse of ").split(" to "):
        if " height" not in name:
            with contextlib.suppress(InputError):
                if crss.parsed(crs := crss.from_option(name, "")).name == name:
                    return crss.horizontal_part(crs)
    return ""
