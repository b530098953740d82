"""Draws any `Chart`, `Map` or `Picture` with Matplotlib, in the look that all figures share."""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import colors, dates, lines, patches, path, patheffects, ticker, transforms
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.report.charts import Axis, Chart, Series
from demcompare.report.colours import DARK, NO_DATA, WHITE, rgb
from demcompare.report.layers import FeatureLayer, Kind, Map, RasterLayer, Scale
from demcompare.report.pictures import Picture, shade

STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "grid.color": "#e4e7eb",
    "legend.fontsize": 8.5,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    # A class may be named "$x$", and must stay so.
    "text.parse_math": False,
    "svg.hashsalt": "demcompare",
}
_MARKERS = {"": "", "dot": ".", "circle": "o", "ring": "o", "diamond": "D", "triangle": "^"}
_MOST_ELONGATED = 6
_MANY = 1500
"""More features than this are drawn small, and as pixels also in an SVG or a PDF."""
_SPARSE = 0.02
"""Where fewer of a raster's cells than this have data, they are drawn as markers so that they show."""


def is_polar(drawn: Chart | Map | Picture) -> bool:
    return isinstance(drawn, Chart) and drawn.polar


def draw_on(ax: Axes | None, drawn: Chart | Map | Picture, inches: tuple[float, float]) -> Axes:
    """Draws on the axes, or if there are none, on a new figure of this size."""
    with mpl.rc_context(STYLE):
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(figsize=inches, layout="constrained").add_subplot(polar=is_polar(drawn))
        if isinstance(drawn, Map):
            draw_map(drawn, ax)
        elif isinstance(drawn, Picture):
            draw_picture(drawn, ax)
        else:
            (_draw_polar if drawn.polar else _draw_chart)(drawn, ax)
    return ax


def _draw_series(series: Series, ax: Axes, turn: float = 1.0) -> None:
    named: dict[str, Any] = {"color": series.colour, "label": series.label or None}
    line: dict[str, Any] = named | {"linestyle": series.line, "linewidth": series.width}
    if series.kind == "steps":
        area: Any = {"fill": True, "alpha": series.opacity} if series.opacity else {"linewidth": series.width}
        ax.stairs(series.y, series.x, **named | area)
    elif series.kind == "bars":
        ax.barh(series.y, series.x, 0.6, **named)
    elif series.kind == "band":
        lower, upper = (series.y + sign * np.asarray(series.reach) for sign in (-1, 1))
        ax.fill_between(series.x, lower, upper, alpha=series.opacity, linewidth=0, **named)
    elif series.kind == "spans":
        ax.errorbar(series.x, series.y, xerr=series.reach, fmt="none", **named)
    elif series.kind == "vertical":
        ax.axvline(series.x[0], **line)
    elif series.kind == "horizontal":
        ax.axhline(series.y[0], **line)
    else:
        face = "white" if series.marker == "ring" else series.colour
        ax.plot(turn * series.x, series.y, marker=_MARKERS[series.marker], markerfacecolor=face, **line)


def _set_axis(axis: Axis, ax: Axes, which: str) -> None:
    along = getattr(ax, f"{which}axis")
    if axis.logarithmic:
        ax.set(**{f"{which}scale": "log"})
        along.set_major_formatter(ticker.FormatStrFormatter("%g"))
        along.set_minor_locator(ticker.NullLocator())
    elif axis.dates:
        along.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))  # type: ignore[no-untyped-call]
        along.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif axis.names:
        along.set_ticks(range(len(axis.names)), axis.names, **({"fontsize": 6.5} if len(axis.names) > 17 else {}))
    else:
        along.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5], integer=axis.whole_numbers))
    ax.set(**{f"{which}label": axis.label})
    if (axis.low, axis.high) != (None, None):
        ax.set(**{f"{which}lim": (axis.low, axis.high)})


