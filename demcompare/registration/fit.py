"""Tukey's biweight, by iterated least squares, of dem + correction - reference at the shifted cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from demcompare.arrays import Array
from demcompare.options.groups import Correcting
from demcompare.registration.correction import Curve, Systematic, Tilt
from demcompare.registration.sample import REACH, SampledCells
from demcompare.stats.blocks import NORMAL_95, BlockModel
from demcompare.stats.lines import roughness_penalty
from demcompare.stats.statistics import NMAD_FACTOR

_KNOTS = 161
_PULL_TO_LINE = 1e-4
"""Keeps a curve near the straight line where it has no data, and the system solvable."""
LEAST_CELLS = 10
_TUKEY = 4.0
_SETTLED = 2e-4
"""A step this small, in cells or as a share of the scatter, ends the iteration."""
_LEAST_SCALE = 1e-6
_STRATA = 4
_FIFTH_OF_NORMAL = 0.253
"""A fifth of normal errors lie within so many sigmas."""


@dataclass(frozen=True)
class Terms:
    tilt: bool = False
    systematic: Literal["linear", "smooth"] | None = None
    smoothing: float = 0.01
    rotation: bool = False

    @classmethod
    def of(cls, options: Correcting) -> Terms:
        return cls(options.tilt, options.systematic, options.smoothing, options.rotation)

    @property
    def plane(self) -> Terms:
        """With a tilt in the place of any systematic errors."""
        return Terms(tilt=self.tilt or self.systematic is not None)


@dataclass(frozen=True)
class HeightModel:
    """The vertical part of a correction, as a linear model of position and height.

    Its columns are 1; then x and y; then z; then a hat function for each knot of each curve.
    """

    axes: int
    """How many of x, y and z take part."""
    centres: Array
    spans: Array
    knots: list[Array]
    widths: list[float]
    """The smoothing of each curve, in knots."""

    @classmethod
    def over(cls, terms: Terms, positions: Array, noise: float) -> HeightModel:
        """`positions` has the rows x, y and z."""
        lows, highs = np.quantile(positions, [0.0005, 0.9995], axis=1)
        # On level ground a function of z would fit the noise, and flatten the DEM's detail.
        axes = (3 if positions[2].std() > 5 * noise else 2) if terms.systematic else 2 * terms.tilt
        spans = np.maximum(highs - lows, 1e-6)
        curves = range(axes if terms.systematic == "smooth" else 0)
        knots = [lows[axis] + spans[axis] * np.linspace(0, 1, _KNOTS) for axis in curves]
        shares = terms.smoothing, terms.smoothing, max(terms.smoothing, 3 * noise / spans[2])
        widths = [shares[axis] * _KNOTS for axis in curves]
        return cls(axes, np.array([0, 0, positions[2].mean()]), spans, knots, widths)

    def design(self, positions: Array) -> Any:
        scaled = (positions - self.centres[:, None]) / self.spans[:, None]
        linear = np.vstack([np.ones(positions.shape[1]), scaled[: self.axes]]).T
        if not self.knots:
            return linear
        from scipy import sparse

        parts = [sparse.csr_array(linear)]
        for knots, along in zip(self.knots, positions, strict=False):
            place = np.interp(along, knots, np.arange(_KNOTS))
            first = np.minimum(place.astype(np.int64), _KNOTS - 2)
            shares, columns = np.column_stack([1 + first - place, place - first]), np.column_stack([first, first + 1])
            starts = 2 * np.arange(len(place) + 1)
            parts.append(sparse.csr_array((shares.ravel(), columns.ravel(), starts), (len(place), _KNOTS)))
        return sparse.hstack(parts, format="csr")

    def normal_matrix(self, instruments: Any, design: Any, weights: Array) -> Array:
        product = instruments.T @ (design * weights[:, None])
        matrix = np.array(product.toarray() if self.knots else product)
        for index, width in enumerate(self.widths):
            span = slice(1 + self.axes + index * _KNOTS, 1 + self.axes + (index + 1) * _KNOTS)
            penalty = roughness_penalty(_KNOTS, width) + _PULL_TO_LINE * np.eye(_KNOTS)
            matrix[span, span] += weights.sum() / _KNOTS * penalty
        # A strip one cell wide has no tilt across it.
        return np.asarray(matrix + 1e-12 * weights.sum() * np.eye(len(matrix)))

    def tilt(self, values: Array) -> Tilt | None:
        return Tilt(x=values[1] / self.spans[0], y=values[2] / self.spans[1]) if self.axes else None

    def systematic(self, values: Array) -> Systematic:
        heights = values[1 + self.axes :].reshape(-1, _KNOTS)
        curves = {
            axis: Curve(positions=knots.tolist(), values=along.tolist())
            for axis, knots, along in zip("xyz", self.knots, heights, strict=False)
        }
        scale = values[3] / self.spans[2] if self.axes == 3 else 0.0
        return Systematic(height_scale=scale, mean_height=self.centres[2], **curves)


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
    scales = np.array([scatter(part) if part.size else 0.0 for part in parts])
    # A stratum that is all forest has no peak on the ground, and must not get a scale that takes the trees in.
    covered = np.array([_lies_to_one_side(part) for part in parts])
    if not covered.all():
        scales[covered] = np.minimum(scales[covered], scales[~covered].max())
    return np.asarray(np.maximum(scales, scales.max() / 4)[strata])


def _lies_to_one_side(residuals: Array) -> bool:
    if not (some := residuals[:: 1 + len(residuals) // 2000]).size:
        return True
    return bool(abs(median := np.median(some)) > 2 * np.median(np.abs(some - median)))


def _inside(residuals: Array, scales: Array | float) -> Array:
    """1 for a residual of 0, falling to 0 at Tukey's cut-off."""
    return np.asarray(1 - np.minimum((residuals / (_TUKEY * scales)) ** 2, 1))


