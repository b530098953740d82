"""Sums over zones. A zone's cells come as runs: a row, and the columns from a start to before a stop.

`runs` has the columns owner, row, start and stop, counted from the corner of the arrays beside it.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel, summing_kernel, summing_subroutine

DETECTED = 1.96
_PARTS = (
    part + what for part in ("gain", "detected_gain", "detected_loss") for what in ("", "_sigma", "_sigma_squares")
)
SUMS = (
    "cells",
    "area",
    "valid_cells",
    "valid_area",
    "volume",
    "squares",
    "sigma",
    "sigma_squares",
    "east",
    "north",
    "steep",
    *_PARTS,
)
"""Each but the counts is weighted by area; the squares of sigma by its square. East and north are of the gradient."""


@kernel
def paint(runs: Array, out: Array) -> None:
    """runs: int64[n, 4]
    out: bool[h, w], updated
    """
    for run in range(len(runs)):
        out[runs[run, 1], runs[run, 2] : runs[run, 3]] = True


@summing_kernel
def add_runs(
    runs: Array, dh: Array, sigma: Array, area: Array, east: Array, north: Array, steep: float, out: Array
) -> None:
    """Add to each owner's `SUMS`. A cell of no area is not counted, and `steep` is a squared gradient.

    runs: int64[n, 4]
    dh, area: float64[h, w]
    sigma, east, north: float32[h, w]
    out: float64[owners, len(SUMS)], updated
    """
    for run in range(len(runs)):
        owner, row, start, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        changes, sigmas, areas = dh[row, start:stop], sigma[row, start:stop], area[row, start:stop]
        easts, norths = east[row, start:stop], north[row, start:stop]
        cells = whole = valid_cells = valid = volume = squares = weight = weight2 = to_east = to_north = steeper = 0.0
        for i in range(len(changes)):
            known = changes[i] == changes[i]
            size, change = (areas[i] if known else 0.0), (changes[i] if known else 0.0)
            sloping = easts[i] == easts[i]
            x, y = (easts[i] if sloping else 0.0), (norths[i] if sloping else 0.0)
            cells += 1.0 if areas[i] > 0 else 0.0
            whole += areas[i]
            valid_cells += 1.0 if known else 0.0
            valid += size
            volume += size * change
            squares += size * change * change
            weight += size * sigmas[i]
            weight2 += (size * sigmas[i]) ** 2
            to_east += size * x
            to_north += size * y
            steeper += size if x * x + y * y > steep else 0.0
        sums = out[owner]
        for index, value in enumerate(
            (cells, whole, valid_cells, valid, volume, squares, weight, weight2, to_east, to_north, steeper)
        ):
            sums[index] += value
        _add_beyond(changes, sigmas, areas, 1.0, 0.0, sums[11:14])
        _add_beyond(changes, sigmas, areas, 1.0, DETECTED, sums[14:17])
        _add_beyond(changes, sigmas, areas, -1.0, DETECTED, sums[17:20])


@summing_subroutine
def _add_beyond(changes: Array, sigmas: Array, areas: Array, sign: float, limit: float, out: Array) -> None:
    volume = weight = weight2 = 0.0
    for i in range(len(changes)):
        beyond = sign * changes[i] > limit * sigmas[i]
        own = areas[i] * sigmas[i] if beyond else 0.0
        volume += sign * changes[i] * areas[i] if beyond else 0.0
        weight += own
        weight2 += own * own
    out[0] += volume
    out[1] += weight
    out[2] += weight2


@kernel
def weigh(dh: Array, sigma: Array, area: Array, out: Array) -> None:
    """Each cell's share in the error of a volume: its area times its sigma, and 0 for a void.

    dh, area: float64[h, w]
    sigma: float32[h, w]
    out: float64[h, w], written
    """
    changes, sigmas, areas, weights = dh.ravel(), sigma.ravel(), area.ravel(), out.ravel()
    for i in range(len(weights)):
        weights[i] = areas[i] * sigmas[i] if changes[i] == changes[i] else 0.0


@summing_kernel
def add_squares(
    runs: Array, weights: Array, corner: tuple[int, int], levels: Array, energies: Array, places: Array, sums: Array
) -> int:
    """Sum each owner's weights over squares of 1, 2, 4 and more cells a side, which are fixed to the grid.

    The squared sums of the first levels are added to `energies`. Those of the owner's own level are listed, each with
    its owner, row and column, and their number is returned. `corner` is the arrays' row and column on the grid.

    runs: int64[n, 4], sorted by owner and row
    weights: float64[h, w]
    levels: int64[owners]
    energies: float64[owners, k], updated
    places: int64[enough, 3], written
    sums: float64[enough], written
    """
    fine, depth = energies.shape[1], max(energies.shape[1], levels.max() + 1)
    width, listed = weights.shape[1] + 4, 0
    # For each level, the row of squares that is being filled, and the span of it that is in use.
    filling, lows, highs = np.zeros((depth + 1, width)), np.full(depth + 1, width), np.zeros(depth + 1, np.int64)
    for run in range(len(runs)):
        owner, row, start, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        source, target = weights[row, start:stop], filling[0, start:stop]
        for i in range(len(source)):
            target[i] += source[i]
        lows[0], highs[0] = min(lows[0], start), max(highs[0], stop)
        last = run + 1 == len(runs) or runs[run + 1, 0] != owner
        here, following = corner[0] + row, corner[0] + (row if last else runs[run + 1, 1])
        deepest = max(fine - 1, levels[owner])
        for level in range(deepest + 1):
            if not last and here >> level == following >> level:
                break
            low, high, first = lows[level], highs[level], corner[1] >> level
            squares = filling[level, low:high]
            if level < fine:
                energy = 0.0
                for i in range(len(squares)):
                    energy += squares[i] * squares[i]
                energies[owner, level] += energy
            if level == levels[owner]:
                for i in range(len(squares)):
                    if squares[i] != 0:
                        places[listed, 0], places[listed, 1], places[listed, 2] = owner, here >> level, first + low + i
                        sums[listed] = squares[i]
                        listed += 1
            if level < deepest:
                odd, begin = (first + low) & 1, (low + (first & 1)) >> 1
                coarser, paired = filling[level + 1, begin + odd :], squares[odd:]
                for i in range(len(paired) // 2):
                    coarser[i] += paired[2 * i] + paired[2 * i + 1]
                if odd:
                    filling[level + 1, begin] += squares[0]
                if len(paired) & 1:
                    coarser[len(paired) // 2] += paired[len(paired) - 1]
                lows[level + 1] = min(lows[level + 1], begin)
                highs[level + 1] = max(highs[level + 1], begin + odd + (len(paired) + 1) // 2)
            squares[:] = 0
            lows[level], highs[level] = width, 0
    return listed


@summing_kernel
def add_values(runs: Array, values: Array, out: Array) -> None:
    """runs: int64[n, 4]
    values: float64[h, w]
    out: float64[owners], updated
    """
    for run in range(len(runs)):
        total = 0.0
        for column in range(runs[run, 2], runs[run, 3]):
            total += values[runs[run, 1], column]
        out[runs[run, 0]] += total


@summing_kernel
def sum_over_pairs(
    starts: Array,
    levels: Array,
    rows: Array,
    columns: Array,
    sums: Array,
    tables: Array,
    cell: Array,
    far: Array,
    out: Array,
) -> None:
    """For each owner, the sum over all pairs of its squares of their two sums times their covariance.

    That is in `tables`, by level and by the rows and columns between them; or else in `far`, by 32 times the binary
    logarithm of their distance, in the unit of `cell`.

    starts: int64[owners + 1]
    levels: int64[owners]
    rows, columns: int64[n]
    sums: float64[n]
    tables: float64[levels, m, m]
    cell: float64[2]
    far: float64[1024]
    out: float64[owners], written
    """
    for owner in range(len(levels)):
        table, total = tables[levels[owner]], 0.0
        for first in range(starts[owner], starts[owner + 1]):
            shared = 0.5 * sums[first] * table[0, 0]
            for second in range(starts[owner], first):
                down, along = abs(rows[first] - rows[second]), abs(columns[first] - columns[second])
                if max(down, along) < len(table):
                    shared += sums[second] * table[down, along]
                else:
                    place = 32 * levels[owner] + 16 * np.log2((along * cell[0]) ** 2 + (down * cell[1]) ** 2)
                    shared += sums[second] * far[min(int(place + 0.5), len(far) - 1)]
            total += 2 * sums[first] * shared
        out[owner] = total
