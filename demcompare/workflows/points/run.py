"""A DEM against checkpoints or a lidar cloud."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from demcompare.align.stack import DEM
from demcompare.analyses.overview import draw_relief
from demcompare.assessment.areas import AccuracyMap
from demcompare.assessment.assessing import assess
from demcompare.assessment.named_standards import PARTLY_UNTESTED, Standard
from demcompare.assessment.regression import Sample, regress
from demcompare.assessment.rules import FIGURES, Judged, Requirement, parse_rules
from demcompare.assessment.standards import Circumstances
from demcompare.assessment.warnings import about_acceptance, absent_classes, unclassified
from demcompare.engine.passes import of_rider
from demcompare.engine.riders import Rider
from demcompare.errors import InputError
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.settings import describe_settings
from demcompare.io.output.residuals import FILES
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.lifecycle import Opened, Workflow, execute, public
from demcompare.options.fields import changed
from demcompare.options.groups import Assessing, PointListing, Significance
from demcompare.records import Notice, notices_of
from demcompare.registration.coregistration import about_correction
from demcompare.registration.correction import Correction, saved_correction, shifted
from demcompare.registration.fit import Terms
from demcompare.results.drawing import Drawing
from demcompare.results.dry_run import DryRun
from demcompare.results.folder import STATEMENT
from demcompare.stats import hypotheses
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import Statistics, describe
from demcompare.steps import Run, Step
from demcompare.workflows.points import report  # noqa: F401 - registers the result's report
from demcompare.workflows.points.checkpoints import CheckpointTable, holding_checkpoints, what_they_are
from demcompare.workflows.points.listing import Listing, worst_points
from demcompare.workflows.points.options import PointsOptions
from demcompare.workflows.points.partitions import PartitionRunner
from demcompare.workflows.points.passes import PointPasses
from demcompare.workflows.points.residuals import RESIDUAL_EDGES, STATUSES
from demcompare.workflows.points.result import PointAccount, PointAccuracy, ResidualClasses
from demcompare.workflows.points.statement import Checksum, checksums_of_small_files, checksums_of_tiles, statement_page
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
    standard, untested = None if options.standard is None else Standard.read(options.standard), list[Notice]()
    if standard:
        options, untested = _held_to(standard, options)
    workflow = _AtPointsAlone(options, PointSurvey.open(options.dem, options.points, options, typed=True), standard)
    workflow.urgent += untested
    if saved or options.coregister or options.tilt:
        workflow.correct(Terms(options.tilt), saved)
    workflow.measure()
    return execute(workflow)


def _held_to(standard: Standard, options: PointsOptions) -> tuple[PointsOptions, list[Notice]]:
    """The options with the standard's class and its rules on checkpoints, and a warning about the rest of it."""
    rules, untested = [], standard.about_tiles
    for text in standard.require:
        bare = re.sub(r"(?i)^\s*checkpoints\.", "", text)
        on_a_raster = bare.strip().lower().startswith("reference.")
        rule = None if on_a_raster else Requirement.parse(bare, (*FIGURES, "coverage", "cell_size"))
        if rule and rule.figure in FIGURES and not rule.every_tile:
            rules.append(bare)
        else:
            untested.append(repr(text))
    if not (rules or standard.named):
        raise InputError(f"The standard {standard.title} asks nothing of checkpoints. Use the command accept for it.")
    if standard.named:
        options = changed(options, sigma_spec=standard.named.sigma_spec(options.sigma_spec))
    message = f"Of the standard {standard.title}, points does not test {', '.join(untested)}. Use the command accept."
    notices = notices_of({PARTLY_UNTESTED: message} if untested else {})
    return replace(options, require=(*options.require, *rules)), notices


