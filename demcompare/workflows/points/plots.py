"""The figures that only points have."""

import matplotlib as mpl
import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes

from demcompare.report.canvas import DIVERGING, NO_DATA, around, colour_bar, frame
from demcompare.report.plotting import BLUE, GREEN, RED, label, plot
from demcompare.report.sections import MAPS, TESTS
from demcompare.stats import hypotheses
from demcompare.workflows.points.result import PointAccuracy


@plot(
    PointAccuracy,
    MAPS,
    "Residuals",
    "Each point in Hejmanowska's classes, or a tenth of them for small errors: red where the DEM is too high, blue "
    "where too low. Of many points, a random sample is drawn.",
    when=lambda result: "points" in result._drawing,
    place=-1,
)
def residual_map(result: PointAccuracy, ax: Axes) -> None:
    x, y, dh = (points := result._drawing.arrays["points"])[:, np.argsort(np.abs(points[2]))]
    palette, few = mpl.colormaps[DIVERGING], len(dh) <= 1500
    classes = colors.BoundaryNorm(
        np.divide(result.residual_classes.edges, 10 if (result.overall.le68 or 0) < 0.15 else 1),
        palette.N,
        extend="both",
    )
    shown = ax.scatter(
        x,
        y,
        28 if few else 4,
        dh,
        cmap=palette,
        norm=classes,
        edgecolors="#333",
        linewidths=0.4 * few,
        rasterized=not few,
    )
    frame(ax, around(x, y, result.grid.bounds, 0.05), result.grid.wkt, "#f3f5f7" if few else NO_DATA)
    colour_bar(ax, shown, "dh (m)", format="%g")


@plot(
    PointAccuracy,
    TESTS,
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
