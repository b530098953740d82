"""From edges that do not join to the tiles that are to blame.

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
from demcompare.stats.components import connected
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.findings import Finding, finding, some_of
from demcompare.workflows.accept.measures import EdgeMeasures, TileMeasures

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


class Edge(NamedTuple):
    own: int
    other: int
    found: EdgeMeasures
    limit: float
    """For the median step."""
    excess: float
    """Over 1 if it fails."""

    @property
    def fails_clearly(self) -> bool:
        return self.excess > _CLEAR * math.sqrt(max(_LONG_EDGE / self.found.count, 1))

    @property
    def is_level(self) -> bool:
        """Whether the step is much the same all along it, or that of another unit."""
        return self.found.scatter <= max(0.3 * abs(self.found.step), 2 * self.found.usual_size) or bool(
            _unit([self.ratio_of(self.other)])
        )

    def step_of(self, number: int) -> float:
        """How far that tile lies above the other."""
        return self.found.step if number == self.other else -self.found.step

    def ratio_of(self, number: int) -> float:
        ratio = self.found.ratio or math.nan
        return ratio if number == self.other else 1 / ratio

    def beyond(self, number: int) -> int:
        return self.own if number == self.other else self.other


def tested_edges(measured: Mapping[tuple[int, int], EdgeMeasures], tiles: Mapping[int, TileMeasures]) -> list[Edge]:
    usable = {pair: found for pair, found in sorted(measured.items()) if found.count and set(pair) <= tiles.keys()}
    # Tiles that were gridded one by one differ by their noise wherever they overlap.
    overlaps = [found.size for found in usable.values() if found.overlap]
    noise = 3 * float(np.quantile(overlaps, 0.25, method="lower")) if overlaps else 0.0
    edges = []
    for (own, other), found in usable.items():
        # Medians of whole metres are multiples of a half, and on most lines 0.
        least = max(_LEAST_STEP, 0.75 * max(tiles[own].step or 0, tiles[other].step or 0))
        # A median of few differences, as where corners overlap, strays by chance. This is its standard error.
        chance = 0.62 * noise / math.sqrt(found.count) if found.overlap else 0.0
        limit = max(least, _TIMES_USUAL * max(found.usual_step, chance))
        for_size = max(least, _TIMES_USUAL * found.usual_size)
        for_size = max(limit, min(for_size, noise) if found.usual_size else noise) if found.overlap else for_size
        edges.append(Edge(own, other, found, limit, max(abs(found.step) / limit, found.size / for_size)))
    return edges


@dataclass
class Blame:
    edges_of: Mapping[int, Sequence[Edge]]
    groups: Array
    blamed: dict[int, str] = field(default_factory=dict)
    """The tiles that fail, with anything more that must be said."""

    @classmethod
    def assign(cls, edges: Sequence[Edge], cells: Array, constant: Collection[int]) -> Blame:
        """`cells` are those of each tile that have a height."""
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
        for number in sorted(
            self.edges_of.keys() - self.blamed.keys(), key=lambda each: (odds(each), -each), reverse=True
        ):
            share, failing = odds(number)
            if share > 0.5 and failing > 1:
                self.blamed[number] = ""


def _linked(count: int, pairs: Sequence[Sequence[Any]]) -> Array:
    return connected(count, *np.reshape([pair[:2] for pair in pairs], (-1, 2)).T)


def _groups(edges: Sequence[Edge], weights: Array) -> Array:
    links = [(edge.own, edge.other) for edge in edges if edge.excess <= 1]
    groups, borders = _linked(len(weights), links), defaultdict[int, dict[int, list[tuple[Edge, int]]]](dict)
    for edge in edges:
        for inside, outside in ((edge.own, edge.other), (edge.other, edge.own)):
            if groups[inside] != groups[outside]:
                borders[groups[inside]].setdefault(groups[outside], []).append((edge, inside))
    sizes = np.bincount(groups, weights)
    for group, around in borders.items():
        crossings = [crossing for each in around.values() for crossing in each]
        if len(crossings) == 1 and not crossings[0][0].fails_clearly:
            links.append(crossings[0][0][:2])
        elif sizes[group] <= max(sizes[other] for other in around) and len(around) <= 100:
            # A raised row of tiles cuts the delivery in two, but the steps up and down show that the halves agree.
            sides = [_side(each) for each in around.values()]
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


def _side(crossings: Sequence[tuple[Edge, int]]) -> _Side:
    step, limit = np.median([(edge.step_of(inside), edge.limit) for edge, inside in crossings], axis=0)
    return _Side(
        crossings[0][0].beyond(crossings[0][1]),
        step,
        limit,
        _unit([edge.ratio_of(inside) for edge, inside in crossings]),
    )


def _unit(ratios: Sequence[float]) -> str:
    ratio = np.median(ratios)
    return next((name for factor, name in _UNITS.items() if abs(ratio / factor - 1) < 0.03), "")


def seam_findings(blame: Blame, delivery: Delivery, constant: Collection[int]) -> Iterator[Finding]:
    failing = {number: [edge for edge in edges if edge.excess > 1] for number, edges in blame.edges_of.items()}
    of_group = defaultdict[int, list[tuple[Edge, int]]](list)
    for number in blame.blamed:
        of_group[blame.groups[number]] += [
            (edge, number) for edge in failing[number] if blame.groups[edge.beyond(number)] != blame.groups[number]
        ]
    for number, more in blame.blamed.items():
        if number not in constant:
            # Where neighbours are wrong too, the step to those that are right is the one to mend.
            own = [(edge, number) for edge in failing[number]]
            sound = [each for each in own if each[0].beyond(number) not in blame.blamed]
            yield _blamed(number, sound or own, of_group[blame.groups[number]], delivery, more)
    for number, edges in failing.items():
        for edge in edges:
            if number == edge.own and not {edge.own, edge.other} & blame.blamed.keys():
                message = (
                    f"Its edge with {delivery.files[edge.other].name} has a step of {_size(edge):.3f} m, more than the "
                    "terrain explains. One edge alone may be a wall or a cliff."
                )
                place = delivery.position(edge.own, edge.found.row, edge.found.column)
                yield finding("seam", delivery.files[number].name, message, place, _size(edge), fails=False)


def _size(edge: Edge) -> float:
    return abs(edge.found.step) if abs(edge.found.step) > edge.limit else edge.found.size


def _blamed(
    number: int, own: Sequence[tuple[Edge, int]], of_group: Sequence[tuple[Edge, int]], delivery: Delivery, more: str
) -> Finding:
    crossings, name = own or of_group[:100], delivery.files[number].name
    worst_edge = max((edge for edge, _ in crossings), key=lambda edge: edge.excess)
    place = (
        delivery.position(worst_edge.own, worst_edge.found.row, worst_edge.found.column)
        if own
        else delivery.centre(number)
    )
    others = some_of(sorted({delivery.files[edge.beyond(inside)].name for edge, inside in crossings}))
    subject = "Its heights" if own else "It lies in a group of tiles whose heights"
    ratios = [edge.ratio_of(inside) for edge, inside in crossings]
    if unit := _unit(ratios):
        message = (
            f"{subject} are {np.median(ratios):.4g} times those of {others}, so it seems to be in {unit}. Convert it."
        )
        return finding("unit", name, message + more, place, float(np.median(ratios)))
    step, size = np.median([(edge.step_of(inside), edge.found.size) for edge, inside in crossings], axis=0)
    if abs(step) > 0.7 * size and 2 * sum(edge.is_level for edge, _ in crossings) >= len(crossings):
        message = (
            f"{subject} lie {abs(step):.3f} m {'above' if step > 0 else 'below'} those of {others} where they meet. "
            "Check its vertical adjustment and datum."
        )
        return finding("seam", name, message + more, place, step)
    message = (
        f"{subject} differ from those of {others} by typically {size:.3f} m where they meet, both ways. It may be "
        "misplaced, flipped or tilted."
    )
    return finding("seam", name, message + more, place, size)
