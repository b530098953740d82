"""A raster's cells on the map."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from demcompare.arrays import Array
from demcompare.geo.window import Window

Coordinate = TypeVar("Coordinate", float, Array)

SAME_CELL = 1e-6
"""Positions closer than this, in cells, coincide."""


class Transform(NamedTuple):
    """x = a column + b row + c and y = d column + e row + f, in rasterio's order."""

    a: float
    b: float
    c: float
    d: float
    e: float
    f: float

    @property
    def determinant(self) -> float:
        return self.a * self.e - self.b * self.d

    @property
    def rotated(self) -> bool:
        return self.b != 0 or self.d != 0

    def apply(self, column: Coordinate, row: Coordinate) -> tuple[Coordinate, Coordinate]:
        return self.a * column + self.b * row + self.c, self.d * column + self.e * row + self.f

    def invert(self, x: Coordinate, y: Coordinate) -> tuple[Coordinate, Coordinate]:
        # The origin goes first: map coordinates are large, and their differences are exact.
        east, north = x - self.c, y - self.f
        return (
            (self.e * east - self.b * north) / self.determinant,
            (self.a * north - self.d * east) / self.determinant,
        )

    def onto(self, other: Transform) -> Transform:
        """From this transform's columns and rows to those of `other`, in one CRS."""
        linear = other._replace(c=0.0, f=0.0)
        (a, d), (b, e) = linear.invert(self.a, self.d), linear.invert(self.b, self.e)
        c, f = other.invert(self.c, self.f)
        return Transform(a, b, c, d, e, f)


@dataclass(frozen=True, slots=True)
class Grid:
    """Cell (0, 0) has its outer corner at column 0, row 0, and its centre at 0.5, 0.5."""

    shape: tuple[int, int]
    transform: Transform
    crs: str
    """The horizontal CRS as WKT, or empty. Text hashes and pickles far faster than a CRS object."""

    @classmethod
    def spanning(cls, bounds: tuple[float, float, float, float], crs: str) -> Grid:
        """One cell over (west, south, east, north)."""
        west, south, east, north = bounds
        return cls((1, 1), Transform(east - west, 0.0, west, 0.0, south - north, north), crs)

    @property
    def window(self) -> Window:
        return Window.of(self.shape)

    @property
    def cells(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def cell_size(self) -> tuple[float, float]:
        """Along a row and along a column, in the units of the CRS."""
        a, b, _, d, e, _ = self.transform
        return math.hypot(a, d), math.hypot(b, e)

    @property
    def centre(self) -> tuple[float, float]:
        return self.transform.apply(self.shape[1] / 2, self.shape[0] / 2)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east, north."""
        height, width = self.shape
        a, b, c, d, e, f = self.transform
        xs = (c, c + a * width, c + b * height, c + a * width + b * height)
        ys = (f, f + d * width, f + e * height, f + d * width + e * height)
        return min(xs), min(ys), max(xs), max(ys)

    def cut(self, window: Window) -> Grid:
        """The same lattice of cells over `window`, which may reach outside."""
        x, y = self.transform.apply(float(window.left), float(window.top))
        return Grid(window.shape, self.transform._replace(c=x, f=y), self.crs)

    def coarsened(self, rows: int, columns: int | None = None) -> Grid:
        """With a cell for each so many rows and columns (by default as many), over at least the same area."""
        (a, b, c, d, e, f), columns = self.transform, columns or rows
        shape = -(-self.shape[0] // rows), -(-self.shape[1] // columns)
        return Grid(shape, Transform(a * columns, b * rows, c, d * columns, e * rows, f), self.crs)

    def moved(self, dx: float, dy: float) -> Grid:
        origin = self.transform
        return replace(self, transform=origin._replace(c=origin.c + dx, f=origin.f + dy))

    def upright(self) -> tuple[Grid, bool, bool]:
        """The same cells with north up and east right, and whether rows and columns were reversed."""
        height, width = self.shape
        a, b, c, d, e, f = self.transform
        if abs(b) * height <= SAME_CELL * abs(a) and abs(d) * width <= SAME_CELL * abs(e):
            b = d = 0.0
        flips = e > 0, a < 0
        return replace(self, transform=Transform(a, b, c, d, e, f)).flipped(*flips), *flips

    def flipped(self, rows: bool, columns: bool) -> Grid:
        """The same cells, with the rows or the columns in reverse order."""
        height, width = self.shape
        a, b, c, d, e, f = self.transform
        if rows:
            b, c, e, f = -b + 0.0, c + b * height, -e, f + e * height
        if columns:
            a, c, d, f = -a, c + a * width, -d + 0.0, f + d * width
        return replace(self, transform=Transform(a, b, c, d, e, f))
