"""From stored numbers to metres, with NaN for every void."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from demcompare.arrays import Array, Flags, Floats
from demcompare.kernels.voids import all_between, blank_voids

_UNTAGGED_BITS: dict[int, np.unsignedinteger] = {4: np.uint32(0x7FE00000), 8: np.uint64(0x7FFC << 48)}
"""A NaN of its own marks untagged voids. It survives copying, scaling and a change of precision."""
VOID_CODES, IMPOSSIBLE_METRES = (-9999, -10000), 32767.0
"""What is taken for a void even if no tag says so."""


def untagged_voids(values: Floats) -> Flags:
    bits = _UNTAGGED_BITS[values.itemsize]
    return np.asarray(values.view(bits.dtype) == bits)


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

    def decode(self, stored: Array) -> tuple[Floats, bool]:
        """May reuse `stored`. Also tells whether it had untagged voids."""
        values = np.ascontiguousarray(stored, self._exact)
        if np.ma.isMaskedArray(stored):
            values[np.ma.getmaskarray(stored)] = np.nan
        if self.valid is not None:
            values[(values < self.valid[0]) | (values > self.valid[1])] = np.nan
        cells = values.reshape(-1)
        untagged = 0 if all_between(cells, *_plain_range(self)) else blank_voids(cells, *_void_rules(self))
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(np.float64)
            inverse = round(1 / self.scale)
            # Dividing by 100 gives whole metres exactly, where multiplying by 0.01 does not.
            values = values / inverse if inverse and 1 / inverse == self.scale else values * self.scale
            values += self.offset
        return values, untagged > 0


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
    special = np.concatenate([tags, sentinels, limits])
    if not limits[0] < 1 < limits[1]:
        return special[0], special[0]
    return special[special < 1].max(), special[special >= 1].min()
