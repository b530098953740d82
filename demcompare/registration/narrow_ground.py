"""Stable ground that is mostly edge: a road, or a few small patches.

What lies beside it may have changed in either model, and so is never used.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.registration import search
from demcompare.registration.fit import LARGEST_STANDARD_ERROR, Fit
from demcompare.registration.sample import EDGE, MARGIN, REACH, SampledPatch

_LEAST_INNER_SHARE = 0.75
"""Of the cells, those that lie two or more from the edge. Ground with fewer is narrow."""
_MATCHED_CELLS, _MATCHES = 96, 4
_SOUND = 6.0
"""A cell whose gap is within so many median deviations has not changed."""
EDGE_ERROR = 0.04
"""Of a shift, in cells. Near an edge, interpolation errs in ways that all cells share."""
_RESTARTED_CELLS = 15_000
_LEEWAY = 4
"""Cells by which a fit, and the test of its answer, may move from where it starts."""


def is_narrow(patches: Sequence[SampledPatch]) -> bool:
    known = ~np.isnan([patch.reference for patch in patches])
    inner = known[:, :-4] & known[:, 2:-2] & known[:, 4:]
    inner = inner[:, :, :-4] & inner[:, :, 2:-2] & inner[:, :, 4:]
    return bool(np.count_nonzero(inner) < _LEAST_INNER_SHARE * np.count_nonzero(known[:, 2:-2, 2:-2]))


def matches(patches: Sequence[SampledPatch]) -> list[Array]:
    """The whole shifts at which the DEM best matches some heights of the reference."""
    reference = np.array([patch.reference[MARGIN:-MARGIN, MARGIN:-MARGIN] for patch in patches])
    dem = np.pad([patch.dem for patch in patches], [(0, 0), (REACH, REACH), (REACH, REACH)], constant_values=np.nan)
    if not (known := np.flatnonzero(~np.isnan(reference))).size:
        return []
    chosen = np.random.default_rng(0).permutation(known)[:_MATCHED_CELLS]
    index, rows, columns = np.unravel_index(chosen, reference.shape)
    along, down = REACH - search.WHOLE_SHIFTS.T[:, :, None]
    gaps = reference[index, rows, columns] - dem[index, rows + down, columns + along]
    return list(search.best_matches(search.mismatches(gaps, np.ones((len(chosen), 1))), _MATCHES))


def near(patches: Sequence[SampledPatch], shifts: Sequence[Array]) -> list[SampledPatch]:
    """With only the cells of the DEM that these shifts bring near the ground, so that the sample is spent on those."""
    fitted = []
    for patch in patches:
        around = _grown(~np.isnan(patch.reference), _LEEWAY)
        corners = MARGIN + np.clip(np.round(shifts), -MARGIN, MARGIN).astype(int)
        wanted = np.any([around[top : top + EDGE, left : left + EDGE] for left, top in corners], axis=0)
        fitted.append(replace(patch, dem=np.where(wanted, patch.dem, np.nan), reference=_widened(patch.reference)))
    return fitted if any(np.isfinite(patch.dem).any() for patch in fitted) else list(patches)


def matched(patches: Sequence[SampledPatch], shift: Array) -> list[SampledPatch]:
    """With only the cells of the DEM that the shift puts on the ground, and at its height."""
    left, top = MARGIN + np.round(shift).astype(np.int64)
    gaps = np.array([patch.dem - patch.reference[top : top + EDGE, left : left + EDGE] for patch in patches])
    if np.isnan(gaps).all():
        return list(patches)
    sizes = np.abs(gaps - np.nanmedian(gaps))
    sound = sizes <= _SOUND * np.nanmedian(sizes)
    return [replace(patch, dem=np.where(kept, patch.dem, np.nan)) for patch, kept in zip(patches, sound, strict=True)]


def doubted(raw: Fit, smoothed: Fit) -> Fit | None:
    """One of the fits, with the error that its residuals do not show. None if the shift is then too uncertain.

    A robust fit of few cells may settle in several places, each time taking other walls for blunders.
    """
    # Smoothing loses the edges of the ground, which may have had all its relief.
    fit = smoothed if np.abs(smoothed.shift - raw.shift).max() < LARGEST_STANDARD_ERROR else raw
    some = fit.thinned(_RESTARTED_CELLS)
    restarts = (replace(some, shift=fit.shift + step).iterated(12) for step in np.vstack([np.eye(2), -np.eye(2)]) / 2)
    shifts = [some.shift, *(restart.shift for restart in restarts if restart)]
    fit = replace(fit, unseen_error=float(np.hypot(EDGE_ERROR, np.ptp(shifts, axis=0).max() / 2)))
    return fit if fit.errors_of_shift(np.eye(2)).max() <= LARGEST_STANDARD_ERROR else None


def _grown(flags: Flags, cells: int) -> Flags:
    from scipy import ndimage

    return np.asarray(ndimage.maximum_filter(flags, 2 * cells + 1, mode="constant"))


def _widened(heights: Array) -> Array:
    """With one more cell all round, from the plane through those nearby.

    Cubic interpolation reads that far, and then has a value wherever the four nearest cells have one.
    """
    rows, columns = np.nonzero(_grown(~np.isnan(heights), 1) & np.isnan(heights))
    down, along = np.indices((5, 5)).reshape(2, -1) - 2
    around = np.pad(heights, 2, constant_values=np.nan)[rows[:, None] + 2 + down, columns[:, None] + 2 + along]
    weights, design = ~np.isnan(around) / (1 + down**2 + along**2), np.column_stack([np.ones(25), down, along])
    # Across a single row of cells, the plane is level.
    normal = np.tensordot(weights, design[:, :, None] * design[:, None], 1) + np.diag([0, 1e-6, 1e-6])
    widened = heights.copy()
    widened[rows, columns] = np.linalg.solve(normal, ((weights * np.nan_to_num(around)) @ design)[..., None])[:, 0, 0]
    return widened
