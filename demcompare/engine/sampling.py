"""Well-spread windows, or single positions, for what must not cost a whole pass."""

import itertools
import random
from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from demcompare.align.probe import Probes, parts_at, probe_part
from demcompare.align.stack import Block, Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.passes import Analysis
from demcompare.geo.window import Window, spread_points
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.stats.tally import Summary, merge

Data = TypeVar("Data", Stack, Surface)
Value = TypeVar("Value")

_TRIES = 8
"""For each window that is wanted."""
_SCOUTED = 8
"""The windows along each side of a block that is searched for data."""


def _has_all(part: Stack | Surface) -> bool:
    if isinstance(part, Stack):
        return not (any(surface.empty for surface in part.models.values()) or part.selection.nothing)
    return not part.empty


def sample_windows(whole: Data, edge: int, tries: int, halo: int = 0, inset: int = 0) -> Iterator[tuple[Window, Data]]:
    """Distinct windows that have tiles. They depend on the grid and the tiles alone, not on blocks."""
    area = whole.grid.window.padded(-inset, -inset)
    lattice = Window.of(tuple(-(-size // edge) for size in area.shape))

    def cells(span: Window) -> Window:
        return Window(*(end * edge for end in span)).moved(inset, inset).clipped(area)

    spots = (spread_points(tries) * lattice.shape).astype(int).tolist()
    seen = dict.fromkeys(Window(row, row + 1, column, column + 1) for row, column in spots)
    for span in list(seen):
        if _has_all(part := whole.subset(cells(span).padded(halo, halo))):
            yield cells(span), part
    # Even points miss sparse tiles, so these walk down to them through the halves that have any.
    chance = random.Random(0)
    for _ in range(tries if len(seen) < lattice.cells else 0):
        span, part = lattice, whole
        while span.cells > 1:
            halves = [
                (half, part.subset(cells(half).padded(halo, halo)))
                for half in span.halves(by_rows=span.height >= span.width)
            ]
            if not (halves := [half for half in halves if _has_all(half[1])]):
                break
            span, part = chance.choice(halves)
        if span.cells == 1 and span not in seen:
            seen[span] = None
            yield cells(span), part


def summarise_sample(stack: Stack, analysis: Analysis, engine: Engine, edge: int, count: int) -> Summary:
    """Its summary of so many windows, for a run that makes no pass over the whole."""
    windows = itertools.islice(sample_windows(stack, edge, 4 * count, max(analysis.halo)), count)
    return merge(*engine.map(None, [Work(summarise_window, part, (analysis, window)) for window, part in windows]))


def summarise_window(stack: Stack, cache: ChunkCache, analysis: Analysis, window: Window) -> Summary:
    running = analysis.start()
    with Block(stack, window, analysis.halo, cache) as block:
        running.add(block)
    return running.summary()


def first_useful(
    engine: Engine, works: Iterator[Work[Value]], wanted: int, useful: Callable[[Value], bool]
) -> list[Value]:
    """The first so many useful results, without running more work than that takes."""
    results: list[Value] = []
    while len(results) < wanted and (batch := list(itertools.islice(works, wanted - len(results)))):
        results += filter(useful, engine.map(None, batch))
    return results


def sample_of(
    stack: Stack,
    engine: Engine,
    work: Callable[[Window, Stack], Work[Value]],
    useful: Callable[[Value], bool],
    *,
    edge: int,
    wanted: int,
    halo: int,
    inset: int = 0,
) -> list[Value]:
    """The results of up to so many useful windows. Ground that even windows miss, such as a road, is searched for."""
    tried: set[Window] = set()

    def works(windows: Iterator[tuple[Window, Stack]]) -> Iterator[Work[Value]]:
        for window, part in windows:
            if window not in tried:
                tried.add(window)
                yield work(window, part)

    found = first_useful(engine, works(sample_windows(stack, edge, _TRIES * wanted, halo, inset)), wanted, useful)
    area = stack.grid.window.padded(-inset, -inset)
    if len(found) < wanted // 3 and area.cells > 2 * wanted * edge**2:
        windows = ((window, stack.subset(window.padded(halo, halo))) for window in _scouted(stack, engine, area, edge))
        found += first_useful(engine, works(windows), wanted // 2 - len(found), useful)
    return found


def _scouted(stack: Stack, engine: Engine, area: Window, edge: int) -> Iterator[Window]:
    """Windows with selected cells of all models. Blocks are read only as long as more are asked for."""
    works = (Work(_fullest, part, (block, edge)) for block, part in _blocks(stack, area, _SCOUTED * edge))
    while batch := list(itertools.islice(works, 16)):
        for windows in engine.map(None, batch):
            yield from windows


def _blocks(stack: Stack, area: Window, edge: int) -> Iterator[tuple[Window, Stack]]:
    """All that have tiles, in an order that spreads the first ones over the area."""
    chance, pending = random.Random(0), deque([(area, stack)])
    while pending:
        window, part = pending.popleft()
        while _has_all(part := part.subset(window)):
            rows, columns = -(-window.height // edge), -(-window.width // edge)
            if rows * columns == 1:
                yield window, part
                break
            spans = list(Window.of((rows, columns)).halves(by_rows=rows >= columns))
            chance.shuffle(spans)
            window, other = (Window(*(end * edge for end in span)).moved(*window[::2]).clipped(area) for span in spans)
            pending.append((other, part))


def _fullest(stack: Stack, cache: ChunkCache, block: Window, edge: int) -> list[Window]:
    """The two windows of a block that have the most selected cells of all models, if they have any."""
    valid = stack.selection.read(block, cache)
    valid = np.ones(block.shape, bool) if valid is None else valid
    for surface in stack.models.values():
        if valid.any():
            valid &= ~np.isnan(surface.read(block, cache))
    windows = [square.moved(*block[::2]) for square in Window.of(block.shape).squares(edge)]
    counts = {window: np.count_nonzero(valid[window.within(block)]) for window in windows}
    return sorted((window for window in windows if counts[window]), key=lambda window: -counts[window])[:2]


def probe_all(stack: Stack, engine: Engine, columns: Array, rows: Array) -> Probes:
    parts, probes = list(parts_at(stack, columns, rows)), Probes.outside(len(columns), stack.layers)
    works = [Work(probe_part, part, (columns[members], rows[members])) for members, part in parts]
    engine.stream(None, works, lambda index, own: probes.fill(parts[index][0], own))
    return probes
