"""The network of pairs, and from it each survey's correction and its own noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.align.overlap import own_grid
from demcompare.arrays import Array, Flags
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.inputs.plateaus import Plateaus, Rounding
from demcompare.registration.correction import Correction, StandardErrors
from demcompare.registration.fit import Terms
from demcompare.registration.frame import Frame
from demcompare.stats.network import adjust, groups_among, own_variances
from demcompare.stats.spread import LEAST_SPREAD, Dependence, SpreadModel
from demcompare.workflows.series.pairs import Pair, Pairs
from demcompare.workflows.series.surveys import Survey, overlaps, refuse_unconnected

_NEIGHBOURS, _FAIR_OVERLAP = 2, 0.1
_FREEDOM, _TRUST = 200.0, 1.0
"""A pair's noise is taken to be good to 5%, however many cells it has: its surveys also differ from place to place."""
_LEAST_OFFSET_ERROR, _LEAST_SHIFT_ERROR = 0.02, 0.01
"""In times the pair's noise, and in cells."""
_MOST_LOST = 0.75
"""Of independent noise, midway between four cells."""
_BEYOND_CHANCE = 4.0
_OFFSET_THAT_MATTERS, _SHIFT_THAT_MATTERS = 0.5, 0.5
"""Likewise."""
_AS_GOOD_AS_NONE = 2e-5
"""Metres of noise between two surveys."""
_NO_GROUND = "stable ground in common", "Check --stable, --zones, the masks and the voids"


def usual_pairs(surveys: Sequence[Survey]) -> list[tuple[int, int]]:
    """Each survey with the earliest that it overlaps, and with the last two before it. A new one only adds pairs."""
    shares, pairs = overlaps(surveys), []
    for later in range(len(surveys)):
        earlier = np.flatnonzero(shares[later, :later] >= _FAIR_OVERLAP).tolist()
        pairs += [(number, later) for number in sorted({*earlier[:1], *earlier[-_NEIGHBOURS:]})]
    return pairs


def with_terms(pairs: Pairs, terms: Terms) -> dict[int, Correction]:
    """Tilts and further terms cannot be summed around a loop. Each survey is fitted to one that has been corrected."""
    surveys, corrections, used = pairs.surveys, dict[int, Correction](), list[tuple[int, int]]()
    shares = overlaps(surveys)
    own_shares = np.array([[one.window.clipped(other.window).cells for other in surveys] for one in surveys])
    own_shares = np.round(own_shares / np.maximum(own_shares.diagonal(), 1), 1)
    untried = {(one, other) for one, other in np.argwhere(shares).tolist()}
    while open_pairs := [(one, other) for one, other in untried if one in {0, *corrections} - {other} and other]:
        # A term holds only where it was fitted, so the partner that covers most of a survey comes first.
        pair = min(open_pairs, key=lambda pair: (-own_shares[pair], pair))
        untried.remove(pair)
        if (measured := pairs.measure([pair], terms, corrections).get(pair)) and measured.correction:
            corrections[pair[1]], untried = measured.correction, {other for other in untried if other[1] != pair[1]}
            used.append(pair)
    refuse_unconnected(surveys, np.array(used), *_NO_GROUND)
    return corrections


