"""The figures that only a comparison of rasters has."""

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from demcompare.assessment.result import Assessment
from demcompare.report.canvas import DIVERGING, arrows, colour_bar, image, raster_of, shade
from demcompare.report.dependences import draw_frequencies
from demcompare.report.distributions import observed
from demcompare.report.maps import SPARSE, draw_cells, draw_relief, frame_the_grid, has_overview
from demcompare.report.plotting import BLUE, GREEN, GREY, ORANGE, RED, column, label, logarithmic, numbers, plot
from demcompare.report.sections import DETAIL, MAPS, TERRAIN, TRENDS
from demcompare.workflows.compare import closeup_plots  # noqa: F401 - lists them
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.compare.stages import stages


def _reach(result: Assessment) -> float:
    """A symmetric range that gross errors do not widen."""
    errors = result.overall
    return float(f"{abs(errors.median or 0) + 3 * (errors.nmad or errors.le95 or errors.rmse or 1 / 3):.2g}")


@plot(
    Comparison,
    MAPS,
    "Height differences",
    "Red is where the DEM is too high, and blue too low, over the relief of the reference. Grey-green has no "
    "comparison. Colours that follow the hillsides mean a shift.",
    when=has_overview,
    place=-1,
)
def dh_map(result: Comparison, ax: Axes) -> None:
    grid, (dh, heights) = raster_of(result, "overview")
    scale = ScalarMappable(colors.Normalize(-_reach(result), _reach(result)), DIVERGING)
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
    "Shifts and systematic errors",
    "Shift field",
    "The correction that each square needs, as delivered. Arrows that differ show blocks with errors of their own. A "
    "cross is a square whose terrain fixes no shift.",
    when=lambda result: result.shift_field,
    place=1,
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
    TERRAIN,
    "Distribution of height",
    "The reference's heights at the compared cells. The line gives the share below each height.",
)
def heights(result: Comparison, ax: Axes) -> None:
    draw_frequencies(ax, result.heights, numbers(result.heights.edges), "Height (m)")


@plot(
    Comparison,
    DETAIL,
    "Relative accuracy",
    "How well the errors of two cells agree, by their distance. This relative scatter, RSZ, rises toward the std, "
    "SZ; a gap between rows and columns points to stripes.",
    when=lambda result: result.relative.lags[0].rsz,
)
def relative(result: Comparison, ax: Axes) -> None:
    lags, sampled = result.relative.lags, result.relative.sampled
    far = [lags[-1], *(each for each in sampled if each.lag > lags[-1].lag)]
    for axis, text, colour in (("x", "RSZ along rows", BLUE), ("y", "RSZ along columns", ORANGE)):
        ax.plot(column(lags, f"distance_{axis}"), column(lags, f"rsz_{axis}"), "o-", color=colour, label=text)
        ax.plot(column(far, f"distance_{axis}"), column(far, f"rsz_{axis}"), ".:", color=colour)
    ax.plot(
        (column(sampled, "distance_x") + column(sampled, "distance_y")) / 2,
        column(sampled, "nmad"),
        ".:",
        color=GREEN,
        label="Robust (dotted: sampled)",
    )
    ax.axhline(result.overall.std or 0, color=RED, linestyle="--", label="SZ (std)")
    logarithmic(ax, "x")
    ax.set_ylim(0)
    label(ax, "Distance (m)", "Scatter (m)")


@plot(
    Comparison,
    DETAIL,
    "Interpolation loss",
    "The error of estimating a cell from two neighbours at this distance. The model with the lower loss is smoother: "
    "it has less noise, or less detail.",
    when=lambda result: result.interpolation_loss.dem.steps[0].rmse,
)
def interpolation_loss(result: Comparison, ax: Axes) -> None:
    cell = float(numbers(result.grid.cell_size).mean())
    for text, loss, colour in (
        ("DEM", result.interpolation_loss.dem, RED),
        ("Reference", result.interpolation_loss.reference, BLUE),
    ):
        text += (" (resampled)" if loss.resampled else "") + (
            "" if loss.exponent is None else f", exponent {loss.exponent:.2f}"
        )
        ax.plot(cell * column(loss.steps, "step"), column(loss.steps, "rmse"), "o-", color=colour, label=text)
    ax.set(xlim=0, ylim=0)
    label(ax, "Spacing (m)", "RMS loss (m)")


@plot(
    Comparison,
    TRENDS,
    "Before and after",
    "The errors as delivered, and after the correction or the filter. A good correction makes the peak narrow, and "
    "centres it on zero.",
    when=lambda result: result.delivered,
)
def correction(result: Comparison, ax: Axes) -> None:
    assert result.delivered is not None
    ax.stairs(*observed(result.delivered.histogram), fill=True, color=GREY, label="As delivered")
    ax.stairs(*observed(result.histogram), color=BLUE, linewidth=1.4, label=stages(result)[1][0].capitalize())
    label(ax, "dh (m)", "Density (1/m)")


@plot(
    Comparison,
    TRENDS,
    "Errors against {axis}",
    "The mean error in bins, with a straight and a smooth function. A slope is a tilt or a scale error, and waves "
    "are stripes. Forest and blunders pull on means.",
    each=lambda result: [
        {"axis": axis} for axis in "XYZ" if result.overall.std and len(getattr(result.systematic, axis.lower()).n) > 3
    ],
)
def trend(result: Comparison, ax: Axes, axis: str) -> None:
    found = getattr(result.systematic, axis.lower())
    positions = numbers(found.positions)
    if result.delivered is not None:
        before = getattr(result.delivered.systematic, axis.lower())
        ax.plot(before.positions, numbers(before.mean), color=GREY, label="As delivered")
    ax.plot(positions, numbers(found.mean), ".", color="#444", markersize=3, label="Mean")
    ax.plot(positions, numbers(found.smooth), color=BLUE, label="Smooth")
    ax.plot(positions, found.linear.a + found.linear.b * positions, color=RED, linestyle="--", label="Linear")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    label(ax, "Height of the reference (m)" if axis == "Z" else f"{axis} in {result.grid.crs or 'the grid'}", "dh (m)")
