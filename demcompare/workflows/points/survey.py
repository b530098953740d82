"""A DEM and points, opened together: whether they can be compared, the doubts about them, and the correction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.datums import conversion_to_points
from demcompare.align.layers import ClassValue, OpenedLayer
from demcompare.align.overlap import describe_extents, own_grid
from demcompare.align.probe import on_grid, within
from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.analyses.classes import ClassStatistics
from demcompare.analyses.difference import PointErrors
from demcompare.arrays import Array
from demcompare.engine.clusters import USUAL_WORKING_BYTES
from demcompare.engine.engine import Engine
from demcompare.engine.passes import by_rider
from demcompare.engine.plan import PlannedPass
from demcompare.engine.riders import Once
from demcompare.engine.sampling import probe_all
from demcompare.engine.saved_work import key_of
from demcompare.errors import NothingToCompare
from demcompare.geo import crs as crss
from demcompare.geo.transformation import Transformation, transformation
from demcompare.inputs import warnings
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.checks import FAR_OFF, Checks, Sampled, doubts_in, voids_in
from demcompare.inputs.descriptions import describe_model, describe_operations
from demcompare.inputs.models import is_catalogue, open_model
from demcompare.inputs.points import OpenedPoints
from demcompare.io.features.point_source import Batch, PointSource
from demcompare.io.locations import Location
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Classes, Masks, PointColumns, Trimming
from demcompare.options.source import Input
from demcompare.records import Notice, notices_of
from demcompare.registration.applying import adjustments_of
from demcompare.registration.correction import Correction, shifted
from demcompare.registration.fit import Terms
from demcompare.registration.frame import Frame
from demcompare.registration.to_points import MOST_POINTS, correction_to_points
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import NMAD_FACTOR, Statistics, describe
from demcompare.stats.tally import Rows, Summary, Tally
from demcompare.steps import Cost
from demcompare.workflows.points.holding import rows_in, rows_of, sample_of
from demcompare.workflows.points.partitions import PartitionRunner, PointAnalysis, PointBlock
from demcompare.workflows.points.residuals import STATUSES, Lookup, Residuals
from demcompare.workflows.points.result import PointAccount, PointInputs

_MOST_CHECKED = 4096
_LEAST_TRIED, _MOST_TRIED, _ROUNDING = 5, 5000, 0.0006
DRAWING, _DRAWN = "Drawing points", 200_000


@dataclass(frozen=True)
class PointSurvey:
    aligned: Aligned
    """The DEM on its own cells, with its heights on the points' vertical datum."""
    points: OpenedPoints
    lookup: Lookup
    correction: Correction | None

    @classmethod
    def open(cls, dem: Input | Mosaic, points: Input, options: Masks, *, typed: bool = False) -> PointSurvey:
        """`options` are those of any command that takes points. With `typed`, control points are left out."""
        assert isinstance(options, PointColumns)
        assert isinstance(options, Classes)
        from_column = options.class_field if options.classes is None else None
        if isinstance(dem, Input):
            # Of a catalogue, only the items near the points are opened.
            boxes = OpenedPoints.open(points, options, from_column, None).boxes() if is_catalogue(dem.data) else None
            dem = open_model(dem, boxes)
        aligned = Aligned.of({DEM: dem}, options, resampling="bilinear")
        return cls.of(aligned, OpenedPoints.open(points, options, from_column, dem, typed=typed))

    @classmethod
    def of(cls, aligned: Aligned, points: OpenedPoints, correction: Correction | None = None) -> PointSurvey:
        dated, grid = replace(aligned[DEM], epoch=aligned[DEM].epoch or points.source.epoch), aligned.grid
        conversion = conversion_to_points(dated, points.given, points.datum, grid)
        move = transformation(grid, points.crs, dated.epoch)
        stack = aligned.stack.with_models(dem=aligned.stack[DEM].adjusted(*conversion.adjustments))
        max_dh = aligned.options.max_dh if isinstance(aligned.options, Trimming) else None
        lookup = Lookup(stack, grid.window, move, points.metres, points.given.nodata, max_dh, aligned.layers.groupings)
        return cls(replace(aligned, stack=stack, conversions={DEM: conversion}), points, lookup, correction)

    def corrected(self, correction: Correction) -> PointSurvey:
        heights = adjustments_of({DEM: correction})
        moved = {DEM: shifted(self.dem, correction)}
        aligned = Aligned.of(moved, self.aligned.options, adjustments=heights, resampling="bilinear")
        return self.of(aligned, self.points, correction)

    @property
    def dem(self) -> Mosaic:
        return self.aligned[DEM]

    @property
    def stack(self) -> Stack:
        return self.lookup.stack

    @property
    def source(self) -> PointSource:
        return self.points.source

    @property
    def crs(self) -> str:
        return self.lookup.move.target

    @property
    def labels(self) -> Sequence[ClassValue] | None:
        """What the class numbers stand for. Those of a column are not known before it is read."""
        return self.aligned.class_labels if self.aligned.layers.classes else ()

    @property
    def planned_records(self) -> int:
        """The number of points, or 0 where only reading tells. For a table large enough to be cut it is an estimate."""
        return self.source.expected_records if len(self.source.partitions) > 1 else self.source.records

    @property
    def parts(self) -> list[Mosaic | OpenedLayer]:
        return self.aligned.parts

    @property
    def paths(self) -> list[str]:
        return [*self.source.files, *self.aligned.paths]

    def stamp(self) -> str:
        return key_of(self.aligned.stamp(), [Location(path).stamp() for path in self.source.files], self.lookup.move)

    @property
    def notices(self) -> list[Notice]:
        points, role = self.points, self.points.given.role
        return [
            *self.aligned.notices,
            *points.notices,
            *warnings.approximate_transformation(points.source.name, role, self.lookup.move, self.stack.grid),
            *warnings.assumed_datum((self.dem.source, self.dem.datum), (points.given, points.datum)),
        ]

    @property
    def ignored_options(self) -> dict[str, str]:
        """The options that are about other kinds of points, each with the reason."""
        reasons = {} if self.source.is_cloud else {"lidar_class": "the points are no lidar cloud"}
        return reasons | ({} if self.source.is_altimetry else {"quality": "the points are no altimetry"})

    def describe(self) -> PointInputs:
        operations = describe_operations([self.lookup.move.operation])
        points = self.points.describe().model_copy(update={"transformations": operations})
        return PointInputs(dem=describe_model(self.dem, "bilinear", self.aligned.conversions[DEM]), reference=points)

    def cost(self) -> Cost:
        """The bytes are the most that it can read: of the DEM, only what lies around the points is needed."""
        files = [*map(Location, self.source.files), *self.dem.files]
        grid, tasks, points = self.stack.grid, len(self.source.partitions), self.source.records or None
        size = sum(file.size() or 0 for file in files)
        return Cost(grid, grid.cells, tasks, tasks, tasks, len(files), size, USUAL_WORKING_BYTES, points)

    def findings(self, checked: Summary, errors: Statistics, title: warnings.Titled | None = None) -> list[Notice]:
        """`checked` is what the rider `checking` gave for this DEM."""
        given = self.points.given
        of_points = warnings.Titled(given.name or "the reference", given, self.points.datum)
        inputs = {DEM: title or self.aligned.titled(DEM), REFERENCE: of_points}
        return [
            *warnings.about_voids(self.dem, *voids_in(checked, DEM), "points"),
            *warnings.about_doubts(doubts_in(checked, list(inputs)), inputs, None, "points"),
            *warnings.vertical_offset(errors.median, errors.nmad, *inputs.values()),
        ]


