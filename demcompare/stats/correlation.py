"""How the correlation of two errors falls with the distance between them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from demcompare.arrays import Array

Shape = Literal["gaussian", "exponential", "spherical", "strips"]

_SHAPES: dict[Shape, Callable[[Array], Array]] = {
    "gaussian": lambda h: np.exp(-3 * np.minimum(h, 10) ** 2),
    "exponential": lambda h: np.exp(-3 * np.minimum(h, 100)),
    "spherical": lambda h: 1 - np.minimum(h, 1) * (1.5 - 0.5 * np.minimum(h, 1) ** 2),
    # The chance that two places lie in one strip.
    "strips": lambda h: np.maximum(1 - h, 0),
}


class Structure(NamedTuple):
    """One source of correlated error. At its `range` the correlation has fallen to 5%, or to 0."""

    shape: Shape
    range: float
    across: float = 0.0
    """For strips, the direction across them, in radians from the x axis."""

    def at(self, distances: Array) -> Array:
        return _SHAPES[self.shape](distances / self.range)

    def between(self, dx: Array, dy: Array) -> Array:
        if self.shape == "strips":
            return self.at(np.abs(dx * math.cos(self.across) + dy * math.sin(self.across)))
        return self.at(np.hypot(dx, dy))

    def among(self, x: Array, y: Array) -> Array:
        """The matrix of correlations."""
        return self.between(x[:, None] - x, y[:, None] - y)


@functools.lru_cache(maxsize=1024)
def distances_between(edge: int, apart: tuple[int, int], cell: tuple[float, float]) -> tuple[Array, Array]:
    """The distances between the cells of two squares, and the share of pairs at each. Long ones are grouped.

    The squares have `edge` cells a side, and lie so many squares `apart`. Both that and `cell` are along a row first.
    """

    def along(offset: int) -> tuple[Array, Array]:
        steps = np.arange(1 - edge, edge, dtype=float)
        lags, shares = np.abs(steps + offset * edge), (edge - np.abs(steps)) / edge**2
        groups = np.unique(np.floor(8 * np.log1p(lags)), return_inverse=True)[1]
        return np.bincount(groups, shares * lags) / np.bincount(groups, shares), np.bincount(groups, shares)

    (x, x_shares), (y, y_shares) = along(apart[0]), along(apart[1])
    distances, shares = np.hypot(x[:, None] * cell[0], y * cell[1]).ravel(), np.outer(x_shares, y_shares).ravel()
    groups = np.unique(np.floor(30 * np.log(distances + 1e-9)), return_inverse=True)[1]
    return np.bincount(groups, shares * distances) / np.bincount(groups, shares), np.bincount(groups, shares)


@dataclass(frozen=True)
class Covariance:
    """The covariance of errors on a grid: each cell's own noise, and isotropic structures with their variances."""

    nugget: float
    structures: tuple[tuple[Structure, float], ...]
    cell: tuple[float, float]
    """Metres along a row and along a column."""

    @property
    def sill(self) -> float:
        return self.nugget + sum(variance for _, variance in self.structures)

    def at(self, distances: Array) -> Array:
        shared = sum(variance * structure.at(distances) for structure, variance in self.structures)
        return np.asarray(self.nugget * (distances == 0) + shared)

    def between_squares(self, edge: int, apart: tuple[int, int]) -> float:
        """The covariance of the means of two squares of `edge` cells a side, which lie so many squares `apart`."""
        distances, shares = distances_between(edge, apart, self.cell)
        return float(self.at(distances) @ shares)

    def of_a_patch(self, weight: Array, squares: Array) -> Array:
        """Roughly, the variance of a weighted sum of cells that lie together, from their weights' sum and squares."""
        total = self.nugget * squares
        for structure, variance in self.structures:
            cells = 1 + 0.75 * structure.range**2 / (self.cell[0] * self.cell[1])
            total = total + variance * cells * squares * weight**2 / (cells * squares + weight**2 + 1e-300)
        return np.asarray(total)

    def beyond(self, metres: float) -> Covariance:
        """The covariance of only those structures whose range is longer than this."""
        return Covariance(0.0, tuple(term for term in self.structures if term[0].range > metres), self.cell)
