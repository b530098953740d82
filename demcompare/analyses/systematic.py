"""Errors against X, Y and Z (Jacobsen 5.4)."""

import math
from dataclasses import dataclass

import numpy as np

from demcompare.analyses.difference import BlockErrors, Difference
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.analyses.terrain import Heights, lower_edges
from demcompare.arrays import Array
from demcompare.kernels.regions import add_to_bands
from demcompare.kernels.terrain import BINS_PER_METRE
from demcompare.moved import forwarding
from demcompare.records import Number, Record
from demcompare.stats.lines import Line, smoothed, weighted_line
from demcompare.stats.tally import Summary, Tally

_BINS = 128


class Trend(Record):
    """Mean errors in bins. x and y are in the units of the CRS, and z is the reference's height."""

    positions: list[float]
    n: list[int]
    mean: list[Number]
    linear: Line
    smooth: list[Number]


class Trends(Record):
    x: Trend
    y: Trend
    z: Trend


def _bin_widths(difference: Difference) -> tuple[int, int]:
    height, width = difference.grid.shape
    return -(-height // _BINS), -(-width // _BINS)


@dataclass
class SystematicErrors(ErrorAnalysis):
    name = "trends"
    needs = (Heights,)

    smoothing: float = 0.01
    """The width of the smooth functions, as a share of each axis."""

    def begin(self) -> None:
        self._widths, self._totals = _bin_widths(self.difference), np.zeros((2, _BINS, 2))

    def add_errors(self, errors: BlockErrors) -> None:
        if errors.compared:
            add_to_bands(errors.offsets, errors.window.top, errors.window.left, self._widths, self._totals)

    def summary(self) -> Summary:
        return {f"lines/{axis}": Tally.dense(*totals.T) for axis, totals in zip("yx", self._totals, strict=True)}

    def finalise(self, measured: Measured) -> Trends:
        summary, difference, smoothing = measured.summary, measured.difference, self.smoothing
        trends, grid = {}, difference.grid
        for axis, (name, width) in enumerate(zip("yx", _bin_widths(difference), strict=True)):
            edges = np.append(np.arange(0, grid.shape[axis], width), grid.shape[axis])
            middles, tally = (edges[:-1] + edges[1:]) / 2, summary[f"lines/{name}"]
            across = np.full(len(middles), grid.shape[1 - axis] / 2)
            positions = grid.transform.apply(middles, across)[0] if axis else grid.transform.apply(across, middles)[1]
            counts, sums = tally.counts[: len(middles)], tally.sums[: len(middles), 0]
            trends[name] = _trend(positions, counts, sums, difference.centre, smoothing)
        tally = summary["heights"]
        width = math.ceil((np.ptp(tally.keys) + 1) / _BINS)
        bins = (tally.keys - tally.keys[0]) // width
        positions = lower_edges(tally)[0] + (np.arange(bins[-1] + 1) + 0.5) * width / BINS_PER_METRE
        counts, sums = np.bincount(bins, tally.counts), np.bincount(bins, tally.sums[:, 0])
        return Trends(**trends, z=_trend(positions, counts, sums, difference.centre, smoothing))


def _trend(positions: Array, counts: Array, sums: Array, centre: float, smoothing: float) -> Trend:
    order = np.argsort(positions, kind="stable")
    positions, counts, sums = positions[order], counts[order], sums[order]
    filled = counts > 0
    means = centre + sums / np.maximum(counts, 1)
    return Trend(
        positions=positions[filled].tolist(),
        n=counts[filled].astype(np.int64).tolist(),
        mean=means[filled].tolist(),
        linear=weighted_line(positions[filled], means[filled], counts[filled]),
        smooth=smoothed(means, counts, smoothing * len(counts))[filled].tolist(),
    )


__getattr__ = forwarding({"ShiftHint": "analyses.shift_hint"})
