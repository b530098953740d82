"""From each square's criteria to the ranks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from demcompare.align.layers import ClassValue
from demcompare.arrays import Array
from demcompare.assessment.verdict import verdict
from demcompare.assessment.warnings import vertical_offset
from demcompare.errors import NothingToCompare
from demcompare.inputs.descriptions import describe_grid, describe_model
from demcompare.inputs.settings import describe_settings
from demcompare.inputs.warnings import untagged_voids
from demcompare.records import Notice
from demcompare.registration.correction import Correction
from demcompare.stats.ranking import Friedman, ranks_of, three_cornered_hat
from demcompare.stats.statistics import Statistics
from demcompare.stats.tally import Summary, Tally
from demcompare.workflows.rank.criteria import (
    CRITERIA,
    FIRST_CLASS,
    GROUP_BITS,
    QUANTITIES,
    SERIES,
    SLOPES,
    WHOLE,
    finished,
)
from demcompare.workflows.rank.planning import Placed, PlannedRanking
from demcompare.workflows.rank.result import (
    AllCriteria,
    ClassRanking,
    Criteria,
    ModelPair,
    RankedModel,
    Ranking,
    SlopeRanking,
)
from demcompare.workflows.rank.scene import RankStep

_LEAST_IN_A_SQUARE = 20


@dataclass(frozen=True)
class Found:
    """All that the pass found."""

    placed: Placed
    step: RankStep
    summary: Summary
    overall: Sequence[Statistics | None]
    corrections: Sequence[Correction | None]
    labels: Sequence[ClassValue] | None


@dataclass(frozen=True)
class _Ranks:
    """A row for each ranking, and a column for each model."""

    ranks: Array
    squares: Array
    cells: int

    @classmethod
    def of(cls, criteria: Tally, group: int, models: int, tolerances: Sequence[float]) -> _Ranks | None:
        own = criteria.keys // SERIES % (1 << GROUP_BITS) == group
        keys, counts, values = criteria.keys[own], criteria.counts[own], criteria.sums[own]
        rankings, squares, cells = [], [], 0
        for quantity, tolerance in enumerate(tolerances):
            chosen = keys % SERIES % len(QUANTITIES) == quantity
            cells += 0 if quantity else int(counts[chosen][::models].sum())
            # A square with a few cells has no vote, unless all are like it.
            chosen &= counts >= min(_LEAST_IN_A_SQUARE, counts[chosen].max(initial=0))
            table = values[chosen].reshape(-1, models, len(CRITERIA)).transpose(0, 2, 1).reshape(-1, models)
            rankings.append(ranks_of(table, tolerance))
            squares.append(np.repeat(keys[chosen][::models] // SERIES >> GROUP_BITS, len(CRITERIA)))
        return cls(np.vstack(rankings), np.concatenate(squares), cells) if cells else None

    def as_group(self, names: Sequence[str]) -> dict[str, Any]:
        test, means = Friedman.of(self.ranks), self.ranks.mean(axis=0)
        order = np.argsort(means, kind="stable")
        best = [names[each] for each in order if not test.tells_apart(means[each], means[order[0]])]
        return {
            "n": self.cells,
            "mean_ranks": {names[each]: means[each] for each in order},
            "best": best,
            "friedman": test,
        }

    def winners(self) -> tuple[Array, Array]:
        """The squares, and in each whether each model has the lowest sum of ranks."""
        numbers, owners = np.unique(self.squares, return_inverse=True)
        sums = np.column_stack([np.bincount(owners, each) for each in self.ranks.T])
        return numbers, sums == sums.min(axis=1, keepdims=True)


def finish(planned: PlannedRanking, found: Found, notices: Sequence[Notice]) -> Ranking:
    options, names, count, placed = planned.options, planned.names, len(planned.names), found.placed
    products = found.summary.get("products")
    if products is None or (common := round(products.sums[-1, -1])) < 2:
        raise NothingToCompare("No cell or point is valid in all of the models. Check the masks, or rank fewer models.")
    means = products.sums[-1, :-1] / common
    covariance = (products.sums[:-1, :-1] - common * np.outer(means, means)) / (common - 1)
    alone = three_cornered_hat(covariance) if count >= 3 else np.full(count, np.nan)
    own: list[dict[str, Any]] = [
        {
            "name": names[number],
            "coverage": products.counts[number] / max(products.counts[-1], 1),
            "std_alone": math.sqrt(alone[number]) if alone[number] >= 0 else None,
            "overall": found.overall[number],
            "correction": found.corrections[number],
            "input": describe_model(
                planned.models[number], placed.scene.models[number].method, placed.conversions[number]
            ),
        }
        for number in range(count)
    ]
    order, fields, drawn = np.argsort(alone, kind="stable"), dict[str, Any](squares=0), None
    if (criteria := finished(found.summary, found.step.series_centres)) is not None:
        order, fields, drawn = _ranked(planned, found, criteria, own)
    outcomes = [
        rule.judge_every("model", {each["name"]: rule.judge_statistics(each["overall"]) for each in own})
        for rule in planned.rules
    ]
    every = [*planned.models, *filter(None, [planned.reference])]
    warnings = [
        *planned.notices(placed),
        *untagged_voids(every, found.summary["untagged"].counts[: len(every)].tolist()),
    ]
    for model, errors in zip(planned.models, found.overall, strict=True):
        datum = planned.reference.datum if planned.reference else planned.surveys[0].points.datum if errors else None
        offset = vertical_offset(errors, model.datum, datum) if errors else []
        warnings += [Notice(code=each.code, message=f"{model.name}: {each.message}") for each in offset]
    reference = describe_model(planned.reference, placed.scene.reference.method) if planned.reference else None
    result = Ranking(
        settings=describe_settings(options),
        warnings=[*warnings, *_doubts(own, alone), *notices],
        reference=planned.surveys[0].inputs.reference if planned.at_points else reference,
        grid=describe_grid(placed.scene.grid),
        common=common,
        models=[RankedModel(**own[number]) for number in order],
        **fields,
        **verdict(outcomes),
    )
    if drawn is not None:
        result._drawing.put_raster("winners", placed.squares.grid, drawn)
    return result


def _ranked(
    planned: PlannedRanking, found: Found, criteria: tuple[Tally, Tally], own: Sequence[dict[str, Any]]
) -> tuple[Array, dict[str, Any], Array]:
    """The order, the result's fields, and the map of the winners' places. It adds to each model's `own` fields."""
    options, names, (by_square, whole) = planned.options, planned.names, criteria
    tolerances = options.tie_height, options.tie_slope, options.tie_roughness

    def ranks_in(group: int) -> _Ranks | None:
        return _Ranks.of(by_square, group, len(names), tolerances)

    ranks = ranks_in(WHOLE)
    assert ranks is not None
    means, test, (squares, winners) = ranks.ranks.mean(axis=0), Friedman.of(ranks.ranks), ranks.winners()
    rows = dict(zip(whole.keys.tolist(), zip(whole.counts.tolist(), whole.sums.tolist(), strict=True), strict=True))
    for number, fields in enumerate(own):
        series = {
            name: rows.get(WHOLE * SERIES + len(QUANTITIES) * number + index) for index, name in enumerate(QUANTITIES)
        }
        figures = {
            name: Criteria(n=row[0], **dict(zip(CRITERIA, row[1], strict=True))) for name, row in series.items() if row
        }
        wins = (winners[:, number] / winners.sum(axis=1)).mean()
        fields.update(mean_rank=means[number], wins=wins, criteria=AllCriteria(**figures))
    order = np.lexsort(([each["overall"].rmse for each in own], means))
    groups = np.unique(by_square.keys // SERIES % (1 << GROUP_BITS))
    classes = [
        ClassRanking(value=found.labels[number] if found.labels is not None else number, **each.as_group(names))
        for number in (groups[groups > WHOLE] - FIRST_CLASS).tolist()
        if (each := ranks_in(number + FIRST_CLASS))
    ]
    slopes = [
        SlopeRanking.model_validate({"from": low, "to": high} | each.as_group(names))
        for group, (low, high) in enumerate(zip(SLOPES, [*SLOPES[1:], None], strict=True))
        if (each := ranks_in(group))
    ]
    pairs = [
        ModelPair(a=names[a], b=names[b], differ=test.tells_apart(means[a], means[b]))
        for a, b in itertools.combinations(order, 2)
    ]
    places = np.full(found.placed.squares.grid.cells, np.nan, np.float32)
    places[squares] = np.where(winners.sum(axis=1) > 1, -1, winners[:, order].argmax(axis=1))
    fields = {"squares": len(squares), "friedman": test, "pairs": pairs, "slopes": slopes, "classes": classes}
    return order, fields, places.reshape(1, *found.placed.squares.grid.shape)


def _doubts(own: Sequence[dict[str, Any]], alone: Array) -> list[Notice]:
    found = {}
    if len(own) >= 3:
        negative = [each["name"] for each, variance in zip(own, alone, strict=True) if variance < 0]
        found["shared-errors"] = (
            "std_alone holds only if the models' errors are independent. Models that share a source, as SRTM and "
            "NASADEM do, or that see the same trees, look better than they are."
            + f" For {', '.join(negative)} the variance comes out negative, so there is none."
            * bool(negative)
        )
    if lacking := [f"{each['name']} has {each['coverage']:.0%}" for each in own if each["coverage"] < 0.9]:
        found["low-coverage"] = (
            f"Only places that all models have count, and {', '.join(lacking)} of them. A model with voids on hard "
            "ground is not ranked there."
        )
    return [Notice(code=code, message=message) for code, message in found.items()]
