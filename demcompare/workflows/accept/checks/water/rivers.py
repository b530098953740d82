"""Rivers that run uphill, whichever way they flow: out of a hollow with no outlet, or over a crest with no inflow."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from demcompare.analyses.difference import by_group
from demcompare.arrays import Array
from demcompare.workflows.accept.checks.joins.blame import blame_of
from demcompare.workflows.accept.checks.water.river_network import Network, RiverPools, spills
from demcompare.workflows.accept.checks.water_bodies import ROUNDING, WaterLevels, tolerance_of
from demcompare.workflows.accept.findings import Finding, score_of
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection

_MOST_IN_A_TILE = 10
_FLANK = 0.05, 0.95
"""The shares of a rise between which it is drawn."""
_DAM_LINKS, _DAM_FALL = 4, 0.5
"""A dam is crossed within so many links, and the water behind it is so many metres lower."""
_DAM_LEVEL = 0.1
"""The water in front of it is level to this share of its height."""
_USUAL_DOUBT = 5.0
"""Metres by which a dam, or a bridge in a surface model, stands above the water."""


class Rise(NamedTuple):
    foot: int
    """The lowest pool."""
    top: list[int]
    """The pools on either side of the crest, or the one at an end."""
    crest: float
    """The height that the water must get to."""


def _judge(inspection: Inspection) -> Iterator[Finding]:
    if inspection.expected.water is None or not len((network := inspection.derived(Network)).links):
        return
    rises = _rises(network, inspection.derived(tolerance_of) + ROUNDING)
    rises.sort(key=lambda rise: (network.floors[rise.foot] - rise.crest, rise))
    counts, told = Counter(network.tiles[rise.foot] for rise in rises), Counter[int]()
    for rise in rises:
        tile = network.tiles[rise.foot]
        if told[tile] < _MOST_IN_A_TILE:
            told[tile] += 1
            cut = f" It is one of the {_MOST_IN_A_TILE} highest of {counts[tile]:,} rises here."
            yield from _findings(inspection, network, rise, cut if counts[tile] > _MOST_IN_A_TILE else "")
        else:
            inspection.unlisted.add((int(tile), "river"))


def _rises(network: Network, tolerance: float) -> list[Rise]:
    outside, ends = len(network.levels), np.flatnonzero(network.is_open | network.at_an_end)
    # One more node stands for all that lies beyond the ends.
    links = np.vstack([network.links, np.column_stack([ends, np.full(len(ends), outside)])])
    passes, floors = np.append(network.passes, np.minimum(network.levels, network.floors)[ends]), network.floors

    def deep(spill: Array) -> dict[int, int]:
        """The link over which each deep basin spills, by its lowest pool."""
        feet = np.flatnonzero((spill >= 0) & (passes[spill] - floors > tolerance))
        return dict(zip(feet.tolist(), spill[feet].tolist(), strict=True))

    hollows = deep(spills(np.append(floors, -np.inf), links, passes)[0][:-1])
    # Water may part and run down both ways, if it can get there. Upside down, that is a flood from the ends.
    downhill = -np.append(network.levels, np.inf)
    upside_down = downhill[links].max(axis=1)
    fed_to = -upside_down[spills(downhill, links, upside_down)[1][:-1]]
    of_hollows = set(hollows.values())
    crests = {
        foot: link
        for foot, link in deep(spills(floors, network.links, network.passes)[0]).items()
        if link not in of_hollows and passes[link] - fed_to[links[link]].max() > tolerance
    }
    # Above a crest that is higher than the source, the whole river is a hollow. The crest is the fault.
    return [
        Rise(foot, [pool for pool in links[link].tolist() if pool != outside], float(passes[link]))
        for foot, link in sorted((hollows | crests).items())
    ]


def _neighbours(network: Network, pool: int) -> Iterator[tuple[int, float]]:
    """The pools that are linked to this one, each with the link's height."""
    row = slice(*network.graph.indptr[pool : pool + 2])
    return zip(network.graph.indices[row].tolist(), network.passes[network.graph.data[row] - 1].tolist(), strict=True)


def _way_up(network: Network, rise: Rise) -> tuple[Array, Array]:
    """The pools from the foot to the crest, and the height that the water has had to reach at each."""
    came_from, pending = {rise.foot: (rise.foot, network.floors[rise.foot])}, deque([rise.foot])
    while pending and not came_from.keys() >= set(rise.top):
        for other, height in _neighbours(network, pool := pending.popleft()):
            if height <= rise.crest and other not in came_from:
                came_from[other] = pool, max(height, came_from[pool][1])
                pending.append(other)
    way = [max((pool for pool in rise.top if pool in came_from), key=lambda pool: came_from[pool][1])]
    while way[-1] != rise.foot:
        way.append(came_from[way[-1]][0])
    heights = [came_from[pool][1] for pool in way]
    # The crest may be the height of an end, and of no link.
    return np.array(way[::-1]), np.array([*heights[:0:-1], rise.crest])