def tukey_loss(residuals: Array, scales: Array | float) -> Array:
    return np.asarray(1 - _inside(residuals, scales) ** 3)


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

    @cached_property
    def state(self) -> State:
        return self._state(self.shift)

    def _state(self, shift: Array) -> State:
        heights, gradient = self.cells.reference(shift)
        known = ~np.isnan(heights)
        positions = _positions(self.cells, self.to_metres @ shift[:2])[:, known]
        gaps = (heights - self.cells.dem)[known]
        design = instruments = self.model.design(positions)
        if self.model.axes == 3:
            positions[2] += gaps - np.median(gaps)
            instruments = self.model.design(positions)
        return State(known, gaps, np.nan_to_num(gradient[known]), design, instruments)

    def iterated(self, most: int, *, horizontal: bool = True) -> Fit | None:
        """The fit after at most so many steps. None if its cells leave the reference, or its shift the margin."""
        shift, values, last, converged, iteration = self.shift, self.values, 0 * self.shift, False, 0
        state = None
        while iteration < most and not converged:
            iteration += 1
            state = self._state(shift) if horizontal or state is None else state
            if len(state.gaps) < LEAST_CELLS or np.abs(shift[:2]).max() > REACH + 1:
                return None
            residuals = state.residuals(values)
            scales = _scales(residuals, state.gradient)
            weights = _inside(residuals, scales) ** 2 * (scales.min() / scales) ** 2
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
        """Every cell's residual, or NaN without a reference. At another shift, the height offset is fitted anew."""
        state = self.state if shift is None else self._state(shift)
        residuals = np.full(len(state.known), np.nan)
        residuals[state.known] = state.residuals(self.values)
        if shift is not None and np.isfinite(change := residuals - self.residuals()).any():
            residuals -= np.nanmedian(change)
        return residuals

    def spread(self) -> float:
        """The scatter on the steeper ground, where a shift shows."""
        return float(_scales(self.state.residuals(self.values), self.state.gradient).max())

    def influence(self, *, horizontal: bool) -> Influence:
        """The influence of each district on the shift in cells, on the offset and on the plane."""
        state = self.state
        residuals, terms = state.residuals(self.values), 1 + min(self.model.axes, 2)
        scales, linear = _scales(residuals, state.gradient), state.design[:, :terms]
        linear = linear.toarray() if self.model.knots else linear
        changes = np.column_stack([state.gradient * horizontal, -linear])
        inside = _inside(residuals, scales)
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
            places=means[:, :2],
            design=means[:, 2:],
            residuals=summed(pulls)[:, 0] / sizes * sizes.sum() / max(stiffness.sum(), 0.1 * sizes.sum()),
            coupling=coupling,
            inlier_share=float((inside > 0).mean()),
        )


def _positions(cells: SampledCells, shift: Array) -> Array:
    return np.array([cells.east + shift[0], cells.north + shift[1], cells.own_heights])
