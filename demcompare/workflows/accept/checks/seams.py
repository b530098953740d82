"""Tiles that do not join their neighbours: raised, flipped, in another unit, or of one height throughout.

Across an edge between cells z0 and z1, with z-1 and z2 behind them, the step is (z1 - z0) less the mean of (z0 - z-1)
and (z2 - z1). A slope of any steepness gives 0, and a raised tile gives its height. The same figure on the lines inside
both tiles tells what the terrain does by itself.

A step between two tiles does not say which is wrong, and one edge in a city can fail by chance. So tiles that join
form groups, and those outside the largest group are blamed. A failing edge that separates nothing is only a note.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.records import Notice
from demcompare.stats.components import connected
from demcompare.workflows.accept.cells import Neighbour, OpenTile, row_medians
from demcompare.workflows.accept.checks.rounding import HeightStep
from demcompare.workflows.accept.checks.water import ordered_tiles
from demcompare.workflows.accept.findings import Finding, counted, some_of
from demcompare.workflows.accept.plugin import Check, EdgeMeasure, FindingKind, Inspection

_LEAST_VALID = 30
_LINES = 18
"""The lines read from each tile. They give 15 steps that draw on no cell of the other."""
_WIDEST_OVERLAP, _WIDEST_RIM = 256, 3
_LEAST_CONSTANT, _MOST_DIFFERING = 30, 0.01
_TIMES_USUAL, _LEAST_STEP = 6, 0.02
_UNITS = {
    1 / 0.3048: "feet",
    100.0: "centimetres",
    1000.0: "millimetres",
    0.3048: "metres, and the others in feet",
    0.01: "metres, and the others in centimetres",
}
_CLEAR, _LONG_EDGE = 2, 128
"""A single edge must be so many times over its limit to cut tiles off. A shorter one, which a wall can fill, more."""


class EdgeSteps(NamedTuple):
    """The steps in height along one edge, as the other tile minus this one."""

    valid: int = 0
    overlap: bool = False
    step: float = 0.0
    size: float = 0.0
    """The medians of the steps and of their absolute values."""
    scatter: float = 0.0
    """The median distance of the steps from theirs."""
    differing: float = 0.0
    """The share of the steps that are over 2 cm."""
    usual_step: float = 0.0
    usual_size: float = 0.0
    """The RMS of the same two figures, on the lines inside both tiles."""
    ratio: float = math.nan
    """The other tile's heights divided by this one's."""
    row: float = 0.0
    column: float = 0.0


def _shares_an_edge(own: Window, other: Window) -> bool:
    common = own.clipped(other)
    rows, columns = common.bottom - common.top, common.right - common.left
    return min(rows, columns) >= 0 and max(rows, columns) * max(min(rows, columns), 1) >= _LEAST_VALID


def _measure(tile: OpenTile, other: Neighbour) -> EdgeSteps:
    own = tile.raster.grid.window
    common = own.clipped(other.box)
    upright = common.width < common.height
    axis = 2 if upright else 0
    start, end = common[axis], common[axis + 1]

    def lines(first: int, last: int, of_other: bool) -> Array:
        """One row for each line along the edge."""
        window = common._replace(left=first, right=last) if upright else common._replace(top=first, bottom=last)
        values = tile.read_neighbour(other, window, "bilinear") if of_other else tile.read(window)
        return np.array(values.T if upright else values, np.float64, order="C")

    other_first = sum(other.box[axis : axis + 2]) < sum(own[axis : axis + 2])
    before, after = lines(end - _LINES, end, other_first), lines(start, start + _LINES, not other_first)
    inner = np.vstack([_steps(before), _steps(after)])
    if end > start:
        first = max(start, (start + end - _WIDEST_OVERLAP) // 2)
        ours, theirs = (lines(first, min(first + _WIDEST_OVERLAP, end), side).reshape(1, -1) for side in (False, True))
        steps = theirs - ours
    else:
        ours, theirs = (after[0], before[-1]) if other_first else (before[-1], after[0])
        steps = _steps(np.vstack([before[-2:], after[:2]])) * (-1 if other_first else 1)
        if np.isfinite(steps).sum() < _LEAST_VALID and any(gap := (_void_lines(before[::-1]), _void_lines(after))):
            before, after = before[: _LINES - gap[0]], after[gap[1] :]
            ours, theirs = (after[0], before[-1]) if other_first else (before[-1], after[0])
            # The same figure, with the slope carried over the gap.
            across = np.vstack([before[-2:], np.full((sum(gap), before.shape[1]), np.nan), after[:2]])
            steps = _steps(across, sum(gap)) * (-1 if other_first else 1)
            inner = np.vstack([_steps(before, sum(gap)), _steps(after, sum(gap))])
    (count,), (step,), (size,) = _medians(steps)
    counts, usual_steps, usual_sizes = _medians(inner)
    if count < _LEAST_VALID or (enough := counts >= _LEAST_VALID).sum() < 3:
        # Where the same cells are in both tiles, they must agree whatever the terrain does.
        if count < _LEAST_VALID or end == start:
            return EdgeSteps()
        usual_steps = usual_sizes = np.zeros(len(counts))
        enough = np.ones(len(counts), bool)
    valid, along = ~np.isnan(ours + theirs), np.flatnonzero(~np.isnan(steps).reshape(-1, before.shape[1]).all(axis=0))
    middle = (start + end) / 2 - 0.5, common[2 - axis] + float(along[len(along) // 2])
    with np.errstate(all="ignore"):
        ratio = float((theirs[valid] * ours[valid]).sum() / (ours[valid] ** 2).sum())
    return EdgeSteps(
        valid=int(count),
        overlap=end > start,
        step=float(step),
        size=float(size),
        scatter=float(_medians(steps - step)[2][0]),
        differing=float((np.abs(steps) > 0.02).sum() / count),
        usual_step=math.sqrt(np.mean(usual_steps[enough] ** 2)),
        usual_size=math.sqrt(np.mean(usual_sizes[enough] ** 2)),
        ratio=ratio if math.isfinite(ratio) else math.nan,
        row=middle[upright],
        column=middle[not upright],
    )


def _void_lines(z: Array) -> int:
    """Counts the lines of a rim that has no heights, which must not switch the test off."""
    return next((count for count in range(_WIDEST_RIM + 1) if np.isfinite(z[count]).sum() >= _LEAST_VALID), 0)


def _steps(z: Array, gap: int = 0) -> Array:
    """The step between each line and the next, across `gap` lines that are left out."""
    rises, span = np.diff(z, axis=0), gap + 1
    return np.asarray(z[1 + span : -1] - z[1 : -1 - span] - span * (rises[: -1 - span] + rises[1 + span :]) / 2)


def _medians(steps: Array) -> tuple[Array, Array, Array]:
    """For each row: its valid steps, their median, and that of their absolute values."""
    narrow = steps.astype(np.float32)
    return np.isfinite(narrow).sum(axis=1), row_medians(narrow), row_medians(np.abs(narrow))


_STEPS = EdgeMeasure(_measure, _shares_an_edge)


class Edge(NamedTuple):
    own: int
    other: int
    steps: EdgeSteps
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
        even = self.steps.scatter <= max(0.3 * abs(self.steps.step), 2 * self.steps.usual_size)
        return even or bool(_unit([self.ratio_of(self.other)]))

    def step_of(self, number: int) -> float:
        """How far that tile lies above the other."""
        return self.steps.step if number == self.other else -self.steps.step

    def ratio_of(self, number: int) -> float:
        ratio = self.steps.ratio or math.nan
        return ratio if number == self.other else 1 / ratio

    def beyond(self, number: int) -> int:
        return self.own if number == self.other else self.other


_Crossings = list[tuple[Edge, int]]
"""Edges out of a group, each with the number of its tile inside the group."""


def _tested_edges(inspection: Inspection) -> list[Edge]:
    # A tile that is all water has no expected cell, but must still join its neighbours.
    ordered, rounding = inspection.derived(ordered_tiles), inspection.of(HeightStep)
    measured = sorted(inspection.of_edges(_STEPS).items())
    usable = {pair: steps for pair, steps in measured if steps.valid and ordered.issuperset(pair)}
    # Tiles that were gridded one by one differ by their noise wherever they overlap.
    overlaps = [steps.size for steps in usable.values() if steps.overlap]
    noise = 3 * float(np.quantile(overlaps, 0.25, method="lower")) if overlaps else 0.0
    edges = []
    for (own, other), steps in usable.items():
        # Medians of whole metres are multiples of a half, and on most lines 0.
        least = max([_LEAST_STEP, *(0.75 * rounding[number] for number in (own, other) if rounding[number] > 0)])
        # A median of few differences, as where corners overlap, strays by chance. This is its standard error.
        chance = 0.62 * noise / math.sqrt(steps.valid) if steps.overlap else 0.0
        limit = max(least, _TIMES_USUAL * max(steps.usual_step, chance))
        for_size = max(least, _TIMES_USUAL * steps.usual_size)
        for_size = max(limit, min(for_size, noise) if steps.usual_size else noise) if steps.overlap else for_size
        edges.append(Edge(own, other, steps, limit, max(abs(steps.step) / limit, steps.size / for_size)))
    return edges


@dataclass
class Blame:
    edges_of: Mapping[int, Sequence[Edge]]
    groups: Array
    blamed: dict[int, str] = field(default_factory=dict)
    """The tiles that fail, with anything more that must be said."""

    @classmethod
    def assign(cls, edges: Sequence[Edge], cells: Array, constant: Collection[int]) -> Blame:
        """Decides which tiles fail. `cells` counts the cells with a height in each tile."""
        count = len(cells)
        edges_of = defaultdict[int, list[Edge]](list)
        for edge in edges:
            edges_of[edge.own].append(edge)
            edges_of[edge.other].append(edge)
        if not constant and all(edge.excess <= 1 for edge in edges):
            return cls(edges_of, np.zeros(count, int))
        # However many they are, tiles of one height are no evidence of what is right.
        # A large file counts as several of the usual size, but a void or a border makes none count less.
        weights = np.maximum(np.round(cells / max(np.median(cells[list(edges_of) or [0]]), 1)), 1)
        weights *= [number in edges_of and number not in constant for number in range(count)]
        blame = cls(edges_of, _groups(edges, weights))
        blame._outside_the_largest(edges, weights)
        blame._clear_those_cut_off(edges, weights, constant)
        blame._at_odds_with_most()
        return blame

    def _clear_those_cut_off(self, edges: Sequence[Edge], weights: Array, constant: Collection[int]) -> None:
        """A blamed tile that is constant, or twisted against all around it, says nothing of its neighbours' heights."""
        twisted = {
            number
            for number in self.blamed
            if len(failing := [edge for edge in self.edges_of[number] if edge.excess > 1]) > 1
            and any(not edge.is_level and edge.beyond(number) not in self.blamed for edge in failing)
        }
        if useless := {number: self.blamed[number] for number in twisted | (self.blamed.keys() & set(constant))}:
            self.blamed = {}
            self._outside_the_largest([edge for edge in edges if not useless.keys() & edge[:2]], weights)
            self.blamed |= useless

    def _outside_the_largest(self, edges: Sequence[Edge], weights: Array) -> None:
        islands, sizes = _linked(len(weights), edges), np.bincount(self.groups, weights)
        groups_of = defaultdict[int, set[int]](set)
        for number in self.edges_of:
            groups_of[islands[number]].add(self.groups[number])
        winners = {}
        for island, groups in groups_of.items():
            most = max(sizes[group] for group in groups)
            winners[island] = {group for group in groups if sizes[group] == most}
        for number in self.edges_of:
            group, largest = self.groups[number], winners[islands[number]]
            if group not in largest:
                self.blamed[number] = ""
            elif len(largest) > 1:
                self.blamed[number] = (
                    f" The tiles fall into {len(largest)} groups of equal size, so nobody can tell which is right, and "
                    "all are named."
                )

    def _at_odds_with_most(self) -> None:
        def odds(number: int) -> tuple[float, int]:
            failing = [edge.excess > 1 for edge in self.edges_of[number] if edge.beyond(number) not in self.blamed]
            return sum(failing) / max(len(failing), 1), sum(failing)

        # The worst first, since its neighbours are no longer at odds once it is blamed.
        unblamed = self.edges_of.keys() - self.blamed.keys()
        for number in sorted(unblamed, key=lambda tile: (odds(tile), -tile), reverse=True):
            share, failing = odds(number)
            if share > 0.5 and failing > 1:
                self.blamed[number] = ""


