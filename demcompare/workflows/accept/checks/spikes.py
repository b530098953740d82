"""Single cells that lie far above all their neighbours, or far below. Neighbours in other tiles count."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.kernels.inspection import mark_spikes
from demcompare.workflows.accept.cells import CellWindow
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_LEAST_NEIGHBOURS = 5
_LISTED_IN_ALL = 1 << 18


class Search(NamedTuple):
    limit: float
    most_listed: int


class TileSpikes(NamedTuple):
    limit: float
    total: int
    listed: list[tuple[int, int, float]]
    """The row, column and signed size of the largest, in that order of size."""
    by_size: dict[int, int]
    """If not all are listed: how many there are of each size, in centimetres rounded up."""


class Spikes(CellMeasure[Array, TileSpikes]):
    """The spikes over one limit include those over any higher one, so a raised limit needs no tile read again."""

    halo = 1

    @classmethod
    def parameters_for(cls, inspection: Inspection, number: int) -> Search:
        delivery = inspection.delivery
        most_listed = max(_LISTED_IN_ALL // (2 * len(delivery.files)), 4)
        return Search(inspection.contract.spike_limit(delivery.tile(number).grid), most_listed)

    @classmethod
    def key(cls, search: Search) -> None:
        return None

    def of_window(self, cells: CellWindow) -> Array:
        framed, marks, limit = cells.framed(1), np.zeros(cells.window.shape, bool), self.parameters.limit
        if not mark_spikes(framed, limit, marks):
            return np.empty((0, 3))
        rows, columns = np.nonzero(marks if cells.ordered is None else marks & cells.ordered)
        around = np.lib.stride_tricks.sliding_window_view(framed, (3, 3))[rows, columns].astype(np.float64)
        rows, columns = rows + cells.window.top, columns + cells.window.left
        height, width = self.tile.raster.grid.shape
        for index in np.flatnonzero(np.isin(rows, (0, height - 1)) | np.isin(columns, (0, width - 1))).tolist():
            window = Window(-1, 2, -1, 2).moved(int(rows[index]), int(columns[index]))
            self.tile.fill_from_neighbours(around[index], window)
        rises = np.delete(around[:, 1:2, 1] - around.reshape(-1, 9), 4, axis=1)
        least, most = np.fmin.reduce(rises, axis=1), np.fmax.reduce(rises, axis=1)
        real = (np.isfinite(rises).sum(axis=1) >= _LEAST_NEIGHBOURS) & ((least > limit) | (most < -limit))
        return np.asarray(np.column_stack([rows, columns, np.where(least > 0, least, most)])[real])

    def result(self) -> TileSpikes:
        spikes = np.vstack(self.parts)
        sizes, nearest = np.abs(spikes[:, 2]), np.round(100 * np.abs(spikes[:, 2]))
        # Not np.ceil: 100 times 4.11 is over 411.
        centimetres, counts = np.unique((nearest + (sizes > nearest / 100)).astype(int), return_counts=True)
        by_size = dict(zip(centimetres.tolist(), counts.tolist(), strict=True))
        largest = spikes[np.argsort(-sizes, kind="stable")[: self.parameters.most_listed]]
        listed = [(int(row), int(column), size) for row, column, size in largest.tolist()]
        return TileSpikes(self.parameters.limit, len(spikes), listed, by_size if len(spikes) > len(listed) else {})

    @classmethod
    def for_judging(cls, kept: TileSpikes, search: Search) -> TileSpikes | None:
        limit, total = search.limit, kept.total
        listed = [spike for spike in kept.listed if abs(spike[2]) > limit]
        if len(listed) < len(kept.listed) or not kept.by_size:
            total = len(listed)
        elif limit > kept.limit:
            if any((size - 1) / 100 < limit < size / 100 for size in kept.by_size):
                return None
            total = sum(count for size, count in kept.by_size.items() if size / 100 > limit)
        if limit < kept.limit or len(listed) < min(total, search.most_listed):
            return None
        return TileSpikes(limit, total, listed[: search.most_listed], {})


def _judge(inspection: Inspection) -> Iterator[Finding]:
    surface = inspection.contract.surface
    for number, spikes in inspection.of(Spikes).items():
        more = "In a surface model that may be real." if surface else "A terrain model has none such."
        if spikes.total > len(spikes.listed):
            more += f" It has {spikes.total:,} spikes, of which the {len(spikes.listed):,} largest are listed."
        for row, column, exact_size in spikes.listed:
            size, place = round(exact_size, 3), inspection.delivery.position(number, row, column)
            message = f"One cell lies {abs(size):.1f} m {'above' if size > 0 else 'below'} all its neighbours. {more}"
            yield inspection.finding("spike", number, message, size, place=place, fails=not surface)


CHECK = Check([FindingKind("spike", "spikes", rank=100, hidden_by=("unit",), closeup_cells=21)], _judge, [Spikes])
