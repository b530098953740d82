"""The delivery against the reference: the whole of `compare`, kept square by square.

A redelivered tile cannot be subtracted from the old totals, since the old tile is gone. So the grid is cut into squares
of a few tiles, each square's summary is kept, and a later run reads only the squares that a changed tile reaches.
"""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from demcompare.align.stack import DEM, Stack
from demcompare.analyses.compaction import compacted
from demcompare.analyses.measurement import Exact
from demcompare.analyses.plugin import ErrorAnalysis
from demcompare.analyses.regions import HALVED_FROM
from demcompare.engine.engine import Channel, Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.engine.passes import Pass, of_rider
from demcompare.engine.riders import PassRunner, Rider, cells_of
from demcompare.engine.saved_work import SavedWork, key_of
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.records import Notice, notices_of
from demcompare.stats.tally import Summary, merge, pack, unpack
from demcompare.steps import Run
from demcompare.workflows.accept.inspector import Inspector
from demcompare.workflows.compare.coverage import of_overlap
from demcompare.workflows.compare.run import Comparing

_LEAST_EDGE, _MOST_EDGE = 256, 4096
_MERGED_AT_ONCE = 64
_FEW_SQUARES = 9
"""One changed tile may reach this many squares."""


def _square_edge(windows: Collection[Window]) -> int:
    """A square is two tiles wide: smaller ones would take too much room, and larger ones too much reading again."""
    usual = Counter(max(window.shape) for window in windows).most_common(1)[0][0] if windows else 0
    return int(np.clip(2 ** round(math.log2(2 * usual or 1)), _LEAST_EDGE, _MOST_EDGE))


def _compacted(summary: Summary) -> Summary:
    """Compacts the summary of the first rider, which is that of the errors."""
    return summary | {f"0:{name}": tally for name, tally in compacted(of_rider(summary, 0)).items()}


def _summarise_and_send(
    stack: Stack, cache: ChunkCache, one_pass: Pass, blocks: list[list[Window]], key: str, channel: Channel
) -> Summary:
    summary = one_pass.summarise(stack, cache, blocks, channel)
    channel.send((key, pack(_compacted(summary), 6)))
    return summary


class _KeptSquares(PassRunner):
    versions: Mapping[str, str]
    """The version of each tile, by its name."""
    edge: int
    store: SavedWork
    earlier: SavedWork | None
    squares = reused = 0

    def run(self, one_pass: Pass) -> Summary:
        first = one_pass.analyses[0][1]
        assert isinstance(first, ErrorAnalysis)
        if isinstance(first, Exact):
            return super().run(one_pass)
        centres = first.difference.centre, list(first.difference.group_centres.items())
        self.store.put("centres", json.dumps(centres).encode())
        pending, kept = [], list[Summary]()
        layout = Layout.squares(self.stack.grid.shape, self.edge, one_pass.halo)
        common = key_of(one_pass.analyses, self.stack.confined_to)
        for task, part in layout.tasks(self.stack):
            self.squares += 1
            names = (tile.name for placement in part[DEM].placements for tile in placement.tile_set.tiles)
            key = key_of(common, layout.window(task), [self.versions[name] for name in names])
            if self.earlier is None or (saved := self.earlier.get(key)) is None:
                pending.append((part, layout.blocks(task), key))
                continue
            self.store.put(key, saved, packed=True)
            kept = [*kept, unpack(saved)] if len(kept) < _MERGED_AT_ONCE else [merge(*kept), unpack(saved)]
            self.reused += 1
        fresh = self.engine.reduce(
            one_pass.name,
            [Work(_summarise_and_send, part, (one_pass, blocks, key)) for part, blocks, key in pending],
            [cells_of(blocks) for _, blocks, _ in pending],
            lambda: self.key(one_pass, [key for _, _, key in pending]),
            lambda message: self.store.put(*message, packed=True),
        )
        return merge(*kept, _compacted(fresh)) if kept else fresh


class ComparingDelivery(Comparing):
    halved_from = 8 * HALVED_FROM
    """The summaries are kept, and so must be small beside the data."""

    def keep_in(self, store: SavedWork, earlier: SavedWork | None, inspector: Inspector) -> None:
        """Call this before its steps run. `earlier` is None if its squares are not to be used."""
        self._store, self._had_earlier, self._inspector = store, earlier is not None, inspector
        # The squares' sketches merge only around one centre. If most tiles are new, the old one may be far off.
        few_are_new = 2 * len(inspector.contents.changed) < len(inspector.inspection.delivery.placed)
        self._centres = earlier.get("centres") if earlier and few_are_new else None
        self._earlier = earlier if self._centres else None

    def riders(self, run: Run | None) -> list[Rider]:
        riders = super().riders(run)
        if run and self._centres:
            centre, group_centres = json.loads(self._centres)
            self.errors.difference = replace(self.errors.difference, centre=centre, group_centres=dict(group_centres))
            self.errors.centred = True
        return riders

    def runner(self, engine: Engine) -> PassRunner:
        inspection, versions = self._inspector.inspection, self._inspector.contents.versions
        variant = key_of(*sorted(versions.values()))
        self._runner = runner = _KeptSquares(engine, self.stack(), self.options.chunk, variant)
        runner.versions = {inspection.delivery.tile(number).name: version for number, version in versions.items()}
        runner.edge = _square_edge(inspection.on_compared.values())
        runner.store, runner.earlier = self._store, self._earlier
        return runner

    def coverage(self, run: Run) -> float | None:
        return of_overlap(self.errors.summary)

    @property
    def about_reuse(self) -> list[Notice]:
        message = (
            "The comparison with the reference was made again in full, since tiles all over it, the extent of the "
            "delivery, or --no-report have changed."
        )
        in_vain = self._had_earlier and self._runner.squares > _FEW_SQUARES and not self._runner.reused
        return notices_of({"previous-discarded": message} if in_vain else {})
