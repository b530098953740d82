"""Whole-cell shifts worth refining, from the correlation of the two models' slopes.

Slopes do not see a vertical offset, and see forest only along its edges.
"""

from collections.abc import Sequence

import numpy as np

from demcompare.arrays import Array
from demcompare.registration.sample import EDGE, MARGIN, REACH, SampledPatch

_SMOOTHINGS = (1.5, 4.0)
_PEAKS = 3
_LEAST_CORRELATION = 0.1
_MOST_PATCHES = 32


def _gradients(models: Array, smoothing: float) -> Array:
    """The gradients of a stack of windows as complex numbers, smoothed across small voids; NaN where unknown."""
    from scipy import ndimage

    # Smoothing the heights instead would bend the slopes beside a void or an edge.
    down, along = np.gradient(models, axis=(1, 2))
    raw = (along + 1j * down).astype(np.complex64)
    known = ~np.isnan(raw)
    sums, weights = (
        ndimage.gaussian_filter(values, smoothing, mode="constant", axes=(1, 2), truncate=2.5)
        for values in (np.where(known, raw, 0), known.astype(np.float32))
    )
    return np.where(known & (weights > 0.3), sums / np.maximum(weights, 0.3), np.nan)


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
    signs = np.sign(rises - np.median(rises, axis=1, keepdims=True))
    return float((signs[0] * signs[1]).mean() * np.sqrt(both.shape[1] / (np.pi * _SMOOTHINGS[0] ** 2)))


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
        # Walls and forest edges must not outweigh the terrain.
        slopes /= np.hypot(np.abs(slopes), np.abs(slopes[known]).mean() + 1e-12)
        spectra.append([fft.fft2(values, size) for values in (slopes, np.abs(slopes) ** 2, known.astype(np.float32))])
    (dem, dem_power, in_dem), (reference, reference_power, in_reference) = spectra

    def summed(first: Array, second: Array) -> Array:
        return np.asarray(fft.ifft2((first.conj() * second).sum(axis=0)).real[: 2 * MARGIN + 1, : 2 * MARGIN + 1])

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
        for peak in peaks[np.argsort(-merit)[:_PEAKS]]:
            shift = np.clip(peak[::-1] - MARGIN, -REACH, REACH).astype(float)
            if all(np.abs(shift - other).max() > 2 for other in shifts):
                shifts.append(shift)
    # Forest edges and walls can hide the terrain's own peak, and most shifts are small.
    if all(np.abs(other).max() > 2 for other in shifts):
        shifts.append(np.zeros(2))
    return sorted(shifts, key=lambda shift: float(np.hypot(*shift)))


def likeliest(patch: SampledPatch) -> Array | None:
    """The shift of one patch, in columns and rows."""
    correlation = np.mean([_correlation([patch], smoothing) for smoothing in _SMOOTHINGS], axis=0)
    row, column = np.unravel_index(np.argmax(correlation), np.shape(correlation))
    return np.array([column, row], float) - MARGIN if np.max(correlation) > _LEAST_CORRELATION else None
