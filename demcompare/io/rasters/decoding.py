"""From stored numbers to metres, with NaN for every void."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from demcompare.arrays import Array, Flags, Floats
from demcompare.kernels.voids import all_between, any_outside, blank_voids

_UNTAGGED_BITS: dict[int, np.unsignedinteger] = {4: np.uint32(0x7FE00000), 8: np.uint64(0x7FFC << 48)}
"""A NaN of its own marks untagged voids. It survives copying, scaling and a change of precision."""
VOID_CODES, IMPOSSIBLE_METRES = (-9999, -10000), 32767.0
"""What is taken for a void even if no tag says so."""
USUAL_METRES = (-300.0, 9000.0)
"""No value between these is taken for a fill."""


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
        """In float32, which drops the rounding errors of scaling there and back."""
        return ((metres.astype(np.float64) - self.offset) / self.scale).astype(np.float32)


def is_nines(value: float) -> bool:
    """As in -999, 9999 and -9999.9."""
    return re.fullmatch(r"-?9{2,}(\.9+)?", f"{value:.7g}") is not None


@lru_cache(maxsize=256)
def _usual_range(decoding: Decoding) -> tuple[float, float]:
    """In stored values."""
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
