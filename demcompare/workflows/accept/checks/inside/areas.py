"""Faults that cover an area: where to sample them, how to join their pieces, and how to keep their outlines small."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array, Flags
from demcompare.geo.window import Window
from demcompare.stats.components import connected
from demcompare.workflows.accept.cells import nearest_the_middle, outline_of, traced
from demcompare.workflows.accept.delivery import Delivery

TOUCHING = 1.5
"""In cells. An outline is only right to within one."""
_MOST_CORNERS, _CORNERS_OF_A_PART = 100, 48
_MOST_TRACED = 256
"""Ends of runs of cells. With more, squares of four cells are traced."""


def fullest_square(weights: Array, edge: int) -> Window:
    """The square with the highest sum, cut short if the array is."""
    height, width = min(edge, len(weights)), min(edge, weights.shape[1])
    sums = np.pad(weights, (1, 0)).cumsum(axis=0).cumsum(axis=1)
    sums = sums[height:, width:] - sums[:-height, width:] - sums[height:, :-width] + sums[:-height, :-width]
    return Window.of((height, width)).moved(*divmod(int(sums.argmax()), sums.shape[1]))


def adjoining(outlines: Array | Sequence[Any], within: float, kinds: Sequence[int] | None = None) -> list[list[int]]:
    """The indices of the outlines, in groups that are linked by gaps of at most `within`, and are of one kind."""
    if not len(outlines):
        return []
    pairs = shapely.STRtree(outlines).query(outlines, "dwithin", within)
    if kinds is not None:
        pairs = pairs[:, np.equal(*np.take(kinds, pairs))]
    return linked(len(outlines), *pairs)


def linked(count: int, first: Array, second: Array) -> list[list[int]]:
    """The indices up to `count`, in the groups that these pairs link."""
    groups = defaultdict(list)
    for index, label in enumerate(connected(count, first, second).tolist()):
        groups[label].append(index)
    return list(groups.values())


def outline_of_blocks(marked: Flags, rows: Array, columns: Array) -> Any:
    """`rows` and `columns` are the edges of the blocks."""

    def placed(corners: Array) -> Array:
        across, down = corners.astype(int).T
        return np.column_stack([columns[across], rows[down]]).astype(float)

    return shapely.transform(outline_of(marked).simplify(0), placed)


def simplified(outline: Any, corners: int = _MOST_CORNERS) -> Any:
    """Few corners, since the caller holds the outlines of all tiles."""
    tolerance = 2
    while shapely.get_num_coordinates(outline) > corners:
        outline, tolerance = outline.buffer(tolerance, 1).buffer(-tolerance, 1).simplify(tolerance), 2 * tolerance
    return outline


class Area(NamedTuple):
    """What one window holds of a fault."""

    row: int
    column: int
    """Of one of its cells, near the middle."""
    cells: int
    outline: bytes

    @classmethod
    def of(cls, marked: Flags, top: int, left: int, stride: int = 1) -> "Area":
        """`top` and `left` place the first cell in the tile. Each marked cell stands for `stride` by `stride`."""
        rows, columns = np.nonzero(marked)
        first, middle = np.array([columns.min(), rows[0]]), nearest_the_middle(rows, columns)
        # Tracing takes long for each run of cells, and a long outline is simplified anyway.
        block = 2 if np.count_nonzero(marked[:, 1:] != marked[:, :-1]) > _MOST_TRACED and np.ptp(columns) > 16 else 1
        down, across = (rows - first[1]) // block, (columns - first[0]) // block
        blocks = np.zeros((down.max() + 1, across.max() + 1), bool)
        blocks[down, across] = True
        outline = simplified(shapely.from_wkb(traced(blocks)), _CORNERS_OF_A_PART)
        placed = shapely.transform(outline, lambda points: (points * block + first) * stride + np.array([left, top]))
        row, column = top + stride * int(rows[middle]), left + stride * int(columns[middle])
        return cls(row, column, len(rows) * stride**2, placed.wkb)

    def on_frame(self, delivery: Delivery, number: int) -> Any:
        return delivery.on_frame(number, shapely.from_wkb(self.outline))


def without_holes(marked: Flags) -> Flags:
    """Many times quicker than `ndimage.binary_fill_holes` on a large array."""
    from scipy import ndimage

    outside = ndimage.label(np.pad(~marked, 1, constant_values=True))[0]
    return np.asarray(outside[1:-1, 1:-1] != 1)


def across_rim(marked: Flags) -> tuple[Array, Array]:
    """For each cell edge on the rim, the flat indices of the cells inside and outside. No border cell is marked."""
    flat, inner, outer = marked.reshape(-1), [], []
    for offset in (1, marked.shape[1]):
        first = np.flatnonzero(flat[:-offset] != flat[offset:])
        inner.append(first + offset * ~flat[first])
        outer.append(first + offset * flat[first])
    return np.concatenate(inner), np.concatenate(outer)


def count_steps(z: Array, least: float) -> int:
    """How many pairs of cells side by side differ by over `least`."""
    return sum(int(np.count_nonzero(np.abs(np.diff(z, axis=axis)) > least)) for axis in (0, 1))


def within(window: Window, box: Window) -> Flags:
    """Which cells of the box lie in the window."""
    inside = np.zeros(box.shape, bool)
    if window.meets(box):
        inside[window.clipped(box).within(box)] = True
    return inside


def cut_out(values: Array, box: Window, beyond: float) -> Array:
    """A copy of a part of the array, which may reach beyond it."""
    part, inside = np.full(box.shape, beyond, values.dtype), box.clipped(Window.of(values.shape))
    if inside.cells:
        part[inside.within(box)] = values[inside.slices]
    return part
