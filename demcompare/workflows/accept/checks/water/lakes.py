"""Lakes that are not level over all their tiles, or not at the height of their breaklines."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from demcompare.align.datums import conversion_to_points
from demcompare.arrays import Array, Floats
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.vertical import METRES, in_frame_of, unit_named
from demcompare.geo.window import Window
from demcompare.io.rasters import gdal
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.options.source import Input
from demcompare.records import Notice
from demcompare.workflows.accept.breaklines import Breaklines, Kind
from demcompare.workflows.accept.checks.joins.blame import blame_of
from demcompare.workflows.accept.checks.water_bodies import (
    ROUNDING,
    TOLERANCE,
    Bodies,
    Level,
    WaterLevels,
    tolerance_of,
)
from demcompare.workflows.accept.findings import Finding, score_of, some_of
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection

_Parts: TypeAlias = Sequence[tuple[int, Level]]
"""A lake's heights in each of its tiles, with the tile's number."""
_Span: TypeAlias = tuple[float, float]
"""The lowest and the highest height of a breakline."""
_CLEAR_MAJORITY = 1.1
"""A level is the lake's own if it has so many times the cells of any other."""
_USUAL_DOUBT = 2.0
"""Metres of unevenness that a foreshore or a river gives to water that is no fault."""


def _judge(inspection: Inspection) -> Iterator[Finding]:
    if (water := inspection.expected.water) is None:
        return
    bodies, lakes = inspection.derived(Bodies), {}
    for body, parts in bodies.levels.items():
        if bodies.tidal[polygon := parts[0][1].polygon]:
            yield from _rough_sea(inspection, parts)
        elif bodies.kinds[polygon] == Kind.LAKE:
            lakes[body] = parts
    spans, tolerance = _breaklines_in_metres(inspection, water.breaklines, lakes), inspection.derived(tolerance_of)
    for body, parts in lakes.items():
        span, at_its_height = spans.get(body), []
        for number, part in parts:
            if span and abs(_above(part.median, span)) > tolerance + ROUNDING:
                yield _off_the_breakline(inspection, number, part, span)
            else:
                at_its_height.append((number, part))
        yield from _not_level(inspection, at_its_height)


def _finding(
    inspection: Inspection, number: int, part: Level, level: float, message: str, value: float, *, fails: bool = True
) -> Finding:
    """It lies where the water is farthest from `level`."""
    cell = part.low_cell if level - part.low > part.high - level else part.high_cell
    return inspection.finding(
        "water",
        number,
        message,
        round(value, 3),
        place=inspection.delivery.position(number, *cell),
        fails=fails,
        score=None if fails else score_of(value, _USUAL_DOUBT + value),
        outline=inspection.derived(Bodies).outline(part.polygon, number),
    )


def _range_in_words(part: Level) -> str:
    return f"its heights range over {part.high - part.low:.2f} m, where {TOLERANCE:g} m is allowed"


def _rough_sea(inspection: Inspection, parts: _Parts) -> Iterator[Finding]:
    for number, part in parts:
        if not (part.is_level or part.in_steps):
            message = f"The sea is not flat: {_range_in_words(part)}. That may be a foreshore, or waves."
            yield _finding(inspection, number, part, part.median, message, part.high - part.low, fails=False)


def _not_level(inspection: Inspection, parts: _Parts) -> Iterator[Finding]:
    flat = [(number, part) for number, part in parts if part.is_level]
    if not (differ := _differ(flat)) and len(flat) == len(parts):
        return
    # A tile whose land is too high or too low says nothing of the lake's level, however much of it lies there.
    witnesses = [part for part in flat if part[0] not in inspection.derived(blame_of).blamed] or flat
    level, is_clear = _commonest_level(witnesses) if differ else (math.nan, True)
    # Parts on either side of the commonest level may each be close to it, and still too far apart.
    limit = TOLERANCE if any(_farthest(part, level) > TOLERANCE + ROUNDING for _, part in flat) else TOLERANCE / 2
    blamed = [
        (number, part)
        for number, part in parts
        if not (part.is_level and is_clear) or _farthest(part, level) > limit + ROUNDING
    ]
    doubt = _doubt_about(inspection, sorted({part.polygon for _, part in parts}))
    remedy = doubt or "Flatten the whole lake to one height."
    files, medians = inspection.delivery.files, [part.median for _, part in flat]
    extremes = min(medians, default=0.0), max(medians, default=0.0)
    agreeing = some_of([files[number].name for number, part in flat if abs(part.median - level) <= TOLERANCE / 2])
    for number, part in blamed:
        if not part.is_level:
            value, fault = part.high - part.low, f"{_range_in_words(part)}."
        elif is_clear:
            value = _farthest(part, level)
            fault = f"it lies at {part.median:.2f} m here, and at {level:.2f} m in {agreeing}."
            if number not in inspection.derived(blame_of).blamed:
                fault += " Only the larger area says that this tile is the wrong one."
        else:
            value = extremes[1] - extremes[0]
            fault = (
                f"it lies at {part.median:.2f} m here, and from {extremes[0]:.2f} to {extremes[1]:.2f} m over its "
                "tiles. No level has clearly the largest area, so all are named."
            )
        middle, message = level if part.is_level else part.median, f"A lake is not level: {fault} {remedy}"
        yield _finding(inspection, number, part, middle, message, value, fails=not doubt)


def _doubt_about(inspection: Inspection, polygons: list[int]) -> str:
    """Why a wide body that no field calls a lake may yet slope, if it may."""
    bodies = inspection.derived(Bodies)
    if not bodies.by_shape[polygons[0]]:
        return ""
    lines = bodies.water.breaklines
    if (lines.highest[polygons] - lines.lowest[polygons] > TOLERANCE).any():
        return "Its breakline slopes too, so it may be a short reach of a river."
    return "By its shape, it may be or hold a river." if bodies.may_be_a_river(polygons) else ""


