"""A small sketch for each of many regions: for the intervals and the accuracy map."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.regions import binned_figures, sparse_figures
from demcompare.stats.sketch import coarse_bins
from demcompare.stats.statistics import LINEAR_ERRORS, NMAD_FACTOR
from demcompare.stats.tally import Summary, Tally


def region_summary(regions: Array, counts: Array, sums: Array) -> Summary:
    """The summary of rising region numbers, each with a row of counts by coarse bin and a row of three sums."""
    bins = len(coarse_bins()[1])
    rows, columns = np.divmod(np.flatnonzero(counts[:, :bins] != 0), bins)
    sizes = np.bincount(rows, counts[rows, columns], len(regions))
    return {
        "regions/counts": Tally.of(regions[rows] * bins + columns, counts[rows, columns]),
        "regions/sums": Tally.of(regions[sizes > 0], sizes[sizes > 0], sums[sizes > 0]),
    }


def summarise_groups(numbers: Array, keys: Array, offsets: Array, centre: float, name: str = "regions") -> Summary:
    """The regions' summary, from each error's region, its sketch key, and its offset from the centre."""
    regions, index, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    coarse, lows, _ = coarse_bins()
    sums = [np.bincount(index, terms) for terms in (offsets, offsets**2, np.abs(offsets + centre))]
    return {
        f"{name}/counts": Tally.of(*np.unique(numbers * len(lows) + coarse[keys], return_counts=True)),
        f"{name}/sums": Tally.of(regions, sizes, np.column_stack(sums)),
    }


MAP_BANDS = ("n", "median", "nmad", "le95", "gross_fraction")


@dataclass(frozen=True)
class SparseRegions:
    """The regions that have errors, each with only the bins that it uses. There may be very many."""

    counts: Tally
    totals: Tally
    lows: Array
    highs: Array
    centre: float

    @classmethod
    def of(cls, summary: Summary, centre: float, lowest: float, highest: float, name: str = "regions") -> SparseRegions:
        _, lows, highs = coarse_bins()
        lows, highs = np.maximum(lows, lowest), np.minimum(highs, highest)
        return cls(summary[f"{name}/counts"], summary[f"{name}/sums"], lows, highs, centre)

    @property
    def numbers(self) -> Array:
        return self.totals.keys

    def pooled(self, labels: Array) -> Regions:
        """Pools the regions that share a label. There is a label for each region, and labels run from 0."""
        keys, count = self.counts.keys, labels.max() + 1
        lengths = np.diff(np.searchsorted(keys, self.numbers * len(self.lows)), append=len(keys))
        bins = keys % len(self.lows)
        used = np.bincount(bins, minlength=len(self.lows)) > 0
        places = np.repeat(labels * used.sum(), lengths)
        places += (np.cumsum(used) - 1)[bins]
        counts = np.bincount(places, self.counts.counts, count * used.sum()).reshape(count, -1)
        sums = np.column_stack([np.bincount(labels, column) for column in self.totals.sums.T])
        return Regions(np.arange(count), counts, sums, self.lows[used], self.highs[used], self.centre)

    def map_bands(self, gross_limit: float) -> Array:
        """A row for each of `MAP_BANDS`, and a column for each region."""
        out, table = np.empty((len(self.numbers), 4)), self.counts
        sparse_figures(self.lows, self.highs, table.keys, table.counts, self.centre, np.array([0.95]), gross_limit, out)
        return np.vstack([self.totals.counts, (np.round(out, 9) * (1, NMAD_FACTOR, 1, 1)).T])


@dataclass(frozen=True)
class Regions:
    """The regions that have errors, over the bins that any of them uses."""

    numbers: Array
    counts: Array
    sums: Array
    lows: Array
    highs: Array
    centre: float

    @classmethod
    def of(cls, summary: Summary, centre: float, lowest: float, highest: float) -> Regions:
        sparse = SparseRegions.of(summary, centre, lowest, highest)
        return replace(sparse.pooled(np.arange(len(sparse.numbers))), numbers=sparse.numbers)

    def mixed(self, weights: Array) -> Regions:
        """Weighted sums of the regions: one new region for each row of weights."""
        return replace(self, numbers=np.arange(len(weights)), counts=weights @ self.counts, sums=weights @ self.sums)

    def figures(self) -> dict[str, Array]:
        """The statistics by name, each with a value for every region."""
        out = np.empty((len(self.counts), 3 + len(LINEAR_ERRORS)))
        binned_figures(self.lows, self.highs, self.counts, self.centre, np.array([*LINEAR_ERRORS.values()]), 0.0, out)
        # The bisection's last digits are noise, and whole metres should come out whole.
        figures = dict(zip(("median", "mad", *LINEAR_ERRORS), np.round(out[:, :-1], 9).T, strict=True))
        n = self.counts.sum(axis=1)
        offset, square, size = self.sums.T / n
        variance, mean = np.maximum(square - offset**2, 0), self.centre + offset
        std, rmse = np.sqrt(variance * n / np.maximum(n - 1, 1)), np.sqrt(mean**2 + variance)
        nmad = NMAD_FACTOR * figures["mad"]
        return {"n": n, **figures, "nmad": nmad, "mean": mean, "std": std, "rmse": rmse, "mae": size}
