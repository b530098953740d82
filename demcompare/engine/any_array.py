"""Passes over the values of an array with any number of dimensions, and with or without a place.

Each is one graph. In several, whatever the chunks share, such as a mean that was taken from them, would be computed
again for each.
"""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from dask.core import flatten
from dask.task_spec import Task, TaskRef

from demcompare.arrays import Array
from demcompare.engine.executors import Executor
from demcompare.engine.graph import Graph, add_merge_tree, add_upstream
from demcompare.io.rasters.chunk_cache import Computing
from demcompare.io.rasters.decoding import Decoding
from demcompare.stats.tally import Pile, Summary

_RUN = 1 << 20
"""The values that are worked on at once, so that a large chunk takes little more memory than its own."""
_CHUNKS_SAMPLED, _SAMPLED_IN_A_RUN = 3, 1024


class ArrayPasses:
    def __init__(self, array: Any, decoding: Decoding, executor: Executor) -> None:
        """`array` is a Dask array. Only its finite values that are no voids are seen."""
        self._upstream, self._chunks = Computing(array).graph, list(flatten(array.__dask_keys__()))
        self._decoding, self._executor = decoding, executor

    def sample(self) -> Array:
        """Some values of a few chunks. It may be empty though the array is not."""
        places = (np.arange(_CHUNKS_SAMPLED) + 0.5) / _CHUNKS_SAMPLED * len(self._chunks)
        chunks = [self._chunks[place] for place in np.unique(places.astype(int))]
        graph, keys = self._for_each(chunks, functools.partial(_sampled, self._decoding))
        samples: list[Array] = []
        self._executor.run([(graph, dict.fromkeys(keys, samples.append))])
        return np.concatenate(samples)

    def sweep(self, summarise: Callable[[Array], Summary]) -> Summary:
        graph, keys = self._for_each(self._chunks, functools.partial(_summarised, self._decoding, summarise))
        total = Summary()
        self._executor.run([(graph, {add_merge_tree(graph, f"merge-{keys[0][0]}", keys): total.update})])
        return total

    def _for_each(self, chunks: Sequence[Any], function: Callable[[Array], Any]) -> tuple[Graph, list[Any]]:
        graph, name = Graph(), f"statistics-{uuid.uuid4().hex}"
        for number, chunk in enumerate(chunks):
            add_upstream(graph, self._upstream, chunk)
            graph[name, number] = Task((name, number), function, TaskRef(chunk))
        return graph, [(name, number) for number in range(len(chunks))]


def _runs(decoding: Decoding, chunk: Array) -> Iterator[Array]:
    cells = np.asanyarray(chunk).reshape(-1)
    for start in range(0, len(cells), _RUN):
        # Decoding writes into what it is given, and the chunk is not ours.
        values = decoding.decode(cells[start : start + _RUN].copy())[0]
        if (finite := np.isfinite(values)).any():
            yield values if finite.all() else values[finite]


def _sampled(decoding: Decoding, chunk: Array) -> Array:
    return np.concatenate([np.empty(0), *(run[:: len(run) // _SAMPLED_IN_A_RUN + 1] for run in _runs(decoding, chunk))])


def _summarised(decoding: Decoding, summarise: Callable[[Array], Summary], chunk: Array) -> Summary:
    return functools.reduce(Pile.plus, map(summarise, _runs(decoding, chunk)), Pile()).merged()
