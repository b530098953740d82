"""The Gauss, robust and Laplace models of the errors (Hejmanowska), and whether they look normal (Höhle)."""

import math
from typing import Literal

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.records import Number, Record
from demcompare.stats.distribution import Distribution
from demcompare.stats.histogram import Histogram
from demcompare.stats.statistics import Statistics

ModelName = Literal["gauss", "robust", "laplace"]
MODEL_NAMES: tuple[ModelName, ...] = ("gauss", "robust", "laplace")
FEW = 20
"""Under this many errors the shape cannot be judged, and std is steadier than NMAD."""


class Model(Record):
    location: Number
    scale: Number
    interval95: list[Number]
    fit_rmse: Number
    """The RMS difference between the model's density and the histogram's, in 1/m."""


class Models(Record):
    gauss: Model
    robust: Model
    laplace: Model
    best: ModelName | None
    from_sketch: bool
    """Whether the Laplace scale comes from the sketch's bins rather than from the errors themselves."""


class Normality(Record):
    chi_square: Number
    degrees_of_freedom: int | None
    p_value: Number
    """It rejects any large sample, so `looks_normal` goes by the shape instead."""
    looks_normal: bool | None
    quote: list[str]
    conclusion: str
    qq_normal: list[Number]
    qq_observed: list[Number]
    """Quantiles of the standard normal distribution, and of the errors at the same probabilities."""


def interval95(name: ModelName, location: float, scale: float) -> list[float | None]:
    reach = (math.log(20) if name == "laplace" else 1.96) * scale
    return [location - reach, location + reach]


def densities(name: ModelName, location: float, scale: float, edges: Array) -> Array:
    """A model's mean density in each bin."""
    with np.errstate(all="ignore"):
        z = (edges - location) / scale
        below = 0.5 + np.sign(z) * (1 - np.exp(-np.abs(z))) / 2 if name == "laplace" else scipy.special.ndtr(z)
    return np.asarray(np.diff(below) / np.diff(edges))


def fit_models(errors: Statistics, distribution: Distribution, histogram: Histogram) -> Models:
    edges = np.array(histogram.edges)
    observed = np.array(histogram.counts) / (errors.n * np.diff(edges))
    assert errors.median is not None
    middles = distribution.centre + (distribution.lows + distribution.highs) / 2
    deviation = float(np.average(np.abs(middles - errors.median), weights=distribution.counts))

    def model(name: ModelName, location: float | None, scale: float | None) -> Model:
        location, scale = (math.nan if value is None else value for value in (location, scale))
        misfit = np.sqrt(np.mean((densities(name, location, scale, edges) - observed) ** 2)) if scale > 0 else None
        return Model(location=location, scale=scale, interval95=interval95(name, location, scale), fit_rmse=misfit)

    parameters = (errors.mean, errors.std), (errors.median, errors.nmad), (errors.median, deviation)
    models = {name: model(name, *pair) for name, pair in zip(MODEL_NAMES, parameters, strict=True)}
    misfits = {name: fit.fit_rmse for name, fit in models.items() if fit.fit_rmse is not None}
    return Models(
        gauss=models["gauss"],
        robust=models["robust"],
        laplace=models["laplace"],
        best=min(misfits, key=misfits.__getitem__, default=None),
        from_sketch=bool((distribution.highs > distribution.lows).any()),
    )


def _chi_square(errors: Statistics, distribution: Distribution) -> tuple[float, int] | None:
    """The statistic and its degrees of freedom, over classes that the fitted normal makes equally likely."""
    classes = min(20, errors.n // 5)
    if classes < 4 or not errors.std or errors.mean is None:
        return None
    edges = errors.mean + errors.std * scipy.special.ndtri(np.arange(1, classes) / classes)
    counts = np.diff([0, *distribution.count_below(edges), errors.n])
    return float(((counts - errors.n / classes) ** 2).sum() * classes / errors.n), classes - 3


def _conclusion(errors: Statistics) -> tuple[bool | None, list[str], str]:
    classical, robust = ["mean", "std", "rmse"], ["median", "nmad", "le68", "le95"]
    if errors.skewness is None or errors.kurtosis is None or errors.std is None or errors.nmad is None:
        return None, classical, "All errors are equal, so every figure says the same."
    if errors.n < FEW:
        advice = "Quote the mean, std and RMSE, with their intervals."
        return None, classical, f"With {errors.n} errors their shape cannot be judged. {advice}"
    chance = 1 / math.sqrt(errors.n)
    faults = {
        "are skewed": abs(errors.skewness) > max(0.5, 3 * math.sqrt(6) * chance),
        "have heavy tails or gross errors": errors.kurtosis > max(1.0, 4 * math.sqrt(24) * chance),
        "scatter differently by std and by NMAD": abs(errors.nmad / errors.std - 1) > max(0.1, 3 * chance),
    }
    if not any(faults.values()):
        return True, classical, "The errors look normal. Quote the mean, std and RMSE."
    named = " and ".join([fault for fault, present in faults.items() if present][:2])
    return False, robust, f"The errors do not look normal: they {named}. Quote the median, NMAD, LE68 and LE95."


def judge_normality(errors: Statistics, distribution: Distribution) -> Normality:
    n = errors.n
    outermost = scipy.special.ndtri(max(0.5 / n, 1e-5))
    normal = scipy.special.ndtri((np.arange(n) + 0.5) / n) if n <= 500 else np.linspace(outermost, -outermost, 101)
    ranks = np.clip((scipy.special.ndtr(normal) * n - 0.5) / max(n - 1, 1), 0, 1)
    test, (looks_normal, quote, conclusion) = _chi_square(errors, distribution), _conclusion(errors)
    return Normality(
        chi_square=test[0] if test else None,
        degrees_of_freedom=test[1] if test else None,
        p_value=float(scipy.special.chdtrc(test[1], test[0])) if test else None,
        looks_normal=looks_normal,
        quote=quote,
        conclusion=conclusion,
        qq_normal=normal.tolist(),
        qq_observed=[distribution.quantile(rank).value for rank in ranks.tolist()],
    )
