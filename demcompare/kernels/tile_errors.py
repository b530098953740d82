"""The sketch of one window's errors. With a single group its sums vectorise, which those of `grouped` cannot."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.errors import sketch_keys
from demcompare.kernels.jit import kernel, summing_kernel

_RUN = 1024


@summing_kernel
def _add_powers(offsets: Array, centre: float, lowest: float, highest: float, sums: Array) -> bool:
    """Gives whether any offset lies beyond the extremes so far."""
    first = second = third = fourth = absolute = 0.0
    beyond = 0
    for i in range(offsets.size):
        known = offsets[i] == offsets[i]
        offset = offsets[i] if known else 0.0
        square = offset * offset
        first, second, third, fourth = first + offset, second + square, third + square * offset, fourth + square**2
        absolute += abs(offset + centre) if known else 0.0
        beyond += (offsets[i] < lowest) | (offsets[i] > highest)
    for index, total in enumerate((first, second, third, fourth, absolute)):
        sums[index] += total
    return beyond > 0


@kernel
def add_to_sketch(dh: Array, centre: float, counts: Array, sums: Array) -> tuple[int, int]:
    """Counts and sums the errors, and gives the indices of the first lowest and the first highest.

    dh: float[n]
    counts: uint32[NO_KEY + 1], updated
    sums: float64[>= 5], updated: the offsets from the centre to the powers 1 to 4, and abs(dh)
    """
    all_offsets, all_keys = np.empty(_RUN), np.empty(_RUN, np.uint16)
    lowest, highest, lowest_at, highest_at = np.inf, -np.inf, 0, 0
    for start in range(0, dh.size, _RUN):
        run = dh[start : start + _RUN]
        offsets, keys = all_offsets[: run.size], all_keys[: run.size]
        for i in range(run.size):
            offsets[i] = run[i] - centre
        sketch_keys(offsets, keys)
        for i in range(run.size):
            counts[keys[i]] += 1
        for i in range(run.size if _add_powers(offsets, centre, lowest, highest, sums) else 0):
            if offsets[i] < lowest:
                lowest, lowest_at = offsets[i], start + i
            if offsets[i] > highest:
                highest, highest_at = offsets[i], start + i
    return lowest_at, highest_at
