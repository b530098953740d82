"""The volume of each zone's voids, and its variance.

Three things make a fill err. The change varies about its curve against height, and voids that lie apart from the valid
cells may differ by that; each zone does so by itself. The curve is not known beyond the heights that were measured. And
a zone that is filled from the others may be unlike them. Snow blinds a sensor on every summit alike, so the zones
share those last two, and they do not shrink in a total.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.stats.weighted_sums import Weights
from demcompare.workflows.change.bands import ZoneBands

Method = Literal["mean", "elevation", "region"]

BARELY_MEASURED = 0.2
"""Under this valid fraction, `region` fills a zone from the others."""
_SMOOTHNESS = 1.5
"""The change itself is taken to have a variogram that grows with this power of the distance. 2 would be a plane."""
_BEYOND = 4.0
"""The `_unlikeness` of what lies beyond the grid, taken as that of the other half of a square."""
_ALL_SQUARES, _SQUARES_OF_A_ZONE = 2e5, (64, 1500)
_CELLS_OF_A_NODE, _LEAST_NODES, _RELATIVE_BANDS = 30, 8, 20
_NEAR_THE_END = 1 / 3
"""The share of the measured heights that gives the curve's slope at either end."""
_DOUBT = 0.6
"""The standard error that stands for a likely offset of 1, which then lies just within the 95% margin."""
_DRIFT = 0.5
"""The standard error of a change that is carried over the whole span that was measured, or to another zone, as a share
of that change."""
_ALIKE = 0.25
"""The correlation between the errors of zones that are filled from others: one cause may have hidden them all."""
_TINY = 1e-300


class _Guess(NamedTuple):
    """In m³: the volume of some voids, and how far it would move with each thing that is not known."""

    volume: float
    trend_below: float
    trend_above: float
    """If the change goes on beyond the measured heights as it runs within them."""
    drift_below: float
    drift_above: float
    """If it changes there in a way that they do not show."""


@dataclass(frozen=True)
class _Curve:
    """The mean change against height: linear between its nodes, and level beyond them."""

    heights: Array
    means: Array
    areas: Array

    @classmethod
    def of(cls, nodes: Array, areas: Array, height_sums: Array, volumes: Array) -> _Curve:
        """From sums over bands, and the node that each band is pooled into."""
        areas, height_sums, volumes = (np.bincount(nodes, values) for values in (areas, height_sums, volumes))
        seen = areas > 0
        return cls(height_sums[seen] / areas[seen], volumes[seen] / areas[seen], areas[seen])

    def __call__(self, heights: Array) -> Array:
        return np.asarray(np.interp(heights, self.heights, self.means))

    def guess(self, heights: Array, areas: Array) -> _Guess:
        """For voids of these heights and areas."""
        span, trends, drifts = self.heights[-1] - self.heights[0], [0.0, 0.0], [0.0, 0.0]
        for side, (end, sign) in enumerate(((0, -1), (-1, 1))):
            distances = np.maximum(sign * (heights - self.heights[end]), 0)
            if distances.any():
                # A glacier's thinning steepens toward its tongue, and a slope near one end alone is noisy.
                near = np.abs(self.heights - self.heights[end]) <= _NEAR_THE_END * span
                slope = max(self._slope(near), self._slope(slice(None)), key=abs)
                trends[side] = sign * slope * float(distances @ areas)
                drifts[side] = _DRIFT * self.means[end] * float(np.minimum(distances / (span + _TINY), 1) @ areas)
        return _Guess(float(self(heights) @ areas), *trends, *drifts)

    def _slope(self, nodes: Flags | slice) -> float:
        heights, means, areas = self.heights[nodes], self.means[nodes], self.areas[nodes]
        apart = heights - heights @ areas / areas.sum()
        return float((apart * areas) @ means / ((apart * areas) @ apart)) if len(heights) > 1 else 0.0

    def excess_weight(self, heights: Array, areas: Array) -> float:
        """How much more of each valid cell's scatter reaches the fill than if all were weighted alike, per m²."""
        nearest = np.searchsorted((self.heights[1:] + self.heights[:-1]) / 2, heights)
        weights = np.bincount(nearest, areas, len(self.heights))
        return float((weights**2 / self.areas).sum() - weights.sum() ** 2 / self.areas.sum())


