"""What an analysis is, and how a result lists its analyses.

An analysis is one file: the record that it gives, and a class that summarises blocks and finalises their merged
summary. Summaries are tables that all merge in one way, so an analysis never sees tasks, workers or `--resume`.

A result lists an analysis by having a field for it, `heights: Annotated[Frequencies, Heights]`. That one line has the
analysis run, widens the blocks' halo if need be, and stores its record.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

from demcompare.align.layers import ClassValue
from demcompare.align.scene import Block
from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.context import Context
from demcompare.analyses.points import PointErrors
from demcompare.arrays import Array
from demcompare.engine.engine import Channel
from demcompare.geo.window import Halo
from demcompare.records import Record
from demcompare.stats.regions import SparseRegions
from demcompare.stats.sketch import Sketch, keys_of
from demcompare.stats.tally import Summary

Groups: TypeAlias = Callable[[Sequence[int]], Sketch | None]
"""Gives the sketch of some terrain groups together."""


@dataclass(frozen=True)
class Measured:
    """All that the passes found: the merged summary, and the sketches that several analyses draw on."""

    context: Context
    summary: Summary
    overall: Sketch
    groups: Groups
    classes: Mapping[ClassValue, Sketch | None]
    cover: tuple[Sketch | None, Sketch | None]
    """Open ground, and vegetated."""
    exact: bool
    independent: Array | None = None
    """The errors themselves, if they are few and far enough apart to be resampled one by one."""
    grouped: Mapping[str, Mapping[float, Sketch]] = field(default_factory=dict)
    """For each grouping, the groups that have errors, by their numbers."""
    labels: Sequence[ClassValue] | None = None
    """What the numbers of the classes stand for, unless for themselves."""

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest offset from the context's centre."""
        moments = self.overall.moments
        shift = moments.centre - self.context.centre
        return moments.lowest + shift, moments.highest + shift

    def regions(self, table: str) -> SparseRegions:
        return SparseRegions.of(self.summary, self.context.centre, *self.ends, table)


class Analysis:
    """One is made for each task. One that only reads another's summary needs nothing but `needs` and `finalise`."""

    name: ClassVar[str]
    halo: ClassVar[Halo] = Halo()
    """The cells that it looks at around a block. A block may have more: see `errors.block.halo`."""
    needs: ClassVar[tuple[type[Analysis], ...]] = ()
    """The analyses whose summaries its `finalise` reads too."""

    def __init__(self, context: Context) -> None:
        self.context = context

    @classmethod
    def is_wanted(cls, context: Context) -> bool:
        """Whether blocks are to be summarised for it."""
        return True

    def add(self, errors: BlockErrors) -> None:
        """Take in one block."""

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        """Take in some points, with their errors' offsets from the centre and the sketch's keys for those."""

    def summary(self) -> Summary:
        """Of all that was added. No other analysis may have a tally of the same name."""
        return {}

    @classmethod
    def finalise(cls, measured: Measured) -> Any:
        """Its record."""
        raise NotImplementedError(f"The analysis '{cls.name}' has no record of its own.")


def _listed(record: type[Record]) -> dict[str, type[Analysis]]:
    return {
        name: each
        for name, info in record.model_fields.items()
        for each in info.metadata
        if isinstance(each, type) and issubclass(each, Analysis)
    }


def analyses_of(record: type[Record], *more: type[Analysis]) -> tuple[type[Analysis], ...]:
    """Those that its fields list, these others, and all that they need."""

    def with_needs(kinds: Iterable[type[Analysis]]) -> list[type[Analysis]]:
        return [each for kind in kinds for each in (*with_needs(kind.needs), kind)]

    return tuple(dict.fromkeys(with_needs([*_listed(record).values(), *more])))


def finalised(record: type[Record], measured: Measured) -> dict[str, Any]:
    """The values of the fields that list an analysis."""
    return {name: kind.finalise(measured) for name, kind in _listed(record).items()}


@dataclass(frozen=True)
class Summarising:
    """The step of a pass that runs some analyses, on blocks or on points."""

    name: str
    context: Context
    analyses: Sequence[type[Analysis]]
    scene: int = 0

    @property
    def halo(self) -> Halo:
        return Halo.widest(kind.halo for kind in self.analyses)

    def start(self, channel: Channel | None = None) -> _Running:
        return _Running(self.context, [kind(self.context) for kind in self.analyses if kind.is_wanted(self.context)])


@dataclass(frozen=True)
class _Running:
    context: Context
    analyses: Sequence[Analysis]

    def add(self, block: Block) -> None:
        errors = BlockErrors(block, self.context)
        for analysis in self.analyses:
            analysis.add(errors)

    def add_points(self, errors: PointErrors) -> None:
        offsets = errors.dh - self.context.centre
        keys = keys_of(offsets)
        for analysis in self.analyses:
            analysis.add_points(errors, offsets, keys)

    def summary(self) -> Summary:
        summary: Summary = {}
        for analysis in self.analyses:
            own = analysis.summary()
            if taken := own.keys() & summary.keys():
                raise ValueError(f"The analysis '{analysis.name}' and another both have a tally '{taken.pop()}'.")
            summary |= own
        return summary
