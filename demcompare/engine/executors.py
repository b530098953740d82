"""Running graphs on threads, or on a dask.distributed cluster."""

from __future__ import annotations

import contextlib
import functools
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import dask.threaded
from dask.task_spec import Task, TaskRef

from demcompare.engine.graph import Graph
from demcompare.engine.process import check_version, join_run
from demcompare.errors import RunError
from demcompare.io.rasters.chunk_cache import SharedChunks
from demcompare.version import __version__

Submission: TypeAlias = tuple[Graph, dict[Any, Callable[[Any], None]]]
"""A graph, and what to do here with the value of each of its results."""


Report: TypeAlias = Callable[[int, int], None]
"""Takes a task's number, and how many of its cells are done."""


def report_nothing(task: int, cells: int) -> None:
    pass


class Executor(Protocol):
    @property
    def workers(self) -> int: ...

    def run(self, submissions: Iterable[Submission]) -> None:
        """Delivers each result exactly once, one at a time, in any order."""

    def listening(self, receive: Report) -> contextlib.AbstractContextManager[Report]:
        """Gives a function for running tasks to call, whose calls reach `receive` here where that can be done."""


@dataclass(frozen=True)
class Threads:
    workers: int

    def listening(self, receive: Report) -> contextlib.AbstractContextManager[Report]:
        return contextlib.nullcontext(receive)

    def run(self, submissions: Iterable[Submission]) -> None:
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
            for graph, receivers in submissions:
                sinks = {("deliver", *key): (key, receiver) for key, receiver in receivers.items()}
                for sink, (key, receiver) in sinks.items():
                    graph[sink] = Task(sink, functools.partial(deliver, receiver), TaskRef(key))
                dask.threaded.get(graph, list(sinks), pool=pool)


@dataclass(frozen=True)
class Configured:
    """Whichever scheduler the user chose with `dask.config`."""

    get: Callable[..., Any]
    workers: int

    def listening(self, receive: Report) -> contextlib.AbstractContextManager[Report]:
        return contextlib.nullcontext(report_nothing)

    def run(self, submissions: Iterable[Submission]) -> None:
        for graph, receivers in submissions:
            for receiver, value in zip(receivers.values(), self.get(graph, list(receivers)), strict=True):
                receiver(value)


@dataclass(frozen=True)
class Distributed:
    client: Any
    expected_threads: int = 1

    @property
    def workers(self) -> int:
        return max(sum(self.client.nthreads().values()), self.expected_threads)

    @contextlib.contextmanager
    def listening(self, receive: Report) -> Iterator[Report]:
        topic = f"demcompare-progress-{uuid.uuid4().hex}"
        self.client.subscribe_topic(topic, lambda event: receive(*event[1]))
        try:
            yield functools.partial(_log_progress, topic)
        finally:
            with contextlib.suppress(Exception):
                self.client.unsubscribe_topic(topic)

    def _check_versions(self) -> None:
        """Workers that join later are checked by each task."""

        # Sent by value, since a worker's release may lack this module.
        def version() -> str:
            try:
                return str(__import__("demcompare").__version__)
            except ImportError:
                return "none"

        for worker, theirs in self.client.run(version, on_error="ignore").items():
            check_version(theirs, __version__, f"The worker {worker}")

    def run(self, submissions: Iterable[Submission]) -> None:
        import distributed

        self._check_versions()
        finished = distributed.as_completed(loop=self.client.loop)
        waiting: dict[Any, Callable[[Any], None]] = {}

        def deliver_until(remaining: int) -> None:
            while len(waiting) > remaining:
                future = next(finished)
                waiting.pop(future)(future.result())
                future.release()

        try:
            for graph, receivers in submissions:
                futures = self.client.get(graph, list(receivers), sync=False)
                waiting.update(zip(futures, receivers.values(), strict=True))
                finished.update(futures)
                # The next graph goes out while half of this one is left, so that no worker idles.
                deliver_until(len(futures) // 2)
            deliver_until(0)
        except distributed.KilledWorker as error:
            raise RunError(
                "Workers died again and again on one task, probably for lack of memory. Give each more memory; "
                "--dry-run tells how much. With --resume, a run goes on from where it stopped."
            ) from error
        except (CancelledError, distributed.comm.core.CommClosedError) as error:
            raise RunError(
                "The connection to the scheduler was lost. With --resume, a run goes on from where it stopped."
            ) from error
        finally:
            for future in waiting:
                future.release()


def _log_progress(topic: str, task: int, cells: int) -> None:
    import distributed

    distributed.get_worker().log_event(topic, [task, cells])
