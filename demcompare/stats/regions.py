"""A small sketch for each of many regions: for the intervals and the accuracy map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.regions import binned_figures
from demcompare.stats.sketch import coarse_bins
from demcompare.stats.statistics import LINEAR_ERRORS, NMAD_FACTOR
from demcompare.stats.tally import Summary, Tally


def region_summary(regions: Array, counts: Array, sums: Array) -> Summary:
    """From rising region numbers, with a row of counts by coarse bin and a row of three sums for each."""
    bins = len(coarse_bins()[1])
    rows, columns = np.divmod(np.flatnonzero(counts[:, :bins] != 0), bins)
    sizes = np.bincount(rows, counts[rows, columns], len(regions))
    return {
        "regions/counts": Tally.of(regions[rows] * bins + columns, counts[rows, columns]),
        "regions/sums": Tally.of(regions[sizes > 0], sizes[sizes > 0], sums[sizes > 0]),
    }


def summarise_groups(numbers: Array, keys: Array, offsets: Array, centre: float) -> Summary:
    """From each error's region, its sketch key, and its offset from the centre."""
    (regions, index, sizes), (coarse, lows, _) = (
        np.unique(numbers, return_inverse=True, return_counts=True),
        coarse_bins(),
    )
    sums = [np.bincount(index, each) for each in (offsets, offsets**2, np.abs(offsets + centre))]
    return {
        "regions/counts": Tally.of(*np.unique(numbers * len(lows) + coarse[keys], return_counts=True)),
        "regions/sums": Tally.of(regions, sizes, np.column_stack(sums)),
    }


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
        _, lows, highs = coarse_bins()
        table, totals = summary["regions/counts"], summary["regions/sums"]
        regions, bins = np.divmod(table.keys, len(lows))
        used = np.flatnonzero(np.bincount(bins))
        counts = np.zeros((len(totals.keys), len(used)))
        counts[np.searchsorted(totals.keys, regions), np.searchsorted(used, bins)] = table.counts
        return cls(
            totals.keys, counts, totals.sums, np.maximum(lows[used], lowest), np.minimum(highs[used], highest), centre
        )

    def mixed(self, weights: Array) -> Regions:
        """A region for each row of weights."""
        return Regions(
            np.arange(len(weights)), weights @ self.counts, weights @ self.sums, self.lows, self.highs, self.centre
        )

    def figures(self, limit: float = 0.0) -> dict[str, Array]:
        """For each region. `beyond` is the share of abs(dh) over the limit."""
        out = np.empty((len(self.counts), 3 + len(LINEAR_ERRORS)))
        binned_figures(self.lows, self.highs, self.counts, self.centre, np.array([*LINEAR_ERRORS.values()]), limit, out)
        # The bisection's last digits are noise, and whole metres should come out whole.
        figures = dict(zip(("median", "mad", *LINEAR_ERRORS, "beyond"), np.round(out, 9).T, strict=True))
        n = self.counts.sum(axis=1)
        offset, square, size = self.sums.T / n
        variance, mean = np.maximum(square - offset**2, 0), self.centre + offset
        sums = {
            "mean": mean,
            "std": np.sqrt(variance * n / np.maximum(n - 1, 1)),
            "rmse": np.sqrt(mean**2 + variance),
            "mae": size,
        }
        return {"n": n, **figures, "nmad": NMAD_FACTOR * figures["mad"], **sums}
