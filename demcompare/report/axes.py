"""Drawing with Matplotlib, in the look that all figures share."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from demcompare.report.canvas import draw_map, draw_picture
from demcompare.report.charts import Axis, Chart, Series
from demcompare.report.layers import Map
from demcompare.report.pictures import Picture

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


def is_polar(drawn: Chart | Map | Picture) -> bool:
    return isinstance(drawn, Chart) and drawn.polar


def draw_on(ax: Axes | None, drawn: Chart | Map | Picture, inches: tuple[float, float]) -> Axes:
    """Without axes, on a new figure of this size."""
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
        area: dict[str, Any] = (
            {"fill": True, "alpha": series.opacity} if series.opacity else {"linewidth": series.width}
        )
        ax.stairs(series.y, series.x, **named | area)
    elif series.kind == "bars":
        ax.barh(series.y, series.x, 0.6, **named)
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
    if ax.get_legend_handles_labels()[0] and not chart.right:
        ax.legend(**({"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2} if chart.y.names else {}))


def _draw_polar(chart: Chart, ax: Axes) -> None:
    turn = 2 * np.pi / len(chart.x.names)
    for series in chart.series:
        _draw_series(series, ax, turn)
    bearings = turn * np.arange(len(chart.x.names))
    ax.set(theta_zero_location="N", theta_direction=-1, xticks=bearings, xticklabels=chart.x.names)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(4))
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter(f"%g {chart.y.label}"))
    ax.legend(loc="upper left", bbox_to_anchor=(1.03, 1.03))
