"""The tables of a delivery's findings, of the review's decisions and of its rounds, for the page and the statement."""

from collections.abc import Sequence

from demcompare.report.sections import GOES_BACK, NOTES, REVIEW, ROUNDS
from demcompare.report.tables import Table
from demcompare.workflows.accept.checks import kind_of
from demcompare.workflows.accept.findings import LIKELY, Finding, place_in_words, some_of
from demcompare.workflows.accept.result import DeliveryAcceptance

MOST_ROWS = 2000
_MOST_NAMED = 200
_DECIDED = {"dismiss": "Dismissed", "confirm": "Confirmed"}


def where(result: DeliveryAcceptance, finding: Finding) -> str:
    """With its CRS, since a row is read by itself on a phone, on paper and in a letter."""
    if finding.place is None:
        return "The file has no place"
    return f"{place_in_words(finding.place, result.grid.wkt or '')} ({result.grid.crs or 'no CRS'})"


def _decision(finding: Finding) -> str:
    if (review := finding.review) is None:
        return ""
    by = f"by {review.by}" if review.by else "in the review"
    reason = f": {review.reason}" if review.reason and review.reason not in finding.message else ""
    return f"{_DECIDED[review.decision]} {by}{reason}".removesuffix(".") + "."


def with_decision(finding: Finding) -> str:
    return f"{finding.message} {_decision(finding)}".rstrip()


def _table(section: str, result: DeliveryAcceptance, findings: Sequence[Finding], note: str) -> Table:
    columns = {
        "Tile": [finding.subject for finding in findings],
        "Kind": [kind_of(finding.code).words.capitalize() for finding in findings],
        "Score": [f"{note.score:.2f}" if section == NOTES and note.score is not None else "" for note in findings],
        "What was found": [finding.message for finding in findings],
        "Decision": [_decision(finding) for finding in findings],
        "Where": [where(result, finding) for finding in findings],
        "Id": [finding.id for finding in findings],
    }
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    rows, places = [*zip(*columns.values(), strict=True)], [finding.place for finding in findings]
    return Table(section, "", list(columns), rows, note, prose=True, places=places)


def _listed(result: DeliveryAcceptance, severity: str) -> tuple[list[Finding], int]:
    """The first findings, and how many more there are."""
    listed = [finding for finding in result.findings if finding.severity == severity][:MOST_ROWS]
    return listed, sum(result.finding_counts[severity].values()) - len(listed)


def faults_table(result: DeliveryAcceptance) -> Table:
    faults, more = _listed(result, "fail")
    note = f"redeliver.csv has these faults and {more:,} more." if more else "redeliver.csv has the same list."
    return _table(GOES_BACK, result, sorted(faults, key=lambda fault: (fault.tile is None, fault.subject)), note)


def notes_table(result: DeliveryAcceptance) -> Table:
    notes, more = _listed(result, "note")
    note = f"The likeliest faults come first. Clean ground rarely scores over {LIKELY}."
    return _table(NOTES, result, notes, note + (f" findings.gpkg has {more:,} more." if more else ""))


def review_table(result: DeliveryAcceptance) -> Table:
    decided = sorted((finding for finding in result.findings if finding.review), key=lambda finding: finding.subject)
    more = result.review.dismissed + result.review.confirmed - len(decided[:MOST_ROWS]) if result.review else 0
    note = "A decision holds for as long as its tile is the same file."
    return _table(REVIEW, result, decided[:MOST_ROWS], note + (f" findings.gpkg has {more:,} more." if more else ""))


def rounds_table(result: DeliveryAcceptance) -> Table:
    tiles = result.tiles
    rounds = [(past.date or "Not known", past.accepted, past.rejected, past.missing) for past in result.history]
    rounds += [("This run", tiles.total - tiles.rejected, tiles.rejected, tiles.missing)] if rounds else []
    rows = [[f"Round {number}", date, *map("{:,}".format, counts)] for number, (date, *counts) in enumerate(rounds, 1)]
    return Table(ROUNDS, "", ["", "Date", "Accepted", "Rejected", "Missing"], rows)


def changes_in_words(result: DeliveryAcceptance, most: int = _MOST_NAMED) -> dict[str, str]:
    """The tiles of each list of `since_previous` that has any, under a title."""
    if (changes := result.since_previous) is None:
        return {}
    lists = {
        "Replaced, though accepted before": changes.changed,
        "Passing, but not shown to be mended": changes.cleared,
        "Mended": changes.mended,
        "Newly failing": changes.newly_failing,
        "Still failing": changes.still_failing,
    }
    return {title: some_of(names, most) for title, names in lists.items() if names}


def changes_table(result: DeliveryAcceptance) -> Table:
    note = (
        "A tile is mended if it is a new file, and passes the tests that it had failed. A waiver, a decision or an "
        "easier test mends nothing."
    )
    return Table(ROUNDS, "Since the previous round", [], [*changes_in_words(result).items()], note, prose=True)
