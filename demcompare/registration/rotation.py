"""The turn and the stretch of a DEM, by a similarity fit. Places are complex numbers: metres east + i north."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.registration import search
from demcompare.registration.correction import Frame
from demcompare.registration.estimate import (
    LARGEST_STANDARD_ERROR,
    TRIAL_CELLS,
    best_start,
    fitted,
    gain,
    sharpened,
    smoothed_cells,
)
from demcompare.registration.heights import Terms
from demcompare.registration.sample import EDGE, SampledCells, SampledPatch

_MOST_PATCHES = 24
_AGREEING = 3.0
"""Cells by which a patch's own shift may differ from that of the whole."""


@dataclass(frozen=True)
class Similarity:
    """It takes a place p to `factor` p + `shift`."""

    factor: complex = 1
    shift: complex = 0
    errors: tuple[float, ...] = ()
    """Standard errors: of the shift east and north, of the scale, and of the angle in radians."""

    def then(self, other: Similarity) -> Similarity:
        return Similarity(other.factor * self.factor, other.factor * self.shift + other.shift, other.errors)


def estimate_similarity(
    patches: Sequence[SampledPatch], grid: Grid, frame: Frame, terms: Terms, most_cells: int
) -> Similarity | None:
    """None if the terrain does not fix it."""
    if not (patches := [patch for patch in patches if patch.useful]):
        return None
    from_metres = frame.from_metres(grid, grid.shape[1] / 2, grid.shape[0] / 2)
    to_metres, cells = np.linalg.inv(from_metres), SampledCells.draw(patches, grid, frame, from_metres, most_cells)
    places, cell = cells.east + 1j * cells.north, np.sqrt(abs(np.linalg.det(to_metres)))
    centre, arm = complex(places.mean()), max(float(places.std() / cell), 1.0)
    cells = cells.turnable(from_metres, centre, arm)
    starts = [np.append(shift, [0, 0]) for shift in search.candidates(patches)]
    if (turned := _from_own_shifts(patches, grid, frame, to_metres)) is not None:
        at_centre, change = (turned.factor - 1) * centre + turned.shift, (turned.factor - 1) * arm
        starts.append(np.array([*from_metres @ (at_centre.real, at_centre.imag), change.real, change.imag]))
    straight = Terms(terms.tilt, terms.systematic and "linear")
    start = best_start(cells.thinned(TRIAL_CELLS), to_metres, starts, straight)
    if start is None or (fit := fitted(cells, to_metres, start, straight, horizontal=True)) is None:
        return None
    smooth = smoothed_cells(patches, grid, frame, from_metres, most_cells)
    fit = sharpened(fit, smooth and smooth.turnable(from_metres, centre, arm))
    influence = fit.influence(horizontal=True)
    probes = 3 * np.vstack([np.eye(4), -np.eye(4)])
    if np.linalg.eigvalsh(influence.covariance[:4, :4]).max() > LARGEST_STANDARD_ERROR**2 or any(
        gain(fit, fit.residuals(fit.shift + probe)) < 2 for probe in probes
    ):
        return None
    # From the fit's terms to the shift at the origin, and the change of the factor.
    lever = np.array([[centre.real, -centre.imag], [centre.imag, centre.real]]) / arm
    meaning = np.block([[to_metres, -lever], [np.zeros((2, 2)), np.eye(2) / arm]])
    # A turn too small to matter is not worth the resampling that it brings.
    kept = np.repeat([True, np.abs(fit.shift[2:]).max() > 0.001], 2)
    east, north, stretch, turn = meaning @ (fit.shift * kept)
    return Similarity(complex(1 + stretch, turn), complex(east, north), tuple(influence.of_horizontal(meaning)))


def _from_own_shifts(patches: Sequence[SampledPatch], grid: Grid, frame: Frame, to_metres: Array) -> Similarity | None:
    """Each patch is matched alone. Every two matches give a similarity, and the one that most agree with is refined."""
    places, moves = [], []
    for patch in patches[:_MOST_PATCHES]:
        rows, columns = np.nonzero(~np.isnan(patch.dem))
        if len(rows) > EDGE**2 / 16 and (shift := search.likeliest(patch)) is not None:
            middle = np.array(patch.window.left + columns.mean() + 0.5), np.array(patch.window.top + rows.mean() + 0.5)
            places.append(complex(*frame.metres(*grid.transform.apply(*middle), grid.crs)))
            moves.append(complex(*to_metres @ shift))
    if len(places) < 3:
        return None
    place, move, tolerance = np.array(places), np.array(moves), _AGREEING * np.sqrt(abs(np.linalg.det(to_metres)))
    first, second = np.array([*itertools.combinations(range(len(place)), 2)]).T
    changes = (move[second] - move[first]) / (place[second] - place[first])
    agreeing = np.abs(move[first, None] + changes[:, None] * (place - place[first, None]) - move) < tolerance
    best = agreeing[agreeing.sum(axis=1).argmax()]
    change, shift = np.linalg.lstsq(np.column_stack([place[best], np.ones(best.sum())]), move[best], rcond=None)[0]
    return Similarity(1 + change, shift)
