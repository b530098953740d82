"""Measuring change: each block's dh and sigma are worked out once, for all that is summed from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from demcompare.align.polygons import Runs
from demcompare.align.stack import DEM, REFERENCE, Block
from demcompare.analyses.overview import overview_cells, overview_grid
from demcompare.arrays import Array
from demcompare.engine.passes import Analysis
from demcompare.geo.grid import Grid
from demcompare.geo.ground import CellAreas
from demcompare.kernels.zones import SUMS, add_runs, add_squares, weigh
from demcompare.results.drawing import Drawing
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.stats.weighted_sums import FINE_LEVELS, SIDE_BITS, Weights, square_keys
from demcompare.workflows.change.bands import sum_by_band
from demcompare.workflows.change.blocks import HALO, ChangedCells, TerrainShape, ZonedBlock, areas_in, outliers_in
from demcompare.workflows.change.outlines import PlacedZones
from demcompare.workflows.change.overlaps import sum_overlaps
from demcompare.workflows.change.remaining_bias import RemainingBias
from demcompare.workflows.change.stable_ground import StableSquares

_ALL_SQUARES, _SQUARES_OF_A_ZONE, _SQUARES_OF_THE_UNION = 2e6, (40, 1500), 200_000
_BLOCKS_AT_ONCE, _MOST_DRAWN = 32, 2000


def square_levels(zones: PlacedZones | None, grid: Grid, covered_cells: float) -> Array:
    """For each zone and the union: the finest level at which it meets few enough squares."""
    count = 0 if zones is None else len(zones.outlines.names)
    cells, rim = np.zeros((2, count + 1))
    most = np.full(count + 1, _SQUARES_OF_THE_UNION)
    cells[-1] = covered_cells
    if zones is not None:
        cells[:-1] = np.bincount(zones.owners, shapely.area(zones.polygons), count).clip(0, grid.cells)
        rim[:-1] = np.bincount(zones.owners, shapely.length(zones.polygons), count)
        most[:-1] = np.clip(_ALL_SQUARES / max(int(np.count_nonzero(cells)) - 1, 1), *_SQUARES_OF_A_ZONE)
        cells[-1], rim[-1] = min(cells[:-1].sum(), grid.cells), rim.sum()
    # A shape meets about cells / edge² + rim / (2 edge) squares.
    edges = (rim / 2 + np.sqrt(rim**2 / 4 + 4 * most * cells)) / (2 * most)
    return np.array(np.ceil(np.log2(np.maximum(edges, max(max(grid.shape) / (1 << SIDE_BITS), 1)))), np.int64)


@dataclass(frozen=True)
class ZoneSums:
    """What is summed over each zone, and over their union, which is numbered after the last."""

    levels: Array
    areas: CellAreas
    steep: float
    """A tan(slope) that stable ground seldom exceeds."""
    fills: bool
    band_step: float | None
    """The metres of height in a band. None for no bands."""

    def cover(self, block: ZonedBlock) -> tuple[Runs, Array]:
        """The runs of the zones and their union, and the area of each cell."""
        window = block.squares
        area = areas_in(self.areas, window)
        if block.runs is not None:
            return block.runs.with_union(len(self.levels) - 1) if len(block.runs.table) else block.runs, area
        area[np.isnan(block[DEM]) & np.isnan(block[REFERENCE])] = 0
        if block.selected is not None:
            area *= block.selected
        return Runs.over(window.shape), area

    def summarise(self, block: ZonedBlock, dh: Array, sigma: Array, terrain: TerrainShape) -> Summary:
        if block.runs is not None and not len(block.runs.table):
            return {}
        window, (runs, area) = block.squares, self.cover(block)
        sums, energies = np.zeros((len(runs.numbers), len(SUMS))), np.zeros((len(runs.numbers), FINE_LEVELS))
        add_runs(runs.table, dh, sigma, area, terrain.east, terrain.north, self.steep**2, sums)
        weights = np.empty(window.shape)
        weigh(dh, sigma, area, weights)
        summary = {"weights": self._squares(block, runs, weights, energies)}
        summary["zones"] = Tally.of(runs.numbers, np.zeros(len(sums)), np.hstack([sums, energies]))
        if self.fills:
            valid = np.where(np.isnan(dh), 0, area)
            for name, areas in (("valid areas", valid), ("void areas", area - valid)):
                summary[name] = self._squares(block, runs, areas, 0 * energies)
        if self.band_step is None:
            return summary
        zones = block.runs or runs
        summary["bands"] = sum_by_band(zones, dh, area, *block.heights, self.band_step)
        if zones.cells > runs.cells - zones.cells > 0:
            summary["overlaps"] = sum_overlaps(zones, dh, area)
        return summary

    def _squares(self, block: ZonedBlock, runs: Runs, values: Array, energies: Array) -> Tally:
        levels, table = self.levels[runs.numbers], runs.table
        room = int((((table[:, 3] - table[:, 2]) >> levels[table[:, 0]]) + 2).sum())
        places, sums = np.empty((room, 3), np.int64), np.empty(room)
        count = add_squares(table, values, block.squares[::2], levels, energies, places, sums)
        owners, rows, columns = places[:count].T
        keys = square_keys(runs.numbers[owners], rows, columns)
        return Tally.of(keys, np.zeros(count), sums[:count].copy())

    def weights(self, squares: Tally | None, energies: Array) -> Weights:
        keys, sums = (squares.keys, squares.sums[:, 0]) if squares else (np.zeros(0, np.int64), np.zeros(0))
        return Weights.of(self.levels, energies, keys, sums)


@dataclass
class Measuring(Analysis):
    name = "zones"
    halo = HALO
    overhangs = True

    cells: ChangedCells
    zones: ZoneSums
    stable: StableSquares
    bias: RemainingBias
    mapped: bool

    def begin(self) -> None:
        self._merged, self._recent = list[Summary](), list[Summary]()

    def add(self, block: Block) -> None:
        zoned = block.once(ZonedBlock)
        if not (window := zoned.squares).cells:
            return
        dh, terrain = self.cells.dh(block, window), TerrainShape.of(block, window)
        sigma = self.cells.sigmas.of(terrain)
        summary, noise = self.zones.summarise(zoned, dh, sigma, terrain), dh
        if self.bias.summed.any():
            summary["covariates"], noise = self.bias.summarise(block, window, terrain, dh, *self.zones.cover(zoned))
        summary |= self.stable.summarise(zoned, noise, sigma)
        if (faults := outliers_in(block, window)) is not None:
            summary["outliers"] = Tally.dense(np.array([np.count_nonzero(faults)]))
        if self.mapped:
            pixels, cells = overview_cells(block.grid, window)
            values = np.stack([dh[cells], sigma[cells], block.at(REFERENCE, window)[cells]], axis=-1)
            known = ~np.isnan(values[..., 2])
            summary["overview"] = Tally.of(pixels[known], np.ones(known.sum()), values[known])
        self._recent.append(summary)
        if len(self._recent) == _BLOCKS_AT_ONCE:
            self._merged, self._recent = [*self._merged, merge(*self._recent)], []

    def summary(self) -> Summary:
        return merge(*self._merged, *self._recent)


def drawing_of(summary: Summary, grid: Grid, zones: PlacedZones | None) -> Drawing:
    drawing, (coarse, stride) = Drawing(), overview_grid(grid)
    if (tally := summary.get("overview")) is None:
        return drawing
    bands = np.full((tally.sums.shape[1], coarse.cells), np.nan, np.float32)
    bands[:, tally.keys] = tally.sums.T
    drawing.put_raster("change", coarse, bands.reshape(-1, *coarse.shape))
    if zones is not None:
        sizes = shapely.area(zones.polygons)
        largest = np.argsort(-sizes, kind="stable")[:_MOST_DRAWN]
        visible = zones.polygons[largest[sizes[largest] > (5 * stride) ** 2]]
        rings = shapely.get_rings(shapely.simplify(visible, stride / 2))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        line = np.insert(points, np.flatnonzero(np.diff(ring)) + 1, np.nan, axis=0)
        drawing.arrays["outlines"] = np.array(grid.transform.apply(line[:, 0], line[:, 1]))
    return drawing
