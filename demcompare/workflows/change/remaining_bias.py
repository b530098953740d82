"""The bias that remains on stable ground, and how far it would move the volume of each zone.

A variogram takes errors to be alike everywhere. One that follows the terrain averages out over a square, and does not
over a zone of valleys or summits. So dh is regressed on the terrain and on position, and each zone gets the sum of what
that predicts for its cells. It goes into the error and is not subtracted: a zone may differ from stable ground.

Naming a bias asks whether it matters to a cell. One that is far too faint for that may still decide a large volume, so
here a group of covariates counts whenever stable ground shows that it is real.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.align.polygons import Runs
from demcompare.align.stack import REFERENCE, Block
from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.kernels import covariates as columns
from demcompare.kernels.covariates import COUNT, REACH, add_covariates, covariates
from demcompare.registration.sample import EDGE, districts_of
from demcompare.stats.spread import LEAST_SPREAD, robust_spread
from demcompare.stats.tally import Summary, Tally
from demcompare.workflows.change.blocks import TerrainShape
from demcompare.workflows.change.stable_ground import OUTLIER, StableSample


class Group(NamedTuple):
    """Covariates that are kept or dropped together."""

    kind: str
    columns: range
    districts: int
    """Into how many parts stable ground is cut to test it. Long-range noise mimics a smooth pattern in small ones."""


GROUPS = (
    Group("height", range(columns.HEIGHT, columns.HEIGHT_BENDS), 16),
    Group("height", range(columns.HEIGHT_BENDS, columns.CURVATURE), 16),
    Group("curvature", range(columns.CURVATURE, columns.SLOPE), 64),
    Group("slope", range(columns.SLOPE, columns.GRADIENT), 32),
    Group("shift", range(columns.GRADIENT, columns.ASPECT), 32),
    Group("aspect", range(columns.ASPECT, columns.PLANE), 32),
    Group("tilt", range(columns.PLANE, columns.QUADRATIC), 16),
    Group("dome", range(columns.QUADRATIC, columns.LINEAR_FIELD), 16),
    Group("field", range(columns.LINEAR_FIELD, columns.QUADRATIC_FIELD), 32),
    Group("field", range(columns.QUADRATIC_FIELD, columns.CUBIC_FIELD), 32),
    Group("field", range(columns.CUBIC_FIELD, COUNT), 64),
)
BY_TERRAIN = [group for group in GROUPS if group.columns.start in (columns.HEIGHT, columns.CURVATURE)]
"""The line by height, and the curvatures."""
_DISTRICTS = 64
_SQUARE, _SQUARE_IF_SCARCE = 4, 2
"""The fit is to the means of squares of this many cells a side, since a volume feels little of what is finer."""
_LEAST_SQUARES = 4 * _DISTRICTS
_CHANCE = 0.003
"""How often noise alone gets a group kept."""
_NEGLIGIBLE = 1e-4
_LEAST_AGREEMENT = 0.3
_HEIGHT_KNOTS, _SLOPE_KNOTS = (0.001, 0.15, 0.5, 0.85, 0.999), (0, 0.5, 0.85, 0.995)
_ITERATIONS = 5
_RIDGE = 1e-9
_CURVATURES = slice(columns.CURVATURE, columns.SLOPE)
_CLEAR, _LEAST_SHARE = 3.0, 0.6
"""From what size `_Detail` counts: in standard errors, and in times its RMS."""


def scales_of(sample: StableSample) -> Array:
    """The `scales` of the covariates, which suit them to this ground."""
    heights = np.quantile(sample.heights[sample.known][::7], _HEIGHT_KNOTS)
    slopes = np.quantile(np.nan_to_num(sample.slopes[::7]), _SLOPE_KNOTS)
    down, along = sample.corners.T + EDGE / 2
    # Knots must rise, also on level ground.
    rising = [knots + 1e-3 * np.arange(len(knots)) for knots in (heights, slopes)]
    return np.concatenate([*rising, [along.mean(), down.mean(), np.ptp(down) + np.ptp(along) + EDGE]])


def covariates_of(sample: StableSample, window: int, scales: Array, added: Array | float = 0.0) -> Array:
    """Those of one window's cells, by row, covariate and column. Metres may be `added` to its heights."""
    rows, values = slice(window * EDGE, (window + 1) * EDGE), np.empty((EDGE, COUNT, EDGE), np.float32)
    heights, corner = sample.surroundings[window] + added, tuple(sample.corners[window].tolist())
    covariates(heights, sample.terrain.east[rows], sample.terrain.north[rows], corner, scales, values)
    return values


