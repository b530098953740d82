"""A DEM and points, opened; and the checks of both at the points."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.datums import datum_conversion
from demcompare.align.layers import ClassValue
from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.engine.clusters import USUAL_WORKING_BYTES
from demcompare.engine.passes import by_rider
from demcompare.engine.riders import Once
from demcompare.engine.saved_work import key_of
from demcompare.geo.transformation import transformation
from demcompare.inputs import warnings
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.checks import FAR_OFF, Checks, Sampled, doubts_in, voids_in
from demcompare.inputs.descriptions import describe_model, describe_operations
from demcompare.inputs.models import is_catalogue, open_model
from demcompare.inputs.points import OpenedPoints
from demcompare.io.features.point_source import PointSource
from demcompare.io.locations import Location
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Classes, Masks, PointColumns, Trimming
from demcompare.options.source import Input
from demcompare.records import Notice
from demcompare.registration.correction import Correction, HeightCorrection, shifted
from demcompare.stats.statistics import Statistics
from demcompare.stats.tally import Summary
from demcompare.steps import Cost
from demcompare.workflows.points.partitions import PointAnalysis, PointBlock
from demcompare.workflows.points.residuals import Lookup
from demcompare.workflows.points.result import PointInputs

_MOST_CHECKED = 4096


@dataclass(frozen=True)
class PointSurvey:
    aligned: Aligned
    """The DEM on its own cells, with its heights on the points' vertical datum."""
    points: OpenedPoints
    lookup: Lookup
    correction: Correction | None

    @classmethod
    def open(cls, dem: Input | Mosaic, points: Input, options: Masks) -> PointSurvey:
        """`options` are those of any command that takes points."""
        assert isinstance(options, PointColumns)
        assert isinstance(options, Classes)
        from_column = options.class_field if options.classes is None else None
        if isinstance(dem, Input):
            # Of a catalogue, only the items near the points are opened.
            boxes = OpenedPoints.open(points, options, from_column, None).boxes() if is_catalogue(dem.data) else None
            dem = open_model(dem, boxes)
        return cls.of(
            Aligned.of({DEM: dem}, options, resampling="bilinear"), OpenedPoints.open(points, options, from_column, dem)
        )

    @classmethod
    def of(cls, aligned: Aligned, points: OpenedPoints, correction: Correction | None = None) -> PointSurvey:
        dated, grid = replace(aligned[DEM], epoch=aligned[DEM].epoch or points.source.epoch), aligned.grid
        conversion, move = datum_conversion(dated, points.datum, grid), transformation(grid, points.crs, dated.epoch)
        stack = aligned.stack.with_models(dem=aligned.stack[DEM].adjusted(*conversion.adjustments))
        max_dh = aligned.options.max_dh if isinstance(aligned.options, Trimming) else None
        lookup = Lookup(stack, grid.window, move, points.metres, points.given.nodata, max_dh, aligned.layers.groupings)
        return cls(replace(aligned, stack=stack, conversions={DEM: conversion}), points, lookup, correction)

    def corrected(self, correction: Correction) -> PointSurvey:
        heights = {DEM: functools.partial(HeightCorrection, correction)}
        aligned = Aligned.of(
            {DEM: shifted(self.dem, correction)}, self.aligned.options, adjustments=heights, resampling="bilinear"
        )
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
        """0 where only reading tells. A table large enough to be cut has an estimate, for the progress display."""
        return self.source.expected_records if len(self.source.partitions) > 1 else self.source.records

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
        """Those about other kinds of points, each with the reason."""
        reasons = {} if self.source.is_cloud else {"lidar_class": "the points are no lidar cloud"}
        return reasons | ({} if self.source.is_altimetry else {"quality": "the points are no altimetry"})

    def describe(self) -> PointInputs:
        points = self.points.describe().model_copy(
            update={"transformations": describe_operations([self.lookup.move.operation])}
        )
        return PointInputs(dem=describe_model(self.dem, "bilinear", self.aligned.conversions[DEM]), reference=points)

    def cost(self) -> Cost:
        """The bytes are the most that it can read: of the DEM, only what lies around the points is needed."""
        files, tasks, grid = (
            [*map(Location, self.source.files), *self.dem.files],
            len(self.source.partitions),
            self.stack.grid,
        )
        size = sum(file.size() or 0 for file in files)
        return Cost(
            grid, grid.cells, tasks, tasks, tasks, len(files), size, USUAL_WORKING_BYTES, self.source.records or None
        )

    def findings(self, checked: Summary, errors: Statistics, title: warnings.Titled | None = None) -> list[Notice]:
        """`checked` is what the rider `checking` gave for this DEM."""
        given = self.points.given
        inputs = {
            DEM: title or self.aligned.titled(DEM),
            REFERENCE: warnings.Titled(given.name or "the reference", given, self.points.datum),
        }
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
        check.add_samples(
            {
                DEM: Sampled(probes.unadjusted[some], dem, np.flatnonzero(probes.flat[some])),
                REFERENCE: Sampled(surveyed, surveyed, lacking),
            }
        )
    return by_rider(enumerate(running))
