"""What the terms of a correction add to each zone: those that were only named, and the errors of those removed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.arrays import Array
from demcompare.registration.bias_sample import BiasSample
from demcompare.registration.biases import CELLS, KINDS
from demcompare.registration.coregistration import FITTED_CELLS
from demcompare.registration.correction import Correction
from demcompare.registration.frame import Frame
from demcompare.registration.naming import Naming
from demcompare.registration.term_errors import TermErrors
from demcompare.registration.term_fit import TermFit
from demcompare.registration.terms.term import Places, Term
from demcompare.registration.terms.terrain import Curvature
from demcompare.workflows.change.remaining_bias import ZoneBiases, ZoneTerrain
from demcompare.workflows.change.volumes import Volumes

_BY_POSITION = "tilt", "dome", "waves"
_SQUARES_AT_ONCE = 50_000


def removed_terms(correction: Correction | None) -> list[Term]:
    """Those that were fitted beyond the rigid motion."""
    return [term for term in correction.all_terms if term.fitted and term.kind != "tilt"] if correction else []


def sampled_cells(correction: Correction | None) -> int:
    """The errors of removed terms are those of a fit to about as many cells as they had."""
    return FITTED_CELLS if removed_terms(correction) else CELLS


def with_terms(
    biases: ZoneBiases, volumes: Volumes, terrain: ZoneTerrain, naming: Naming, correction: Correction | None
) -> tuple[ZoneBiases, Array]:
    """The biases with those that were named; and the variances that the removed terms add."""
    variances = np.zeros(len(volumes.areas))
    if naming.sample is None or naming.diagnosis is None:
        return biases, variances
    effects = _TermEffects(volumes, terrain, naming.sample, naming.frame)
    if correction and removed_terms(correction):
        variances = effects.variances_of_removed(correction)
    named = {kind: term for kind, term in naming.diagnosis.fit.terms.items() if kind in _BY_POSITION}
    further = {kind: effects.volumes_of(term) for kind, term in named.items() if kind not in biases.volumes}
    return replace(biases, volumes={**biases.volumes, **further}), variances


@dataclass(frozen=True)
class _TermEffects:
    """Each zone is taken square by square, with its mean height, gradient and curvature in all of them."""

    volumes: Volumes
    terrain: ZoneTerrain
    stable: BiasSample
    frame: Frame

    def volumes_of(self, term: Term) -> Array:
        """What the bias that a term would remove adds to each zone, beyond its mean on stable ground."""
        mean = term.effect(self.stable.places).mean()
        return np.asarray(mean * self.volumes.sums["valid_area"] - self._summed([term], term.values[:, None])[:, 0])

    def variances_of_removed(self, correction: Correction) -> Array:
        """What the removed terms add to the error of the rigid motion. It is large far from stable ground."""
        moves = correction.horizontal_determined
        fitted = {"shift": moves, "tilt": correction.tilt, "rotation": correction.rotation}
        start, removed = TermFit.start(self.stable), [self._for_sample(term) for term in removed_terms(correction)]
        motions = [next(KINDS[kind].forms(start.misfit())) for kind, is_fitted in fitted.items() if is_fitted]
        fit = start.plus(*motions, *removed).settled()
        whole, rigid = TermErrors.of(fit), TermErrors.of(TermFit(fit.weighted, fit.forms[: -len(removed)]))
        errors, of_motion = whole.by_noise(fit.residuals), rigid.by_noise(fit.residuals)
        errors[: len(of_motion)] -= of_motion
        squares = self._summed(fit.forms, np.hstack([errors, whole.by_gaps()])) ** 2
        # Where few districts decide it, the variance is itself unsure, as for Student's t.
        freedom = 3 * np.maximum(squares.sum(axis=1) ** 2 / np.maximum((squares**2).sum(axis=1), 1e-300), 1)
        return np.asarray(squares.sum(axis=1) * freedom / (freedom - 2))

    def _for_sample(self, term: Term) -> Term:
        """A saved term may come from another grid."""
        if not isinstance(term, Curvature):
            return term
        nearest = min(self.stable.places.curvature, key=lambda metres: abs(metres - term.smoothing))
        return term.model_copy(update={"smoothing": nearest})

    def _summed(self, forms: Sequence[Term], values: Array) -> Array:
        """The volume that the forms add to each zone, for each column of their values."""
        from scipy import sparse

        weights, sums, grid, stable = self.volumes.weights, self.volumes.sums, self.stable.grid, self.stable.places
        valid = np.maximum(sums["valid_area"], 1e-300)
        areas = weights.sums * (valid / np.maximum(weights.totals(), 1e-300))[weights.owners]
        heights, gradients = stable.height.mean() + self.terrain.height, np.array([sums["east"], sums["north"]]) / valid
        parts = np.split(values, np.cumsum([len(form.values) for form in forms])[:-1])
        summed, chance = np.zeros((len(valid), values.shape[1])), np.random.default_rng(0)
        for first in range(0, len(areas), _SQUARES_AT_ONCE):
            squares = slice(first, first + _SQUARES_AT_ONCE)
            owners = weights.owners[squares]
            # Any cell of each square, since their centres could all fall on the crests of a wave.
            edges = 1 << weights.levels[owners]
            cells = (axis[squares] * edges + chance.integers(edges) + 0.5 for axis in (weights.columns, weights.rows))
            east, north = self.frame.metres(*grid.transform.apply(*cells), grid.crs)
            curvature = dict.fromkeys(stable.curvature, self.terrain.curvature[owners] / self.stable.cell**2)
            places = Places(east, north, heights[owners], curvature, gradients[:, owners], of_reference=True)
            by_zone = sparse.csr_array((areas[squares], (owners - owners[0], np.arange(len(owners)))))
            for form, own in zip(forms, parts, strict=True):
                summed[owners[0] : owners[-1] + 1] += by_zone @ form.design(places) @ own
        return summed
