"""A reviewer's decisions in one run: which of them hold, which have lapsed, and what the verdict says of them."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from demcompare.errors import InputError, one_line
from demcompare.io.output import places
from demcompare.io.store import addresses
from demcompare.records import Notice, notices_of
from demcompare.workflows.accept.findings import REVIEWER, Finding, ReviewCounts, counted, some_of
from demcompare.workflows.accept.ids import FindingId, tile_id
from demcompare.workflows.accept.review_file import Decision, read_review

if TYPE_CHECKING:
    from demcompare.workflows.accept.delivery import DeliveredFile


@dataclass
class Review:
    decisions: dict[str, Decision] = field(default_factory=dict)
    """By the finding's id."""
    own: list[Decision] = field(default_factory=list)
    """The reviewer's own findings."""
    saved: int = 0
    """When the file was last written, in nanoseconds. 0 if that is not known."""
    earlier_files: Mapping[str, str] = field(default_factory=dict)
    """Each tile's `file_id` in the previous run."""
    earlier_ids: dict[tuple[str, str], str] = field(default_factory=dict)
    """The file that each of the reviewer's own findings was about then, by the other two parts of its id."""
    undated: list[str] = field(default_factory=list)
    """The tiles that changed, and have a new finding of the reviewer's that may be about either file."""

    @classmethod
    def read(cls, source: str | os.PathLike[str], crs: str) -> Review:
        path, rows = addresses.path_and_layer(places.as_text(source))[0], read_review(source, crs)
        if not rows and not (places.read(path) or b"").strip():
            # As a failed export leaves it. Its confirmed faults would pass.
            raise InputError(f"The review {addresses.shown(path)} is empty. Save it again, or leave --review out.")
        review, words = cls(saved=0 if places.is_remote(path) else os.stat(path).st_mtime_ns), dict[object, str]()
        for row in rows:
            if row.decision and words.setdefault(row.id or (row.subject, row.reason), row.decision) != row.decision:
                raise InputError(
                    f"The review {addresses.shown(path)} both dismisses and confirms {one_line(str(row.subject))}. "
                    "Take one of the two rows out."
                )
        review.decisions, review.own = {row.id: row for row in rows if row.id}, [row for row in rows if not row.id]
        return review

    def follow(self, findings: Sequence[Finding], counts: ReviewCounts | None, files: Mapping[str, str]) -> None:
        """Takes up the previous run, which tells what file a row without an id was about."""
        ids = [*(finding.id for finding in findings if finding.code == REVIEWER), *(counts.lapsed if counts else ())]
        self.earlier_ids = {(tile, fault): file for tile, file, fault in map(FindingId.parse, ids)}
        self.earlier_files = files

    def file_seen(self, finding: FindingId, file: DeliveredFile | None) -> str:
        """The `file_id` of the file in which the reviewer found this, as far as can be told."""
        if known := self.earlier_ids.get((finding.tile, finding.fault)):
            return known
        if file is None or (earlier := self.earlier_files.get(file.name, finding.file)) == finding.file:
            return finding.file
        if 0 < self.saved <= file.location.version().touched:
            return earlier
        self.undated.append(file.name)
        return finding.file

    def outcome(self, findings: Sequence[Finding], files: Mapping[str, str]) -> tuple[ReviewCounts, list[Notice]]:
        """`files` has each tile's `file_id` by its name."""
        applied, names = {finding.id for finding in findings}, {tile_id(name): name for name in files}
        lapsed, unmatched = dict[str, str](), list[str]()
        for text in sorted(self.decisions.keys() - applied):
            given = FindingId.parse(text)
            if given.tile in names and files[names[given.tile]] != given.file:
                lapsed[text] = names[given.tile]
            else:
                unmatched.append(text)
        words = Counter(finding.review.decision for finding in findings if finding.review)
        counts = ReviewCounts(
            dismissed=words["dismiss"],
            confirmed=words["confirm"],
            added=sum(finding.code == REVIEWER for finding in findings),
            lapsed=list(lapsed),
            unmatched=unmatched,
        )
        said = {}
        if lapsed:
            said["review-lapsed"] = (
                f"{counted(len(lapsed), 'decision')} of the review lapsed, since the file has changed: "
                f"{some_of(sorted(set(lapsed.values())))}. Look at the findings there again."
            )
        if unmatched:
            said["review-unmatched"] = (
                f"{counted(len(unmatched), 'decision')} of the review had no effect, since no finding of this run has "
                f"the id: {some_of(unmatched)}. Check it, and that the limits and the evidence are the same."
            )
        if self.undated:
            said["review-undated"] = (
                f"The reviewer's own findings in {some_of(sorted(set(self.undated)))} were taken to be about the "
                "present file, which is not that of the previous run. If they are not, take their rows out."
            )
        return counts, notices_of(said)
