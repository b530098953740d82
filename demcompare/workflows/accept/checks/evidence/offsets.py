"""Patches of about 32 x 32 cells in which a tile is off from the reference, and smaller areas that are far off."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.kernels.patches import median_and_range, patch_medians, worst_squares
from demcompare.stats.statistics import NMAD_FACTOR
from demcompare.workflows.accept.cells import ErrorWindow, Patching, outline_of
from demcompare.workflows.accept.checks.evidence.shifts import shifted_tiles
from demcompare.workflows.accept.delivery import moved_between
from demcompare.workflows.accept.findings import Finding, area_in_words, counted, score_of
from demcompare.workflows.accept.plugin import Check, ErrorMeasure, FindingKind, Inspection

_TIMES_USUAL, _LEAST_OFFSET = 6, 0.02
_TIMES_THE_LIMIT = 4
"""How far off an area must be that is too small to move a patch's median."""
_SQUARE = 3
"""The least width of such an area, in cells of the tile. Fewer cells of a coarser comparison cover as much."""
_CREDIT_OF_ONE_CELL = 0.5
"""A coarse reference may have the height at a cell's centre, so one cell alone must be twice as far off."""
_LEAST_SPOT, _LEAST_NOTED_SPOT = 0.05, 1.0
"""In metres. Any two real surveys differ by less than the second in many small places."""
_MOST_SPOTS, _MOST_FINDINGS = 24, 50
"""Of one window, and of one tile."""
_MOST_SPOTS_KEPT, _MOST_OUTLINED = 200, 64
"""Of one tile; and the cells along a spot's mask."""
_ON_CLEAN_GROUND = 3.5
"""In times the limit: the most that real change gives on a surveyed beach."""
_SAMPLE = 4099


class Spot(NamedTuple):
    """A small area that stands out from its patch. Rows and columns count from the tile's first on the comparison."""

    sure: float
    """The error of all its cells, at the least, beyond what the relief explains."""
    dh: float
    row: int
    column: int
    around: Window
    step: int
    mask: bytes
    """A bit for every `step` cells of `around`: whether it is off by half as much."""
    peak: float = math.nan
    """The error of its worst cell."""


class Patches(NamedTuple):
    """The median errors of a tile's patches. Its figures are NaN if no patch has enough errors."""

    median: float = math.nan
    nmad: float = math.nan
    lowest: float = math.nan
    highest: float = math.nan
    spot_range: tuple[float, ...] = ()
    """The lowest and the highest `sure` of its spots."""
    edge: float = math.nan
    values: bytes = b""
    """float32, row by row."""
    spots: tuple[Spot, ...] = ()
    dropped: float = 0.0
    """The largest `sure` of the spots that were too many to keep."""
    extremes: bytes = b""
    """Like `values`: the lowest error of each patch, and then the highest."""


class _WindowPatches(NamedTuple):
    patching: Patching
    patches: Window
    figures: Array
    """The medians, the lowest errors and the highest."""
    spots: list[Spot]
    dropped: float


class PatchMedians(ErrorMeasure[_WindowPatches, Patches]):
    def of_window(self, errors: ErrorWindow) -> _WindowPatches:
        edges, figures = errors.patch_edges, np.empty((3, *errors.patches.shape), np.float32)
        patch_medians(errors.dh, *edges, medians := figures[0], figures[1:])
        reaches = np.abs(figures[1:] - medians).max(axis=0)
        return _WindowPatches(errors.patching, errors.patches, figures, *_spots(errors, edges, medians, reaches))

    def result(self) -> Patches:
        if not self.parts:
            return Patches()
        patching = self.parts[0].patching
        figures = np.full((3, len(patching.rows) - 1, len(patching.columns) - 1), np.nan, np.float32)
        for part in self.parts:
            figures[:, *part.patches.slices] = part.figures
        # Whole millimetres take far less room in the saved work.
        medians, extremes = figures[0], figures[1:].round(3).tobytes()
        count, median, lowest, highest = median_and_range(medians.flatten())
        if not count:
            return Patches()
        spots = sorted((spot for part in self.parts for spot in part.spots), key=lambda spot: -abs(spot.sure))
        kept, dropped = spots[:_MOST_SPOTS_KEPT], [abs(spot.sure) for spot in spots[_MOST_SPOTS_KEPT:]]
        ends = tuple(end(spot.sure for spot in kept) for end in (min, max) if kept)
        of_medians = median, _nmad(medians, median), lowest, highest, ends, patching.edge, medians.tobytes()
        return Patches(*of_medians, tuple(kept), max(dropped + [part.dropped for part in self.parts]), extremes)

    @classmethod
    def key(cls, parameters: None) -> str:
        """Earlier releases kept no extremes."""
        return "with extremes"

    @classmethod
    def for_judging(cls, patches: Patches, parameters: None) -> Patches:
        """The values and the spots are loaded again for the few tiles that are off."""
        return patches._replace(values=b"", spots=(), extremes=b"")


