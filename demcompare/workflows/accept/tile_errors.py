"""Each tile's own errors, against the reference or at the points, and the patches in which it is off."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from demcompare.align.probe import by_square
from demcompare.align.scene import Scene
from demcompare.align.surface import Surface
from demcompare.align.tile_set import TileSet
from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.stats.sketch import Sketch, SketchTable, centre_of, coarsened, keys_of, pooled
from demcompare.stats.statistics import NMAD_FACTOR, Statistics, describe
from demcompare.stats.tally import Summary, merge
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.edges import row_medians
from demcompare.workflows.accept.findings import Finding, area_in_words, finding
from demcompare.workflows.accept.measures import Patches
from demcompare.workflows.accept.outlines import moved_between
from demcompare.workflows.points.passes import MOST_HELD
from demcompare.workflows.points.residuals import Residuals

_PATCH, _PATCHES_AT_ONCE = 32, 32
_TIMES_USUAL, _LEAST_OFFSET = 6, 0.02


def _patch_edges(start: int, stop: int) -> Array:
    return np.round(np.linspace(start, stop, max(round((stop - start) / _PATCH), 1) + 1)).astype(int)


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
    """The mean over only most of a coarse cell is off by the slope, which is no error of the tile's."""
    for placement in (each for each in tile.placements if each.method == "average"):
        for patch in placement.patches(window):
            outside = np.isnan(placement.tile_set.footprints(patch.source)).astype(np.float32)
            dh[patch.window.within(window)][~(patch.resample(outside) <= 1e-6)] = np.nan


