"""A tile as the measures see it, on a worker: its cells a window at a time, its errors, and its neighbours."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.align.polygons import PolygonLayer
from demcompare.align.stack import DEM, REFERENCE, Block, Stack
from demcompare.align.surface import Surface
from demcompare.align.tile_set import TileSet
from demcompare.arrays import Array, Flags, Floats, once
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.io.locations import Location
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.decoding import is_nines, untagged_voids
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.io.rasters.tile import Tile
from demcompare.kernels.voids import count_and_gap
from demcompare.options.source import Input

WIDE_HALO = 64
"""For the checks that look far around a window. They share one array if they all take this."""
WATER_HALO = 12
"""The water is known so many cells around a window, also beyond the tile, so that a shore along its edge is seen."""
_WINDOW_EDGE, _ROW_OF_WINDOWS = 1024, 1 << 25
"""The second is in cells: a file in strips must hold that many at once."""
WIDEST_WINDOW = 3 * _WINDOW_EDGE // 2
_PATCH, _LEAST_PATCH, _MOST_PATCH = 32, 4, 512
"""In cells of the tile, of the reference, and of the comparison."""
_SLIVER = 1e-6
"""The share of a coarse cell's width that may lie outside a tile by rounding."""
_LEAST_FILL = 4
"""In cells."""


@dataclass(frozen=True, slots=True)
class Neighbour:
    number: int
    raster: Tile
    box: Window
    """Where it lies, in the cells of the tile that it is a neighbour of."""
    on_same_cells: bool

    def placed_on(self, grid: Grid, method: str = "nearest") -> Surface:
        alone = Mosaic(self.raster.name, Input(None, role="dem"), (self.raster,), (self.raster.grid,))
        return Surface.place(alone, grid, method)


