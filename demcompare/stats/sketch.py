"""A mergeable quantile sketch with hard bounds: integer counts in logarithmic bins around a centre.

A t-digest or KLL sketch would give results that depend on the order of arrival, and only likely bounds. Fixed bins
give the same counts in any order, and each quantile lies in a known bin. The bins are 0.4% of their distance from
the centre wide, so the centre must be near the median: with a 48 m bias and a 4 cm spread, bins around zero would
be wider than the spread. A sample of the data supplies it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from demcompare.arrays import Array, mostly_zeros
from demcompare.kernels import errors
from demcompare.kernels.errors import KEYS, MAGNITUDES, NO_KEY
from demcompare.kernels.grouped import add_errors
from demcompare.kernels.intrinsics import COPIES
from demcompare.kernels.tile_errors import add_to_sketch
from demcompare.stats.distribution import Distribution, Moments, Overlaid
from demcompare.stats.tally import Summary, Tally

_BINS_IN_ONE = 8


@dataclass(frozen=True)
class Sketch:
    """All that is known of one set of errors."""

    distribution: Distribution
    moments: Moments
    covariate_mean: float = math.nan

    @classmethod
    def exact(cls, values: Array, covariates: Array | None = None) -> Sketch | None:
        """The exact sketch of values that are all at hand; None if there are none."""
        if not len(values):
            return None
        centre = centre_of(values)
        offsets, counts = np.unique(values - centre, return_counts=True)
        distribution = Distribution(centre, offsets, offsets, counts)
        covariate_mean = math.nan if covariates is None else float(covariates.mean())
        return cls(distribution, Moments.binned(distribution), covariate_mean)

    @classmethod
    def joined(cls, parts: Sequence[Sketch]) -> Sketch:
        """Of sketches with centres of their own. Its bounds are still hard."""
        if len(parts) == 1:
            return parts[0]
        centre = max(parts, key=lambda part: part.moments.n).moments.centre
        distribution = Overlaid.of([part.distribution for part in parts], centre)
        return cls(distribution, Moments.joined([part.moments for part in parts], centre))


def centre_of(sample: Array, coarseness: float = 1) -> float:
    """`coarseness` rounds it further, so that like samples get the same."""
    # One of the values itself, so that whole metres give a whole centre.
    median = float(np.quantile(sample, 0.5, method="lower"))
    return round_centre(median, coarseness * float(np.median(np.abs(sample - median))))


def round_centre(median: float, spread: float) -> float:
    """A centre near the median with few binary digits. A whole number stays whole."""
    if not spread > 0:
        return median
    unit = 2.0 ** math.floor(math.log2(spread / 8))
    return round(median / unit) * unit


def keys_of(offsets: Array) -> Array:
    keys = np.empty(offsets.size, np.uint16)
    errors.sketch_keys(np.ascontiguousarray(offsets, np.float64).ravel(), keys)
    return keys


@cache
def key_ranges() -> tuple[Array, Array]:
    """The lowest and the highest offset that each key stands for."""
    octave, step = np.divmod(np.arange(MAGNITUDES - 1), 1 << errors.MANTISSA_BITS)
    edges = np.append(0.0, np.ldexp(1 + step / (1 << errors.MANTISSA_BITS), octave + errors.LOWEST_EXPONENT))
    inner, outer = np.nextafter(edges, np.inf), np.nextafter(np.append(edges[1:], np.inf), 0)
    lows = np.concatenate([inner, -outer, edges, -edges])
    highs = np.concatenate([outer, -inner, edges, -edges])
    return lows, highs


@cache
def _bins() -> tuple[Array, Array, Array]:
    """The place of each key in rising order, and the ends of each place."""
    lows, highs = key_ranges()
    order = np.argsort(lows, kind="stable")
    return np.argsort(order, kind="stable"), lows[order], highs[order]


@cache
def coarse_bins() -> tuple[Array, Array, Array]:
    """The small sketch's bin for each key, and each bin's ends. NO_KEY goes to one more bin at the end."""
    lows, highs = key_ranges()
    kind, magnitude = np.divmod(np.arange(len(lows)), MAGNITUDES)
    on_edge = (kind >= 2) & (((magnitude - 1) % _BINS_IN_ONE == 0) | (magnitude == 0))
    labels = ((magnitude - 1) // _BINS_IN_ONE * 2 + 3 - on_edge) * (1 - 2 * (kind % 2))
    _, bins = np.unique(labels, return_inverse=True)
    ends = np.full(bins.max() + 1, np.inf), np.full(bins.max() + 1, -np.inf)
    np.minimum.at(ends[0], bins, lows)
    np.maximum.at(ends[1], bins, highs)
    return np.append(bins, np.full(NO_KEY + 1 - len(bins), bins.max() + 1)).astype(np.uint16), *ends


class SketchTable:
    """Sketches of several groups, being filled. It takes fewer than 2**32 cells; tallies take any."""

    def __init__(self, centres: Array) -> None:
        self.centres = np.empty(0)
        self._units, self._carries = np.zeros((0, KEYS), np.uint8), np.zeros((0, KEYS), np.uint32)
        self._powers, self._others = np.zeros((0, COPIES, 4)), np.zeros((0, COPIES, 2))
        self._extremes = np.zeros((0, 4))
        self.extend(centres)

    def extend(self, centres: Array) -> None:
        """Add a group for each centre."""
        had = len(self.centres)
        self.centres = np.append(self.centres, centres)
        if len(self.centres) > len(self._units):
            room = max(len(self.centres), 2 * had)
            tables = self._units, self._carries, self._powers, self._others, self._extremes
            self._units, self._carries, self._powers, self._others, self._extremes = (
                _grown(table, had, room) for table in tables
            )
        self._extremes[had:] = np.inf, -np.inf, np.nan, np.nan

    def add(self, groups: Array, keys: Array, offsets: Array, covariates: Array) -> None:
        """`offsets` are from each cell's group's centre, and `keys` are theirs."""
        cells = groups.ravel(), keys.ravel(), offsets.ravel(), covariates.ravel()
        sums = self._powers.reshape(-1, 4), self._others.reshape(-1, 2)
        add_errors(*cells, self.centres, self._units.ravel(), self._carries.ravel(), *sums, self._extremes)

    def summary(self, name: str, groups: slice | None = None) -> Summary:
        """The summary of the chosen groups, which are numbered from 0 in it."""
        groups = groups or slice(len(self.centres))
        units, carries = self._units[groups].ravel(), self._carries[groups].ravel()
        keys = np.flatnonzero(units != 0)
        counts = Tally.of(keys, (units[keys] + carries[keys]).astype(np.int64))
        sums = np.hstack([self._powers[groups].sum(axis=1), self._others[groups].sum(axis=1)])
        lows, highs = self._extremes[groups, :2].T
        sizes = np.bincount(keys // KEYS, counts.counts, len(sums))
        return {f"{name}/counts": counts, f"{name}/moments": Tally.of(np.arange(len(sums)), sizes, sums, lows, highs)}


def summary_of(dh: Array, centre: float, name: str) -> tuple[Summary, int, int]:
    """What a table of one group would give, but sooner; and the indices of the extremes. Not all errors may be NaN."""
    counts, sums = np.zeros(NO_KEY + 1, np.uint32), np.zeros((1, 6))
    lowest, highest = add_to_sketch(dh, centre, counts, sums[0])
    keys, (lows, highs) = np.flatnonzero(counts[:KEYS] != 0), dh[[[lowest], [highest]]].astype(np.float64) - centre
    moments = Tally.of(np.zeros(1), np.array([counts[keys].sum()]), sums, lows, highs)
    return {f"{name}/counts": Tally.of(keys, counts[keys]), f"{name}/moments": moments}, lowest, highest


def _grown(table: Array, used: int, rows: int) -> Array:
    # Few counts ever carry.
    zeros = mostly_zeros if table.dtype == np.uint32 else np.zeros
    grown = zeros((rows, *table.shape[1:]), table.dtype)
    np.copyto(grown[:used], table[:used], where=table[:used] != 0)
    return grown


@cache
def _coarse_keys() -> Array:
    """For each key, the one that stands for all in its bin of the small sketch."""
    bins = coarse_bins()[0][:KEYS]
    return np.asarray(np.unique(bins, return_index=True)[1][bins])


def recounted(keys: Array, counts: Array) -> Tally:
    """A tally from keys in any order, and with repeats."""
    unique, index = np.unique(keys, return_inverse=True)
    return Tally.of(unique, np.bincount(index, counts, len(unique)))


def coarsened(counts: Tally) -> Tally:
    """A table's counts in the bins of the small sketch, which are 3% wide. `pooled` must be told."""
    groups, keys = np.divmod(counts.keys, KEYS)
    return recounted(groups * KEYS + _coarse_keys()[keys], counts.counts)


def pooled(summary: Summary, name: str, centre: float, groups: Iterable[int], *, coarse: bool = False) -> Sketch | None:
    """The sketch of some groups of a table together, or None if they are empty."""
    if f"{name}/counts" not in summary:
        return None
    table, totals = summary[f"{name}/counts"], summary[f"{name}/moments"]
    chosen = [group for group in groups if totals.counts[group]]
    if not chosen:
        return None
    places, lows, highs = coarse_bins() if coarse else _bins()
    counts = np.zeros(KEYS, np.int64)
    for group in chosen:
        start, stop = np.searchsorted(table.keys, [group * KEYS, (group + 1) * KEYS])
        counts[places[table.keys[start:stop] - group * KEYS]] += table.counts[start:stop]
    filled = np.flatnonzero(counts != 0)
    n, sums = int(totals.counts[chosen].sum()), totals.sums[chosen].sum(axis=0)
    lowest, highest = float(totals.lows[chosen].min()), float(totals.highs[chosen].max())
    ends = np.maximum(lows[filled], lowest), np.minimum(highs[filled], highest)
    moments = Moments(n, centre, tuple(sums[:4]), sums[4], lowest, highest)
    return Sketch(Distribution(centre, *ends, counts[filled]), moments, sums[5] / n)
