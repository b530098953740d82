"""The checks of the cells of an input, which every workflow makes.

They look for signs that a figure may mislead: untagged voids, cells lost at seams, plateaus, rounded heights, and a
telling ratio between two models. They take the heights as they were read, since a correction would hide most of these.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydantic import Field

from demcompare.align.stack import Block
from demcompare.arrays import Array
from demcompare.engine.passes import Analysis
from demcompare.geo.window import Halo
from demcompare.io.rasters.decoding import USUAL_METRES, is_nines
from demcompare.records import Number, Record
from demcompare.stats.tally import Summary, Tally, merge

RATIOS = (-1.0, 1 / 0.3048, 0.3048, 100.0, 0.01, 10.0, 0.1, 1000.0, 0.001)
STEPS = (1.0, 0.5, 0.3048, 0.1)
"""Metres that heights are often rounded to."""
LEVEL_WITHIN = 3e-7
"""The share by which level heights may differ: resampling a constant may change its last digit."""
_SAMPLES, _LEAST_SAMPLES = 1 << 16, 5
LARGE_SHARE, FAR_OFF = 0.1, 20.0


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
        if share >= LARGE_SHARE and counts[1 + best] >= min(_LEAST_SAMPLES, counts[0])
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


def level_among(heights: Array, rows: Array, columns: Array) -> Array:
    """The indices of those cells that are level with the next two each way."""
    own, level = heights[rows, columns], np.arange(len(rows))
    for down, across in ((2, 2), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0)):
        gaps = np.abs(heights[rows[level] + down, columns[level] + across] - own[level])
        level = level[gaps <= LEVEL_WITHIN * np.abs(own[level])]
        if not len(level):
            break
    return level


class Sampled(NamedTuple):
    """One model at some places."""

    as_read: Array
    heights: Array
    """As they are compared."""
    flat: Array


@dataclass
class Checks(Analysis):
    """Of every model of a stack, on a fixed lattice of the cells that all of them have."""

    name = "checks of the inputs"
    halo = Halo(0, 2)

    base: str
    """The model that the others are set against."""
    covered_cells: float
    converted: tuple[str, ...] = ()
    """The models that are brought to another vertical datum."""
    max_dh: float | None = None

    def begin(self) -> None:
        self._stride = max(math.isqrt(int(self.covered_cells / _SAMPLES)), 1)
        self._counts, self._rare = dict[str, Array](), Summary()

    def count(self, name: str, counts: Array) -> None:
        self._counts[name] = self._counts.get(name, 0) + counts

    def add(self, block: Block) -> None:
        for name, surface in block.stack.models.items():
            lost = surface.lost_at_seams(block.window)
            self.count(f"voids/{name}", np.array([block.untagged[name], 0 if lost is None else lost.sum()]))
        (rows, columns), samples = self._lattice(block), {}
        for name, model in block.as_read.items():
            model = model if block.selected is None else np.where(block.selected, model, np.nan)
            own = model[rows, columns]
            self.count(
                f"steps/{name}",
                _count_steps(own.astype(np.float64) - 2 * model[rows, columns + 1] + model[rows, columns + 2]),
            )
            samples[name] = Sampled(own, block[name][rows, columns], level_among(model, rows, columns))
        self.add_samples(samples)

    def _lattice(self, block: Block) -> tuple[Array, Array]:
        """The rows and columns, among those with the halo, of its places that count."""
        stride, window, before = self._stride, block.window, block.halo.before
        top, left = before + -window.top % stride, before + -window.left % stride
        lattice = slice(top, before + window.height, stride), slice(left, before + window.width, stride)
        base = block[self.base][lattice].astype(np.float64)
        counted = np.ones(base.shape, bool) if block.selected is None else block.selected[lattice].copy()
        for name in block.stack.models:
            counted &= np.abs(block[name][lattice] - base) <= (self.max_dh or np.inf)
        rows, columns = np.nonzero(counted)
        return top + stride * rows, left + stride * columns

    def add_samples(self, samples: Mapping[str, Sampled]) -> None:
        """Every model at the same places. `flat` is an index to those on level ground."""
        base, others = samples[self.base], [sample for name, sample in samples.items() if name != self.base]
        for name, sample in samples.items():
            # Where a datum is converted, heights as read may have any ratio by chance.
            self.count(
                f"ratios/{name}",
                count_ratios(sample.heights if name in self.converted else sample.as_read, base.as_read),
            )
            if not others:
                keys, counts = np.unique(np.delete(sample.as_read, sample.flat) // FAR_OFF, return_counts=True)
                self._rare = merge(self._rare, {f"uneven/{name}": Tally.of(keys, counts)})
            if len(level := sample.as_read[sample.flat]):
                keys, owners, counts = np.unique(np.round(level * 100.0), return_inverse=True, return_counts=True)
                gaps = [
                    np.abs(sample.heights - other.heights)[sample.flat]
                    for other in (others if sample is base else [base])
                ]
                far = np.bincount(owners, np.max([0 * level, *gaps], axis=0) > FAR_OFF)
                self._rare = merge(self._rare, {f"flat/{name}": Tally.of(keys, counts, far)})

    def summary(self) -> Summary:
        return {name: Tally.dense(counts) for name, counts in self._counts.items()} | self._rare


def voids_in(summary: Summary, name: str) -> tuple[int, int]:
    """The cells of a model that draw on an untagged void, and those that are lost between unlike tiles."""
    untagged, lost = summary[f"voids/{name}"].counts.tolist() if f"voids/{name}" in summary else (0, 0)
    return untagged, lost


def doubts_in(summary: Summary, names: Sequence[str]) -> Doubts:
    """About these models. The ratio is that of the first."""
    counts, plateaus = summary[f"ratios/{names[0]}"].counts, dict[float, Plateau]()
    for name in (name for name in names if f"flat/{name}" in summary):
        tally, uneven = summary[f"flat/{name}"], summary.get(f"uneven/{name}")
        for key, count, far in zip(tally.keys.tolist(), tally.counts.tolist(), tally.sums[:, 0], strict=True):
            height, share = key / 100, count / counts[0]
            if uneven is not None and len(uneven.keys):
                # With no other model, its own slopes must lead down to a sea.
                far = count if np.abs(uneven.keys - height // FAR_OFF).min() > 1 else 0
            is_odd = height in (0, -1, 255) or is_nines(height) or not USUAL_METRES[0] < height < USUAL_METRES[1]
            is_fill = is_odd and far >= max(count / 2, _LEAST_SAMPLES)
            if is_fill or (share >= LARGE_SHARE and count >= _LEAST_SAMPLES):
                models = [*plateaus[height].models, name] if height in plateaus else [name]
                plateaus[height] = Plateau(models=models, height=height, share=share)
    ratio, share = telling_ratio(counts)
    steps = {name: _step_of(summary[f"steps/{name}"].counts) for name in names if f"steps/{name}" in summary}
    rounded_to = {name: step for name, step in steps.items() if step}
    return Doubts(plateaus=list(plateaus.values()), ratio=ratio, ratio_share=share, rounded_to=rounded_to)
