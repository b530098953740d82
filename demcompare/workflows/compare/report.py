"""What the result says, in the terminal and on the page."""

from dataclasses import replace

import numpy as np

from demcompare.assessment.warnings import percent
from demcompare.geo import ground
from demcompare.report.biases import bias_findings, bias_pictures, bias_section, biases_in_words
from demcompare.report.charts import Axis, Chart, column, numbers
from demcompare.report.colours import BLUE, DARK, GREEN, GREY, ORANGE, RED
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
from demcompare.report.error_charts import density_chart, frequencies, observed
from demcompare.report.figures import chart
from demcompare.report.sections import CLOSEUPS, DETAIL, GROSS, TERRAIN, TRENDS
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
from demcompare.workflows.compare.layers import contour_pictures, map_of_comparison, profile_row, windows_of
from demcompare.workflows.compare.result import Comparison


@chart(
    Comparison,
    TERRAIN,
    "Distribution of height",
    "The reference's heights at the compared cells. The line gives the share below each height.",
)
def heights(result: Comparison) -> Chart:
    return frequencies(result.heights, numbers(result.heights.edges), Axis("Height (m)"))


@chart(
    Comparison,
    DETAIL,
    "Relative accuracy",
    "How well the errors of two cells agree, by their distance. This relative scatter, RSZ, rises toward the std, "
    "SZ; a gap between rows and columns points to stripes.",
    when=lambda result: result.relative.lags[0].rsz,
)
def relative(result: Comparison) -> Chart:
    lags, sampled = result.relative.lags, result.relative.sampled
    far = [lags[-1], *(lag for lag in sampled if lag.lag > lags[-1].lag)]
    drawn = Chart(Axis("Distance (m)", logarithmic=True), Axis("Scatter (m)", 0))
    for axis, text, colour in (("x", "RSZ along rows", BLUE), ("y", "RSZ along columns", ORANGE)):
        drawn.line(column(lags, f"distance_{axis}"), column(lags, f"rsz_{axis}"), colour, text, marker="circle")
        drawn.line(column(far, f"distance_{axis}"), column(far, f"rsz_{axis}"), colour, line="dotted", marker="dot")
    distances = (column(sampled, "distance_x") + column(sampled, "distance_y")) / 2
    drawn.line(distances, column(sampled, "nmad"), GREEN, "Robust (dotted: sampled)", line="dotted", marker="dot")
    drawn.horizontal(result.overall.std or 0, RED, "SZ (std)", line="dashed")
    return drawn


@chart(
    Comparison,
    DETAIL,
    "Interpolation loss",
    "The error of estimating a cell from two neighbours at this distance. The model with the lower loss is smoother: "
    "it has less noise, or less detail.",
    when=lambda result: result.interpolation_loss.dem.steps[0].rmse,
)
def interpolation_loss(result: Comparison) -> Chart:
    cell, both = float(numbers(result.grid.cell_size).mean()), result.interpolation_loss
    drawn = Chart(Axis("Spacing (m)", 0), Axis("RMS loss (m)", 0))
    for text, loss, colour in (("DEM", both.dem, RED), ("Reference", both.reference, BLUE)):
        text += " (resampled)" if loss.resampled else ""
        text += "" if loss.exponent is None else f", exponent {loss.exponent:.2f}"
        drawn.line(cell * column(loss.steps, "step"), column(loss.steps, "rmse"), colour, text, marker="circle")
    return drawn


