"""Long straight steps inside tiles, as between flight strips or merged files.

Each window gives the straight lines along which its heights jump, and how much each is like an artefact. That is sharp,
has plain ground on both sides, varies in height no more than that ground explains, and has no like beside it. A bank
takes two cells or more to rise, a ditch or a wall has a second side, and kerbs come in pairs. The judge joins the
pieces across windows and tiles, since length tells an artefact best.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.kernels.steps import MARGIN, find_seeds, follow
from demcompare.workflows.accept.cells import CellWindow, row_medians
from demcompare.workflows.accept.checks.inside.areas import linked
from demcompare.workflows.accept.checks.inside.bearings import Bearings, compass_point
from demcompare.workflows.accept.checks.inside.spike_groups import blunders
from demcompare.workflows.accept.checks.rounding import HeightStep
from demcompare.workflows.accept.delivery import window_of
from demcompare.workflows.accept.findings import Finding, score_of
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_PROFILES, _REACH = 64, 7
"""So many profiles are taken across a line, with so many cells on each side."""
_HEIGHT, _SHARPNESS, _SIDE_RISE, _SCATTER = (0.09, 0.15), (0.57, 0.9), (0.45, 0.2), (3.0, 1.6)
"""From what is nothing like an artefact to what is wholly so. See `_described`."""
_BESIDE = 32
"""Like steps within so many cells are kerbs, terraces or stripes."""
_LEAST_PIECE, _MOST_COMPARED, _MOST_IN_WINDOW = 15, 128, 12
_WIDEST_GAP, _ASIDE, _ASIDE_PER_CELL = 260, 2.5, 0.015
"""Pieces join over so many cells, if the shorter is so close to the other's line, and a little more for each cell."""
_LEAST_STRENGTH, _ON_CLEAN_GROUND = 85, 120
"""A step's strength is its length in cells, times its likeness."""
_OUTERMOST_AGREE = 0.8
"""The share of a tile's outermost row or column that must jump one way."""
_LOWEST_EAVES, _WALLS_COUNT = 2.0, 0.3
"""In a surface model, a higher step counts for this much."""


class Piece(NamedTuple):
    """In the tile's columns and rows. Seen from its start, with rows running down, the high side is on the left."""

    start_column: float
    start_row: float
    end_column: float
    end_row: float
    height: float
    likeness: float
    """To an artefact, from 0 to 1."""


_RISE, _LIKENESS = (Piece._fields.index(name) for name in ("height", "likeness"))
"""Columns of a table of pieces."""


class TileSteps(NamedTuple):
    pieces: list[Piece]
    cut: bool
    """Whether weaker pieces were left out."""


class Steps(CellMeasure[TileSteps, TileSteps]):
    halo = MARGIN

    def of_window(self, cells: CellWindow) -> TileSteps:
        tile = self.tile.raster.grid.window
        lines = [*_lines(cells, tile, by_rows=True), *_lines(cells, tile, by_rows=False)]
        if not lines:
            return TileSteps([], False)
        ends, profiles = zip(*lines, strict=True)
        pieces = np.column_stack([np.vstack(ends), *_described(np.hstack(profiles))])
        pieces = _strongest(pieces)[:_MOST_COMPARED]
        companions = _companions(pieces)
        pieces[:, _LIKENESS] *= np.select([companions == 0, companions == 1], [1, 1 / 3])
        pieces[:, :4] += (cells.window.left, cells.window.top) * 2
        kept = _strongest(pieces)
        listed = [Piece(*piece) for piece in kept[:_MOST_IN_WINDOW].round(3).tolist()]
        return TileSteps(listed, len(kept) > len(listed))

    def result(self) -> TileSteps:
        return TileSteps([piece for part in self.parts for piece in part.pieces], any(part.cut for part in self.parts))


