"""The pass over the tiles: what must be read, and how that is shared among the workers.

A task takes tiles that lie together, row by row, and measures each one's edges while its neighbours are still in the
cache. So a tile is decoded once, and only those on a task's rim lend a strip to another task.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import shapely

from demcompare.align.polygons import PolygonLayer
from demcompare.align.scene import Scene
from demcompare.engine.engine import Engine
from demcompare.engine.graph import LazyWorks, Work
from demcompare.engine.plan import PlannedPass
from demcompare.errors import InputError, RunError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.archives import DAMAGE
from demcompare.io.locations import Location
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.io.rasters.chunked import ChunkedReader
from demcompare.io.rasters.tile import Tile
from demcompare.workflows.accept.checksums import Listed, digests_of
from demcompare.workflows.accept.contract import Contract
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.edges import measure_edge, shares_an_edge
from demcompare.workflows.accept.expected import Expected
from demcompare.workflows.accept.inspection import Inspection, TileToInspect
from demcompare.workflows.accept.measures import EdgeMeasures, Patches, TileMeasures
from demcompare.workflows.accept.neighbours import Neighbour
from demcompare.workflows.accept.outlines import footprint, moved_between, window_of
from demcompare.workflows.accept.relief import to_be_kept
from demcompare.workflows.accept.state import Store, key_of
from demcompare.workflows.accept.tile_errors import against_reference
from demcompare.workflows.accept.versions import FileVersions

INSPECTING, CHECKING = "Inspecting", "Checking sums"
_TASK_CELLS, _TASK_TILES = 1 << 26, 512
_SPIKES_IN_ALL = 1 << 18


@dataclass(frozen=True)
class _Surroundings:
    """What a task needs besides its tiles."""

    frame: Grid
    ordered: PolygonLayer | None
    water: PolygonLayer | None
    scene: Scene | None

    def chunked_readers(self) -> list[ChunkedReader]:
        return self.scene.chunked_readers() if self.scene else []


@dataclass(frozen=True)
class _Visit:
    number: int
    tile: Tile
    box: Window
    """On the frame."""
    inspect: TileToInspect | None
    on_grid: Window | None
    """Of the comparison."""
    edges: Sequence[Neighbour]


Found: TypeAlias = tuple[dict[int, TileMeasures], dict[tuple[int, int], EdgeMeasures]]


def _visit_all(around: _Surroundings, cache: ChunkCache, visits: Sequence[_Visit]) -> Found:
    tiles, edges, row_ends = {}, {}, visits[0].box.bottom
    for visit in visits:
        if 2 * row_ends <= visit.box.top + visit.box.bottom:
            cache.next_row()
            row_ends = visit.box.bottom
        if visit.inspect is not None:
            tiles[visit.number] = _inspect(visit, visit.inspect, around, cache)
        for other in visit.edges:
            # The damaged one has a finding of its own.
            with contextlib.suppress(InputError):
                edges[visit.number, other.number] = measure_edge(visit.tile, other, cache)
    return tiles, edges


def _inspect(visit: _Visit, job: TileToInspect, around: _Surroundings, cache: ChunkCache) -> TileMeasures:
    def on_own_cells(layer: PolygonLayer | None) -> PolygonLayer | None:
        if layer is None:
            return None
        near = layer.subset(visit.box.padded(1, 1))
        return PolygonLayer.of(
            moved_between(near.pieces, around.frame, job.tile.grid), near.values, job.tile.grid.window
        )

    if os.path.isabs(job.location.path) and not (job.location.on_disk or job.location.path.startswith("/vsi")):
        raise InputError(
            f"{job.location} is gone, or a worker cannot see it. Workers need the tiles at the same paths."
        )
    ordered, digests = None if job.wholly_ordered else on_own_cells(around.ordered), dict[str, str]()
    try:
        digests = digests_of(job.location, job.digests)
        found = Inspection(job, ordered, on_own_cells(around.water), cache).measure()
    except (InputError, *DAMAGE) as error:
        return TileMeasures(fault=str(error), digests=digests)
    # From here on, an error is the reference's.
    errors, patches = None, None
    if around.scene is not None and visit.on_grid is not None:
        errors, patches = against_reference(around.scene, job.tile.name, visit.on_grid, cache)
    return found.model_copy(update={"digests": digests, "errors": errors, "patches": patches})


def _sha256(nothing: _Surroundings, cache: ChunkCache, locations: Sequence[Location]) -> list[str]:
    found = []
    for location in locations:
        try:
            found.append(digests_of(location, ["sha256"]).get("sha256", ""))
        except DAMAGE:
            found.append("")
    return found


class Inspector:
    def __init__(
        self,
        delivery: Delivery,
        expected: Expected,
        contract: Contract,
        checksums: Mapping[int, Sequence[tuple[str, Listed]]],
        scene: Scene | None,
        earlier: Store | None,
    ) -> None:
        """`scene` is the delivery against the reference, if there is one."""
        self._delivery, self._contract, self._checksums, self._earlier = delivery, contract, checksums, earlier
        self._around = _Surroundings(delivery.frame, expected.ordered_layer, expected.water_layer, scene)
        self._wholly = (
            np.ones(len(delivery.files), bool)
            if expected.ordered is None
            else shapely.covers(expected.ordered, delivery.footprints)
        )
        self._most_spikes = max(_SPIKES_IN_ALL // (2 * len(delivery.files)), 4)
        self.contents = FileVersions(delivery, earlier)
        self.on_grid: dict[int, Window] = {}
        if scene is not None:
            for number in delivery.placed:
                if (outline := footprint(delivery.tile(number).grid, scene.grid)) is not None and (
                    window := window_of(outline).clipped(scene.grid.window)
                ).cells:
                    self.on_grid[number] = window
        self.tiles: dict[int, TileMeasures] = {}
        self.edges: dict[tuple[int, int], EdgeMeasures] = {}
        self.read_again = 0
        """How many tiles were read whole."""

    @property
    def planned(self) -> list[PlannedPass]:
        def planned(name: str, riders: list[str], numbers: Sequence[int]) -> list[PlannedPass]:
            cells, whole = (
                sum(self._delivery.tile(number).grid.cells for number in numbers),
                len(numbers) == len(self._delivery.placed),
            )
            return [PlannedPass(name=name, riders=riders, cells=cells, whole=whole)] if numbers else []

        riders = ["checksums", "cells", "seams", *["each tile's errors"] * (self._around.scene is not None)]
        return planned(CHECKING, ["checksums of files with new dates"], self.contents.doubtful) + planned(
            INSPECTING, riders, self.contents.changed
        )

    def planned_tasks(self, workers: int) -> int:
        return len(self._shares(self.contents.changed, workers)) if self.contents.changed else 0

    def run(self, engine: Engine, store: Store) -> None:
        delivery, doubtful = self._delivery, self.contents.doubtful
        if doubtful:
            batches = [
                [delivery.files[number].location for number in doubtful[start : start + 8]]
                for start in range(0, len(doubtful), 8)
            ]
            nothing = _Surroundings(delivery.frame, None, None, None)
            digests = engine.map(CHECKING, [Work(_sha256, nothing, (batch,)) for batch in batches])
            self.contents.settle([digest for batch in digests for digest in batch])
        wanted = {number: self._still_to_do(number, store) for number in delivery.placed}
        wanted = {number: each for number, each in wanted.items() if each[0] or each[1]}
        self.read_again = sum(inspect for inspect, _ in wanted.values())

        def receive(_: int, found: Found) -> None:
            for number, measures in found[0].items():
                # A fault may be the network's, so such a tile is always read again.
                if not measures.fault:
                    store.put(
                        self._tile_key(number), to_be_kept(measures).model_dump_json(exclude_defaults=True).encode()
                    )
                self._keep(number, measures, store)
            for pair, edge in found[1].items():
                store.put(self._edge_key(*pair), edge.model_dump_json(exclude_defaults=True).encode())
            self.edges |= found[1]

        if wanted:
            shares = self._shares(list(wanted), engine.workers)
            engine.stream(INSPECTING, LazyWorks(len(shares), lambda index: self._work(*shares[index], wanted)), receive)

    def patches_of(self, number: int, store: Store) -> Patches:
        """With their values."""
        patches = TileMeasures.model_validate_json(store.get(self._tile_key(number)) or "{}").patches
        if patches is None:
            raise RunError("What this run had saved is damaged. Check the disk, and run again.")
        return patches

    def _keep(self, number: int, measures: TileMeasures, store: Store) -> None:
        light = measures.patches and measures.patches.model_copy(update={"values": b""})
        self.tiles[number] = measures.model_copy(
            update={"patches": light, "spikes": measures.spikes[: self._most_spikes]}
        )
        if not measures.fault:
            self.contents.record(number, measures.digests.get("sha256", ""), store)

    def _tile_key(self, number: int) -> str:
        scene, window = self._around.scene, self.on_grid.get(number)
        place = scene and window and scene.grid.cut(window)
        against = place and (place.shape, place.crs, [f"{each:.12g}" for each in place.transform])
        return key_of("tile", self.contents.versions[number], against)

    def _edge_key(self, number: int, other: int) -> str:
        return key_of("edge", self.contents.versions[number], self.contents.versions[other])

    def _around_key(self, number: int) -> str:
        return key_of(*(self.contents.versions[other] for other in self._delivery.neighbours(number)))

    def _digests(self, number: int) -> list[str]:
        return sorted({"sha256", *(kind for kind, _ in self._checksums.get(number, ()))})

    def _saved(self, key: str, store: Store) -> bytes | None:
        if (saved := store.get(key)) is None and self._earlier and (saved := self._earlier.get(key)) is not None:
            store.put(key, saved)
        return saved

    def _still_to_do(self, number: int, store: Store) -> tuple[bool, list[int]]:
        """Takes up what is saved. Gives whether the tile must be read, and which of its edges."""
        delivery, file = self._delivery, self._delivery.files[number]
        if (saved := self._saved(self._tile_key(number), store)) is not None:
            measures = TileMeasures.model_validate_json(saved)
            has_digests = set(self._digests(number)) <= measures.digests.keys() or not file.location.on_disk
            has_spikes = len(measures.spikes) >= min(measures.spike_count, self._most_spikes)
            if has_digests and has_spikes and measures.consulted in ("", self._around_key(number)):
                self._keep(number, measures, store)
        edges, window = [], delivery.tile(number).grid.window
        for other in delivery.neighbours(number) if file.lattice is not None else ():
            # An edge belongs to the tile that is visited later.
            mine = self._order[other] < self._order[number] and delivery.files[other].lattice is not None
            if mine and shares_an_edge(window, delivery.box_of(other, number)):
                if (saved := self._saved(self._edge_key(number, other), store)) is None:
                    edges.append(other)
                else:
                    self.edges[number, other] = EdgeMeasures.model_validate_json(saved)
        return number not in self.tiles, edges

    @cached_property
    def _boxes(self) -> dict[int, Window]:
        return {number: window_of(self._delivery.footprints[number]) for number in self._delivery.placed}

    @cached_property
    def _order(self) -> dict[int, tuple[int, int, int]]:
        return {number: (box.top, box.left, number) for number, box in self._boxes.items()}

    def _shares(self, numbers: list[int], workers: int) -> list[tuple[list[int], _Surroundings]]:
        """Halves the tiles until each part is a task, and the surroundings with them."""
        cells = {number: self._delivery.tile(number).grid.cells for number in numbers}
        from_dask = bool(self._around.chunked_readers())
        most = min(_TASK_CELLS // (8 if from_dask else 1), max(sum(cells.values()) / (2 * workers), 1 << 20))
        pending, shares = [(numbers, self._around)], []
        while pending:
            numbers, around = pending.pop()
            box, size = Window.around(self._boxes[each] for each in numbers), sum(cells[each] for each in numbers)
            compared = [self.on_grid[each] for each in numbers if each in self.on_grid]
            around = _Surroundings(
                around.frame,
                around.ordered and around.ordered.subset(box.padded(1, 1)),
                around.water and around.water.subset(box.padded(1, 1)),
                around.scene.subset(Window.around(compared)) if around.scene and compared else None,
            )
            scattered = from_dask and box.cells > 4 * size
            if len(numbers) == 1 or (size <= most and len(numbers) <= _TASK_TILES and not scattered):
                shares.append((sorted(numbers, key=self._order.__getitem__), around))
                continue
            axis = 0 if box.height >= box.width else 1
            numbers = sorted(numbers, key=lambda each: (self._order[each][axis], self._order[each]))
            pending += [(numbers[len(numbers) // 2 :], around), (numbers[: len(numbers) // 2], around)]
        return shares

    def _work(
        self, numbers: list[int], around: _Surroundings, wanted: Mapping[int, tuple[bool, list[int]]]
    ) -> Work[Found]:
        delivery, visits = self._delivery, []
        for number in numbers:
            file, tile, (inspect, edges) = delivery.files[number], delivery.tile(number), wanted[number]
            neighbours = [
                Neighbour(
                    other,
                    delivery.tile(other),
                    delivery.box_of(other, number),
                    file.lattice is not None and file.lattice == delivery.files[other].lattice,
                )
                for other in delivery.neighbours(number)
            ]
            job = TileToInspect(
                number,
                file.location,
                tile,
                neighbours,
                self._around_key(number),
                bool(self._wholly[number]),
                self._digests(number),
                self._contract.spike_limit(tile.grid),
                self._most_spikes,
                len(delivery.files),
            )
            to_join = [each for each in neighbours if each.number in edges]
            visits.append(
                _Visit(number, tile, self._boxes[number], job if inspect else None, self.on_grid.get(number), to_join)
            )
        return Work(_visit_all, around, (visits,))
