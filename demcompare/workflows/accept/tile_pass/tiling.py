"""The lattice that a delivery's usual tile repeats on, which tasks and the comparison's squares follow.

Work that ends where a tile or one of its windows ends needs few chunks that other work decodes too. Only speed depends
on this, so tiles that are off the lattice do no harm.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple, TypeVar

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.workflows.accept.cells import window_edges
from demcompare.workflows.accept.delivery import footprint, window_of

Value = TypeVar("Value")
_LEAST_BAND, _LEAST_BLOCK, _USUAL_SQUARE = 256, 128, 1900
"""A block is in cells of the comparison: a smaller one would be mostly halo. The others are in cells of the frame."""
_MOST_OVERLAP = 0.2


class Lines(NamedTuple):
    """Rows or columns of the frame, which repeat."""

    period: int
    first: Array
    """The lines of one period, rising."""

    def grouped(self, least: float) -> Lines:
        """Those that leave about so many cells between them, or more. A period's start stays among them, if it can."""
        count = len(self.first)
        together = math.ceil(least * count / self.period)
        if together >= count:
            return Lines(self.period * math.ceil(together / count), self.first[:1])
        return Lines(self.period, self.first[: count - together + 1 : together])

    def numbers(self, positions: Array | float) -> Array:
        """Of the line at or before each position."""
        periods, rest = np.divmod(np.subtract(positions, self.first[0]), self.period)
        return np.asarray(periods * len(self.first) + np.searchsorted(self.first - self.first[0], rest, "right"), int)

    def between(self, start: float, stop: float) -> list[int]:
        periods = np.arange((start - self.first[0]) // self.period, (stop - self.first[0]) // self.period + 1)
        lines = (self.period * periods[:, None] + self.first).ravel()
        return [int(line) for line in lines if start < line < stop]


class Tiling(NamedTuple):
    rows: Lines
    columns: Lines

    @classmethod
    def of(cls, boxes: Collection[Window]) -> Tiling:
        """The edges of the windows of the usual tile among these."""
        shape = _commonest([box.shape for box in boxes if box.cells] or [(1, 1)])
        axes = []
        for axis, (size, edges) in enumerate(zip(shape, window_edges(shape), strict=True)):
            starts = [box[2 * axis] for box in boxes] or [0]
            steps = np.diff(np.unique(starts)).tolist()
            period = _commonest([step for step in steps if abs(step - size) <= _MOST_OVERLAP * size] or [size])
            first = [edge for edge in edges[:-1] if edge < period]
            axes.append(Lines(period, np.add(first, _commonest([start % period for start in starts]))))
        return cls(*axes)

    def bands(self, coarseness: float) -> Tiling:
        """What a task reads at once. `coarseness` is the width of a cell of the comparison, in those of the frame."""
        return Tiling(*(lines.grouped(max(_LEAST_BAND, _LEAST_BLOCK * coarseness)) for lines in self))

    def squares(self, coarseness: float) -> Tiling:
        """About two tiles wide: smaller ones would take too much room, and larger ones too much reading again."""
        least = max(_LEAST_BAND, _LEAST_BLOCK * coarseness)
        return Tiling(*(lines.grouped(max(least, min(2 * lines.period, _USUAL_SQUARE))) for lines in self))

    def of_whole_tiles(self) -> Tiling:
        return Tiling(*(lines.grouped(lines.period) for lines in self))

    def cut(self, box: Window) -> list[Window]:
        rows = [box.top, *self.rows.between(box.top, box.bottom), box.bottom]
        columns = [box.left, *self.columns.between(box.left, box.right), box.right]
        return [Window(*down, *across) for down in itertools.pairwise(rows) for across in itertools.pairwise(columns)]


def box_on(frame: Grid, grid: Grid) -> Window | None:
    """The cells of the frame that a grid lies on. None if it has no place there."""
    outline = footprint(grid, frame)
    return box if outline is not None and (box := window_of(outline)).cells else None


def centre_of(box: Window) -> tuple[float, float]:
    return (box.top + box.bottom) / 2, (box.left + box.right) / 2


def scaled(window: Window, whole: Window, onto: Window) -> Window:
    """About where a part of `whole` lies on another grid, on which all of it is `onto`."""
    down, across = onto.height / whole.height, onto.width / whole.width
    top, bottom, left, right = window.moved(-whole.top, -whole.left)
    ends = math.floor(top * down), math.ceil(bottom * down), math.floor(left * across), math.ceil(right * across)
    return Window(*ends).moved(onto.top, onto.left)


def _commonest(values: list[Value]) -> Value:
    return Counter(values).most_common(1)[0][0]
