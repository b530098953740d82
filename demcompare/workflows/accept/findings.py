"""What is wrong with a delivery, one fault at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.records import Number, Record
from demcompare.report.words import counted as counted
from demcompare.results.features import FeatureTable

MOST_LISTED = 10_000
LIKELY = 0.5
"""Clean ground rarely raises a note with a higher score."""
VERDICTS = ("accepted", "accepted, with notes", "rejected", "missing")
REVIEWER = "reviewer"
"""The code of a finding that the reviewer has added."""


class FindingReview(Record):
    decision: Literal["dismiss", "confirm"]
    by: str
    reason: str


class ReviewCounts(Record):
    dismissed: int
    confirmed: int
    added: int
    """The reviewer's own findings. Each is also among the above, if it has a decision."""
    lapsed: list[str]
    """The ids that were decided on in a file that has changed since."""
    unmatched: list[str]
    """The other ids that no finding has."""


class Finding(Record):
    id: str = ""
    """The same in every run for the same fault in the same file. Results of earlier releases have none."""
    code: str
    severity: Literal["fail", "note"]
    tile: str | None
    """Its path within the delivery; None if it is missing and has no name."""
    value: Number = None
    x: Number = None
    y: Number = None
    """In the CRS of the result's grid. None for a file whose place is not known."""
    message: str
    score: Number = None
    """Of what is only probably a fault, from 0 to 1: the higher, the likelier. See `score_of`."""
    review: FindingReview | None = None

    @property
    def place(self) -> tuple[float, float] | None:
        return None if self.x is None or self.y is None else (self.x, self.y)

    @property
    def subject(self) -> str:
        return self.tile or ("A place outside the tiles" if self.code == REVIEWER else "A gap among the tiles")


def score_of(strength: float, on_clean_ground: float) -> float:
    """Puts notes of all kinds on one scale. A half is as strong as the kind's worst false alarms on clean ground."""
    return round(strength / (strength + on_clean_ground), 4)


def in_order(findings: Iterable[Finding], codes: Iterable[str]) -> list[Finding]:
    """Failures first, and each tile's gravest before any tile's second, so that a cut list names the most tiles.

    `codes` are in order of gravity. Notes that have a score come before the others, the highest first,
    unless they are dismissed.
    """
    ranks, seen = {code: rank for rank, code in enumerate(codes)}, Counter[object]()

    def turn(finding: Finding) -> tuple[str, float, int]:
        seen[finding.severity, finding.tile] += finding.tile is not None
        score = finding.score if finding.severity == "note" and finding.score and not finding.review else -np.inf
        return finding.severity, -score, max(seen[finding.severity, finding.tile], 1)

    return sorted(sorted(findings, key=lambda finding: (ranks[finding.code], finding.tile or "")), key=turn)


def faults_by_tile(findings: Sequence[Finding]) -> list[list[Finding]]:
    """The faults of each tile that has any, the gravest first. A missing area without a name stands alone."""
    faults = defaultdict[object, list[Finding]](list)
    for number, finding in enumerate(findings):
        if finding.severity == "fail":
            faults[finding.tile or number].append(finding)
    return list(faults.values())


def findings_table(findings: Sequence[Finding], crs: str, *, with_review: bool = True) -> FeatureTable:
    """With the columns of a review, a copy of it that was filled in serves as one."""
    names = [name for name in Finding.model_fields if name != "review"]
    kinds = {name: float if name in ("value", "x", "y", "score") else object for name in names}
    columns = {name: np.array([getattr(finding, name) for finding in findings], kind) for name, kind in kinds.items()}
    for name in FindingReview.model_fields if with_review else ():
        columns[name] = np.array([getattr(finding.review, name, "") for finding in findings], object)
    return FeatureTable(columns, crs)


def verdict_numbers(tiles: Mapping[str, Array]) -> list[int]:
    """Each tile's index of `VERDICTS`."""
    rows = zip(tiles["verdict"], tiles["findings"], strict=True)
    return [VERDICTS.index(verdict) or int(bool(codes)) for verdict, codes in rows]


def coordinates_in_words(place: tuple[float, float], crs: str) -> list[str]:
    """To about a centimetre, and with no separators, so that they can be pasted into a GIS."""
    return [f"{axis:.{7 if crss.full_turn(crs) else 2}f}" for axis in place]


def place_in_words(place: tuple[float, float], crs: str) -> str:
    return "x {}, y {}".format(*coordinates_in_words(place, crs))


def area_in_words(square_metres: float) -> str:
    return f"{square_metres / 1e6:,.1f} km\u00b2" if square_metres >= 1e6 else f"{square_metres:,.0f} m\u00b2"


def some_of(names: Sequence[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
