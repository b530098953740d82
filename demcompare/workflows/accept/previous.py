"""The result for an earlier delivery, and what has changed since."""

from __future__ import annotations

import csv
import datetime
import json
import math
import os
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import shapely

from demcompare.engine.saved_work import SavedWork
from demcompare.errors import InputError, encodable
from demcompare.io import store
from demcompare.io.manifest import METRICS
from demcompare.io.output import places
from demcompare.options.groups import PathText
from demcompare.results.base import StoredFolder
from demcompare.results.drawing import Drawing
from demcompare.results.features import FeatureTable
from demcompare.results.folder import DRAWING, recover
from demcompare.workflows.accept.checks import kind_of
from demcompare.workflows.accept.checks.missing import stem_of
from demcompare.workflows.accept.findings import REVIEWER
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.result import TILES_TABLE, Changes, DeliveryAcceptance, Round

_ROUND = "round"
"""The key in the saved work of what metrics.json cannot hold, since the same run always gives that alike."""

_Tile = dict[str, Any]
"""A row of tiles.csv."""


def note_round(work: SavedWork, outlines: Mapping[str, str]) -> None:
    """Keeps today's date, and the digests of the area, the index and the water by their options."""
    work.put(_ROUND, json.dumps({"date": datetime.date.today().isoformat(), "outlines": outlines}).encode())


@dataclass
class Previous:
    folder: str
    result: DeliveryAcceptance
    noted: dict[str, Any] = field(default_factory=dict)
    """What `note_round` kept. Earlier releases kept nothing."""

    @classmethod
    def load(cls, given: PathText) -> Previous:
        recover(folder := places.folder_and_file(given, METRICS)[0])
        try:
            stored = store.read(places.joined(folder, METRICS))
            result = DeliveryAcceptance.model_validate(json.loads(stored.decode("utf-8-sig")))
        except InputError:
            raise
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(
                f"--previous {given} holds no result of accept. Give the folder that an earlier run wrote with -o."
            ) from error
        result._folder = StoredFolder.at(folder)
        return cls(folder, result)

    def take_up(self, work: SavedWork) -> None:
        self.noted = json.loads(work.get(_ROUND) or "{}")

    @cached_property
    def tiles(self) -> dict[str, _Tile]:
        """By name. Empty if the folder has lost its tables."""
        if (table := self.result._features("tiles")) is not None:
            return _rows(table)
        with self.result._folder.file(TILES_TABLE) as path:
            lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines() if path else []
        return {row["name"]: row for row in csv.DictReader(lines) if "name" in row}

    def history(self) -> list[Round]:
        tiles = self.result.tiles
        counts = {"accepted": tiles.total - tiles.rejected, "rejected": tiles.rejected, "missing": tiles.missing}
        return [*self.result.history, Round(date=self.noted.get("date") or self._date_of_its_files(), **counts)]

    def _date_of_its_files(self) -> str | None:
        with self.result._folder.file(DRAWING) as path:
            if path and "date" in (drawing := Drawing.read(path)):
                return str(drawing.arrays["date"])
        if places.is_remote(self.folder):
            return None
        return datetime.date.fromtimestamp(os.path.getmtime(places.joined(self.folder, METRICS))).isoformat()

    def changes(self, now: DeliveryAcceptance, products: Sequence[Inspection], outlines: Mapping[str, str]) -> Changes:
        """A missing tile had the index's name, and now has its file's."""
        present = {file.name for product in products for file in product.delivery.files}
        failing, tiles = set(now.redeliver), _rows(now._held.tables["tiles"])

        def product_of(name: str) -> int:
            return len(products) - 1 if name.startswith(products[-1].folder) else 0

        by_stem = {(product_of(name), stem_of(name)): name for name in (*now.redeliver, *sorted(present))}
        known = present | failing
        was = {
            name if name in known else by_stem.get((product_of(name), stem_of(name)), name): name
            for name in self.result.redeliver
        }
        # A tile that was only taken out is not mended. One that came under another name has a tile in its place.
        positions = {finding.tile: finding.place for finding in self.result.findings if finding.place}
        delivered = [shapely.STRtree(product.delivery.footprints) for product in products]

        def in_place_of(name: str) -> list[str]:
            if name in present or name not in positions:
                return [name] if name in present else []
            delivery, tree = products[product_of(name)].delivery, delivered[product_of(name)]
            spot = shapely.Point(delivery.frame.transform.invert(*positions[name])).buffer(0.1)
            covered = shapely.union_all(delivery.footprints[numbers := tree.query(spot)]).covers(spot)
            return [delivery.files[number].name for number in numbers] if covered else []

        passing = {name: in_place_of(name) for name in was.keys() - failing}
        gone, retest = {name for name in passing if not passing[name]}, _Retest(self, now, products, outlines)
        mended = {
            name
            for name, successors in passing.items()
            if any(self._is_new(was[name], tiles[encodable(new)]) for new in successors)
            and all(new not in failing and retest.is_fair(was[name], new, tiles[encodable(new)]) for new in successors)
        }
        changed = [
            name
            for name in sorted(present - was.keys())
            if (before := self.tiles.get(encodable(name))) and _differ(before, tiles[encodable(name)])
        ]
        return Changes(
            mended=sorted(mended),
            still_failing=sorted((was.keys() & failing) | gone),
            newly_failing=sorted(failing - was.keys()),
            withdrawn=sorted(gone),
            changed=changed,
            cleared=sorted(passing.keys() - mended - gone),
        )

    def _is_new(self, name: str, successor: _Tile) -> bool:
        """Whether it is known to be another file than this tile was, and than any of its own name was."""
        before = [self.tiles.get(known) for known in (encodable(name), successor["name"])]
        return bool(self.tiles) and all(_differ(tile, successor) for tile in before if tile)


