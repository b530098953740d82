"""From patches to a shift, or to a turn and a stretch as well: search, refine, and test the answer."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.registration import narrow_ground, search
from demcompare.registration.correction import Correction, StandardErrors
from demcompare.registration.fit import LARGEST_STANDARD_ERROR, Fit, Terms
from demcompare.registration.frame import Frame
from demcompare.registration.held_out import worsens
from demcompare.registration.robust import tukey_loss
from demcompare.registration.sample import EDGE, SampledCells, SampledPatch

LEAST_RELIEF = 0.003
"""Ground whose slope varies less than this, in some direction, cannot fix a shift."""
COARSER = 6
"""If no shift is within reach, it is sought on cells so many times as large."""
_TRIAL_CELLS = 15_000
_CELLS_FOR_A_SEARCHED_PATCH = 3300
_JUDGED_CELLS = 30_000
_PROBED_CELLS = 90_000
_PROBE = 3
"""Cells by which the answer is moved, to see that the fit then worsens."""
_LEAST_SIGNIFICANCE = 3.0
_LEAST_AGREEMENT = 5.0
_MOST_PATCHES = 24
_AGREEING = 3.0
"""Cells by which a patch's own shift may differ from that of the whole."""


def estimate(
    patches: Sequence[SampledPatch], grid: Grid, frame: Frame, terms: Terms, most_cells: int
) -> Correction | None:
    """The correction that some useful patches call for. None if the models have too few cells in common."""
    if not patches:
        return None
    from_metres = frame.from_metres(grid)
    to_metres, narrow = np.linalg.inv(from_metres), narrow_ground.is_narrow(patches)

    def drawn(shifts: Sequence[Array]) -> SampledCells:
        return SampledCells.draw(narrow_ground.near(patches, shifts) if narrow else patches, grid, frame, most_cells)

    in_place, final, located = drawn([np.zeros(2)]), None, None
    # A fit to fewer cells also searches fewer patches: the fullest, in their order.
    voids = [np.isnan(patch.dem).sum() + np.isnan(patch.reference).sum() for patch in patches]
    fullest = np.argsort(voids, kind="stable")[: most_cells // _CELLS_FOR_A_SEARCHED_PATCH]
    searched = [patches[number] for number in np.sort(fullest)]
    if search.relief(searched, from_metres) >= LEAST_RELIEF:
        shifts = search.distinct([*(narrow_ground.matches(patches) if narrow else []), *search.candidates(searched)])
        start = best_start((drawn(shifts) if narrow else in_place).thinned(_TRIAL_CELLS), to_metres, shifts, terms)
        cells = drawn([start]) if narrow and start is not None else in_place
        moved = None if start is None else fitted(cells, to_metres, start, terms, horizontal=True)
        if moved and _share_relief(patches, moved.shift, narrow=narrow) and is_determined(moved.thinned(_PROBED_CELLS)):
            located = _sharpened(moved, _smoothed_cells(patches, grid, frame, most_cells))
            located = narrow_ground.doubted(moved, located) if narrow else located
    if located is not None:
        # A shift too small to matter, or to improve the fit, is not worth the resampling that it brings.
        unshifted, size = located.residuals(np.zeros(2)), np.abs(located.shift).max()
        shift = located.shift if size > 1 or (size > 0.001 and _gain(located, unshifted) > 0) else np.zeros(2)
        final = replace(located, cells=cells, shift=shift).iterated(30, horizontal=False)
    return without_harm(final, located, in_place, to_metres, frame, terms)


def _share_relief(patches: Sequence[SampledPatch], shift: Array, *, narrow: bool) -> bool:
    return search.agreement(narrow_ground.matched(patches, shift) if narrow else patches, shift) > _LEAST_AGREEMENT


def without_harm(
    fit: Fit | None, located: Fit | None, in_place: SampledCells, to_metres: Array, frame: Frame, terms: Terms
) -> Correction | None:
    """The fit as a correction, less a shift or a tilt that makes held-out ground worse.

    `located` is the fit that fixed the shift. Without one, the heights of the cells `in_place` are fitted.
    """
    left_out = []
    if fit is not None and fit.shift.any() and _is_worse(fit, in_place, np.zeros(2), terms):
        fit, left_out = None, ["shift"]
    if fit is None:
        fit, located = fitted(in_place, to_metres, np.zeros(2), terms, horizontal=False), None
    if fit is None:
        return None
    # Further terms are fitted later, together with the tilt, which cannot be judged without them.
    level = replace(terms, tilt=False)
    if terms.tilt and not terms.further and _is_worse(fit, fit.cells, fit.shift, level):
        untilted = fitted(fit.cells, to_metres, fit.shift, level, horizontal=False)
        fit, left_out = (untilted, [*left_out, "tilt"]) if untilted else (fit, left_out)
    return described(fit, frame, located)._with(left_out=left_out)


def _is_worse(fit: Fit, cells: SampledCells, shift: Array, terms: Terms) -> bool:
    """Whether the fit is clearly worse than a simpler one: that of these terms to these cells, at this shift."""
    simpler = fitted(cells.thinned(_JUDGED_CELLS), fit.to_metres, shift, terms, horizontal=False)
    return worsens(fit.thinned(_JUDGED_CELLS), simpler)


def _smoothed_cells(patches: Sequence[SampledPatch], grid: Grid, frame: Frame, most_cells: int) -> SampledCells | None:
    smooth = [patch for patch in map(SampledPatch.smoothed, patches) if not np.isnan(patch.dem).all()]
    return SampledCells.draw(smooth, grid, frame, most_cells) if smooth else None


def _sharpened(fit: Fit, smooth: SampledCells | None) -> Fit:
    """On raw cells a robust loss takes walls and cliffs for gross errors, and clings to whole cells.

    Smoothed cells do not, but smoothing spreads scattered blunders and voids; then the raw fit stands.
    """
    other = replace(fit, cells=smooth).iterated(30) if smooth and len(smooth.dem) > len(fit.cells.dem) / 10 else None
    if other is None:
        return fit
    own_error, error = (
        np.sqrt(np.trace(tried.influence(horizontal=True).covariance[:2, :2])) for tried in (fit, other)
    )
    return fit if error > 2 * own_error and np.hypot(*(other.shift - fit.shift)[:2]) < 3 * error else other


def fitted(cells: SampledCells, to_metres: Array, shift: Array, terms: Terms, *, horizontal: bool) -> Fit | None:
    """The fit is first made on a few cells, which is quick."""
    fit = Fit.start(cells.thinned(_TRIAL_CELLS), to_metres, shift, terms)
    fit = fit and fit.iterated(30, horizontal=horizontal)
    return fit and replace(fit, cells=cells).iterated(30, horizontal=horizontal)


def best_start(cells: SampledCells, to_metres: Array, shifts: Sequence[Array], terms: Terms) -> Array | None:
    best = None
    for shift in shifts:
        fit = Fit.start(cells, to_metres, shift, terms)
        fit = fit and fit.iterated(12)
        # The shifts come shortest first, and a longer one has to be clearly better.
        if fit is not None and (best is None or fit.spread() < 0.9 * best.spread()):
            best = fit
    return None if best is None else best.shift


def _gain(fit: Fit, others: Array) -> float:
    """How much lower the fit's loss is than that of other residuals, in standard errors over districts."""
    residuals = fit.residuals()
    both = ~np.isnan(residuals + others)
    # Moved across a road, the cells have no ground left to match.
    if 3 * both.sum() < np.isfinite(residuals).sum():
        return np.inf
    scale = fit.spread()
    sums = np.bincount(
        SampledCells.joined(fit.cells.district[both]),
        tukey_loss(others[both], scale) - tukey_loss(residuals[both], scale),
    )
    sums = sums[sums != 0]
    return float(sums.mean() * np.sqrt(len(sums)) / (sums.std() + 1e-12)) if len(sums) > 1 else 0.0


def is_determined(fit: Fit) -> bool:
    variances, directions = np.linalg.eigh(fit.influence(horizontal=True).covariance[:2, :2])
    # Whole cells, so that interpolation smooths the noise just as much as at the answer.
    probes = np.round(_PROBE * np.vstack([directions.T, -directions.T]))
    return bool(variances.max() <= LARGEST_STANDARD_ERROR**2) and all(
        _gain(fit, fit.residuals(fit.shift + probe)) > _LEAST_SIGNIFICANCE for probe in probes
    )


def described(fit: Fit, frame: Frame, located: Fit | None) -> Correction:
    """`located` is the fit that fixed the shift, if any did."""
    determined = located is not None
    influence = fit.influence(horizontal=determined)
    dx, dy = fit.to_metres @ fit.shift
    dz, *plane = influence.of_vertical()
    errors = {"dz": dz}
    if located is not None:
        errors["dx"], errors["dy"] = located.errors_of_shift(fit.to_metres)
    if fit.model.tilted:
        errors["tilt_x"], errors["tilt_y"] = plane / fit.model.spans
    return Correction(
        dx=dx + 0.0,
        dy=dy + 0.0,
        dz=fit.values[0] + 0.0,
        horizontal_determined=determined,
        **frame.in_degrees(dx, dy),
        tilt=fit.model.tilt(fit.values),
        frame=frame,
        standard_error=StandardErrors(**errors),
        converged=fit.converged and (located is None or located.converged),
        iterations=fit.iterations,
        sample_cells=int(np.isfinite(fit.residuals()).sum()),
        inlier_share=influence.inlier_share,
    )


@dataclass(frozen=True)
class Similarity:
    """A turn and a stretch, which take a place p to `factor` p + `shift`. Places are metres east + i north."""

    factor: complex = 1
    shift: complex = 0
    errors: tuple[float, ...] = ()
    """Standard errors: of the shift east and north, of the scale, and of the angle in radians."""
    harmful: bool = False
    """Whether it leaves held-out ground clearly worse than a shift alone does, or than no move at all."""

    def then(self, other: Similarity) -> Similarity:
        shift = other.factor * self.shift + other.shift
        return Similarity(other.factor * self.factor, shift, other.errors, self.harmful or other.harmful)


def estimate_similarity(
    patches: Sequence[SampledPatch], grid: Grid, frame: Frame, terms: Terms, most_cells: int
) -> Similarity | None:
    """The turn, stretch and shift that some useful patches call for. None if the terrain does not fix them."""
    if not patches:
        return None
    from_metres = frame.from_metres(grid)
    to_metres, narrow = np.linalg.inv(from_metres), narrow_ground.is_narrow(patches)
    shifts = search.distinct([*(narrow_ground.matches(patches) if narrow else []), *search.candidates(patches)])
    unturned = cells = SampledCells.draw(
        narrow_ground.near(patches, shifts) if narrow else patches, grid, frame, most_cells
    )
    places, cell = cells.east + 1j * cells.north, np.sqrt(abs(np.linalg.det(to_metres)))
    centre, arm = complex(places.mean()), max(float(places.std() / cell), 1.0)
    cells = cells.turnable(from_metres, centre, arm)
    starts = [np.append(shift, [0, 0]) for shift in shifts]
    if (turned := _from_own_shifts(patches, grid, frame, to_metres)) is not None:
        at_centre, change = (turned.factor - 1) * centre + turned.shift, (turned.factor - 1) * arm
        starts.append(np.array([*from_metres @ (at_centre.real, at_centre.imag), change.real, change.imag]))
    start = best_start(cells.thinned(_TRIAL_CELLS), to_metres, starts, terms)
    if start is None or (fit := fitted(cells, to_metres, start, terms, horizontal=True)) is None:
        return None
    if narrow and not _share_relief(patches, fit.shift[:2], narrow=True):
        return None
    smooth = _smoothed_cells(patches, grid, frame, most_cells)
    fit = _sharpened(fit, smooth and smooth.turnable(from_metres, centre, arm))
    influence = fit.influence(horizontal=True)
    probes = 3 * np.vstack([np.eye(4), -np.eye(4)])
    if np.linalg.eigvalsh(influence.covariance[:4, :4]).max() > LARGEST_STANDARD_ERROR**2 or any(
        _gain(fit, fit.residuals(fit.shift + probe)) < 2 for probe in probes
    ):
        return None
    # From the fit's terms to the shift at the origin, and the change of the factor.
    lever = np.array([[centre.real, -centre.imag], [centre.imag, centre.real]]) / arm
    meaning = np.block([[to_metres, -lever], [np.zeros((2, 2)), np.eye(2) / arm]])
    # A turn too small to matter is not worth the resampling that it brings.
    kept = np.repeat([True, np.abs(fit.shift[2:]).max() > 0.001], 2)
    east, north, stretch, turn = meaning @ (fit.shift * kept)
    errors = np.hypot(
        influence.of_horizontal(meaning), narrow_ground.EDGE_ERROR * narrow * np.linalg.norm(meaning, axis=1)
    )
    on_raw_cells = replace(fit, cells=cells)
    harmful = any(_is_worse(on_raw_cells, unturned, shift, terms) for shift in (fit.shift[:2], np.zeros(2)))
    return Similarity(complex(1 + stretch, turn), complex(east, north), tuple(errors), harmful)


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