def _findings(inspection: Inspection, network: Network, rise: Rise, more: str) -> Iterator[Finding]:
    """One for each tile in which the river climbs by more than the tolerance, or else where it climbs most."""
    way, heights = _way_up(network, rise)
    floor, height = heights[0], rise.crest - heights[0]
    first, last = np.searchsorted(heights, floor + height * np.array(_FLANK))
    way, heights = way[max(first - 1, 0) : last + 1], heights[max(first - 1, 0) : last + 1]
    if len(way) < 2 or _is_a_tide(inspection, network, way):
        return
    doubt = ""
    if inspection.contract.surface:
        doubt = "In a surface model that may be a bridge or a tree."
    elif _is_a_dam(network, way, floor, height):
        doubt = "The water beyond is lower, so that may be a dam or a weir."
    message = (
        f"A river runs uphill by {height:.2f} m, from {floor:.2f} to {rise.crest:.2f} m. "
        f"{doubt or 'Flatten it so that it only falls.'}{more}"
    )
    steps, delivery = inspection.derived(_steps_at_edges), inspection.delivery
    # A step at an edge is the fault of a tile whose land is off too; or else of that whose river stands out more.
    lower, upper = way[:-1], way[1:]
    blamed = np.array([tile in inspection.derived(blame_of).blamed for tile in network.tiles[way].tolist()])
    stand_out = np.array([steps.get(tile, 0.0) for tile in network.tiles[way].tolist()])
    too_low = np.where(blamed[:-1] == blamed[1:], -stand_out[:-1] > stand_out[1:] + ROUNDING, blamed[:-1])
    at_fault, climbs = np.where(too_low, lower, upper), np.diff(heights)
    by_tile = by_group(network.tiles[at_fault], np.arange(len(climbs)))
    least = min(inspection.derived(tolerance_of), max(climbs[own].sum() for own in by_tile.values()))
    for tile, own in by_tile.items():
        if (climbed := np.cumsum(climbs[own]))[-1] >= least - ROUNDING:
            middle = at_fault[own[np.searchsorted(climbed, climbed[-1] / 2)]]
            yield inspection.finding(
                "river",
                tile,
                message,
                round(height, 3),
                place=delivery.frame.transform.apply(*network.places[middle].tolist()),
                fails=not doubt,
                score=score_of(height, _USUAL_DOUBT + height) if doubt else None,
                outline=shapely.linestrings(network.places[way[own[0] : own[-1] + 2]]),
            )


def _is_a_tide(inspection: Inspection, network: Network, way: Array) -> bool:
    """Whether it leads across tiles in each of which the river lies level, near the height 0."""
    parts = set(zip(network.tiles[way].tolist(), network.polygons[way].tolist(), strict=True))
    levels = [part for tile, polygon in parts for part in inspection.of(WaterLevels)[tile] if part.polygon == polygon]
    across = len({tile for tile, _ in parts}) > 1
    return across and bool(levels) and all(part.is_level and part.may_be_tidal for part in levels)


def _is_a_dam(network: Network, way: Array, floor: float, height: float) -> bool:
    """Whether it rises at once from level water, and the water close behind is much lower."""

    def levels_near(below: float) -> Array:
        near = {int(way[0])}
        for _ in range(_DAM_LINKS):
            near |= {other for pool in near for other, link in _neighbours(network, pool) if link < below}
        return network.levels[list(near)]

    return bool(
        len(way) <= _DAM_LINKS - 1
        and np.median(levels_near(floor + _FLANK[1] * height)) - floor < _DAM_LEVEL * height
        and levels_near(np.inf).min() < floor - _DAM_FALL
    )


def _steps_at_edges(inspection: Inspection) -> dict[int, float]:
    """For each tile, the sum of the steps by which its rivers stand above those of each neighbour."""
    steps, sums = defaultdict[tuple[int, int], list[float]](list), defaultdict[int, float](float)
    for tiles, heights in zip(*(part.tolist() for part in inspection.derived(Network).crossings), strict=True):
        if tiles[0] != tiles[1]:
            steps[tiles[0], tiles[1]].append(heights[0] - heights[1])
    for (first, second), of_edge in steps.items():
        sums[first] += (step := float(np.median(of_edge)))
        sums[second] -= step
    return sums


_RIVER = FindingKind(
    "river",
    "a river that runs uphill",
    114,
    ("unit",),
    of_dsm=False,
    closeup="level",
    closeup_cells=200,
    depends_on=("water",),
)
CHECK = Check([_RIVER], _judge, [RiverPools])
