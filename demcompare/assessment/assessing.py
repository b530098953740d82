"""From sketches to everything that rasters and points are both told."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from demcompare.analyses import terrain
from demcompare.analyses.breakdown import ByGroups, quantiles_in
from demcompare.analyses.plugin import Measured, finalised
from demcompare.assessment import standards
from demcompare.assessment.circumstances import Circumstances
from demcompare.assessment.intervals import intervals
from demcompare.assessment.result import Assessment
from demcompare.assessment.rules import EVERY, Outcome, Requirement
from demcompare.assessment.verdict import verdict
from demcompare.options.groups import Acceptance
from demcompare.stats import gross, models
from demcompare.stats.histogram import histogram
from demcompare.stats.statistics import Statistics, describe


def assess(
    kind: type[Assessment],
    measured: Measured,
    options: Acceptance,
    rules: Sequence[Requirement],
    circumstances: Circumstances,
) -> dict[str, Any]:
    """The fields of that kind of result that need nothing but the passes' summaries."""
    sketch = measured.overall
    overall, counted = Statistics(**describe(sketch)), histogram(sketch.distribution)
    fields = finalised(kind, measured)
    confidence, resampling = intervals(measured, overall)
    open_ground, vegetated = (overall if each is sketch else Statistics(**describe(each)) for each in measured.cover)

    def judged(rule: Requirement) -> Outcome:
        if rule.figure == "coverage":
            return rule.judge(circumstances.coverage)
        if rule.class_name == EVERY:
            filled = (each for each in fields["classes"] if each.n)
            return rule.judge_every("class", {str(each.value): rule.judge_statistics(each) for each in filled})
        if rule.slopes is not None:
            return rule.judge_statistics(Statistics(**describe(terrain.sketch_of(measured.groups, rule.slopes))))
        named = (each for each in fields["classes"] if str(each.value) == rule.class_name)
        found = overall if rule.class_name is None else next(named, None)
        return rule.absent("class", list(measured.classes)) if found is None else rule.judge_statistics(found)

    return fields | {
        "exact": measured.exact,
        "overall": overall,
        "confidence": confidence,
        "bootstrap": resampling,
        "histogram": counted,
        "flat_histogram": histogram(flat.distribution)
        if (flat := terrain.sketch_of(measured.groups, [0, 1]))
        else None,
        "models": models.fit_models(overall, sketch.distribution, counted),
        "normality": models.judge_normality(overall, sketch.distribution),
        "gross_errors": gross.gross_errors(sketch, options.sigma_spec),
        "standards": standards.statements(
            overall, open_ground, vegetated, options.reference_rmse, options.sigma_spec, circumstances
        ),
        **verdict(
            [
                each.model_copy(update={"note": f"{each.note} {circumstances.proviso}".strip()})
                for each in map(judged, rules)
            ]
        ),
        "quantile_regression": None,
        "worst_areas": [],
        "quantiles": quantiles_in(sketch, measured.analysis(ByGroups).quantiles),
    }
