"""Straight lines through points."""

import math

import numpy as np

from demcompare.arrays import Array
from demcompare.records import Number, Record


class Line(Record):
    """y = a + b x."""

    a: Number
    b: Number


def weighted_line(x: Array, y: Array, weights: Array) -> Line:
    """The least weighted sum of squared residuals. Undefined without two different x."""
    if len(np.unique(x)) < 2:
        return Line(a=math.nan, b=math.nan)
    mean_x, mean_y = np.average(x, weights=weights), np.average(y, weights=weights)
    gradient = (weights * (x - mean_x) * (y - mean_y)).sum() / (weights * (x - mean_x) ** 2).sum()
    return Line(a=mean_y - gradient * mean_x, b=gradient)


def roughness_penalty(count: int, width: float) -> Array:
    """Whittaker's penalty on third differences. It halves a wave that is 2 pi `width` points long."""
    differences = np.diff(np.eye(count), 3, axis=0)
    return np.asarray(width**6 * differences.T @ differences)


def smoothed(values: Array, weights: Array, width: float) -> Array:
    """Smooths evenly spaced values, some of which may have no weight."""
    if np.count_nonzero(weights) < 4:
        return values
    weights = weights / weights.mean()
    return np.asarray(np.linalg.solve(np.diag(weights) + roughness_penalty(len(values), width), weights * values))
