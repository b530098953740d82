"""The blunders in the zones of a pair of any size.

Only squares in which the screening saw sheer steps are judged, each with a margin around it. They are fixed to the
grid, so no verdict depends on the blocks, and clean data cost no further read.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import shapely

from demcompare.align.polygons import Runs, Zones
from demcompare.align.stack import REFERENCE, Block, Stack
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.geo import ground
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.kernels.blunders import paint_trends
from demcompare.records import Record
from demcompare.stats.tally import Summary, Tally, lowest, merge
from demcompare.stats.weighted_sums import SIDE_BITS
from demcompare.workflows.change.blocks import OUTLIERS, ZONES, areas_in
from demcompare.workflows.change.blunders import Blunders, Limits, find_blunders
from demcompare.workflows.change.screening import EDGE, Screening, Trends

_MARGIN = 128
_LEAST_EXAMINED, _SHARE_EXAMINED = 16, 0.01
"""For a warning, so many squares are read at most, or this share of all if that is more."""
_JUDGED: WeakKeyDictionary[ChunkCache, dict[tuple[Outliers, Window], Array]] = WeakKeyDictionary()
"""The verdicts of each running task, at two bits a cell, since several of its blocks meet each square."""


class RemovedOutliers(Record):
    """How many cells --outliers made voids of, and all that it takes to find them again."""

    cells: int
    sigma: float
    """The noise that steps were judged against, in metres."""
    squares: list[tuple[int, int]]
    """The row and the column of each square that has sheer steps, counted in squares."""
    trends: list[tuple[int, float, float, float, float]]
    """For each zone near those: its place in the layer, and its line."""


class Stakes(NamedTuple):
    """The volumes of the blunders in each zone, and last in the union."""

    net: Array
    gross: Array
    """With those below the ground counted as those above it."""
    complete: bool
    """Whether every square with sheer steps was read."""


@dataclass(frozen=True, eq=False)
class Outliers:
    """The blunders in the zones, as a layer that works them out where it is read."""

    stack: Stack
    """The pair, with its masks and zones."""
    limits: Limits
    max_dh: float | None
    squares: Array
    """The row and the column of each suspect, counted in squares."""
    trends: Trends

    @classmethod
    def of(cls, stack: Stack, screening: Screening, summary: Summary) -> Outliers:
        nothing = Tally.of(np.zeros(0), np.zeros(0), np.zeros((0, 2)))
        squares = np.column_stack(np.divmod(summary.get("suspects", nothing).keys, 1 << SIDE_BITS))
        trends = Trends.of(summary.get("samples", nothing), _zones_near(stack, squares))
        return cls(_bare(stack), screening.limits, screening.max_dh, squares, trends)

    @classmethod
    def from_stored(cls, stack: Stack, stored: RemovedOutliers, max_dh: float | None) -> Outliers:
        table, squares = np.reshape(stored.trends, (-1, 5)), np.array(stored.squares, int).reshape(-1, 2)
        limits = Limits.of(stack.grid, stored.sigma)
        return cls(_bare(stack), limits, max_dh, squares, Trends(table[:, 0].astype(int), table[:, 1:]))

    def stored(self, cells: int) -> RemovedOutliers:
        trends = [(zone, *line) for zone, line in zip(*(part.tolist() for part in self.trends), strict=True)]
        squares = [*map(tuple, self.squares.tolist())]
        return RemovedOutliers(cells=cells, sigma=self.limits.sigma, squares=squares, trends=trends)

    def left_out_of(self, stack: Stack) -> Stack:
        """The same stack, in which `ChangedCells` makes voids of the blunders."""
        return replace(stack, layers={**stack.layers, OUTLIERS: self})

    def _meeting(self, window: Window) -> Array:
        tops, lefts = EDGE * self.squares.T
        return np.asarray(self.squares[window.meets_each(tops, tops + EDGE, lefts, lefts + EDGE)])

    def subset(self, window: Window) -> Outliers:
        squares = self._meeting(window)
        needed = Window.around(map(_cells_of, squares)).padded(_MARGIN, _MARGIN) if len(squares) else Window(0, 0, 0, 0)
        zones = (stack := self.stack.subset(needed)).layers.get(ZONES)
        trends = self.trends.among(zones.numbers) if isinstance(zones, Zones) else self.trends
        return replace(self, stack=stack, squares=squares, trends=trends)

    def chunked_readers(self) -> list[ChunkedReader]:
        return self.stack.chunked_readers() if len(self.squares) else []

    def read(self, window: Window, cache: ChunkCache) -> Array | None:
        """`IN_LATER` or `IN_EARLIER` for the cells of a blunder, and else 0. None far from any."""
        if not len(squares := self._meeting(window)):
            return None
        faults, judged = np.zeros(window.shape, np.uint8), _JUDGED.setdefault(cache, {})
        for square in (_cells_of(square).clipped(self.stack.grid.window) for square in squares):
            if (self, square) not in judged:
                blunders, _ = self._judge(square, cache)
                judged[self, square] = np.packbits([blunders.offsets != 0, blunders.in_earlier], axis=2)
            if (part := square.clipped(window)).cells:
                rows, columns = part.within(square)
                faults[part.within(window)] = np.add(*np.unpackbits(judged[self, square][:, rows], axis=2))[:, columns]
        return faults

    def _judge(self, square: Window, cache: ChunkCache) -> tuple[Blunders, Runs]:
        """The blunders in the square's zones, and the runs of those zones."""
        window, zones = square.padded(_MARGIN, _MARGIN).clipped(self.stack.grid.window), self.stack.layers.get(ZONES)
        with Block(self.stack, window, Halo(), cache) as block:
            dh, earlier = block.dh(window, self.max_dh).astype(np.float32), block[REFERENCE].astype(np.float32)
        runs = zones.runs(window) if isinstance(zones, Zones) else Runs.over(window.shape)
        # Outside the zones, and in one without a sample, no change is expected.
        lines, trend, known = np.zeros((len(runs.numbers), 4)), np.zeros_like(dh), self.trends.among(runs.numbers)
        lines[np.searchsorted(runs.numbers, known.zones)] = known.lines
        paint_trends(runs.table, lines, earlier, trend)
        found, cells = find_blunders(dh, earlier, trend, self.limits), square.within(window)
        inside = (runs := runs.cut(cells)).covered
        return Blunders(found.offsets[cells] * inside, found.in_earlier[cells] & inside), runs

    def at_stake(self, engine: Engine, summary: Summary, rows: int) -> Stakes:
        """Reads the squares that scored highest in the screening's summary. `rows` counts the zones and their union."""
        most, grid = max(_LEAST_EXAMINED, int(_SHARE_EXAMINED * self.stack.covered_cells / EDGE**2)), self.stack.grid
        table, areas = np.zeros((rows, 2)), ground.CellAreas.of(grid)
        if len(self.squares):
            worst = self.squares[lowest(-summary["suspects"].counts, most)]
            squares = [_cells_of(square).clipped(grid.window) for square in worst]
            works = [Work(Outliers._stakes, self.subset(square), (square, areas, rows - 1)) for square in squares]
            tally = merge(*engine.map(None, works))["stakes"]
            table[tally.keys] = tally.sums
        return Stakes(table[:, 0], table[:, 1], complete=len(self.squares) <= most)

    def _stakes(self, cache: ChunkCache, square: Window, areas: ground.CellAreas, union: int) -> Summary:
        blunders, runs = self._judge(square, cache)
        runs, volumes = runs.with_union(union) if union else runs, areas_in(areas, square) * blunders.offsets
        sums = np.column_stack([runs.totals(volumes), runs.totals(np.abs(volumes))])
        return {"stakes": Tally.of(runs.numbers, np.ones(len(sums)), sums)}


def _bare(stack: Stack) -> Stack:
    layers = {name: layer for name, layer in stack.layers.items() if name == ZONES}
    return replace(stack, layers=layers, anchors=(), delivered=None)


def _cells_of(square: Array) -> Window:
    top, left = (EDGE * square).tolist()
    return Window(top, top + EDGE, left, left + EDGE)


def _zones_near(stack: Stack, squares: Array) -> Array:
    """The numbers of the zones that may reach into these squares or their margins."""
    if not len(squares) or not isinstance(zones := stack.layers.get(ZONES), Zones):
        return np.zeros(min(len(squares), 1), int)
    tree = shapely.STRtree(shapely.box(*zones.boxes.T))
    corners = EDGE * squares[:, ::-1]
    return np.asarray(zones.numbers[tree.query(shapely.box(*(corners - _MARGIN).T, *(corners + EDGE + _MARGIN).T))[1]])
