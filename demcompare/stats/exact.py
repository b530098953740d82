"""The exact statistics of values that can be gone through several times, but never held."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from demcompare.arrays import Array
from demcompare.kernels.errors import pick
from demcompare.stats.refinement import Refinement
from demcompare.stats.sketch import keys_of, pooled, round_centre, summary_of
from demcompare.stats.statistics import Statistics, describe, quantile_figures
from demcompare.stats.tally import Summary, Tally

Sweep: TypeAlias = Callable[[Callable[[Array], Summary]], Summary]
"""One pass. It calls a function on runs of finite values, none of them empty, and merges what that gives."""
_NAME = "values"
_MOST_CENTRES = 3
"""Each brings the centre over a hundred times nearer to the median."""


def exact_statistics(sweep: Sweep, centre: float) -> Statistics:
    """A `centre` far from the median costs a further pass, and changes no quantile."""
    for _ in range(_MOST_CENTRES):
        sketched = sweep(functools.partial(_sketched, centre))
        if (sketch := pooled(sketched, _NAME, centre, [0])) is None:
            return Statistics(n=0)
        figures = quantile_figures(sketch.distribution)
        median, nmad = figures["median"].value, figures["nmad"].high
        if abs(median - centre) <= 8 * nmad:
            break
        centre = round_centre(median, nmad)
    assert sketch is not None
    distribution = sketch.distribution
    while (refinement := Refinement.needed_for(distribution)) is not None:
        summary = sweep(functools.partial(_looked_into, refinement, distribution.centre))
        distribution = refinement.applied(distribution, summary.get(_NAME) or refinement.tally(np.empty(0)))
    # Offsets from the median lose the digits of an extreme that is many powers of ten smaller.
    extremes = {"min": sketched["extremes"].lows.item(), "max": sketched["extremes"].highs.item()}
    return Statistics(**describe(replace(sketch, distribution=distribution)) | extremes)


def _sketched(centre: float, values: Array) -> Summary:
    extremes = Tally.of(np.zeros(1), np.ones(1), None, values.min(keepdims=True), values.max(keepdims=True))
    return summary_of(values, centre, _NAME)[0] | {"extremes": extremes}


def _looked_into(refinement: Refinement, centre: float, values: Array) -> Summary:
    offsets, picked = np.subtract(values, centre, dtype=np.float64), np.empty(len(values))
    count = pick(keys_of(offsets), offsets, refinement.wanted_keys(), picked)
    return {_NAME: refinement.tally(picked[:count])}
