"""Passes over points. One task reads a partition, looks up the DEMs at its points, and summarises them.

A task is given what the headers say it needs: the tiles within its bounds, and the class names that are known so far.
If its points need more, it reports only that, and is run again with it. So a wrong header costs time, never a figure.
"""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.local
import dask.optimization
import numpy as np

from demcompare.align.layers import MOST_CLASSES, ClassValue, too_many_classes
from demcompare.align.probe import Probes, probe, within
from demcompare.align.stack import DEM, Stack
from demcompare.arrays import Array
from demcompare.engine.engine import NO_CHANNEL, Channel, Engine
from demcompare.engine.executors import Submission, Threads
from demcompare.engine.graph import Work
from demcompare.engine.passes import Analysis, Pass, by_rider, of_rider
from demcompare.engine.riders import PassRunner
from demcompare.engine.sampling import probe_all
from demcompare.errors import RunError
from demcompare.io.features.point_source import BATCH, Batch, Partition, PointSource
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.workflows.points.residuals import Lookup, Residuals, class_numbers

_PLACE_BITS = 32
_MOST_LOOKED_INTO, _LOOKED_AT, _PROBED_IN_A_LOOK = 8, 1 << 14, 1 << 10


@dataclass(frozen=True)
class PointBlock:
    """What an analysis is given: a batch of points."""

    batch: Batch
    on_grid: Array
    """For each point, whether it lies on the first DEM's grid."""
    partition: int
    first: int
    """How many points of its partition come before it."""
    first_track: int
    """How many tracks of its partition come before it."""
    seed: int
    """For random draws. No other batch has it."""
    allowance: float
    """The share of a limit on kept rows that this batch may send on."""
    labels: Sequence[ClassValue] | None
    """What the class numbers stand for."""
    look_up: Callable[[], list[Residuals]]
    _made: dict[object, Array] = field(default_factory=dict)

    @functools.cached_property
    def residuals(self) -> list[Residuals]:
        """The points' residuals against each DEM."""
        return self.look_up()

    def once(self, make: Callable[[PointBlock], Array]) -> Array:
        """`make(block)`, worked out once for all analyses that ask for it."""
        if make not in self._made:
            self._made[make] = make(self)
        return self._made[make]

    def keys(self, points: Array) -> Array:
        """The keys of some of its points, by their indices. Keys rise through the source."""
        return (self.partition << _PLACE_BITS) + self.first + points

    def track_keys(self, tracks: Array) -> Array:
        return (self.partition << _PLACE_BITS) + self.first_track + tracks


@dataclass
class PointAnalysis(Analysis):
    """`function(block, *arguments)` gives the summary of each batch. The arguments must tell it from others."""

    title: str
    function: Callable[..., Any] = field(repr=False)
    arguments: tuple[Any, ...] = ()
    sends: bool = False
    """Whether what the function gives is sent to the caller, and no summary."""

    @property
    def purpose(self) -> str:
        return self.title

    def begin(self) -> None:
        self._merged = Summary()

    def add(self, block: Any) -> None:
        value = self.function(block, *self.arguments)
        if self.sends:
            self.channel.send(value)
        else:
            self._merged = merge(self._merged, value)

    def summary(self) -> Summary:
        return self._merged


