"""The spread of errors as a function of slope and curvature (Hugonnet and others 2022)."""

import numpy as np

from demcompare.arrays import Array
from demcompare.records import Record
from demcompare.stats.statistics import NMAD_FACTOR

LEAST_SPREAD = 1e-6
_QUANTILES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96, 0.99, 0.998])
_LEAST_IN_A_CLASS = 400
_LEAST_FACTOR = 0.05


def robust_spread(deviations: Array) -> float:
    """1.4826 times the median size. Where many sizes tie, as for whole metres, that jumps, and an RMS stands in."""
    sizes = np.abs(deviations)
    median = float(np.median(sizes))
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

    def sigma(self, slopes: Array, curvatures: Array) -> Array:
        return np.asarray(self.scale * self.slope(slopes) * self.curvature(curvatures))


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

    def dependence(self, deviations: Array) -> Dependence:
        whole = max(robust_spread(deviations), LEAST_SPREAD) if self._members else 1.0
        factors = [max(robust_spread(deviations[members]) / whole, _LEAST_FACTOR) for members in self._members]
        return Dependence(at=self._at, factor=factors, n=[len(members) for members in self._members])


def fit_spread(deviations: Array, slopes: Array, curvatures: Array) -> SpreadModel:
    """Fits the model to errors less their median. Each factor is fitted to what the other leaves."""
    known, whole = np.isfinite(slopes + curvatures), max(robust_spread(deviations), LEAST_SPREAD)
    inner, slopes, curvatures = deviations[known], slopes[known], curvatures[known]
    by_slope, by_curvature = _Classes(slopes), _Classes(curvatures)
    slope = by_slope.dependence(inner)
    curvature = by_curvature.dependence(inner / slope(slopes))
    slope = by_slope.dependence(inner / curvature(curvatures))
    scale = robust_spread(inner / slope(slopes) / curvature(curvatures)) if len(inner) >= _LEAST_IN_A_CLASS else whole
    at_edges = robust_spread(deviations[~known]) if (~known).sum() >= _LEAST_IN_A_CLASS else whole
    return SpreadModel(
        scale=max(scale, LEAST_SPREAD), slope=slope, curvature=curvature, without_slope=max(at_edges, whole)
    )
