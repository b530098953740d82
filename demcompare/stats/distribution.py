"""Quantiles with hard bounds, from counts in bins; and the moments that follow from sums."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array


class Estimate(NamedTuple):
    """The truth lies from `low` to `high`. `value` assumes that each bin is evenly filled."""

    value: float
    low: float
    high: float

    @property
    def bound(self) -> float:
        return max(self.value - self.low, self.high - self.value)


def _quantile(order_statistic: Callable[[int], Estimate], n: int, probability: float) -> Estimate:
    """Linear between order statistics, as NumPy does by default."""
    position = (n - 1) * probability
    rank = math.floor(position)
    first = order_statistic(rank)
    if position == rank:
        return first
    second, share = order_statistic(rank + 1), position - rank
    return Estimate(*(a + (b - a) * share for a, b in zip(first, second, strict=True)))


@dataclass(frozen=True)
class Distribution:
    """Values `centre + offset`, with the offsets counted in closed, disjoint, rising bins.

    A bin whose ends are equal holds one known value, so exact data is a special case.
    """

    centre: float
    lows: Array
    highs: Array
    counts: Array

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.counts)

    @property
    def n(self) -> int:
        return int(self._cumulative[-1]) if len(self.counts) else 0

    def quantile(self, probability: float) -> Estimate:
        offsets = _quantile(self._order_statistic, self.n, probability)
        return Estimate(*(self.centre + offset for offset in offsets))

    def _order_statistic(self, rank: int) -> Estimate:
        index = np.searchsorted(self._cumulative, rank, side="right")
        low, high, count = float(self.lows[index]), float(self.highs[index]), int(self.counts[index])
        earlier = rank - (int(self._cumulative[index]) - count)
        return Estimate(low + (high - low) * (earlier + 0.5) / count, low, high)

    def count_below(self, values: Array) -> Array:
        """How many values lie below each of these, taking each bin as evenly filled."""
        offsets = values - self.centre
        index = np.minimum(np.searchsorted(self.highs, offsets), len(self.counts) - 1)
        low, high = self.lows[index], self.highs[index]
        share = np.where(offsets > high, 1, np.clip((offsets - low) / np.where(high > low, high - low, 1), 0, 1))
        return np.asarray(np.round(self._cumulative[index] - self.counts[index] * (1 - share)))

    def distances(self, origin: float) -> Distances:
        """The distribution of abs(value - origin)."""
        shift = self.centre - origin
        return Distances(self.lows + shift, self.highs + shift, self.counts)

    def bins_around(self, ranges: Sequence[tuple[float, float]]) -> Array:
        """Flags the bins of more than one possible value that touch any of these ranges of values."""
        touched = np.zeros(len(self.counts), bool)
        for low, high in ranges:
            slack = 4 * math.ulp(max(abs(low), abs(high), abs(self.centre)))
            touched |= (self.highs >= low - self.centre - slack) & (self.lows <= high - self.centre + slack)
        return np.asarray(touched & (self.highs > self.lows))

    def replacing(self, replaced: Array, lows: Array, highs: Array, counts: Array) -> Distribution:
        """The distribution with finer bins in the place of the flagged ones."""
        kept = ~replaced
        lows = np.concatenate([self.lows[kept], lows])
        order = np.argsort(lows, kind="stable")
        highs = np.concatenate([self.highs[kept], highs])[order]
        return Distribution(self.centre, lows[order], highs, np.concatenate([self.counts[kept], counts])[order])


class Overlaid(Distribution):
    """The bins of several distributions, which overlap and are in no order. It gives only quantiles and distances."""

    @classmethod
    def of(cls, parts: Sequence[Distribution], centre: float) -> Overlaid:
        lows = np.concatenate([part.lows + (part.centre - centre) for part in parts])
        highs = np.concatenate([part.highs + (part.centre - centre) for part in parts])
        return cls(centre, lows, highs, np.concatenate([part.counts for part in parts]))

    @cached_property
    def _above_the_lowest(self) -> tuple[float, Distances]:
        lowest = float(self.lows.min())
        return lowest, Distances(self.lows - lowest, self.highs - lowest, self.counts)

    def quantile(self, probability: float) -> Estimate:
        lowest, distances = self._above_the_lowest
        return Estimate(*(self.centre + (lowest + distance) for distance in distances.quantile(probability)))


class Distances:
    """Absolute values. Bins from the two sides overlap here, so ranks are bracketed by their ends."""

    def __init__(self, lows: Array, highs: Array, counts: Array) -> None:
        self._lows, self._highs, self._counts = lows, highs, counts
        self._nearest = np.maximum(np.maximum(lows, -highs), 0.0)
        self._farthest = np.maximum(-lows, highs)
        self._by_nearest, self._by_farthest = self._ranked(self._nearest), self._ranked(self._farthest)
        self._curves: dict[tuple[float, float], tuple[Array, Array]] = {}

    def _ranked(self, ends: Array) -> tuple[Array, Array]:
        order = np.argsort(ends, kind="stable")
        return ends[order], np.cumsum(self._counts[order])

    def quantile(self, probability: float) -> Estimate:
        return _quantile(self._order_statistic, int(self._by_nearest[1][-1]), probability)

    def _order_statistic(self, rank: int) -> Estimate:
        low, high = (
            float(ends[np.searchsorted(cumulative, rank, side="right")])
            for ends, cumulative in (self._by_nearest, self._by_farthest)
        )
        if low == high:
            return Estimate(low, low, high)
        # Neighbouring ranks mostly share their bracket.
        if (low, high) not in self._curves:
            self._curves[low, high] = self._curve(low, high)
        ends, cumulative = self._by_farthest
        passed = np.searchsorted(ends, low)
        wanted = rank + 0.5 - (int(cumulative[passed - 1]) if passed else 0)
        return Estimate(float(np.interp(wanted, *self._curves[low, high])), low, high)

    def _curve(self, low: float, high: float) -> tuple[Array, Array]:
        """Counts within distances from `low` to `high`, of the bins that reach there; and those distances."""
        involved = np.flatnonzero((self._farthest >= low) & (self._nearest <= high))
        lows, highs, counts = self._lows[involved], self._highs[involved], self._counts[involved]
        # The count within a distance is linear between the bins' ends, and jumps at a known value.
        wide = highs > lows
        points, point_counts = np.abs(lows[~wide]), counts[~wide]
        order = np.argsort(points)
        knots = np.unique(np.clip(np.abs(np.concatenate([lows, highs, [low, high]])), low, high))
        spread = np.minimum(highs[wide], knots[:, None]) - np.maximum(lows[wide], -knots[:, None])
        smooth = (np.maximum(spread, 0) / (highs - lows)[wide] * counts[wide]).sum(axis=1)
        steps = np.concatenate([[0], np.cumsum(point_counts[order])])
        before, after = (steps[np.searchsorted(points[order], knots, side)] for side in ("left", "right"))
        return np.column_stack([smooth + before, smooth + after]).ravel(), np.repeat(knots, 2)


@dataclass(frozen=True)
class Moments:
    """Sums over at least one value. Powers are of offsets from a nearby centre, so little cancels."""

    n: int
    centre: float
    powers: tuple[float, ...]
    """The sums of the offsets to the powers 1 to 4."""
    absolute: float
    """The sum of the absolute values."""
    lowest: float
    highest: float
    """The extreme offsets."""

    @classmethod
    def binned(cls, distribution: Distribution) -> Moments:
        """The moments with every value at the middle of its bin. They are exact where each bin holds one value."""
        middles, counts, centre = (distribution.lows + distribution.highs) / 2, distribution.counts, distribution.centre
        powers = tuple(float((counts * middles**power).sum()) for power in (1, 2, 3, 4))
        absolute = float((counts * np.abs(middles + centre)).sum())
        return cls(distribution.n, centre, powers, absolute, float(middles[0]), float(middles[-1]))

    @classmethod
    def joined(cls, parts: Sequence[Moments], centre: float) -> Moments:
        powers = np.zeros(4)
        for part in parts:
            sums, shift = (part.n, *part.powers), part.centre - centre
            for power in range(1, 5):
                powers[power - 1] += sum(math.comb(power, k) * sums[k] * shift ** (power - k) for k in range(power + 1))
        lowest = min(part.lowest + (part.centre - centre) for part in parts)
        highest = max(part.highest + (part.centre - centre) for part in parts)
        n, absolute = sum(part.n for part in parts), sum(part.absolute for part in parts)
        return cls(n, centre, tuple(powers), absolute, lowest, highest)

    def figures(self) -> dict[str, float]:
        """The figures that follow from the sums. NaN stands for one that is undefined."""
        n = self.n
        with np.errstate(all="ignore"):
            s1, s2, s3, s4 = np.array(self.powers) / n
            constant = self.lowest == self.highest
            m2 = 0.0 if constant else max(s2 - s1**2, 0.0)
            m3 = s3 - 3 * s1 * s2 + 2 * s1**3
            m4 = s4 - 4 * s1 * s3 + 6 * s1**2 * s2 - 3 * s1**4
            mean = self.centre + (self.lowest if constant else s1)
            return {
                "min": self.centre + self.lowest,
                "max": self.centre + self.highest,
                "mean": mean,
                "std": math.sqrt(m2 * n / (n - 1)) if n > 1 else math.nan,
                "rmse": math.hypot(mean, math.sqrt(m2)),
                "mae": self.absolute / n,
                "skewness": m3 / m2**1.5 if m2 > 0 else math.nan,
                "kurtosis": m4 / m2**2 - 3 if m2 > 0 else math.nan,
            }
