"""The surface before and after the filter."""

import numpy as np
from matplotlib.axes import Axes

from demcompare.report.canvas import colour_bar, frame, image
from demcompare.report.figures import plot
from demcompare.report.pictures import shade
from demcompare.workflows.ground.result import Ground


@plot(
    Ground,
    "One window at full resolution. Houses or trees that stay in the bare earth, or hilltops among the objects, call "
    "for other tolerances.",
    when=lambda result: "filtered" in result._drawing,
    each=lambda result: [{"view": view} for view in ("surface", "bare earth", "objects")],
)
def ground_closeup(result: Ground, ax: Axes, view: str) -> None:
    grid, (surface, earth) = result._drawing.raster("filtered", result.grid.wkt or "")
    heights = surface if view == "surface" else earth
    image(ax, grid, np.where(np.isnan(heights), np.nan, shade(grid, heights, gain=1.0)), cmap="gray", vmin=-0.2, vmax=1)
    shown = (
        image(ax, grid, np.where(surface > earth, surface - earth, np.nan), cmap="viridis", vmin=0)
        if view == "objects"
        else None
    )
    frame(ax, grid.bounds, grid.crs)
    if shown is not None and (surface > earth).any():
        colour_bar(ax, shown, "Height above the ground (m)")
