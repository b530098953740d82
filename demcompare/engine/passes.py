"""One pass over a stack, as a task runs it: each block is read once, and handed to every analysis of the pass."""

import copy
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

from demcompare.align.lookahead import Lookahead
from demcompare.align.stack import Block, Stack
from demcompare.arrays import Array
from demcompare.engine.engine import NO_CHANNEL, Channel
from demcompare.geo.window import Halo, Window
from demcompare.io.output.raster import Raster
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.stats.tally import Summary

_MANY_MODELS = 64


@dataclass
class Analysis:
    """Turns blocks into a summary. Its fields are its parameters, among them the names of the models that it reads.

    Each task works on a copy of its own. Summaries all merge in one way, so an analysis never sees tasks, workers or
    `--resume`. Saved work is kept under its repr, which must therefore tell it from any other.
    """

    name: ClassVar[str]
    halo: ClassVar[Halo] = Halo()
    """The cells that it looks at around a block. A block may have more: see `block.halo`."""
    overhangs: ClassVar[bool] = False
    """Whether it answers for cells in the halo after a block, and so needs blocks that have data only there."""
    channel: Channel = field(init=False, repr=False, compare=False)
    """Of a running one, for what is too large to be part of a summary."""

    @property
    def purpose(self) -> str:
        """What a further pass is named after."""
        return self.name

    @property
    def as_delivered(self) -> bool:
        """Whether it looks at the stack's inputs as they were before a correction."""
        return False

    def start(self, channel: Channel = NO_CHANNEL) -> Self:
        running = copy.copy(self)
        running.channel = channel
        running.begin()
        return running

    def begin(self) -> None:
        """Set up what one task sums into."""

    def add(self, block: Block) -> None:
        """Take in one block."""

    def summary(self) -> Summary:
        """Of all that was added. No other analysis of the same rider may have a tally of the same name."""
        return {}


@dataclass(frozen=True)
class Pass:
    name: str
    analyses: Sequence[tuple[int, Analysis]]
    """Each with the number of its rider."""
    halo: Halo
    margin: int = 0
    """Further cells to read after the halo, where a raster is written from the cells around each."""

    def summarise(
        self, stack: Stack, cache: ChunkCache, rows_of_blocks: Sequence[Sequence[Window]], channel: Channel
    ) -> Summary:
        running = [(rider, analysis.start(channel)) for rider, analysis in self.analyses]
        halo, done = Halo(self.halo.before, self.halo.after + self.margin), 0
        overhang = self.halo.after if any(analysis.overhangs for _, analysis in running) else 0
        stages = sorted({analysis.as_delivered for _, analysis in running})
        lookahead = Lookahead(stack, cache, [place.padded(*halo) for row in rows_of_blocks for place in row])
        numbers = itertools.count()
        if len(stack.models) > _MANY_MODELS:
            # No row of their chunks fits in any case, and their summaries need the room.
            cache.most_bytes = cache.most_bytes * 2 // 3
        for row in rows_of_blocks:
            for (place, number), as_delivered in itertools.product(zip(row, numbers, strict=False), stages):
                lookahead.reach(number)
                part = stack.delivered if as_delivered and stack.delivered else stack
                for window in [place] if part is stack else stack.delivered_blocks(place):
                    if not part.touches(window.padded(0, overhang)):
                        continue
                    with Block(part, window, halo, cache, overhang) as block:
                        for _, analysis in running:
                            if analysis.as_delivered == as_delivered:
                                analysis.add(block)
                cache.next_block()
            cache.next_row()
            done += sum(place.cells for place in row)
            channel.advance(done)
        return by_rider(running)


def by_rider(running: Iterable[tuple[int, Analysis]]) -> Summary:
    """Their summaries as one, from which `of_rider` takes each rider's again."""
    summary: Summary = {}
    for rider, analysis in running:
        for name, tally in analysis.summary().items():
            if summary.setdefault(f"{rider}:{name}", tally) is not tally:
                raise ValueError(f"The analysis '{analysis.purpose}' and another both have a tally '{name}'.")
    return summary


def of_rider(summary: Summary, rider: int) -> Summary:
    return {name.partition(":")[2]: tally for name, tally in summary.items() if name.startswith(f"{rider}:")}


@dataclass
class Writing(Analysis):
    """Writes a raster from the blocks of a pass that is made anyway.

    A compressed chunk must be written whole and once, but blocks end a halo short of the chunks' edges, to spare
    decoding. So each block writes its cells moved on by that halo, which it holds too, and tasks are laid out to end on
    the raster's edges.
    """

    name = "writing"
    overhangs = True

    raster: Raster
    values: Callable[[Block, Window], Array] = field(repr=False)
    """Gives the raster's values on any cells that the block holds."""
    margin: int = 0
    """The cells that this takes beyond each one that it gives."""

    def begin(self) -> None:
        self._share = self.raster.share(self.channel.send)

    def add(self, block: Block) -> None:
        moved = Window(*(end and end + block.overhang for end in block.window)).clipped(block.grid.window)
        self._share.add(moved, self.values(block, moved))

    def summary(self) -> Summary:
        return self._share.close()
