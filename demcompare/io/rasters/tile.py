"""One raster of a mosaic, with its place, unit, datum and voids settled from its header and the user's flags."""

from __future__ import annotations

import contextlib
import math
import os
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import vertical
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.vertical import METRES, Datum, unit_named
from demcompare.geo.window import Window
from demcompare.io.locations import Location
from demcompare.io.rasters.decoding import Decoding, sample_windows
from demcompare.io.rasters.header import Header, Reader
from demcompare.options.source import Input

_READ_CELLS = 1 << 18


@dataclass(frozen=True, slots=True)
class Tile:
    name: str
    grid: Grid
    """North up, whichever way the cells are stored."""
    reader: Reader
    decoding: Decoding
    stored: Window
    """All that the reader holds."""
    part: Window
    """The stored cells that `grid` covers."""
    flips: tuple[bool, bool]
    read_shape: tuple[int, int] | None
    """The shape that is decoded and kept at a time: whole chunks, enough to be worth a call."""
    remote: bool = False
    sample: FillSample | None = field(default=None, compare=False, repr=False)
    """Settles the fills of its whole source. Without one the tile is judged alone, as a delivered tile is."""
    chunk: tuple[int, int] | None = field(default=None, compare=False, repr=False)
    """The least that can be decoded."""

    def in_storage(self, window: Window) -> Window:
        """Where cells of `grid` are stored."""
        height, width = self.grid.shape
        top, bottom, left, right = window
        if self.flips[0]:
            top, bottom = height - bottom, height - top
        if self.flips[1]:
            left, right = width - right, width - left
        return Window(top, bottom, left, right).moved(self.part.top, self.part.left)

    def places(self, held: Window, wanted: Window) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
        """Where the cells that two stored windows share lie in the first, and in the second once it is north up."""
        common = held.clipped(wanted)
        rows, columns = common.within(wanted)
        if self.flips[0]:
            rows = slice(-1 - rows.start, -1 - rows.stop, -1)
        if self.flips[1]:
            columns = slice(-1 - columns.start, -1 - columns.stop, -1)
        return common.within(held), (rows, columns)

    def cropped(self, window: Window) -> Tile:
        reader = self.reader.cropped(self.in_storage(window))
        return self if reader is self.reader else replace(self, reader=reader)


@dataclass(frozen=True)
class FillSample:
    """The windows of a source that settle its fills, each with its place in every tile that it meets."""

    windows: Sequence[Sequence[tuple[Tile, Window]]]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, tiles: Sequence[Tile]) -> FillSample:
        def part(tile: Tile, window: Window) -> tuple[Tile, Window]:
            return tile.cropped(window.clipped(tile.grid.window)), window

        windows = sample_windows([tile.grid for tile in tiles])
        return cls([[part(tiles[number], place) for number, place in window] for window in windows])


def _height_unit(header: Header, overrides: Input, crs: str) -> str | None:
    """The unit that the user, the band or the CRS gives, if any."""
    if overrides.unit is not None:
        if (given := unit_named(overrides.unit)) is None:
            known = ", ".join(METRES)
            raise InputError(
                f"{overrides.flag('unit')} {overrides.unit} is not a unit. Give one of {known}.", code="needs-option"
            )
        return given
    stated = [text for text in (header.unit, vertical.height_axis(crs).unit) if text]
    stated = [text for text in stated if text.lower() not in ("unknown", "unspecified", "none", "1", "elevation")]
    named = [unit_named(text) for text in stated]
    if None in named or len({round(METRES[name], 4) for name in named if name}) > 1:
        raise InputError(
            f"{header.name} gives its unit as {' and as '.join(map(repr, stated))}, which is not one known unit "
            f"of height. Say which it is with {overrides.flag('unit')}.",
            code="needs-option",
        )
    return named[-1] if named else None


def settled(
    header: Header, overrides: Input, crs: str, given_heights: str
) -> tuple[Tile, Grid, str | None, Datum | None]:
    """The tile in this CRS, the grid of its whole file, and the unit and the datum of its heights."""
    # A horizontal CRS given by the user leaves the file's word on heights standing.
    of_heights = given_heights or (crs if vertical.height_axis(crs).unit else header.crs)
    unit = _height_unit(header, overrides, of_heights) if overrides.heights else None
    axis = vertical.height_axis(of_heights)
    downward = axis.downward if header.downward is None or given_heights else header.downward
    downward = overrides.positive == "down" if overrides.positive else downward
    datum = axis.datum or (_tagged_datum(header, crs) if overrides.heights and overrides.vertical is None else None)
    if header.dtype.kind not in "biuf":
        raise InputError(f"{header.name} holds {header.dtype} values, which are not heights. Check the path.")
    if not math.isfinite(header.scale * header.offset):
        raise InputError(f"{header.name} has the scale {header.scale} and offset {header.offset}. Mend its metadata.")
    whole = _without_zone_prefix(Grid(header.shape, _transform(header, crs), crss.horizontal_part(crs)))
    _check_plausible(header.name, whole, overrides)
    part = header.part or whole.window
    grid, flips_rows, flips_columns = whole.cut(part).upright()
    metres = METRES[unit or "m"] * (-1 if overrides.heights and downward else 1)
    decoding = Decoding(
        stored=header.dtype,
        nodata=tuple(tag for tag in _tags(header, overrides) if not math.isnan(tag)),
        find_untagged=overrides.heights and overrides.nodata != "none",
        # CAD programs write a scale of 0 for none, and the lowest height where an offset would be.
        scale=(header.scale or 1.0) * metres,
        offset=header.offset * metres if header.scale else 0.0,
        valid=header.valid,
    )
    read_shape = header.chunk and _read_shape(header.chunk, header.shape)
    remote = bool(header.location and header.location.remote)
    flips = flips_rows, flips_columns
    tile = Tile(
        header.name, grid, header.reader, decoding, whole.window, part, flips, read_shape, remote, chunk=header.chunk
    )
    return tile, whole.upright()[0], unit, datum


