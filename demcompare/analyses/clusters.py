"""Connected patches of gross errors, found window by window and joined across the windows' edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.records import Record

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


@dataclass(frozen=True)
class Pieces:
    """The clusters of one window that are large, or that touch its rim and so may go on."""

    table: Array
    """Cells, sum of dh, worst dh, its row and column, then top, bottom, left, right."""
    rim: Array
    """The row, column and piece of each flagged cell on the rim."""

    @classmethod
    def of(cls, dh: Array, flagged: Flags, window: Window) -> Pieces:
        from scipy import ndimage

        labels, count = ndimage.label(flagged, np.ones((3, 3)))
        rows, columns = np.nonzero(flagged)
        values, ones = dh[rows, columns], np.ones(len(rows))
        owners, on_rim = (
            labels[rows, columns] - 1,
            np.isin(rows, (0, window.height - 1)) | np.isin(columns, (0, window.width - 1)),
        )
        rows, columns = rows + window.top, columns + window.left
        table = _joined(
            np.column_stack([ones, values, values, rows, columns, rows, rows + 1, columns, columns + 1]), owners, count
        )
        kept = np.union1d(_ranked(table)[:LISTED], owners[on_rim])
        return cls(table[kept], np.column_stack([rows, columns, np.searchsorted(kept, owners)])[on_rim])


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


def largest(pieces: Sequence[Pieces], grid: Grid) -> list[Cluster]:
    from scipy import sparse

    table = np.concatenate([each.table for each in pieces])
    firsts = np.cumsum([0, *(len(each.table) for each in pieces)])
    rim = np.concatenate([each.rim + np.array([0, 0, first]) for each, first in zip(pieces, firsts, strict=False)])
    across = grid.shape[1] + 2
    rim = rim[np.argsort(rim[:, 0] * across + rim[:, 1])]
    cells, links = rim[:, 0] * across + rim[:, 1], []
    for step in (1, across - 1, across, across + 1):
        found = np.minimum(np.searchsorted(cells, cells + step), len(cells) - 1)
        links.append(np.array([rim[:, 2], rim[found, 2]])[:, cells[found] == cells + step])
    ends = np.hstack(links)
    count, owners = sparse.csgraph.connected_components(
        sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(table),) * 2), directed=False
    )
    table, clusters = _joined(table, owners, count), []
    for rank, (size, total, worst, row, column, *box) in enumerate(table[_ranked(table)[:LISTED]].tolist(), 1):
        place = grid.cut(Window(*map(int, box)))
        x, y = grid.transform.apply(column + 0.5, row + 0.5)
        area = size * float(np.prod(ground.central_cell_size(place)))
        clusters.append(
            Cluster(
                rank=rank,
                cells=int(size),
                area=area,
                x=x,
                y=y,
                worst_dh=worst,
                mean_dh=total / size,
                bounds=list(place.bounds),
            )
        )
    return clusters
