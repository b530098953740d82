"""Grids written as rows of x, y and z, in any order and with any cells left out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo.grid import Transform
from demcompare.geo.window import Window
from demcompare.io.columns import role_of, unit_in
from demcompare.io.locations import Location
from demcompare.io.rasters.header import MOST_CELLS, DirectReader, Header, check_size
from demcompare.io.tables import TextTable

_PAGE = 4096
"""Any window needs the whole file to be parsed, so much is read at a time."""
_MOST_LINES = 1 << 20
_FEW_POINTS = 5
"""So few may be the corner of a grid, in a tile at its border."""


@dataclass(frozen=True)
class XyzReader(DirectReader):
    location: Location
    transform: Transform
    points: int

    @property
    def text_file(self) -> Location:
        return self.location

    def prefetch(self, window: Window) -> None:
        self.location.prefetch()

    def read(self, window: Window) -> Array:
        self.location.check_still_there()
        values = np.full(window.shape, np.nan)
        for x, y, z in _points(self.location):
            columns, rows = (np.floor(position).astype(np.int64) for position in self.transform.invert(x, y))
            inside = (rows >= window.top) & (rows < window.bottom) & (columns >= window.left) & (columns < window.right)
            # A row without a height must not wipe out another's, or the order of the rows would matter.
            inside &= ~np.isnan(z)
            cells, heights = (rows[inside] - window.top, columns[inside] - window.left), z[inside]
            earlier = values[cells]
            values[cells] = heights
            if any(((other < heights) | (other > heights)).any() for other in (values[cells], earlier)):
                raise InputError(f"{self.location} gives two heights for one cell, so it is not a grid. Grid it first.")
        self.location.check_still_there()
        return values


def _layout(location: Location) -> tuple[TextTable, list[int]]:
    table = TextTable.sniff(location)
    roles = [{"lon": "x", "lat": "y"}.get(role or "", role) for role in map(role_of, table.header)]
    columns = [roles.index(role) for role in "xyz"] if set("xyz") <= set(roles) else table.numeric_columns()[:3]
    if len(columns) < 3:
        raise InputError(f"{location} is not an XYZ grid. It needs three columns of numbers: x, y and the height.")
    return table, columns


def _points(location: Location) -> Iterator[tuple[Array, Array, Array]]:
    table, columns = _layout(location)
    for chunk in table.chunks(columns):
        x, y, z = (chunk[column] for column in columns)
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise InputError(f"{location} has a row without coordinates, so it is damaged or truncated. Mend it.")
        yield x, y, z


def read_header(location: Location) -> Header:
    xs, ys, points, first = np.empty(0), np.empty(0), 0, None
    for x, y, _ in _points(location):
        xs, ys, points, first = np.union1d(xs, x), np.union1d(ys, y), points + len(x), first or (x, y)
        if max(len(xs), len(ys)) > _MOST_LINES:
            raise _irregular(location)
    width, height = _spacing(xs, location), _spacing(ys, location)
    width, height = width or height or 1.0, height or width or 1.0
    assert first is not None
    across, down = (xs[-1] - xs[0]) / width + 1, (ys[-1] - ys[0]) / height + 1
    # Any survey lies on the lattice of its last digit, but next to none of its points are neighbours there.
    cells = np.round((first[1] - ys[0]) / height) * round(across + 1) + np.round((first[0] - xs[0]) / width)
    scattered = across * down > max(200 * points, 1 << 20) and np.isin(cells + 1, cells).mean() < 0.01
    if scattered and (points > _FEW_POINTS or across * down > MOST_CELLS):
        raise _irregular(location)
    return _header(location, points, (xs[0], ys[0], xs[-1], ys[-1]), width, height)


def _header(location: Location, points: int, centres: Sequence[float], width: float, height: float) -> Header:
    west, south, east, north = map(float, centres)
    shape = round((north - south) / height) + 1, round((east - west) / width) + 1
    check_size(str(location), shape)
    transform = Transform(width, 0.0, west - width / 2, 0.0, -height, north + height / 2)
    chunk = min(shape[0], _PAGE), min(shape[1], _PAGE)
    reader, (table, (_, _, height_column)) = XyzReader(location, transform, points), _layout(location)
    title = table.header[height_column] if height_column < len(table.header) else ""
    header = Header(str(location), location, reader, shape, chunk, np.dtype(float), transform, "")
    return replace(header, unit=unit_in(title) or "")


def on_common_lattice(headers: list[Header]) -> list[Header]:
    """A tile at a border may have too few points to show its spacing. It takes that of the fullest."""
    readers = [header.reader for header in headers if isinstance(header.reader, XyzReader)]
    if not readers:
        return headers
    fullest = max(readers, key=lambda reader: reader.points)

    def mended(header: Header) -> Header:
        if not isinstance(own := header.reader, XyzReader):
            return header
        x, y = own.transform.apply(np.array([0.5, header.shape[1] - 0.5]), np.array([header.shape[0] - 0.5, 0.5]))
        if 20 * own.points < fullest.points and np.abs(np.array(fullest.transform.invert(x, y)) % 1 - 0.5).max() < 0.02:
            spacing = fullest.transform.a, -fullest.transform.e
            return replace(_header(own.location, own.points, (x[0], y[0], x[1], y[1]), *spacing), crs=header.crs)
        if header.shape == (1, 1):
            raise InputError(f"{header.name} has a single point, so its cell size is unknown. Leave it out.")
        return header

    return list(map(mended, headers))


def _spacing(lines: Array, location: Location) -> float:
    """The step of the lattice that these rising coordinates lie on, allowing for their rounding."""
    if len(lines) < 2:
        return 0.0
    gaps = np.diff(lines)
    for parts in (1, 2, 3, 4, 5):
        step = float(gaps[gaps < 1.4 * gaps.min()].mean()) / parts
        indices = np.append(0, np.cumsum(np.round(gaps / step)))
        step = float(lines[-1] - lines[0]) / indices[-1]
        if np.abs(lines - lines[0] - indices * step).max() <= 0.02 * step:
            return float(f"{step:.9g}")
    raise _irregular(location)


def _irregular(location: Location) -> InputError:
    return InputError(
        f"{location} has points that do not lie on a regular grid, so it is not a raster. Assess against them with "
        "the command points, or grid them first."
    )
