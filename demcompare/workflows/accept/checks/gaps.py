"""Gaps of a few whole cells between tiles, as when each was cut a row or a column short."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.geo.window import Window
from demcompare.io.features.areas import polygons_of
from demcompare.workflows.accept.delivery import NARROW_GAP, Delivery
from demcompare.workflows.accept.findings import Finding, counted
from demcompare.workflows.accept.plugin import Check, Inspection


class NarrowGap(NamedTuple):
    short: int
    """The tile that should have covered it."""
    beyond: int
    cells: int
    """Its width."""
    outline: Any


def narrow_gaps(inspection: Inspection) -> list[NarrowGap]:
    """A tile that is off the grid leaves none: its header is the fault."""
    delivery = inspection.delivery
    aligned = {number for number in delivery.placed if delivery.files[number].lattice is not None}
    boxes = {number: delivery.tile(number).grid.window.moved(*delivery.files[number].corner) for number in aligned}
    sides = {(delivery.files[number].lattice, *side) for number in aligned for side in enumerate(boxes[number])}
    gaps = []
    for first in sorted(aligned):
        lattice, own = delivery.files[first].lattice, delivery.tile(first).grid.window
        for second in delivery.neighbours(first):
            if delivery.files[second].lattice != lattice:
                continue
            box = delivery.box_of(second, first)
            common = own.clipped(box)
            for start, end in ((0, 1), (2, 3)):
                width = box[start] - own[end]
                if not (0 < width <= NARROW_GAP and max(common.shape)):
                    continue
                # A tile's side is where it belongs if another tile, anywhere, begins or ends on that line.
                first_sound = (lattice, start, boxes[first][end]) in sides
                second_sound = (lattice, end, boxes[second][start]) in sides
                second_short = (second_sound, box[end] - box[start]) < (first_sound, own[end])
                ends = list(common)
                ends[start], ends[end] = own[end], box[start]
                if not (outline := _uncovered(delivery, first, Window(*ends))).is_empty:
                    gaps.append(NarrowGap(*((second, first) if second_short else (first, second)), width, outline))
    return gaps


def _uncovered(delivery: Delivery, number: int, window: Window) -> Any:
    outline = delivery.on_frame(number, shapely.box(window.left, window.top, window.right, window.bottom))
    return shapely.difference(outline, shapely.union_all(delivery.footprints[delivery.neighbours(number)]))


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery, expected = inspection.delivery, inspection.expected
    for gap in inspection.derived(narrow_gaps):
        outline = gap.outline
        if expected.ordered is not None and not expected.ordered.covers(outline):
            outline = shapely.intersection(outline, expected.ordered)
        if outline.area < 1 or expected.is_water(outline):
            continue
        message = (
            f"It ends {counted(gap.cells, 'cell')} short of {delivery.files[gap.beyond].name}, which leaves a gap with "
            "no heights. Check how the tiles were cut."
        )
        outline = shapely.multipolygons(polygons_of(np.array([outline]))[0])
        place = delivery.frame.transform.apply(*outline.point_on_surface().coords[0])
        share = outline.area / (outline.area + delivery.footprints[gap.short].area)
        yield inspection.finding("void", gap.short, message, share, place=place, outline=outline)


CHECK = Check([], _judge)
