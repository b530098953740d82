"""How a figure is declared. Each is listed for the report, and has a public form in `demcompare.plots`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from demcompare.errors import InputError
from demcompare.results.base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotFunction(Protocol):
    def __call__(self, result: Result, ax: Axes | None = None, **choices: Any) -> Axes: ...


@dataclass(frozen=True)
class Figure:
    name: str
    section: str
    """Empty for one that draws on Matplotlib's axes itself. The page has its own form of those: a map, or a picture."""
    title: str
    """A format string, which is given the choices."""
    caption: str
    draw: Callable[..., Any]
    choices: Callable[[Any], list[dict[str, Any]]]
    """One set of arguments for each figure that a result has the data for."""
    polar: bool
    place: int
    """In its section: lower comes first."""


FIGURES: list[Figure] = []


def figures_of(result: Result) -> Iterator[tuple[Figure, dict[str, Any]]]:
    # The order must not depend on which modules happened to be imported first.
    for figure in sorted(FIGURES, key=lambda figure: (figure.place, figure.draw.__module__)):
        yield from ((figure, choices) for choices in figure.choices(result))


def chart(
    kind: type,
    section: str,
    title: str,
    caption: str,
    *,
    when: Callable[[Any], object] = lambda result: True,
    each: Callable[[Any], Iterable[dict[str, Any]]] = lambda result: [{}],
    polar: bool = False,
    place: int = 0,
) -> Callable[[Callable[..., Any]], PlotFunction]:
    """For a function of a result that gives a `Chart`."""

    def choices(result: Result) -> list[dict[str, Any]]:
        return list(each(result)) if isinstance(result, kind) and when(result) else []

    def decorate(draw: Callable[..., Any]) -> PlotFunction:
        FIGURES.append(figure := Figure(draw.__name__, section, title, caption, draw, choices, polar, place))
        return _public(figure)

    return decorate


def plot(kind: type, caption: str, **conditions: Any) -> Callable[[Callable[..., None]], PlotFunction]:
    """For a function of a result and of Matplotlib's axes."""
    return chart(kind, "", "", caption, **conditions)


def _public(figure: Figure) -> PlotFunction:
    @functools.wraps(figure.draw, ("__module__", "__name__", "__qualname__"))
    def public(result: Result, ax: Axes | None = None, **chosen: Any) -> Axes:
        from demcompare.report.axes import draw_on

        available = figure.choices(result)
        if (match := next((each for each in available if chosen.items() <= each.items()), None)) is None:
            has = (
                f"data only for {available}" if available else "no data for it; a run without its report keeps no maps"
            )
            raise InputError(f"{figure.name} cannot be drawn so: this result has {has}.")
        if figure.polar and ax is not None and ax.name != "polar":
            raise InputError(f"{figure.name} needs polar axes. Make them with subplot_kw={{'polar': True}}.")
        return draw_on(ax, figure.draw, result, match, is_chart=bool(figure.section), polar=figure.polar)

    del public.__wrapped__
    public.__doc__ = f"{figure.caption}\n\nDraws on `ax`, or on a new figure, and returns the axes."
    return public
