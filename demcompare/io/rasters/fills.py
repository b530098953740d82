"""Fills: untagged voids such as -999 or -400, which in another model would be real heights.

A few fixed windows of a source tell which heights it has. Whether a cell is a fill then follows from its value alone,
so neither the file's layout nor the size of a block changes the answer. The windows are read only once an unusual
height is met, which in most models is never.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window, spread_points
from demcompare.io.rasters.decoding import USUAL_METRES, Decoding

FILL_GAP = 300.0
"""A fill lies more metres than this from the source's heights."""
_WINDOWS, _EDGE, _TRIES = 12, 64, 256
_SHARED, _MOST_FILLS, _LOWEST_LAND = 16, 3, -500.0
_NINES = [(10**digits - 1) / 10**decimals for digits in range(2, 8) for decimals in range(digits - 1)]
_RESCALED = [code * factor for code in (9999, 32767, 32768) for factor in (0.01, 0.1, 0.3048, 1200 / 3937)]
"""The usual void values, once someone has converted the heights to metres."""
_CODES = [*_NINES, *_RESCALED, *(int(digit * n) for digit in "12345678" for n in range(3, 7))]


def sample_windows(grids: Sequence[Grid]) -> Iterator[list[tuple[int, Window]]]:
    """Well-spread squares of a mosaic. Each is given as the tiles that it meets: their number, and its place there."""
    x, y = np.array([(grid.transform.c, grid.transform.f) for grid in grids]).T
    starts = np.round(grids[0].transform.invert(x, y)[::-1]).T.astype(np.int64)
    starts -= starts.min(axis=0)
    shapes, spread = np.array([grid.shape for grid in grids]), spread_points(_TRIES)
    # Points over the whole extent may miss tiles that lie far apart, so points within tiles follow.
    owners, ends = np.arange(_TRIES) % len(grids), starts + shapes
    points = np.concatenate([spread * ends.max(axis=0), starts[owners] + spread * shapes[owners]])
    corners = dict.fromkeys(map(tuple, (points // _EDGE * _EDGE).astype(np.int64).tolist()))

    def in_tiles(top: int, left: int) -> list[tuple[int, Window]]:
        met = np.flatnonzero(((starts - _EDGE < (top, left)) & (ends > (top, left))).all(axis=1)).tolist()
        return [(tile, Window.of((_EDGE, _EDGE)).moved(*((top, left) - starts[tile]).tolist())) for tile in met]

    return itertools.islice(filter(None, itertools.starmap(in_tiles, corners)), _WINDOWS)


@dataclass(frozen=True)
class Fills:
    """Which values of one source are fills."""

    lowest: float
    highest: float
    """Of the sampled heights, in metres."""
    sampled: Array
    """The metres that are fills in some window."""
    codes: Sequence[float]
    multiple: int | None
    """Fills that the windows missed: stored magnitudes, and any multiple of this."""

    @classmethod
    def of(cls, windows: Sequence[Floats], decoding: Decoding) -> Fills:
        sampled = np.concatenate([_fills_in(window, decoding) for window in windows])
        heights = np.sort(np.concatenate(windows, axis=None))
        heights = heights[~np.isnan(heights) & ~np.isin(heights, sampled)]
        # A few blunders must not widen the range until it holds a fill.
        trimmed = min(_SHARED, len(heights) // 100)
        ends = heights[[trimmed, -1 - trimmed]] if len(heights) else np.zeros(2)
        whole, on_land = not (decoding.as_stored(heights) % 1).any(), not _unusual(ends).any()
        # A sea floor, or a model in another unit, goes on beyond the windows and has round values there.
        multiple = (100 if whole else 1) if on_land and len(windows) == _WINDOWS else None
        return cls(float(ends[0]), float(ends[1]), sampled, _NINES if whole and not on_land else _CODES, multiple)

    def among(self, metres: Floats, decoding: Decoding) -> Flags:
        fills = _unusual(metres) & ((metres < self.lowest - FILL_GAP) | (metres > self.highest + FILL_GAP))
        far = metres[fills]
        stored = decoding.as_stored(far)
        is_round = self.multiple is not None and stored % self.multiple == 0
        fills[fills.copy()] = np.isin(far, self.sampled) | _is_one_of(self.codes, stored) | is_round
        return fills


def _fills_in(window: Floats, decoding: Decoding) -> Array:
    """Unusual values that many cells share, or that are codes, with a gap between them and the window's ground."""
    values, counts = np.unique(window[~np.isnan(window)], return_counts=True)
    stored = decoding.as_stored(values)
    is_code = _is_one_of(_CODES, stored)
    suspect = _unusual(values) & (is_code | (counts >= _SHARED))
    # Fills may lie close together, as -888 and -999 do.
    groups = np.cumsum(np.diff(values, prepend=values[:1]) > FILL_GAP)
    is_ground = np.isin(groups, groups[~suspect]) | (np.bincount(groups)[groups] > _MOST_FILLS)
    if is_ground.any():
        return values[~is_ground]
    # The Dead Sea is as flat as a fill, and may be all that a window has.
    no_lake = (values < _LOWEST_LAND) | (values > 0) | (stored % 100 == 0)
    return np.asarray(values[is_code | ((counts == window.size) & no_lake)])


def _unusual(metres: Array) -> Flags:
    return np.asarray((metres <= USUAL_METRES[0]) | (metres >= USUAL_METRES[1]))


def _is_one_of(magnitudes: Sequence[float], stored: Array) -> Flags:
    return np.isin(np.abs(stored), np.array(magnitudes, np.float32))
