"""Each cell's rate, for the sums over the zones, for the files and for `to_rasters` alike."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demcompare.align.stack import Block
from demcompare.arrays import Array, Floats
from demcompare.engine.rasters import DerivedRaster
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.dates import years_since_first
from demcompare.io.output.writers import Content
from demcompare.kernels import rates
from demcompare.registration.applying import corrected
from demcompare.registration.correction import Correction
from demcompare.workflows.change.blocks import Sigmas, TerrainShape

RASTERS = {"rate": rates.RATE, "rate_se": rates.STANDARD_ERROR, "count": rates.COUNT}
_CELLS_IN_A_BLOCK, _USUAL_EDGE = 1 << 23, 512


def content_of(name: str, grid: Grid) -> Content:
    if name == "count":
        return Content(grid, [name], unit="", dtype="uint16", nodata=0, cloud_optimised=True, quick=True)
    return Content(grid, [name], unit="m/year", cloud_optimised=True, quick=True)


def block_edge(surveys: int) -> int | None:
    """Small enough that a block of all surveys fits in memory. None if the usual one does."""
    edge = 1 << max((_CELLS_IN_A_BLOCK // surveys).bit_length() - 1 >> 1, 6)
    return edge if edge <= _USUAL_EDGE else None


def placed(delivered: Aligned, corrections: Mapping[str, Correction]) -> tuple[Aligned, Array]:
    """The corrected surveys, and the metres that each still lacks.

    Where `dz` is all that changes the heights, `CellRates` adds it, which spares a copy of every block in float64.
    """
    lifts = {date: correction.dz for date, correction in corrections.items() if not correction.all_terms}
    rest = {date: own._with(dz=0) if date in lifts else own for date, own in corrections.items()}
    aligned = corrected(delivered, rest, delivered.base, delivered.grid)
    return aligned, np.array([lifts.get(date, 0.0) for date in delivered.models])


class FittedBlock(NamedTuple):
    """Arrays have the block's halo."""

    ground: Block
    """A pair whose two models are the earliest survey of each cell."""
    heights: Floats
    """Of each survey, above the least noisy one of each cell."""
    terrain: TerrainShape
    factor: Floats
    """What the terrain multiplies every survey's noise by."""
    lines: Array
    dropped: Array


@dataclass(frozen=True, eq=False)
class CellRates:
    """Arrays have an entry for each survey."""

    dates: Sequence[str]
    noise: Array
    bends: Array
    offsets: Array
    """How far each lies above the earliest on stable ground, where no correction has removed that."""
    lifts: Array
    """What must be added to its heights in a block."""
    factors: Sigmas

    @functools.cached_property
    def years(self) -> Array:
        return years_since_first(self.dates)

    def _composite(self, block: Block, order: Iterable[int]) -> Floats:
        """Each cell from the first of these surveys that has it."""
        heights, lifts = np.full(block.padded.shape, np.nan, np.float32), (self.lifts - self.offsets).tolist()
        for survey in order:
            if not (lacking := np.isnan(heights)).any():
                break
            np.add(block[self.dates[survey]], lifts[survey], out=heights, where=lacking, casting="same_kind")
        return heights

    def fit(self, block: Block) -> FittedBlock:
        shape, best = block.padded.shape, self._composite(block, np.argsort(self.noise, kind="stable"))
        earliest = self._composite(block, range(len(self.dates)))
        pair = block.as_pair(earliest, earliest)
        inner = TerrainShape.of(pair, block.padded.padded(-1, -1))
        terrain = TerrainShape(*(np.pad(layer, 1, constant_values=np.nan) for layer in inner))
        heights, factor = np.empty((len(self.dates), *shape), np.float32), self.factors.of(terrain)
        base = best if block.selected is None else np.where(block.selected, best, np.nan)
        for date, lift, layer in zip(self.dates, self.lifts.tolist(), heights, strict=True):
            np.subtract(block[date], base, out=layer, casting="same_kind")
            layer += lift
        lines, dropped = np.empty((rates.LINE_TERMS, *shape)), np.zeros(heights.shape, np.int8)
        cell = min(ground.central_cell_size(block.grid))
        rates.fit_lines(heights, self.years, self.noise, self.bends, factor, cell, lines, dropped)
        return FittedBlock(pair, heights, terrain, factor, lines, dropped)

    def _layer(self, term: int, block: Block, window: Window) -> Array:
        return np.asarray(block.once(self.fit).lines[term][window.within(block.padded)])

    def rasters(self, grid: Grid) -> dict[str, DerivedRaster]:
        return {
            name: DerivedRaster(content_of(name, grid), functools.partial(self._layer, term), rates.REACH)
            for name, term in RASTERS.items()
        }
