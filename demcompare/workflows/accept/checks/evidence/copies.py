"""Tiles that are the reference, or were resampled from it, in whole or for the most part.

A few patches of each window are made from the reference in every usual way. A patch is a copy if one of them gives its
heights to within their rounding, but for a constant. No second survey comes that close, however accurate it is.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import shapely

from demcompare.align.mapping import Linear, enclosing
from demcompare.align.stack import DEM, REFERENCE
from demcompare.arrays import Array
from demcompare.geo.window import Window, spread_points
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.interpolate import nearest
from demcompare.kernels.matching import WEIGHTS_PER_CELL, weighted_means
from demcompare.workflows.accept.cells import ErrorWindow, nearest_the_middle
from demcompare.workflows.accept.checks.rounding import STEPS, step_of
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.plugin import Check, ErrorMeasure, FindingKind, Inspection

_PROBES, _MISSES_IN_TILE, _MISSES_IN_WINDOW = 32, 3, 2
"""The patches that are tried in a window, and how many of them may fail before any is a copy: see `of_window`."""
_FEW_CELLS, _MANY_CELLS, _LEAST_CELLS = 100, 1000, 40
_MOST_REFERENCE_CELLS, _LEAST_ALONG = 256, 8
"""Along a patch: the most cells of the reference, unless that leaves too few of the tile."""
_SLACK, _FINE_STEP = 0.004, 0.01
"""In metres: what arithmetic adds to the range of the rounding, and the usual step of lidar heights."""
_STEPS = (*STEPS, _FINE_STEP)
_LEAST_RELIEF, _LEAST_STEPS = 0.03, 1.2
"""About its plane, for a patch to be evidence: in metres, and in steps of the rounding."""
_LEAST_SPREAD, _MOST_TIES = 0.2, 0.6
"""An even spread over a step has a standard deviation of 0.29 of it. Means of two cells tie half of the time."""
_LEAST_SHARE, _WHOLE = 0.4, 0.9
_NUDGE, _WARP_ERROR = 0.01, 0.125
"""In cells of the reference. The second is what GDAL allows itself."""
_POINTS, _NODES = spread_points(_MANY_CELLS), np.indices((3, 3)).reshape(2, -1) / 2
_Weight: TypeAlias = Callable[[Array], Array]


def _linear(distance: Array) -> Array:
    return np.asarray(np.maximum(1 - distance, 0))


def _cubic(distance: Array) -> Array:
    near, far = (1.5 * distance - 2.5) * distance**2 + 1, ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    return np.where(distance <= 1, near, np.where(distance < 2, far, 0))


def _b_spline(distance: Array) -> Array:
    return np.asarray((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6)


def _spline(distance: Array) -> Array:
    """The cubic spline through the heights, as SciPy has it."""
    knots = np.arange(-9, 10)[:, None]
    return np.asarray(((3**0.5 - 2) ** np.abs(knots) * _b_spline(np.abs(distance - knots))).sum(axis=0))


def _lanczos(distance: Array) -> Array:
    return np.asarray(np.sinc(distance) * np.sinc(distance / 3))


_REACHES: dict[_Weight, int] = {_linear: 1, _cubic: 2, _b_spline: 2, _lanczos: 3, _spline: 7}


@functools.lru_cache(maxsize=256)
def _table(weight: _Weight | None, width: float) -> Array:
    """A filter that is stretched to `width` cells, as GDAL does for coarser cells. None is the mean over as many."""
    reach = (width + 1) / 2 if weight is None else _REACHES[weight] * width
    distances = np.arange(np.ceil(reach * WEIGHTS_PER_CELL)) / WEIGHTS_PER_CELL
    weights = np.clip(reach - distances, 0, min(width, 1)) if weight is None else weight(distances / width)
    return np.append(weights, [0, 0])


class Copy(NamedTuple):
    share: float = 0.0
    """Of the ground that is evidence."""
    constant: float = 0.0
    is_resampled: bool = False
    row: float = 0.0
    column: float = 0.0
    outline: bytes = b""
    """WKB, in the tile's cells."""


class _Copied(NamedTuple):
    patch: Window
    """In the tile's cells."""
    constant: float
    is_resampled: bool


