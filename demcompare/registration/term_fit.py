"""Terms fitted together to a sample, robustly, and how well they predict ground that they were not fitted to."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.registration.bias_sample import FOLDS, BiasSample
from demcompare.registration.robust import biweights, densest, scales_by_slope
from demcompare.registration.terms.rigid import Offset
from demcompare.registration.terms.term import Design, Misfit, Places, Term

_RIDGE, _YIELDING_RIDGE = 1e-10, 1e-5
"""A term with the larger leaves to the others what they can explain as well."""
_MOST_ITERATIONS, _SETTLED = 15, 0.02
_RICHER = 2.0
"""A richer form must be better by so many standard errors."""


class Gain(NamedTuple):
    """How much better one fit predicts held-out ground than another."""

    variance: float
    significance: float
    """In standard errors, between districts."""


@dataclass(frozen=True)
class _Weighted:
    """The sample under one set of weights. What it works out for a term is kept, since many fits share terms."""

    sample: BiasSample
    places: Places
    weights: Array
    designs: dict[int, tuple[Term, Design]] = field(default_factory=dict)
    products: dict[tuple[int, int], Array] = field(default_factory=dict)

    @functools.cached_property
    def folds(self) -> list[slice]:
        return list(itertools.starmap(slice, itertools.pairwise(np.searchsorted(self.sample.folds, range(FOLDS + 1)))))

    def design(self, term: Term | None) -> Design:
        """For None, what is to be explained."""
        if term is None:
            return -self.sample.dh[:, None]
        if id(term) not in self.designs:
            self.designs[id(term)] = term, term.design(self.places)
        return self.designs[id(term)][1]

    def product(self, first: Term, second: Term | None) -> Array:
        """The weighted products of their columns, in each fold."""
        if (key := (id(first), id(second))) not in self.products:
            left, right = self.design(first), self.design(second)
            parts: list[Any] = [left[fold].T @ _times(right[fold], self.weights[fold]) for fold in self.folds]
            self.products[key] = np.array([part if isinstance(part, np.ndarray) else part.toarray() for part in parts])
            self.products[key[::-1]] = self.products[key].transpose(0, 2, 1)
        return self.products[key]


def _times(design: Design, weights: Array) -> Design:
    return design * weights[:, None] if isinstance(design, np.ndarray) else design.multiply(weights[:, None]).tocsr()


@dataclass(frozen=True)
class TermFit:
    """Weighted least squares of an offset and some forms. `settled` makes it robust."""

    weighted: _Weighted
    forms: tuple[Term, ...]

    @classmethod
    def start(cls, sample: BiasSample) -> TermFit:
        """An offset alone, on the commonest error."""
        return cls(_Weighted(sample, sample.places, _weights(densest(sample.dh) - sample.dh, sample)), (Offset(),))

    @property
    def sample(self) -> BiasSample:
        return self.weighted.sample

    @property
    def places(self) -> Places:
        return self.weighted.places

    @property
    def kinds(self) -> list[str]:
        return [form.kind for form in self.forms]

    def plus(self, *forms: Term) -> TermFit:
        return TermFit(self.weighted, (*self.forms, *forms))

    def without(self, kind: str) -> TermFit:
        return TermFit(self.weighted, tuple(form for form in self.forms if form.kind != kind))

    def on(self, places: Places) -> TermFit:
        """The same forms and weights, with another view of the terrain."""
        return TermFit(_Weighted(self.sample, places, self.weighted.weights), self.forms)

    @functools.cached_property
    def _equations(self) -> tuple[Array, Array, Array]:
        """The normal matrix and its right side for each fold, and the penalty."""
        weighted, forms = self.weighted, self.forms
        matrices = np.block([[weighted.product(first, second) for second in forms] for first in forms])
        sides = np.hstack([weighted.product(form, None)[..., 0] for form in forms])
        diagonal, penalty = matrices.sum(axis=0).diagonal(), np.zeros(matrices.shape[1:])
        for form, own in zip(forms, self._columns, strict=True):
            ridge = (_YIELDING_RIDGE if form.spans else _RIDGE) * diagonal[own] + (diagonal[own] == 0) * _RIDGE
            penalty[own, own] = form.penalty() * weighted.weights.sum() + np.diag(ridge)
        return matrices, sides, penalty

    @functools.cached_property
    def _columns(self) -> list[slice]:
        ends = itertools.accumulate((self.weighted.design(form).shape[1] for form in self.forms), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def _solved(self, without_fold: int | None = None) -> Array:
        matrices, sides, penalty = self._equations
        used = np.arange(FOLDS) != without_fold
        matrix = matrices[used].sum(axis=0) + penalty
        sizes = np.sqrt(matrix.diagonal())
        return np.asarray(np.linalg.solve(matrix / sizes / sizes[:, None], sides[used].sum(axis=0) / sizes) / sizes)

    @functools.cached_property
    def values(self) -> Array:
        return self._solved()

    @functools.cached_property
    def terms(self) -> dict[str, Term]:
        """The fitted ones, by kind."""
        return {
            form.kind: form.with_values(self.values[own]) for form, own in zip(self.forms, self._columns, strict=True)
        }

    @functools.cached_property
    def effects(self) -> dict[str, Array]:
        """What each term adds to the cells' dh."""
        pairs = zip(self.forms, self._columns, strict=True)
        return {form.kind: self.weighted.design(form) @ self.values[own] for form, own in pairs}

    @functools.cached_property
    def residuals(self) -> Array:
        """What more would have to be added."""
        return np.asarray(-self.sample.dh - sum(self.effects.values()))

    @functools.cached_property
    def held_out(self) -> Array:
        """Each cell's residual under the fit to the other folds."""
        residuals = -self.sample.dh
        for number, fold in enumerate(self.weighted.folds):
            values = self._solved(number)
            for form, own in zip(self.forms, self._columns, strict=True):
                residuals[fold] -= self.weighted.design(form)[fold] @ values[own]
        return np.asarray(residuals)

    def gain_over(self, other: TermFit) -> Gain:
        """Both must have the same weights."""
        weights, districts = self.weighted.weights, self.sample.districts
        gains = np.bincount(districts, weights * (other.held_out**2 - self.held_out**2))[np.bincount(districts) > 0]
        error = gains.std() * np.sqrt(len(gains)) + 1e-300
        return Gain(float(gains.sum() / weights.sum()), float(gains.sum() / error))

    def settled(self) -> TermFit:
        """With the weights that its own residuals call for."""
        fit = self
        for _ in range(_MOST_ITERATIONS):
            last, weights = fit, _weights(fit.residuals, self.sample)
            fit = TermFit(replace(fit.weighted, weights=weights, products={}), self.forms)
            if weights @ (fit.residuals - last.residuals) ** 2 <= _SETTLED**2 * (weights @ fit.residuals**2):
                break
        return fit

    def misfit(self, least: float = 0.0) -> Misfit:
        return Misfit(self.places, self.residuals, self.weighted.weights, self.sample.folds, self.sample.cell, least)

    def with_best(self, forms: Iterable[Term]) -> TermFit:
        """With the first of these forms, or the next for as long as that is surely better. Itself if there is none."""
        best = self
        for form in forms:
            richer = self.plus(form)
            if best is not self and richer.gain_over(best).significance < _RICHER:
                break
            best = richer
            if best.gain_over(self).variance <= 0:
                break
        return best


def _weights(residuals: Array, sample: BiasSample) -> Array:
    return biweights(residuals, scales_by_slope(residuals, sample.places.gradient.T))
