"""Which model wins where."""

from matplotlib import colors, patches
from matplotlib.axes import Axes

from demcompare.report.canvas import frame, image
from demcompare.report.colours import GREY, distinct
from demcompare.report.figures import plot
from demcompare.workflows.rank.names import short_names
from demcompare.workflows.rank.result import Ranking


@plot(
    Ranking,
    "By the lowest sum of its ranks there. White has too few common cells.",
    when=lambda result: "winners" in result._drawing,
)
def winners(result: Ranking, ax: Axes) -> None:
    grid, (places,) = result._drawing.raster("winners", result.grid.wkt or "")
    paints = [GREY, *distinct(len(result.models))]
    image(
        ax, grid, places, interpolation="nearest", cmap=colors.ListedColormap(paints), vmin=-1.5, vmax=len(paints) - 1.5
    )
    frame(ax, result.grid.bounds, grid.crs, "white")
    labels = enumerate(["A tie", *short_names(result).values()], -1)
    shown = [
        patches.Patch(color=paints[place + 1], label=name[:30]) for place, name in labels if (places == place).any()
    ]
    ax.legend(handles=shown, loc="upper left", bbox_to_anchor=(1.02, 1))