def _nmad(values: Array, median: float) -> float:
    return NMAD_FACTOR * median_and_range(np.abs(values - median, dtype=np.float32).ravel())[1]


def _spots(errors: ErrorWindow, edges: tuple[Array, Array], medians: Array, reaches: Array) -> tuple[list[Spot], float]:
    """The worst spot of each patch, if it stands out from the noise; and the worst of those that were too many."""
    dh, patching, (rows, columns) = errors.dh, errors.patching, edges
    sample = dh.ravel()[:: dh.size // _SAMPLE + 1]
    least = float(np.fmax(_TIMES_USUAL * _nmad(sample, median_and_range(sample.astype(np.float32))[1]), _LEAST_SPOT))
    down, across = np.nonzero(reaches > least)
    if not len(down):
        return [], 0.0
    # A wall that two models put a cell apart leaves a line of errors, which a square does not fit into.
    stride = max(round(max(patching.tile_cell, patching.reference_cell)), 1)
    size = min(max(math.ceil(round(_SQUARE * patching.tile_cell, 1)), 2), _SQUARE) if stride == 1 else _SQUARE
    patches = np.column_stack([rows[down], rows[down + 1], columns[across], columns[across + 1]])
    levels, squares = medians[down, across], np.empty((len(down), 4))
    worst_squares(dh, errors.reference, patches, levels, least, size, stride, squares)
    if stride == 1 and round(_SQUARE * patching.tile_cell, 1) <= 1:
        cells = _worst_cells(errors, patches, levels, least)
        squares = np.where(np.abs(cells[:, :1]) > np.abs(squares[:, :1]), cells, squares)
    excess, sure = squares[:, 0], squares[:, 0] + levels
    found = np.flatnonzero(np.abs(excess) > np.maximum(_TIMES_USUAL * NMAD_FACTOR * squares[:, 3], _LEAST_SPOT))
    found = found[np.argsort(-np.abs(excess[found]), kind="stable")]
    spots, (top, _, left, _) = [], errors.window.moved(-patching.place.top, -patching.place.left)
    for index in found[:_MOST_SPOTS].tolist():
        row, column = (int(first) + (size - 1) // 2 * stride for first in squares[index, 1:3])
        around = Window(*patches[index].tolist()).padded(size * stride, size * stride).clipped(Window.of(dh.shape))
        step, value, level = -(-max(around.shape) // _MOST_OUTLINED), float(dh[row, column]), levels[index]
        shares = (dh[around.slices] - level) / (value - level)
        mask = np.packbits(shares[::step, ::step] > 0.5).tobytes()
        own = _part_with(shares > 0.5, (row - around.top, column - around.left))
        peak, place = float(level + shares[own].max() * (value - level)), around.moved(top, left)
        spots.append(Spot(float(sure[index]), value, top + row, left + column, place, step, mask, peak))
    return spots, float(np.abs(sure[found[_MOST_SPOTS:]]).max(initial=0))


def _part_with(mask: Array, seed: tuple[int, int]) -> Array:
    from scipy import ndimage

    mask[seed] = 1
    labels = ndimage.label(mask)[0]
    return np.asarray(labels == labels[seed])


def _worst_cells(errors: ErrorWindow, patches: Array, levels: Array, least: float) -> Array:
    """As `worst_squares`, for single cells. Beside a wall, a cell's centre may lie half its height from the mean."""
    worst_squares(errors.dh, errors.reference, patches, levels, least, 1, 1, cells := np.empty((len(patches), 4)))
    rows, columns = cells[:, 1:3].astype(int).T
    steps, (height, width) = np.indices((3, 3)).reshape(2, -1, 1) - 1, errors.dh.shape
    around = errors.reference[np.clip(rows + steps[0], 0, height - 1), np.clip(columns + steps[1], 0, width - 1)]
    cells[:, 0] *= _CREDIT_OF_ONE_CELL * (np.abs(errors.dh[rows, columns] - levels) > np.ptp(around, axis=0) / 2)
    return cells


def tiles_with_patches(inspection: Inspection) -> dict[int, Patches]:
    return {number: tile for number, tile in inspection.of(PatchMedians).items() if not math.isnan(tile.median)}


class _Limits(NamedTuple):
    centre: float
    patch: float
    spot: float
    """How far from the centre each may be."""

    @classmethod
    def of(cls, tiles: Sequence[Patches], tolerance: float | None) -> "_Limits":
        """Without a tolerance, they come from the usual tile."""
        if tolerance is not None:
            return cls(0.0, tolerance or math.inf, _TIMES_THE_LIMIT * tolerance or math.inf)
        medians = np.array([tile.median for tile in tiles])
        centre = float(np.median(medians))
        spread = max(np.median([tile.nmad for tile in tiles]), NMAD_FACTOR * np.median(np.abs(medians - centre)))
        limit = max(_TIMES_USUAL * float(spread), _LEAST_OFFSET)
        return cls(centre, limit, max(_TIMES_THE_LIMIT * limit, _LEAST_NOTED_SPOT))


def _judge(inspection: Inspection) -> Iterator[Finding]:
    if not (tiles := tiles_with_patches(inspection)):
        return
    limits = centre, patch, spot = _Limits.of(list(tiles.values()), inspection.contract.tolerance)
    # A shifted tile is off on every slope. That is told only if moving it back is not enough, or is not asked for.
    shifted = {} if "shifted" in inspection.contract.waived else inspection.derived(shifted_tiles)
    explained = {number for number, shift in shifted.items() if abs(shift.up - centre) <= patch}
    for number, tile in tiles.items():
        has_spot = any(abs(end - centre) > spot for end in tile.spot_range)
        if number not in explained and (has_spot or max(tile.highest - centre, centre - tile.lowest) > patch):
            yield from _offsets(inspection, number, limits)


class _Area(NamedTuple):
    """Adjoining patches that are off, or have spots, in the cells of the comparison from the tile's first."""

    strength: float
    """In times the limit."""
    value: float
    peak: float
    """The error of its worst cell on the side of `value`."""
    middle: tuple[float, float]
    outline: Any
    is_small: bool
    is_whole: bool


def _areas(patches: Patches, shape: tuple[int, int], limits: _Limits) -> tuple[list[_Area], int]:
    """The worst areas, and how many more there are."""
    from scipy import ndimage

    patching = Patching(Window.of(shape), patches.edge, 1, 1)
    rows, columns = patching.rows, patching.columns
    medians = np.frombuffer(patches.values, np.float32).reshape(len(rows) - 1, -1).astype(np.float64)
    extremes = np.frombuffer(patches.extremes, np.float32).reshape(2, *medians.shape)
    strengths = np.nan_to_num(np.abs(medians - limits.centre)) / limits.patch
    off, spots = strengths > 1, dict[tuple[int, int], Spot]()
    for spot in reversed(patches.spots):
        patch = (
            int(np.searchsorted(rows, spot.row, "right")) - 1,
            int(np.searchsorted(columns, spot.column, "right")) - 1,
        )
        if (strength := abs(spot.sure - limits.centre) / limits.spot) > 1 and not off[patch]:
            spots[patch], strengths[patch] = spot, strength
    labels, count = ndimage.label(strengths > 1, np.ones((3, 3)))
    worst, boxes, areas = ndimage.maximum(strengths, labels, range(1, count + 1)), ndimage.find_objects(labels), []

    def in_cells(points: Array) -> Array:
        return np.column_stack([columns[points[:, 0].astype(int)], rows[points[:, 1].astype(int)]]).astype(float)

    for index in np.argsort(np.negative(worst), kind="stable")[:_MOST_FINDINGS].tolist():
        box, own = boxes[index], [spot for patch, spot in spots.items() if labels[patch] == index + 1]
        outlines, marked = [_spot_outline(spot) for spot in own], (labels[box] == index + 1) & off[box]
        if marked.any():
            first = box[0].start, box[1].start
            row, column = np.add(np.unravel_index(np.argmax(strengths[box] * marked), marked.shape), first)
            value, middle = medians[row, column], (columns[column : column + 2].mean(), rows[row : row + 2].mean())
            outlines.append(shapely.transform(outline_of(marked, *first), in_cells))
        else:
            spot = max(own, key=lambda spot: abs(spot.sure - limits.centre))
            value, middle = spot.dh, (spot.column + 0.5, spot.row + 0.5)
        is_whole = bool(marked.sum() >= 0.9 * np.isfinite(medians).sum())
        outline = shapely.union_all(outlines).simplify(0)
        peaks = [*extremes[int(value > 0)][box][marked].tolist(), *(spot.peak for spot in own)]
        peak = max(peaks) if value > 0 else min(peaks)
        areas.append(_Area(float(worst[index]), float(value), peak, middle, outline, not marked.any(), is_whole))
    return areas, count - len(areas)


def _spot_outline(spot: Spot) -> Any:
    (top, _, left, _), step = spot.around, spot.step
    height, width = (-(-length // step) for length in spot.around.shape)
    mask = np.unpackbits(np.frombuffer(spot.mask, np.uint8), count=height * width).reshape(height, width)
    own = _part_with(mask, ((spot.row - top) // step, (spot.column - left) // step))
    return shapely.transform(outline_of(own), lambda points: points * step + [left, top])


def _offsets(inspection: Inspection, number: int, limits: _Limits) -> Iterator[Finding]:
    assert inspection.compared is not None
    place, patches = inspection.compared.cut(inspection.on_compared[number]), inspection.load(PatchMedians, number)
    frame, fails = inspection.delivery.frame, inspection.contract.tolerance is not None
    areas, more = _areas(patches, place.shape, limits)
    for area in areas:
        middle, outline = moved_between(np.array([shapely.Point(area.middle), area.outline]), place, frame)
        size = area_in_words(outline.area * inspection.delivery.cell_area())
        message = f"Over {size} it lies up to {abs(area.peak):.3f} m {'above' if area.value > 0 else 'below'} the "
        if not fails:
            which = ", which" if area.is_small else f". The median error of its worst patch, {area.value:+.3f} m,"
            message += (
                f"reference{which} stands out from the usual {limits.centre:+.3f} m. The ground may have changed."
            )
        elif area.is_small:
            message += f"reference, many times the {limits.patch:g} m that is allowed. Check the points there."
        else:
            suspect = "its vertical adjustment and datum" if area.is_whole else "the strips there"
            message += (
                f"reference. The median error of its worst patch is {abs(area.value):.3f} m, where {limits.patch:g} m "
                f"is allowed. Check {suspect}."
            )
        if area is areas[0] and (more or patches.dropped > limits.spot):
            message += f" Only the worst {counted(len(areas), 'such place')} in this tile are listed."
            inspection.unlisted.add((number, "offset"))
        position = frame.transform.apply(middle.x, middle.y)
        score = None if fails else score_of(area.strength, _ON_CLEAN_GROUND)
        yield inspection.finding(
            "offset", number, message, area.value, place=position, fails=fails, score=score, outline=outline
        )


_OFFSET = FindingKind(
    "offset",
    "off from the reference",
    rank=120,
    closeup="errors",
    closeup_cells=200,
    depends_on=("tolerance", "reference", "masks"),
)
CHECK = Check([_OFFSET], _judge, [PatchMedians])
