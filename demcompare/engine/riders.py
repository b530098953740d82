"""Riders, and the passes that they share.

A rider is whatever needs to see every block: the statistics, a file being written, the search for gross errors. Each
says on which passes it expects to ride, and the plan is those expectations side by side. The run then asks the same
riders for their next analyses, makes one pass for all that have any, and goes on until none has.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from demcompare.align.stack import Stack
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.engine.passes import Analysis, Pass, Writing, of_rider
from demcompare.engine.plan import PlannedPass
from demcompare.engine.saved_work import key_of
from demcompare.engine.writing import reduce_writing
from demcompare.geo.window import Halo, Window
from demcompare.stats.tally import Summary

_TASKS_WHEN_RESUMABLE = 48
CELLS_CARRIED = 1 << 24
"""In a task that must keep what it writes until it ends."""


class Rider:
    halo = Halo()
    """The widest of its analyses', for the dry run."""
    writes = 0
    """The edge of any raster that it writes, for the dry run."""

    @property
    def expected(self) -> Sequence[str]:
        """What it expects to do on each pass, by the headers alone. Empty text is a pass that it waits out."""
        return ()

    def next_analyses(self, runner: PassRunner) -> Sequence[Analysis]:
        """Empty while it waits for another rider's result, and when it is done."""
        raise NotImplementedError

    def receive(self, summary: Summary) -> None:
        """The merged summary of those analyses."""


@dataclass
class Once(Rider):
    """A rider whose analyses need one pass. They are made when the pass begins, from what earlier steps have found."""

    purpose: str
    analyses: Callable[[PassRunner], Sequence[Analysis]]
    halo: Halo = field(default_factory=Halo)
    writes: int = 0
    summary: Summary = field(default_factory=dict, init=False)
    done: bool = field(default=False, init=False)

    @property
    def expected(self) -> list[str]:
        return [self.purpose]

    def next_analyses(self, runner: PassRunner) -> Sequence[Analysis]:
        return [] if self.done else self.analyses(runner)

    def receive(self, summary: Summary) -> None:
        self.summary, self.done = summary, True


def pass_name(activity: str, purpose: str, earlier: Sequence[str]) -> str:
    name = f"{activity}, {purpose}" if earlier else activity
    repeats = sum(other.startswith(name) for other in earlier)
    return f"{name} {repeats + 1}" if repeats else name


def planned_passes(activity: str, riders: Sequence[Rider], cells: int) -> list[PlannedPass]:
    passes: list[PlannedPass] = []
    for aboard in itertools.zip_longest(*(rider.expected for rider in riders)):
        purposes = list(dict.fromkeys(filter(None, aboard)))
        name = pass_name(activity, purposes[0], [planned.name for planned in passes])
        passes.append(PlannedPass(name=name, riders=purposes, cells=cells))
    return passes


def lay_out(
    stack: Stack, halo: Halo, chunk: int | None, workers: int, *, resumable: bool, writes: int, in_process: bool
) -> Layout:
    storages = [surface.storage() for part in (stack, stack.delivered) if part for surface in part.models.values()]
    # Saved parts must fit a later run that has other workers.
    sharing = (1, _TASKS_WHEN_RESUMABLE) if resumable else (workers, 1)
    carried = {"most_cells": CELLS_CARRIED} if writes and (resumable or not in_process) else {}
    return Layout.sweeping(stack.grid.shape, storages, halo, chunk, *sharing, writes, **carried)


class PassRunner:
    """Makes passes over a stack, which it cuts into tasks once for each kind of pass."""

    def __init__(
        self, engine: Engine, stack: Stack, chunk: int | None, variant: object = "", layout: Layout | None = None
    ) -> None:
        """`variant` tells this stack from others that the same options and inputs might lead to."""
        self.engine, self.stack, self._chunk, self._variant = engine, stack, chunk, variant
        self._layout = layout
        self.tasks = functools.cache(self._tasks)

    def _tasks(self, halo: Halo, writes: int, margin: int = 0) -> list[tuple[Stack, list[list[Window]]]]:
        engine = self.engine
        place = {"resumable": engine.resumption is not None, "in_process": engine.in_process}
        layout = self._layout or lay_out(self.stack, halo, self._chunk, engine.workers, writes=writes, **place)
        layout = replace(layout, halo=(layout.halo[0], layout.halo[1] + margin))
        return [(part, layout.blocks(task)) for task, part in layout.tasks(self.stack)]

    def carry(self, activity: str, riders: Sequence[Rider]) -> None:
        """Make passes until every rider is done."""
        names: list[str] = []
        while one_pass := self.next_pass(activity, riders, names):
            names.append(one_pass.name)
            summary = self.run(one_pass)
            for number in dict(one_pass.analyses):
                riders[number].receive(of_rider(summary, number))

    def next_pass(self, activity: str, riders: Sequence[Rider], earlier: Sequence[str] = ()) -> Pass | None:
        """None if every rider is done. `earlier` are the names of the passes so far."""
        aboard = [(number, analysis) for number, rider in enumerate(riders) for analysis in rider.next_analyses(self)]
        if not aboard:
            return None
        halo = Halo.widest(analysis.halo for _, analysis in aboard)
        margin = max(analysis.margin if isinstance(analysis, Writing) else 0 for _, analysis in aboard)
        return Pass(pass_name(activity, aboard[0][1].purpose, earlier), aboard, halo, margin)

    def run(self, one_pass: Pass) -> Summary:
        rasters = [analysis.raster for _, analysis in one_pass.analyses if isinstance(analysis, Writing)]
        tasks = self.tasks(one_pass.halo, max((raster.edge for raster in rasters), default=0), one_pass.margin)
        return reduce_writing(
            self.engine,
            one_pass.name,
            [Work(one_pass.summarise, part, (blocks,)) for part, blocks in tasks],
            [cells_of(blocks) for _, blocks in tasks],
            lambda: self.key(one_pass, [(blocks[0][0], blocks[-1][-1]) for _, blocks in tasks]),
            rasters,
        )

    def key(self, one_pass: Pass, *more: object) -> str:
        """Of what a pass's summary depends on, beyond the run's identity."""
        with np.printoptions(threshold=1 << 30, floatmode="unique"):
            return key_of(one_pass.analyses, more, self._variant)


def cells_of(rows_of_blocks: Sequence[Sequence[Window]]) -> int:
    return Window.around([*rows_of_blocks[0], *rows_of_blocks[-1]]).cells
