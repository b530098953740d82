"""Whether one model is another, resampled or moved: both are tried at a few hundred cells only."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import subroutine, summing_kernel

WEIGHTS_PER_CELL = 256


@subroutine
def _weights(table: Array, position: float, length: int, out: Array) -> tuple[int, int]:
    """Writes the weights of the cells around a position, and gives the first of them and their number."""
    reach = (table.size - 2) / WEIGHTS_PER_CELL
    first, last = max(int(np.ceil(position - 0.5 - reach)), 0), min(int(np.floor(position - 0.5 + reach)), length - 1)
    for cell in range(first, last + 1):
        place = abs(cell + 0.5 - position) * WEIGHTS_PER_CELL
        index = int(place)
        out[cell - first] = table[index] + (place - index) * (table[index + 1] - table[index])
    return first, max(last + 1 - first, 0)


@summing_kernel
def weighted_means(source: Array, columns: Array, rows: Array, across: Array, down: Array, out: Array) -> None:
    """Resamples with any separable filter. Voids are left out, as GDAL does.

    source: float64[h, w]
    columns, rows: float64[n], finite, with cell centres at halves
    across, down: float64[>= 2], the weight at each distance from 0, in steps of 1 / WEIGHTS_PER_CELL; the last two 0
    out: float64[n], written
    """
    along_row, along_column = np.empty(source.shape[1]), np.empty(source.shape[0])
    for i in range(out.size):
        left, width = _weights(across, columns[i], source.shape[1], along_row)
        top, height = _weights(down, rows[i], source.shape[0], along_column)
        total = weight = 0.0
        for r in range(height):
            row_total = row_weight = 0.0
            for c in range(width):
                z, share = source[np.uint64(top + r), np.uint64(left + c)], along_row[np.uint64(c)]
                row_total, row_weight = row_total + (share * z if z == z else 0), row_weight + (share if z == z else 0)
            total, weight = total + along_column[r] * row_total, weight + along_column[r] * row_weight
        out[i] = total / weight


@summing_kernel
def shift_losses(
    heights: Array, reference: Array, rows: Array, columns: Array, lag: int, shifts: Array, losses: Array
) -> None:
    """How ill the heights fit the reference if they are taken to lie so many cells from it, as a share of with none.

    The misfit is the second difference of dh over `lag` points, down and across, so that no offset or tilt counts. Its
    root is summed, so that no local change decides. The loss is infinite if under a quarter of the misfits are left.

    heights: float32[m, n], at `rows` x `columns`
    reference: float[h, w]
    rows: int64[m]; columns: int64[n]
    shifts: int64[k, 2], down and across. The first is none
    losses: float64[k], written
    """
    height, width = heights.shape
    dh, unmoved, usable = np.empty(height * width, np.float32), np.empty((2, height * width), np.float32), 0
    flat = heights.ravel()
    for k in range(len(shifts)):
        for r in range(height):
            row = rows[r] - shifts[k, 0]
            for c in range(width):
                column, i = columns[c] - shifts[k, 1], np.uint64(r * width + c)
                inside = (0 <= row < reference.shape[0]) & (0 <= column < reference.shape[1])
                dh[i] = flat[i] - reference[np.uint64(row), np.uint64(column)] if inside else np.nan
        moved_sum = unmoved_sum = np.float32(0)
        count = np.int32(0)
        for axis in range(2):
            step = lag if axis else lag * width
            before, here, after, base = dh, dh[step:], dh[2 * step :], unmoved[axis]
            if k == 0:
                for j in range(after.size):
                    wraps = axis == 1 and j % width + 2 * lag >= width
                    base[j] = np.nan if wraps else np.sqrt(abs(before[j] - here[j] + (after[j] - here[j])))
            for j in range(after.size):
                misfit = np.sqrt(abs(before[j] - here[j] + (after[j] - here[j])))
                both = (misfit == misfit) & (base[j] == base[j])
                moved_sum += misfit if both else np.float32(0)
                unmoved_sum += base[j] if both else np.float32(0)
                count = np.int32(count + both)
        usable = max(usable, int(count))
        losses[k] = moved_sum / unmoved_sum if 4 * count > usable and unmoved_sum > 0 else np.inf
