"""Groups of cells that stand above or below all that surrounds them, by far more than a building or a rock could.

Cells that gentle steps link form a piece, and a piece whose rim steps one way is a group. What is gentle is tried at
several sizes, since a cloud may be rough and a pit shallow. A rock or a building is not many times as high as it is
wide, and a cliff does not close around anything.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array, Flags, Floats
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.kernels import sheer
from demcompare.workflows.accept.cells import WIDE_HALO, CellWindow
from demcompare.workflows.accept.checks.inside.areas import (
    TOUCHING,
    Area,
    across_rim,
    adjoining,
    count_steps,
    cut_out,
    within,
    without_holes,
)
from demcompare.workflows.accept.checks.inside.hidden_rims import bridge_voids, sharpen_flanks
from demcompare.workflows.accept.plugin import CellMeasure, Inspection

_LEAST_LINK, _LINK_FACTOR, _LINKS = 5.0, 3, 5
"""The steps that link cells: the least in metres, and so many of them."""
_LEAST_SURE, _DEEPEST_SHAFT, _GROSS = 20.0, 80.0, 150.0
"""In metres. No group fails under the first. A pit's width does not matter beyond the second, nor any beyond this."""
_BLENDED = 1.5
"""A rim that is spread over several cells, as a cliff is, must be so many times the last of those."""
_SLENDER = 5
"""No rock is so many times as high as it is wide."""
_WIDEST_TOWER, _NARROWEST_STACK, _HIGHEST_SEA = 50.0, 5.0, 5.0
_ONE_WAY, _WHOLE, _SPOILED = 0.9, 0.98, 0.25
"""Shares of a rim, of a tile and of an edge."""
_WALLED_IF_NARROW, _WALLED_IF_WIDE, _WALLED_AT_ALL = 1 / 3, 0.55, 0.4
"""Shares of a rim that is a step, and not a void or the outside. What a straight cliff cuts off has under a half."""
_THICKEST_LINE, _SHORTEST_LINE, _WIDEST_UNCLOSED, _NEARBY = 4, 24, 12, 16
"""In cells."""
_LINE_ASPECT = 12
"""A line is so many times as long as it is thick."""
_THIN_METRES, _THIN_CELLS, _THIN_ASPECT = 3.0, 2.5, 1.5
"""A group up to either width is worth a note if it is so many times as high."""
_LEVEL_WITHIN, _LEVEL_SHARE = 0.1, 0.75
_MOST_EXAMINED, _MOST_LISTED, _MOST_DOUBTFUL = 100, 24, 4


class Group(NamedTuple):
    """What one window holds of a group."""

    area: Area
    size: float
    """The median step down from its rim, so negative for a pit."""
    sure: bool
    is_line: bool
    is_fill: bool
    """Whether its cells also count as voids."""
    open_rim: Area | None
    """Of a group that the window's view did not show to be closed: its cells beside a void or the window's edge."""


class TileGroups(NamedTuple):
    listed: list[Group]
    more: bool


class _Limits(NamedTuple):
    """In metres. Steep ground has large steps between large cells, so all grow with the cell."""

    cell: float
    link: float
    sure: float
    gross: float

    @classmethod
    def for_cell(cls, cell: float) -> _Limits:
        return cls(cell, max(_LEAST_LINK, 2 * cell), max(_LEAST_SURE, 2 * cell), max(_GROSS, 4 * cell))

    def is_slender(self, size: float, width: float) -> bool:
        return abs(size) > max(self.sure, _SLENDER * width if size > 0 else min(width, _DEEPEST_SHAFT))

    def is_odd(self, size: Any, width: Any) -> Any:
        """Whether a group is worth a note at least. What has the shape of a building is left to `object`."""
        thin = (width <= max(_THIN_METRES, _THIN_CELLS * self.cell)) & (abs(size) > _THIN_ASPECT * width)
        slender = size > np.maximum(_SLENDER * width, self.sure)
        wide = (size > self.gross / 3) & (width > _WIDEST_TOWER)
        return thin | slender | wide | (-size > np.minimum(width, _DEEPEST_SHAFT / 2)) | (size > self.gross)


