"""What every analysis is given for points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.io.rasters.chunked import ChunkedReader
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
    numbers: Array
    """A column for each grouping."""

    @classmethod
    def joined(cls, parts: Sequence[PointErrors]) -> PointErrors:
        return cls(*(np.concatenate(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))

    def only(self, chosen: Array | slice) -> PointErrors:
        return PointErrors(*(column[chosen] for column in vars(self).values()))

    def sketch(self, chosen: Array) -> Sketch | None:
        return Sketch.exact(self.dh[chosen], self.tangents[chosen])

    def of_groups(self, groups: Sequence[int]) -> Sketch | None:
        return self.sketch(np.isin(np.arange(NO_SLOPE + 1), groups)[self.groups])

    def chunked_readers(self) -> list[ChunkedReader]:
        return []