def _draw_chart(chart: Chart, ax: Axes) -> None:
    right: Any = ax.twinx() if chart.right else ax
    for series in chart.series:
        _draw_series(series, right if series.on_the_right else ax)
    _set_axis(chart.x, ax, "x")
    _set_axis(chart.y, ax, "y")
    if chart.right:
        _set_axis(chart.right, right, "y")
    ax.grid(visible=True)
    handles = [handle for axes in dict.fromkeys((ax, right)) for handle in axes.get_legend_handles_labels()[0]]
    if handles:
        # Matplotlib finds room only among what one of the two axes has.
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
        ax.legend(handles=handles, **(above if chart.y.names or chart.right else {}))


def _draw_polar(chart: Chart, ax: Axes) -> None:
    turn = 2 * np.pi / len(chart.x.names)
    for series in chart.series:
        _draw_series(series, ax, turn)
    bearings = turn * np.arange(len(chart.x.names))
    ax.set(theta_zero_location="N", theta_direction=-1, xticks=bearings, xticklabels=chart.x.names)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(4))
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter(f"%g {chart.y.label}"))
    ax.legend(loc="upper left", bbox_to_anchor=(1.03, 1.03))


def draw_map(view: Map, ax: Axes) -> None:
    """Draws every layer in its order, with a colour bar for a scale and one legend for all kinds."""
    _frame(ax, view.bounds, view.crs)
    over_raster = any(isinstance(layer, RasterLayer) for layer in view.layers)
    if view.relief:
        grid, heights = view.relief
        light = np.where(np.isnan(heights), np.nan, shade(grid, heights))
        _image(ax, grid, light, cmap="gray", vmin=-1.2, vmax=1)
    entries: dict[str, Artist] = {}
    for layer in view.layers:
        if isinstance(layer, RasterLayer):
            entries.update(_draw_raster(ax, view, layer))
        elif len(layer.features):
            draw = _draw_points if layer.features.outlines is None else _draw_areas
            named = dict(draw(ax, view, layer, over_raster=over_raster))
            # A lone kind tells nothing apart.
            entries.update(named if len(layer.kinds) > 1 else {})
    _draw_labels(ax, view.labels)
    if entries:
        has_bar = any(isinstance(layer, RasterLayer) and isinstance(layer.colours, Scale) for layer in view.layers)
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.04), "ncols": 4}
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
        names, title = [name[:30] for name in entries], None if has_bar else view.layers[0].quantity or None
        ax.legend(entries.values(), names, title=title, **(above if has_bar else beside))


def draw_picture(picture: Picture, ax: Axes) -> None:
    assert picture.grid is not None
    _frame(ax, picture.grid.bounds, picture.grid.crs)
    _image(ax, picture.grid, np.clip(picture.pixels, 0, 1), interpolation="hanning")
    ax.set_title(". ".join(filter(None, [picture.key, ax.get_title()])), fontsize=8.5)


def _frame(ax: Axes, bounds: Sequence[float], crs: str) -> None:
    """Sets the limits, true proportions and labels. A long, thin area is stretched, and its title says so."""
    west, south, east, north = bounds
    across, up = ground.metres_per_unit_at(crs, (west + east) / 2, (south + north) / 2)
    shape = (north - south) * up / ((east - west) * across)
    stretch = float(np.clip(shape, 1 / _MOST_ELONGATED, _MOST_ELONGATED) / shape)
    stretch = stretch if abs(np.log(stretch)) > 0.4 else 1.0
    ax.set(xlim=(west, east), ylim=(south, north), aspect=stretch * up / across)
    names, divisor = ("Longitude (\u00b0)", "Latitude (\u00b0)"), 1
    if not crss.full_turn(crs):
        divisor = 1000 if across == 1 and max(east - west, north - south) > 2500 else 1
        unit = "km" if divisor > 1 else "m" if across == 1 else "ft" if abs(across - 0.3048) < 1e-3 else "map units"
        names = (f"Easting ({unit})", f"Northing ({unit})")
    ax.set(xlabel=names[0], ylabel=names[1])
    if stretch != 1:
        direction = "tall" if stretch > 1 else "wide"
        ax.set_title(f"Drawn {max(stretch, 1 / stretch):.0f} times too {direction}", fontsize=8.5)
    for axis, share in ((ax.xaxis, 1 / (shape * stretch)), (ax.yaxis, shape * stretch)):
        most_steps = 4 if share > 0.8 else 2 if share > 0.3 else 1
        axis.set_major_locator(ticker.MaxNLocator(most_steps, steps=[1, 2, 5], min_n_ticks=1))
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value / divisor:.10g}"))
    ax.tick_params(labelsize=8)
    ax.spines[:].set_visible(True)


