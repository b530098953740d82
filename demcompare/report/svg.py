"""A chart as SVG for the page."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape

import numpy as np

from demcompare.arrays import Array
from demcompare.report.charts import Axis, Chart, Series, round_step

_WIDTH, _HEIGHT, _LETTER = 440, 290, 7.2
_DASHES = {"dashed": ' stroke-dasharray="6 4"', "dotted": ' stroke-dasharray="1.5 3"'}
_DATE_STEPS = (
    ("h", 1 / 24, (1, 3, 6)),
    ("D", 1, (1, 2, 5, 10)),
    ("M", 30.4, (1, 2, 3, 6)),
    ("Y", 365.25, (1, 2, 5, 10, 20, 50, 100)),
)
_MARKERS = {
    "dot": "m-1.7 0a1.7 1.7 0 1 0 3.4 0a1.7 1.7 0 1 0-3.4 0",
    "circle": "m-2.8 0a2.8 2.8 0 1 0 5.6 0a2.8 2.8 0 1 0-5.6 0",
    "ring": "m-2.8 0a2.8 2.8 0 1 0 5.6 0a2.8 2.8 0 1 0-5.6 0",
    "diamond": "m-4 0l4-4 4 4-4 4z",
    "triangle": "m-4 3l4-7 4 7z",
}


@dataclass(frozen=True)
class _Scale:
    axis: Axis
    low: float
    high: float
    """On a logarithmic axis, the ends are logarithms."""
    start: float = 0.0
    stop: float = 1.0

    @classmethod
    def of(cls, axis: Axis, values: list[Array]) -> _Scale:
        known = _warped(np.concatenate([[], *values]), axis)
        known = known[np.isfinite(known)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
        low = low if axis.low is None else float(_warped(np.array(axis.low), axis))
        high = high if axis.high is None else float(_warped(np.array(axis.high), axis))
        margin = 0.05 * (high - low) if abs(high - low) > 1e-12 * abs(high) else 0.05 * abs(high) or 0.5
        low, high = low - margin * (axis.low is None), high + margin * (axis.high is None)
        return cls(axis, low, high if high != low else low + 1)

    def between(self, start: float, stop: float) -> _Scale:
        return replace(self, start=start, stop=stop)

    def __call__(self, values: Array) -> Array:
        shares = (_warped(np.asarray(values, float), self.axis) - self.low) / (self.high - self.low)
        return np.asarray(self.start + np.clip(shares, -50, 50) * (self.stop - self.start))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        if self.axis.names:
            return [*enumerate(self.axis.names)]
        low, high = sorted((self.low, self.high))
        if self.axis.dates:
            return _date_ticks(low, high, most)
        if self.axis.logarithmic:
            decades = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / most))
            values = [digit * 10.0**power for power in decades for digit in ((1, 2, 5) if high - low < 2.1 else (1,))]
            return [(value, f"{value:g}") for value in values if low <= math.log10(value) <= high]
        step = round_step((high - low) / most)
        step = max(step, 1) if self.axis.whole_numbers else step
        values = [steps * step for steps in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
        return [(value, f"{value:.10g}") for value in values]


def _date_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """At whole years, months, days or hours."""
    for unit, length, steps in _DATE_STEPS:
        for step in (step for step in steps if (high - low) / (length * step) <= most):
            first, last = (np.datetime64(round(86_400 * end), "s").astype(f"M8[{unit}]") for end in (low, high))
            moments = np.arange(first + 1, last + 1)
            moments = moments[(moments.astype(int) + 1970 * (unit == "Y")) % step == 0]
            texts = [str(moment) for moment in moments]
            names = [f"{text[-2:]}:00" for text in texts] if unit == "h" else texts
            return [*zip((moments.astype("M8[s]").astype(float) / 86_400).tolist(), names, strict=True)]
    return []


@np.errstate(divide="ignore", invalid="ignore")
def _warped(values: Array, axis: Axis) -> Array:
    return np.log10(values) if axis.logarithmic else values


def _path(x: Array, y: Array) -> str:
    """The SVG path through these points. It breaks where a value is unknown."""
    known = ~np.isnan(x + y)
    starts = ~np.append(False, known[:-1])[: len(known)]
    return "".join(
        f"{'M' if start else 'L'}{a:.1f} {b:.1f}" for start, a, b in zip(starts[known], x[known], y[known], strict=True)
    )


def _drawn(series: Series, x: Array, y: Array) -> str:
    """The markup of a series' line and markers, through these places."""
    colour, markup = series.colour, ""
    if series.line != "none":
        stroke = f'stroke="{colour}" stroke-width="{1.2 * series.width:.1f}"{_DASHES.get(series.line, "")}'
        markup += f'<path d="{_path(x, y)}" fill="none" {stroke}/>'
    if series.marker:
        known = ~np.isnan(x + y)
        marks = "".join(f"M{a:.1f} {b:.1f}{_MARKERS[series.marker]}" for a, b in zip(x[known], y[known], strict=True))
        fill = f'"#fff" stroke="{colour}"' if series.marker == "ring" else f'"{colour}"'
        markup += f'<path d="{marks}" fill={fill}/>'
    return markup


