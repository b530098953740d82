"""The spread of errors as a function of slope and curvature (Hugonnet and others 2022)."""

import numpy as np

from demcompare.arrays import Array
from demcompare.records import Record
from demcompare.stats.statistics import NMAD_FACTOR

LEAST_SPREAD = 1e-6
_QUANTILES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96, 0.99, 0.998])
_LEAST_IN_A_CLASS = 400
_LEAST_FACTOR = 0.05
_COARSE_ROUNDING = 4.0


def robust_spread(deviations: Array, rounding: float = 0.0) -> float:
    """1.4826 times the median size. Where many sizes tie, as for whole metres, that jumps, and an RMS stands in.

    `rounding` is the spread that rounding alone gives, if it is known. Resampling turns its ties into near ties.
    """
    sizes = np.abs(deviations)
    median = float(np.median(sizes))
    if median < _COARSE_ROUNDING * rounding:
        return float(np.sqrt(np.mean(sizes[sizes <= 6 * max(median, 1.5 * rounding)] ** 2)))
    if np.count_nonzero(np.abs(sizes - median) <= 1e-3 * median) <= max(0.05 * len(sizes), 2):
        return NMAD_FACTOR * median
    return float(np.sqrt(np.mean(np.minimum(sizes, max(5 * median, np.quantile(sizes, 0.9))) ** 2)))


def robust_mean(errors: Array, sigmas: Array) -> float:
    """Tukey's biweight mean, begun at 0. It leaves out what lies beyond six sigma, and weighs the rest."""
    mean = 0.0
    for _ in range(8):
        weights = np.maximum(1 - ((errors - mean) / (6 * sigmas)) ** 2, 0) ** 2 / sigmas**2
        mean = float(weights @ errors / weights.sum()) if weights.any() else mean
    return mean


class Dependence(Record):
    """A factor on the spread, at the median of each class."""

    at: list[float]
    factor: list[float]
    n: list[int]

    def __call__(self, values: Array) -> Array:
        """Linear between the classes. Beyond the last, a rise goes on as it did over the upper half of them."""
        if len(self.at) < 2:
            return np.ones(values.shape)
        middle = (len(self.at) - 1) // 2
        rise = max((self.factor[-1] - self.factor[middle]) / (self.at[-1] - self.at[middle]), 0)
        beyond = np.clip(values - self.at[-1], 0, 4 * self.at[-1])
        return np.asarray(np.interp(values, self.at, self.factor) + rise * beyond)


class SpreadModel(Record):
    """sigma = `scale` times the factor of tan(slope) times that of the largest curvature, in 1/m."""

    scale: float
    slope: Dependence
    curvature: Dependence
    without_slope: float
    """The sigma of a cell beside a void or an edge."""
    rounding: float = 0.0
    """The error of the rounding of both models' heights. No sigma is less."""

    def sigma(self, slopes: Array, curvatures: Array) -> Array:
        return np.asarray(np.maximum(self.scale * self.slope(slopes) * self.curvature(curvatures), self.rounding))


class _Classes:
    def __init__(self, values: Array) -> None:
        edges: list[float] = []
        ordered, last = np.sort(values), 0
        for edge in np.quantile(ordered, _QUANTILES) if len(ordered) else ():
            below = int(np.searchsorted(ordered, edge, side="right"))
            if min(below - last, len(ordered) - below) >= _LEAST_IN_A_CLASS:
                edges, last = [*edges, edge], below
        labels = np.searchsorted(edges, values)
        self._members = [np.flatnonzero(labels == label) for label in range(len(edges) + 1)] if edges else []
        self._at = [float(np.median(values[members])) for members in self._members]

    def dependence(self, deviations: Array, rounding: float) -> Dependence:
        whole = _spread(deviations, rounding) if self._members else 1.0
        factors = [max(_spread(deviations[members], rounding) / whole, _LEAST_FACTOR) for members in self._members]
        return Dependence(at=self._at, factor=factors, n=[len(members) for members in self._members])


def _spread(deviations: Array, rounding: float) -> float:
    return max(robust_spread(deviations, rounding), rounding, LEAST_SPREAD)


def fit_spread(deviations: Array, slopes: Array, curvatures: Array, rounding: float = 0.0) -> SpreadModel:
    """Fits the model to errors less their median. Each factor is fitted to what the other leaves."""
    known, whole = np.isfinite(slopes + curvatures), _spread(deviations, rounding)
    inner, slopes, curvatures = deviations[known], slopes[known], curvatures[known]
    by_slope, by_curvature = _Classes(slopes), _Classes(curvatures)
    slope = by_slope.dependence(inner, rounding)
    curvature = by_curvature.dependence(inner / slope(slopes), rounding)
    slope = by_slope.dependence(inner / curvature(curvatures), rounding)
    scale = (
        _spread(inner / slope(slopes) / curvature(curvatures), rounding) if len(inner) >= _LEAST_IN_A_CLASS else whole
    )
    at_edges = _spread(deviations[~known], rounding) if (~known).sum() >= _LEAST_IN_A_CLASS else whole
    return SpreadModel(
        scale=scale, slope=slope, curvature=curvature, without_slope=max(at_edges, whole), rounding=rounding
    )
