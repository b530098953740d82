"""Where the DEM is wrong, for Matplotlib."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes

from demcompare.arrays import Array
from demcompare.assessment.result import Assessment
from demcompare.geo.grid import Grid
from demcompare.report.canvas import DIVERGING, NO_DATA, colour_bar, frame, image, raster_of
from demcompare.report.colours import usual_reach
from demcompare.report.figures import plot
from demcompare.report.pictures import shade
from demcompare.stats.regions import MAP_BANDS

_BANDS = {"le95": "LE95", "nmad": "NMAD", "median": "median"}
SPARSE = 0.02
"""Where fewer of a map's cells than this have data, they are drawn as markers so that they show."""


def has_overview(result: Assessment) -> bool:
    return "overview" in result._drawing and bool(np.isfinite(raster_of(result, "overview")[1][0]).any())


def draw_cells(ax: Axes, grid: Grid, values: Array, **style: Any) -> Any:
    if np.isfinite(values).mean() >= SPARSE:
        return image(ax, grid, values, interpolation="nearest", **style)
    rows, columns = np.nonzero(np.isfinite(values))
    x, y = grid.transform.apply(columns + 0.5, rows + 0.5)
    return ax.scatter(
        x,
        y,
        22,
        values[rows, columns],
        marker="s",
        edgecolors="#333",
        linewidths=0.3,
        clip_on=False,
        rasterized=len(x) > 500,
        **style,
    )


def draw_relief(result: Assessment, ax: Axes) -> None:
    if has_overview(result):
        grid, (_, heights) = raster_of(result, "overview")
        image(ax, grid, np.where(np.isnan(heights), np.nan, shade(grid, heights)), cmap="gray", vmin=-0.9, vmax=1)
    elif "map" in result._drawing:
        grid, bands = raster_of(result, "map")
        image(ax, grid, np.where(bands[0] > 0, 0.96, np.nan), cmap="gray", vmin=0, vmax=1, interpolation="nearest")


def frame_the_grid(result: Assessment, ax: Axes) -> None:
    frame(ax, result.grid.bounds, result.grid.wkt)


@plot(
    Assessment,
    "Each square has the figure of its own errors. On the LE95 map, numbers mark the worst areas, one for each group "
    "of neighbours.",
    when=lambda result: "map" in result._drawing and result.overall.rmse,
    each=lambda result: [{"band": band} for band in _BANDS.values()],
)
def accuracy_map(result: Assessment, ax: Axes, band: str) -> None:
    grid, bands = raster_of(result, "map")
    values = bands[MAP_BANDS.index(band.lower())]
    top = usual_reach(values)
    style = {"cmap": DIVERGING, "vmin": -top} if band == "median" else {"cmap": "viridis", "vmin": 0}
    shown = draw_cells(ax, grid, values, vmax=top, **style)
    frame_the_grid(result, ax)
    marked: list[Array] = []
    for area in result.worst_areas[:10] if band == "LE95" else ():
        place = (np.array([area.x, area.y]) - result.grid.bounds[:2]) / np.subtract(
            result.grid.bounds[2:], result.grid.bounds[:2]
        )
        if all(np.abs(place - other).max() > 0.07 for other in marked):
            marked.append(place)
            box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.6}
            ax.annotate(
                str(area.rank),
                (area.x, area.y),
                (7, 7),
                textcoords="offset points",
                fontsize=7,
                bbox=box,
                arrowprops={"arrowstyle": "-", "linewidth": 0.6},
            )
    colour_bar(ax, shown, f"{band} (m)", extend="both" if band == "median" else "max")


@plot(
    Assessment,
    "The share of errors over three times the RMSE in each square. Squares with none are left clear.",
    when=lambda result: "map" in result._drawing and np.nanmax(raster_of(result, "map")[1][-1]) > 0,
)
def gross_error_map(result: Assessment, ax: Axes) -> None:
    grid, bands = raster_of(result, "map")
    shares = np.where(bands[-1] > 0, 100 * bands[-1], np.nan)
    draw_relief(result, ax)
    palette = colors.ListedColormap(mpl.colormaps["YlOrRd"](np.linspace(0.2, 1, 200)))
    shown = (
        image(ax, grid, shares, interpolation="nearest", cmap=palette, vmin=0)
        if np.isfinite(bands[-1]).mean() >= SPARSE
        else draw_cells(ax, grid, shares, cmap=palette, vmin=0)
    )
    frame_the_grid(result, ax)
    colour_bar(ax, shown, "Gross errors (%)")


@plot(
    Assessment,
    "A smooth surface under which the chosen share of abs(dh) lies. It shows the broad trend of the accuracy, and is "
    "only a guess far from any data.",
    when=lambda result: "surface" in result._drawing and result.overall.rmse,
)
def quantile_surface(result: Assessment, ax: Axes) -> None:
    grid, (values,) = raster_of(result, "surface")
    shown = image(ax, grid, values, cmap="viridis", vmin=0, vmax=1.3 * np.quantile(values, 0.85))
    if "map" in result._drawing and (squares := raster_of(result, "map"))[1][0].astype(bool).mean() > (
        0.2 if "points" in result._drawing else SPARSE
    ):
        # Where there are no errors, the surface says nothing.
        image(
            ax,
            squares[0],
            np.where(squares[1][0] > 0, np.nan, 1),
            cmap=colors.ListedColormap([NO_DATA]),
            interpolation="nearest",
        )
    if "points" in result._drawing and (points := result._drawing.arrays["points"]).shape[1] <= 1500:
        ax.plot(*points[:2], ".", color="white", markersize=2)
    frame(ax, grid.bounds, grid.crs)
    colour_bar(ax, shown, f"{100 * result.settings['quantile']:g}% quantile of abs(dh) (m)", extend="max")
