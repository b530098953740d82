"""What all the stable ground shows of each survey's errors: their correlation, and what the correction has left."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.stats.correlation import Covariance
from demcompare.stats.network import adjust, own_variances
from demcompare.stats.spread import LEAST_SPREAD
from demcompare.stats.tally import Summary, Tally
from demcompare.stats.variogram import Semivariance, SquareSums
from demcompare.workflows.change.stable_ground import fit_errors
from demcompare.workflows.series.measuring import Measuring, of_survey
from demcompare.workflows.series.network import Network

_ALIKE = 0.7
"""Two surveys are compared in a square if the one has this share of the other's cells."""
_TRUST = 2.0
"""The degrees of freedom of the guess that a pair's semivariance is shared as its noise is."""
_SQUARES_FOR_A_PATTERN = 30
_RANGE_STEP = 1.5


def surface_terms(columns: Array, rows: Array, degree: int) -> Array:
    """The terms of an offset, a plane or a dome, a row for each."""
    return np.array([columns ** (order - up) * rows**up for order in range(degree + 1) for up in range(order + 1)])


def _difference(later: Summary, earlier: Summary) -> Summary:
    """The stable squares of a pair, in metres, from those of its surveys."""
    summary = {}
    for name in later.keys() & earlier.keys() - {"stable", "plateaus"}:
        one, other = later[name], earlier[name]
        keys, first, second = np.intersect1d(one.keys, other.keys, assume_unique=True, return_indices=True)
        counts = np.array([one.counts[first], other.counts[second]])
        means = one.sums[first, 0] / counts[0] - other.sums[second, 0] / counts[1]
        alike = (fewer := counts.min(axis=0)) >= _ALIKE * counts.max(axis=0)
        summary[name] = Tally.of(keys[alike], fewer[alike], (means * fewer)[alike])
    return summary


def _pattern(squares: SquareSums, degree: int) -> float:
    """The RMS of the plane or the dome that fits them best."""
    if len(squares.counts) < _SQUARES_FOR_A_PATTERN:
        return 0.0
    places = ((axis - axis.mean()) / (axis.std() or 1) for axis in (squares.columns, squares.rows))
    design = surface_terms(next(places), next(places), degree)
    fitted = np.linalg.lstsq(design * squares.counts @ design.T, design @ squares.sums)[0] @ design
    return float(np.sqrt(np.cov(fitted, aweights=squares.counts, ddof=0)))


@dataclass(frozen=True)
class SurveyErrors:
    models: Sequence[Covariance]
    """Of each survey's errors, in times its noise."""
    squares: Sequence[SquareSums]
    """Each survey's stable ground."""
    offsets: Array
    """How far each lies above the earliest there."""
    tilts: Array
    domes: Array
    """For each pair, the RMS of its plane; and of its dome with that."""

    @classmethod
    def of(cls, network: Network, measuring: Measuring, summary: Summary) -> SurveyErrors:
        count, stable, noise = len(network.surveys), measuring.stable, measuring.cells.noise
        own, roundings = [of_survey(summary, number) for number in range(count)], network.roundings
        lags, rows = list[list[Semivariance]](), []
        for link, is_copy in zip(network.links, network.copies, strict=True):
            pair = _difference(own[link[1]], own[link[0]])
            rounding = np.sqrt(sum(roundings[number].variance for number in link))
            lags.append([] if is_copy else stable.semivariances(pair, rounding))
            whole = stable.whole(pair)
            cells = max(whole.counts.sum(), 1)
            rows.append(
                (
                    whole.sums.sum() / cells,
                    np.hypot(*noise[link]) / cells**0.25,
                    *(_pattern(whole, degree) for degree in (1, 2)),
                )
            )
        means, errors, tilts, domes = np.transpose(rows)
        models = [
            fit_errors(semivariances, network.grid, np.sqrt(rounding.variance) / sigma, rounding.terrace, _RANGE_STEP)
            for semivariances, rounding, sigma in zip(_own_lags(network, lags, noise), roundings, noise, strict=True)
        ]
        offsets = measuring.cells.offsets + adjust(network.links, means, errors, count)
        return cls(models, [stable.whole(part) for part in own], offsets, tilts, domes)


def _own_lags(network: Network, lags: Sequence[Sequence[Semivariance]], noise: Array) -> list[list[Semivariance]]:
    """The three-cornered hat at each lag. The values are in times each survey's noise, squared."""
    places = sorted({(lag.edge, lag.apart) for of_pair in lags for lag in of_pair})
    column = {place: number for number, place in enumerate(places)}
    table = np.zeros((4, len(lags), len(places)))
    for number, of_pair in enumerate(lags):
        for lag in of_pair:
            table[:, number, column[lag.edge, lag.apart]] = lag.value, lag.freedom, lag.pairs, lag.noise_share
    (values, freedom, pairs, noise_shares), members = table, network.members.astype(float)
    known = members @ freedom

    def mean(of_pairs: Array) -> Array:
        return np.asarray(members @ (freedom * of_pairs) / np.maximum(known, 1e-300))

    guess = np.maximum(noise[:, None] ** 2 * mean(values / (members.T @ noise**2)[:, None]), LEAST_SPREAD**4)
    own = own_variances(network.links, values, freedom, guess, _TRUST)
    # A pair tells little of a survey that has only a small part in it.
    told = np.minimum(2 * own**2 * (members @ (pairs / (members.T @ own) ** 2)), members @ pairs / 2)
    told, noise_shares = np.ceil(told).astype(int), mean(noise_shares)
    return [
        [
            Semivariance(edge, apart, int(told[survey, lag]), own[survey, lag] / sigma**2, noise_shares[survey, lag])
            for lag, (edge, apart) in enumerate(places)
            if told[survey, lag] and own[survey, lag] > LEAST_SPREAD**3
        ]
        for survey, sigma in enumerate(noise)
    ]
