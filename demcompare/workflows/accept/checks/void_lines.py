"""Whole rows or columns of a tile that have no height."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.geo.window import Window
from demcompare.workflows.accept.delivery import NARROW_GAP

_LEAST_LENGTH, _TIMES_AS_LONG = 30, 20
_ABRUPT, _FURTHER = 0.9, 4
"""Land tapers off towards a strait. Beside a lost line, it has nearly as many heights as so many lines further on."""
_ABRUPT_IF_THIN = 0.5
"""The same for a line of a few cells with heights on both sides, which may run along the rim of another void."""


class LineCounts(NamedTuple):
    """For each row and for each column of a window: its expected cells, and the voids among them."""

    window: Window
    expected: tuple[Array, Array] | None
    """None if all are."""
    void: tuple[Array, Array] | None
    """None if there is none."""

    @classmethod
    def of(cls, window: Window, expected: Flags | None, void: Flags | None) -> "LineCounts":
        def counts(flags: Flags) -> tuple[Array, Array]:
            ones = flags.view(np.uint8)
            return ones.sum(axis=1, dtype=np.uint16), ones.sum(axis=0, dtype=np.uint16)

        if void is not None and expected is not None:
            void = void & expected
        return cls(window, None if expected is None else counts(expected), None if void is None else counts(void))


class VoidLine(NamedTuple):
    """One or more adjoining rows, or columns."""

    box: Window
    upright: bool
    cells: int
    narrow: bool
    """Too much so to be taken for a strait or a coast."""

    @property
    def width(self) -> int:
        return self.box.width if self.upright else self.box.height


def void_lines(parts: Sequence[LineCounts], shape: tuple[int, int]) -> list[VoidLine]:
    """From the counts of all of a tile's windows."""
    if all(part.void is None for part in parts):
        return []
    lines = []
    for axis in (0, 1):
        expected, void = np.zeros((2, shape[axis]), int)
        for part in parts:
            own = part.window.slices[axis]
            expected[own] += part.window.shape[1 - axis] if part.expected is None else part.expected[axis]
            void[own] += 0 if part.void is None else part.void[axis]
        least, heights = min(_LEAST_LENGTH, (shape[1 - axis] + 1) // 2), expected - void
        lost = np.flatnonzero(np.diff((heights == 0) & (expected >= least), prepend=False, append=False))
        for first, last in lost.reshape(-1, 2).tolist():
            sides = [(heights[:first][::-1], first - 1), (heights[last:], last)]
            sides = [(counts, line) for counts, line in sides if len(counts) and expected[line] >= least]
            abrupt = _ABRUPT_IF_THIN if len(sides) == 2 and last - first <= NARROW_GAP else _ABRUPT
            if sides and all(counts[0] >= max(least, abrupt * counts[: _FURTHER + 1].max()) for counts, _ in sides):
                box = Window(0, shape[0], first, last) if axis else Window(first, last, 0, shape[1])
                widest = max(NARROW_GAP, shape[1 - axis] / _TIMES_AS_LONG if len(sides) == 2 else 0)
                lines.append(VoidLine(box, bool(axis), int(void[first:last].sum()), last - first <= widest))
    return lines
