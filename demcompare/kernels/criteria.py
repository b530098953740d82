"""The slope and the roughness that models are ranked by, and sketches of their errors in groups."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.errors import NO_KEY
from demcompare.kernels.jit import kernel

_LEAST_FOR_ROUGHNESS = 6


@kernel
def plane_slope(z: Array, to_gradient: Array, out: Array) -> None:
    """In percent, of a plane fitted to 3 x 3 cells without weights (Evans). NaN unless all nine are known.

    z: float[h + 2, w + 2]
    to_gradient: float64[h, 4]
    out: float64[h, w], written
    """
    for row in range(out.shape[0]):
        above, level, below, slopes = z[row], z[row + 1], z[row + 2], out[row]
        a, b, c, d = to_gradient[row] * (100 / 6)
        for i in range(len(slopes)):
            falling, rising = np.float64(below[i + 2] - above[i]), np.float64(above[i + 2] - below[i])
            x = falling + rising + (level[i + 2] - level[i]) + 0 * level[i + 1]
            y = falling - rising + (below[i + 1] - above[i + 1])
            slopes[i] = np.sqrt((a * x + b * y) ** 2 + (c * x + d * y) ** 2)


@kernel
def roughness(slopes: Array, out: Array) -> None:
    """The standard deviation of the known slopes among 5 x 5 cells.

    slopes: float64[h + 4, w + 4]
    out: float64[h, w], written
    """
    counts, sums, squares = np.empty(slopes.shape[1]), np.empty(slopes.shape[1]), np.empty(slopes.shape[1])
    for row in range(out.shape[0]):
        counts[:], sums[:], squares[:] = 0, 0, 0
        for down in range(5):
            line = slopes[row + down]
            for i in range(len(line)):
                value = line[i] if line[i] == line[i] else 0.0
                counts[i] += 1.0 if line[i] == line[i] else 0.0
                sums[i] += value
                squares[i] += value * value
        found = out[row]
        for i in range(len(found)):
            n = counts[i] + counts[i + 1] + counts[i + 2] + counts[i + 3] + counts[i + 4]
            total = sums[i] + sums[i + 1] + sums[i + 2] + sums[i + 3] + sums[i + 4]
            squared = squares[i] + squares[i + 1] + squares[i + 2] + squares[i + 3] + squares[i + 4]
            deviation = np.sqrt(max(squared - total * total / n, 0.0) / (n - 1))
            found[i] = deviation if n >= _LEAST_FOR_ROUGHNESS else np.nan


@kernel
def add_to_groups(
    keys: Array,
    offsets: Array,
    groups: Array,
    box: tuple[int, int, int, int],
    centre: float,
    coarse: Array,
    counts: Array,
    sums: Array,
) -> None:
    """Count the errors within a box of top, bottom, left and right, and sum their offsets, its squares and their sizes.

    keys: uint16[h, w]
    offsets: float64[h, w]
    groups: int32[h, w], negative where there is none
    coarse: uint16[NO_KEY + 1]
    counts: uint32[groups, bins], updated
    sums: float64[groups, 3], updated
    """
    for row in range(box[0], box[1]):
        # Neighbours mostly share their group, so its sums are kept at hand.
        last, total, squared, size = 0, 0.0, 0.0, 0.0
        for column in range(box[2], box[3]):
            key, group, offset = keys[row, column], groups[row, column], offsets[row, column]
            if key == NO_KEY or group < 0:
                continue
            if group != last:
                sums[last, 0], sums[last, 1], sums[last, 2] = (
                    sums[last, 0] + total,
                    sums[last, 1] + squared,
                    sums[last, 2] + size,
                )
                last, total, squared, size = group, 0.0, 0.0, 0.0
            counts[group, coarse[key]] += 1
            total, squared, size = total + offset, squared + offset * offset, size + abs(offset + centre)
        sums[last, 0], sums[last, 1], sums[last, 2] = (
            sums[last, 0] + total,
            sums[last, 1] + squared,
            sums[last, 2] + size,
        )
