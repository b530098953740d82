"""Counting and summing errors by group, such as a slope class or a land cover.

Every cell adds to a histogram at a place that depends on its value, so the loop cannot vectorise, and its time goes on
waiting for memory. Counts are therefore single bytes, which keep the table in the processor's cache, with a second
table for the rare overflow. Places are worked out ahead and prefetched, and sums are added a row at a time: see
`intrinsics`.
"""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.errors import KEYS, NO_KEY
from demcompare.kernels.intrinsics import COPIES, add_to_row, prefetch
from demcompare.kernels.jit import kernel

_CELLS_AHEAD, _RUN = 128, 4096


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
    """Count and sum errors by group.

    The count of a key is `units` + `carries`, modulo 2**32, and `units` is 0 only for a key that was never met.
    `powers` gets the offsets to the powers 1 to 4, and `others` abs(dh) and a covariate. `extremes` has the lowest and
    highest offset, and then their keys.

    groups, keys: uint16[n]
    offsets: float64[n]
    covariates: float32[n]
    centres: float64[g]
    units: uint8[>= g * KEYS], updated
    carries: uint32[>= g * KEYS], updated
    powers: float64[>= g * COPIES, 4], updated
    others: float64[>= g * COPIES, 2], updated
    extremes: float64[>= g, 4], updated
    """
    places = np.zeros(_RUN + _CELLS_AHEAD, np.uint32)
    for start in range(0, keys.size, _RUN):
        run_groups, run_keys = groups[start : start + places.size], keys[start : start + places.size]
        run_offsets, run_covariates = offsets[start : start + _RUN], covariates[start : start + _RUN]
        for i in range(run_keys.size):
            places[i] = np.uint32(run_groups[i]) * np.uint32(KEYS) + run_keys[i]
        for i in range(run_offsets.size):
            # Decoding has pushed the table out of the cache since the last block.
            prefetch(units, places[i + _CELLS_AHEAD])
            if run_keys[i] == NO_KEY:
                continue
            group, place, offset = np.uint64(run_groups[i]), places[i], run_offsets[i]
            units[place] = count = np.uint8(units[place] + 1)
            if count <= 1:
                # The key is new, or its byte ran over. A new extreme has a new key or that of the old extreme, so
                # those two bytes are kept full, and no other cell need be compared with the extremes.
                key = np.float64(run_keys[i])
                if offset < extremes[group, 0]:
                    extremes[group, 0], extremes[group, 2] = offset, key
                if offset > extremes[group, 1]:
                    extremes[group, 1], extremes[group, 3] = offset, key
                units[place] = kept = 255 if (key == extremes[group, 2]) | (key == extremes[group, 3]) else 1
                if count != kept:
                    carries[place] += (1 if count else 256) - kept
            square, row = offset * offset, group * np.uint64(COPIES) + np.uint64(i & (COPIES - 1))
            add_to_row(powers, row, (offset, square, square * offset, square * square))
            add_to_row(others, row, (abs(offset + centres[group]), np.float64(run_covariates[i])))


@kernel
def group_by_class(
    values: Array, offsets: Array, known: Array, slots: Array, shifts: Array, groups: Array, shifted: Array
) -> int:
    """Each value's slot, or 0 for NaN, and its offset less that slot's shift.

    Returns more than 0 if any value is not in the sorted `known`; those get slot 0 too.

    values: float[n]
    offsets: float64[n]
    known: float64[classes]
    slots: int64[classes]
    shifts: float64[classes + 1]
    groups: uint16[n], written
    shifted: float64[n], written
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
