"""Level water and other plateaus, which tell nothing of a model's errors; and the step that heights are rounded to.

A plateau is a patch of equal heights in any one model. Rounding makes such patches too, on all gentle ground, and those
terraces are real ground. A sample tells them apart: a terrace has others a step above or below it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from demcompare.align.stack import Block, Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags, Floats
from demcompare.geo.window import Window
from demcompare.inputs.checks import LEVEL_WITHIN, STEPS
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.stats.tally import Summary, Tally

_SIDE = 5
"""The least plateau is a square of this many cells."""
REACH = _SIDE
"""How far from a cell the heights decide whether it lies on a plateau or its shore."""
_STEPS = np.array([*STEPS, 0.01])
_PER_METRE = 100
_THINNING = 8
_LEAST_BENDS, _TOLERANCE = 20, 0.004
_OUTSTANDING = 5
"""Water covers this many times as much as the terraces next to it in height."""
_TERRACED_SHARE, _WIDESPREAD = 0.01, 0.05


def _equal(first: Array, second: Array) -> Flags:
    return np.asarray(np.abs(first - second) <= LEVEL_WITHIN * np.abs(first))


def _level_squares(heights: Array) -> Flags | None:
    """The cells at the centre of a level square. None if there are none."""
    last, (height, width) = _SIDE - 1, heights.shape
    if min(height, width) < _SIDE:
        return None
    # Each square meets one of these rows, so most blocks need no further look.
    rows = heights[::_SIDE]
    ends = _equal(rows[:, :-last], rows[:, last:])
    if not (ends.any() and (ends & _equal(rows[:, :-last], rows[:, 1 : 1 - last])).any()):
        return None
    in_row, level = np.ones((height, width - last), bool), np.ones((height - last, width - last), bool)
    for step in range(1, _SIDE):
        in_row &= _equal(heights[:, :-last], heights[:, step : width - last + step])
        level &= _equal(heights[:-last, :-last], heights[step : height - last + step, :-last])
    for step in range(_SIDE):
        level &= in_row[step : height - last + step]
    return np.pad(level, last // 2) if level.any() else None


def _centimetres(heights: Array) -> Array:
    return np.round(np.clip(heights, -1e9, 1e9).astype(np.float64) * _PER_METRE).astype(np.int64)


def survey_levels(block: Block, cache: ChunkCache) -> Summary:
    """What `Plateaus.of` needs to know of one window, of the cells that are selected and that every model has."""
    counted = np.all([~np.isnan(heights[block.own]) for heights in block.as_read.values()], axis=0)
    counted &= True if block.selected is None else block.selected[block.own]
    summary = {}
    for name, heights in block.as_read.items():
        surface, own = block.stack[name], heights[block.own]
        stored = own if surface.method == "none" else _nearest(surface).read_unadjusted(block.window, cache)[0]
        summary[f"steps/{name}"] = Tally.dense(_count_steps(stored))
        thinned = own[::_THINNING, ::_THINNING][counted[::_THINNING, ::_THINNING]]
        summary[f"heights/{name}"] = Tally.of(*np.unique(_centimetres(thinned), return_counts=True))
        if (centres := _level_squares(heights)) is not None and (centres := centres[block.own] & counted).any():
            levels, counts = np.unique(_centimetres(own[centres]), return_counts=True)
            ordered = np.sort(_centimetres(own[counted]))
            at_that_height = np.searchsorted(ordered, levels, "right") - np.searchsorted(ordered, levels)
            summary[f"levels/{name}"] = Tally.of(levels, counts, at_that_height)
    return summary


def _nearest(surface: Surface) -> Surface:
    """Interpolation would hide that heights are rounded."""
    placements = (part if part.method == "none" else replace(part, method="nearest") for part in surface.placements)
    return replace(surface, placements=tuple(placements))


def _count_steps(heights: Array) -> Array:
    """Along some rows and columns: how many neighbours there are and how many differ; how many second differences are
    not 0; and for each step, how many of those are multiples of it, and how many are just one.

    Unlike heights or their differences, second differences are not multiples on a level or a ramp.
    """
    lines = [np.diff(along[::_THINNING].astype(np.float64)) for along in (heights, heights.T)]
    rises, bends = (
        np.concatenate(lines, axis=None),
        np.abs(np.concatenate([np.diff(line) for line in lines], axis=None)),
    )
    bent = bends[bends > _TOLERANCE, None]
    steps = np.round(bent / _STEPS)
    multiples = (steps > 0) & (np.abs(bent - steps * _STEPS) < np.minimum(_STEPS / 10, _TOLERANCE))
    counts = np.isfinite(rises).sum(), np.count_nonzero(np.abs(rises) > _TOLERANCE), len(bent)
    return np.array([*counts, *multiples.sum(axis=0), *(multiples & (steps == 1)).sum(axis=0)])


@dataclass(frozen=True)
class Rounding:
    step: float = 0.0
    """In metres, and 0 if the heights are not rounded."""
    terrace: float = 1.0
    """The usual number of cells from one step to the next."""

    @classmethod
    def of(cls, summary: Summary, name: str) -> Rounding:
        """From the merged summaries of `survey_levels`."""
        counts = summary[f"steps/{name}"].counts
        (pairs, changes, bent), (multiples, single) = counts[:3].tolist(), counts[3:].reshape(2, -1)
        # A drawn block of 3 m is no sign of whole metres.
        steps = _STEPS[(multiples >= 0.98 * bent) & (single >= _LEAST_BENDS)]
        return cls(float(steps[0]), pairs / max(changes, 1)) if len(steps) else cls()

    @property
    def variance(self) -> float:
        return self.step**2 / 12


def _water_among_terraces(summary: Summary, name: str) -> tuple[int, ...] | None:
    """The heights of a model's plateaus in centimetres. None if it has no terraces, so that all level patches count."""
    step = Rounding.of(summary, name).step * _PER_METRE
    if not step or (levels := summary.get(f"levels/{name}")) is None:
        return None
    heights = summary[f"heights/{name}"]
    cells = heights.counts.sum() * _THINNING**2

    def count_within(tally: Tally, reach: float) -> Array:
        below = np.append(0, np.cumsum(tally.counts))
        low, high = np.searchsorted(tally.keys, [levels.keys - reach, levels.keys + reach])
        return np.asarray(below[high] - below[low])

    stands_out = levels.counts > _OUTSTANDING * (count_within(levels, 1.5 * step) - count_within(levels, step / 2))
    # Water lies among higher ground. Where most other cells are only a step from it, it is a plain.
    same, near = count_within(heights, step / 2), count_within(heights, 1.5 * step)
    in_relief = heights.counts.sum() - near >= near - same
    # Noise speckles a plain with other heights, and leaves few squares level.
    speckled = (levels.counts < levels.sums[:, 0] / 2) & (levels.sums[:, 0] > _WIDESPREAD * cells)
    water = stands_out & in_relief & ~speckled
    return tuple(levels.keys[water].tolist()) if levels.counts[~water].sum() > _TERRACED_SHARE * cells else None


