"""Map and reduce, with progress and resume.

A country is tens of thousands of tasks, too many for one Dask graph, and their summaries too many to hold. So graphs
are built a few hundred tasks at a time, groups of tasks merge their summaries in trees on the workers, and the calling
process adds up the groups. That running sum, with the list of the tasks in it, is all that `--resume` must save.
"""

import contextlib
import functools
import itertools
import operator
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import Task, TaskRef

from demcompare.arrays import Flags
from demcompare.engine.clusters import executor_for
from demcompare.engine.executors import Executor, Submission, Threads, report_nothing
from demcompare.engine.graph import Graph, LazyWorks, Work, add_merge_tree, add_work
from demcompare.engine.plan import Progress, RunPlan
from demcompare.engine.process import return_freed_memory
from demcompare.engine.saved_work import Resumption, key_of
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.options.groups import Running
from demcompare.stats.tally import Pile, Summary, Tally, pack, pack_arrays, unpack, unpack_arrays

Value = TypeVar("Value")
_LARGEST_GROUP = 16
_TASKS_PER_WORKER = 256
_TASKS_PER_WORKER_IF_HELD, _TASKS_PER_WORKER_IF_SENDING = 8, 2
"""In one graph, where Dask chunks or parts of a raster wait in memory. They keep memory flat at any size."""
_WAITING_THREADS = 8
"""For small windows of remote tiles, which mostly wait."""
_WORK_PER_SAVE = 6
"""After a save, this many times its duration passes before the next."""


@dataclass(frozen=True)
class Channel:
    """From a running task to the calling process."""

    advance: Callable[[int], None]
    """Takes how many of the task's cells are done."""
    send: Callable[[Any], None]
    """Takes something to be written, which is too large to be part of a summary."""


def _send_nothing(message: object) -> None:
    raise AssertionError("This pass has no receiver.")


NO_CHANNEL = Channel(functools.partial(report_nothing, 0), _send_nothing)
"""For work that is no part of a pass."""


@dataclass(frozen=True)
class Engine:
    executor: Executor
    progress: Progress = field(default_factory=lambda: Progress(RunPlan(""), shown=False))
    resumption: Resumption | None = None

    @property
    def workers(self) -> int:
        return self.executor.workers

    @property
    def in_process(self) -> bool:
        """Whether what a task sends arrives at once. If not, it waits for the task's end."""
        return isinstance(self.executor, Threads)

    def stream(self, name: str | None, works: Sequence[Work[Value]], receive: Callable[[int, Value], None]) -> None:
        """Hand over each result with its index as it finishes, one at a time. `name` is that of a planned pass."""
        finished = itertools.count(1)
        if name is not None:
            self.progress.begin(name)

        def deliver(group: Sequence[int], value: Value) -> None:
            receive(group[0], value)
            if name is not None:
                self.progress.reach(next(finished) / len(works))

        groups, executor = [[index] for index in range(len(works))], self.executor
        if name is None and self.in_process and works and getattr(works[0].part, "remote", None):
            executor = Threads(max(self.workers, _WAITING_THREADS))
        executor.run(submissions(works, groups, deliver, executor.workers * _TASKS_PER_WORKER_IF_HELD))

    def map(self, name: str | None, works: Sequence[Work[Value]]) -> list[Value]:
        """The results in order, which must be small."""
        results: dict[int, Value] = {}
        self.stream(name, works, results.__setitem__)
        return [results[index] for index in range(len(works))]

    def reduce(
        self,
        name: str,
        works: Sequence[Work[Summary]],
        cells: Sequence[int],
        key: Callable[[], str],
        receive: Callable[[Any], None] | None = None,
        resend: Sequence[Work[Summary]] = (),
        *,
        replayed: bool = False,
        intact: Callable[[Summary], bool] = lambda summary: True,
    ) -> Summary:
        """One pass: the merged summary of all tasks. Each is called with a `Channel` as its last argument.

        `key` gives a digest of what the summary depends on. What the tasks send goes to `receive`, one at a time. A
        resumed pass has lost what its finished tasks sent. So for those it runs the work in `resend`; or, if it is
        `replayed`, tasks send dictionaries of arrays, which are saved too. A saved summary is taken up only if
        the files that it stands for are `intact`.
        """
        return_freed_memory()
        total, lock = RunningTotal(self.resumption, name, key, len(works), intact), threading.Lock()
        earlier, replayed = total.done, replayed and self.resumption is not None
        carried = receive is not None and (replayed or not self.in_process)

        def send(message: Any) -> None:
            assert receive is not None
            with lock:
                receive(unpack_arrays(message) if replayed else message)

        def send_all(messages: Sequence[Any]) -> None:
            for message in messages:
                send(message)

        def still_to_run(task: int) -> bool:
            if not (earlier[task] and replayed):
                return not earlier[task] or bool(resend)
            send_all((messages := total.messages_of(task)) or ())
            return messages is None

        pending = list(filter(still_to_run, range(len(works))))
        counter = _CellCounter(self.progress, name, cells, pending)

        def deliver(group: Sequence[int], value: Any) -> None:
            summary, messages = value if carried and len(group) == 1 else (value, ())
            send_all(messages)
            if replayed:
                total.keep_messages(group[0], messages)
            total.add(group, {} if replayed and earlier[group[0]] else summary)
            counter.finish(group)

        listening = self.executor.listening(counter.report) if self.progress.shown else None
        with listening or contextlib.nullcontext(report_nothing) as report, contextlib.closing(total):

            def connected(task: int) -> Work[Any]:
                work, advance = (
                    resend[task] if resend and earlier[task] else works[task],
                    functools.partial(report, task),
                )
                if carried:
                    return Work(_carrying, work.part, (work.function, work.arguments, advance, replayed))
                return replace(
                    work, arguments=(*work.arguments, Channel(advance, send if receive else NO_CHANNEL.send))
                )

            all_works, workers = LazyWorks(len(works), connected), self.workers
            if isinstance(works, LazyWorks):
                # Works that are made on demand are large, and so go out a few at a time.
                alone = [[task] for task in pending]
                self.executor.run(submissions(all_works, alone, deliver, workers * _TASKS_PER_WORKER_IF_HELD))
            else:
                # Where no saving waits for each task, worker processes spare this one all the merging that they can.
                least = 1 if self.in_process or self.resumption else _LARGEST_GROUP
                self.executor.run(reduction(all_works, pending, deliver, workers, least, send_all if carried else None))
        return_freed_memory()
        return total.summary


