"""Turns the sketches of a run into the fields that the results of rasters and of points share."""

from collections.abc import Sequence
from typing import Any

from demcompare.analyses import terrain
from demcompare.analyses.breakdown import ByGroups, quantiles_in
from demcompare.analyses.plugin import Measured, finalised
from demcompare.analyses.regions import MapCells
from demcompare.assessment import standards
from demcompare.assessment.named_standards import NamedStandard
from demcompare.assessment.result import Assessment
from demcompare.assessment.rules import EVERY, Outcome, Requirement, verdict
from demcompare.assessment.standards import Circumstances
from demcompare.options.groups import Acceptance
from demcompare.stats import gross, models
from demcompare.stats.bootstrap import Blocks, Bootstrap, Confidence, of_blocks, of_points, widest
from demcompare.stats.histogram import histogram
from demcompare.stats.statistics import Statistics, describe

_SURELY_CORRELATED = 0.9


def assess(
    kind: type[Assessment],
    measured: Measured,
    options: Acceptance,
    rules: Sequence[Requirement],
    circumstances: Circumstances,
    standard: NamedStandard | None = None,
) -> dict[str, Any]:
    """The fields of that kind of result that need nothing but the passes' summaries."""
    sketch = measured.overall
    overall, counted = Statistics(**describe(sketch)), histogram(sketch.distribution)
    fields = finalised(kind, measured)
    confidence, resampling = _intervals(measured, overall)
    cover = [overall if part is sketch else Statistics(**describe(part)) for part in measured.cover]
    for_a_level = bool(standard and standard.level)
    said = standards.statements(
        cover, options.reference_rmse, options.sigma_spec, circumstances, for_a_level=for_a_level
    )

    def judged(rule: Requirement) -> Outcome:
        if rule.figure == "coverage":
            return rule.judge(circumstances.coverage)
        if rule.class_name == EVERY:
            outcomes = {str(group.value): rule.judge_statistics(group) for group in fields["classes"] if group.n}
            return rule.judge_every("class", outcomes)
        if rule.slopes is not None:
            return rule.judge_statistics(Statistics(**describe(terrain.sketch_of(measured.groups, rule.slopes))))
        named = (group for group in fields["classes"] if str(group.value) == rule.class_name)
        errors = overall if rule.class_name is None else next(named, None)
        return rule.absent("class", list(measured.classes)) if errors is None else rule.judge_statistics(errors)

    def with_proviso(outcome: Outcome) -> Outcome:
        return outcome.model_copy(update={"note": f"{outcome.note} {circumstances.proviso}".strip()})

    flat = terrain.sketch_of(measured.groups, [0, 1])
    return fields | {
        "exact": measured.exact,
        "overall": overall,
        "confidence": confidence,
        "bootstrap": resampling,
        "histogram": counted,
        "flat_histogram": histogram(flat.distribution) if flat else None,
        "models": models.fit_models(overall, sketch.distribution, counted),
        "normality": models.judge_normality(overall, sketch.distribution),
        "gross_errors": gross.gross_errors(sketch, options.sigma_spec),
        "standards": said,
        **verdict([*(with_proviso(judged(rule)) for rule in rules), *([standard.judge(said)] if standard else [])]),
        "quantile_regression": None,
        "worst_areas": [],
        "quantiles": quantiles_in(sketch, measured.analysis(ByGroups).quantiles),
    }


def _intervals(measured: Measured, overall: Statistics) -> tuple[Confidence, Bootstrap]:
    """The 95% intervals: from the errors themselves if they are independent, and else from blocks of the area."""
    regions = measured.regions(MapCells.table)
    blocks = Blocks.of(regions, measured.analysis(MapCells).bootstrap_squares(regions.numbers))
    if measured.independent is None:
        ends, method = of_blocks(blocks, measured.overall.distribution, overall)
        return Confidence.of(ends), method
    ends, method = of_points(measured.independent)
    # Checkpoints along a road, or in a few flight strips, tell less than their number says.
    below = blocks.shares_between(-float("inf"), overall.median or 0.0)
    if blocks.model is not None and blocks.model.chance_of_correlation(below) > _SURELY_CORRELATED:
        wider = of_blocks(blocks, measured.overall.distribution, overall)[0]
        ends = {name: widest(interval, wider[name]) for name, interval in ends.items()}
        method = method.model_copy(update={"correlated": True})
    return Confidence.of(ends), method
