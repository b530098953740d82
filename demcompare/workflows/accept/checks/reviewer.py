"""The reviewer's own findings: the rows of `--review` that have a place and no id."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from demcompare.geo import crs as crss
from demcompare.records import Notice
from demcompare.workflows.accept.findings import REVIEWER, Finding, place_in_words, some_of
from demcompare.workflows.accept.ids import cell_at
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection

_INTO_THE_CELL = 1e-6
"""A point on an edge between tiles belongs to the cell that begins there."""


def _judge(inspection: Inspection) -> Iterator[Finding]:
    review, delivery = inspection.review, inspection.delivery
    if inspection.folder or not review.own:
        return
    frame, tiles, astray = delivery.frame, shapely.STRtree(delivery.footprints), []
    for row in review.own:
        assert row.x is not None
        assert row.y is not None
        place = float(crss.unwrapped(np.array(row.x), frame.crs, frame.centre[0])), row.y
        point = shapely.Point(np.add(frame.transform.invert(*place), _INTO_THE_CELL))
        number = min(tiles.query(point, "intersects").tolist(), default=None)
        about, file = (cell_at(place, frame), row.reason), None if number is None else delivery.files[number]
        present = inspection.id_of(REVIEWER, number, about)
        seen = present._replace(file=row.file_id or review.file_seen(present, file))
        message = f"The reviewer{f' ({row.by})' if row.by else ''} found: {row.reason or 'a fault here'}"
        message += "" if message.endswith((".", "!", "?")) else "."
        if seen != present:
            message += " That was in an earlier file of this tile. Look at the place again."
        if row.decision or seen != present:
            review.decisions.setdefault(str(seen), replace(row, id=str(seen)))
        astray += [place_in_words(place, frame.crs)] if file is None else []
        # What a person has seen comes before all other notes.
        score = None if row.decision and seen == present else 1.0
        yield inspection.finding(REVIEWER, number, message, place=place, fails=False, score=score, about=about)
    if astray:
        message = f"No tile lies at {some_of(astray)} of the review. Places must be in {crss.label(frame.crs)}."
        inspection.notices.append(Notice(code="review-unmatched", message=message))


CHECK = Check([FindingKind(REVIEWER, "found by the reviewer", rank=95, closeup_cells=100)], _judge)
