"""The workers' part in planning a run: they read the headers, where there are many."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from demcompare.engine import clusters
from demcompare.engine.engine import Engine
from demcompare.engine.executors import Distributed, Executor
from demcompare.engine.graph import Work
from demcompare.io import many_files
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.options.groups import Running

Value = TypeVar("Value")


class _NoCells:
    def chunked_readers(self) -> list[ChunkedReader]:
        return []


def _call(nothing: _NoCells, cache: ChunkCache, job: Callable[[], Value]) -> Value:
    return job()


@contextlib.contextmanager
def with_workers(options: object) -> Iterator[None]:
    """Stands around a run. Its cluster starts early only if headers are sent to it, and never for a dry run."""
    with contextlib.ExitStack() as stack:
        started: list[Executor] = []

        def run(jobs: Sequence[Callable[[], Value]]) -> list[Value] | None:
            if not isinstance(options, Running) or getattr(options, "dry_run", False):
                return None
            if not started:
                started.append(stack.enter_context(clusters.executor_for(options)))
            if not isinstance(started[0], Distributed):
                return None
            return Engine(started[0]).map(None, [Work(_call, _NoCells(), (job,)) for job in jobs])

        stack.callback(clusters.started_early.reset, clusters.started_early.set(started))
        stack.callback(many_files.workers.reset, many_files.workers.set(run))
        yield
