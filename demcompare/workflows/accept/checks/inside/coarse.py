"""Tiles, or large parts of them, with less detail than their cells claim: resampled, or smoothed."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.records import Notice
from demcompare.workflows.accept.cells import WIDE_HALO, CellWindow
from demcompare.workflows.accept.checks.inside.areas import simplified
from demcompare.workflows.accept.checks.inside.roughness import Roughness
from demcompare.workflows.accept.checks.inside.stripes import striped_area
from demcompare.workflows.accept.checks.inside.triangles import filled_areas
from demcompare.workflows.accept.findings import Finding, area_in_words, score_of
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_LEAST_PART = 15_000
"""In cells, for an area that is less than half of its tile."""
_WHOLE_TILE, _MOST_AREAS = 0.75, 4
_MOST_LEADING, _REPEATED = 10, 0.02
"""So many notes keep their strength, and the others this share of it, so that they bury no note of another kind."""
_ON_CLEAN_GROUND = 2.0


class CoarseArea(NamedTuple):
    outline: bytes
    factor: float
    """The true cell size, in cells."""
    resampled: bool
    """Whether an old grid was found."""
    strength: float


class CoarseAreas(NamedTuple):
    judged: int
    """The cells in blocks with enough heights, on land that is not level."""
    doubtful: int
    """Those that look coarse, if only by too little to say so of this tile alone."""
    areas: list[CoarseArea]
    left_out: int = 0


class Resolution(CellMeasure[CoarseAreas, CoarseAreas]):
    halo = WIDE_HALO

    def of_window(self, cells: CellWindow) -> CoarseAreas:
        roughness, areas = Roughness.of(cells), []
        explained = np.zeros_like(roughness.suspect)
        # An old grid is sure, and the coarser the worse. Smoothness is only as sure as it is beyond its limit.
        for marked, factor in roughness.resampled():
            areas.append(CoarseArea(roughness.outline(marked), factor, True, 4 + 3 * math.log2(factor)))
            explained |= marked
        for marked, factor, excess in roughness.smoothed(explained):
            areas.append(CoarseArea(roughness.outline(marked), factor, False, min(excess, 2) ** 3))
        return CoarseAreas(roughness.judged_cells, roughness.doubtful_cells, areas)

    def result(self) -> CoarseAreas:
        judged, areas = sum(part.judged for part in self.parts), [area for part in self.parts for area in part.areas]
        doubtful = sum(part.doubtful for part in self.parts)
        if not areas:
            return CoarseAreas(judged, doubtful, [])
        outlines = shapely.from_wkb([area.outline for area in areas])
        whole = shapely.union_all(outlines)
        shapes = (
            [whole]
            if whole.area >= judged / 2
            else [part for part in shapely.get_parts(whole) if part.area >= _LEAST_PART]
        )
        shapes.sort(key=lambda shape: -shape.area)
        joined = [
            _joined(shape, areas, shapely.area(shapely.intersection(outlines, shape))) for shape in shapes[:_MOST_AREAS]
        ]
        return CoarseAreas(judged, doubtful, joined, len(shapes) - len(joined))


def _joined(shape: Any, areas: list[CoarseArea], sizes: Array) -> CoarseArea:
    """One area, with the figures of the median part. An old grid tells more than smoothness does."""
    resampled = np.array([area.resampled for area in areas])
    if sizes[resampled].sum() >= sizes.sum() / 4:
        sizes = sizes * resampled
    order = np.argsort([area.factor for area in areas], kind="stable")
    median: CoarseArea = areas[order[np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)]]
    return median._replace(outline=simplified(shape).wkb)


class CoarseNote(NamedTuple):
    number: int
    outline: Any
    """In the tile's columns and rows."""
    true_size: float
    resampled: bool
    strength: float