class AtPoints(Workflow[PointAccuracy]):
    """Its steps are added in the order of the methods: `correct` if wanted, and then `measure`."""

    options: Assessing

    def __init__(self, options: Assessing, survey: PointSurvey, standard: Standard | None = None) -> None:
        if isinstance(options, PointListing) and options.points_rmse:
            options = changed(options, reference_rmse=options.points_rmse)
        super().__init__("Comparing", options, "points")
        has_classes = options.classes is not None or options.class_field is not None or survey.source.has_classes
        self.rules = parse_rules(options.require, has_classes=has_classes)
        self.survey, self.delivered = survey, survey.aligned
        self.fields: dict[str, Any] = {}
        """The fields of the result that the steps have found so far."""
        self.urgent, self.writes = absent_classes(self.rules, survey.aligned.layers.classes), list(FILES)
        self.standard = standard
        self._table: CheckpointTable | None = None
        self.writes += [STATEMENT] if standard else []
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
        self._on_the_dem = holding_checkpoints()
        of_a_survey = [] if survey.source.is_cloud or survey.source.is_altimetry else [self._on_the_dem]
        with self._listing.riding() as listers:
            self._passes.make(self._runner, self._checks, *more, *listers, *of_a_survey)
            statuses = self._passes.counts("statuses")
            positions = self._passes.rows("readings").columns[:2] if any(statuses) else np.empty((2, 0))
            check_enough(survey, statuses, positions)

    def finish(self, run: Run) -> PointAccuracy:
        survey, passes, options, grid = self.survey, self._passes, self.options, self.survey.stack.grid
        statuses, held, some, drawing = passes.counts("statuses"), passes.held, passes.sample, Drawing()
        account = PointAccount(total=sum(statuses), **dict(zip(STATUSES, statuses, strict=True)))
        measured, correction = passes.measured(held, self._runner.labels), survey.correction
        self._table = table = self._checkpoint_table()
        circumstances = Circumstances(
            evidence=table.checkpoints if table else what_they_are(survey),
            trimmed=None if survey.lookup.max_dh is None else account.beyond_max_dh,
            corrected=correction is not None,
        )
        named = self.standard.named if self.standard else None
        fields = self.fields | assess(PointAccuracy, measured, options, self.rules, circumstances, named)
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
        open_ground, within_spec = Statistics(**describe(measured.cover[0])), passes.counts("within spec")[0]
        if table:
            # Only the table knows of a type that is not also the point's class.
            open_ground = Statistics(**describe(Sketch.exact(table.on_open_ground)))
            within_spec = int((np.abs(table.on_open_ground) < (options.sigma_spec or 0)).sum())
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
            tests=_tests(open_ground, within_spec, options),
            residual_classes=ResidualClasses(edges=list(RESIDUAL_EDGES), counts=passes.counts("residual classes")),
        )
        result._drawing = drawing
        if self._listing.table is not None:
            result._held.tables["residuals"] = self._listing.table
        return result

    def _checkpoint_table(self) -> CheckpointTable | None:
        if self._on_the_dem.rows is None:
            return None
        is_asked, vegetated = bool(self.standard or self.options.sigma_spec), self.options.vegetated
        return CheckpointTable.of(self._on_the_dem.rows, self.survey, self._runner, vegetated, is_asked=is_asked)

    @property
    def has_a_statement(self) -> bool:
        return self.standard is not None and self._table is not None

    def add_statement(
        self,
        whole: Judged,
        result: PointAccuracy,
        tiles: Sequence[Checksum],
        more: Iterable[str] = (),
        review: str | None = None,
    ) -> None:
        """Gives `whole`, which is `result` or has it as a part, the page to sign. `more` are further layers' paths."""
        assert self.standard is not None
        assert self._table is not None
        layers = [*more, *(path for layer in self.delivered.layers.all for path in layer.paths)]
        inputs = [
            *checksums_of_small_files("Survey", self.survey.source.files),
            *checksums_of_small_files("Layer", layers),
            *checksums_of_small_files("Review", [review]),
        ]
        whole._held.statement = statement_page(whole, result, self._table, self.standard, tiles, inputs)


class _AtPointsAlone(AtPoints):
    def carry_out(self, run: Run) -> PointAccuracy:
        result = super().carry_out(run)
        if self.has_a_statement:
            run.engine.progress.note("taking the checksums")
            self.add_statement(result, result, checksums_of_tiles(self.delivered[DEM].files, run.engine))
        return result


def _tests(open_ground: Statistics, within_spec: int, options: Assessing) -> hypotheses.PointTests:
    n, std, spec = open_ground.n, open_ground.std, options.sigma_spec
    alpha = (options if isinstance(options, Significance) else Significance()).alpha
    return hypotheses.PointTests(
        bias_test=None if std is None else hypotheses.bias_test(n, open_ground.mean or 0.0, std, alpha),
        variance_test=None if std is None or spec is None else hypotheses.variance_test(n, std, spec, alpha),
        quantile_test=None if spec is None or not n else hypotheses.quantile_test(n, within_spec, alpha),
    )
