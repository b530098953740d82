"""The further pass, which looks into the bins that decide the overall quantiles."""

import numpy as np

from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Analysis
from demcompare.analyses.points import PointErrors
from demcompare.arrays import Array
from demcompare.kernels.errors import pick
from demcompare.stats.tally import Summary

_MOST_HELD = 1 << 21


class Exact(Analysis):
    name = "exact quantiles"

    def __init__(self, context: Context) -> None:
        assert context.refinement is not None
        self._refinement = context.refinement
        self._wanted = context.refinement.wanted_keys()
        self._held = [np.empty(0)]
        self._tally = self._refinement.tally(np.empty(0))

    def add(self, errors: BlockErrors) -> None:
        self._add(errors.offsets.ravel(), errors.keys.ravel(), errors.compared)

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        self._add(offsets, keys, len(keys))

    def _add(self, offsets: Array, keys: Array, valid: int) -> None:
        picked = np.empty(valid)
        count = pick(keys, offsets, self._wanted, picked)
        self._held.append(picked[:count].copy())
        if sum(map(len, self._held)) > _MOST_HELD:
            self._condense()

    def _condense(self) -> None:
        self._tally = self._tally.merge(self._refinement.tally(np.concatenate(self._held)))
        self._held = [np.empty(0)]

    def summary(self) -> Summary:
        self._condense()
        return {"exact": self._tally}
