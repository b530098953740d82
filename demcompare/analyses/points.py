"""What every analysis is given for points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.stats.sketch import Sketch


@dataclass(frozen=True)
class PointErrors:
    """Of points that are used."""

    columns: Array
    rows: Array
    dh: Array
    groups: Array
    tangents: Array
    classes: Array
    tracks: Array
    """For altimetry, the key of each one's track."""
    numbers: Array
    """A column for each grouping."""

    @classmethod
    def of(cls, table: Sequence[Array] | Array) -> PointErrors:
        """From the columns of a table, in the order of the fields."""
        columns, rows, dh, groups, tangents, classes, tracks, *numbers = table
        narrow = groups.astype(np.uint16, copy=False), tangents.astype(np.float32, copy=False)
        return cls(columns, rows, dh, *narrow, classes, tracks.astype(np.int64), np.reshape(numbers, (-1, len(dh))).T)

    def sketch(self, chosen: Array) -> Sketch | None:
        return Sketch.exact(self.dh[chosen], self.tangents[chosen])

    def of_groups(self, groups: Sequence[int]) -> Sketch | None:
        return self.sketch(np.isin(np.arange(NO_SLOPE + 1), groups)[self.groups])


def by_group(groups: Array, values: Array) -> dict[int, Array]:
    """The values of each group, in their order."""
    order = np.argsort(groups, kind="stable")
    numbers, firsts = np.unique(groups[order].astype(np.int64), return_index=True)
    return dict(zip(numbers.tolist(), np.split(values[order], firsts[1:]), strict=False))
