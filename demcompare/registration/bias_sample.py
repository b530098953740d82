"""A bounded, even sample of the compared cells, with what a bias may depend on. It rides on any pass."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Block, Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags
from demcompare.engine.passes import Analysis
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo
from demcompare.kernels.biases import KEY_BITS, REACH, one_in_each_square, shape_at
from demcompare.registration import curvature
from demcompare.registration.frame import Frame
from demcompare.registration.terms.term import Places
from demcompare.stats.tally import Rows, Summary, lowest

FOLDS = 5
LEAST_CELLS = 300
_MORE_WITH_MASKS = 6
"""It is not known beforehand how many cells the masks leave, so that many more are tried."""
_BILINEAR_BLUR = 0.2
"""Cells squared. It is an eighth midway between cells, and somewhat more of a curvature that is smoothed."""
_LEAST_DISTRICT = 24
"""Cells. Across a narrow strip, one district would be predicted by the noise of the next."""


@dataclass
class BiasSampler(Analysis):
    name = "sample for biases"
    halo = Halo(REACH, REACH)

    frame: Frame
    edge: int
    """One cell is tried in each square of so many."""
    most: int
    max_dh: float | None = None
    within: Callable[[Block], Flags | None] | None = None
    """Gives the cells that count, where those are not all that the masks leave."""
    blurs: tuple[float, float] = (0.0, 0.0)
    """The most that bilinear resampling has added to the DEM and to the reference, as a multiple of the curvature."""

    @classmethod
    def over(
        cls,
        stack: Stack,
        frame: Frame,
        most: int,
        max_dh: float | None = None,
        within: Callable[[Block], Flags | None] | None = None,
        cells: float | None = None,
    ) -> BiasSampler:
        """`cells` is how many will be read, if not all of the overlap."""
        is_masked = within is not None or bool(stack.selection.included or stack.selection.excluded)
        tried = most * (_MORE_WITH_MASKS if is_masked else 1)
        edge = max(math.isqrt(int((cells or stack.overlap_cells) / tried)), 1)
        return cls(frame, edge, most, max_dh, within, (_blur(stack[DEM], frame), _blur(stack[REFERENCE], frame)))

    def begin(self) -> None:
        self._parts: list[Array] = []

    def add(self, block: Block) -> None:
        window = block.window
        tried = np.empty((3, (window.height // self.edge + 2) * (window.width // self.edge + 2)), np.int64)
        tried = tried[:, : one_in_each_square(*window, self.edge, tried)]
        cells = tried[0] - block.padded.top, tried[1] - block.padded.left
        dem, reference = block[DEM], block[REFERENCE]
        dh = np.subtract(dem[cells], reference[cells], dtype=np.float64)
        counts = np.abs(dh) <= (self.max_dh or np.finfo(np.float32).max)
        if (selected := block.once(self.within) if self.within else block.selected) is not None:
            counts &= selected[cells]
        if len(chosen := np.flatnonzero(counts)) > self.most:
            chosen = chosen[tried[2, chosen] <= np.partition(tried[2, chosen], self.most)[self.most]]
        rows, columns = cells = cells[0][chosen], cells[1][chosen]
        table, (spacing, filters) = np.empty((14, len(chosen))), _filters(self.frame, block.grid)
        table[:3], table[3], table[4] = tried[:, chosen], dh[chosen], reference[cells]
        table[5] = dem[cells] - block.as_read[DEM][cells]
        shape_at(dem, rows, columns, spacing, filters, table[6:10])
        shape_at(reference, rows, columns, spacing, filters, table[10:])
        self._parts.append(table)

    def summary(self) -> Summary:
        if not self._parts:
            return {}
        table = np.hstack(self._parts)
        keys = (table[0].astype(np.int64) << KEY_BITS) + table[1].astype(np.int64)
        order = np.argsort(keys)
        kept = order[lowest(table[2, order], self.most)]
        return {"cells": Rows.from_columns(keys[kept], list(table[3:, kept]), self.most, table[2, kept])}

    def sample(self, summary: Summary, grid: Grid) -> BiasSample | None:
        """None if there are too few cells to tell anything by."""
        if (tally := summary.get("cells")) is None:
            return None
        table = np.vstack([*np.divmod(tally.keys, 1 << KEY_BITS), tally.sums.T])
        # Flattened water agrees with itself exactly, at whatever level each model gave it.
        land = (table[[5, 6, 9, 10]] != 0).any(axis=0)
        table = table[:, land] if land.sum() >= LEAST_CELLS else table
        return BiasSample.of(table, grid, self) if table.shape[1] >= LEAST_CELLS else None


def _blur(surface: Surface, frame: Frame) -> float:
    if surface.method != "bilinear":
        return 0.0
    return _BILINEAR_BLUR * float(frame.spacing(surface.grid).max()) ** 2 / surface.storage().source_cells_per_cell


@functools.lru_cache(maxsize=16)
def _filters(frame: Frame, grid: Grid) -> tuple[Array, Array]:
    spacing = frame.spacing(grid)
    return spacing, curvature.filters(spacing)


@dataclass(frozen=True)
class BiasSample:
    """Its cells are in the order of their folds."""

    grid: Grid
    rows: Array
    columns: Array
    dh: Array
    places: Places
    """With the reference's height and curvature, which do not share the DEM's noise."""
    own: Places
    """With the DEM's, which do not share the reference's."""
    districts: Array
    """About 25 large ones. A fold is some that lie apart."""
    folds: Array
    cell: float
    """Metres."""
    blurs: tuple[float, float]

    @classmethod
    def of(cls, table: Array, grid: Grid, sampler: BiasSampler) -> BiasSample:
        (districts, folds), frame = _districts(table[1], table[0]), sampler.frame
        order = np.argsort(folds.astype(np.uint8), kind="stable")
        table = np.ascontiguousarray(table[:, order])
        rows, columns, dh, heights, adjusted = table[:5]
        east, north = frame.metres(*grid.transform.apply(columns + 0.5, rows + 0.5), grid.crs)
        # The mean of both gradients leaves nothing of second order in a shift.
        gradient, cell = frame.from_metres(grid).T @ (table[5:7] + table[9:11]) / 2, float(frame.spacing(grid).min())
        # Terms are applied before any change of datum.
        heights, smoothings = heights - np.median(adjusted), [cell * cells for cells in curvature.SMOOTHINGS]
        places = Places(east, north, heights, dict(zip(smoothings, table[11:], strict=True)), gradient, True)
        own_curvature = dict(zip(smoothings, table[7:9], strict=True))
        own = replace(places, height=heights + dh, curvature=own_curvature, of_reference=False)
        cells = rows.astype(np.int64), columns.astype(np.int64)
        return cls(grid, *cells, dh, places, own, districts[order], folds[order], cell, sampler.blurs)

    def thinned(self, most: int) -> BiasSample:
        chosen = np.sort(np.random.default_rng(0).permutation(len(self.dh))[:most])
        columns = {name: getattr(self, name)[chosen] for name in ("rows", "columns", "dh", "districts", "folds")}
        return replace(self, **columns, places=self.places.only(chosen), own=self.own.only(chosen))


def _districts(columns: Array, rows: Array) -> tuple[Array, Array]:
    """Each cell's district, of equal sizes along and across the area, and its fold."""
    spreads, directions = np.linalg.eigh(np.cov(columns, rows))
    # In a square area, the principal axes would be those of chance.
    across, along = (directions.T if spreads[1] > 2 * spreads[0] else np.eye(2)) @ (columns, rows)
    strips = int(np.clip(math.sqrt(12 * max(spreads[0], 0)) / _LEAST_DISTRICT, 1, FOLDS))
    lengths = max(FOLDS, FOLDS**2 // strips // 2) if strips > 1 else FOLDS**2 // 2

    def shares(positions: Array, count: int) -> Array:
        return np.searchsorted(np.quantile(positions[::7], np.arange(1, count) / count), positions)

    first, second = shares(along, lengths), shares(across, strips)
    return first * strips + second, (first + 2 * second) % FOLDS
