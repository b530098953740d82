"""The one pass over all surveys: the sums of each zone, and each survey's errors on stable ground."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.align.stack import REFERENCE, Block
from demcompare.analyses.overview import overview_cells
from demcompare.engine.passes import Analysis
from demcompare.kernels import rates
from demcompare.stats.tally import Pile, Summary, Tally
from demcompare.workflows.change.blocks import HALO, TerrainShape, ZonedBlock
from demcompare.workflows.change.measuring import ZoneSums
from demcompare.workflows.change.stable_ground import OUTLIER, StableSquares
from demcompare.workflows.series.cells import CellRates, FittedBlock
from demcompare.workflows.series.terrain_bias import IN_ZONES


def outliers_of(date: str) -> str:
    """The name in a stack of the layer of blunders in the change from the earliest survey to this one."""
    return f"outliers/{date}"


def of_survey(summary: Summary, number: int) -> Summary:
    return {name.partition("/")[2]: tally for name, tally in summary.items() if name.startswith(f"{number}/")}


@dataclass
class Measuring(Analysis):
    """A survey's errors are taken against the best survey of each cell, which cancels between any two.

    So they are summed once for each survey, and not for each pair.
    """

    name = "rates and volumes"
    halo = HALO
    overhangs = True

    cells: CellRates
    zones: ZoneSums
    stable: StableSquares
    biased: bool
    """Whether any pair has a `TerrainBias`."""
    mapped: bool

    def begin(self) -> None:
        self._pile = Pile()

    def add(self, block: Block) -> None:
        fitted = block.once(self.cells.fit)
        if not (window := (zoned := ZonedBlock(fitted.ground)).squares).cells:
            return
        own, cells = window.within(block.padded), self.cells
        lines, factor, heights = fitted.lines[:, *own], fitted.factor[own].copy(), fitted.heights[:, *own]
        # Against the best survey of a cell, none has more than twice its own variance.
        errors = self.stable.summarise_each(zoned, heights, factor, cells.offsets, OUTLIER * np.sqrt(2) * cells.noise)
        summary = {f"{number}/{name}": tally for number, part in enumerate(errors) for name, tally in part.items()}
        counts, valid = [layer.size - np.count_nonzero(np.isnan(layer)) for layer in heights], lines[rates.COUNT]
        summary["coverage"] = Tally.dense(np.array([*counts, np.count_nonzero(valid)]))
        if zoned.runs is None or len(zoned.runs.table):
            # Cells with two dates have no rate, but a part in the errors of a volume.
            rate = np.where(np.isnan(lines[rates.RATE]) & (valid > 1), 0, lines[rates.RATE])
            terrain = TerrainShape(*(layer[own].copy() for layer in fitted.terrain))
            summary |= self.zones.summarise(zoned, rate, factor, terrain) | self._by_survey(block, zoned, fitted)
            if self.biased:
                runs, area = self.zones.cover(zoned)
                summary["covariates"] = IN_ZONES.summarise(fitted.ground, window, terrain, rate, runs, area)[0]
        if self.mapped:
            pixels, drawn = overview_cells(block.grid, window)
            layers = *(lines[term] for term in (rates.RATE, rates.STANDARD_ERROR, rates.COUNT)), zoned[REFERENCE]
            values, known = np.stack([layer[drawn] for layer in layers], axis=-1), valid[drawn] > 0
            summary["overview"] = Tally.of(pixels[known], np.ones(known.sum()), values[known])
        self._pile = self._pile.plus(summary)

    def _by_survey(self, block: Block, zoned: ZonedBlock, fitted: FittedBlock) -> Summary:
        (runs, area), cells = self.zones.cover(zoned), self.cells
        own = zoned.squares.within(block.padded)
        corner, shape = (own[0].start, own[1].start), (len(runs.numbers), len(cells.dates))
        shares, changes = np.zeros((*shape, len(rates.SHARES))), np.zeros((*shape, len(rates.CHANGES)))
        heights, rated = fitted.heights, np.zeros(len(runs.numbers))
        rates.add_shares(
            runs.table, corner, heights, fitted.dropped, cells.years, cells.noise, fitted.factor, fitted.lines, area,
            shares, rated,
        )  # fmt: skip
        for number, date in enumerate(cells.dates):
            layer = outliers_of(date)
            if layer in block.stack.layers and (faults := block.at(layer, zoned.squares)) is not None:
                heights = heights.copy() if heights is fitted.heights else heights
                heights[number][own][faults > 0] = np.nan
        rates.add_changes(runs.table, corner, heights, fitted.factor, area, changes)
        tables = {"shares": shares, "changes": changes, "rated": rated}
        return {
            name: Tally.of(runs.numbers, np.zeros(shape[0]), table.reshape(shape[0], -1))
            for name, table in tables.items()
        }

    def summary(self) -> Summary:
        return self._pile.merged()