@dataclass(frozen=True, kw_only=True)
class WithinTask(Engine):
    """For a task that samples windows as the calling process would. They share its decoded chunks."""

    executor: Executor = field(default_factory=lambda: Threads(1))
    cache: ChunkCache

    def stream(self, name: str | None, works: Sequence[Work[Value]], receive: Callable[[int, Value], None]) -> None:
        for index, work in enumerate(works):
            receive(index, work.function(work.part, self.cache, *work.arguments))


class RunningTotal:
    """The merged summary of a pass so far, and the tasks that are in it.

    They are saved together, so no task is ever counted twice, and the size does not grow with the run.
    """

    def __init__(
        self,
        resumption: Resumption | None,
        name: str,
        key: Callable[[], str],
        tasks: int,
        intact: Callable[[Summary], bool],
    ) -> None:
        self._resumption, self._work, self._name = resumption, resumption.work if resumption else None, name
        self._key = key().encode() if self._work else b""
        self._state, self._unsaved, self._next_save = (np.zeros(tasks, bool), Pile()), False, 0.0
        if resumption and self._work and (saved := self._work.get(name)) is not None:
            if saved.startswith(self._key) and intact(summary := unpack(saved[len(self._key) :])):
                self._state = summary.pop("done").counts > 0, Pile().plus(summary)
            else:
                resumption.note_discarded()

    @property
    def done(self) -> Flags:
        return self._state[0]

    @property
    def summary(self) -> Summary:
        self._state = self.done, Pile().plus(summary := self._state[1].merged())
        return summary

    def add(self, tasks: Sequence[int], summary: Summary) -> None:
        done = self.done.copy()
        done[list(tasks)] = True
        # One assignment, so that an interrupt never finds the two out of step.
        self._state, self._unsaved = (done, self._state[1].plus(summary)), True
        if time.monotonic() >= self._next_save:
            self._save()

    def clear(self) -> None:
        self._state, self._unsaved = (np.zeros_like(self.done), Pile()), True

    def _save(self) -> None:
        if not (self._resumption and self._work and self._unsaved):
            return
        started, done, summary = time.monotonic(), self.done, self.summary
        with self._resumption.saving():
            self._work.put(self._name, self._key + pack(summary | {"done": Tally.dense(done)}), packed=True)
            self._work.commit()
            self._unsaved = False
        self._next_save = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - started)

    close = _save

    def keep_messages(self, task: int, messages: Sequence[bytes]) -> None:
        if self._resumption and self._work:
            with self._resumption.saving():
                for number, message in enumerate(messages):
                    self._work.put(key_of(self._key, task, number), message, packed=True)
                self._work.put(key_of(self._key, task), b"%d" % len(messages))

    def messages_of(self, task: int) -> list[bytes] | None:
        """None if any is lost."""
        if self._work is None or (count := self._work.get(key_of(self._key, task))) is None:
            return None
        messages = [self._work.get(key_of(self._key, task, number)) for number in range(int(count))]
        return None if None in messages else list(filter(None, messages))