class SpikeGroups(CellMeasure[TileGroups, TileGroups]):
    halo = WIDE_HALO

    def of_window(self, cells: CellWindow) -> TileGroups:
        grid = self.tile.raster.grid
        limits = _Limits.for_cell(max(ground.central_cell_size(grid)))
        lowest, highest = cells.extremes
        void_may_hide_a_step = highest - lowest > limits.sure and cells.void.any()
        if not (cells.untagged or void_may_hide_a_step or sheer.has_step(cells.padded, limits.link)):
            return TileGroups([], False)
        around = cells.window.padded(self.halo, self.halo)
        own = around.clipped(grid.window)
        held = cells.padded[own.within(cells.window.padded(cells.halo, cells.halo))]
        # A column of zeros has been taken for a void, so it is read again.
        z = self.tile.read(own) if cells.untagged else held
        search = _Search(z.copy(), own, cells, grid.window, limits)
        search.run()
        if search.met_the_edge and self.tile.neighbours:
            z = cut_out(z, around.moved(-own.top, -own.left), np.nan)
            self.tile.fill_from_neighbours(z, around)
            search = _Search(z, around, cells, grid.window, limits)
            search.run()
        return _largest(search.groups, search.more)

    def result(self) -> TileGroups:
        return _largest([group for part in self.parts for group in part.listed], any(part.more for part in self.parts))


def _largest(groups: list[Group], more: bool) -> TileGroups:
    ordered = sorted(groups, key=lambda group: -abs(group.size))
    doubtful = [group for group in ordered if not group.sure and group.open_rim is None]
    # Without any one of its parts, a cloud would not close.
    parts = sorted((group for group in groups if group.open_rim), key=lambda group: -group.area.cells)
    sure = [group for group in ordered if group.sure]
    listed = sure[:_MOST_LISTED] + parts[:_MOST_LISTED] + doubtful[:_MOST_DOUBTFUL]
    return TileGroups(listed, more or len(listed) < len(groups))


