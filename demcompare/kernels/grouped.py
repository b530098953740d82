"""Counting and summing errors by group."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.errors import KEYS, NO_KEY
from demcompare.kernels.jit import kernel
from demcompare.kernels.lanes import COPIES, add_to_row, prefetch

_CELLS_AHEAD = 128


@kernel
def add_errors(
    groups: Array,
    keys: Array,
    offsets: Array,
    covariates: Array,
    centres: Array,
    units: Array,
    carries: Array,
    powers: Array,
    others: Array,
    extremes: Array,
) -> None:
    """Count and sum errors by group, on one dimension.

    The count of a key is `units` + 255 `carries`: bytes keep the table in the processor's cache, and are 0 only
    for a key that was never met. `powers` gets the offsets to the powers 1 to 4, and `others` abs(dh) and a
    covariate, in `COPIES` rows for each group.
    """
    counts, ends = units.ravel(), extremes.ravel()
    for i in range(keys.size):
        # Decoding has pushed the table out of the cache since the last block.
        ahead = np.uint64(min(i + _CELLS_AHEAD, keys.size - 1))
        prefetch(counts, np.uint64(groups[ahead]) * np.uint64(KEYS) + np.uint64(keys[ahead]))
        if keys[i] == NO_KEY:
            continue
        group, offset = np.uint64(groups[i]), offsets[i]
        place = group * np.uint64(KEYS) + np.uint64(keys[i])
        counts[place] = count = np.uint8(counts[place] + 1)
        if count == 0:
            counts[place] = 1
            carries[group, keys[i]] += 1
        square, row = offset * offset, group * np.uint64(COPIES) + np.uint64(i & (COPIES - 1))
        add_to_row(powers, row, (offset, square, square * offset, square * square))
        add_to_row(others, row, (abs(offset + centres[group]), np.float64(covariates[i])))
        lowest, highest = group + group, group + group + np.uint64(1)
        if offset < ends[lowest]:
            ends[lowest] = offset
        if offset > ends[highest]:
            ends[highest] = offset


@kernel
def group_by_class(
    values: Array, offsets: Array, known: Array, slots: Array, shifts: Array, groups: Array, shifted: Array
) -> int:
    """On one dimension: each value's slot, or 0 for NaN, and its offset less that slot's shift.

    Returns more than 0 if any value is not in the sorted `known`; those get slot 0 too.
    """
    unknown = 0
    last, slot, shift = np.nan, 0, 0.0
    for i in range(values.size):
        value = values[i]
        if value != last:
            low, high = 0, known.size if value == value else 0
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if known[middle] < value else (low, middle)
            last, slot = value, slots[low] if low < known.size and known[low] == value else 0
            unknown += slot == 0 and value == value
            shift = shifts[slot]
        groups[i], shifted[i] = slot, offsets[i] - shift
    return unknown