class _CellCounter:
    """A task that a lost worker had begun is reported twice, and must count once."""

    def __init__(self, progress: Progress, name: str, cells: Sequence[int], pending: Sequence[int]) -> None:
        self._progress, self._cells, self._total = progress, cells, max(sum(cells), 1)
        self._reached, self._lock = dict.fromkeys(pending, 0), threading.Lock()
        self._done = self._total - sum(cells[task] for task in pending)
        progress.begin(name, self._done / self._total)

    def report(self, task: int, cells: int) -> None:
        with self._lock:
            if cells > self._reached[task]:
                self._done += cells - self._reached[task]
                self._reached[task] = cells
                self._progress.reach(self._done / self._total)

    def finish(self, tasks: Sequence[int]) -> None:
        for task in tasks:
            self.report(task, self._cells[task])


def _carrying(
    part: Any,
    cache: ChunkCache,
    function: Callable[..., Summary],
    arguments: Any,
    advance: Callable[[int], None],
    packed: bool,
) -> tuple[Summary, list[Any]]:
    """A task's summary, and the list of what it sent."""
    messages: list[Any] = []
    summary = function(part, cache, *arguments, Channel(advance, messages.append))
    if packed:
        # Compressing the chunks of a raster again would gain nothing.
        messages = [pack_arrays(message, 0 if "packed" in message else 1) for message in messages]
    return summary, messages


def reduction(
    works: Sequence[Work[Summary]],
    pending: Sequence[int],
    deliver: Callable[[Sequence[int], Summary], None],
    workers: int,
    least_group: int = 1,
    send: Callable[[Sequence[Any]], None] | None = None,
) -> Iterator[Submission]:
    if send:
        tasks_at_once = workers * _TASKS_PER_WORKER_IF_SENDING
        size = min(least_group, tasks_at_once)
    else:
        held = any(work.part.chunked_readers() for work in works)
        tasks_at_once = workers * (_TASKS_PER_WORKER_IF_HELD if held else _TASKS_PER_WORKER)
        size = min(max(len(works) // 64, least_group), 4 if held else _LARGEST_GROUP)
    groups = [pending[start : start + size] for start in range(0, len(pending), size)]
    return submissions(works, groups, deliver, max(1, tasks_at_once // size), send)


def submissions(
    works: Sequence[Work[Any]],
    groups: Sequence[Sequence[int]],
    deliver: Callable[[Sequence[int], Any], None],
    size: int,
    send: Callable[[Sequence[Any]], None] | None = None,
) -> Iterator[Submission]:
    """Graphs of `size` groups each, built as they are needed.

    With `send`, each work gives a summary and its messages. In a group, these go there without waiting for the others.
    """
    token = uuid.uuid4().hex
    for start in range(0, len(groups), size):
        graph: Graph = {}
        receivers: dict[Any, Callable[[Any], None]] = {}
        for group in groups[start : start + size]:
            keys = [(f"demcompare-{token}", index) for index in group]
            for key, index in zip(keys, group, strict=True):
                add_work(graph, key, works[index])
            if send and len(group) > 1:
                for key, (place, name) in itertools.product(keys, enumerate(("summary", "messages"))):
                    part = (f"{name}-{token}", key[1])
                    graph[part] = Task(part, operator.itemgetter(place), TaskRef(key))
                receivers |= {(f"messages-{token}", index): send for index in group}
                keys = [(f"summary-{token}", index) for index in group]
            receivers[add_merge_tree(graph, f"merge-{token}", keys)] = functools.partial(deliver, group)
        yield graph, receivers


@contextlib.contextmanager
def start_engine(
    options: Running, plan: RunPlan | None = None, resumption: Resumption | None = None
) -> Iterator[Engine]:
    with executor_for(options) as executor:
        progress, finished = Progress(plan or RunPlan(""), shown=options.progress), False
        try:
            yield Engine(executor, progress, resumption)
            finished = True
        finally:
            progress.close(finished=finished)
