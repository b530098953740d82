"""A rectangle of cells."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array


class Window(NamedTuple):
    """Rows `top` to `bottom` and columns `left` to `right`, the ends excluded."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Window:
        return cls(0, shape[0], 0, shape[1])

    @classmethod
    def around(cls, windows: Iterable[Window]) -> Window:
        tops, bottoms, lefts, rights = zip(*windows, strict=True)
        return cls(min(tops), max(bottoms), min(lefts), max(rights))

    @property
    def height(self) -> int:
        return max(self.bottom - self.top, 0)

    @property
    def width(self) -> int:
        return max(self.right - self.left, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def cells(self) -> int:
        return self.height * self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def meets(self, other: Window) -> bool:
        return (
            self.top < other.bottom and self.bottom > other.top and self.left < other.right and self.right > other.left
        )

    def meets_each(self, top: Array, bottom: Array, left: Array, right: Array) -> Array:
        """Which of many boxes overlap it."""
        return np.asarray((top < self.bottom) & (bottom > self.top) & (left < self.right) & (right > self.left))

    def points(self, count: int) -> tuple[Array, Array]:
        """The columns and rows of `count` by `count` points from edge to edge."""
        columns, rows = np.linspace(self.left, self.right, count), np.linspace(self.top, self.bottom, count)
        return np.meshgrid(columns, rows)

    def clipped(self, other: Window) -> Window:
        return Window(
            max(self.top, other.top),
            min(self.bottom, other.bottom),
            max(self.left, other.left),
            min(self.right, other.right),
        )

    def padded(self, before: int, after: int) -> Window:
        return Window(self.top - before, self.bottom + after, self.left - before, self.right + after)

    def moved(self, rows: int, columns: int) -> Window:
        return Window(self.top + rows, self.bottom + rows, self.left + columns, self.right + columns)

    def within(self, outer: Window) -> tuple[slice, slice]:
        """Where these cells lie in an array that holds `outer`."""
        top, _, left, _ = outer
        return slice(self.top - top, self.bottom - top), slice(self.left - left, self.right - left)

    def squares(self, edge: int) -> Iterator[Window]:
        """Its parts in each square of a lattice that starts at cell 0, row by row."""
        for top in range(self.top // edge * edge, self.bottom, edge) if self.cells else ():
            for left in range(self.left // edge * edge, self.right, edge):
                yield Window(top, top + edge, left, left + edge).clipped(self)

    def halves(self, *, by_rows: bool) -> tuple[Window, Window]:
        if by_rows:
            middle = (self.top + self.bottom) // 2
            return self._replace(bottom=middle), self._replace(top=middle)
        middle = (self.left + self.right) // 2
        return self._replace(right=middle), self._replace(left=middle)


class Halo(NamedTuple):
    """The cells that a block holds before and after its own, along both axes."""

    before: int = 0
    after: int = 0

    @classmethod
    def widest(cls, halos: Iterable[Halo]) -> Halo:
        return cls(*map(max, zip(cls(), *halos, strict=True)))


def spread_points(count: int) -> Array:
    """Points in the unit square, evenly spread however many of the first are taken (Roberts' R2 sequence)."""
    return np.asarray((0.5 + np.arange(count)[:, None] * np.array([0.7548776662466927, 0.5698402909980532])) % 1)
