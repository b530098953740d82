"""Turning every kind of void into NaN."""

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.jit import kernel


@kernel
def all_between(values: Array, low: float, high: float) -> bool:
    """NaN is not between. Most tiles have no void, and this shows it quickly.

    values: float[n]
    """
    between = np.int32(0)
    for i in range(values.size):
        between = np.int32(between + np.int32((values[i] > low) & (values[i] < high)))
    return bool(between == values.size)


@kernel
def blank_voids(values: Array, tags: Array, sentinels: Array, limits: Array, marks: Array) -> int:
    """Replace voids, and return how many were untagged.

    NaN and values within the two ranges in `tags` become `marks[0]`. The four `sentinels`, and values
    at or beyond `limits`, become `marks[1]`.

    values: float[n], updated
    tags, sentinels: float[4]
    limits, marks: float[2]
    """
    low0, high0, low1, high1 = tags[0], tags[1], tags[2], tags[3]
    first, second, third, fourth = sentinels[0], sentinels[1], sentinels[2], sentinels[3]
    lowest, highest = limits[0], limits[1]
    tagged_mark, untagged_mark = marks[0], marks[1]
    found = np.int32(0)
    for i in range(values.size):
        z = values[i]
        tagged = (z != z) | ((z >= low0) & (z <= high0)) | ((z >= low1) & (z <= high1))
        odd = (z == first) | (z == second) | (z == third) | (z == fourth) | (z <= lowest) | (z >= highest)
        found = np.int32(found + np.int32(odd & (not tagged)))
        values[i] = tagged_mark if tagged else (untagged_mark if odd else z)
    return int(found)


@kernel
def any_outside(values: Array, low: float, high: float) -> bool:
    """NaN is not outside.

    values: float[n]
    """
    outside = np.int32(0)
    for i in range(values.size):
        outside = np.int32(outside + np.int32((values[i] <= low) | (values[i] >= high)))
    return bool(outside > 0)


@kernel
def count_and_gap(values: Array, value: float) -> tuple[int, float]:
    """How many equal `value`, and how far from it the nearest other one is: infinity if there is none.

    values: float[n]
    """
    count, gap = 0, np.inf
    for i in range(values.size):
        distance = abs(np.float64(values[i]) - value)
        count += distance == 0
        gap = distance if 0 < distance < gap else gap
    return count, gap
