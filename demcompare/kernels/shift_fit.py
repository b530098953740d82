"""The slopes that a shift is searched with, and the heights and slopes that it is fitted to."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.interpolate import blend, cubic_weight, split
from demcompare.kernels.jit import kernel, subroutine


@subroutine
def _difference(before: float, own: float, after: float) -> float:
    """Central, or one-sided where a neighbour is missing."""
    central = (after - before) / 2
    return central if central == central else after - own if after == after else own - before


@subroutine
def _blur(padded: Array, weights: Array, line: Array, out: Array) -> None:
    """`padded` has a rim as wide as the weights reach."""
    for row in range(len(out)):
        blurred = out[row]
        line[:] = 0
        blurred[:] = 0
        for step in range(len(weights)):
            weight, source = weights[step], padded[row + step]
            for i in range(len(line)):
                line[i] += weight * source[i]
        for step in range(len(weights)):
            weight, source = weights[step], line[step:]
            for i in range(len(blurred)):
                blurred[i] += weight * source[i]


@kernel
def smoothed_gradients(models: Array, weights: Array, out: Array) -> None:
    """The weighted mean of the known gradients around each cell that has one, as along + i down. NaN elsewhere.

    models: float64[n, h, w]
    weights: float32[odd], for each axis
    out: complex64[n, h, w], written
    """
    (_, height, width), rim = models.shape, len(weights) // 2
    raw = np.zeros((3, height + 2 * rim, width + 2 * rim), np.float32)
    sums, line = np.empty((3, height, width), np.float32), np.empty(width + 2 * rim, np.float32)
    for number in range(len(models)):
        for row in range(height):
            z = models[number, row]
            above, below = models[number, max(row - 1, 0)], models[number, min(row + 1, height - 1)]
            for i in range(width):
                left, right = z[max(i - 1, 0)], z[min(i + 1, width - 1)]
                along = _difference(left, z[i], right) if 0 < i < width - 1 else right - left
                down = _difference(above[i], z[i], below[i]) if 0 < row < height - 1 else below[i] - above[i]
                known = along + down == along + down
                raw[0, row + rim, i + rim] = along if known else 0.0
                raw[1, row + rim, i + rim] = down if known else 0.0
                raw[2, row + rim, i + rim] = known
        for layer in range(3):
            _blur(raw[layer], weights, line, sums[layer])
        for row in range(height):
            for i in range(width):
                total = sums[2, row, i] if raw[2, row + rim, i + rim] else np.float32(np.nan)
                out[number, row, i] = complex(sums[0, row, i] / total, sums[1, row, i] / total)


@subroutine
def _bilinear(source: Array, row: int, column: int, down: float, along: float) -> np.float64:
    first = blend(source[row, column], source[row + 1, column], down)
    return blend(first, blend(source[row, column + 1], source[row + 1, column + 1], down), along)


@kernel
def shifted_heights(
    source: Array, columns: Array, rows: Array, moved: Array, turn: Array, heights: Array, gradient: Array
) -> None:
    """Cubic heights at the moved positions, and their derivatives by each term of the shift.

    These are central differences, which are uncorrelated with the interpolated noise. It would otherwise pull the shift
    toward half cells, where noise is smoothed most.

    source: float[h, w]
    columns, rows: float64[n]
    moved: float64[n, 2]
    turn: float64[n, 2, terms]
    heights: float64[n], written
    gradient: float64[n, terms], written
    """
    (height, width), across = source.shape, np.empty(4)
    for i in range(len(heights)):
        x, y = columns[i] + moved[i, 0], rows[i] + moved[i, 1]
        total = by_column = by_row = np.nan
        if 1.5 <= y < height - 2 and 1.5 <= x < width - 2:
            (row, down), (column, along), total = split(y), split(x), 0.0
            for k in range(4):
                across[k] = cubic_weight(k - 1 - along)
            for j in range(4):
                of_row, line = cubic_weight(j - 1 - down), source[row + j - 1, column - 1 :]
                for k in range(4):
                    weight = of_row * across[k]
                    total += weight * line[k] if weight != 0 else 0.0
            by_column = _bilinear(source, row, column + 1, down, along)
            by_column -= _bilinear(source, row, column - 1, down, along)
            by_row = _bilinear(source, row + 1, column, down, along) - _bilinear(source, row - 1, column, down, along)
        heights[i] = total
        for term in range(turn.shape[2]):
            gradient[i, term] = (by_column * turn[i, 0, term] + by_row * turn[i, 1, term]) / 2
