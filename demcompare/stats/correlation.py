"""How the correlation of two errors falls with the distance between them."""

from __future__ import annotations

import math
from collections.abc import Callable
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
