"""Points, opened, with their CRS, unit and datum settled."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from demcompare.errors import InputError, concerning
from demcompare.geo import crs as crss
from demcompare.geo import vertical
from demcompare.geo.vertical import METRES, Datum, unit_named
from demcompare.inputs.descriptions import AppliedOperation, describe_shift
from demcompare.io.features.point_source import Columns, PointSource
from demcompare.io.features.points import open_points
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.io.rasters.stac import Box
from demcompare.io.rasters.tile import given_datum, given_height_crs
from demcompare.options.groups import Classes, PointColumns
from demcompare.options.source import Input
from demcompare.records import Notice, Record


class PointsDescription(Record):
    path: str
    crs: str | None
    columns: str
    unit: str
    vertical_datum: str | None
    transformations: list[AppliedOperation] = []
    vertical_shift: float | str | None = None
    name: str | None = None
    date: str | None = None


@dataclass(frozen=True)
class OpenedPoints:
    source: PointSource
    crs: str
    """Empty only if there is no DEM to take it from."""
    unit: str
    downward: bool
    datum: Datum | None
    given: Input
    notices: list[Notice]

    @classmethod
    def open(
        cls, given: Input, options: PointColumns, class_field: str | None, dem: Mosaic | None, *, typed: bool = False
    ) -> OpenedPoints:
        """With `typed`, a column of NVA, VVA and Control is read. It gives the classes too, if nothing else does."""
        with concerning(given.role):
            return cls._open(given, options, class_field, dem, typed)

    @classmethod
    def _open(
        cls, given: Input, options: PointColumns, class_field: str | None, dem: Mosaic | None, typed: bool
    ) -> OpenedPoints:
        x, y, z = (
            None if column is None else str(column) for column in (options.x_column, options.y_column, options.z_column)
        )
        columns = Columns(
            x,
            y,
            z,
            class_field,
            [str(code) for code in options.lidar_class],
            options.swap_axes,
            options.quality == "any",
            types=typed,
            types_as_classes=isinstance(options, Classes) and options.classes is None,
        )
        host = dem.crs if dem else ""
        source, notices = open_points(given.data, columns, host), []
        whole = source.crs if given.crs is None else crss.from_option(given.crs, given.flag("crs"))
        if not (crs := crss.usable_on(whole, host or whole)):
            crs = crss.from_option(crss.LON_LAT, "") if source.in_degrees else host
            why = f"the DEM's, {crss.label(crs)}" if crs else "the DEM's"
            why = "WGS 84, as its headers say latitude and longitude" if source.in_degrees else why
            message = f"The CRS of {source.name} was taken to be {why}. If not, give {given.flag('crs')}."
            notices.append(Notice(code="assumed-crs", message=message, role=given.role))
        axis = vertical.height_axis(
            given_height_crs(given) or (whole if vertical.height_axis(whole).unit else source.crs)
        )
        if source.ellipsoidal and axis.datum is None:
            axis = replace(axis, datum=vertical.ELLIPSOID)
        datum = vertical.in_frame_of(given_datum(given) or axis.datum, crs)
        downward = given.positive == "down" if given.positive else axis.downward
        unit = _unit(source, given, axis, crs, dem, notices)
        return cls(source, crs, unit, downward, datum, given, notices)

    @property
    def metres(self) -> float:
        """What to multiply its heights by."""
        return METRES[self.unit] * (-1 if self.downward else 1)

    def boxes(self) -> list[Box] | None:
        """Small squares in degrees in which there are points, found by reading all. None without a CRS."""
        if not crss.is_on_earth(self.crs):
            return None
        squares, per_degree = np.zeros(0, complex), 200.0
        for batch in self.source.batches():
            x, y = crss.project(batch.x, batch.y, self.crs, crss.LON_LAT)
            squares = np.union1d(
                squares, (np.floor(x * per_degree) + 1j * np.floor(y * per_degree))[np.isfinite(x + y)]
            )
            while len(squares) > 20_000:
                squares, per_degree = np.unique(squares.real // 2 + 1j * (squares.imag // 2)), per_degree / 2
        ends = np.column_stack([squares.real - 0.2, squares.imag - 0.2, squares.real + 1.2, squares.imag + 1.2])
        return [*map(tuple, ends / per_degree)]

    def describe(self) -> PointsDescription:
        return PointsDescription(
            path=self.source.name,
            crs=crss.label(self.crs) if self.crs else None,
            columns=f"{self.source.columns}, as depths" if self.downward else self.source.columns,
            unit=self.unit,
            vertical_shift=describe_shift(self.given),
            name=self.given.name,
            date=self.given.date,
            vertical_datum=self.datum.name if self.datum else None,
        )


def _unit(
    source: PointSource, given: Input, axis: vertical.HeightAxis, crs: str, dem: Mosaic | None, notices: list[Notice]
) -> str:
    stated = given.unit or source.unit or (None if axis.unit == "unknown" else axis.unit)
    if stated is None and not crss.full_turn(crs) and crss.metres_per_unit(crs) != 1:
        stated = dem.units[0] if dem and crss.same(crs, dem.crs) and dem.units[0].endswith("ft") else "m"
        message = (
            f"{source.name} is in a CRS that is not in metres, and its heights were taken to be in {stated}. If not, "
            f"give {given.flag('unit')}."
        )
        notices.append(Notice(code="assumed-unit", message=message, role=given.role))
    if (unit := unit_named(stated or "m")) is None:
        raise InputError(f"'{stated}' is not a unit of height. Give {given.flag('unit')} one of {', '.join(METRES)}.")
    return unit