@dataclass(frozen=True)
class _Squares:
    """Means over small squares of stable ground."""

    dh: Array
    sigma: Array
    counts: Array
    districts: Array
    earlier: Array
    """The covariates, a column for each."""
    later: Array
    """The same, by the later model's heights."""

    @classmethod
    def of(cls, sample: StableSample, sigma: Array, scales: Array, edge: int) -> _Squares:
        def summed(cells: Array) -> Array:
            """From rows, layers and columns to squares and layers."""
            rows = cells.reshape(-1, edge, *cells.shape[1:]).sum(axis=1)
            squares = rows.reshape(-1, edge) @ np.ones(edge, rows.dtype)
            return np.asarray(squares.reshape(*rows.shape[:2], -1).swapaxes(1, 2).reshape(-1, cells.shape[1]))

        known, parts = sample.known, []
        dh = np.where(known, sample.dh, 0)
        changes = np.where(known, dh - np.median(sample.errors[::7]), 0).astype(np.float32)
        for window in range(len(sample.corners)):
            rows = slice(window * EDGE, (window + 1) * EDGE)
            own = np.stack([np.ones((EDGE, EDGE), np.float32), dh[rows], sigma[rows]], axis=1)
            both = (covariates_of(sample, window, scales, added) for added in (0.0, np.pad(changes[rows], REACH)))
            parts.append(np.hstack([summed(layers * known[rows, None]) for layers in (own, *both)]))
        sums = np.vstack(parts)
        sums = sums[sums[:, 0] > 0].astype(np.float64)
        means = sums[:, 1:] / sums[:, :1]
        earlier, later = np.hsplit(means[:, 2:], 2)
        districts = districts_of(earlier[:, columns.PLANE], earlier[:, columns.PLANE + 1])
        return cls(means[:, 0], means[:, 1], sums[:, 0], districts, earlier, later)

    def robust_weights(self) -> Array:
        """Tukey's, begun from no bias: a blunder in the earlier model is also an extreme of its curvature."""
        residuals, weights = self.dh - np.median(self.dh), self.counts
        for _ in range(_ITERATIONS):
            errors = residuals / self.sigma
            limit = OUTLIER * max(robust_spread(errors), LEAST_SPREAD)
            weights = self.counts / self.sigma * np.maximum(1 - (errors / limit) ** 2, 0) ** 2
            design, _, _ = _standardised(self.earlier, weights)
            centred = self.dh - np.average(self.dh, weights=weights)
            weighted = design.T * (weights / weights.sum())
            residuals = centred - design @ _solved(weighted @ design, weighted @ centred)
        return np.asarray(weights / weights.sum())


