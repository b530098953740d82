"""Voids, empty tiles and the coverage.

Without an area, a void that reaches the outside may be sea, so it is followed across tiles.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array, Flags
from demcompare.geo.window import Window
from demcompare.io.features.areas import polygons_of
from demcompare.stats.components import connected
from demcompare.workflows.accept.cells import CellWindow, Neighbour, nearest_the_middle, traced
from demcompare.workflows.accept.checks.inside.spike_groups import blunders
from demcompare.workflows.accept.checks.missing import completeness
from demcompare.workflows.accept.checks.sea import Rims, rim_along
from demcompare.workflows.accept.checks.void_lines import LineCounts, VoidLine, void_lines
from demcompare.workflows.accept.delivery import NARROW_GAP, Delivery, moved_between
from demcompare.workflows.accept.findings import Finding, area_in_words, counted
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_PARTS_KEPT, _LINES_KEPT = 16, 8
_OUTLINE_CELLS = 24
"""A void is traced on a grid of at most so many cells across, to keep its outline small."""
_LEAST_SHORE = 10
"""A sea must take in this many cells of tiles that have heights."""
_DOUBT = "It reaches the outside, so it may be a coast or the project's edge; --area would tell."


class VoidPart(NamedTuple):
    """Void cells that touch each other. Rows and columns are the tile's own."""

    cells: int
    """How many of its cells are expected."""
    row: int
    column: int
    spans: list[tuple[int, int, int, int]]
    """Top, bottom, left and right of where it lies along each side of the window that it was found in."""
    leaves_area: bool
    outline: bytes
    """WKB, for the largest of its window. Otherwise empty."""


class TileVoids(NamedTuple):
    cells: int
    """Expected cells that have a height neither here nor in a tile that overlaps."""
    counted_before: int
    """Expected cells that lie in an earlier tile too."""
    filled_before: int
    """Of this tile's heights, those that an earlier tile has too."""
    parts: list[VoidPart]
    lines: list[VoidLine]
    """The first few."""
    line_count: int
    in_narrow_lines: int
    """Of its void cells."""


class Voids(CellMeasure[tuple[int, int, int, list[VoidPart], LineCounts], TileVoids]):
    def of_window(self, cells: CellWindow) -> tuple[int, int, int, list[VoidPart], LineCounts]:
        overlapping = [other for other in self.tile.neighbours if other.box.clipped(cells.window).cells]
        void, covered, filled = self._void_in_all(cells, overlapping) if overlapping else (cells.void, 0, 0)
        parts = _void_parts(void, cells.ordered, cells.expected, cells.window) if (count := cells.count(void)) else []
        expected = cells.expected
        if overlapping and count:
            # A line is no less lost because the tiles around fill its ends.
            expected = (void | ~cells.void) & (True if expected is None else expected)
        return count, covered, filled, parts, LineCounts.of(cells.window, expected, void if count else None)

    def _void_in_all(self, cells: CellWindow, overlapping: Sequence[Neighbour]) -> tuple[Flags, int, int]:
        """The voids that no other tile fills; and how many cells an earlier tile covers, and has heights for."""
        void, covered, filled = cells.void.copy(), np.zeros_like(cells.void), np.zeros_like(cells.void)
        for other in overlapping:
            common, earlier = other.box.clipped(cells.window), other.number < self.tile.number
            part = common.within(cells.window)
            if (earlier or void[part].any()) and (theirs := self.tile.read_if_sound(other, common)) is not None:
                void[part] &= np.isnan(theirs)
                if earlier:
                    grid = self.tile.raster.grid.cut(common)
                    covered[part] |= other.on_same_cells or other.placed_on(grid).footprints(grid.window)
                    filled[part] |= ~np.isnan(theirs)
        return void, cells.count(covered), cells.count(filled & ~cells.void)

    def result(self) -> TileVoids:
        *counts, parts, line_counts = zip(*self.parts, strict=True)
        cells, counted_before, filled_before = map(sum, counts)
        lines = void_lines(line_counts, self.tile.raster.grid.shape)
        narrow = sum(line.cells for line in lines if line.narrow)
        joined = [*itertools.chain(*parts)]
        return TileVoids(cells, counted_before, filled_before, joined, lines[:_LINES_KEPT], len(lines), narrow)


