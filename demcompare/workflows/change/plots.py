"""Where the ground changed, and how sure that is."""

import numpy as np
from matplotlib.axes import Axes

from demcompare.kernels.zones import DETECTED
from demcompare.report.canvas import colour_bar, frame, image, shade
from demcompare.report.distributions import observed
from demcompare.report.plotting import BLUE, GREY, RED, column, label, logarithmic, numbers, plot
from demcompare.report.sections import ERROR_MODEL, SUMMARY, ZONES
from demcompare.workflows.change.result import Change, Lag, largest

_MOST_BARS = 25


def _framed(result: Change, ax: Axes) -> None:
    if "outlines" in result._drawing:
        ax.plot(*result._drawing.arrays["outlines"], color="black", linewidth=0.6)
    frame(ax, result.grid.bounds, result.grid.wkt)


@plot(
    Change,
    SUMMARY,
    "Detected change",
    "Cells that changed by over 1.96 sigma, over the earlier relief: red is lost, and blue gained. Even on stable "
    "ground, one cell in twenty does by chance. Lines are the zones, and grey-green is void.",
    when=lambda result: "change" in result._drawing,
)
def change_map(result: Change, ax: Axes) -> None:
    grid, (dh, sigma, heights) = result._drawing.raster("change", result.grid.wkt or "")
    image(ax, grid, np.where(np.isnan(dh), np.nan, shade(grid, heights)), cmap="gray", vmin=-1.2, vmax=1)
    detected, clear = np.where(np.abs(dh) > DETECTED * sigma, dh, np.nan), np.abs(dh[np.abs(dh) > 4 * sigma])
    reach = float(f"{max(np.quantile(clear, 0.9) if clear.size else 0, 6 * np.nanmedian(sigma)):.2g}")
    shown = image(ax, grid, detected, interpolation="nearest", cmap="RdBu", vmin=-reach, vmax=reach)
    _framed(result, ax)
    colour_bar(ax, shown, "Later minus earlier (m)", extend="both")


@plot(
    Change,
    ZONES,
    "{figure} of each zone",
    f"With the 95% interval; grey cannot be told from no change. Of many zones, the {_MOST_BARS} largest are shown.",
    each=lambda result: [{"figure": name} for name in ("Volume", "Mean change") if result.total.volume is not None],
)
def zone_changes(result: Change, ax: Axes, figure: str) -> None:
    zones, name = (
        largest([each for each in result.zones if each.volume is not None], _MOST_BARS),
        figure.split()[0].lower(),
    )
    values, margins = column(zones, name), DETECTED * column(zones, f"{name}_se")
    paints = np.where(np.abs(values) > margins, np.where(values > 0, BLUE, RED), GREY)
    ax.barh(range(len(zones)), values, 0.6, xerr=margins, color=paints, error_kw={"linewidth": 1, "capsize": 2})
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(zones)), [str(each.name)[:24] for each in zones], fontsize=8 if len(zones) < 18 else 6.5)
    ax.set_ylim(max(len(zones), 3) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=5)
    label(ax, "Volume (m\u00b3)" if name == "volume" else "Mean change (m)", "")


@plot(
    Change,
    ERROR_MODEL,
    "Stable ground",
    "dh where nothing should have changed. A good correction makes the peak narrow, and centres it on zero.",
)
def stable_ground(result: Change, ax: Axes) -> None:
    if result.stable.histogram_before is not None:
        ax.stairs(*observed(result.stable.histogram_before), fill=True, color=GREY, label="Before the correction")
    ax.stairs(*observed(result.stable.histogram), color=BLUE, linewidth=1.4, label="After" if result.before else None)
    label(ax, "dh (m)", "Density (1/m)")


@plot(
    Change,
    ERROR_MODEL,
    "Sigma by {factor}",
    "The NMAD of stable ground in classes, with the other factor taken out. Zones that are rougher than the last "
    "point have a sigma that is extrapolated.",
    each=lambda result: [
        {"factor": name} for name in ("slope", "curvature") if getattr(result.error_model.spread, name).at
    ],
    place=2,
)
def error_spread(result: Change, ax: Axes, factor: str) -> None:
    spread = result.error_model.spread
    classes = getattr(spread, factor)
    ax.plot(
        np.multiply(classes.at, 100 if factor == "slope" else 1),
        spread.scale * np.array(classes.factor),
        "o-",
        color=BLUE,
    )
    ax.set_ylim(0, 1.15 * spread.scale * max(classes.factor))
    ax.locator_params(axis="x", nbins=6)
    label(ax, "Slope (%)" if factor == "slope" else "Largest curvature (1/m)", "Sigma (m)")


def _draw_lags(ax: Axes, lags: list[Lag], power: float) -> None:
    distances, sizes = column(lags, "distance"), 6 + 5 * np.log10(column(lags, "pairs"))
    ax.scatter(distances, column(lags, "semivariance") ** power, sizes, "#444", label="Stable ground")
    ax.plot(distances, column(lags, "fitted") ** power, color=BLUE, label="Model")
    logarithmic(ax, "x")


@plot(
    Change,
    ERROR_MODEL,
    "Variogram",
    "Of dh / sigma on stable ground, by Dowd's estimator. Where it lies under its plateau, cells share their errors.",
    when=lambda result: any(each.semivariance for each in result.error_model.variogram),
    place=1,
)
def variogram(result: Change, ax: Axes) -> None:
    _draw_lags(ax, result.error_model.variogram, 1)
    ax.set_ylim(bottom=0)
    label(ax, "Distance (m)", "Semivariance (sigma\u00b2)", legend="lower right")


@plot(
    Change,
    ERROR_MODEL,
    "How errors average out",
    "The scatter between the means of neighbouring squares of stable ground. The model must follow it at the size of "
    "the zones. The largest squares are few, so their points stray.",
    when=lambda result: any(each.semivariance for each in result.error_model.squares),
    place=1,
)
def averaging(result: Change, ax: Axes) -> None:
    lags = [each for each in result.error_model.squares if each.semivariance]
    _draw_lags(ax, lags, 0.5)
    sides = column(lags, "distance")
    ax.plot(
        sides,
        np.sqrt(numbers(result.grid.cell_size).prod()) / sides,
        "--",
        color=GREY,
        label="If cells were independent",
    )
    logarithmic(ax, "y")
    label(ax, "Side of the square (m)", "Scatter of the mean (sigma)", legend="lower left")
