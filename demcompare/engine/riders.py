"""Riders, and the passes that they share.

A rider is whatever needs to see every block: the statistics, a file being written, the search for gross errors. Each
says on which passes it expects to ride, and the plan is those expectations side by side. The run then asks the same
riders for their next steps, makes one pass for all that have any, and goes on until none has.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from demcompare.align.scene import Block
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.engine.passes import Pass, Scenes, Step, of_rider
from demcompare.engine.plan import PlannedPass
from demcompare.engine.writing import Writing
from demcompare.geo.window import Halo, Window
from demcompare.io.output import writers
from demcompare.stats.tally import Summary

_TASKS_WHEN_RESUMABLE = 48
_CELLS_CARRIED = 1 << 24
"""In a task that must keep what it writes until it ends."""


class Rider(Protocol):
    @property
    def expected(self) -> Sequence[str]:
        """What it expects to do on each pass, by the headers alone. Empty text is a pass that it waits out."""

    def next_steps(self) -> Sequence[Step]:
        """Empty while it waits for another rider's result, and when it is done."""

    def receive(self, summary: Summary) -> None:
        """The merged summary of those steps."""


@dataclass
class Once:
    """A rider whose steps ride on the first pass."""

    steps: Callable[[], Sequence[Step]]
    """It may open files, which the pass closes."""
    expected: Sequence[str] = ()
    summary: Summary | None = None

    def next_steps(self) -> Sequence[Step]:
        return self.steps() if self.summary is None else []

    def receive(self, summary: Summary) -> None:
        self.summary = summary


def pass_name(activity: str, purpose: str, earlier: Sequence[str]) -> str:
    name = f"{activity}, {purpose}" if earlier else activity
    repeats = sum(each.startswith(name) for each in earlier)
    return f"{name} {repeats + 1}" if repeats else name


def planned_passes(activity: str, riders: Sequence[Rider], cells: int) -> list[PlannedPass]:
    passes: list[PlannedPass] = []
    for aboard in itertools.zip_longest(*(rider.expected for rider in riders)):
        purposes = list(filter(None, aboard))
        name = pass_name(activity, purposes[0], [each.name for each in passes])
        passes.append(PlannedPass(name=name, riders=purposes, cells=cells))
    return passes


def lay_out(
    scenes: Scenes, halo: Halo, chunk: int | None, workers: int, *, resumable: bool, writes: bool, in_process: bool
) -> Layout:
    storages = [surface.storage() for scene in scenes.scenes for surface in scene.surfaces]
    # Saved parts must fit a later run that has other workers.
    sharing = (1, _TASKS_WHEN_RESUMABLE) if resumable else (workers, 1)
    carried = {"most_cells": _CELLS_CARRIED} if writes and (resumable or not in_process) else {}
    return Layout.sweeping(
        scenes.scenes[0].grid.shape, storages, halo, chunk, *sharing, writers.TILE * writes, **carried
    )


class PassRunner:
    """Makes passes over some scenes, which it cuts into tasks once for each kind of pass."""

    def __init__(
        self, engine: Engine, scenes: Scenes, chunk: int | None, variant: str = "", layout: Layout | None = None
    ) -> None:
        """`variant` tells these scenes from others that the same options and inputs might lead to."""
        self.engine, self.scenes, self._chunk, self._variant = engine, scenes, chunk, variant
        self._layout = layout
        self._writers: dict[str, Callable[[Window, Array], None]] = {}
        self._files = contextlib.ExitStack()
        self.tasks = functools.cache(self._tasks)

    def _tasks(self, halo: Halo, writes: bool) -> list[tuple[Scenes, list[list[Window]]]]:
        engine = self.engine
        place = {"resumable": engine.partial is not None, "in_process": engine.in_process}
        layout = self._layout or lay_out(self.scenes, halo, self._chunk, engine.workers, writes=writes, **place)
        return [(part, layout.blocks(task)) for task, part in layout.tasks(self.scenes)]

    def writing(
        self, name: str, path: Path, content: writers.Content, function: Callable[[Block, Window], Array]
    ) -> Writing:
        """Opens a raster file until the end of the next pass, and gives the step that fills it."""
        if path.suffix.lower() == ".zarr":
            return Writing(name, function, content, self._files.enter_context(writers.zarr_store(path, content)))
        self._writers[name] = self._files.enter_context(writers.geotiff(path, content))
        return Writing(name, function, content)

    def carry(self, activity: str, riders: Sequence[Rider]) -> None:
        """Make passes until every rider is done."""
        names: list[str] = []
        while True:
            with self._files:
                self._writers.clear()
                steps = [(number, step) for number, rider in enumerate(riders) for step in rider.next_steps()]
                if not steps:
                    return
                names.append(pass_name(activity, steps[0][1].name, names))
                writes = any(isinstance(step, Writing) for _, step in steps)
                summary = self.run(Pass(names[-1], steps, Halo.widest(step.halo for _, step in steps), writes))
            for number in dict(steps):
                riders[number].receive(of_rider(summary, number))

    def run(self, one_pass: Pass) -> Summary:
        tasks = self.tasks(one_pass.halo, one_pass.writes)
        writing = [each for each in one_pass.steps if isinstance(each[1], Writing)]

        def works(of: Pass) -> list[Work[Summary]]:
            return [Work(of.summarise, part, (blocks,)) for part, blocks in tasks]

        return self.engine.reduce(
            one_pass.name,
            works(one_pass),
            [cells_of(blocks) for _, blocks in tasks],
            lambda: self.fingerprint(one_pass, [(blocks[0][0], blocks[-1][-1]) for _, blocks in tasks]),
            (lambda tile: self._writers[tile[0]](*tile[1:])) if self._writers else None,
            works(replace(one_pass, steps=writing)) if writing else (),
        )

    def fingerprint(self, one_pass: Pass, more: object) -> str:
        """Of what a pass's summary depends on, beyond the run's identity."""
        summarising = [each for each in one_pass.steps if not isinstance(each[1], Writing)]
        with np.printoptions(threshold=1 << 30, floatmode="unique"):
            return hashlib.sha256(repr((summarising, more, self._variant)).encode()).hexdigest()


def cells_of(rows_of_blocks: Sequence[Sequence[Window]]) -> int:
    return Window.around([*rows_of_blocks[0], *rows_of_blocks[-1]]).cells
