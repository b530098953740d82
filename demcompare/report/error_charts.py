"""The charts of any set of height errors.

The first show how the errors are distributed (Höhle, Hejmanowska, Saati). The others show how they depend on slope,
aspect and class (Jacobsen).
"""

from collections.abc import Sequence

import numpy as np

from demcompare.analyses.terrain import Frequencies
from demcompare.arrays import Array
from demcompare.assessment.result import Assessment
from demcompare.report.charts import Axis, Chart, column, numbers, rows_named
from demcompare.report.colours import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from demcompare.report.figures import chart
from demcompare.report.sections import DISTRIBUTION, GROSS, TERRAIN
from demcompare.report.tables import named_groups
from demcompare.report.words import FEW_VALUES
from demcompare.stats.gross import SaatiRule
from demcompare.stats.histogram import Histogram
from demcompare.stats.models import MODEL_NAMES, ModelName, densities
from demcompare.stats.statistics import Statistics

_CURVES = {"gauss": ("Gauss", RED), "robust": ("Robust", BLUE), "laplace": ("Laplace", GREEN)}
_DENSITY = "Density (1/m)"
_LEAST = 10
_MOST_CLASSES = 25


def observed(counted: Histogram) -> tuple[Array, Array]:
    """The density in each bin, and the edges."""
    edges = np.array(counted.edges)
    return np.array(counted.counts) / ((sum(counted.counts) + counted.below + counted.above) * np.diff(edges)), edges


def density_chart() -> Chart:
    return Chart(Axis("dh (m)"), Axis(_DENSITY))


def _curve(
    drawn: Chart, edges: Array, name: ModelName, location: float | None, scale: float | None, **style: str
) -> None:
    if location is not None and scale:
        fine, (text, colour) = np.linspace(edges[0], edges[-1], 401), _CURVES[name]
        middles = (fine[1:] + fine[:-1]) / 2
        drawn.line(middles, densities(name, location, scale, fine), **{"colour": colour, "label": text} | style)


def _with_models(result: Assessment) -> Chart:
    (density, edges), drawn = observed(result.histogram), density_chart()
    drawn.x.low, drawn.x.high = edges[0], edges[-1]
    drawn.steps(density, edges, GREY, "Observed")
    for name in MODEL_NAMES:
        _curve(drawn, edges, name, getattr(result.models, name).location, getattr(result.models, name).scale)
    if (rule := result.gross_errors["3rmse"]).count:
        style = {"label": "Gauss, no gross errors", "colour": ORANGE, "line": "dashed"}
        _curve(drawn, edges, "gauss", rule.remaining.mean, rule.remaining.std, **style)
    return drawn


def _varies(result: Assessment) -> bool:
    return bool(result.overall.std)


@chart(
    Assessment,
    DISTRIBUTION,
    "Histogram and models",
    "The curve that follows the grey bars best describes the errors. A Gauss curve that is too wide has been pulled "
    "by gross errors.",
    when=_varies,
)
def histogram(result: Assessment) -> Chart:
    return _with_models(result)


@chart(
    Assessment,
    DISTRIBUTION,
    "The tails",
    "The same on a logarithmic scale. Bars above a curve are large errors that are more common than that model allows.",
    when=lambda result: _varies(result) and result.overall.n >= 200,
)
def tails(result: Assessment) -> Chart:
    drawn, density = _with_models(result), observed(result.histogram)[0]
    drawn.y = Axis(_DENSITY, density[density > 0].min() / 3, density.max() * 4, logarithmic=True)
    return drawn


@chart(
    Assessment,
    DISTRIBUTION,
    "Flat ground alone",
    "Errors where the slope is under 10%. If this is much narrower than the whole, checkpoints on flat ground would "
    "flatter the DEM.",
    when=lambda result: (
        result.flat_histogram and result.slope.splits[0].below.n >= 50 and result.slope.splits[0].below.std
    ),
)
def flat_histogram(result: Assessment) -> Chart:
    assert result.flat_histogram is not None
    flat, (density, edges), drawn = result.slope.splits[0].below, observed(result.flat_histogram), density_chart()
    drawn.steps(density, edges, GREY, "Observed")
    _curve(drawn, edges, "gauss", flat.mean, flat.std)
    _curve(drawn, edges, "robust", flat.median, flat.nmad)
    return drawn