def _linked(count: int, pairs: Sequence[Sequence[Any]]) -> Array:
    return connected(count, *np.reshape([pair[:2] for pair in pairs], (-1, 2)).T)


def _groups(edges: Sequence[Edge], weights: Array) -> Array:
    links = [(edge.own, edge.other) for edge in edges if edge.excess <= 1]
    groups, borders = _linked(len(weights), links), defaultdict[int, dict[int, _Crossings]](dict)
    for edge in edges:
        for inside, outside in ((edge.own, edge.other), (edge.other, edge.own)):
            if groups[inside] != groups[outside]:
                borders[groups[inside]].setdefault(groups[outside], []).append((edge, inside))
    sizes = np.bincount(groups, weights)
    for group, around in borders.items():
        crossings = [crossing for border in around.values() for crossing in border]
        if len(crossings) == 1 and not crossings[0][0].fails_clearly:
            links.append(crossings[0][0][:2])
        elif sizes[group] <= max(sizes[other] for other in around) and len(around) <= 100:
            # A raised row of tiles cuts the delivery in two, but the steps up and down show that the halves agree.
            sides = [_side(border) for border in around.values()]
            links += [(a.tile, b.tile) for a, b in itertools.combinations(sides, 2) if a.agrees_with(b)]
    return _linked(len(weights), links)


