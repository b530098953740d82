"""The result for an earlier delivery, and what has changed since."""

from __future__ import annotations

import csv
import datetime
import json
import math
import os
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from demcompare.engine.saved_work import SavedWork
from demcompare.errors import InputError, encodable
from demcompare.io import store
from demcompare.io.manifest import METRICS
from demcompare.io.output import places
from demcompare.options.groups import PathText
from demcompare.records import Notice, Record, notices_of
from demcompare.results.base import StoredFolder
from demcompare.results.drawing import Drawing
from demcompare.results.features import FeatureTable
from demcompare.results.folder import DRAWING, recover
from demcompare.workflows.accept.checks import kind_of
from demcompare.workflows.accept.checks.missing import stem_of
from demcompare.workflows.accept.findings import REVIEWER, counted, some_of
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.result import TILES_TABLE, Changes, DeliveryAcceptance, Round

ROUND = "round"
"""The key in the saved work of what metrics.json cannot hold, since the same run always gives that alike."""

_Tile = dict[str, Any]
"""A row of tiles.csv."""


_READ_WITH = {
    "reference": ("dem_", "reference_", "grid", "resampling", "mask_crs"),
    "points": ("dem_", "reference_", "points_", "x_column", "y_column", "z_column", "quality", "lidar_class"),
}
"""The options that change the errors against each kind of evidence, by the start of their names."""


class RoundNote(Record):
    """Earlier releases kept none."""

    date: str | None = None
    stamps: dict[str, str] = {}
    """Of each input that the tiles were held to: see `EvidenceVersion`."""
    contents: dict[str, str] = {}


@dataclass
class Previous:
    folder: str
    result: DeliveryAcceptance
    noted: RoundNote = field(default_factory=RoundNote)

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
        self.noted = RoundNote.model_validate_json(work.get(ROUND) or "{}")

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
        return [*self.result.history, Round(date=self.noted.date or self._date_of_its_files(), **counts)]

    @cached_property
    def drawing(self) -> Drawing:
        with self.result._folder.file(DRAWING) as path:
            return Drawing.read(path) if path else Drawing()

    def unchanged(self, product: Inspection) -> list[int]:
        """The numbers of the tiles that are the same files as they were."""
        before = [self.tiles.get(encodable(file.name), {}).get("file_id") for file in product.delivery.files]
        return [number for number, file_id in product.file_ids.items() if file_id == before[number]]

    def _date_of_its_files(self) -> str | None:
        if "date" in self.drawing:
            return str(self.drawing.arrays["date"])
        if places.is_remote(self.folder):
            return None
        return datetime.date.fromtimestamp(os.path.getmtime(places.joined(self.folder, METRICS))).isoformat()

    def changes(
        self, now: DeliveryAcceptance, products: Sequence[Inspection], note: RoundNote
    ) -> tuple[Changes, list[Notice]]:
        """A missing tile had the index's name, and now has its file's."""
        present = {file.name for product in products for file in product.delivery.files}
        failing, tiles = set(now.redeliver), _rows(now._held.tables["tiles"])

        def product_of(name: str) -> int:
            return len(products) - 1 if name.startswith(products[-1].folder) else 0

        # Only a name that is new can stand for one that is gone. One in the same folder comes first.
        known, renamed = present | failing, defaultdict[tuple[int, str], list[str]](list)
        for name in sorted(known - set(self.result.redeliver)):
            if encodable(name) not in self.tiles:
                renamed[product_of(name), stem_of(name)].append(name)

        def name_now(name: str) -> str:
            alike = [] if name in known else renamed[product_of(name), stem_of(name)]
            alike = [new for new in alike if os.path.dirname(new) == os.path.dirname(name)] or alike
            return alike[0] if len(alike) == 1 else name

        was = {name_now(name): name for name in self.result.redeliver}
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
        gone, left = {name for name in passing if not passing[name]}, self._accepted_and_left(now, present)
        absent = sorted(name for name, successors in left.items() if not successors)
        # A tile is held against the others, and may pass for want of them.
        retest = _Retest(self, now, products, _eased(self, now, note) | ({"delivery"} if absent else set()))
        mended = {
            name
            for name, successors in passing.items()
            if any(self._is_new(was[name], tiles[encodable(new)]) for new in successors)
            and all(new not in failing and retest.is_fair(was[name], new, tiles[encodable(new)]) for new in successors)
        }
        accepted = {name: [name] for name in present - was.keys() if encodable(name) in self.tiles}
        accepted |= {name: [new for new in left[name] if encodable(new) not in self.tiles] for name in left}
        changed = {
            new
            for name, successors in accepted.items()
            for new in successors
            if _differ(self.tiles[encodable(name)], tiles[encodable(new)])
        }
        changes = Changes(
            mended=sorted(mended),
            still_failing=sorted((was.keys() & failing) | gone),
            newly_failing=sorted(failing - was.keys()),
            withdrawn=sorted(gone),
            changed=sorted(changed),
            cleared=sorted(passing.keys() - mended - gone),
        )
        return changes, self._warnings(now, changes, absent)

    def _accepted_and_left(self, now: DeliveryAcceptance, present: Collection[str]) -> dict[str, list[str]]:
        """The accepted tiles whose names are gone, each with the tiles that now lie at its middle."""
        kept, table = set(map(encodable, present)), now._held.tables["tiles"]
        left: dict[str, list[str]] = {
            name: [] for name, tile in self.tiles.items() if tile.get("verdict") == "accepted" and name not in kept
        }
        if not left or (before := self.result._features("tiles")) is None:
            return left
        before = before.only(np.array([encodable(name) in left for name in before.columns["name"]]))
        table = table.only(table.columns["verdict"] != "missing")
        pairs = shapely.STRtree(table.geometries).query(shapely.point_on_surface(before.geometries), "intersects")
        for old, new in pairs.T:
            left[encodable(before.columns["name"][old])].append(table.columns["name"][new])
        return left

    def _warnings(self, now: DeliveryAcceptance, changes: Changes, absent: Sequence[str]) -> list[Notice]:
        said = {}
        if changes.withdrawn:
            names = some_of(changes.withdrawn)
            said["tiles-withdrawn"] = f"Sent back, and now absent with nothing in their place: {names}."
        if absent:
            said["tiles-absent"] = (
                f"The verdict does not cover {counted(len(absent), 'tile')} that the previous run accepted: "
                f"{some_of(absent)}. If only the new tiles were given, give the first delivery, and those with "
                "--redelivered."
            )
        before, given = (result.settings.get("redelivered") or [] for result in (self.result, now))
        if changes.changed and len(given) <= len(before) and (unused := [path for path in before if path not in given]):
            said["redelivered-unused"] = (
                f"The previous run had --redelivered {some_of(unused)}, and this one has not, so earlier files may be "
                "back. Give the folder of every round, the latest last."
            )
        return notices_of(said)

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
        self, previous: Previous, now: DeliveryAcceptance, products: Sequence[Inspection], eased: set[str]
    ) -> None:
        self._previous, self._limits = previous, previous.result.limits
        self._eased = eased
        self._dismissed = defaultdict[str | None, set[str]](set)
        self._waived = defaultdict[str | None, set[str]](set)
        for finding in (finding for product in products for finding in product.excused):
            (self._dismissed if finding.review else self._waived)[finding.tile].add(finding.code)
        # A note that the reviewer had made a failure cannot be tested again without the reviewer.
        self._confirmed = {
            (finding.tile, finding.code)
            for finding in previous.result.findings
            if finding.review and finding.severity == "fail"
        }
        self._decided = {(finding.tile, finding.code) for finding in now.findings if finding.review}

    def is_fair(self, name: str, new_name: str, tile: _Tile) -> bool:
        failed = _codes(self._previous.tiles.get(encodable(name), {}), notes=False) or {"missing-tile"}
        notes, eased = _codes(tile, notes=True), self._eased
        if not tile["void_fraction"] > self._limits.max_void:
            eased = eased - {"max_void"}
        for_the_reviewer = {code for code in failed & (notes | {REVIEWER}) if (name, code) in self._confirmed}
        return not (
            any(eased.intersection(kind_of(code).depends_on) for code in failed)
            or self._waived[new_name] - set(self._limits.waived)
            or self._dismissed[new_name] & failed
            or (notes & set(self._limits.failing)) - self._dismissed[new_name]
            or any((new_name, code) not in self._decided for code in for_the_reviewer)
        )


