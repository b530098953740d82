"""Areas of a delivery that were filled with flat triangles.

Smooth ground is as flat as a triangle over a few cells. But it curves a little everywhere, while triangles have no
curvature at all but on their edges, and no noise but that of rounding.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array, Flags, Floats
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.kernels.detail import NODE, mark_planes, rounding_step
from demcompare.workflows.accept.cells import WIDE_HALO, CellWindow, traced
from demcompare.workflows.accept.checks.inside.areas import adjoining, fullest_square, simplified
from demcompare.workflows.accept.plugin import CellMeasure, Inspection

_LEAST_CELLS, _LEAST_SQUARE_METRES = 2500, 1500
"""Most buildings are smaller, and the ground under them is triangulated in every terrain model."""
_LEAST_PIECE = 0.2
"""Of the least area. The edges of windows and tiles may cut an area in four."""
_FINEST_STEP, _COARSEST_STEP = 0.001, 0.01
"""Heights that are rounded more coarsely make planes of any gentle ground."""
_SCREEN, _LEAST_IN_SCREEN = 8, 32
"""A square of so many nodes must have so many cells on planes, of the four that each node tests."""
_SCALES = (2, 3, 5, 8)
"""In cells. Curvature is taken over each, since faint edges show only in means of many cells."""
_UNCURVED = 0.3
"""Of the mean curvature around."""
_LEAST_UNCURVED = np.array([0.07, 0.06, 0.07, 0.11])
"""The share at each scale. Smooth ground has about half as much."""
_LEAST_NOISELESS, _LEAST_CREASED, _CREASED_OF_CURVED = 0.85, 0.01, 0.6
_LEAST_TESTED, _MOST_TESTED = 60, 100
"""The second is the edge of a square of places, which bounds the cost of a large area."""
_MOST_KEPT = 8
_JOINED_WITHIN = 2 * NODE


class Piece(NamedTuple):
    """A part of a tile that is mostly planes."""

    outline: bytes
    counts: list[list[int]]
    """The `_Counts` at each scale."""


class _Counts(NamedTuple):
    """Counts of places, which add up over the pieces of an area."""

    tested: int = 0
    curved: int = 0
    """More than rounding explains."""
    creased: int = 0
    """Those of the curved where the slope changes for good."""
    uncurved: int = 0
    """Far less than the places around."""
    noiseless: int = 0
    """Those of the uncurved that are on a plane with their eight neighbours."""


class Pieces(NamedTuple):
    kept: list[Piece]
    left_out: int = 0


class Triangles(CellMeasure[list[Piece], Pieces]):
    """Keeps the pieces that are triangles, and those that may go on in the next tile."""

    halo = WIDE_HALO

    def of_window(self, cells: CellWindow) -> list[Piece]:
        step = max(rounding_step(cells.padded), _FINEST_STEP)
        # Second differences of a rounded plane are 0 or one step.
        tolerance = 1.3 * min(step, _COARSEST_STEP)
        nodes = np.empty([-(-edge // NODE) for edge in cells.window.shape], np.int8)
        limit = np.array([tolerance], cells.padded.dtype)
        if mark_planes(cells.padded, cells.halo, limit, _SCREEN, nodes) < _LEAST_IN_SCREEN:
            return []
        if not (planes := _mostly_planes(nodes, cells.expected)).any():
            return []
        from scipy import ndimage

        labels, _ = ndimage.label(planes)
        # The rough ground around would make any smooth area look uncurved. A window's edge is no such rim.
        margins = [math.ceil(1 + 1.5 * scale / NODE) for scale in _SCALES]
        cores = [ndimage.minimum_filter(planes, 2 * margin + 1) for margin in margins]
        least, pieces = _LEAST_PIECE * least_cells(self.tile.raster.grid) / NODE**2, []
        top, bottom, left, right = cells.window
        for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
            inside = labels[rows, columns] == label
            cut = 0 in (rows.start, columns.start) or rows.stop == len(labels) or columns.stop == labels.shape[1]
            if inside.sum() >= (least if cut else least / _LEAST_PIECE):
                z = cells.padded[cells.halo + NODE * rows.start :, cells.halo + NODE * columns.start :]
                counts = [
                    list(_curvature_counts(z, core[rows, columns] & inside, scale, step, tolerance))
                    for scale, core in zip(_SCALES, cores, strict=True)
                ]
                if not (cut or _are_triangles(np.array(counts))):
                    continue
                outline = shapely.from_wkb(traced(inside, rows.start, columns.start))
                outline = shapely.transform(outline, lambda points: NODE * points + (left, top))
                pieces.append(Piece(shapely.clip_by_rect(outline, left, top, right, bottom).buffer(0).wkb, counts))
        return pieces

    def result(self) -> Pieces:
        pieces, grid = [piece for part in self.parts for piece in part], self.tile.raster.grid
        if not pieces:
            return Pieces([])
        outlines, ranked = shapely.from_wkb([piece.outline for piece in pieces]), []
        rim = shapely.box(0, 0, grid.shape[1], grid.shape[0]).boundary
        for group in adjoining(outlines, _JOINED_WITHIN):
            outline = shapely.union_all(outlines[group])
            counts = np.sum([pieces[index].counts for index in group], axis=0)
            sure = outline.area >= least_cells(grid) and _are_triangles(counts)
            if sure or outline.dwithin(rim, NODE):
                ranked.append((not sure, -outline.area, Piece(simplified(outline).wkb, counts.tolist())))
        ranked.sort()
        left_out = sum(not unsure for unsure, _, _ in ranked[_MOST_KEPT:])
        return Pieces([piece for _, _, piece in ranked[:_MOST_KEPT]], left_out)


class Filled(NamedTuple):
    """A tile's part of an area of triangles."""

    outline: Any
    """In the tile's columns and rows."""
    cells_in_all: float
    """Of the area, in all its tiles."""
    rank: int
    """Among those tiles: 0 for the one with the largest part."""


