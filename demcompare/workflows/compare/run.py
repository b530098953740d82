"""Raster against raster."""

from __future__ import annotations

import contextlib
import functools
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from demcompare.analyses.first_look import first_look
from demcompare.engine.passes import Scenes
from demcompare.engine.riders import PassRunner
from demcompare.inputs.pair import OpenedPair
from demcompare.lifecycle import Run, public
from demcompare.registration.coregistration import corrected, estimate_correction
from demcompare.registration.heights import Terms
from demcompare.registration.shift_field import shift_field
from demcompare.workflows.compare import report  # noqa: F401 - registers the result's report
from demcompare.workflows.compare.coverage import coverage
from demcompare.workflows.compare.finishing import finish
from demcompare.workflows.compare.options import CompareOptions
from demcompare.workflows.compare.planning import TERRAIN_MODEL, PlannedComparison
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.compare.riders import ACTIVITY, GROSS_ERROR_MASK, Riders


@public(CompareOptions)
def compare(options: CompareOptions) -> Comparison:
    """Compare a DEM with a reference over every cell. Errors are the DEM minus the reference.

    Inputs are paths or xarray.DataArrays, Dask-backed or not. An active distributed.Client is used.

    Returns
    -------
    Comparison
        Its attributes mirror metrics.json. It is also saved if `output` is given.

    Examples
    --------
    >>> result = demcompare.compare("dem.tif", "reference.tif", coregister=True)
    >>> result.overall.nmad, result.correction.dz
    """
    planned = PlannedComparison.open(options)
    with planned.job().running() as run:
        result = run_comparison(planned, run)
        run.deliver(result)
    return result


def run_comparison(planned: PlannedComparison, run: Run) -> Comparison:
    options, pair, engine, changes = planned.options, planned.pair, run.engine, dict[str, Any]()
    with contextlib.ExitStack() as stack:
        if options.filter_ground:
            # Imported here, since its kernels and SciPy would slow every start.
            from demcompare.bare_earth.filtering import filtered

            place = run.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            terrain_model, changes["ground"] = filtered(pair.dem, options, engine, place / TERRAIN_MODEL)
            pair = OpenedPair.of(terrain_model, pair.reference, options)
        if options.shift_field is not None:
            changes["shift_field"] = shift_field(pair, options, options.shift_field, engine)
        correction = planned.saved
        if planned.estimates:
            engine.progress.note("estimating the correction")
            correction = estimate_correction(pair, options, Terms.of(options), engine)
        pair = corrected(pair, correction, options) if correction else pair
        riders = _measure(planned, pair, run, repr(correction))
        changes["coverage"] = coverage(pair, options, riders.errors.summary, engine)
        pair = replace(pair, dem=replace(planned.pair.dem, notices=pair.dem.notices))
        return finish(planned, pair, riders, run, changes | {"correction": correction})


def _measure(planned: PlannedComparison, pair: OpenedPair, run: Run, variant: str) -> Riders:
    options, delivered = planned.options, None if pair is planned.pair else planned.pair
    riders, scenes = Riders.of(options, pair, delivered), [each.scene for each in (pair, delivered) if each]
    runner = PassRunner(run.engine, Scenes.of(*scenes), options.chunk, variant)
    for measurement in filter(None, (riders.errors, riders.before)):
        measurement.context = first_look(scenes[measurement.scene], run.engine, measurement.context)
    if riders.dh and options.save_dh:
        riders.dh.open = functools.partial(runner.writing, "dh", run.outputs.stand_in(Path(options.save_dh)))
    if riders.gross_errors and run.folder:
        riders.gross_errors.open = functools.partial(runner.writing, "mask", run.folder / GROSS_ERROR_MASK)
    runner.carry(ACTIVITY, riders.all)
    return riders
