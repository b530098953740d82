"""From what the passes found to the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from demcompare.align.overlap import describe_extents
from demcompare.analyses import cells
from demcompare.analyses.gross_clusters import GrossClusters
from demcompare.analyses.overview import Overview, overview_grid
from demcompare.analyses.plugin import Measured, finalised
from demcompare.assessment.areas import AccuracyMap
from demcompare.assessment.assessing import assess
from demcompare.assessment.circumstances import Circumstances, square_km
from demcompare.assessment.regression import QuantileRegression, Sample, regress
from demcompare.assessment.warnings import about_acceptance, low_coverage, unclassified, vertical_offset, wrong_ratio
from demcompare.errors import NothingToCompare
from demcompare.inputs.pair import OpenedPair
from demcompare.inputs.settings import describe_settings
from demcompare.inputs.warnings import lost_at_seams, untagged_voids
from demcompare.lifecycle import Run
from demcompare.registration.warnings import about_correction
from demcompare.results.drawing import Drawing
from demcompare.stats.histogram import histogram
from demcompare.stats.statistics import Statistics, describe
from demcompare.workflows.compare import closeups
from demcompare.workflows.compare.options import CompareOptions
from demcompare.workflows.compare.planning import PlannedComparison
from demcompare.workflows.compare.resampling_error import resampling_error
from demcompare.workflows.compare.result import Comparison, Delivered
from demcompare.workflows.compare.riders import Riders
from demcompare.workflows.compare.warnings import about_cells, likely_shift, rounded_heights, why_nothing_was_compared


def finish(
    planned: PlannedComparison, pair: OpenedPair, riders: Riders, run: Run, changes: dict[str, Any]
) -> Comparison:
    """`changes` are the fields that tell what was done to the DEM, and its coverage."""
    options, correction = planned.options, changes.get("correction")
    account = cells.account_of(riders.errors.summary, riders.errors.context)
    if (measured := riders.errors.measured(pair.class_labels)) is None:
        raise NothingToCompare(f"{why_nothing_was_compared(account)} {describe_extents(pair.dem, pair.reference)}")
    circumstances = Circumstances(
        from_raster=True,
        square_km=square_km(pair.scene.dem),
        trimmed=None if options.max_dh is None else account.beyond_max_dh,
        corrected=correction is not None,
        filtered=options.filter_ground,
        coverage=changes["coverage"],
    )
    fields, drawing = changes | assess(Comparison, measured, options, planned.rules, circumstances), Drawing()
    if riders.before is not None:
        fields |= _as_delivered(riders.before.measured())
    if riders.gross_errors is not None:
        fields["gross_clusters"] = GrossClusters.finalise(replace(measured, summary=riders.gross_errors.summary or {}))
    if options.report or options.map_cell or planned.rules:
        accuracy = AccuracyMap.of(measured, pair.scene, run.engine)
        fields["worst_area"] = next(iter(accuracy.worst), None) if planned.rules else None
        if options.report or options.map_cell:
            accuracy.draw(drawing)
            fields["worst_areas"] = accuracy.worst
        if options.report:
            closeups.gather(pair.scene, run.engine, options, accuracy, drawing)
            fields["quantile_regression"] = _from_the_overview(options, measured, drawing)
    overall, classes = fields["overall"], fields["classes"]
    result = Comparison(
        **fields,
        format=correction.format if correction else 1,
        inputs=pair.describe_inputs(),
        settings=describe_settings(options),
        grid=pair.describe_grid(),
        warnings=[
            *pair.notices(),
            *untagged_voids((pair.dem, pair.reference), cells.untagged_voids(measured.summary)),
            *lost_at_seams((pair.dem, pair.reference), cells.lost_at_seams(measured.summary)),
            *wrong_ratio(fields["doubts"].ratio, fields["doubts"].ratio_share),
            *about_cells(fields["doubts"], fields["by_area"], fields.get("before") or overall),
            *rounded_heights(fields["doubts"], overall),
            *resampling_error(pair.scene, overall, run.engine),
            *vertical_offset(overall, pair.dem.datum, pair.reference.datum),
            *likely_shift(fields["shift_hint"], overall, pair.scene.grid, corrected=correction is not None),
            *about_correction(correction, fields.get("before"), overall, rotation=options.rotation),
            *about_acceptance(overall, classes, options),
            *(unclassified(overall, classes, "cells") if any(rule.class_name for rule in planned.rules) else []),
            *(low_coverage(changes["coverage"]) if planned.rules else []),
            *planned.urgent,
            *run.warnings,
        ],
    )
    result._drawing = drawing
    return result


def _as_delivered(measured: Measured | None) -> dict[str, Any]:
    if measured is None:
        return {"before": Statistics(n=0)}
    delivered = Delivered(histogram=histogram(measured.overall.distribution), **finalised(Delivered, measured))
    return {"before": Statistics(**describe(measured.overall)), "delivered": delivered}


def _from_the_overview(options: CompareOptions, measured: Measured, drawing: Drawing) -> QuantileRegression:
    grid, (dh, reference, tangents) = Overview.finalise(measured)
    drawing.put_raster("overview", grid, np.array([dh, reference]))
    rows, columns = np.nonzero(~np.isnan(dh))
    stride = overview_grid(measured.context.grid)[1]
    sample = Sample((columns + 0.5) * stride, (rows + 0.5) * stride, dh[rows, columns], tangents[rows, columns])
    return regress(sample, measured, options.quantile, drawing)