@dataclass(frozen=True)
class _Task:
    """A partition, and what its points are looked up in."""

    number: int
    partition: Partition
    lookups: Sequence[Lookup]
    labels: Sequence[ClassValue] | None
    adds_labels: bool
    """Only the sole task of a pass may give a number to a class name that it meets."""
    drops_outside: bool
    """A granule spans a good part of an orbit, so most of it is usually far away."""
    allowance_per_record: float
    spread_over: Engine | None
    """Set if the task runs in the calling process, and leaves the reading of rasters to these workers."""

    def chunked_readers(self) -> list[ChunkedReader]:
        return []

    def summarise(self, cache: ChunkCache, one_pass: Pass, looking: bool, channel: Channel) -> Summary:
        running: list[tuple[int, Any]] = [(rider, analysis.start(channel)) for rider, analysis in one_pass.analyses]
        known, grid = self.labels or (), self.lookups[0].stack.grid.window
        numbers = {label: number for number, label in enumerate(known)}
        points, tracks, records, strayed, counts = 0, 0, 0, False, Summary()
        for index, batch in enumerate(self.partition.read(_LOOKED_AT if looking else BATCH)):
            places = [lookup.place(batch.x, batch.y) for lookup in self.lookups]
            if self.drops_outside:
                near = ~np.isfinite(batch.x + batch.y) | within(grid, *places[0])
                batch, places = replace(batch.only(near), outside=int((~near).sum())), [xy[:, near] for xy in places]
            classes = None if batch.classes is None or self.labels is None else class_numbers(batch.classes, numbers)
            if looking:
                some = slice(None, None, len(batch.x) // _PROBED_IN_A_LOOK + 1)
                batch, places = batch.only(some), [xy[:, some] for xy in places]
                classes = None if classes is None else classes[some]
            strayed |= not all(lookup.covers(*xy) for lookup, xy in zip(self.lookups, places, strict=True))
            if complete := not strayed and (self.adds_labels or len(numbers) == len(known)):
                seed, allowance = (self.number << _PLACE_BITS) + index, batch.records * self.allowance_per_record
                labels = None if self.labels is None else tuple(numbers)
                look_up = functools.partial(self._residuals, cache, batch, places, classes)
                on_grid = within(grid, *places[0])
                block = PointBlock(batch, on_grid, self.number, points, tracks, seed, allowance, labels, look_up)
                for _, analysis in running:
                    analysis.add(block)
                del block, look_up
            points, tracks = points + len(batch.x) + batch.outside, tracks + len(batch.track_names)
            counts = merge(counts, {"passed over": Tally.dense(np.array(batch.passed_over))})
            records += batch.records
            channel.advance(min(records, self.partition.records))
            if looking:
                break
        met = {f"label:{json.dumps(label)}": _count(numbers[label]) for label in list(numbers)[len(known) :]}
        if records and not complete:
            return met | {"unfinished": _count(self.number, int(strayed))}
        if len(_sending(one_pass)) == len(one_pass.analyses):
            # A resumed pass has this task's counts already.
            return {}
        return by_rider(running) | met | counts | {"points": _count(self.number, points)}

    def _residuals(
        self, cache: ChunkCache, batch: Batch, places: Sequence[Array], classes: Array | None
    ) -> list[Residuals]:
        def probes(stack: Stack, xy: Array) -> Probes:
            return probe_all(stack, self.spread_over, *xy) if self.spread_over else probe(stack, cache, *xy)

        return [
            lookup.residuals(batch, xy, probes(lookup.stack, xy), classes)
            for lookup, xy in zip(self.lookups, places, strict=True)
        ]


def _sending(one_pass: Pass) -> list[tuple[int, Analysis]]:
    return [(rider, analysis) for rider, analysis in one_pass.analyses if getattr(analysis, "sends", False)]


def _count(key: int, count: int = 1) -> Tally:
    return Tally.of(np.array([key]), np.array([count]))


class _ThisThread(Threads):
    """For tasks that hand work to the run's own executor. In a thread of their own they would not see Ctrl-C."""

    def run(self, submissions: Iterable[Submission]) -> None:
        for graph, receivers in submissions:
            for key, receiver in receivers.items():
                receiver(dask.local.get_sync(dask.optimization.cull(graph, [key])[0], key))


class PartitionRunner(PassRunner):
    """Makes passes over a source of points, with a task for each partition."""

    def __init__(
        self,
        engine: Engine,
        source: PointSource,
        lookups: Sequence[Lookup],
        labels: Sequence[ClassValue] | None,
        variant: object = "",
    ) -> None:
        """The class names in a column are added to `labels` as they are met. With None, that column is left out."""
        super().__init__(engine, lookups[0].stack, None, variant)
        self.source, self.labels, self._lookups = source, labels, lookups
        self._misbounded: set[int] = set()
        self._within = functools.cache(lambda bounds: [lookup.within(bounds) for lookup in lookups])
        self._points = np.zeros(len(source.partitions), np.int64)
        self._receive: Callable[[Any], None] | None = None

    def sending(
        self, name: str, function: Callable[[PointBlock], Any], receive: Callable[[Any], None]
    ) -> PointAnalysis:
        """An analysis for the next pass. A batch may arrive twice, and in any order."""
        self._receive = receive
        return PointAnalysis(name, function, sends=True)

    def ordinals(self, keys: Array) -> Array:
        """The numbers of some points in the whole source, from 1. They are known only after a pass."""
        partitions, places = np.divmod(keys, 1 << _PLACE_BITS)
        return np.asarray((np.cumsum(self._points) - self._points)[partitions] + places + 1)

    def look(self, analysis: PointAnalysis) -> Summary:
        """A first look, at some of the first points of a few partitions."""
        lookups = (self._within(partition.bounds)[0] for partition in self.source.partitions)
        near = [number for number, lookup in enumerate(lookups) if not lookup.stack[DEM].empty]
        chosen = near[:: max(4, math.ceil(len(near) / _MOST_LOOKED_INTO))]
        one_pass = Pass(analysis.title, [(0, analysis)], analysis.halo)

        def attempt(numbers: Sequence[int], again: bool) -> Summary:
            engine, tasks = self._tasks_for(numbers)
            works = [Work(_Task.summarise, task, (one_pass, True, NO_CHANNEL)) for task in tasks]
            return merge(*engine.map(None, works))

        return of_rider(self._finished(attempt, chosen), 0)

    def run(self, one_pass: Pass) -> Summary:
        sending = _sending(one_pass)

        def attempt(numbers: Sequence[int], again: bool) -> Summary:
            engine, tasks = self._tasks_for(numbers, sends=bool(sending))
            sizes = [task.partition.records for task in tasks]

            def works(of: Pass) -> list[Work[Summary]]:
                return [Work(_Task.summarise, task, (of, False)) for task in tasks]

            return engine.reduce(
                f"{one_pass.name}, the rest" if again else one_pass.name,
                works(one_pass),
                [max(size, 1) for size in sizes],
                lambda: self.key(one_pass, numbers, sizes, self.labels),
                self._receive if sending else None,
                works(replace(one_pass, analyses=sending)) if sending else (),
            )

        summary = self._finished(attempt, range(len(self.source.partitions)))
        if points := summary.get("points"):
            self._points[points.keys] = points.counts
        passed_over = summary.get("passed over", _count(0, 0))
        self.source.check_lidar_class(self._points.sum(), passed_over.keys[passed_over.counts > 0].tolist())
        if not self.source.records:
            self.engine.progress.count(int(self._points.sum()))
        return summary

    def _finished(self, attempt: Callable[[Sequence[int], bool], Summary], numbers: Sequence[int]) -> Summary:
        """Runs the tasks, and then those again that lacked tiles or class names."""
        summary = attempt(numbers, False)
        met = {name[6:]: tally.keys[0] for name, tally in summary.items() if name.startswith("label:")}
        if met:
            self.labels = (*(self.labels or ()), *map(json.loads, sorted(met, key=lambda name: (met[name], name))))
            if len(self.labels) > MOST_CLASSES:
                raise too_many_classes("The --class-field column")
        if (unfinished := summary.pop("unfinished", None)) is None:
            return summary
        self._misbounded.update(unfinished.keys[unfinished.counts > 0].tolist())
        rest = attempt(unfinished.keys.tolist(), True)
        if any(name == "unfinished" or name.startswith("label:") for name in rest):
            raise RunError(f"{self.source.name} changed while it was read. Run again.", code="input-changed")
        return merge(summary, rest)

    def _tasks_for(self, numbers: Sequence[int], *, sends: bool = False) -> tuple[Engine, list[_Task]]:
        """The engine to run them on, and the tasks of these partitions."""
        source, here = self.source, self._runs_here(sends)
        # Rows that stay in one process cost little, so there a pass to fetch them again is avoided more widely.
        allowance = (16 if here or self.engine.in_process else 2) / (source.expected_records or 1)
        tasks = [
            _Task(
                number,
                source.partitions[number],
                self._within(None if number in self._misbounded else source.partitions[number].bounds),
                self.labels,
                len(numbers) == 1,
                source.is_altimetry,
                allowance,
                self.engine if here else None,
            )
            for number in numbers
        ]
        return replace(self.engine, executor=_ThisThread(1)) if here else self.engine, tasks

    def _runs_here(self, sends: bool) -> bool:
        """Whether the calling process reads the points, and the workers only the rasters. It is the exception."""
        partitions = self.source.partitions
        # Checkpoints are read in no time, but may lie on thousands of tiles, which one task would read in turn.
        one_small_table = len(partitions) == 1 and not partitions[0].bounds and 0 < partitions[0].records <= BATCH
        # A task would need every chunk of a Dask array within its bounds at once.
        computed = any(lookup.stack.chunked_readers() for lookup in self._lookups)
        # A worker process keeps what it sends until its task ends.
        too_much_to_keep = sends and not all(0 < partition.records <= 2 * BATCH for partition in partitions)
        return one_small_table or computed or (too_much_to_keep and not self.engine.in_process)
