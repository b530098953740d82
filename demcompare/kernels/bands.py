"""Sums over each zone's bands of height."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel

BAND_BITS = 20
LOWEST_BAND = -(1 << (BAND_BITS - 1))
"""Band n begins at n times the bands' height."""
BAND_SUMS = "void", "void_height", "valid", "valid_height", "volume", "squares"
"""Two areas, and sums that are weighted by them: of the height, and of the change and its square."""
_COLUMNS = len(BAND_SUMS)


@kernel
def add_bands(
    runs: Array, dh: Array, area: Array, heights: Array, others: Array, step: float, most: int
) -> tuple[Array, Array]:
    """The keys of the bands that each owner has cells in, and their `BAND_SUMS`. A cell without a height is in none.

    A key is the owner, shifted by `BAND_BITS`, plus the band less the lowest. `others` stand in where `heights` are
    void, and the runs have `most` cells.

    runs: int64[n, 4], sorted by owner
    dh, area: float64[h, w]
    heights, others: float[h, w]
    """
    keys, sums, used = np.empty(most, np.int64), np.empty((most, _COLUMNS)), 0
    # Each band's row in the sums, around the first band that is met. It grows when one falls outside.
    rows, first, owned, per_metre = np.zeros(0, np.int64), 0, 0, 1 / step
    for run in range(len(runs)):
        owner, row = runs[run, 0], runs[run, 1]
        owned = used if run and owner != runs[run - 1, 0] else owned
        for column in range(runs[run, 2], runs[run, 3]):
            height, size, change = np.float64(heights[row, column]), area[row, column], dh[row, column]
            height = height if height == height else np.float64(others[row, column])
            if not (height == height and size > 0):
                continue
            band = int(min(max(np.floor(height * per_metre), LOWEST_BAND), -LOWEST_BAND - 1)) - LOWEST_BAND
            if not 0 <= band - first < len(rows):
                low, high = (min(first, band), max(first + len(rows), band + 1)) if len(rows) else (band, band + 1)
                wider = np.full(3 * (high - low), -1)
                if len(rows):
                    wider[first - 2 * low + high :][: len(rows)] = rows
                rows, first = wider, 2 * low - high
            place = rows[band - first]
            if place < owned:
                place, rows[band - first], keys[used], used = used, used, (owner << BAND_BITS) + band, used + 1
                sums[place] = 0
            if change == change:
                sums[place, 2] += size
                sums[place, 3] += size * height
                sums[place, 4] += size * change
                sums[place, 5] += size * change * change
            else:
                sums[place, 0] += size
                sums[place, 1] += size * height
    order = np.argsort(keys[:used])
    return keys[:used][order], sums[:used][order]
