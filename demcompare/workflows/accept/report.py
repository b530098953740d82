"""What the result says, in the terminal and on the page."""

from collections import defaultdict
from dataclasses import replace

from demcompare.assessment.warnings import percent
from demcompare.report.contents import Contents, Headline, Picture, contents, provenance, short_name
from demcompare.report.tables import Table
from demcompare.report.terminal import MOST_ROWS, Parts, columns, grid_in_words, synopsis
from demcompare.report.verdicts import VerdictWords, verdict_of
from demcompare.report.words import conclusions, metres
from demcompare.workflows.accept.findings import Finding, counted, some_of
from demcompare.workflows.accept.result import DeliveryAcceptance
from demcompare.workflows.compare import report as _of_a_comparison  # noqa: F401 - registers what this includes
from demcompare.workflows.points import report as _of_points  # noqa: F401

_GOES_BACK, _NOTES = "What goes back", "Notes"
_MOST_FAILURES, _MOST_NOTES = 2000, 200
_NOT_COVERED = {
    "accuracy": "accuracy, since no limit was held against points or a reference",
    "completeness": "completeness, since neither --area nor --tile-index says what was ordered",
}


@verdict_of.register
def _verdict(result: DeliveryAcceptance) -> VerdictWords:
    tiles, unmet = result.tiles, sum(not each.passed for each in result.requirements)
    causes = {
        f"{tiles.rejected:,} of {counted(tiles.total, 'tile')} must go back": tiles.rejected,
        f"{tiles.missing:,} {'is' if tiles.missing == 1 else 'are'} missing": tiles.missing
        and "missing-tile" in result.finding_counts["fail"],
        f"{counted(unmet, 'rule')} not met": unmet,
    }
    headline = (
        f"Accepted: {counted(tiles.total, 'tile')}"
        if result.accepted
        else f"Rejected: {', '.join(each for each, holds in causes.items() if holds)}"
    )
    beside = [] if result.coverage is None else [f"Coverage is {percent(result.coverage)}."]
    if result.untested:
        beside.append(f"Not tested: {'; and '.join(_NOT_COVERED[each] for each in result.untested)}.")
    if "accuracy" not in result.untested and tiles.with_errors < tiles.total:
        beside.append(f"Errors were measured in {tiles.with_errors:,} of the {tiles.total:,} tiles.")
    if result.limits.waived:
        beside.append(f"Waived: {', '.join(result.limits.waived)}.")
    if changes := result.since_previous:
        beside.append(
            f"Since the previous delivery: {len(changes.mended):,} mended, {len(changes.still_failing):,} still "
            f"failing and {len(changes.newly_failing):,} newly failing."
        )
    return VerdictWords(bool(result.accepted), headline, beside, result.requirements)


def _counts(result: DeliveryAcceptance, severity: str) -> str:
    return ", ".join(f"{count:,} {code}" for code, count in result.finding_counts[severity].items()) or "none"


def _of_severity(result: DeliveryAcceptance, severity: str) -> list[Finding]:
    return [each for each in result.findings if each.severity == severity]


def _name(each: Finding) -> str:
    return each.tile or "(no name)"


@conclusions.register
def _conclusions(result: DeliveryAcceptance) -> list[str]:
    found = [f"Faults: {_counts(result, 'fail')}.", f"Notes, which reject nothing: {_counts(result, 'note')}."]
    for title, each in (("Against the reference", result.reference), ("At the checkpoints", result.checkpoints)):
        if each is not None:
            errors = each.overall
            figures = (
                f"median {metres(errors.median, errors.nmad)} m, NMAD {metres(errors.nmad)} m, RMSE "
                f"{metres(errors.rmse)} m"
            )
            found.append(f"{title}: {figures}, from {counted(errors.n, 'error')}.")
    if (changes := result.since_previous) and changes.mended:
        found.append(f"Mended: {some_of(changes.mended, 10)}.")
    return found


@synopsis.register
def _synopsis(result: DeliveryAcceptance) -> Parts:
    yield f"{counted(result.tiles.total, 'tile')}, on {grid_in_words(result.grid)}"
    by_tile = defaultdict[object, list[Finding]](list)
    for number, each in enumerate(_of_severity(result, "fail")):
        by_tile[each.tile or number].append(each)
    if by_tile:
        rows = [
            [_name(own[0]), ", ".join(dict.fromkeys(each.code for each in own)), own[0].message]
            for own in list(by_tile.values())[:MOST_ROWS]
        ]
        rows += [["and more", "", "See redeliver.txt and findings.gpkg."]] * (len(by_tile) > MOST_ROWS)
        yield replace(columns(["tile", "faults", "the gravest"], rows), prose=True)
    yield from conclusions(result)


def _listing(result: DeliveryAcceptance, severity: str, section: str, most: int) -> Table:
    listed = sorted(_of_severity(result, severity)[:most], key=lambda each: (each.tile is None, _name(each)))
    rows = [
        [_name(each), each.code, "" if each.x is None else f"{each.x:.9g}, {each.y:.9g}", each.message]
        for each in listed
    ]
    more = sum(result.finding_counts[severity].values()) - len(rows)
    note = f"findings.gpkg has {more:,} more." * bool(more) + " redeliver.txt names every tile that goes back." * (
        severity == "fail"
    )
    return Table(
        section, "Every fault" * (severity == "fail"), ["Tile", "Kind", "X, Y", ""], rows, note.strip(), prose=True
    )


@contents.register
def _contents(result: DeliveryAcceptance) -> Contents:
    from demcompare.workflows.accept import plots

    tiles, limits = result.tiles, result.limits
    headlines = [
        Headline("Tiles delivered", f"{tiles.total:,}"),
        Headline("Rejected", f"{tiles.rejected:,}"),
        Headline("Missing", f"{tiles.missing:,}"),
        Headline("Coverage", "\u2013" if result.coverage is None else percent(result.coverage)),
    ]
    applied = f"voids up to {100 * limits.max_void:g}% of a tile; spikes up to {limits.max_spike:.3g} m"
    applied += f"; patches within {limits.tolerance:g} m of the reference" if limits.tolerance else ""
    rows = [["Delivery", f"{result.delivery}; {grid_in_words(result.grid)}"], ["Limits", applied]]
    rows += [["Standard", limits.standard]] if limits.standard else []
    pictures = [
        Picture(f"{_name(each)}: {each.code}", each.message, *plots.closeup(result._drawing, number, each))
        for number, each in sorted(enumerate(result.findings), key=lambda pair: (pair[1].tile is None, _name(pair[1])))
        if f"closeup.{number}" in result._drawing
    ]
    appendices = {"Against the reference": result.reference, "At the checkpoints": result.checkpoints}
    return Contents(
        "Delivery report",
        short_name(result.delivery),
        headlines,
        [
            _listing(result, "fail", _GOES_BACK, _MOST_FAILURES),
            _listing(result, "note", _NOTES, _MOST_NOTES),
            provenance(result, rows),
        ],
        "Every cell of every tile was inspected. Errors are the delivery minus the reference, so positive means too "
        "high.",
        {_GOES_BACK: pictures},
        {title: each for title, each in appendices.items() if each is not None},
    )