class _Side(NamedTuple):
    """How a group stands to one of the groups around it."""

    tile: int
    step: float
    limit: float
    unit: str

    def agrees_with(self, other: _Side) -> bool:
        if self.unit or other.unit:
            return self.unit == other.unit
        limit = max(self.limit, other.limit)
        return min(abs(self.step), abs(other.step)) > limit >= abs(self.step - other.step)


def _side(crossings: _Crossings) -> _Side:
    step, limit = np.median([(edge.step_of(inside), edge.limit) for edge, inside in crossings], axis=0)
    first, tile = crossings[0]
    return _Side(first.beyond(tile), step, limit, _unit([edge.ratio_of(inside) for edge, inside in crossings]))


def _unit(ratios: Sequence[float]) -> str:
    ratio = np.median(ratios)
    return next((name for factor, name in _UNITS.items() if abs(ratio / factor - 1) < 0.03), "")


def _judge(inspection: Inspection) -> Iterator[Finding]:
    tiles, edges = inspection.tiles, _tested_edges(inspection)
    constant = {
        number for number, tile in tiles.items() if tile.with_height >= _LEAST_CONSTANT and tile.lowest == tile.highest
    }
    sizes = np.zeros(len(inspection.delivery.files), int)
    sizes[list(tiles)] = [tile.with_height for tile in tiles.values()]
    blame = Blame.assign(edges, sizes, constant)
    inspection.notices += _untested(inspection, blame)
    yield from _seams(inspection, blame, constant)
    yield from _constant(inspection, blame, constant)
    yield from _duplicates(inspection, edges)