@dataclass
class OpenTile:
    """A tile on a worker. Windows are in the tile's own rows and columns, and may reach beyond it."""

    number: int
    location: Location
    raster: Tile
    neighbours: Sequence[Neighbour]
    on_compared: Window | None
    """Its place on the grid of the comparison."""
    least_wall: float
    """A hole that is filled with 0 or -99 is a void, if higher walls than this set it apart from any ground."""
    cache: ChunkCache
    walls: list[float] = field(default_factory=list)
    """The height of the wall around every such hole, high enough or not."""
    borrowed: bool = False
    """Whether a measure has looked beyond the tile, so that its result depends on the tiles around."""

    def read(self, window: Window) -> Floats:
        """Reads heights, with NaN beyond the tile."""
        return _read(self.raster, window, self.cache)

    def read_neighbour(self, other: Neighbour, window: Window, method: str = "nearest") -> Floats:
        """Reads a neighbour's heights on this tile's cells. Raises InputError if it is damaged."""
        self.borrowed |= window.clipped(self.raster.grid.window) != window
        if other.on_same_cells:
            return _read(other.raster, window.moved(-other.box.top, -other.box.left), self.cache)
        return other.placed_on(self.raster.grid.cut(window), method).read(Window.of(window.shape), self.cache)

    def read_if_sound(self, other: Neighbour, window: Window) -> Floats | None:
        """Gives None for a damaged neighbour, which has a finding of its own."""
        try:
            return self.read_neighbour(other, window)
        except InputError:
            return None

    def fill_from_neighbours(self, values: Floats, window: Window) -> None:
        """Gives the NaN among the values of this window the heights that other tiles have there."""
        self.borrowed |= window.clipped(self.raster.grid.window) != window
        for other in self.neighbours:
            if other.box.meets(window) and (theirs := self.read_if_sound(other, window)) is not None:
                np.copyto(values, theirs, where=np.isnan(values))

    def cell_window(
        self, window: Window, halo: int, ordered: PolygonLayer | None, water: PolygonLayer | None
    ) -> CellWindow:
        """`halo` is at least 1, and the layers are in the tile's own cells. Raises InputError if it is damaged."""
        self.cache.met_untagged = False
        cells = CellWindow(window, self.read(window.padded(halo, halo)), halo)
        cells.untagged = int(np.count_nonzero(untagged_voids(cells.z))) if self.cache.met_untagged else 0
        if self.raster.decoding.find_untagged:
            self._blank_fills(cells)
        if ordered is not None:
            cells.expected = cells.ordered = ~np.isnan(ordered.read(window, self.cache))
        if water is not None and not water.subset(window).empty:
            cells.water_around = water.read(window.padded(WATER_HALO, WATER_HALO), self.cache)
            cells.water = cells.water_around[WATER_HALO:-WATER_HALO, WATER_HALO:-WATER_HALO]
            cells.expected = np.isnan(cells.water) & (True if cells.ordered is None else cells.ordered)
        return cells

    def _blank_fills(self, cells: CellWindow) -> None:
        """Makes voids of filled holes. It always looks one cell around, so that no measure's halo changes it."""
        framed = cells.framed(1).reshape(-1)
        for end in (np.fmin.reduce(framed), np.fmax.reduce(framed)):
            if end == 0 or is_nines(end):
                shared, wall = count_and_gap(framed, end)
                if shared >= _LEAST_FILL and wall < math.inf:
                    self.walls.append(wall)
                    if wall > self.least_wall:
                        cells.untagged += int(np.count_nonzero(cells.z == end))
                        framed[framed == end] = cells.padded[cells.padded == end] = np.nan

    def alone_in(self, stack: Stack) -> Stack | None:
        """This tile against the reference, given the delivery against it. None if they do not meet."""
        assert self.on_compared is not None
        stack = stack.subset(self.on_compared)
        stack = stack.with_models(dem=_alone(stack[DEM], self.raster.name))
        return None if stack[DEM].empty or stack[REFERENCE].empty else stack

    def error_window(self, alone: Stack, patching: Patching, patches: Window) -> ErrorWindow | None:
        """None if it has no error."""
        window = patching.cells_of(patches)
        with Block(alone, window, Halo(), self.cache) as block:
            dh, reference = block.dh(window, None), block[REFERENCE]
        _blank_straddling(dh, alone[DEM], window)
        return None if np.isnan(dh).all() else ErrorWindow(window, patching, patches, dh, reference, alone)


