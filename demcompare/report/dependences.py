"""What the errors depend on: slope, aspect, class, distance and position (Jacobsen)."""

from collections.abc import Sequence

import numpy as np

from demcompare.analyses.terrain import Frequencies
from demcompare.arrays import Array
from demcompare.assessment.result import Assessment
from demcompare.report.charts import Axis, Chart, column, numbers, rows_named
from demcompare.report.colours import BLACK, BLUE, GREEN, GREY, ORANGE, RED
from demcompare.report.figures import chart
from demcompare.report.sections import TERRAIN
from demcompare.report.tables import named_groups
from demcompare.stats.statistics import Statistics

_LEAST = 10
_MOST_CLASSES = 25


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
    names, shown = zip(
        *[(name, group) for name, group in groups if group.n >= max(least, 1)][:_MOST_CLASSES], strict=True
    )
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
