"""Connected clusters of gross errors.

Each block labels its own, and keeps the largest and those that touch its rim and so may go on in the next block. Those
pieces are joined where their rim cells meet, first within a task and then between tasks. So what is kept grows with
the length of the rims, not with the number of gross errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demcompare.align.stack import Block
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.arrays import Array, Flags
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.records import Record
from demcompare.stats import gross
from demcompare.stats.components import connected
from demcompare.stats.tally import Summary, Tally

LISTED = 100


class Cluster(Record):
    rank: int
    cells: int
    area: float
    x: float
    y: float
    """Where the worst cell is, in the CRS of the grid."""
    worst_dh: float
    mean_dh: float
    bounds: list[float]


@dataclass
class GrossClusters(ErrorAnalysis):
    name = "gross errors"

    centre: float
    threshold: float
    """An error is gross if it lies farther than this from the centre."""

    def begin(self) -> None:
        self._pieces: list[_Pieces] = []
        self._windows: list[Window] = []

    def add(self, block: Block) -> None:
        dh = block.dh(block.window, self.difference.max_dh)
        if (flagged := gross.flags(dh, self.centre, self.threshold)).any():
            self._pieces.append(_Pieces.labelled(dh, flagged, block.window))
            self._windows.append(block.window)

    def summary(self) -> Summary:
        if not self._pieces:
            return {}
        across = self.difference.grid.shape[1] + 2
        table, rim = _Pieces.stacked(self._pieces).joined(across).pruned(Window.around(self._windows))
        # A piece's key is its worst cell, which no other piece has.
        keys, cells = table[:, 3] * across + table[:, 4], rim[:, 0] * across + rim[:, 1]
        by_key, by_cell = np.argsort(keys), np.argsort(cells)
        return {
            "clusters/pieces": Tally.of(keys[by_key], np.ones(len(keys)), table[by_key]),
            "clusters/rim": Tally.of(cells[by_cell], np.ones(len(cells)), keys[rim[by_cell, 2]]),
        }

    def finalise(self, measured: Measured) -> list[Cluster]:
        if "clusters/pieces" not in measured.summary:
            return []
        grid = measured.difference.grid
        pieces, rim = measured.summary["clusters/pieces"], measured.summary["clusters/rim"]
        across, owners = grid.shape[1] + 2, np.searchsorted(pieces.keys, rim.sums[:, 0].astype(np.int64))
        table = _Pieces(pieces.sums, np.column_stack([*np.divmod(rim.keys, across), owners])).joined(across).table
        return [_cluster(rank, row, grid) for rank, row in enumerate(table[_ranked(table)[:LISTED]].tolist(), 1)]


def _cluster(rank: int, piece: list[float], grid: Grid) -> Cluster:
    size, total, worst, row, column, *box = piece
    place = grid.cut(Window(*map(int, box)))
    x, y = grid.transform.apply(column + 0.5, row + 0.5)
    area = size * float(np.prod(ground.central_cell_size(place)))
    return Cluster(
        rank=rank, cells=int(size), area=area, x=x, y=y, worst_dh=worst, mean_dh=total / size, bounds=list(place.bounds)
    )


class _Pieces(NamedTuple):
    table: Array
    """Cells, sum of dh, worst dh, its row and column, then top, bottom, left, right."""
    rim: Array
    """The row, column and piece of each flagged cell that may have a neighbour elsewhere."""

    @classmethod
    def labelled(cls, dh: Array, flagged: Flags, window: Window) -> _Pieces:
        from scipy import ndimage

        labels, count = ndimage.label(flagged, np.ones((3, 3)))
        places = np.flatnonzero(flagged)
        owners = labels.ravel()[places]
        # Noise makes thousands of pieces, and their sizes alone rule out most.
        sizes, wanted = np.bincount(owners, minlength=count + 1), np.zeros(count + 1, bool)
        wanted[np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = True
        wanted |= sizes >= np.sort(sizes * ~wanted)[-min(LISTED, count)]
        wanted[0] = False
        rows, columns = np.divmod(places[wanted[owners]], window.width)
        values, owners = dh[rows, columns], (np.cumsum(wanted) - 1)[labels[rows, columns]]
        rows, columns = rows + window.top, columns + window.left
        cells = [np.ones(len(rows)), values, values, rows, columns, rows, rows + 1, columns, columns + 1]
        table = _joined(np.column_stack(cells), owners, int(wanted.sum()))
        return cls(table, np.column_stack([rows, columns, owners])).pruned(window)

    @classmethod
    def stacked(cls, parts: Sequence[_Pieces]) -> _Pieces:
        firsts = np.cumsum([0, *(len(part.table) for part in parts)])
        rims = [part.rim + np.array([0, 0, first]) for part, first in zip(parts, firsts, strict=False)]
        return cls(np.concatenate([part.table for part in parts]), np.concatenate(rims))

    def pruned(self, window: Window) -> _Pieces:
        """Keeps the pieces on the window's rim, and the largest of the others, which are whole."""
        rows, columns = self.rim[:, 0], self.rim[:, 1]
        rim = self.rim[
            np.isin(rows, (window.top, window.bottom - 1)) | np.isin(columns, (window.left, window.right - 1))
        ]
        order = _ranked(self.table)
        kept = np.union1d(order[~np.isin(order, rim[:, 2])][:LISTED], rim[:, 2])
        return _Pieces(self.table[kept], np.column_stack([rim[:, :2], np.searchsorted(kept, rim[:, 2])]))

    def joined(self, across: int) -> _Pieces:
        """Joins the pieces whose rim cells touch. `across` must be more than the grid's width."""
        rim = self.rim[np.argsort(self.rim[:, 0] * across + self.rim[:, 1])]
        cells, links = rim[:, 0] * across + rim[:, 1], []
        for step in (1, across - 1, across, across + 1):
            neighbours = np.minimum(np.searchsorted(cells, cells + step), len(cells) - 1)
            links.append(np.array([rim[:, 2], rim[neighbours, 2]])[:, cells[neighbours] == cells + step])
        owners = connected(len(self.table), *np.hstack(links))
        count = int(owners.max(initial=-1)) + 1
        return _Pieces(_joined(self.table, owners, count), np.column_stack([rim[:, :2], owners[rim[:, 2]]]))


def _joined(table: Array, owners: Array, count: int) -> Array:
    if not count:
        return table
    order = np.lexsort((table[:, 4], table[:, 3], -np.abs(table[:, 2]), owners))
    table, starts = table[order], np.searchsorted(owners[order], np.arange(count))
    joined = table[starts]
    joined[:, :2] = np.add.reduceat(table[:, :2], starts)
    joined[:, 5::2] = np.minimum.reduceat(table[:, 5::2], starts)
    joined[:, 6::2] = np.maximum.reduceat(table[:, 6::2], starts)
    return np.asarray(joined)


def _ranked(table: Array) -> Array:
    return np.asarray(np.lexsort((table[:, 4], table[:, 3], -np.abs(table[:, 2]), -table[:, 0])))
