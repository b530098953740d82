"""What a worker does with a tile: it measures the file, each window and each edge, and joins what they gave."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, get_type_hints

from pydantic import ConfigDict, TypeAdapter

from demcompare.align.polygons import PolygonLayer
from demcompare.align.stack import Stack
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io import disks
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.workflows.accept.cells import WATER_HALO, Neighbour, OpenTile, Patching, windows_of
from demcompare.workflows.accept.delivery import moved_between
from demcompare.workflows.accept.plugin import CellMeasure, EdgeMeasure, ErrorMeasure, Measure, WindowMeasure
from demcompare.workflows.accept.tile_pass.tiling import centre_of, scaled

TileMeasure: TypeAlias = type[Measure[Any]]
_AS_JSON = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")
THE_FILE = Window(-1, -1, -1, -1)
"""Stands for the file's bytes among a tile's windows, and comes before them."""
_EDGE_STRIP = 8


@dataclass(frozen=True)
class Surroundings:
    """What a task needs besides its tiles."""

    frame: Grid
    ordered: PolygonLayer | None = None
    water: PolygonLayer | None = None
    stack: Stack | None = None

    def subset(self, box: Window, on_compared: Window | None) -> Surroundings:
        ordered, water = (layer and layer.subset(_with_halo(box)) for layer in (self.ordered, self.water))
        return Surroundings(self.frame, ordered, water, self.stack and on_compared and self.stack.subset(on_compared))

    def chunked_readers(self) -> list[ChunkedReader]:
        return self.stack.chunked_readers() if self.stack else []


@dataclass(frozen=True)
class Visit:
    number: int
    open: Callable[[ChunkCache], OpenTile]
    box: Window
    """Where the tile lies on the frame."""
    wholly_ordered: bool
    neighbours_version: str
    measures: Mapping[TileMeasure, Any]
    """The measures that are still to be made, with their parameters."""
    edges: Sequence[tuple[EdgeMeasure[Any], Neighbour]]
    section: Window | None = None
    """If several tasks share the tile, this one takes what has its centre there. Or it takes `THE_FILE`."""


class TileWork(NamedTuple):
    """What is kept of one tile, under its version and those of the tiles that overlap it."""

    results: dict[str, str]
    """Each measure's result as JSON, by its name and its key."""
    damage: str
    walls: list[float]
    """See `OpenTile`. A limit that moves across one of them changes which cells are void, for every measure."""
    least_wall: float
    neighbours_version: str
    """Empty unless a measure has looked beyond the tile."""


@dataclass
class Gathered:
    """What a tile, or a section of it, has given so far. Windows sort row by row."""

    of_file: dict[TileMeasure, Any] = field(default_factory=dict)
    of_cells: dict[Window, dict[TileMeasure, Any]] = field(default_factory=dict)
    of_errors: dict[Window, dict[TileMeasure, Any]] = field(default_factory=dict)
    damage: dict[Window, str] = field(default_factory=dict)
    failure: InputError | None = None
    """In reading the errors. It is the reference's, unless the tile proves damaged."""
    walls: list[float] = field(default_factory=list)
    borrowed: bool = False

    def add(self, other: Gathered) -> None:
        self.of_file |= other.of_file
        self.of_cells |= other.of_cells
        self.of_errors |= other.of_errors
        self.damage |= other.damage
        self.failure = self.failure or other.failure
        self.walls += other.walls
        self.borrowed |= other.borrowed


class Measured(NamedTuple):
    work: TileWork
    for_judging: dict[TileMeasure, Any]


class Visited(NamedTuple):
    number: int
    tile: Measured | Gathered | None
    """Only gathered if it was a section, and None if only edges were wanted."""
    edges: dict[tuple[EdgeMeasure[Any], int], Any]


class Job(NamedTuple):
    """A step of a task, which reads about one window."""

    box: Window
    """On the frame."""
    run: Callable[[], None]
    announce: Callable[[], None]
    """Starts to fetch what it will read from afar."""


@functools.cache
def adapter(function: Callable[..., Any]) -> TypeAdapter[Any]:
    """Converts what the function returns to JSON and back."""
    result = get_type_hints(function)["return"]
    return TypeAdapter(result, config=None if hasattr(result, "model_config") else _AS_JSON)


