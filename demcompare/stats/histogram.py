"""A histogram of the errors, with exact counts, from their sketch."""

import math

import numpy as np

from demcompare.kernels.errors import LOWEST_EXPONENT, MANTISSA_BITS
from demcompare.records import Record
from demcompare.stats.distribution import Distribution
from demcompare.stats.statistics import NMAD_FACTOR, median_and_mad

_MOST_BINS = 160


class Histogram(Record):
    """Bins hold their lower edge, and the last its upper edge too, as in NumPy."""

    edges: list[float]
    counts: list[int]
    below: int
    above: int


def histogram(distribution: Distribution) -> Histogram:
    """The histogram over six NMAD on each side of the median, and wider for heavy tails."""
    median, mad = median_and_mad(distribution)
    tail = distribution.distances(median.value).quantile(0.99).value
    nmad = NMAD_FACTOR * mad.value
    reach = (min(max(6 * nmad, tail), 12 * nmad) if nmad > 0 else 2 * tail) or 1.0
    start, stop = median.value - reach - distribution.centre, median.value + reach - distribution.centre
    # Multiples of a power of two are edges of the sketch's own bins, so no bin has to be split.
    finest = max(max(abs(start), abs(stop)) / (1 << MANTISSA_BITS), 2.0**LOWEST_EXPONENT)
    width = 2.0 ** math.ceil(math.log2(max(2 * reach / min(_MOST_BINS, 12 + 4 * math.sqrt(distribution.n)), finest)))
    values = distribution.centre + distribution.lows
    shown = (distribution.highs >= start - 2 * max(width, 1)) & (distribution.lows <= stop + 2 * max(width, 1))
    if (distribution.lows == distribution.highs)[shown].all() and (values == np.round(values))[shown].all():
        # Narrower bins would leave gaps between whole metres, and these should lie mid-bin.
        width = max(width, 1.0)
        phase = -0.5 - distribution.centre % 1
    else:
        phase = 0.0
    first, last = math.floor((start - phase) / width), math.ceil((stop - phase) / width)
    edges = phase + width * np.arange(first, max(last, first + 1) + 1)
    before = np.searchsorted(distribution.lows, edges)
    before[-1] = np.searchsorted(distribution.highs, edges[-1], side="right")
    cumulative = np.append(0, np.cumsum(distribution.counts))[before]
    return Histogram(
        edges=(distribution.centre + edges).tolist(),
        counts=np.diff(cumulative).tolist(),
        below=int(cumulative[0]),
        above=distribution.n - int(cumulative[-1]),
    )
