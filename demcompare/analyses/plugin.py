"""What an analysis of errors is, and how a result lists its analyses.

An analysis is one file: the record that it gives, and a class that summarises errors and finalises their merged
summary. A result lists one by having a field for it, `heights: Annotated[Frequencies, Heights]`. That one line has the
analysis run, widens the blocks' halo if need be, and stores its record.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

from demcompare.align.layers import ClassValue
from demcompare.align.stack import Block
from demcompare.analyses.difference import BlockErrors, Difference, PointErrors
from demcompare.arrays import Array
from demcompare.engine.passes import Analysis
from demcompare.records import Record
from demcompare.stats.regions import SparseRegions
from demcompare.stats.sketch import Sketch
from demcompare.stats.tally import Summary

Groups: TypeAlias = Callable[[Sequence[int]], Sketch | None]
"""Gives the sketch of some terrain groups together."""


@dataclass
class ErrorAnalysis(Analysis):
    """An analysis of one model minus another. One that only reads another's summary has `needs` and `finalise`."""

    needs: ClassVar[tuple[type[ErrorAnalysis], ...]] = ()
    """The analyses whose summaries its `finalise` reads too."""
    difference: Difference = field(init=False)

    def of(self, difference: Difference) -> Self:
        """The same analysis, about these errors."""
        bound = copy.copy(self)
        bound.difference = difference
        return bound

    @property
    def as_delivered(self) -> bool:
        return self.difference.as_delivered

    @property
    def is_wanted(self) -> bool:
        """Whether errors are to be summarised for it."""
        return True

    def add(self, block: Block) -> None:
        self.add_errors(block.once(self.difference))

    def add_errors(self, errors: BlockErrors) -> None:
        """Take in the errors of one block."""

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        """Take in some points, with their errors' offsets from the centre and the sketch's keys for those."""

    def finalise(self, measured: Measured) -> Any:
        """Makes the analysis's record from the merged summary."""
        raise NotImplementedError(f"The analysis '{self.name}' has no record of its own.")


Kind = TypeVar("Kind", bound=ErrorAnalysis)


def among(analyses: Iterable[ErrorAnalysis], kind: type[Kind]) -> Kind | None:
    return next((analysis for analysis in analyses if type(analysis) is kind), None)


@dataclass(frozen=True)
class Measured:
    """All that the passes found: the merged summary, and the sketches that several analyses draw on."""

    difference: Difference
    analyses: Sequence[ErrorAnalysis]
    summary: Summary
    overall: Sketch
    groups: Groups
    classes: Mapping[ClassValue, Sketch | None]
    cover: tuple[Sketch | None, Sketch | None]
    """The sketches of open ground and of vegetated ground."""
    exact: bool
    independent: Array | None = None
    """The errors themselves, if they are few and far enough apart to be resampled one by one."""
    grouped: Mapping[str, Mapping[float, Sketch]] = field(default_factory=dict)
    """For each grouping, the groups that have errors, by their numbers."""
    labels: Sequence[ClassValue] | None = None
    """What the numbers of the classes stand for, unless for themselves."""

    def analysis(self, kind: type[Kind]) -> Kind:
        """The run's analysis of this kind, as it was configured."""
        analysis = among(self.analyses, kind)
        assert analysis is not None, kind
        return analysis

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest offset from the centre."""
        moments = self.overall.moments
        shift = moments.centre - self.difference.centre
        return moments.lowest + shift, moments.highest + shift

    def regions(self, table: str) -> SparseRegions:
        return SparseRegions.of(self.summary, self.difference.centre, *self.ends, table)


def _listed(record: type[Record]) -> dict[str, type[ErrorAnalysis]]:
    return {
        name: kind
        for name, info in record.model_fields.items()
        for kind in info.metadata
        if isinstance(kind, type) and issubclass(kind, ErrorAnalysis)
    }


def analyses_of(record: type[Record], *configured: ErrorAnalysis) -> list[ErrorAnalysis]:
    """The analyses that a record's fields list, the configured ones, and all that they need, with their defaults."""

    def with_needs(kinds: Iterable[type[ErrorAnalysis]]) -> list[type[ErrorAnalysis]]:
        return [needed for kind in kinds for needed in (*with_needs(kind.needs), kind)]

    kinds = dict.fromkeys(with_needs([*_listed(record).values(), *map(type, configured)]))
    return [among(configured, kind) or kind() for kind in kinds]


def finalised(record: type[Record], measured: Measured) -> dict[str, Any]:
    """The values of the fields that list an analysis."""
    return {name: measured.analysis(kind).finalise(measured) for name, kind in _listed(record).items()}
