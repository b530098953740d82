"""A DEM against checkpoints or a lidar cloud."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from demcompare.align.stack import DEM
from demcompare.analyses.overview import draw_relief
from demcompare.assessment.areas import AccuracyMap
from demcompare.assessment.assessing import assess
from demcompare.assessment.regression import Sample, regress
from demcompare.assessment.rules import parse_rules
from demcompare.assessment.standards import Circumstances, square_km
from demcompare.assessment.warnings import about_acceptance, absent_classes, unclassified
from demcompare.engine.passes import of_rider
from demcompare.engine.riders import Rider
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.settings import describe_settings
from demcompare.io.output.residuals import FILES
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.lifecycle import Opened, Workflow, execute, public
from demcompare.options.fields import changed
from demcompare.options.groups import Assessing, PointListing, Significance
from demcompare.registration.coregistration import about_correction
from demcompare.registration.correction import Correction, saved_correction, shifted
from demcompare.registration.fit import Terms
from demcompare.results.drawing import Drawing
from demcompare.results.dry_run import DryRun
from demcompare.stats import hypotheses
from demcompare.stats.statistics import Statistics, describe
from demcompare.steps import Run, Step
from demcompare.workflows.points import report  # noqa: F401 - registers the result's report
from demcompare.workflows.points.listing import Listing, worst_points
from demcompare.workflows.points.options import PointsOptions
from demcompare.workflows.points.partitions import PartitionRunner
from demcompare.workflows.points.passes import PointPasses
from demcompare.workflows.points.residuals import RESIDUAL_EDGES, STATUSES
from demcompare.workflows.points.result import PointAccount, PointAccuracy, ResidualClasses
from demcompare.workflows.points.survey import (
    PointSurvey,
    about_points,
    check_enough,
    checking,
    corrected_to_points,
    drawing_pass,
    signs_of_misreading,
)
from demcompare.workflows.points.tracks import track_fields


@public(PointsOptions)
def points(options: PointsOptions) -> PointAccuracy | DryRun:
    """Assess a DEM against checkpoints, a lidar cloud or altimetry. Errors are the DEM minus the points' heights.

    The points are a text table, LAS or LAZ, a vector file, granules of ICESat-2 or GEDI, or a pandas.DataFrame.

    Returns
    -------
    PointAccuracy
        Its attributes mirror metrics.json. With `output`, it and each point's residual are saved.

    Examples
    --------
    >>> result = demcompare.points("dem.tif", "checkpoints.csv", sigma_spec=0.1)
    >>> result.overall.rmse, result.tests.variance_test.passed
    """
    saved = saved_correction(options, coregister=options.coregister)
    workflow = AtPoints(options, PointSurvey.open(options.dem, options.points, options))
    if saved or options.coregister or options.tilt:
        workflow.correct(Terms(options.tilt), saved)
    workflow.measure()
    return execute(workflow)


class AtPoints(Workflow[PointAccuracy]):
    """Its steps are added in the order of the methods: `correct` if wanted, and then `measure`."""

    options: Assessing

    def __init__(self, options: Assessing, survey: PointSurvey) -> None:
        if isinstance(options, PointListing) and options.points_rmse:
            options = changed(options, reference_rmse=options.points_rmse)
        super().__init__("Comparing", options, "points")
        has_classes = options.classes is not None or options.class_field is not None
        self.rules = parse_rules(options.require, has_classes=has_classes)
        self.survey, self.delivered = survey, survey.aligned
        self.fields: dict[str, Any] = {}
        """The fields of the result that the steps have found so far."""
        self.urgent, self.writes = absent_classes(self.rules, survey.aligned.layers.classes), list(FILES)
        self.draws_relief = options.report
        self.ignored |= survey.ignored_options

    def opened(self) -> list[Opened]:
        return [self.survey]

    @property
    def correction(self) -> Correction | None:
        return self.survey.correction

    def correct(self, terms: Terms, saved: Correction | None) -> None:
        if saved:
            shifted(self.survey.dem, saved)  # Refuses one that does not suit the DEM.

        def apply(run: Run) -> None:
            self.survey, self.fields["before"] = corrected_to_points(self.survey, run.engine, terms, saved)

        self.steps.append(Step("estimating the correction", apply, [drawing_pass(self.survey)], self.survey.cost))

    def measure(self, *more: Rider) -> None:
        """Adds the passes over the points, on which `more` riders may come along."""
        planned = PointPasses(self.survey, self.options).planned(*more)
        self.steps.append(Step("reading the points", lambda run: self._read(run, more), planned, self.survey.cost))

    def _read(self, run: Run, more: Sequence[Rider]) -> None:
        survey, wanted = self.survey, self.options.residuals if isinstance(self.options, PointListing) else None
        self._runner = PartitionRunner(run.engine, survey.source, [survey.lookup], survey.labels, survey.correction)
        self._passes, self._checks = PointPasses(survey, self.options), checking([survey])
        self._listing = Listing(self._runner, wanted, run.folder, survey.crs)
        with self._listing.riding() as listers:
            self._passes.make(self._runner, self._checks, *more, *listers)
            statuses = self._passes.counts("statuses")
            positions = self._passes.rows("readings").columns[:2] if any(statuses) else np.empty((2, 0))
            check_enough(survey, statuses, positions)

    def finish(self, run: Run) -> PointAccuracy:
        survey, passes, options, grid = self.survey, self._passes, self.options, self.survey.stack.grid
        statuses, held, some, drawing = passes.counts("statuses"), passes.held, passes.sample, Drawing()
        account = PointAccount(total=sum(statuses), **dict(zip(STATUSES, statuses, strict=True)))
        measured, correction = passes.measured(held, self._runner.labels), survey.correction
        circumstances = Circumstances(
            from_raster=False,
            square_km=square_km(survey.stack[DEM]),
            trimmed=None if survey.lookup.max_dh is None else account.beyond_max_dh,
            corrected=correction is not None,
        )
        fields = self.fields | assess(PointAccuracy, measured, options, self.rules, circumstances)
        overall, by_class = fields["overall"], fields["classes"]
        if survey.source.is_altimetry:
            fields |= track_fields(passes.rows("track names"), measured, held, overall, fields["confidence"])
        sample = Sample(some.columns, some.rows, some.dh, np.where(some.groups == NO_SLOPE, np.nan, some.tangents))
        fields["quantile_regression"] = regress(sample, measured, options.quantile, drawing)
        if options.report:
            drawing.arrays["points"] = np.array([*grid.transform.apply(some.columns, some.rows), some.dh])
        if options.map_cell or (options.report and measured.independent is None):
            accuracy = AccuracyMap.of(measured)
            accuracy.draw(drawing)
            fields["worst_areas"] = accuracy.worst
        if self.draws_relief:
            draw_relief(survey.stack[DEM], run.engine, drawing)
        result = PointAccuracy(
            **fields,
            format=correction.format if correction else 1,
            correction=correction,
            inputs=survey.describe(),
            settings=describe_settings(options),
            grid=describe_grid(grid),
            warnings=[
                *signs_of_misreading(survey, passes.rows("readings"), held, run.engine),
                *survey.findings(of_rider(self._checks.summary, 0), overall),
                *about_points(account, by_class),
                *unclassified(overall, by_class, "points"),
                *about_acceptance(overall, by_class, options),
                *about_correction(correction, fields.get("before"), overall),
            ],
            points=account,
            worst_points=worst_points(passes.rows("worst"), grid, self._runner),
            tests=_tests(Statistics(**describe(measured.cover[0])), passes.counts("within spec")[0], options),
            residual_classes=ResidualClasses(edges=list(RESIDUAL_EDGES), counts=passes.counts("residual classes")),
        )
        result._drawing = drawing
        if self._listing.table is not None:
            result._held.tables["residuals"] = self._listing.table
        return result


def _tests(open_ground: Statistics, within_spec: int, options: Assessing) -> hypotheses.PointTests:
    n, std, spec = open_ground.n, open_ground.std, options.sigma_spec
    alpha = (options if isinstance(options, Significance) else Significance()).alpha
    return hypotheses.PointTests(
        bias_test=None if std is None else hypotheses.bias_test(n, open_ground.mean or 0.0, std, alpha),
        variance_test=None if std is None or spec is None else hypotheses.variance_test(n, std, spec, alpha),
        quantile_test=None if spec is None or not n else hypotheses.quantile_test(n, within_spec, alpha),
    )
