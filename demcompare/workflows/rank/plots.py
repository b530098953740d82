"""Which model wins where."""

import matplotlib as mpl
import numpy as np
from matplotlib import colors, patches
from matplotlib.axes import Axes

from demcompare.report.canvas import frame, image
from demcompare.report.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, plot
from demcompare.report.sections import MAPS
from demcompare.workflows.rank.names import short_names
from demcompare.workflows.rank.result import Ranking


@plot(
    Ranking,
    MAPS,
    "The best model in each square",
    "By the lowest sum of its ranks there. White has too few common cells.",
    when=lambda result: "winners" in result._drawing,
)
def winners(result: Ranking, ax: Axes) -> None:
    grid, (places,) = result._drawing.raster("winners", result.grid.wkt or "")
    further = [colors.to_hex(each) for each in mpl.colormaps["tab20b"](np.arange(40) * 3 % 20)]
    paints = [GREY, BLUE, ORANGE, GREEN, RED, PURPLE, *further][: len(result.models) + 1]
    image(
        ax, grid, places, interpolation="nearest", cmap=colors.ListedColormap(paints), vmin=-1.5, vmax=len(paints) - 1.5
    )
    frame(ax, result.grid.bounds, grid.crs, "white")
    labels = enumerate(["A tie", *short_names(result).values()], -1)
    shown = [
        patches.Patch(color=paints[place + 1], label=name[:30]) for place, name in labels if (places == place).any()
    ]
    ax.legend(handles=shown, loc="upper left", bbox_to_anchor=(1.02, 1))
