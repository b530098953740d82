"""The errors of terms that were fitted together, as columns of values whose products add up to their covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.registration.term_fit import TermFit
from demcompare.registration.terms.term import Design, Term
from demcompare.registration.terms.waves import Waves

_RIDGE = 1e-8
_PHASES = 12


@dataclass(frozen=True)
class TermErrors:
    fit: TermFit
    design: Design
    """Weighted, and scaled so that each column's squares add up to 1."""
    sizes: Array
    penalty: Array
    normal: Array

    @classmethod
    def of(cls, fit: TermFit) -> TermErrors:
        sparse, weights = scipy.sparse, fit.weighted.weights
        parts = [fit.weighted.design(form) for form in fit.forms]
        is_dense = all(isinstance(part, np.ndarray) for part in parts)
        design = np.hstack(parts) if is_dense else sparse.hstack([*map(sparse.csr_array, parts)], format="csr")
        design = sparse.diags_array(np.sqrt(weights)) @ design
        penalty = scipy.linalg.block_diag(*(form.penalty() for form in fit.forms)) * weights.sum()
        normal = np.asarray(penalty + design.T @ design)
        sizes = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))
        both, design = np.outer(sizes, sizes), design @ sparse.diags_array(1 / sizes)
        return cls(fit, design, sizes, penalty / both, normal / both + _RIDGE * np.eye(len(sizes)))

    def by_noise(self, residuals: Array) -> Array:
        """How the values change without each district. This jackknife needs no model of the noise."""
        districts, weighted, changes = self.fit.sample.districts, residuals * np.sqrt(self.fit.weighted.weights), []
        for district in np.unique(districts):
            own = self.design[cells := np.flatnonzero(districts == district)]
            changes.append(np.linalg.solve(self.normal - own.T @ own, own.T @ weighted[cells]) / self.sizes)
        return np.asarray(np.array(changes).T * np.sqrt(1 - 1 / len(changes)))

    def by_gaps(self) -> Array:
        """What the fit would miss of its own waves in other phases, where no ground lies under them."""
        # Even steps could all be whole wavelengths.
        shares = np.random.default_rng(0).random(_PHASES)
        truths = np.array([np.hstack([_moved(form, share) for form in self.fit.forms]) for share in shares])
        missed = np.linalg.solve(self.normal, self.penalty @ (truths * self.sizes).T)
        return np.asarray(missed / self.sizes[:, None] / np.sqrt(_PHASES))


def _moved(form: Term, share: float) -> Array:
    if not isinstance(form, Waves):
        return np.zeros(len(form.values))
    return np.hstack([np.roll(curve.values, round(share * len(curve.values))) for curve in (form.along, form.across)])
