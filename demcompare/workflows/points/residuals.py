"""Points against a DEM: each one's error, or the reason why it has none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from demcompare.align.datums import datum_conversion
from demcompare.align.layers import MOST_CLASSES, ClassValue, class_value, too_many_classes
from demcompare.align.overlap import located_grid
from demcompare.align.probe import Probes
from demcompare.align.scene import Scene
from demcompare.align.surface import Surface
from demcompare.analyses.points import PointErrors
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.probing import probe_all
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import units, vertical
from demcompare.geo.grid import Grid
from demcompare.inputs.descriptions import describe_model
from demcompare.inputs.layers import Layers
from demcompare.inputs.models import open_model, overrides_of
from demcompare.inputs.warnings import approximate_transformation, assumed_datum
from demcompare.io.features.point_source import Batch, Columns, PointSource
from demcompare.io.features.points import open_points
from demcompare.io.rasters.datum_flags import given_datum, given_height_crs
from demcompare.io.rasters.decoding import IMPOSSIBLE_METRES, VOID_CODES
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.io.rasters.tile import Overrides
from demcompare.records import Notice
from demcompare.workflows.points.options import PointsOptions
from demcompare.workflows.points.result import PointInputs, PointsDescription

STATUSES = ("used", "no_position", "no_height", "outside", "on_void", "masked", "beyond_max_dh")
"""A point gets the first that applies, after `used`."""
RESIDUAL_EDGES = (-2.0, -1.0, -0.5, -0.2, 0.2, 0.5, 1.0, 2.0)


@dataclass(frozen=True)
class Residuals:
    batch: Batch
    columns: Array
    rows: Array
    heights: Array
    """The points' own, in metres."""
    probes: Probes
    classes: Array
    status: Array

    @property
    def dh(self) -> Array:
        return np.asarray(self.probes.heights - self.heights)

    def errors(self) -> PointErrors:
        """Of the points that are used."""
        every = PointErrors(self.columns, self.rows, self.dh, self.probes.groups, self.probes.tangents, self.classes)
        return every.only(self.status == 0)


def residual_class(dh: Array) -> Array:
    """An error on an edge belongs to the class nearer zero."""
    return np.where(dh > 0, np.searchsorted(RESIDUAL_EDGES, dh, "left"), np.searchsorted(RESIDUAL_EDGES, dh, "right"))


