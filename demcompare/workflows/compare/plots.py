"""The maps that only a comparison of rasters has, for Matplotlib."""

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from demcompare.report.canvas import DIVERGING, arrows, colour_bar, frame, image, placed, raster_of
from demcompare.report.charts import column
from demcompare.report.colours import BLUE, RED
from demcompare.report.figures import plot
from demcompare.report.layers import reach_of_errors
from demcompare.report.map_plots import SPARSE, draw_cells, draw_relief, frame_the_grid, has_overview
from demcompare.report.pictures import shade
from demcompare.workflows.compare.pictures import CONTOURS, contour_step, profile_row, windows_of
from demcompare.workflows.compare.result import Comparison


@plot(
    Comparison,
    "Red is where the DEM is too high, and blue too low, over the relief of the reference. Grey-green has no "
    "comparison. Colours that follow the hillsides mean a shift.",
    when=has_overview,
)
def dh_map(result: Comparison, ax: Axes) -> None:
    grid, (dh, heights) = raster_of(result, "overview")
    scale = ScalarMappable(
        colors.Normalize(-reach_of_errors(result.overall), reach_of_errors(result.overall)), DIVERGING
    )
    if np.isfinite(dh).mean() < SPARSE:
        draw_cells(ax, grid, dh, norm=scale.norm, cmap=DIVERGING)
    else:
        painted = scale.to_rgba(dh)
        painted[..., :3] *= np.minimum(0.62 + 0.5 * shade(grid, heights), 1)[..., None]
        image(ax, grid, painted)
    frame_the_grid(result, ax)
    colour_bar(ax, scale, "dh (m)", extend="both")


@plot(
    Comparison,
    "The correction that each square needs, as delivered. Arrows that differ show blocks with errors of their own. A "
    "cross is a square whose terrain fixes no shift.",
    when=lambda result: result.shift_field,
)
def shift_field(result: Comparison, ax: Axes) -> None:
    draw_relief(result, ax)
    tiles = result.shift_field or []
    known = [each for each in tiles if each.horizontal_determined]
    unknown = [each for each in tiles if not each.horizontal_determined]
    if known:
        arrows(
            ax,
            column(known, "x"),
            column(known, "y"),
            column(known, "dx"),
            column(known, "dy"),
            RED,
            float(np.clip(0.4 / len(tiles) ** 0.5, 0.015, 0.12)),
        )
    ax.plot(column(unknown, "x"), column(unknown, "y"), "x", color="#444")
    frame_the_grid(result, ax)


@plot(
    Comparison,
    CONTOURS,
    each=lambda result: [
        {"window": window, "model": model} for window in windows_of(result, 2) for model in ("DEM", "reference")
    ],
)
def contours(result: Comparison, ax: Axes, window: str, model: str) -> None:
    grid, both = raster_of(result, f"window.{window}")
    heights, step = both[int(model == "reference")], contour_step(result, both)
    low, high = np.nanquantile(both[1], [0.005, 0.995])
    levels = step * np.arange(np.floor(low / step) - 12, np.ceil(high / step) + 13)
    image(ax, grid, np.where(np.isnan(heights), np.nan, shade(grid, heights)), cmap="gray", vmin=-1.5, vmax=0.95)
    columns, rows = np.meshgrid(np.arange(grid.shape[1]) + 0.5, np.arange(grid.shape[0]) + 0.5)
    lines = ax.contour(
        columns, rows, heights, levels, colors="#7a4a1d", linewidths=0.6, linestyles="solid", transform=placed(ax, grid)
    )
    lines.set_rasterized(True)
    ax.plot(
        [0, grid.shape[1]],
        [profile_row(both) + 0.5] * 2,
        color=BLUE,
        linewidth=0.8,
        linestyle="--",
        transform=placed(ax, grid),
    )
    frame(ax, grid.bounds, grid.crs)
    ax.set_title(f"Every {step:g} m; the dashed line is the profile", fontsize=8.5)
