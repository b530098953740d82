"""Measuring change: each block's dh and sigma are worked out once, for all that is summed from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.align.stack import REFERENCE, Block
from demcompare.analyses.overview import overview_cells
from demcompare.arrays import Array
from demcompare.engine.passes import Analysis
from demcompare.geo.window import Window
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.workflows.change.blocks import HALO, Sigmas, TerrainShape, ZonedBlock
from demcompare.workflows.change.stable_squares import StableSquares
from demcompare.workflows.change.zone_sums import ZoneSums

_BLOCKS_AT_ONCE = 32


@dataclass
class Measuring(Analysis):
    name = "zones"
    halo = HALO
    overhangs = True

    sigmas: Sigmas
    zones: ZoneSums
    stable: StableSquares
    max_dh: float | None
    mapped: bool

    def dh(self, block: Block, window: Window) -> Array:
        return block.dh(window, self.max_dh)

    def sigma(self, block: Block, window: Window) -> Array:
        return np.where(np.isnan(self.dh(block, window)), np.nan, self.sigmas.of(TerrainShape.of(block, window)))

    def begin(self) -> None:
        self._merged, self._recent = list[Summary](), list[Summary]()

    def add(self, block: Block) -> None:
        zoned = block.once(ZonedBlock)
        if not (window := zoned.squares).cells:
            return
        dh, terrain = self.dh(block, window), TerrainShape.of(block, window)
        sigma = self.sigmas.of(terrain)
        summary = self.zones.summarise(zoned, dh, sigma, terrain) | self.stable.summarise(zoned, dh, sigma)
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