@dataclass
class CellWindow:
    """A part of a tile, in metres with NaN for voids. All measures get the same arrays, so none may change them."""

    window: Window
    padded: Floats
    halo: int
    untagged: int = 0
    """How many of its voids the file does not tag as voids."""
    ordered: Flags | None = None
    """The cells in the ordered area. None if all are."""
    expected: Flags | None = None
    """The cells that are ordered and not on water. None if all are."""
    water: Floats | None = None
    """The number of the polygon of water that each cell lies in, or NaN. None if none does."""
    water_around: Floats | None = None
    """The same, with `WATER_HALO` cells around."""
    _framed: dict[int, Floats] = field(default_factory=dict)

    @property
    def z(self) -> Floats:
        return self.padded[self.halo : -self.halo, self.halo : -self.halo]

    def framed(self, halo: int) -> Floats:
        """The heights with so many cells around, up to the measure's `halo`. Beyond the tile they are NaN.

        The array is contiguous, as a kernel needs it to vectorise. All who ask for one width share one copy.
        """
        spare, (height, width) = self.halo - halo, self.padded.shape
        if spare < 0:
            raise ValueError(f"A measure that looks at {halo} cells around must say so in its `halo`.")
        if halo not in self._framed:
            self._framed[halo] = np.ascontiguousarray(self.padded[spare : height - spare, spare : width - spare])
        return self._framed[halo]

    @once
    def expected_heights(self) -> Floats:
        return self.z if self.expected is None else self.z[self.expected]

    @once
    def void(self) -> Flags:
        return np.isnan(self.z)

    @once
    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest of the expected heights."""
        low, high = (float(end.reduce(self.expected_heights, axis=None, initial=np.nan)) for end in (np.fmin, np.fmax))
        return low, high

    def count(self, flags: Flags) -> int:
        """Counts the expected cells that are flagged."""
        return int(np.count_nonzero(flags if self.expected is None else flags & self.expected))


class Patching(NamedTuple):
    """How a tile's place on the grid of the comparison is cut into patches."""

    place: Window
    edge: float
    """About how many cells of the comparison a patch is wide."""
    tile_cell: float
    reference_cell: float
    """The widths of their cells, in those of the comparison."""

    @classmethod
    def of(cls, place: Window, stack: Stack) -> Patching:
        """`stack` is that of the tile alone, so that no other tile's cells count."""
        tile, reference = (stack[name].placements[0].source_cells_per_cell ** -0.5 for name in (DEM, REFERENCE))
        edge = min(max(_PATCH * tile, _LEAST_PATCH * reference, 1), _MOST_PATCH)
        return cls(place, round(edge, 2), round(tile, 4), round(reference, 4))

    @property
    def rows(self) -> Array:
        """The edges between the patches, and at both ends."""
        return _even_edges(self.place.top, self.place.bottom, self.edge)

    @property
    def columns(self) -> Array:
        return _even_edges(self.place.left, self.place.right, self.edge)

    def groups(self) -> Iterator[Window]:
        """The patches of each window, row by row. A window is at most about as large as those of `windows_of`."""
        at_once = max(_WINDOW_EDGE * min(self.tile_cell, 1) / self.edge, 1)
        rows, columns = (_even_edges(0, len(edges) - 1, at_once).tolist() for edges in (self.rows, self.columns))
        for down, across in itertools.product(itertools.pairwise(rows), itertools.pairwise(columns)):
            yield Window(*down, *across)

    def cells_of(self, patches: Window) -> Window:
        return Window(*self.rows[list(patches[:2])].tolist(), *self.columns[list(patches[2:])].tolist())


class ErrorWindow(NamedTuple):
    """A part of a tile against the reference, on the grid of the comparison."""

    window: Window
    patching: Patching
    patches: Window
    """The same part, counted in the tile's patches."""
    dh: Array
    reference: Floats
    stack: Stack
    """The stack of this tile alone, to read more of it or of the reference."""

    @property
    def patch_edges(self) -> tuple[Array, Array]:
        """The rows and columns of `dh` at which its patches start and end."""
        top, bottom, left, right = self.patches
        rows, columns = self.patching.rows[top : bottom + 1], self.patching.columns[left : right + 1]
        return rows - rows[0], columns - columns[0]


def _even_edges(start: int, stop: int, about: float) -> Array:
    return np.round(np.linspace(start, stop, max(round((stop - start) / about), 1) + 1)).astype(int)