def _differ(flat: _Parts) -> bool:
    """Whether parts that are each level are not so together. Their noise alone must not add up to that."""
    if len(flat) < 2:
        return False
    low, median, high = np.array([(part.low, part.median, part.high) for _, part in flat]).T
    return bool(high.max() - low.min() > TOLERANCE + ROUNDING and np.ptp(median) > TOLERANCE / 2)


def _farthest(part: Level, level: float) -> float:
    return max(part.high - level, level - part.low)


def _commonest_level(flat: _Parts) -> tuple[float, bool]:
    """The level that most cells are close to, and whether clearly more than to any other."""
    heights, cells = np.array(sorted((part.median, part.cells) for _, part in flat)).T
    below, reach = np.append(0, np.cumsum(cells)), TOLERANCE / 4
    support = (
        below[np.searchsorted(heights, heights + reach, "right")] - below[np.searchsorted(heights, heights - reach)]
    )
    level = float(heights[support.argmax()])
    return level, bool(support.max() >= _CLEAR_MAJORITY * support[np.abs(heights - level) > 2 * reach].max(initial=0))


def _above(height: float, span: _Span) -> float:
    return height - min(max(height, span[0]), span[1])


def _off_the_breakline(inspection: Inspection, number: int, part: Level, span: _Span) -> Finding:
    off, uneven = _above(part.median, span), "" if part.is_level else f", and {_range_in_words(part)}"
    message = (
        f"A lake lies at {part.median:.2f} m, which is {abs(off):.2f} m {'above' if off > 0 else 'below'} its "
        f"breakline{uneven}. Flatten it to the breakline's height, or check the breakline and its datum."
    )
    return _finding(inspection, number, part, part.median - off, message, abs(off))


def _breaklines_in_metres(inspection: Inspection, lines: Breaklines, lakes: Mapping[int, _Parts]) -> dict[int, _Span]:
    """The heights of the lakes' breaklines, for those that have one, on the datum of the tiles."""
    drawn = {
        body: polygons
        for body, parts in lakes.items()
        if (polygons := [part.polygon for _, part in parts if not math.isnan(lines.lowest[part.polygon])])
    }
    if not drawn:
        return {}
    largest = [max(lakes[body], key=lambda part: part[1].cells) for body in drawn]
    try:
        shifts = np.array(_datum_shifts(inspection, lines, largest))
    except InputError as error:
        cause = str(error).split(". ")[0]
        message = f"No lake was held to the height of its breakline. {cause}. If their CRS is wrong, give --mask-crs."
        inspection.notices.append(Notice(code="breaklines-untested", message=message))
        return {}
    spans = np.array([(lines.lowest[polygons].min(), lines.highest[polygons].max()) for polygons in drawn.values()])
    spans = np.sort(-spans) if lines.axis.downward else spans
    unit = _unit_of(inspection, lines, spans.mean(axis=1), np.array([part.median for _, part in largest]) + shifts)
    return dict(zip(drawn, map(tuple, (spans * METRES[unit] - shifts[:, None]).tolist()), strict=True))


def _datum_shifts(inspection: Inspection, lines: Breaklines, parts: _Parts) -> list[float]:
    """What brings the tiles' heights onto the breaklines' datum, at each of these parts."""
    delivery, datum = inspection.delivery, in_frame_of(lines.axis.datum, lines.crs)
    if datum is None or delivery.datum is None or datum.same_as(delivery.datum):
        return [0.0] * len(parts)
    # --dem-vertical-shift leads to the reference's datum, and not to this one.
    tiles = replace(delivery.mosaic([parts[0][0]]), source=replace(delivery.overrides, vertical_shift=None))
    conversion, shifts = conversion_to_points(tiles, Input(None, role="mask"), datum, delivery.frame), []
    with gdal.environment(), ChunkCache() as cache:
        for number, part in parts:
            column, row = map(math.floor, delivery.frame.transform.invert(*delivery.position(number, *part.low_cell)))
            shift: Floats = np.zeros((1, 1))
            for adjustment in conversion.adjustments:
                shift = adjustment.apply(shift, Window(row, row + 1, column, column + 1), cache)
            shifts.append(float(shift[0, 0]))
    return shifts


def _unit_of(inspection: Inspection, lines: Breaklines, heights: Array, levels: Array) -> str:
    """The unit that the layer's CRS gives. Most give none, and then it is the one that fits the lakes."""
    if stated := unit_named(lines.axis.unit or ""):
        return stated
    of_tiles = inspection.delivery.files[next(iter(inspection.tiles))].unit or "m"
    in_feet = bool(lines.crs) and math.isclose(crss.metres_per_unit(lines.crs), METRES["ft"], rel_tol=1e-3)
    likely = ["m", of_tiles, *(["us-ft"] if in_feet else [])]

    def misfit(unit: str) -> tuple[int, bool, float]:
        apart = np.abs(heights * METRES[unit] - levels)
        return int((apart > inspection.derived(tolerance_of)).sum()), unit not in likely, round(np.median(apart), 1)

    if (unit := min([*likely, "ft"], key=misfit)) != of_tiles:
        message = f"The heights of --water were taken to be in {unit}, which fits the lakes. Its CRS does not say."
        inspection.notices.append(Notice(code="assumed-unit", message=message, role="mask"))
    return unit


_WATER = FindingKind(
    "water",
    "a lake that is not level, or at the wrong height",
    110,
    ("unit",),
    of_dsm=False,
    closeup="level",
    closeup_cells=200,
    depends_on=("water",),
)
CHECK = Check([_WATER], _judge, [WaterLevels])
