"""The bias by height and by curvature that remains in each survey, and the metres that it would add to each zone.

As in `change` it goes into the errors, and is not subtracted. These covariates mean the same in every pair, so the
zones sum them only once.
"""

from __future__ import annotations

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.covariates import COUNT, HEIGHT
from demcompare.records import Record
from demcompare.stats.tally import Summary
from demcompare.workflows.change.remaining_bias import BY_TERRAIN, RemainingBias
from demcompare.workflows.change.stable_ground import StableSample

IN_ZONES = RemainingBias(scales=np.zeros(12), with_terrain=True)
"""It sums the covariates, with heights above 0."""
_MIDDLE_HEIGHT = 2
"""Its place among the scales."""
_WEIGHT_OF_OTHERS = 1e-3


class TerrainBias(Record):
    """Of a pair. dh is the coefficients times the covariates less their means."""

    coefficients: list[float]
    means: list[float]

    @classmethod
    def of(cls, sample: StableSample, sigma: Array) -> TerrainBias | None:
        if not (bias := RemainingBias.of(sample, sigma, BY_TERRAIN)).groups:
            return None
        means = bias.means + bias.scales[_MIDDLE_HEIGHT] * (np.arange(COUNT) == HEIGHT)
        return cls(coefficients=bias.coefficients[IN_ZONES.summed].tolist(), means=means[IN_ZONES.summed].tolist())


def biases_in_zones(links: Array, biases: list[TerrainBias | None], summary: Summary, areas: Array) -> Array:
    """Metres against the earliest, with a row for each zone and a column for each survey."""
    design = np.eye(links.max() + 1)[links[:, 1]] - np.eye(links.max() + 1)[links[:, 0]]
    of_pairs = np.zeros((len(links), len(areas)))
    if (tally := summary.get("covariates")) is not None:
        means = tally.sums / np.maximum(areas[tally.keys, None], 1e-300)
        for row, bias in zip(of_pairs, biases, strict=True):
            row[tally.keys] = (means - bias.means) @ bias.coefficients if bias else 0
    # Shifting smooths a survey. Only in its pair with the earliest is it shifted as it is in the series.
    is_first = [earlier == links[links[:, 1] == later, 0].min() for earlier, later in links]
    weights = np.where(is_first, 1, _WEIGHT_OF_OTHERS)[:, None]
    return np.pad(np.linalg.pinv(weights * design[:, 1:]) @ (weights * of_pairs), ((1, 0), (0, 0))).T
