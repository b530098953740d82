"""What the result says, in the terminal and on the page."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from demcompare.assessment.warnings import percent
from demcompare.report.contents import Contents, contents
from demcompare.report.sections import GOES_BACK
from demcompare.report.terminal import MOST_ROWS, Parts, columns, grid_in_words, synopsis
from demcompare.report.verdicts import Fault, VerdictWords, caveats_on_standards, verdict_of
from demcompare.report.words import conclusions, in_a_row, key_findings, metres
from demcompare.workflows.accept.checks import kind_of
from demcompare.workflows.accept.findings import LIKELY, REVIEWER, Finding, counted, faults_by_tile
from demcompare.workflows.accept.result import DeliveryAcceptance
from demcompare.workflows.accept.tables import (
    changes_in_words,
    changes_table,
    review_table,
    rounds_table,
    with_decision,
)
from demcompare.workflows.compare import report as _of_a_comparison  # noqa: F401 - registers what this includes
from demcompare.workflows.points import report as _of_points  # noqa: F401

_MOST_IN_THE_VERDICT, _NOTES_PRINTED, _MOST_CHANGES = 12, 5, 6
_NOT_COVERED = {
    "accuracy": "accuracy, since no limit was held against points or a reference",
    "standard": "the standard in full, for want of admissible evidence",
    "completeness": "completeness, since no area or tile index says what was ordered (only gaps among the tiles show)",
}


@verdict_of.register
def _verdict(result: DeliveryAcceptance) -> VerdictWords:
    tiles, unmet = result.tiles, sum(not rule.passed for rule in result.requirements)
    causes = {
        f"{tiles.rejected:,} of {counted(tiles.total, 'tile')} must go back": tiles.rejected,
        f"{tiles.missing:,} {'is' if tiles.missing == 1 else 'are'} missing": tiles.missing
        and "missing-tile" in result.finding_counts["fail"],
        f"{counted(unmet, 'rule')} not met": unmet,
        "the reviewer found a fault outside the tiles": any(
            (fault.code, fault.tile, fault.severity) == (REVIEWER, None, "fail") for fault in result.findings
        ),
    }
    why = ", ".join(cause for cause, holds in causes.items() if holds)
    headline = f"Accepted: {counted(tiles.total, 'tile')}" if result.accepted else f"Rejected: {why}"
    within = " within the outline of the tiles" if "completeness" in result.untested else ""
    beside = [] if result.coverage is None else [f"Coverage is {percent(result.coverage)}{within}."]
    if result.untested:
        beside.append(f"Not tested: {'; and '.join(_NOT_COVERED[name] for name in result.untested)}.")
    beside += caveats_on_standards(result, result.checkpoints.standards if result.checkpoints else None)
    if "accuracy" not in result.untested and tiles._unmeasured:
        measurable = tiles.total - tiles.of_surface
        beside.append(f"Accuracy was measured in only {tiles.with_errors:,} of the {measurable:,} tiles.")
    if "accuracy" not in result.untested and tiles.of_surface:
        beside.append("Accuracy is that of the terrain model alone.")
    if result.not_examined:
        beside.append(f"Not examined: {'; '.join(result.not_examined.values())}.")
    if likely := sum(note.score >= LIKELY for note in _scored_notes(result) if note.score):
        beside.append(f"{counted(likely, 'note')} of a likely fault should be looked at before signing.")
    if result.limits.waived:
        beside.append(f"Waived: {', '.join(result.limits.waived)}.")
    if result.limits.failing:
        beside.append(f"Made to fail: {', '.join(result.limits.failing)}.")
    failing = faults_by_tile(result.findings)
    shown = failing if len(failing) <= _MOST_IN_THE_VERDICT else failing[: _MOST_IN_THE_VERDICT - 3]
    gravest = sorted((own[0] for own in shown), key=lambda fault: fault.subject)
    faults = [Fault(fault.subject, kind_of(fault.code).words, fault.place) for fault in gravest]
    if len(shown) < len(failing):
        more = max(len(failing), len(result.redeliver)) - len(shown)
        faults.append(Fault(f"And {more:,} more", f"see \u201c{GOES_BACK}\u201d"))
    grounds = [review_table(result), rounds_table(result), changes_table(result)]
    progress = [*_about_the_review(result), *_about_the_rounds(result)]
    return VerdictWords(bool(result.accepted), headline, beside, result.requirements, faults, progress, grounds)


def _about_the_review(result: DeliveryAcceptance) -> Iterator[str]:
    if review := result.review:
        added = f" The reviewer added {review.added:,} of the findings." if review.added else ""
        lapsed = f" {counted(len(review.lapsed), 'decision')} lapsed with a changed file." if review.lapsed else ""
        decided = f"dismissed {counted(review.dismissed, 'finding')} and confirmed {review.confirmed:,}"
        yield f"The review {decided}.{added}{lapsed}"


def _about_the_rounds(result: DeliveryAcceptance) -> Iterator[str]:
    if changes := result.since_previous:
        counts = [f"{len(changes.mended):,} mended", f"{len(changes.still_failing):,} still failing"]
        counts.append(f"{len(changes.newly_failing):,} newly failing")
        counts += [f"{len(changes.cleared):,} passing but not shown to be mended"] if changes.cleared else []
        counts += [f"{len(changes.changed):,} replaced though accepted before"] if changes.changed else []
        yield f"Since the previous delivery: {in_a_row(counts)}."


def _scored_notes(result: DeliveryAcceptance) -> list[Finding]:
    """Those that no reviewer has looked at."""
    return [note for note in result.findings if note.severity == "note" and note.score is not None and not note.review]


def _changes(result: DeliveryAcceptance) -> list[str]:
    return [f"{title}: {names}." for title, names in changes_in_words(result, _MOST_CHANGES).items()]


def _counts(result: DeliveryAcceptance, severity: str) -> str:
    return ", ".join(f"{count:,} {code}" for code, count in result.finding_counts[severity].items()) or "none"


@key_findings.register
def _key_findings(result: DeliveryAcceptance) -> list[str]:
    gravest, tiles = Counter(own[0].code for own in faults_by_tile(result.findings)), result.tiles
    lines = [f"Tiles with no fault: {tiles.total - tiles.rejected:,} of the {tiles.total:,} delivered."]
    if gravest.total() > _MOST_IN_THE_VERDICT and max(gravest.values()) > 1:
        reasons = ", ".join(f"{kind_of(code).words} ({count:,})" for code, count in gravest.most_common(4))
        lines.append(f"The commonest reasons: {reasons}.")
    for title, evidence in result._evidence_by_title.items():
        le50, le95 = metres(evidence.overall.le50), metres(evidence.overall.le95)
        lines.append(f"{title}, half of the errors are within {le50} m, and 95% within {le95} m.")
    if not (result.reference or result.checkpoints):
        lines.append("The tiles were checked against each other. An error that all of them share would not show.")
    lines[1:1] = _changes(result)[:2]
    notes = sum(result.finding_counts["note"].values())
    return [*lines, f"Notes, which reject nothing: {notes:,}." if notes else "There are no notes."]


@conclusions.register
def _conclusions(result: DeliveryAcceptance) -> list[str]:
    lines = [f"Faults: {_counts(result, 'fail')}.", f"Notes, which reject nothing: {_counts(result, 'note')}."]
    for title, evidence in result._evidence_by_title.items():
        errors = evidence.overall
        median, nmad, rmse = metres(errors.median, errors.nmad), metres(errors.nmad), metres(errors.rmse)
        sample = counted(errors.n, "cell" if evidence is result.reference else "checkpoint")
        lines.append(f"{title}: median {median} m, NMAD {nmad} m, RMSE {rmse} m, from {sample}.")
    return lines + _changes(result)


@synopsis.register
def _synopsis(result: DeliveryAcceptance) -> Parts:
    yield f"{counted(result.tiles.total, 'tile')}, on {grid_in_words(result.grid)}"
    if failing := faults_by_tile(result.findings):
        rows = [
            [own[0].subject, ", ".join(dict.fromkeys(fault.code for fault in own)), with_decision(own[0])]
            for own in failing[:MOST_ROWS]
        ]
        rows += [["and more", "", "See redeliver.csv."]] if len(failing) > MOST_ROWS else []
        yield replace(columns(["tile", "faults", "the gravest"], rows), prose=True)
    if notes := _scored_notes(result)[:_NOTES_PRINTED]:
        rows = [[note.subject, note.code, f"{note.score:.2f}", note.message] for note in notes]
        yield replace(columns(["tile", "note", "score", "the likeliest faults among the notes"], rows), prose=True)
    yield from conclusions(result)
    if result.history:
        counts = [f"{past.rejected + past.missing:,}" for past in result.history]
        counts.append(f"{result.tiles.rejected + result.tiles.missing:,}")
        yield f"Tiles rejected or missing in each round: {in_a_row(counts)}."


@contents.register
def _contents(result: DeliveryAcceptance) -> Contents:
    from demcompare.workflows.accept.page import contents_of

    return contents_of(result)
