"""From patches to a correction: search, refine, and doubt the answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.registration import search
from demcompare.registration.correction import Correction, Frame, StandardErrors
from demcompare.registration.fit import Fit, scatter, tukey_loss
from demcompare.registration.heights import Terms
from demcompare.registration.sample import SampledCells, SampledPatch

LEAST_RELIEF = 0.003
"""Ground whose slope varies less than this, in some direction, cannot fix a shift."""
TRIAL_CELLS = 15_000
_PROBED_CELLS = 90_000
_PROBE = 3
"""Cells by which the answer is moved, to see that the fit then worsens."""
_LEAST_SIGNIFICANCE = 3.0
_LEAST_AGREEMENT = 5.0
LARGEST_STANDARD_ERROR = 0.5


def estimate(
    patches: Sequence[SampledPatch], grid: Grid, frame: Frame, terms: Terms, most_cells: int
) -> Correction | None:
    """None if the models have too few cells in common."""
    if not (patches := [patch for patch in patches if patch.useful]):
        return None
    from_metres = frame.from_metres(grid, grid.shape[1] / 2, grid.shape[0] / 2)
    cells, to_metres = SampledCells.draw(patches, grid, frame, from_metres, most_cells), np.linalg.inv(from_metres)
    if search.relief(patches, from_metres) >= LEAST_RELIEF:
        start = best_start(cells.thinned(TRIAL_CELLS), to_metres, search.candidates(patches), terms)
        moved = None if start is None else fitted(cells, to_metres, start, terms, horizontal=True)
        if (
            moved is not None
            and search.agreement(patches, moved.shift) > _LEAST_AGREEMENT
            and is_determined(replace(moved, cells=cells.thinned(_PROBED_CELLS)))
        ):
            located = sharpened(moved, smoothed_cells(patches, grid, frame, from_metres, most_cells))
            # A shift too small to matter, or to improve the fit, is not worth the resampling that it brings.
            unshifted = located.residuals(np.zeros(2))
            size = np.abs(located.shift).max()
            shift = located.shift if size > 1 or (size > 0.001 and gain(located, unshifted) > 0) else np.zeros(2)
            if (final := replace(located, cells=cells, shift=shift).iterated(30, horizontal=False)) is not None:
                return described(final, frame, terms, located)
    unmoved = fitted(cells, to_metres, np.zeros(2), terms, horizontal=False)
    return None if unmoved is None else described(unmoved, frame, terms, None)


def smoothed_cells(
    patches: Sequence[SampledPatch], grid: Grid, frame: Frame, from_metres: Array, most_cells: int
) -> SampledCells | None:
    smooth = [patch for each in patches if not np.isnan((patch := each.smoothed()).dem).all()]
    return SampledCells.draw(smooth, grid, frame, from_metres, most_cells) if smooth else None


def sharpened(fit: Fit, smooth: SampledCells | None) -> Fit:
    """On raw cells a robust loss takes walls and cliffs for gross errors, and clings to whole cells.

    Smoothed cells do not, but smoothing spreads scattered blunders and voids; then the raw fit stands.
    """
    other = replace(fit, cells=smooth).iterated(30) if smooth and len(smooth.dem) > len(fit.cells.dem) / 10 else None
    if other is None:
        return fit
    own_error, error = (np.sqrt(np.trace(each.influence(horizontal=True).covariance[:2, :2])) for each in (fit, other))
    return fit if error > 2 * own_error and np.hypot(*(other.shift - fit.shift)[:2]) < 3 * error else other


def fitted(cells: SampledCells, to_metres: Array, shift: Array, terms: Terms, *, horizontal: bool) -> Fit | None:
    """First on a few cells and with straight lines, which is quick and cannot bend into forest."""
    few = cells.thinned(TRIAL_CELLS)
    fit = Fit.start(few, to_metres, shift, Terms(tilt=terms.tilt or terms.systematic is not None))
    fit = fit and fit.iterated(30, horizontal=horizontal)
    if fit is not None and terms.systematic:
        residuals = fit.residuals()
        noise = scatter(np.diff(residuals[~np.isnan(residuals)])) / np.sqrt(2)
        if (full := Fit.start(cells.thinned(3 * TRIAL_CELLS), to_metres, fit.shift, terms, noise)) is None:
            return None
        full.values[:3] = fit.values * np.append(1, full.model.spans[:2] / fit.model.spans[:2])
        fit = replace(full, iterations=fit.iterations).iterated(20, horizontal=horizontal)
    return fit and replace(fit, cells=cells).iterated(30, horizontal=horizontal)


def best_start(cells: SampledCells, to_metres: Array, shifts: Sequence[Array], terms: Terms) -> Array | None:
    best = None
    for shift in shifts:
        fit = Fit.start(cells, to_metres, shift, Terms(tilt=terms.tilt or terms.systematic is not None))
        fit = fit and fit.iterated(12)
        # The shifts come shortest first, and a longer one has to be clearly better.
        if fit is not None and (best is None or fit.spread() < 0.9 * best.spread()):
            best = fit
    return None if best is None else best.shift


def gain(fit: Fit, others: Array) -> float:
    """How much lower the fit's loss is than that of other residuals, in standard errors over districts."""
    residuals = fit.residuals()
    both = ~np.isnan(residuals + others)
    if not both.any():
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
        gain(fit, fit.residuals(fit.shift + probe)) > _LEAST_SIGNIFICANCE for probe in probes
    )


def described(fit: Fit, frame: Frame, terms: Terms, located: Fit | None) -> Correction:
    """`located` is the fit that fixed the shift, if any did."""
    determined = located is not None
    influence = fit.influence(horizontal=determined)
    dx, dy = fit.to_metres @ fit.shift
    dz, *plane = influence.of_vertical()
    errors = {"dz": dz}
    if located is not None:
        errors["dx"], errors["dy"] = located.influence(horizontal=True).of_horizontal(fit.to_metres)
    if fit.model.axes:
        errors["tilt_x"], errors["tilt_y"] = plane / fit.model.spans[:2]
    return Correction(
        dx=dx + 0.0,
        dy=dy + 0.0,
        dz=fit.values[0] + 0.0,
        horizontal_determined=determined,
        **frame.in_degrees(dx, dy),
        tilt=fit.model.tilt(fit.values),
        systematic=fit.model.systematic(fit.values) if terms.systematic else None,
        frame=frame,
        standard_error=StandardErrors(**errors),
        converged=fit.converged and (located is None or located.converged),
        iterations=fit.iterations,
        sample_cells=int(np.isfinite(fit.residuals()).sum()),
        inlier_share=influence.inlier_share,
    )
