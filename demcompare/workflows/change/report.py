"""What the result says, in the terminal and on the page."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.assessment.warnings import percent
from demcompare.kernels.zones import DETECTED
from demcompare.records import Record
from demcompare.report.biases import bias_pictures, bias_section, biases_in_words
from demcompare.report.charts import Axis, Chart, column, numbers, rows_named
from demcompare.report.colours import (
    BLACK,
    BLUE,
    DARK,
    DIVERGING,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    RISING,
    usual_reach,
)
from demcompare.report.contents import Contents, Headline, contents, describe_input, provenance, short_name
from demcompare.report.error_charts import density_chart, observed
from demcompare.report.figures import chart, still_map
from demcompare.report.layers import FeatureLayer, Kind, Layer, Map, RasterLayer, Scale, map_of, selection
from demcompare.report.sections import ERROR_MODEL, TRENDS, ZONES
from demcompare.report.tables import Table, statistics_table
from demcompare.report.terminal import Parts, columns, synopsis
from demcompare.report.words import conclusions, correction_in_words, metres
from demcompare.results.features import FeatureTable
from demcompare.workflows.change.hypsometry import HYPSOMETRY
from demcompare.workflows.change.result import Budget, Change, Lag, OfZones, ZoneChange, largest, largest_part

_MOST_BARS, _MOST_STEPS = 25, 60
_CURVES = BLUE, ORANGE, GREEN, PURPLE
_FIGURES = {"Volume": ("volume", "Volume (m\u00b3)"), "Mean change": ("mean", "Mean change (m)")}
_IN_THE_TERMINAL, _ON_THE_PAGE, _ON_THE_MAP = 15, 2000, 20_000


@chart(
    Change,
    ZONES,
    "{figure} of each zone",
    f"With the 95% interval; grey cannot be told from no change. Of many zones, the {_MOST_BARS} largest are shown.",
    each=lambda result: [{"figure": name} for name in _FIGURES if result.total.volume is not None],
)
def zone_changes(result: Change, figure: str) -> Chart:
    zones = largest([zone for zone in result.zones if zone.volume is not None], _MOST_BARS)
    name, label = _FIGURES[figure]
    values, margins, rows = column(zones, name), DETECTED * column(zones, f"{name}_se"), np.arange(len(zones))
    drawn = Chart(Axis(label), rows_named([zone.name for zone in zones], least=3))
    for colour, own in ((BLUE, values > margins), (RED, values < -margins), (GREY, ~(np.abs(values) > margins))):
        drawn.bars(values[own], rows[own], colour)
    drawn.spans(values, margins, rows, BLACK)
    drawn.vertical(0)
    return drawn


def _bands_together(result: Change) -> tuple[Array, Array]:
    """The edges of bands of height; and the area, the valid area and the volume that all zones have in each."""
    _, low, high, area, share, mean = (table := result._drawing.arrays[HYPSOMETRY])[:, ~np.isnan(table[1])]
    # A few blunders may lie far above or below all else.
    ends = np.interp([0.001, 0.999], np.cumsum(area[order := np.argsort(low)]) / area.sum(), low[order])
    step = (high - low)[0] * (np.ptp(ends) // ((high - low)[0] * _MOST_STEPS) + 1)
    edges = step * np.arange(ends[0] // step, ends[1] // step + 3)
    sums = (area, area * share, area * share * np.nan_to_num(mean))
    return edges, np.array([np.histogram((low + high) / 2, edges, weights=values)[0] for values in sums])


def _has_bands(result: Change) -> bool:
    return HYPSOMETRY in result._drawing and result.total.volume is not None


@chart(
    Change,
    ZONES,
    "Change by height",
    "The mean change of the valid cells in bands of the earlier height: of all zones, and of those with the largest "
    "volumes. hypsometry.csv has every zone's bands.",
    when=_has_bands,
    place=1,
)
def change_by_height(result: Change) -> Chart:
    edges, (_, valid, volume) = _bands_together(result)
    drawn = Chart(Axis("Height (m)", edges[0], edges[-1]), Axis("Mean change (m)"))
    zones, low, high, _, _, means = result._drawing.arrays[HYPSOMETRY]
    sizes = np.array([abs(zone.volume or 0.0) * (zone.valid_fraction > 0) for zone in result.zones])
    sizes *= len(result.zones) > 1
    for zone, colour in zip(np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)], _CURVES, strict=False):
        own = (zones == zone) & (high > edges[0]) & (low < edges[-1])
        drawn.line((low + high)[own] / 2, means[own], colour, _name(result.zones[zone])[:24], width=0.9)
    together, name = volume / np.where(valid > 0, valid, np.nan), "All zones" if sizes.any() else ""
    drawn.line((edges[1:] + edges[:-1]) / 2, together, BLACK, name, marker="dot")
    drawn.horizontal(0)
    return drawn


@chart(
    Change,
    ZONES,
    "Area by height",
    "Of all zones together. Where a band has area but no valid cell, a fill is a guess.",
    when=_has_bands,
    place=1,
)
def area_by_height(result: Change) -> Chart:
    edges, (area, valid, _) = _bands_together(result)
    per, unit = (1e6, "km\u00b2") if area.max() > 1e5 else (1, "m\u00b2")
    drawn = Chart(Axis("Height (m)", edges[0], edges[-1]), Axis(f"Area ({unit})", 0))
    if (valid < 0.999 * area).any():
        drawn.steps(area / per, edges, ORANGE, "Void")
    drawn.steps(valid / per, edges, GREY, "Valid")
    return drawn


@chart(
    Change,
    ERROR_MODEL,
    "Stable ground",
    "dh where nothing should have changed. A good correction makes the peak narrow, and centres it on zero.",
)
def stable_ground(result: Change) -> Chart:
    drawn = density_chart()
    if result.stable.histogram_before is not None:
        drawn.steps(*observed(result.stable.histogram_before), GREY, "Before the correction")
    drawn.steps(*observed(result.stable.histogram), BLUE, "After" if result.before else "", opacity=0)
    return drawn


@chart(
    Change,
    ERROR_MODEL,
    "Sigma by {factor}",
    "The NMAD of stable ground in classes, with the other factor taken out. Zones that are rougher than the last "
    "point have a sigma that is extrapolated.",
    each=lambda result: [
        {"factor": name} for name in ("slope", "curvature") if getattr(result.error_model.spread, name).at
    ],
    place=2,
)
def error_spread(result: Change, factor: str) -> Chart:
    spread = result.error_model.spread
    classes = getattr(spread, factor)
    along, scale = ("Slope (%)", 100) if factor == "slope" else ("Largest curvature (1/m)", 1)
    drawn = Chart(Axis(along), Axis("Sigma (m)", 0, 1.15 * spread.scale * max(classes.factor)))
    drawn.line(np.multiply(classes.at, scale), spread.scale * np.array(classes.factor), BLUE, marker="circle")
    return drawn


def _of_lags(lags: list[Lag], power: float, along: str, up: Axis) -> Chart:
    distances, drawn = column(lags, "distance"), Chart(Axis(along, logarithmic=True), up)
    drawn.points(distances, column(lags, "semivariance") ** power, DARK, "Stable ground")
    drawn.line(distances, column(lags, "fitted") ** power, BLUE, "Model")
    return drawn


@chart(
    Change,
    ERROR_MODEL,
    "Variogram",
    "Of dh / sigma on stable ground, by Dowd's estimator. Where it lies under its plateau, cells share their errors.",
    when=lambda result: any(lag.semivariance for lag in result.error_model.variogram),
    place=1,
)
def variogram(result: Change) -> Chart:
    return _of_lags(result.error_model.variogram, 1, "Distance (m)", Axis("Semivariance (sigma\u00b2)", 0))


@chart(
    Change,
    ERROR_MODEL,
    "How errors average out",
    "The scatter between the means of neighbouring squares of stable ground. The model must follow it at the size of "
    "the zones. The largest squares are few, so their points stray.",
    when=lambda result: any(lag.semivariance for lag in result.error_model.squares),
    place=1,
)
def averaging(result: Change) -> Chart:
    lags = [lag for lag in result.error_model.squares if lag.semivariance]
    drawn = _of_lags(lags, 0.5, "Side of the square (m)", Axis("Scatter of the mean (sigma)", logarithmic=True))
    sides, cell = column(lags, "distance"), np.sqrt(numbers(result.grid.cell_size).prod())
    drawn.line(sides, cell / sides, GREY, "If cells were independent", line="dashed")
    return drawn


def with_margin(value: float | None, error: float | None) -> list[str]:
    """The value and its 95% margin, both to the digits that the margin leaves. Only a dash if either is unknown."""
    if value is None or error is None:
        return [metres(None)]
    margin = 1.96 * error
    like = max(10 * margin, 1e-4 * abs(value), 1e-9)
    return [_rounded(value, like, "+"), f"\u00b1 {_rounded(margin, like)}"]


def with_error(value: float | None, error: float | None) -> str:
    return " ".join(with_margin(value, error))


def _rounded(value: float, like: float, sign: str = "") -> str:
    decimals = min(2 - math.floor(math.log10(like)), 4)
    return f"{round(value, decimals) + 0.0:{sign},.{max(decimals, 0)}f}"


def _listed(result: Change, most: int) -> list[ZoneChange]:
    return [*largest(result.zones, most), *([result.total] if len(result.zones) > 1 else [])]


def _rows(result: Change, zones: Sequence[ZoneChange], *, parts: bool) -> tuple[list[str], list[list[str]]]:
    # In millions, a small zone among large ones would have nothing but zeros.
    large = result.total.area > 1e7 and all(zone.area >= 1e5 and (zone.volume_se or 1e4) >= 1e4 for zone in zones)
    per, area, volume = (1e6, "km\u00b2", "million m\u00b3") if large else (1.0, "m\u00b2", "m\u00b3")
    header = ["Zone", f"Area ({area})", "Valid", "Mean (m)", f"Volume ({volume})"]
    has_rate = bool(result.settings.get("years"))
    header += ["Mean (m/year)"] if has_rate else []
    has_mass = result.settings.get("density") is not None
    header += [f"Mass ({'Mt' if large else 't'})"] if has_mass else []
    header += ["Detected gain", "Detected loss"] if parts else []

    def row(zone: ZoneChange) -> list[str]:
        size, error, gain, loss, mass, mass_error = (
            None if figure is None else figure / per
            for figure in (zone.volume, zone.volume_se, zone.detected_gain, zone.detected_loss, zone.mass, zone.mass_se)
        )
        cells = [
            _name(zone),
            metres(zone.area / per) if zone.area / per < 1e9 else f"{zone.area:,.0f}",
            percent(zone.valid_fraction),
        ]
        cells += [with_error(zone.mean, zone.mean_se), with_error(size, error)]
        cells += [with_error(zone.mean_rate, zone.mean_rate_se)] if has_rate else []
        cells += [with_error(mass, mass_error)] if has_mass else []
        return [*cells, metres(gain), metres(loss)] if parts else cells

    return header, [*map(row, zones)]


def _budget_table(result: Change) -> Iterator[Table]:
    def row(zone: ZoneChange, budget: Budget, whole: float) -> list[str]:
        margins = (_rounded(1.96 * error, max(19.6 * error, 0.2 * whole)) for error in (whole, *dict(budget).values()))
        return [_name(zone), *(f"\u00b1 {margin}" for margin in margins), largest_part(budget)]

    zones = _listed(result, _MOST_BARS)
    if rows := [row(zone, zone.budget, zone.volume_se) for zone in zones if zone.budget and zone.volume_se]:
        header = ["Zone", "Margin", *map(str.capitalize, Budget.model_fields), "Largest"]
        note = (
            "The squares of the parts add up to that of the margin. Correction is the uncertainty of what was fitted "
            f"to stable ground, and bias is the pattern that remains there. {_note(result, _MOST_BARS)}"
        )
        yield Table(ZONES, "What the margins are made of (m\u00b3)", header, rows, note)


def _name(zone: ZoneChange) -> str:
    return metres(None) if zone.name is None else str(zone.name)


def _note(result: Change, most: int) -> str:
    note = "\u00b1 is the 95% margin: 1.96 standard errors."
    if len(result.zones) > most:
        note += f" These are the {most} largest volumes of {len(result.zones):,}; zones.csv has all."
    return note


@conclusions.register
def _conclusions(result: Change) -> list[str]:
    total, model, sentences = result.total, result.error_model, []
    if total.volume is not None and total.volume_se is not None:
        zones = "The zone" if len(result.zones) == 1 else "Together, the zones"
        where = zones if result.settings.get("zones") else "The overlap"
        doubt = "" if abs(total.volume) > 1.96 * total.volume_se else " That cannot be told from no change."
        sentences.append(
            f"{where} changed by {with_error(total.volume, total.volume_se)} m\u00b3, or "
            f"{with_error(total.mean, total.mean_se)} m on average, at 95% confidence.{doubt}"
        )
    if total.mass is not None:
        sentences.append(f"That is a mass of {with_error(total.mass, total.mass_se)} tonnes.")
    sentences += biases_in_words(result)
    if result.outliers is not None:
        cells, fate = result.outliers.cells, "filled" if result.settings["fill"] else "missing from the volume"
        sentences.append(
            f"Blunders in {cells:,} cell{'s' * (cells > 1)} were made voids, and are {fate}."
            if cells
            else "No blunder was found."
        )
    if len(measured := [zone for zone in result.zones if zone.volume is not None]) > 1:
        gained, lost = (
            sum(sign * (zone.volume or 0) > 1.96 * (zone.volume_se or 0) for zone in measured) for sign in (1, -1)
        )
        sentences.append(
            f"Of {len(measured):,} zones, {gained:,} gained and {lost:,} lost more than their margin. Without "
            "any change, one in twenty would."
        )
    ranges = ", ".join(f"{float(f'{part.range:.2g}'):,.10g} m" for part in model.ranges)
    source = {"given": "The given stable ground", "outside the zones": "Stable ground, outside the zones,"}
    sentences.append(
        f"{source.get(result.stable.source, 'The whole overlap, taken as stable,')} has an NMAD of "
        f"{metres(result.overall.nmad)} m"
        + (f" ({metres(result.before.nmad)} m before the correction)" if result.before else "")
        + (f", without {level:,} level cells such as water" if (level := result.stable.plateau_cells) else "")
        + (f". Its errors are correlated over ranges of {ranges}." if ranges else ". Its errors show no correlation.")
    )
    return [*sentences, *([correction_in_words(result.correction)] if result.correction else [])]


@synopsis.register
def _synopsis(result: Change) -> Parts:
    table = columns(*_rows(result, _listed(result, _IN_THE_TERMINAL), parts=False))
    return [table, _note(result, _IN_THE_TERMINAL), *conclusions(result)]


def _change_layers(result: Change) -> Iterator[RasterLayer]:
    if "change" not in result._drawing:
        return
    grid, (dh, sigma, _) = result._drawing.raster("change", result.grid.wkt or "")
    clear = np.abs(dh[np.abs(dh) > 4 * sigma])
    reach = float(f"{max(np.quantile(clear, 0.9) if clear.size else 0, 6 * np.nanmedian(sigma)) or 1:.2g}")
    scale, caption = Scale(DIVERGING[::-1], -reach, reach), "Later minus earlier: red is lost, and blue gained."
    yield RasterLayer(
        "Detected change",
        f"{caption} Only changes over 1.96 sigma, which one cell in twenty has by chance.",
        grid,
        np.where(np.abs(dh) > DETECTED * sigma, dh, np.nan),
        scale,
        quantity="Later minus earlier",
        void=np.isnan(dh),
        sample_of=result.grid,
        in_full=lambda read: read("dh") * (np.abs(read("dh")) > DETECTED * read("sigma")),
    )
    yield RasterLayer("All change", caption, grid, dh, scale, sample_of=result.grid, in_full=lambda read: read("dh"))
    caption = "The scatter that each cell's change has."
    scale = Scale(RISING, 0, usual_reach(sigma))
    yield RasterLayer("Sigma", caption, grid, sigma, scale, sample_of=result.grid, in_full=lambda read: read("sigma"))


def _zone_layers(result: Change) -> Iterator[Layer]:
    if result.settings.get("zones") and (zones := result._features("zones")):
        volumes, margins = zones.columns["volume"], DETECTED * zones.columns["volume_se"]
        chosen = np.sort(np.argsort(-np.nan_to_num(np.abs(volumes)), kind="stable")[:_ON_THE_MAP])
        kinds = [Kind("No clear change", GREY), Kind("Lost", RED, stressed=True), Kind("Gained", BLUE, stressed=True)]
        caption = "By whether their volume is beyond its margin."
        if len(chosen) < len(zones):
            caption += f" The {_ON_THE_MAP:,} largest."
        header, rows = _rows(result, [result.zones[number] for number in chosen], parts=False)
        facts = dict(zip(header, zip(*rows, strict=True), strict=True))
        kind_of = (volumes < -margins) + 2 * (volumes > margins)
        yield FeatureLayer("Zones", caption, zones.only(chosen), kinds, facts, kind_of[chosen])
    elif (line := result._drawing.arrays.get("outlines", np.empty(0))).size:
        # A result that was parted from zones.gpkg still has the rings, with NaN between them.
        gaps = np.isnan(line[0])
        rings = shapely.polygons(shapely.linearrings(line.T[~gaps], indices=np.cumsum(gaps)[~gaps]))
        table, facts = FeatureTable({}, result.grid.wkt or "", rings), {"Zone": ("",) * len(rings)}
        yield FeatureLayer("Zones", "Only their outlines are known.", table, [Kind("Zone", GREY)], facts)


def _map(result: Change) -> Map | None:
    return map_of(result, result.grid, [*_change_layers(result), *_zone_layers(result)], relief="change")


@still_map(
    Change,
    "Cells that changed by over 1.96 sigma, over the earlier relief: red is lost, and blue gained. Even on stable "
    "ground, one cell in twenty does by chance. Lines are the zones, and grey-green is void.",
    inches=(9.6, 6),
)
def change_map(result: Change) -> Map | None:
    return selection(_map(result), "Detected change", "Zones")


def places_of(result: OfZones, zones: Sequence[Record]) -> tuple[list[tuple[float, ...] | None], str]:
    """The bounds of each of these zones, and their CRS. The total has no bounds."""
    if (table := result._features("zones")) is None:
        return [], ""
    outlines = dict(zip(map(id, result.zones), table.geometries, strict=True))
    return [tuple(shapely.bounds(outlines[id(zone)])) if id(zone) in outlines else None for zone in zones], table.crs


@contents.register
def _contents(result: Change) -> Contents:
    total, model, zones = result.total, result.error_model, _listed(result, _ON_THE_PAGE)
    volume, *margin = with_margin(total.volume, total.volume_se)
    mean, *margin_of_mean = with_margin(total.mean, total.mean_se)
    headlines = [
        Headline("Volume", f"{volume} m\u00b3", *margin),
        Headline("Mean change", f"{mean} m", *margin_of_mean),
        Headline("Valid area", percent(total.valid_fraction), f"of {metres(total.area)} m\u00b2"),
        Headline("Stable NMAD", f"{metres(result.overall.nmad)} m", f"{result.stable.cells:,} cells"),
    ]
    stages = [*([("Before, in a sample", result.before)] if result.before else []), ("As measured", result.overall)]
    structures = [["Each cell's own", "", f"{model.nugget:.3g}"]]
    structures += [[part.shape.capitalize(), metres(part.range), f"{part.variance:.3g}"] for part in model.ranges]
    note = _note(result, _ON_THE_PAGE)
    tables = [
        Table(ZONES, "", *_rows(result, zones, parts=True), note, False, *places_of(result, zones)),
        *_budget_table(result),
        statistics_table(ERROR_MODEL, "dh on stable ground", stages, result.overall.nmad),
        Table(ERROR_MODEL, "Parts of the error", ["", "Range (m)", "Variance (sigma\u00b2)"], structures),
        provenance([describe_input("Later", result.inputs.dem), describe_input("Earlier", result.inputs.reference)]),
    ]
    subject = f"{short_name(result.inputs.dem.path)} minus {short_name(result.inputs.reference.path)}"
    convention = "Change is the later model minus the earlier. Every \u00b1 is a 95% margin."
    pictures, sentences = {TRENDS: bias_pictures(result)}, {TRENDS: bias_section(result)}
    return Contents(
        "Change report", subject, headlines, tables, convention, pictures, map=lambda: _map(result), sentences=sentences
    )