@np.errstate(invalid="ignore")
def on_grid(x: Array, y: Array, crs: str, grid: Grid) -> tuple[Array, Array]:
    east, north = crss.project(x, y, crs, grid.crs)
    if (zone := crss.utm_zone(grid.crs)) and crss.same(crs, grid.crs):
        east = np.where(east // 1e6 == zone, east - zone * 1e6, east)
    return grid.transform.invert(crss.unwrapped(east, grid.crs, grid.centre[0]), north)


@dataclass(frozen=True)
class PointSurvey:
    """The DEM and the points, opened."""

    dem: Mosaic
    source: PointSource
    scene: Scene
    layers: Layers
    crs: str
    metres: float
    inputs: PointInputs
    notices: list[Notice]
    _numbers: dict[ClassValue, float] = field(default_factory=dict)
    """For classes from a column, in the order in which they are met."""

    @classmethod
    def open(cls, options: PointsOptions, dem: Mosaic | None = None) -> PointSurvey:
        dem = dem or open_model(options, "dem")
        grid = located_grid(dem)
        from_column = options.class_field if options.classes is None else None
        names = (None if each is None else str(each) for each in (options.x_column, options.y_column, options.z_column))
        source = open_points(
            options.points,
            Columns(next(names), next(names), next(names), from_column, [str(each) for each in options.lidar_class]),
        )
        overrides, notices = overrides_of(options, "reference"), list(dem.notices)
        whole = crss.from_option(overrides.crs, "--reference-crs") if overrides.crs is not None else source.crs
        crs = crss.horizontal_part(whole) or (crss.from_option(crss.LON_LAT, "") if source.in_degrees else dem.crs)
        if not crss.horizontal_part(whole):
            why = (
                "WGS 84, as its headers say latitude and longitude"
                if source.in_degrees
                else f"the DEM's, {crss.label(crs)}"
            )
            notices.append(
                Notice(
                    code="assumed-crs",
                    message=f"The CRS of {source.name} was taken to be {why}. If not, give --reference-crs.",
                )
            )
        axis = vertical.height_axis(
            given_height_crs(overrides) or (whole if vertical.height_axis(whole).unit else source.crs)
        )
        # GeoJSON has no way to name a datum, yet is read as if above the ellipsoid.
        datum = given_datum(overrides) or (None if source.name.lower().endswith(("json", "kml")) else axis.datum)
        unit = _unit(source, overrides, axis, crs, dem, notices)
        adjustments, steps = datum_conversion(dem, datum, grid)
        surface, layers = Surface.place(dem, grid, "bilinear").adjusted(*adjustments), Layers.open(options, grid)
        notices += approximate_transformation(source.name, crs, grid)
        notices += [*assumed_datum(dem.datum, datum), *layers.notices]
        described = PointsDescription(
            path=source.name,
            crs=crss.label(crs),
            columns=source.columns,
            unit=unit,
            vertical_datum=datum.name if datum else None,
        )
        scene = Scene(grid, surface, surface, layers.selection, layers.classes.layer if layers.classes else None)
        inputs = PointInputs(dem=describe_model(dem, "bilinear", steps), reference=described)
        return cls(dem, source, scene, layers, crs, units.METRES[unit] * (-1 if axis.downward else 1), inputs, notices)

    @property
    def files(self) -> list[str]:
        return [*self.source.files, *self.dem.paths, *self.layers.paths]

    @property
    def labels(self) -> tuple[ClassValue, ...] | None:
        """What the class numbers stand for, as far as they have been met."""
        return self.layers.classes.labels if self.layers.classes else tuple(self._numbers)

    def residuals(self, engine: Engine, options: PointsOptions) -> Iterator[Residuals]:
        for batch in self.source.batches():
            columns, rows = on_grid(batch.x, batch.y, self.crs, self.scene.grid)
            probes = probe_all(self.scene, engine, columns, rows)
            heights = batch.z * self.metres
            void = ~np.isfinite(heights) | (batch.z == options.reference_nodata)
            if options.reference_nodata != "none":
                void |= np.isin(batch.z, VOID_CODES) | (np.abs(heights) >= IMPOSSIBLE_METRES)
            heights[void] = np.nan
            reasons = [
                ~np.isfinite(batch.x + batch.y),
                void,
                ~probes.inside,
                np.isnan(probes.heights),
                ~probes.selected,
                np.abs(probes.heights - heights) > (options.max_dh or np.inf),
            ]
            status = np.select(reasons, np.arange(1, len(STATUSES), dtype=np.uint8), np.uint8(0))
            classes = probes.classes if batch.classes is None else self._numbered(batch.classes)
            yield Residuals(batch, columns, rows, heights, probes, classes, status)

    def _numbered(self, values: Array) -> Array:
        import pandas as pd

        codes, distinct = pd.factorize(values)
        labels = [class_value(_as_number(each)) for each in distinct]
        numbers = [
            np.nan if label in (None, "") else self._numbers.setdefault(label or 0, len(self._numbers))
            for label in labels
        ]
        if len(self._numbers) > MOST_CLASSES:
            raise too_many_classes("The --class-field column")
        return np.asarray(np.array([*numbers, np.nan])[codes])


def _as_number(value: object) -> object:
    """Class codes in a text table are numbers, unless a leading zero or the like would be lost."""
    text = str(value).removesuffix(".0")
    return (
        int(text)
        if isinstance(value, str) and text.isascii() and text.isdigit() and len(text) < 16 and str(int(text)) == text
        else value
    )


def _unit(
    source: PointSource, overrides: Overrides, axis: vertical.HeightAxis, crs: str, dem: Mosaic, notices: list[Notice]
) -> str:
    stated = overrides.unit or source.unit or axis.unit
    if stated is None and not crss.full_turn(crs) and crss.metres_per_unit(crs) != 1:
        stated = dem.units[0] if crss.same(crs, dem.crs) and dem.units[0].endswith("ft") else "m"
        message = (
            f"{source.name} is in a CRS that is not in metres, and its heights were taken to be in {stated}. If not, "
            "give --reference-unit."
        )
        notices.append(Notice(code="assumed-unit", message=message))
    if (unit := units.unit_named(stated or "m")) is None:
        raise InputError(f"'{stated}' is not a unit of height. Give --reference-unit one of {', '.join(units.METRES)}.")
    return unit
