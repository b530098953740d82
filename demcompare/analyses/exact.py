"""The further pass, which looks into the bins that decide the overall quantiles."""

import numpy as np

from demcompare.analyses.block_errors import BlockErrors, Context
from demcompare.kernels.errors import pick
from demcompare.stats.tally import Summary

_MOST_HELD = 1 << 21


class Exact:
    def __init__(self, context: Context) -> None:
        assert context.refinement is not None
        self._refinement = context.refinement
        self._wanted = context.refinement.wanted_keys()
        self._held = [np.empty(0)]
        self._tally = self._refinement.tally(np.empty(0))

    def add(self, errors: BlockErrors) -> None:
        picked = np.empty(errors.compared)
        count = pick(errors.keys.ravel(), errors.offsets.ravel(), self._wanted, picked)
        self._held.append(picked[:count].copy())
        if sum(map(len, self._held)) > _MOST_HELD:
            self._condense()

    def _condense(self) -> None:
        self._tally = self._tally.merge(self._refinement.tally(np.concatenate(self._held)))
        self._held = [np.empty(0)]

    def summary(self) -> Summary:
        self._condense()
        return {"exact": self._tally}
