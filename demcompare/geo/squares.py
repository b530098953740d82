"""A grid cut into squares of whole cells, for figures that vary over the area."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window


@dataclass(frozen=True)
class Squares:
    """The squares of a grid, numbered row by row."""

    cells: Grid
    edge: tuple[int, int]
    """In rows and in columns, which differ where cells are not square."""

    @property
    def grid(self) -> Grid:
        """A grid with one cell for each square."""
        return self.cells.coarsened(*self.edge)

    @property
    def _across(self) -> int:
        return -(-self.cells.shape[1] // self.edge[1])

    def window(self, number: int) -> Window:
        (row, column), (height, width) = divmod(number, self._across), self.edge
        return Window(0, height, 0, width).moved(row * height, column * width).clipped(self.cells.window)

    def numbers(self, window: Window) -> Array:
        """The numbers of the squares that meet a window, laid out in their rows and columns."""
        height, width = self.edge
        rows = np.arange(window.top // height, (window.bottom - 1) // height + 1)
        return rows[:, None] * self._across + np.arange(window.left // width, (window.right - 1) // width + 1)

    def meeting(self, window: Window) -> Iterator[tuple[int, Window]]:
        """The number and all the cells of each square that meets a window."""
        return ((number, self.window(number)) for number in self.numbers(window).ravel().tolist())

    def holding(self, columns: Array, rows: Array) -> Array:
        down, along = rows.astype(np.int64) // self.edge[0], columns.astype(np.int64) // self.edge[1]
        return np.asarray(down * self._across + along)
