"""An assessment against points up to where it would read one, and the correction that may come first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.assessment.rules import Requirement, parse_rules
from demcompare.assessment.warnings import absent_classes
from demcompare.engine.engine import Engine
from demcompare.engine.plan import PlannedPass, RunPlan
from demcompare.io.features.point_source import Batch
from demcompare.io.locations import Location
from demcompare.io.output import residuals as residual_io
from demcompare.lifecycle import Job
from demcompare.registration.coregistration import frame_of
from demcompare.registration.correction import Correction
from demcompare.registration.heights import Terms
from demcompare.registration.stored import saved_correction
from demcompare.registration.to_points import MOST_POINTS, correction_to_points
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import Statistics, describe
from demcompare.workflows.points.options import PointsOptions
from demcompare.workflows.points.passes import PointPasses
from demcompare.workflows.points.residuals import STATUSES, PointSurvey, Residuals, lie_on
from demcompare.workflows.points.warnings import check_enough

_DRAWING, _DRAWN = "Drawing points", 200_000


@dataclass(frozen=True)
class PlannedPoints:
    options: PointsOptions
    survey: PointSurvey
    """Before any correction."""
    rules: Sequence[Requirement]
    saved: Correction | None

    @classmethod
    def open(cls, options: PointsOptions) -> PlannedPoints:
        rules = parse_rules(options.require, has_classes=options.classes is not None or options.class_field is not None)
        saved, survey = saved_correction(options, coregister=options.coregister), PointSurvey.open(options)
        if saved:
            saved.shifted(survey.dem)
        return cls(options, survey, rules, saved)

    @property
    def corrects(self) -> bool:
        return self.options.coregister or self.options.tilt or self.saved is not None

    def job(self) -> Job:
        survey = self.survey
        drawing = PlannedPass(name=_DRAWING, riders=["a sample for the correction"], cells=survey.source.records)
        plan = RunPlan("Comparing", [*[drawing] * self.corrects, *PointPasses(survey, self.options).planned], "points")

        def stamps() -> list[str]:
            files = (Location(path).stamp() for path in survey.source.files)
            return [survey.dem.stamp(), *files, *(each.stamp() for each in survey.layers.all), repr(survey.move)]

        urgent = absent_classes(self.rules, survey.layers.classes)
        return Job(self.options, plan, survey.files, residual_io.FILES, stamps, urgent)

    def correction(self, engine: Engine) -> tuple[Correction, Statistics]:
        """And the errors before it."""
        drawn, survey = self._drawn(engine), self.survey
        statuses = np.bincount(drawn.status, minlength=len(STATUSES))
        statuses[STATUSES.index("outside")] += drawn.batch.outside
        check_enough(survey, statuses, drawn if len(drawn.status) else None)
        used = drawn.status == 0
        points = np.array([drawn.columns, drawn.rows, drawn.heights])[:, used][:, :MOST_POINTS].copy()
        terms = Terms(self.options.tilt)
        found = self.saved or correction_to_points(survey.scene.dem, frame_of(survey.dem), points, terms, engine)
        return found, Statistics(**describe(Sketch.exact(drawn.dh[used])))

    def _drawn(self, engine: Engine) -> Residuals:
        """Good points in a random order, those on the DEM's grid first. They keep their errors however large."""
        survey, chance, pool, outside, read = self.survey, np.random.default_rng(0), np.zeros((4, 0)), 0, 0
        engine.progress.begin(_DRAWING)
        for batch in filter(None, survey.batches(engine)):
            outside, read = outside + batch.outside, read + len(batch.x) + batch.outside + batch.passed_over
            good = batch if batch.poor is None else batch.only(~batch.poor)
            lots = chance.random(len(good.x)) + ~lie_on(good, survey.move, survey.scene.grid)
            pool = np.hstack([pool, [lots, good.x, good.y, good.z]])
            pool = pool[:, np.argpartition(pool[0], _DRAWN)[:_DRAWN]] if pool.shape[1] > _DRAWN else pool
            engine.progress.count(read)
        _, x, y, z = np.ascontiguousarray(pool[:, np.argsort(pool[0])])
        return survey.residuals(Batch(x, y, z, outside=outside), engine, replace(self.options, max_dh=None))
