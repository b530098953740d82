"""For --outliers: the blunders in each survey's change since the earliest, as `change` finds them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Block, Stack
from demcompare.engine.passes import Analysis, by_rider, of_rider
from demcompare.stats.tally import Summary
from demcompare.workflows.change.blunders import Limits
from demcompare.workflows.change.outliers import Outliers
from demcompare.workflows.change.outlines import PlacedZones
from demcompare.workflows.change.screening import Screening, sample_strides
from demcompare.workflows.series.cells import CellRates
from demcompare.workflows.series.measuring import outliers_of


@dataclass
class ScreeningSurveys(Analysis):
    name = Screening.name
    halo = Screening.halo

    earliest: str
    later: Mapping[str, Screening]

    @classmethod
    def of(cls, cells: CellRates, zones: PlacedZones | None, stack: Stack) -> ScreeningSurveys:
        strides, spread = sample_strides(zones, stack.grid, stack.covered_cells), cells.factors.model
        # Blunders must stand clear of the noise on steep ground too.
        sigmas = np.hypot(cells.noise[0], cells.noise[1:]) * spread.scale * np.quantile([1, *spread.slope.factor], 0.7)
        screenings = (Screening(Limits.of(stack.grid, sigma), strides, None) for sigma in sigmas.tolist())
        return cls(cells.dates[0], dict(zip(cells.dates[1:], screenings, strict=True)))

    def begin(self) -> None:
        self._running = [screening.start() for screening in self.later.values()]

    def add(self, block: Block) -> None:
        for date, screening in zip(self.later, self._running, strict=True):
            screening.add(block.as_pair(block[date], block[self.earliest]))

    def summary(self) -> Summary:
        return by_rider(enumerate(self._running))

    def layers(self, stack: Stack, summary: Summary) -> dict[str, Outliers]:
        """By their names in a stack."""
        pairs = (replace(stack, models={DEM: stack[date], REFERENCE: stack[self.earliest]}) for date in self.later)
        return {
            outliers_of(date): Outliers.of(pair, screening, of_rider(summary, number))
            for number, ((date, screening), pair) in enumerate(zip(self.later.items(), pairs, strict=True))
        }
