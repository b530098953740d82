"""Quantile regression of abs(dh) by linear programming: on classes, on slope, and as a surface (Höhle 5)."""

from dataclasses import dataclass

import numpy as np

from demcompare.analyses.plugin import Measured
from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.records import Number, Record
from demcompare.results.drawing import Drawing
from demcompare.stats.lines import Line

_SURFACE_CELLS = 256
_MOST_POINTS = 4000
_LEAST_FOR_A_SURFACE = 40
_SPLINES = 9


class ClassQuantile(Record):
    value: int | float | str
    quantile: Number


class QuantileRegression(Record):
    """A regression of a quantile of abs(dh). The line and the surface are fitted to `n` errors over the area."""

    quantile: float
    n: int
    classes: list[ClassQuantile]
    slope: Line
    surface_share_below: Number
    """None where there are too few errors for a surface."""


@dataclass(frozen=True)
class Sample:
    """Errors spread over the area, at columns and rows of the grid."""

    columns: Array
    rows: Array
    dh: Array
    tangents: Array


def regress(sample: Sample, measured: Measured, quantile: float, drawing: Drawing) -> QuantileRegression:
    """Fits the quantile by class, by slope and as a surface, which it puts into the drawing."""
    grid = measured.difference.grid
    chosen = np.sort(np.random.default_rng(0).permutation(len(sample.dh))[:_MOST_POINTS])
    sizes, tangents = np.abs(sample.dh[chosen]).astype(np.float64), sample.tangents[chosen]
    share = _surface(grid, sample.columns[chosen], sample.rows[chosen], sizes, quantile, drawing)
    # With one term for each class, the regression's solution is each class's own quantile.
    by_class = []
    for value, sketch in measured.classes.items():
        own = sketch.distribution.distances(0).quantile(quantile).value if sketch else None
        by_class.append(ClassQuantile(value=value, quantile=own))
    line = quantile_line(tangents[~np.isnan(tangents)], sizes[~np.isnan(tangents)], quantile)
    return QuantileRegression(quantile=quantile, n=len(chosen), classes=by_class, slope=line, surface_share_below=share)


def _surface(grid: Grid, columns: Array, rows: Array, sizes: Array, quantile: float, drawing: Drawing) -> float | None:
    """Fits and draws the surface, and gives the share of the errors that lie under it."""
    if len(sizes) < _LEAST_FOR_A_SURFACE:
        return None
    # Only over the errors: beyond them the surface would be invention.
    area = Window(int(rows.min()), int(rows.max()) + 1, int(columns.min()), int(columns.max()) + 1)
    x, y = (columns - area.left) / area.width, (rows - area.top) / area.height
    if (coefficients := _fit_surface(x, y, sizes, quantile)) is None:
        return None
    factor = -(-max(area.shape) // _SURFACE_CELLS)
    coarse = grid.cut(area).coarsened(factor)
    down, along = (
        (np.arange(cells) + 0.5) * factor / size for cells, size in zip(coarse.shape, area.shape, strict=True)
    )
    drawing.put_raster("surface", coarse, _on_lattice(coefficients, along, down)[None].astype(np.float32))
    return float(np.mean(sizes <= _at_points(coefficients, x, y)))


def _solve(design: Array, values: Array, quantile: float, penalty: Array | None = None) -> Array | None:
    """Minimises the check loss plus the sum of abs(penalty @ coefficients), through the much smaller dual."""
    from scipy import optimize, sparse

    penalty = np.empty((0, design.shape[1])) if penalty is None else penalty
    scale = float(np.median(values)) or float(values.max()) or 1.0
    # Ties, as in whole-metre errors, can keep the solver circling; far below a millimetre they are broken.
    values = values + 1e-5 * scale * np.random.default_rng(0).random(len(values))
    solution = optimize.linprog(
        -np.append(values / scale, np.zeros(len(penalty))),
        A_eq=sparse.csc_array(np.vstack([design, penalty]).T),
        b_eq=np.zeros(design.shape[1]),
        bounds=[(quantile - 1, quantile)] * len(values) + [(-1, 1)] * len(penalty),
        method="highs-ipm",
        options={"maxiter": 20_000},
    )
    return np.asarray(-solution.eqlin.marginals * scale) if solution.success else None


def quantile_line(x: Array, values: Array, quantile: float) -> Line:
    terms = _solve(np.column_stack([np.ones_like(x), x]), values, quantile) if len(np.unique(x)) > 2 else None
    return Line(a=None, b=None) if terms is None else Line(a=terms[0], b=terms[1])


def _basis(positions: Array) -> Array:
    from scipy.interpolate import BSpline

    knots = np.arange(-2, _SPLINES + 1) / (_SPLINES - 2)
    return np.asarray(BSpline.design_matrix(np.clip(positions, 0, 1), knots, 2).toarray())


def _fit_surface(x: Array, y: Array, values: Array, quantile: float) -> Array | None:
    """The coefficients, by y and x, of a tensor product of quadratic splines over the unit square."""
    design = (_basis(y)[:, :, None] * _basis(x)[:, None, :]).reshape(len(values), -1)
    same, first, second = (np.diff(np.eye(_SPLINES), order, axis=0) for order in range(3))
    # Bends cost most. The small cost of a slope keeps the surface level where there are no points.
    bends = [np.kron(second, same), np.kron(same, second), np.kron(first, first)]
    penalty = np.vstack([*bends, 0.05 * np.kron(first, same), 0.05 * np.kron(same, first)])
    # In step with the noise of the loss, which grows as the root of the number of points.
    weight = max(0.05 * np.sqrt(len(values) * quantile * (1 - quantile)), 0.3)
    coefficients = _solve(design, values, quantile, weight * penalty)
    return None if coefficients is None else coefficients.reshape(_SPLINES, _SPLINES)


def _on_lattice(coefficients: Array, x: Array, y: Array) -> Array:
    return np.asarray(np.maximum(_basis(y) @ coefficients @ _basis(x).T, 0))


def _at_points(coefficients: Array, x: Array, y: Array) -> Array:
    return np.asarray(((_basis(y) @ coefficients) * _basis(x)).sum(axis=1))
