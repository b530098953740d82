"""Riders for figures that are exact while the points are few, and come from sketches when they are many."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from demcompare.arrays import Array
from demcompare.engine.passes import Analysis
from demcompare.engine.riders import PassRunner, Rider
from demcompare.stats.tally import Rows, Summary, Tally, lowest
from demcompare.workflows.points.partitions import PartitionRunner, PointAnalysis, PointBlock

Table: TypeAlias = Callable[[PointBlock], tuple[Array, Sequence[Array]]]
"""Gives the indices of the points that have a row, and columns with a value for every point of the batch."""
_SAMPLE, _ALWAYS_SENT = 20_000, 1 << 12


def rows_of(block: PointBlock, points: Array, columns: Sequence[Array], most: int, ranks: Array | None = None) -> Rows:
    """The rows of these points. If they have ranks, only the `most` with the lowest are kept."""
    if ranks is not None:
        chosen = lowest(ranks, most)
        points, ranks = points[chosen], ranks[chosen]
    return Rows.from_columns(block.keys(points), [column[points] for column in columns], most, ranks)


def sample_of(block: PointBlock, points: Array, columns: Sequence[Array], most: int) -> Rows:
    """The points with the lowest random lots are an even sample of all."""
    return rows_of(block, points, columns, most, np.random.default_rng(block.seed).random(len(points)))


def _hold(table: Table, rationed: bool, block: PointBlock, most: int, sampled: bool) -> Summary:
    points, columns = table(block)
    fits = len(points) <= (min(most, max(most * block.allowance, _ALWAYS_SENT)) if rationed else most)
    return {
        "count": Tally.dense(np.array([len(points)])),
        "rows": rows_of(block, points, columns, most) if fits else rows_of(block, points[:0], columns, 0),
        **({"sample": sample_of(block, points, columns, _SAMPLE)} if sampled else {}),
    }


@dataclass
class Holding(Rider):
    """A rider that keeps all rows of a table, if there are no more than `most`.

    Each batch sends only about its share of those, so that a large cloud does not pass through the caller in vain.
    If the rows turn out to be few but were unevenly spread, a further pass fetches them.
    """

    name: str
    table: Table
    most: int
    sampled: bool = False
    count: int | None = field(default=None, init=False)
    rows: Rows | None = field(default=None, init=False)
    """None if there are none, or too many."""
    sample: Rows | None = field(default=None, init=False)

    @property
    def overflows(self) -> bool:
        return self.count is not None and self.count > self.most

    def next_analyses(self, runner: PassRunner) -> list[PointAnalysis]:
        if self.rows or self.count == 0 or self.overflows:
            return []
        hold = functools.partial(_hold, self.table, self.count is None)
        return [PointAnalysis(self.name, hold, (self.most, self.sampled))]

    def receive(self, summary: Summary) -> None:
        self.count = int(summary["count"].counts[0]) if summary else 0
        if self.count:
            rows, self.sample = rows_in(summary, "rows"), rows_in(summary, "sample") if self.sampled else None
            self.rows = rows if len(rows.keys) == self.count else None


def rows_in(summary: Summary, name: str) -> Rows:
    rows = summary[name]
    assert isinstance(rows, Rows)
    return rows


def _sample(table: Table, block: PointBlock) -> Summary:
    return {"sample": sample_of(block, *table(block), _SAMPLE)}


class Sketching(Rider):
    """A rider that stands in for a `Holding` that overflows.

    Sketches need centres, so the rider that fills them is made from a sample of the table: that of a first look, or
    else that of the first pass, which it then waits out.
    """

    def __init__(self, holding: Holding, runner: PartitionRunner, rider_for: Callable[[Rows], Rider]) -> None:
        self._holding, self._rider_for, self._rider = holding, rider_for, None
        few = 0 < runner.source.expected_records <= holding.most
        # A look also finds the usual class names, which several tasks must number alike.
        if not few or len(runner.source.partitions) > 1:
            seen = runner.look(PointAnalysis("first look", functools.partial(_sample, holding.table)))
            if not few and seen and len(seen["sample"].keys):
                self._rider = rider_for(rows_in(seen, "sample"))

    def next_analyses(self, runner: PassRunner) -> Sequence[Analysis]:
        if self._holding.count is not None and not self._holding.overflows:
            return []
        if self._rider is None and self._holding.sample:
            self._rider = self._rider_for(self._holding.sample)
        return self._rider.next_analyses(runner) if self._rider else []

    def receive(self, summary: Summary) -> None:
        assert self._rider is not None
        self._rider.receive(summary)