def _marks(series: Series, across: _Scale, up: _Scale) -> str:
    x, y = across(series.x), up(series.y)
    if series.kind == "vertical":
        x, y = x.repeat(2), np.array([up.start, up.stop])
    elif series.kind == "horizontal":
        x, y = np.array([across.start, across.stop]), y.repeat(2)
    elif series.kind == "spans":
        ends = [across(series.x + sign * np.asarray(series.reach)) for sign in (-1, 1)]
        x, y = np.column_stack([*ends, x * np.nan]).ravel(), y.repeat(3)
    elif series.kind == "band":
        lower, upper = (up(series.y + sign * np.asarray(series.reach)) for sign in (-1, 1))
        outline = _path(np.append(x, x[::-1]), np.append(lower, upper[::-1]))
        return f'<path d="{outline}z" fill="{series.colour}" opacity="{series.opacity}"/>' if outline else ""
    elif series.kind == "bars":
        zero, height = float(across(np.array(0))), 0.6 * abs(float(up(np.array(1)) - up(np.array(0))))
        bars = "".join(
            f"M{zero:.1f} {b - height / 2:.1f}H{a:.1f}v{height:.1f}H{zero:.1f}z" for a, b in zip(x, y, strict=True)
        )
        return f'<path d="{bars}" fill="{series.colour}"/>'
    elif series.kind == "steps":
        floor = up(np.array([0.0]))
        x, y = x.repeat(2), np.concatenate([floor, np.where(np.isnan(y), floor, y).repeat(2), floor])
        if series.opacity:
            return f'<path d="{_path(x, y)}z" fill="{series.colour}" opacity="{series.opacity}"/>'
    return _drawn(series, x, y)


def _text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(words)}</text>'


def _extents(chart: Chart, *, right: bool) -> tuple[list[Array], list[Array]]:
    x, y = [series.x for series in chart.series], [series.y for series in chart.series if series.on_the_right == right]
    for series in chart.series:
        if series.reach is not None:
            extents, middles = (y, series.y) if series.kind == "band" else (x, series.x)
            extents += [middles - series.reach, middles + series.reach]
    kinds = {series.kind for series in chart.series}
    return [*x, np.zeros(1)] if "bars" in kinds else x, [*y, np.zeros(1)] if "steps" in kinds else y