@dataclass(frozen=True)
class Network:
    """Arrays have a row for each survey, or for each pair."""

    surveys: Sequence[Survey]
    grid: Grid
    links: Array
    """The earlier and the later survey of each pair."""
    pairs: Sequence[Pair]

    @classmethod
    def measure(cls, pairs: Pairs, terms: Terms | None, known: Mapping[int, Correction]) -> Network:
        """Where the usual pairs leave groups apart, others are tried, the widest overlap first."""
        surveys, shares = pairs.surveys, overlaps(pairs.surveys)
        measured = pairs.measure(usual := usual_pairs(surveys), terms, known)
        others = {(earlier, later) for earlier, later in np.argwhere(np.triu(shares, 1)).tolist()} - {*usual}
        groups = groups_among(np.array([*measured]), len(surveys))
        for pair in sorted(others, key=lambda pair: (-shares[pair], pair)):
            if groups[pair[0]] != groups[pair[1]]:
                measured |= pairs.measure([pair], terms, known)
                groups = groups_among(np.array([*measured]), len(surveys))
        refuse_unconnected(surveys, np.array([*measured]), *_NO_GROUND)
        return cls(surveys, pairs.series.grid, np.array([*measured]), [*measured.values()])

    def of_pairs(self, name: str) -> Array:
        return np.array([getattr(pair, name) for pair in self.pairs], float)

    @property
    def members(self) -> Flags:
        """For each survey, which pairs it is in."""
        return np.asarray((self.links == np.arange(len(self.surveys))[:, None, None]).any(axis=2))

    @property
    def copies(self) -> Flags:
        """The pairs that agree exactly. They share their errors, so their difference tells nothing of those."""
        return self.of_pairs("noise") < _AS_GOOD_AS_NONE

    def own(self, spreads: Array) -> Array:
        """Each survey's part of a spread that pairs show."""
        variances, telling = np.maximum(spreads, LEAST_SPREAD) ** 2, self.members & ~self.copies
        guess = np.array([variances[own].min() / 2 if own.any() else variances.max() / 2 for own in telling])
        return np.sqrt(own_variances(self.links, variances, _FREEDOM * ~self.copies, guess, _TRUST))

    def _fullest_pairs(self) -> list[tuple[Pair, int]]:
        """For each survey, its pair with the most cells, and its place in that."""
        numbers = (self.members * self.of_pairs("cells")).argmax(axis=1)
        return [(self.pairs[pair], int(self.links[pair, 1] == survey)) for survey, pair in enumerate(numbers)]

    @property
    def roundings(self) -> list[Rounding]:
        return [pair.roundings[side] for pair, side in self._fullest_pairs()]

    @property
    def noise(self) -> Array:
        """Without the smoothing. A survey is interpolated in some of its pairs and not in others."""
        own = self.own(np.sqrt(self.of_pairs("noise") ** 2 + self.of_pairs("smoothing")))
        return np.asarray(np.maximum(own, np.sqrt([rounding.variance for rounding in self.roundings])))

    @property
    def noise_on_grid(self) -> Array:
        """With the smoothing that each survey has in its first pair, where it lies most nearly as in the series."""
        noise, interpolated = self.noise, self.of_pairs("interpolated")
        lost = self.of_pairs("smoothing") / ((interpolated * noise[self.links] ** 2).sum(axis=1) + 1e-300)
        first = self.members.argmax(axis=1)
        is_smoothed = interpolated[first, (self.links[first, 1] == np.arange(len(noise))).astype(int)]
        return np.asarray(noise * np.sqrt(1 - is_smoothed * np.minimum(lost[first], _MOST_LOST)))

    @property
    def plateaus(self) -> Plateaus:
        heights = [pair.plateaus[side] for pair, side in self._fullest_pairs()]
        return Plateaus({survey.date: own for survey, own in zip(self.surveys, heights, strict=True)}, False)

    @property
    def spread(self) -> SpreadModel:
        """How errors grow with slope and curvature in the median pair, in times its noise."""
        models, noise = [pair.spread for pair in self.pairs], np.maximum(self.of_pairs("noise"), LEAST_SPREAD)

        def usual(factors: list[Dependence]) -> Dependence:
            fullest = max(factors, key=lambda factor: sum(factor.n))
            values = np.median([factor(np.array(fullest.at)) for factor in factors], axis=0)
            return Dependence(at=fullest.at, factor=values.tolist(), n=fullest.n)

        return SpreadModel(
            scale=np.median([model.scale for model in models] / noise),
            slope=usual([model.slope for model in models]),
            curvature=usual([model.curvature for model in models]),
            without_slope=np.median([model.without_slope for model in models] / noise),
            rounding=np.median([model.rounding for model in models] / noise),
        )

    def adjusted(self) -> Adjusted:
        count, frame = len(self.surveys), Frame.of(self.grid)
        cell = min(ground.central_cell_size(self.grid))
        shifts, errors = np.zeros((len(self.pairs), 3)), np.full((len(self.pairs), 3), np.inf)
        for number, pair in enumerate(self.pairs):
            # Without a fit, every hundredth cell is taken to be independent.
            errors[number, 2] = pair.noise * np.sqrt(100 / pair.cells)
            if (correction := pair.correction) is not None:
                stated = correction.standard_error
                errors[number, 2] = stated.dz or errors[number, 2]
                if correction.horizontal_determined:
                    shifts[number, :2] = _turn(correction.frame, frame, self.grid) @ (correction.dx, correction.dy)
                    errors[number, :2] = stated.dx or 0, stated.dy or 0
        noise, fixed = np.maximum(self.of_pairs("noise"), LEAST_SPREAD), np.isfinite(errors[:, 0])
        errors = np.hypot(errors, _by_axis(_LEAST_SHIFT_ERROR * cell, _LEAST_OFFSET_ERROR * noise))
        values = np.zeros((count, 3))
        for axis in (0, 1):
            values[:, axis] = adjust(self.links[fixed], shifts[fixed, axis], errors[fixed, axis], count)
        # On a hillside, another shift than the pair's own calls for another offset.
        further = np.diff(values[self.links], axis=1)[:, 0, :2] - shifts[:, :2]
        shifts[:, 2] = self.of_pairs("offset") + (further * self.of_pairs("gradient")).sum(axis=1)
        values[:, 2] = adjust(self.links, shifts[:, 2], errors[:, 2], count)
        gaps = np.where(np.isfinite(errors), shifts - np.diff(values[self.links], axis=1)[:, 0], 0)
        limits = np.maximum(_BEYOND_CHANCE * errors, _by_axis(_SHIFT_THAT_MATTERS * cell, _OFFSET_THAT_MATTERS * noise))
        own_errors = np.zeros((count, 2))
        for survey, own in enumerate(self.members & fixed):
            own_errors[survey] = np.median(errors[own, :2], axis=0) / np.sqrt(2) if own.any() else 0
        determined = groups_among(self.links[fixed], count) == 0
        return Adjusted(values, own_errors, determined, gaps, (np.abs(gaps) > limits).any(axis=1))

    def corrections(self, adjusted: Adjusted, known: Mapping[int, Correction]) -> dict[int, Correction]:
        """For all surveys but the earliest: what was known, with what the network adds."""
        corrections = {}
        for number, survey in [*enumerate(self.surveys)][1:]:
            start = known.get(number) or Correction(dx=0, dy=0, dz=0, frame=Frame.of(own_grid(survey.model)))
            turn = _turn(Frame.of(self.grid), start.frame, self.grid)
            dx, dy = (turn @ adjusted.values[number, :2] + (start.dx, start.dy)).tolist()
            errors = np.hypot(adjusted.shift_errors[number], adjusted.shift_errors[0])
            stated = dict(zip(("dx", "dy"), errors if adjusted.determined[number] else (None, None), strict=True))
            corrections[number] = start._with(
                dx=dx,
                dy=dy,
                dz=start.dz + adjusted.values[number, 2],
                **start.frame.in_degrees(dx, dy),
                horizontal_determined=bool(adjusted.determined[number]),
                standard_error=StandardErrors(**dict(start.standard_error) | stated),
            )
        return corrections


def _by_axis(horizontal: float, vertical: Array) -> Array:
    return np.column_stack([np.full((len(vertical), 2), horizontal), vertical])


def _turn(source: Frame, target: Frame, grid: Grid) -> Array:
    """The matrix from metres along one frame's axes to those along another's."""
    if source.wkt == target.wkt and source.metres_per_unit == target.metres_per_unit:
        return np.eye(2)
    return np.asarray(np.linalg.solve(target.from_metres(grid), source.from_metres(grid)))


@dataclass(frozen=True)
class Adjusted:
    values: Array
    """For each survey: dx, dy and dz, along the axes of the series' grid."""
    shift_errors: Array
    """Each survey's own part in the standard errors of dx and dy."""
    determined: Flags
    """Whether pairs tie its horizontal shift to the earliest."""
    gaps: Array
    """For each pair: its own dx, dy and dz less the network's."""
    unclosed: Flags
    """The pairs whose gaps are beyond chance, and large enough to matter."""
