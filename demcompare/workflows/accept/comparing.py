"""The comparison with the reference, in squares whose summaries are kept.

A redelivered tile cannot be subtracted from the old totals, since the old tile is gone. So the grid is cut into squares
of a few tiles, each square's summary is kept, and a later run reads only the squares that a changed tile reaches.
"""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from demcompare.align.scene import Scene
from demcompare.analyses.compaction import compacted
from demcompare.analyses.first_look import first_look
from demcompare.analyses.plugin import Summarising
from demcompare.engine.engine import Channel, Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.engine.passes import Pass, Scenes, of_rider
from demcompare.engine.riders import PassRunner, cells_of
from demcompare.geo.window import Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.lifecycle import Run
from demcompare.records import Notice
from demcompare.stats.packing import pack, unpack
from demcompare.stats.tally import Summary, merge
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.inspecting import Inspector
from demcompare.workflows.accept.state import Store, key_of
from demcompare.workflows.compare import coverage
from demcompare.workflows.compare.finishing import finish
from demcompare.workflows.compare.planning import PlannedComparison
from demcompare.workflows.compare.result import Comparison
from demcompare.workflows.compare.riders import ACTIVITY

_LEAST_EDGE, _MOST_EDGE = 256, 4096
_MERGED_AT_ONCE = 64
_FEW_SQUARES = 9
"""One changed tile may reach them all."""


def _square_edge(windows: Collection[Window]) -> int:
    """Two tiles wide: smaller squares would take too much room, and larger ones too much reading again."""
    usual = Counter(max(window.shape) for window in windows).most_common(1)[0][0] if windows else 0
    return int(np.clip(2 ** round(math.log2(2 * usual or 1)), _LEAST_EDGE, _MOST_EDGE))


def _summarise_and_send(
    scenes: Scenes, cache: ChunkCache, one_pass: Pass, blocks: list[list[Window]], key: str, channel: Channel
) -> Summary:
    summary = one_pass.summarise(scenes, cache, blocks, channel)
    channel.send((key, pack(compacted(of_rider(summary, 0)), 6)))
    return summary


class KeptSquares(PassRunner):
    def __init__(
        self,
        engine: Engine,
        scene: Scene,
        chunk: int | None,
        edge: int,
        versions: Mapping[str, str],
        store: Store,
        earlier: Store | None,
    ) -> None:
        """`versions` are by the tiles' names."""
        super().__init__(engine, Scenes.of(scene), chunk, key_of(*sorted(versions.values())))
        self._edge, self._versions, self._store, self._earlier = edge, versions, store, earlier
        self.squares = self.reused = 0
        self.centres: tuple[float, list[tuple[str, float]]] = (0.0, [])
        """That the kept sketches are around: the overall one, and each group's."""

    def run(self, one_pass: Pass) -> Summary:
        ((_, step),) = one_pass.steps
        if (context := cast(Summarising, step).context).refinement is not None:
            return super().run(one_pass)
        self.centres = context.centre, list(context.group_centres.items())
        scene, pending, kept = self.scenes.scenes[0], [], list[Summary]()
        layout, common = Layout.squares(scene.grid.shape, self._edge, one_pass.halo), key_of(step, scene.confined_to)
        for task, part in layout.tasks(self.scenes):
            self.squares += 1
            names = (tile.name for each in part.scenes[0].dem.placements for tile in each.tile_set.tiles)
            key = key_of(common, layout.window(task), [self._versions[name] for name in names])
            if self._earlier is None or (saved := self._earlier.get(key)) is None:
                pending.append((part, layout.blocks(task), key))
                continue
            self._store.put(key, saved)
            kept = [*kept, unpack(saved)] if len(kept) < _MERGED_AT_ONCE else [merge(*kept), unpack(saved)]
            self.reused += 1
        fresh = self.engine.reduce(
            one_pass.name,
            [Work(_summarise_and_send, part, (one_pass, blocks, key)) for part, blocks, key in pending],
            [cells_of(blocks) for _, blocks, _ in pending],
            lambda: self.fingerprint(one_pass, [key for _, _, key in pending]),
            lambda message: self._store.put(*message),
        )
        if not kept:
            return fresh
        return {f"0:{name}": tally for name, tally in merge(*kept, compacted(of_rider(fresh, 0))).items()}


def compare_delivery(
    planned: PlannedComparison, inspector: Inspector, delivery: Delivery, run: Run, store: Store, earlier: Store | None
) -> tuple[Comparison, list[Notice]]:
    """`earlier` is None if its squares are not to be used."""
    options, scene, riders = planned.options, planned.pair.scene, planned.riders
    errors = riders.errors
    errors.context = replace(errors.context, kept=True)
    # The squares' sketches merge only around one centre. If most tiles are new, the old one may be far off.
    saved = earlier.get("centres") if earlier and 2 * len(inspector.contents.changed) < len(delivery.placed) else None
    if saved:
        centre, group_centres = json.loads(saved)
        errors.context = replace(errors.context, centre=centre, group_centres=dict(group_centres))
    else:
        errors.context = first_look(scene, run.engine, errors.context)
    versions = {delivery.tile(number).name: version for number, version in inspector.contents.versions.items()}
    edge = _square_edge(inspector.on_grid.values())
    runner = KeptSquares(run.engine, scene, options.chunk, edge, versions, store, earlier if saved else None)
    runner.carry(ACTIVITY, riders.all)
    store.put("centres", json.dumps(runner.centres).encode())
    message = (
        "The comparison with the reference was made again in full, since tiles all over it, the extent of the "
        "delivery, or --no-report have changed."
    )
    notices = (
        [Notice(code="previous-discarded", message=message)]
        if earlier and runner.squares > _FEW_SQUARES and not runner.reused
        else []
    )
    return finish(planned, planned.pair, riders, run, {"coverage": coverage.of_overlap(errors.summary)}), notices
