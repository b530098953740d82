"""Tiles on one lattice of cells, read as if they were one file.

Resampling each tile alone would lose the cells along every seam, since they need neighbours in the next tile. So
tiles are first joined on their common lattice, and the joined cells are resampled. A mosaic whose tiles differ in
cell size, CRS or alignment becomes several sets.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.mapping import COINCIDING
from demcompare.arrays import Array, Floats
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.tile import Tile

_FEW_TILES = 6
"""Up to so many, Python finds the ones that a window needs sooner than NumPy does."""
_MOST_PAIRED = 32
"""Up to so many, finding that none overlap is quicker than looking for voids under each."""
_FEW_LATTICES = 32
"""So many are tried on every tile. Tiles that were warped one by one may each have their own."""
_PHASES = 256
"""The parts of a cell by which the origins of the remaining tiles are sorted. Each is wider than `COINCIDING`."""


@dataclass(frozen=True, eq=False)
class TileSet:
    lattice: Grid
    """Its shape means nothing: tiles lie anywhere on it."""
    tiles: Sequence[Tile]
    boxes: Array
    """The footprint index: each tile's top, bottom, left and right on the lattice."""
    ranks: Array
    """Each tile's place in the mosaic's order."""

    @property
    def cells(self) -> int:
        return int(((self.boxes[:, 1] - self.boxes[:, 0]) * (self.boxes[:, 3] - self.boxes[:, 2])).sum())

    def _touching(self, window: Window) -> list[tuple[int, Window]]:
        near: Iterable[int] = range(len(self.tiles))
        if len(self.tiles) > _FEW_TILES:
            near = np.flatnonzero(window.meets_each(*self.boxes.T)).tolist()
        return [(i, box) for i in near if (box := Window(*self.boxes[i].tolist())).meets(window)]

    def touches(self, window: Window) -> bool:
        return bool(self._touching(window))

    def subset(self, window: Window) -> TileSet | None:
        """The tiles that this window needs, if any."""
        if not (hits := self._touching(window)):
            return None
        tiles = []
        for index, box in hits:
            tile = self.tiles[index]
            tiles.append(tile if tile.read_shape else tile.cropped(box.clipped(window).moved(-box.top, -box.left)))
        chosen = [i for i, _ in hits]
        return TileSet(self.lattice, tiles, self.boxes[chosen], self.ranks[chosen])

    def read(
        self, window: Window, cache: ChunkCache, dtype: np.dtype[np.floating], ranks: Floats | None = None
    ) -> Floats:
        """NaN where no tile is valid. `ranks`, if given, gets the rank of the tile that won each cell."""
        hits = self._touching(window)
        values = np.empty(window.shape, dtype)
        apart = len(hits) <= _MOST_PAIRED and not any(a.meets(b) for (_, a), (_, b) in itertools.combinations(hits, 2))
        if not apart or sum(box.clipped(window).cells for _, box in hits) < window.cells:
            values.fill(np.nan)
        for order, (index, box) in enumerate(hits):
            common = box.clipped(window)
            covered = values[common.within(window)]
            for cells, part in cache.parts(self.tiles[index], common.moved(-box.top, -box.left)):
                free = np.isnan(covered[cells]) if order and not apart else True
                np.copyto(covered[cells], part, where=free)
                if ranks is not None:
                    np.copyto(ranks[common.within(window)][cells], self.ranks[index], where=free)
        return values

    def announce(self, window: Window, cache: ChunkCache, all_needed: Window | None) -> None:
        """These cells will be read soon, and in time `all_needed`."""
        for index, box in self._touching(window):
            if self.tiles[index].remote:
                soon, later = (
                    box.clipped(cells).moved(-box.top, -box.left) for cells in (window, all_needed or window)
                )
                cache.announce(self.tiles[index], soon, later)

    def footprints(self, window: Window) -> Floats:
        """Zero inside any tile, and NaN elsewhere. Reads nothing."""
        values = np.full(window.shape, np.nan, np.float32)
        for _, box in self._touching(window):
            values[box.clipped(window).within(window)] = 0
        return values


