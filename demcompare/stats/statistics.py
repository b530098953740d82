"""The statistics of a set of errors, after Höhle and Jacobsen."""

import math
from numbers import Real
from typing import Any

from pydantic import model_validator

from demcompare.records import Number, Record
from demcompare.stats.distribution import Distribution, Estimate
from demcompare.stats.sketch import Sketch

NMAD_FACTOR = 1.4826
LINEAR_ERRORS = {"le50": 0.5, "le68": 0.683, "le90": 0.9, "le95": 0.95}
OCTILES = tuple(eighths / 8 for eighths in range(1, 8))


class ErrorBound(Record):
    """How far each quantile figure can be from its exact value, at the very most, in metres."""

    median: Number
    mad: Number
    nmad: Number
    le50: Number
    le68: Number
    le90: Number
    le95: Number


class WithExtremes(Record):
    """Its `max_abs` follows from its extremes, and so is there too in what an earlier release stored."""

    @model_validator(mode="before")
    @classmethod
    def _validate(cls, fields: Any) -> Any:
        return _with_max_abs(fields) if isinstance(fields, dict) else fields

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state | {"__dict__": _with_max_abs(state["__dict__"])})


def _with_max_abs(fields: dict[str, Any]) -> dict[str, Any]:
    ends = [abs(float(end)) for name in ("min", "max") if isinstance(end := fields.get(name), Real)]
    return fields | {"max_abs": max(ends, default=None)}


class Statistics(WithExtremes):
    """In metres, but for the four measures of shape. What is undefined is None."""

    n: int
    min: Number = None
    max: Number = None
    max_abs: Number = None
    mean: Number = None
    std: Number = None
    rmse: Number = None
    mae: Number = None
    median: Number = None
    mad: Number = None
    nmad: Number = None
    le50: Number = None
    le68: Number = None
    le90: Number = None
    le95: Number = None
    skewness: Number = None
    kurtosis: Number = None
    bowley: Number = None
    moors: Number = None
    error_bound: ErrorBound | None = None


def median_and_mad(distribution: Distribution) -> tuple[Estimate, Estimate]:
    median = distribution.quantile(0.5)
    mad = distribution.distances(median.value).quantile(0.5)
    # Moving the origin moves no distance by more than it moved itself.
    return median, Estimate(mad.value, max(mad.low - median.bound, 0.0), mad.high + median.bound)


def quantile_figures(distribution: Distribution) -> dict[str, Estimate]:
    median, mad = median_and_mad(distribution)
    sizes = distribution.distances(0.0)
    return {
        "median": median,
        "mad": mad,
        "nmad": Estimate(*(NMAD_FACTOR * end for end in mad)),
        **{name: sizes.quantile(probability) for name, probability in LINEAR_ERRORS.items()},
    }


def describe(sketch: Sketch | None) -> dict[str, Any]:
    """The fields of `Statistics`, for it and for the records that extend it."""
    if sketch is None:
        return {"n": 0}
    estimates = quantile_figures(sketch.distribution)
    e1, e2, e3, e4, e5, e6, e7 = (sketch.distribution.quantile(octile).value for octile in OCTILES)
    return {
        "n": sketch.moments.n,
        **sketch.moments.figures(),
        **{name: estimate.value for name, estimate in estimates.items()},
        "bowley": (e6 + e2 - 2 * e4) / (e6 - e2) if e6 > e2 else math.nan,
        "moors": ((e7 - e5) + (e3 - e1)) / (e6 - e2) - 1.233 if e6 > e2 else math.nan,
        "error_bound": ErrorBound(**{name: estimate.bound for name, estimate in estimates.items()}),
    }


def is_sharp(distribution: Distribution) -> bool:
    """Whether every bound is within the promised 1% of the spread."""
    estimates = quantile_figures(distribution)
    nmad, bias = estimates["nmad"].low, abs(estimates["median"].value)
    return all(
        estimate.bound <= 0.01 * (max(nmad, abs(estimate.value - bias)) if name in LINEAR_ERRORS else nmad)
        for name, estimate in estimates.items()
    )