@chart(
    Assessment,
    DISTRIBUTION,
    "Where the models miss",
    "Each model minus the observed density. The one nearest zero fits best; the legend gives each one's RMS misfit.",
    when=lambda result: result.models.best and result.overall.n >= 50,
)
def model_residuals(result: Assessment) -> Chart:
    (density, edges), drawn = observed(result.histogram), Chart(Axis("dh (m)"), Axis("Model minus observed (1/m)"))
    for name in MODEL_NAMES:
        if (model := getattr(result.models, name)).scale:
            misfit, (text, colour) = densities(name, model.location, model.scale, edges) - density, _CURVES[name]
            drawn.line((edges[1:] + edges[:-1]) / 2, misfit, colour, f"{text} ({model.fit_rmse:.2g})")
    drawn.horizontal(0)
    return drawn


@chart(
    Assessment,
    DISTRIBUTION,
    "Q-Q plot",
    "Normal errors lie along the line, which is drawn from the median and NMAD. Ends that curl away are heavy tails.",
    when=_varies,
)
def qq(result: Assessment) -> Chart:
    normal, drawn = numbers(result.normality.qq_normal), Chart(Axis("Standard normal quantile"), Axis("dh (m)"))
    drawn.line(normal, (result.overall.median or 0) + (result.overall.nmad or 0) * normal, RED, "Normal")
    drawn.points(normal, result.normality.qq_observed, BLUE, "Observed", "dot")
    return drawn


@chart(
    Assessment,
    DISTRIBUTION,
    "Bootstrap of std and MAD",
    "How each figure varies over 999 resamples, relative to its own value. The narrower one is the more certain.",
    when=lambda result: result.bootstrap.std and result.overall.std and result.overall.mad,
)
def bootstrap(result: Assessment) -> Chart:
    drawn = Chart(Axis("Departure from the estimate (%)"), Axis("Resamples"))
    for name, text, colour in (("std", "std", RED), ("mad", "MAD", BLUE)):
        spread, value = getattr(result.bootstrap, name), getattr(result.overall, name)
        if max(spread.counts) < sum(spread.counts):
            departures = 100 * (np.array(spread.edges) / value - 1)
            drawn.steps(spread.counts, departures, colour, f"{text} = {value:.3g} m", 0.55)
    return drawn


@chart(
    Assessment,
    GROSS,
    "Saati's quantile line",
    "Quantiles of the distance from the median. Those that leave the robust line for good mark the start of the "
    "outliers.",
    when=lambda result: result.overall.mad and result.overall.n >= 50,
)
def saati(result: Assessment) -> Chart:
    rule = result.gross_errors["saati"]
    assert isinstance(rule, SaatiRule)
    percents, distances, line = np.arange(50, 101), numbers(rule.distances), numbers(rule.line)
    top, outlying = min(distances[-1] * 1.05, 4 * line[1]), percents >= (rule.quantile or 101)
    drawn = Chart(Axis("Quantile (%)"), Axis("abs(dh - median) (m)", 0, top))
    drawn.line([50, 100], line, BLACK, "Least median of squares", width=1)
    drawn.points(percents[~outlying], distances[~outlying], BLUE, "Quantiles")
    if outlying.any():
        drawn.points(percents[outlying], distances[outlying], RED, f"Outlying, from {rule.quantile}%", "diamond")
        drawn.points(percents[distances > top], np.full((distances > top).sum(), top * 0.98), RED, marker="triangle")
    if rule.threshold is not None:
        drawn.horizontal(rule.threshold, PURPLE, f"Threshold, {rule.lambda_:.2f} MAD", line="dashed")
    return drawn