def against_reference(scene: Scene, name: str, window: Window, cache: ChunkCache) -> tuple[Statistics, Patches | None]:
    """On a worker. `window` is the tile's place on the comparison grid."""
    scene = scene.subset(window)
    scene, table = replace(scene, dem=_alone(scene.dem, name)), None
    rows, columns = _patch_edges(window.top, window.bottom), _patch_edges(window.left, window.right)
    medians = np.full((len(rows) - 1, len(columns) - 1), np.nan, np.float32)
    for group in Window.of(medians.shape).squares(_PATCHES_AT_ONCE):
        down, across = rows[group.top : group.bottom + 1], columns[group.left : group.right + 1]
        dh = scene.dh(cache, Window(*down[[0, -1]].tolist(), *across[[0, -1]].tolist()))
        _blank_straddling(dh, scene.dem, Window(*down[[0, -1]].tolist(), *across[[0, -1]].tolist()))
        if np.isnan(dh).all():
            continue
        medians[group.slices] = _patch_medians(dh, down - down[0], across - across[0])
        if table is None:
            # A tile may lie far from the others, so its sketch has a centre of its own.
            valid = dh[~np.isnan(dh)]
            table = SketchTable(np.array([centre_of(valid[:: len(valid) // 4099 + 1])]))
        offsets = (dh - table.centres[0]).ravel()
        table.add(np.zeros(dh.size, np.uint16), keys_of(offsets), offsets, np.zeros(dh.size, np.float32))
    errors = Statistics(**describe(pooled(table.summary("tile"), "tile", table.centres[0], [0]) if table else None))
    if not len(known := medians[~np.isnan(medians)].astype(np.float64)):
        return errors, None
    middle = float(np.median(known))
    nmad = NMAD_FACTOR * float(np.median(np.abs(known - middle)))
    return errors, Patches(median=middle, nmad=nmad, lowest=known.min(), highest=known.max(), values=medians.tobytes())


def _patch_medians(dh: Array, rows: Array, columns: Array) -> Array:
    """NaN where under a quarter of a patch is compared."""

    def members(edges: Array) -> Array:
        cells = edges[:-1, None] + np.arange(np.diff(edges).max())
        return np.where(cells < edges[1:, None], cells, edges[-1])

    padded = np.pad(dh.astype(np.float32), (0, 1), constant_values=np.nan)
    down, across = members(rows), members(columns)
    cells = padded[down][:, :, across].transpose(0, 2, 1, 3).reshape(len(down) * len(across), -1)
    enough = 4 * (~np.isnan(cells)).sum(axis=1) >= np.outer(np.diff(rows), np.diff(columns)).ravel()
    return np.where(enough, row_medians(cells), np.nan).reshape(len(down), len(across))


def offset_limits(patches: Sequence[Patches], tolerance: float | None) -> tuple[float, float]:
    """The centre, and how far from it a patch may be. Without a tolerance, both come from the usual tile."""
    if tolerance is not None or not patches:
        return 0.0, tolerance or math.inf
    medians = np.array([each.median for each in patches])
    centre = float(np.median(medians))
    spread = max(np.median([each.nmad for each in patches]), NMAD_FACTOR * np.median(np.abs(medians - centre)))
    return centre, max(_TIMES_USUAL * float(spread), _LEAST_OFFSET)


def offset_findings(
    name: str, patches: Patches, place: Grid, frame: Grid, centre: float, limit: float, *, fails: bool
) -> Iterator[Finding]:
    """`place` is the tile's part of the comparison grid."""
    from scipy import ndimage

    rows, columns = _patch_edges(0, place.shape[0]), _patch_edges(0, place.shape[1])
    medians = np.frombuffer(patches.values, np.float32).reshape(len(rows) - 1, -1).astype(np.float64)
    sizes = np.nan_to_num(np.abs(medians - centre))
    labels, count = ndimage.label(sizes > limit, np.ones((3, 3)))
    areas = np.outer(np.diff(rows), np.diff(columns)) * math.prod(ground.central_cell_size(place))
    for label, (row, column) in enumerate(ndimage.maximum_position(sizes, labels, range(1, count + 1)), 1):
        middle = np.array(columns[column : column + 2].mean()), np.array(rows[row : row + 2].mean())
        x, y = crss.project(*place.transform.apply(*middle), place.crs, frame.crs)
        value, area = float(medians[row, column]), float(areas[labels == label].sum())
        message = (
            f"Over {area_in_words(area)} it lies up to {abs(value):.3f} m {'above' if value > 0 else 'below'} the "
            "reference, "
        )
        whole = (labels == label).sum() >= 0.9 * np.isfinite(medians).sum()
        message += (
            f"where {limit:g} m is allowed. Check "
            f"{'its vertical adjustment and datum' if whole else 'the strips there'}."
            if fails
            else f"which stands out from the usual {centre:+.3f} m. The ground may have changed."
        )
        yield finding("offset", name, message, (float(x), float(y)), value, fails=fails)


class PointsByTile:
    """Takes the points a batch at a time. While they are few it keeps their errors, and then only small sketches."""

    def __init__(self, delivery: Delivery, readable: Sequence[int], grid: Grid) -> None:
        self._numbers, self._grid = np.array(readable), grid
        self._outlines = moved_between(delivery.footprints[self._numbers], delivery.frame, grid)
        # A point on the outer half of a tile's last cells has its height from the neighbour too.
        self._inner = shapely.buffer(self._outlines, -0.499, join_style="mitre")
        self._tree, self._held = shapely.STRtree(self._outlines), list[tuple[Array, Array]]()
        self._centres = np.full(len(readable), np.nan)
        self._summary: Summary = {}

    def add(self, residuals: Residuals) -> None:
        errors = residuals.errors()
        tiles = np.full(len(errors.dh), -1)
        for members, window in by_square(errors.columns, errors.rows, 512):
            near = self._tree.query(shapely.box(window.left, window.top, window.right, window.bottom))
            # Where tiles overlap, the first has supplied the height.
            for tile in np.sort(near)[::-1].tolist():
                inside = shapely.intersects_xy(self._inner[tile], errors.columns[members], errors.rows[members])
                tiles[members[inside]] = tile
        self._held.append((tiles[tiles >= 0], errors.dh[tiles >= 0]))
        if self._summary or sum(len(each) for each, _ in self._held) > MOST_HELD:
            self._sketch()

    def _by_tile(self) -> dict[int, Array]:
        tiles, dh = (
            np.concatenate(column) for column in zip((np.empty(0, int), np.empty(0)), *self._held, strict=True)
        )
        order = np.argsort(tiles, kind="stable")
        numbers, starts = np.unique(tiles[order], return_index=True)
        return dict(zip(numbers.tolist(), np.split(dh[order], starts[1:]), strict=False))

    def _sketch(self) -> None:
        for tile, dh in self._by_tile().items():
            if np.isnan(self._centres[tile]):
                self._centres[tile] = centre_of(dh)
            table, offsets = SketchTable(self._centres[tile : tile + 1]), dh - self._centres[tile]
            table.add(np.zeros(len(dh), np.uint16), keys_of(offsets), offsets, np.zeros(len(dh), np.float32))
            new = table.summary(str(tile))
            new[f"{tile}/counts"] = coarsened(new[f"{tile}/counts"])
            self._summary |= merge({name: self._summary[name] for name in new if name in self._summary}, new)
        self._held = []

    def statistics(self) -> dict[int, Statistics]:
        """By the files' numbers."""
        sketches = {tile: Sketch.exact(dh) for tile, dh in self._by_tile().items()}
        for tile in np.flatnonzero(~np.isnan(self._centres)).tolist():
            sketches[tile] = pooled(self._summary, str(tile), self._centres[tile], [0], coarse=True)
        return {int(self._numbers[tile]): Statistics(**describe(sketch)) for tile, sketch in sketches.items()}