def _lines(cells: CellWindow, tile: Window, *, by_rows: bool) -> Iterator[tuple[Array, Array]]:
    """The lines that cross the rows steeply, or the columns, if there are any: their ends in the window, as in `Piece`,
    and their profiles from the low side to the high, by cell, line and profile."""
    z, pitch, order = cells.padded.reshape(-1), cells.padded.shape[1], slice(None, None, 1 if by_rows else -1)
    origin, (down, across) = cells.halo * (pitch + 1), [pitch, 1][order]
    height, width = list(cells.window.shape)[order]
    layout = origin, down, across, height, width
    sides = slice(2, 4) if by_rows else slice(0, 2)
    outermost = _outermost(cells.z if by_rows else cells.z.T, np.equal(cells.window[sides], tile[sides]))
    lines = np.vstack([follow(z, layout, find_seeds(z, layout))[:, :5], *outermost])
    if not len(lines):
        return
    first, last, column, slope, sign = lines.T[:, :, None]
    rows = np.rint(first + (last - first) * np.arange(_PROFILES) / (_PROFILES - 1)).astype(int)
    edges = np.clip(np.rint(column + slope * rows), 0, width - 1).astype(int)
    upwards = sign.astype(int) * across * np.arange(-_REACH, _REACH)[:, None, None] - across * (sign < 0)
    profiles = z[origin + rows * down + edges * across + upwards]
    if outermost:
        # Beyond the tile, the ground is taken to slope as it does on the step's other side.
        for outwards in (profiles[:, -len(outermost) :], profiles[::-1, -len(outermost) :]):
            inner, near, outer, beyond = outwards[_REACH - 2 : _REACH + 2]
            np.copyto(beyond, outer + near - inner, where=np.isnan(beyond))
    if cells.expected is not None:
        for beside in (np.maximum(edges - 2, 0), np.minimum(edges + 1, width - 1)):
            profiles[:, ~cells.expected[(rows, beside)[order]]] = np.nan
    ends = np.where(sign * order.step > 0, np.hstack([first, last + 1]), np.hstack([last + 1, first]))
    yield np.stack([column + slope * (ends - 0.5), ends][order], axis=2).reshape(-1, 4), profiles


def _outermost(z: Array, on_the_edge: Array) -> list[tuple[int, ...]]:
    """The lines, as `follow` gives them, that set off the tile's first or last column.

    The seam formula takes two cells on either side, so neither the search nor the test of the seams sees these.
    """
    height, width = z.shape
    lines = list[tuple[int, ...]]()
    for inwards, column, way, outermost in zip((z, z[:, ::-1]), (1, width - 1), (1, -1), on_the_edge, strict=True):
        if outermost and width >= _REACH:
            jumps = way * (2 * inwards[:, 1] - inwards[:, 0] - inwards[:, 2])
            for sign in (1, -1):
                if np.count_nonzero(sign * jumps > _HEIGHT[0]) >= _OUTERMOST_AGREE * height:
                    lines.append((0, height - 1, column, 0, sign))
    return lines


def _medians(values: Array) -> Array:
    return row_medians(values.reshape(-1, values.shape[-1])).reshape(values.shape[:-1])


