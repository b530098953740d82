"""What a file says about itself, and how its cells are fetched."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.grid import Transform
from demcompare.geo.window import Window
from demcompare.io.locations import Location

DERIVED_TAG = "DEMCOMPARE_CONTENT"
"""Marks the rasters that demcompare writes and that are no height model, such as dh."""
DATUM_TAG = "DEMCOMPARE_VERTICAL"
"""In a height model that demcompare writes: its vertical datum, if a GeoTIFF's CRS cannot hold that."""
MOST_CELLS_ALONG = 1 << 24
MOST_CELLS = 1 << 41
MOST_CELLS_IN_A_CHUNK = 1 << 29


class Handle(Protocol):
    """An open raster, used by one thread."""

    def read(self, window: Window) -> Array:
        """Stored values in an array that the caller may change; a masked array if there is a mask."""

    def close(self) -> None: ...


class Reader:
    """Picklable, hashable, and opens nothing until asked."""

    __slots__ = ()

    def open(self) -> Handle:
        raise NotImplementedError

    def prefetch(self, window: Window) -> None:
        """Starts to fetch what a remote file has of these cells, and returns at once."""

    def cropped(self, window: Window) -> Reader:
        """A reader that need serve only this window, for sending to a worker. That of a file is small already."""
        return self


class DirectReader(Reader, Handle):
    """Holds nothing open between reads, and so is its own handle."""

    def open(self) -> Handle:
        return self

    def close(self) -> None:
        """There is nothing to close."""


@dataclass(frozen=True, slots=True)
class Header:
    name: str
    location: Location | None
    reader: Reader
    shape: tuple[int, int]
    chunk: tuple[int, int] | None
    """The unit that is decoded as a whole; None if any window costs only its own cells."""
    dtype: np.dtype[np.generic]
    transform: Transform | None
    crs: str
    nodata: tuple[float, ...] = ()
    zeros_taken_as: Literal["heights", "voids"] | None = None
    """If its fill value is a 0 that may be no more than the format's default."""
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    downward: bool | None = None
    """Whether the values are depths, if the format says so. Otherwise the CRS does."""
    datum: str | None = None
    """The vertical datum that the `DATUM_TAG` names."""
    epoch: float | None = None
    """The year that its coordinates hold for, in a frame in which the ground moves."""
    valid: tuple[float, float] | None = None
    """Stored values outside this range are voids."""
    part: Window | None = None
    """The cells that are used, if not all. `transform` is still that of the whole."""
    derived: bool = False
    """Whether it has the `DERIVED_TAG`."""
    centres: tuple[Array, Array] | None = field(default=None, compare=False, repr=False)
    """Of its rows and columns, in a format that lists them."""


Scanned = tuple[list[Header], list[Location]]
"""Headers, and the further files that they draw on."""


def chunks_in(window: Window, chunk: tuple[int, int]) -> Iterator[tuple[int, int, Window]]:
    """The row, the column and all the cells of each stored chunk that the window meets."""
    rows, columns = chunk
    down = range(window.top // rows, (window.bottom - 1) // rows + 1)
    along = range(window.left // columns, (window.right - 1) // columns + 1)
    for j, i in itertools.product(down, along):
        yield j, i, Window(j * rows, (j + 1) * rows, i * columns, (i + 1) * columns)


def check_size(name: str, shape: tuple[int, int], chunk: tuple[int, int] = (1, 1)) -> None:
    height, width = shape
    if max(shape) > MOST_CELLS_ALONG or height * width > MOST_CELLS:
        raise InputError(
            f"{name} claims a size of {width:,} x {height:,} cells, beyond the limit of {MOST_CELLS_ALONG:,} "
            f"along a side and {MOST_CELLS:.1e} in all. Its header is probably damaged; if not, give it as tiles."
        )
    if min(shape) < 1:
        raise InputError(f"{name} has no cells. Check how it was cut.")
    if min(chunk) < 1:
        raise InputError(f"{name} is stored in pieces without cells, so its header is damaged. Fetch it again.")
    if chunk[0] * chunk[1] > MOST_CELLS_IN_A_CHUNK:
        raise InputError(
            f"{name} is stored in pieces of {chunk[1]:,} x {chunk[0]:,} cells, a size too large to decode. "
            "Rewrite it in tiles, for example with gdal_translate -co TILED=YES."
        )


def choose_variable(name: str, variables: list[str], wanted: str | None, flag: str) -> str:
    if not variables:
        raise InputError(f"{name} holds no two-dimensional variable, so it is not a raster. Check the path.")
    if wanted is None and len(variables) == 1:
        return variables[0]
    if wanted not in variables:
        raise InputError(f"{name} has the variables {', '.join(variables)}. Name one with {flag}.", code="needs-option")
    return wanted
