"""Water whose edge lies above the land beside it.

From the last cells that are surely water, short lines lead out over the shore. One floats if the ground along it falls
below the water before it has risen above it. So a dam holds, however narrow, and the outline need not be exact.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.analyses.difference import by_group
from demcompare.arrays import Array, Flags
from demcompare.geo.window import Window
from demcompare.stats.components import connected
from demcompare.workflows.accept.breaklines import Kind
from demcompare.workflows.accept.cells import WATER_HALO, CellWindow, nearest_the_middle, traced
from demcompare.workflows.accept.checks.joins.blame import wrong_tiles
from demcompare.workflows.accept.checks.sea import grown
from demcompare.workflows.accept.checks.water.river_network import Network
from demcompare.workflows.accept.checks.water_bodies import (
    LAND,
    ROUNDING,
    SHORE,
    TOLERANCE,
    Bodies,
    WaterCells,
    is_uniform,
    tolerance_of,
)
from demcompare.workflows.accept.findings import Finding, score_of
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_LONGEST_LINE, _SAMPLES = 8, 12
_TO_THE_SHORE = 0.4
"""The share of a line that lies in the water."""
_LEAST_BANK = 0.02
"""Metres above the water."""
_GAP = 5
"""Floating places that are at most so many cells apart are one stretch."""
_LEAST_CELLS, _WIDEST_OUTLET, _LARGE_SHARE = 15, 30.0, 0.2
"""A stretch is no outlet if it has so many cells, and so many metres or this share of the shore. The USGS has streams
flattened from 30 m, so a wider outlet is water itself."""
_COARSE_CELL = 5.0
"""Metres. Larger cells may hide the crest of a dam."""
_WIDEST_END, _MOSTLY = 2.5, 0.75
"""The end of a river is at most so many mean widths long, and this share of it lies near the tip."""
_MOST_KEPT = 32
_USUAL_DOUBT = 10.0
"""Metres that the ground falls behind a dam."""


class Stretch(NamedTuple):
    cells: int
    """Its length."""
    drop: float
    """The median depth of the land below the water."""
    polygon: int
    row: int
    column: int
    outline: bytes
    across_edge: bool
    """Whether most of its land lies in another tile."""


class Stretches(NamedTuple):
    longest: list[Stretch]
    left_out: int = 0


class FloatingEdges(CellMeasure[Stretches, Stretches]):
    halo = WATER_HALO

    def of_window(self, cells: CellWindow) -> Stretches:
        if (water := WaterCells.of(cells, self.halo)) is None:
            return Stretches([])
        from scipy.spatial import KDTree

        starts, ends = _lines_over_the_shore(water, cells.window)
        beyond = ~_lie_in(self.tile.raster.grid.window.moved(-water.top, -water.left), ends)
        # A shore that only crosses the edge has a few such lines, and needs nothing of the next tile.
        if np.count_nonzero(beyond) >= _LEAST_CELLS:
            self.tile.fill_from_neighbours(z := water.z.copy(), water.box)
            water = water._replace(z=z).only_ordered(cells)
        floats = (drops := _drops(water, starts, ends)) > TOLERANCE + ROUNDING
        if not floats.any():
            return Stretches([])
        starts, ends, drops, beyond = starts[floats], ends[floats], drops[floats], beyond[floats]
        # The ends lie as a staircase does, so there are more of them along a slanting shore.
        lengths = np.hypot(*(ends - starts).T) / np.abs(ends - starts).sum(axis=1)
        polygons = water.polygons[tuple(starts.T)]
        first, second = KDTree(starts).query_pairs(_GAP, output_type="ndarray").T
        same, stretches = polygons[first] == polygons[second], []
        shore = np.round(starts + _TO_THE_SHORE * (ends - starts)).astype(int) + np.array([water.top, water.left])
        top, bottom, left, right = cells.window
        shore = np.clip(shore, (top, left), (bottom - 1, right - 1))
        on_rim = ~_lie_in(cells.window.padded(-_LONGEST_LINE, -_LONGEST_LINE), shore)
        for members in by_group(connected(len(starts), first[same], second[same]), np.arange(len(starts))).values():
            length = round(lengths[members].sum())
            # A short one may go on in the next window.
            if length >= _LEAST_CELLS or on_rim[members].any():
                stretches.append((length, members))
        stretches.sort(key=lambda stretch: -stretch[0])
        longest = [
            Stretch(
                length,
                round(float(np.median(drops[own])), 3),
                int(polygons[own[0]]),
                *_drawn(shore[own]),
                across_edge=bool(beyond[own].mean() > 0.5),
            )
            for length, own in stretches[:_MOST_KEPT]
        ]
        return Stretches(longest, len(stretches) - len(longest))

    def result(self) -> Stretches:
        stretches = sorted((stretch for part in self.parts for stretch in part.longest), reverse=True)
        left_out = sum(part.left_out for part in self.parts) + len(stretches[_MOST_KEPT:])
        return Stretches(stretches[:_MOST_KEPT], left_out)


def _cells_of(marked: Flags) -> Array:
    return np.column_stack(np.divmod(np.flatnonzero(marked), marked.shape[1]))


def _lie_in(box: Window, cells: Array) -> Flags:
    return np.asarray(((cells >= (box.top, box.left)) & (cells < (box.bottom, box.right))).all(axis=1))


def _lines_over_the_shore(water: WaterCells, window: Window) -> tuple[Array, Array]:
    """The cells in the water and on land that lines join. A line belongs to the window in which it starts."""
    from scipy.spatial import KDTree

    is_land = water.polygons == LAND
    offshore = is_uniform(water.polygons, SHORE) & ~is_land
    ends = _cells_of(is_land & is_uniform(is_land, SHORE) & ~is_uniform(is_land, SHORE + 1))
    rim = _cells_of(offshore & ~is_uniform(offshore, 1))
    distances, nearest = KDTree(rim).query(ends, distance_upper_bound=_LONGEST_LINE)
    starts, ends = rim[nearest[np.isfinite(distances)]], ends[np.isfinite(distances)]
    own = _lie_in(window.moved(-water.top, -water.left), starts)
    return starts[own], ends[own]


def _drops(water: WaterCells, starts: Array, ends: Array) -> Array:
    """How far the ground along each line falls below the water, before it has risen above it."""
    offshore = water.offshore
    # A river slopes, and the line need not be square to it.
    square = np.argwhere(np.ones((2 * SHORE + 1,) * 2)) - SHORE
    around = tuple(np.clip(starts[:, None] + square, 0, np.subtract(offshore.shape, 1)).T)
    levels = np.where(offshore[around], water.z[around], np.nan)
    lowest, highest = np.fmin.reduce(levels), np.fmax.reduce(levels)
    lines = np.round(np.linspace(starts, ends, _SAMPLES)).astype(int)
    z, polygons = water.z[lines[..., 0], lines[..., 1]], water.polygons[lines[..., 0], lines[..., 1]]
    other_water = (polygons != LAND) & (polygons != polygons[0])
    behind_a_bank = np.logical_or.accumulate(~(z <= highest + _LEAST_BANK) | other_water)
    return np.asarray(lowest - np.where(behind_a_bank, np.inf, z).min(axis=0))


def _drawn(shore: Array) -> tuple[int, int, bytes]:
    """The row and column of the middle one of these cells, and an outline around them all."""
    corner = shore.min(axis=0) - SHORE
    marked = np.zeros(np.ptp(shore, axis=0) + 2 * SHORE + 1, bool)
    marked[tuple((shore - corner).T)] = True
    row, column = shore[nearest_the_middle(*shore.T)].tolist()
    return row, column, traced(grown(marked, SHORE), *corner.tolist())


class _Piece(NamedTuple):
    tile: int
    stretch: Stretch
    outline: Any
    """On the frame."""


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery, measured = inspection.delivery, inspection.of(FloatingEdges)
    pieces = [
        _Piece(number, stretch, delivery.on_frame(number, shapely.from_wkb(stretch.outline)))
        for number, stretches in measured.items()
        for stretch in stretches.longest
        if stretch.drop > inspection.derived(tolerance_of) + ROUNDING
    ]
    if not (pieces := [piece for piece in pieces if not _faces_a_wrong_tile(inspection, piece)]):
        return
    bodies, outlines = inspection.derived(Bodies), np.array([piece.outline for piece in pieces])
    first, second = shapely.STRtree(outlines).query(outlines, "dwithin", _LONGEST_LINE)
    body_of = bodies.numbers[[piece.stretch.polygon for piece in pieces]]
    same = body_of[first] == body_of[second]
    shores, floating = np.bincount(bodies.numbers, bodies.shores), defaultdict[tuple[int, int], list[_Piece]](list)
    cell, lengths = math.sqrt(delivery.cell_area()), defaultdict[int, int](int)
    for members in by_group(connected(len(pieces), first[same], second[same]), np.arange(len(pieces))).values():
        own, body = [pieces[index] for index in members], int(body_of[members[0]])
        length = sum(piece.stretch.cells for piece in own)
        least = max(_LEAST_CELLS, min(_WIDEST_OUTLET / cell, _LARGE_SHARE * shores[body]))
        if length >= least and not _is_end_of_river(inspection, own, length):
            lengths[body] += length
            for piece in own:
                floating[piece.tile, body].append(piece)
    for (number, body), own in floating.items():
        worst = max((piece.stretch for piece in own), key=lambda stretch: stretch.cells * stretch.drop)
        doubt = ""
        if bodies.tidal[worst.polygon]:
            doubt = "That may be a shore that was surveyed at a lower tide."
        elif cell > _COARSE_CELL and lengths[body] < _LARGE_SHARE * shores[body]:
            doubt = "That may be a dam whose crest is narrower than a cell."
        message = (
            f"The edge of the water lies {worst.drop:.2f} m above the land beside it, along about "
            f"{cell * sum(piece.stretch.cells for piece in own):,.0f} m. "
            f"{doubt or 'Lower the water to its lowest bank, or correct its outline.'}"
        )
        if left_out := measured[number].left_out:
            message += f" The tile has {left_out:,} shorter stretches that are not listed."
            inspection.unlisted.add((number, "floating-water"))
        yield inspection.finding(
            "floating-water",
            number,
            message,
            worst.drop,
            place=delivery.position(number, worst.row, worst.column),
            fails=not doubt,
            score=score_of(worst.drop, _USUAL_DOUBT + worst.drop) if doubt else None,
            outline=shapely.union_all([piece.outline for piece in own]),
        )


def _faces_a_wrong_tile(inspection: Inspection, piece: _Piece) -> bool:
    """Whether its land lies in a neighbour that fails its seams. That one is then too low, and the water is sound."""
    if not piece.stretch.across_edge:
        return False
    wrong = sorted(inspection.derived(wrong_tiles).intersection(inspection.delivery.neighbours(piece.tile)))
    return bool(shapely.dwithin(inspection.delivery.footprints[wrong], piece.outline, SHORE).any())


def _is_end_of_river(inspection: Inspection, pieces: list[_Piece], length: int) -> bool:
    """Where the outline of a river ends, the river itself goes on, and lower."""
    if inspection.derived(Bodies).kinds[pieces[0].stretch.polygon] != Kind.RIVER:
        return False
    network = inspection.derived(Network)
    if not len(network.levels):
        return False
    pools = inspection.derived(_pools_by_place).query(shapely.get_coordinates([piece.outline for piece in pieces]))[1]
    return bool(network.at_an_end[pools].mean() > _MOSTLY and length <= _WIDEST_END * network.widths[pools].max())


def _pools_by_place(inspection: Inspection) -> Any:
    from scipy.spatial import KDTree

    return KDTree(inspection.derived(Network).places)


_FLOATING = FindingKind(
    "floating-water",
    "water above its banks",
    112,
    ("unit",),
    of_dsm=False,
    closeup="level",
    closeup_cells=120,
    depends_on=("water",),
)
CHECK = Check([_FLOATING], _judge, [FloatingEdges])
