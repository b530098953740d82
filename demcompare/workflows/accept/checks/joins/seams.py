"""Tiles that do not join their neighbours: raised, flipped or in another unit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import shapely

from demcompare.records import Notice
from demcompare.workflows.accept.checks.joins.blame import Blame, Crossings, blame_of, off_the_sea
from demcompare.workflows.accept.checks.joins.edges import (
    LEAST_STEP,
    LEAST_VALID,
    STEPS,
    Edge,
    Stretch,
    measured_edges,
    tested_edges,
    unit_of,
)
from demcompare.workflows.accept.checks.sea import Rims, constant_tiles
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.findings import Finding, counted, score_of, some_of
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection

_MOST_DIFFERING = 0.01
_LEAST_LAKE_STEP = 0.15
"""Over the 0.1 m to which a lake is held to be level, and so over one step of rounding to that."""
_CLEAN_EXCESS, _CLEAN_LAKE_STEP = 2.0, 2.0


def _judge(inspection: Inspection) -> Iterator[Finding]:
    blame = inspection.derived(blame_of)
    inspection.notices += _untested(inspection, blame) + _tides(inspection)
    yield from _on_land(inspection, blame)
    yield from _on_water(inspection, blame)
    yield from _duplicates(inspection)


def _drawn(delivery: Delivery, number: int, stretches: Sequence[tuple[int, Stretch]]) -> dict[str, Any]:
    """The place and the line of a tile's finding. Each stretch comes with the tile that it was measured in."""
    lines = []
    for owner, stretch in stretches:
        # Across 180 degrees, the two sides of an edge lie at opposite ends of the frame.
        if delivery.files[owner].lattice == delivery.files[number].lattice:
            top, _, left, _ = delivery.box_of(owner, number)
            lines.append(delivery.on_frame(number, shapely.LineString(np.add(stretch, (left, top)))))
        else:
            lines.append(delivery.on_frame(owner, shapely.LineString(stretch)))
    middle = lines[0].coords[len(lines[0].coords) // 2]
    return {"place": delivery.frame.transform.apply(*middle), "outline": shapely.multilinestrings(lines)}


def _on_land(inspection: Inspection, blame: Blame) -> Iterator[Finding]:
    delivery, constant = inspection.delivery, inspection.derived(constant_tiles)
    failing = {number: [edge for edge in edges if edge.excess > 1] for number, edges in blame.edges_of.items()}
    of_group = defaultdict[int, Crossings](list)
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
                drawn = _drawn(delivery, number, [(number, edge.steps.stretch)])
                score = score_of(edge.excess, _CLEAN_EXCESS)
                yield inspection.finding("seam", number, message, _size(edge), fails=False, score=score, **drawn)


def _size(edge: Edge) -> float:
    return abs(edge.steps.step) if abs(edge.steps.step) > edge.limit else edge.steps.size


def _blamed(inspection: Inspection, number: int, own: Crossings, of_group: Crossings, more: str) -> Finding:
    crossings, delivery = own or of_group[:100], inspection.delivery
    worst_first = sorted((edge for edge, _ in own), key=lambda edge: -edge.excess)
    drawn = _drawn(delivery, number, [(edge.own, edge.steps.stretch) for edge in worst_first]) if own else {}
    others = some_of(sorted({delivery.files[edge.beyond(inside)].name for edge, inside in crossings}))
    subject = "Its heights" if own else "It lies in a group of tiles whose heights"
    ratios = [edge.ratio_of(inside) for edge, inside in crossings]
    if unit := unit_of(ratios):
        ratio = float(np.median(ratios))
        message = f"{subject} are {ratio:.4g} times those of {others}, so it seems to be in {unit}. Convert it."
        return inspection.finding("unit", number, message + more, ratio, about="joins", **drawn)
    step, size = np.median([(edge.step_of(inside), edge.steps.size) for edge, inside in crossings], axis=0)
    if abs(step) > 0.7 * size and 2 * sum(edge.is_level for edge, _ in crossings) >= len(crossings):
        message = (
            f"{subject} lie {abs(step):.3f} m {'above' if step > 0 else 'below'} those of {others} where they meet. "
            "Check its vertical adjustment and datum."
        )
        return inspection.finding("seam", number, message + more, step, about="joins", **drawn)
    message = (
        f"{subject} differ from those of {others} by typically {size:.3f} m where they meet, both ways. It may be "
        "misplaced, flipped or tilted."
    )
    return inspection.finding("seam", number, message + more, size, about="joins", **drawn)


def _on_water(inspection: Inspection, blame: Blame) -> Iterator[Finding]:
    delivery, measured = inspection.delivery, inspection.derived(measured_edges)
    waters = {pair: steps.water for pair, steps in measured.items() if steps.water}
    off, constant = inspection.derived(off_the_sea), inspection.derived(constant_tiles)
    for number, pairs in off.items():
        # Where the land joins, the water is two bodies, such as a reservoir and the sea.
        pairs = [pair for pair in pairs if not measured[pair].land]
        if pairs and number not in blame.blamed and number not in constant:
            first = waters[pairs[0]]
            own, sea = (first.own, first.other) if number == pairs[0][0] else (first.other, first.own)
            others = some_of(sorted(delivery.files[sum(pair) - number].name for pair in pairs))
            message = (
                f"Its water lies at {own:.2f} m, where it meets the sea of {others} at {sea:.2f} m. No tide explains "
                "that. Check its vertical adjustment, datum and unit."
            )
            drawn = _drawn(delivery, number, [(pair[0], waters[pair].stretch) for pair in pairs])
            yield inspection.finding("seam", number, message, own - sea, **drawn)
    told = {*blame.blamed, *constant}
    for (own, other), water in waters.items():
        if water.size < _LEAST_LAKE_STEP or water.is_tidal or not told.isdisjoint((own, other)):
            continue
        if not measured[own, other].land and any((own, other) in off.get(number, ()) for number in (own, other)):
            continue
        drawn = _drawn(delivery, own, [(own, water.stretch)])
        # With --water, a lake is held to one level by its own check.
        if not inspection.expected.is_water(shapely.Point(delivery.frame.transform.invert(*drawn["place"]))):
            message = (
                f"Level water lies at {water.own:.2f} m in it, and at {water.other:.2f} m across its edge with "
                f"{delivery.files[other].name}. It may have been surveyed on another day."
            )
            score = score_of(water.size, _CLEAN_LAKE_STEP)
            yield inspection.finding("seam", own, message, water.size, fails=False, score=score, **drawn)


def _tides(inspection: Inspection) -> list[Notice]:
    waters = (steps.water for steps in inspection.derived(measured_edges).values() if steps.water)
    if not (steps := [water.size for water in waters if water.is_tidal and water.size > LEAST_STEP]):
        return []
    message = (
        f"Level water near 0 m steps by up to {max(steps):.2f} m along {counted(len(steps), 'edge')} between tiles. "
        "That was taken for the sea at different tides, and is no fault."
    )
    return [Notice(code="sea-assumed", message=message)]


def _duplicates(inspection: Inspection) -> Iterator[Finding]:
    """Finds two files for one sheet that differ. A median would not show a part that differs."""
    files, footprints = inspection.delivery.files, inspection.delivery.footprints
    for edge in inspection.derived(tested_edges):
        if edge.steps.differing > _MOST_DIFFERING and footprints[edge.own].equals(footprints[edge.other]):
            for number in (edge.own, edge.other):
                message = (
                    f"{files[edge.beyond(number)].name} covers the same cells, and they differ in about "
                    f"{edge.steps.differing:.0%} of them. Deliver one of the two."
                )
                yield inspection.finding(
                    "seam", number, message, edge.steps.size, about=files[edge.beyond(number)].name
                )


def _untested(inspection: Inspection, blame: Blame) -> list[Notice]:
    delivery = inspection.delivery
    with_height = {number for number, tile in inspection.tiles.items() if tile.with_height}
    by_water = {number for pair, steps in inspection.derived(measured_edges).items() if steps.water for number in pair}
    alone = [
        delivery.files[number].name
        for number in sorted(with_height - blame.edges_of.keys() - by_water - inspection.derived(constant_tiles).keys())
        if delivery.files[number].lattice is not None and with_height.intersection(delivery.neighbours(number))
    ]
    message = (
        f"No seam could be tested for {counted(len(alone), 'tile')} with neighbours, since under {LEAST_VALID} cells "
        f"of each edge have heights on land, or spikes lie along it: {some_of(alone)}. Without a reference, a wrong "
        "height there is not seen."
    )
    return [Notice(code="seams-untested", message=message)] if alone else []


CHECK = Check(
    [
        FindingKind("unit", "heights in the wrong unit", rank=60, closeup_cells=64, depends_on=("delivery",)),
        FindingKind("seam", "a step at its edge", rank=80, closeup="steps", closeup_cells=64, depends_on=("delivery",)),
    ],
    _judge,
    [STEPS, Rims],
)