@chart(
    Comparison,
    TRENDS,
    "Errors against {axis}",
    "The mean error in bins, with a straight and a smooth function. A slope is a tilt or a scale error, and waves "
    "are stripes. Forest and blunders pull on means.",
    each=lambda result: [
        {"axis": axis} for axis in "XYZ" if result.overall.std and len(getattr(result.systematic, axis.lower()).n) > 3
    ],
)
def trend(result: Comparison, axis: str) -> Chart:
    binned = getattr(result.systematic, axis.lower())
    along = "Height of the reference (m)" if axis == "Z" else f"{axis} in {result.grid.crs or 'the grid'}"
    positions, drawn = numbers(binned.positions), Chart(Axis(along), Axis("dh (m)"))
    if result.delivered is not None:
        before = getattr(result.delivered.systematic, axis.lower())
        drawn.line(before.positions, before.mean, GREY, "As delivered")
    drawn.points(positions, binned.mean, DARK, "Mean", "dot")
    drawn.line(positions, binned.smooth, BLUE, "Smooth")
    drawn.line(positions, binned.linear.a + binned.linear.b * positions, RED, "Linear", line="dashed")
    return drawn


@chart(
    Comparison,
    CLOSEUPS,
    "Profile: {window}",
    "Both models along one line. A constant gap is a bias, a sideways gap a shift, and steps are trees or buildings.",
    each=lambda result: [
        {"window": name} for name in (*windows_of(result, 1), *(["line"] if "profile" in result._drawing else []))
    ],
)
def profile(result: Comparison, window: str) -> Chart:
    if window == "line":
        distances, dem, reference = result._drawing.arrays["profile"]
    else:
        grid, both = result._drawing.raster(f"window.{window}", result.grid.wkt or "")
        upright = grid.shape[0] > 4 * grid.shape[1]
        both = both.transpose(0, 2, 1) if upright else both
        dem, reference = both[:, profile_row(both)]
        distances = np.arange(len(dem)) * ground.central_cell_size(grid)[upright]
    drawn = Chart(Axis("Distance along the line (m)"), Axis("Height (m)"))
    drawn.line(distances, reference, BLUE, "Reference")
    drawn.line(distances, dem, RED, "DEM", width=1)
    return drawn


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
        *biases_in_words(result),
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
    if near.rsz_x and near.rsz_y:
        along, down = near.distance_x or 1, near.distance_y or 1
        if max(near.rsz_x / near.rsz_y, near.rsz_y / near.rsz_x) > 1.5 * max(along / down, down / along):
            way = "from west to east" if near.rsz_x > near.rsz_y else "from north to south"
            sentences.append(f"Errors change faster {way}, which points to stripes.")
    return sentences


@key_findings.register
def _key_findings(result: Comparison) -> list[str | tuple[str, ...]]:
    changed = [] if result.before is None else [f"All figures are of the {_changes(result)} DEM."]
    size, *rest = errors_plainly(result)
    return [*filter(None, [(*_as_delivered(result), *changed)]), size, *bias_findings(result), *rest]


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


def _about_the_shift(result: Comparison) -> list[str]:
    if result.correction:
        return [*_as_delivered(result), correction_in_words(result.correction)]
    hints = [notice.message for notice in result.warnings if notice.code == "likely-shift"]
    return hints or (["No shift was estimated or removed."] if result.overall.std else [])


def _clusters_table(result: Comparison) -> Table:
    clusters, rows = result.gross_clusters or [], []
    for cluster in clusters:
        place = f"{cluster.x:.9g}", f"{cluster.y:.9g}"
        errors = metres(cluster.mean_dh), metres(cluster.worst_dh)
        rows.append([str(cluster.rank), *place, f"{cluster.area:,.0f}", *errors])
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
        {CLOSEUPS: contour_pictures(result), TRENDS: bias_pictures(result)},
        map=lambda: map_of_comparison(result),
        judges=True,
        sentences={TRENDS: [*_about_the_shift(result), *bias_section(result)]},
    )


@verdict_of.register
def _verdict(result: Comparison) -> VerdictWords | None:
    beside = [] if result.coverage is None else [f"Coverage is {percent(result.coverage)}."]
    if area := result.worst_area or next(iter(result.worst_areas), None):
        beside.append(f"The worst area, at {area.x:.8g}, {area.y:.8g}, has an LE95 of {metres(area.le95)} m.")
    beside.append("Only the cells that both models have were judged, and only by the rules that were set.")
    verdict = rules_verdict(result)
    return verdict and replace(verdict, beside=beside)
