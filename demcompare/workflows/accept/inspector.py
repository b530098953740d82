"""The pass over the tiles: what is kept from earlier work, what must be read, and how the workers share that.

A task takes tiles that lie together, row by row, and measures each one's edges while its neighbours are still in the
cache. So a tile is decoded once for all checks, and only those on a task's rim lend a strip to another task.
"""

import contextlib
import functools
import json
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, get_type_hints

import numpy as np
import shapely
from pydantic import ConfigDict, TypeAdapter

from demcompare.align.lookahead import CELLS_AHEAD
from demcompare.align.polygons import PolygonLayer
from demcompare.align.stack import Stack
from demcompare.engine.engine import Engine
from demcompare.engine.graph import LazyWorks, Work
from demcompare.engine.plan import PlannedPass
from demcompare.engine.saved_work import SavedWork, key_of
from demcompare.errors import InputError, RunError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io import disks
from demcompare.io.locations import Location
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.io.rasters.listing import is_zarr
from demcompare.io.versions import this_run
from demcompare.records import Notice, Record
from demcompare.workflows.accept.cells import Neighbour, OpenTile
from demcompare.workflows.accept.checks import all_checks
from demcompare.workflows.accept.checks.files import Checksums, digests_of
from demcompare.workflows.accept.delivery import Delivery, footprint, moved_between, window_of
from demcompare.workflows.accept.findings import counted
from demcompare.workflows.accept.layers import Relief
from demcompare.workflows.accept.plugin import CellMeasure, EdgeMeasure, ErrorMeasure, HeightCounts, Inspection, Measure

INSPECTING, CHECKING = "Inspecting", "Checking sums"
_TASK_CELLS, _TASK_TILES = 1 << 26, 512
_FILL_WALL = 3
"""The least wall around a filled hole, as a multiple of the limit on spikes."""
_AS_JSON = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")

TileMeasure: TypeAlias = type[Measure[Any]]
_Edges: TypeAlias = list[tuple[EdgeMeasure[Any], int]]
"""Measures of a tile's edges, each with the number of the tile beyond."""


class _Known(Record):
    size: int
    time: str
    content: str
    """Stays the same for as long as the bytes do."""
    sha256: str = ""


def _size_and_time(location: Location) -> tuple[int, str]:
    version = location.version()
    return version.size, version.mark or this_run()


class FileVersions:
    def __init__(self, delivery: Delivery, earlier: SavedWork | None) -> None:
        self._delivery, self._known, self._earlier = delivery, dict[int, _Known](), dict[int, _Known]()
        self.changed: list[int] = []
        """The tiles that are new or differ, or may."""
        self.doubtful: list[int] = []
        """Those of them that have their old size, so that only their checksums can tell."""
        self.versions: dict[int, str] = {}
        """For each tile, a text that changes with its cells or its place."""
        for number in delivery.placed:
            file = delivery.files[number]
            size, time = _size_and_time(file.location)
            saved = earlier and earlier.get(key_of("file", file.name))
            before = _Known.model_validate_json(saved) if saved else None
            if before and (before.size, before.time) == (size, time):
                self._set(number, before)
                continue
            self._set(number, _Known(size=size, time=time, content=key_of(size, time, before and before.content)))
            self.changed.append(number)
            if before and before.size == size and before.sha256:
                self.doubtful.append(number)
                self._earlier[number] = before

    def _set(self, number: int, known: _Known) -> None:
        file, tile = self._delivery.files[number], self._delivery.tile(number)
        # A sidecar can move a tile or mask its cells.
        may_have_mask = file.location.on_disk or (file.location.url and not is_zarr(file.location))
        mask = file.location.sidecar(f"{file.location.name}.msk") if may_have_mask else None
        sidecar = mask and _size_and_time(mask)
        self._known[number] = known
        self.versions[number] = key_of(file.name, known.content, tile.grid, tile.decoding, tile.flips, sidecar)

    def settle(self, digests: Sequence[str]) -> None:
        """Takes the checksums of the doubtful tiles, and counts those that match as unchanged."""
        pairs = zip(self.doubtful, digests, strict=True)
        same = {number for number, digest in pairs if digest == self._earlier[number].sha256}
        for number in same:
            self._set(number, self._known[number].model_copy(update={"content": self._earlier[number].content}))
        self.changed = [number for number in self.changed if number not in same]

    def record(self, number: int, sha256: str, store: SavedWork) -> None:
        known = self._known[number].model_copy(update={"sha256": sha256})
        store.put(key_of("file", self._delivery.files[number].name), known.model_dump_json().encode())


