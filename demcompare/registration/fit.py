"""Tukey's biweight, by iterated least squares, of dem + correction - reference at the shifted cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.registration.heights import HeightModel, Terms
from demcompare.registration.influence import Influence
from demcompare.registration.sample import REACH, SampledCells
from demcompare.stats.statistics import NMAD_FACTOR

LEAST_CELLS = 10
_TUKEY = 4.0
_SETTLED = 2e-4
"""A step this small, in cells or as a share of the scatter, ends the iteration."""
_LEAST_SCALE = 1e-6
_STRATA = 4
_FIFTH_OF_NORMAL = 0.253
"""A fifth of normal errors lie within so many sigmas."""


def densest(values: Array) -> float:
    """The middle of the shortest quarter, which stays on the ground where a median climbs into the trees."""
    ordered, span = np.sort(values), max(len(values) // 4, 1) - 1
    start = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[start + span // 2])


def scatter(residuals: Array) -> float:
    """NMAD of the main peak alone, so that forest does not widen the net that is to exclude it.

    It is sought from the nearest fifth outward, since roofs and crowns may be most of the cells.
    """
    sizes = np.sort(np.abs(residuals))
    # Copied cells and whole metres give exact ties, which tell nothing of the peak's width.
    ties = min(int(np.searchsorted(sizes, _LEAST_SCALE)), len(sizes) - 1)
    nearest = sizes[ties + (len(sizes) - ties) // 5] / _FIFTH_OF_NORMAL
    scale = min(NMAD_FACTOR * sizes[len(sizes) // 2], nearest)
    for _ in range(4):
        scale = NMAD_FACTOR * sizes[np.searchsorted(sizes, 3 * scale, side="right") // 2 % len(sizes)]
    return max(float(scale), _LEAST_SCALE)


def _scales(residuals: Array, gradient: Array) -> Array:
    """Steep ground scatters more. One scale, set by lakes and plains, would reject all that shows a shift."""
    steepness = np.hypot(gradient[:, 0], gradient[:, 1])
    sloping = steepness[steepness > 0][::7]
    edges = np.quantile(sloping, np.arange(1, _STRATA) / _STRATA) if sloping.size > 100 else np.empty(0)
    strata = np.searchsorted(edges, steepness)
    parts = [residuals[strata == i] for i in range(len(edges) + 1)]
    scales = np.array([scatter(each) if each.size else 0.0 for each in parts])
    # A stratum that is all forest has no peak on the ground, and must not get a scale that takes the trees in.
    covered = np.array([_lies_to_one_side(each) for each in parts])
    if not covered.all():
        scales[covered] = np.minimum(scales[covered], scales[~covered].max())
    return np.asarray(np.maximum(scales, scales.max() / 4)[strata])


def _lies_to_one_side(residuals: Array) -> bool:
    if not (some := residuals[:: 1 + len(residuals) // 2000]).size:
        return True
    return bool(abs(median := np.median(some)) > 2 * np.median(np.abs(some - median)))


def tukey_loss(residuals: Array, scales: Array | float) -> Array:
    return np.asarray(1 - (1 - np.minimum((residuals / (_TUKEY * scales)) ** 2, 1)) ** 3)


@dataclass(frozen=True)
class State:
    """The fit at one shift, over the cells that have a reference there."""

    known: Array
    gaps: Array
    """The reference minus the DEM."""
    gradient: Array
    design: Any
    instruments: Any
    """The design with the reference's heights, which do not share the DEM's noise."""

    def residuals(self, values: Array) -> Array:
        return np.asarray(self.gaps - self.design @ values)


@dataclass(frozen=True)
class Fit:
    cells: SampledCells
    to_metres: Array
    model: HeightModel
    shift: Array
    values: Array
    converged: bool = False
    iterations: int = 0

    @classmethod
    def start(cls, cells: SampledCells, to_metres: Array, shift: Array, terms: Terms, noise: float = 0.0) -> Fit | None:
        heights, gradient = cells.reference(shift)
        if (known := ~np.isnan(heights)).sum() < LEAST_CELLS:
            return None
        positions = _positions(cells, to_metres @ shift[:2])[:, known]
        model = HeightModel.over(terms, positions, noise)
        values = np.zeros(model.design(positions[:, :1]).shape[1])
        # Flattened water agrees with itself exactly, at whatever level each model gave it.
        land = known & (gradient != 0).any(axis=1)
        values[0] = densest((heights - cells.dem)[land if land.sum() > known.sum() / 10 else known])
        return cls(cells, to_metres, model, shift, values)

    def state(self, shift: Array) -> State:
        return self._own_state if shift is self.shift else self._state(shift)

    @cached_property
    def _own_state(self) -> State:
        return self._state(self.shift)

    def _state(self, shift: Array) -> State:
        heights, gradient = self.cells.reference(shift)
        known = ~np.isnan(heights)
        positions, gaps = (
            _positions(self.cells, self.to_metres @ shift[:2])[:, known],
            (heights - self.cells.dem)[known],
        )
        design = instruments = self.model.design(positions)
        if self.model.axes == 3:
            positions[2] += gaps - np.median(gaps)
            instruments = self.model.design(positions)
        return State(known, gaps, np.nan_to_num(gradient[known]), design, instruments)

    def iterated(self, most: int, *, horizontal: bool = True) -> Fit | None:
        """None if it leaves the reference or the margin."""
        shift, values, last, converged, iteration = self.shift, self.values, 0 * self.shift, False, 0
        state = None
        while iteration < most and not converged:
            iteration += 1
            state = self._state(shift) if horizontal or state is None else state
            if len(state.gaps) < LEAST_CELLS or np.abs(shift[:2]).max() > REACH + 1:
                return None
            residuals = state.residuals(values)
            scales = _scales(residuals, state.gradient)
            weights = (1 - np.minimum((residuals / (_TUKEY * scales)) ** 2, 1)) ** 2 * (scales.min() / scales) ** 2
            # What the heights can explain is taken out of the gradient, which solves for both at once.
            columns = np.column_stack([state.gaps, state.gradient])
            matrix = self.model.normal_matrix(state.instruments, state.design, weights)
            explained = np.linalg.solve(matrix, state.instruments.T @ (columns * weights[:, None]))
            rest = columns - state.design @ explained
            normal = (rest[:, 1:] * weights[:, None]).T @ rest
            step = -np.linalg.lstsq(normal[:, 1:], normal[:, 0], rcond=1e-9)[0] if horizontal else 0 * shift
            # Noise in the reference damps each step by the same ratio; every third one jumps to the limit.
            ratio = float(step @ last / (last @ last)) if last.any() and iteration % 3 == 0 else 0.0
            last, step = step, step / (1 - np.clip(ratio, -1, 0.9))
            step /= max(1.0, np.abs(step).max() / 4)
            settled = explained[:, 0] + explained[:, 1:] @ step
            moved = np.abs(state.design @ (settled - values)).mean()
            shift, values = shift + step, settled
            converged = np.abs(step).max() < _SETTLED and moved < 10 * _SETTLED * scales.mean() + 1e-4
        return Fit(self.cells, self.to_metres, self.model, shift, values, bool(converged), self.iterations + iteration)

    def residuals(self, shift: Array | None = None) -> Array:
        """For every cell; NaN without a reference. At another shift, the height offset follows."""
        state = self.state(self.shift if shift is None else shift)
        residuals = np.full(len(state.known), np.nan)
        residuals[state.known] = state.residuals(self.values)
        if shift is not None and np.isfinite(change := residuals - self.residuals()).any():
            residuals -= np.nanmedian(change)
        return residuals

    def spread(self) -> float:
        """The scatter on the steeper ground, where a shift shows."""
        state = self.state(self.shift)
        return float(_scales(state.residuals(self.values), state.gradient).max())

    def influence(self, *, horizontal: bool) -> Influence:
        """Of each district on the shift in cells, the offset and the plane."""
        state = self.state(self.shift)
        residuals, terms = state.residuals(self.values), 1 + min(self.model.axes, 2)
        scales, linear = _scales(residuals, state.gradient), state.design[:, :terms]
        linear = linear.toarray() if self.model.knots else linear
        changes = np.column_stack([state.gradient * horizontal, -linear])
        inside = 1 - np.minimum((residuals / (_TUKEY * scales)) ** 2, 1)
        pulls, stiffness = residuals * inside**2 / scales**2, inside * (5 * inside - 4) / scales**2
        bread = np.linalg.pinv((changes * stiffness[:, None]).T @ changes, rcond=1e-12)
        names, district = np.unique(self.cells.district[state.known], return_inverse=True)

        def summed(*columns: Array) -> Array:
            return np.column_stack([np.bincount(district, each) for each in columns])

        weights = (inside**2 + 1e-9) / scales**2
        weighted = linear.T * weights
        coupling = np.linalg.lstsq(weighted @ linear, weighted @ state.gradient * horizontal, rcond=1e-9)[0]
        sizes = summed(weights)[:, 0]
        places = self.cells.east[state.known], self.cells.north[state.known]
        means = summed(*(weights * each for each in (*places, *linear.T))) / sizes[:, None]
        return Influence(
            on_terms=summed(*(changes * pulls[:, None]).T) @ bread,
            larger_district=SampledCells.joined(names),
            sizes=sizes,
            places=means[:, :2],
            design=means[:, 2:],
            residuals=summed(pulls)[:, 0] / sizes * sizes.sum() / max(stiffness.sum(), 0.1 * sizes.sum()),
            coupling=coupling,
            inlier_share=float((inside > 0).mean()),
        )


def _positions(cells: SampledCells, shift: Array) -> Array:
    return np.array([cells.east + shift[0], cells.north + shift[1], cells.own_heights])
