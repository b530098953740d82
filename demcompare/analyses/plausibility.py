"""Signs in the heights that a figure may mislead: plateaus, rounding, and a telling ratio between the two models."""

from __future__ import annotations

import math

import numpy as np
from pydantic import Field

from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Analysis, Measured
from demcompare.arrays import Array
from demcompare.geo.window import Halo
from demcompare.io.rasters.decoding import is_nines
from demcompare.records import Number, Record
from demcompare.stats.tally import Summary, Tally, merge

RATIOS = (-1.0, 1 / 0.3048, 0.3048, 100.0, 0.01, 10.0, 0.1, 1000.0, 0.001)
STEPS = (1.0, 0.5, 0.3048, 0.1)
"""Metres that heights are often rounded to."""
_SAMPLES, _LEAST_SAMPLES = 1 << 16, 5
_LARGE_SHARE, _FAR_OFF = 0.1, 20.0


class Plateau(Record):
    models: list[str]
    height: float
    share: float


class Doubts(Record):
    """From cells on a fixed lattice. Shares are of those that were compared."""

    plateaus: list[Plateau]
    """Heights that a tenth of the cells share on flat ground; and usual fills that lie far from the other model."""
    ratio: Number
    """Of the DEM to the reference, if that of two units or of opposite signs holds in a tenth of the cells."""
    ratio_share: Number
    rounded_to: dict[str, float] = Field(default_factory=dict)
    """For the DEM and the reference, the metres that its heights are multiples of, if any."""


def count_ratios(dem: Array, reference: Array) -> Array:
    """How many pairs there are, and how many have each of the `RATIOS`. Near 0 m, any ratio comes by chance."""
    telling = np.abs(dem - reference) > 10
    with np.errstate(all="ignore"):
        ratios = dem[telling] / reference[telling]
    return np.array([len(dem), *(np.abs(ratios[:, None] / RATIOS - 1) < 0.01).sum(axis=0)])


def telling_ratio(counts: Array) -> tuple[float | None, float | None]:
    best = int(np.argmax(counts[1:]))
    share = float(counts[1 + best] / max(counts[0], 1))
    return (
        (RATIOS[best], share)
        if share >= _LARGE_SHARE and counts[1 + best] >= min(_LEAST_SAMPLES, counts[0])
        else (None, None)
    )


def _count_steps(bends: Array) -> Array:
    """How many second differences there are, how many are not 0, and how many of those are multiples of each step.

    Unlike heights they stay multiples under a correction, and a level or a ramp has none.
    """
    bent = bends[np.abs(bends) > 0.004, None]
    multiples = np.abs(bent - np.round(bent / STEPS) * STEPS) < 0.004
    return np.array([np.isfinite(bends).sum(), len(bent), *multiples.sum(axis=0)])


def _step_of(counts: Array) -> float | None:
    known, bent, *multiples = counts.tolist()
    fitting = (step for step, count in zip(STEPS, multiples, strict=True) if count >= 0.98 * bent)
    return next(fitting, None) if bent >= max(20, known / 20) else None


class Plausibility(Analysis):
    name = "plausibility"
    halo = Halo(0, 2)

    def __init__(self, context: Context) -> None:
        self._stride = max(math.isqrt(int(context.covered_cells / _SAMPLES)), 1)
        self._ratios, self._flats = np.zeros(1 + len(RATIOS), np.int64), Summary()
        self._steps = {name: np.zeros(2 + len(STEPS), np.int64) for name in ("dem", "reference")}

    def add(self, errors: BlockErrors) -> None:
        stride, window, before = self._stride, errors.window, errors.block.halo.before
        top, left = -window.top % stride, -window.left % stride
        rows, columns = np.nonzero(~np.isnan(errors.offsets[top::stride, left::stride]))
        rows, columns = before + top + stride * rows, before + left + stride * columns
        dem, reference = (model[rows, columns] for model in (errors.dem, errors.reference))
        self._ratios += count_ratios(dem, reference)
        for name, model, z in (("dem", errors.dem, dem), ("reference", errors.reference, reference)):
            bends = z.astype(np.float64) - 2 * model[rows, columns + 1] + model[rows, columns + 2]
            self._steps[name] += _count_steps(bends)
            flat = np.arange(len(z))
            for down, across in ((2, 2), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0)):
                # Resampling a constant may change its last digit.
                flat = flat[
                    np.abs(model[rows[flat] + down, columns[flat] + across] - z[flat]) <= 3e-7 * np.abs(z[flat])
                ]
                if not len(flat):
                    break
            else:
                keys, owners, counts = np.unique(np.round(z[flat] * 100.0), return_inverse=True, return_counts=True)
                far = np.bincount(owners, np.abs(dem[flat] - reference[flat]) > _FAR_OFF)
                self._flats = merge(self._flats, {f"flat/{name}": Tally.of(keys.astype(np.int64), counts, far)})

    def summary(self) -> Summary:
        steps = {f"steps/{name}": Tally.dense(counts) for name, counts in self._steps.items()}
        return {"ratios": Tally.dense(self._ratios), **steps, **self._flats}

    @classmethod
    def finalise(cls, measured: Measured) -> Doubts:
        counts, plateaus = measured.summary["ratios"].counts, dict[float, Plateau]()
        for name in ("dem", "reference"):
            if (tally := measured.summary.get(f"flat/{name}")) is None:
                continue
            for key, count, far in zip(tally.keys.tolist(), tally.counts.tolist(), tally.sums[:, 0], strict=True):
                height, share = key / 100, count / counts[0]
                is_fill = (height in (0, -1, 255) or is_nines(height)) and far >= max(count / 2, _LEAST_SAMPLES)
                if is_fill or (share >= _LARGE_SHARE and count >= _LEAST_SAMPLES):
                    models = [*plateaus[height].models, name] if height in plateaus else [name]
                    plateaus[height] = Plateau(models=models, height=height, share=share)
        ratio, share = telling_ratio(counts)
        steps = {name: _step_of(measured.summary[f"steps/{name}"].counts) for name in ("dem", "reference")}
        rounded_to = {name: step for name, step in steps.items() if step}
        return Doubts(plateaus=list(plateaus.values()), ratio=ratio, ratio_share=share, rounded_to=rounded_to)
