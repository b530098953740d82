"""Where a window of a tile lacks fine detail.

The roughness of real ground doubles or triples as the lag doubles. Where detail was lost, it starts lower and grows
faster. Blocks that are suspect by this measure are searched for the lines of an old grid. Without such lines, it takes
a growth that ground does not have.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.geo.window import Window
from demcompare.kernels.detail import block_roughness, rounding_step
from demcompare.workflows.accept.cells import CellWindow, row_medians
from demcompare.workflows.accept.checks.inside.areas import fullest_square, outline_of_blocks
from demcompare.workflows.accept.checks.inside.old_grid import period_of_bends, period_of_jumps

_BLOCK, _LEAST_BLOCKS = 64, 3
_LAGS_OF_THE_SCREEN, _LAGS = 2, 5
_PATCH, _MOST_MISSES = 3, 2
"""So many blocks square are searched for an old grid at a time, until so many searches of a window found none."""
_SECOND_OF_ROUNDING, _FOURTH_OF_ROUNDING = (math.sqrt(squares / 12 * 2 / math.pi) for squares in (6, 70))
"""The mean absolute second and fourth differences of the errors of rounding to steps of 1."""
_FINEST_OWED = 0.01
"""Detail that rounding to this step would hide is not missed."""
_LEAST_GROWTH, _USUAL_GROWTH, _SUSPECT_GROWTH, _MOST_SUSPICION = 1.3, 2.0, 2.75, 3.6
"""Of roughness, as the lag doubles."""
_DOUBTFUL = 3.1
"""A growth that counts where most of the delivery is coarse."""
_BARE, _NEARLY_BARE = 1.25, 2.5
"""Roughness, as a multiple of the least that rounding lets be measured."""
_SMOOTH_GROWTH, _BARE_GROWTH = 4.5, 3.3
"""Radar models reach 4 by themselves. The second holds where only rounding is left from cell to cell."""
_STEPPED_REPEATS, _LEVEL_REPEATS = 0.38, 0.997
"""Shares of the cells that are equal to the next."""


class Roughness:
    """Of a window, in blocks of about 64 x 64 cells, at lags of 1, 2, 4 and so on. Arrays are by lag, then by block."""

    @classmethod
    def of(cls, cells: CellWindow) -> Roughness:
        """Measures the long lags only if the short ones raise a suspicion."""
        screen = cls(cells, _LAGS_OF_THE_SCREEN)
        return cls(cells, _LAGS) if screen.suspect.sum() >= _LEAST_BLOCKS else screen

    def __init__(self, cells: CellWindow, lags: int) -> None:
        self.cells, self.step = cells, rounding_step(cells.padded)
        self.rows, self.columns = (
            np.linspace(0, edge, max(round(edge / _BLOCK), 1) + 1).astype(int) for edge in cells.window.shape
        )
        sizes = np.outer(np.diff(self.rows), np.diff(self.columns))
        self.measured, fine = np.empty((lags, *sizes.shape)), np.empty((3, *sizes.shape))
        block_roughness(cells.padded, self.rows + cells.halo, self.columns + cells.halo, self.measured, fine)
        self.judged = ~np.isnan(self.measured[:2]).any(axis=0) & (fine[2] < _LEVEL_REPEATS)
        if cells.expected is not None:
            by_row = np.add.reduceat(cells.expected[::4], self.columns[:-1], axis=1, dtype=np.int32)
            self.judged &= 4 * np.add.reduceat(by_row, self.rows[:-1] // 4) >= sizes / 2
        self.judged_cells = int(sizes[self.judged].sum())

        self.real = _without(self.measured, _FOURTH_OF_ROUNDING * self.step)
        least = 0.6 * _FOURTH_OF_ROUNDING * max(self.step, _FINEST_OWED)
        roughness = np.maximum(self.real, least) / least
        self.growth, self.bare = roughness[1:] / roughness[:-1], roughness[0] <= _BARE
        # A smooth hill grows fast over long lags too, but has a rough surface.
        lost = np.logical_and.accumulate((roughness[:-1] <= _BARE) | (self.growth >= _SUSPECT_GROWTH))
        self.growth_from_smooth = np.nan_to_num(self.growth)
        self.growth_from_smooth[1:] *= lost[:-1]

        # The creases of a bilinear surface are rough to fourth differences, but not to second ones.
        near, far = _without(fine[:2], _SECOND_OF_ROUNDING * self.step)
        suspicion = np.fmax(
            far / np.maximum(near, 1e-9), self.growth_from_smooth.max(axis=0) * _SUSPECT_GROWTH / _BARE_GROWTH
        )
        self.smooth = self.judged & ((roughness[0] <= _NEARLY_BARE) | (suspicion >= _SUSPECT_GROWTH))
        self.stepped = self.judged & (fine[2] >= _STEPPED_REPEATS)
        self.suspect = self.smooth | self.stepped
        suspicion[self.bare | self.stepped] = _MOST_SUSPICION
        self.suspicion = np.where(self.suspect, suspicion.clip(_SUSPECT_GROWTH, _MOST_SUSPICION), 0)
        self.doubtful_cells = int(sizes[self.suspicion >= _DOUBTFUL].sum())

    def resampled(self) -> Iterator[tuple[Flags, float]]:
        """Searches the most suspect patches for an old grid. Gives the blocks around each, and the old cell size."""
        unsearched, misses = self.suspicion.copy(), 0
        while misses < _MOST_MISSES and unsearched.any():
            patch = fullest_square(unsearched, _PATCH)
            if self.suspect[patch.slices].sum() < max(_LEAST_BLOCKS, self.judged[patch.slices].sum() / 3):
                return
            if factor := self._old_cell_size(patch):
                marked = self._alike_around(patch)
                yield marked, factor
                unsearched[marked] = 0
            else:
                unsearched[patch.slices], misses = 0, misses + 1

    def _old_cell_size(self, patch: Window) -> float | None:
        step, smooth, stepped = max(self.step, _FINEST_OWED), self.smooth[patch.slices], self.stepped[patch.slices]
        if stepped.sum() >= _LEAST_BLOCKS and (factor := period_of_jumps(self._heights(patch, smooth | stepped), step)):
            return factor
        if smooth.sum() < _LEAST_BLOCKS:
            return None
        real, measured = (values[:, *patch.slices][:, smooth] for values in (self.real, self.measured))
        shares = np.nan_to_num(row_medians((real / np.maximum(measured, 1e-9)) ** 2))
        return period_of_bends(self._heights(patch, smooth), step, shares)

    def _heights(self, patch: Window, marked: Flags) -> Array:
        """The cells of a patch, with NaN outside its marked blocks."""
        rows, columns = self.rows[patch.top : patch.bottom + 1], self.columns[patch.left : patch.right + 1]
        inside = marked.repeat(np.diff(rows), axis=0).repeat(np.diff(columns), axis=1)
        return np.where(inside, self.cells.z[rows[0] : rows[-1], columns[0] : columns[-1]], np.nan)

    def _alike_around(self, patch: Window) -> Flags:
        """The suspect blocks of a patch, and those nearby that join them and are about as suspect."""
        from scipy import ndimage

        own, near = np.zeros_like(self.suspect), np.zeros_like(self.suspect)
        own[patch.slices] = self.suspect[patch.slices]
        near[patch.padded(_PATCH, _PATCH).clipped(Window.of(near.shape)).slices] = True
        alike = near & (self.suspicion >= np.median(self.suspicion[own]) - 0.5)
        return np.asarray(ndimage.binary_propagation(own, np.ones((3, 3)), own | alike))

    def smoothed(self, explained: Flags) -> Iterator[tuple[Flags, float, float]]:
        """Blocks whose roughness grows faster than ground's, their true cell size, and that growth over its limit."""
        candidates, fastest = self.smooth & ~explained, self.growth_from_smooth.max(axis=0)
        if (candidates & (fastest >= _BARE_GROWTH)).sum() < _LEAST_BLOCKS:
            return
        from scipy import ndimage

        # Long lags reach into the next blocks. A bank there says nothing of the flat ground here.
        beside_rough = ndimage.maximum_filter(np.nan_to_num(self.measured[0]), 3) > 2 * self.measured[0]
        growth = np.where(beside_rough, self.growth_from_smooth[:2].max(axis=0), fastest)
        excess = growth / np.where(self.bare & (self.step <= _FINEST_OWED), _BARE_GROWTH, _SMOOTH_GROWTH)
        framed = np.pad(np.where(self.judged, excess, np.nan), 1, constant_values=np.nan)
        usual = row_medians(np.lib.stride_tricks.sliding_window_view(framed, (3, 3)).reshape(-1, 9)).reshape(
            excess.shape
        )
        sure = candidates & (usual >= 1) & (excess >= 1)
        labels, count = ndimage.label(candidates & (self.bare | ndimage.maximum_filter(sure, 3)))
        for marked in (labels == label for label in range(1, count + 1)):
            if (core := sure & marked).sum() >= max(_LEAST_BLOCKS, marked.sum() / 4):
                by_lag = np.nan_to_num(row_medians(self.growth[:, core]), nan=_USUAL_GROWTH)
                # Stripes, furrows and dunes grow fast too, but stop at their own width.
                if by_lag.max() > _SUSPECT_GROWTH and by_lag[by_lag.argmax() :].min() >= _LEAST_GROWTH:
                    yield marked, _true_cell_size(by_lag), float(np.median(usual[core]))

    def outline(self, marked: Flags) -> bytes:
        """Of these blocks, as WKB in the tile's columns and rows."""
        rows, columns = self.rows + self.cells.window.top, self.columns + self.cells.window.left
        return bytes(outline_of_blocks(marked, rows, columns).wkb)


def _without(roughness: Array, noise: float) -> Array:
    return np.asarray(np.sqrt(np.maximum(roughness**2 - noise**2, 0)))


def _true_cell_size(growth: Array) -> float:
    """Ground that was resampled from cells of n grows as usual again from a lag of about 0.8 n."""
    falling = np.append(growth, _USUAL_GROWTH)[growth.argmax() :]
    limit = min(_BARE_GROWTH, falling[0])
    last = int(np.argmax(falling < limit)) - 1
    level = growth.argmax() + last + (falling[last] - limit) / (falling[last] - falling[last + 1])
    return float(max(2**level / 0.8, 2))
