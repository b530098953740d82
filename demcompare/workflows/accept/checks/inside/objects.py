"""Buildings, bridge decks and trees that were left in a terrain model.

Along a row or a column, such a thing begins with a wall up and ends with a wall down. The cells between are a top.
Tops that adjoin are an object if they are wider than a hedge, and if most of their rim is a wall, which that of a
terrace, a bench or an outcrop is not.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array, Flags, Floats
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.kernels.sheer import has_step, mark_tops
from demcompare.workflows.accept.cells import WIDE_HALO, CellWindow
from demcompare.workflows.accept.checks.inside.areas import TOUCHING, Area, across_rim, adjoining, count_steps, cut_out
from demcompare.workflows.accept.checks.inside.coarse import resampled_areas
from demcompare.workflows.accept.checks.inside.spike_groups import Blunder, blunders
from demcompare.workflows.accept.checks.inside.stripes import striped_area
from demcompare.workflows.accept.findings import Finding, area_in_words, score_of
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_FINEST_CELL, _COARSEST_CELL = 1.0, 5.5
"""In metres, as are all these lengths. Finer cells are sampled, and in coarser ones a house is like a knoll."""
_LOWEST_WALL, _WALL_PER_CELL = 2.0, 1.25
_NARROWEST, _WIDEST, _BEYOND_THE_WINDOW = 3.0, 300.0, 100.0
_ENCLOSED, _LEAST_WALLED = 0.88, 0.3
"""Shares of the rim that is a wall. Under the first, the walls must be sheer and the top a rectangle, as a deck is."""
_SHEER, _RECTANGULAR, _OTHER_WALLS = 0.8, 0.75, 0.25
_NEARBY, _FULL = 16, 100_000
"""In samples."""
_ON_CLEAN_GROUND = 3.0
_MOST_EXAMINED, _MOST_LISTED = 128, 32
"""For each window."""
_MOST_OF_A_TILE = 256


class Object(NamedTuple):
    """What one window holds of an object."""

    area: Area
    height: float
    strength: float


class TileObjects(NamedTuple):
    listed: list[Object]
    more: bool


class Top(NamedTuple):
    marked: Flags
    box: Window
    height: float
    strength: float


class Objects(CellMeasure[TileObjects, TileObjects]):
    halo = WIDE_HALO

    def of_window(self, cells: CellWindow) -> TileObjects:
        cell, window = max(ground.central_cell_size(self.tile.raster.grid)), cells.window
        if cell > _COARSEST_CELL:
            return TileObjects([], False)
        stride = max(round(_FINEST_CELL / cell), 1)
        wall = max(_LOWEST_WALL, _WALL_PER_CELL * cell * stride)
        view = _View(cells.padded, window.padded(cells.halo, cells.halo), window, stride, cell * stride, wall)
        # A window that is full of objects is not worth reading its neighbours for.
        if view.marked < _FULL and any(sides := _crossed_sides(cells.z, stride, wall)):
            beyond = math.ceil(_BEYOND_THE_WINDOW / cell) * np.multiply(sides, (-1, 1, -1, 1))
            box = Window(*np.add(window, beyond).tolist())
            if self.tile.neighbours or window != self.tile.raster.grid.window:
                z = self.tile.read(box)
                self.tile.fill_from_neighbours(z, box)
                view = _View(z, box, window, stride, cell * stride, wall)
        listed: list[Object] = []
        for top in view.tops():
            if len(listed) == _MOST_LISTED:
                return TileObjects(listed, True)
            part = top.marked & ~np.isnan(cut_out(cells.z[::stride, ::stride], top.box, np.nan))
            if cells.ordered is not None:
                part &= cut_out(cells.ordered[::stride, ::stride], top.box, False)
            if part.any():
                area = Area.of(part, window.top + stride * top.box.top, window.left + stride * top.box.left, stride)
                listed.append(Object(area, round(top.height, 2), round(top.strength, 2)))
        return TileObjects(listed, False)

    def result(self) -> TileObjects:
        found = sorted((found for part in self.parts for found in part.listed), key=lambda found: -found.strength)
        more = len(found) > _MOST_OF_A_TILE or any(part.more for part in self.parts)
        return TileObjects(found[:_MOST_OF_A_TILE], more)


def _crossed_sides(z: Floats, stride: int, wall: float) -> list[bool]:
    """Whether a wall reaches the top, the bottom, the left and the right of the window."""
    strips = z[: 2 * stride], z[-2 * stride :], z[:, : 2 * stride], z[:, -2 * stride :]
    return [has_step(np.ascontiguousarray(strip[::stride, ::stride]), wall) for strip in strips]


class _View:
    """Samples of the heights in and around a window, `spacing` metres apart, and the tops among them."""

    def __init__(self, z: Floats, box: Window, window: Window, stride: int, spacing: float, wall: float) -> None:
        """`z` holds the cells of `box`. The samples include the window's first cell, whatever the box."""
        (above, row), (before, column) = divmod(window.top - box.top, stride), divmod(window.left - box.left, stride)
        self._z, self._wall = np.ascontiguousarray(z[row::stride, column::stride]), wall
        self._own = Window(0, -(-window.height // stride), 0, -(-window.width // stride)).moved(above, before)
        self._marks, self._narrowest = np.zeros(self._z.shape, bool), max(round(_NARROWEST / spacing), 2)
        mark_tops(self._z, wall, round(_WIDEST / spacing), self._marks)
        self.marked = np.count_nonzero(self._marks)

    def tops(self) -> Iterator[Top]:
        """Those that are walled, the widest first. Their boxes count samples from the window's first."""
        if self.marked < self._narrowest**2:
            return
        rows, columns = (np.flatnonzero(self._marks.any(axis=axis)).tolist() for axis in (1, 0))
        crop = Window(rows[0], rows[-1] + 1, columns[0], columns[-1] + 1).padded(3, 3)
        # The crowns of trees have gaps between them.
        marks = ~_opened(~cut_out(self._marks, crop, False), 3) & ~np.isnan(cut_out(self._z, crop, np.nan))
        if not (wide := _opened(marks, self._narrowest)).any():
            return
        from scipy import ndimage

        labels = ndimage.label(wide)[0]
        found = enumerate(ndimage.find_objects(labels), 1)
        boxes = {label: Window(down.start, down.stop, across.start, across.stop) for label, (down, across) in found}
        own = [label for label, box in boxes.items() if box.moved(crop.top, crop.left).meets(self._own)]
        for label in sorted(own, key=lambda label: -boxes[label].cells)[:_MOST_EXAMINED]:
            box = boxes[label].padded(_NEARBY, _NEARBY)
            z, marked = cut_out(self._z, box.moved(crop.top, crop.left), np.nan), cut_out(labels, box, 0) == label
            if measured := _if_walled(marked, z, cut_out(marks, box, False), self._wall):
                yield Top(marked, box.moved(crop.top - self._own.top, crop.left - self._own.left), *measured)


def _opened(marks: Flags, width: int) -> Flags:
    """The marked cells that lie in a marked square so wide. SciPy's opening takes fifty times as long."""
    height, length = (max(size - width + 1, 0) for size in marks.shape)
    shifts = [np.s_[row : row + height, column : column + length] for row, column in np.ndindex(width, width)]
    squares, opened = np.ones((height, length), bool), np.zeros(marks.shape, bool)
    for shift in shifts:
        squares &= marks[shift]
    for shift in shifts:
        opened[shift] |= squares
    return opened


def _if_walled(marked: Flags, z: Floats, all_tops: Flags, wall: float) -> tuple[float, float] | None:
    """The height and the strength of a top that is an object."""
    inner, outer = across_rim(marked)
    steps = z.flat[inner] - z.flat[outer]
    drops = np.fmax(z.flat[inner], z.flat[2 * inner - outer]) - np.fmin(z.flat[outer], z.flat[2 * outer - inner])
    # A void says nothing, and neither does a higher part of the same building.
    telling = steps > -wall
    walls = telling & (drops > wall)
    if walls.mean() < _LEAST_WALLED:
        return None
    walled, sheer = walls.sum() / telling.sum(), float(np.median(np.clip(steps[walls] / drops[walls], 0, 1)))
    height, enclosed = float(np.median(drops[walls])), walled >= _ENCLOSED and telling.mean() >= 0.5
    if not enclosed and sheer < _SHEER:
        return None
    if not enclosed or height < 2 * wall:
        # The wall of a spur goes on beyond it, and the top terrace of a hill has others below it.
        others = count_steps(np.where(all_tops, np.nan, z), max(0.6 * height, wall)) > _OTHER_WALLS * walls.sum()
        if (others and not enclosed) or ((others or not enclosed) and not _is_rectangular(marked, inner)):
            return None
    return height, float(min(height / wall, 5) * walled**2 * sheer * math.log(marked.sum()))


def _is_rectangular(marked: Flags, rim: Array) -> bool:
    envelope = shapely.oriented_envelope(shapely.linestrings(np.column_stack(np.divmod(rim, marked.shape[1]))))
    # The envelope runs through the middles of the outer cells.
    return bool(marked.sum() >= _RECTANGULAR * (envelope.area + envelope.length / 2))


def _is_part_of(spike: Blunder, outline: Any, height: float) -> bool:
    if spike.sure and height > abs(spike.largest_part.size) / 2:
        return True
    return spike.largest_part.size > 0 and 2 * spike.outline.intersection(outline).area > outline.area


def _is_of_a_pattern(inspection: Inspection, number: int, found: Object) -> bool:
    """Whether its walls are the flanks of high stripes, or the sides of the blocks of a resampled tile."""
    resampled = inspection.derived(resampled_areas).get(number, ())
    patterns = [note.outline for note in resampled if found.height < _WALL_PER_CELL * note.true_size]
    patterns.append(striped_area(inspection, number, found.height / 3))
    return bool(shapely.intersects_xy(patterns, found.area.column, found.area.row).any())


def _judge(inspection: Inspection) -> Iterator[Finding]:
    if inspection.contract.surface:
        return
    delivery, spikes = inspection.delivery, inspection.derived(blunders)
    near = shapely.STRtree([spike.outline for spike in spikes])
    for number, objects in inspection.of(Objects).items():
        outlines = [found.area.on_frame(delivery, number) for found in objects.listed]
        more = " The tile has more objects than are listed." if objects.more else ""
        for indices in adjoining(outlines, TOUCHING):
            outline = shapely.union_all([outlines[index] for index in indices])
            parts = [objects.listed[index] for index in indices]
            largest = max(parts, key=lambda part: part.area.cells)
            if any(_is_part_of(spikes[index], outline, largest.height) for index in near.query(outline, "intersects")):
                continue
            if _is_of_a_pattern(inspection, number, largest):
                continue
            extent = area_in_words(sum(part.area.cells for part in parts) * delivery.cell_area(number))
            message = (
                f"An object of {extent} with steep sides stands {largest.height:.1f} m above the ground. If it is a "
                f"building, a bridge or trees, take it out of the terrain model.{more}"
            )
            yield inspection.finding(
                "object",
                number,
                message,
                largest.height,
                place=delivery.position(number, largest.area.row, largest.area.column),
                fails=False,
                score=score_of(max(part.strength for part in parts), _ON_CLEAN_GROUND),
                outline=outline,
            )


_KIND = FindingKind("object", "a building or the like, left in", rank=110, hidden_by=("unit",), closeup_cells=64)
CHECK = Check([_KIND], _judge, [Objects])
