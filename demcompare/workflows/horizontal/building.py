"""Measuring one building, or saying why it cannot be."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from demcompare.arrays import Array, Floats
from demcompare.kernels.displacement import corners, dilution, locate, tally_walls
from demcompare.kernels.outlines import straighten, survey_roof
from demcompare.kernels.walls import FOUND, STATIONS, VOID
from demcompare.workflows.horizontal.options import Buildings

Reason = Literal[
    "masked",
    "too-small",
    "too-large",
    "no-data",
    "few-returns",
    "not-standing",
    "trees",
    "walls-in-voids",
    "outline-differs",
    "beyond-max-shift",
]
REASONS: tuple[Reason, ...] = get_args(Reason)

_LEAST_VALID, _LEAST_STANDING, _MOST_ROUGH, _LEAST_SEEN = 0.5, 0.7, 0.5, 0.4
_ROUGHNESS = 0.5
"""Metres of second difference."""
_MOST_DILUTION = 1.2
"""Three walls of a rectangle would give a shift only if the eaves were alike all round."""
_WIDEST_EAVES = 1.5


class Measurement(NamedTuple):
    """In metres. The displacement is the DSM minus the map."""

    east: float
    north: float
    offset: float
    misfit: float
    roof_share: float
    wall_share: float
    walls: int
    axis_parallel: bool


@dataclass(frozen=True)
class Outline:
    points: Array
    """Closed rings in the columns and rows of a patch of heights."""
    ends: Array
    to_metres: Array
    """2 x 2, from columns and rows to east and north. In metres, outer rings run anticlockwise."""
    to_cells: Array
    cell: float


def search_margin(options: Buildings, cell: float) -> float:
    """Metres around a footprint that are read to measure it."""
    return options.max_shift + _WIDEST_EAVES + 1 + 6 * cell


def measure(heights: Floats, outline: Outline, options: Buildings) -> tuple[Measurement, Array] | Reason:
    """From heights above the ground. The array has each corner's column and row, and its error east and north."""
    cell, to_cells, level = outline.cell, outline.to_cells, options.min_height
    walls = straighten(outline.points @ outline.to_metres.T, outline.ends, max(0.4, 0.75 * cell))
    east, north, offset, misfit, sightings = locate(heights, to_cells, walls, cell, level, options.max_shift)
    if dilution(walls, sightings[:, STATIONS]) > _MOST_DILUTION:
        return "too-small"
    fixed = dilution(walls, sightings[:, FOUND]) <= _MOST_DILUTION and not math.isnan(misfit)
    placed = outline.points + to_cells @ (east, north) if fixed else outline.points
    cells, valid, objects, judged, rough = survey_roof(heights, placed, outline.ends, level, _ROUGHNESS)
    seen, stations, found, void, parallel = tally_walls(walls, sightings, to_cells)
    if not valid:
        return "no-data"
    if valid < _LEAST_VALID * cells:
        return "few-returns"
    if objects < _LEAST_STANDING * valid:
        return "not-standing"
    if rough > _MOST_ROUGH * judged:
        return "trees"
    if not fixed or found < _LEAST_SEEN * (stations - void):
        hidden_by_voids = (sightings[:, FOUND] == 0) & (2 * sightings[:, VOID] > sightings[:, STATIONS])
        if hidden_by_voids.any():
            return "walls-in-voids"
        return "trees" if _among_trees(heights, outline, level) else "outline-differs"
    if misfit > 0.25 + 0.2 * cell or abs(offset) > _WIDEST_EAVES + 0.5 * cell:
        return "outline-differs"
    if math.hypot(east, north) > options.max_shift:
        return "beyond-max-shift"
    met = corners(walls, sightings)
    return (
        Measurement(east, north, offset, misfit, objects / valid, found / stations, seen, parallel > 0.5),
        np.hstack([met[:, :2] @ to_cells.T, met[:, :2] - met[:, 2:]]),
    )


def _among_trees(heights: Floats, outline: Outline, level: float) -> bool:
    """Whether much of what stands just around a footprint is rough."""
    margin = 2 + _WIDEST_EAVES / outline.cell
    (left, top), (right, bottom) = outline.points.min(axis=0) - margin, outline.points.max(axis=0) + margin
    frame = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
    ends = np.append(outline.ends, len(outline.points) + len(frame))
    *_, judged, rough = survey_roof(heights, np.vstack([outline.points, frame]), ends, level, _ROUGHNESS)
    return rough > _MOST_ROUGH / 3 * judged