def _standardised(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The columns with a mean of 0 and a variance of 1, their means, and their scales. A constant one becomes 0."""
    means = weights @ values / weights.sum()
    centred = values - means
    sizes = np.sqrt(weights @ centred**2 / weights.sum())
    sizes[sizes <= 1e-6 * np.abs(means) + 1e-12] = np.inf
    return centred / sizes, means, sizes


def _solved(normal: Array, right: Array) -> Array:
    return np.asarray(np.linalg.solve(normal + _RIDGE * np.eye(normal.shape[-1]), right[..., None])[..., 0])


@dataclass(frozen=True)
class _Regression:
    products: Array
    """For each district, the weighted products of the standardised covariates, a column of ones, and dh."""
    means: Array
    sizes: Array

    @classmethod
    def of(cls, values: Array, squares: _Squares, weights: Array) -> _Regression:
        design, means, sizes = _standardised(values, weights)
        table = np.column_stack([design, np.ones(len(design)), squares.dh]) * np.sqrt(weights)[:, None]
        parts = (table[squares.districts == district] for district in range(_DISTRICTS))
        return cls(np.array([part.T @ part for part in parts]), means, sizes)

    def coefficients(self, groups: Sequence[Group], districts: int = 0) -> Array:
        """With 0 for the other covariates, and last the offset. With `districts`, a row for leaving out each."""
        used, products = [*(column for group in groups for column in group.columns), COUNT], self.products.sum(axis=0)
        if districts:
            products = products - self.products.reshape(-1, districts, *products.shape).sum(axis=0)
        coefficients = np.zeros((*products.shape[:-2], COUNT + 1))
        coefficients[..., used] = _solved(products[..., used, :][..., used], products[..., used, -1])
        return coefficients

    def covariance(self, groups: Sequence[Group], districts: int) -> Array:
        """By the jackknife, which needs no model of the noise."""
        return np.asarray(np.cov(self.coefficients(groups, districts).T, bias=True) * (districts - 1))

    def chance(self, group: Group, among: Sequence[Group]) -> float:
        """That noise gives coefficients as large as the group's, by Hotelling's test."""
        own, count = list(group.columns), group.districts
        values, covariance = self.coefficients(among)[own], self.covariance(among, count)[np.ix_(own, own)]
        if self.product(group, values, values) < _NEGLIGIBLE**2:
            return 1.0
        distance = values @ _solved(covariance / (values @ values), values) / (values @ values)
        freedom = len(own), count - len(own)
        return float(scipy.special.fdtrc(*freedom, distance * freedom[1] / freedom[0] / (count - 1)))

    def product(self, group: Group, first: Array, second: Array) -> float:
        """The covariance of the patterns that two sets of a group's coefficients give."""
        return float(first @ self.products.sum(axis=0)[np.ix_(group.columns, group.columns)] @ second)


def _is_own_noise(group: Group, among: Sequence[Group], earlier: _Regression, later: _Regression) -> bool:
    """Whether dh follows a group only because the earlier model's noise is in both.

    Wherever that model is too high it also looks convex. On a yard that would predict a bias of metres for a heap. By
    the later model's heights such a dependence vanishes or turns round, where a real one stays (Frisch's bounds).
    """
    own = list(group.columns)
    first = earlier.coefficients(among)[own]
    second = later.coefficients(among)[own] / later.sizes[own] * np.nan_to_num(earlier.sizes[own], posinf=0)
    agreement = earlier.product(group, first, second) / earlier.product(group, first, first)
    return agreement < _LEAST_AGREEMENT


def _real_groups(earlier: _Regression, later: _Regression, tried: Sequence[Group]) -> tuple[list[Group], list[Group]]:
    """The least certain is dropped until all are certain. Also gives those that may be the earlier model's noise."""
    kept, noisy = list(tried), []
    while kept:
        chances = [earlier.chance(group, kept) for group in kept]
        if max(chances) > _CHANCE:
            del kept[int(np.argmax(chances))]
        elif noise := next((group for group in kept if _is_own_noise(group, kept, earlier, later)), None):
            # It may have hidden others.
            noisy.append(noise)
            kept = [group for group in tried if group not in noisy]
        else:
            break
    return kept, noisy


class _Detail(NamedTuple):
    """How dh follows fine relief that only the earlier model has.

    That relief may be its noise, or real and missing from a smoother later model. No test tells which, and a zone of
    its hollows or crests is biased either way.
    """

    coefficients: Array
    limits: Array
    """The curvatures that stable ground hardly exceeds."""
    rms: float

    @classmethod
    def of(cls, regression: _Regression, group: Group, others: Sequence[Group], squares: _Squares) -> _Detail:
        """The best fit among those that predict nothing for a paraboloid, such as a heap."""
        free, spreads = regression.coefficients([*others, group])[_CURVATURES], regression.sizes[_CURVATURES]
        paraboloid = 4.0 ** np.arange(len(free)) / spreads
        direction = _solved(regression.products.sum(axis=0)[_CURVATURES, _CURVATURES], paraboloid)
        fitted = free - direction * (paraboloid @ free) / (paraboloid @ direction)
        limits = np.quantile(np.abs(squares.earlier[:, _CURVATURES]), 0.999, axis=0)
        return cls(fitted / spreads, limits, regression.product(group, fitted, fitted) ** 0.5)

    def in_zones(self, curvatures: Array, cells: Array) -> Array:
        """Metres, for these mean curvatures. 0 where the noise covers it, and for shapes that stable ground lacks."""
        means = curvatures @ self.coefficients
        by_chance = np.maximum(_CLEAR * REACH / np.sqrt(np.maximum(cells, 1)), _LEAST_SHARE) * self.rms
        return np.where((np.abs(means) > by_chance) & (np.abs(curvatures) < self.limits).all(1), means, 0)


@dataclass(frozen=True)
class RemainingBias:
    """dh on stable ground, as an offset plus a linear function of the covariates less their means."""

    scales: Array = field(default_factory=lambda: np.zeros(0))
    offset: float = 0.0
    groups: Sequence[Group] = ()
    coefficients: Array = field(default_factory=lambda: np.zeros(COUNT))
    means: Array = field(default_factory=lambda: np.zeros(COUNT))
    covariance: Array = field(default_factory=lambda: np.zeros((COUNT, COUNT)))
    detail: _Detail | None = None
    with_terrain: bool = False
    """Whether `terrain_of_zones` is wanted."""

    @classmethod
    def of(cls, sample: StableSample, sigma: Array, tried: Sequence[Group] = GROUPS) -> RemainingBias:
        """`sigma` is that of each cell of the sample."""
        scales = scales_of(sample)
        if len((squares := _Squares.of(sample, sigma, scales, _SQUARE)).dh) < _LEAST_SQUARES:
            squares = _Squares.of(sample, sigma, scales, _SQUARE_IF_SCARCE)
            # Districts this small share their noise, which would pass for any pattern with more freedom.
            tried = [group for group in tried if group in BY_TERRAIN]
        if len(squares.dh) < _LEAST_SQUARES:
            return cls(scales, float(np.median(squares.dh)), means=squares.earlier.mean(axis=0))
        weights = squares.robust_weights()
        earlier, later = (_Regression.of(values, squares, weights) for values in (squares.earlier, squares.later))
        groups, noisy = _real_groups(earlier, later, tried)
        detail = next(
            (_Detail.of(earlier, group, groups, squares) for group in noisy if group.kind == "curvature"), None
        )
        coefficients, sizes = earlier.coefficients(groups), earlier.sizes
        covariance = earlier.covariance(groups, min(group.districts for group in GROUPS))[:COUNT, :COUNT]
        slopes, covariance = coefficients[:COUNT] / sizes, covariance / np.outer(sizes, sizes)
        return cls(scales, float(coefficients[COUNT]), groups, slopes, earlier.means, covariance, detail)

    def with_clear_offset(self, error_of_mean: float) -> RemainingBias:
        """Without an offset that is alone and may be chance. The noise of each zone covers that."""
        return (
            self if self.groups or abs(self.offset) > max(3 * error_of_mean, _NEGLIGIBLE) else replace(self, offset=0.0)
        )

    @property
    def summed(self) -> Array:
        """Which covariates are summed over the zones."""
        summed = np.asarray(self.coefficients != 0)
        summed[columns.HEIGHT] |= self.with_terrain
        summed[_CURVATURES] |= self.with_terrain or self.detail is not None
        return summed

    def summarise(
        self, block: Block, window: Window, terrain: TerrainShape, dh: Array, runs: Runs, area: Array
    ) -> tuple[Tally, Array]:
        """The covariates, summed over each zone's valid area; and dh less its bias, but for the offset."""
        sums, rest = np.zeros((len(runs.numbers), COUNT)), np.empty(window.shape)
        by_row = runs.table[np.argsort(runs.table[:, 1], kind="stable")]
        heights = np.ascontiguousarray(block.at(REFERENCE, window.padded(REACH, REACH)))
        place = heights, terrain.east, terrain.north, window[::2], self.scales
        add_covariates(by_row, *place, self.summed, self.coefficients, area, dh, rest, sums)
        rest += self.means @ self.coefficients
        return Tally.of(runs.numbers, np.zeros(len(sums)), sums[:, self.summed]), rest

    def _centred(self, summary: Summary, areas: Array) -> Array:
        centred = -np.outer(areas, self.means * self.summed)
        if (tally := summary.get("covariates")) is not None:
            centred[np.ix_(tally.keys, self.summed)] += tally.sums
        return np.asarray(centred)

    def terrain_of_zones(self, summary: Summary, areas: Array) -> ZoneTerrain:
        means = self._centred(summary, areas).T / np.maximum(areas, 1e-300)
        return ZoneTerrain(means[columns.HEIGHT], means[columns.CURVATURE + 1] / 4)

    def in_zones(self, summary: Summary, areas: Array, cells: Array) -> ZoneBiases:
        """`areas` and `cells` are the valid ones of the zones and their union."""
        centred, by_kind = self._centred(summary, areas), {"offset": self.offset * areas}
        for kind, own, _ in self.groups:
            by_kind[kind] = by_kind.get(kind, 0) + centred[:, own] @ self.coefficients[own]
        if self.detail:
            curvatures = centred[:, _CURVATURES] / np.maximum(areas, 1e-300)[:, None]
            by_kind["detail"] = self.detail.in_zones(curvatures, cells) * areas
        return ZoneBiases(by_kind, (centred @ self.covariance * centred).sum(axis=1))


class ZoneTerrain(NamedTuple):
    """The means of each zone, less those of stable ground."""

    height: Array
    curvature: Array
    """The Laplacian, in metres for each cell squared."""


@dataclass(frozen=True)
class ZoneBiases:
    volumes: Mapping[str, Array]
    """For each kind of bias, what it would add to each zone."""
    doubt: Array
    """The variance of their sum. It is large where a pattern is carried far beyond the stable ground."""

    @property
    def variances(self) -> Array:
        """What the errors gain. The kinds may cancel, and the zones of a total share them."""
        return np.asarray(sum(self.volumes.values()) ** 2 + self.doubt)