def result_key(measure: TileMeasure, parameters: Any) -> str:
    return f"{measure.__module__.rpartition('.')[2]}.{measure.__name__} {measure.key(parameters)!r}"


class Visitor:
    """Makes one visit. Its jobs may run among those of others, as long as its windows come row by row."""

    def __init__(self, visit: Visit, around: Surroundings, cache: ChunkCache) -> None:
        self._visit, self._around, self._cache, self._tile = visit, around, cache, visit.open(cache)
        path = self._tile.location.path
        if visit.measures and os.path.isabs(path) and not (self._tile.location.on_disk or path.startswith("/vsi")):
            where = self._tile.location
            raise InputError(f"{where} is gone, or a worker cannot see it. Workers need the tiles at the same paths.")
        self._measures = [measure(self._tile, parameters) for measure, parameters in visit.measures.items()]
        self._of_file = [measure for measure in self._measures if not isinstance(measure, WindowMeasure)]
        self._of_cells = [measure for measure in self._measures if isinstance(measure, CellMeasure)]
        self._of_errors = [measure for measure in self._measures if isinstance(measure, ErrorMeasure)]
        self._halo = max([1, *(measure.halo for measure in self._of_cells)])
        self._layers: tuple[PolygonLayer | None, PolygonLayer | None] | None = None
        self._edges: dict[tuple[EdgeMeasure[Any], int], Any] = {}
        self.gathered = Gathered()

    @property
    def damaged_tile(self) -> str | None:
        return self._tile.raster.name if self.gathered.damage else None

    def jobs(self) -> list[Job]:
        box, section, whole = self._visit.box, self._visit.section, self._tile.raster.grid.window
        windows, bound = list(windows_of(whole.shape)), functools.partial
        of_file = Job(scaled(windows[0], whole, box), self._measure_file, self._announce_file)
        jobs = [
            Job(scaled(window, whole, box), bound(self._measure_cells, window), bound(self._announce_cells, window))
            for window in (windows if self._of_cells else ())
        ]
        jobs += self._error_jobs()
        for measure, other in self._visit.edges:
            strip = scaled(_nearest_cells(whole, other.box), whole, box)
            jobs.append(Job(strip, bound(self._measure_edge, measure, other), bound(self._announce_edge, other)))
        if section is None:
            return [of_file, *jobs] if self._of_file else jobs
        return [of_file] if section == THE_FILE else [job for job in jobs if _holds(section, *centre_of(job.box))]

    def _error_jobs(self) -> Iterator[Job]:
        if not (self._of_errors and self._around.stack and (stack := self._tile.alone_in(self._around.stack))):
            return
        assert self._tile.on_compared is not None
        patching = Patching.of(self._tile.on_compared, stack)
        for patches in patching.groups():
            window = patching.cells_of(patches)
            yield Job(
                scaled(window, patching.place, self._visit.box),
                functools.partial(self._measure_errors, stack, patching, patches),
                functools.partial(stack.announce, window, self._cache, patching.place),
            )

    def _announce_file(self) -> None:
        if self._tile.raster.remote:
            self._tile.location.prefetch()

    def _announce_cells(self, window: Window) -> None:
        if (raster := self._tile.raster).remote:
            whole = raster.grid.window
            self._cache.announce(raster, window.padded(self._halo, self._halo).clipped(whole), whole)

    def _announce_edge(self, other: Neighbour) -> None:
        strip = self._tile.raster.grid.window.padded(_EDGE_STRIP, _EDGE_STRIP).clipped(other.box)
        if other.raster.remote and strip.cells:
            own = strip.moved(-other.box.top, -other.box.left).clipped(other.raster.grid.window)
            self._cache.announce(other.raster, own, own)

    @contextlib.contextmanager
    def _may_be_damaged(self, window: Window) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            # Only this is the file's own fault. One of the disk or the network is a RunError, and stops the run.
            disks.raise_fault(error, str(self._tile.location))
            self.gathered.damage[window] = str(error)

    def _measure_file(self) -> None:
        with self._may_be_damaged(THE_FILE):
            self.gathered.of_file = {type(measure): measure.result() for measure in self._of_file}

    def _on_own_cells(self, layer: PolygonLayer | None) -> PolygonLayer | None:
        if layer is None:
            return None
        near, grid = layer.subset(_with_halo(self._visit.box)), self._tile.raster.grid
        return PolygonLayer.of(
            moved_between(near.pieces, self._around.frame, grid), near.values, _with_halo(grid.window)
        )

    def _measure_cells(self, window: Window) -> None:
        if self.gathered.damage:
            return
        if self._layers is None:
            ordered = None if self._visit.wholly_ordered else self._around.ordered
            self._layers = self._on_own_cells(ordered), self._on_own_cells(self._around.water)
        with self._may_be_damaged(window):
            cells = self._tile.cell_window(window, self._halo, *self._layers)
            self.gathered.of_cells[window] = {type(measure): measure.of_window(cells) for measure in self._of_cells}

    def _measure_errors(self, stack: Stack, patching: Patching, patches: Window) -> None:
        if self.gathered.damage or self.gathered.failure:
            return
        try:
            if errors := self._tile.error_window(stack, patching, patches):
                self.gathered.of_errors[patches] = {type(own): own.of_window(errors) for own in self._of_errors}
        except InputError as error:
            # A copy, since the cause may not pickle.
            self.gathered.failure = type(error)(str(error), code=error.code, role=error.role)

    def _measure_edge(self, measure: EdgeMeasure[Any], other: Neighbour) -> None:
        # The damaged one has a finding of its own.
        with contextlib.suppress(InputError):
            # Opened anew, since an edge that looks beyond the tile does not make the tile's own results do so.
            self._edges[measure, other.number] = measure.measure(self._visit.open(self._cache), other)

    def finish(self) -> Visited:
        """Call after its last job."""
        visit, tile = self._visit, self._tile
        if not visit.measures:
            return Visited(visit.number, None, self._edges)
        self.gathered.add(Gathered(walls=tile.walls, borrowed=tile.borrowed))
        return Visited(visit.number, self._joined() if visit.section is None else self.gathered, self._edges)

    def _joined(self) -> Measured:
        gathered, parameters, results = self.gathered, self._visit.measures, dict(self.gathered.of_file)
        if gathered.failure and not gathered.damage:
            raise gathered.failure
        for measure in () if gathered.damage else (*self._of_cells, *self._of_errors):
            by_window = gathered.of_cells if isinstance(measure, CellMeasure) else gathered.of_errors
            measure.parts = [by_window[window][type(measure)] for window in sorted(by_window)]
            results[type(measure)] = measure.result()
        kept = {
            result_key(kind, parameters[kind]): adapter(kind.result).dump_json(kind.for_keeping(result)).decode()
            for kind, result in results.items()
        }
        damage = gathered.damage[min(gathered.damage)] if gathered.damage else ""
        neighbours = self._visit.neighbours_version if gathered.borrowed or self._tile.borrowed else ""
        work = TileWork(kept, damage, sorted(gathered.walls), self._tile.least_wall, neighbours)
        return Measured(work, {kind: kind.for_judging(result, parameters[kind]) for kind, result in results.items()})


def join_sections(around: Surroundings, cache: ChunkCache, visit: Visit, gathered: Gathered) -> Visited:
    """Makes a tile's results from what all its sections gave."""
    visitor = Visitor(visit, around, cache)
    visitor.gathered = gathered
    return visitor.finish()


def _holds(window: Window, row: float, column: float) -> bool:
    return window.top <= row < window.bottom and window.left <= column < window.right


def _nearest_cells(whole: Window, other: Window) -> Window:
    """The cells of a tile that lie in another, or else along it."""
    top, left = (min(max(start, 0), size - 1) for start, size in zip(other[::2], whole.shape, strict=True))
    return Window(top, max(other.bottom, top + 1), left, max(other.right, left + 1)).clipped(whole)


def _with_halo(box: Window) -> Window:
    return box.padded(WATER_HALO, WATER_HALO)
