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
    keys: Array, offsets: Array, groups: Array, centre: float, coarse: Array, counts: Array, sums: Array
) -> None:
    """Count each group's errors in coarse bins, and sum their offsets, the squares of those, and their sizes.

    keys: uint16[n]
    offsets: float64[n]
    groups: uint16[n]; one beyond the last is none
    coarse: uint16[NO_KEY + 1]
    counts: uint32[groups, bins], updated
    sums: float64[groups, 3], updated
    """
    # Neighbours mostly share their group, so its sums are kept at hand.
    last, total, squared, size, none = np.uint16(0), 0.0, 0.0, 0.0, len(sums)
    for i in range(len(keys)):
        key, group, offset = keys[i], groups[i], offsets[i]
        if key == NO_KEY or group >= none:
            continue
        if group != last:
            sums[last, 0] += total
            sums[last, 1] += squared
            sums[last, 2] += size
            last, total, squared, size = group, 0.0, 0.0, 0.0
        counts[group, coarse[key]] += np.uint32(1)
        total, squared, size = total + offset, squared + offset * offset, size + abs(offset + centre)
    sums[last, 0] += total
    sums[last, 1] += squared
    sums[last, 2] += size


@kernel
def spread_and_size(
    counts: Array, lows: Array, highs: Array, means: Array, centres: Array, share: float, spreads: Array, sizes: Array
) -> None:
    """Of each row's errors, with each bin evenly filled: their mean distance from their mean, and a quantile of size.

    counts: float64[rows, bins]
    lows, highs: float64[bins], rising offsets
    means, centres: float64[rows]; the mean is an offset too
    spreads, sizes: float64[rows], written
    """
    for row in range(len(counts)):
        own, centre, distance = counts[row], centres[row], 0.0
        below, filled = np.cumsum(own), np.flatnonzero(own)
        for i in filled:
            distance += own[i] * abs((lows[i] + highs[i]) / 2 - means[row])
        low, high = 0.0, max(abs(centre + lows[filled[0]]), abs(centre + highs[filled[-1]]))
        for _ in range(40):
            middle = (low + high) / 2
            within = _count_to(middle - centre, own, below, lows, highs) - _count_to(
                -middle - centre, own, below, lows, highs
            )
            low, high = (middle, high) if within < share * below[-1] else (low, middle)
        spreads[row], sizes[row] = distance / below[-1], np.round(high * 1e9) / 1e9


@kernel
def _count_to(offset: float, counts: Array, cumulative: Array, lows: Array, highs: Array) -> float:
    i = np.searchsorted(highs, offset)
    if i == len(highs):
        return float(cumulative[-1])
    part = max(offset - lows[i], 0.0) / (highs[i] - lows[i]) if highs[i] > lows[i] else 0.0
    return float(cumulative[i] - counts[i] * (1 - part))