def _rows(table: FeatureTable) -> dict[str, _Tile]:
    rows = (dict(zip(table.columns, values, strict=True)) for values in zip(*table.columns.values(), strict=True))
    return {encodable(row["name"]): row for row in rows}


def _differ(before: _Tile, now: _Tile) -> bool:
    """Earlier releases had only the checksum, and none for a file without a header."""
    column = "file_id" if before.get("file_id") else "sha256"
    return bool((before.get(column) or "") != now[column])


class _Retest:
    """Whether a tile that now passes was held to the tests that it had failed."""

    def __init__(
        self, previous: Previous, now: DeliveryAcceptance, products: Sequence[Inspection], outlines: Mapping[str, str]
    ) -> None:
        self._previous, self._limits = previous, previous.result.limits
        self._eased = _eased(previous, now, outlines)
        self._excused = defaultdict[str | None, set[str]](set)
        self._waived = defaultdict[str | None, set[str]](set)
        for finding in (finding for product in products for finding in product.excused):
            (self._excused if finding.review else self._waived)[finding.tile].add(finding.code)
        # A note that the reviewer had made a failure cannot be tested again without the reviewer.
        self._confirmed = {
            (finding.tile, finding.code)
            for finding in previous.result.findings
            if finding.review and finding.severity == "fail"
        }
        self._own = {finding.tile for finding in now.findings if finding.code == REVIEWER and finding.review}
        self._made_to_fail = set(self._limits.failing)

    def is_fair(self, name: str, new_name: str, tile: _Tile) -> bool:
        failed = _codes(self._previous.tiles.get(encodable(name), {}), notes=False) or {"missing-tile"}
        notes, eased = _codes(tile, notes=True), self._eased
        if not tile["void_fraction"] > self._limits.max_void:
            eased = eased - {"max_void"}
        return not (
            any(eased.intersection(kind_of(code).depends_on) for code in failed)
            or self._waived[new_name] - set(self._limits.waived)
            or failed & self._excused[new_name]
            or any((name, code) in self._confirmed for code in failed & notes)
            or notes & self._made_to_fail - self._excused[new_name]
            or (REVIEWER in failed and new_name not in self._own)
        )


def _codes(tile: _Tile, *, notes: bool) -> set[str]:
    listed = (entry.partition(" ") for entry in (tile.get("findings") or "").split("; "))
    return {code for code, _, mark in listed if code and bool(mark) == notes}


def _eased(previous: Previous, now: DeliveryAcceptance, outlines: Mapping[str, str]) -> set[str]:
    """The options under which this run may pass what the previous one failed."""
    before, limits = previous.result, ("max_void", "max_spike", "tolerance")
    eased = {name for name in limits if _limit(now, name) > _limit(before, name)}
    eased |= {"surface"} if now.limits.surface and not before.limits.surface else set()
    eased |= {"require"} if _rules(before) - _rules(now) else set()
    eased |= {"dsm"} if before.tiles.of_surface and not now.tiles.of_surface else set()
    eased |= {"standard"} if before.limits.standard not in (None, now.limits.standard) else set()
    eased |= {name for name in ("reference", "points") if before.settings.get(name) and _other(before, now, [name])}
    eased |= {"masks"} if _other(before, now, ("include", "exclude")) else set()
    for name, digest in outlines.items():
        noted = previous.noted.get("outlines", {}).get(name)
        eased |= {name} if (_other(before, now, [name]) if noted is None else noted != digest) else set()
    return eased


def _limit(result: DeliveryAcceptance, name: str) -> float:
    return math.inf if (limit := getattr(result.limits, name)) is None else round(float(limit), 6)


def _rules(result: DeliveryAcceptance) -> set[str]:
    return {"".join(outcome.rule.lower().split()) for outcome in result.requirements}


def _other(before: DeliveryAcceptance, now: DeliveryAcceptance, names: Collection[str]) -> bool:
    return any((before.settings.get(name) or None) != (now.settings.get(name) or None) for name in names)
