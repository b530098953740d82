"""Tukey's biweight, by iterated least squares, of dem + correction - reference at the shifted cells."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from demcompare.arrays import Array
from demcompare.options.groups import Correcting
from demcompare.registration.robust import biweights, densest, inside_cut_off, scales_by_slope
from demcompare.registration.sample import REACH, SampledCells
from demcompare.registration.terms.rigid import Tilt
from demcompare.stats.blocks import NORMAL_95, BlockModel

LEAST_CELLS = 10
LARGEST_STANDARD_ERROR = 0.5
"""Of a shift that counts as determined, in cells."""
_FREE_STEPS = 12
_CORRIDOR = 0.1
"""Ground whose width is under this share of its length is a corridor."""
_SETTLED = 2e-4
"""A step this small, in cells or as a share of the scatter, ends the iteration."""


@dataclass(frozen=True)
class Terms:
    """What a correction is to have, beyond the shift."""

    tilt: bool = False
    systematic: Literal["linear", "smooth"] | None = None
    smoothing: float = 0.01
    rotation: bool = False
    remove: frozenset[str] = frozenset()
    """Kinds of bias other than those above, and perhaps "auto"."""

    @classmethod
    def of(cls, options: Correcting) -> Terms:
        return cls(options.tilt, options.systematic, options.smoothing, options.rotation).and_also(options.remove)

    def and_also(self, kinds: Iterable[str]) -> Terms:
        kinds = {*kinds}
        # The centre of a dome is free, and so is the plane under it.
        tilt = self.tilt or self.systematic is not None or not kinds.isdisjoint(("tilt", "dome"))
        remove = self.remove | (kinds - {"shift", "tilt", "rotation"})
        return replace(self, tilt=tilt, rotation=self.rotation or "rotation" in kinds, remove=remove)

    @property
    def further(self) -> list[str]:
        """The kinds that are no part of a rigid motion."""
        return [*sorted(self.remove), *(["systematic"] if self.systematic else [])]

    def __repr__(self) -> str:
        """The same in every process, since saved work is kept under it."""
        return f"Terms{self.tilt, self.systematic, self.smoothing, self.rotation, sorted(self.remove)}"


@dataclass(frozen=True)
class HeightModel:
    """An offset, and perhaps a plane. Its columns are 1, and then x and y."""

    tilted: bool
    spans: Array

    @classmethod
    def over(cls, terms: Terms, positions: Array) -> HeightModel:
        """`positions` has the rows x and y."""
        return cls(terms.tilt, np.maximum(np.ptp(positions, axis=1), 1e-6))

    def design(self, positions: Array) -> Array:
        return np.vstack([np.ones(positions.shape[1]), *(positions / self.spans[:, None] if self.tilted else ())]).T

    def tilt(self, values: Array) -> Tilt | None:
        return Tilt(x=values[1] / self.spans[0], y=values[2] / self.spans[1]) if self.tilted else None


@dataclass(frozen=True)
class Influence:
    """How uncertain a fit is, from how its districts pull on it.

    Arrays have a row for each district, but for `coupling`.
    """

    on_terms: Array
    """How far it moves each term of the fit: the horizontal ones, and then the offset and the plane."""
    larger_district: Array
    sizes: Array
    """The weight of its cells."""
    places: Array
    design: Array
    """The mean of the offset's and the plane's columns."""
    residuals: Array
    coupling: Array
    """How the offset and the plane follow each horizontal term: on a hillside, a wrong shift is a wrong height."""
    inlier_share: float

    @property
    def covariance(self) -> Array:
        """A sandwich estimate, which takes districts as independent."""
        sums = np.array([np.bincount(self.larger_district, pulls) for pulls in self.on_terms.T])
        districts = len(np.unique(self.larger_district))
        return np.asarray(sums @ sums.T * districts / max(districts - len(sums), 1))

    def of_horizontal(self, combinations: Array) -> Array:
        """The standard error of each row times the horizontal terms. 1.96 of them make a 95% interval."""
        count, (x, y) = combinations.shape[1], self.places.T
        errors = np.sqrt(np.maximum(np.diag(combinations @ self.covariance[:count, :count] @ combinations.T), 0))
        if not errors.any() or (model := BlockModel.of(x, y, np.ones(len(x)))) is None:
            return np.asarray(errors)
        margins = [model.margins(len(x) * pulls)[0] for pulls in combinations @ self.on_terms[:, :count].T]
        return np.asarray(np.maximum(errors, np.divide(margins, NORMAL_95)))

    def of_vertical(self) -> Array:
        """The standard errors of the offset and the plane."""
        errors = np.sqrt(np.maximum(np.diag(self.covariance)[self.coupling.shape[1] :], 0))
        used = self.sizes > 0.01 * self.sizes.mean()
        x, y = self.places[used].T
        if (model := BlockModel.of(x, y, self.sizes[used], self.design[used])) is None:
            return np.asarray(errors)
        shared = np.hypot(model.margins(self.residuals[used]) / NORMAL_95, self.of_horizontal(self.coupling))
        return np.asarray(np.maximum(errors, shared))


@dataclass(frozen=True)
class State:
    """The fit at one shift, over the cells that have a reference there."""

    known: Array
    gaps: Array
    """The reference minus the DEM."""
    gradient: Array
    design: Array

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
    unseen_error: float = 0.0
    """A standard error of the shift, in cells, beyond what the residuals show."""

    @classmethod
    def start(cls, cells: SampledCells, to_metres: Array, shift: Array, terms: Terms) -> Fit | None:
        heights, gradient = cells.reference(shift)
        if (known := ~np.isnan(heights)).sum() < LEAST_CELLS:
            return None
        positions = _positions(cells, to_metres @ shift[:2])[:, known]
        model = HeightModel.over(terms, positions)
        values = np.zeros(model.design(positions[:, :1]).shape[1])
        # Flattened water agrees with itself exactly, at whatever level each model gave it.
        land = known & (gradient != 0).any(axis=1)
        values[0] = densest((heights - cells.dem)[land if land.sum() > known.sum() / 10 else known])
        return cls(cells, to_metres, model, shift, values)

    def thinned(self, most: int) -> Fit:
        return replace(self, cells=self.cells.thinned(most))

    @cached_property
    def state(self) -> State:
        return self._state(self.shift)

    def _state(self, shift: Array) -> State:
        heights, gradient = self.cells.reference(shift)
        known = ~np.isnan(heights)
        positions = _positions(self.cells, self.to_metres @ shift[:2]).compress(known, axis=1)
        gaps, gradient = (heights - self.cells.dem)[known], gradient.compress(known, axis=0)
        gradient[np.isnan(gradient)] = 0
        return State(known, gaps, gradient, self.model.design(positions))

    def iterated(self, most: int, *, horizontal: bool = True) -> Fit | None:
        """The fit after at most so many steps. None if its cells leave the reference, or its shift the margin."""
        shift, values, last, converged, iteration = self.shift, self.values, 0 * self.shift, False, 0
        state, pace = None, 1.0
        while iteration < most and not converged:
            iteration += 1
            state = self._state(shift) if horizontal or state is None else state
            if len(state.gaps) < LEAST_CELLS or np.abs(shift[:2]).max() > REACH + 1:
                return None
            residuals = state.residuals(values)
            scales = scales_by_slope(residuals, state.gradient)
            weights = biweights(residuals, scales)
            # What the heights can explain is taken out of the gradient, which solves for both at once.
            columns = np.column_stack([state.gaps, state.gradient])
            weighted = state.design.T * weights
            # A strip one cell wide has no tilt across it.
            matrix = weighted @ state.design + 1e-12 * weights.sum() * np.eye(len(values))
            explained = np.linalg.solve(matrix, weighted @ columns)
            rest = columns - state.design @ explained
            normal = (rest[:, 1:] * weights[:, None]).T @ rest
            step = -np.linalg.lstsq(normal[:, 1:], normal[:, 0], rcond=1e-9)[0] if horizontal else 0 * shift
            # Noise in the reference damps each step by the same ratio; every third one jumps to the limit.
            ratio = float(step @ last / (last @ last)) if last.any() and iteration % 3 == 0 else 0.0
            # Cells that enter and leave at the edge of narrow ground can make it swing for ever.
            pace /= 2 if iteration > _FREE_STEPS and step @ last < 0 else 1
            last, step = step, step / (1 - np.clip(ratio, -1, 0.9))
            step /= max(1.0, np.abs(step).max() / 4)
            step, settled = pace * step, values + pace * (explained[:, 0] + explained[:, 1:] @ step - values)
            moved = np.abs(state.design @ (settled - values)).mean()
            shift, values = shift + step, settled
            converged = np.abs(step).max() < _SETTLED and moved < 10 * _SETTLED * scales.mean() + 1e-4
        fit = Fit(self.cells, self.to_metres, self.model, shift, values, bool(converged), self.iterations + iteration)
        # The last step may have left the reference.
        return fit if converged or len(fit.state.gaps) >= LEAST_CELLS else None

    def residuals(self, shift: Array | None = None) -> Array:
        """Every cell's residual, or NaN without a reference. At another shift, the height offset is fitted anew."""
        state = self.state if shift is None else self._state(shift)
        residuals = np.full(len(state.known), np.nan)
        residuals[state.known] = state.residuals(self.values)
        if shift is not None and np.isfinite(change := residuals - self.residuals()).any():
            residuals -= np.nanmedian(change)
        return residuals

    def spread(self) -> float:
        """The scatter on the steeper ground, where a shift shows."""
        return float(scales_by_slope(self.state.residuals(self.values), self.state.gradient).max())

    def errors_of_shift(self, combinations: Array) -> Array:
        """The standard error of each row times the shift."""
        seen = self.influence(horizontal=True).of_horizontal(combinations)
        return np.asarray(np.hypot(seen, self.unseen_error * np.linalg.norm(combinations, axis=1)))

    def influence(self, *, horizontal: bool) -> Influence:
        """The influence of each district on the shift in cells, on the offset and on the plane."""
        state = self.state
        residuals, linear = state.residuals(self.values), state.design
        scales = scales_by_slope(residuals, state.gradient)
        changes = np.column_stack([state.gradient * horizontal, -linear])
        inside = inside_cut_off(residuals, scales)
        pulls, stiffness = residuals * inside**2 / scales**2, inside * (5 * inside - 4) / scales**2
        bread = np.linalg.pinv((changes * stiffness[:, None]).T @ changes, rcond=1e-12)
        names, district = np.unique(self.cells.district[state.known], return_inverse=True)

        def summed(*columns: Array) -> Array:
            return np.column_stack([np.bincount(district, column) for column in columns])

        weights = (inside**2 + 1e-9) / scales**2
        weighted = linear.T * weights
        coupling = np.linalg.lstsq(weighted @ linear, weighted @ state.gradient * horizontal, rcond=1e-9)[0]
        sizes = summed(weights)[:, 0]
        places = self.cells.east[state.known], self.cells.north[state.known]
        means = summed(*(weights * column for column in (*places, *linear.T))) / sizes[:, None]
        return Influence(
            on_terms=summed(*(changes * pulls[:, None]).T) @ bread,
            larger_district=SampledCells.joined(names),
            sizes=sizes,
            places=_without_width(means[:, :2]),
            design=means[:, 2:],
            residuals=summed(pulls)[:, 0] / sizes * sizes.sum() / max(stiffness.sum(), 0.1 * sizes.sum()),
            coupling=coupling,
            inlier_share=float((inside > 0).mean()),
        )


def _without_width(places: Array) -> Array:
    """Those of a corridor, as distances along a diagonal.

    The block model would take a difference between its two sides for part of a flight strip's error, of any size.
    """
    centred = places - places.mean(axis=0)
    (width, length), axes = np.linalg.eigh(centred.T @ centred)
    return np.outer(centred @ axes[:, 1], np.sqrt([0.5, 0.5])) if width < _CORRIDOR**2 * length else places


def _positions(cells: SampledCells, shift: Array) -> Array:
    return np.array([cells.east + shift[0], cells.north + shift[1]])