def turned_to(grid: Grid, meridian: float) -> list[Grid]:
    """Every copy of a lon/lat grid, whole turns apart, that reaches within half a turn of the meridian."""
    turn = crss.full_turn(grid.crs)
    if turn is None:
        return [grid]
    west, _, east, _ = grid.bounds
    reach = turn / 2 + 3 * grid.cell_size[0]
    turns = range(math.ceil((meridian - reach - east) / turn), math.floor((meridian + reach - west) / turn) + 1)
    return [grid.moved(k * turn, 0) if k else grid for k in sorted(turns, key=abs)]


def gather(tiles: Sequence[Tile], meridians: dict[str, float]) -> list[TileSet]:
    """Sort tiles into sets that share a lattice. Lon/lat tiles are first turned to the meridian given for their CRS."""
    by_crs: dict[str, list[tuple[int, Tile]]] = {}
    aliases: dict[str, str] = {}
    for rank, tile in enumerate(tiles):
        crs = tile.grid.crs
        if crs not in aliases:
            aliases[crs] = next((known for known in by_crs if crss.same(known, crs)), crs)
        for grid in turned_to(tile.grid, meridians[crs]):
            by_crs.setdefault(aliases[crs], []).append((rank, tile if grid is tile.grid else replace(tile, grid=grid)))
    return [tile_set for ranked in by_crs.values() for tile_set in _by_lattice(ranked)]


def _by_lattice(ranked: list[tuple[int, Tile]]) -> list[TileSet]:
    ranks = np.array([rank for rank, _ in ranked])
    height, width = np.array([tile.grid.shape for _, tile in ranked]).T
    transforms = np.array([tile.grid.transform for _, tile in ranked])
    a, b, c, d, e, f = transforms.T
    x, y = np.array([c, c + a * width, c + b * height]), np.array([f, f + d * width, f + e * height])
    tile_sets, free, alike = list[TileSet](), np.ones(len(ranked), bool), None
    for first, (_, tile) in enumerate(ranked):
        if not free[first]:
            continue
        if len(tile_sets) == _FEW_LATTICES:
            alike = _index_of_lattices(transforms)
        tried = np.flatnonzero(free) if alike is None else alike(first)
        tried = tried[free[tried]]
        columns, rows = tile.grid.transform.invert(x[:, tried], y[:, tried])
        top, left = np.round(rows[0]), np.round(columns[0])
        bottom, right = top + height[tried], left + width[tried]
        misfit = np.maximum(np.abs(columns - [left, right, left]), np.abs(rows - [top, top, bottom])).max(axis=0)
        fits = (misfit <= COINCIDING) | (tried == first)
        boxes, members = np.column_stack([top, bottom, left, right])[fits].astype(np.int64), tried[fits]
        tile_sets.append(TileSet(tile.grid, [ranked[i][1] for i in members], boxes, ranks[members]))
        free[members] = False
    return tile_sets


def _index_of_lattices(transforms: Array) -> Callable[[int], Array]:
    """Gives the tiles that may share one's lattice: their cells are alike, and begin at about the same part of one."""
    models, bins, keys = dict[str, Transform](), defaultdict[tuple[str, int, int], list[int]](list), []
    for index, (a, b, c, d, e, f) in enumerate(transforms.tolist()):
        size = math.hypot(a, d)
        kind = f"{size:.6g} {[round(term / size, 6) + 0.0 for term in (a, b, d, e)]}"
        column, row = models.setdefault(kind, Transform(a, b, c, d, e, f)).invert(c, f)
        keys.append((kind, int(column % 1 * _PHASES) % _PHASES, int(row % 1 * _PHASES) % _PHASES))
        bins[keys[-1]].append(index)

    def alike(index: int) -> Array:
        kind, column, row = keys[index]
        steps = itertools.product((-1, 0, 1), repeat=2)
        around = [(kind, (column + right) % _PHASES, (row + down) % _PHASES) for right, down in steps]
        return np.sort(np.concatenate([bins[key] for key in around if key in bins]))

    return alike
