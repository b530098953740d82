"""From one vertical datum to another, in steps that each stay within one frame or lead from one to the next.

A geoid model holds above the ellipsoid of one frame: the EGMs above that of WGS 84, and a national one above the
nation's. Asked in any other frame, PROJ may go by way of a null shift, which is off by a metre in America, or by way of
a classical ellipsoid, which is off by 50 m. So the way is laid out here.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Operation, Transformation, area_of, operations, probes_of, transformation
from demcompare.geo.vertical import ELLIPSOID, Datum, is_world_frame, with_heights

_ITRF2014, _NAD83_2011 = "EPSG:9000", "EPSG:6318"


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
        """Neither is a geoid grid of the user's."""
        if source.kind == target.kind == "ellipsoid":
            return self._across_frames(source.definition, target.definition)
        if source.kind == "ellipsoid":
            return self._from_ellipsoid(source.definition, target)
        if target.kind == "ellipsoid":
            return _reversed(self._from_ellipsoid(target.definition, source))
        if _is_global(source) != _is_global(target):
            with contextlib.suppress(_NoWay):
                return _reversed(self._from_ellipsoid(_ITRF2014, source)) + self._from_ellipsoid(_ITRF2014, target)
        return [self._step(self._own_frame, source, self._own_frame, target)]

    @property
    def _own_frame(self) -> str:
        lon_lat = crss.parsed(self.grid.crs).geodetic_crs
        assert lon_lat is not None
        return lon_lat.to_wkt()

    def _from_ellipsoid(self, frame: str, target: Datum) -> list[DatumShift]:
        if _is_global(target):
            first = self._across_frames(frame, _ITRF2014) if frame else []
            return [*first, self._step(crss.LON_LAT, ELLIPSOID, crss.LON_LAT, target)]
        if frame and not is_world_frame(frame):
            return [self._step(frame, ELLIPSOID, frame, target)]
        # PROJ takes WGS 84 for the national geoid's own frame, and leaves out the step between them.
        found = self._step(crss.LON_LAT, ELLIPSOID, crss.LON_LAT, target)
        if frame and not found.operation.shifts_frames and (national := _frame_of_geoid(found.operation)):
            return [*self._across_frames(frame, national), found]
        return [found]

    def _across_frames(self, source: str, target: str) -> list[DatumShift]:
        names = [crss.frame_name(each) for each in (source, target)]
        # ETRS89 slides along the ellipsoid of the ITRF, and hardly leaves it.
        if all(is_world_frame(each) or crss.frame_name(each).startswith("ETR") for each in (source, target)):
            return []
        first, second = (_stand_in(each) for each in (source, target))
        if crss.frame_name(first) == crss.frame_name(second):
            return []
        with contextlib.suppress(_NoWay):
            if (found := self._step(first, ELLIPSOID, second, ELLIPSOID)).operation.shifts_frames:
                if "WGS 84" in names:
                    self.doubts.append(
                        "Heights above the ellipsoid of WGS 84 were taken to be in ITRF2014, and converted between "
                        f"the frames {' and '.join(names)}. If that label stands for the national frame, give the "
                        "right CRS."
                    )
                return [found]
        self.doubts.append(
            f"The ellipsoids of the frames {' and '.join(names)} were taken to be one, since PROJ has no shift of "
            "heights between them. They may be a metre apart."
        )
        return []

    def _step(self, frame: str, source: Datum, other_frame: str, target: Datum) -> DatumShift:
        """The best operation whose grids are installed. Never a ballpark one."""
        systems = with_heights(crss.parsed(frame), source), with_heights(crss.parsed(other_frame), target)
        usable, grids, _ = operations(*systems, area_of(self.grid))
        to_lon_lat = transformation(self.grid, frame, self.epoch)
        shifts = [DatumShift(each, replace(to_lon_lat, epoch=self.epoch)) for each in usable if not each.is_ballpark]
        if shifts:
            return max(shifts, key=lambda shift: np.isfinite(shift.offsets(*probes_of(self.grid))).sum())
        cause = (
            f"the PROJ grid {' and '.join(grids)} is not installed. Install it (pyproj sync --file NAME), or give"
            if grids
            else "PROJ knows no conversion between them here. Give"
        )
        raise _NoWay(
            f"The vertical datums differ ({source.name} and {target.name}), and {cause} the path of a geoid "
            "grid with --dem-vertical or --reference-vertical. If a tag is wrong, those flags override it."
        )


def _is_global(datum: Datum) -> bool:
    return datum.name.upper().startswith("EGM")


def _reversed(shifts: list[DatumShift]) -> list[DatumShift]:
    return [replace(shift, sign=-shift.sign) for shift in reversed(shifts)]


def _stand_in(frame: str) -> str:
    """WGS 84 and NAD83 each name a family, from which PROJ has only null shifts."""
    return {"WGS 84": _ITRF2014, "NAD83": _NAD83_2011}.get(crss.frame_name(frame), frame)


def _frame_of_geoid(operation: Operation) -> str:
    """As in "NAD83(2011) to NAVD88 height (3)"."""
    step = next((each for each in operation.name.split(" + ") if " height" in each), "")
    for name in step.removeprefix("Inverse of ").split(" to "):
        if " height" not in name:
            with contextlib.suppress(InputError):
                if crss.parsed(crs := crss.from_option(name, "")).name == name:
                    return crss.horizontal_part(crs)
    return ""