def _seams(inspection: Inspection, blame: Blame, constant: Collection[int]) -> Iterator[Finding]:
    delivery = inspection.delivery
    failing = {number: [edge for edge in edges if edge.excess > 1] for number, edges in blame.edges_of.items()}
    of_group = defaultdict[int, _Crossings](list)
    for number in blame.blamed:
        of_group[blame.groups[number]] += [
            (edge, number) for edge in failing[number] if blame.groups[edge.beyond(number)] != blame.groups[number]
        ]
    for number, more in blame.blamed.items():
        if number not in constant:
            # Where neighbours are wrong too, the step to those that are right is the one to mend.
            own = [(edge, number) for edge in failing[number]]
            sound = [(edge, number) for edge in failing[number] if edge.beyond(number) not in blame.blamed]
            yield _blamed(inspection, number, sound or own, of_group[blame.groups[number]], more)
    for number, edges in failing.items():
        for edge in edges:
            if number == edge.own and not {edge.own, edge.other} & blame.blamed.keys():
                message = (
                    f"Its edge with {delivery.files[edge.other].name} has a step of {_size(edge):.3f} m, more than the "
                    "terrain explains. One edge alone may be a wall or a cliff."
                )
                place = delivery.position(edge.own, edge.steps.row, edge.steps.column)
                yield inspection.finding("seam", number, message, _size(edge), place=place, fails=False)


