"""The chunks of a lazy array as a layer of a Dask graph, whose tasks are made only once they are asked for.

A country has tens of thousands of chunks, each with tiles of its own. So making an array costs the same at any size,
and a slice of it costs only its own tasks. The chunks of an input that is a Dask array are referred to and not copied,
so the user's own operations on that input share them.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Task

from demcompare.engine.graph import Graph, Work, add_task
from demcompare.engine.layout import Layout, Part
from demcompare.geo.window import Window


class LazyLayer(Layer):
    has_legacy_tasks = False

    def __init__(
        self, name: str, layout: Layout, function: Callable[..., Any], whole: Part, void: Callable[[Window], Any]
    ) -> None:
        """A chunk is `function(part, cache, window)`, or `void(window)` where there is no data."""
        super().__init__()
        # Made here, since the tasks may be made in the scheduler, and a work tells which process it came from.
        self._work = Work(function, whole, ())
        self._name, self._layout, self._whole, self._void = name, layout, whole, void
        self._shape = len(layout.task_rows) - 1, len(layout.task_columns) - 1

    def as_graph(self) -> HighLevelGraph:
        arrays = {reader.name: reader.computing.array for reader in self._whole.chunked_readers() if reader.computing}
        return HighLevelGraph.from_collections(self._name, self, list(arrays.values()))

    def _tasks(self, places: Collection[tuple[int, int]]) -> Graph:
        graph: Graph = {}
        around = Window.around(Window(row, row + 1, column, column + 1) for row, column in places)
        for task, part in self._layout.tasks(self._whole, around):
            if (task.top, task.left) in places:
                work = replace(self._work, part=part, arguments=(self._layout.window(task),))
                add_task(graph, (self._name, task.top, task.left), work)
        for row, column in places:
            if (key := (self._name, row, column)) not in graph:
                graph[key] = Task(
                    key, functools.partial(self._void, self._layout.window(Window(row, row + 1, column, column + 1)))
                )
        return graph

    @functools.cached_property
    def _all(self) -> Graph:
        return self._tasks(set(itertools.product(*map(range, self._shape))))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_all"}

    def __getitem__(self, key: Any) -> Any:
        return self._all[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set[Any]:
        return {(self._name, *place) for place in itertools.product(*map(range, self._shape))}

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> tuple[Layer, dict[Any, Any]]:
        places = {key[1:] for key in keys if isinstance(key, tuple) and key[0] == self._name}
        graph = self._tasks(places) if places else {}
        return MaterializedLayer(graph, self.annotations), {key: set(task.dependencies) for key, task in graph.items()}