def _cartesian(chart: Chart) -> Iterator[str]:
    (xs, ys), bottom = _extents(chart, right=False), _HEIGHT - 42
    filled = any(series.kind == "steps" for series in chart.series) and chart.y.low is None and not chart.y.logarithmic
    up = _Scale.of(replace(chart.y, low=0) if filled else chart.y, ys).between(bottom, 8)
    # Many names get smaller letters.
    size = min(1, 17 / max(len(chart.y.names), 1))
    left = 12 + 16 * bool(chart.y.label) + size * _LETTER * max((len(text) for _, text in up.ticks(6)), default=1)
    end = _WIDTH - (52 if chart.right else 16)
    across = _Scale.of(chart.x, xs).between(left, end)
    widest = max((len(text) for _, text in across.ticks(7)), default=1)
    for value, text in across.ticks(int(np.clip((end - left) / (_LETTER * (widest + 3)), 2, 8))):
        at = float(across(np.array(value)))
        yield f'<path class="grid" d="M{at:.1f} 8V{bottom}"/>' + _text(at, bottom + 17, text)
    for value, text in up.ticks(6):
        at, font = float(up(np.array(value))), f' font-size="{13 * size:.1f}"' if size < 1 else ""
        yield f'<path class="grid" d="M{left:.1f} {at:.1f}H{end}"/>' + _text(left - 6, at + 4, text, "end", font)
    yield _text((left + end) / 2, _HEIGHT - 5, chart.x.label)
    yield _text(-bottom / 2, 13, chart.y.label, more=' transform="rotate(-90)"')
    second = up
    if chart.right:
        second = _Scale.of(chart.right, _extents(chart, right=True)[1]).between(bottom, 8)
        for value, text in second.ticks(6):
            yield _text(end + 5, float(second(np.array(value))) + 4, text, "start")
        yield _text(-bottom / 2, _WIDTH - 5, chart.right.label, more=' transform="rotate(-90)"')
    # An inner viewport clips the marks.
    box = left, 4, end - left + 4, bottom - 4
    yield '<svg x="{0:.1f}" y="{1}" width="{2:.1f}" height="{3}" viewBox="{0:.1f} {1} {2:.1f} {3}">'.format(*box)
    yield from (_marks(series, across, second if series.on_the_right else up) for series in chart.series)
    yield f'</svg><path class="axis" d="M{left:.1f} 8V{bottom}H{end}"/>'


def _polar(chart: Chart) -> Iterator[str]:
    x, y, radius = _WIDTH / 2, _HEIGHT / 2, _HEIGHT / 2 - 22
    out, turn = _Scale.of(chart.y, _extents(chart, right=False)[1]).between(0, radius), 2 * np.pi / len(chart.x.names)
    for place, name in enumerate(chart.x.names):
        east, north = math.sin(place * turn), math.cos(place * turn)
        yield f'<path class="grid" d="M{x} {y}l{radius * east:.1f} {-radius * north:.1f}"/>'
        yield _text(x + (radius + 13) * east, y - (radius + 11) * north + 4, name)
    rings = [(float(out(np.array(value))), text) for value, text in out.ticks(4)]
    yield from (f'<circle class="grid" cx="{x}" cy="{y}" r="{at:.1f}"/>' for at, _ in rings)
    for series in chart.series:
        bearings, distances = turn * series.x, out(series.y)
        yield _drawn(series, x + distances * np.sin(bearings), y - distances * np.cos(bearings))
    yield from (_text(x + 0.38 * at, y - 0.92 * at + 4, f"{text} {chart.y.label}", "start") for at, text in rings)


def svg(chart: Chart, title: str) -> str:
    marks = "".join((_polar if chart.polar else _cartesian)(chart))
    return f'<svg class="chart" role="img" aria-label="{escape(title)}" viewBox="0 0 {_WIDTH} {_HEIGHT}">{marks}</svg>'


def legend(chart: Chart) -> list[tuple[str, str]]:
    """A small picture of each series that has a label, and that label."""

    def sample(series: Series) -> str:
        if series.opacity:
            return f'<path d="M2 1h22v10H2z" fill="{series.colour}" opacity="{series.opacity}"/>'
        line = _drawn(replace(series, marker=""), np.array([1.0, 25]), np.full(2, 6.0))
        return line + _drawn(replace(series, line="none"), np.array([13.0]), np.array([6.0]))

    return [
        (f'<svg aria-hidden="true" viewBox="0 0 26 12">{sample(series)}</svg>', series.label)
        for series in chart.series
        if series.label
    ]
