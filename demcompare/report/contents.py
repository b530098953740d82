"""What the report of each kind of result has, apart from its plots."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass

from demcompare.report import words
from demcompare.report.tables import NAMES, Table, assessment_tables, interval_text, precision_of, statistics_table
from demcompare.report.words import metres
from demcompare.results.assessment import Assessment
from demcompare.results.base import InputDescription, Result
from demcompare.results.comparison import Comparison, Corrected, Demo
from demcompare.results.ground import Ground
from demcompare.results.horizontal import Horizontal
from demcompare.results.points import Plan, PointAccuracy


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


def _headlines(result: Assessment, counted: str) -> list[Headline]:
    like, found = precision_of(result), []
    for key in dict.fromkeys([*result.normality.quote, "rmse"]):
        interval = interval_text(getattr(result.confidence, key), like)
        found.append(
            Headline(NAMES[key], f"{metres(getattr(result.overall, key), like)} m", interval and f"95%: {interval}")
        )
    return [*found, Headline(counted, f"{result.overall.n:,}")]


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
    given = "; ".join(
        f"{name} = {', '.join(map(str, value)) if isinstance(value, list) else value}"
        for name, value in result.settings.items()
        if value not in (None, [], False)
    )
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
    like, tables, inputs = precision_of(result), assessment_tables(result), result.inputs
    if result.before is not None:
        stages = [(name[0].upper() + name[1:], each) for name, each in words.stages(result)]
        tables.append(
            statistics_table(
                "Summary",
                "Three stages",
                stages,
                like,
                "The rest of this report is about the second stage, with its gross errors.",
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
        *assessment_tables(result),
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
