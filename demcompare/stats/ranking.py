"""Ranks with ties, Friedman's test, and each model's own noise (the DEMIX exercise: Bielski and others 2024)."""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.records import Number, Record

ALPHA = 0.05


def ranks_of(values: Array, tolerances: Array | float = 0.0) -> Array:
    """Each row's ranks, from 1. All within the tolerance above the lowest that is left share their mean rank."""
    order = np.argsort(values, axis=1, kind="stable")
    ordered, count = np.take_along_axis(values, order, axis=1), values.shape[1]
    firsts, lowest = np.zeros(values.shape, np.int64), ordered[:, 0]
    for place in range(1, count):
        # Sums differ in their last digits between runs, and that must not break a tie.
        tied = ordered[:, place] <= lowest + tolerances + 1e-9 * np.abs(lowest)
        firsts[:, place] = np.where(tied, firsts[:, place - 1], place)
        lowest = np.where(tied, lowest, ordered[:, place])
    sizes, ranks = (firsts[:, :, None] == firsts[:, None]).sum(axis=2), np.empty(values.shape)
    np.put_along_axis(ranks, order, firsts + (sizes + 1) / 2, axis=1)
    return ranks


class Friedman(Record):
    """The test of whether all models are alike."""

    chi2: Number
    p_value: Number
    rankings: int
    critical_difference: Number
    """If it rejects, two models differ when their mean ranks are further apart than this."""

    @classmethod
    def of(cls, ranks: Array) -> Friedman:
        rankings, count = ranks.shape
        alike = rankings * count * (count + 1) ** 2 / 4
        spread = float((ranks**2).sum() - alike)
        chi2 = (count - 1) * ((ranks.sum(axis=0) ** 2).sum() - rankings * alike) / spread if spread > 0 else 0.0
        normal = scipy.special.ndtri(1 - ALPHA / (count * (count - 1)))
        critical = normal * math.sqrt(count * (count + 1) / 6 / rankings)
        p_value = scipy.special.chdtrc(count - 1, max(chi2, 0))
        return cls(chi2=chi2, p_value=p_value, rankings=rankings, critical_difference=critical)

    def tells_apart(self, first: float, second: float) -> bool:
        """Whether two mean ranks differ significantly."""
        rejects = self.p_value is not None and self.p_value < ALPHA
        return rejects and abs(first - second) > (self.critical_difference or 0)


def three_cornered_hat(covariance: Array) -> Array:
    """Each of three or more models' own variance, from the covariance of their differences to any one surface."""
    first, second = np.array([*itertools.combinations(range(len(covariance)), 2)]).T
    variances = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
    design = np.eye(len(covariance))[first] + np.eye(len(covariance))[second]
    return np.asarray(np.linalg.lstsq(design, variances, rcond=None)[0])
