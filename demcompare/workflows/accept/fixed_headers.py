"""What a standard's file says that every tile's header must be."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import vertical
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import Datum
from demcompare.io.rasters.tile import given_datum
from demcompare.options.flag import Flag
from demcompare.options.groups import Positive
from demcompare.options.source import Input

_SAME_SIZE = 1e-4
"""The share by which a cell size may be off, since one in degrees is written with few digits."""


@dataclass(frozen=True, kw_only=True)
class HeaderKeys:
    crs: Annotated[str | int | None, Flag("The CRS of every tile.", metavar="CRS")] = None
    vertical: Annotated[str | int | None, Flag("Their vertical datum.", metavar="DATUM")] = None
    dtype: Annotated[str | None, Flag("Their data type.", metavar="TYPE")] = None
    nodata: Annotated[float | Literal["none"] | None, Flag("Their nodata tag.", metavar="VALUE")] = None
    cell_size: Annotated[Positive | tuple[Positive, Positive] | None, Flag("Their cell size.", metavar="SIZE")] = None


@dataclass(frozen=True)
class FixedHeaders:
    """What is empty here is left to the majority of the tiles."""

    crs: str = ""
    datum: Datum | None = None
    dtype: str = ""
    nodata: str = ""
    """As `nodata_in_words` puts it."""
    cell_size: tuple[float, ...] = ()

    @classmethod
    def of(cls, keys: HeaderKeys, folder: Path) -> FixedHeaders:
        """A .prj file or a geoid grid may be named by its path from `folder`."""

        def located(value: str | int) -> str:
            return str(folder / str(value)) if os.path.isfile(folder / str(value)) else str(value)

        whole = "" if keys.crs is None else crss.from_option(located(keys.crs), "crs")
        if whole and not crss.horizontal_part(whole):
            raise InputError(f"crs {keys.crs} has no horizontal part. Give a vertical datum with the key vertical.")
        datum = vertical.height_axis(whole).datum if keys.vertical is None else _datum(located(keys.vertical))
        nodata = "" if keys.nodata is None else nodata_in_words([] if keys.nodata == "none" else [keys.nodata])
        sizes = keys.cell_size if isinstance(keys.cell_size, tuple) else (keys.cell_size,) if keys.cell_size else ()
        return cls(whole and crss.horizontal_part(whole), datum, _data_type(keys.dtype), nodata, sizes)

    def allows_datum(self, datum: Datum | None) -> bool:
        """Few formats can name an ellipsoid or a geoid grid, so those are only held against what a tile does say."""
        if self.datum is None:
            return True
        if datum is None:
            return self.datum.kind != "crs"
        if self.datum.kind == datum.kind == "crs":
            # As for --dem-vertical, the usual code in metres names only its datum, and any other its unit too.
            asked, own = (vertical.height_axis(named.definition).unit for named in (self.datum, datum))
            if asked not in ("metre", own):
                return False
        return self.datum.same_as(datum) or (self.datum.kind, datum.kind) == ("grid", "crs")

    def allows_cells(self, grid: Grid) -> bool:
        """The size is in the unit of the CRS, or in metres."""
        sizes, scales = np.array(grid.cell_size), [1.0]
        if not crss.full_turn(grid.crs):
            scales.append(crss.metres_per_unit(grid.crs))
        elif len(self.cell_size) == 1:
            # The spacing along a row may change with latitude.
            sizes = sizes[1:]
        return not self.cell_size or any(np.allclose(scale * sizes, self.cell_size, _SAME_SIZE, 0) for scale in scales)

    def breaches(self, crs: str, datum: Datum | None, grid: Grid, dtype: str, nodata: str) -> Iterator[str]:
        """How a tile departs from what is fixed. A text grid has no `dtype`."""
        if self.crs and not crss.same(crs, self.crs):
            yield f"{crs_in_words(crs, self.crs)}, where the standard asks for {crss.label(self.crs)}."
        if self.datum and not self.allows_datum(datum):
            name = datum.name if datum else "not declared"
            yield f"Its vertical datum is {name}, where the standard asks for {self.datum.name}."
        if not self.allows_cells(grid):
            asked = " x ".join(f"{size:.7g}" for size in self.cell_size)
            yield f"Its cells are {cells_in_words(grid)}, where the standard asks for {asked}."
        for name, own, fixed in (("data type", dtype, self.dtype), ("nodata tag", nodata, self.nodata)):
            if own and fixed and own != fixed:
                yield f"Its {name} is {own}, where the standard asks for {fixed}."


def crs_in_words(crs: str, other: str) -> str:
    if not crs:
        return "It has no CRS"
    return f"Its CRS is {crss.label(crs)}{' as defined in another way' if crss.label(crs) == crss.label(other) else ''}"


def cells_in_words(grid: Grid) -> str:
    across, down = (f"{size:.7g}" for size in grid.cell_size)
    return (across if across == down else f"{across} x {down}") + (" degrees" if crss.full_turn(grid.crs) else " wide")


def nodata_in_words(tags: Sequence[float]) -> str:
    # The ends of float32 get written with all sorts of rounding.
    return ", ".join(f"{tag:.3g}" if abs(tag) > 1e30 else f"{tag:.7g}" for tag in tags) or "absent"


def _datum(given: str) -> Datum | None:
    try:
        return given_datum(Input(None, role="dem", vertical=given))
    except InputError as error:
        raise InputError(
            f"vertical cannot be {given!r}. Give 'ellipsoid', the EPSG code of a vertical CRS such as EPSG:5703, or "
            "the path of a geoid grid that exists."
        ) from error


def _data_type(given: str | None) -> str:
    known = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)] + ["float32", "float64"]
    if (name := (given or "").strip().lower()) not in known and given is not None:
        raise InputError(f"dtype cannot be {given!r}. Give one of {', '.join(known)}.")
    return name
