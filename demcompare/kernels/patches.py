"""The median error of each patch of a window, and the small areas that stand out from it.

Sorting would take most of the time. A median is instead closed in on by counting the values below a guess, which
vectorises. Values are compared as integers in the same order, since only their minima and maxima vectorise too.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, subroutine

_LOWEST, _HIGHEST = -(1 << 31), (1 << 31) - 1
_INFINITY = 0xFF << 23
_SAMPLE_ALONG = 20
_LEAST_SHARE = 0.1
"""A guess lies at least this far into the range that is left, so that an outlier cannot stall it."""


@subroutine
def _ordered(bits: np.int32) -> np.int32:
    """Turns a float32's bits into an integer that sorts as it does, and back."""
    return np.int32(bits ^ np.int32(np.int32(bits >> 31) & _HIGHEST))


@subroutine
def _value(key: np.int32) -> np.float64:
    return np.float64(np.int32(_ordered(key)).view(np.float32))


@kernel
def median_and_range(values: Array) -> tuple[int, float, float, float]:
    """The count, the median, the lowest and the highest of the values that are not NaN.

    values: float32[n], contiguous, overwritten
    """
    keys, narrow = values.view(np.int32), np.int32
    valid, low, high = narrow(0), narrow(_HIGHEST), narrow(_LOWEST)
    for i in range(keys.size):
        key, known = _ordered(keys[i]), narrow(keys[i] & _HIGHEST) <= narrow(_INFINITY)
        keys[i] = kept = key if known else narrow(_HIGHEST)
        valid, low, high = narrow(valid + known), min(low, kept), max(high, key if known else narrow(_LOWEST))
    if valid == 0:
        return 0, np.nan, np.nan, np.nan
    lowest, highest, under_low, up_to_high = _value(low), _value(high), narrow(0), valid
    while low < high:
        share = min(max((valid / 2 - under_low) / (up_to_high - under_low), _LEAST_SHARE), 1 - _LEAST_SHARE)
        guess = np.float32(_value(low) + share * (_value(high) - _value(low)))
        pivot = narrow(min(max(_ordered(np.float32(guess).view(np.int32)), low), narrow(high - 1)))
        count, below, above = narrow(0), narrow(_LOWEST), narrow(_HIGHEST)
        for i in range(keys.size):
            key = keys[i]
            count = narrow(count + (key <= pivot))
            below = max(below, key if key <= pivot else narrow(_LOWEST))
            above = min(above, key if key > pivot else narrow(_HIGHEST))
        if 2 * count == valid:
            low, high = below, above
            break
        if 2 * count < valid:
            low, under_low = above, count
        else:
            high, up_to_high = below, count
    return int(valid), float((_value(low) + _value(high)) / 2), float(lowest), float(highest)


@kernel
def patch_medians(dh: Array, rows: Array, columns: Array, medians: Array, extremes: Array) -> None:
    """Each patch's median, and its lowest and highest cell. NaN where under a quarter of it is compared.

    dh: float[h, w]
    rows: int64[m + 1], the edges of the patches; likewise columns
    medians: float32[m, n], written
    extremes: float32[2, m, n], written
    """
    values = np.empty((np.diff(rows).max() * np.diff(columns).max()), np.float32)
    for down in range(rows.size - 1):
        for across in range(columns.size - 1):
            left, width, filled = columns[across], columns[across + 1] - columns[across], 0
            for row in range(rows[down], rows[down + 1]):
                for i in range(width):
                    values[np.uint64(filled + i)] = dh[np.uint64(row), np.uint64(left + i)]
                filled += width
            valid, median, lowest, highest = median_and_range(values[:filled])
            medians[down, across] = median if 4 * valid >= filled else np.nan
            extremes[0, down, across] = lowest if 4 * valid >= filled else np.nan
            extremes[1, down, across] = highest if 4 * valid >= filled else np.nan


