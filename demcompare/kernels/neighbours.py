"""Sums over pairs and triples of cells along rows and columns.

Each row is summed in float32, which vectorises twice as wide, and rows are added up in float64.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, summing_kernel


@summing_kernel
def _pair_squares(first: Array, second: Array) -> tuple[np.int32, np.float32]:
    pairs, squares = np.int32(0), np.float32(0)
    for i in range(first.size):
        change = first[i] - second[i]
        valid = change == change
        pairs = np.int32(pairs + np.int32(valid))
        squares += change * change if valid else np.float32(0)
    return pairs, squares


@kernel
def add_lags(dh: Array, height: int, width: int, lags: Array, pairs: Array, squares: Array) -> None:
    """Add the pairs that start in the first `height` x `width` cells, by lag and by axis (x, y)."""
    for row in range(height):
        line = dh[row, :width]
        for index, lag in enumerate(lags):
            n, total = _pair_squares(line, dh[row, lag:])
            pairs[index, 0] += n
            squares[index, 0] += total
            n, total = _pair_squares(line, dh[row + lag])
            pairs[index, 1] += n
            squares[index, 1] += total


@kernel
def _twice_the_loss(before: float, middle: float, after: float) -> np.float32:
    # Differences of nearby heights are exact where their sum is not, so this must not be reordered.
    return np.float32((middle - before) + (middle - after))


@summing_kernel
def _loss_squares(before: Array, middle: Array, after: Array) -> tuple[np.int32, np.float32]:
    triples, squares = np.int32(0), np.float32(0)
    for i in range(middle.size):
        loss = _twice_the_loss(before[i], middle[i], after[i])
        valid = loss == loss
        triples = np.int32(triples + np.int32(valid))
        squares += loss * loss if valid else np.float32(0)
    return triples, squares


@summing_kernel
def _roughness(before: Array, middle: Array, after: Array) -> tuple[np.float32, np.float32]:
    rises, bends = np.float32(0), np.float32(0)
    for i in range(middle.size):
        loss = _twice_the_loss(before[i], middle[i], after[i])
        valid = loss == loss
        rises += abs(np.float32(after[i] - before[i])) if valid else np.float32(0)
        bends += abs(loss) if valid else np.float32(0)
    return rises, bends


@kernel
def add_losses(z: Array, halo: int, width: int, steps: Array, spacing: Array, triples: Array, sums: Array) -> None:
    """Add the triples centred on the cells after the halo, in as many rows as `spacing` has.

    `spacing` holds each row's metres along x and y. `sums` gets, for each step, the squared losses; and
    for step 1 also the slopes and the changes of slope.
    """
    for row in range(spacing.shape[0]):
        at = row + halo
        middle = z[at, halo : halo + width]
        for index, step in enumerate(steps):
            for axis in range(2):
                down, along = step * axis, step * (1 - axis)
                before, after = z[at - down, halo - along :], z[at + down, halo + along :]
                n, squares = _loss_squares(before, middle, after)
                triples[index] += n
                sums[index, 0] += squares / 4
                if step == 1:
                    rises, bends = _roughness(before, middle, after)
                    sums[index, 1] += rises / (2 * spacing[row, axis])
                    sums[index, 2] += bends / spacing[row, axis]
