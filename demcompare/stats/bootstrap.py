"""What is told of the figures' uncertainty: 95% intervals, and the bootstrap distributions of Saati."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np

from demcompare.arrays import Array
from demcompare.records import Number, Record
from demcompare.stats.statistics import LINEAR_ERRORS

SAMPLES = 999
FIGURES = ("mean", "std", "rmse", "mae", "median", "mad", "nmad", *LINEAR_ERRORS)

Interval = list[Number]
"""An end that the data cannot bound is None."""
Ends = dict[str, tuple[float, float]]
"""Intervals by figure, with infinite open ends."""


def widest(*intervals: tuple[float, float]) -> tuple[float, float]:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


class Confidence(Record):
    mean: Interval
    std: Interval
    rmse: Interval
    mae: Interval
    median: Interval
    mad: Interval
    nmad: Interval
    le50: Interval
    le68: Interval
    le90: Interval
    le95: Interval

    @classmethod
    def of(cls, ends: Mapping[str, tuple[float, float]]) -> Confidence:
        return cls.model_validate({name: ends.get(name, (None, None)) for name in FIGURES})


class Spread(Record):
    """A histogram of one figure over the bootstrap samples."""

    edges: list[float]
    counts: list[int]

    @classmethod
    def of(cls, values: Array) -> Spread:
        counts, edges = np.histogram(np.round(values, 9), 30)
        return cls(edges=edges.tolist(), counts=counts.tolist())


class Bootstrap(Record):
    method: Literal["points", "blocks"]
    units: int
    """How many points or blocks the intervals rest on."""
    samples: int = SAMPLES
    std: Spread | None = None
    mad: Spread | None = None
    open_ends: str | None = None
    """Why some ends of the intervals are None."""
    correlated: bool = False
    """Whether checkpoints near each other share their errors, so that their intervals had to be widened."""
