"""What must be said of the inputs themselves: what was assumed, and what was found in them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from demcompare.align.datums import Conversion
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Transformation
from demcompare.geo.vertical import METRES, Datum
from demcompare.inputs.checks import Doubts, Plateau
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.source import Input
from demcompare.records import Notice, notices_of
from demcompare.stats.statistics import NMAD_FACTOR, Statistics

_DRIFT, _YEARS = 0.07, 15
"""Metres a year, of the fastest continent; and how far a survey may be from a frame's own epoch."""


def approximate_transformation(name: str, role: str, move: Transformation, grid: Grid) -> list[Notice]:
    """If positions may be off by enough to matter on these cells, or a better operation only lacks its grid."""
    if (operation := move.operation) is None:
        return []
    matters = min(ground.central_cell_size(grid)) / 2
    good_to = (
        f"so positions are good to about {operation.accuracy:g} m"
        if operation.accuracy
        else "so positions may be off by many metres"
    )
    if move.lacking:
        doubt = f"the PROJ grid {' and '.join(move.lacking)} is not installed, {good_to}"
    elif operation.is_ballpark:
        doubt = f"PROJ has no datum shift between them, {good_to}"
    elif move.epoch is None and "t_epoch" in operation.pipeline and matters < _DRIFT * _YEARS:
        doubt = (
            f"the transformation between these frames depends on the survey's epoch, which no file states. The ground "
            f"moves by up to {100 * _DRIFT:.0f} cm a year in them; --coregister removes a shift"
        )
    elif (operation.accuracy or 0) > matters:
        doubt = (
            f"the transformation between these datums is '{operation.name}', {good_to}; --coregister removes a shift"
        )
    else:
        return []
    message = f"{name} is in {crss.label(move.target)} and the grid in {crss.label(grid.crs)}, and {doubt}."
    return [Notice(code="approximate-transformation", message=message, role=role)]


def about_frames(dem: Mosaic, reference: Mosaic, grid: Grid) -> list[Notice]:
    messages, names = {}, [crss.label(model.crs) for model in (dem, reference)]
    if dem.epoch and reference.epoch:
        drift = _DRIFT * abs(dem.epoch - reference.epoch)
        if drift > min(ground.central_cell_size(grid)) / 10:
            messages["different-epochs"] = (
                f"The coordinates hold for the epochs {dem.epoch:g} and {reference.epoch:g}, between which the ground "
                f"may have moved by up to {drift:.2g} m. That was not removed; --coregister does."
            )
    if crss.is_site_grid(dem.crs) and names[0] != names[1]:
        messages["assumed-crs"] = f"The site grids '{names[0]}' and '{names[1]}' were taken to be one."
    return notices_of(messages, dem.role)


def about_conversion(conversion: Conversion, role: str) -> list[Notice]:
    return [Notice(code="assumed-datum", message=doubt, role=role) for doubt in conversion.doubts]


def assumed_datum(*inputs: tuple[Input, Datum | None]) -> list[Notice]:
    """Of two that are compared."""
    unknown = [source for source, datum in inputs if datum is None]
    if len(unknown) != 1 or any(source.vertical_shift for source, _ in inputs):
        return []
    message = (
        "Only one input has a known vertical datum, so both were taken to be on it. If not, give "
        f"{unknown[0].flag('vertical')}."
    )
    return [Notice(code="assumed-datum", message=message, role=unknown[0].role)]


def crs_of(name: str, own: str, source: Input, grid: Grid) -> tuple[str, list[Notice]]:
    """The given CRS, or the file's, or else the grid's with a warning."""
    flag = source.flag("crs")
    if crs := crss.usable_on(own if source.crs is None else crss.from_option(source.crs, flag), grid.crs):
        return crs, []
    message = f"{name} has no CRS, and was taken to be in {crss.label(grid.crs)}. If not, give {flag}."
    return grid.crs, notices_of({"assumed-crs": message} if grid.crs else {}, source.role)


def about_voids(model: Mosaic, untagged: int, lost_at_seams: int = 0, what: str = "cells") -> list[Notice]:
    messages = {}
    if untagged:
        messages["undeclared-nodata"] = (
            f"{untagged} {what} fall on values of {model.name} that look like voids, such as -9999 or -10000, but are "
            f"not tagged so. They were left out. To confirm that, give the value with {model.source.flag('nodata')}; "
            "if they are real heights, give 'none'."
        )
    if lost_at_seams:
        messages["seam-cells"] = (
            f"{lost_at_seams:,} {what} of {model.name} lie on seams between tiles that differ in cell size, alignment "
            "or CRS, and count as void. --resampling nearest loses none."
        )
    return notices_of(messages, model.role)


@dataclass(frozen=True)
class Titled:
    """An input as a message speaks of it."""

    title: str
    """Such as "the DEM"."""
    source: Input
    datum: Datum | None


