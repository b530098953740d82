"""What the result says, in the terminal and on the page."""

import math
from collections.abc import Sequence

from demcompare.report.contents import Contents, Headline, contents, describe_input, provenance, short_name
from demcompare.report.layers import map_of
from demcompare.report.sections import ERROR_MODEL, ZONES
from demcompare.report.tables import Table, statistics_table
from demcompare.report.terminal import Parts, columns, synopsis
from demcompare.report.words import conclusions, correction_in_words, metres
from demcompare.workflows.change.result import Change, ZoneChange, largest

_IN_THE_TERMINAL, _ON_THE_PAGE = 15, 2000


def with_error(value: float | None, error: float | None) -> str:
    """With its 95% margin, both to the digits that the margin leaves."""
    if value is None or error is None:
        return metres(None)
    margin = 1.96 * error
    like = max(10 * margin, 1e-4 * abs(value), 1e-9)
    return f"{_rounded(value, like, '+')} \u00b1 {_rounded(margin, like)}"


def _rounded(value: float, like: float, sign: str = "") -> str:
    decimals = min(2 - math.floor(math.log10(like)), 4)
    return f"{round(value, decimals) + 0.0:{sign},.{max(decimals, 0)}f}"


def _listed(result: Change, most: int) -> list[ZoneChange]:
    return [*largest(result.zones, most), *([result.total] if len(result.zones) > 1 else [])]


def _rows(result: Change, zones: Sequence[ZoneChange], *, parts: bool) -> tuple[list[str], list[list[str]]]:
    large = result.total.area > 1e7
    per, area, volume = (1e6, "km\u00b2", "million m\u00b3") if large else (1.0, "m\u00b2", "m\u00b3")
    header = ["Zone", f"Area ({area})", "Valid", "Mean (m)", f"Volume ({volume})"]
    header += ["Mean (m/year)"] * bool(result.settings.get("years")) + ["Detected gain", "Detected loss"] * parts

    def row(zone: ZoneChange) -> list[str]:
        size, error, *detected = (
            None if each is None else each / per
            for each in (zone.volume, zone.volume_se, zone.detected_gain, zone.detected_loss)
        )
        name = metres(None) if zone.name is None else str(zone.name)
        found = [name, metres(zone.area / per), f"{zone.valid_fraction:.0%}", with_error(zone.mean, zone.mean_se)]
        found += [
            with_error(size, error),
            *[with_error(zone.mean_rate, zone.mean_rate_se)] * bool(result.settings.get("years")),
        ]
        return found + [metres(each) for each in detected] * parts

    return header, [*map(row, zones)]


def _note(result: Change, most: int) -> str:
    rest = f" These are the {most} largest volumes of {len(result.zones):,}; zones.csv has all." * (
        len(result.zones) > most
    )
    return f"\u00b1 is the 95% margin: 1.96 standard errors.{rest}"


@conclusions.register
def _conclusions(result: Change) -> list[str]:
    total, model, found = result.total, result.error_model, []
    if total.volume is not None and total.volume_se is not None:
        where = (
            "The overlap"
            if not result.settings.get("zones")
            else "The zone"
            if len(result.zones) == 1
            else "Together, the zones"
        )
        doubt = "" if abs(total.volume) > 1.96 * total.volume_se else " That cannot be told from no change."
        found.append(
            f"{where} changed by {with_error(total.volume, total.volume_se)} m\u00b3, or "
            f"{with_error(total.mean, total.mean_se)} m on average, at 95% confidence.{doubt}"
        )
    if len(measured := [each for each in result.zones if each.volume is not None]) > 1:
        gained, lost = (
            sum(sign * (each.volume or 0) > 1.96 * (each.volume_se or 0) for each in measured) for sign in (1, -1)
        )
        found.append(
            f"Of {len(measured):,} zones, {gained:,} gained and {lost:,} lost more than their margin. Without "
            "any change, one in twenty would."
        )
    ranges = ", ".join(f"{float(f'{each.range:.2g}'):,.10g} m" for each in model.ranges)
    source = {"given": "The given stable ground", "outside the zones": "Stable ground, outside the zones,"}
    found.append(
        f"{source.get(result.stable.source, 'The whole overlap, taken as stable,')} has an NMAD of "
        f"{metres(result.overall.nmad)} m"
        + (f" ({metres(result.before.nmad)} m before the correction)" if result.before else "")
        + (f". Its errors are correlated over ranges of {ranges}." if ranges else ". Its errors show no correlation.")
    )
    return [*found, *([correction_in_words(result.correction)] if result.correction else [])]


@synopsis.register
def _synopsis(result: Change) -> Parts:
    return [
        columns(*_rows(result, _listed(result, _IN_THE_TERMINAL), parts=False)),
        _note(result, _IN_THE_TERMINAL),
        *conclusions(result),
    ]


@contents.register
def _contents(result: Change) -> Contents:
    from demcompare.workflows.change import charts  # noqa: F401 - lists them
    from demcompare.workflows.change.layers import layers_of, places_of

    def facts_of(zones: Sequence[ZoneChange]) -> dict[str, Sequence[str]]:
        header, rows = _rows(result, zones, parts=False)
        return dict(zip(header, zip(*rows, strict=True), strict=True))

    total, model, zones = result.total, result.error_model, _listed(result, _ON_THE_PAGE)
    volume, _, margin = with_error(total.volume, total.volume_se).partition(" ")
    mean, _, of_mean = with_error(total.mean, total.mean_se).partition(" ")
    headlines = [
        Headline("Volume", f"{volume} m\u00b3", margin),
        Headline("Mean change", f"{mean} m", of_mean),
        Headline("Valid area", f"{total.valid_fraction:.0%}", f"of {metres(total.area)} m\u00b2"),
        Headline("Stable NMAD", f"{metres(result.overall.nmad)} m", f"{result.stable.cells:,} cells"),
    ]
    stages = [*([("Before, in a sample", result.before)] if result.before else []), ("As measured", result.overall)]
    structures = [["Each cell's own", "", f"{model.nugget:.3g}"]]
    structures += [[each.shape.capitalize(), metres(each.range), f"{each.variance:.3g}"] for each in model.ranges]
    tables = [
        Table(
            ZONES, "", *_rows(result, zones, parts=True), _note(result, _ON_THE_PAGE), False, *places_of(result, zones)
        ),
        statistics_table(ERROR_MODEL, "dh on stable ground", stages, result.overall.nmad),
        Table(ERROR_MODEL, "Parts of the error", ["", "Range (m)", "Variance (sigma\u00b2)"], structures),
        provenance([describe_input("Later", result.inputs.dem), describe_input("Earlier", result.inputs.reference)]),
    ]
    subject = f"{short_name(result.inputs.dem.path)} minus {short_name(result.inputs.reference.path)}"
    return Contents(
        "Change report",
        subject,
        headlines,
        tables,
        "Change is the later model minus the earlier. The \u00b1 under a figure is its 95% interval.",
        map=lambda: map_of(result, result.grid, [*layers_of(result, facts_of)]),
    )
