"""The 95% intervals of the figures, and the bootstrap distributions of Saati.

`of_points` resamples checkpoints that are independent of each other, and their order does not matter. `of_blocks` is
for rasters and dense points, and goes by how the figures vary between blocks of the area.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.records import Number, Record
from demcompare.stats.blocks import LEAST_BLOCKS, NORMAL_95, BlockModel, compact_blocks
from demcompare.stats.distribution import Distribution, Estimate
from demcompare.stats.regions import Regions, SparseRegions
from demcompare.stats.statistics import LINEAR_ERRORS, NMAD_FACTOR, Statistics

SAMPLES = 999
FIGURES = ("mean", "std", "rmse", "mae", "median", "mad", "nmad", *LINEAR_ERRORS)
_TAIL = 0.025
_LEAST_POINTS = 5
_IN_SIGMAS = {"std": 1, "rmse": 1, "mae": 0.798, "nmad": 1, "mad": 0.674} | {
    name: NormalDist().inv_cdf((1 + share) / 2) for name, share in LINEAR_ERRORS.items()
}
"""Each measure of spread, for normal errors."""


Interval = list[Number]
"""An end that the data cannot bound is None."""
Ends = dict[str, tuple[float, float]]
"""Intervals by figure, with infinite open ends."""


def widest(*intervals: tuple[float, float]) -> tuple[float, float]:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


class Confidence(Record):
    mean: Interval
    std: Interval
    rmse: Interval
    mae: Interval
    median: Interval
    mad: Interval
    nmad: Interval
    le50: Interval
    le68: Interval
    le90: Interval
    le95: Interval

    @classmethod
    def of(cls, ends: Mapping[str, tuple[float, float]]) -> Confidence:
        return cls.model_validate({name: ends.get(name, (None, None)) for name in FIGURES})


class Spread(Record):
    """A histogram of one figure over the bootstrap samples."""

    edges: list[float]
    counts: list[int]

    @classmethod
    def of(cls, values: Array) -> Spread:
        counts, edges = np.histogram(np.round(values, 9), 30)
        return cls(edges=edges.tolist(), counts=counts.tolist())


class Bootstrap(Record):
    method: Literal["points", "blocks"]
    units: int
    """How many points or blocks the intervals rest on."""
    samples: int = SAMPLES
    std: Spread | None = None
    mad: Spread | None = None
    open_ends: str | None = None
    """Why some ends of the intervals are None."""
    correlated: bool = False
    """Whether checkpoints near each other share their errors, so that their intervals had to be widened."""


def of_points(dh: Array) -> tuple[Ends, Bootstrap]:
    if (n := len(dh)) < _LEAST_POINTS:
        reason = f"An interval takes at least {_LEAST_POINTS} points."
        return {}, Bootstrap(method="points", units=n, open_ends=reason)
    dh, chance = np.sort(dh), np.random.default_rng(0)
    parts = [
        _moments(dh[chance.integers(n, size=(len(samples), n))])
        for samples in np.array_split(np.arange(SAMPLES), 1 + n // 500)
    ]
    # The estimate itself comes last (Höhle 5).
    parts.append(_moments(dh[None]))
    drawn = {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}
    # The ranks leave out that the median is uncertain too, which matters if the errors are skewed.
    ranked = _between_ranks(np.sort(np.abs(dh - np.median(dh))), 0.5, floor=0.0)
    mad = widest(ranked, tuple(np.quantile(drawn["mad"], [_TAIL, 1 - _TAIL])))
    ends = {
        "mean": _of_average(drawn["mean"], n),
        "mae": _of_size(drawn["mae"], n),
        "rmse": _roots(_of_size(drawn["square"], n)),
        "std": _roots(_of_size(drawn["variance"], n)),
        "median": _between_ranks(dh, 0.5),
        "mad": mad,
        "nmad": (NMAD_FACTOR * mad[0], NMAD_FACTOR * mad[1]),
        **{name: _between_ranks(np.sort(np.abs(dh)), share, floor=0.0) for name, share in LINEAR_ERRORS.items()},
    }
    needed = [
        f"{name.upper()} takes {points_to_bound(share)}"
        for name, share in {"median": 0.5, **LINEAR_ERRORS}.items()
        if math.isinf(ends[name][1])
    ]
    reason = f"The truth may lie above the largest of {n} errors. To bound it, {', '.join(needed)} points."
    return ends, Bootstrap(
        method="points",
        units=n,
        std=Spread.of(np.sqrt(drawn["variance"][0])),
        mad=Spread.of(drawn["mad"][0]),
        open_ends=reason if needed else None,
    )


def points_to_bound(share: float) -> int:
    """The fewest errors whose largest lies above that quantile in 97.5% of surveys."""
    return math.ceil(math.log(_TAIL) / math.log(share))


def _between_ranks(ordered: Array, share: float, floor: float = -math.inf) -> tuple[float, float]:
    """The number of errors below a quantile is binomial, whatever their distribution."""
    at_most = scipy.special.bdtr(np.arange(len(ordered) + 1), len(ordered), share)
    padded = np.concatenate([[floor], ordered, [math.inf]])
    return padded[np.searchsorted(at_most, _TAIL, side="right")], padded[np.searchsorted(at_most, 1 - _TAIL) + 1]


def _moments(samples: Array) -> dict[str, Array]:
    """Each figure that is an average, and its standard error, for each row."""
    n = samples.shape[1]
    averaged = {
        "mean": samples,
        "mae": np.abs(samples),
        "square": samples**2,
        "variance": (samples - samples.mean(axis=1, keepdims=True)) ** 2 * (n / (n - 1)),
    }
    mad = np.median(np.abs(samples - np.median(samples, axis=1, keepdims=True)), axis=1)
    figures = {"mad": mad[None]}
    for name, terms in averaged.items():
        figures[name] = np.array([terms.mean(axis=1), terms.std(axis=1) / math.sqrt(n - 1)])
    return figures


def _of_average(drawn: Array, n: int) -> tuple[float, float]:
    """The bootstrap-t, which follows the skew that blunders bring; and at least Student's interval."""
    values, errors = drawn
    value, error, student = values[-1], errors[-1], scipy.special.stdtrit(n - 1, 1 - _TAIL)
    # A sample of equal errors, as of whole metres, says nothing about the ratio.
    varied = errors > 1e-9 * error
    ratios = (values[varied] - value) / errors[varied] if varied.any() else np.zeros(1)
    low, high = np.quantile(ratios, [_TAIL, 1 - _TAIL])
    return value - error * max(high, student), value - error * min(low, -student)