def about_plateaus(
    plateaus: Sequence[Plateau], inputs: Mapping[str, Titled], what: str, mask: str = "--exclude"
) -> list[Notice]:
    notices = []
    for plateau in plateaus:
        owners = [inputs[name] for name in plateau.models]
        flags = dict.fromkeys(f"{owner.source.flag('nodata')} {plateau.height:g}" for owner in owners)
        message = (
            f"About {plateau.share:.1%} of the {what} lie on a plateau at {plateau.height:g} m in "
            f"{' and '.join(owner.title for owner in owners)}, and were counted. If that is sea or a fill, leave it "
            f"out with {' and '.join(flags)}, or with {mask}."
        )
        notices.append(Notice(code="plateau", message=message, role=owners[0].source.role))
    return notices


def about_doubts(doubts: Doubts, inputs: Mapping[str, Titled], errors: Statistics | None, what: str) -> list[Notice]:
    """`inputs` are a model and the one that it is set against, or one alone. `what` are the places: cells or points."""
    notices, (model, *others) = about_plateaus(doubts.plateaus, inputs, what), inputs.values()
    if others and doubts.ratio is not None and doubts.ratio_share is not None:
        notices.append(_wrong_ratio(doubts.ratio, doubts.ratio_share, model, others[0]))
    return notices + ([] if errors is None else _rounded_heights(doubts, inputs, errors))


def _wrong_ratio(ratio: float, share: float, model: Titled, base: Titled) -> Notice:
    where = f"In {share:.0%} of the places compared, {model.title}'s heights are"
    if ratio < 0:
        flags = _flags("positive", model, base, "or")
        message = f"{where} {base.title}'s with the opposite sign. If one holds depths, say so with {flags}."
        return Notice(code="opposite-sign", message=message, role=model.source.role)
    unit = min(METRES, key=lambda name: abs(METRES[name] * max(ratio, 1 / ratio) - 1)).removeprefix("us-")
    larger = (model if ratio > 1 else base).source
    message = (
        f"{where} {ratio:.3g} times {base.title}'s. One is probably in another unit: try {larger.flag('unit')} {unit}."
    )
    return Notice(code="likely-unit", message=message, role=larger.role)


def _flags(name: str, model: Titled, base: Titled, conjunction: str) -> str:
    return f" {conjunction} ".join(dict.fromkeys(titled.source.flag(name) for titled in (model, base)))


def _rounded_heights(doubts: Doubts, inputs: Mapping[str, Titled], errors: Statistics) -> list[Notice]:
    """If the rounding is coarse beside the errors."""
    steps, std = list(doubts.rounded_to.values()), errors.std or 0.0
    if not steps or not std:
        return []
    step, noise = max(steps), math.hypot(*steps) / math.sqrt(12)
    unit = {1.0: "whole metres", 0.3048: "whole feet"}.get(step, f"{step:g} m")
    if steps == [step, step] and (errors.mad or 0) < 5.5 * step:
        message = (
            f"Both models' heights are rounded to {unit}. So the median and the LE figures move in steps of {step:g} "
            f"m, and NMAD can only be 0, {NMAD_FACTOR * step:.2f} m and so on. Judge by std or rmse instead; the "
            f"rounding adds up to {noise:.2f} m to them, in quadrature."
        )
    elif noise > 0.4 * std:
        whose = " and of ".join(inputs[name].title for name in doubts.rounded_to)
        message = (
            f"The heights of {whose} are rounded to {unit}, which alone can give a std of {noise:.2f} m; here it is "
            f"{std:.2f} m. Use unrounded heights, or judge by std and take the rounding out of it in quadrature."
        )
    else:
        return []
    return notices_of({"rounded-heights": message}, inputs[next(iter(doubts.rounded_to))].source.role)


def identical(errors: Statistics, model: Titled, base: Titled) -> list[Notice]:
    message = (
        f"{'Every error is' if errors.rmse == 0 else 'Over 95% of the errors are'} exactly 0, so {model.title} and "
        f"{base.title} are not independent. Check that they are the right files, and that one was not made from the "
        "other."
    )
    return notices_of({"identical": message} if errors.le95 == 0 else {}, model.source.role)


def vertical_offset(median: float | None, scatter: float | None, model: Titled, base: Titled) -> list[Notice]:
    """Of the errors that are left in the figures."""
    if median is None or scatter is None:
        return []
    subject = "The" + model.title[3:] if model.title.startswith("the ") else model.title
    lies = f"{subject} lies {abs(median):.2f} m {'above' if median > 0 else 'below'} {base.title}"
    shifts = [(titled.source, sign) for titled, sign in ((model, 1), (base, -1)) if titled.source.vertical_shift]
    added = sum(sign * source.vertical_shift for source, sign in shifts if isinstance(source.vertical_shift, float))
    flags = " and ".join(dict.fromkeys(source.flag("vertical_shift") for source, _ in shifts))
    is_far = abs(median) > max(5.0, 5 * scatter)
    if abs(added) > scatter and abs(median - 2 * added) < abs(added) / 2:
        message = f"{lies}, about twice the shift. Check the sign of {flags}: it is added to that input's heights."
    elif is_far and shifts:
        message = f"{lies} after the shift. Check {flags}: it is in metres, and no other conversion was made."
    elif is_far and not (model.datum and base.datum):
        message = (
            f"{lies}, far more than the errors scatter. They may be on different vertical datums: give "
            f"{_flags('vertical', model, base, 'and')}, or the difference with {model.source.flag('vertical_shift')}."
        )
    else:
        return []
    return notices_of({"vertical-offset": message}, model.source.role)