def _void_parts(void: Flags, ordered: Flags | None, expected: Flags | None, window: Window) -> list[VoidPart]:
    """The largest void, and the largest of those that may go on beyond the window or the ordered area."""
    from scipy import ndimage

    labels, count = ndimage.label(void, np.ones((3, 3)))
    sizes = np.bincount(labels[void if expected is None else void & expected], minlength=count + 1)
    leaving = np.bincount(labels[void & ~ordered] if ordered is not None else [0], minlength=count + 1) > 0
    sides, open_ended = (labels[0], labels[-1], labels[:, 0], labels[:, -1]), leaving.copy()
    open_ended[np.concatenate(sides)] = True
    largest = np.argsort(-sizes[1:], kind="stable") + 1
    kept = dict.fromkeys([*largest[:1].tolist(), *largest[open_ended[largest]][:_PARTS_KEPT].tolist()])
    numbers = np.zeros(count + 1, np.uint8)
    numbers[list(kept)] = range(1, len(kept) + 1)
    parts, top, left = list[VoidPart](), window.top, window.left
    for label, box in zip(kept, ndimage.find_objects(numbers[labels]), strict=True):
        own = labels[box] == label
        rows, columns = np.nonzero(own & expected[box] if expected is not None and sizes[label] else own)
        middle, spans = nearest_the_middle(rows, columns), []
        for side, line in enumerate(sides):
            if len(along := np.flatnonzero(line == label)):
                first, last = int(along[0]), int(along[-1]) + 1
                if side < 2:
                    spans.append((window[side], window[side], left + first, left + last))
                else:
                    spans.append((top + first, top + last, window[side], window[side]))
        row, column = top + box[0].start + int(rows[middle]), left + box[1].start + int(columns[middle])
        outline = b"" if parts else _outline(own, top + box[0].start, left + box[1].start)
        parts.append(VoidPart(int(sizes[label]), row, column, spans, bool(leaving[label]), outline))
    return parts


