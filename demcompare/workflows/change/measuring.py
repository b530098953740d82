"""The step that measures change: each block's dh and sigma are worked out once, for all that is summed from them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from demcompare.align.scene import Block
from demcompare.analyses.overview import overview_cells
from demcompare.arrays import Array
from demcompare.engine.engine import Channel
from demcompare.geo.window import Halo, Window
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.workflows.change.scene import HALO, ChangeBlock, Sigmas
from demcompare.workflows.change.stable_squares import StableSquares
from demcompare.workflows.change.zone_sums import ZoneSums

_BLOCKS_AT_ONCE = 32


@dataclass(frozen=True)
class Measuring:
    sigmas: Sigmas
    zones: ZoneSums
    stable: StableSquares
    max_dh: float | None
    mapped: bool
    name: str = "zones"
    scene: int = 0
    halo: Halo = HALO

    def start(self, channel: Channel) -> _Collecting:
        return _Collecting(self)

    def dh(self, block: Block, window: Window) -> Array:
        assert isinstance(block, ChangeBlock)
        return block.unmasked.dh(window, self.max_dh)

    def sigma(self, block: Block, window: Window) -> Array:
        assert isinstance(block, ChangeBlock)
        return np.where(np.isnan(self.dh(block, window)), np.nan, self.sigmas.of(block.terrain(window)))

    def summarise(self, block: ChangeBlock) -> Summary:
        found = {"voids": Tally.dense(np.array([*block.untagged, *block.at_seams]))}
        if not (window := block.squares).cells:
            return found
        dh, terrain = self.dh(block, window), block.terrain(window)
        sigma = self.sigmas.of(terrain)
        if self.mapped:
            pixels, cells = overview_cells(block.grid, window)
            values = np.stack([dh[cells], sigma[cells], block.held(block.reference, window)[cells]], axis=-1)
            known = ~np.isnan(values[..., 2])
            found["overview"] = Tally.of(pixels[known], np.ones(known.sum()), values[known])
        return found | self.zones.summarise(block, dh, sigma, terrain) | self.stable.summarise(block, dh, sigma)


@dataclass
class _Collecting:
    step: Measuring
    merged: list[Summary] = field(default_factory=list)
    recent: list[Summary] = field(default_factory=list)

    def add(self, block: Block) -> None:
        assert isinstance(block, ChangeBlock)
        self.recent.append(self.step.summarise(block))
        if len(self.recent) == _BLOCKS_AT_ONCE:
            self.merged, self.recent = [*self.merged, merge(*self.recent)], []

    def summary(self) -> Summary:
        return merge(*self.merged, *self.recent)
