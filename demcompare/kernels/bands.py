"""Sums over each zone's bands of height."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel

BAND_BITS = 20
LOWEST_BAND = -(1 << (BAND_BITS - 1))
"""Band n begins at n times the bands' height."""
BAND_SUMS = "void", "void_height", "void_by_later", "valid", "valid_height", "volume", "squares"
"""Areas, and sums that are weighted by them: of the height, and of the change and its square. `void_by_later` is the
part of the void whose height only the later model has."""
_COLUMNS = len(BAND_SUMS)


@kernel
def add_bands(
    runs: Array, dh: Array, area: Array, earlier: Array, later: Array, step: float, most: int
) -> tuple[Array, Array]:
    """The keys of the bands that each owner has cells in, and their `BAND_SUMS`. A cell without a height is in none.

    A key is the owner, shifted by `BAND_BITS`, plus the band less the lowest. A cell's height is the earlier one, or
    else the later. The runs have `most` cells.

    runs: int64[n, 4], sorted by owner
    dh, area: float64[h, w]
    earlier, later: float[h, w]
    """
    bands, done, low, high, per_metre = np.empty(most, np.int32), 0, -2 * LOWEST_BAND, 0, 1 / step
    for run in range(len(runs)):
        row, start, stop = runs[run, 1], runs[run, 2], runs[run, 3]
        first, second, own = earlier[row, start:stop], later[row, start:stop], bands[done : done + stop - start]
        for i in range(len(own)):
            height = np.float64(first[i] if first[i] == first[i] else second[i])
            known = height == height
            band = np.int32(min(max(np.floor(height * per_metre) if known else 0.0, LOWEST_BAND), -LOWEST_BAND - 1))
            own[i] = band - LOWEST_BAND if known else -1
            low, high = min(low, own[i] if known else low), max(high, own[i])
        done += len(own)
    # Each band's row in the sums. One before `owned` is that of an earlier owner.
    places, room = np.full(max(high + 1 - low, 0), -1), min(most, max(high + 1 - low, 0) * len(runs))
    keys, sums, used, owned, done = np.empty(room, np.int64), np.empty((room, _COLUMNS)), 0, 0, 0
    for run in range(len(runs)):
        owner, row, start, stop = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        first, second, own = earlier[row, start:stop], later[row, start:stop], bands[done : done + stop - start]
        changes, areas, done = dh[row, start:stop], area[row, start:stop], done + stop - start
        owned = used if run and owner != runs[run - 1, 0] else owned
        for i in range(len(own)):
            band, size, change = own[i], areas[i], changes[i]
            if band < 0 or not size > 0:
                continue
            place = places[band - low]
            if place < owned:
                place, places[band - low], keys[used], used = used, used, (owner << BAND_BITS) + band, used + 1
                sums[place] = 0
            if change == change:
                sums[place, 3] += size
                sums[place, 4] += size * first[i]
                sums[place, 5] += size * change
                sums[place, 6] += size * change * change
            else:
                sums[place, 0] += size
                sums[place, 1] += size * (first[i] if first[i] == first[i] else second[i])
                sums[place, 2] += 0.0 if first[i] == first[i] else size
    order = np.argsort(keys[:used])
    return keys[:used][order], sums[:used][order]