@dataclass(frozen=True)
class _Surroundings:
    """What a task needs besides its tiles."""

    frame: Grid
    ordered: PolygonLayer | None
    water: PolygonLayer | None
    stack: Stack | None

    def chunked_readers(self) -> list[ChunkedReader]:
        return self.stack.chunked_readers() if self.stack else []


@dataclass(frozen=True)
class _Visit:
    number: int
    open: Callable[[ChunkCache], OpenTile]
    box: Window
    """Where the tile lies on the frame."""
    wholly_ordered: bool
    neighbours_version: str
    measures: Mapping[TileMeasure, Any]
    """The measures that are still to be made, with their parameters."""
    edges: Sequence[tuple[EdgeMeasure[Any], Neighbour]]


class _TileWork(NamedTuple):
    """What is kept of one tile, under its version and those of the tiles that overlap it."""

    results: dict[str, str]
    """Each measure's result as JSON, by its name and its key."""
    damage: str
    walls: list[float]
    """See `OpenTile`. A limit that moves across one of them changes which cells are void, for every measure."""
    least_wall: float
    neighbours_version: str
    """Empty unless a measure has looked beyond the tile."""


class _Visited(NamedTuple):
    number: int
    work: _TileWork | None
    results: dict[TileMeasure, Any]
    edges: dict[tuple[EdgeMeasure[Any], int], Any]


@functools.cache
def _adapter(function: Callable[..., Any]) -> TypeAdapter[Any]:
    """Converts what the function returns to JSON and back."""
    result = get_type_hints(function)["return"]
    return TypeAdapter(result, config=None if hasattr(result, "model_config") else _AS_JSON)


def _key(measure: TileMeasure, parameters: Any) -> str:
    return f"{measure.__module__.rpartition('.')[2]}.{measure.__name__} {measure.key(parameters)!r}"


def _visit_all(around: _Surroundings, cache: ChunkCache, visits: Sequence[_Visit]) -> list[_Visited]:
    visited, row_ends = [], visits[0].box.bottom
    coming, ahead = iter(visits), 0
    for visit in visits:
        while ahead < CELLS_AHEAD and (later := next(coming, None)):
            ahead += _announce(later.open(cache), later, around)
        ahead -= visit.box.cells
        if 2 * row_ends <= visit.box.top + visit.box.bottom:
            cache.next_row()
            row_ends = visit.box.bottom
        tile, edges = visit.open(cache), {}
        work, results = _measure_tile(tile, visit, around) if visit.measures else (None, {})
        for measure, other in visit.edges:
            # The damaged one has a finding of its own.
            with contextlib.suppress(InputError):
                edges[measure, other.number] = measure.measure(tile, other)
        visited.append(_Visited(visit.number, work, results, edges))
    return visited