class _Search:
    """Finds the groups of one window. `z` holds the cells of `box`, and loses each group that is sure."""

    def __init__(self, z: Floats, box: Window, cells: CellWindow, tile: Window, limits: _Limits) -> None:
        self.z, self.box, self.cells, self.tile, self.limits = z, box, cells, tile, limits
        self.groups: list[Group] = []
        self.more = self.met_the_edge = False
        self._labels = np.empty(z.shape, np.int32)
        self._areas: Array = np.zeros(0)
        self._listed = defaultdict[int, Flags](lambda: np.zeros(z.shape, bool))
        """The cells of groups that are not sure, which a smaller link finds again: open ones by their sign, or 0."""

    def run(self) -> None:
        bridge_voids(self.z, self.limits.link, self.limits.sure)
        sharpen_flanks(self.z, self.limits.link, _BLENDED * self.limits.gross)
        for link in self.limits.link * _LINK_FACTOR ** np.arange(_LINKS)[::-1]:
            if sheer.has_step(self.z, link):
                for label, piece, is_line in self._candidates(link):
                    self._examine(label, piece, is_line)

    def _candidates(self, link: float) -> Iterator[tuple[int, Window, bool]]:
        """Lines come first and then the largest, so that the ground which a group encloses is not taken for one."""
        table = np.zeros((sheer.label_pieces(self.z, link, self._labels) + 1, sheer.RIGHT + 1), np.float32)
        sheer.describe_pieces(self.z, self._labels, table)
        table[0] = 0
        self._areas = table[:, sheer.CELLS]
        labels = np.flatnonzero(table[:, sheer.RISE] > 0)
        cells, above, below, unknown, rise, top, bottom, left, right = table[labels].T
        size, length = rise / (above + below) * np.sign(above - below), np.maximum(bottom - top, right - left)
        thickness = 2 * cells / (above + below + unknown)
        likely = np.maximum(above, below) >= (_ONE_WAY - 0.1) * (above + below)
        # A single cell is for `Spikes` to judge, unless it has too few neighbours, or may go on in the next tile.
        on_the_edge = (np.minimum(top, left) == 0) | (bottom == self.z.shape[0]) | (right == self.z.shape[1])
        likely &= (cells > 1) | (unknown > 1) | on_the_edge
        # A mean is not the median, and the width is at least this, so the test is lenient.
        likely &= self.limits.is_odd(1.5 * size, thickness * self.limits.cell)
        likely &= self.cells.window.moved(-self.box.top, -self.box.left).meets_each(top, bottom, left, right)
        chosen = np.flatnonzero(likely)
        self.more |= len(chosen) > _MOST_EXAMINED
        chosen = chosen[np.argsort(-np.abs(size[chosen]), kind="stable")[:_MOST_EXAMINED]]
        is_line = (thickness <= _THICKEST_LINE) & (length >= np.maximum(_SHORTEST_LINE, _LINE_ASPECT * thickness))
        for index in chosen[np.lexsort((-cells[chosen], ~is_line[chosen]))].tolist():
            piece = Window(*table[labels[index], sheer.TOP :].astype(int).tolist())
            yield int(labels[index]), piece, bool(is_line[index])

    def _examine(self, label: int, piece: Window, is_line: bool) -> None:
        limits, framed = self.limits, piece.padded(1, 1)
        z, place = cut_out(self.z, framed, np.nan), framed.moved(self.box.top, self.box.left)
        own, in_tile = (cut_out(self._labels, framed, 0) == label) & ~np.isnan(z), within(self.tile, place)
        marked = own if is_line or min(piece.shape) < 3 else without_holes(own)
        inner, outer = across_rim(marked)
        steps = z.flat[inner] - z.flat[outer]
        known = ~np.isnan(steps)
        if not known.any() or not (marked & within(self.cells.window, place)).any():
            return
        size = float(np.median(steps[known]))
        width = limits.cell * (2 * marked.sum() / len(inner) if is_line else marked.sum() / max(piece.shape))
        if np.mean(steps[known] * size > 0) < _ONE_WAY or not limits.is_odd(size, width):
            return
        # A tile that is raised as a whole has no such step within it, and fails its seams.
        if not (steps[in_tile.flat[inner] & in_tile.flat[outer]] / size > 0.5).any():
            return
        self.met_the_edge |= not in_tile.flat[outer].all()
        gross, closed = abs(size) > limits.gross, (~known).sum() <= (1 - _ONE_WAY) * 2 * sum(piece.shape)
        ruled = min(piece.shape) <= _THICKEST_LINE and own.sum() >= _ONE_WAY * piece.cells
        if piece.cells == 1 and not (gross and known.sum() <= 2):
            return
        straight = (ruled or is_line) if gross else ruled and (closed or max(piece.shape) > 2 * _THICKEST_LINE)
        if size < 0 and self._is_water(z[own], own, place, size, width, closed=closed, straight=straight):
            return
        # A gorge or a ridge may go on beyond the view, and join the ground there.
        goes_on = not within(self.cells.window.padded(WIDE_HALO, WIDE_HALO), place).flat[outer].all()
        narrow = width <= _WIDEST_UNCLOSED * limits.cell and known.mean() >= _WALLED_IF_NARROW
        if limits.is_slender(size, width) and (closed or narrow):
            is_stack = size > 0 and width >= _NARROWEST_STACK and _is_sea(z.flat[outer[known]])
            sure = (gross or not is_stack) and (not goes_on or ruled or (is_line and width <= 2 * limits.cell))
            sure = sure and (is_line or size > limits.gross or not self._is_by_a_cliff(label, piece, size))
        else:
            sure = gross and closed and not goes_on
        is_open, inside = gross and not sure and (goes_on or not closed), marked[piece.within(framed)]
        listed = self._listed[int(np.sign(size)) if is_open else 0][piece.slices]
        if sure or ((is_open or closed) and not listed[inside].any()):
            self._add(marked, place, size, sure=bool(sure), is_line=is_line, rim_of=z if is_open else None)
            listed |= inside
        if sure:
            self.z[piece.slices][inside] = np.nan

    def _is_by_a_cliff(self, label: int, piece: Window, size: float) -> bool:
        """Whether the ground nearby has steps as large: around a courtyard, or a cleft or a pinnacle of a cliff."""
        box = piece.padded(_NEARBY, _NEARBY)
        labels = cut_out(self._labels, box, 0)
        is_ground = self._areas[labels] > max(4 * self._areas[label], _NEARBY**2)
        z = np.where(is_ground, cut_out(self.z, box, np.nan), np.nan)
        return count_steps(z, max(0.6 * abs(size), self.limits.link)) >= _NEARBY / 2

    def _on(self, layer: Array, place: Window) -> Flags:
        """Cuts a place in the tile out of flags that cover the window."""
        return cut_out(layer, place.moved(-self.cells.window.top, -self.cells.window.left), False)

    def _is_water(
        self, heights: Floats, own: Flags, place: Window, size: float, width: float, *, closed: bool, straight: bool
    ) -> bool:
        """Whether a pit is a lake, a flooded quarry, or the sea or the shore at the foot of a cliff."""
        if self.cells.water is not None and _is_level(heights):
            on_water = self._on(~np.isnan(self.cells.water), place)[own].sum()
            if 2 * on_water > (own & within(self.cells.window, place)).sum():
                return True
        if straight:
            return False
        if not closed and abs(np.median(heights)) < _HIGHEST_SEA:
            return True
        return _is_level(heights) and -size < min(self.limits.gross, _SLENDER * width)

    def _add(self, marked: Flags, place: Window, size: float, *, sure: bool, is_line: bool, rim_of: Any) -> None:
        part, rim = marked & within(self.cells.window, place), None
        ordered = part if self.cells.ordered is None else part & self._on(self.cells.ordered, place)
        if not ordered.any():
            return
        if rim_of is not None:
            inner, outer = across_rim(part)
            beside = np.zeros(part.shape, bool)
            beside.flat[inner[marked.flat[outer] | np.isnan(rim_of.flat[outer])]] = True
            rim = Area.of(beside, place.top, place.left) if beside.any() else None
        is_fill = bool(self.cells.untagged and self._on(self.cells.void, place)[part].all())
        area = Area.of(part, place.top, place.left)
        self.groups.append(Group(area, round(size, 3), sure, is_line, is_fill, rim))


