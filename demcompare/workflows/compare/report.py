"""What the result says, in the terminal and on the page."""

from dataclasses import replace

from demcompare.assessment.warnings import percent
from demcompare.report.charts import Chart
from demcompare.report.colours import BLUE, GREY
from demcompare.report.contents import (
    INTERVALS,
    Contents,
    account,
    accuracy_headlines,
    contents,
    describe_input,
    preparation_of,
    provenance,
    short_name,
)
from demcompare.report.distributions import density_chart, observed
from demcompare.report.figures import chart
from demcompare.report.layers import map_of
from demcompare.report.sections import CLOSEUPS, GROSS, TRENDS
from demcompare.report.tables import Table, assessment_tables, precision_of, statistics_table
from demcompare.report.terminal import Parts, assessment_synopsis, grid_in_words, synopsis
from demcompare.report.verdicts import VerdictWords, rules_verdict, verdict_of
from demcompare.report.words import (
    conclusions,
    correction_in_words,
    displacement,
    errors_in_words,
    errors_plainly,
    key_findings,
    metres,
    removal_in_words,
)
from demcompare.stats.statistics import Statistics
from demcompare.workflows.compare import charts  # noqa: F401 - lists them
from demcompare.workflows.compare.layers import contour_pictures, layers_of
from demcompare.workflows.compare.result import Comparison


def _changes(result: Comparison) -> str:
    """What was done to the DEM before it was measured."""
    done = {"filtered": result.ground, "corrected": result.correction}
    return " and ".join(word for word, change in done.items() if change)


def _stages(result: Comparison) -> list[tuple[str, Statistics]]:
    """The errors as delivered, as changed, and without the gross ones, after Saati. Empty if nothing was changed."""
    if result.before is None:
        return []
    return [
        ("as delivered", result.before),
        (_changes(result), result.overall),
        ("without gross errors (Saati)", result.gross_errors["saati"].remaining),
    ]


@chart(
    Comparison,
    TRENDS,
    "Before and after",
    "The errors as delivered, and after the correction or the filter. A good correction makes the peak narrow, and "
    "centres it on zero.",
    when=lambda result: result.delivered,
    place=-1,
)
def correction(result: Comparison) -> Chart:
    assert result.delivered is not None
    drawn = density_chart()
    drawn.steps(*observed(result.delivered.histogram), GREY, "As delivered")
    drawn.steps(*observed(result.histogram), BLUE, _changes(result).capitalize(), opacity=0)
    return drawn


def _as_delivered(result: Comparison) -> list[str]:
    """Where the DEM lay, if this run estimated its correction and was not given one."""
    if (correction := result.correction) is None or result.settings.get("correction"):
        return []
    # With a tilt, dz is the height at just one place, and says nothing of the whole.
    shift = f"{displacement(-correction.dx, -correction.dy)} of" if correction.dx or correction.dy else ""
    height = "" if correction.tilt else f"{metres(abs(correction.dz))} m {'above' if correction.dz <= 0 else 'below'}"
    if shift and height:
        return [f"As delivered, the DEM lies {shift} the reference, and {height} it."]
    return [f"As delivered, the DEM lies {shift or height} the reference."] if shift or height else []


@conclusions.register
def _conclusions(result: Comparison) -> list[str]:
    sentences = [
        *([removal_in_words(result.ground)] if result.ground else []),
        *_as_delivered(result),
        *([correction_in_words(result.correction)] if result.correction else []),
        *errors_in_words(result),
    ]
    if result.before is not None and (rule := result.gross_errors["saati"]).count:
        sentences.append(
            f"Saati's rule for gross errors is stricter, and drops {rule.fraction:.0%} of the cells. What it leaves is "
            "the core of the errors, and not the DEM's accuracy."
        )
    near, std = result.relative.lags[0], result.overall.std
    if near.rsz and std and near.rsz < 0.7 * std:
        sentences.append(
            f"Neighbouring cells agree better than distant ones: {metres(near.rsz)} m against {metres(std)} m."
        )
    if (
        near.rsz_x
        and near.rsz_y
        and max(near.rsz_x / near.rsz_y, near.rsz_y / near.rsz_x)
        > 1.5 * max((near.distance_x or 1) / (near.distance_y or 1), (near.distance_y or 1) / (near.distance_x or 1))
    ):
        sentences.append(
            f"Errors change faster {'from west to east' if near.rsz_x > near.rsz_y else 'from north to south'}, which "
            "points to stripes."
        )
    return sentences


