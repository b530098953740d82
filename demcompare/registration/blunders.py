"""Least squares on a few points, some of which may be blunders.

A robust scale means little with a dozen residuals: it shrinks onto the few that happen to agree. So each choice of
blunders is weighed by how probable it makes the data, with the other points' errors normal and of unknown spread.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array, Flags

_LEAST_SIGMA = 1e-3
"""No survey is better than a millimetre, and heights that agree exactly do so by rounding."""
_LEAST_BLUNDER, _BLUNDER_RANGE = 3.0, 1000.0
"""A blunder has at least so many sigmas, and each order of magnitude over this range is as likely as another."""
_ODDS_AGAINST_BLUNDER = 6.0
"""Taking a sound point for a blunder makes a fit look surer than it is, and so is the worse mistake."""
_TRIALS = 64


@dataclass(frozen=True)
class Regressions:
    """Several linear fits to the same points."""

    gaps: Array
    """By fit and point. NaN where a point has no value."""
    design: Array
    """By fit, point and term."""
    missing_size: float
    """How large a blunder a point without a value counts as. It must not pay to move a poor point off the DEM."""

    @property
    def least_sound(self) -> int:
        _, points, terms = self.design.shape
        return int(min((points + terms + 1) // 2, points))

    def solved(self, kept: Flags) -> tuple[Array, Array]:
        """The terms and all residuals, by fit and choice of points. `kept` is by fit, choice and point."""
        weights, design = (kept & ~np.isnan(self.gaps)[:, None]).astype(float), self.design
        fits, points, terms = design.shape
        products = (design[..., None] * design[..., None, :]).reshape(fits, points, -1)
        normal = (weights @ products).reshape(fits, -1, terms, terms) + 1e-10 * np.eye(terms)
        values = np.linalg.solve(normal, (weights @ (design * np.nan_to_num(self.gaps)[..., None]))[..., None])[..., 0]
        return values, self.gaps[:, None] - values @ design.transpose(0, 2, 1)

    def misfits(self, residuals: Array, kept: Flags) -> Array:
        """Minus the logarithm of the probability of the residuals."""
        points, count = kept.shape[-1], kept.sum(axis=-1)
        freedom, sizes = (
            np.maximum(count - self.design.shape[2], 1),
            np.nan_to_num(np.abs(residuals), nan=self.missing_size),
        )
        variances = (kept * sizes**2).sum(axis=-1) / freedom + _LEAST_SIGMA**2
        sound = freedom / 2 * np.log(np.pi * freedom * variances) - scipy.special.gammaln(freedom / 2)
        blunders = np.log(2 * np.log(_BLUNDER_RANGE) * np.maximum(sizes, _LEAST_BLUNDER * variances[..., None] ** 0.5))
        choices = np.log(scipy.special.binom(points, count)) + (points - count) * np.log(_ODDS_AGAINST_BLUNDER)
        possible = ~(kept & np.isnan(residuals)).any(axis=-1)
        return np.where(possible, sound + choices + (~kept * blunders).sum(axis=-1), np.inf)

    def sound_points(self) -> Flags:
        """By fit and point, whether it is no blunder. They are ranked by the best of many fits to the fewest points."""
        fits, points, terms = self.design.shape
        lots = np.random.default_rng(0).random((_TRIALS, points))
        residuals = self.solved(np.broadcast_to(_ranks(lots) < terms, (fits, _TRIALS, points)))[1]
        least = self.least_sound
        kept = _ranks(residuals) < least
        counts = np.unique(np.round(points + 1 - np.geomspace(1, points + 1 - least, _TRIALS)))
        for _ in range(2):
            kept = _ranks(self._likeliest(kept)[0])[:, None] < counts[:, None]
        return self._likeliest(kept)[1]

    def _likeliest(self, kept: Flags) -> tuple[Array, Flags]:
        residuals = self.solved(kept)[1]
        best = np.arange(len(kept)), self.misfits(residuals, kept).argmin(axis=1)
        return residuals[best], kept[best] & ~np.isnan(self.gaps)


def _ranks(residuals: Array) -> Array:
    """0 for the smallest along the last axis. NaN comes last."""
    return np.asarray(np.abs(residuals).argsort(axis=-1, kind="stable").argsort(axis=-1))
