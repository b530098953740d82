"""The squares that models are ranked in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.window import Window

_LEAST_EDGE, _MOST_SQUARES = 32, 200_000


@dataclass(frozen=True)
class Squares:
    edge: tuple[int, int]
    grid: Grid
    """With a cell for each."""
    shape: tuple[int, int]
    """Of the cells that they divide."""

    @classmethod
    def over(cls, grid: Grid, metres: float, covered_cells: float) -> Squares:
        """Of equal size, so that no sliver at an edge gets a vote."""
        sizes = ground.central_cell_size(grid)[::-1]
        counts = [max(round(cells * size / metres), 1) for cells, size in zip(grid.shape, sizes, strict=True)]
        rows, columns = (-(-cells // count) for cells, count in zip(grid.shape, counts, strict=True))
        if metres < _LEAST_EDGE * min(sizes) or covered_cells / (rows * columns) > _MOST_SQUARES:
            raise InputError(
                f"--square {metres:g} gives squares under {_LEAST_EDGE} cells wide, or over {_MOST_SQUARES:,} of them. "
                "Give more metres."
            )
        a, b, c, d, e, f = grid.transform
        shape = -(-grid.shape[0] // rows), -(-grid.shape[1] // columns)
        return cls(
            (rows, columns),
            Grid(shape, Transform(a * columns, b * rows, c, d * columns, e * rows, f), grid.crs),
            grid.shape,
        )

    def meeting(self, window: Window) -> Iterator[tuple[int, Window]]:
        """Each with its number, and all its cells."""
        height, width = self.edge
        for row in range(window.top // height, (window.bottom - 1) // height + 1):
            for column in range(window.left // width, (window.right - 1) // width + 1):
                cells = Window(0, height, 0, width).moved(row * height, column * width)
                yield row * self.grid.shape[1] + column, cells.clipped(Window.of(self.shape))

    def holding(self, columns: Array, rows: Array) -> Array:
        return np.asarray(
            rows.astype(np.int64) // self.edge[0] * self.grid.shape[1] + columns.astype(np.int64) // self.edge[1]
        )
