"""A horizontal shift that varies over the area."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from numpy.polynomial import legendre
from pydantic import Field, FiniteFloat, model_validator

from demcompare.arrays import Array
from demcompare.registration.terms.term import Design, Misfit, Places, Term

_DEGREES = (3, 5, 7)


class ShiftField(Term):
    """Metres east and north, each a sum of products of Legendre polynomials across `box`, and constant beyond it."""

    kind: Literal["field"] = "field"
    box: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat]
    """West, south, east and north."""
    degree: int = Field(ge=1, le=20)
    east: list[FiniteFloat]
    north: list[FiniteFloat]
    """By the degree along x and then that along y, of which the sum is from 1 to `degree`."""
    fitted, moves, spans = ("east", "north"), True, ("rotation",)

    @model_validator(mode="after")
    def _usable(self) -> ShiftField:
        if not len(self.east) == len(self.north) == _products(self.degree).sum():
            raise ValueError("east and north must have one number for each product of polynomials")
        if self.box[0] >= self.box[2] or self.box[1] >= self.box[3]:
            raise ValueError("box must have an area")
        return self

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        east, north, margin = misfit.places.east, misfit.places.north, misfit.cell
        box = east.min() - margin, north.min() - margin, east.max() + margin, north.max() + margin
        for degree in _DEGREES:
            zeros = [0.0] * int(_products(degree).sum())
            yield cls(box=box, degree=degree, east=zeros, north=zeros)

    def _polynomials(self, places: Places) -> list[Array]:
        """Along x and along y, with a row for each degree."""
        west, south, east, north = self.box
        shares = (places.east - west) / (east - west), (places.north - south) / (north - south)
        return [legendre.legvander(2 * share.clip(0, 1) - 1, self.degree).T for share in shares]

    def move(self, places: Places) -> Array:
        (x, y), tables = self._polynomials(places), np.zeros((2, self.degree + 1, self.degree + 1))
        tables[:, _products(self.degree)] = self.east, self.north
        # Not a matrix product, whose rounding would depend on the size of the block.
        return np.array([np.einsum("in,in->n", x, np.einsum("ij,jn->in", table, y)) for table in tables])

    def usual_move(self, places: Places) -> float:
        """The metres that nearly all of these places move less than. A polynomial may swing in a corner."""
        return float(np.quantile(np.hypot(*self.move(places)), 0.95))

    def design(self, places: Places) -> Design:
        (x, y), (along_x, along_y) = self._polynomials(places), np.nonzero(_products(self.degree))
        return (-places.gradient[:, None] * (x[along_x] * y[along_y])).reshape(-1, len(places.east)).T


def _products(degree: int) -> Array:
    total = np.indices((degree + 1, degree + 1)).sum(axis=0)
    return np.asarray((total > 0) & (total <= degree))
