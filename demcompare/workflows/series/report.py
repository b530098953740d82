"""What the result says, in the terminal and on the page."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.inputs.dates import years_since_first
from demcompare.kernels.zones import DETECTED
from demcompare.report.charts import Axis, Chart, column, days
from demcompare.report.colours import BLUE, DARK, DIVERGING, GREEN, GREY, ORANGE, PURPLE, RED, RISING, SKY, usual_reach
from demcompare.report.contents import Contents, Headline, contents, describe_input, provenance
from demcompare.report.figures import chart, still_map
from demcompare.report.layers import FeatureLayer, Kind, Layer, Map, RasterLayer, Scale, map_of, selection
from demcompare.report.sections import BESIDE_THE_MAP, SURVEYS, ZONES
from demcompare.report.tables import Table
from demcompare.report.terminal import Parts, columns, synopsis
from demcompare.report.words import conclusions, counted, metres
from demcompare.workflows.change.report import places_of, with_error, with_margin
from demcompare.workflows.series.result import Series, ZoneRate, fastest
from demcompare.workflows.series.surveys import in_words

_COLOURS = BLUE, ORANGE, GREEN, RED, PURPLE, SKY
_IN_THE_TERMINAL, _CURVES, _ON_THE_PAGE, _ON_THE_MAP, _VOLUMES_ON_THE_PAGE = 15, 36, 2000, 20_000, 1000
_WHOLE = 0.9
_MARGIN = "\u00b1 is the 95% margin: 1.96 standard errors."


def _name(zone: ZoneRate) -> str:
    return metres(None) if zone.name is None else zone.name if isinstance(zone.name, str) else f"Zone {zone.name}"


def _heights(result: Series, zone: ZoneRate) -> tuple[Array, Array]:
    """The zone's mean change by date, and its standard errors. Without volumes, it is taken from the cells' lines."""
    if any(entry.volume is not None for entry in zone.volumes[1:]):
        areas = zone.area * column(zone.volumes, "valid_fraction") + 1e-300
        return column(zone.volumes, "volume") / areas, column(zone.volumes, "volume_se") / areas
    years = years_since_first([epoch.date for epoch in result.epochs])
    heights = column(zone.volumes, "departure") + (zone.rate or 0) * years
    return heights - next(iter(heights[~np.isnan(heights)]), 0), column(zone.volumes, "departure_se")


def _curve(drawn: Chart, result: Series, values: Array, errors: Array, colour: str, label: str) -> None:
    dates, known = days([epoch.date for epoch in result.epochs]), ~np.isnan(values)
    drawn.band(dates[known], values[known], DETECTED * errors[known], colour)
    drawn.line(dates[known], values[known], colour, label, marker="circle" if known.sum() < 30 else "dot")


def _measured(result: Series) -> list[ZoneRate]:
    return [zone for zone in result.zones if zone.rate is not None or zone.volumes[-1].volume is not None]


@chart(
    Series,
    BESIDE_THE_MAP,
    "Mean change of the zones",
    f"With 95% margins. Of more than {len(_COLOURS)} zones, those whose volumes change fastest.",
    when=_measured,
)
def zone_curves(result: Series) -> Chart:
    drawn = Chart(Axis(dates=True), Axis("Change (m)"))
    drawn.horizontal(0)
    for zone, colour in zip(fastest(_measured(result), len(_COLOURS)), _COLOURS, strict=False):
        _curve(drawn, result, *_heights(result, zone), colour, _name(zone))
    for number, epoch in enumerate(epoch for epoch in result.epochs if not epoch.fits):
        drawn.vertical(days([epoch.date])[0], DARK, "" if number else "Does not fit", line="dashed", width=1.0)
    return drawn


def _curves(result: Series) -> dict[str, ZoneRate]:
    """By names that tell them apart."""
    chosen, zones = {*map(id, fastest(_measured(result), _CURVES))}, dict[str, ZoneRate]()
    for number, zone in enumerate(result.zones, 1):
        if id(zone) in chosen:
            zones[f"{_name(zone)} ({number})" if _name(zone) in zones else _name(zone)] = zone
    return zones


@chart(
    Series,
    ZONES,
    "{zone}",
    "As measured, with the 95% margin. A ring has under 90% of the zone.",
    each=lambda result: [{"zone": name} for name in _curves(result)],
)
def zone_curve(result: Series, zone: str) -> Chart:
    own, dates = _curves(result)[zone], [epoch.date for epoch in result.epochs]
    values, errors, rate = column(own.volumes, "volume"), column(own.volumes, "volume_se"), own.volume_rate
    label, unit, fractions = "Volume since the earliest survey", "m\u00b3", column(own.volumes, "valid_fraction")
    if np.isnan(values[1:]).all():
        (values, errors), rate, label, unit = _heights(result, own), own.rate, "Mean change", "m"
        fractions = np.ones(len(dates))
    elif np.nanmax(np.abs(values)) >= 1e6:
        values, errors, rate, unit = values / 1e6, errors / 1e6, rate and rate / 1e6, "million m\u00b3"
    drawn = Chart(Axis(dates=True), Axis(f"{label.split()[0] if unit != 'm' else label} ({unit})"))
    drawn.horizontal(0)
    _curve(drawn, result, values, errors, BLUE, "")
    drawn.points(days(dates)[fractions < _WHOLE], values[fractions < _WHOLE], BLUE, marker="ring")
    if rate is not None:
        known, trend = ~np.isnan(values), rate * years_since_first(dates)
        trend += np.median((values - trend)[known])
        drawn.line(days(dates)[known], trend[known], DARK, f"{with_error(own.rate, own.rate_se)} m/year", line="dashed")
    return drawn


@chart(Series, SURVEYS, "Each survey's noise", "From the differences on stable ground. It sets the survey's weight.")
def survey_noise(result: Series) -> Chart:
    noise, fits = column(result.epochs, "noise"), column(result.epochs, "fits") > 0
    dates, drawn = days([epoch.date for epoch in result.epochs]), Chart(Axis(dates=True), Axis("Noise (m)", 0))
    drawn.points(dates[fits], noise[fits], BLUE)
    drawn.points(dates[~fits], noise[~fits], RED, "" if fits.all() else "Does not fit", "diamond")
    return drawn


def _listed(result: Series, most: int) -> list[ZoneRate]:
    return [*fastest(result.zones, most), *([result.total] if len(result.zones) > 1 else [])]


def _zone_rows(result: Series, zones: Sequence[ZoneRate]) -> tuple[list[str], list[list[str]]]:
    masses = bool(result.settings.get("density"))
    header = ["Zone", "Area (m\u00b2)", "Valid", "Rate (m/year)", "Volume (m\u00b3/year)"]
    rows = [
        [_name(zone), f"{zone.area:,.0f}", f"{zone.valid_fraction:.0%}", with_error(zone.rate, zone.rate_se)]
        + [with_error(zone.volume_rate, zone.volume_rate_se)]
        + ([with_error(zone.mass_rate, zone.mass_rate_se)] if masses else [])
        for zone in zones
    ]
    return [*header, *(["Mass (t/year)"] if masses else [])], rows


def _survey_rows(result: Series) -> tuple[list[str], list[list[str]]]:
    noise = float(np.median(column(result.epochs, "noise")))
    rows = [
        [epoch.date + ("" if epoch.fits else " (does not fit)")]
        + [metres(value, noise) for value in (epoch.dx, epoch.dy, epoch.dz, epoch.noise)]
        + [f"{epoch.coverage:.0%}"]
        for epoch in result.epochs
    ]
    return ["Survey", "dx (m)", "dy (m)", "dz (m)", "Noise (m)", "Coverage"], rows


def _note(result: Series, most: int) -> str:
    more = f" These are the {most} fastest of {len(result.zones):,}; zones.csv has all."
    return _MARGIN + (more if len(result.zones) > most else "")


@conclusions.register
def _conclusions(result: Series) -> list[str]:
    total, rated, sentences = result.total, [zone for zone in result.zones if zone.rate is not None], []
    if misfits := [epoch.date for epoch in result.epochs if not epoch.fits]:
        surveys = "The survey of {} does" if len(misfits) == 1 else "The surveys of {} do"
        sentences.append(f"{surveys.format(in_words(misfits))} not fit the others.")
    if total.rate is None or total.rate_se is None:
        return [*sentences, "No cell that was to be measured has three dates, so there is no rate."]
    where = "The zone changes" if len(result.zones) == 1 else "Together, the zones change"
    doubt = "" if abs(total.rate) > DETECTED * total.rate_se else " That cannot be told from no trend."
    sentences.append(
        f"{where if result.settings.get('zones') else 'The area changes'} by "
        f"{with_error(total.volume_rate, total.volume_rate_se)} m\u00b3 a year, or "
        f"{with_error(total.rate, total.rate_se)} m.{doubt}"
    )
    if len(rated) > 1:
        rates, margins = column(rated, "rate"), DETECTED * column(rated, "rate_se")
        sentences.append(
            f"Of {len(rated):,} zones, {(rates > margins).sum():,} rise and {(rates < -margins).sum():,} sink by more "
            "than their margin."
        )
    if unsteady := [_name(zone) for zone in rated if zone.unsteadiness]:
        names = f" in {in_words(unsteady)}" if len(unsteady) < min(len(rated), 4) else ""
        names = names or (f" in {counted(len(unsteady), 'zone')}" if len(rated) > 1 else "")
        sentences.append(f"The change is not steady{names}: the volumes by date tell more than the rate.")
    return sentences


@synopsis.register
def _synopsis(result: Series) -> Parts:
    yield columns(*_survey_rows(result))
    if (reused := result._drawing.arrays.get("reused")) is not None:
        yield f"Taken from saved work: {counted(int(reused), 'aligned pair')}."
    yield columns(*_zone_rows(result, _listed(result, _IN_THE_TERMINAL)))
    yield from (_note(result, _IN_THE_TERMINAL), *conclusions(result))


def _layers(result: Series) -> Iterator[Layer]:
    if "change" in result._drawing:
        grid, (rate, error, count, _) = result._drawing.raster("change", result.grid.wkt or "")
        clear = np.abs(rate[np.abs(rate) > 4 * error])
        least = 6 * np.median(error[known]) if (known := ~np.isnan(error)).any() else 1
        reach = float(f"{max(np.quantile(clear, 0.9) if clear.size else 0, least):.2g}")
        scale, caption = Scale(DIVERGING[::-1], -reach, reach, "m/year"), "Red sinks, and blue rises."
        whole: dict[str, Any] = {"sample_of": result.grid}
        yield RasterLayer("Rate", caption, grid, rate, scale, in_full=lambda read: read("rate"), **whole)
        yield RasterLayer(
            "Detected rate",
            f"{caption} Only rates over 1.96 standard errors, which one cell in twenty has by chance.",
            grid,
            np.where(np.abs(rate) > DETECTED * error, rate, np.nan),
            scale,
            void=np.isnan(rate),
            in_full=lambda read: read("rate") * (np.abs(read("rate")) > DETECTED * read("rate_se")),
            **whole,
        )
        scale, caption = Scale(RISING, 0, usual_reach(error), "m/year"), "Of each cell's rate."
        yield RasterLayer("Standard error", caption, grid, error, scale, in_full=lambda read: read("rate_se"), **whole)
        scale, caption = Scale(RISING, 0, len(result.epochs), ""), "Those that each cell's line uses. It needs three."
        yield RasterLayer("Dates", caption, grid, count, scale, in_full=lambda read: read("count"), **whole)
    if result.settings.get("zones") and (zones := result._features("zones")):
        rates, margins = zones.columns["volume_rate"], DETECTED * zones.columns["volume_rate_se"]
        chosen = np.sort(np.argsort(-np.nan_to_num(np.abs(rates)), kind="stable")[:_ON_THE_MAP])
        kinds = [Kind("No clear trend", GREY), Kind("Sinks", RED), Kind("Rises", BLUE)]
        header, rows = _zone_rows(result, [result.zones[number] for number in chosen])
        facts, kind_of = (
            dict(zip(header, zip(*rows, strict=True), strict=True)),
            (rates < -margins) + 2 * (rates > margins),
        )
        caption = "By whether their rate is beyond its margin."
        yield FeatureLayer("Zones", caption, zones.only(chosen), kinds, facts, kind_of[chosen])


def _map(result: Series) -> Map | None:
    return map_of(result, result.grid, _layers(result), relief="change")


@still_map(
    Series, "Each cell's rate, over the relief: red sinks, and blue rises. Lines are the zones.", inches=(9.6, 6)
)
def rate_map(result: Series) -> Map | None:
    return selection(_map(result), "Rate", "Zones")


def _tables(result: Series) -> Iterator[Table]:
    zones, note = _listed(result, _ON_THE_PAGE), _note(result, _ON_THE_PAGE)
    yield Table(ZONES, "Rates", *_zone_rows(result, zones), note, False, *places_of(result, zones))
    rows = [
        [_name(zone), entry.date, f"{entry.valid_fraction:.0%}", with_error(entry.volume, entry.volume_se)]
        for zone in _listed(result, max(_VOLUMES_ON_THE_PAGE // len(result.epochs), 1))
        for entry in zone.volumes[1:]
        if entry.volume is not None
    ]
    note = f"Since {result.epochs[0].date}. {_MARGIN} volumes.csv has every zone."
    yield Table("Volumes by date", "", ["Zone", "Date", "Valid", "Volume (m\u00b3)"], rows, note)
    note = "dx, dy and dz were added to each survey, to fit it to the earliest."
    yield Table(SURVEYS, "", *_survey_rows(result), note)
    rows = [
        [f"{pair.earlier} to {pair.later}", f"{pair.cells:,}"]
        + [metres(value, pair.noise) for value in (pair.noise, *pair.misclosure, pair.pattern)]
        for pair in result.pairs
    ]
    header = ["Pair", "Cells", "NMAD (m)", "dx (m)", "dy (m)", "dz (m)", "Tilt and dome (m)"]
    yield Table(
        SURVEYS, "Pairs", header, rows, "dx, dy and dz are the misclosures: the pair's own, less the network's."
    )
    yield provenance([describe_input(epoch.date, epoch.input) for epoch in result.epochs])


@contents.register
def _contents(result: Series) -> Contents:
    total, epochs = result.total, result.epochs
    volume, *margin = with_margin(total.volume_rate, total.volume_rate_se)
    rate, *margin_of_rate = with_margin(total.rate, total.rate_se)
    headlines = [
        Headline("Volume each year", f"{volume} m\u00b3", *margin),
        Headline("Rate", f"{rate} m/year", *margin_of_rate),
    ]
    subject = f"{len(epochs)} surveys from {epochs[0].date} to {epochs[-1].date}"
    convention = "A positive rate is a rise. The \u00b1 of a figure is its 95% interval."
    return Contents("Series report", subject, headlines, [*_tables(result)], convention, map=lambda: _map(result))
