"""What the result says, in the terminal and on the page."""

from dataclasses import replace

from demcompare.assessment.warnings import percent
from demcompare.registration.correction import Correction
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
from demcompare.workflows.compare.layers import layers_of
from demcompare.workflows.compare.pictures import contour_pictures
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.compare.stages import stages


def _as_delivered(correction: Correction) -> list[str]:
    """With a tilt, dz is the height at just one place, and says nothing of the whole."""
    shift = f"{displacement(-correction.dx, -correction.dy)} of" if correction.dx or correction.dy else ""
    height = "" if correction.tilt else f"{metres(abs(correction.dz))} m {'above' if correction.dz <= 0 else 'below'}"
    if shift and height:
        return [f"As delivered, the DEM lies {shift} the reference, and {height} it."]
    return [f"As delivered, the DEM lies {shift or height} the reference."] if shift or height else []


@conclusions.register
def _conclusions(result: Comparison) -> list[str]:
    found = [
        *([removal_in_words(result.ground)] if result.ground else []),
        *(_as_delivered(result.correction) if result.correction and not result.settings.get("correction") else ()),
        *([correction_in_words(result.correction)] if result.correction else []),
        *errors_in_words(result),
    ]
    if result.before is not None and (rule := result.gross_errors["saati"]).count:
        found.append(
            f"Saati's rule for gross errors is stricter, and drops {rule.fraction:.0%} of the cells. What it leaves is "
            "the core of the errors, and not the DEM's accuracy."
        )
    near, std = result.relative.lags[0], result.overall.std
    if near.rsz and std and near.rsz < 0.7 * std:
        found.append(
            f"Neighbouring cells agree better than distant ones: {metres(near.rsz)} m against {metres(std)} m."
        )
    if (
        near.rsz_x
        and near.rsz_y
        and max(near.rsz_x / near.rsz_y, near.rsz_y / near.rsz_x)
        > 1.5 * max((near.distance_x or 1) / (near.distance_y or 1), (near.distance_y or 1) / (near.distance_x or 1))
    ):
        found.append(
            f"Errors change faster {'from west to east' if near.rsz_x > near.rsz_y else 'from north to south'}, which "
            "points to stripes."
        )
    return found


@key_findings.register
def _key_findings(result: Comparison) -> list[str]:
    estimated = result.correction and not result.settings.get("correction")
    found = _as_delivered(result.correction) if result.correction and estimated else []
    changed = "".join(f"All figures are of the {name} DEM." for name, _ in stages(result)[1:2])
    return [*filter(None, [" ".join([*found, changed]).strip()]), *errors_plainly(result)]


@synopsis.register
def _synopsis(result: Comparison) -> Parts:
    cells = result.cells
    yield f"dh = DEM - reference, on {grid_in_words(result.grid)}"
    for name, model in (("DEM", result.inputs.dem), ("Reference", result.inputs.reference)):
        steps = [*([f"resampled ({model.resampling})"] if model.resampling != "none" else []), *model.conversions]
        yield from [f"{name}: {'; '.join(steps)}"] if steps else []
    left_out = {
        "void in the DEM": cells.void_in_dem,
        "void in the reference": cells.void_in_reference,
        "void in both": cells.void_in_both,
        "masked": cells.masked,
        "beyond --max-dh": cells.beyond_max_dh,
    }
    yield ", ".join([f"Cells: {cells.compared:,} compared", *(f"{n:,} {why}" for why, n in left_out.items() if n)])
    yield from assessment_synopsis(result, stages(result))


@contents.register
def _contents(result: Comparison) -> Contents:
    from demcompare.workflows.compare import charts  # noqa: F401 - lists them

    like, tables, inputs = precision_of(result), assessment_tables(result), result.inputs
    if result.before is not None:
        named = [(name[0].upper() + name[1:], each) for name, each in stages(result)]
        tables.append(
            statistics_table(
                TRENDS,
                "Three stages",
                named,
                like,
                "The rest of this report is about the second stage, with its gross errors.",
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
        for each in result.gross_clusters or []
    ]
    tables.append(
        Table(
            GROSS,
            "The largest clusters",
            ["Rank", "X", "Y", "Area (m\u00b2)", "Mean dh (m)", "Worst dh (m)"],
            rows,
            "gross_errors.gpkg has their outlines.",
            places=[(each.x, each.y) for each in result.gross_clusters or []],
        )
    )
    tables.append(
        provenance(
            [
                describe_input("DEM", inputs.dem),
                describe_input("Reference", inputs.reference),
                ["Cells", account(result.cells.to_dict())],
            ]
        )
    )
    convention = "Every error is the DEM minus the reference, so positive means that the DEM is too high."
    return Contents(
        "DEM accuracy report",
        f"{short_name(inputs.dem.path)} against {short_name(inputs.reference.path)}",
        accuracy_headlines(result, "Cells"),
        tables,
        convention + INTERVALS,
        {CLOSEUPS: contour_pictures(result)},
        map=lambda: map_of(result, result.grid, [*layers_of(result)]),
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