def _described(profiles: Array) -> tuple[Array, Array]:
    """Each line's height and likeness."""
    rises, middle = np.diff(profiles, axis=0), _REACH - 1
    # Resampling to the nearest cell makes level blocks, with a step between each two.
    blocks = (rises[[middle - 1, middle + 1]] == 0).all(axis=0).mean(axis=1) > 0.9
    rises[:, blocks] = np.nan
    # A shore has one height all along one side.
    sides = np.stack([profiles[middle - 3 : middle], profiles[middle + 2 : middle + 5]])
    rises[:, (sides == _medians(sides[:, 1])[:, None, :, None]).all(axis=1).any(axis=0)] = np.nan
    before, after = rises[middle - 3] + rises[middle - 2], rises[middle + 2] + rises[middle + 3]
    slopes = (np.fmin(before, after) + np.fmax(before, after)) / 4
    usual = _medians(rises[middle - 4 : middle + 5] - slopes)
    heights = usual[3:6].sum(axis=0)
    # The step over three cells: on the line, and clear of it on both sides.
    steps = (rises[1:-3:4] + rises[2:-2:4] + rises[3:-1:4]) - 1.5 * (rises[:-4:4] + rises[4::4])
    # From place to place, not about the median, since a tilted strip's step changes slowly.
    scatters = _medians(np.abs(steps[..., _PROFILES // 8 :] - steps[..., : -_PROFILES // 8]))
    with np.errstate(all="ignore"):
        explained = np.fmax(np.fmax(scatters[0], scatters[2]), 0.08 * heights)
        figures = (
            (heights, _HEIGHT),
            (usual[4] / heights, _SHARPNESS),
            (np.fmax.reduce([*np.abs(usual[[0, 1, 2, 6, 7, 8]]), -usual[3] / 2, -usual[5] / 2]) / heights, _SIDE_RISE),
            (np.nan_to_num(scatters[1] / explained), _SCATTER),
        )
        likeness = np.prod([np.clip((value - no) / (yes - no), 0, 1) for value, (no, yes) in figures], axis=0)
    # Or the edge of a road, which is a little like an artefact, would make up for that by its length.
    return heights, np.nan_to_num(likeness) ** 1.5 * np.isfinite(rises[middle]).mean(axis=1)


def _lengths(pieces: Array) -> Array:
    return np.asarray(np.hypot(pieces[..., 2] - pieces[..., 0], pieces[..., 3] - pieces[..., 1]))


def _strongest(pieces: Array) -> Array:
    """Those that are worth keeping, in order."""
    strengths = _lengths(pieces) * pieces[:, _LIKENESS]
    return pieces[np.argsort(-strengths, kind="stable")[: np.count_nonzero(strengths >= _LEAST_PIECE)]]


def _along_and_aside(pieces: Array, others: Array) -> tuple[Array, Array]:
    """Where both ends of the others lie: how far along these pieces from their starts, and how far to one side."""
    start, end = (pieces[..., i] + 1j * pieces[..., i + 1] for i in (0, 2))
    ends = np.stack([others[..., i] + 1j * others[..., i + 1] - start for i in (0, 2)])
    turned = ends / (end - start) * np.abs(end - start)
    return turned.real, turned.imag


def _like_in_height(pieces: Array, others: Array, factor: float) -> Array:
    return np.asarray(np.abs(np.log(pieces[..., _RISE] / others[..., _RISE])) < math.log(factor))


def _companions(pieces: Array) -> Array:
    """Counts the steps of about its own height that run beside half of each piece."""
    along, aside = _along_and_aside(pieces[:, None], pieces[None])
    lengths = _lengths(pieces)[:, None]
    shared = np.minimum(along.max(axis=0), lengths) - np.maximum(along.min(axis=0), 0)
    parallel = np.abs(aside[0] - aside[1]) < 0.05 * np.abs(along[0] - along[1])
    beside = parallel & (np.abs(aside) > _ASIDE).all(axis=0) & (np.abs(aside[0]) < _BESIDE) & (shared > lengths / 2)
    return np.asarray((beside & _like_in_height(pieces[:, None], pieces[None], 2)).sum(axis=1))


def _on_frame(inspection: Inspection) -> tuple[Array, Array]:
    """All tiles' pieces, and the number of each one's tile."""
    rounding, pieces, numbers = inspection.of(HeightStep), [np.empty((0, 6))], []
    for number, steps in sorted(inspection.of(Steps).items()):
        # Rounding makes steps of its own, which are straight on an even slope.
        if own := [piece for piece in steps.pieces if not piece.height < 1.5 * rounding[number]]:
            table = np.array(own)
            ends = inspection.delivery.on_frame(number, shapely.multipoints(table[:, :4].reshape(-1, 2)))
            pieces.append(np.hstack([shapely.get_coordinates(ends).reshape(-1, 4), table[:, 4:]]))
            numbers += [number] * len(own)
    table = np.vstack(pieces)
    # The side of a block that is told as a spike is no further fault.
    spikes = shapely.STRtree([blunder.outline.boundary for blunder in inspection.derived(blunders) if blunder.sure])
    on_spikes = spikes.query(shapely.points((table[:, :2] + table[:, 2:4]) / 2), "dwithin", _ASIDE)[0]
    return np.delete(table, on_spikes, axis=0), np.delete(np.array(numbers, int), on_spikes)


def _joined(pieces: Array) -> list[list[int]]:
    """The numbers of the pieces of each step."""
    lines, lengths = shapely.linestrings(pieces[:, :4].reshape(-1, 2, 2)), _lengths(pieces)
    longer, shorter = shapely.STRtree(lines).query(lines, "dwithin", _WIDEST_GAP)
    along, aside = _along_and_aside(pieces[longer], pieces[shorter])
    beyond = np.maximum(np.maximum(-along, along - lengths[longer]), 0)
    in_line = (np.abs(aside) <= _ASIDE + _ASIDE_PER_CELL * beyond).all(axis=0) & (along[1] > along[0])
    joins = in_line & (lengths[longer] >= lengths[shorter]) & _like_in_height(pieces[longer], pieces[shorter], 2.5)
    return linked(len(pieces), longer[joins], shorter[joins])


def _whole(pieces: Array) -> tuple[Any, float]:
    """The line of a step, and its strength. Pieces may overlap, as a diagonal is found by rows and by columns."""
    along = _along_and_aside(pieces[_lengths(pieces).argmax()], pieces)[0].T
    cuts = np.unique(along)
    likeness = np.zeros(len(cuts) - 1)
    for (first, last), piece in zip(np.searchsorted(cuts, along), pieces, strict=True):
        likeness[first:last] = np.maximum(likeness[first:last], piece[_LIKENESS])
    line = shapely.LineString(pieces[:, :4].reshape(-1, 2)[np.argsort(along, axis=None, kind="stable")])
    # Gaps count against it: the kerbs or walls along a street are in line too.
    covered = np.diff(cuts)[likeness > 0].sum() / (cuts[-1] - cuts[0])
    return line.simplify(_ASIDE), float(np.diff(cuts) @ likeness * covered)


def _judge(inspection: Inspection) -> Iterator[Finding]:
    pieces, numbers = _on_frame(inspection)
    if not len(pieces):
        return
    bearings = Bearings(inspection.delivery.frame)
    # In cells under a metre, kerbs and walls are sharper and longer.
    weights = np.full(len(pieces), min(bearings.width * bearings.height, 1) ** 0.25)
    if inspection.contract.surface:
        weights[pieces[:, _RISE] > _LOWEST_EAVES] *= _WALLS_COUNT
    pieces[:, _LIKENESS] *= weights
    strengths = _lengths(pieces) * pieces[:, _LIKENESS]
    for group in _joined(pieces):
        if strengths[group].sum() >= _LEAST_STRENGTH and (whole := _whole(pieces[group]))[1] >= _LEAST_STRENGTH:
            yield from _notes(inspection, *whole, pieces[group], numbers[group].tolist())


def _notes(
    inspection: Inspection, line: Any, strength: float, pieces: Array, numbers: Sequence[int]
) -> Iterator[Finding]:
    """One for each tile that the line crosses, also where it is too short or too rough to be found by itself."""
    delivery, strengths = inspection.delivery, _lengths(pieces) * pieces[:, _LIKENESS]
    near = {*numbers, *(other for number in numbers for other in delivery.neighbours(number))} & inspection.tiles.keys()
    parts = {number: line.intersection(delivery.footprints[number]) for number in sorted(near)}
    parts = {number: part for number, part in parts.items() if part.length > (0 if number in numbers else 2 * _ASIDE)}
    bearings = Bearings(delivery.frame.cut(window_of(line).padded(1, 1)))
    right, down = np.subtract(line.coords[-1], line.coords[0]) * (bearings.width, bearings.height)
    through = f", through {len(parts):,} tiles" if len(parts) > 1 else ""
    for number, part in parts.items():
        weights = strengths * (np.equal(numbers, number) if number in numbers else 1)
        height = round(float(np.average(pieces[:, _RISE], weights=weights)), 3)
        message = (
            f"A straight step of {height:.2f} m runs for {math.hypot(right, down):,.0f} m at a bearing of "
            f"{round(bearings.of(right, down)) % 180}\u00b0{through}, with its high side to the "
            f"{compass_point(bearings.of(down, -right))}. Check how the flight strips or files were merged."
        )
        if inspection.of(Steps)[number].cut:
            message += " The tile may have more steps than are listed."
        longest = max(shapely.get_parts(part), key=lambda stretch: stretch.length)
        place = delivery.frame.transform.apply(*longest.interpolate(0.5, normalized=True).coords[0])
        score = score_of(strength, _ON_CLEAN_GROUND)
        yield inspection.finding(
            "step", number, message, height, place=place, fails=False, score=score, outline=longest
        )


_STEP = FindingKind("step", "a straight step inside it", 106, hidden_by=("unit",), closeup="steps", closeup_cells=128)
CHECK = Check([_STEP], _judge, [Steps])
