"""The steps in height along the edges between tiles, and whether the terrain explains them.

Across an edge between cells z0 and z1, with z-1 and z2 behind them, the step is (z1 - z0) less the mean of (z0 - z-1)
and (z2 - z1). A slope of any steepness gives 0, and a raised tile gives its height. The same figure on the lines inside
both tiles tells what the terrain does by itself. Level water is kept apart, since each tile may have its own tide.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.workflows.accept.cells import Neighbour, OpenTile, row_medians
from demcompare.workflows.accept.checks.inside.spike_groups import spoiled_edges
from demcompare.workflows.accept.checks.rounding import HeightStep
from demcompare.workflows.accept.checks.sea import (
    TIDAL_RANGE,
    coastal_tides,
    grown,
    level_water,
    sea_tiles,
    shore_height,
)
from demcompare.workflows.accept.checks.water_bodies import ordered_tiles
from demcompare.workflows.accept.delivery import NARROW_GAP
from demcompare.workflows.accept.plugin import EdgeMeasure, Inspection

LEAST_VALID, LEAST_STEP = 30, 0.02
_LINES = 18
"""The lines read from each tile. They give 15 steps that draw on no cell of the other."""
_WIDEST_OVERLAP = 256
_TIMES_USUAL = 6
_UNITS = {
    1 / 0.3048: "feet",
    100.0: "centimetres",
    1000.0: "millimetres",
    0.3048: "metres, and the others in feet",
    0.01: "metres, and the others in centimetres",
}
_EVEN = 0.3
"""Steps are even along an edge if they scatter by under this share of what they might."""
_CLEAR, _LONG_EDGE = 2, 128
"""A single edge must be so many times over its limit to cut tiles off. A shorter one, which a wall can fill, more."""
_BANK = 2
"""So many cells beside water follow its level, and are left out with it."""
_LEAST_WATER = 10
_LEAST_CUT_OFF = 0.1
"""Land that ends at the other tile's water along a smaller share of the edge is a shore that happens to lie there."""
_LOW_SHARE = 0.25
_FORESHORE_SLOPE, _FORESHORE_STEP = 0.03, 1.5
"""A coarse model draws its foreshore between each tile's own low and high water. So low ground may have a step of this
share of a cell, up to so many metres. On cells that reach that limit, the step between the two tides comes on top."""
_FAINT_SLOPE, _FAINT_ROUNDINGS = 0.005, 2.5
"""A step or two of rounding are no fault, if they are under this share of a cell."""


class Stretch(NamedTuple):
    """A part of an edge, as (x, y) in the columns and rows of its tile."""

    first: tuple[float, float]
    middle: tuple[float, float]
    last: tuple[float, float]


class LandSteps(NamedTuple):
    """The steps in height along one edge, as the other tile minus this one."""

    valid: int
    overlap: bool
    step: float
    size: float
    """The medians of the steps and of their absolute values."""
    scatter: float
    """The median distance of the steps from theirs."""
    differing: float
    """The share of the steps that are over 2 cm."""
    usual_step: float
    usual_size: float
    """The RMS of the same two figures, on the lines inside both tiles."""
    ratio: float
    """The other tile's heights divided by this one's. NaN if the steps show that no factor relates them."""
    low: bool
    """Whether much of it is within reach of the tides."""
    stretch: Stretch


class WaterStep(NamedTuple):
    """The levels of this tile and the other, where both have water."""

    own: float
    other: float
    stretch: Stretch

    @property
    def size(self) -> float:
        return abs(self.other - self.own)

    @property
    def is_tidal(self) -> bool:
        return max(abs(self.own), abs(self.other)) <= TIDAL_RANGE


class EdgeSteps(NamedTuple):
    land: LandSteps | None
    water: WaterStep | None


def _shares_an_edge(own: Window, other: Window) -> bool:
    common = own.clipped(other)
    across, along = sorted((common.bottom - common.top, common.right - common.left))
    return across >= -NARROW_GAP and along * max(across, 1) >= LEAST_VALID