@dataclass(frozen=True)
class Plateaus:
    """A layer of the cells that lie on a plateau of any model, or on its shore, where resampling mixes both."""

    heights: Mapping[str, tuple[int, ...] | None]
    """For each model, the only heights that count, in centimetres. None for all."""
    in_sample: bool
    """Whether the sample has any."""
    models: Mapping[str, Surface] = field(default_factory=dict)
    empty: bool = False

    @classmethod
    def of(cls, summary: Summary, names: Iterable[str]) -> Plateaus:
        """From the merged summaries of `survey_levels`."""
        heights = {name: _water_among_terraces(summary, name) for name in names}
        return cls(heights, any(f"levels/{name}" in summary and only != () for name, only in heights.items()))

    def left_out_of(self, stack: Stack) -> Stack:
        """The same stack, in which they are not selected. That reads each model twice, so it suits only samples."""
        excluded = (*stack.selection.excluded, replace(self, models=stack.models))
        return replace(stack, selection=replace(stack.selection, excluded=excluded)) if self.in_sample else stack

    def among(self, as_read: Mapping[str, Floats]) -> Flags | None:
        """From the cells of the models, before any correction. It is exact but for a rim of `REACH` cells."""
        centres = None
        for name, heights in as_read.items():
            if (only := self.heights[name]) != () and (level := _level_squares(heights)) is not None:
                if only is not None:
                    level[level] = np.isin(_centimetres(heights[level]), only)
                centres = level if centres is None else centres | level
        if centres is None:
            return None
        for along in (centres, centres.T):
            for _ in range(_SIDE // 2 + 1):
                along[1:] |= along[:-1].copy()
                along[:-1] |= along[1:].copy()
        return centres

    def read(self, window: Window, cache: ChunkCache) -> Floats:
        around = window.padded(REACH, REACH)
        level = self.among({name: model.read_unadjusted(around, cache)[0] for name, model in self.models.items()})
        return np.zeros(window.shape, np.float32) if level is None else level[window.within(around)].astype(np.float32)

    def subset(self, window: Window) -> Plateaus:
        around = window.padded(REACH, REACH)
        return replace(self, models={name: model.subset(around) for name, model in self.models.items()})

    def chunked_readers(self) -> list[ChunkedReader]:
        return [reader for model in self.models.values() for reader in model.chunked_readers()]
