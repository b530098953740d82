"""Rules for gross errors (Höhle, Jacobsen, Saati), from the distribution alone."""

import itertools
import math
from typing import Any

import numpy as np
from pydantic import Field

from demcompare.arrays import Array
from demcompare.records import Number, Record
from demcompare.stats.distribution import Distribution, Moments
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import NMAD_FACTOR, ErrorBound, Statistics, describe, median_and_mad, quantile_figures

_PERCENTS = np.arange(50, 101)


class Rule(Record):
    """Flags abs(dh - centre) > threshold."""

    centre: Number
    threshold: Number
    count: int
    count_bound: int
    """How far `count` can be from the true count for this threshold; 0 if it is exact."""
    fraction: Number
    remaining: Statistics
    """Its sums come from the sketch's bins, unless nothing is flagged or the errors are few."""


class SaatiRule(Rule):
    """It also cuts deep into clean, normal errors: what remains is the core, not the DEM without blunders."""

    quantile: int | None
    lambda_: Number = Field(alias="lambda")
    distances: list[Number]
    """The quantiles 50% to 100% of abs(dh - median)."""
    line: list[Number]
    """The robust line through them, at 50% and at 100%."""


def _reach(threshold: float) -> float:
    # Sums differ in their last digits between block sizes, and that must not move an error that equals the cut.
    return threshold * (1 + 1e-12) if math.isfinite(threshold) else math.inf


def flags(dh: Array, centre: float, threshold: float) -> Array:
    distances = dh - centre
    return np.asarray(np.abs(distances, out=distances) > _reach(threshold))


def moment_rules(moments: Moments, sigma_spec: float | None) -> dict[str, tuple[float, float]]:
    """The centre and threshold of each rule that follows from sums."""
    figures = moments.figures()
    rules = {"3rmse": (0.0, 3 * figures["rmse"])} | ({"3sigma": (0.0, 3 * sigma_spec)} if sigma_spec else {})
    return rules | {f"{times}std": (figures["mean"], times * figures["std"]) for times in (5, 10)}


def cuts(moments: Moments, sigma_spec: float | None) -> list[float]:
    rules = moment_rules(moments, sigma_spec).values()
    return [centre + side * _reach(size) for centre, size in rules for side in (-1, 1) if math.isfinite(size)]


def saati_lambda(percent: int) -> float:
    return math.sqrt(4 / (9 * (1 - percent / 100)))


def gross_errors(sketch: Sketch, sigma_spec: float | None) -> dict[str, SaatiRule | Rule]:
    rules = {name: Rule(**_applied(sketch, *rule)) for name, rule in moment_rules(sketch.moments, sigma_spec).items()}
    return {**rules, "saati": saati_rule(sketch)}


def saati_rule(sketch: Sketch) -> SaatiRule:
    median, mad = median_and_mad(sketch.distribution)
    from_median = sketch.distribution.distances(median.value)
    distances = np.array([from_median.quantile(percent / 100).value for percent in _PERCENTS.tolist()])
    first, second = np.triu_indices(len(_PERCENTS), 1)
    rises = (distances[second] - distances[first]) / (second - first)
    residuals = distances - (distances[first, None] + rises[:, None] * (np.arange(len(_PERCENTS)) - first[:, None]))
    medians = np.median(residuals**2, axis=1)
    best = residuals[medians.argmin()]
    outlying = best > 2.5 * NMAD_FACTOR * (1 + 5 / 49) * math.sqrt(medians.min()) + 1e-12 * distances[-1]
    quantile = int(_PERCENTS[np.flatnonzero(~outlying)[-1]]) + 1 if outlying[-1] else None
    factor = saati_lambda(quantile) if quantile is not None and quantile < 100 else math.nan
    fields: dict[str, Any] = _applied(sketch, median.value, factor * mad.value) | {"lambda": factor}
    line = (distances - best)[[0, -1]]
    return SaatiRule(**fields, quantile=quantile, distances=distances.tolist(), line=line.tolist())


def _applied(sketch: Sketch, centre: float, threshold: float) -> dict[str, Any]:
    whole = sketch.distribution
    reach = _reach(threshold)
    low, high = centre - reach - whole.centre, centre + reach - whole.centre
    inside = (whole.lows >= low) & (whole.highs <= high)
    split = np.flatnonzero(~inside & (whole.highs >= low) & (whole.lows <= high))
    shares = (np.minimum(whole.highs, high) - np.maximum(whole.lows, low))[split] / (whole.highs - whole.lows)[split]

    def keeping(shares: Any) -> Distribution:
        counts = whole.counts * inside
        counts[split] = np.round(whole.counts[split] * shares)
        return Distribution(whole.centre, whole.lows[counts > 0], whole.highs[counts > 0], counts[counts > 0])

    kept = keeping(shares)
    remaining = describe(sketch if kept.n == whole.n else Sketch(kept, Moments.binned(kept)) if kept.n else None)
    # The bounds must hold however the values of a split bin fall.
    extremes = [keeping(np.array(choice)) for choice in itertools.product((0, 1), repeat=len(split))]
    if len(split) and kept.n:
        figures = [quantile_figures(extreme) for extreme in extremes if extreme.n]
        bounds = {
            name: max(abs(end - remaining[name]) for case in figures for end in case[name]) for name in figures[0]
        }
        remaining["error_bound"] = ErrorBound(**bounds)
    return {
        "centre": centre,
        "threshold": threshold,
        "count": whole.n - kept.n,
        "count_bound": max(abs(extreme.n - kept.n) for extreme in extremes),
        "fraction": 1 - kept.n / whole.n,
        "remaining": Statistics(**remaining),
    }
