"""How a figure is declared. Each is listed for the report and `--figures`, and is a function in `demcompare.plots`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from demcompare.errors import InputError
from demcompare.report.charts import Chart
from demcompare.report.layers import Map
from demcompare.report.pictures import Picture
from demcompare.results.base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Choices = dict[str, Any]
Drawn = Chart | Map | Picture


class PlotFunction(Protocol):
    def __call__(self, result: Result, ax: Axes | None = None, **choices: Any) -> Axes: ...


@dataclass(frozen=True)
class Figure:
    declare: Callable[..., Drawn | None]
    """Takes a result and one set of choices, and gives what to draw, or None if the result has no data for it."""
    kind: type
    """The class of the results that have this figure."""
    caption: str
    section: str = ""
    """The section of the page. It is empty for a map, which the page has among its layers or pictures."""
    title: str = ""
    """A format string, which is given the choices."""
    when: Callable[[Any], object] = lambda result: True
    each: Callable[[Any], Iterable[Choices]] = lambda result: [{}]
    """Gives one set of choices for each form of the figure."""
    place: int = 0
    """Its place in its section: lower comes first."""
    inches: tuple[float, float] = (5.2, 3.9)

    @property
    def name(self) -> str:
        return self.declare.__name__

    def forms(self, result: Result, chosen: Choices | None = None) -> Iterator[tuple[Choices, Drawn]]:
        """The forms that the result has the data for, and that agree with what was chosen."""
        for choices in self.each(result) if isinstance(result, self.kind) and self.when(result) else ():
            if (chosen or {}).items() <= choices.items() and (drawn := self.declare(result, **choices)) is not None:
                yield choices, drawn


FIGURES: list[Figure] = []


def figures_in_order() -> list[Figure]:
    # The order must not depend on which modules happened to be imported first.
    return sorted(FIGURES, key=lambda figure: (figure.place, figure.declare.__module__))


def chart(
    kind: type, section: str, title: str, caption: str, **conditions: Any
) -> Callable[[Callable[..., Chart]], PlotFunction]:
    """Declares a function of a result that gives a `Chart`. The conditions are the last fields of `Figure`."""
    return lambda declare: _listed(Figure(declare, kind, caption, section, title, **conditions))


def still_map(kind: type, caption: str, **conditions: Any) -> Callable[[Callable[..., Drawn | None]], PlotFunction]:
    """Declares a function of a result that selects some of the page's layers, or one of its pictures."""
    return lambda declare: _listed(Figure(declare, kind, caption, **conditions))


def _listed(figure: Figure) -> PlotFunction:
    """Lists the figure, and gives its public function."""
    FIGURES.append(figure)

    @functools.wraps(figure.declare, ("__module__", "__name__", "__qualname__"))
    def public(result: Result, ax: Axes | None = None, **chosen: Any) -> Axes:
        from demcompare.report.canvas import draw_on, is_polar

        _, drawn = next(figure.forms(result, chosen), (None, None))
        if drawn is None:
            has = "no data for it; a run without its report keeps no maps"
            if available := [choices for choices, _ in figure.forms(result)]:
                has = f"data only for {available}"
            raise InputError(f"{figure.name} cannot be drawn so: this result has {has}.")
        if is_polar(drawn) and ax is not None and ax.name != "polar":
            raise InputError(f"{figure.name} needs polar axes. Make them with subplot_kw={{'polar': True}}.")
        return draw_on(ax, drawn, figure.inches)

    del public.__wrapped__
    public.__doc__ = f"{figure.caption}\n\nDraws on `ax`, or on a new figure, and returns the axes."
    return public