class _Probed(NamedTuple):
    copied: list[_Copied]
    others: int
    """How many patches are no copies."""


class CopiedPatches(ErrorMeasure[_Probed, Copy]):
    def of_window(self, errors: ErrorWindow) -> _Probed:
        """A window whose first patches are all its own is taken to be so throughout."""
        patches, copied, others = _spread_patches(errors), list[_Copied](), 0
        enough = _MISSES_IN_TILE if errors.window == errors.patching.place else _MISSES_IN_WINDOW
        for tried, patch in enumerate(patches, 1):
            probe = None if (differs := _plainly_differs(errors, patch)) else _Probe.of(errors, patch, self.tile.cache)
            if probe is None and not differs:
                continue
            if probe and (constant := probe.constant_if_copied()) is not None:
                copied.append(_Copied(probe.cells, constant, probe.is_resampled))
            elif (others := others + 1) == enough and not copied:
                return _Probed([], others * len(patches) // tried)
        return _Probed(copied, others)

    def result(self) -> Copy:
        if not (copied := [patch for part in self.parts for patch in part.copied]):
            return Copy()
        top, bottom, left, right = np.array([patch.patch for patch in copied]).T
        middle = nearest_the_middle(rows := (top + bottom) // 2, columns := (left + right) // 2)
        hull = shapely.geometrycollections(shapely.box(left, top, right, bottom)).convex_hull
        share = len(copied) / (len(copied) + sum(part.others for part in self.parts))
        constant, is_resampled = float(np.median([patch.constant for patch in copied])), copied[middle].is_resampled
        return Copy(share, constant, is_resampled, float(rows[middle]), float(columns[middle]), hull.wkb)


def _spread_patches(errors: ErrorWindow) -> list[Window]:
    """Patches that have errors, on the grid of the comparison. However many of the first are taken, they are spread."""
    rows, columns = errors.patch_edges
    down, across = (_POINTS[: 8 * _PROBES] * errors.patches.shape).astype(int).T
    compared = ~np.isnan(errors.dh[(rows[down] + rows[down + 1]) // 2, (columns[across] + columns[across + 1]) // 2])
    chosen = list(dict.fromkeys(zip(down[compared].tolist(), across[compared].tolist(), strict=True)))[:_PROBES]
    rows, columns = (rows + errors.window.top).tolist(), (columns + errors.window.left).tolist()
    return [Window(*rows[row : row + 2], *columns[column : column + 2]) for row, column in chosen]


def _plainly_differs(errors: ErrorWindow, patch: Window) -> bool:
    """Where the two have the same cells and datum, the errors alone rule out an honest patch, and nothing is read."""
    if any(model.method != "none" or model.adjustments for model in errors.stack.models.values()):
        return False
    dh, reference = (values[patch.within(errors.window)].ravel() for values in (errors.dh, errors.reference))
    heights, dh = (dh + reference)[valid := ~np.isnan(dh)], np.sort(dh[valid])
    # A NaN step is that of level water, which is no evidence either way.
    return _span(dh) > step_of(heights, np.abs(heights).max(), _STEPS) + _SLACK


class _Probe(NamedTuple):
    """A patch of the tile, and the reference under it. Both are as they were read: on their own cells and datums."""

    cells: Window
    heights: Array
    step: float
    """What the heights are rounded to."""
    reference: Array
    to_reference: Array
    """The factors of `_terms` that give a cell's column and row in `reference`."""
    widths: tuple[float, float]
    """How many columns and rows of the reference a cell spans."""
    is_resampled: bool
    is_warped: bool

    @classmethod
    def of(cls, errors: ErrorWindow, patch: Window, cache: ChunkCache) -> "_Probe | None":
        """None for a patch that is no evidence."""
        own, others = errors.stack[DEM].placements[0], errors.stack[REFERENCE].subset(patch).placements
        if not others:
            return None
        if (scale := _MOST_REFERENCE_CELLS * errors.patching.reference_cell / max(patch.shape)) < 1:
            size = max(round(scale * max(patch.shape)), math.ceil(_LEAST_ALONG * errors.patching.tile_cell))
            patch = patch.clipped(Window(patch.top, patch.top + size, patch.left, patch.left + size))
        nodes = _NODES * [[patch.width], [patch.height]] + [[patch.left], [patch.top]]
        on_tile, on_reference = (np.array(placement.mapping.points(*nodes)) for placement in (own, others[0]))
        if not np.isfinite(on_tile + on_reference).all():
            return None
        (left, top), (right, bottom) = (np.rint(end(on_tile, axis=1)).astype(int).tolist() for end in (np.min, np.max))
        box = Window(*own.tile_set.boxes[0].tolist())
        if (cells := Window(top, bottom, left, right).clipped(box)).cells < _LEAST_CELLS:
            return None
        heights = own.tile_set.read(cells, cache, np.dtype(np.float64))
        if math.isnan(step := _step_if_evidence(heights)):
            return None
        terms = _terms(on_tile[0] - cells.left, on_tile[1] - cells.top)
        factors = np.linalg.lstsq(terms, on_reference.T, rcond=None)[0]
        across, down = np.abs(factors[1:3]).sum(axis=0).round(3).tolist()
        margin = _REACHES[_spline] + _REACHES[_lanczos] * max(across, down)
        source = enclosing(on_reference[0], on_reference[1], margin)
        assert source is not None
        factors[0] -= source.left, source.top
        reference = others[0].tile_set.read(source, cache, np.dtype(np.float64))
        is_resampled = own.mapping.shift is None or others[0].mapping.shift is None
        is_warped = not (isinstance(own.mapping, Linear) and isinstance(others[0].mapping, Linear))
        cells = cells.moved(-box.top, -box.left)
        return cls(cells, heights, step, reference, factors, (across, down), is_resampled, is_warped)

    def constant_if_copied(self) -> float | None:
        """A few cells rule out an honest patch. Many must confirm a copy."""
        for count, leeway in ((_FEW_CELLS, 1.3), (_MANY_CELLS, 1)):
            rows, columns = _sample(self.heights.shape, count)
            heights = self.heights[rows, columns]
            places = np.ascontiguousarray((_terms(columns + 0.5, rows + 0.5) @ self.to_reference).T)
            residuals = np.sort(heights - self._resampled(places[0], places[1], heights), axis=1)
            constants = (_constant(own[~np.isnan(own)], self.step, leeway) for own in residuals)
            if (constant := next((constant for constant in constants if constant is not None), None)) is None:
                return None
        return constant

    def _resampled(self, columns: Array, rows: Array, heights: Array) -> Array:
        """The reference at these places, with a row for each way of resampling it."""

        def nearest_to(across: float, down: float) -> Array:
            nearest(self.reference, 0, 0, columns + across, rows + down, out := np.empty(len(rows)))
            return out

        def filtered(weight: _Weight | None, widths: Sequence[float], across: float = 0, down: float = 0) -> Array:
            tables, out = [_table(weight, width) for width in widths], np.empty(len(rows))
            weighted_means(self.reference, columns + across, rows + down, tables[0], tables[1], out)
            return out

        picked = [nearest_to(0, 0)]
        if not self.is_resampled:
            return np.array(picked)
        if self.is_warped:
            # Near a cell's edge, a warper's approximate positions may fall on either side.
            is_sure = nearest_to(_WARP_ERROR, _WARP_ERROR) == nearest_to(-_WARP_ERROR, -_WARP_ERROR)
            picked.append(np.where(is_sure, picked[0], np.nan))
        else:
            picked.append(nearest_to(-_NUDGE, -_NUDGE))
        unit, stretched = (1, 1), [max(width, 1) for width in self.widths]
        made = [filtered(weight, unit) for weight in _REACHES] + [filtered(None, self.widths)]
        if max(stretched) > 1:
            made += [filtered(weight, stretched) for weight in (_linear, _cubic, _b_spline, _lanczos)]
        # A blend of them stands for a filter that is not listed, and the slopes for positions that are slightly off.
        nudges = (_NUDGE, 0), (0, _NUDGE)
        slopes = [filtered(weight, unit, *nudge) for weight in (_linear, _cubic) for nudge in nudges]
        terms = np.array([np.ones(len(rows)) + made[0], *made[1:], *slopes]) - made[0]
        if np.count_nonzero(known := np.isfinite(terms.sum(axis=0) + heights)) >= _LEAST_CELLS:
            factors = np.linalg.lstsq(terms.T[known], (heights - made[0])[known], rcond=1e-7)[0]
            made.append(made[0] + factors[1:] @ terms[1:])
        return np.array(picked + made)


def _terms(columns: Array, rows: Array) -> Array:
    """Within a patch, a quadratic follows any projection."""
    return np.array([np.ones(len(rows)), columns, rows, columns * columns, columns * rows, rows * rows]).T


@functools.lru_cache(maxsize=64)
def _sample(shape: tuple[int, int], count: int) -> tuple[Array, Array]:
    cells = np.ravel_multi_index(tuple((_POINTS[:count] * shape).astype(int).T), shape)
    return np.divmod(np.unique(cells) if count < math.prod(shape) else np.arange(math.prod(shape)), shape[1])


def _step_if_evidence(heights: Array) -> float:
    """The step that they are rounded to. NaN for what any two surveys may share: level water, a plane, a few steps."""
    rows, columns = _sample(heights.shape, _FEW_CELLS)
    valid = ~np.isnan(sample := heights[rows, columns])
    ordered, half = np.sort(sample[valid]), np.count_nonzero(valid) // 2
    if len(ordered) < _LEAST_CELLS or (ordered[half:] == ordered[:-half]).any():
        return math.nan
    plane = _terms(columns[valid], rows[valid])[:, :3]
    relief = np.sort(sample[valid] - plane @ np.linalg.lstsq(plane, sample[valid], rcond=None)[0])
    step = step_of(heights.ravel(), max(-ordered[0], ordered[-1]), _STEPS)
    return step if _span(relief) > max(_LEAST_STEPS * step, _LEAST_RELIEF) else math.nan


def _span(ordered: Array) -> float:
    """The range of all but a twentieth at each end."""
    return float(ordered[-1 - len(ordered) // 20] - ordered[len(ordered) // 20])


def _constant(residuals: Array, step: float, leeway: float) -> float | None:
    """The constant in these rising residuals, if all else in them is rounding."""
    if len(residuals) < _LEAST_CELLS:
        return None
    if step <= _FINE_STEP:
        return float(residuals[len(residuals) // 2]) if _span(residuals) <= leeway * (step + _SLACK) else None
    # A coarse step hides most of a second survey's errors, so no cell may be left out.
    middle, span = float(residuals[0] + residuals[-1]) / 2, residuals[-1] - residuals[0]
    if not _SLACK < span <= step + _SLACK:
        return middle if span <= _SLACK else None
    # Rounding spreads them evenly over the step. Noise gathers them in the middle, and two roundings at both ends.
    at_the_ends = np.mean(np.abs(residuals - middle) > (step - _SLACK) / 2)
    return middle if leeway * residuals.std() > _LEAST_SPREAD * step and at_the_ends < leeway * _MOST_TIES else None


def copied_tiles(inspection: Inspection) -> dict[int, Copy]:
    return {number: copy for number, copy in inspection.of(CopiedPatches).items() if copy.share >= _LEAST_SHARE}


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery = inspection.delivery
    for number, copy in inspection.derived(copied_tiles).items():
        is_whole = copy.share >= _WHOLE
        subject = "Its heights" if is_whole else f"In about {round(copy.share, 1):.0%} of it, the heights"
        constant = f", but for {copy.constant:+.2f} m" if abs(copy.constant) > _FINE_STEP else ""
        message = (
            f"{subject} are those of the reference{', resampled' if copy.is_resampled else ''}{constant}. No second "
            "survey agrees so closely. Deliver the new heights, or use a reference that was not made from them."
        )
        outline = delivery.footprints[number] if is_whole else delivery.on_frame(number, shapely.from_wkb(copy.outline))
        place = delivery.position(number, copy.row, copy.column)
        yield inspection.finding("copied", number, message, copy.share, place=place, outline=outline)


_COPIED = FindingKind(
    "copied", "copied from the reference", rank=64, closeup="errors", depends_on=("reference", "masks")
)
CHECK = Check([_COPIED], _judge, [CopiedPatches])
