"""The figures of a survey's plan."""

from matplotlib.axes import Axes

from demcompare.report.canvas import frame
from demcompare.report.charts import column
from demcompare.report.colours import BLUE
from demcompare.report.figures import plot
from demcompare.workflows.plan.result import Plan


@plot(Plan, "Random positions, spread evenly over the valid part of the DEM.", when=lambda result: result.positions)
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
