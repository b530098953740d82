"""The properties of the ground that a bias may follow, worked out a row at a time so that they stay in the cache.

`scales` holds five heights and four slopes at which the lines bend, and then the column, the row and the radius in
cells to which places are referred.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, subroutine, summing_kernel

REACH = 8
"""The cells around each that its widest curvature takes."""
HEIGHT, HEIGHT_BENDS, CURVATURE, SLOPE, GRADIENT, ASPECT, PLANE, QUADRATIC = 0, 1, 4, 8, 11, 13, 15, 17
"""The first covariate of each group."""
LINEAR_FIELD, QUADRATIC_FIELD, CUBIC_FIELD, COUNT = 20, 24, 30, 38
"""A field of shifts is the gradient times the powers of the column and the row."""
_ZERO, _ONE = np.float32(0), np.float32(1)


@subroutine
def _known(value: np.float32) -> np.float32:
    return value if value == value else _ZERO


@subroutine
def _of_heights(z: Array, row: int, knots: Array, wanted: Array, out: Array) -> None:
    width = out.shape[1]
    own = z[row + REACH, REACH : REACH + width]
    if wanted[HEIGHT]:
        line, middle = out[HEIGHT], knots[2]
        for i in range(width):
            line[i] = _known(np.float32(own[i] - middle))
    for bend in range(CURVATURE - HEIGHT_BENDS if wanted[HEIGHT_BENDS] else 0):
        # Hats, so that only the straight line goes on beyond the heights that were seen.
        line, low, peak, high = out[HEIGHT_BENDS + bend], knots[bend], knots[bend + 1], knots[bend + 2]
        up, down = np.float32(1 / (peak - low)), np.float32(1 / (high - peak))
        for i in range(width):
            rising, falling = np.float32(own[i] - low) * up, np.float32(high - own[i]) * down
            lower = rising if rising < falling else falling
            line[i] = lower if lower > _ZERO else _ZERO
    for scale in range(SLOPE - CURVATURE if wanted[CURVATURE] else 0):
        line, step = out[CURVATURE + scale], 1 << scale
        left, right = z[row + REACH, REACH - step :], z[row + REACH, REACH + step :]
        above, below = z[row + REACH - step, REACH:], z[row + REACH + step, REACH:]
        for i in range(width):
            along = np.float32(left[i] - own[i]) + np.float32(right[i] - own[i])
            across = np.float32(above[i] - own[i]) + np.float32(below[i] - own[i])
            line[i] = _known(along) + _known(across)


@subroutine
def _of_gradient(east: Array, north: Array, knots: Array, wanted: Array, out: Array) -> None:
    width = out.shape[1]
    for ramp in range(GRADIENT - SLOPE if wanted[SLOPE] else 0):
        line, low = out[SLOPE + ramp], np.float32(knots[ramp])
        per_slope = np.float32(1 / (knots[ramp + 1] - knots[ramp]))
        for i in range(width):
            share = (np.sqrt(east[i] * east[i] + north[i] * north[i]) - low) * per_slope
            share = share if share > _ZERO else _ZERO
            line[i] = share if share < _ONE else _ONE
    if wanted[GRADIENT] or wanted[LINEAR_FIELD:].any():
        eastward, northward = out[GRADIENT], out[GRADIENT + 1]
        for i in range(width):
            eastward[i], northward[i] = _known(east[i]), _known(north[i])
    if wanted[ASPECT]:
        # Ground that is nearly level faces no way.
        eastward, northward, level = out[ASPECT], out[ASPECT + 1], np.float32(knots[1] / 2) ** 2
        for i in range(width):
            per_slope = _ONE / np.sqrt(east[i] * east[i] + north[i] * north[i] + level)
            eastward[i], northward[i] = _known(east[i] * per_slope), _known(north[i] * per_slope)


@subroutine
def _of_field(lower: int, first: int, last: int, xs: Array, y: np.float32, out: Array) -> None:
    """Each degree is the one below it times x, and the last pair of that times y."""
    count = last - first - 2
    for index in range(count):
        line, below = out[first + index], out[lower + index]
        for i in range(len(xs)):
            line[i] = below[i] * xs[i]
    for index in range(count, count + 2):
        line, below = out[first + index], out[lower + index - 2]
        for i in range(len(xs)):
            line[i] = below[i] * y


@subroutine
def _of_row(
    z: Array, east: Array, north: Array, corner: tuple[int, int], row: int, scales: Array, wanted: Array, out: Array
) -> None:
    _of_heights(z, row, scales[:5], wanted, out)
    _of_gradient(east[row], north[row], scales[5:9], wanted, out)
    if wanted[PLANE:].any():
        first, per_cell = corner[1] - scales[9], 1 / scales[11]
        xs, y = out[PLANE], np.float32((corner[0] + row - scales[10]) * per_cell)
        squares, products = out[QUADRATIC], out[QUADRATIC + 1]
        for i in range(len(xs)):
            xs[i] = (first + i) * per_cell
            squares[i], products[i] = xs[i] * xs[i], xs[i] * y
        out[PLANE + 1], out[QUADRATIC + 2] = y, y * y
        if wanted[LINEAR_FIELD:].any():
            _of_field(GRADIENT, LINEAR_FIELD, QUADRATIC_FIELD, xs, y, out)
        if wanted[QUADRATIC_FIELD:].any():
            _of_field(LINEAR_FIELD, QUADRATIC_FIELD, CUBIC_FIELD, xs, y, out)
        if wanted[CUBIC_FIELD]:
            _of_field(QUADRATIC_FIELD, CUBIC_FIELD, COUNT, xs, y, out)


@kernel
def covariates(z: Array, east: Array, north: Array, corner: tuple[int, int], scales: Array, out: Array) -> None:
    """All of them for each cell, with 0 where one is not known. `corner` is the row and column of the first cell.

    z: float[h + 2 REACH, w + 2 REACH]
    east, north: float32[h, w]
    scales: float64[12]
    out: float32[h, COUNT, w], written
    """
    wanted = np.ones(COUNT, np.bool_)
    for row in range(len(out)):
        _of_row(z, east, north, corner, row, scales, wanted, out[row])


@summing_kernel
def add_covariates(
    runs: Array,
    z: Array,
    east: Array,
    north: Array,
    corner: tuple[int, int],
    scales: Array,
    wanted: Array,
    coefficients: Array,
    area: Array,
    dh: Array,
    rest: Array,
    sums: Array,
) -> None:
    """Sum the wanted covariates over each owner's valid area, and take the bias that they predict from dh.

    runs: int64[n, 4], sorted by row
    wanted: bool[COUNT]
    coefficients: float64[COUNT]
    area, dh: float64[h, w]
    rest: float64[h, w], written
    sums: float64[owners, COUNT], updated
    """
    width, run = dh.shape[1], 0
    lines, valid = np.zeros((COUNT, width), np.float32), np.empty(width)
    for row in range(len(dh)):
        _of_row(z, east, north, corner, row, scales, wanted, lines)
        changes, areas, left = dh[row], area[row], rest[row]
        for i in range(width):
            left[i], valid[i] = changes[i], areas[i] if changes[i] == changes[i] else 0.0
        for index in range(COUNT):
            line, coefficient = lines[index], coefficients[index]
            for i in range(width if coefficient else 0):
                left[i] -= coefficient * line[i]
        while run < len(runs) and runs[run, 1] == row:
            owner, start, stop = runs[run, 0], runs[run, 2], runs[run, 3]
            sizes = valid[start:stop]
            for index in range(COUNT):
                if wanted[index]:
                    values, total = lines[index, start:stop], 0.0
                    for i in range(len(sizes)):
                        total += sizes[i] * values[i]
                    sums[owner, index] += total
            run += 1
