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
from demcompare.stats.correlation import Covariance, distances_between

FINE_LEVELS = 5
"""Energies are known for squares of 1, 2, 4, 8 and 16 cells a side. A square of level k has 2^k."""
_TABULATED, _INTEGRATED = 96, 3
_PULL_TO_HAAR = 0.03
SIDE_BITS = 20


def square_keys(owners: Array, rows: Array, columns: Array) -> Array:
    return np.asarray((((owners << SIDE_BITS) + rows) << SIDE_BITS) + columns)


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

    @classmethod
    def of(cls, levels: Array, energies: Array, keys: Array, sums: Array) -> Weights:
        side = (1 << SIDE_BITS) - 1
        return cls(levels, energies, keys >> 2 * SIDE_BITS, keys >> SIDE_BITS & side, keys & side, sums)

    @property
    def starts(self) -> Array:
        return np.searchsorted(self.owners, np.arange(len(self.levels) + 1))

    def totals(self, values: Array | float = 1.0) -> Array:
        """For each sum, the total of its weights times a value for each square."""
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


@functools.lru_cache(maxsize=64)
def detail_variances(model: Covariance, level: int) -> Array:
    """For each level up to this one: the variance that a unit of its wavelets' energy adds to that of the squares.

    For Haar wavelets that are independent, it is each one's variance. Those along an edge are not, so the values are
    fitted to be right for weights whose own autocorrelation falls off over any length.
    """
    edge, table = 1 << level, between_squares(model, level)
    lengths = np.geomspace(0.2 * min(model.cell), 16 * edge * max(model.cell), 8 + 3 * level)[:, None]

    def overlaps(size: int, apart: tuple[int, int]) -> tuple[Array, Array]:
        distances, shares = distances_between(size, apart, model.cell)
        return distances, np.vstack([np.exp(-distances / lengths), np.exp(-((distances / lengths) ** 2))]) * shares

    whole, missed = np.zeros((2, 2 * len(lengths)))
    for row, column in np.ndindex(_INTEGRATED, _INTEGRATED):
        distances, pairs = overlaps(edge, (column, row))
        pairs *= edge**2 * (1 + (row > 0)) * (1 + (column > 0))
        whole, missed = whole + pairs @ model.at(distances), missed + pairs @ (model.at(distances) - table[row, column])
    energies = -np.diff([overlaps(1 << k, (0, 0))[1].sum(axis=1) for k in range(level + 2)], axis=0).T
    haar = np.array([4.0**k * -np.diff(between_squares(model, k).diagonal()[:2])[0] for k in range(level + 1)])
    whole = np.maximum(whole, 1e-300)
    design = np.vstack([energies * haar / whole[:, None], _PULL_TO_HAAR * np.eye(level + 1)])
    targets = np.append(missed / whole, _PULL_TO_HAAR * (np.arange(level + 1) < level))
    factors = np.linalg.lstsq(design, targets, rcond=None)[0]
    return np.asarray(haar * factors)


def _of_squares(weights: Weights, model: Covariance) -> Array:
    tables = np.array([between_squares(model, level) for level in range(int(weights.levels.max(initial=0)) + 1)])
    distances = min(model.cell) * 2.0 ** (np.arange(32 * 32) / 32)
    totals = np.zeros(len(weights.levels))
    sum_over_pairs(
        weights.starts, weights.levels, weights.rows, weights.columns, weights.sums, tables,
        np.divide(model.cell, min(model.cell)), model.at(distances), totals,
    )  # fmt: skip
    return totals


def variances(weights: Weights, model: Covariance, most_squares: int = 4096) -> Array:
    """The variance of each sum. One with over `most_squares` is first made coarser, so there should be few such."""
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
    totals, coarser = _of_squares(weights, model), _coarser(weights, index >= 0)
    smoothed[index, coarser.levels] = coarser.totals(coarser.sums) / 4.0**coarser.levels
    for level in np.unique(weights.levels[weights.levels > 0]).tolist():
        alike = weights.levels == level
        totals[alike] -= np.diff(smoothed[alike, : level + 2]) @ detail_variances(model, level)
    return np.asarray(np.maximum(totals, 0))


def _coarser(weights: Weights, chosen: Array) -> Weights:
    halved = chosen[weights.owners].astype(np.int64)
    keys = square_keys(weights.owners, weights.rows >> halved, weights.columns >> halved)
    keys, merged = np.unique(keys, return_inverse=True)
    return Weights.of(weights.levels + chosen, weights.energies, keys, np.bincount(merged, weights.sums))