@subroutine
def _explained(reference: Array, row: int, column: int, stride: int) -> float:
    """How far two sound models may differ here: by half a cell of the slope, and by all that smoothing would take."""
    height, width = reference.shape
    own = np.float64(reference[row, column])
    lowest, highest, total, count = own, own, np.float64(0), 0
    for r in range(row - stride, row + stride + 1, stride):
        for c in range(column - stride, column + stride + 1, stride):
            z = np.float64(reference[r, c]) if 0 <= r < height and 0 <= c < width else np.float64(np.nan)
            if z == z:
                lowest, highest, total, count = min(lowest, z), max(highest, z), total + z, count + 1
    return float((highest - lowest) / 4 + abs(own - total / max(count, 1)))


@kernel
def _usually_explained(reference: Array, stride: int) -> float:
    (height, width), sample = reference.shape, np.empty(_SAMPLE_ALONG**2, np.float32)
    for i in range(sample.size):
        row, column = i // _SAMPLE_ALONG * height // _SAMPLE_ALONG, i % _SAMPLE_ALONG * width // _SAMPLE_ALONG
        sample[i] = _explained(reference, row, column, stride)
    return median_and_range(sample)[1]


@kernel
def _worst_square(
    dh: Array, reference: Array, patch: Array, median: float, least: float, size: int, stride: int, share: float
) -> tuple[float, int, int]:
    """The square starts in the patch, and may end beyond it. `share` is that of the relief's part which is allowed."""
    span, best, best_row, best_column = (size - 1) * stride, 0.0, 0, 0
    for row in range(patch[0], min(patch[1], dh.shape[0] - span)):
        for column in range(patch[2], min(patch[3], dh.shape[1] - span)):
            first = dh[row, column] - median
            if not abs(first) > max(least, abs(best)):
                continue
            sign, excess = np.sign(first), np.inf
            # Most squares fail on their errors alone, so the relief comes second.
            for with_relief in (False, True):
                for cell in range(size * size if excess > abs(best) else 0):
                    r, c = row + cell // size * stride, column + cell % size * stride
                    off = sign * (dh[r, c] - median)
                    if with_relief:
                        off -= share * _explained(reference, r, c, stride)
                    excess = min(excess, off if with_relief or off > least else 0.0)
                    if excess <= abs(best):
                        break
            if excess > abs(best):
                best, best_row, best_column = sign * excess, row, column
    return best, best_row, best_column


@kernel
def worst_squares(
    dh: Array, reference: Array, patches: Array, medians: Array, least: float, size: int, stride: int, out: Array
) -> None:
    """For each patch, the square of `size` x `size` cells, `stride` apart, that lies farthest from its median.

    All its cells must lie over `least` to one side. `out` gets how far they all are beyond what the relief explains,
    with the sign, or 0; the square's first row and column; and the median distance of the errors around.

    dh, reference: float[h, w]
    patches: int64[n, 4], each its top, bottom, left and right
    medians: float32[n]
    out: float64[n, 4], written
    """
    # Models that agree closely on steep ground have shown that its relief explains little.
    usual = _usually_explained(reference, stride)
    share = least / usual if usual > least else 1.0
    for i in range(len(patches)):
        top, bottom, left, right = patches[i, 0], patches[i, 1], patches[i, 2], patches[i, 3]
        excess, row, column = _worst_square(dh, reference, patches[i], medians[i], least, size, stride, share)
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = excess, row, column, 0.0
        if excess != 0:
            rim = max((bottom - top) // 2, 3 * size * stride)
            step = max(rim // 5, 1)
            around = dh[max(top - rim, 0) : bottom + rim : step, max(left - rim, 0) : right + rim : step]
            distances = np.empty(around.size, np.float32)
            for r in range(around.shape[0]):
                for c in range(around.shape[1]):
                    distances[r * around.shape[1] + c] = abs(around[r, c] - medians[i])
            out[i, 3] = median_and_range(distances)[1]
