"""What the errors depend on: slope, aspect, class, distance and position (Jacobsen)."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from demcompare.analyses.terrain import Frequencies
from demcompare.report import words
from demcompare.report.distributions import observed
from demcompare.report.plotting import BLUE, GREEN, GREY, ORANGE, RED, column, label, logarithmic, numbers, plot
from demcompare.results.assessment import Assessment
from demcompare.results.comparison import Comparison
from demcompare.results.points import Plan, PointAccuracy
from demcompare.stats import hypotheses

_TERRAIN, _DETAIL, _TRENDS, _TESTS = (
    "Slope, aspect and class",
    "Relative accuracy and detail",
    "Shifts and systematic errors",
    "Tests",
)
_LEAST = 10
_MOST_CLASSES = 25


@plot(
    Assessment,
    _TERRAIN,
    "Accuracy against slope",
    "Each point is one slope class, hollow if it has under 100 errors. Lines a + b tan(slope) are fitted if two or "
    "more are full.",
    when=lambda result: result.overall.std and sum(each.n >= _LEAST for each in result.slope.classes) > 1,
)
def slope(result: Assessment, ax: Axes) -> None:
    classes = [each for each in result.slope.classes if each.n >= _LEAST]
    tangents, few = column(classes, "mean_tan"), column(classes, "n") < 100
    for name, text, colour in (("std", "SZ (std)", RED), ("nmad", "NMAD", BLUE)):
        line, ends = getattr(result.slope.fit, name), np.array([0, tangents.max()])
        if line.a is not None:
            text += f" = {line.a:.3g} {'-' if line.b < 0 else '+'} {abs(line.b):.3g} tan"
            ax.plot(ends, line.a + line.b * ends, color=colour, linewidth=1)
        ax.scatter(
            tangents,
            column(classes, name),
            24,
            np.where(few, "white", colour).tolist(),
            edgecolors=colour,
            label=text,
            zorder=3,
        )
    ax.set(xlim=0, ylim=0)
    label(ax, "tan(slope)", "Scatter (m)")


@plot(
    Assessment,
    _TERRAIN,
    "Accuracy by aspect",
    "By the downhill direction; the black ring is zero. Radar gives an oval; a median that swings from one side "
    "to the other means a shift.",
    when=lambda result: result.overall.std and sum(each.n >= _LEAST for each in result.aspect.classes) >= 6,
    polar=True,
)
def aspect(result: Assessment, ax: Axes) -> None:
    classes = [*result.aspect.classes, result.aspect.classes[0]]
    bearings = np.linspace(0, 2 * np.pi, len(classes))
    for name, text, colour in (("std", "SZ (std)", RED), ("nmad", "NMAD", BLUE), ("median", "Median", GREEN)):
        ax.plot(bearings, column(classes, name), "o-", color=colour, label=text)
    ax.plot(np.linspace(0, 2 * np.pi, 97), np.zeros(97), color="black", linewidth=0.6)
    ax.set(
        theta_zero_location="N",
        theta_direction=-1,
        xticks=bearings[:-1],
        xticklabels=[each.name for each in classes[:-1]],
    )
    ax.yaxis.set_major_locator(ticker.MaxNLocator(4))
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g m"))
    ax.legend(loc="upper left", bbox_to_anchor=(1.03, 1.03))


def _frequencies(ax: Axes, found: Frequencies, edges: object, x: str) -> None:
    ax.stairs(100 * numbers(found.fractions), np.asarray(edges), fill=True, color=GREY)
    label(ax, x, "Share (%)")
    right = ax.twinx()
    right.plot(np.asarray(edges), np.append(0, 100 * numbers(found.cumulative)), color=BLUE)
    right.set_ylabel("Cumulated (%)", color=BLUE)
    right.set_ylim(0, 102)


@plot(
    Assessment,
    _TERRAIN,
    "Distribution of slope",
    "How much of the area each slope class takes. The line gives the share that is flatter than each edge.",
    when=lambda result: sum(result.slope.distribution.counts) >= 20,
)
def slopes(result: Assessment, ax: Axes) -> None:
    edges = result.slope.distribution.edges
    _frequencies(ax, result.slope.distribution, np.arange(len(edges)), "Slope (%)")
    ax.set_xticks(np.arange(len(edges) - 1), [f"{100 * (edge or 0):g}" for edge in edges[:-1]])


@plot(
    Comparison,
    _TERRAIN,
    "Distribution of height",
    "The reference's heights at the compared cells. The line gives the share below each height.",
)
def heights(result: Comparison, ax: Axes) -> None:
    _frequencies(ax, result.heights, numbers(result.heights.edges), "Height (m)")


@plot(
    Assessment,
    _TERRAIN,
    "Accuracy by class",
    "The median of each class, with one NMAD to either side, and its LE95. At most the 25 largest classes are drawn.",
    when=lambda result: any(each.n for each in result.classes),
)
def classes(result: Assessment, ax: Axes) -> None:
    least = sorted((each.n for each in result.classes), reverse=True)[:_MOST_CLASSES][-1]
    shown = [each for each in result.classes if each.n >= max(least, 1)][:_MOST_CLASSES]
    rows = np.arange(len(shown))
    ax.errorbar(column(shown, "median"), rows, xerr=column(shown, "nmad"), fmt="o", color=BLUE, label="Median and NMAD")
    ax.plot(column(shown, "le95"), rows, "D", color=ORANGE, label="LE95")
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set(yticks=rows, yticklabels=[str(each.value)[:24] for each in shown], ylim=(len(shown) - 0.4, -0.6))
    label(ax, "dh (m)", "Class", legend=None)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


@plot(
    Comparison,
    _DETAIL,
    "Relative accuracy",
    "How well the errors of two cells agree, by their distance. This relative scatter, RSZ, rises toward the std, "
    "SZ; a gap between rows and columns points to stripes.",
    when=lambda result: result.relative.lags[0].rsz,
)
def relative(result: Comparison, ax: Axes) -> None:
    lags, sampled = result.relative.lags, result.relative.sampled
    far = [lags[-1], *(each for each in sampled if each.lag > lags[-1].lag)]
    for axis, text, colour in (("x", "RSZ along rows", BLUE), ("y", "RSZ along columns", ORANGE)):
        ax.plot(column(lags, f"distance_{axis}"), column(lags, f"rsz_{axis}"), "o-", color=colour, label=text)
        ax.plot(column(far, f"distance_{axis}"), column(far, f"rsz_{axis}"), ".:", color=colour)
    ax.plot(
        (column(sampled, "distance_x") + column(sampled, "distance_y")) / 2,
        column(sampled, "nmad"),
        ".:",
        color=GREEN,
        label="Robust (dotted: sampled)",
    )
    ax.axhline(result.overall.std or 0, color=RED, linestyle="--", label="SZ (std)")
    logarithmic(ax, "x")
    ax.set_ylim(0)
    label(ax, "Distance (m)", "Scatter (m)")


@plot(
    Comparison,
    _DETAIL,
    "Interpolation loss",
    "The error of estimating a cell from two neighbours at this distance. The model with the lower loss is smoother: "
    "it has less noise, or less detail.",
    when=lambda result: result.interpolation_loss.dem.steps[0].rmse,
)
def interpolation_loss(result: Comparison, ax: Axes) -> None:
    cell = float(numbers(result.grid.cell_size).mean())
    for text, loss, colour in (
        ("DEM", result.interpolation_loss.dem, RED),
        ("Reference", result.interpolation_loss.reference, BLUE),
    ):
        text += (" (resampled)" if loss.resampled else "") + (
            "" if loss.exponent is None else f", exponent {loss.exponent:.2f}"
        )
        ax.plot(cell * column(loss.steps, "step"), column(loss.steps, "rmse"), "o-", color=colour, label=text)
    ax.set(xlim=0, ylim=0)
    label(ax, "Spacing (m)", "RMS loss (m)")


@plot(
    Comparison,
    _TRENDS,
    "Before and after",
    "The errors as delivered, and after the correction or the filter. A good correction makes the peak narrow, and "
    "centres it on zero.",
    when=lambda result: result.delivered,
)
def correction(result: Comparison, ax: Axes) -> None:
    assert result.delivered is not None
    ax.stairs(*observed(result.delivered.histogram), fill=True, color=GREY, label="As delivered")
    ax.stairs(*observed(result.histogram), color=BLUE, linewidth=1.4, label=words.stages(result)[1][0].capitalize())
    label(ax, "dh (m)", "Density (1/m)")


@plot(
    Comparison,
    _TRENDS,
    "Errors against {axis}",
    "The mean error in bins, with a straight and a smooth function. A slope is a tilt or a scale error, and waves "
    "are stripes. Forest and blunders pull on means.",
    each=lambda result: [
        {"axis": axis} for axis in "XYZ" if result.overall.std and len(getattr(result.systematic, axis.lower()).n) > 3
    ],
)
def trend(result: Comparison, ax: Axes, axis: str) -> None:
    found = getattr(result.systematic, axis.lower())
    positions = numbers(found.positions)
    if result.delivered is not None:
        before = getattr(result.delivered.systematic, axis.lower())
        ax.plot(before.positions, numbers(before.mean), color=GREY, label="As delivered")
    ax.plot(positions, numbers(found.mean), ".", color="#444", markersize=3, label="Mean")
    ax.plot(positions, numbers(found.smooth), color=BLUE, label="Smooth")
    ax.plot(positions, found.linear.a + found.linear.b * positions, color=RED, linestyle="--", label="Linear")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    label(ax, "Height of the reference (m)" if axis == "Z" else f"{axis} in {result.grid.crs or 'the grid'}", "dh (m)")


@plot(
    Plan,
    _TESTS,
    "Power against the number of checkpoints",
    "The chance that a DEM with the expected accuracy passes each test. The dots are the planned numbers.",
)
def sample_size(result: Plan, ax: Axes) -> None:
    given = [result.settings[name] for name in ("sigma_spec", "sigma_expected", "alpha")]
    sizes = np.unique(np.linspace(2, 1.5 * result.quantile_test.n_for_power, 400).astype(np.int64))
    for text, power, test, colour in (
        ("Variance test", hypotheses.variance_power, result.variance_test, RED),
        ("Quantile test", hypotheses.quantile_power, result.quantile_test, BLUE),
    ):
        ax.plot(sizes, power(sizes, *given), color=colour, label=f"{text}, n = {test.n}")
        ax.plot(test.n, test.power or 0, "o", color=colour, markersize=7)
    ax.axhline(1 - result.settings["beta"], color="black", linewidth=0.6)
    label(ax, "Checkpoints", "Chance of passing")


@plot(
    PointAccuracy,
    _TESTS,
    "Power of the tests",
    "The chance that a DEM of each true accuracy passes with this many points. A steep curve means that the tests "
    "can tell good from bad.",
    when=lambda result: result.tests.variance_test,
)
def power(result: PointAccuracy, ax: Axes) -> None:
    n, spec, alpha = np.array(result.standards.asprs.n), result.settings["sigma_spec"], result.settings["alpha"]
    sigmas = np.linspace(0.25, 1.25, 101) * spec
    for text, chance, colour in (
        ("Variance test", hypotheses.variance_power, RED),
        ("Quantile test", hypotheses.quantile_power, BLUE),
    ):
        ax.plot(sigmas, [chance(n, spec, sigma, alpha) for sigma in sigmas], color=colour, label=text)
    ax.axvline(spec, color="black", linewidth=0.8, label="Specified")
    assert result.tests.variance_test is not None
    ax.axvline(np.sqrt(result.tests.variance_test.statistic or 0), color=GREEN, linestyle="--", label="Observed std")
    label(ax, "True standard deviation (m)", "Chance of passing")
