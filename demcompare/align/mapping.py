"""Where the cells of one grid lie on another."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from demcompare.align.field import SmoothField
from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo.grid import SAME_CELL, Grid, Transform
from demcompare.geo.transformation import Transformation, transformation
from demcompare.geo.window import Window

_TOLERANCE = 0.0005
"""In cells: half of what is promised, since it is held against an estimate."""
COINCIDING = 1e-3
"""In cells. Headers round origins and cell sizes, and that must neither open seams nor have a model resampled."""
_FAR = 1 << 40


def enclosing(columns: Array, rows: Array, margin: float) -> Window | None:
    """The cells around the positions that are known."""
    left, right = np.fmin.reduce(columns, axis=None), np.fmax.reduce(columns, axis=None)
    top, bottom = np.fmin.reduce(rows, axis=None), np.fmax.reduce(rows, axis=None)
    if math.isnan(left + top):
        return None
    ends = (top - margin, bottom + margin + 1, left - margin, right + margin + 1)
    return Window(*(math.floor(min(max(end, -_FAR), _FAR)) for end in ends))


@dataclass(frozen=True)
class Linear:
    """The mapping between grids in one CRS."""

    matrix: Transform
    shift: tuple[int, int] | None
    """The whole rows and columns to add, if the grids coincide."""

    @classmethod
    def over(cls, matrix: Transform, window: Window) -> Linear:
        columns, rows = _corners(window)
        x, y = matrix.apply(columns, rows)
        shift = round(float((y - rows).mean())), round(float((x - columns).mean()))
        coincide = max(np.abs(y - rows - shift[0]).max(), np.abs(x - columns - shift[1]).max()) <= COINCIDING
        return cls(matrix, shift if coincide else None)

    @property
    def by_axes(self) -> bool:
        """Whether columns map to columns and rows to rows, in the same order."""
        return not self.matrix.rotated and self.matrix.a > 0 and self.matrix.e > 0

    def points(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        return self.matrix.apply(columns, rows)

    def positions(self, window: Window, phase: float) -> tuple[Array, Array]:
        """Source columns and rows. If `by_axes`, a single row of the first and column of the second."""
        columns = np.arange(window.left, window.right) + phase
        rows = np.arange(window.top, window.bottom)[:, None] + phase
        if self.by_axes:
            return self.matrix.a * columns + self.matrix.c, self.matrix.e * rows + self.matrix.f
        return self.matrix.apply(columns, rows)

    def reach(self, window: Window) -> Window | None:
        """Source cells that include all that resampling this window reads."""
        return window.moved(*self.shift) if self.shift else enclosing(*self.matrix.apply(*_corners(window)), 3)


@dataclass(frozen=True)
class Projection:
    """Exact positions between grids in two CRSs."""

    target: Grid
    source: Grid
    meridian: float
    chosen: Transformation | None = None
    """Without one, PROJ chooses point by point, which is good only for finding extents."""

    def __call__(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        way = self.chosen or Transformation(self.target.crs, self.source.crs)
        x, y = way.forward(*self.target.transform.apply(columns, rows))
        return self.source.transform.invert(crss.unwrapped(x, self.source.crs, self.meridian), y)


@dataclass(frozen=True)
class Projected:
    """The mapping between grids in two CRSs, interpolated between exact positions."""

    points: Projection
    field: SmoothField
    shift = None
    by_axes = False

    def positions(self, window: Window, phase: float) -> tuple[Array, Array]:
        columns, rows = self.field.at(window, phase)
        return columns, rows

    def reach(self, window: Window) -> Window | None:
        columns, rows = self.points(*window.points(17))
        if np.isnan(columns).any():
            # Part of the window is beyond the projection, and nothing bounds where the rest lands.
            return None if np.isnan(columns).all() and window.cells < 1 << 26 else Window(-_FAR, _FAR, -_FAR, _FAR)
        along, down = _margin(columns), _margin(rows)
        inner = enclosing(columns, rows, 0)
        assert inner is not None
        return Window(inner.top - down, inner.bottom + down, inner.left - along, inner.right + along)


Mapping: TypeAlias = Linear | Projected


def _margin(positions: Array) -> int:
    """The cells that resampling reaches, and those by which a projection may bend between sampled positions."""
    return 3 + math.ceil(max(float(np.abs(np.diff(positions, 2, axis=axis)).max()) for axis in (0, 1)))


def _corners(window: Window) -> tuple[Array, Array]:
    return np.array([window.left, window.right] * 2, float), np.repeat([float(window.top), window.bottom], 2)


def meridian_of(target: Grid, crs: str) -> float:
    """The longitude, in `crs`, around which a lon/lat source is unwrapped to serve this grid."""
    if not crss.full_turn(crs):
        return 0.0
    x, y = target.centre
    longitude = float(crss.project(np.array(x), np.array(y), target.crs, crs)[0])
    if crss.full_turn(target.crs):
        return float(crss.unwrapped(np.array(longitude), crs, x))
    return longitude if math.isfinite(longitude) else 0.0


def between(target: Grid, source: Grid, epoch: float | None = None) -> Mapping:
    if crss.same(target.crs, source.crs):
        return Linear.over(target.transform.onto(source.transform), target.window)
    projection = Projection(target, source, meridian_of(target, source.crs), transformation(target, source.crs, epoch))
    # Two names for one system, or one system in two units, are no reason to resample.
    columns, rows = target.window.padded(0, 1).points(5)
    x, y = projection(columns, rows)
    a, e = (x[0, -1] - x[0, 0]) / columns[0, -1], (y[-1, 0] - y[0, 0]) / rows[-1, 0]
    matrix = Transform(float(a), 0.0, float(x[0, 0]), 0.0, float(e), float(y[0, 0]))
    if np.abs(np.subtract(matrix.apply(columns, rows), (x, y))).max() <= SAME_CELL / 2:
        return Linear.over(matrix, target.window)
    scale = math.sqrt(area_ratio(projection, target.window))
    return Projected(projection, SmoothField.over(projection, target.window, _TOLERANCE * min(scale, 1.0)))


def area_ratio(points: Projection | Linear | Projected, window: Window) -> float:
    """How many source cells one cell covers, in the middle of the window."""
    if isinstance(points, Linear):
        return abs(points.matrix.determinant)
    function = points.points if isinstance(points, Projected) else points
    columns, rows = (axis[1:-1, 1:-1] for axis in window.points(5))
    (x, y), (x1, y1), (x2, y2) = (function(columns, rows), function(columns + 0.1, rows), function(columns, rows + 0.1))
    areas = 100 * np.abs((x1 - x) * (y2 - y) - (x2 - x) * (y1 - y))
    areas = areas[np.isfinite(areas) & (areas > 0)]
    return float(np.median(areas)) if areas.size else 1.0
