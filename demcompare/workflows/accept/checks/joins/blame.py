"""Which tiles are to blame for the steps between them.

A step between two tiles does not say which is wrong, and one edge in a city can fail by chance. So tiles that join
form groups. The sea, a reference or points may show which group is right; otherwise the largest is taken to be. A
failing edge that separates nothing blames no tile.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.stats.components import connected
from demcompare.stats.statistics import NMAD_FACTOR, Statistics
from demcompare.workflows.accept.checks.evidence.copies import copied_tiles
from demcompare.workflows.accept.checks.evidence.shifts import shifted_tiles
from demcompare.workflows.accept.checks.joins.edges import Edge, measured_edges, tested_edges, unit_of
from demcompare.workflows.accept.checks.sea import TIDAL_RANGE, constant_tiles, sea_tiles
from demcompare.workflows.accept.plugin import Inspection

Crossings = list[tuple[Edge, int]]
"""Edges out of a group, each with the number of its tile inside the group."""
_BY_MAJORITY = " Only the majority of the tiles decided that this side is the wrong one."
_BY_EVIDENCE = " The reference or the checkpoints show that this side is the wrong one."
_BY_SEA = " The level of the sea shows that this side is the wrong one."
_BY_STANDARD = " Its header breaks the standard, so this side is taken to be the wrong one."
_LEAST_ERRORS, _MOST_INDEPENDENT = 3, 30
"""Errors of neighbouring cells are much alike, so a great many tell no more of a group's bias than a few."""
_SAME_RATIO = 0.2
"""That of heights along a short edge is rough."""
_USUAL_BIAS, _SPREAD_OF_A_COPY = 1.0, 0.01
_TIMES_NEARER, _STANDARD_ERRORS = 3, 3


class _Bias(NamedTuple):
    """A group's median error against the reference or the points."""

    error: float
    spread: float
    standard_error: float

    @classmethod
    def of(cls, tiles: Sequence[Statistics]) -> _Bias | None:
        if (count := sum(tile.n for tile in tiles)) < _LEAST_ERRORS:
            return None
        medians, nmads = np.array([(tile.median, tile.nmad or 0.0) for tile in tiles]).T
        error = float(np.median(medians))
        spread = math.hypot(np.median(nmads), NMAD_FACTOR * np.median(np.abs(medians - error)))
        return cls(error, spread, 1.25 * spread / math.sqrt(min(count, _MOST_INDEPENDENT)))

    def is_better_than(self, other: _Bias) -> bool:
        own, theirs = abs(self.error), abs(other.error)
        # A copy of the reference fits it best, and says nothing against a bias that an older survey may well have.
        if theirs < _USUAL_BIAS and self.spread < min(_SPREAD_OF_A_COPY, other.spread / _TIMES_NEARER):
            return False
        chance = _STANDARD_ERRORS * math.hypot(self.standard_error, other.standard_error)
        return theirs > _TIMES_NEARER * own and theirs - own > chance


def off_the_sea(inspection: Inspection) -> dict[int, list[tuple[int, int]]]:
    """The tiles whose water meets a neighbour's sea at a level beyond any tide, each with those edges."""
    false_sea = inspection.derived(constant_tiles).keys() - inspection.derived(sea_tiles)
    edges = defaultdict[int, list[tuple[int, int]]](list)
    for pair, (_, water) in inspection.derived(measured_edges).items():
        if water and water.size > TIDAL_RANGE and not water.is_tidal:
            (level, sea), (_, wrong) = sorted(zip((abs(water.own), abs(water.other)), pair, strict=True))
            if level <= TIDAL_RANGE and sea not in false_sea:
                edges[wrong].append(pair)
    return dict(edges)


def wrong_tiles(inspection: Inspection) -> set[int]:
    """Those whose heights the steps to their neighbours show to be wrong."""
    return {*inspection.derived(blame_of).blamed, *inspection.derived(off_the_sea)}


