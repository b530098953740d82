"""How the errors are distributed (Höhle, Hejmanowska, Saati)."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from demcompare.arrays import Array
from demcompare.assessment.result import Assessment
from demcompare.report.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, label, logarithmic, numbers, plot
from demcompare.report.sections import DISTRIBUTION, GROSS
from demcompare.stats.gross import SaatiRule
from demcompare.stats.histogram import Histogram
from demcompare.stats.models import MODEL_NAMES, ModelName, densities

_CURVES = {"gauss": ("Gauss", RED), "robust": ("Robust", BLUE), "laplace": ("Laplace", GREEN)}


def observed(counted: Histogram) -> tuple[Array, Array]:
    """The density in each bin, and the edges."""
    edges = np.array(counted.edges)
    return np.array(counted.counts) / ((sum(counted.counts) + counted.below + counted.above) * np.diff(edges)), edges


def _curve(ax: Axes, edges: Array, name: ModelName, location: float | None, scale: float | None, **style: Any) -> None:
    if location is not None and scale:
        fine = np.linspace(edges[0], edges[-1], 401)
        text, colour = _CURVES[name]
        style = {"label": text, "color": colour} | style
        ax.plot((fine[1:] + fine[:-1]) / 2, densities(name, location, scale, fine), **style)


def _with_models(result: Assessment, ax: Axes) -> Array:
    density, edges = observed(result.histogram)
    ax.stairs(density, edges, fill=True, color=GREY, label="Observed")
    for name in MODEL_NAMES:
        _curve(ax, edges, name, getattr(result.models, name).location, getattr(result.models, name).scale)
    if (rule := result.gross_errors["3rmse"]).count:
        _curve(
            ax,
            edges,
            "gauss",
            rule.remaining.mean,
            rule.remaining.std,
            label="Gauss, no gross errors",
            color=ORANGE,
            linestyle="--",
        )
    ax.set_xlim(edges[0], edges[-1])
    return density


def _varies(result: Assessment) -> bool:
    return bool(result.overall.std)


@plot(
    Assessment,
    DISTRIBUTION,
    "Histogram and models",
    "The curve that follows the grey bars best describes the errors. A Gauss curve that is too wide has been pulled "
    "by gross errors.",
    when=_varies,
)
def histogram(result: Assessment, ax: Axes) -> None:
    _with_models(result, ax)
    label(ax, "dh (m)", "Density (1/m)", legend="upper right")


@plot(
    Assessment,
    DISTRIBUTION,
    "The tails",
    "The same on a logarithmic scale. Bars above a curve are large errors that are more common than that model allows.",
    when=lambda result: _varies(result) and result.overall.n >= 200,
)
def tails(result: Assessment, ax: Axes) -> None:
    density = _with_models(result, ax)
    logarithmic(ax, "y")
    ax.set_ylim(density[density > 0].min() / 3, density.max() * 4)
    label(ax, "dh (m)", "Density (1/m)", legend="lower center")


@plot(
    Assessment,
    DISTRIBUTION,
    "Flat ground alone",
    "Errors where the slope is under 10%. If this is much narrower than the whole, checkpoints on flat ground would "
    "flatter the DEM.",
    when=lambda result: (
        result.flat_histogram and result.slope.splits[0].below.n >= 50 and result.slope.splits[0].below.std
    ),
)
def flat_histogram(result: Assessment, ax: Axes) -> None:
    assert result.flat_histogram is not None
    flat, (density, edges) = result.slope.splits[0].below, observed(result.flat_histogram)
    ax.stairs(density, edges, fill=True, color=GREY, label="Observed")
    _curve(ax, edges, "gauss", flat.mean, flat.std)
    _curve(ax, edges, "robust", flat.median, flat.nmad)
    label(ax, "dh (m)", "Density (1/m)", legend="upper right")


@plot(
    Assessment,
    DISTRIBUTION,
    "Where the models miss",
    "Each model minus the observed density. The one nearest zero fits best; the legend gives each one's RMS misfit.",
    when=lambda result: result.models.best and result.overall.n >= 50,
)
def model_residuals(result: Assessment, ax: Axes) -> None:
    density, edges = observed(result.histogram)
    for name in MODEL_NAMES:
        if (model := getattr(result.models, name)).scale:
            misfit = densities(name, model.location, model.scale, edges) - density
            ax.plot(
                (edges[1:] + edges[:-1]) / 2,
                misfit,
                color=_CURVES[name][1],
                label=f"{_CURVES[name][0]} ({model.fit_rmse:.2g})",
            )
    ax.axhline(0, color="black", linewidth=0.6)
    label(ax, "dh (m)", "Model minus observed (1/m)")


@plot(
    Assessment,
    DISTRIBUTION,
    "Q-Q plot",
    "Normal errors lie along the line, which is drawn from the median and NMAD. Ends that curl away are heavy tails.",
    when=_varies,
)
def qq(result: Assessment, ax: Axes) -> None:
    normal = numbers(result.normality.qq_normal)
    ax.plot(normal, (result.overall.median or 0) + (result.overall.nmad or 0) * normal, color=RED, label="Normal")
    ax.plot(normal, numbers(result.normality.qq_observed), "o", color=BLUE, markersize=3, label="Observed")
    label(ax, "Standard normal quantile", "dh (m)")


@plot(
    Assessment,
    DISTRIBUTION,
    "Bootstrap of std and MAD",
    "How each figure varies over 999 resamples, relative to its own value. The narrower one is the more certain.",
    when=lambda result: result.bootstrap.std and result.overall.std and result.overall.mad,
)
def bootstrap(result: Assessment, ax: Axes) -> None:
    for name, text, colour in (("std", "std", RED), ("mad", "MAD", BLUE)):
        spread, value = getattr(result.bootstrap, name), getattr(result.overall, name)
        if max(spread.counts) < sum(spread.counts):
            ax.stairs(
                spread.counts,
                100 * (np.array(spread.edges) / value - 1),
                fill=True,
                alpha=0.55,
                color=colour,
                label=f"{text} = {value:.3g} m",
            )
    label(ax, "Departure from the estimate (%)", "Resamples")


@plot(
    Assessment,
    GROSS,
    "Saati's quantile line",
    "Quantiles of the distance from the median. Those that leave the robust line for good mark the start of the "
    "outliers.",
    when=lambda result: result.overall.mad and result.overall.n >= 50,
)
def saati(result: Assessment, ax: Axes) -> None:
    rule = result.gross_errors["saati"]
    assert isinstance(rule, SaatiRule)
    percents, distances, line = np.arange(50, 101), numbers(rule.distances), numbers(rule.line)
    top, outlying = min(distances[-1] * 1.05, 4 * line[1]), percents >= (rule.quantile or 101)
    ax.plot([50, 100], line, color="black", linewidth=1, label="Least median of squares")
    ax.plot(percents[~outlying], distances[~outlying], "o", color=BLUE, label="Quantiles")
    if outlying.any():
        ax.plot(percents[outlying], distances[outlying], "o", color=RED, label=f"Outlying, from {rule.quantile}%")
        ax.plot(percents[distances > top], np.full((distances > top).sum(), top * 0.98), "^", color=RED)
    if rule.threshold is not None:
        ax.axhline(rule.threshold, color=PURPLE, linestyle="--", label=f"Threshold, {rule.lambda_:.2f} MAD")
    ax.set_ylim(0, top)
    label(ax, "Quantile (%)", "abs(dh - median) (m)", legend="upper left")