@dataclass(frozen=True)
class Fill:
    """An entry for each zone, in m³."""

    volumes: Array
    """NaN for a zone that cannot be filled."""
    own_variances: Array
    shared_errors: Array
    """A row for each cause that the zones share: how far one standard error of it moves each volume."""
    from_others: Flags

    @property
    def variances(self) -> Array:
        return np.asarray(self.own_variances + (self.shared_errors**2).sum(axis=0))

    def total(self, shares: Array) -> tuple[float, float]:
        """The volume and the variance of these shares of the zones' fills."""
        # Errors of unlike sign cancel no better than independent ones.
        shared = np.maximum((self.shared_errors @ shares) ** 2, self.shared_errors**2 @ shares)
        return float(np.nan_to_num(self.volumes) @ shares), float(self.own_variances @ shares + shared.sum())


@dataclass(frozen=True)
class Voids:
    """All that is known for filling. Arrays have an entry for each zone, and none for their union."""

    areas: Array
    """With what lies beyond the grid."""
    sums: Mapping[str, Array]
    """The `SUMS` of the zones."""
    bands: ZoneBands
    valid_squares: Weights
    void_squares: Weights
    """Where the valid area lies, and the voids on the grid."""
    cell: tuple[float, float]

    def fill(self, method: Method) -> Fill:
        valid, count = self.sums["valid_area"], len(self.areas)
        known = valid > 0
        measured = known & (valid >= BARELY_MEASURED * (valid + self.areas))
        from_others = np.zeros(count, bool)
        if method == "region" and measured.any():
            from_others = ~measured & ((self.sums["cells"] > 0) | (self.bands.by_zone(self.bands.areas, count) > 0))
        volumes, variances, doubts = np.where(known, 0.0, np.nan), np.zeros(count), np.zeros((6, count))
        starts = np.searchsorted(self.bands.zones, np.arange(count + 1))
        for zone in np.flatnonzero(known & ~from_others & (self.areas > 0)).tolist():
            bands = {name: sums[starts[zone] : starts[zone + 1]] for name, sums in self.bands.sums.items()}
            volumes[zone], variances[zone], guess = self._from_itself(zone, bands, by_height=method != "mean")
            doubts[:5, zone] = _doubts(guess, volumes[zone])
        if from_others.any():
            region, zones = _Region.of(self.bands, measured), np.flatnonzero(from_others)
            for zone in zones.tolist():
                guess = region.guess(slice(starts[zone], starts[zone + 1]), self.areas[zone])
                volumes[zone], doubts[:5, zone] = guess.volume, _doubts(guess, guess.volume)
            variances[zones] = (1 - _ALIKE) * region.scatter * self.areas[zones] ** 2
            doubts[5, zones] = np.sqrt(_ALIKE * region.scatter + region.uncertainty) * self.areas[zones]
        return Fill(volumes, variances, doubts, from_others)

    def _from_itself(self, zone: int, bands: Mapping[str, Array], *, by_height: bool) -> tuple[float, float, _Guess]:
        """The volume of its voids, the variance that is its own, and the best guess by height."""
        area, volume, squares, cells, sigma = (
            self.sums[name][zone] for name in ("valid_area", "volume", "squares", "valid_cells", "sigma")
        )
        valid, voids, void = bands["valid"], self.areas[zone], bands["void"] > 0
        # Sparse bands are pooled, or the noise of a few cells would be spread over a large void.
        nodes = (np.cumsum(valid) - valid / 2) / area * max(cells / _CELLS_OF_A_NODE, min(_LEAST_NODES, cells))
        curve = _Curve.of(nodes.astype(int), valid, bands["valid_height"], bands["volume"])
        heights, areas = bands["void_height"][void] / bands["void"][void], bands["void"][void]
        # The later model lies off the earlier, by whose heights the curve goes, by the very change that is sought.
        by_later = bands["void_by_later"][void] / areas
        heights = heights - by_later * curve(heights - by_later * curve(heights))
        guess, without_height = curve.guess(heights, areas), max(voids - areas.sum(), 0)
        guess = guess._replace(volume=guess.volume + without_height * (volume + guess.volume) / (area + areas.sum()))
        about_mean, about_curve = squares / area - (volume / area) ** 2, (squares - curve.means**2 @ curve.areas) / area
        scatter = about_curve + (about_mean - about_curve) * without_height / voids
        # The noise is in the zone's own error already.
        real = scatter - (sigma / area) ** 2
        variance = real * self._unlikeness(zone) if real > 0 else 0.0
        if not by_height:
            return voids * volume / area, variance, guess
        return guess.volume, variance + max(about_curve * area / cells * curve.excess_weight(heights, areas), 0), guess

    def _unlikeness(self, zone: int) -> float:
        """The variance of the voids' volume less that by the valid cells' mean, over the variance of the change.

        It is near 0 for voids that are strewn among valid cells, and grows as they lie apart from them.
        """
        valid, void, cell = self.valid_squares, self.void_squares, self.cell
        first, second = (slice(*np.searchsorted(squares.owners, [zone, zone + 1])) for squares in (valid, void))
        rows = np.concatenate([valid.rows[first], void.rows[second]])
        columns = np.concatenate([valid.columns[first], void.columns[second]])
        unseen, most = void.sums[second].sum(), np.clip(_ALL_SQUARES / len(self.areas), *_SQUARES_OF_A_ZONE)
        while True:
            places, owners = np.unique(columns + 1j * rows, return_inverse=True)
            if len(places) <= most:
                break
            rows, columns = rows >> 1, columns >> 1
        count, apart = first.stop - first.start, places[:, None] - places
        seen = np.bincount(owners[:count], valid.sums[first], len(places)) / self.sums["valid_area"][zone]
        lacking = np.bincount(owners[count:], void.sums[second], len(places)) - unseen * seen
        semivariances = np.hypot(apart.real * cell[0], apart.imag * cell[1]) ** _SMOOTHNESS
        within = seen @ semivariances @ seen + (0.3 * min(cell)) ** _SMOOTHNESS
        beyond = _BEYOND * max(self.areas[zone] - unseen, 0) ** 2
        return float(max(-lacking @ semivariances @ lacking, 0) / within + beyond)


