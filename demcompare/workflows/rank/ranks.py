"""The ranks that follow from each square's criteria, and whether a default has decided them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.records import Notice
from demcompare.report.words import counted
from demcompare.results.features import FeatureTable
from demcompare.stats.ranking import Friedman, ranks_of
from demcompare.stats.tally import Tally
from demcompare.workflows.rank.criteria import CRITERIA, GROUP_BITS, QUANTITIES, SERIES, WHOLE
from demcompare.workflows.rank.options import RankOptions
from demcompare.workflows.rank.result import Ranking

LEAST_EDGE = 32
"""Of a square, in cells."""
FEW_SQUARES = 4
_LEAST_IN_A_SQUARE, _FITTING_SQUARES = 20, 25
_LEAST_TIE, _NEAR = 0.001, 1.25


@dataclass(frozen=True)
class Ranks:
    """A row for each ranking, and a column for each model."""

    ranks: Array
    squares: Array
    quantities: Array
    cells: int

    @classmethod
    def of(cls, criteria: Tally, group: int, models: int, tolerances: Sequence[float]) -> Ranks | None:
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
        quantities = np.repeat(np.arange(len(rankings)), [*map(len, rankings)])
        return cls(np.vstack(rankings), np.concatenate(squares), quantities, cells) if cells else None

    def as_group(self, names: Sequence[str], overall: Array) -> dict[str, Any]:
        """Models with one mean rank keep their `overall` order."""
        test, means = Friedman.of(self.ranks), self.ranks.mean(axis=0)
        order = overall[np.argsort(means[overall], kind="stable")]
        best = [names[model] for model in order if not test.tells_apart(means[model], means[order[0]])]
        mean_ranks = {names[model]: means[model] for model in order}
        return {"n": self.cells, "mean_ranks": mean_ranks, "best": best, "friedman": test}

    def by_square(self) -> tuple[Array, Array]:
        """The squares, and each model's mean rank in each."""
        numbers, owners, counts = np.unique(self.squares, return_inverse=True, return_counts=True)
        return numbers, np.column_stack([np.bincount(owners, ranks) / counts for ranks in self.ranks.T])

    def winners(self) -> tuple[Array, Array]:
        """The squares, and in each whether each model has the lowest mean rank."""
        numbers, means = self.by_square()
        return numbers, means == means.min(axis=1, keepdims=True)

    def as_map(self, order: Array, squares: Grid) -> Array:
        """One band, with the place in the `order` of each square's winner, or -1 for a tie."""
        (numbers, winners), places = self.winners(), np.full(squares.cells, np.nan, np.float32)
        places[numbers] = np.where(winners.sum(axis=1) > 1, -1, winners[:, order].argmax(axis=1))
        return places.reshape(1, *squares.shape)

    def as_layer(self, names: Sequence[str], order: Array, squares: Grid, ranked: Grid) -> FeatureTable:
        """The squares with their best models. A column of mean ranks has its model's place in the `order`."""
        (numbers, means), winners = self.by_square(), self.winners()[1]
        columns = {
            "best": np.array(["; ".join(names[model] for model in order[won[order]]) for won in winners], object),
            "tie": winners.sum(axis=1) > 1,
            **{f"mean_rank_{place}": means[:, model] for place, model in enumerate(order, 1)},
        }
        # The last squares may reach past the grid.
        (down, across), ends = np.divmod(numbers, squares.shape[1]), ranked.transform.apply(*ranked.shape[::-1])
        boxes = shapely.clip_by_rect(
            shapely.box(across, down, across + 1, down + 1), 0, 0, *squares.transform.invert(*ends)
        )
        return FeatureTable(columns, ranked.crs, shapely.transform(boxes, squares.transform.apply, interleaved=False))

    def verdicts(self) -> Array:
        """For each pair, whether the first is clearly ahead of the second."""
        test, means = Friedman.of(self.ranks), self.ranks.mean(axis=0)
        return np.array([[a < b and test.tells_apart(a, b) for b in means] for a in means])

    def tied(self, quantity: int) -> Array:
        """For each pair, the share of a quantity's rankings in which it ties."""
        own = self.ranks[self.quantities == quantity]
        return np.array([(own == ranks[:, None]).mean(axis=0) for ranks in own.T])