def _of_size(drawn: Array, n: int) -> tuple[float, float]:
    """The interval of an average of positive terms. Their skew makes the lower end the nearer one."""
    values, errors = drawn
    relative = scipy.special.stdtrit(n - 1, 1 - _TAIL) * errors[-1] / values[-1] if values[-1] else 0.0
    low = min(values[-1] * math.exp(-relative), float(np.quantile(values, _TAIL)))
    return low, max(_of_average(drawn, n)[1], values[-1] * math.exp(relative))


def _roots(ends: tuple[float, float]) -> tuple[float, float]:
    return math.sqrt(ends[0]), math.sqrt(ends[1])


@dataclass(frozen=True)
class Blocks:
    """The errors of an area in compact blocks, and the model of how blocks share them."""

    regions: Regions
    sizes: Array
    model: BlockModel | None

    @classmethod
    def of(cls, regions: SparseRegions, squares: tuple[Array, Array]) -> Blocks:
        """Groups the regions into blocks. Each region has the row and column of a square, which no block splits."""
        (rows, columns), square = np.unique(squares, axis=1, return_inverse=True)
        counts = np.bincount(square.ravel(), regions.totals.counts)
        labels = np.unique(compact_blocks(columns, rows, counts), return_inverse=True)[1]
        sizes = np.bincount(labels, counts)
        x, y = (np.bincount(labels, counts * axis) / sizes for axis in (columns, rows))
        return cls(regions.pooled(labels[square.ravel()]), sizes, BlockModel.of(x, y, sizes))

    @property
    def means(self) -> Array:
        return np.asarray(self.regions.centre + self.regions.sums[:, 0] / self.sizes)

    def shares_between(self, low: float, high: float) -> Array:
        lows, highs = (self.regions.centre + ends for ends in (self.regions.lows, self.regions.highs))
        inside = (np.minimum(highs, high) - np.maximum(lows, low)) / np.where(highs > lows, highs - lows, 1)
        inside = np.where(highs > lows, np.maximum(inside, 0), (low <= lows) & (lows <= high))
        return np.asarray(self.regions.counts @ inside / self.sizes)

    def margin(self, values: Array) -> float:
        assert self.model is not None
        return float(self.model.margins(values)[0])


