"""Points against a DEM: each one's error, or the reason why it has none."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from demcompare.align.datums import datum_conversion
from demcompare.align.layers import MOST_CLASSES, ClassValue, class_value, too_many_classes
from demcompare.align.overlap import located_grid
from demcompare.align.probe import Probes
from demcompare.align.scene import Scene
from demcompare.align.surface import Surface
from demcompare.analyses.breakdown import group_numbers
from demcompare.analyses.points import PointErrors
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.probing import probe_all
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Transformation, transformation
from demcompare.inputs.descriptions import describe_model, describe_operations
from demcompare.inputs.layers import Layers
from demcompare.inputs.models import is_catalogue, open_model, overrides_of
from demcompare.inputs.points import OpenedPoints
from demcompare.inputs.warnings import about_conversion, approximate_transformation, assumed_datum
from demcompare.io.features.point_source import Batch, PointSource
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.io.rasters.decoding import FILL_GAP, IMPOSSIBLE_METRES, USUAL_METRES, VOID_CODES, is_nines
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.records import Notice
from demcompare.registration.correction import Correction, HeightCorrection
from demcompare.workflows.points.options import PointsOptions
from demcompare.workflows.points.result import PointInputs

STATUSES = ("used", "no_position", "no_height", "poor_quality", "outside", "on_void", "masked", "beyond_max_dh")
"""A point gets the first that applies, after `used`."""
_MOST_BATCHES_HELD = 16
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
    numbers: Array
    """A column for each grouping."""

    @property
    def dh(self) -> Array:
        return np.asarray(self.probes.heights - self.heights)

    def errors(self) -> PointErrors:
        """Of the points that are used."""
        every = PointErrors(
            self.columns, self.rows, self.dh, self.probes.groups, self.probes.tangents, self.classes, self.numbers
        )
        return every.only(self.status == 0)


def residual_class(dh: Array) -> Array:
    """An error on an edge belongs to the class nearer zero."""
    return np.where(dh > 0, np.searchsorted(RESIDUAL_EDGES, dh, "left"), np.searchsorted(RESIDUAL_EDGES, dh, "right"))


@np.errstate(invalid="ignore")
def on_grid(x: Array, y: Array, move: Transformation, grid: Grid) -> tuple[Array, Array]:
    east, north = move.backward(x, y)
    if (zone := crss.utm_zone(grid.crs)) and crss.same(move.target, grid.crs):
        east = np.where(east // 1e6 == zone, east - zone * 1e6, east)
    return grid.transform.invert(crss.unwrapped(east, grid.crs, grid.centre[0]), north)


def lie_on(batch: Batch, move: Transformation, grid: Grid) -> Array:
    (columns, rows), (height, width) = on_grid(batch.x, batch.y, move, grid), grid.shape
    return np.asarray((columns >= 0) & (columns < width) & (rows >= 0) & (rows < height))


@dataclass(frozen=True)
class _Readers:
    readers: Sequence[Callable[[], Batch]]

    def chunked_readers(self) -> list[ChunkedReader]:
        return []


def _read_on_grid(part: _Readers, cache: ChunkCache, move: Transformation, grid: Grid) -> Batch:
    """A granule spans a good part of an orbit, so most of it is usually far away."""
    found = []
    for batch in (read() for read in part.readers):
        far = np.isfinite(batch.x + batch.y) & ~lie_on(batch, move, grid)
        found.append(replace(batch.only(~far), outside=int(far.sum())))
    return Batch.joined(found)


@dataclass(frozen=True)
class PointSurvey:
    """The DEM and the points, opened."""

    dem: Mosaic
    points: OpenedPoints
    scene: Scene
    layers: Layers
    move: Transformation
    """From the DEM's CRS to that of the points."""
    inputs: PointInputs
    notices: list[Notice]
    _numbers: dict[ClassValue, float] = field(default_factory=dict)
    """For classes from a column, in the order in which they are met."""

    @classmethod
    def open(cls, options: PointsOptions, dem: Mosaic | None = None) -> PointSurvey:
        from_column, overrides = (
            options.class_field if options.classes is None else None,
            overrides_of(options, "reference"),
        )
        if dem is None:
            alone = is_catalogue(options.dem) and OpenedPoints.open(
                options.points, options, from_column, overrides, None
            )
            dem = open_model(options, "dem", alone.boxes() if alone else None)
        return cls.of(options, dem, OpenedPoints.open(options.points, options, from_column, overrides, dem))

    @classmethod
    def of(
        cls, options: PointsOptions, dem: Mosaic, points: OpenedPoints, correction: Correction | None = None
    ) -> PointSurvey:
        dem = correction.shifted(dem) if correction else dem
        grid = located_grid(dem)
        dated = replace(dem, epoch=dem.epoch or points.source.epoch)
        conversion, move = datum_conversion(dated, points.datum, grid), transformation(grid, points.crs, dated.epoch)
        surface, layers = Surface.place(dem, grid, "bilinear"), Layers.open(options, grid, dem.crs)
        surface = surface.adjusted(
            *([HeightCorrection(correction, grid)] if correction else []), *conversion.adjustments
        )
        notices = [*dem.notices, *points.notices, *approximate_transformation(points.source.name, move, grid)]
        notices += [*assumed_datum(dem.datum, points.datum), *about_conversion(conversion), *layers.notices]
        described = points.describe().model_copy(update={"transformations": describe_operations([move.operation])})
        scene = layers.scene(grid, surface, surface)
        inputs = PointInputs(dem=describe_model(dem, "bilinear", conversion), reference=described)
        return cls(dem, points, scene, layers, move, inputs, notices)

    @property
    def source(self) -> PointSource:
        return self.points.source

    @property
    def crs(self) -> str:
        return self.move.target

    @property
    def files(self) -> list[str]:
        return [*self.source.files, *self.dem.paths, *self.layers.paths]

    @property
    def labels(self) -> tuple[ClassValue, ...] | None:
        """What the class numbers stand for, as far as they have been met."""
        return self.layers.classes.labels if self.layers.classes else tuple(self._numbers)

    def batches(self, engine: Engine, skipped: Container[int] = ()) -> Iterator[Batch | None]:
        """None for each that is skipped. Workers read altimetry, and keep only what lies on the grid."""
        if not self.source.parts:
            yield from (None if index in skipped else each for index, each in enumerate(self.source.batches()))
            return
        parts, at_once = list(enumerate(self.source.parts)), min(engine.workers, _MOST_BATCHES_HELD)
        for start in range(0, len(parts), at_once):
            some = [
                None if index in skipped else _Readers(readers) for index, readers in parts[start : start + at_once]
            ]
            read = engine.map(None, [Work(_read_on_grid, each, (self.move, self.scene.grid)) for each in some if each])
            yield from (read.pop(0) if each else None for each in some)

    def residuals(self, batch: Batch, engine: Engine, options: PointsOptions) -> Residuals:
        columns, rows = on_grid(batch.x, batch.y, self.move, self.scene.grid)
        probes = probe_all(self.scene, engine, columns, rows)
        heights = batch.z * self.points.metres
        void = ~np.isfinite(heights) | (batch.z == options.reference_nodata)
        if options.reference_nodata != "none":
            void |= _are_fills(batch.z, heights, probes.heights)
        heights[void] = np.nan
        reasons = [
            ~np.isfinite(batch.x + batch.y),
            void,
            np.zeros_like(void) if batch.poor is None else batch.poor,
            ~probes.inside,
            np.isnan(probes.heights),
            ~probes.selected,
            np.abs(probes.heights - heights) > (options.max_dh or np.inf),
        ]
        status = np.select(reasons, np.arange(1, len(STATUSES), dtype=np.uint8), np.uint8(0))
        classes = probes.classes if batch.classes is None else self._numbered(batch.classes)
        numbers = group_numbers(
            self.layers.groupings, (probes.groups, probes.tangents), heights, classes, list(probes.further.T)
        )
        return Residuals(batch, columns, rows, heights, probes, classes, status, numbers.T)

    def restore_labels(self, labels: Sequence[ClassValue]) -> None:
        """Those that an earlier run had met."""
        for label in labels:
            self._numbers.setdefault(label, len(self._numbers))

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


def _are_fills(stored: Array, heights: Array, of_dem: Array) -> Array:
    """The rasters' codes for voids, and other nines where they are no usual height and far from the DEM's."""
    far = ((heights < USUAL_METRES[0]) | (heights > USUAL_METRES[1])) & (np.abs(heights - of_dem) > FILL_GAP)
    nines = list(filter(is_nines, np.unique(stored[far]).tolist()))
    return np.asarray(
        np.isin(stored, VOID_CODES) | (np.abs(heights) >= IMPOSSIBLE_METRES) | (far & np.isin(stored, nines))
    )


def _as_number(value: object) -> object:
    """Class codes in a text table are numbers, unless a leading zero or the like would be lost."""
    text = str(value).removesuffix(".0")
    return (
        int(text)
        if isinstance(value, str) and text.isascii() and text.isdigit() and len(text) < 16 and str(int(text)) == text
        else value
    )
