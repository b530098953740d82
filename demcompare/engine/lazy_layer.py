"""The chunks of a lazy array as a layer of a Dask graph, whose tasks are made only once they are asked for.

A country has tens of thousands of chunks, each with tiles of its own. So making an array costs the same at any size,
and a slice of it costs only its own tasks. The chunks of an input that is a Dask array are referred to and not copied,
so the user's own operations on that input share them.
"""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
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
        self,
        name: str,
        layout: Layout,
        function: Callable[..., Any],
        wholes: Mapping[tuple[int, ...], Part],
        void: Callable[[Window], Any],
    ) -> None:
        """A chunk is `function(part, cache, window)`, or `void(window)` where there is no data.

        `wholes` are by their index along any dimensions before the rows.
        """
        super().__init__()
        # Made here, since the tasks may be made in the scheduler, and a work tells which process it came from.
        self._works = {index: Work(function, whole, ()) for index, whole in wholes.items()}
        self._name, self._layout, self._wholes, self._void = name, layout, wholes, void
        self._shape = len(layout.task_rows) - 1, len(layout.task_columns) - 1

    def as_graph(self) -> HighLevelGraph:
        readers = (reader for whole in self._wholes.values() for reader in whole.chunked_readers())
        arrays = {reader.name: reader.computing.array for reader in readers if reader.computing}
        return HighLevelGraph.from_collections(self._name, self, list(arrays.values()))

    def _tasks(self, keys: Collection[tuple[Any, ...]]) -> Graph:
        graph: Graph = {}
        places = defaultdict[tuple[int, ...], set[Window]](set)
        for _, *leading, row, column in keys:
            places[tuple(leading)].add(Window(row, row + 1, column, column + 1))
        for index, wanted in places.items():
            for task, part in self._layout.tasks(self._wholes[index], Window.around(wanted)):
                if task in wanted:
                    work = replace(self._works[index], part=part, arguments=(self._layout.window(task),))
                    add_task(graph, (self._name, *index, task.top, task.left), work)
            for task in wanted:
                if (key := (self._name, *index, task.top, task.left)) not in graph:
                    graph[key] = Task(key, functools.partial(self._void, self._layout.window(task)))
        return graph

    @functools.cached_property
    def _all(self) -> Graph:
        return self._tasks(self.get_output_keys())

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
        places = itertools.product(self._wholes, range(self._shape[0]), range(self._shape[1]))
        return {(self._name, *index, row, column) for index, row, column in places}

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> tuple[Layer, dict[Any, Any]]:
        graph = self._tasks([key for key in keys if isinstance(key, tuple) and key[0] == self._name])
        return MaterializedLayer(graph, self.annotations), {key: set(task.dependencies) for key, task in graph.items()}
