"""The shift of a DEM from a dozen points, or a few hundred.

So few heights can match the terrain in several places. Every likely place is refined, and the standard error of the
best reaches to all the others that the points cannot rule out.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array, Flags
from demcompare.kernels import interpolate
from demcompare.registration import search
from demcompare.registration.blunders import Regressions
from demcompare.registration.fit import LARGEST_STANDARD_ERROR, LEAST_CELLS, HeightModel
from demcompare.registration.sample import REACH, SampledCells
from demcompare.stats.blocks import NORMAL_95, BlockModel, compact_blocks

_SEARCHED_POINTS, _STARTS, _RIVALS = 48, 24, 400
_ROUNDS, _STEPS = 3, 6
_LEAST_FREEDOM = 4
_LEAST_SIGNIFICANCE, _UTMOST_STANDARD_ERROR = 4.0, 3.0
_DOUBT = 1.5
"""The odds against another match are taken to this root: the DEM's errors are not quite normal."""
_RULED_OUT = 0.9975
"""A shift is ruled out beyond this quantile of Student's distribution."""
_NEIGHBOURS = 0.75 * (np.indices((5, 5)).reshape(2, -1).T - 2)
_NEARBY = np.stack(np.meshgrid(*[np.linspace(-6, 6, 25)] * 2), axis=-1).reshape(-1, 2)
"""The shifts that are tried around the answer, in standard errors."""
_INTERPOLATION_ERROR = 0.08
"""As a share of the largest second difference nearby. Beside a wall, a DEM says little of the height at a point."""
_LONGER_BASE = 3.0
_BLOCKS = 24


@dataclass(frozen=True)
class PointHeights:
    """Points over windows of the DEM. The methods take many shifts at once, and answer by shift and point."""

    points: SampledCells
    model: HeightModel

    def __len__(self) -> int:
        return len(self.points.dem)

    @cached_property
    def vertical(self) -> Array:
        """By point, the columns of the offset and of any plane."""
        return self.model.design(np.array([self.points.east, self.points.north]))

    def gaps(self, shifts: Array) -> Array:
        """The DEM minus the points."""
        points = self.points
        along, down = (shifts @ points.turn[:, axis].T for axis in (0, 1))
        columns, rows, heights = points.columns + along, points.rows + down, np.empty(along.shape)
        interpolate.cubic(points.stack, 0, 0, columns.ravel(), rows.ravel(), heights.ravel())
        # Beyond its own window, the stack holds another point's.
        outside = np.maximum(np.abs(along), np.abs(down)) > points.stack.shape[1] // 2 - 2
        return np.where(outside, np.nan, heights - points.dem)

    @cached_property
    def _largest_gap(self) -> float:
        gaps = self.gaps(np.zeros((1, 2)))
        return float(np.ptp(known)) if (known := gaps[~np.isnan(gaps)]).size else 0.0

    def falls(self, shifts: Array, cells: float = 1.0) -> Array:
        """By shift, point and axis: how far the DEM falls in a cell, measured over so many."""
        falls = [self.gaps(shifts - step) - self.gaps(shifts + step) for step in np.eye(2) * cells / 2]
        return np.asarray(np.nan_to_num(np.dstack(falls)) / cells)

    def regressions(self, shifts: Array, *, horizontal: bool) -> Regressions:
        """The gaps as a linear function of the vertical terms, and perhaps of a further shift."""
        design = np.broadcast_to(self.vertical, (len(shifts), *self.vertical.shape))
        if horizontal:
            design = np.dstack([design, self.falls(shifts)])
        return Regressions(self.gaps(shifts), design, self._largest_gap)

    def residuals(self, shifts: Array, sound: Flags) -> Array:
        return self.regressions(shifts, horizontal=False).solved(sound[:, None])[1][:, 0]

    def refined(self, shifts: Array, sound: Flags) -> Array:
        """After some Gauss-Newton steps. One that does not lower the sum of squares is shortened."""

        def squares(tried: Array) -> Array:
            return np.asarray((np.where(sound, self.residuals(tried, sound), 0) ** 2).sum(axis=1))

        least, paces = squares(shifts), np.ones(len(shifts))
        for _ in range(_STEPS):
            steps = self.regressions(shifts, horizontal=True).solved(sound[:, None])[0][:, 0, -2:]
            tried = shifts + steps * (paces / np.maximum(np.abs(steps).max(axis=1) / 4, 1))[:, None]
            better = (sums := squares(tried)) < least
            shifts, least = np.where(better[:, None], tried, shifts), np.where(better, sums, least)
            paces = np.where(better, paces, paces / 3)
        return shifts

    def misfits(self, shifts: Array, sound: Flags) -> Array:
        """Minus the logarithm of each match's probability. A sharp one counts for less: chance has more of those."""
        fits, residuals = self.regressions(shifts, horizontal=True), self.residuals(shifts, sound)
        design = fits.design * sound[..., None]
        normal = design.transpose(0, 2, 1) @ design + 1e-10 * np.eye(design.shape[2])
        variances = (np.where(sound, residuals, 0) ** 2).mean(axis=1)
        normal[:, -2:, -2:] += np.nan_to_num(variances)[:, None, None] / REACH**2 * np.eye(2)
        misfits = fits.misfits(residuals, sound) + np.linalg.slogdet(normal)[1] / 2
        return np.where(sound.sum(axis=1) >= fits.least_sound, misfits, np.inf)

    def matches(self, shifts: Array) -> tuple[Array, Flags, Array]:
        """From each start: the refined shift, its sound points, and its misfit."""
        for _ in range(_ROUNDS):
            sound = self.regressions(shifts, horizontal=True).sound_points()
            shifts = self.refined(shifts, sound)
        return shifts, sound, self.misfits(shifts, sound)

    def misfit_of_plane(self) -> float:
        """That of the points alone. If it is no worse than a match, the DEM's noise has passed for relief."""
        points = self.points
        places = [(axis - axis.mean()) / (axis.std() + 1) for axis in (points.east, points.north)]
        plane = Regressions(points.dem[None], np.dstack([np.ones(len(self)), *places]), 0.0)
        sound = plane.sound_points()[:, None]
        return float(plane.misfits(plane.solved(sound)[1], sound)[0, 0])

    def interpolation_errors(self, shift: Array) -> Array:
        lines = [self.gaps(shift + np.arange(-2, 3)[:, None] * step) for step in np.eye(2)]
        return np.asarray(_INTERPOLATION_ERROR * np.nan_to_num(np.abs(np.diff(lines, 2, axis=1))).max(axis=(0, 1)))


