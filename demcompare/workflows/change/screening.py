"""The first look for blunders, in a pass: where dh has sheer steps, and each zone's trend against height."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from demcompare.align.polygons import Runs
from demcompare.align.stack import REFERENCE, Block
from demcompare.arrays import Array
from demcompare.engine.passes import Analysis
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.kernels.blunders import score_steps
from demcompare.stats.tally import Pile, Summary, Tally
from demcompare.stats.weighted_sums import SIDE_BITS, square_keys
from demcompare.workflows.change.blocks import zone_runs
from demcompare.workflows.change.blunders import Limits
from demcompare.workflows.change.outlines import PlacedZones

EDGE = 512
"""Of the squares in which blunders are looked for. They are fixed to the grid."""
_ALL_SAMPLES, _SAMPLES_OF_A_ZONE = 3e5, (16, 400)
_PARTNERS, _LEAST_FOR_A_SLOPE = 21, 30
_TRUSTED_HEIGHTS = 0.02, 0.98
"""A blunder in the earlier model is at a false height, to which a trend must not be followed."""


def sample_strides(zones: PlacedZones | None, grid: Grid, covered_cells: float) -> Array:
    """For each zone, the rows and columns between its samples."""
    cells = np.array([covered_cells])
    if zones is not None:
        on_grid = shapely.clip_by_rect(zones.polygons, 0, 0, *grid.shape[::-1])
        cells = np.bincount(zones.owners, shapely.area(on_grid), len(zones.outlines.names)).clip(1, covered_cells)
    most = np.clip(_ALL_SAMPLES / len(cells), *_SAMPLES_OF_A_ZONE)
    return np.array(np.ceil(np.maximum(np.sqrt(cells / most), max(grid.shape) / (1 << SIDE_BITS))), np.int64)


@dataclass
class Screening(Analysis):
    """Its summary has a score for each square that is a suspect, and samples of each zone."""

    name = "screening for blunders"
    halo = Halo(1, 1)

    limits: Limits
    strides: Array
    max_dh: float | None

    def begin(self) -> None:
        self._pile = Pile()

    def add(self, block: Block) -> None:
        window, zones = block.window, block.once(zone_runs)
        if not len((runs := zones.cut(block.own) if zones else Runs.over(window.shape)).table):
            return
        dh, corner = block.dh(window.padded(1, 1), self.max_dh), (window.top % EDGE, window.left % EDGE)
        scores = np.zeros([(start + size) // EDGE + 1 for start, size in zip(corner, window.shape, strict=True)], int)
        score_steps(runs.table, dh, self.limits.clear, self.limits.gross, corner, EDGE, scores)
        rows, columns = np.nonzero(scores)
        keys = square_keys(0 * rows, rows + window.top // EDGE, columns + window.left // EDGE)
        samples = self._samples(runs, window, block.at(REFERENCE, window), dh[1:-1, 1:-1])
        self._pile = self._pile.plus({"suspects": Tally.of(keys, scores[rows, columns]), "samples": samples})

    def _samples(self, runs: Runs, window: Window, heights: Array, dh: Array) -> Tally:
        """The earlier height and the change, on each zone's own lattice."""
        owners, rows, starts, stops = np.add(runs.table, (0, window.top, window.left, window.left)).T
        strides = self.strides[zones := runs.numbers[owners]]
        firsts = -(-starts // strides)
        counts = np.where(rows % strides == 0, -(-stops // strides) - firsts, 0)
        run = np.repeat(np.arange(len(counts)), counts)
        columns = np.arange(len(run)) + (firsts + counts - np.cumsum(counts))[run]
        cells = rows[run] - window.top, columns * strides[run] - window.left
        keys, known = square_keys(zones[run], rows[run] // strides[run], columns), ~np.isnan(dh[cells])
        return Tally.of(keys[known], np.ones(known.sum()), np.column_stack([heights[cells], dh[cells]])[known])

    def summary(self) -> Summary:
        return self._pile.merged()


class Trends(NamedTuple):
    """The change of some zones, as a line against the earlier height."""

    zones: Array
    lines: Array
    """The intercept, the slope, and the two heights beyond which it is level."""

    @classmethod
    def of(cls, samples: Tally, wanted: Array) -> Trends:
        """By Siegel's repeated medians, which hold while clouds cover under half of a zone."""
        kept = np.isin(owners := samples.keys >> 2 * SIDE_BITS, wanted)
        zones, starts, owners, counts = np.unique(owners[kept], True, True, True)
        heights, dh = samples.sums[kept].T

        def quantiles(values: Array, share: float = 0.5) -> Array:
            return np.asarray(values[np.lexsort((values, owners))][starts + (share * counts).astype(int)])

        slopes = np.zeros((_PARTNERS, len(dh)), np.float32)
        for number, row in enumerate(slopes, 1):
            ahead = (number * counts // (_PARTNERS + 1) - starts)[owners]
            partners = starts[owners] + (np.arange(len(dh)) + ahead) % counts[owners]
            np.divide(dh[partners] - dh, rises := heights[partners] - heights, out=row, where=rises != 0)
        slope = quantiles(np.sort(slopes, axis=0)[_PARTNERS // 2]) * (counts >= _LEAST_FOR_A_SLOPE)
        ends = (quantiles(heights, share) for share in _TRUSTED_HEIGHTS)
        return cls(zones, np.column_stack([quantiles(dh - slope[owners] * heights), slope, *ends]))

    def among(self, zones: Array) -> Trends:
        kept = np.isin(self.zones, zones)
        return Trends(self.zones[kept], self.lines[kept])