def blame_of(inspection: Inspection) -> Blame:
    """Decides which tiles fail by the steps on land."""
    edges, constant = inspection.derived(tested_edges), inspection.derived(constant_tiles)
    count, edges_of = len(inspection.delivery.files), defaultdict[int, list[Edge]](list)
    edges_of.update((number, []) for edge in edges for number in edge[:2])
    edges = _telling([edge for edge in edges if edge.excess <= 1 or not _is_explained(edge, inspection)])
    for edge in edges:
        edges_of[edge.own].append(edge)
        edges_of[edge.other].append(edge)
    if all(edge.excess <= 1 for edge in edges):
        return Blame(edges_of, np.zeros(count, int))
    cells, off = np.zeros(count, int), inspection.derived(off_the_sea)
    cells[list(inspection.tiles)] = [tile.with_height for tile in inspection.tiles.values()]
    # A large file counts as several of the usual size, but a void or a border makes none count less.
    weights = np.maximum(np.round(cells / max(np.median(cells[list(edges_of)]), 1)), 1)
    # However many they are, tiles of one height are no evidence of what is right.
    weights *= [number in edges_of and number not in constant and number not in off for number in range(count)]
    # Tiles that break the standard's headers do not outweigh any that meet them.
    in_breach = np.array([file.breaks_standard for file in inspection.delivery.files])
    weights[~in_breach] *= weights[in_breach].sum() + 1
    errors = {number: errors for number, errors in inspection.errors.items() if weights[number]}
    blame = Blame(edges_of, _groups(edges, weights), errors, inspection.contract.tolerance or 0.0)
    blame.outside_the_right_group(edges, weights)
    blame.clear_those_cut_off(edges, weights, constant)
    if weights[~in_breach].any():
        outvoted = (number for number, reason in blame.blamed.items() if reason is _BY_MAJORITY and in_breach[number])
        blame.blamed |= dict.fromkeys(outvoted, _BY_STANDARD)
    blame.at_odds_with_most()
    blame.blamed |= dict.fromkeys(blame.blamed.keys() & off.keys(), _BY_SEA)
    return blame


def _telling(edges: Sequence[Edge]) -> list[Edge]:
    """Leaves out the edges that pass only because they are too rough to show a step that their tile has on most sides.

    One such edge would put a raised tile in the right group, and all that lies behind the tile in a wrong one.
    """
    edges_of, rough = defaultdict[int, list[Edge]](list), set()
    for edge in edges:
        edges_of[edge.own].append(edge)
        edges_of[edge.other].append(edge)
    for number, own in edges_of.items():
        steps = [edge.step_of(number) for edge in own if abs(edge.steps.step) > edge.limit]
        if len(own) > len(steps) > len(own) / 2 and min(steps) * max(steps) > 0:
            step = np.median(steps)
            rough |= {edge[:2] for edge in own if abs(edge.step_of(number) - step) < edge.limit / 2}
    return [edge for edge in edges if edge.excess > 1 or edge[:2] not in rough]


def _is_explained(edge: Edge, inspection: Inspection) -> bool:
    """Whether one of its tiles goes back as copied or shifted. The step then says nothing more, nor of the other."""
    waived = inspection.contract.waived
    copied = {} if "copied" in waived else inspection.derived(copied_tiles)
    shifted = {} if "shifted" in waived else inspection.derived(shifted_tiles)
    own, other = shifted.get(edge.own), shifted.get(edge.other)
    lie_apart = not own.is_near(other) if own and other else bool(own or other)
    return lie_apart or (edge.own in copied) != (edge.other in copied)


