"""Standardised errors of stable ground, summed over squares of every size, for the variogram.

At each size, groups of 4 x 4 squares are kept on a lattice that is fixed to the grid. From the size at which all
squares fit, none is left out, and larger ones are made from those.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.spread import add_standardised
from demcompare.stats import variogram
from demcompare.stats.tally import Summary, Tally
from demcompare.stats.variogram import Semivariance, SquareSums
from demcompare.workflows.change.blocks import SQUARE, ZonedBlock

OUTLIER = 6.0
"""Sigmas. Beyond it a cell is taken to have changed, and stays out of the squares' means."""
_GROUP, _MOST_SQUARES = 4, 70_000


@dataclass(frozen=True)
class StableSquares:
    centre: float
    strides: Sequence[int]
    """For each level, every so-manyth group is kept each way. The last is 1."""

    @classmethod
    def of(cls, centre: float, stable_cells: float) -> StableSquares:
        strides: list[int] = []
        while not strides or strides[-1] > 1:
            edge = 1 << len(strides)
            strides.append(math.ceil(math.sqrt(stable_cells / edge**2 / _MOST_SQUARES)))
        return cls(centre, strides)

    def summarise(self, block: ZonedBlock, dh: Array, sigma: Array) -> Summary:
        window, stable = block.squares, block.stable
        by_square = np.zeros((3, -(-window.height // SQUARE), -(-window.width // SQUARE)))
        add_standardised(dh, sigma, stable, self.centre, OUTLIER, SQUARE, by_square)
        found = {"stable": Tally.dense(by_square[1:].sum(axis=(1, 2)))}

        def standardised(cells: tuple[Array, ...]) -> Array:
            return np.where(stable[cells], (dh[cells] - self.centre) / sigma[cells], np.nan)

        for level, stride in enumerate(self.strides) if by_square[1:].any() else ():
            step = SQUARE if 1 << level >= SQUARE else 1
            places = (np.arange(window.top, window.bottom, step), np.arange(window.left, window.right, step))
            rows, columns = (each[(each >> level) // _GROUP % stride == 0] for each in places)
            if not (len(rows) and len(columns)):
                continue
            index = np.ix_((rows - window.top) // step, (columns - window.left) // step)
            if step == 1:
                within = np.abs(errors := standardised(index)) <= OUTLIER
                sums = np.array([np.where(within, errors, 0), within])
            else:
                sums = by_square[:2, index[0], index[1]]
            firsts = [np.flatnonzero(np.diff(each >> level, prepend=-1)) for each in (rows, columns)]
            sums = np.add.reduceat(np.add.reduceat(sums, firsts[0], axis=1), firsts[1], axis=2)
            rows, columns = rows[firsts[0]], columns[firsts[1]]
            keys, filled = (rows[:, None] >> level << 31) + (columns >> level), sums[1] > 0
            found[f"squares/{level}"] = Tally.of(keys[filled], sums[1][filled], sums[0][filled])
            # The corner cell of each square, where this block has it.
            corners = standardised(np.ix_(rows - window.top, columns - window.left))
            known = ~np.isnan(corners) & ((rows[:, None] | columns) % (1 << level) == 0)
            found[f"cells/{level}"] = Tally.of(keys[known], np.ones(known.sum()), corners[known])
        return found

    def _squares(self, summary: Summary, kind: str, level: int) -> SquareSums:
        tally = summary.get(f"{kind}/{level}") or Tally.of(np.zeros(0), np.zeros(0), np.zeros(0))
        return SquareSums(1 << level, tally.keys >> 31, tally.keys & ((1 << 31) - 1), tally.sums[:, 0], tally.counts)

    def whole(self, summary: Summary) -> SquareSums:
        """The smallest squares of which none is left out."""
        return self._squares(summary, "squares", len(self.strides) - 1)

    def semivariances(self, summary: Summary) -> list[Semivariance]:
        """Of cells, from one apart to half the extent; and of the means of neighbouring squares."""
        found, last, squares = list[Semivariance](), len(self.strides) - 1, self.whole(summary)
        for level in range(last):
            found += variogram.of_cells(self._squares(summary, "cells", level), [1, 3] if level == 0 else [1])
            found += variogram.of_squares(self._squares(summary, "squares", level)) if level else []
        span = max(np.ptp(squares.rows), np.ptp(squares.columns), 2) / 2 if len(squares.rows) else 1
        steps = np.unique(np.round(np.geomspace(1, span, 2 + int(2 * math.log2(span)))).astype(int)).tolist()
        found += variogram.of_cells(self._squares(summary, "cells", last), steps)
        while len(squares.rows) > 3:
            found += variogram.of_squares(squares) if squares.edge > 1 else []
            squares = squares.doubled()
        return found
