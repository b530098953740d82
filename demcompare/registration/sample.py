"""Windows of both models, and the cells drawn from them for a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.shift_fit import shifted_heights
from demcompare.registration.frame import Frame
from demcompare.registration.robust import median

EDGE = 128
MARGIN = 64
"""The reference is read this many cells around each window, which bounds the shift that is searched."""
REACH = MARGIN - 4
_DISTRICTS = 64


@dataclass(frozen=True)
class SampledPatch:
    window: Window
    dem: Array
    reference: Array
    """It includes the margin. Masks apply to the reference, since they are drawn where things truly are."""

    @classmethod
    def read(cls, pair: Stack, cache: ChunkCache, window: Window) -> SampledPatch:
        full = Window(window.top, window.top + EDGE, window.left, window.left + EDGE)
        # The stack has no cells for the part of `full` that a short window leaves.
        around, whole = window.padded(MARGIN, MARGIN), full.padded(MARGIN, MARGIN)
        dem = np.full((EDGE, EDGE), np.nan)
        if (selected := pair.selection.read(around, cache)) is None or selected.any():
            dem[window.within(full)] = pair[DEM].read(window, cache)
        if np.isnan(dem).all():
            return cls(full, dem, np.full((1, 1), np.nan))
        reference = _bridged(_bridged(pair[REFERENCE].read(around, cache)))
        if selected is not None:
            reference[~selected] = np.nan
        lacking = (0, whole.bottom - around.bottom), (0, whole.right - around.right)
        return cls(full, dem, np.pad(reference, lacking, constant_values=np.nan))

    def smoothed(self) -> SampledPatch:
        """Both models, blurred alike. A wall becomes a ramp, whose position can be told to a fraction of a cell."""
        from scipy import ndimage

        def blurred(heights: Array) -> Array:
            return np.asarray(ndimage.gaussian_filter(heights, 1.0, mode="constant", cval=np.nan, radius=2))

        return replace(self, dem=blurred(self.dem), reference=blurred(self.reference))

    @property
    def useful(self) -> bool:
        return not np.isnan(self.reference).all()


@dataclass(frozen=True)
class SampledCells:
    """Cells of the DEM, each with its place in a stack of the patches' references."""

    stack: Array
    dem: Array
    east: Array
    north: Array
    columns: Array
    rows: Array
    turn: Array
    """For each cell, the matrix from a shift in cells at the centre of the grid to the shift here.

    A shift has two more terms if the cells may be turned: see `turnable`.
    """
    district: Array
    """Compact groups of cells, of about equal size."""

    @classmethod
    def draw(cls, patches: Sequence[SampledPatch], grid: Grid, frame: Frame, most: int) -> SampledCells:
        """At most so many of the patches' valid cells, chosen at random."""
        dem = np.array([patch.dem for patch in patches])
        valid = np.flatnonzero(~np.isnan(dem))
        chosen = np.sort(np.random.default_rng(0).permutation(valid)[:most])
        index, rows, columns = np.unravel_index(chosen, dem.shape)
        tops, lefts = np.array([patch.window[::2] for patch in patches]).T
        grid_rows, grid_columns = tops[index] + rows, lefts[index] + columns
        east, north = frame.metres(*grid.transform.apply(grid_columns + 0.5, grid_rows + 0.5), grid.crs)
        here = [frame.from_metres(grid, middle) for middle in zip(lefts + EDGE / 2, tops + EDGE / 2, strict=True)]
        return cls(
            stack=np.concatenate([patch.reference for patch in patches]),
            dem=dem.ravel()[chosen],
            east=east,
            north=north,
            columns=columns + MARGIN + 0.5,
            rows=index * (EDGE + 2 * MARGIN) + rows + MARGIN + 0.5,
            turn=(np.array(here) @ np.linalg.inv(frame.from_metres(grid)))[index],
            district=districts_of(grid_columns, grid_rows),
        )

    def only(self, chosen: Array | slice) -> SampledCells:
        parts = (np.ascontiguousarray(getattr(self, field.name)[chosen]) for field in fields(self)[1:])
        return type(self)(self.stack, *parts)

    def thinned(self, most: int) -> SampledCells:
        return self.only(slice(None, None, -(-len(self.dem) // most)))

    def turnable(self, from_metres: Array, centre: complex, arm: float) -> SampledCells:
        """With two further terms: a stretch and a turn about `centre`, each times `arm`."""
        east, north = (self.east - centre.real) / arm, (self.north - centre.imag) / arm
        further = np.array([[east, -north], [north, east]]).transpose(2, 0, 1)
        return replace(self, turn=np.concatenate([self.turn, self.turn @ from_metres @ further], axis=2))

    @staticmethod
    def joined(districts: Array) -> Array:
        """Numbers of districts of twice the size, between which errors are more nearly independent."""
        return districts % (_DISTRICTS // 2)

    def reference(self, shift: Array) -> tuple[Array, Array]:
        """The reference's heights where the shift puts the cells, and their derivatives by the shift."""
        moved = (self.turn.reshape(-1, len(shift)) @ shift).reshape(-1, 2)
        heights, gradient = np.empty(len(moved)), np.empty((len(moved), len(shift)))
        shifted_heights(self.stack, self.columns, self.rows, moved, self.turn, heights, gradient)
        if len(shift) > 2:
            # Beyond its margin, the stack holds another patch.
            heights[np.abs(moved).max(axis=1) > MARGIN - 3] = np.nan
        return heights, gradient


def _bridged(heights: Array) -> Array:
    """With each void filled that lies between two opposite neighbours: interpolating needs sixteen cells."""
    framed = np.pad(heights, 1, constant_values=np.nan)
    rows, columns = np.nonzero(np.isnan(heights))
    steps = (0, 1), (1, 0), (1, 1), (1, -1)
    pairs = [framed[rows + 1 + j, columns + 1 + i] + framed[rows + 1 - j, columns + 1 - i] for j, i in steps]
    with np.errstate(invalid="ignore"):
        heights[rows, columns] = np.nansum(pairs, axis=0) / (2 * np.isfinite(pairs).sum(axis=0))
    return heights


def districts_of(columns: Array, rows: Array) -> Array:
    """Compact groups of about equal size, by halving along the longer side."""
    district, groups = np.zeros(len(columns), np.int64), [np.arange(len(columns))]
    for level in range(_DISTRICTS.bit_length() - 1):
        halves = []
        for members in filter(len, groups):
            along = max(columns[members], rows[members], key=np.ptp)
            beyond = along > median(along)
            halves += [members[~beyond], members[beyond]]
            district[halves[-1]] += 1 << level
        groups = halves
    return district
