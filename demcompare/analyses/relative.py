"""Relative accuracy: how well the errors of nearby cells agree (Jacobsen 5.5)."""

import functools
import itertools
import math

import numpy as np

from demcompare.analyses.difference import BlockErrors, Difference
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.geo.window import Halo
from demcompare.kernels.neighbours import LAGS, add_lags
from demcompare.records import Number, Record
from demcompare.stats.statistics import NMAD_FACTOR
from demcompare.stats.tally import Summary, Tally

_MOST_ANCHORS = 1 << 14


class Lag(Record):
    """`lag` is in cells, and the distances in metres at the centre of the grid."""

    lag: int
    n: int
    rsz: Number
    rsz_x: Number
    rsz_y: Number
    distance_x: Number
    distance_y: Number


class SampledLag(Lag):
    nmad: Number
    """The NMAD of the pairs' differences, over the root of 2: the robust counterpart of `rsz`."""
    le90: Number
    """The LE90 of the pairs' differences: point-to-point accuracy."""


class RelativeAccuracy(Record):
    lags: list[Lag]
    sampled: list[SampledLag]


class _Lattice:
    """Anchor cells a fixed stride apart. Each is paired along its row and its column at every lag."""

    def __init__(self, difference: Difference) -> None:
        self.shape = height, width = difference.grid.shape
        share = difference.covered_cells / difference.grid.cells
        # A prime stride does not fall into step with tile seams, stripes or an upsampled model.
        strides = (n for n in itertools.count(1) if all(n % d for d in range(2, math.isqrt(n) + 1)))
        self.stride = stride = next(n for n in strides if -(-height // n) * -(-width // n) * share <= _MOST_ANCHORS)
        self.first = (min(stride, height) // 2 if stride > 1 else 0, min(stride, width) // 2 if stride > 1 else 0)
        near = [*LAGS, *(2**power for power in range(6, 28) if 2**power < 0.75 * stride)]
        far = [stride * 2**power for power in range(28) if stride * 2**power > 1.25 * near[-1]]
        self.lags = [lag for lag in near + far if lag <= max(LAGS[-1], max(height, width) / 2)]
        self._sampled_phases = np.isin(np.arange(stride), np.array([0, *near]) % stride)

    def lines(self, axis: int, start: int, stop: int) -> tuple[Array, Array]:
        """The rows or columns that hold anchors, and those that hold anchors or their partners."""
        lines = np.arange(start, stop)
        phases = (lines - self.first[axis]) % self.stride
        return lines[phases == 0], lines[self._sampled_phases[phases]]


class Pairs(ErrorAnalysis):
    """Every pair at the ten short lags, and a fixed sample of pairs at longer ones."""

    name = "relative accuracy"
    halo = Halo(0, max(LAGS))

    def begin(self) -> None:
        self._pairs, self._squares = np.zeros((len(LAGS), 2), np.int64), np.zeros((len(LAGS), 2))
        self._lattice = _Lattice(self.difference)
        self._lines = functools.cache(self._lattice.lines)
        self._keys, self._offsets = [np.empty(0, np.int64)], [np.empty(0, np.float32)]

    def add_errors(self, errors: BlockErrors) -> None:
        if not errors.compared:
            return
        window = errors.window
        add_lags(errors.narrow, *window.shape, self._pairs, self._squares)
        anchor_rows, all_rows = self._lines(0, window.top, window.bottom)
        anchor_columns, all_columns = self._lines(1, window.left, window.right)
        for rows, columns in ((anchor_rows, all_columns), (all_rows, anchor_columns)):
            offsets = errors.offsets[rows[:, None] - window.top, columns - window.left]
            valid = ~np.isnan(offsets)
            self._keys.append((rows[:, None] * self._lattice.shape[1] + columns)[valid])
            self._offsets.append(offsets[valid].astype(np.float32))

    def summary(self) -> Summary:
        keys, first = np.unique(np.concatenate(self._keys), return_index=True)
        return {
            "lags": Tally.dense(self._pairs.ravel(), self._squares.ravel()),
            "sample": Tally.of(keys, np.ones(len(keys)), np.concatenate(self._offsets)[first]),
        }

    def finalise(self, measured: Measured) -> RelativeAccuracy:
        summary, difference = measured.summary, measured.difference
        cell = ground.central_cell_size(difference.grid)
        pairs, squares = summary["lags"].counts.reshape(-1, 2), summary["lags"].sums.reshape(-1, 2)
        lags = [
            Lag(lag=lag, n=int(pairs[i].sum()), **_figures(lag, pairs[i], squares[i], cell))
            for i, lag in enumerate(LAGS)
        ]
        return RelativeAccuracy(lags=lags, sampled=_sampled(summary["sample"], difference, cell))


def _figures(lag: int, pairs: Array, squares: Array, cell: tuple[float, float]) -> dict[str, float]:
    with np.errstate(invalid="ignore"):
        (rsz_x, rsz_y), rsz = np.sqrt(squares / (2 * pairs)), np.sqrt(squares.sum() / (2 * pairs.sum()))
    return {"rsz": rsz, "rsz_x": rsz_x, "rsz_y": rsz_y, "distance_x": lag * cell[0], "distance_y": lag * cell[1]}


def _sampled(sample: Tally, difference: Difference, cell: tuple[float, float]) -> list[SampledLag]:
    lattice = _Lattice(difference)
    width = lattice.shape[1]
    rows, columns = np.divmod(sample.keys, width)
    is_anchor = (rows % lattice.stride == lattice.first[0]) & (columns % lattice.stride == lattice.first[1])
    anchors, columns, offsets = sample.keys[is_anchor], columns[is_anchor], sample.sums[:, 0]
    own = offsets[is_anchor]

    def changes(distance: int, allowed: Array | bool) -> Array:
        partners = np.minimum(np.searchsorted(sample.keys, anchors + distance), len(sample.keys) - 1)
        return np.asarray((offsets[partners] - own)[(sample.keys[partners] == anchors + distance) & allowed])

    lags = []
    for lag in lattice.lags:
        by_axis = changes(lag, columns + lag < width), changes(lag * width, True)
        if len(both := np.concatenate(by_axis)):
            pairs = np.array([len(along) for along in by_axis])
            squares = np.array([np.square(along).sum() for along in by_axis])
            nmad = NMAD_FACTOR * np.median(np.abs(both - np.median(both))) / math.sqrt(2)
            le90 = np.quantile(np.abs(both), 0.9)
            lags.append(SampledLag(lag=lag, n=len(both), nmad=nmad, le90=le90, **_figures(lag, pairs, squares, cell)))
    return lags