class _Strips:
    """The cells on both sides of an edge, with one row for each line along it."""

    def __init__(self, tile: OpenTile, other: Neighbour) -> None:
        own = tile.raster.grid.window
        self._tile, self._other, self._common = tile, other, own.clipped(other.box)
        self._upright = self._common.width < self._common.height
        axis = 2 if self._upright else 0
        self._start, self._end = start, end = self._common[axis], self._common[axis + 1]
        self.overlap = end > start
        self.other_first = sum(other.box[axis : axis + 2]) < sum(own[axis : axis + 2])
        self.before = self._lines(end - _LINES, end, self.other_first)
        self.after = self._lines(start, start + _LINES, not self.other_first)
        self.gap = max(start - end, 0)
        """The lines without heights between the two. A void rim must not switch the test off."""
        if not self.overlap and np.isfinite(self._steps_across()).sum() < LEAST_VALID:
            rims = _void_lines(self.before[::-1]), _void_lines(self.after)
            self.before, self.after = self.before[: _LINES - rims[0]], self.after[rims[1] :]
            self.gap += sum(rims)

    def _lines(self, first: int, last: int, of_other: bool) -> Array:
        common, tile = self._common, self._tile
        window = common._replace(left=first, right=last) if self._upright else common._replace(top=first, bottom=last)
        values = tile.read_neighbour(self._other, window, "bilinear") if of_other else tile.read(window)
        return np.array(values.T if self._upright else values, np.float64, order="C")

    def _steps_across(self) -> Array:
        gap = np.full((self.gap, self.before.shape[1]), np.nan)
        return _steps(np.vstack([self.before[-2:], gap, self.after[:2]]), self.gap) * (-1 if self.other_first else 1)

    def facing(self, before: _Side, after: _Side) -> tuple[_Side, _Side, Array]:
        """The cells of this tile and of the other that meet, and the steps between them."""
        if self.overlap:
            first = max(self._start, (self._start + self._end - _WIDEST_OVERLAP) // 2)
            last = min(first + _WIDEST_OVERLAP, self._end)
            wider = (_Side.of(self._lines(first - _BANK, last + _BANK, of_other)) for of_other in (False, True))
            ours, theirs = (side.lines(slice(_BANK, -_BANK)) for side in wider)
            return ours, theirs, theirs.z - ours.z
        before, after = before.lines(slice(-1, None)), after.lines(slice(1))
        ours, theirs = (after, before) if self.other_first else (before, after)
        return ours, theirs, self._steps_across()

    def stretch(self, marked: Flags) -> Stretch:
        along = np.flatnonzero(marked.any(axis=0)) + (self._common.top if self._upright else self._common.left)
        across = (self._start + self._end) / 2
        places = float(along[0]), float(along[len(along) // 2] + 0.5), float(along[-1] + 1)
        return Stretch(*((across, place) if self._upright else (place, across) for place in places))


class _Side(NamedTuple):
    z: Array
    water: Flags
    near_water: Flags

    @classmethod
    def of(cls, z: Array) -> _Side:
        water = level_water(z)
        return cls(z, water, grown(water, _BANK) if water.any() else water)

    def lines(self, rows: slice) -> _Side:
        return _Side(*(values[rows] for values in self))

    @property
    def dry(self) -> Array:
        return np.where(self.near_water, np.nan, self.z)

    @property
    def may_be_sea(self) -> Flags:
        """Sea that reaches only a cell or two into a tile is level along the edge, but nowhere 3 x 3."""
        level = np.zeros_like(self.water)
        level[:, 1:-1] = (self.z[:, :-2] == self.z[:, 1:-1]) & (self.z[:, 2:] == self.z[:, 1:-1])
        return (level | self.water) & (np.abs(self.z) <= TIDAL_RANGE)


def _measure(tile: OpenTile, other: Neighbour) -> EdgeSteps:
    strips = _Strips(tile, other)
    before, after = _Side.of(strips.before), _Side.of(strips.after)
    ours, theirs, steps = strips.facing(before, after)
    land, water = ~np.isnan(steps), None
    inner = np.vstack([_steps(before.dry, strips.gap), _steps(after.dry, strips.gap)])
    if by_water := bool(ours.near_water.any() or theirs.near_water.any()):
        wet = (ours.water & theirs.water) | ((ours.water | theirs.water) & ours.may_be_sea & theirs.may_be_sea)
        if np.count_nonzero(wet) >= _LEAST_WATER:
            own, beyond = ours.z[wet], theirs.z[wet]
            middle = np.argsort(beyond - own, kind="stable")[len(own) // 2]
            water = WaterStep(float(own[middle]), float(beyond[middle]), strips.stretch(wet))
        shore = shore_height(tile.raster.grid)
        cut_off = (_ends_at_water(ours, theirs, shore) | _ends_at_water(theirs, ours, shore)) & land & ~wet
        land &= ~(ours.near_water | theirs.near_water)
        if np.count_nonzero(cut_off) >= _LEAST_CUT_OFF * np.isfinite(steps).sum():
            land |= cut_off
        # A median of few steps strays further, so the lines inside get no more than the edge has.
        inner[:, ~land.any(axis=0)] = np.nan
    if (count := int(np.count_nonzero(land))) < LEAST_VALID:
        return EdgeSteps(None, water)
    # Where the same cells are in both tiles, they must agree whatever the terrain does.
    if (usual := _usual(inner, by_water) or ((0.0, 0.0) if strips.overlap else None)) is None:
        return EdgeSteps(None, water)
    own, beyond, steps = ours.z[land], theirs.z[land], steps[land][None]
    _, (step,), (size,) = _medians(steps)
    scatter = float(_medians(steps - step)[2][0])
    on_land = LandSteps(
        valid=count,
        overlap=strips.overlap,
        step=float(step),
        size=float(size),
        scatter=scatter,
        differing=float((np.abs(steps) > LEAST_STEP).sum() / count),
        usual_step=usual[0],
        usual_size=usual[1],
        ratio=_ratio(own, beyond, scatter),
        low=bool(np.count_nonzero(np.maximum(np.abs(own), np.abs(beyond)) <= TIDAL_RANGE) >= _LOW_SHARE * count),
        stretch=strips.stretch(land),
    )
    return EdgeSteps(on_land, water)


def _ratio(own: Array, beyond: Array, scatter: float) -> float:
    """Near the height 0, a raised tile may have any ratio. But only a factor makes steps that vary with the heights."""
    with np.errstate(all="ignore"):
        ratio = float((beyond * own).sum() / (own**2).sum())
    spread = float(_medians((own - _medians(own[None])[1])[None])[2][0])
    return ratio if math.isfinite(ratio) and scatter >= _EVEN * abs(ratio - 1) * spread else math.nan


def _ends_at_water(land: _Side, other: _Side, shore: float) -> Flags:
    """Where one tile has land, and the other has water at a level that no shore or tide explains."""
    rise = land.z - other.z
    flooded = (rise < 0) & (np.abs(other.z) <= TIDAL_RANGE) & (np.abs(land.z) <= TIDAL_RANGE)
    return np.asarray(other.water & ~land.near_water & (np.abs(rise) > shore) & ~flooded)


def _usual(inner: Array, by_water: bool) -> tuple[float, float] | None:
    """The RMS of the inner lines' two medians. A shore cuts the lines short, so then shorter ones count, but more."""
    counts, steps, sizes = _medians(inner)
    enough = counts >= (LEAST_VALID // 2 if by_water else LEAST_VALID)
    if enough.sum() < (8 if by_water else 3):
        return None
    return math.sqrt(np.mean(steps[enough] ** 2)), math.sqrt(np.mean(sizes[enough] ** 2))


def _void_lines(z: Array) -> int:
    """Counts the lines of a rim that has no heights."""
    return next((count for count in range(NARROW_GAP + 1) if np.isfinite(z[count]).sum() >= LEAST_VALID), 0)


def _steps(z: Array, gap: int) -> Array:
    """The step between each line and the next, across `gap` lines that are left out."""
    rises, span = np.diff(z, axis=0), gap + 1
    return np.asarray(z[1 + span : -1] - z[1 : -1 - span] - span * (rises[: -1 - span] + rises[1 + span :]) / 2)


def _medians(steps: Array) -> tuple[Array, Array, Array]:
    """For each row: its valid steps, their median, and that of their absolute values."""
    narrow = steps.astype(np.float32)
    return np.isfinite(narrow).sum(axis=1), row_medians(narrow), row_medians(np.abs(narrow))


STEPS = EdgeMeasure(_measure, _shares_an_edge)


class Edge(NamedTuple):
    own: int
    other: int
    steps: LandSteps
    limit: float
    """The largest median step that passes."""
    excess: float
    """Its step as a multiple of the limit. The edge fails if this is over 1."""

    @property
    def fails_clearly(self) -> bool:
        return self.excess > _CLEAR * math.sqrt(max(_LONG_EDGE / self.steps.valid, 1))

    @property
    def is_level(self) -> bool:
        """Whether the step is much the same all along it, or that of another unit."""
        even = self.steps.scatter <= max(_EVEN * abs(self.steps.step), 2 * self.steps.usual_size)
        return even or bool(unit_of([self.ratio_of(self.other)]))

    def step_of(self, number: int) -> float:
        """How far that tile lies above the other."""
        return self.steps.step if number == self.other else -self.steps.step

    def ratio_of(self, number: int) -> float:
        ratio = self.steps.ratio or math.nan
        return ratio if number == self.other else 1 / ratio

    def beyond(self, number: int) -> int:
        return self.own if number == self.other else self.other


def unit_of(ratios: Sequence[float]) -> str:
    ratio = np.median(ratios)
    return next((name for factor, name in _UNITS.items() if abs(ratio / factor - 1) < 0.03), "")


def measured_edges(inspection: Inspection) -> dict[tuple[int, int], EdgeSteps]:
    # A tile that is all water has no expected cell, but must still join its neighbours.
    ordered = inspection.derived(ordered_tiles)
    return {pair: steps for pair, steps in sorted(inspection.of_edges(STEPS).items()) if ordered.issuperset(pair)}


def tested_edges(inspection: Inspection) -> list[Edge]:
    """The edges that have enough land, and no group of spikes along them."""
    sea, measured = inspection.derived(sea_tiles), inspection.derived(measured_edges)
    usable = {pair: steps.land for pair, steps in measured.items() if steps.land and sea.isdisjoint(pair)}
    for pair in spoiled_edges(inspection):
        usable.pop(pair, None)
    rounding = {number: step if step > 0 else 0.0 for number, step in inspection.of(HeightStep).items()}
    cell = max(ground.central_cell_size(inspection.delivery.frame))
    # Tiles that were gridded one by one differ by their noise wherever they overlap.
    overlaps = [steps.size for steps in usable.values() if steps.overlap]
    noise = 3 * float(np.quantile(overlaps, 0.25, method="lower")) if overlaps else 0.0
    edges = []
    for (own, other), steps in usable.items():
        least = _least_step(max(rounding[own], rounding[other]), cell)
        if steps.low:
            least = max(least, _foreshore_step(inspection, (own, other), cell))
        # A median of few differences, as where corners overlap, strays by chance. This is its standard error.
        chance = 0.62 * noise / math.sqrt(steps.valid) if steps.overlap else 0.0
        limit = max(least, _TIMES_USUAL * max(steps.usual_step, chance))
        for_size = max(least, _TIMES_USUAL * steps.usual_size)
        for_size = max(limit, min(for_size, noise) if steps.usual_size else noise) if steps.overlap else for_size
        edges.append(Edge(own, other, steps, limit, max(abs(steps.step) / limit, steps.size / for_size)))
    return edges


def _least_step(rounding: float, cell: float) -> float:
    # Medians of whole metres are multiples of a half, and on most lines 0.
    return max(LEAST_STEP, 0.75 * rounding, min(_FAINT_SLOPE * cell, _FAINT_ROUNDINGS * rounding))


def _foreshore_step(inspection: Inspection, pair: tuple[int, int], cell: float) -> float:
    if _FORESHORE_SLOPE * cell < _FORESHORE_STEP:
        return _FORESHORE_SLOPE * cell
    water, tides = inspection.derived(measured_edges)[pair].water, inspection.derived(coastal_tides)
    if water and water.is_tidal:
        return _FORESHORE_STEP + water.size
    return _FORESHORE_STEP + (abs(tides[pair[0]] - tides[pair[1]]) if tides.keys() >= set(pair) else 0.0)
