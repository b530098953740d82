"""Running graphs on threads, or on a dask.distributed cluster."""

import contextlib
import functools
import logging
import math
import operator
import pickle
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import cloudpickle
import dask.threaded
from dask.task_spec import Task, TaskRef

from demcompare.engine.graph import Graph
from demcompare.engine.process import check_version, join_run
from demcompare.errors import InputError, RunError
from demcompare.io.rasters.chunk_cache import SharedChunks
from demcompare.io.store.answers import hurrying_on_interrupt
from demcompare.version import __version__

PATIENCE = 60.0
"""Seconds for which the workers may stay paused, or keep dying."""
_RESUME = "With --resume, a run goes on from where it stopped."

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
            hurrying_on_interrupt(pool.shutdown),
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
    memory: int
    """The bytes that a worker needs for each of its threads."""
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
            # If the scheduler is gone, the run says so itself.
            with contextlib.suppress(Exception):
                self.client.unsubscribe_topic(topic)

    @functools.cached_property
    def _lost_earlier(self) -> set[str]:
        return _workers_of(self.client)[1]

    def _check_versions(self) -> None:
        """Workers that join later are checked by each task."""

        # Sent by value, since a worker's release may lack this module.
        def version() -> str | None:
            try:
                return str(__import__("demcompare").__version__)
            except ImportError:
                return None

        for worker, theirs in self.client.run(version, on_error="ignore").items():
            if theirs is None:
                raise _not_installed(f"The worker {worker}")
            check_version(theirs, __version__, f"The worker {worker}")

    def run(self, submissions: Iterable[Submission]) -> None:
        import distributed

        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        waiting: dict[Any, Callable[[Any], None]] = {}

        def deliver_until(remaining: int) -> None:
            while len(waiting) > remaining:
                future = self._next_of(finished, lost_earlier)
                waiting.pop(future)(future.result())
                future.release()

        try:
            lost_earlier = self._lost_earlier
            self._check_versions()
            for graph, receivers in submissions:
                opaque = {key: _opaque(key, task) for key, task in graph.items()}
                futures = self.client.get(opaque, list(receivers), sync=False)
                waiting.update(zip(futures, receivers.values(), strict=True))
                for future in futures:
                    future.add_done_callback(finished.put)
                # The next graph goes out while half of this one is left, so that no worker idles.
                deliver_until(len(futures) // 2)
            deliver_until(0)
        except distributed.KilledWorker as error:
            raise _short_of_memory("Workers died again and again on one task", "workers-dying", self.memory) from error
        except (CancelledError, distributed.comm.core.CommClosedError) as error:
            raise RunError(f"The connection to the scheduler was lost. {_RESUME}", code="scheduler-lost") from error
        except ModuleNotFoundError as error:
            if str(error.name).partition(".")[0] != "demcompare":
                raise
            raise _not_installed("A worker") from error
        finally:
            for future in waiting:
                future.release()

    def _next_of(self, finished: queue.SimpleQueue[Any], lost_earlier: set[str]) -> Any:
        health = None
        while True:
            try:
                return finished.get(timeout=PATIENCE / 30)
            except queue.Empty:
                workers, lost = _workers_of(self.client)
            health = health or Health(self.memory, self.expected_threads, lost - lost_earlier, time.monotonic())
            health.check(workers, lost - lost_earlier, time.monotonic())


def _not_installed(who: str) -> InputError:
    message = f"{who} lacks demcompare. Install version {__version__} on every worker."
    return InputError(message, code="worker-lacks-package")


def _short_of_memory(symptom: str, code: str, memory: int) -> RunError:
    return RunError(
        f"{symptom}, probably for lack of memory. Give each worker at least {math.ceil(memory / 1e8) / 10} GB for "
        f"each of its threads, or what --dry-run asks for if that is more. {_RESUME}",
        code=code,
    )


def _opaque(key: Any, task: Any) -> Any:
    """With a function of ours as bytes that only a worker unpacks, so that the scheduler need not have this package."""
    if not isinstance(task, Task) or not str(getattr(task.func, "__module__", "")).startswith("demcompare."):
        return task
    return Task(key, operator.call, Task(None, pickle.loads, cloudpickle.dumps(task.func)), *task.args, **task.kwargs)


def _workers_of(client: Any) -> tuple[dict[str, str], set[str]]:
    """Whether each worker is paused, busy or idle; and those that were lost, as against retired."""

    # Sent by value, since the scheduler may lack this module.
    def states(dask_scheduler: Any) -> dict[str, str]:
        return {
            address: "paused" if worker.status.name == "paused" else "busy" if worker.processing else "idle"
            for address, worker in dask_scheduler.workers.items()
        }

    try:
        events = [event for _, event in client.get_events("all")]
        removals = [event for event in events if event.get("action") == "remove-worker"]
        return client.run_on_scheduler(states), {event["worker"] for event in removals if not event.get("expected")}
    except Exception as error:
        # Dask raises a bare Exception once the client has given up.
        raise CancelledError from error


class Health:
    """Of a cluster, for as long as it gives no result.

    One without workers may just be waiting in a queue, unless it has lost as many as were `expected`.
    """

    def __init__(self, memory: int, expected: int, lost: set[str], now: float) -> None:
        self._memory, self._expected, self._lost, self._warned = memory, expected, lost, False
        self._last_moving = self._last_with_workers = now
        self._first_death, self._survivors = math.inf, set[str]()

    def check(self, workers: dict[str, str], lost: set[str], now: float) -> None:
        # An idle worker is no help: Dask may leave a task with one that is paused.
        if "busy" in workers.values() or "paused" not in workers.values():
            self._last_moving = now
        elif now - self._last_moving >= PATIENCE:
            raise _short_of_memory(f"The workers have been paused for {PATIENCE:.0f} s", "workers-paused", self._memory)
        died, self._lost = lost - self._lost, lost
        if died and now < self._first_death:
            self._first_death, self._survivors = now, set(workers)
        if died - self._survivors and self._survivors.isdisjoint(workers) and now - self._first_death >= PATIENCE:
            raise _short_of_memory(f"The workers have kept dying for {PATIENCE:.0f} s", "workers-dying", self._memory)
        if workers or died:
            self._last_with_workers = now
        elif now - self._last_with_workers >= PATIENCE and len(lost) >= self._expected:
            symptom = f"All workers have been gone for {PATIENCE:.0f} s. If their jobs did not end, they died"
            raise _short_of_memory(symptom, "workers-dying", self._memory)
        elif now - self._last_with_workers >= PATIENCE and not self._warned:
            self._warned = True
            logging.getLogger("demcompare").warning("The cluster has no workers. The run waits for some to join.")


def _log_progress(topic: str, task: int, cells: int) -> None:
    import distributed

    distributed.get_worker().log_event(topic, [task, cells])
