"""Errors at points: all of them at hand while they are few, and else in the summaries that cells go into."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.analyses import regions
from demcompare.analyses.block_errors import Context
from demcompare.analyses.classes import Classes
from demcompare.arrays import Array
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.stats.sketch import Sketch, SketchTable, keys_of
from demcompare.stats.tally import Summary


@dataclass(frozen=True)
class PointErrors:
    """Of points that are used."""

    columns: Array
    rows: Array
    dh: Array
    groups: Array
    tangents: Array
    classes: Array

    @classmethod
    def joined(cls, parts: Sequence[PointErrors]) -> PointErrors:
        return cls(*(np.concatenate(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))

    def only(self, chosen: Array) -> PointErrors:
        return PointErrors(*(column[chosen] for column in vars(self).values()))

    def sketch(self, chosen: Array) -> Sketch | None:
        return Sketch.exact(self.dh[chosen], self.tangents[chosen])

    def of_groups(self, groups: Sequence[int]) -> Sketch | None:
        return self.sketch(np.isin(np.arange(NO_SLOPE + 1), groups)[self.groups])

    def summary(self, context: Context) -> Summary:
        offsets = self.dh - context.centre
        keys, terrain, classes = keys_of(offsets), SketchTable(np.full(NO_SLOPE + 1, context.centre)), Classes(context)
        terrain.add(self.groups, keys, offsets, self.tangents)
        classes.add_values(self.classes, offsets, keys)
        return (
            terrain.summary("terrain")
            | classes.summary()
            | regions.summarise_points(self.columns, self.rows, keys, offsets, context)
        )
