"""The variance of a weighted sum of correlated errors, at a cost that does not grow with its cells.

The weights are split as by Haar wavelets. Their sums over a few hundred squares give the part that is smooth, pair by
pair. What varies within those squares, such as edges and voids, counts by its energy at each scale.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.zones import sum_over_pairs
from demcompare.stats.correlation import Covariance

FINE_LEVELS = 5
"""Energies are known for squares of 1, 2, 4, 8 and 16 cells a side. A square of level k has 2^k."""
_TABULATED, _INTEGRATED = 96, 3


@dataclass(frozen=True)
class Weights:
    """The weights of many sums. Each sum has squares of its own level, and those of one sum are neighbours here."""

    levels: Array
    energies: Array
    """For each sum and fine level: the squared sums of the weights in each square, added up."""
    owners: Array
    rows: Array
    columns: Array
    sums: Array

    @property
    def starts(self) -> Array:
        return np.searchsorted(self.owners, np.arange(len(self.levels) + 1))

    def totals(self, values: Array | float = 1.0) -> Array:
        """Of the weights times a value for each square."""
        return np.bincount(self.owners, self.sums * values, len(self.levels))

    @property
    def centres(self) -> tuple[Array, Array]:
        """The column and the row of each square."""
        edges = 2.0 ** self.levels[self.owners]
        return (self.columns + 0.5) * edges, (self.rows + 0.5) * edges


@functools.lru_cache(maxsize=64)
def between_squares(model: Covariance, level: int) -> Array:
    """The covariance of two squares' means, by the rows and the columns of squares between them."""
    edge, steps = 1 << level, np.arange(_TABULATED)
    table = model.at(edge * np.hypot(steps * model.cell[0], steps[:, None] * model.cell[1]))
    for row, column in np.ndindex(_INTEGRATED, _INTEGRATED):
        table[row, column] = model.between_squares(edge, (column, row))
    return table


def detail_variance(model: Covariance, level: int) -> float:
    """Of a Haar wavelet of unit energy, whose quarters are squares of that level."""
    table = between_squares(model, level)
    return float(4.0**level * (table[0, 0] - table[1, 1]))


def _of_squares(weights: Weights, model: Covariance) -> Array:
    tables = np.array([between_squares(model, level) for level in range(int(weights.levels.max(initial=0)) + 1)])
    distances = min(model.cell) * 2.0 ** (np.arange(32 * 32) / 32)
    found = np.zeros(len(weights.levels))
    sum_over_pairs(
        weights.starts, weights.levels, weights.rows, weights.columns, weights.sums, tables,
        np.divide(model.cell, min(model.cell)), model.at(distances), found,
    )  # fmt: skip
    return found


def variances(weights: Weights, model: Covariance, most_squares: int = 4096) -> Array:
    """Of each sum. One with more squares than that is first made coarser, so there should be few such."""
    top = int(weights.levels.max(initial=0))
    # The energy of the weights once they are averaged over the squares of each level.
    smoothed = np.full((len(weights.levels), max(top + 24, FINE_LEVELS)), np.nan)
    smoothed[:, :FINE_LEVELS] = weights.energies / 4.0 ** np.arange(FINE_LEVELS)
    gathered, index = weights.levels, np.arange(len(weights.levels))
    while True:
        smoothed[index, weights.levels] = weights.totals(weights.sums) / 4.0**weights.levels
        if not (many := np.diff(weights.starts) > most_squares).any():
            break
        weights = _coarser(weights, many)
    finest, own = smoothed[:, FINE_LEVELS - 1], smoothed[index, gathered]
    for level in range(FINE_LEVELS, top):
        # Constant for a compact shape, and halving with each level for a thin one.
        share = (level - FINE_LEVELS + 1) / np.maximum(gathered - FINE_LEVELS + 1, 1)
        between = level < gathered
        smoothed[between, level] = finest[between] ** (1 - share[between]) * own[between] ** share[between]
    found = _of_squares(weights, model)
    for level in range(int(weights.levels.max(initial=0))):
        finer = level < weights.levels
        found[finer] += (smoothed[finer, level] - smoothed[finer, level + 1]) * detail_variance(model, level)
    return np.asarray(np.maximum(found, 0))


def _coarser(weights: Weights, chosen: Array) -> Weights:
    halved = chosen[weights.owners].astype(np.int64)
    places = np.array([weights.owners, weights.rows >> halved, weights.columns >> halved])
    order = np.lexsort(places[::-1])
    firsts = np.flatnonzero(np.diff(places[:, order], prepend=-1).any(axis=0))
    owners, rows, columns = np.ascontiguousarray(places[:, order[firsts]])
    sums = np.add.reduceat(weights.sums[order], firsts)
    return Weights(weights.levels + chosen, weights.energies, owners, rows, columns, sums)
