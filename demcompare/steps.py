"""The steps that a workflow is a list of.

A step says which passes it makes and what they cost, from headers alone, and can then be run. So the plan, the dry run,
the progress and the names under which work is saved all follow from the list, and are written nowhere else.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from demcompare.align.mapping import Linear
from demcompare.align.stack import Stack
from demcompare.align.surface import Surface
from demcompare.engine import clusters
from demcompare.engine.engine import Engine
from demcompare.engine.layout import Layout
from demcompare.engine.plan import PlannedPass
from demcompare.engine.riders import CELLS_CARRIED, PassRunner, Rider, lay_out, planned_passes
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.io.locations import Location
from demcompare.io.rasters.chunk_cache import MOST_BYTES
from demcompare.options.groups import Planning
from demcompare.results.folder import Outputs

_BYTES_PER_BLOCK_CELL, _BYTES_PER_WRITTEN_CELL = 100, 10


@dataclass(frozen=True)
class Run:
    """What a step works with."""

    engine: Engine
    outputs: Outputs
    closing: ExitStack
    """For what must stay open until the result is made."""

    @property
    def folder(self) -> Path | None:
        """Where to write what belongs in the output folder, if there is one."""
        return self.outputs.staging


@dataclass(frozen=True)
class Cost:
    """Of one pass. The fields are those of a dry run."""

    grid: Grid
    cells: int
    blocks: int
    blocks_with_data: int
    tasks: int
    tiles: int
    bytes_to_read: int
    working_bytes: int
    """What one task holds."""
    points: int | None = None


@dataclass(frozen=True)
class Step:
    doing: str
    """In a few words, for the progress bar: "estimating the correction"."""
    run: Callable[[Run], None]
    passes: Sequence[PlannedPass] = ()
    """None for a step that reads only a few windows."""
    cost: Callable[[], Cost] | None = None


def sweep(
    activity: str,
    options: Planning,
    stack: Callable[[], Stack],
    riders: Callable[[Run | None], Sequence[Rider]],
    runner: Callable[[Engine], PassRunner] | None = None,
    layout: Layout | None = None,
) -> Step:
    """Passes over a stack, until its riders are done.

    Both are asked for twice: now, with no run, for the plan; and when the step begins, since a correction may have
    moved the grid by then. A `runner` may cut the stack in its own way, which `layout` then foretells.
    """
    planned_stack, planned_riders = stack(), riders(None)

    def carry(run: Run) -> None:
        (runner(run.engine) if runner else PassRunner(run.engine, stack(), options.chunk)).carry(activity, riders(run))

    def cost() -> Cost:
        halo = Halo.widest(rider.halo for rider in planned_riders)
        writes = max((rider.writes for rider in planned_riders), default=0)
        threads = options.processes is None and options.scheduler is None and options.cluster is None
        place, workers = {"resumable": options.resume, "in_process": threads}, clusters.planned_workers(options)
        tasks = layout or lay_out(planned_stack, halo, options.chunk, workers, writes=writes, **place)
        return cost_of(replace(planned_stack, delivered=None), tasks, writes)

    return Step(
        activity.lower(), carry, planned_passes(activity, planned_riders, round(planned_stack.overlap_cells)), cost
    )


def cost_of(stack: Stack, layout: Layout | None = None, writes: int = 0) -> Cost:
    """Of reading the stack once, in those tasks or in usual ones. `writes` is the edge of any raster written."""
    layout = layout or Layout.regular(stack.grid.shape, (2048, 2048))
    tasks = list(layout.tasks(stack))
    sizes = [_tile_bytes(surface, (part[name] for _, part in tasks)) for name, surface in stack.models.items()]
    return Cost(
        grid=stack.grid,
        cells=stack.grid.cells,
        blocks=(len(layout.row_edges) - 1) * (len(layout.column_edges) - 1),
        blocks_with_data=sum(_blocks_with_data(part, layout.blocks(task)) for task, part in tasks),
        tasks=len(tasks),
        tiles=sum(map(len, sizes)),
        bytes_to_read=round(sum(sum(of_model.values()) for of_model in sizes)),
        working_bytes=_working_bytes(stack, layout) + (_held_to_write(layout, writes) if writes else 0),
    )


def _blocks_with_data(stack: Stack, rows: list[list[Window]]) -> int:
    placements = [placed for anchor in stack.anchoring if isinstance(anchor, Surface) for placed in anchor.placements]
    if not (placements and all(isinstance(placed.mapping, Linear) and placed.mapping.shift for placed in placements)):
        return sum(stack.touches(block) for row in rows for block in row)
    # The usual case, and a country has a million blocks.
    blocks = np.array(rows).reshape(-1, 1, 4)
    boxes = np.concatenate([placed.tile_set.boxes - np.repeat(placed.mapping.shift or 0, 2) for placed in placements])
    meet = np.asarray((blocks[..., ::2] < boxes[:, 1::2]) & (blocks[..., 1::2] > boxes[:, ::2]))
    return int(np.any(np.all(meet, axis=2), axis=1).sum())


def _tile_bytes(surface: Surface, parts: Iterable[Surface]) -> dict[str, float]:
    """Of each file that one of its parts has, the share that lies on the grid."""
    names = {tile.name for part in parts for placement in part.placements for tile in placement.tile_set.tiles}
    sizes = dict.fromkeys(names, 0.0)
    for placement in surface.placements:
        reach = placement.mapping.reach(surface.grid.window) or Window(0, 0, 0, 0)
        for tile, box in zip(placement.tile_set.tiles, placement.tile_set.boxes.tolist(), strict=True):
            if tile.name in names:
                whole = Location(tile.name).size() or tile.stored.cells * tile.decoding.stored.itemsize
                sizes[tile.name] += whole * Window(*box).clipped(reach).cells / tile.stored.cells
    return sizes


def _held_to_write(layout: Layout, edge: int) -> int:
    """A task keeps a row of packed tiles, or on a worker process all chunks of a GeoTIFF."""
    first = layout.window(Window(0, 1, 0, 1))
    return _BYTES_PER_WRITTEN_CELL * min(first.cells, max(CELLS_CARRIED, edge * first.width))


def _working_bytes(stack: Stack, layout: Layout) -> int:
    first = layout.window(Window(0, 1, 0, 1))
    block = [int(np.diff(edges).max()) + sum(layout.halo) for edges in (layout.row_edges, layout.column_edges)]
    cache = 0.0
    for surface in stack.models.values():
        storage = surface.storage()
        rows = 6 * first.height if storage.computed else block[0] + 2 * storage.read_shape[0]
        held = rows * (first.width + 2 * storage.read_shape[1]) * storage.source_cells_per_cell * surface.dtype.itemsize
        cache += held if storage.computed else min(held, MOST_BYTES)
    return round(cache + math.prod(block) * _BYTES_PER_BLOCK_CELL)
