"""Loops over the cells of one delivered tile."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel


@kernel
def mark_spikes(z: Array, limit: float, marks: Array) -> int:
    """Mark and count the cells that lie above all their valid neighbours by over `limit`, or below them all.

    z: float[h + 2, w + 2], with a frame of one cell
    marks: bool[h, w], all False, updated
    """
    height, width = marks.shape
    count = 0
    for row in range(height):
        above, line, below = z[row], z[row + 1], z[row + 2]
        # Nearly every cell is close to one of these neighbours, and this loop vectorises.
        suspects = 0
        for i in range(width):
            here = line[i + 1]
            close = (abs(here - line[i]) <= limit) | (abs(here - above[i + 1]) <= limit)
            suspects += (here == here) & ~(close | (abs(here - below[i + 1]) <= limit))
        for i in range(width if suspects else 0):
            here, higher, lower = line[i + 1], True, True
            for j in range(3):
                for k in range(3):
                    if j != 1 or k != 1:
                        rise = np.float64(here) - np.float64(z[row + j, i + k])
                        higher, lower = higher and not rise <= limit, lower and not -rise <= limit
            if here == here and (higher or lower):
                marks[row, i] = True
                count += 1
    return count


@kernel
def changes_in_steps(z: Array, step: float, tolerance: float) -> int:
    """How often a height differs from the valid one before it; or -1 as soon as one is no whole number of steps away.

    z: float[n]
    """
    first = last = np.nan
    changes = 0
    for i in range(z.size):
        here = np.float64(z[i])
        if here == here and here != last:
            first = here if first != first else first
            if abs(here - first - step * np.rint((here - first) / step)) > tolerance:
                return -1
            changes += last == last
            last = here
    return changes
