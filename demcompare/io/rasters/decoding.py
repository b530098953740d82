"""From stored numbers to metres, with NaN for every void.

Fills are untagged voids such as -999 or -400, which in another model would be real heights.

A few fixed windows of a source tell which heights it has. Whether a cell is a fill then follows from its value alone,
so neither the file's layout nor the size of a block changes the answer. The windows are read only once an unusual
height is met, which in most models is never.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window, spread_points
from demcompare.kernels.voids import all_between, any_outside, blank_voids

_UNTAGGED_BITS: dict[int, np.unsignedinteger] = {4: np.uint32(0x7FE00000), 8: np.uint64(0x7FFC << 48)}
"""A NaN of its own marks untagged voids. It survives copying, scaling and a change of precision."""
VOID_CODES, IMPOSSIBLE_METRES = (-9999, -10000), 32767.0
"""What is taken for a void even if no tag says so."""
USUAL_METRES = (-300.0, 9000.0)
"""No value between these is taken for a fill."""
FILL_GAP = 300.0
"""A fill lies more metres than this from the source's heights."""
_WINDOWS, _EDGE, _TRIES = 12, 64, 256
_SHARED, _MOST_FILLS, _LOWEST_LAND = 16, 3, -500.0
_NINES = [(10**digits - 1) / 10**decimals for digits in range(2, 8) for decimals in range(digits - 1)]
_RESCALED = [code * factor for code in (9999, 32767, 32768) for factor in (0.01, 0.1, 0.3048, 1200 / 3937)]
"""The usual void values, once someone has converted the heights to metres."""
_CODES = [*_NINES, *_RESCALED, *(int(digit * n) for digit in "12345678" for n in range(3, 7))]


def untagged_voids(values: Floats) -> Flags:
    bits = _UNTAGGED_BITS[values.itemsize]
    return np.asarray(values.view(bits.dtype) == bits)


def with_untagged_voids(values: Floats, voids: Flags) -> Floats:
    return np.where(voids, _UNTAGGED_BITS[values.itemsize].view(values.dtype), values)


@dataclass(frozen=True, slots=True)
class Decoding:
    stored: np.dtype[np.generic]
    nodata: tuple[float, ...]
    find_untagged: bool
    scale: float
    offset: float
    """Metres are stored values times `scale`, plus `offset`."""
    valid: tuple[float, float] | None = None

    @property
    def _exact(self) -> np.dtype[np.floating]:
        """The smaller float that holds every stored value."""
        narrow = self.stored.itemsize <= (4 if self.stored.kind == "f" else 2)
        return np.dtype(np.float32 if narrow else np.float64)

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return self._exact if (self.scale, self.offset) == (1, 0) else np.dtype(np.float64)

    def decode(self, stored: Array) -> tuple[Floats, bool, bool]:
        """May reuse `stored`. Also tells whether it had untagged voids, and unusual heights that may be fills."""
        if stored.dtype.kind == "i" and self.stored.kind == "u":
            # NetCDF's _Unsigned.
            stored = stored.astype(self.stored)
        values = np.ascontiguousarray(stored, self._exact)
        if np.ma.isMaskedArray(stored):
            values[np.ma.getmaskarray(stored)] = np.nan
        if self.valid is not None:
            values[(values < self.valid[0]) | (values > self.valid[1])] = np.nan
        cells, untagged, unusual = values.reshape(-1), 0, False
        if len(self.nodata) > 2:
            cells[np.isin(cells, np.array(self.nodata[2:], cells.dtype))] = np.nan
        if not all_between(cells, *_plain_range(self)):
            untagged = blank_voids(cells, *_void_rules(self))
            unusual = self.find_untagged and any_outside(cells, *_usual_range(self))
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(np.float64)
            inverse = round(1 / self.scale)
            # Dividing by 100 gives whole metres exactly, where multiplying by 0.01 does not.
            values = values / inverse if inverse and 1 / inverse == self.scale else values * self.scale
            values += self.offset
        return values, untagged > 0, unusual

    def as_stored(self, metres: Array) -> Array:
        """Heights as stored values, in float32, which drops the rounding errors of scaling there and back."""
        return ((metres.astype(np.float64) - self.offset) / self.scale).astype(np.float32)


def is_nines(value: float) -> bool:
    """Whether it is all nines, as -999, 9999 and -9999.9 are."""
    return re.fullmatch(r"-?9{2,}(\.9+)?", f"{value:.7g}") is not None


@lru_cache(maxsize=256)
def _usual_range(decoding: Decoding) -> tuple[float, float]:
    """`USUAL_METRES` in stored values."""
    low, high = sorted((end - decoding.offset) / decoding.scale for end in USUAL_METRES)
    return low, high


@lru_cache(maxsize=256)
def _void_rules(decoding: Decoding) -> tuple[Array, Array, Array, Array]:
    dtype = decoding._exact
    largest = float(np.finfo(np.float32).max)
    tags = [np.nan] * 4
    for index, tag in enumerate(decoding.nodata[:2]):
        if abs(tag) > 1e30:
            # The ends of float32 get written with all sorts of rounding.
            ends = (min(abs(tag), largest) * (1 - 1e-2) * np.sign(tag), np.inf * tag)
        else:
            ends = (tag, float(np.float32(tag)) if decoding.stored.kind == "f" else tag)
        tags[2 * index : 2 * index + 2] = sorted(ends)
    sentinels, limits = [np.nan] * 4, [-np.inf, np.inf]
    if decoding.find_untagged:
        sentinels[:2] = VOID_CODES
        if decoding.stored.kind in "iu":
            integers = np.iinfo(decoding.stored.name)
            sentinels[2:] = integers.max, integers.min or np.nan
        else:
            # Left from a 16-bit source. In feet or centimetres they are within the possible range.
            sentinels[2:] = -32767, -32768
        limits = sorted((end * IMPOSSIBLE_METRES - decoding.offset) / decoding.scale for end in (-1, 1))
    marks = np.array([np.nan, _UNTAGGED_BITS[dtype.itemsize].view(dtype)], dtype)
    with np.errstate(over="ignore"):
        return np.array(tags, dtype), np.array(sentinels, dtype), np.array(limits, dtype), marks


@lru_cache(maxsize=256)
def _plain_range(decoding: Decoding) -> tuple[float, float]:
    """The open range around 1 that no rule touches."""
    tags, sentinels, limits, _ = _void_rules(decoding)
    limits = np.array(_usual_range(decoding), limits.dtype) if decoding.find_untagged else limits
    special = np.concatenate([tags, sentinels, limits])
    if not limits[0] < 1 < limits[1]:
        return limits[0], limits[0]
    return special[special < 1].max(), special[special >= 1].min()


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
    """The ends of the sampled heights, in metres."""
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
