"""95% intervals from checkpoints that are independent of each other. Their order does not matter."""

from __future__ import annotations

import math

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.stats.bootstrap import SAMPLES, Bootstrap, Ends, Spread, widest
from demcompare.stats.statistics import LINEAR_ERRORS, NMAD_FACTOR

_TAIL = 0.025
_LEAST_POINTS = 5


def of_points(dh: Array) -> tuple[Ends, Bootstrap]:
    if (n := len(dh)) < _LEAST_POINTS:
        reason = f"An interval takes at least {_LEAST_POINTS} points."
        return {}, Bootstrap(method="points", units=n, open_ends=reason)
    dh, chance = np.sort(dh), np.random.default_rng(0)
    parts = [
        _moments(dh[chance.integers(n, size=(len(samples), n))])
        for samples in np.array_split(np.arange(SAMPLES), 1 + n // 500)
    ]
    # The estimate itself comes last (Höhle 5).
    parts.append(_moments(dh[None]))
    drawn = {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}
    # The ranks leave out that the median is uncertain too, which matters if the errors are skewed.
    ranked = _between_ranks(np.sort(np.abs(dh - np.median(dh))), 0.5, floor=0.0)
    mad = widest(ranked, tuple(np.quantile(drawn["mad"], [_TAIL, 1 - _TAIL])))
    ends = {
        "mean": _of_average(drawn["mean"], n),
        "mae": _of_size(drawn["mae"], n),
        "rmse": _roots(_of_size(drawn["square"], n)),
        "std": _roots(_of_size(drawn["variance"], n)),
        "median": _between_ranks(dh, 0.5),
        "mad": mad,
        "nmad": (NMAD_FACTOR * mad[0], NMAD_FACTOR * mad[1]),
        **{name: _between_ranks(np.sort(np.abs(dh)), share, floor=0.0) for name, share in LINEAR_ERRORS.items()},
    }
    needed = [
        f"{name.upper()} takes {points_to_bound(share)}"
        for name, share in {"median": 0.5, **LINEAR_ERRORS}.items()
        if math.isinf(ends[name][1])
    ]
    return ends, Bootstrap(
        method="points",
        units=n,
        std=Spread.of(np.sqrt(drawn["variance"][0])),
        mad=Spread.of(drawn["mad"][0]),
        open_ends=f"The truth may lie above the largest of {n} errors. To bound it, {', '.join(needed)} points."
        if needed
        else None,
    )


def points_to_bound(share: float) -> int:
    """The fewest errors whose largest lies above that quantile in 97.5% of surveys."""
    return math.ceil(math.log(_TAIL) / math.log(share))


def _between_ranks(ordered: Array, share: float, floor: float = -math.inf) -> tuple[float, float]:
    """The number of errors below a quantile is binomial, whatever their distribution."""
    at_most = scipy.special.bdtr(np.arange(len(ordered) + 1), len(ordered), share)
    padded = np.concatenate([[floor], ordered, [math.inf]])
    return padded[np.searchsorted(at_most, _TAIL, side="right")], padded[np.searchsorted(at_most, 1 - _TAIL) + 1]


def _moments(samples: Array) -> dict[str, Array]:
    """Each figure that is an average, and its standard error, for each row."""
    n = samples.shape[1]
    averaged = {
        "mean": samples,
        "mae": np.abs(samples),
        "square": samples**2,
        "variance": (samples - samples.mean(axis=1, keepdims=True)) ** 2 * (n / (n - 1)),
    }
    mad = np.median(np.abs(samples - np.median(samples, axis=1, keepdims=True)), axis=1)
    found = {
        name: np.array([each.mean(axis=1), each.std(axis=1) / math.sqrt(n - 1)]) for name, each in averaged.items()
    }
    return found | {"mad": mad[None]}


def _of_average(drawn: Array, n: int) -> tuple[float, float]:
    """The bootstrap-t, which follows the skew that blunders bring; and at least Student's interval."""
    values, errors = drawn
    value, error, student = values[-1], errors[-1], scipy.special.stdtrit(n - 1, 1 - _TAIL)
    # A sample of equal errors, as of whole metres, says nothing about the ratio.
    varied = errors > 1e-9 * error
    ratios = (values[varied] - value) / errors[varied] if varied.any() else np.zeros(1)
    low, high = np.quantile(ratios, [_TAIL, 1 - _TAIL])
    return value - error * max(high, student), value - error * min(low, -student)


def _of_size(drawn: Array, n: int) -> tuple[float, float]:
    """Of an average of positive terms. Their skew makes the lower end the nearer one."""
    values, errors = drawn
    relative = scipy.special.stdtrit(n - 1, 1 - _TAIL) * errors[-1] / values[-1] if values[-1] else 0.0
    low = min(values[-1] * math.exp(-relative), float(np.quantile(values, _TAIL)))
    return low, max(_of_average(drawn, n)[1], values[-1] * math.exp(relative))


def _roots(ends: tuple[float, float]) -> tuple[float, float]:
    return math.sqrt(ends[0]), math.sqrt(ends[1])