@chart(
    Assessment,
    TERRAIN,
    "Accuracy against slope",
    "Each point is one slope class, hollow if it has under 100 errors. Lines a + b tan(slope) are fitted if two or "
    "more are full.",
    when=lambda result: result.overall.std and sum(group.n >= _LEAST for group in result.slope.classes) > 1,
)
def slope(result: Assessment) -> Chart:
    classes = [group for group in result.slope.classes if group.n >= _LEAST]
    tangents, few = column(classes, "mean_tan"), column(classes, "n") < 100
    drawn = Chart(Axis("tan(slope)", 0), Axis("Scatter (m)", 0))
    for name, text, colour in (("std", "SZ (std)", RED), ("nmad", "NMAD", BLUE)):
        line, ends = getattr(result.slope.fit, name), np.array([0, tangents.max()])
        if line.a is not None:
            text += f" = {line.a:.3g} {'-' if line.b < 0 else '+'} {abs(line.b):.3g} tan"
            drawn.line(ends, line.a + line.b * ends, colour, width=1)
        drawn.points(tangents[~few], column(classes, name)[~few], colour, text)
        drawn.points(tangents[few], column(classes, name)[few], colour, marker="ring")
    return drawn


@chart(
    Assessment,
    TERRAIN,
    "Accuracy by aspect",
    "By the downhill direction; the black ring is zero. Radar gives an oval; a median that swings from one side "
    "to the other means a shift.",
    when=lambda result: result.overall.std and sum(group.n >= _LEAST for group in result.aspect.classes) >= 6,
)
def aspect(result: Assessment) -> Chart:
    classes = [*result.aspect.classes, result.aspect.classes[0]]
    drawn = Chart(Axis(names=[group.name for group in classes[:-1]]), Axis("m"), polar=True)
    for name, text, colour in (("std", "SZ (std)", RED), ("nmad", "NMAD", BLUE), ("median", "Median", GREEN)):
        drawn.line(range(len(classes)), column(classes, name), colour, text, marker="circle")
    drawn.line(np.linspace(0, len(classes) - 1, 97), np.zeros(97), BLACK, width=0.6)
    return drawn


def frequencies(counted: Frequencies, edges: Array, x: Axis) -> Chart:
    drawn = Chart(x, Axis("Share (%)"), Axis("Cumulated (%)", 0, 102))
    drawn.steps(100 * numbers(counted.fractions), edges, GREY, "Share")
    drawn.line(edges, np.append(0, 100 * numbers(counted.cumulative)), BLUE, "Cumulated", on_the_right=True)
    return drawn


@chart(
    Assessment,
    TERRAIN,
    "Distribution of slope",
    "How much of the area each slope class takes. The line gives the share that is flatter than each edge.",
    when=lambda result: sum(result.slope.distribution.counts) >= 20,
)
def slopes(result: Assessment) -> Chart:
    edges = result.slope.distribution.edges
    names = [f"{100 * (edge or 0):g}" for edge in edges[:-1]]
    return frequencies(result.slope.distribution, np.arange(len(edges)), Axis("Slope (%)", names=names))


def _by_group(groups: Sequence[tuple[object, Statistics]], label: str) -> Chart:
    least = sorted((group.n for _, group in groups), reverse=True)[:_MOST_CLASSES][-1]
    largest = [
        (f"(only {group.n}) {name}" if group.n < FEW_VALUES else name, group)
        for name, group in groups
        if group.n >= max(least, 1)
    ]
    names, shown = zip(*largest[:_MOST_CLASSES], strict=True)
    drawn, rows = Chart(Axis("dh (m)"), rows_named(names, label)), range(len(shown))
    drawn.vertical(0)
    drawn.spans(column(shown, "median"), column(shown, "nmad"), rows, BLUE)
    drawn.points(column(shown, "median"), rows, BLUE, "Median and NMAD")
    drawn.points(column(shown, "le95"), rows, ORANGE, "LE95", "diamond")
    return drawn


@chart(
    Assessment,
    TERRAIN,
    "Accuracy by class",
    "The median of each class, with one NMAD to either side, and its LE95. At most the 25 largest classes are drawn.",
    when=lambda result: any(group.n for group in result.classes),
)
def classes(result: Assessment) -> Chart:
    return _by_group([(group.value, group) for group in result.classes], "Class")


@chart(
    Assessment,
    TERRAIN,
    "Accuracy by your groups",
    "The median of each group, with one NMAD to either side, and its LE95. At most the 25 largest groups are drawn.",
    when=lambda result: result.by and any(group.n for group in result.by.groups),
    place=-1,
)
def groups(result: Assessment) -> Chart:
    return _by_group(named_groups(result), "")