def filled_areas(inspection: Inspection) -> dict[int, list[Filled]]:
    """Joins the pieces across tiles, and gives each tile's part of the areas that are large and made of triangles."""
    delivery, filled = inspection.delivery, defaultdict(list)
    pieces = [(number, piece) for number, pieces in inspection.of(Triangles).items() for piece in pieces.kept]
    if not pieces:
        return {}
    outlines = shapely.from_wkb([piece.outline for _, piece in pieces])
    on_frame = [delivery.on_frame(number, outline) for (number, _), outline in zip(pieces, outlines, strict=True)]
    for group in adjoining(np.array(on_frame, object), _JOINED_WITHIN):
        together = _are_triangles(np.sum([pieces[index][1].counts for index in group], axis=0))
        # A sure piece stays so, whatever smooth ground it adjoins in other tiles.
        sure = [index for index in group if together or _are_triangles(np.array(pieces[index][1].counts))]
        by_tile, cells = defaultdict(list), float(shapely.area(outlines[sure]).sum())
        for index in sure:
            by_tile[pieces[index][0]].append(outlines[index])
        parts = {number: shapely.union_all(own) for number, own in by_tile.items()}
        for rank, number in enumerate(sorted(parts, key=lambda number: (-parts[number].area, number))):
            if cells >= least_cells(delivery.tile(number).grid):
                filled[number].append(Filled(parts[number], cells, rank))
    return dict(filled)


def least_cells(grid: Grid) -> float:
    return float(max(_LEAST_CELLS, _LEAST_SQUARE_METRES / np.prod(ground.central_cell_size(grid))))


def _mostly_planes(nodes: Array, expected: Flags | None) -> Flags:
    """The nodes on planes, with the triangles' edges between them."""
    from scipy import ndimage

    land = np.ones(nodes.shape, bool) if expected is None else expected[::NODE, ::NODE]
    planar = (nodes > 0) & land
    # The smoothest fields have a cell on a plane here and there.
    planar &= ndimage.uniform_filter(np.where(planar, nodes, 0).astype(np.float32), 5) > 0.35
    closed = ndimage.minimum_filter(ndimage.maximum_filter(planar, 7), 5)
    return np.asarray(closed & land & ~ndimage.maximum_filter(ndimage.minimum_filter(nodes < 0, 5), 5))


def _curvature_counts(z: Floats, inside: Flags, scale: int, step: float, tolerance: float) -> _Counts:
    """`inside` marks the nodes to test, the first of which starts at the first cell of `z`."""
    from scipy import ndimage

    if max(inside.shape) > (most := _MOST_TESTED * scale // NODE):
        square = fullest_square(inside, most)
        z, inside = z[NODE * square.top :, NODE * square.left :], inside[square.slices]
    height, width = (NODE * edge // scale for edge in inside.shape)
    if min(height, width) < 5:
        return _Counts()
    means = z[: height * scale, : width * scale].reshape(height, scale, -1).sum(axis=1, dtype=np.float64)
    means = means.reshape(height, width, scale) @ np.full(scale, scale**-2.0)
    curvature, wider = np.hypot(_curvature(means[1:-1, 1:-1], 1), 0.3 * step / scale), _curvature(means, 2)
    core = inside[np.ix_(*(np.arange(2, edge - 2) * scale // NODE for edge in (height, width)))] & ~np.isnan(curvature)
    curved = core & (curvature > 2.5 * step)
    # The slope is another beyond a crease, so it counts twice over twice the lag. A ditch or a kerb does not.
    creased = curved & (wider > 1.5 * curvature)
    around = ndimage.uniform_filter(np.where(core, curvature, 0), 5)
    rows, columns = np.nonzero(core & (curvature * ndimage.uniform_filter(core.astype(float), 5) < _UNCURVED * around))
    rows, columns = (scale * (places + 2) + scale // 2 for places in (rows, columns))
    bends = [
        z[rows - down, columns - across] + z[rows + down, columns + across] - 2 * z[rows, columns]
        for down, across in ((0, 1), (1, 0), (1, 1), (1, -1))
    ]
    noiseless = (np.abs(bends) <= tolerance).all(axis=0)
    return _Counts(int(core.sum()), int(curved.sum()), int(creased.sum()), len(rows), int(noiseless.sum()))


def _curvature(z: Floats, lag: int) -> Array:
    """The size of the second differences, whatever their direction."""
    back, here, on = slice(-2 * lag), slice(lag, -lag), slice(2 * lag, None)
    across, down = z[here, back] + z[here, on] - 2 * z[here, here], z[back, here] + z[on, here] - 2 * z[here, here]
    twist = z[back, back] + z[on, on] - z[back, on] - z[on, back]
    return np.asarray(np.sqrt(across**2 + down**2 + twist**2 / 8))


def _are_triangles(counts: Array) -> bool:
    tested, curved, creased, uncurved, noiseless = counts.T
    # One plane, such as a sloping field, has no creases. A small sample needs a margin.
    enough = (tested >= _LEAST_TESTED) & (creased >= _LEAST_CREASED * tested) & (creased >= _CREASED_OF_CURVED * curved)
    enough &= uncurved >= _LEAST_UNCURVED * tested + 0.4 * np.sqrt(tested)
    return bool((enough & (noiseless >= _LEAST_NOISELESS * uncurved)).any())
