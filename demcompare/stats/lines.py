"""Straight lines through points."""

import math

import numpy as np

from demcompare.arrays import Array
from demcompare.records import Figure, Record


class Line(Record):
    """y = a + b x."""

    a: Figure
    b: Figure


def weighted_line(x: Array, y: Array, weights: Array) -> Line:
    """The least weighted sum of squared residuals. Undefined without two different x."""
    if len(np.unique(x)) < 2:
        return Line(a=math.nan, b=math.nan)
    mean_x, mean_y = np.average(x, weights=weights), np.average(y, weights=weights)
    gradient = (weights * (x - mean_x) * (y - mean_y)).sum() / (weights * (x - mean_x) ** 2).sum()
    return Line(a=mean_y - gradient * mean_x, b=gradient)