def coarse_notes(inspection: Inspection) -> tuple[list[CoarseNote], bool]:
    """The surest first, and whether they cover most of a delivery of several tiles."""
    delivery, tiles, notes = inspection.delivery, inspection.of(Resolution), []
    filled = inspection.derived(filled_areas)
    for number, tile in tiles.items():
        for area in tile.areas:
            outline, size = shapely.from_wkb(area.outline), area.factor * math.sqrt(delivery.cell_area(number))
            # Triangles and waves are smooth too, and have notes of their own.
            others = [striped_area(inspection, number), *(part.outline for part in filled.get(number, ()))]
            if area.resampled or shapely.area(shapely.intersection(outline, others)).sum() < outline.area / 3:
                notes.append(CoarseNote(number, outline, size, area.resampled, area.strength))
    noted = {note.number for note in notes}
    widespread = (
        len(noted) > 1 and sum(note.outline.area for note in notes) > sum(tile.judged for tile in tiles.values()) / 2
    )
    if widespread:
        # A small or flat tile may not prove by itself what those around it do.
        usual = sorted(notes, key=lambda note: (note.true_size, note.number))[len(notes) // 2]
        for number, tile in tiles.items():
            if number not in noted and tile.doubtful >= _WHOLE_TILE * tile.judged > 0:
                outline = shapely.box(0, 0, *delivery.tile(number).grid.shape[::-1])
                notes.append(usual._replace(number=number, outline=outline, strength=1.0))
    return sorted(notes, key=lambda note: (-note.strength, -note.outline.area, note.number)), widespread


def resampled_areas(inspection: Inspection) -> dict[int, list[CoarseNote]]:
    """By tile. The creases and blocks of an old grid are no faults of their own."""
    areas = defaultdict(list)
    for note in inspection.derived(coarse_notes)[0]:
        if note.resampled:
            areas[note.number].append(note)
    return dict(areas)


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery, tiles, of_all = inspection.delivery, inspection.of(Resolution), ""
    notes, widespread = inspection.derived(coarse_notes)
    if widespread:
        coarse, judged = len({note.number for note in notes}), sum(tile.judged > 0 for tile in tiles.values())
        usual = _rounded(float(np.median([note.true_size for note in notes])))
        of_all = (
            f" {'The whole' if coarse == judged else 'Most of the'} delivery is coarse: {coarse:,} of its "
            f"{judged:,} tiles with relief have only the detail of cells of about {usual:g} m."
        )
        message = f"{of_all.strip()} Ask what it was made from. --fail coarse sends these tiles back."
        inspection.notices.append(Notice(code="coarse-delivery", message=message))
    for rank, note in enumerate(notes):
        leading = rank < (1 if widespread else _MOST_LEADING)
        column, row = note.outline.point_on_surface().coords[0]
        yield inspection.finding(
            "coarse",
            note.number,
            _message(note, tiles[note.number], delivery.cell_area(note.number)) + of_all,
            _rounded(note.true_size),
            place=delivery.position(note.number, row - 0.5, column - 0.5),
            fails=False,
            score=score_of(note.strength * (1 if leading else _REPEATED), _ON_CLEAN_GROUND),
            outline=delivery.on_frame(note.number, note.outline),
        )


def _rounded(size: float) -> float:
    return float(f"{size:.2g}")


def _message(note: CoarseNote, tile: CoarseAreas, cell_area: float) -> str:
    cells = note.outline.area
    subject = "It" if cells >= _WHOLE_TILE * tile.judged else f"About {area_in_words(cells * cell_area)} of it"
    cause = "was resampled from cells" if note.resampled else "is smoothed or resampled, and has the detail of cells"
    more = f" Smaller areas in this tile that are not listed: {tile.left_out:,}." if tile.left_out else ""
    return (
        f"{subject} {cause} of about {_rounded(note.true_size):g} m, though its own are "
        f"{math.sqrt(cell_area):.3g} m. Grid it again from the survey.{more}"
    )


_COARSE = FindingKind(
    "coarse", "less detail than its cells claim", rank=95, hidden_by=("copied",), closeup="steps", closeup_cells=128
)
CHECK = Check([_COARSE], _judge, [Resolution])