def _is_level(heights: Array) -> bool:
    return bool(np.mean(np.abs(heights - np.median(heights)) < _LEVEL_WITHIN) > _LEVEL_SHARE)


def _is_sea(heights: Array) -> bool:
    return bool(abs(np.median(heights)) < _HIGHEST_SEA) and _is_level(heights)


class Blunder(NamedTuple):
    """What one tile holds of a group."""

    number: int
    place: tuple[float, float] | None
    outline: Any
    """On the frame."""
    cells: int
    largest_part: Group
    sure: bool


class _Part(NamedTuple):
    number: int
    group: Group
    outline: Any
    open_rim: Any


def blunders(inspection: Inspection) -> list[Blunder]:
    """Joins the parts of each group, and keeps those to be told. Call it through `inspection.derived`."""
    delivery, parts = inspection.delivery, []
    for number, groups in inspection.of(SpikeGroups).items():
        for group in groups.listed:
            rim = group.open_rim and group.open_rim.on_frame(delivery, number)
            parts.append(_Part(number, group, group.area.on_frame(delivery, number), rim))
    kinds = [(part.group.size > 0) + 2 * (part.group.sure or part.open_rim is not None) for part in parts]
    joined = adjoining([part.outline for part in parts], TOUCHING, kinds)
    found = [blunder for indices in joined for blunder in _by_tile(inspection, [parts[index] for index in indices])]
    found = [blunder for blunder in found if _counts(inspection, blunder)]
    outlines = [blunder.outline for blunder in found]
    pairs = shapely.STRtree(outlines).query(outlines, "intersects").T.tolist() if found else []
    hidden = {index for index, other in pairs if _explains(found[other], found[index])}
    return [blunder for index, blunder in enumerate(found) if index not in hidden]