@dataclass(frozen=True)
class PointFit:
    """Least squares of the sound points. Its terms are the vertical ones, and then the shift if it is fitted."""

    heights: PointHeights
    shift: Array
    sound: Flags
    rivals: Array = field(default_factory=lambda: np.empty((0, 2)))
    """Other shifts that match fairly well."""
    excesses: Array = field(default_factory=lambda: np.empty(0))
    """How much larger their misfit is, with blunders of their own. It is infinite for those that were not refined."""

    @classmethod
    def unshifted(cls, heights: PointHeights) -> PointFit:
        return cls(heights, np.zeros(2), heights.regressions(np.zeros((1, 2)), horizontal=False).sound_points()[0])

    @classmethod
    def shifted(cls, heights: PointHeights) -> PointFit | None:
        """None if the points are too few, leave the DEM, or show none of its relief."""
        if len(heights) < max(LEAST_CELLS, heights.vertical.shape[1] + 2 + _LEAST_FREEDOM):
            return None
        some = slice(None, None, -(-len(heights) // _SEARCHED_POINTS))
        searched = PointHeights(heights.points.only(some), heights.model)
        scores = search.mismatches(searched.gaps(search.WHOLE_SHIFTS), searched.vertical)
        far = heights.matches(np.vstack([np.zeros(2), search.best_matches(scores, _STARTS)]))
        # Among walls, one dip in the scores of whole shifts can hide several matches.
        near = heights.matches(far[0][far[2].argmin()] + _NEIGHBOURS)
        shifts, sound, misfits = map(np.concatenate, zip(far, near, strict=True))
        best = int(misfits.argmin())
        if not misfits[best] < heights.misfit_of_plane() - np.log(len(scores)):
            return None
        rivals = np.vstack([shifts, search.WHOLE_SHIFTS[scores.argsort(kind="stable")[:_RIVALS]]])
        return cls(heights, shifts[best], sound[best], rivals, np.append(misfits - misfits[best], [np.inf] * _RIVALS))

    @property
    def horizontal(self) -> bool:
        return len(self.rivals) > 0

    @property
    def iterations(self) -> int:
        return _ROUNDS * _STEPS if self.horizontal else 1

    @cached_property
    def determined(self) -> bool:
        """Whether the shift is known to a part of a cell, or else to a part of its own length."""
        error = self._standard_errors(np.eye(len(self._inverse))[-2:]).max()
        allowed = np.clip(np.hypot(*self.shift) / _LEAST_SIGNIFICANCE, LARGEST_STANDARD_ERROR, _UTMOST_STANDARD_ERROR)
        # Near the end of the search, a better match may lie beyond it.
        return bool(error <= allowed and np.abs(self.shift).max() + _LEAST_SIGNIFICANCE * error <= REACH)

    @cached_property
    def _design(self) -> Array:
        return np.asarray(self.heights.regressions(self.shift[None], horizontal=self.horizontal).design[0, self.sound])

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._design.T @ self._design + 1e-10 * np.eye(self._design.shape[1]))

    @cached_property
    def _redundancies(self) -> Array:
        """The share of each point's error that shows in its residual."""
        return np.asarray(np.maximum(1 - ((self._design @ self._inverse) * self._design).sum(axis=1), 1e-6))

    @property
    def _freedom(self) -> int:
        return max(len(self._design) - self._design.shape[1], 1)

    def _solved(self, shifts: Array) -> tuple[Array, Array]:
        """By shift: the vertical terms, and the residuals of the sound points."""
        gaps, vertical = self.heights.gaps(shifts)[:, self.sound], self.heights.vertical[self.sound]
        values = gaps @ np.linalg.pinv(vertical, rcond=1e-9).T
        return values, gaps - values @ vertical.T

    @property
    def values(self) -> Array:
        """The offset, and any plane."""
        return np.asarray(self._solved(self.shift[None])[0][0])

    @cached_property
    def _residuals(self) -> Array:
        return np.asarray(self._solved(self.shift[None])[1][0])

    @property
    def held_out_error(self) -> float:
        """The RMS of each sound point's error when the fit is made without it. NaN if one is off the DEM."""
        return float(np.sqrt(np.mean((self._residuals / self._redundancies) ** 2)))

    def level(self) -> PointFit:
        """That of the same points, with no plane."""
        heights = PointHeights(self.heights.points, replace(self.heights.model, tilted=False))
        shift = heights.refined(self.shift[None], self.sound[None])[0] if self.horizontal else self.shift
        return replace(self, heights=heights, shift=shift)

    def _variances(self, combinations: Array, least: Array | float = 0.0) -> Array:
        """Of each row times the points' errors, whether those are alike or each as large as its own residual."""
        squares = self._residuals**2
        alike = np.full(len(squares), squares.sum() / self._freedom + 1e-18)
        variances = np.column_stack([np.maximum(alike, np.square(least)), squares / self._redundancies])
        return np.asarray((combinations**2 @ variances).max(axis=1))

    def standard_errors(self, to_metres: Array) -> dict[str, float]:
        """By their names in a correction."""
        names, parts, model = ["dz"], [np.eye(1)], self.heights.model
        if model.tilted:
            names, parts = [*names, "tilt_x", "tilt_y"], [*parts, np.diag(1 / model.spans)]
        if self.horizontal:
            names, parts = [*names, "dx", "dy"], [*parts, to_metres]
        return dict(zip(names, self._standard_errors(scipy.linalg.block_diag(*parts)).tolist(), strict=True))

    def _standard_errors(self, combinations: Array) -> Array:
        """Of each row times the terms. 1.96 of them make a 95% interval, also if neighbours share their errors."""
        gains = combinations @ self._inverse @ self._design.T
        variances = self._variances(gains, self.heights.interpolation_errors(self.shift)[self.sound])
        margins = [scipy.special.stdtrit(self._freedom, 0.975) * np.sqrt(variances)]
        if (blocks := self._blocks) is not None:
            model, members = blocks
            pulls = gains * self._residuals / np.sqrt(self._redundancies) * len(self._design)
            margins.append([model.margins(means)[0] for means in pulls @ members / members.sum(axis=0)])
        if self.horizontal:
            # Noise in the DEM passes for slopes, but not alike over a longer base, which serves as an instrument.
            longer = np.hstack(
                [self._design[:, :-2], self.heights.falls(self.shift[None], _LONGER_BASE)[0, self.sound]]
            )
            gains = combinations @ np.linalg.pinv(longer.T @ self._design, rcond=1e-12) @ longer.T
            margins.append(NORMAL_95 * np.sqrt(self._variances(gains)))
            margins.append(np.abs(self._alternatives @ combinations.T).max(axis=0))
        return np.asarray(np.max(margins, axis=0) / NORMAL_95)

    @cached_property
    def _blocks(self) -> tuple[BlockModel, Array] | None:
        """The model of some compact groups of points, and by point and group whether it is a member."""
        x, y = self.heights.points.east[self.sound], self.heights.points.north[self.sound]
        blocks = compact_blocks(x, y, np.ones(len(x)), _BLOCKS)
        members = blocks[:, None] == np.unique(blocks)
        sizes = members.sum(axis=0)
        model = BlockModel.of(x @ members / sizes, y @ members / sizes, sizes)
        return None if model is None else (model, members)

    @cached_property
    def _alternatives(self) -> Array:
        """How the terms differ at the shifts that are not ruled out, scaled to what a 95% interval must hold."""
        gains = (self._inverse @ self._design.T)[-2:]
        directions = np.linalg.eigh(gains @ gains.T)[1].T
        nearby = self.shift + _NEARBY * np.minimum(np.sqrt(self._variances(directions @ gains)), 1) @ directions
        shifts = np.vstack([self.rivals, nearby, self.shift])
        values, residuals = self._solved(shifts)
        # On smooth ground this is Student's t. Where the DEM's noise passes for relief, it stays small at any distance.
        changes = residuals - self._residuals
        scores = (changes * (residuals + self._residuals)).sum(axis=1) / np.sqrt(self._variances(changes) + 1e-300)
        own_scores = np.sqrt(self._freedom * np.expm1(np.minimum(2 * self.excesses / _DOUBT / self._freedom, 100)))
        scores[: len(own_scores)] = np.fmin(scores[: len(own_scores)], own_scores)
        usual, utmost = scipy.special.stdtrit(self._freedom, [0.975, _RULED_OUT])
        differences = np.column_stack([np.nan_to_num(values - values[-1]), shifts - self.shift])
        return np.asarray((differences * (usual / np.maximum(scores, usual))[:, None])[scores < utmost])
