"""Undulation along a track at any bearing, and a profile across it, as a satellite's jitter leaves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import FiniteFloat

from demcompare.arrays import Array
from demcompare.registration.terms.term import Curve, Design, Misfit, Places, Term

_MOST_PIXELS = 512
"""Along the longer side of the image whose spectrum is searched."""
_LEAST_CYCLES = 1.5
_SHORTEST_WAVE = 2.2
"""Cells. On a grid, a shorter one cannot be told from a longer."""
_STANDS_OUT = 5.0
"""Times the median power at the same wavelength. Noise has no bearing, however it is correlated."""
_BINS = np.unique(np.geomspace(2, 512, 17).round().astype(int))
_MOST_KNOTS_ALONG, _MOST_KNOTS_ACROSS, _SMOOTHING = 800, 240, 0.6
_KNOTS_TO_NAME, _KNOTS_IN_A_WAVE = 48, 8
_TURNS = 6


class Waves(Term):
    kind: Literal["waves"] = "waves"
    bearing: FiniteFloat
    """Of the track, in degrees clockwise from grid north, from 0 to 180."""
    wavelength: FiniteFloat
    """Of the strongest wave, in metres."""
    along: Curve
    across: Curve
    """Positions across the track grow to its right."""
    fitted, spans = ("along", "across"), ("tilt", "dome")

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        wavy = misfit.places.without_dome(misfit.residuals, misfit.weights)
        radians, strength = _strongest_bearing(misfit, wavy)
        if strength < misfit.least:
            return
        bins, _ = _best_profile(misfit, _on_track(misfit.places, radians)[0], wavy)
        for _ in range(_TURNS):
            radians += _turn_to_fit(misfit, wavy, radians, bins)
        radians %= math.pi
        along, across = _on_track(misfit.places, radians)
        bins_along, profile = _best_profile(misfit, along, misfit.residuals)
        bins_across, _ = _best_profile(misfit, across, misfit.residuals - profile)
        wavelength = _wavelength(along, misfit.weights * wavy, misfit.cell)
        most_along, most_across = _MOST_KNOTS_ALONG, _MOST_KNOTS_ACROSS
        if misfit.least:
            # Naming tries many fits, each of which costs the cube of the knots. It needs only the main wave.
            most_across = _KNOTS_TO_NAME
            most_along = int(np.clip(_KNOTS_IN_A_WAVE * np.ptp(along) / wavelength, 2 * _KNOTS_TO_NAME, most_along))
        yield cls(
            bearing=math.degrees(radians),
            wavelength=wavelength,
            along=Curve.level(along, min(2 * bins_along + 1, most_along), _SMOOTHING),
            across=Curve.level(across, min(2 * bins_across + 1, most_across), _SMOOTHING),
        )

    def rise(self, places: Places) -> Array:
        along, across = _on_track(places, math.radians(self.bearing))
        return np.asarray(self.along.at(along) + self.across.at(across))

    def design(self, places: Places) -> Design:
        from scipy import sparse

        along, across = _on_track(places, math.radians(self.bearing))
        return sparse.hstack([self.along.design(along), self.across.design(across)], format="csr")

    def axis(self, places: Places) -> tuple[str, Array]:
        return f"Distance along {self.bearing:.0f}\u00b0 (m)", _on_track(places, math.radians(self.bearing))[0]


def _on_track(places: Places, radians: float) -> tuple[Array, Array]:
    sin, cos = math.sin(radians), math.cos(radians)
    return places.east * sin + places.north * cos, places.east * cos - places.north * sin


def _binned(positions: Array, bins: int) -> Array:
    return np.asarray(((positions - positions.min()) * (bins / (np.ptp(positions) * (1 + 1e-9) or 1))).astype(np.int64))


def _strongest_bearing(misfit: Misfit, residuals: Array) -> tuple[float, float]:
    """And the RMS of what stands out there. Any profile along a track has its power on one ray of the spectrum."""
    east, north = misfit.places.east, misfit.places.north
    extent = max(np.ptp(east), np.ptp(north), misfit.cell)
    # Twice the extent, so that no peak falls between two frequencies.
    edge = 2 << round(math.log2(np.clip(extent / misfit.cell, 16, _MOST_PIXELS)))
    columns, rows = (((axis - axis.min()) * (edge / 2 / extent)).astype(np.int64) for axis in (east, north))
    image = np.bincount(
        rows * edge + columns, misfit.weights * residuals / misfit.weights.sum(), edge * (edge // 2 + 1)
    )
    spectrum = np.fft.rfft2(image.astype(np.float32).reshape(-1, edge), (edge, edge))
    bearings = np.linspace(0, math.pi, edge, endpoint=False, dtype=np.float32)[:, None]
    most_cycles = min(0.225 * edge, extent / (_SHORTEST_WAVE * misfit.cell))
    radii = np.arange(round(2 * _LEAST_CYCLES), 2 * most_cycles, dtype=np.float32)
    rays = spectrum[
        np.rint(radii * np.cos(bearings)).astype(np.int32), np.rint(radii * np.sin(bearings)).astype(np.int32)
    ]
    power = rays.real**2 + rays.imag**2
    excess = np.maximum(power - _STANDS_OUT * np.median(power[:: edge // 32], axis=0), 0)
    # Across a strip there is room for fewer cycles, and each peak is wider.
    directions = np.hstack([np.sin(bearings), np.cos(bearings)])
    variances = (directions @ np.cov(east, north) * directions).sum(axis=1, keepdims=True)
    shares = np.sqrt(np.clip(12 * variances / extent**2, 0, 1))
    excess = (excess * shares * (np.rint(radii * shares) >= 2 * _LEAST_CYCLES)).sum(axis=1)
    return float(bearings[excess.argmax(), 0]), math.sqrt(excess.max())


def _best_profile(misfit: Misfit, positions: Array, residuals: Array) -> tuple[int, Array]:
    """The number of bins whose means best predict the other folds, and what they predict."""
    folds, weights = misfit.folds.max() + 1, misfit.weights

    def predicted(bins: int) -> Array:
        index = _binned(positions, bins) * folds + misfit.folds
        sums, sizes = (
            np.bincount(index, part, bins * folds).reshape(bins, folds) for part in (weights * residuals, weights)
        )
        means = (sums.sum(1, keepdims=True) - sums) / (sizes.sum(1, keepdims=True) - sizes + weights.mean())
        return np.asarray(means.ravel()[index])

    best = int(min(_BINS, key=lambda bins: weights @ (residuals - predicted(bins)) ** 2))
    return best, predicted(best)


def _turn_to_fit(misfit: Misfit, residuals: Array, radians: float, bins: int) -> float:
    """A step of Gauss-Newton. Over many cycles, the bearing must be far finer than the spectrum's."""
    (along, across), weights, bins = _on_track(misfit.places, radians), misfit.weights, max(bins, 8)
    index, step = _binned(along, bins), np.ptp(along) / bins or 1
    sizes = np.bincount(index, weights, bins) + weights.mean()
    means, middles = (np.bincount(index, weights * part, bins) / sizes for part in (residuals, across - across.mean()))
    slopes = np.gradient(means, step)[index]
    change = slopes * (across - across.mean() - middles[index])
    rest = residuals - means[index] - slopes * (along - along.min() - (index + 0.5) * step)
    return float(weights * change @ rest / (weights @ change**2 or 1))


def _wavelength(along: Array, weighted: Array, cell: float) -> float:
    bins, padding = 4 * _MOST_PIXELS, 16
    power = np.abs(np.fft.rfft(np.bincount(_binned(along, bins), weighted), padding * bins))
    most_cycles = int(np.clip(np.ptp(along) / (_SHORTEST_WAVE * cell), 2, bins // 4))
    return float(np.ptp(along) * padding / (padding + power[padding : padding * most_cycles].argmax()))