def _image(ax: Axes, grid: Grid, values: Array, **style: Any) -> None:
    a, b, c, d, e, f = grid.transform
    placed = transforms.Affine2D.from_values(a, d, b, e, c, f) + ax.transData
    ax.imshow(values, extent=(0, grid.shape[1], grid.shape[0], 0), transform=placed, aspect=ax.get_aspect(), **style)


def _draw_raster(ax: Axes, view: Map, layer: RasterLayer) -> Iterator[tuple[str, Artist]]:
    """Gives the legend's entries, as do the functions for areas and points."""
    shown = layer.values if layer.drawn_where is None else np.where(layer.drawn_where, layer.values, np.nan)
    known = ~(np.isnan(layer.values) if layer.void is None else layer.void)
    grid, (values, known) = view.cells(layer.grid, shown, known)
    known, drawn = known > 0, ~np.isnan(values)
    if isinstance(scale := layer.colours, Scale):
        palette = colors.LinearSegmentedColormap.from_list("", scale.palette)
        paints = ScalarMappable(colors.Normalize(scale.low, scale.high), palette)
        pixels, blank = paints.to_rgba(values), NO_DATA
        _colour_bar(ax, paints, f"{layer.quantity or layer.name} ({scale.unit})", "both" if scale.low < 0 else "max")
    else:
        kinds, numbers = scale or (), np.nan_to_num(values).astype(int)
        # Among flat colours, grey-green would pass for one more kind.
        pixels, blank = colors.to_rgba_array([kind.colour for kind in kinds])[numbers], WHITE
        for number in np.unique(numbers[drawn]):
            yield kinds[number].name, patches.Patch(color=kinds[number].colour)
    if known.mean() < _SPARSE:
        rows, columns = np.nonzero(drawn)
        x, y = grid.transform.apply(columns + 0.5, rows + 0.5)
        rim: dict[str, Any] = {"edgecolors": DARK, "linewidths": 0.3}
        ax.scatter(x, y, 22, pixels[drawn], marker="s", clip_on=False, rasterized=len(x) > _MANY, **rim)
    if view.relief and view.relief[0] == grid:
        pixels[..., :3] *= np.minimum(0.62 + 0.5 * shade(*view.relief), 1)[..., None]
    pixels[~drawn] = (0, 0, 0, 0) if view.relief else (0.96, 0.96, 0.96, 1)
    pixels[~known] = colors.to_rgba(blank)
    ax.set_facecolor(blank)
    # A few large squares keep their edges, and many small cells are smoothed.
    _image(ax, grid, pixels, interpolation="nearest" if max(grid.shape) <= 300 else "antialiased")


def _colour_bar(ax: Axes, paints: ScalarMappable, label: str, extend: str) -> None:
    is_wide = ax.get_data_ratio() * float(ax.get_aspect()) < 0.45
    place = {"location": "bottom", "aspect": 35} if is_wide else {"aspect": 22}
    ax.figure.colorbar(paints, ax=ax, label=label, shrink=0.85, extend=extend, **place)


def _kinds_in(layer: FeatureLayer, numbers: Array) -> Iterator[tuple[Kind, Array]]:
    """Each kind that occurs, and where among `numbers`."""
    return ((layer.kinds[number], numbers == number) for number in np.unique(numbers))


