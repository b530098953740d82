"""The figures of a survey's plan."""

import numpy as np
from matplotlib.axes import Axes

from demcompare.report.canvas import frame
from demcompare.report.plotting import BLUE, RED, column, label, plot
from demcompare.report.sections import MAPS, TESTS
from demcompare.stats import hypotheses
from demcompare.workflows.plan.result import Plan


@plot(
    Plan,
    MAPS,
    "Checkpoint positions",
    "Random positions, spread evenly over the valid part of the DEM.",
    when=lambda result: result.positions,
)
def positions(result: Plan, ax: Axes) -> None:
    assert result.grid is not None
    ax.plot(
        column(result.positions, "x"),
        column(result.positions, "y"),
        "o",
        color=BLUE,
        rasterized=len(result.positions) > 1500,
    )
    frame(ax, result.grid.bounds, result.grid.wkt, "white")


@plot(
    Plan,
    TESTS,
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