def _tags(header: Header, overrides: Input) -> tuple[float, ...]:
    if overrides.nodata is None or overrides.nodata == "none":
        return header.nodata
    # A tag that could be a height may be the mistake that the user is mending. One that could not, stays.
    return (overrides.nodata, *no_heights(header.nodata))


def no_heights(tags: Iterable[float]) -> tuple[float, ...]:
    return tuple(tag for tag in tags if not -500 < tag < 9000)


def _transform(header: Header, crs: str) -> Transform:
    transform = header.transform
    if transform is None and not crs:
        return Transform(1.0, 0.0, 0.0, 0.0, -1.0, 0.0)
    if transform is None or not all(map(math.isfinite, transform)) or transform.determinant == 0:
        raise InputError(
            f"{header.name} has no usable georeference, so its cells cannot be placed. "
            "Give it one with a world file or gdal_edit."
        )
    return transform


def _without_zone_prefix(grid: Grid) -> Grid:
    """German agencies write 32,500,000 for an easting of 500,000 in zone 32."""
    millions = grid.centre[0] // 1e6
    return grid.moved(-millions * 1e6, 0) if millions >= 2 and millions == crss.utm_zone(grid.crs) else grid


def _check_plausible(name: str, grid: Grid, overrides: Input) -> None:
    turn = crss.full_turn(grid.crs)
    x, y = grid.centre
    if turn and (abs(y) > turn / 4 or abs(x) > 1.5 * turn):
        raise InputError(
            f"{name} lies at {x:.7g}, {y:.7g}, which are not degrees, but its CRS is {crss.label(grid.crs)}. "
            f"Give the right one with {overrides.flag('crs')}.",
            code="needs-option",
        )


def _read_shape(chunk: tuple[int, int], shape: tuple[int, int]) -> tuple[int, int]:
    rows, columns = chunk
    columns *= max(1, math.isqrt(_READ_CELLS) // columns)
    columns = min(columns, shape[1])
    rows *= max(1, _READ_CELLS // (rows * columns))
    return min(rows, shape[0]), columns


def _vertical_crs(given: str) -> str:
    """A name such as EGM96 or NAVD88 is that of a CRS but for the word "height"."""
    for spelling in (int(given),) if given.isdecimal() else (f"{given} height", given):
        with contextlib.suppress(InputError):
            crs = crss.from_option(spelling, "")
            # PROJ answers an unknown name with the nearest that it has.
            if spelling != f"{given} height" or crss.parsed(crs).name.lower() == f"{given} height".lower():
                return crs
    return ""


def given_datum(overrides: Input) -> Datum | None:
    """The datum that --dem-vertical or a like flag names."""
    if (given := overrides.vertical) is None:
        return None
    if given.lower() in ("ellipsoid", "ellipsoidal"):
        return vertical.ELLIPSOID
    if os.path.exists(given) or Location(given).remote:
        path = given if Location(given).remote else os.path.realpath(given)
        return Datum("grid", f"the geoid {Location(given)}", path, str(Location(path)))
    if (datum := vertical.height_axis(_vertical_crs(given)).datum) is None:
        raise InputError(
            f"{overrides.flag('vertical')} {given} is not a vertical datum. Give 'ellipsoid', the EPSG code of a "
            "vertical CRS such as EPSG:5773, or the path of a geoid grid that exists."
        )
    return datum


def given_height_crs(overrides: Input) -> str:
    """The given vertical CRS, if it is in feet or points down. The usual code in metres only names its datum."""
    datum = given_datum(overrides)
    if datum is None or datum.kind != "crs":
        return ""
    axis = vertical.height_axis(datum.definition)
    return datum.definition if axis.downward or axis.unit != "metre" else ""


def _tagged_datum(header: Header, crs: str) -> Datum | None:
    """The datum in the tag of a height model that demcompare wrote."""
    if header.datum is None:
        return None
    if header.datum != "ellipsoid" and not os.path.isfile(header.datum):
        raise InputError(
            f"{header.name} has heights above the geoid {header.datum}, which is not there. Give that grid with "
            "--dem-vertical or --reference-vertical."
        )
    return vertical.in_frame_of(given_datum(Input(None, role="dem", vertical=header.datum)), crs)
