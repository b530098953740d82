"""What a term is: a linear model of what must be added to a DEM's heights, or to its positions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import FiniteFloat, model_validator

from demcompare.arrays import Array
from demcompare.records import Record
from demcompare.stats.lines import roughness_penalty

Design: TypeAlias = Any
"""A row for each place and a column for each of a term's values. That of a curve is a sparse array."""
_PULL_TO_ZERO = 1e-3
"""Keeps a curve from swinging where it has no data, and leaves to simpler terms what they can explain."""


@dataclass(frozen=True)
class Places:
    """Some cells, with all that a term may depend on. Positions are metres in a correction's frame."""

    east: Array
    north: Array
    height: Array
    curvature: Mapping[float, Array] = field(default_factory=dict)
    """The Laplacian, by the metres that it is smoothed over."""
    gradient: Array = field(default_factory=lambda: np.zeros((2, 1)))
    """The rise for each metre east, and north. Only fitting needs it."""
    of_reference: bool = False
    """Whether the curvature is the reference's, and not the DEM's own."""

    def only(self, chosen: Array) -> Places:
        curvature = {metres: values[chosen] for metres, values in self.curvature.items()}
        east, north, height = self.east[chosen], self.north[chosen], self.height[chosen]
        return Places(east, north, height, curvature, self.gradient[:, chosen], self.of_reference)

    def without_dome(self, values: Array, weights: Array) -> Array:
        """Values at these places, less the quadratic surface that fits them best."""
        x, y = ((axis - axis.mean()) / (axis.std() or 1) for axis in (self.east, self.north))
        design = np.array([np.ones_like(x), x, y, x * x, x * y, y * y])
        weighted = design * weights
        return np.asarray(values - np.linalg.lstsq(weighted @ design.T, weighted @ values)[0] @ design)


@dataclass(frozen=True)
class Misfit:
    """What the terms so far leave unexplained, from which another term takes its form."""

    places: Places
    residuals: Array
    weights: Array
    folds: Array
    cell: float
    """Metres."""
    least: float = 0.0
    """A pattern with a lower RMS is of no interest."""


class Curve(Record):
    """Metres to add at rising positions. Linear between them, and constant beyond."""

    positions: list[FiniteFloat]
    values: list[FiniteFloat]
    smoothing: FiniteFloat = 0.0
    """The width that it was smoothed over, in steps between positions."""

    @model_validator(mode="after")
    def _usable(self) -> Curve:
        if not 0 < len(self.positions) == len(self.values) or (np.diff(self.positions) <= 0).any():
            raise ValueError("positions must rise, with one value each")
        return self

    @classmethod
    def level(cls, positions: Array, knots: int, smoothing: float) -> Curve:
        """One that spans these positions, and is yet to be fitted."""
        low, high = np.quantile(positions, [0.0005, 0.9995])
        evenly = np.linspace(low, max(high, low + 1e-3), knots)
        return cls(positions=evenly.tolist(), values=[0.0] * knots, smoothing=smoothing)

    def at(self, positions: Array) -> Array:
        return np.asarray(np.interp(positions, self.positions, self.values))

    def design(self, positions: Array) -> Design:
        from scipy import sparse

        knots = len(self.positions)
        place = np.interp(positions, self.positions, np.arange(knots))
        first = np.minimum(place.astype(np.int64), knots - 2)
        shares, columns = np.column_stack([1 + first - place, place - first]), np.column_stack([first, first + 1])
        return sparse.csr_array((shares.ravel(), columns.ravel(), 2 * np.arange(len(place) + 1)), (len(place), knots))

    def penalty(self) -> Array:
        knots = len(self.positions)
        return np.asarray((roughness_penalty(knots, self.smoothing) + _PULL_TO_ZERO * np.eye(knots)) / knots)


class Term(Record):
    kind: str
    fitted: ClassVar[tuple[str, ...]] = ()
    """The fields that a fit sets: numbers, lists of them, or curves."""
    moves: ClassVar[bool] = False
    by_height: ClassVar[bool] = False
    """Whether `rise` depends on the height."""
    spans: ClassVar[tuple[str, ...]] = ()
    """The simpler kinds that it could stand in for. Where both are fitted, it leaves them their share."""

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        """Those worth trying, the simplest first, with values of zero. There is none if the ground cannot show it."""
        raise NotImplementedError

    def rise(self, places: Places) -> Array:
        """The metres to add to the heights."""
        return np.zeros(len(places.east))

    def move(self, places: Places) -> Array:
        """The metres east and north by which the DEM's surface is moved to these places."""
        return np.zeros((2, 1))

    def farthest_move(self, places: Places) -> float:
        """About the most that anything between these places is moved."""
        return float(np.hypot(*self.move(places)).max())

    def effect(self, places: Places) -> Array:
        """What it adds to dh."""
        return np.asarray(self.rise(places) - (places.gradient * self.move(places)).sum(axis=0))

    def axis(self, places: Places) -> tuple[str, Array]:
        """What dh is best drawn against to show it: a label, and each place's position."""
        return "The error that it predicts (m)", -self.effect(places)

    @property
    def _parts(self) -> dict[str, Any]:
        return {name: part for name in self.fitted if (part := getattr(self, name)) is not None}

    @property
    def values(self) -> Array:
        return np.hstack([part.values if isinstance(part, Curve) else part for part in self._parts.values()])

    def with_values(self, values: Array) -> Self:
        fields, rest = dict[str, Any](), values.tolist()
        for name, part in self._parts.items():
            count = np.size(part.values if isinstance(part, Curve) else part)
            own, rest = rest[:count], rest[count:]
            if isinstance(part, Curve):
                fields[name] = part.model_copy(update={"values": own})
            else:
                fields[name] = own if isinstance(part, list) else own[0]
        return self.model_copy(update=fields)

    def design(self, places: Places) -> Design:
        """Times `values`, it gives the effect."""
        return np.array([self.with_values(unit).effect(places) for unit in np.eye(len(self.values))]).T

    def penalty(self) -> Array:
        """On its values, for each unit of the cells' weight."""
        matrix, start = np.zeros((len(self.values),) * 2), 0
        for part in self._parts.values():
            stop = start + np.size(part.values if isinstance(part, Curve) else part)
            matrix[start:stop, start:stop], start = part.penalty() if isinstance(part, Curve) else 0, stop
        return matrix