def row_medians(values: Array) -> Array:
    """The median of each row, ignoring NaN. Sorting is many times quicker than `np.nanmedian`."""
    ordered, counts, rows = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1), np.arange(len(values))
    lower, upper = ordered[rows, np.maximum(counts - 1, 0) // 2], ordered[rows, counts // 2]
    return np.asarray((lower.astype(np.float64) + upper) / 2)


def _read(tile: Tile, window: Window, cache: ChunkCache) -> Floats:
    values, inside = np.empty(window.shape, tile.decoding.dtype), window.clipped(tile.grid.window)
    rows, columns = inside.within(window) if inside.cells else (slice(0, 0), slice(0, 0))
    values[: rows.start] = values[rows.stop :] = values[rows, : columns.start] = values[rows, columns.stop :] = np.nan
    for cells, part in cache.parts(tile, inside) if inside.cells else ():
        values[rows, columns][cells] = part
    return values


def window_edges(shape: tuple[int, int]) -> tuple[list[int], list[int]]:
    """The rows and the columns at which a tile's windows start and end."""
    height, width = shape
    rows = _even_edges(0, height, min(_WINDOW_EDGE, max(_ROW_OF_WINDOWS // width, _WINDOW_EDGE // 4))).tolist()
    return rows, _even_edges(0, width, _WINDOW_EDGE).tolist()


def windows_of(shape: tuple[int, int]) -> Iterator[Window]:
    """A tile's windows, row by row. They are all about as large, and do not depend on how the file is stored."""
    rows, columns = window_edges(shape)
    for down, across in itertools.product(itertools.pairwise(rows), itertools.pairwise(columns)):
        yield Window(*down, *across)


def _alone(surface: Surface, name: str) -> Surface:
    """One tile by itself, so that it is not hidden by another that overlaps it, nor blamed for that."""
    placements = []
    for placement in surface.placements:
        whole = placement.tile_set
        if own := [index for index, tile in enumerate(whole.tiles) if tile.name == name]:
            tile_set = TileSet(whole.lattice, [whole.tiles[index] for index in own], whole.boxes[own], whole.ranks[own])
            placements.append(replace(placement, tile_set=tile_set))
    return replace(surface, placements=tuple(placements))


def _blank_straddling(dh: Array, tile: Surface, window: Window) -> None:
    """Blanks coarse cells on the tile's rim. A mean over part of one is off by the slope, not by any error."""
    for placement in (part for part in tile.placements if part.method == "average"):
        for patch in placement.patches(window):
            rows, columns = patch.rows, patch.columns
            slack, inside = (
                _SLIVER * placement.source_cells_per_cell**0.5,
                np.zeros(np.add(patch.window.shape, 1), bool),
            )
            for top, bottom, left, right in placement.tile_set.boxes + slack * np.array([-1, 1, -1, 1]):
                inside |= ((top <= rows) & (rows <= bottom)) & ((left <= columns) & (columns <= right))
            whole = inside[:-1, :-1] & inside[:-1, 1:] & inside[1:, :-1] & inside[1:, 1:]
            dh[patch.window.within(window)][~whole] = np.nan


def runs_of(marked: Flags) -> tuple[Array, Array, Array]:
    """The row of each run of marked cells, and the columns at which it starts and stops."""
    rows, ends = np.divmod(np.flatnonzero(np.diff(marked, axis=1, prepend=False, append=False)), marked.shape[1] + 1)
    return rows[::2], ends[::2], ends[1::2]


def outline_of(marked: Flags, top: int = 0, left: int = 0) -> Any:
    """The exact outline of the marked cells. `top` and `left` place the first cell.

    Joining the straight sides is several times quicker than a union of boxes.
    """
    framed, sides = np.pad(marked, 1), []
    for lines, order in ((framed, 1), (framed.T, -1)):
        # Each way by itself, so that sides end where two corners touch.
        for facing in (lines[1:] & ~lines[:-1], lines[:-1] & ~lines[1:]):
            line, *ends = runs_of(facing)
            sides.append(np.stack([np.column_stack([end - 1, line][::order]) for end in ends], axis=1))
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(np.vstack(sides) + np.array([left, top]))))
    columns, rows = (shapely.get_coordinates(shapely.point_on_surface(faces)) - (left, top)).astype(int).T
    faces = faces[marked[rows, columns]]
    return faces[0] if len(faces) == 1 else shapely.MultiPolygon(faces.tolist())


def traced(marked: Flags, top: int = 0, left: int = 0) -> bytes:
    """The outline of the marked cells as WKB, to within a cell."""
    return bytes(shapely.to_wkb(outline_of(marked, top, left).simplify(0.9 * (min(marked.shape) > 4))))


def nearest_the_middle(rows: Array, columns: Array) -> int:
    return int(np.argmin((rows - rows.mean()) ** 2 + (columns - columns.mean()) ** 2))
