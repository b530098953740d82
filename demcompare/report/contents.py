"""The figures and tables of a report, apart from its plots."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from demcompare.report import words
from demcompare.report.words import metres
from demcompare.results.assessment import Assessment
from demcompare.results.base import InputDescription, Result
from demcompare.results.comparison import Comparison, Corrected, Demo
from demcompare.results.ground import Ground
from demcompare.results.horizontal import Horizontal
from demcompare.results.points import Plan, PointAccuracy
from demcompare.stats.models import MODEL_NAMES
from demcompare.stats.statistics import Statistics

NAMES = {
    "mean": "Mean",
    "std": "Std",
    "rmse": "RMSE",
    "median": "Median",
    "nmad": "NMAD",
    "le68": "LE68",
    "le90": "LE90",
    "le95": "LE95",
}
_RULES = {
    "3rmse": "3 RMSE (H\u00f6hle)",
    "3sigma": "3 specified sigma",
    "5std": "5 std (Jacobsen)",
    "10std": "10 std (Jacobsen)",
    "saati": "Saati",
}


@dataclass(frozen=True)
class Table:
    section: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    prose: bool = False


@dataclass(frozen=True)
class Headline:
    name: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Contents:
    title: str
    subject: str
    headlines: Sequence[Headline]
    tables: Sequence[Table]
    convention: str = ""


def short_name(path: str) -> str:
    return os.path.basename(path.rstrip("/")) or path


@functools.singledispatch
def contents(result: Result) -> Contents:
    return Contents(f"demcompare {result.command}", "", [], [])


def _statistics(
    section: str, title: str, rows: Sequence[tuple[str, Statistics]], like: float | None, note: str = ""
) -> Table:
    body = [[name, f"{each.n:,}", *(metres(getattr(each, key), like) for key in NAMES)] for name, each in rows]
    return Table(section, f"{title} (m)", ["", "n", *NAMES.values()], body, note)


def _interval(ends: Sequence[float | None], like: float | None) -> str:
    return "" if None in ends else f"{metres(ends[0], like)} to {metres(ends[1], like)}"


def _precision(result: Assessment) -> float | None:
    return result.overall.nmad or result.overall.rmse


def _headlines(result: Assessment, counted: str) -> list[Headline]:
    like, found = _precision(result), []
    for key in dict.fromkeys([*result.normality.quote, "rmse"]):
        interval = _interval(getattr(result.confidence, key), like)
        found.append(
            Headline(NAMES[key], f"{metres(getattr(result.overall, key), like)} m", interval and f"95%: {interval}")
        )
    return [*found, Headline(counted, f"{result.overall.n:,}")]


def _assessment(result: Assessment) -> Iterator[Table]:
    errors, like, resampling = result.overall, _precision(result), result.bootstrap
    names = NAMES | {"mae": "MAE", "mad": "MAD", "le50": "LE50"}
    rows = [
        [
            name,
            metres(getattr(errors, key), like),
            _interval(getattr(result.confidence, key), like),
            metres(getattr(errors.error_bound, key, 0) or None),
        ]
        for key, name in names.items()
    ]
    rows += [
        [name, metres(getattr(errors, key), like), "", ""] for key, name in (("min", "Minimum"), ("max", "Maximum"))
    ]
    shape = ", ".join(
        f"{key.capitalize()} {value:.2f}"
        for key in ("skewness", "kurtosis", "bowley", "moors")
        if (value := getattr(errors, key)) is not None
    )
    note = (
        f"Intervals are from a bootstrap of {resampling.units:,} {resampling.method}. The bound is the most that a "
        f"figure can differ from its exact value. {shape}"
    )
    yield Table("Distribution of the errors", "All figures (m)", ["", "Value", "95% interval", "Bound"], rows, note)
    models = [(name, getattr(result.models, name)) for name in MODEL_NAMES]
    rows = [
        [
            name.capitalize() + " (best)" * (name == result.models.best),
            metres(each.location, like),
            metres(each.scale, like),
            _interval(each.interval95, like),
        ]
        for name, each in models
    ]
    test = result.normality
    note = (
        ""
        if test.p_value is None
        else (
            f"Chi-square test of normality: {test.chi_square:,.1f} on {test.degrees_of_freedom} degrees of freedom, p "
            f"= {test.p_value:.3f}. It rejects any large sample."
        )
    )
    yield Table(
        "Distribution of the errors", "Error models (m)", ["", "Location", "Scale", "95% of errors"], rows, note
    )
    rows = [
        [
            _RULES[name],
            metres(rule.threshold, like),
            f"{rule.count:,}",
            f"{rule.fraction:.2%}",
            *(metres(getattr(rule.remaining, key), like) for key in ("mean", "std", "rmse", "nmad")),
        ]
        for name, rule in result.gross_errors.items()
    ]
    note = "The last four columns are of what remains. Saati's rule cuts deep into clean, normal errors too."
    note += " Counts are from the sketch." * any(
        rule.count_bound for name, rule in result.gross_errors.items() if name != "saati"
    )
    yield Table(
        "Gross errors", "Rules (m)", ["", "Threshold", "Flagged", "Share", "Mean", "Std", "RMSE", "NMAD"], rows, note
    )
    slopes = [
        (f"{each.from_:.0%} to {each.to:.0%}" if each.to else f"{each.from_:.0%} and more", each)
        for each in result.slope.classes
        if each.n
    ]
    splits = [
        (f"{word} {split.at:.0%}", each)
        for split in result.slope.splits
        for word, each in (("Under", split.below), ("From", split.above))
        if each.n
    ]
    yield _statistics("Slope, aspect and class", "By class", [(str(each.value), each) for each in result.classes], like)
    yield _statistics("Slope, aspect and class", "By slope", [*slopes, *splits], like)
    rows = [
        [
            str(area.rank),
            f"{area.x:.8g}",
            f"{area.y:.8g}",
            f"{area.n:,}",
            metres(area.median, like),
            metres(area.nmad, like),
            metres(area.le95, like),
        ]
        for area in result.worst_areas[:10]
    ]
    yield Table(
        "Maps",
        "The worst areas (m)",
        ["Rank", "X", "Y", "n", "Median", "NMAD", "LE95"],
        rows,
        "worst_areas.gpkg has their outlines.",
    )
    said = result.standards
    rows = [["NSSDA", said.nssda.statement], ["ASPRS edition 2", said.asprs.statement], ["USGS", said.usgs.statement]]
    note = (
        "From secondary sources: check them against the text that the contract names. Ground is open unless "
        "--vegetated names its class."
    )
    yield Table("Tests", "Accuracy statements", [], rows, note, prose=True)


def describe_input(role: str, model: InputDescription) -> list[str]:
    size = " x ".join(f"{each:.4g}" for each in model.grid.cell_size)
    steps = [*([f"resampled ({model.resampling})"] if model.resampling != "none" else []), *model.conversions]
    parts = [
        model.path,
        f"{model.tiles:,} file(s), cells of {size} m in {model.grid.crs or 'no CRS'}",
        f"vertical datum {model.vertical_datum or 'not declared'}",
    ]
    return [role, "; ".join(parts + steps)]


def provenance(result: Result, rows: list[list[str]]) -> Table:
    given = ", ".join(f"{name} = {value}" for name, value in result.settings.items() if value not in (None, [], False))
    return Table(
        "Inputs and settings",
        "",
        [],
        [*rows, ["Settings", given], ["Software", f"demcompare {result.version}"]],
        prose=True,
    )


def account(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count)


@contents.register
def _comparison(result: Comparison) -> Contents:
    like, tables, inputs = _precision(result), list(_assessment(result)), result.inputs
    if result.before is not None:
        stages = [(name.capitalize(), each) for name, each in words.stages(result)]
        tables.append(
            _statistics(
                "Summary",
                "Three stages",
                stages,
                like,
                "The rest of this report is about the second stage, with its gross errors. The last stage is by "
                "Saati's rule.",
            )
        )
    if isinstance(result, Demo):
        tables.append(
            Table(
                "Summary",
                "What was put in, and what was found",
                ["", "Truth", "Found"],
                [[name, f"{truth:g}", f"{found:.4g}"] for name, truth, found in result.truth_and_found()],
            )
        )
    rows = [
        [
            str(each.rank),
            f"{each.x:.9g}",
            f"{each.y:.9g}",
            f"{each.area:,.0f}",
            metres(each.mean_dh),
            metres(each.worst_dh),
        ]
        for each in (result.gross_clusters or [])[:10]
    ]
    tables.append(
        Table(
            "Gross errors",
            "The largest clusters",
            ["Rank", "X", "Y", "Area (m\u00b2)", "Mean dh (m)", "Worst dh (m)"],
            rows,
            "gross_errors.gpkg has more.",
        )
    )
    tables.append(
        provenance(
            result,
            [
                describe_input("DEM", inputs.dem),
                describe_input("Reference", inputs.reference),
                ["Cells", account(result.cells.to_dict())],
            ],
        )
    )
    convention = "Every error is the DEM minus the reference, so positive means that the DEM is too high."
    convention += "".join(f" The figures are of the {name} DEM." for name, _ in words.stages(result)[1:2])
    return Contents(
        "DEM accuracy report",
        f"{short_name(inputs.dem.path)} against {short_name(inputs.reference.path)}",
        _headlines(result, "Cells"),
        tables,
        convention,
    )


@contents.register
def _points(result: PointAccuracy) -> Contents:
    dem, points = result.inputs.dem, result.inputs.reference
    source = (
        f"{points.path}; {points.columns}; in {points.crs}; heights in {points.unit}; vertical datum "
        f"{points.vertical_datum or 'not declared'}"
    )
    tables = [
        *_assessment(result),
        provenance(
            result, [describe_input("DEM", dem), ["Points", source], ["Account", account(result.points.to_dict())]]
        ),
    ]
    convention = "Every error is the DEM minus the point's height, so positive means that the DEM is too high."
    return Contents(
        "DEM accuracy report",
        f"{short_name(dem.path)} against {short_name(points.path)}",
        _headlines(result, "Points"),
        tables,
        convention,
    )


@contents.register
def _corrected(result: Corrected) -> Contents:
    headlines = [Headline(name, f"{getattr(result.correction, name):+.3f} m") for name in ("dx", "dy", "dz")]
    return Contents(
        "Applied correction",
        short_name(result.dem.path),
        headlines,
        [provenance(result, [describe_input("DEM", result.dem)])],
    )


@contents.register
def _plan(result: Plan) -> Contents:
    tests = {"Variance test": result.variance_test, "Quantile test": result.quantile_test}
    headlines = [Headline(name, f"{test.n:,} points", f"power {test.power:.2f}") for name, test in tests.items()]
    subject = (
        f"To show an accuracy of {result.settings['sigma_spec']:g} m, where {result.settings['sigma_expected']:g} m "
        "is expected"
    )
    return Contents("Checkpoint plan", subject, headlines, [provenance(result, [])])


@contents.register
def _ground(result: Ground) -> Contents:
    removal = result.ground
    headlines = [
        Headline("Cells", f"{removal.cells:,}"),
        Headline("Ground", f"{removal.ground_fraction:.1%}"),
        Headline("Highest object", f"{metres(removal.max_object_height or 0)} m"),
    ]
    rows = [describe_input("DSM", result.inputs.dem), ["Files", ", ".join(result.files)]]
    return Contents("Ground filter report", short_name(result.inputs.dem.path), headlines, [provenance(result, rows)])


@contents.register
def _horizontal(result: Horizontal) -> Contents:
    found, inputs, like = result.horizontal, result.inputs, result.horizontal.plane.rmse
    headlines = [
        Headline(
            f"Mean {name}",
            f"{metres(axis.mean, like)} m",
            f"standard error {metres(axis.standard_error, like)}" if axis.std else "",
        )
        for name, axis in (("east", found.east), ("north", found.north))
    ]
    headlines += [
        Headline("RMSE", f"{metres(like)} m"),
        Headline("NSSDA", f"{metres(found.nssda, like)} m"),
        Headline("Buildings", f"{found.n:,}"),
    ]
    rows = [
        [
            name,
            f"{each.n:,}",
            *(
                metres(value, like)
                for value in (
                    each.plane.mean,
                    each.plane.rmse,
                    each.plane.max,
                    each.east.mean,
                    each.east.std,
                    each.north.mean,
                    each.north.std,
                    each.plane.ce95,
                )
            ),
        ]
        for name, each in (*((str(site.name), site) for site in found.sites), ("All", found))
    ]
    header = ["Site", "n", "Mean", "RMSE", "Max", "East mean", "East std", "North mean", "North std", "CE95"]
    given = [
        describe_input("DSM", inputs.dem),
        *([describe_input("DTM", inputs.dtm)] if inputs.dtm else []),
        ["Footprints", inputs.footprints.path],
    ]
    tables = [
        Table("Summary", "By site (m)", header, rows),
        provenance(result, [*given, ["Dropped", account(result.buildings.dropped) or "none"]]),
    ]
    subject = f"{short_name(inputs.dem.path)} against {short_name(inputs.footprints.path)}"
    return Contents(
        "Horizontal accuracy report",
        subject,
        headlines,
        tables,
        "Every error is the position in the DSM minus that on the map.",
    )