def _outline(void: Flags, top: int, left: int) -> bytes:
    shape = np.array(void.shape)
    steps = -(-shape // _OUTLINE_CELLS)
    for axis, step in enumerate(steps):
        void = np.logical_or.reduceat(void, np.arange(0, void.shape[axis], step), axis)
    corner = np.array([left, top])
    outline = shapely.from_wkb(traced(void))
    return bytes(shapely.transform(outline, lambda points: corner + np.minimum(points * steps[::-1], shape[::-1])).wkb)


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery, limit = inspection.delivery, inspection.contract.max_void
    tiles, voids = inspection.tiles, inspection.of(Voids)
    # Without an area, the voids that reach this outline are only notes.
    ordered = None if inspection.expected.area else inspection.derived(completeness).ordered
    over = {
        number: tile
        for number, tile in tiles.items()
        if voids[number].cells > limit * tile.expected or (tile.expected and not tile.with_height)
    }
    with_lines = [number for number in tiles if voids[number].lines]
    if not (over or with_lines):
        return
    any_height = any(tile.with_height for tile in tiles.values())
    parts = [(number, part) for number in (tiles if ordered else over) for part in voids[number].parts]
    outside, bodies, seas = _follow(parts, delivery, ordered if any_height else None)
    # A coast does not keep to the edges of tiles, so a sea also takes in parts of tiles that have heights.
    shores = np.bincount(seas, [part.cells * bool(tiles[number].with_height) for number, part in parts])
    own = defaultdict[int, list[int]](list)
    for index, (number, _) in enumerate(parts):
        own[number].append(index)
        if not tiles[number].with_height and shores[seas[index]] < _LEAST_SHORE:
            outside[index] = False
    edge = None if ordered is None else ordered.boundary
    shapely.prepare(edge)
    fills = defaultdict[int, Any](shapely.Polygon)
    for blunder in inspection.derived(blunders):
        if blunder.sure and blunder.largest_part.is_fill:
            fills[blunder.number] |= blunder.outline
    for number in with_lines:
        # A wide band is a void like any other, except that it fails however small a share it is.
        wide_too = number not in over and not any(outside[index] for index in own[number])
        for line in (line for line in voids[number].lines if wide_too or line.narrow):
            outline = delivery.on_frame(
                number, shapely.box(line.box.left, line.box.top, line.box.right, line.box.bottom)
            )
            # A line of zeros is told once, as a spike.
            if outline.intersection(fills[number]).area < outline.area / 2:
                yield _lost_line(inspection, number, line, outline, edge)
    for number, tile in over.items():
        count, cell = voids[number].cells, delivery.cell_area(number)
        if tile.with_height and count - voids[number].in_narrow_lines <= limit * tile.expected:
            continue
        enclosed = count - sum(parts[index][1].cells for index in own[number] if outside[index])
        fails = enclosed > limit * tile.expected if tile.with_height else bool(enclosed) or not count
        if not tile.with_height:
            odd = ": its values are fills or beyond any height, perhaps in another unit" if tile.untagged else ""
            message = f"It has no height at all{odd}. {'Deliver it again.' if fails else _DOUBT}"
            yield inspection.finding("empty", number, message, 1.0, fails=fails)
            continue
        candidates = [index for index in own[number] if not (fails and outside[index])] or own[number]
        sizes = Counter[int]()
        for index in candidates:
            sizes[bodies[index]] += parts[index][1].cells
        body, cells = sizes.most_common(1)[0]
        members = [parts[index][1] for index in candidates if bodies[index] == body]
        part = max(members, key=lambda part: part.cells)
        pieces = shapely.make_valid(shapely.from_wkb([member.outline for member in members if member.outline]))
        outline = delivery.on_frame(number, shapely.union_all(polygons_of(pieces)[0])) if part.outline else None
        message = (
            f"{count / tile.expected:.1%} of it has no height, where {100 * limit:g}% is allowed. The largest "
            f"void is {area_in_words(cells * cell)}. {'Fill the voids.' if fails else _DOUBT}"
        )
        place = delivery.position(number, part.row, part.column)
        share = count / tile.expected
        yield inspection.finding("void", number, message, share, place=place, fails=fails, outline=outline)


def _lost_line(inspection: Inspection, number: int, line: VoidLine, outline: Any, edge: Any | None) -> Finding:
    """`edge` is the outside of the delivery, unless an area says where heights are expected."""
    delivery, box, count = inspection.delivery, line.box, inspection.of(Voids)[number].line_count
    start, end = box[2:] if line.upright else box[:2]
    fails = True
    if edge is not None and (start == 0 or end == delivery.tile(number).grid.shape[line.upright]):
        # Along the tile's side, it is the project's edge unless the heights go on beyond it.
        facing = [other for other in delivery.neighbours(number) if _faces(delivery.box_of(other, number), line)]
        beyond = rim_along(
            inspection, delivery.footprints[number], [tile for tile in facing if tile in inspection.tiles]
        )
        fails = not shapely.dwithin(edge, outline.centroid, line.width / 2 + 0.6) and not np.isnan(beyond[0]).all()
    noun = "column" if line.upright else "row"
    message = f"It has no height along {counted(line.width, 'whole ' + noun)}, from {noun} {start}. "
    message += f"It has {count:,} such lines. " if count > _LINES_KEPT else ""
    message += "Fill the void." if fails else _DOUBT
    place = delivery.position(number, (box.top + box.bottom - 1) / 2, (box.left + box.right - 1) / 2)
    share = line.cells / inspection.tiles[number].expected
    return inspection.finding("void", number, message, share, place=place, fails=fails, outline=outline)


def _faces(other: Window, line: VoidLine) -> bool:
    """Whether a tile lies along the line, and not at one of its ends."""
    common = line.box.padded(NARROW_GAP + 1, NARROW_GAP + 1).clipped(other)
    along = common.height if line.upright else common.width
    return bool(common.cells) and along > 2 * NARROW_GAP + 2


_KINDS = [
    FindingKind("empty", "it has no heights", rank=40, depends_on=("area", "water")),
    FindingKind("void", "holes with no heights", rank=70, depends_on=("max_void", "area", "water")),
]
CHECK = Check(_KINDS, _judge, [Voids, Rims])


def _follow(parts: Sequence[tuple[int, VoidPart]], delivery: Delivery, ordered: Any | None) -> tuple[Array, ...]:
    """For each part: whether it reaches the outside, and the labels of its void within its tile and across tiles."""
    owners, lines, reaches = [], [], []
    for number, indices in itertools.groupby(range(len(parts)), lambda index: parts[index][0]):
        spans = [(index, span) for index in indices for span in parts[index][1].spans]
        if spans:
            ends = np.array([span for _, span in spans], float)[:, [2, 0, 3, 1]].reshape(-1, 2, 2)
            lines += moved_between(shapely.linestrings(ends), delivery.tile(number).grid, delivery.frame).tolist()
            owners += [index for index, _ in spans]
            # Where tiles overlap, their rims lie that far apart.
            window = delivery.tile(number).grid.window
            overlaps = (delivery.box_of(other, number).clipped(window) for other in delivery.neighbours(number))
            depth = max((min(overlap.shape) for overlap in overlaps), default=0)
            reaches += [0.6 + min(depth, min(window.shape) / 4)] * len(spans)
    rims, owner, tile_of = np.array(lines, object), np.array(owners, int), np.array([number for number, _ in parts])
    first, second = owner[shapely.STRtree(rims).query(rims, "dwithin", reaches)] if lines else (owner, owner)
    same_tile = tile_of[first] == tile_of[second]
    bodies = connected(len(parts), first[same_tile], second[same_tile])
    if ordered is None:
        return np.zeros(len(parts), bool), bodies, bodies
    shapely.prepare(edge := ordered.boundary)
    leaving = np.array([part.leaves_area for _, part in parts], bool)
    leaving[owner[shapely.dwithin(edge, rims, 0.6)]] = True
    seas = connected(len(parts), first, second)
    return np.isin(seas, seas[leaving]), bodies, seas


def coverage_of(inspection: Inspection) -> float | None:
    """The share of the expected area that has a height. A cell that several tiles have counts once."""
    if not inspection.tiles:
        return 0.0
    delivery, with_height, expected = inspection.delivery, 0.0, 0.0
    for number, tile in inspection.tiles.items():
        voids, on_frame = inspection.of(Voids)[number], delivery.files[number].lattice == 0
        cell = 1.0 if on_frame else delivery.footprints[number].area / delivery.tile(number).grid.cells
        with_height += cell * (tile.with_height - voids.filled_before)
        expected += cell * (tile.expected - voids.counted_before)
    expected += inspection.derived(completeness).uncovered
    return min(with_height / expected, 1.0) if expected else None