def of_blocks(blocks: Blocks, distribution: Distribution, errors: Statistics) -> tuple[Ends, Bootstrap]:
    count = len(blocks.sizes)
    if blocks.model is None:
        reason = f"The area is too small to show how errors are correlated: that takes {LEAST_BLOCKS} blocks."
        return {}, Bootstrap(method="blocks", units=count, open_ends=reason)
    ends = _of_moments(blocks, errors) | _of_quantiles(blocks, distribution, errors)
    median, nmad = errors.median or 0.0, errors.nmad or 0.0
    medians = np.clip(blocks.regions.figures()["median"], median - 2 * nmad, median + 2 * nmad)
    of_mean, of_median = blocks.margin(blocks.means), blocks.margin(medians)
    # Shares stop at 0 and 1, so they hide part of what blocks have in common.
    if blocks.model.chance_of_correlation(medians) > 0.5:
        ends["median"] = widest(ends["median"], (median - of_median, median + of_median))
    for name in _IN_SIGMAS:
        if name in ("std", "rmse", "mae"):
            ends[name] = _allowing_for_shared(name, ends[name], errors, errors.std, blocks.means, of_mean)
        else:
            ends[name] = _allowing_for_shared(name, ends[name], errors, nmad, medians, of_median)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), SAMPLES)
    drawn = blocks.regions.mixed(np.vstack([draws, np.ones(count)])).figures()
    # The small sketches are coarse, so only the samples' departures from the estimate are taken from them.
    std, mad = (
        Spread.of(np.maximum((getattr(errors, name) or 0.0) + drawn[name] - drawn[name][-1], 0))
        for name in ("std", "mad")
    )
    return ends, Bootstrap(method="blocks", units=count, std=std, mad=mad)


def _allowing_for_shared(
    name: str, ends: tuple[float, float], errors: Statistics, sigma: float | None, centres: Array, margin: float
) -> tuple[float, float]:
    """Widens the interval of a measure of spread, given the blocks' centres and the margin of their average.

    A few strips may be alike in size by chance, and what all blocks share does not show between them at all.
    """
    if not sigma:
        return ends
    value, step = getattr(errors, name), min(float(centres.std()), sigma) * margin / (math.sqrt(2) * sigma**2)
    # By normal theory. A bias is no part of the spread, and so does not grow with it.
    spread = min(value, _IN_SIGMAS[name] * sigma)
    low, high = widest(ends, (value + spread * math.expm1(-step), value + spread * math.expm1(min(step, 50))))
    return low, math.hypot(high, _IN_SIGMAS[name] * margin)


def _of_moments(blocks: Blocks, errors: Statistics) -> Ends:
    mean, centre = errors.mean or 0.0, blocks.regions.centre
    offsets, squares, sizes = blocks.regions.sums.T / blocks.sizes

    def of_size(value: float | None, averages: Array, power: int) -> tuple[float, float]:
        """On the scale of logarithms, since a block of blunders pulls the average up and never down."""
        ratio = math.exp(min(blocks.margin(averages) / value**power / power, 50)) if value else 1.0
        return (value or 0.0) / ratio, (value or 0.0) * ratio

    margin = blocks.margin(offsets)
    return {
        "mean": (mean - margin, mean + margin),
        "std": of_size(errors.std, squares - 2 * offsets * (mean - centre), 2),
        "rmse": of_size(errors.rmse, squares + 2 * offsets * centre, 2),
        "mae": of_size(errors.mae, sizes, 1),
    }


def _of_quantiles(blocks: Blocks, distribution: Distribution, errors: Statistics) -> Ends:
    """After Woodruff: an interval for the share of errors below the quantile, read back through the distribution."""

    def inverted(quantile: Callable[[float], Estimate], share: float, shares: Array) -> tuple[float, float]:
        # Blocks in which no error passes the quantile look alike, however few errors they have.
        margin = max(blocks.margin(shares), NORMAL_95 * math.sqrt(share * (1 - share) / errors.n))
        low, high = scipy.special.expit(scipy.special.logit(share) + np.array([-margin, margin]) / share / (1 - share))
        return quantile(float(low)).value, quantile(float(high)).value

    median, mad, sizes = errors.median or 0.0, errors.mad or 0.0, distribution.distances(0.0)
    below = blocks.shares_between(-math.inf, median)
    within = blocks.shares_between(median - mad, median + mad) - _lopsidedness(distribution, median, mad) * below
    low, high = inverted(distribution.distances(median).quantile, 0.5, within)
    return {
        "median": inverted(distribution.quantile, 0.5, below),
        "mad": (low, high),
        "nmad": (NMAD_FACTOR * low, NMAD_FACTOR * high),
        **{
            name: inverted(sizes.quantile, share, blocks.shares_between(-getattr(errors, name), getattr(errors, name)))
            for name, share in LINEAR_ERRORS.items()
        },
    }


def _lopsidedness(distribution: Distribution, median: float, mad: float) -> float:
    """How much an error of the median changes the share within a MAD of it: by the densities at the three places."""
    places = median + mad * np.array([-1, 0, 1])
    lower, middle, upper = distribution.count_below(places + mad / 4) - distribution.count_below(places - mad / 4)
    return float(np.clip((upper - lower) / max(middle, 1), -1, 1))
