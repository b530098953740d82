"""The reference's heights at the compared cells, and the errors at each height."""

import numpy as np

from demcompare.analyses.difference import BlockErrors
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.analyses.terrain import Frequencies
from demcompare.arrays import Array, mostly_zeros
from demcompare.kernels.intrinsics import COPIES
from demcompare.kernels.terrain import BINS_PER_METRE, HEIGHT_BINS, add_to_heights
from demcompare.stats.tally import Summary, Tally

_MOST_BINS = 100


class Heights(ErrorAnalysis):
    name = "heights"

    def begin(self) -> None:
        self._totals = mostly_zeros((HEIGHT_BINS * COPIES, 2), np.float64)

    def add_errors(self, errors: BlockErrors) -> None:
        if errors.compared:
            add_to_heights(errors.reference, errors.offsets, errors.block.halo.before, self._totals)

    def summary(self) -> Summary:
        bins = np.unique(np.flatnonzero(self._totals[:, 0] != 0) // COPIES)
        return {"heights": Tally.of(bins, *self._totals.reshape(-1, COPIES, 2)[bins].sum(axis=1).T)}

    def finalise(self, measured: Measured) -> Frequencies:
        tally = measured.summary["heights"]
        heights = lower_edges(tally)
        widths = (0.125, 0.25, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500)
        width = next(width for width in widths if np.ptp(heights) / width < _MOST_BINS)
        bins = np.floor(heights / width).astype(np.int64)
        counts = np.bincount(bins - bins[0], tally.counts).astype(np.int64)
        return Frequencies.of((width * np.arange(bins[0], bins[-1] + 2.0)).tolist(), counts.tolist())


def lower_edges(tally: Tally) -> Array:
    """The lower edges of the tally's fine bins, in metres."""
    return np.asarray((tally.keys - HEIGHT_BINS // 2) / BINS_PER_METRE)
