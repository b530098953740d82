"""Both models at full resolution: contours and profiles."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.report.canvas import frame, image, placed, raster_of, shade
from demcompare.report.plotting import BLUE, RED, label, plot
from demcompare.report.sections import CLOSEUPS
from demcompare.workflows.compare.result import Comparison


def _windows(result: Comparison, least_rows: int) -> list[str]:
    names = (name for name in ("typical", "worst", "chosen") if f"window.{name}" in result._drawing)
    return [
        name
        for name in names
        if min((z := raster_of(result, f"window.{name}")[1]).shape[1:]) >= least_rows
        and np.isfinite(z.sum(axis=0)).sum() > 3
    ]


@plot(
    Comparison,
    CLOSEUPS,
    "Contours of the {model} in the {window} window",
    "At full resolution, with the same levels for both models. Ragged lines are noise, rounded ones lost detail, and "
    "displaced ones a shift.",
    each=lambda result: [
        {"window": window, "model": model} for window in _windows(result, 2) for model in ("DEM", "reference")
    ],
)
def contours(result: Comparison, ax: Axes, window: str, model: str) -> None:
    grid, both = raster_of(result, f"window.{window}")
    heights, (low, high) = both[int(model == "reference")], np.nanquantile(both[1], [0.005, 0.995])
    # Levels closer than the noise would fill the picture with rings.
    span = max(high - low, 30 * (result.overall.nmad or 0), 0.01)
    ticks = ticker.MaxNLocator(14, steps=[1, 2, 5]).tick_values(low, low + span)
    step = float(ticks[1] - ticks[0])
    levels = step * np.arange(np.floor(low / step) - 12, np.ceil(high / step) + 13)
    image(ax, grid, np.where(np.isnan(heights), np.nan, shade(grid, heights)), cmap="gray", vmin=-1.5, vmax=0.95)
    columns, rows = np.meshgrid(np.arange(grid.shape[1]) + 0.5, np.arange(grid.shape[0]) + 0.5)
    lines = ax.contour(
        columns, rows, heights, levels, colors="#7a4a1d", linewidths=0.6, linestyles="solid", transform=placed(ax, grid)
    )
    lines.set_rasterized(True)
    ax.plot(
        [0, grid.shape[1]],
        [_profile_row(both) + 0.5] * 2,
        color=BLUE,
        linewidth=0.8,
        linestyle="--",
        transform=placed(ax, grid),
    )
    frame(ax, grid.bounds, grid.crs)
    ax.set_title(f"Every {step:g} m; the dashed line is the profile", fontsize=8.5)


def _profile_row(both: Array) -> int:
    """The one with the most cells in both models, as near the middle as can be."""
    valid = np.isfinite(both.sum(axis=0)).sum(axis=1)
    return int(np.argmax(valid - 0.5 * np.abs(np.arange(len(valid)) - len(valid) / 2)))


@plot(
    Comparison,
    CLOSEUPS,
    "Profile: {window}",
    "Both models along one line. A constant gap is a bias, a sideways gap a shift, and steps are trees or buildings.",
    each=lambda result: [
        {"window": name} for name in (*_windows(result, 1), *(["line"] if "profile" in result._drawing else []))
    ],
)
def profile(result: Comparison, ax: Axes, window: str) -> None:
    if window == "line":
        distances, dem, reference = result._drawing.arrays["profile"]
    else:
        grid, both = raster_of(result, f"window.{window}")
        upright = grid.shape[0] > 4 * grid.shape[1]
        both = both.transpose(0, 2, 1) if upright else both
        dem, reference = both[:, _profile_row(both)]
        distances = np.arange(len(dem)) * ground.central_cell_size(grid)[upright]
    ax.plot(distances, reference, color=BLUE, label="Reference")
    ax.plot(distances, dem, color=RED, linewidth=1, label="DEM")
    label(ax, "Distance along the line (m)", "Height (m)")