def _draw_areas(ax: Axes, view: Map, layer: FeatureLayer, *, over_raster: bool) -> Iterator[tuple[str, Artist]]:
    vertices, starts, owners = view.rings(layer.features)
    codes, many = np.full(len(vertices), path.Path.LINETO), len(layer.features) > _MANY
    codes[starts[:-1]] = path.Path.MOVETO
    for kind, own in _kinds_in(layer, np.repeat(layer.kind_numbers[owners], np.diff(starts))):
        style: dict[str, Any]
        if over_raster:
            style = {"fill": False, "edgecolor": kind.colour if kind.stressed else DARK}
            style["linewidth"] = (0.4 if many else 1.2) if kind.stressed else (0.15 if many else 0.6)
        else:
            style = {"facecolor": kind.colour if kind.stressed else (*(0.7 + 0.3 * rgb(kind.colour)), 1)}
            # Among thousands, a stressed area gets a rim of its own colour, so that it still shows.
            style["edgecolor"] = kind.colour if many else WHITE
            style["linewidth"] = 0.7 if not many else 1.2 if kind.stressed else 0
        outline = path.Path(vertices[own], codes[own])
        yield kind.name, ax.add_artist(patches.PathPatch(outline, rasterized=many, zorder=1 + kind.stressed, **style))


def _draw_points(ax: Axes, view: Map, layer: FeatureLayer, *, over_raster: bool) -> Iterator[tuple[str, Artist]]:
    points, arrows, many = view.points(layer.features), layer.arrows(), len(layer.features) > _MANY
    numbers, are_dots = layer.kind_numbers, np.zeros(len(points), bool)
    for kind, own in _kinds_in(layer, numbers):
        if arrows and arrows[0][own].any():
            _draw_arrows(ax, points[own], arrows[0][own], arrows[1], kind.colour)
        elif arrows or (layer.crosses and kind.stressed):
            halo = [patheffects.withStroke(linewidth=2.4, foreground=WHITE)]
            crosses = ax.plot(*points[own].T, "x", color=kind.colour, ms=5, mew=1.3, path_effects=halo, zorder=4)
            yield kind.name, crosses[0]
        else:
            are_dots |= own
            yield kind.name, lines.Line2D([], [], ls="", marker="o", color=kind.colour, ms=5.3, mec=DARK, mew=0.4)
    # All kinds together: drawn one after another, the last would seem the commonest.
    order = np.argsort(np.array([kind.stressed for kind in layer.kinds])[numbers], kind="stable")
    dots, size = order[are_dots[order]], 4 if many else 9 if over_raster else 28
    paints = colors.to_rgba_array([kind.colour for kind in layer.kinds])[numbers[dots]]
    x, y = points[dots].T
    ax.scatter(x, y, size, paints, edgecolors=DARK, linewidths=0 if many else 0.4, rasterized=many, zorder=3)
    if many and not over_raster:
        # Pale dots without a rim would vanish on white.
        ax.set_facecolor(NO_DATA)


def _draw_arrows(ax: Axes, points: Array, vectors: Array, typical: float, colour: str) -> None:
    """The more arrows there are, the shorter they are drawn. The key above the map gives the scale."""
    share = float(np.clip(0.38 / len(points) ** 0.5, 0.02, 0.1))
    width = 0.004 + share / 25
    drawn = ax.quiver(*points.T, *vectors.T, color=colour, scale=1 / share, scale_units="width", width=width)
    ax.quiverkey(drawn, 0.15 + share, 1.04, 1, f"{typical:g} m", labelpos="E")
    # A title keeps room for the key.
    ax.set_title(" ", loc="left")


def _draw_labels(ax: Axes, labels: Sequence[tuple[float, float, str]]) -> None:
    """Puts each label just off its place, unless it would cover an earlier one."""
    ax.apply_aspect()
    taken: list[transforms.Bbox] = []
    box = {"boxstyle": "round,pad=0.2", "facecolor": WHITE, "edgecolor": DARK, "linewidth": 0.4}
    leader = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
    for x, y, text in labels:
        is_low = ax.transLimits.transform((x, y))[1] < 0.08
        label = ax.annotate(text, (x, y), (0, 13 if is_low else -13), textcoords="offset points", arrowprops=leader)
        label.set(ha="center", va="center", fontsize=8, zorder=5, bbox=box)
        if (extent := label.get_window_extent().padded(3)).count_overlaps(taken):
            label.remove()
        else:
            taken.append(extent)
