"""Running graphs on threads, or on a dask.distributed cluster."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import dask.threaded
from dask.task_spec import Task, TaskRef

from demcompare.engine.graph import Graph
from demcompare.engine.process import join_run
from demcompare.errors import RunError
from demcompare.io.rasters.chunk_cache import SharedChunks

Batch: TypeAlias = tuple[Graph, dict[Any, Callable[[Any], None]]]
"""A graph, and what to do here with the value of each of its results."""


class Executor(Protocol):
    @property
    def workers(self) -> int: ...

    def run(self, batches: Iterable[Batch]) -> None:
        """Delivers each result exactly once, one at a time, in any order."""


@dataclass(frozen=True)
class Threads:
    workers: int

    def run(self, batches: Iterable[Batch]) -> None:
        lock, stopping = threading.Lock(), threading.Event()

        def deliver(receiver: Callable[[Any], None], value: Any) -> None:
            with lock:
                receiver(value)

        # Leaving the pool waits for running tasks, so nothing is delivered after an error or Ctrl-C.
        with (
            ThreadPoolExecutor(self.workers, initializer=join_run, initargs=(stopping, SharedChunks())) as pool,
            contextlib.ExitStack() as leaving,
        ):
            leaving.callback(stopping.set)
            for graph, receivers in batches:
                sinks = {("deliver", *key): (key, receiver) for key, receiver in receivers.items()}
                for sink, (key, receiver) in sinks.items():
                    graph[sink] = Task(sink, functools.partial(deliver, receiver), TaskRef(key))
                dask.threaded.get(graph, list(sinks), pool=pool)


@dataclass(frozen=True)
class Configured:
    """Whichever scheduler the user chose with `dask.config`."""

    get: Callable[..., Any]
    workers: int

    def run(self, batches: Iterable[Batch]) -> None:
        for graph, receivers in batches:
            for receiver, value in zip(receivers.values(), self.get(graph, list(receivers)), strict=True):
                receiver(value)


@dataclass(frozen=True)
class Distributed:
    client: Any
    expected_threads: int = 1

    @property
    def workers(self) -> int:
        return max(sum(self.client.nthreads().values()), self.expected_threads)

    def run(self, batches: Iterable[Batch]) -> None:
        import distributed

        finished = distributed.as_completed(loop=self.client.loop)
        waiting: dict[Any, Callable[[Any], None]] = {}

        def deliver_until(remaining: int) -> None:
            while len(waiting) > remaining:
                future = next(finished)
                waiting.pop(future)(future.result())
                future.release()

        try:
            for graph, receivers in batches:
                futures = self.client.get(graph, list(receivers), sync=False)
                waiting.update(zip(futures, receivers.values(), strict=True))
                finished.update(futures)
                # The next batch goes out while half of this one is left, so that no worker idles.
                deliver_until(len(futures) // 2)
            deliver_until(0)
        except distributed.KilledWorker as error:
            raise RunError(
                "Workers died again and again on one task, probably for lack of memory. Give each more memory; "
                "--dry-run tells how much. A compare with --resume goes on from where it stopped."
            ) from error
        except (CancelledError, distributed.comm.core.CommClosedError) as error:
            raise RunError(
                "The connection to the scheduler was lost. A compare with --resume goes on from where it stopped."
            ) from error
        finally:
            for future in waiting:
                future.release()
