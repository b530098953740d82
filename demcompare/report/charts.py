"""A chart as plain data. The page draws it as SVG, and `demcompare.plots` with Matplotlib, which is slow to load."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from demcompare.arrays import Array
from demcompare.report.colours import BLACK


@dataclass
class Axis:
    label: str = ""
    low: float | None = None
    high: float | None = None
    """An end that is None follows the data. `low` may be the greater."""
    logarithmic: bool = False
    names: Sequence[str] = ()
    """The labels of the positions 0, 1, 2 and so on, in the place of numbers."""
    whole_numbers: bool = False
    dates: bool = False
    """Its values are `days`."""


@dataclass(frozen=True)
class Series:
    kind: Literal["line", "steps", "bars", "spans", "band", "vertical", "horizontal"]
    x: Array
    y: Array
    """Steps have one more x than y. Spans lie within `reach` of x, a band within it of y. Bars start at 0."""
    colour: str
    label: str = ""
    line: Literal["solid", "dashed", "dotted", "none"] = "solid"
    marker: Literal["", "dot", "circle", "ring", "diamond", "triangle"] = ""
    width: float = 1.4
    opacity: float = 0.0
    """The opacity of the area under steps. At 0 the steps are drawn as a line."""
    reach: Array | None = None
    on_the_right: bool = False


@dataclass
class Chart:
    x: Axis
    y: Axis
    right: Axis | None = None
    polar: bool = False
    """In a polar chart, x is the place among the axis's `names`, clockwise from the top."""
    series: list[Series] = field(default_factory=list)

    def _add(self, kind: Any, x: Any, y: Any, colour: str, label: str, **style: Any) -> None:
        self.series.append(Series(kind, numbers(x), numbers(y), colour, label, **style))

    def line(self, x: Any, y: Any, colour: str, label: str = "", **style: Any) -> None:
        self._add("line", x, y, colour, label, **style)

    def points(self, x: Any, y: Any, colour: str, label: str = "", marker: str = "circle") -> None:
        self._add("line", x, y, colour, label, line="none", marker=marker)

    def steps(self, values: Any, edges: Any, colour: str, label: str = "", opacity: float = 1.0) -> None:
        self._add("steps", edges, values, colour, label, opacity=opacity)

    def bars(self, lengths: Any, rows: Any, colour: str) -> None:
        self._add("bars", lengths, rows, colour, "")

    def spans(self, middles: Any, reach: Any, rows: Any, colour: str) -> None:
        self._add("spans", middles, rows, colour, "", reach=numbers(reach))

    def band(self, x: Any, middles: Any, reach: Any, colour: str) -> None:
        self._add("band", x, middles, colour, "", reach=numbers(reach), opacity=0.22)

    def vertical(self, x: float, colour: str = BLACK, label: str = "", **style: Any) -> None:
        self._add("vertical", [x], [], colour, label, **{"width": 1.4 if label else 0.7} | style)

    def horizontal(self, y: float, colour: str = BLACK, label: str = "", **style: Any) -> None:
        self._add("horizontal", [], [y], colour, label, **{"width": 1.4 if label else 0.7} | style)


def rows_named(names: Sequence[object], label: str = "", least: int = 0) -> Axis:
    """An axis with a row for each name, the first at the top."""
    return Axis(label, max(len(names), least) - 0.4, -0.6, names=[str(name)[:24] for name in names])


def numbers(values: Any) -> Array:
    """The values as an array of floats, in which None becomes NaN."""
    return np.array(values, float, ndmin=1)


def days(dates: Sequence[str]) -> Array:
    """Since 1970, as Matplotlib counts them."""
    return np.asarray(np.array(dates, "datetime64[s]").astype(float) / 86_400)


def column(rows: Sequence[Any], name: str) -> Array:
    return numbers([getattr(row, name) for row in rows])


def round_step(least: float) -> float:
    """The first step from `least` on that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least * (1 - 1e-12))
