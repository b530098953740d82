"""Whole-cell shifts worth refining, from the correlation of the two models' slopes.

Slopes do not see a vertical offset, and see forest only along its edges. Points have no slopes, and those of a road
take in what lies beside it, so there the heights are matched.
"""

from collections.abc import Sequence

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.shift_fit import smoothed_gradients
from demcompare.registration.sample import EDGE, MARGIN, REACH, SampledPatch

_SMOOTHINGS = (1.5, 4.0)
_PEAKS = 3
_LEAST_CORRELATION = 0.1
_MOST_PATCHES = 32
_SPAN = 2 * REACH + 1
WHOLE_SHIFTS = np.indices((_SPAN, _SPAN)).reshape(2, -1).T - REACH
"""All that are within reach, in columns and rows."""


def mismatches(gaps: Array, design: Array) -> Array:
    """How badly some heights match at each shift, whether none of them or half of them are blunders.

    `gaps` is by shift and place, and `design` has the columns of the offset and of any plane at each place.
    """
    known = ~np.isnan(gaps)
    counts, (places, terms) = known.sum(axis=1), design.shape
    residuals = np.where(known, gaps - np.take_along_axis(np.sort(gaps), counts[:, None] // 2, axis=1), 0)
    products = (design[:, :, None] * design[:, None]).reshape(places, -1)
    for _ in range(5 if terms > 1 else 0):
        # Least absolute deviations, by iterated least squares.
        weights = known / (np.abs(residuals) + 0.1 * np.abs(residuals).mean(axis=1, keepdims=True) + 1e-6)
        normal = (weights @ products).reshape(-1, terms, terms) + 1e-9 * np.eye(terms)
        residuals -= known * (np.linalg.solve(normal, ((weights * residuals) @ design)[..., None])[..., 0] @ design.T)
    squares = np.sort(np.where(known, residuals**2, (residuals**2).max(axis=1, keepdims=True)))
    scores = np.log(squares.cumsum(axis=1)[:, min((places + terms) // 2, places - 1) :] + 1e-12).mean(axis=1)
    return np.where(2 * counts > places, scores, np.inf)


def best_matches(scores: Array, count: int) -> Array:
    """Of `WHOLE_SHIFTS`, those whose mismatch is lower than all around them, the lowest first."""
    from scipy import ndimage

    lowest = np.flatnonzero(
        (scores == ndimage.minimum_filter(scores.reshape(_SPAN, _SPAN), 3).ravel()) & (scores < np.inf)
    )
    order = np.lexsort((np.hypot(*WHOLE_SHIFTS[lowest].T), scores[lowest]))
    return np.asarray(WHOLE_SHIFTS[lowest[order[:count]]], float)


def _gradients(models: Array, smoothing: float) -> Array:
    """The gradients of a stack of windows as complex numbers, smoothed across small voids; NaN where unknown."""
    # Smoothing the heights instead would bend the slopes beside a void or an edge.
    reach, gradients = int(2.5 * smoothing + 0.5), np.empty(models.shape, np.complex64)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / smoothing) ** 2)
    smoothed_gradients(np.ascontiguousarray(models, np.float64), weights.astype(np.float32), gradients)
    return gradients


def relief(patches: Sequence[SampledPatch], from_metres: Array) -> float:
    """How much the reference's slope varies, in the direction in which it varies least."""
    slopes = _gradients(np.array([patch.reference for patch in patches[:_MOST_PATCHES]]), _SMOOTHINGS[0])
    slopes = slopes[~np.isnan(slopes)][::5]
    if slopes.size < 10:
        return 0.0
    return float(np.sqrt(max(np.linalg.eigvalsh(np.cov(from_metres.T @ [slopes.real, slopes.imag]))[0], 0)))


def agreement(patches: Sequence[SampledPatch], shift: Array) -> float:
    """How surely the two models rise and fall together in the reference's weakest direction, in standard errors.

    Noise in the reference passes for relief, but the DEM does not share it.
    """
    left, top = MARGIN + np.round(shift).astype(np.int64)
    some = patches[:_MOST_PATCHES]
    dem = _gradients(np.array([patch.dem for patch in some]), _SMOOTHINGS[0])
    moved = np.array([patch.reference[top : top + EDGE, left : left + EDGE] for patch in some])
    reference = _gradients(moved, _SMOOTHINGS[0])
    both = np.array([dem, reference])[:, ~np.isnan(dem + reference)]
    if both.shape[1] < 10:
        return 0.0
    east, north = np.linalg.eigh(np.cov([both[1].real, both[1].imag]))[1][:, 0]
    rises = east * both.real + north * both.imag
    rises -= np.median(rises, axis=1, keepdims=True)
    # Walls must not outweigh the terrain, and level water tells nothing.
    rises /= np.hypot(rises, np.median(np.abs(rises), axis=1, keepdims=True) + 1e-12)
    correlation = rises[0] @ rises[1] / (np.linalg.norm(rises, axis=1).prod() + 1e-6)
    independent = np.count_nonzero(rises.all(axis=0)) / (np.pi * _SMOOTHINGS[0] ** 2)
    return float(np.arctanh(np.clip(correlation, -0.99, 0.99)) * np.sqrt(independent))


def _correlation(patches: Sequence[SampledPatch], smoothing: float) -> Array:
    """The correlation of the two models' slopes at every whole shift within the margin, by row and column."""
    from scipy import fft

    size = (EDGE + 2 * MARGIN,) * 2
    spectra = []
    for models in (np.array([patch.dem for patch in patches]), np.array([patch.reference for patch in patches])):
        slopes = _gradients(models, smoothing)
        known = ~np.isnan(slopes)
        if not known.any():
            return np.zeros((2 * MARGIN + 1,) * 2)
        slopes = np.where(known, slopes - slopes[known].mean(), 0)
        squares = slopes.real**2 + slopes.imag**2
        # Walls and forest edges must not outweigh the terrain.
        damping = 1 / (squares + (np.sqrt(squares[known]).mean() + 1e-12) ** 2)
        powers = (fft.rfft2(values, size) for values in (squares * damping, known.astype(np.float32)))
        spectra.append([fft.fft2(slopes * np.sqrt(damping), size), *powers])
    (dem, dem_power, in_dem), (reference, reference_power, in_reference) = spectra

    def summed(first: Array, second: Array) -> Array:
        inverse = fft.ifft2 if first.shape[1:] == size else fft.irfft2
        return np.asarray(inverse((first.conj() * second).sum(axis=0)).real[: 2 * MARGIN + 1, : 2 * MARGIN + 1])

    overlap = summed(in_dem, in_reference)
    powers = np.maximum(summed(dem_power, in_reference) * summed(in_dem, reference_power), 1e-6)
    return np.where(overlap > 0.3 * overlap.max(), summed(dem, reference) / np.sqrt(powers), 0)


def candidates(patches: Sequence[SampledPatch]) -> list[Array]:
    """Shifts in columns and rows, the shortest first."""
    from scipy import ndimage

    shifts: list[Array] = []
    for smoothing in _SMOOTHINGS:
        correlation = _correlation(patches[:_MOST_PATCHES], smoothing)
        least = max(_LEAST_CORRELATION, 0.8 * correlation.max())
        peaks = np.argwhere((correlation == ndimage.maximum_filter(correlation, 7)) & (correlation > least))
        # Terrain that repeats has many equal peaks, and the nearest of them must be among those tried.
        merit = correlation[tuple(peaks.T)] - 0.02 * np.hypot(*(peaks - MARGIN).T) / MARGIN
        shifts += [np.clip(peak[::-1] - MARGIN, -REACH, REACH) for peak in peaks[np.argsort(-merit)[:_PEAKS]]]
    # Forest edges and walls can hide the terrain's own peak, and most shifts are small.
    return distinct([*shifts, np.zeros(2)])


def distinct(shifts: Sequence[Array]) -> list[Array]:
    """Those that lie clear of all before them, the shortest first."""
    kept: list[Array] = []
    for shift in shifts:
        if all(np.abs(shift - other).max() > 2 for other in kept):
            kept.append(shift.astype(float))
    return sorted(kept, key=lambda shift: float(np.hypot(*shift)))


def likeliest(patch: SampledPatch) -> Array | None:
    """The shift of one patch, in columns and rows."""
    correlation = np.mean([_correlation([patch], smoothing) for smoothing in _SMOOTHINGS], axis=0)
    row, column = np.unravel_index(np.argmax(correlation), np.shape(correlation))
    return np.array([column, row], float) - MARGIN if np.max(correlation) > _LEAST_CORRELATION else None