def tolerances_of(options: RankOptions | type[RankOptions]) -> list[float]:
    return [getattr(options, f"tie_{quantity}") for quantity in QUANTITIES]


def about_ties(by_square: Tally, own: Sequence[Mapping[str, Any]], order: Array, given: list[float]) -> list[Notice]:
    """Ranks again with ties that suit the errors, in the place of defaults that are wide for them.

    `own` has each model's name and criteria. A tenth of the second lowest std suits, since the lowest may be 0.
    """

    def ranked(tolerances: Sequence[float]) -> Ranks:
        ranks = Ranks.of(by_square, WHOLE, len(own), tolerances)
        assert ranks is not None
        return ranks

    fitting, errors = list(given), [[getattr(model["criteria"], name) for model in own] for name in QUANTITIES]
    for index, default in enumerate(tolerances_of(RankOptions)):
        if given[index] == default and all(errors[index]):
            suited = max(float(f"{sorted(model.std for model in errors[index])[1] / 10:.1g}"), _LEAST_TIE)
            fitting[index] = suited if suited <= default / 2 else default
    if fitting == given:
        return []
    before, after, lowered = ranked(given), ranked(fitting), np.flatnonzero(np.not_equal(fitting, given)).tolist()
    changed, sentences = (changed := before.verdicts() != after.verdicts()) | changed.T, []
    for index in lowered:
        rmse, freed = np.array([model.rmse for model in errors[index]]), before.tied(index) - after.tied(index)
        # Other criteria may give the same verdict, but errors that are twice as large should not pass for equal.
        hidden = (freed > 0.5) & (np.maximum.outer(rmse, rmse) > 2 * np.minimum.outer(rmse, rmse))
        if pairs := np.argwhere(((changed & (freed > 0.1)) | hidden)[np.ix_(order, order)]).tolist():
            (a, b), unit = order[pairs[0]], "%" if index else " m"
            sentences.append(
                f"The default --tie-{QUANTITIES[index]} of {given[index]:g}{unit} makes ties of {own[a]['name']} and "
                f"{own[b]['name']}, with RMSEs of {rmse[a]:.3g} and {rmse[b]:.3g}{unit}."
            )
    if not sentences:
        return []
    flags = " ".join(f"--tie-{QUANTITIES[index]} {fitting[index]:g}" for index in lowered)
    sentences.append(f"To suit errors of this size, give {flags}.")
    if pairs := np.argwhere((changed & after.verdicts())[np.ix_(order, order)]).tolist():
        a, b = order[pairs[0]]
        sentences.append(f"{own[a]['name']} is then clearly ahead of {own[b]['name']}.")
    return [Notice(code="default-tie", message=" ".join(sentences))]


def about_squares(result: Ranking, grid: Grid, metres: float) -> list[Notice]:
    """If a few squares of the default size make a winner of a near tie."""
    first, second, *_ = result.models
    if metres != RankOptions.square or not 0 < result.squares < FEW_SQUARES or first.wins == second.wins:
        return []
    errors = sorted(model.overall.rmse or 0.0 for model in (first, second) if model.overall)
    if result.pairs[0].differ and errors[1] > _NEAR * errors[0]:
        return []
    sizes, wanted = ground.central_cell_size(grid), min(_FITTING_SQUARES, result.common / (3 * _LEAST_IN_A_SQUARE))
    least = LEAST_EDGE * min(sizes)
    edge = max(math.sqrt(grid.cells * math.prod(sizes) / wanted), least)
    step = 10 ** math.floor(math.log10(edge) - 1)
    edge = math.ceil(edge / step) * step
    count = math.prod(max(round(cells * size / edge), 1) for cells, size in zip(grid.shape, sizes[::-1], strict=True))
    remedy = (
        f"Give --square {edge:g}, for about {count} squares."
        if count > result.squares
        else "There are too few cells or points for a smaller --square: take a larger area."
    )
    message = (
        f"The default --square of {metres:g} m gives only {counted(result.squares, 'square')} here, and "
        f"{first.name} and {second.name} rank close together. So the squares that each wins do not tell how often it "
        f"is the better. {remedy}"
    )
    return [Notice(code="default-square", message=message)]
