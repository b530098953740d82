"""The charts that only a comparison of rasters has."""

import numpy as np

from demcompare.geo import ground
from demcompare.report.charts import Axis, Chart, column, numbers
from demcompare.report.colours import BLUE, DARK, GREEN, GREY, ORANGE, RED
from demcompare.report.dependences import frequencies
from demcompare.report.figures import chart
from demcompare.report.sections import CLOSEUPS, DETAIL, TERRAIN, TRENDS
from demcompare.workflows.compare.layers import profile_row, windows_of
from demcompare.workflows.compare.result import Comparison


@chart(
    Comparison,
    TERRAIN,
    "Distribution of height",
    "The reference's heights at the compared cells. The line gives the share below each height.",
)
def heights(result: Comparison) -> Chart:
    return frequencies(result.heights, numbers(result.heights.edges), Axis("Height (m)"))


@chart(
    Comparison,
    DETAIL,
    "Relative accuracy",
    "How well the errors of two cells agree, by their distance. This relative scatter, RSZ, rises toward the std, "
    "SZ; a gap between rows and columns points to stripes.",
    when=lambda result: result.relative.lags[0].rsz,
)
def relative(result: Comparison) -> Chart:
    lags, sampled = result.relative.lags, result.relative.sampled
    far = [lags[-1], *(lag for lag in sampled if lag.lag > lags[-1].lag)]
    drawn = Chart(Axis("Distance (m)", logarithmic=True), Axis("Scatter (m)", 0))
    for axis, text, colour in (("x", "RSZ along rows", BLUE), ("y", "RSZ along columns", ORANGE)):
        drawn.line(column(lags, f"distance_{axis}"), column(lags, f"rsz_{axis}"), colour, text, marker="circle")
        drawn.line(column(far, f"distance_{axis}"), column(far, f"rsz_{axis}"), colour, line="dotted", marker="dot")
    distances = (column(sampled, "distance_x") + column(sampled, "distance_y")) / 2
    drawn.line(distances, column(sampled, "nmad"), GREEN, "Robust (dotted: sampled)", line="dotted", marker="dot")
    drawn.horizontal(result.overall.std or 0, RED, "SZ (std)", line="dashed")
    return drawn


@chart(
    Comparison,
    DETAIL,
    "Interpolation loss",
    "The error of estimating a cell from two neighbours at this distance. The model with the lower loss is smoother: "
    "it has less noise, or less detail.",
    when=lambda result: result.interpolation_loss.dem.steps[0].rmse,
)
def interpolation_loss(result: Comparison) -> Chart:
    cell, both = float(numbers(result.grid.cell_size).mean()), result.interpolation_loss
    drawn = Chart(Axis("Spacing (m)", 0), Axis("RMS loss (m)", 0))
    for text, loss, colour in (("DEM", both.dem, RED), ("Reference", both.reference, BLUE)):
        text += " (resampled)" if loss.resampled else ""
        text += "" if loss.exponent is None else f", exponent {loss.exponent:.2f}"
        drawn.line(cell * column(loss.steps, "step"), column(loss.steps, "rmse"), colour, text, marker="circle")
    return drawn


@chart(
    Comparison,
    TRENDS,
    "Errors against {axis}",
    "The mean error in bins, with a straight and a smooth function. A slope is a tilt or a scale error, and waves "
    "are stripes. Forest and blunders pull on means.",
    each=lambda result: [
        {"axis": axis} for axis in "XYZ" if result.overall.std and len(getattr(result.systematic, axis.lower()).n) > 3
    ],
)
def trend(result: Comparison, axis: str) -> Chart:
    binned = getattr(result.systematic, axis.lower())
    along = "Height of the reference (m)" if axis == "Z" else f"{axis} in {result.grid.crs or 'the grid'}"
    positions, drawn = numbers(binned.positions), Chart(Axis(along), Axis("dh (m)"))
    if result.delivered is not None:
        before = getattr(result.delivered.systematic, axis.lower())
        drawn.line(before.positions, before.mean, GREY, "As delivered")
    drawn.points(positions, binned.mean, DARK, "Mean", "dot")
    drawn.line(positions, binned.smooth, BLUE, "Smooth")
    drawn.line(positions, binned.linear.a + binned.linear.b * positions, RED, "Linear", line="dashed")
    return drawn


@chart(
    Comparison,
    CLOSEUPS,
    "Profile: {window}",
    "Both models along one line. A constant gap is a bias, a sideways gap a shift, and steps are trees or buildings.",
    each=lambda result: [
        {"window": name} for name in (*windows_of(result, 1), *(["line"] if "profile" in result._drawing else []))
    ],
)
def profile(result: Comparison, window: str) -> Chart:
    if window == "line":
        distances, dem, reference = result._drawing.arrays["profile"]
    else:
        grid, both = result._drawing.raster(f"window.{window}", result.grid.wkt or "")
        upright = grid.shape[0] > 4 * grid.shape[1]
        both = both.transpose(0, 2, 1) if upright else both
        dem, reference = both[:, profile_row(both)]
        distances = np.arange(len(dem)) * ground.central_cell_size(grid)[upright]
    drawn = Chart(Axis("Distance along the line (m)"), Axis("Height (m)"))
    drawn.line(distances, reference, BLUE, "Reference")
    drawn.line(distances, dem, RED, "DEM", width=1)
    return drawn
