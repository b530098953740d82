"""The delivery against the reference: the whole of `compare`, kept square by square.

A redelivered tile cannot be subtracted from the old totals, since the old tile is gone. So the grid is cut into squares
of a few tiles, each square's summary is kept, and a later run reads only the squares that a changed tile reaches.

The squares are summarised in the pass that inspects the tiles, before it is known which are damaged. A square's key
names its tiles, so the comparison of the sound tiles then finds which summaries it can use, and makes the others.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from demcompare.align.stack import Stack
from demcompare.analyses.measurement import Exact
from demcompare.analyses.plugin import ErrorAnalysis
from demcompare.analyses.regions import HALVED_FROM
from demcompare.engine.engine import Engine, RunningTotal
from demcompare.engine.layout import Layout
from demcompare.engine.passes import Pass
from demcompare.engine.riders import PassRunner, Rider
from demcompare.engine.saved_work import SavedWork, key_of
from demcompare.geo.window import Halo
from demcompare.records import Notice, notices_of
from demcompare.stats.tally import Pile, Summary, merge, unpack
from demcompare.steps import Run
from demcompare.workflows.accept.tile_pass.inspector import Inspector
from demcompare.workflows.accept.tile_pass.shares import Sharing
from demcompare.workflows.accept.tile_pass.squares import SQUARES, Square, compacted_errors, number_of, tile_names
from demcompare.workflows.accept.tile_pass.tiling import box_on, scaled
from demcompare.workflows.compare.coverage import of_overlap
from demcompare.workflows.compare.run import ACTIVITY, Comparing

_MOST_EDGE, _BLOCK_SHAPE = 4096, (512, 1024)
"""Of a square and of a block, in cells of the comparison."""
_RESAMPLING_REACH = 3
"""The cells of a tile that are read beyond those that a block lies on."""
_CENTRES = "centres"
_FEW_SQUARES = 9
"""One changed tile may reach this many squares."""


def _layout(sharing: Sharing, shape: tuple[int, int], halo: Halo) -> Layout:
    """A task of it is a square. Its halo ends where a tile ends, so it needs no tile that is inspected later."""
    squares, blocks, edges, firsts = sharing.squares, sharing.blocks, [], []
    lag = halo.after + math.ceil(_RESAMPLING_REACH / sharing.coarseness)
    for axis, size in enumerate(shape):
        start, stop = sharing.compared[2 * axis : 2 * axis + 2]
        ends = (round((line - start) * size / (stop - start)) for line in squares[axis].between(start, stop))
        of_squares = _divided([0, *(end - lag for end in ends if end > lag), size], _MOST_EDGE)
        block = blocks[axis].period / len(blocks[axis].first) / sharing.coarseness
        edges.append(_divided(of_squares, min(block, _BLOCK_SHAPE[axis])))
        firsts.append(np.searchsorted(edges[-1], of_squares).tolist())
    return Layout(edges[0], edges[1], firsts[0], firsts[1], halo)


def _divided(edges: list[int], about: float) -> list[int]:
    spans = itertools.pairwise(edges)
    parts = (np.linspace(start, stop, max(round((stop - start) / about), 1) + 1) for start, stop in spans)
    return sorted({round(edge) for part in parts for edge in part.tolist()})


class KeptSquares:
    """The summary of one pass, from the squares that an earlier run kept and those that this one makes."""

    def __init__(self, squares: list[Square], total: RunningTotal, store: SavedWork, earlier: SavedWork | None) -> None:
        """`total` may have some of the squares already, but no others."""
        self._total, self._store, self._kept = total, store, Pile()
        self.count, self.reused = len(squares), 0
        self._pending, done = dict[str, Square](), _squares_in(total.summary)
        for square in (square for square in squares if number_of(square.key) not in done):
            if earlier is None or (saved := earlier.get(square.key)) is None:
                self._pending[square.key] = square
            else:
                store.put(square.key, saved, packed=True)
                self._kept, self.reused = self._kept.plus(unpack(saved)), self.reused + 1

    @property
    def pending(self) -> list[Square]:
        return list(self._pending.values())

    def receive(self, squares: Mapping[str, bytes], summary: Summary) -> None:
        for key, packed in squares.items():
            self._store.put(key, packed, packed=True)
            del self._pending[key]
        self._total.add((), summary)

    @property
    def summary(self) -> Summary:
        assert not self._pending
        return merge(self._kept.merged(), compacted_errors(self._total.summary)) if self.reused else self._total.summary


def _squares_in(summary: Summary) -> set[int]:
    return set(summary[SQUARES].keys.tolist()) if SQUARES in summary else set()


class Keeping(NamedTuple):
    """What the comparisons of one run share. It has a second if a tile proves damaged."""

    run: Run
    store: SavedWork
    earlier: SavedWork | None
    inspector: Inspector
    totals: dict[str, RunningTotal]
    """Of the squares that this run has made, by the name of their pass."""

    def total_of(self, name: str, squares: Sequence[Square]) -> RunningTotal:
        """The total of a pass, with as many of these squares as were made before, and no others."""
        wanted = {number_of(square.key) for square in squares}

        def holds(summary: Summary) -> bool:
            return _squares_in(summary) <= wanted

        if name not in self.totals:
            total = RunningTotal(self.run.engine.resumption, name, lambda: SQUARES, 0, holds)
            self.totals[name] = self.run.closing.enter_context(contextlib.closing(total))
        elif not holds(self.totals[name].summary):
            # A square had read only sound parts of a damaged tile, and nothing can be subtracted.
            self.totals[name].clear()
        return self.totals[name]


class _BySquares(PassRunner):
    def __init__(self, keeping: Keeping, stack: Stack, chunk: int | None, *, reuses: bool) -> None:
        inspector, versions = keeping.inspector, keeping.inspector.contents.versions
        super().__init__(keeping.run.engine, stack, chunk, key_of(*sorted(versions.values())))
        self._keeping, self._earlier = keeping, keeping.earlier if reuses else None
        self._versions = {inspector.inspection.delivery.tile(tile).name: version for tile, version in versions.items()}
        self.passes: dict[str, KeptSquares] = {}
        """By the key of their analyses."""

    def run(self, one_pass: Pass) -> Summary:
        if isinstance(one_pass.analyses[0][1], Exact):
            return super().run(one_pass)
        squares = self.squares_of(one_pass)
        self._keeping.inspector.make_pass(one_pass.name, self.engine, self._keeping.store, squares, {})
        return squares.summary

    def squares_of(self, one_pass: Pass) -> KeptSquares:
        first, store = one_pass.analyses[0][1], self._keeping.store
        assert isinstance(first, ErrorAnalysis)
        store.put(_CENTRES, json.dumps((first.difference.centre, [*first.difference.group_centres.items()])).encode())
        if (common := key_of(one_pass.analyses, self.stack.confined_to)) not in self.passes:
            squares = list(self._cut(one_pass, common))
            total = self._keeping.total_of(one_pass.name, squares)
            self.passes[common] = KeptSquares(squares, total, store, self._earlier)
        return self.passes[common]

    def _cut(self, one_pass: Pass, common: str) -> Iterator[Square]:
        grid, inspector = self.stack.grid, self._keeping.inspector
        frame, sharing = inspector.inspection.delivery.frame, inspector.sharing
        layout = _layout(sharing, grid.shape, one_pass.halo)
        for task, part in layout.tasks(self.stack):
            window, blocks = layout.window(task), [block for row in layout.blocks(task) for block in row]
            box = box_on(frame, grid.cut(window)) or scaled(window, grid.window, sharing.compared)
            key = key_of(common, window, [self._versions[name] for name in tile_names(part)])
            yield Square(key, box, blocks, one_pass, part)


class ComparingDelivery(Comparing):
    halved_from = 8 * HALVED_FROM
    """The summaries are kept, and so must be small beside the data."""

    def keep_in(self, keeping: Keeping) -> None:
        """Call this before any square is summarised."""
        inspector = keeping.inspector
        # A rule may need slope classes that are finer than they are kept.
        earlier = None if any(rule.slopes for rule in self.rules) else keeping.earlier
        # The squares' sketches merge only around one centre. If most tiles are new, the old one may be far off.
        few_are_new = 2 * len(inspector.contents.changed) < len(inspector.inspection.delivery.placed)
        self._centres = earlier.get(_CENTRES) if earlier and few_are_new else None
        self._keeping, self._had_earlier = keeping, earlier is not None
        self._runner = _BySquares(keeping, self.stack(), self.options.chunk, reuses=self._centres is not None)

    def squares_to_ride(self) -> KeptSquares:
        """Those of its first pass, for the inspection to take along."""
        first = self._runner.next_pass(ACTIVITY, [*self.riders(self._keeping.run), self._checks])
        assert first is not None
        squares = self._runner.squares_of(first)
        self._centres = self._keeping.store.get(_CENTRES)
        return squares

    def riders(self, run: Run | None) -> list[Rider]:
        riders = super().riders(run)
        if run and self._centres:
            centre, group_centres = json.loads(self._centres)
            self.errors.difference = replace(self.errors.difference, centre=centre, group_centres=dict(group_centres))
            self.errors.centred = True
        return riders

    def runner(self, engine: Engine) -> PassRunner:
        return self._runner

    def coverage(self, run: Run) -> float | None:
        return of_overlap(self.errors.summary)

    @property
    def about_reuse(self) -> list[Notice]:
        message = (
            "The comparison with the reference was made again in full, since tiles all over it, the extent of the "
            "delivery, or --no-report have changed."
        )
        passes = self._runner.passes.values()
        in_vain = self._had_earlier and any(made.count > _FEW_SQUARES and not made.reused for made in passes)
        return notices_of({"previous-discarded": message} if in_vain else {})
