"""95% intervals from 999 bootstrap samples and the estimate itself (Höhle 5)."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.records import Number, Record
from demcompare.stats.regions import Regions
from demcompare.stats.statistics import LINEAR_ERRORS, NMAD_FACTOR, Statistics

SAMPLES = 999
FIGURES = ("mean", "std", "rmse", "mae", "median", "mad", "nmad", *LINEAR_ERRORS)
_BLOCKS, _LEAST_BLOCKS = 16, 5
"""Few, large blocks, so that errors which are correlated over long distances stay inside one."""

Interval = list[Number]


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


class Spread(Record):
    """A histogram of one figure over the bootstrap samples."""

    edges: list[float]
    counts: list[int]


class Bootstrap(Record):
    method: Literal["points", "blocks"]
    units: int
    """How many points or blocks were drawn from."""
    samples: int = SAMPLES
    std: Spread | None
    mad: Spread | None


def _summarised(
    replicates: dict[str, Array] | None, method: Literal["points", "blocks"], units: int, tail: float = 0.025
) -> tuple[Confidence, Bootstrap]:
    if replicates is None:
        return Confidence.model_validate({name: [None, None] for name in FIGURES}), Bootstrap(
            method=method, units=units, std=None, mad=None
        )

    def spread(values: Array) -> Spread:
        values = np.round(values, 9)
        counts, edges = np.histogram(values, 30)
        return Spread(edges=edges.tolist(), counts=counts.tolist())

    intervals = {name: np.quantile(replicates[name], [tail, 1 - tail]).tolist() for name in FIGURES}
    return Confidence(**intervals), Bootstrap(
        method=method, units=units, std=spread(replicates["std"]), mad=spread(replicates["mad"])
    )


def of_points(dh: Array) -> tuple[Confidence, Bootstrap]:
    """For checkpoints, which are taken to be independent. Their order does not matter."""
    if len(dh) < 2:
        return _summarised(None, "points", len(dh))
    dh, chance, parts = np.sort(dh), np.random.default_rng(0), []
    for samples in np.array_split(np.arange(SAMPLES), 1 + len(dh) // 2000):
        parts.append(_figures(dh[chance.integers(len(dh), size=(len(samples), len(dh)))]))
    parts.append(_figures(dh[None]))
    return _summarised({name: np.concatenate([part[name] for part in parts]) for name in FIGURES}, "points", len(dh))


def _figures(samples: Array) -> dict[str, Array]:
    median, sizes = np.median(samples, axis=1), np.abs(samples)
    mad = np.median(np.abs(samples - median[:, None]), axis=1)
    return {
        "mean": samples.mean(axis=1),
        "std": samples.std(axis=1, ddof=1),
        "rmse": np.sqrt((samples**2).mean(axis=1)),
        "mae": sizes.mean(axis=1),
        "median": median,
        "mad": mad,
        "nmad": NMAD_FACTOR * mad,
        **dict(zip(LINEAR_ERRORS, np.quantile(sizes, [*LINEAR_ERRORS.values()], axis=1), strict=True)),
    }


def _block_of_each(columns: Array, rows: Array, sizes: Array, blocks: int) -> Array:
    """Compact blocks with about equal numbers of errors, by cutting across the longer side."""
    if blocks == 1 or len(sizes) == 1:
        return np.zeros(len(sizes), np.int64)
    order = np.lexsort((rows, columns) if np.ptp(columns) >= np.ptp(rows) else (columns, rows))
    before = blocks // 2
    cut = int(
        np.clip(
            np.searchsorted(np.cumsum(sizes[order]), sizes.sum() * before / blocks, side="right"), 1, len(sizes) - 1
        )
    )
    labels = np.empty(len(sizes), np.int64)
    for part, count, first in ((order[:cut], before, 0), (order[cut:], blocks - before, before)):
        labels[part] = first + _block_of_each(columns[part], rows[part], sizes[part], count)
    return labels


def of_blocks(regions: Regions, squares: tuple[Array, Array], errors: Statistics) -> tuple[Confidence, Bootstrap]:
    """For rasters and dense points. Each region has the row and column of a square, which no block splits."""
    (rows, columns), square = np.unique(squares, axis=1, return_inverse=True)
    labels = _block_of_each(columns, rows, np.bincount(square.ravel(), regions.counts.sum(axis=1)), _BLOCKS)[
        square.ravel()
    ]
    blocks = regions.mixed((np.unique(labels)[:, None] == labels).astype(float))
    if (count := len(blocks.numbers)) < _LEAST_BLOCKS:
        return _summarised(None, "blocks", count)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), SAMPLES)
    found = blocks.mixed(np.vstack([draws, np.ones(count)])).figures()
    # The small sketches are coarse, so only the samples' departures from the estimate are taken from them.
    replicates = {name: (getattr(errors, name) or 0.0) + found[name] - found[name][-1] for name in FIGURES}
    # So few blocks understate the spread as a small sample does; Hesterberg's expanded percentiles mend that.
    tail = float(scipy.special.ndtr(scipy.special.stdtrit(count - 1, 0.025) * math.sqrt(count / (count - 1))))
    return _summarised(
        {name: each if name in ("mean", "median") else np.maximum(each, 0) for name, each in replicates.items()},
        "blocks",
        count,
        tail,
    )