@key_findings.register
def _key_findings(result: Comparison) -> list[str]:
    changed = [] if result.before is None else [f"All figures are of the {_changes(result)} DEM."]
    return [*filter(None, [" ".join(_as_delivered(result) + changed)]), *errors_plainly(result)]


@synopsis.register
def _synopsis(result: Comparison) -> Parts:
    cells = result.cells
    yield f"dh = DEM - reference, on {grid_in_words(result.grid)}"
    for name, model in (("DEM", result.inputs.dem), ("Reference", result.inputs.reference)):
        if steps := preparation_of(model):
            yield f"{name}: {'; '.join(steps)}"
    left_out = {
        "void in the DEM": cells.void_in_dem,
        "void in the reference": cells.void_in_reference,
        "void in both": cells.void_in_both,
        "masked": cells.masked,
        "beyond --max-dh": cells.beyond_max_dh,
    }
    yield ", ".join([f"Cells: {cells.compared:,} compared", *(f"{n:,} {why}" for why, n in left_out.items() if n)])
    yield from assessment_synopsis(result, _stages(result))


def _clusters_table(result: Comparison) -> Table:
    clusters, rows = result.gross_clusters or [], []
    for cluster in clusters:
        place = f"{cluster.x:.9g}", f"{cluster.y:.9g}"
        rows.append(
            [str(cluster.rank), *place, f"{cluster.area:,.0f}", *map(metres, (cluster.mean_dh, cluster.worst_dh))]
        )
    header = ["Rank", "X", "Y", "Area (m\u00b2)", "Mean dh (m)", "Worst dh (m)"]
    places = [(cluster.x, cluster.y) for cluster in clusters]
    return Table(GROSS, "The largest clusters", header, rows, "gross_errors.gpkg has their outlines.", places=places)


@contents.register
def _contents(result: Comparison) -> Contents:
    inputs = result.inputs
    stages = [(name[0].upper() + name[1:], errors) for name, errors in _stages(result)]
    note = "The rest of this report is about the second stage, with its gross errors."
    given = [describe_input("DEM", inputs.dem), describe_input("Reference", inputs.reference)]
    tables = [
        *assessment_tables(result),
        statistics_table(TRENDS, "Three stages", stages, precision_of(result), note),
        _clusters_table(result),
        provenance([*given, ["Cells", account(result.cells.to_dict())]]),
    ]
    convention = "Every error is the DEM minus the reference, so positive means that the DEM is too high."
    return Contents(
        "DEM accuracy report",
        f"{short_name(inputs.dem.path)} against {short_name(inputs.reference.path)}",
        accuracy_headlines(result, "Cells"),
        tables,
        convention + INTERVALS,
        {CLOSEUPS: contour_pictures(result)},
        map=lambda: map_of(result, result.grid, layers_of(result)),
        judges=True,
    )


@verdict_of.register
def _verdict(result: Comparison) -> VerdictWords | None:
    beside = [] if result.coverage is None else [f"Coverage is {percent(result.coverage)}."]
    if area := result.worst_area or next(iter(result.worst_areas), None):
        beside.append(f"The worst area, at {area.x:.8g}, {area.y:.8g}, has an LE95 of {metres(area.le95)} m.")
    beside.append("Only the cells that both models have were judged, and only by the rules that were set.")
    verdict = rules_verdict(result)
    return verdict and replace(verdict, beside=beside)
