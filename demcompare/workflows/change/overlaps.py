"""How much of each zone counts toward the total, in which a cell counts once however many zones have it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.align.polygons import Runs
from demcompare.arrays import Array, Flags
from demcompare.stats.tally import Tally

_TINY = 1e-300


def sum_overlaps(runs: Runs, dh: Array, area: Array) -> Tally:
    """The columns of `Overlaps`, for the zones of one block."""
    zones = runs.counts
    repeated, void = area * (1 - 1 / np.maximum(zones, 1)), np.isnan(dh)
    sums = [runs.totals(values) for values in (repeated, repeated * void, area * (void & (zones > 1)))]
    return Tally.of(runs.numbers, np.zeros(len(runs.numbers)), np.column_stack(sums))


@dataclass(frozen=True)
class Overlaps:
    """Square metres for each zone. A cell in n zones counts 1/n for each, and the rest of it is repeated."""

    repeated: Array
    repeated_voids: Array
    shared_voids: Array
    """Its voids that another zone has too."""

    @classmethod
    def of(cls, tally: Tally | None, count: int) -> Overlaps:
        table = np.zeros((count, 3))
        if tally is not None:
            table[tally.keys] = tally.sums
        return cls(*table.T)

    def beyond_once(self, on_grid: Array, beyond: Array) -> Array:
        """Zones are taken to overlap beyond the grid as they do on it."""
        return np.asarray(beyond * (1 - self.repeated / np.maximum(on_grid, _TINY)))

    def voids_once(self, voids: Array, union: float, filled: Flags) -> Array:
        """Of each zone's voids on the grid, the area that it fills for the total. `union` is that of all voids."""
        once = np.maximum(voids - self.repeated_voids, 0) * filled
        # What an unfilled zone shares with a filled one is all filled by that.
        reached = min(union - (voids - self.shared_voids)[~filled].sum(), voids[filled].sum())
        spare = voids * filled - once
        return np.asarray(once + spare * np.clip((reached - once.sum()) / max(spare.sum(), _TINY), 0, 1))
