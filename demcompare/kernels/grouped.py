"""Counting and summing errors by group."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.errors import NO_KEY
from demcompare.kernels.jit import kernel
from demcompare.kernels.lanes import add_to_row


@kernel
def count_keys(groups: Array, keys: Array, units: Array, carries: Array) -> None:
    """Count cells by group and key, on one dimension. A count is `units` + 256 `carries`.

    Bytes keep the table in the processor's cache, which more than halves the time.
    """
    for i in range(keys.size):
        if keys[i] != NO_KEY:
            count = np.uint8(units[groups[i], keys[i]] + 1)
            units[groups[i], keys[i]] = count
            if count == 0:
                carries[groups[i], keys[i]] += 1


@kernel
def add_moments(
    groups: Array,
    keys: Array,
    offsets: Array,
    covariates: Array,
    centres: Array,
    powers: Array,
    others: Array,
    extremes: Array,
) -> None:
    """By group: the offsets to the powers 1 to 4; abs(dh) and a covariate; the least and greatest offset."""
    for i in range(keys.size):
        if keys[i] == NO_KEY:
            continue
        group, offset = groups[i], offsets[i]
        square = offset * offset
        add_to_row(powers, group, (offset, square, square * offset, square * square))
        add_to_row(others, group, (abs(offset + centres[group]), np.float64(covariates[i])))
        if offset < extremes[group, 0]:
            extremes[group, 0] = offset
        if offset > extremes[group, 1]:
            extremes[group, 1] = offset


@kernel
def look_up(values: Array, known: Array, slots: Array, out: Array) -> int:
    """Give each value its slot in `out`, or 0 for NaN. Returns how many are not in the sorted `known`."""
    unknown = 0
    last, slot = np.nan, 0
    for i in range(values.size):
        value = values[i]
        if value != value:
            out[i] = 0
            continue
        if value != last:
            low, high = 0, known.size
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if known[middle] < value else (low, middle)
            last, slot = value, slots[low] if low < known.size and known[low] == value else 0
        unknown += slot == 0
        out[i] = slot
    return unknown
