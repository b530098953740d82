"""Which analyses a comparison runs, and how their results make one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from demcompare.align.overlap import describe_extents
from demcompare.analyses import cells, classes, heights, loss, overview, regions, relative, systematic, terrain
from demcompare.analyses.block_errors import Analysis, Pass
from demcompare.engine.engine import Engine
from demcompare.errors import InputError
from demcompare.options.commands import CompareOptions
from demcompare.registration.correction import Correction
from demcompare.results.comparison import Comparison, Delivered
from demcompare.results.storing import Drawing
from demcompare.stats.histogram import histogram
from demcompare.stats.requirements import parse_rules
from demcompare.stats.statistics import Statistics, describe
from demcompare.steps import assessing, closeups, findings
from demcompare.steps.descriptions import describe_settings
from demcompare.steps.inputs import OpenedPair
from demcompare.steps.passes import Measured, Sweeps, measure
from demcompare.steps.pilot import first_look

_BEFORE_A_CORRECTION: tuple[type[Analysis], ...] = (cells.Cells, terrain.Terrain, heights.Heights, systematic.Lines)
ANALYSES = (*_BEFORE_A_CORRECTION, relative.Lags, relative.SampledPairs, loss.Loss, regions.MapCells)


def _measured(
    name: str,
    options: CompareOptions,
    pair: OpenedPair,
    engine: Engine,
    analyses: Sequence[type[Analysis]],
    label: str = "",
) -> Measured:
    labels = pair.layers.classes.labels if pair.layers.classes else None
    context = first_look(pair.scene, engine, options.max_dh)
    context = replace(context, mapped=options.report, vegetated=classes.numbers_of(options.vegetated, labels))
    sweeps = Sweeps.over(pair.scene, engine, options.chunk, label)
    return measure(sweeps, Pass(name, context, analyses), options.exact, options.sigma_spec)


def as_delivered(options: CompareOptions, pair: OpenedPair, engine: Engine) -> dict[str, Any]:
    """The fields that tell how things stood before the DEM was changed."""
    measured = _measured("As delivered", options, pair, engine, _BEFORE_A_CORRECTION)
    if measured.overall is None:
        return {"before": Statistics(n=0)}
    trends = systematic.finalise(measured.summary, measured.context, options.smoothing)
    delivered = Delivered(histogram=histogram(measured.overall.distribution), systematic=trends)
    return {"before": Statistics(**describe(measured.overall)), "delivered": delivered}


def analyse(
    options: CompareOptions, pair: OpenedPair, engine: Engine, correction: Correction | None, more: dict[str, Any]
) -> Comparison:
    scene, layer = pair.scene, pair.layers.classes
    analyses = (*ANALYSES, *([classes.Classes] if layer else []), *([overview.Overview] if options.report else []))
    measured = _measured("Comparing", options, pair, engine, analyses, repr(correction))
    summary, context = measured.summary, measured.context
    account = cells.finalise(summary, context)
    if measured.overall is None:
        raise InputError(f"{findings.why_nothing_was_compared(account)} {describe_extents(pair.dem, pair.reference)}")
    evidence = assessing.Evidence(
        context,
        measured.overall,
        terrain.groups_of(summary, context),
        classes.named_sketches(summary, context, layer.labels if layer else None),
        classes.cover_sketches(summary, context) or (measured.overall, None),
        summary,
        measured.exact,
    )
    rules = parse_rules(options.require, has_classes=layer is not None)
    proviso = assessing.provisos(
        account.beyond_max_dh, corrected=correction is not None, filtered=options.filter_ground
    )
    fields = assessing.assess(evidence, options, rules, proviso)
    hint, drawing = systematic.shift_hint(evidence.groups), Drawing()
    if options.report:
        fields |= _for_the_report(options, pair, engine, evidence, drawing)
    result = Comparison(
        **fields,
        **more,
        inputs=pair.describe_inputs(),
        settings=describe_settings(options),
        grid=pair.describe_grid(),
        warnings=[
            *pair.notices(),
            *findings.untagged_voids((pair.dem, pair.reference), cells.untagged_voids(summary)),
            *findings.vertical_offset(fields["overall"], pair.dem.datum, pair.reference.datum),
            *findings.likely_shift(hint, fields["overall"], scene.grid, corrected=correction is not None),
            *findings.about_correction(correction, more.get("before"), fields["overall"]),
            *findings.about_acceptance(fields["overall"], fields["classes"], options),
            *(
                findings.unclassified(fields["overall"], fields["classes"], "cells")
                if any(rule.class_name for rule in rules)
                else []
            ),
            *(engine.partial.notices if engine.partial else []),
        ],
        cells=account,
        heights=heights.finalise(summary),
        interpolation_loss=loss.finalise(summary, (scene.dem.method != "none", scene.reference.method != "none")),
        relative=relative.finalise(summary, context),
        systematic=systematic.finalise(summary, context, options.smoothing),
        shift_hint=hint,
        correction=correction,
    )
    result._drawing = drawing
    return result


def _for_the_report(
    options: CompareOptions, pair: OpenedPair, engine: Engine, evidence: assessing.Evidence, drawing: Drawing
) -> dict[str, Any]:
    grid, (dh, reference, tangents) = overview.finalise(evidence.summary, evidence.context)
    drawing.put_raster("overview", grid, np.array([dh, reference]))
    areas = assessing.map_areas(evidence, drawing)
    closeups.gather(pair.scene, engine, options, areas, drawing)
    rows, columns = np.nonzero(~np.isnan(dh))
    stride = overview.overview_grid(pair.scene.grid)[1]
    sample = assessing.Sample(
        (columns + 0.5) * stride, (rows + 0.5) * stride, dh[rows, columns], tangents[rows, columns]
    )
    return {
        "worst_areas": assessing.worst(areas),
        "quantile_regression": assessing.regress(sample, evidence, options.quantile, drawing),
    }
