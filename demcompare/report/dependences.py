"""What the errors depend on: slope, aspect, class, distance and position (Jacobsen)."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from demcompare.analyses.terrain import Frequencies
from demcompare.assessment.result import Assessment
from demcompare.report.plotting import BLUE, GREEN, GREY, ORANGE, RED, column, label, numbers, plot
from demcompare.report.sections import TERRAIN

_LEAST = 10
_MOST_CLASSES = 25


@plot(
    Assessment,
    TERRAIN,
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
    TERRAIN,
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


def draw_frequencies(ax: Axes, found: Frequencies, edges: object, x: str) -> None:
    ax.stairs(100 * numbers(found.fractions), np.asarray(edges), fill=True, color=GREY)
    label(ax, x, "Share (%)")
    right = ax.twinx()
    right.plot(np.asarray(edges), np.append(0, 100 * numbers(found.cumulative)), color=BLUE)
    right.set_ylabel("Cumulated (%)", color=BLUE)
    right.set_ylim(0, 102)


@plot(
    Assessment,
    TERRAIN,
    "Distribution of slope",
    "How much of the area each slope class takes. The line gives the share that is flatter than each edge.",
    when=lambda result: sum(result.slope.distribution.counts) >= 20,
)
def slopes(result: Assessment, ax: Axes) -> None:
    edges = result.slope.distribution.edges
    draw_frequencies(ax, result.slope.distribution, np.arange(len(edges)), "Slope (%)")
    ax.set_xticks(np.arange(len(edges) - 1), [f"{100 * (edge or 0):g}" for edge in edges[:-1]])


@plot(
    Assessment,
    TERRAIN,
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
