"""Where the ground changed."""

import numpy as np
from matplotlib.axes import Axes

from demcompare.kernels.zones import DETECTED
from demcompare.report.canvas import colour_bar, frame, image
from demcompare.report.figures import plot
from demcompare.report.pictures import shade
from demcompare.workflows.change.layers import reach_of_change
from demcompare.workflows.change.result import Change


def _framed(result: Change, ax: Axes) -> None:
    if "outlines" in result._drawing:
        ax.plot(*result._drawing.arrays["outlines"], color="black", linewidth=0.6)
    frame(ax, result.grid.bounds, result.grid.wkt)


@plot(
    Change,
    "Cells that changed by over 1.96 sigma, over the earlier relief: red is lost, and blue gained. Even on stable "
    "ground, one cell in twenty does by chance. Lines are the zones, and grey-green is void.",
    when=lambda result: "change" in result._drawing,
)
def change_map(result: Change, ax: Axes) -> None:
    grid, (dh, sigma, heights) = result._drawing.raster("change", result.grid.wkt or "")
    image(ax, grid, np.where(np.isnan(dh), np.nan, shade(grid, heights)), cmap="gray", vmin=-1.2, vmax=1)
    detected, reach = np.where(np.abs(dh) > DETECTED * sigma, dh, np.nan), reach_of_change(dh, sigma)
    shown = image(ax, grid, detected, interpolation="nearest", cmap="RdBu", vmin=-reach, vmax=reach)
    _framed(result, ax)
    colour_bar(ax, shown, "Later minus earlier (m)", extend="both")
