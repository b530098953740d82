"""A DEM with its shift, tilt and systematic errors removed."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import cast

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM, REFERENCE
from demcompare.engine.passes import Writing
from demcompare.engine.riders import Once, PassRunner, Rider
from demcompare.errors import InputError
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import describe_model
from demcompare.inputs.models import open_model, open_unless_points
from demcompare.inputs.settings import describe_settings
from demcompare.io.output import forms
from demcompare.io.output.many_files import no_coordinates
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import StackWorkflow, Workflow, execute, public
from demcompare.options.groups import Acceptance, Alignment, Breakdowns, Classes, Masks, PointColumns, Trimming
from demcompare.options.source import Input
from demcompare.registration.corrected_dem import CORRECTED, corrected_alone, heights_of
from demcompare.registration.correction import Correction, read_correction, saved_correction, shifted
from demcompare.registration.fit import Terms
from demcompare.results.base import Result
from demcompare.results.dry_run import DryRun
from demcompare.steps import Run, sweep
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.compare.run import Comparing
from demcompare.workflows.correct import report  # noqa: F401 - registers the result's report
from demcompare.workflows.correct.options import CorrectOptions
from demcompare.workflows.correct.result import Corrected
from demcompare.workflows.points.result import PointAccuracy
from demcompare.workflows.points.run import AtPoints
from demcompare.workflows.points.survey import PointSurvey

_ACTIVITY, _WRITING = "Correcting", "Writing the DEM"


@public(CorrectOptions)
def correct(options: CorrectOptions) -> Comparison | PointAccuracy | Corrected | DryRun:
    """Estimate the DEM's correction against the reference, or take a saved one, and apply it.

    With `output`, it writes corrected.tif and correction.json.

    Returns
    -------
    Comparison, PointAccuracy or Corrected
        With a reference or points, the corrected DEM against it. Without one, only the correction.

    Examples
    --------
    >>> result = demcompare.correct("later.tif", "earlier.tif", tilt=True, output="aligned")
    >>> demcompare.correct("later.tif", correction=result.correction, output="applied")
    """
    if options.reference is None:
        return execute(_Applying(options))
    if isinstance(models := open_unless_points(options.dem, options.reference), list):
        workflow: Comparing | AtPoints = _to_a_raster(options, models)
    else:
        workflow = _to_points(options, options.reference, models)
    workflow.activity, workflow.fields["command"], dem = _ACTIVITY, "correct", workflow.delivered[DEM]
    riders = _writing(workflow, options, dem, saved_correction(options))
    if _writes(options):
        # It takes a pass of its own, since the comparison covers only the overlap, and perhaps on other cells.
        step = sweep(_WRITING, options, lambda: corrected_alone(dem, workflow.correction).stack, riders)
        workflow.steps.append(step)
    return cast(Comparison | PointAccuracy | DryRun, execute(workflow))


def _to_a_raster(options: CorrectOptions, models: list[Mosaic]) -> Comparing:
    workflow = Comparing(options, Aligned.of(dict(zip((DEM, REFERENCE), models, strict=True)), options))
    workflow.correct(options, coregister=options.correction is None)
    workflow.measure()
    workflow.lacks("points", PointColumns)
    return workflow


def _to_points(options: CorrectOptions, points: Input, as_raster: InputError | None) -> AtPoints:
    try:
        workflow = AtPoints(options, PointSurvey.open(options.dem, points, options))
    except InputError as error:
        if as_raster is None or error.role != points.role:
            raise
        raise InputError(f"As points: {error} As a raster: {as_raster}", role=points.role) from error
    if (terms := Terms.of(options)).rotation or terms.further or options.shift_field:
        raise InputError(
            "Points fix a shift and a tilt. --rotation, --systematic, --remove and --shift-field need a raster.",
            code="bad-option",
        )
    workflow.correct(terms, saved_correction(options))
    workflow.measure()
    workflow.lacks("raster as its reference", Alignment, "smoothing", "reference_variable")
    return workflow


def _writes(options: CorrectOptions) -> bool:
    """A dry run may be given no folder, and still tells of the run that has one."""
    return options.output is not None or options.dry_run


def _writing(
    workflow: Workflow[Result], options: CorrectOptions, dem: Mosaic, saved: Correction | None
) -> Callable[[Run | None], list[Rider]]:
    """Notes the corrected DEM among the workflow's files, and gives the riders that write it."""
    content = heights_of(dem, own_grid(shifted(dem, saved) if saved else dem)).content
    (name,) = workflow.plan_rasters([CORRECTED], options.raster_format, content.grid)
    if Terms.of(options).rotation and options.raster_format == "zarr":
        raise no_coordinates(name)

    def analyses(run: Run | None, runner: PassRunner) -> list[Writing]:
        assert run is not None
        return [heights_of(dem, runner.stack.grid).writing(run.outputs.raster(name))]

    return lambda run: [Once(name, functools.partial(analyses, run), writes=forms.form_of(name).edge_for(content))]


class _Applying(StackWorkflow[Corrected]):
    """A saved correction, with nothing to compare with."""

    def __init__(self, options: CorrectOptions) -> None:
        if options.correction is None:
            raise InputError(
                "There is nothing to correct by. Give a REFERENCE, or a saved correction with --correction.",
                code="bad-option",
            )
        if options.require:
            raise InputError(
                "--require cannot be tested without a reference. Give a REFERENCE, or leave the rule out.",
                code="bad-option",
            )
        self._correction, self._dem = read_correction(options.correction), open_model(options.dem)
        super().__init__(_ACTIVITY, options, corrected_alone(self._dem, self._correction))
        riders = _writing(self, options, self._dem, self._correction)
        self.steps = [self.sweep(_WRITING, riders) if _writes(options) else self.check_a_sample()]
        self.lacks("reference", Acceptance, Alignment, Breakdowns, Classes, Masks, PointColumns, Trimming)
        self.lacks("reference", "tilt", "rotation", "systematic", "remove", "smoothing", "shift_field")

    def finish(self, run: Run) -> Corrected:
        return Corrected(
            format=self._correction.format,
            settings=describe_settings(self.options),
            warnings=self.aligned.findings(self.checked),
            dem=describe_model(self._dem),
            correction=self._correction,
        )
