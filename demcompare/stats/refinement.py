"""Exact quantiles in bounded memory, by looking again into the few bins that decide them.

The sketch tells which bin each wanted order statistic is in. A further pass keeps only the values in those bins,
about 3% of all. If even those are too many to hold, it counts them in finer bins, and another pass looks into the
few of those that matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import RunError
from demcompare.kernels.errors import NO_KEY
from demcompare.stats.distribution import Distribution
from demcompare.stats.sketch import keys_of
from demcompare.stats.statistics import LINEAR_ERRORS, OCTILES, quantile_figures
from demcompare.stats.tally import Tally

MOST_VALUES = 1 << 22
"""If the bins hold more values than this, they are subdivided and the parts looked into in turn."""
_SUBDIVISIONS = 1 << 14


@dataclass(frozen=True)
class Refinement:
    """Which bins a further pass looks into."""

    lows: Array
    highs: Array
    subdivide: bool

    @classmethod
    def needed_for(
        cls, distribution: Distribution, thresholds: Sequence[float] = (), shares: Sequence[float] = ()
    ) -> Refinement | None:
        """None if the figures, these quantiles, and the counts on each side of the thresholds, are exact already."""
        figures = quantile_figures(distribution)
        median, mad = figures["median"], figures["mad"]
        ranges = [(median.low - mad.high, median.high - mad.low), (median.low + mad.low, median.high + mad.high)]
        ranges = ranges if mad.bound else []
        for size in (*(figures[name] for name in LINEAR_ERRORS), *map(distribution.distances(0.0).quantile, shares)):
            if size.bound:
                ranges += [(size.low, size.high), (-size.high, -size.low)]
        ranges += [estimate[1:] for estimate in map(distribution.quantile, (*OCTILES, *shares)) if estimate.bound]
        # A quantile lies between two order statistics, whose bins may be apart from its own range.
        flagged = _with_neighbours(distribution, ranges) | distribution.bins_around([(t, t) for t in thresholds])
        if not flagged.any():
            return None
        crowded = distribution.counts[flagged].sum() > MOST_VALUES
        return cls(distribution.lows[flagged], distribution.highs[flagged], bool(crowded))

    def wanted_keys(self) -> Array:
        wanted = np.zeros(NO_KEY + 1, bool)
        wanted[keys_of(self.lows)] = True
        return wanted

    def tally(self, offsets: Array) -> Tally:
        """Finer bins, with their true ends, for those offsets that lie in the chosen bins."""
        values, counts = np.unique(offsets, return_counts=True)
        bins = np.searchsorted(self.lows, values, side="right") - 1
        inside = (bins >= 0) & (values <= self.highs[bins])
        values, counts, bins = values[inside], counts[inside], bins[inside]
        if not self.subdivide:
            order = np.argsort(values.view(np.int64), kind="stable")
            return Tally.of(values.view(np.int64)[order], counts[order])
        share = (values - self.lows[bins]) / (self.highs - self.lows)[bins]
        parts = bins * (_SUBDIVISIONS + 1) + (share * _SUBDIVISIONS).astype(np.int64)
        keys, starts, sizes = np.unique(parts, return_index=True, return_counts=True)
        totals = np.add.reduceat(counts, starts)
        return Tally.of(keys, totals, lows=values[starts], highs=values[starts + sizes - 1])

    def applied(self, distribution: Distribution, tally: Tally) -> Distribution:
        """The tally must hold the very values that the distribution counted."""
        replaced = np.isin(distribution.lows, self.lows)
        if tally.counts.sum() != distribution.counts[replaced].sum():
            raise RunError("An input gave other values on its second read. Run again when nothing is writing to it.")
        if self.subdivide:
            return distribution.replacing(replaced, tally.lows[:, 0], tally.highs[:, 0], tally.counts)
        values = tally.keys.view(np.float64)
        return distribution.replacing(replaced, values, values, tally.counts)


def _with_neighbours(distribution: Distribution, ranges: Sequence[tuple[float, float]]) -> Array:
    flagged = distribution.bins_around(ranges)
    last = len(flagged) - 1
    for low, high in ranges:
        before = np.searchsorted(distribution.highs, low - distribution.centre) - 1
        after = np.searchsorted(distribution.lows, high - distribution.centre, side="right")
        flagged[np.clip([before, after], 0, last)] = True
    return np.asarray(flagged & (distribution.highs > distribution.lows))