def _doubts(guess: _Guess, used: float) -> list[float]:
    """The standard errors of a fill of `used` m³, by cause. The first is for all that speaks for another volume."""
    likely = guess.volume + guess.trend_below + guess.trend_above
    return [_DOUBT * (likely - used), _DOUBT * guess.trend_below, _DOUBT * guess.trend_above, *guess[3:]]


@dataclass(frozen=True)
class _Region:
    """The change of the measured zones against relative height, from 0 at each zone's foot to 1 at its top."""

    curve: _Curve
    heights: Array
    voids: Array
    """The relative height of each band of each zone, and the area of its voids."""
    scatter: float
    """The variance of a zone's mean change about what the others give it."""
    uncertainty: float
    """That of the curve's own mean."""

    @classmethod
    def of(cls, bands: ZoneBands, measured: Flags) -> _Region:
        relative, zones = bands.relative_heights(), bands.zones
        valid, volumes = (bands.sums[name] * measured[zones] for name in ("valid", "volume"))
        nodes = np.minimum(relative * _RELATIVE_BANDS, _RELATIVE_BANDS - 1).astype(int)
        curve = _Curve.of(nodes, valid, valid * relative, volumes)
        areas, misses, sizes = (
            bands.by_zone(values, len(measured))[measured]
            for values in (valid, volumes - valid * curve(relative), np.abs(volumes))
        )
        shares = areas / areas.sum()
        # Each zone pulls the curve toward itself by its share. Few zones cannot show how far another may differ.
        seen = ((misses / areas / np.maximum(1 - shares, 0.01)) ** 2).sum() if len(areas) > 1 else 0.0
        scatter = (seen + (_DRIFT * sizes.sum() / areas.sum()) ** 2) / len(areas)
        return cls(curve, relative, bands.sums["void"], scatter, scatter * (shares @ shares))

    def guess(self, bands: slice, area: float) -> _Guess:
        """For a zone with these bands, and this area of voids. Those without a height are taken to be like the rest."""
        heights, voids = self.heights[bands], self.voids[bands]
        if not voids.any():
            heights, voids = self.curve.heights, self.curve.areas
        return self.curve.guess(heights, voids * area / voids.sum())
