"""Areas that were filled with flat triangles, for want of ground points."""

from collections.abc import Iterator

from demcompare.workflows.accept.checks.inside.coarse import resampled_areas
from demcompare.workflows.accept.checks.inside.triangles import Triangles, filled_areas, least_cells
from demcompare.workflows.accept.findings import Finding, area_in_words, score_of
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection

_ON_CLEAN_GROUND = 7000
"""In square metres, or in cells if those are larger: the ground under a very large building."""
_MOST_LEADING = 10


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery, resampled = inspection.delivery, inspection.derived(resampled_areas)
    for number, areas in inspection.derived(filled_areas).items():
        cell, left_out = delivery.cell_area(number), inspection.of(Triangles)[number].left_out
        for outline, cells_in_all, rank in areas:
            # Bilinear interpolation has creases too.
            if sum(outline.intersection(note.outline).area for note in resampled.get(number, ())) > outline.area / 2:
                continue
            size = outline.area * cell
            message = f"About {area_in_words(size)} is filled with flat triangles"
            if cells_in_all > 1.1 * outline.area:
                message += f", and {area_in_words(cells_in_all * cell)} with the tiles around"
            message += ". Unless a building stood there, ground points are missing: classify or survey it again."
            if left_out:
                message += f" Smaller areas in this tile that are not listed: {left_out:,}."
            # An area that covers a thousand tiles must not bury all other notes.
            counted = (
                cells_in_all if rank < _MOST_LEADING else min(outline.area, least_cells(delivery.tile(number).grid))
            )
            column, row = outline.point_on_surface().coords[0]
            yield inspection.finding(
                "facets",
                number,
                message,
                round(size),
                place=delivery.position(number, row - 0.5, column - 0.5),
                fails=False,
                score=score_of(counted * min(cell, 1), _ON_CLEAN_GROUND),
                outline=delivery.on_frame(number, outline),
            )


_FACETS = FindingKind("facets", "an area of flat triangles", rank=108, hidden_by=("unit", "copied"), closeup_cells=128)
CHECK = Check([_FACETS], _judge, [Triangles])