def _size(edge: Edge) -> float:
    return abs(edge.steps.step) if abs(edge.steps.step) > edge.limit else edge.steps.size


def _blamed(inspection: Inspection, number: int, own: _Crossings, of_group: _Crossings, more: str) -> Finding:
    crossings, delivery = own or of_group[:100], inspection.delivery
    worst = max((edge for edge, _ in crossings), key=lambda edge: edge.excess)
    place = delivery.position(worst.own, worst.steps.row, worst.steps.column) if own else None
    others = some_of(sorted({delivery.files[edge.beyond(inside)].name for edge, inside in crossings}))
    subject = "Its heights" if own else "It lies in a group of tiles whose heights"
    ratios = [edge.ratio_of(inside) for edge, inside in crossings]
    if unit := _unit(ratios):
        ratio = float(np.median(ratios))
        message = f"{subject} are {ratio:.4g} times those of {others}, so it seems to be in {unit}. Convert it."
        return inspection.finding("unit", number, message + more, ratio, place=place)
    step, size = np.median([(edge.step_of(inside), edge.steps.size) for edge, inside in crossings], axis=0)
    if abs(step) > 0.7 * size and 2 * sum(edge.is_level for edge, _ in crossings) >= len(crossings):
        message = (
            f"{subject} lie {abs(step):.3f} m {'above' if step > 0 else 'below'} those of {others} where they meet. "
            "Check its vertical adjustment and datum."
        )
        return inspection.finding("seam", number, message + more, step, place=place)
    message = (
        f"{subject} differ from those of {others} by typically {size:.3f} m where they meet, both ways. It may be "
        "misplaced, flipped or tilted."
    )
    return inspection.finding("seam", number, message + more, size, place=place)


def _constant(inspection: Inspection, blame: Blame, constant: Collection[int]) -> Iterator[Finding]:
    with_relief = {blame.groups[number] for number in blame.edges_of if number not in constant} if constant else set()
    any_relief = any(tile.lowest < tile.highest for tile in inspection.tiles.values())
    for number in sorted(constant):
        tile = inspection.tiles[number]
        if blame.edges_of.get(number):
            harmless = number not in blame.blamed and blame.groups[number] in with_relief
            why = "It joins its neighbours, as sea does."
        else:
            harmless = any_relief and 2 * tile.with_height < tile.expected
            why = "Most of it is void, so that may be a shore."
        height = tile.lowest + 0.0  # Not -0.00.
        message = f"It has one height throughout, {height:.2f} m. {why if harmless else 'Deliver its real heights.'}"
        yield inspection.finding("constant", number, message, height, fails=not harmless)


def _duplicates(inspection: Inspection, edges: Sequence[Edge]) -> Iterator[Finding]:
    """Finds two files for one sheet that differ. A median would not show a part that differs."""
    files, footprints = inspection.delivery.files, inspection.delivery.footprints
    for edge in edges:
        if edge.steps.differing > _MOST_DIFFERING and footprints[edge.own].equals(footprints[edge.other]):
            for number in (edge.own, edge.other):
                message = (
                    f"{files[edge.beyond(number)].name} covers the same cells, and they differ in about "
                    f"{edge.steps.differing:.0%} of them. Deliver one of the two."
                )
                yield inspection.finding("seam", number, message, edge.steps.size)


def _untested(inspection: Inspection, blame: Blame) -> list[Notice]:
    delivery = inspection.delivery
    with_height = {number for number, tile in inspection.tiles.items() if tile.with_height}
    alone = [
        delivery.files[number].name
        for number in sorted(with_height - blame.edges_of.keys())
        if delivery.files[number].lattice is not None and with_height.intersection(delivery.neighbours(number))
    ]
    message = (
        f"No seam could be tested for {counted(len(alone), 'tile')} with neighbours, since under {_LEAST_VALID} cells "
        f"of each edge have heights: {some_of(alone)}. Without a reference, a wrong height there is not seen."
    )
    return [Notice(code="seams-untested", message=message)] if alone else []


CHECK = Check(
    [
        FindingKind("constant", "all its heights are equal", rank=50),
        FindingKind("unit", "heights in the wrong unit", rank=60, closeup_cells=64),
        FindingKind("seam", "a step at its edge", rank=80, closeup="steps", closeup_cells=64),
    ],
    _judge,
    [_STEPS],
)
