"""The variogram of standardised errors, and a covariance model with several ranges that is fitted to it.

Pairs of cells alone are not enough. An error with 1% of the variance and a long range is lost in their noise, yet it
decides the uncertainty of a large volume. So the model is also fitted to the differences between the means of
neighbouring squares, of 2, 4, 8 and more cells a side, in which the noise has averaged out.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.stats.correlation import Covariance, Shape, Structure, distances_between
from demcompare.stats.spread import robust_spread

MOST_RANGES = 3
RANGE_STEP = 1.25
"""The factor between the ranges that are tried."""
_SHAPES: tuple[Shape, ...] = "gaussian", "spherical", "exponential"
_LEAST_PAIRS_OF_CELLS = 50
_MOST_FREEDOM = {"cells": 400, "squares": 1500}
"""No model fits to better than a few percent, however many pairs there are."""
_SUPPORT = 9.0
"""The fall in deviance that a further range must bring."""


@dataclass(frozen=True)
class SquareSums:
    """Some squares of one size, sorted by row and column, with the sum and the count of their errors."""

    edge: int
    rows: Array
    columns: Array
    sums: Array
    counts: Array

    @property
    def keys(self) -> Array:
        return np.asarray((self.rows << 31) + self.columns)

    def doubled(self) -> SquareSums:
        keys, owners = np.unique((self.rows >> 1 << 31) + (self.columns >> 1), return_inverse=True)
        sums, counts = (np.bincount(owners, values) for values in (self.sums, self.counts))
        return SquareSums(2 * self.edge, keys >> 31, keys & ((1 << 31) - 1), sums, counts)

    def only(self, chosen: Array) -> SquareSums:
        return SquareSums(self.edge, self.rows[chosen], self.columns[chosen], self.sums[chosen], self.counts[chosen])

    def pairs(self, apart: tuple[int, int]) -> tuple[Array, Array]:
        keys = self.keys
        wanted = keys + (apart[1] << 31) + apart[0]
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        first = np.flatnonzero(keys[places] == wanted) if len(keys) else places
        return first, places[first]


@dataclass(frozen=True)
class Semivariance:
    """Half the variance of the difference between the means of two squares; between two cells if `edge` is 1."""

    edge: int
    apart: tuple[int, int]
    pairs: int
    value: float
    noise_share: float = 1.0
    """The mean of 1 / count: how much of a cell's own noise is left in a square's mean."""

    @property
    def freedom(self) -> float:
        """Its degrees of freedom. Neighbouring pairs overlap, and a median uses a third of what pairs tell."""
        if self.edge == 1:
            return 1 / (1 / _MOST_FREEDOM["cells"] + 8 / self.pairs)
        return 1 / (1 / _MOST_FREEDOM["squares"] + 1.5 / self.pairs)

    def distance(self, cell: tuple[float, float]) -> float:
        return self.edge * math.hypot(self.apart[0] * cell[0], self.apart[1] * cell[1])

    def of(self, structure: Structure, cell: tuple[float, float]) -> float:
        """What a structure of unit variance adds to it."""
        return _semivariance(self.edge, self.apart, structure, cell)

    def under(self, model: Covariance) -> float:
        shared = sum(variance * self.of(structure, model.cell) for structure, variance in model.structures)
        return model.nugget * self.noise_share + shared


@functools.lru_cache(maxsize=1 << 14)
def _semivariance(edge: int, apart: tuple[int, int], structure: Structure, cell: tuple[float, float]) -> float:
    """Kept, since the surveys of a series all try the same structures."""
    if edge == 1:
        return float(1 - structure.at(np.array(math.hypot(apart[0] * cell[0], apart[1] * cell[1]))))
    (near, near_shares), (far, far_shares) = (distances_between(edge, at, cell) for at in ((0, 0), apart))
    return float(structure.at(near) @ near_shares - structure.at(far) @ far_shares)


def of_cells(cells: SquareSums, steps: Sequence[int], rounding: float = 0.0) -> Iterator[Semivariance]:
    """Semivariances along rows and columns, by Dowd's estimator. Each of the squares holds one cell's error."""
    for apart in (offset for step in steps for offset in ((step, 0), (0, step))):
        first, second = cells.pairs(apart)
        if len(first) >= _LEAST_PAIRS_OF_CELLS:
            value = robust_spread(cells.sums[first] - cells.sums[second], math.sqrt(2) * rounding) ** 2 / 2
            yield Semivariance(1, (apart[0] * cells.edge, apart[1] * cells.edge), len(first), value)


def of_squares(squares: SquareSums, rounding: float = 0.0) -> Iterator[Semivariance]:
    """Semivariances of neighbouring squares. Large ones are few, so a winsorised mean replaces Dowd's median."""
    if not len(squares.counts):
        return
    full = squares.only(squares.counts >= 0.4 * np.quantile(squares.counts, 0.75))
    for apart in ((1, 0), (0, 1)):
        first, second = full.pairs(apart)
        if len(first):
            sizes = np.abs(full.sums[first] / full.counts[first] - full.sums[second] / full.counts[second])
            limit = 3.5 * robust_spread(sizes, rounding / squares.edge) if len(sizes) >= 20 else np.inf
            share = float(np.mean(1 / full.counts[first] + 1 / full.counts[second])) / 2
            value = float(np.mean(np.minimum(sizes, limit) ** 2)) / 2
            yield Semivariance(squares.edge, apart, len(first), value, share)


def fit_covariance(
    observed: Sequence[Semivariance], cell: tuple[float, float], extent: float, step: float = RANGE_STEP
) -> Covariance:
    """Fits by the likelihood of variances. A range is added, and the others tried anew, while the data support it."""
    if not (observed := [point for point in observed if point.value > 0]):
        return Covariance(1.0, (), cell)
    ranges = np.geomspace(1.5 * min(cell), extent, max(int(math.log(extent / min(cell), step)), 2))
    candidates = [Structure(shape, float(reach)) for shape in _SHAPES for reach in ranges]
    effects = np.array([[point.noise_share, *(point.of(one, cell) for one in candidates)] for point in observed])
    values = np.array([point.value for point in observed])
    freedom = np.array([point.freedom for point in observed])

    def fitted(chosen: Sequence[int]) -> tuple[float, Array]:
        design, expected = effects[:, [0, *chosen]], values
        for _ in range(4):
            weights = np.sqrt(freedom) / expected
            variances = scipy.optimize.nnls(design * weights[:, None], values * weights, maxiter=200)[0]
            expected = np.maximum(design @ variances, 0.2 * expected)
        ratios = values / np.maximum(design @ variances, 1e-300)
        return float(freedom @ (ratios - 1 - np.log(ratios))), variances

    def best_with(others: Sequence[int]) -> list[int]:
        options = ([*others, index] for index in range(1, effects.shape[1]) if index not in others)
        return min(options, key=lambda chosen: fitted(chosen)[0])

    kept: list[int] = []
    while len(kept) < MOST_RANGES:
        tried = best_with(kept)
        for _ in range(2 * (len(tried) - 1)):
            tried = best_with(tried[1:])
        if fitted(tried)[0] > fitted(kept)[0] - _SUPPORT:
            break
        kept = tried
    nugget, *variances = fitted(kept)[1].tolist()
    structures = [(candidates[term - 1], variance) for term, variance in zip(kept, variances, strict=True) if variance]
    return Covariance(nugget, tuple(sorted(structures, key=lambda pair: pair[0].range)), cell)
