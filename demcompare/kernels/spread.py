"""Each cell's sigma from the shape of the terrain, and the errors in units of it."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel

SLOPE_STEPS, CURVATURE_STEPS = 208, 160
_SLOPE_SHIFT, _CURVATURE_SHIFT = 20, 21
_FIRST_SLOPE, _FIRST_CURVATURE = (127 - 18) << 3, (127 - 32) << 2
"""The table is indexed by the leading bits of a float32: of the squared gradient from 2^-18, and of the curvature."""


def tabulated_places() -> tuple[Array, Array]:
    """The tan(slope) of each row of the table of sigmas, and the curvature of each column."""

    def middles(first: int, count: int, shift: int) -> Array:
        return ((2 * np.arange(first, first + count, dtype=np.int32) + 1) << (shift - 1)).view(np.float32).astype(float)

    squares = middles(_FIRST_SLOPE, SLOPE_STEPS, _SLOPE_SHIFT)
    return np.sqrt(squares), middles(_FIRST_CURVATURE, CURVATURE_STEPS, _CURVATURE_SHIFT)


@kernel
def terrain_shape(z: Array, to_gradient: Array, spacing: Array, east: Array, north: Array, curvature: Array) -> None:
    """Horn's gradient, and the larger principal curvature in size. NaN unless all nine cells are known.

    z: float[h + 2, w + 2]
    to_gradient: float64[h, 4]
    spacing: float64[h, 2]
    east, north, curvature: float32[h, w], written
    """
    for row in range(east.shape[0]):
        above, level, below = z[row], z[row + 1], z[row + 2]
        a, b, c, d = (to_gradient[row] / 8).astype(np.float32)
        along, down = spacing[row, 0], spacing[row, 1]
        per_xx, per_yy, per_xy = np.float32(0.5 / along**2), np.float32(0.5 / down**2), np.float32(0.25 / along / down)
        easts, norths, curvatures = east[row], north[row], curvature[row]
        for i in range(len(easts)):
            centre = level[i + 1]
            left, right = np.float32(level[i] - centre), np.float32(level[i + 2] - centre)
            up, low = np.float32(above[i + 1] - centre), np.float32(below[i + 1] - centre)
            falling, rising = np.float32(below[i + 2] - above[i]), np.float32(above[i + 2] - below[i])
            x, y = (right - left) + (right - left) + falling + rising, (low - up) + (low - up) + falling - rising
            xx, yy = (left + right) * per_xx, (up + low) * per_yy
            xy = (np.float32(below[i + 2] - below[i]) - np.float32(above[i + 2] - above[i])) * per_xy
            easts[i], norths[i] = a * x + b * y, c * x + d * y
            curvatures[i] = abs(xx + yy) + np.sqrt((xx - yy) * (xx - yy) + xy * xy)


@kernel
def look_up_sigmas(east: Array, north: Array, curvature: Array, table: Array, unknown: float, out: Array) -> None:
    """east, north, curvature: float32[h, w]
    table: float32[SLOPE_STEPS, CURVATURE_STEPS]
    out: float32[h, w], written
    """
    squares, places, flat = np.empty(out.shape[1], np.float32), np.empty(out.shape[1], np.uint32), table.ravel()
    for row in range(out.shape[0]):
        easts, norths, sigmas = east[row], north[row], out[row]
        for i in range(len(squares)):
            squares[i] = easts[i] * easts[i] + norths[i] * norths[i]
        slope_bits, curvature_bits = squares.view(np.int32), curvature[row].view(np.int32)
        for i in range(len(squares)):
            first = min(max((slope_bits[i] >> _SLOPE_SHIFT) - _FIRST_SLOPE, 0), SLOPE_STEPS - 1)
            second = min(max((curvature_bits[i] >> _CURVATURE_SHIFT) - _FIRST_CURVATURE, 0), CURVATURE_STEPS - 1)
            places[i] = first * CURVATURE_STEPS + second
        for i in range(len(squares)):
            sigmas[i] = flat[places[i]]
        for i in range(len(squares)):
            sigmas[i] = sigmas[i] if squares[i] == squares[i] else np.float32(unknown)


@kernel
def add_standardised(
    dh: Array, sigma: Array, stable: Array, centre: float, limit: float, edge: int, out: Array
) -> None:
    """For each square of stable cells: the sum of (dh - centre) / sigma within the limit, its count, and the rest's.

    dh: float64[h, w]
    sigma: float32[h, w]
    stable: bool[h, w]
    out: float64[3, >= h / edge, >= w / edge], updated
    """
    height, width = dh.shape
    sums, counts, beyond = np.zeros(width, np.float32), np.zeros(width, np.float32), np.zeros(width, np.float32)
    for row in range(height):
        changes, sigmas, chosen = dh[row], sigma[row], stable[row]
        for i in range(width):
            error = np.float32(changes[i] - centre) / sigmas[i]
            within = chosen[i] & (abs(error) <= np.float32(limit))
            sums[i] += error if within else np.float32(0)
            counts[i] += np.float32(1) if within else np.float32(0)
            beyond[i] += np.float32(1) if chosen[i] & (abs(error) > np.float32(limit)) else np.float32(0)
        if (row + 1) % edge == 0 or row + 1 == height:
            for index, columns in enumerate((sums, counts, beyond)):
                for i in range(width):
                    out[index, row // edge, i // edge] += columns[i]
                columns[:] = 0
