"""Tukey's biweight, with a scale that forest, roofs and water do not set."""

import numpy as np

from demcompare.arrays import Array
from demcompare.stats.statistics import NMAD_FACTOR

_TUKEY = 4.0
_LEAST_SCALE = 1e-6
_STRATA = 4
_FIFTH_OF_NORMAL = 0.253
"""A fifth of normal errors lie within so many sigmas."""


def densest(values: Array) -> float:
    """The middle of the shortest quarter, which stays on the ground where a median climbs into the trees."""
    ordered, span = np.sort(values), max(len(values) // 4, 1) - 1
    start = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[start + span // 2])


def median(values: Array) -> float:
    """Of values without NaN. For some thousands, `np.median` takes several times as long."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def nmad(values: Array) -> float:
    return float(NMAD_FACTOR * np.median(np.abs(values - np.median(values))))


def scatter(residuals: Array) -> float:
    """NMAD of the main peak alone, so that forest does not widen the net that is to exclude it.

    It is sought from the nearest fifth outward, since roofs and crowns may be most of the cells.
    """
    sizes = np.sort(np.abs(residuals))
    # Copied cells and whole metres give exact ties, which tell nothing of the peak's width.
    ties = min(int(np.searchsorted(sizes, _LEAST_SCALE)), len(sizes) - 1)
    nearest = sizes[ties + (len(sizes) - ties) // 5] / _FIFTH_OF_NORMAL
    scale = min(NMAD_FACTOR * sizes[len(sizes) // 2], nearest)
    for _ in range(4):
        scale = NMAD_FACTOR * sizes[np.searchsorted(sizes, 3 * scale, side="right") // 2 % len(sizes)]
    return max(float(scale), _LEAST_SCALE)


def scales_by_slope(residuals: Array, gradient: Array) -> Array:
    """Steep ground scatters more. One scale, set by lakes and plains, would reject all that shows a shift."""
    steepness = np.sqrt(gradient[:, 0] ** 2 + gradient[:, 1] ** 2)
    sloping = steepness[steepness > 0][::7]
    edges = np.quantile(sloping, np.arange(1, _STRATA) / _STRATA) if sloping.size > 100 else np.empty(0)
    strata = (steepness > edges[:, None]).sum(axis=0, dtype=np.uint8)
    parts = [residuals.compress(strata == i) for i in range(len(edges) + 1)]
    scales = np.array([scatter(part) if part.size else 0.0 for part in parts])
    # A stratum that is all forest has no peak on the ground, and must not get a scale that takes the trees in.
    covered = np.array([_lies_to_one_side(part) for part in parts])
    if not covered.all():
        scales[covered] = np.minimum(scales[covered], scales[~covered].max())
    return np.asarray(np.maximum(scales, scales.max() / 4).take(strata))


def _lies_to_one_side(residuals: Array) -> bool:
    if not (some := residuals[:: 1 + len(residuals) // 2000]).size:
        return True
    return abs(middle := median(some)) > 2 * median(np.abs(some - middle))


def inside_cut_off(residuals: Array, scales: Array | float) -> Array:
    """1 for a residual of 0, falling to 0 at Tukey's cut-off."""
    return np.asarray(1 - np.minimum((residuals / (_TUKEY * scales)) ** 2, 1))


def tukey_loss(residuals: Array, scales: Array | float) -> Array:
    inside = inside_cut_off(residuals, scales)
    return np.asarray(1 - inside**2 * inside)


def biweights(residuals: Array, scales: Array) -> Array:
    """The weights of iterated least squares. The largest possible is 1."""
    return np.asarray(inside_cut_off(residuals, scales) ** 2 * (scales.min() / scales) ** 2)
