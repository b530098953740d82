"""A quantile of abs(dh) as a function of slope and of position (Höhle 5), by linear programming."""

import numpy as np

from demcompare.arrays import Array
from demcompare.stats.lines import Line

MOST_POINTS = 4000
LEAST_FOR_A_SURFACE = 40
_SPLINES = 9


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


def line(x: Array, values: Array, quantile: float) -> Line:
    found = _solve(np.column_stack([np.ones_like(x), x]), values, quantile) if len(np.unique(x)) > 2 else None
    return Line(a=None, b=None) if found is None else Line(a=found[0], b=found[1])


def _basis(positions: Array) -> Array:
    from scipy.interpolate import BSpline

    knots = np.arange(-2, _SPLINES + 1) / (_SPLINES - 2)
    return np.asarray(BSpline.design_matrix(np.clip(positions, 0, 1), knots, 2).toarray())


def surface(x: Array, y: Array, values: Array, quantile: float) -> Array | None:
    """The coefficients, by y and x, of a tensor product of quadratic splines over the unit square."""
    design = (_basis(y)[:, :, None] * _basis(x)[:, None, :]).reshape(len(values), -1)
    same, first, second = (np.diff(np.eye(_SPLINES), order, axis=0) for order in range(3))
    # Bends cost most. The small cost of a slope keeps the surface level where there are no points.
    bends = [np.kron(second, same), np.kron(same, second), np.kron(first, first)]
    penalty = np.vstack([*bends, 0.05 * np.kron(first, same), 0.05 * np.kron(same, first)])
    # In step with the noise of the loss, which grows as the root of the number of points.
    weight = max(0.05 * np.sqrt(len(values) * quantile * (1 - quantile)), 0.3)
    found = _solve(design, values, quantile, weight * penalty)
    return None if found is None else found.reshape(_SPLINES, _SPLINES)


def on_lattice(coefficients: Array, x: Array, y: Array) -> Array:
    return np.asarray(np.maximum(_basis(y) @ coefficients @ _basis(x).T, 0))


def at_points(coefficients: Array, x: Array, y: Array) -> Array:
    return np.asarray(((_basis(y) @ coefficients) * _basis(x)).sum(axis=1))
