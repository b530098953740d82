"""The id of a finding, such as `k3f2q-7d2ex-b4mwa6c`: digests of its tile's name, of that file, and of the fault.

A row of a review may have nothing but the id. So the id itself must tell which file the decision was made on.
"""

from __future__ import annotations

import base64
import hashlib
import math
from typing import NamedTuple

from demcompare.geo.grid import Grid

_OFF_THE_LATTICE = 1 / 3
"""Places often lie on the centre or the edge of a cell, where a rounding error must not change the id."""


def _digest(parts: object, length: int) -> str:
    return base64.b32encode(hashlib.sha256(ascii(parts).encode()).digest()).decode()[:length].lower()


def file_id(*content: object) -> str:
    """Of a file with this content. With none, of a tile that did not come."""
    return _digest(content, 5)


def tile_id(name: str | None) -> str:
    return _digest(name, 5)


def cell_at(place: tuple[float, float] | None, frame: Grid) -> tuple[int, ...]:
    """Counted from the origin of the CRS, since the frame's own moves when a tile is added."""
    if place is None or not all(map(math.isfinite, place)):
        return ()
    return tuple(math.floor(axis / size + _OFF_THE_LATTICE) for axis, size in zip(place, frame.cell_size, strict=True))


class FindingId(NamedTuple):
    tile: str
    file: str
    fault: str

    @classmethod
    def of(cls, tile: str | None, file: str, *fault: object) -> FindingId:
        """`fault` is whatever tells it from the tile's other faults."""
        return cls(tile_id(tile), file, _digest(fault, 7))

    @classmethod
    def parse(cls, text: str) -> FindingId:
        """Text that is no id gives parts that match nothing."""
        return cls(*parts) if len(parts := text.split("-")) == len(cls._fields) else cls("", "", "")

    def __str__(self) -> str:
        return "-".join(self)