def checking(surveys: Sequence[PointSurvey]) -> Once:
    """The rider for the checks of the inputs. `of_rider` takes each survey's from its summary."""
    checks = [replace(survey.aligned.checks(), base=REFERENCE) for survey in surveys]
    return Once(Checks.name, lambda _: [PointAnalysis(Checks.name, _check, (checks,))])


def _check(block: PointBlock, checks: Sequence[Checks]) -> Summary:
    running = [check.start() for check in checks]
    for check, residuals in zip(running, block.residuals, strict=True):
        some, probes = residuals.used[:: len(residuals.used) // _MOST_CHECKED + 1], residuals.probes
        dem, surveyed = probes.heights[some], residuals.heights[some]
        # Points have no plateau, but a table may have 0 where a height is lacking.
        lacking = np.flatnonzero((surveyed == 0) & (np.abs(dem) > FAR_OFF))
        check.count(f"voids/{DEM}", np.array([probes.untagged.sum(), 0]))
        of_dem = Sampled(probes.unadjusted[some], dem, np.flatnonzero(probes.flat[some]))
        check.add_samples({DEM: of_dem, REFERENCE: Sampled(surveyed, surveyed, lacking)})
    return by_rider(enumerate(running))


def _in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items() if count)


def about_points(account: PointAccount, classes: Sequence[ClassStatistics]) -> list[Notice]:
    messages = {}
    unusable = ("outside", "on_void", "no_height", "no_position", "poor_quality")
    if listed := _in_words({status: getattr(account, status) for status in unusable}):
        messages["points-left-out"] = f"Of {account.total:,} points, some could not be used: {listed}."
    if listed := _in_words({status: getattr(account, status) for status in ("control", "bathymetric")}):
        messages["not-checkpoints"] = f"By their type, some points are no checkpoints, and were left out: {listed}."
    if few := [f"{row.value} has {row.n}" for row in classes if row.n < 20]:
        messages["few-checkpoints"] = f"Each class should have at least 20 checkpoints, but {', '.join(few[:20])}."
    elif account.used < 20:
        messages["few-checkpoints"] = f"There should be at least 20 checkpoints, but only {account.used} were used."
    return notices_of(messages)


