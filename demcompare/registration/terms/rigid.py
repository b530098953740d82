"""The terms of a rigid motion: an offset, a shift, a tilt, and what a turn does beyond those."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat

from demcompare.arrays import Array
from demcompare.registration.terms.term import Misfit, Places, Term


class Offset(Term):
    kind: str = "offset"
    dz: float = 0.0
    fitted = ("dz",)

    def rise(self, places: Places) -> Array:
        return np.full(len(places.east), self.dz)


class Shift(Term):
    """To first order. A correction moves the georeference instead."""

    kind: str = "shift"
    dx: float = 0.0
    dy: float = 0.0
    fitted, moves = ("dx", "dy"), True

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        yield cls()

    def move(self, places: Places) -> Array:
        return np.array([[self.dx], [self.dy]])

    def axis(self, places: Places) -> tuple[str, Array]:
        return "Slope in the direction of the shift (%)", 100 * _along(self.values, *places.gradient)


class Tilt(Term):
    """Metres to add for each metre east and north of the origin."""

    kind: str = Field(default="tilt", exclude=True, repr=False)
    x: FiniteFloat
    y: FiniteFloat
    fitted = ("x", "y")

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        yield cls(x=0, y=0)

    def rise(self, places: Places) -> Array:
        return np.asarray(self.x * places.east + self.y * places.north)

    def axis(self, places: Places) -> tuple[str, Array]:
        return "Distance up the tilt (m)", _along(-self.values, places.east, places.north)


class Lean(Term):
    """What a tilt lacks of a rigid turn about a level axis: summits move sideways against valleys.

    Nothing in it is free. It follows from the tilt, `x` and `y`.
    """

    kind: Literal["lean"] = "lean"
    x: FiniteFloat
    y: FiniteFloat
    heights: tuple[FiniteFloat, FiniteFloat]
    """The axis lies midway between them. What is higher or lower moves as they do."""
    moves, by_height = True, True

    @classmethod
    def of(cls, tilt: Tilt, heights: Array) -> Lean:
        low, high = np.quantile(heights, [0.001, 0.999])
        return cls(x=tilt.x, y=tilt.y, heights=(2 * low - high, 2 * high - low))

    @property
    def _secant(self) -> float:
        return math.hypot(1, self.x, self.y)

    def _above_axis(self, places: Places) -> Array:
        return np.asarray(places.height.clip(*self.heights) - sum(self.heights) / 2)

    def rise(self, places: Places) -> Array:
        return self._above_axis(places) * (self._secant - 1)

    def move(self, places: Places) -> Array:
        on_plane = self.x * places.east + self.y * places.north
        return -np.outer((self.x, self.y), self._above_axis(places) + on_plane / (1 + self._secant))

    def farthest_move(self, places: Places) -> float:
        ends = (Places(places.east, places.north, np.full(len(places.east), height)) for height in self.heights)
        return max(Term.farthest_move(self, end) for end in ends)


class Turn(Term):
    """A turn about the vertical and a stretch, to first order. A correction changes the georeference instead."""

    kind: str = "rotation"
    centre: tuple[float, float]
    radians: float = 0.0
    stretch: float = 0.0
    lean: Lean | None = None
    share_of_lean: float | None = None
    fitted, moves = ("radians", "stretch", "share_of_lean"), True

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        # The middle of a field's box. About any other, a huge turn and its opposite in a field would make a shift.
        east, north = misfit.places.east, misfit.places.north
        yield cls(centre=((east.min() + east.max()) / 2, (north.min() + north.max()) / 2))

    def leaning(self, lean: Lean) -> Turn:
        return self.model_copy(update={"lean": lean, "share_of_lean": 0.0})

    def move(self, places: Places) -> Array:
        east, north = places.east - self.centre[0], places.north - self.centre[1]
        move = self.radians * np.array([-north, east]) + self.stretch * np.array([east, north])
        return move + self.share_of_lean * self.lean.move(places) if self.lean and self.share_of_lean else move


def _along(direction: Array, east: Array, north: Array) -> Array:
    return np.asarray((direction[0] * east + direction[1] * north) / (np.hypot(*direction) or 1))
