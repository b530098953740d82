"""The cells that are sampled for biases, and the terrain's shape around them."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, subroutine, summing_kernel

REACH = 5
"""The cells around a sampled one that its smoothed curvature takes."""
KEY_BITS = 28
"""A cell's key is its row, shifted by so many bits, and its column."""
_BITS, _MASK = np.uint64(21), np.uint64((1 << 21) - 1)


@subroutine
def _scrambled(number: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    number = (number ^ (number >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    number = (number ^ (number >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return number ^ (number >> np.uint64(31))


@kernel
def one_in_each_square(top: int, bottom: int, left: int, right: int, edge: int, out: Array) -> int:
    """Those that lie in a window, of one random cell from each square of the grid. A lattice would alias waves.

    out: int64[3, enough], written: the row, the column and a random rank
    """
    count = 0
    for down in range(top // edge, (bottom - 1) // edge + 1):
        for along in range(left // edge, (right - 1) // edge + 1):
            bits = _scrambled(np.uint64((down << KEY_BITS) + along + 1))
            row, column = down * edge + int(bits & _MASK) % edge, along * edge + int((bits >> _BITS) & _MASK) % edge
            if top <= row < bottom and left <= column < right:
                out[0, count], out[1, count], out[2, count] = row, column, int(bits >> _BITS >> _BITS)
                count += 1
    return count


@summing_kernel
def shape_at(heights: Array, rows: Array, columns: Array, spacing: Array, filters: Array, out: Array) -> None:
    """The rise for each column and each row, and the Laplacian smoothed by two filters over the cells that have one.

    heights: float[h, w], which reaches REACH beyond each cell
    rows, columns: int64[n]
    spacing: float64[2], the metres between columns and between rows
    filters: float64[2, 2 REACH - 1, 2 REACH - 1]
    out: float64[4, n], written; 0 where unknown
    """
    along, down = 1 / spacing[0] ** 2, 1 / spacing[1] ** 2
    for n in range(rows.size):
        row, column = rows[n], columns[n]
        fine = coarse = fine_weight = coarse_weight = 0.0
        for j in range(2 * REACH - 1):
            first = column - REACH
            above, here = heights[row + j - REACH, first:], heights[row + j - REACH + 1, first:]
            below = heights[row + j - REACH + 2, first:]
            for i in range(2 * REACH - 1):
                twice = 2 * np.float64(here[i + 1])
                bend = (here[i] - twice + here[i + 2]) * along + (above[i + 1] - twice + below[i + 1]) * down
                if not np.isnan(bend):
                    fine, fine_weight = fine + filters[0, j, i] * bend, fine_weight + filters[0, j, i]
                    coarse, coarse_weight = coarse + filters[1, j, i] * bend, coarse_weight + filters[1, j, i]
        right = (np.float64(heights[row, column + 1]) - heights[row, column - 1]) / 2
        downward = (np.float64(heights[row + 1, column]) - heights[row - 1, column]) / 2
        out[0, n], out[1, n] = (0.0, 0.0) if np.isnan(right + downward) else (right, downward)
        out[2, n] = fine / fine_weight if fine_weight else 0.0
        out[3, n] = coarse / coarse_weight if coarse_weight else 0.0