def readings_of(block: PointBlock) -> Rows:
    """A sample of x, y, height and dh, from all points that have a position and a height, used or not."""
    batch, residuals = block.batch, block.residuals[0]
    read = np.flatnonzero(np.isfinite(batch.x + batch.y + residuals.heights))
    columns = [batch.x, batch.y, residuals.heights, residuals.dh]
    return sample_of(block, read[:: len(read) // _MOST_TRIED + 1], columns, _MOST_TRIED)


def signs_of_misreading(survey: PointSurvey, readings: Rows, held: PointErrors | None, engine: Engine) -> list[Notice]:
    x, y, z, dh = readings.columns
    used, messages = ~np.isnan(dh), {}
    if used.sum() < _LEAST_TRIED:
        return []
    swapped = probe_all(survey.stack, engine, *survey.lookup.place(y, x)).heights - z
    fits_better = 2 * (~np.isnan(swapped)).sum() > used.sum() and 3 * _scatter(swapped) < _scatter(dh)
    if fits_better and not survey.source.is_altimetry:
        messages["swapped-axes"] = (
            f"With x and y swapped, the errors scatter by {_scatter(swapped):.3g} m and not {_scatter(dh):.3g} m. If "
            "x is the northing, give --swap-axes."
        )
    if np.quantile(np.abs(dh[used]), 0.9) < _ROUNDING:
        messages["identical"] = (
            f"Nearly every error is under a millimetre, so the heights ({survey.source.columns}) are probably the "
            "DEM's own. Name the surveyed ones with --z-column."
        )
    few = held is not None and not survey.source.is_cloud and len(held.dh) <= _MOST_TRIED
    places = np.column_stack([held.columns, held.rows, held.dh]) if held and few else np.empty((0, 3))
    if again := len(places) - len(np.unique(places, axis=0)):
        messages["repeated-points"] = (
            f"{again:,} of the {len(places):,} points repeat the position and height of another. The standards count "
            "each place once, but the statistics and the tests need independent points: remove the duplicates."
        )
    return notices_of(messages, survey.points.given.role)


def _scatter(errors: Array) -> float:
    return NMAD_FACTOR * float(np.nanmedian(np.abs(errors - np.nanmedian(errors))))


def check_enough(survey: PointSurvey, statuses: Sequence[int], positions: Array) -> None:
    """Refuses points of which none, or hardly any, can be compared. `positions` are x and y of some of them."""
    counts, name = dict(zip(STATUSES, statuses, strict=True)), survey.source.name
    inside = counts["used"] + counts["on_void"] + counts["masked"] + counts["beyond_max_dh"]
    if survey.source.is_altimetry and not inside + counts["poor_quality"] + counts["no_height"] and counts["outside"]:
        raise NothingToCompare(f"No track of {name} crosses the DEM. {describe_extents(survey.dem)} Check --dem-crs.")
    if not survey.source.is_altimetry and counts["outside"] >= max(9 * inside, 1) and inside < 1000:
        (x, y), grid = positions, survey.stack.grid

        def fits(x: Array, y: Array, crs: str) -> bool:
            if not crss.same(crs, grid.crs) and not crss.is_on_earth(grid.crs):
                return False
            return bool(within(grid.window, *on_grid(x, y, Transformation(grid.crs, crs), grid)).mean() > 0.3)

        flag = survey.points.given.flag("crs")
        swap, degrees = "swap the axes with --swap-axes", f"give {flag} EPSG:4326"
        remedies = {
            swap: (y, x, survey.crs),
            degrees: (x, y, crss.LON_LAT),
            f"{degrees}, and {swap}": (y, x, crss.LON_LAT),
        }
        fitting = (f"They would fit if you {words}." for words, tried in remedies.items() if fits(*tried))
        remedy = next(fitting, f"Check {flag}.")
        raise NothingToCompare(
            f"{counts['outside']:,} of the {sum(counts.values()):,} points of {name} lie outside the DEM, so the two "
            f"hardly overlap. They were read with {survey.source.columns} in {crss.label(survey.crs)}, around x "
            f"{np.nanmedian(x):.10g} and y {np.nanmedian(y):.10g}; {describe_extents(survey.dem)} {remedy}"
        )
    if not counts["used"]:
        reasons = _in_words(counts) or "it is empty"
        remedy = "--quality" if counts["poor_quality"] else "its columns"
        remedy = "that some have the type NVA" if counts["control"] else remedy
        raise NothingToCompare(
            f"{name} has no valid point to compare ({reasons}). Check {remedy}, the masks and --max-dh."
        )


def drawing_pass(survey: PointSurvey, name: str = DRAWING) -> PlannedPass:
    return PlannedPass(name=name, riders=["a sample for the correction"], cells=survey.planned_records)


def corrected_to_points(
    survey: PointSurvey, engine: Engine, terms: Terms, saved: Correction | None = None, name: str = DRAWING
) -> tuple[PointSurvey, Statistics]:
    """The corrected survey, and the errors before the correction. `name` is that of the pass."""
    drawn = _drawn(survey, engine, name)
    check_enough(survey, drawn.counts().tolist(), np.array([drawn.batch.x, drawn.batch.y]))
    points = np.array([drawn.columns, drawn.rows, drawn.heights])[:, drawn.used[:MOST_POINTS]].copy()
    frame = Frame.of(own_grid(survey.dem))
    correction = saved or correction_to_points(survey.stack[DEM], frame, points, terms, engine)
    return survey.corrected(correction), Statistics(**describe(Sketch.exact(drawn.dh[drawn.used])))


def _draw(block: PointBlock) -> Summary:
    batch, chance = block.batch, np.random.PCG64(block.partition).advance(block.first)
    good = np.arange(len(batch.x)) if batch.poor is None else np.flatnonzero(~batch.poor)
    lots = np.random.Generator(chance).random(len(good)) + ~block.on_grid[good]
    drawn = rows_of(block, good, [batch.x, batch.y, batch.z], _DRAWN, lots)
    return {"drawn": drawn, "outside": Tally.dense(np.array([batch.outside]))}


def _drawn(survey: PointSurvey, engine: Engine, name: str) -> Residuals:
    """Good points in a random order, those on the DEM's grid first. They keep their errors however large."""
    drawing, lookup = Once(name, lambda _: [PointAnalysis(name, _draw)]), replace(survey.lookup, max_dh=None)
    PartitionRunner(engine, survey.source, [lookup], None).carry(name, [drawing])
    x, y, z = rows_in(drawing.summary, "drawn").by_rank().columns if drawing.summary else np.empty((3, 0))
    batch = Batch(x, y, z, outside=int(drawing.summary["outside"].counts[0]) if drawing.summary else 0)
    places = lookup.place(x, y)
    return lookup.residuals(batch, places, probe_all(lookup.stack, engine, *places))
