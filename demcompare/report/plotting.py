"""How a plot is declared, and the look that all of them share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.results.base import Result

# Okabe and Ito's colours, which people with any common colour blindness tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#b8bec6"
SIZE = (5.2, 3.9)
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


class PlotFunction(Protocol):
    def __call__(self, result: Result, ax: Axes | None = None, **choices: Any) -> Axes: ...


@dataclass(frozen=True)
class Plot:
    name: str
    section: str
    title: str
    """A format string, which is given the choices."""
    caption: str
    draw: Callable[..., None]
    choices: Callable[[Any], Iterable[dict[str, Any]]]
    """One set of arguments for each figure that a result has the data for."""
    polar: bool
    place: int
    """In its section: lower comes first."""


PLOTS: list[Plot] = []


def plot(
    kind: type,
    section: str,
    title: str,
    caption: str,
    *,
    when: Callable[[Any], object] = lambda result: True,
    each: Callable[[Any], Iterable[dict[str, Any]]] = lambda result: [{}],
    polar: bool = False,
    place: int = 0,
) -> Callable[[Callable[..., None]], PlotFunction]:
    """Lists a function of (result, ax) for the report, and gives its public form."""

    def decorate(draw: Callable[..., None]) -> PlotFunction:
        def choices(result: Result) -> list[dict[str, Any]]:
            return list(each(result)) if isinstance(result, kind) and when(result) else []

        PLOTS.append(Plot(draw.__name__, section, title, caption, draw, choices, polar, place))

        @functools.wraps(draw)
        def public(result: Result, ax: Axes | None = None, **chosen: Any) -> Axes:
            available = choices(result)
            if (match := next((each for each in available if chosen.items() <= each.items()), None)) is None:
                has = f"only for {available}" if available else "for it; a run without its report keeps no maps"
                raise InputError(
                    f"{draw.__name__} cannot be drawn so: this result has {'data' if available else 'no data'} {has}."
                )
            if polar and ax is not None and ax.name != "polar":
                raise InputError(f"{draw.__name__} needs polar axes. Make them with subplot_kw={{'polar': True}}.")
            with mpl.rc_context(STYLE):
                if ax is None:
                    from matplotlib import pyplot

                    ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot(polar=polar)
                draw(result, ax, **match)
            return ax

        public.__doc__ = f"{caption}\n\nDraws on `ax`, or on a new figure, and returns the axes."
        return public

    return decorate


def numbers(values: Sequence[float | None]) -> Array:
    return np.array(values, float)


def column(rows: Sequence[Any], name: str) -> Array:
    return np.array([getattr(row, name) for row in rows], float)


def label(ax: Axes, x: str, y: str, *, legend: str | None = "best") -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.grid(visible=True)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(loc=legend)  # type: ignore[call-overload]


def logarithmic(ax: Axes, axis: str) -> None:
    (ax.set_xscale if axis == "x" else ax.set_yscale)("log")
    along = ax.xaxis if axis == "x" else ax.yaxis
    along.set_major_formatter(ticker.FormatStrFormatter("%g"))
    along.set_minor_locator(ticker.NullLocator())
