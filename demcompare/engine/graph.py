"""Work as a Dask graph.

Tasks read their own files, so the graph holds only small descriptions of tiles and is built by hand rather than from
`dask.array`, whose overlap would decode each chunk several times. Where an input is itself a Dask array, the tasks
that make its chunks are copied into the graph, and each task is handed the parts that it needs.
"""

import pickle
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import cloudpickle
import numpy as np
from dask.core import get_dependencies
from dask.task_spec import Task, TaskRef

from demcompare import version
from demcompare.arrays import Array
from demcompare.engine.process import PROCESS, check_version, end_if_abandoned, keep_freed_memory, shared_chunks_of_run
from demcompare.errors import Failure
from demcompare.geo.window import Window
from demcompare.io.process_settings import while_reading
from demcompare.io.rasters import gdal
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.io.rasters.parsed_text import parsed_text
from demcompare.io.store.ranges import fetched
from demcompare.stats.tally import merge

Value = TypeVar("Value", covariant=True)
Graph = dict[Any, Any]

_FAN_IN = 4


class TaskInput(Protocol):
    def chunked_readers(self) -> list[ChunkedReader]:
        """The parts of Dask arrays that it draws on, which must be computed before the task starts."""


@dataclass(frozen=True)
class Work(Generic[Value]):
    """`function(part, cache, *arguments)`, to be called on some worker."""

    function: Callable[..., Value]
    part: TaskInput
    arguments: tuple[Any, ...]
    origin: str = PROCESS
    release: str = version.__version__

    def __call__(self, places: Sequence[tuple[str, Window]] = (), *pieces: Array) -> Value:
        if self.origin != PROCESS:
            check_version(version.__version__, self.release, "A worker")
            keep_freed_memory()
            parsed_text.outlasts_tasks = fetched.outlasts_tasks = True
        supplied: dict[str, list[tuple[Window, Array]]] = {}
        for (name, window), piece in zip(places, pieces, strict=True):
            supplied.setdefault(name, []).append((window, piece))
        try:
            with (
                while_reading,
                gdal.environment(),
                ChunkCache(supplied, end_if_abandoned, shared_chunks_of_run()) as cache,
            ):
                return self.function(self.part, cache, *self.arguments)
        except Failure as error:
            failure = type(error)(str(error), code=error.code, role=error.role)
        # Raised afresh: what caused it may not pickle, and then it would not come back from a worker.
        raise failure


@dataclass(frozen=True, eq=False)
class _Call:
    """A work as Dask sees it. Dask would pickle its tiles several times to name it, and again in the scheduler.

    So it is named by its key, and travels as bytes that only its worker unpacks.
    """

    key: Any
    work: Work[Any] | bytes
    places: Sequence[tuple[str, Window]]

    def __dask_tokenize__(self) -> Any:
        return self.key

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(work := self.work, bytes):
            pickled = cloudpickle.dumps(work)
            # Descriptions of tiles shrink tenfold. Anything larger holds cells.
            work = zlib.compress(pickled, int(len(pickled) < 1 << 20))
        return _Call, (self.key, work, self.places)

    def __call__(self, *pieces: Array) -> Any:
        work = pickle.loads(zlib.decompress(self.work)) if isinstance(self.work, bytes) else self.work
        return work(self.places, *pieces)


def _cut(chunk: Array, cells: tuple[slice, slice]) -> Array:
    part = np.asanyarray(chunk)[cells]
    # A copy of a halo strip lets the rest of its chunk be freed.
    return part.copy() if 2 * part.size < chunk.size else part


def add_work(graph: Graph, key: Any, work: Work[Any]) -> None:
    """Also adds the tasks of any Dask array that the work reads, as far as it needs them."""
    add_task(graph, key, work)
    for reader in work.part.chunked_readers():
        assert reader.computing is not None
        for chunk, _ in reader.chunks():
            add_upstream(graph, reader.computing.graph, chunk)


def add_task(graph: Graph, key: Any, work: Work[Any]) -> None:
    """It depends on the chunks of any Dask array that the work reads."""
    places, pieces = [], []
    for reader in work.part.chunked_readers():
        for chunk, held in reader.chunks():
            common = held.clipped(reader.needed)
            piece = (f"piece-{reader.name}", *common)
            graph[piece] = Task(piece, _cut, TaskRef(chunk), common.within(held))
            places.append((reader.name, common))
            pieces.append(TaskRef(piece))
    graph[key] = Task(key, _Call(key, work, places), *pieces)


def add_upstream(graph: Graph, source: Any, key: Any) -> None:
    """Copies a task of another graph, and all that it depends on."""
    pending = [key]
    while pending:
        if (key := pending.pop()) not in graph and key in source:
            graph[key] = source[key]
            pending += get_dependencies(source, key)


def add_merge_tree(graph: Graph, name: str, keys: Sequence[Any]) -> Any:
    """Returns the key of the merged summary."""
    while len(keys) > 1:
        groups = [keys[start : start + _FAN_IN] for start in range(0, len(keys), _FAN_IN)]
        keys = [(name, *group[0][1:], len(keys)) for group in groups]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, merge, *map(TaskRef, group))
    return keys[0]


@dataclass(frozen=True)
class LazyWorks(Sequence[Work[Value]]):
    """Made as the engine asks for them, so that only the next few are in memory."""

    length: int
    make: Callable[[int], Work[Value]]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        return self.make(range(self.length)[index])
