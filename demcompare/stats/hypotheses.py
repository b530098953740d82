"""Tests of a specified accuracy, and the checkpoints that they need (Höhle 6)."""

import math

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.records import Number, Record

_SHARE = 0.683


class Verdict(Record):
    passed: bool
    statistic: Number
    """The variance in m², or the count of errors under the specified accuracy."""
    critical: int | Number
    p_value: Number


class BiasTest(Record):
    """Student's t test of whether the mean differs from zero."""

    t: Number
    p_value: Number
    significant: bool


class PointTests(Record):
    bias_test: BiasTest | None = None
    variance_test: Verdict | None = None
    quantile_test: Verdict | None = None


def critical_variance(n: Array, sigma_spec: float, alpha: float) -> Array:
    return np.asarray(sigma_spec**2 * scipy.special.chdtri(n - 1, 1 - alpha) / (n - 1))


def _at_least(count: Array, n: Array, share: float) -> Array:
    """P(Y >= count) for a binomial Y."""
    tail = scipy.special.betainc(np.maximum(count, 1), np.maximum(n - count + 1, 1), share)
    return np.where(count > n, 0.0, np.where(count < 1, 1.0, tail))


def critical_count(n: Array, alpha: float) -> Array:
    """The smallest c with P(Y >= c) <= alpha."""
    low, high = np.zeros_like(n), n + 1
    while (high - low > 1).any():
        middle = (low + high) // 2
        rare = _at_least(middle, n, _SHARE) <= alpha
        low, high = np.where(rare, low, middle), np.where(rare, middle, high)
    return np.asarray(high)


def variance_power(n: Array, sigma_spec: float, sigma: float, alpha: float) -> Array:
    """The chance of passing, for normal errors with this sigma."""
    return np.asarray(scipy.special.chdtr(n - 1, critical_variance(n, sigma_spec, alpha) * (n - 1) / sigma**2))


def share_within(sigma_spec: float, sigma: float) -> float:
    return math.erf(sigma_spec / sigma / math.sqrt(2))


def quantile_power(n: Array, sigma_spec: float, sigma: float, alpha: float) -> Array:
    return _at_least(critical_count(n, alpha) + 1, n, share_within(sigma_spec, sigma))


def quantile_level(n: Array, alpha: float) -> Array:
    """The chance of passing when exactly 68.3% of all errors are within the specified accuracy."""
    return _at_least(critical_count(n, alpha) + 1, n, _SHARE)


def arcsine_sample_size(sigma_spec: float, sigma: float, alpha: float, beta: float) -> float:
    gap = math.asin(math.sqrt(round(share_within(sigma_spec, sigma), 3))) - math.asin(math.sqrt(_SHARE))
    normal = scipy.special.ndtri(alpha) + scipy.special.ndtri(beta)
    return float(np.ceil((normal / (2 * gap)) ** 2)) if gap > 0 else math.inf


def variance_test(n: int, std: float, sigma_spec: float, alpha: float) -> Verdict:
    critical = float(critical_variance(np.array(n), sigma_spec, alpha))
    p_value = scipy.special.chdtr(n - 1, (n - 1) * (std / sigma_spec) ** 2)
    return Verdict(passed=std**2 < critical, statistic=std**2, critical=critical, p_value=p_value)


def quantile_test(n: int, within: int, alpha: float) -> Verdict:
    critical, p_value = int(critical_count(np.array(n), alpha)), float(_at_least(np.array(within), np.array(n), _SHARE))
    return Verdict(passed=within > critical, statistic=within, critical=critical, p_value=p_value)


def bias_test(n: int, mean: float, std: float, alpha: float) -> BiasTest:
    t = mean / std * math.sqrt(n) if std else math.copysign(math.inf, mean) if mean else 0.0
    p_value = float(2 * scipy.special.stdtr(n - 1, -abs(t)))
    return BiasTest(t=t, p_value=p_value, significant=p_value < alpha)
