"""Openings with rectangles and octagons, around voids."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from demcompare.arrays import Array, Flags, Floats


def spread(values: Array, radii: Sequence[int] | Array, combine: np.ufunc) -> Array:
    """The minimum or maximum within these many rows and columns, as far as the array goes.

    Each round triples the window in whole-array steps, which is several times faster than SciPy's filters.
    """
    values, spare = values.copy(), np.empty_like(values)
    for axis, radius in enumerate(radii):
        covered = 0
        while covered < min(radius, values.shape[axis] - 1):
            source, target = values.swapaxes(0, axis), spare.swapaxes(0, axis)
            shift = min(2 * covered + 1, radius - covered, len(source) - 1)
            # Beyond the edge the nearest cell stands in: its window holds all that the missing one's would.
            combine(source[:-shift], source[shift:], out=target[:-shift])
            combine(source[-shift:], source[-1:], out=target[-shift:])
            combine(target[shift:], source[:-shift], out=target[shift:])
            combine(target[:shift], source[:1], out=target[:shift])
            values, spare, covered = spare, values, covered + shift
    return values


def _spread_round(values: Floats, radii: Array, combine: np.ufunc) -> Floats:
    """In an octagon: a rectangle, grown by a cross so many times that its eight sides are equal."""
    crosses = round(float(radii.min()) * (2 - math.sqrt(2)))
    values = spread(values, radii - crosses, combine)
    for _ in range(crosses):
        before = values.copy()
        for target, source in ((values, before), (values.T, before.T)):
            combine(target[1:], source[:-1], out=target[1:])
            combine(target[:-1], source[1:], out=target[:-1])
    return values


def steep_drops(heights: Floats, radii: Array, limits: Array) -> Iterator[Flags]:
    """For each window of Pingel's progressive opening, the cells that it lowers by over its limit below the last."""
    void, opened = np.isnan(heights), heights
    walled, barred = np.where(void, np.inf, heights), np.where(void, -np.inf, np.inf).astype(heights.dtype)
    for radius, limit in zip(radii, limits.tolist(), strict=True):
        eroded = np.minimum(_spread_round(walled, radius, np.minimum), barred)
        lower = np.minimum(_spread_round(eroded, radius, np.maximum), opened)
        yield opened - lower > limit
        opened = lower


def sudden_drops(heights: Floats, radii: Array, limits: Array, carried: Array) -> tuple[Flags, Floats]:
    """The cells that an opening lowers by more than its limit below the one before, and the last opening.

    A growing window wears a hill down little by little, but falls off a roof at once. So each limit is
    raised by the share `carried` of the drop before.
    """
    void = np.isnan(heights)
    # Windows are centred on valid cells only, or a house by a lake would hold up one that hangs over the water.
    barred = np.where(void, -np.inf, np.inf).astype(heights.dtype)
    eroded, opened = np.where(void, np.inf, heights), heights
    raised = np.zeros(heights.shape, bool)
    drop, growths = np.zeros_like(heights), np.diff(radii, axis=0, prepend=0)
    for radius, growth, limit, share in zip(radii, growths, limits.tolist(), carried.tolist(), strict=True):
        eroded = spread(eroded, growth, np.minimum)
        lower = np.minimum(spread(np.minimum(eroded, barred), radius, np.maximum), opened)
        allowed, drop, opened = limit + share * drop, opened - lower, lower
        raised |= drop > allowed
    return raised, opened


def opening(heights: Floats, radius: int, centres: Floats) -> Floats:
    """With the square windows that are centred where `centres` is valid."""
    eroded = spread(np.where(np.isnan(heights), np.inf, heights), (radius, radius), np.minimum)
    return spread(np.where(np.isnan(centres), -np.inf, eroded), (radius, radius), np.maximum)


def bumps(heights: Floats, radius: int) -> Floats:
    """How far each cell lies above the opening."""
    return np.asarray(heights - opening(heights, radius, heights))


def pits(heights: Floats, depth: float) -> Flags:
    """Cells that lie this far below all their valid neighbours, of which they have at least three."""
    padded, (height, width) = np.pad(heights, 1, constant_values=np.nan), heights.shape
    lowest, valid = np.full_like(heights, np.inf), np.zeros(heights.shape, np.uint8)
    for j, i in itertools.product(range(3), repeat=2):
        if (j, i) != (1, 1):
            neighbour = padded[j : j + height, i : i + width]
            lowest = np.fmin(lowest, neighbour)
            valid += ~np.isnan(neighbour)
    return np.asarray((valid >= 3) & (lowest - heights > depth))
