"""What the result says, in the terminal, on the page and on its map."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from demcompare.geo import crs as crss
from demcompare.report.charts import Axis, Chart
from demcompare.report.colours import BLACK, BLUE, DIVERGING, GREEN, RED
from demcompare.report.contents import (
    INTERVALS,
    Contents,
    account,
    accuracy_headlines,
    contents,
    describe_input,
    provenance,
    short_name,
)
from demcompare.report.error_maps import accuracy_layers
from demcompare.report.figures import chart, still_map
from demcompare.report.layers import FeatureLayer, Kind, Layer, Map, map_of, selection, texts
from demcompare.report.sections import POINTS, TERRAIN, TESTS, TRENDS
from demcompare.report.tables import Table, assessment_tables, precision_of, statistics_table
from demcompare.report.terminal import Parts, assessment_synopsis, synopsis
from demcompare.report.verdicts import VerdictWords, caveats_on_standards, rules_verdict, verdict_of
from demcompare.report.words import (
    conclusions,
    correction_in_words,
    errors_in_words,
    errors_plainly,
    key_findings,
    metres,
    significance,
)
from demcompare.results.features import FeatureTable
from demcompare.stats import hypotheses
from demcompare.stats.statistics import Statistics
from demcompare.workflows.points.residuals import LEFT_OUT
from demcompare.workflows.points.result import PointAccuracy

_MOST_NAMED, _MOST_LISTED, _MOST_PRINTED = 20_000, 50, 200


def _residuals(result: PointAccuracy) -> FeatureTable | None:
    """Those of all points, if they are few."""
    return result._features("residuals") if result.points.total <= _MOST_NAMED else None


def _named(result: PointAccuracy) -> FeatureTable | None:
    table = _residuals(result)
    return table and table.only(table.columns["status"] == "used")


def _listed(result: PointAccuracy) -> FeatureTable:
    """The worst points first; and all others if they have names, since a reader may look for any."""
    if (table := _residuals(result)) is None:
        return FeatureTable.of_records(result.worst_points, result.grid.wkt)
    sizes = np.where(table.columns["status"] == "used", np.abs(table.columns["dh"]), -1)
    most = None if any(table.columns["name"]) else min(_MOST_LISTED, result.points.used)
    return table.only(np.argsort(-sizes, kind="stable")[:most])


def _points_table(result: PointAccuracy) -> Table:
    if not len(listed := _listed(result)):
        return Table(POINTS, "", [], [])
    columns, like = listed.columns, precision_of(result)
    places = list(zip(columns["x"].tolist(), columns["y"].tolist(), strict=True))
    cells = {
        "Point": [name or "(no name)" for name in columns["name"]],
        "dh (m)": texts(columns["dh"], like, ""),
        "Its height (m)": texts(columns["z"], like, ""),
        **{axis.upper(): ["" if math.isnan(value) else f"{value:.9g}" for value in columns[axis]] for axis in "xy"},
        "Left out": [LEFT_OUT.get(status, "") for status in columns.get("status", ())],
    }
    cells = {title: column for title, column in cells.items() if any(column)}
    note = f"The {len(listed):,} largest of {result.points.used:,} errors."
    if len(listed) == result.points.total:
        note = f"All {len(listed):,} points, the largest error first."
    note += f" Paper has the first {_MOST_PRINTED}." if len(listed) > _MOST_PRINTED else ""
    note += f" X and Y are in {crss.label(listed.crs)}." if listed.crs else ""
    rows = [*zip(*cells.values(), strict=True)]
    return Table(POINTS, "", list(cells), rows, note, places=places, crs=listed.crs, printed=_MOST_PRINTED)


def layers_of(result: PointAccuracy) -> Iterator[Layer]:
    yield from accuracy_layers(result)
    caption = "Red is where the DEM is too high, and blue too low."
    if (table := _named(result)) is None and "points" in result._drawing:
        sample, worst = result._drawing.arrays["points"], FeatureTable.of_records(result.worst_points, result.grid.wkt)
        columns = {
            name: np.append(worst.columns.get(name, []), row)
            for name, row in zip(("x", "y", "dh"), sample, strict=True)
        }
        names = np.array([*worst.columns.get("name", ()), *[""] * sample.shape[1]], object)
        table = FeatureTable(columns | {"name": names}, worst.crs)
        if sample.shape[1] < result.points.used:
            caption += " The worst points are drawn, and a random sample of the rest."
    if table is not None:
        edges = np.divide(result.residual_classes.edges, 10 if (result.overall.le68 or 0) < 0.15 else 1)
        between = [f"{a:g} to {b:g}" for a, b in itertools.pairwise(edges)]
        spans = [f"Under {edges[0]:g}", *between, f"Over {edges[-1]:g}"]
        colours = [DIVERGING[step] for step in (0, 1, 2, 3, 5, 7, 8, 9, 10)]
        kinds = [
            Kind(f"{span} m", colour, abs(index - 4) > 2)
            for index, (span, colour) in enumerate(zip(spans, colours, strict=True))
        ]
        facts = {
            "Checkpoint": [name or "" for name in table.columns["name"]],
            "dh": texts(table.columns["dh"], precision_of(result)),
        }
        kind_of = np.searchsorted(edges, table.columns["dh"])
        yield FeatureLayer("Checkpoints", caption, table, kinds, facts, kind_of, quantity="dh")


@conclusions.register
def _conclusions(result: PointAccuracy) -> list[str]:
    sentences = [*([correction_in_words(result.correction)] if result.correction else []), *errors_in_words(result)]
    tests, spec = result.tests, result.settings.get("sigma_spec")
    where = " on open ground" if result.standards.asprs.vegetated_n else ""
    if tests.bias_test and result.bootstrap.method == "points":
        differs = "differs" if tests.bias_test.significant else "does not differ"
        sentences.append(
            f"The mean{where or f' of {metres(result.overall.mean)} m'} {differs} significantly from zero "
            f"({significance(tests.bias_test.p_value or 0.0)})."
        )
    if test := tests.variance_test:
        limit = metres(math.sqrt(test.critical or 0))
        sentences.append(
            f"The variance test for {spec:g} m{where} is {'passed' if test.passed else 'not passed'}: std is "
            f"{metres(math.sqrt(test.statistic or 0))} m, and must be under {limit} m."
        )
    if test := tests.quantile_test:
        sentences.append(
            f"The quantile test for {spec:g} m{where} is {'passed' if test.passed else 'not passed'}: "
            f"{test.statistic:,.0f} errors are within it, and over {test.critical:,.0f} must be."
        )
    if result.requirements and tests.quantile_test:
        sentences.append("The verdict rests on the requirements alone, not on these tests.")
    elif tests.quantile_test and result.standards.survey and (passed := result.standards.asprs.passed) is not None:
        sentences.append(f"The ASPRS class does not rest on these tests, and is {'met' if passed else 'not met'}.")
    return sentences


@key_findings.register
def _key_findings(result: PointAccuracy) -> Sequence[str | tuple[str, ...]]:
    sentences, worst = errors_plainly(result), result.worst_points[:1]
    sentences[2:2] = [
        f"The worst point is {point.name}, with an error of {metres(point.dh)} m." for point in worst if point.name
    ]
    if result.correction:
        return [("All figures are of the corrected DEM.", correction_in_words(result.correction)), *sentences]
    return sentences


def _stages(result: PointAccuracy) -> list[tuple[str, Statistics]]:
    return [("as delivered", result.before), ("corrected", result.overall)] if result.before else []


def _own_tables(result: PointAccuracy) -> list[Table]:
    granules = [granule for granule in result.granules or () if granule.n]
    granules.sort(key=lambda granule: -(granule.rmse or 0))
    like, note = precision_of(result), "The highest RMSE first, which may mean clouds. metrics.json has all."
    return [
        _points_table(result),
        statistics_table(TRENDS, "Before and after the correction", _stages(result), like),
        statistics_table(TERRAIN, "By beam", [(beam.name, beam) for beam in result.beams or ()], like),
        statistics_table(TERRAIN, "By granule", [(granule.name, granule) for granule in granules[:30]], like, note),
    ]


@synopsis.register
def _synopsis(result: PointAccuracy) -> Parts:
    counts = account({name: count for name, count in result.points if name != "total"})
    yield f"dh = DEM - point, with {result.inputs.reference.columns}, in {result.inputs.reference.crs}"
    yield f"Points: {counts}"
    beams = [(f"beam {beam.name}", beam) for beam in result.beams or () if beam.n]
    yield from assessment_synopsis(result, _stages(result), beams)


def _map(result: PointAccuracy) -> Map | None:
    view = map_of(result, result.grid, layers_of(result), starts_bare=True)
    return view.around(*result._drawing.arrays["points"][:2]) if view and "points" in result._drawing else view


@still_map(
    PointAccuracy,
    "Each point in Hejmanowska's classes, or a tenth of them for small errors: red where the DEM is too high, blue "
    "where too low. Of many points, a random sample is drawn.",
    when=lambda result: "points" in result._drawing,
    inches=(6.4, 4.4),
)
def residual_map(result: PointAccuracy) -> Map | None:
    return selection(_map(result), "Checkpoints")


@contents.register
def _contents(result: PointAccuracy) -> Contents:
    dem, points = result.inputs.dem, result.inputs.reference
    source = (
        f"{points.path}; {points.columns}; in {points.crs}; heights in {points.unit}; vertical datum "
        f"{points.vertical_datum or 'not declared'}"
    )
    tables = [
        *assessment_tables(result),
        *_own_tables(result),
        provenance(
            [describe_input("DEM", dem), ["Points", source], ["Points counted", account(result.points.to_dict())]]
        ),
    ]
    convention = "Every error is the DEM minus the point's height, so positive means that the DEM is too high."
    return Contents(
        "DEM accuracy report",
        f"{short_name(dem.path)} against {short_name(points.path)}",
        accuracy_headlines(result, "Points"),
        tables,
        convention + INTERVALS,
        map=lambda: _map(result),
        judges=True,
        sentences={TRENDS: [correction_in_words(result.correction)] if result.correction else []},
    )


@verdict_of.register
def _verdict(result: PointAccuracy) -> VerdictWords | None:
    used = f"The DEM was tested at {result.points.used:,} of the {result.points.total:,} points."
    verdict = rules_verdict(result)
    beside = [used, "Nothing is known of it between those.", *caveats_on_standards(result, result.standards)]
    return verdict and replace(verdict, beside=beside)


@chart(
    PointAccuracy,
    TESTS,
    "Power of the tests",
    "The chance that a DEM of each true accuracy passes with this many points. A steep curve means that the tests "
    "can tell good from bad.",
    when=lambda result: result.tests.variance_test,
)
def power(result: PointAccuracy) -> Chart:
    said = result.standards
    n = np.array(said.asprs.n + (said.survey.open_ground.repeats if said.survey else 0))
    spec, alpha = result.settings["sigma_spec"], result.settings["alpha"]
    sigmas = np.linspace(0.25, 1.25, 101) * spec
    drawn = Chart(Axis("True standard deviation (m)"), Axis("Chance of passing"))
    tests = ("Variance test", hypotheses.variance_power, RED), ("Quantile test", hypotheses.quantile_power, BLUE)
    for text, chance, colour in tests:
        drawn.line(sigmas, [chance(n, spec, sigma, alpha) for sigma in sigmas], colour, text)
    drawn.vertical(spec, BLACK, "Specified", width=0.8)
    assert result.tests.variance_test is not None
    drawn.vertical(np.sqrt(result.tests.variance_test.statistic or 0), GREEN, "Observed std", line="dashed")
    return drawn
