"""The review of a delivery in the viewer: its findings for the page, and its decisions in OUT/review.csv."""

from __future__ import annotations

import contextlib
import getpass
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.output import places
from demcompare.report.layers import grid_of
from demcompare.workflows.accept.checks import kind_of
from demcompare.workflows.accept.findings import MOST_LISTED, REVIEWER, Finding
from demcompare.workflows.accept.ids import FindingId
from demcompare.workflows.accept.result import DeliveryAcceptance
from demcompare.workflows.accept.review_file import REVIEW, Decision, read_review, save_decision

_MOST_VERTICES = 2000
"""Of one finding's outline."""


class Reviewing:
    def __init__(self, result: DeliveryAcceptance) -> None:
        self._result, self.location = result, places.joined(str(result._folder.path), REVIEW)
        lapsed = map(FindingId.parse, result.review.lapsed if result.review else ())
        self._lapsed = {(tile, fault) for tile, _, fault in lapsed}
        self._findings = self._to_decide(result.findings)
        self._total = sum(sum(counts.values()) for counts in result.finding_counts.values())
        self._known = {finding.id for finding in self._findings}
        self._tiles, self._crs = result._features("tiles"), result.grid.wkt or ""

    def _to_decide(self, findings: Iterable[Finding]) -> list[Finding]:
        """The reviewer's own findings are rows of the file. Only one that has lapsed is decided on by its id."""
        return [
            finding
            for finding in findings
            if finding.code != REVIEWER or ((parts := FindingId.parse(finding.id)).tile, parts.fault) in self._lapsed
        ]

    def described(self) -> dict[str, Any]:
        """With the findings of metrics.json. `further` gives the others."""
        codes = [code for counts in self._result.finding_counts.values() for code in counts]
        listed = {finding.code for finding in self._findings}
        kinds = {code: kind_of(code).words for code in codes if code != REVIEWER or code in listed}
        about = {"kinds": kinds, "file": self.location, "user": _user()}
        return self._page(self._findings, len(self._result.findings)) | about | self.decisions()

    def further(self, start: int) -> dict[str, Any]:
        """The next findings of findings.gpkg, which has all in the same order."""
        table = self._result._features("findings")
        if table is None or len(table) != self._total:
            raise InputError("The result's findings.gpkg is gone or has changed. Run accept again.")
        names, end = Finding.model_fields.keys() - {"review"}, min(start + MOST_LISTED, self._total)
        rows = zip(*(table.columns[name][start:end].tolist() for name in names), strict=True)
        findings = self._to_decide(Finding(**dict(zip(names, row, strict=True))) for row in rows)
        self._known.update(finding.id for finding in findings)
        return self._page(findings, end)

    def _page(self, findings: Iterable[Finding], end: int) -> dict[str, Any]:
        described = [
            finding.to_dict()
            | {"subject": finding.subject, "words": (kind := kind_of(finding.code)).words}
            | {"cells": kind.closeup_cells, "ofErrors": kind.closeup == "errors"}
            for finding in findings
        ]
        return {"findings": described, "next": end, "more": self._total - end}

    def decisions(self) -> dict[str, Any]:
        """The file's rows, less the reviewer's own findings in an earlier file of a tile."""
        rows = self._first_rows if places.read(self.location) is None else read_review(self.location, self._crs)
        lapsed, present = {finding.place for finding in self._findings if finding.code == REVIEWER}, []
        for row in rows:
            tile = self._tile_at(row)
            if row.file_id == tile.get("file_id", row.file_id) or not (row.file_id or (row.x, row.y) in lapsed):
                present.append(asdict(row) | {"tile": tile.get("name")})
        return {"decisions": present}

    @cached_property
    def _first_rows(self) -> list[Decision]:
        """A new file starts with the run's own review, or the next round would lose it."""
        if given := self._result.settings.get("review"):
            try:
                return read_review(given, self._crs)
            except InputError as error:
                if error.code != "input-absent":
                    raise
        return [_as_decision(finding) for finding in self._result.findings if finding.review]

    def decide(self, decision: Decision) -> None:
        """It is on the disk when this returns."""
        if decision.id and decision.id not in self._known:
            raise InputError("No finding of this result has that id. Load the page again.")
        if not decision.id:
            decision = replace(decision, file_id=self._tile_at(decision).get("file_id", ""))
        save_decision(self.location, decision, first=self._first_rows if places.read(self.location) is None else ())

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self._tiles.geometries if self._tiles else [])

    def _tile_at(self, decision: Decision) -> Mapping[str, Any]:
        """Its row of the table of tiles, for a finding of the reviewer's own."""
        if decision.id or decision.x is None or self._tiles is None:
            return {}
        x = float(crss.unwrapped(np.array(decision.x), self._crs, grid_of(self._result.grid).centre[0]))
        first = min(self._tree.query(shapely.Point(x, decision.y), "intersects"), default=None)
        return {} if first is None else {name: column[first] for name, column in self._tiles.columns.items()}

    @cached_property
    def _shapes(self) -> dict[str, list[Any]]:
        shapes = defaultdict(list)
        for table in filter(None, map(self._result._features, ("outlines", "lines"))):
            for finding, shape in zip(table.columns.get("id", ()), table.geometries, strict=False):
                shapes[finding].append(shape)
        return shapes

    def outline(self, finding: str) -> list[list[list[float]]]:
        """The lines that trace it, each as its points."""
        lines = shapely.get_parts([_traced(shape) for shape in self._shapes.get(finding, ())])
        if shapely.get_num_coordinates(lines).sum() > _MOST_VERTICES:
            lines = shapely.simplify(lines, shapely.length(lines).sum() / _MOST_VERTICES)
        return [np.asarray(line.coords).tolist() for line in lines[:_MOST_VERTICES]]


def _traced(shape: Any) -> Any:
    return shape.boundary if shapely.get_dimensions(shape) == 2 else shape


def _as_decision(finding: Finding) -> Decision:
    assert finding.review is not None
    if finding.code != REVIEWER:
        return Decision(finding.id, **finding.review.to_dict())
    return Decision("", **finding.review.to_dict(), x=finding.x, y=finding.y, file_id=FindingId.parse(finding.id).file)


def _user() -> str:
    # A container's user may have no name.
    with contextlib.suppress(KeyError, OSError):
        return getpass.getuser()
    return ""
