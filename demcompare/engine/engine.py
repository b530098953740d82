"""Map and reduce, with progress and resume."""

from __future__ import annotations

import contextlib
import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from demcompare.engine.clusters import executor_for
from demcompare.engine.executors import Batch, Executor
from demcompare.engine.graph import Graph, Work, add_merge_tree, add_work
from demcompare.engine.partial_results import PartialResults
from demcompare.engine.progress import progress
from demcompare.options.groups import Running
from demcompare.stats.tally import Summary, merge

Value = TypeVar("Value")

_LARGEST_GROUP = 16
_TASKS_PER_WORKER = 256
_TASKS_PER_WORKER_IF_HELD = 8
"""In one batch, where results or Dask chunks wait in memory. It keeps memory flat at any size."""


@dataclass(frozen=True)
class Engine:
    executor: Executor
    show_progress: bool = False
    partial: PartialResults | None = None

    @property
    def workers(self) -> int:
        return self.executor.workers

    def stream(self, label: str | None, works: Sequence[Work[Value]], receive: Callable[[int, Value], None]) -> None:
        """Hand over each result with its index as it finishes, one at a time."""
        with progress(label or "", len(works), 0, shown=self.show_progress and label is not None) as advance:

            def deliver(group: Sequence[int], value: Value) -> None:
                receive(group[0], value)
                advance(1)

            groups = [[index] for index in range(len(works))]
            self.executor.run(batches(works, groups, deliver, self.workers * _TASKS_PER_WORKER_IF_HELD))

    def map(self, label: str | None, works: Sequence[Work[Value]]) -> list[Value]:
        """The results in order, which must be small."""
        results: dict[int, Value] = {}
        self.stream(label, works, results.__setitem__)
        return [results[index] for index in range(len(works))]

    def reduce(self, label: str, works: Sequence[Work[Summary]], fingerprint: Callable[[], str]) -> Summary:
        """Groups of tasks merge in trees on the workers, and their sums are added up here."""
        store = self.partial
        token = fingerprint() if store else ""
        state = store.load(label, token, len(works)) if store else (np.zeros(len(works), bool), {})
        saved = True
        with progress(label, len(works), int(state[0].sum()), shown=self.show_progress) as advance:

            def deliver(group: Sequence[int], summary: Summary) -> None:
                nonlocal state, saved
                done = state[0].copy()
                done[list(group)] = True
                # One assignment, so that an interrupt never finds the two out of step.
                state, saved = (done, merge(state[1], summary)), False
                saved = store is None or store.save(label, token, *state)
                advance(len(group))

            try:
                self.executor.run(reduction(works, np.flatnonzero(~state[0]).tolist(), deliver, self.workers))
            finally:
                if store and not saved:
                    store.save(label, token, *state, now=True)
        return state[1]


def reduction(
    works: Sequence[Work[Summary]],
    pending: Sequence[int],
    deliver: Callable[[Sequence[int], Summary], None],
    workers: int,
) -> Iterator[Batch]:
    held = any(work.part.chunked_readers() for work in works)
    size = int(np.clip(len(works) // 64, 1, 4 if held else _LARGEST_GROUP))
    groups = [pending[start : start + size] for start in range(0, len(pending), size)]
    return batches(
        works, groups, deliver, max(1, workers * (_TASKS_PER_WORKER_IF_HELD if held else _TASKS_PER_WORKER) // size)
    )


def batches(
    works: Sequence[Work[Any]],
    groups: Sequence[Sequence[int]],
    deliver: Callable[[Sequence[int], Any], None],
    size: int,
) -> Iterator[Batch]:
    """Graphs of `size` groups each, built as they are needed."""
    token = uuid.uuid4().hex
    for start in range(0, len(groups), size):
        graph: Graph = {}
        receivers: dict[Any, Callable[[Any], None]] = {}
        for group in groups[start : start + size]:
            keys = [(f"demcompare-{token}", index) for index in group]
            for key, index in zip(keys, group, strict=True):
                add_work(graph, key, works[index])
            receivers[add_merge_tree(graph, f"merge-{token}", keys)] = functools.partial(deliver, group)
        yield graph, receivers


@contextlib.contextmanager
def start_engine(options: Running, partial: PartialResults | None = None) -> Iterator[Engine]:
    with executor_for(options) as executor:
        yield Engine(executor, options.progress, partial)