def _codes(tile: _Tile, *, notes: bool) -> set[str]:
    listed = (entry.partition(" ") for entry in (tile.get("findings") or "").split("; "))
    return {code for code, _, mark in listed if code and bool(mark) == notes}


def _eased(previous: Previous, now: DeliveryAcceptance, note: RoundNote) -> set[str]:
    """The options under which this run may pass what the previous one failed."""
    before, limits = previous.result, ("max_void", "max_spike", "tolerance")
    eased = {name for name in limits if _limit(now, name) > _limit(before, name)}
    eased |= {"surface"} if now.limits.surface and not before.limits.surface else set()
    eased |= {"require"} if _rules(before) - _rules(now) else set()
    eased |= {"dsm"} if before.tiles.of_surface and not now.tiles.of_surface else set()
    eased |= {"standard"} if before.limits.standard not in (None, now.limits.standard) else set()
    for name, stamp in note.stamps.items():
        if name not in (earlier := previous.noted).stamps:
            is_other = _other(before, now, ("include", "exclude") if name == "masks" else [name])
        else:
            content = note.contents.get(name)
            is_other = stamp != earlier.stamps[name] and not (content and content == earlier.contents.get(name))
        options = [option for option in before.settings if option.startswith(_READ_WITH.get(name, ()))]
        eased |= {name} if is_other or _other(before, now, options) else set()
    # What the user states of the tiles' headers is no longer tested.
    stated = [option for option, value in now.settings.items() if option.startswith("dem_") and value is not None]
    return eased | ({"delivery"} if _other(before, now, stated) else set())


def _limit(result: DeliveryAcceptance, name: str) -> float:
    return math.inf if (limit := getattr(result.limits, name)) is None else round(float(limit), 6)


def _rules(result: DeliveryAcceptance) -> set[str]:
    return {"".join(outcome.rule.lower().split()) for outcome in result.requirements}


def _other(before: DeliveryAcceptance, now: DeliveryAcceptance, names: Collection[str]) -> bool:
    return any((before.settings.get(name) or None) != (now.settings.get(name) or None) for name in names)
