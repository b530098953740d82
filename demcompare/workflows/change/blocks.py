"""What `change` derives from a block: its zones, its stable ground, the terrain's shape and sigma."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demcompare.align.polygons import Runs, Zones
from demcompare.align.stack import DEM, REFERENCE, Block
from demcompare.arrays import Array, Flags, Floats
from demcompare.engine.rasters import DerivedRaster
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.inputs import plateaus
from demcompare.io.output.writers import Content
from demcompare.kernels import covariates, interpolate
from demcompare.kernels.spread import look_up_sigmas, tabulated_places, terrain_shape
from demcompare.stats.spread import SpreadModel
from demcompare.stats.weighted_sums import FINE_LEVELS

SQUARE = 1 << (FINE_LEVELS - 1)
"""A block answers for the squares of this many cells whose corner it has, so that none of them is ever split."""
AROUND = max(covariates.REACH, plateaus.REACH)
HALO = Halo(AROUND, SQUARE - 1 + AROUND)
RASTERS = "dh", "sigma"
ZONES, STABLE, PLATEAUS = "zones", "stable", "plateaus"
"""The names of layers in a stack. Without `STABLE`, all that the masks leave outside the zones is stable."""
OUTLIERS, UNCONFINED = "outliers", "unconfined"
"""Two more: the cells of blunders, and the other model in full where the stack is confined to the tiles of one."""
IN_LATER, IN_EARLIER = 1, 2
"""The values of `OUTLIERS`, which name the model at fault."""


class TerrainShape(NamedTuple):
    east: Floats
    north: Floats
    """The gradient."""
    curvature: Floats

    @classmethod
    def of(cls, block: Block, window: Window) -> TerrainShape:
        """The shape of the earlier model. The block must hold one cell around the window."""
        heights = np.ascontiguousarray(block.at(REFERENCE, window.padded(1, 1)))
        steps = ground.steps(block.grid, np.arange(window.top, window.bottom))
        shape = np.empty((3, *window.shape), np.float32)
        spacing = np.column_stack([steps.along_row, steps.along_column])
        terrain_shape(heights, steps.to_gradient, spacing, shape[0], shape[1], shape[2])
        return cls(*shape)


@dataclass(frozen=True)
class Sigmas:
    """The model of the spread, as a table."""

    model: SpreadModel

    @functools.cached_property
    def _table(self) -> Array:
        slopes, curvatures = tabulated_places()
        return self.model.sigma(slopes[:, None], curvatures).astype(np.float32)

    def of(self, shape: TerrainShape) -> Floats:
        sigmas = np.empty_like(shape.east)
        look_up_sigmas(shape.east, shape.north, shape.curvature, self._table, self.model.without_slope, sigmas)
        return sigmas


@dataclass(frozen=True)
class ChangedCells:
    """dh and sigma, for the sums over the zones, for the files and for `to_rasters` alike."""

    sigmas: Sigmas
    max_dh: float | None

    def dh(self, block: Block, window: Window) -> Array:
        dh = block.dh(window, self.max_dh)
        if (faults := outliers_in(block, window)) is not None:
            dh[faults > 0] = np.nan
        return dh

    def sigma(self, block: Block, window: Window) -> Array:
        return np.where(np.isnan(self.dh(block, window)), np.nan, self.sigmas.of(TerrainShape.of(block, window)))

    def rasters(self, grid: Grid) -> dict[str, DerivedRaster]:
        dh, sigma = (content_of(name, grid) for name in RASTERS)
        # Sigma takes the terrain around each cell.
        return {"dh": DerivedRaster(dh, self.dh), "sigma": DerivedRaster(sigma, self.sigma, margin=1)}


def content_of(name: str, grid: Grid) -> Content:
    return Content(grid, [name], cloud_optimised=True)


def areas_in(areas: ground.CellAreas, window: Window) -> Array:
    """The square metres of each cell."""
    cells = np.empty(window.shape)
    interpolate.spread(areas.nodes, areas.step, window.top, window.left, cells)
    return cells


def outliers_in(block: Block, window: Window) -> Array | None:
    """None if none of these cells is made a void."""
    faults: Array | None = block.at(OUTLIERS, window) if OUTLIERS in block.stack.layers else None
    return faults


def zone_runs(block: Block) -> Runs | None:
    """With the halo. None if there are no zones."""
    zones = block.stack.layers.get(ZONES)
    return zones.runs(block.padded) if isinstance(zones, Zones) else None


class ZonedBlock:
    def __init__(self, block: Block) -> None:
        self.squares = Window(*(-(-end // SQUARE) * SQUARE for end in block.window)).clipped(block.grid.window)
        """The cells that it answers for when it comes to zones."""
        self._block, self._cells, runs = block, self.squares.within(block.padded), block.once(zone_runs)
        self.runs = runs and runs.cut(self._cells)
        """The runs of each zone's cells within those squares."""
        self.stable_with_halo: Flags | None = block[STABLE] if STABLE in block.stack.layers else block.selected
        if runs is not None and STABLE not in block.stack.layers:
            self.stable_with_halo = ~runs.covered if block.selected is None else block.selected & ~runs.covered
        self.on_plateaus = 0
        """How many of its cells would be stable if they were not level."""
        layer = block.stack.layers.get(PLATEAUS)
        if isinstance(layer, plateaus.Plateaus) and (level := layer.among(block.as_read)) is not None:
            others = self.stable_with_halo
            counted = (level if others is None else level & others)[self._cells]
            self.on_plateaus = int(np.count_nonzero(counted & ~np.isnan(self[DEM] + self[REFERENCE])))
            self.stable_with_halo = ~level if others is None else others & ~level

    def __getitem__(self, name: str) -> Floats:
        """A model, in the squares."""
        return np.asarray(self._block.at(name, self.squares))

    @property
    def heights(self) -> tuple[Floats, Floats]:
        """The earlier and the later model in the squares, for telling how high a cell lies."""
        block, heights = self._block, {name: self[name] for name in (REFERENCE, DEM)}
        if UNCONFINED in block.stack.layers:
            heights[DEM if block.stack.confined_to == REFERENCE else REFERENCE] = self[UNCONFINED]
        if (faults := outliers_in(block, self.squares)) is not None:
            heights[REFERENCE] = np.where(faults == IN_EARLIER, np.nan, heights[REFERENCE])
        return heights[REFERENCE], heights[DEM]

    @property
    def selected(self) -> Flags | None:
        return None if self._block.selected is None else self._block.selected[self._cells]

    @property
    def stable(self) -> Flags:
        if self.stable_with_halo is None:
            return np.ones(self.squares.shape, bool)
        return self.stable_with_halo[self._cells].copy()


@dataclass(frozen=True)
class StableCells:
    """Gives the stable cells of a block, for a `Difference` that counts only those."""

    def __call__(self, block: Block) -> Flags | None:
        return block.once(ZonedBlock).stable_with_halo
