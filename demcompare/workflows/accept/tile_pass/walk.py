"""One task of the pass over the tiles.

It takes tiles that lie together, and the squares of the comparison over them. All that is to be done with them is
sorted by where it lies, and done band by band. So a chunk is decoded once for the checks, the edges and the
comparison, and is dropped a band later. Only the chunks on a task's rim are decoded by another task too.
"""

from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from demcompare.align.lookahead import CELLS_AHEAD
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.stats.tally import Pile, Summary, pack
from demcompare.workflows.accept.tile_pass.squares import Square, Summariser, compacted_errors
from demcompare.workflows.accept.tile_pass.tiling import Lines, centre_of
from demcompare.workflows.accept.tile_pass.visits import Job, Surroundings, Visit, Visited, Visitor

_PACKING_LEVEL = 4


class Walked(NamedTuple):
    visited: list[Visited]
    squares: dict[str, bytes]
    """The small form of each square's summary, by its key."""
    summary: Summary
    """Of all those squares, in full."""


class _Turn(NamedTuple):
    band: int
    job: Job
    owner: Visitor | Summariser
    remembered: int
    """How many turns up to this one read chunks that later ones may need: about those of one band."""


def walk(
    around: Surroundings,
    cache: ChunkCache,
    bands: Lines,
    visits: Sequence[Visit],
    squares: Sequence[Square],
    inspecting: bool,
    cache_bytes: int,
) -> Walked:
    """`inspecting` tells whether any task of this pass visits tiles."""
    cache.most_bytes = cache_bytes
    visitors = [Visitor(visit, around, cache) for visit in visits]
    turns = _in_order(bands, [*visitors, *(Summariser(square, cache, may_fail=inspecting) for square in squares)])
    jobs_left, coming, ahead = Counter(turn.owner for turn in turns), deque(turn.job for turn in turns), 0
    cells_ahead = CELLS_AHEAD * (2 if squares else 1)
    visited = [visitor.finish() for visitor in visitors if visitor not in jobs_left]
    kept, pile, damaged, summarised = {}, Pile(), set[str](), list[Summariser]()
    # Turns are let go as they are taken, and with them all that a finished tile or square held.
    visitors.clear()
    while turns:
        band, job, owner, remembered = turns.popleft()
        while coming and (ahead < cells_ahead or len(coming) > len(turns)):
            ahead += coming[0].box.cells
            coming.popleft().announce()
        job.run()
        cache.next_row(remembered)
        ahead -= job.box.cells
        jobs_left[owner] -= 1
        if isinstance(owner, Visitor) and owner.damaged_tile:
            damaged.add(owner.damaged_tile)
        if not jobs_left[owner]:
            del jobs_left[owner]
            if isinstance(owner, Visitor):
                visited.append(owner.finish())
            else:
                summarised.append(owner)
        if not turns or turns[0].band != band:
            # Only now is it known which of their tiles are damaged.
            while summarised:
                if summary := (done := summarised.pop()).finish(damaged):
                    kept[done.square.key] = pack(compacted_errors(summary), _PACKING_LEVEL)
                    pile = pile.plus(summary)
    return Walked(visited, kept, pile.merged())


def _in_order(bands: Lines, owners: Sequence[Visitor | Summariser]) -> deque[_Turn]:
    jobs = [(job, owner) for owner in owners for job in owner.jobs()]
    if not jobs:
        return deque()
    rows, columns = np.array([centre_of(job.box) for job, _ in jobs]).T
    numbers, widest = np.unique(bands.numbers(rows), return_inverse=True)[1], max(job.box.width for job, _ in jobs)
    # With the bands laid end to end, the job above another lies one band's length before it.
    length = np.ptp(columns) + widest + 1
    places = numbers * length + columns
    order = np.argsort(places, kind="stable")
    remembered = np.arange(1, len(jobs) + 1) - np.searchsorted(places[order], places[order] - length - widest)
    turns = zip(order.tolist(), remembered.tolist(), strict=True)
    return deque(_Turn(int(numbers[index]), jobs[index][0], jobs[index][1], count) for index, count in turns)
