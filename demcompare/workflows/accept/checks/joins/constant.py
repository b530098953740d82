"""Tiles of one height throughout, other than those that are all sea."""

from collections.abc import Iterator

import numpy as np

from demcompare.records import Notice
from demcompare.stats.components import connected
from demcompare.workflows.accept.checks.joins.blame import wrong_tiles
from demcompare.workflows.accept.checks.joins.edges import LEAST_STEP, STEPS, measured_edges, tested_edges
from demcompare.workflows.accept.checks.sea import Rims, constant_tiles, sea_tiles
from demcompare.workflows.accept.findings import Finding, counted, some_of
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery, tiles = inspection.delivery, inspection.tiles
    constant, wrong = inspection.derived(constant_tiles), inspection.derived(wrong_tiles)
    sea = sea_tiles(inspection, wrong)
    if names := [delivery.files[number].name for number in sorted(sea)]:
        message = f"Taken to be all sea, with one height near 0 m: {counted(len(names), 'tile')}, {some_of(names)}."
        inspection.notices.append(Notice(code="sea-assumed", message=message))
    if len(sea) == len(constant):
        return
    on_land, measured = inspection.derived(tested_edges), inspection.derived(measured_edges)
    # Level water near 0 joins nothing here: the land around has shown that these tiles are no sea.
    lakes = {pair: water for pair, (_, water) in measured.items() if water and not water.is_tidal}
    joining = [(edge.own, edge.other) for edge in on_land if edge.excess <= 1]
    joining += [pair for pair, water in lakes.items() if water.size <= LEAST_STEP]
    groups = connected(len(delivery.files), *np.reshape(joining, (-1, 2)).T)
    with_relief = [number for number, tile in tiles.items() if tile.lowest < tile.highest]
    sound = {groups[number] for number in with_relief if number not in wrong}
    tested = {number for pair, steps in measured.items() if any(steps) for number in pair}
    for number in sorted(constant.keys() - sea):
        if number in tested:
            harmless = number not in wrong and groups[number] in sound
            why = "It joins its neighbours, as a lake does."
        else:
            harmless = bool(with_relief) and 2 * tiles[number].with_height < tiles[number].expected
            why = "Most of it is void, so that may be a shore."
        height = constant[number]
        message = f"It has one height throughout, {height:.2f} m. {why if harmless else 'Deliver its real heights.'}"
        yield inspection.finding("constant", number, message, height, fails=not harmless)


CHECK = Check([FindingKind("constant", "all its heights are equal", rank=50)], _judge, [STEPS, Rims])
