"""From each square's criteria to the ranks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from demcompare.align.layers import ClassValue
from demcompare.arrays import Array
from demcompare.errors import NothingToCompare
from demcompare.geo.grid import Grid
from demcompare.records import Notice, notices_of
from demcompare.stats.ranking import Friedman, ranks_of, three_cornered_hat
from demcompare.stats.tally import Tally
from demcompare.workflows.rank.criteria import CRITERIA, FIRST_CLASS, GROUP_BITS, QUANTITIES, SERIES, SLOPES, WHOLE
from demcompare.workflows.rank.options import RankOptions
from demcompare.workflows.rank.result import AllCriteria, ClassRanking, Criteria, ModelPair, SlopeRanking

_LEAST_IN_A_SQUARE = 20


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
        best = [names[model] for model in order if not test.tells_apart(means[model], means[order[0]])]
        return {
            "n": self.cells,
            "mean_ranks": {names[model]: means[model] for model in order},
            "best": best,
            "friedman": test,
        }

    def winners(self) -> tuple[Array, Array]:
        """The squares, and in each whether each model has the lowest sum of ranks."""
        numbers, owners = np.unique(self.squares, return_inverse=True)
        sums = np.column_stack([np.bincount(owners, ranks) for ranks in self.ranks.T])
        return numbers, sums == sums.min(axis=1, keepdims=True)


def own_noise(products: Tally | None) -> tuple[int, Array, Array]:
    """How many places all models have, the covariance of their errors, and each one's own variance."""
    if products is None or (common := round(products.sums[-1, -1])) < 2:
        raise NothingToCompare("No cell or point is valid in all of the models. Check the masks, or rank fewer models.")
    means = products.sums[-1, :-1] / common
    covariance = (products.sums[:-1, :-1] - common * np.outer(means, means)) / (common - 1)
    return common, covariance, three_cornered_hat(covariance) if len(means) >= 3 else np.full(len(means), np.nan)


def ranked(
    criteria: tuple[Tally, Tally],
    own: Sequence[dict[str, Any]],
    options: RankOptions,
    grid: Grid,
    labels: Sequence[ClassValue] | None,
) -> tuple[Array, dict[str, Any], Array]:
    """The order, the result's fields, and the map of the winners' places. It adds to each model's `own` fields."""
    names, (by_square, whole) = [fields["name"] for fields in own], criteria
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
    order = np.lexsort(([model["overall"].rmse for model in own], means))
    groups = np.unique(by_square.keys // SERIES % (1 << GROUP_BITS))
    classes = [
        ClassRanking(value=labels[number] if labels is not None else number, **in_group.as_group(names))
        for number in (groups[groups > WHOLE] - FIRST_CLASS).tolist()
        if (in_group := ranks_in(number + FIRST_CLASS))
    ]
    slopes = [
        SlopeRanking.model_validate({"from": low, "to": high} | in_group.as_group(names))
        for group, (low, high) in enumerate(zip(SLOPES, [*SLOPES[1:], None], strict=True))
        if (in_group := ranks_in(group))
    ]
    pairs = [
        ModelPair(a=names[a], b=names[b], differ=test.tells_apart(means[a], means[b]))
        for a, b in itertools.combinations(order, 2)
    ]
    places = np.full(grid.cells, np.nan, np.float32)
    places[squares] = np.where(winners.sum(axis=1) > 1, -1, winners[:, order].argmax(axis=1))
    fields = {"squares": len(squares), "friedman": test, "pairs": pairs, "slopes": slopes, "classes": classes}
    return order, fields, places.reshape(1, *grid.shape)


def about_models(own: Sequence[dict[str, Any]], alone: Array) -> list[Notice]:
    messages = {}
    if len(own) >= 3:
        negative = [model["name"] for model, variance in zip(own, alone, strict=True) if variance < 0]
        messages["shared-errors"] = (
            "std_alone holds only if the models' errors are independent. Models that share a source, as SRTM and "
            "NASADEM do, or that see the same trees, look better than they are."
            + (f" For {', '.join(negative)} the variance comes out negative, so there is none." if negative else "")
        )
    if lacking := [f"{model['name']} has {model['coverage']:.0%}" for model in own if model["coverage"] < 0.9]:
        messages["low-coverage"] = (
            f"Only places that all models have count, and {', '.join(lacking)} of them. A model with voids on hard "
            "ground is not ranked there."
        )
    return notices_of(messages)