@dataclass
class Blame:
    edges_of: Mapping[int, Sequence[Edge]]
    groups: Array
    errors: Mapping[int, Statistics] = field(default_factory=dict)
    tolerance: float = 0.0
    blamed: dict[int, str] = field(default_factory=dict)
    """The tiles that fail, each with a sentence on what decided that."""

    def clear_those_cut_off(self, edges: Sequence[Edge], weights: Array, constant: Collection[int]) -> None:
        """A blamed tile that is constant, or twisted against all around it, says nothing of its neighbours' heights."""
        failing = {number: [edge for edge in self.edges_of[number] if edge.excess > 1] for number in self.blamed}
        # On a small island the neighbours are blamed too, but each has only this one to be at odds with.
        twisted = {
            number
            for number, own in failing.items()
            if len(own) > 1 and any(not edge.is_level and len(failing.get(edge.beyond(number), ())) < 2 for edge in own)
        }
        if useless := twisted | (self.blamed.keys() & set(constant)):
            self.blamed = {}
            self.outside_the_right_group([edge for edge in edges if useless.isdisjoint(edge[:2])], weights)
            self.blamed |= dict.fromkeys(useless, _BY_MAJORITY)

    def outside_the_right_group(self, edges: Sequence[Edge], weights: Array) -> None:
        islands, sizes = _linked(len(weights), edges), np.bincount(self.groups, weights)
        groups_of = defaultdict[int, set[int]](set)
        for number in self.edges_of:
            groups_of[islands[number]].add(self.groups[number])
        biases, reasons = self._biases(), dict[tuple[int, int], str]()
        for island, groups in groups_of.items():
            most = max(sizes[group] for group in groups)
            largest = {group for group in groups if sizes[group] == most}
            known = {group: biases[group] for group in groups if group in biases and sizes[group]}
            right = self._shown_to_be_right(known, largest) or largest
            best = min(
                (known[group] for group in right if group in known), key=lambda bias: abs(bias.error), default=None
            )
            for group in groups - right:
                shown = right is not largest or (best and group in known and best.is_better_than(known[group]))
                reasons[island, group] = _BY_EVIDENCE if shown else _BY_MAJORITY
            if right is largest and len(largest) > 1:
                tie = f" There is no majority among {len(largest)} groups of tiles of equal size, so all are named."
                reasons |= {(island, group): tie for group in largest}
        for number in self.edges_of:
            if reason := reasons.get((islands[number], self.groups[number])):
                self.blamed[number] = reason

    def _shown_to_be_right(self, biases: Mapping[int, _Bias], largest: Collection[int]) -> set[int]:
        """The groups that lie clearly nearer the evidence than the largest. None, if that is not clearly off."""
        if not all(group in biases for group in largest):
            return set()
        off = [biases[group] for group in largest if abs(biases[group].error) > self.tolerance]
        best = min(biases.values(), key=lambda bias: abs(bias.error))
        if not (off := [bias for bias in off if best.is_better_than(bias)]):
            return set()
        least_off = min(off, key=lambda bias: abs(bias.error))
        right = {group for group, bias in biases.items() if bias.is_better_than(least_off)}
        # Of those that touch, only one can be right.
        nearest_first, kept = sorted(right, key=lambda group: (abs(biases[group].error), group)), set[int]()
        for group in nearest_first:
            if kept.isdisjoint(self._borders[group]):
                kept.add(group)
        return kept

    @cached_property
    def _borders(self) -> Mapping[int, Mapping[int, Crossings]]:
        edges = [edge for number, own in self.edges_of.items() for edge in own if edge.own == number]
        return _borders_of(self.groups, edges)

    def _biases(self) -> dict[int, _Bias]:
        """Of the groups that have errors, and by the steps to them, of the groups next to those."""
        members = defaultdict[int, list[Statistics]](list)
        for number, errors in self.errors.items():
            members[self.groups[number]].append(errors)
        measured = {group: bias for group, tiles in members.items() if (bias := _Bias.of(tiles))}
        inferred = {}
        for group, around in self._borders.items() if measured else ():
            for other in around.keys() & measured.keys() if group not in measured else ():
                side = _side(around[other])
                if not side.unit and all(edge.is_level for edge, _ in around[other]):
                    inferred[group] = measured[other]._replace(error=measured[other].error + side.step)
        return inferred | measured

    def at_odds_with_most(self) -> None:
        def odds(number: int) -> tuple[float, int]:
            failing = [edge.excess > 1 for edge in self.edges_of[number] if edge.beyond(number) not in self.blamed]
            return sum(failing) / max(len(failing), 1), sum(failing)

        # The worst first, since its neighbours are no longer at odds once it is blamed.
        unblamed = self.edges_of.keys() - self.blamed.keys()
        for number in sorted(unblamed, key=lambda tile: (odds(tile), -tile), reverse=True):
            share, failing = odds(number)
            if share > 0.5 and failing > 1:
                self.blamed[number] = _BY_MAJORITY


def _linked(count: int, pairs: Sequence[Sequence[Any]]) -> Array:
    return connected(count, *np.reshape([pair[:2] for pair in pairs], (-1, 2)).T)


def _borders_of(groups: Array, edges: Sequence[Edge]) -> Mapping[int, Mapping[int, Crossings]]:
    """For each group, its edges with each of the groups around it."""
    borders = defaultdict[int, dict[int, Crossings]](dict)
    for edge in edges:
        for inside, outside in ((edge.own, edge.other), (edge.other, edge.own)):
            if groups[inside] != groups[outside]:
                borders[groups[inside]].setdefault(groups[outside], []).append((edge, inside))
    return borders


def _groups(edges: Sequence[Edge], weights: Array) -> Array:
    links = [(edge.own, edge.other) for edge in edges if edge.excess <= 1]
    groups = _linked(len(weights), links)
    sizes = np.bincount(groups, weights)
    for group, around in _borders_of(groups, edges).items():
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
    ratio: float

    @property
    def unit(self) -> str:
        return unit_of([self.ratio])

    def agrees_with(self, other: _Side) -> bool:
        if self.unit or other.unit:
            return abs(self.ratio / other.ratio - 1) < _SAME_RATIO
        limit = max(self.limit, other.limit)
        return min(abs(self.step), abs(other.step)) > limit >= abs(self.step - other.step)


def _side(crossings: Crossings) -> _Side:
    step, limit = np.median([(edge.step_of(inside), edge.limit) for edge, inside in crossings], axis=0)
    first, tile = crossings[0]
    return _Side(
        first.beyond(tile), step, limit, float(np.median([edge.ratio_of(inside) for edge, inside in crossings]))
    )