def _counts(inspection: Inspection, blunder: Blunder) -> bool:
    contract, tile, group = inspection.contract, inspection.tiles[blunder.number], blunder.largest_part
    # A wide hole that is filled with zeros is told once, as a void, if it is large enough to fail as one.
    if group.is_fill and not group.is_line and blunder.cells > contract.max_void * tile.expected:
        return False
    return abs(group.size) > (contract.max_spike or 0) and (blunder.sure or not contract.surface)


def spoiled_edges(inspection: Inspection) -> set[tuple[int, int]]:
    """The pairs of tiles, both ways, whose edge a group lies along. Its steps say nothing of how the two join."""
    delivery, pairs = inspection.delivery, set()
    for blunder in (blunder for blunder in inspection.derived(blunders) if blunder.sure):
        # The seam test draws on two cells of each tile.
        reach = blunder.outline.buffer(2, join_style="mitre")
        for other in delivery.neighbours(blunder.number):
            edge = delivery.footprints[blunder.number].boundary.intersection(delivery.footprints[other].buffer(0.5))
            if edge.intersection(reach).length > _SPOILED * edge.length:
                pairs |= {(blunder.number, other), (other, blunder.number)}
    return pairs


def _explains(large: Blunder, small: Blunder) -> bool:
    """What lies in a cloud is told with it, and the ground that shows through it is no pit."""
    return large.sure and large.number == small.number and (large.cells > small.cells or not small.sure)


def _by_tile(inspection: Inspection, parts: list[_Part]) -> Iterator[Blunder]:
    delivery, of_tile = inspection.delivery, defaultdict[int, list[_Part]](list)
    sure, open_rims = any(part.group.sure for part in parts), [part.open_rim for part in parts if part.open_rim]
    for part in parts:
        of_tile[part.number].append(part)
    if open_rims or len(of_tile) >= 4:
        whole = shapely.union_all(shapely.buffer([part.outline for part in parts], 1, join_style="mitre"))
        rims = shapely.get_exterior_ring(shapely.get_parts(whole))
        is_open = shapely.union_all(shapely.buffer(open_rims, 2, join_style="mitre"))
        # Against the hull, since a ragged cliff is long but encloses no more than a straight one.
        walled = 1 - shapely.length(shapely.intersection(rims, is_open)).sum() / whole.convex_hull.length
        largest = max((part.group for part in parts), key=lambda group: group.area.cells)
        sure |= bool(open_rims and walled >= (_WALLED_AT_ALL if largest.size > 2 * _GROSS else _WALLED_IF_WIDE))
        if not sure and (walled < _WALLED_AT_ALL or largest.size < 0):
            return
        if sure and not any(part.group.is_line for part in parts):
            for number in _enclosed(inspection, shapely.union_all(shapely.polygons(rims)), set(of_tile)):
                cells = inspection.tiles[number].with_height
                yield Blunder(number, None, delivery.footprints[number], cells, largest, sure)
    for number, own in of_tile.items():
        largest = max((part.group for part in own), key=lambda group: group.area.cells)
        outline, cells = shapely.union_all([part.outline for part in own]), sum(part.group.area.cells for part in own)
        yield Blunder(
            number, delivery.position(number, largest.area.row, largest.area.column), outline, cells, largest, sure
        )


def _enclosed(inspection: Inspection, cloud: Any, on_its_rim: set[int]) -> Iterator[int]:
    """The tiles that lie wholly in a cloud, and so have no step to show for it."""
    delivery, pending, seen = inspection.delivery, sorted(on_its_rim), set(on_its_rim)
    while pending:
        for number in sorted(set(delivery.neighbours(pending.pop())) - seen):
            seen.add(number)
            outline = delivery.footprints[number]
            if number in inspection.tiles and cloud.intersection(outline).area >= _WHOLE * outline.area:
                pending.append(number)
                yield number