def _announce(tile: OpenTile, visit: _Visit, around: _Surroundings) -> int:
    """Starts to fetch what a visit will read from afar, and gives its size in cells."""
    if visit.measures and tile.raster.remote:
        tile.location.prefetch()
        top = Window(0, CELLS_AHEAD // tile.raster.grid.shape[1] + 1, 0, tile.raster.grid.shape[1])
        tile.cache.announce(tile.raster, top.clipped(tile.raster.grid.window), tile.raster.grid.window)
    for _, other in visit.edges:
        if other.raster.remote and (strip := tile.raster.grid.window.padded(8, 8).clipped(other.box)).cells:
            own = strip.moved(-other.box.top, -other.box.left).clipped(other.raster.grid.window)
            tile.cache.announce(other.raster, own, own)
    if visit.measures and around.stack and tile.on_compared and tile.on_compared.cells <= CELLS_AHEAD:
        around.stack.announce(tile.on_compared, tile.cache)
    return visit.box.cells


def _measure_tile(tile: OpenTile, visit: _Visit, around: _Surroundings) -> tuple[_TileWork, dict[TileMeasure, Any]]:
    def on_own_cells(layer: PolygonLayer | None) -> PolygonLayer | None:
        if layer is None:
            return None
        near, grid = layer.subset(visit.box.padded(1, 1)), tile.raster.grid
        return PolygonLayer.of(moved_between(near.pieces, around.frame, grid), near.values, grid.window)

    path = tile.location.path
    if os.path.isabs(path) and not (tile.location.on_disk or path.startswith("/vsi")):
        message = f"{tile.location} is gone, or a worker cannot see it. Workers need the tiles at the same paths."
        raise InputError(message)
    measures = [measure(tile, parameters) for measure, parameters in visit.measures.items()]
    of_cells = [measure for measure in measures if isinstance(measure, CellMeasure)]
    of_errors = [measure for measure in measures if isinstance(measure, ErrorMeasure)]
    ordered, water = None if visit.wholly_ordered else on_own_cells(around.ordered), on_own_cells(around.water)
    halo = max([1, *(measure.halo for measure in of_cells)])
    results, damage, parts = dict[TileMeasure, Any](), "", defaultdict[Measure[Any], list[Any]](list)
    try:
        results |= {type(measure): measure.result() for measure in measures if measure not in (*of_cells, *of_errors)}
        for cells in tile.cell_windows(halo, ordered, water) if of_cells else ():
            for measure in of_cells:
                parts[measure].append(measure.of_window(cells))
            del cells  # Or two windows would be held at once.
    except InputError as error:
        # Only this is the file's own fault. One of the disk or the network is a RunError, and stops the run.
        disks.raise_fault(error, str(tile.location))
        damage = str(error)
    else:
        # From here on, an error is the reference's.
        for errors in tile.error_windows(around.stack) if around.stack and of_errors else ():
            for against in of_errors:
                parts[against].append(against.of_window(errors))
        for windowed in (*of_cells, *of_errors):
            windowed.parts = parts[windowed]
            results[type(windowed)] = windowed.result()
    kept = {
        _key(kind, visit.measures[kind]): _adapter(kind.result).dump_json(kind.for_keeping(result)).decode()
        for kind, result in results.items()
    }
    work = _TileWork(kept, damage, tile.walls, tile.least_wall, visit.neighbours_version if tile.borrowed else "")
    return work, {kind: kind.for_judging(result, visit.measures[kind]) for kind, result in results.items()}


def _sha256(nothing: _Surroundings, cache: ChunkCache, locations: Sequence[Location]) -> list[str]:
    digests = dict.fromkeys(locations, "")
    for location in locations:
        # A damaged one counts as changed.
        with contextlib.suppress(InputError):
            digests[location] = digests_of(location, ["sha256"]).get("sha256", "")
    return list(digests.values())


class Inspector:
    """Fills an `Inspection` with every measure of every check, from saved work where that holds."""

    def __init__(self, inspection: Inspection, stack: Stack | None, earlier: SavedWork | None) -> None:
        """`stack` is the delivery against the reference, if there is one."""
        delivery, expected = inspection.delivery, inspection.expected
        self.inspection, self._delivery, self._earlier = inspection, delivery, earlier
        self._around = _Surroundings(delivery.frame, expected.ordered_layer, expected.water_layer, stack)
        self._wholly_ordered = np.ones(len(delivery.files), bool)
        if expected.ordered is not None:
            self._wholly_ordered = shapely.covers(expected.ordered, delivery.footprints)
        of_checks = (measure for check in all_checks() for measure in check.measures)
        measures = dict.fromkeys([HeightCounts, *of_checks, Relief])
        self._of_edges = [measure for measure in measures if isinstance(measure, EdgeMeasure)]
        self._of_tiles: list[TileMeasure] = [measure for measure in measures if not isinstance(measure, EdgeMeasure)]
        if stack is not None:
            inspection.compared = stack.grid
            for number in delivery.placed:
                outline = footprint(delivery.tile(number).grid, stack.grid)
                if outline is not None and (window := window_of(outline).clipped(stack.grid.window)).cells:
                    inspection.on_compared[number] = window
        self.contents = FileVersions(delivery, earlier)
        self._reused: dict[int, tuple[SavedWork, str]] = {}
        """The tiles whose saved work holds, in whole or in part, with where that is."""
        for number in delivery.placed if earlier else ():
            self._take_up(number, earlier)
        self.to_read = [number for number in delivery.placed if self._lacking(number)]
        """The tiles that must be read, as far as can be told without reading a file."""
        self.tiles_read = 0

    @property
    def planned(self) -> list[PlannedPass]:
        def planned(name: str, riders: list[str], numbers: Sequence[int]) -> list[PlannedPass]:
            cells = sum(self._delivery.tile(number).grid.cells for number in numbers)
            whole = len(numbers) == len(self._delivery.placed)
            return [PlannedPass(name=name, riders=riders, cells=cells, whole=whole)] if numbers else []

        riders = ["checksums", "cells", "seams", *(["each tile's errors"] if self._around.stack else [])]
        checking = planned(CHECKING, ["checksums of files with new dates"], self.contents.doubtful)
        return checking + planned(INSPECTING, riders, self.to_read)

    def planned_tasks(self, workers: int) -> int:
        return len(self._shares(self.to_read, workers)) if self.to_read else 0

    def run(self, engine: Engine, store: SavedWork) -> None:
        inspection, delivery = self.inspection, self._delivery
        if doubtful := [delivery.files[number].location for number in self.contents.doubtful]:
            nothing = _Surroundings(delivery.frame, None, None, None)
            works = [Work(_sha256, nothing, (doubtful[start : start + 8],)) for start in range(0, len(doubtful), 8)]
            self.contents.settle([digest for batch in engine.map(CHECKING, works) for digest in batch])
        for number in self.to_read:
            if not self._take_up(number, store):
                self._take_up(number, self._earlier)
        for number, (source, key) in self._reused.items():
            if source is not store:
                store.put(key, source.get(key) or b"")
            self._record_version(number, store)
        edges = {number: lacking for number in delivery.placed if (lacking := self._lacking_edges(number, store))}
        unread = {number for number in self.to_read if self._lacking(number)}
        self.tiles_read = len(unread)
        if self._earlier and (unchanged := len(unread & self._reused.keys())):
            message = (
                f"Though unchanged, {counted(unchanged, 'tile')} had to be read again: the earlier run kept too little "
                "for the present limits or lists of checksums."
            )
            inspection.notices.append(Notice(code="previous-discarded", message=message))
        if to_visit := sorted(unread | edges.keys()):
            shares = self._shares(to_visit, engine.workers)
            tasks = LazyWorks(len(shares), lambda index: self._work(*shares[index], edges))
            engine.stream(INSPECTING, tasks, lambda _, visited: self._receive(visited, store))
        # Results arrive in any order, and no finding may depend on that.
        for measure in self._of_tiles:
            results = sorted(inspection.of(measure).items())
            inspection.measured[measure] = {tile: result for tile, result in results if self._applies(measure, tile)}
        inspection.load = functools.partial(self._load, store)

    def _applies(self, measure: TileMeasure, number: int) -> bool:
        if number in self.inspection.damaged:
            return not issubclass(measure, CellMeasure | ErrorMeasure)
        return number in self.inspection.on_compared or not issubclass(measure, ErrorMeasure)

    def _lacking(self, number: int) -> list[TileMeasure]:
        unmeasured = (measure for measure in self._of_tiles if number not in self.inspection.of(measure))
        return [measure for measure in unmeasured if self._applies(measure, number)]

    def _lacking_edges(self, number: int, store: SavedWork) -> _Edges:
        """Loads a tile's saved edges, and gives the others. An edge belongs to the tile that is visited later."""
        delivery, lacking = self._delivery, []
        for other in delivery.neighbours(number):
            pair = number, other
            unusable = any(delivery.files[tile].lattice is None or tile in self.inspection.damaged for tile in pair)
            if unusable or self._order[other] > self._order[number]:
                continue
            for measure in self._of_edges:
                if not measure.applies(delivery.tile(number).grid.window, delivery.box_of(other, number)):
                    continue
                key = self._edge_key(measure, *pair)
                if saved := store.get(key) or (self._earlier and self._earlier.get(key)):
                    self._hold_edge(measure, pair, _adapter(measure.measure).validate_json(saved), store)
                else:
                    lacking.append((measure, other))
        return lacking

    def _take_up(self, number: int, source: SavedWork | None) -> bool:
        """Loads the source's work on this tile. Gives whether it has any that still holds."""
        if source is None or (work := _loaded(source, key := self._tile_key(number))) is None:
            return False
        least_wall = self._least_wall(number)
        if any((wall > least_wall) != (wall > work.least_wall) for wall in work.walls):
            return False
        if work.neighbours_version and work.neighbours_version != self._neighbours_version(number):
            return False
        results = {}
        for measure in self._lacking(number):
            parameters = measure.parameters_for(self.inspection, number)
            if (saved := work.results.get(_key(measure, parameters))) is not None:
                results[measure] = measure.for_judging(_adapter(measure.result).validate_json(saved), parameters)
        self._reused[number] = source, key
        self._hold(number, work, results)
        return True

    def _hold(self, number: int, work: _TileWork, results: Mapping[TileMeasure, Any]) -> None:
        if work.damage:
            self.inspection.damaged[number] = work.damage
        for measure, result in results.items():
            if result is not None:
                self.inspection.measured[measure][number] = result

    def _receive(self, visited: Sequence[_Visited], store: SavedWork) -> None:
        for number, work, results, edges in visited:
            if work is not None:
                self._save(number, work, results, store)
            for (measure, other), result in edges.items():
                self._hold_edge(measure, (number, other), result, store)

    def _hold_edge(self, measure: EdgeMeasure[Any], pair: tuple[int, int], result: Any, store: SavedWork) -> None:
        store.put(self._edge_key(measure, *pair), _adapter(measure.measure).dump_json(result))
        self.inspection.measured[measure][pair] = result

    def _save(self, number: int, work: _TileWork, results: Mapping[TileMeasure, Any], store: SavedWork) -> None:
        file, key = self._delivery.files[number], self._tile_key(number)
        work = work._replace(damage=file.cause(work.damage))
        self._hold(number, work, results)
        if number in self._reused and (before := _loaded(store, key)):
            work = work._replace(
                results=before.results | work.results,
                damage=work.damage or before.damage,
                walls=work.walls or before.walls,
                neighbours_version=work.neighbours_version or before.neighbours_version,
            )
        # Damage is known to be the file's own only if its bytes could all be read, and it draws on no other file.
        if not work.damage or (
            self.inspection.of(Checksums).get(number, {}).get("sha256") and file.location.suffix != ".vrt"
        ):
            store.put(key, json.dumps(work).encode())
            self._record_version(number, store)

    def _record_version(self, number: int, store: SavedWork) -> None:
        self.contents.record(number, self.inspection.of(Checksums).get(number, {}).get("sha256", ""), store)

    def _load(self, store: SavedWork, measure: TileMeasure, number: int) -> Any:
        if (work := _loaded(store, self._tile_key(number))) is None:
            raise RunError("What this run had saved is damaged. Check the disk, and run again.")
        saved = work.results[_key(measure, measure.parameters_for(self.inspection, number))]
        return _adapter(measure.result).validate_json(saved)

    def _tile_key(self, number: int) -> str:
        delivery, versions, window = self._delivery, self.contents.versions, self._delivery.tile(number).grid.window
        neighbours = delivery.neighbours(number)
        overlapping = [versions[other] for other in neighbours if delivery.box_of(other, number).clipped(window).cells]
        grid, on_grid = self.inspection.compared, self.inspection.on_compared.get(number)
        place = grid and on_grid and grid.cut(on_grid)
        against = place and (place.shape, place.crs, [f"{term:.12g}" for term in place.transform])
        return key_of("tile", versions[number], overlapping, against)

    def _edge_key(self, measure: EdgeMeasure[Any], number: int, other: int) -> str:
        name = measure.measure.__module__, measure.measure.__name__
        return key_of("edge", name, self.contents.versions[number], self.contents.versions[other])

    def _neighbours_version(self, number: int) -> str:
        return key_of(*(self.contents.versions[other] for other in self._delivery.neighbours(number)))

    def _least_wall(self, number: int) -> float:
        return _FILL_WALL * self.inspection.contract.spike_limit(self._delivery.tile(number).grid)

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
            box, size = Window.around(self._boxes[tile] for tile in numbers), sum(cells[tile] for tile in numbers)
            compared = [window for tile in numbers if (window := self.inspection.on_compared.get(tile))]
            around = _Surroundings(
                around.frame,
                around.ordered and around.ordered.subset(box.padded(1, 1)),
                around.water and around.water.subset(box.padded(1, 1)),
                around.stack.subset(Window.around(compared)) if around.stack and compared else None,
            )
            scattered = from_dask and box.cells > 4 * size
            if len(numbers) == 1 or (size <= most and len(numbers) <= _TASK_TILES and not scattered):
                shares.append((sorted(numbers, key=self._order.__getitem__), around))
                continue
            axis = 0 if box.height >= box.width else 1
            numbers = sorted(numbers, key=lambda tile: (self._order[tile][axis], self._order[tile]))
            pending += [(numbers[len(numbers) // 2 :], around), (numbers[: len(numbers) // 2], around)]
        return shares

    def _work(self, numbers: list[int], around: _Surroundings, edges: Mapping[int, _Edges]) -> Work[list[_Visited]]:
        delivery, inspection, visits = self._delivery, self.inspection, []
        for number in numbers:
            file, neighbours = delivery.files[number], {}
            for other in delivery.neighbours(number):
                on_same_cells = file.lattice is not None and file.lattice == delivery.files[other].lattice
                place = delivery.box_of(other, number)
                neighbours[other] = Neighbour(other, delivery.tile(other), place, on_same_cells)
            raster, on_compared = delivery.tile(number), inspection.on_compared.get(number)
            opener = functools.partial(
                OpenTile, number, file.location, raster, [*neighbours.values()], on_compared, self._least_wall(number)
            )
            measures = {measure: measure.parameters_for(inspection, number) for measure in self._lacking(number)}
            to_join = [(measure, neighbours[other]) for measure, other in edges.get(number, ())]
            box, version = self._boxes[number], self._neighbours_version(number)
            visits.append(_Visit(number, opener, box, self._wholly_ordered[number], version, measures, to_join))
        return Work(_visit_all, around, (visits,))


def _loaded(store: SavedWork, key: str) -> _TileWork | None:
    return _TileWork(*json.loads(saved)) if (saved := store.get(key)) else None
