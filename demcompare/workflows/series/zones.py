"""From the sums of the pass to each zone's rate and volumes, with their errors.

A rate and a volume are both weighted sums of the surveys' heights. Surveys err independently, so the variance of either
is a sum over the surveys, and no difference that shares one is counted twice.

Arrays have a row for each zone and a last for the union, and a column for each survey.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array, Flags
from demcompare.geo.grid import Grid
from demcompare.kernels import rates
from demcompare.stats import weighted_sums
from demcompare.stats.correlation import Covariance
from demcompare.stats.tally import Summary
from demcompare.stats.variogram import SquareSums
from demcompare.workflows.change.fitted_terms import FittedTerms
from demcompare.workflows.change.volumes import Volumes
from demcompare.workflows.series.cells import CellRates
from demcompare.workflows.series.errors import SurveyErrors, surface_terms

LEAST_COVERED = 0.5
"""Of the part of a zone that any two surveys have. With less, a date has no volume."""
_MOST_SQUARES, _MOST_STABLE_SQUARES = 1024, 400
_CHANCE = 0.01
"""How often steady change is taken for unsteady."""
_CLEAR = 3.0


@dataclass(frozen=True)
class Fitting:
    """What was fitted to each survey on stable ground."""

    degree: int | None
    """0 for an offset, 1 with a plane, and 2 with a dome. None if nothing was."""
    shift_errors: Array
    gradient: Array
    """The mean of the stable ground's. The offset makes up for a wrong shift on that slope."""


def _terms_at(grid: Grid, columns: Array, rows: Array, degree: int) -> Array:
    size = max(grid.shape)
    return surface_terms((columns - grid.shape[1] / 2) / size, (rows - grid.shape[0] / 2) / size, degree)


def _fitted_terms(squares: SquareSums, model: Covariance, grid: Grid, degree: int) -> FittedTerms:
    """The errors of a surface that is fitted to these squares of stable ground."""
    while len(squares.rows) > _MOST_STABLE_SQUARES:
        squares = squares.doubled()
    columns, rows = ((axis + 0.5) * squares.edge for axis in (squares.columns, squares.rows))
    design, counts = _terms_at(grid, columns, rows, degree), squares.counts
    pulls = np.linalg.pinv(design * counts @ design.T, rcond=1e-9) @ (design * counts)
    table = weighted_sums.between_squares(model, squares.edge.bit_length() - 1)
    down, along = (np.abs(axis[:, None] - axis) for axis in (squares.rows, squares.columns))
    near = np.maximum(down, along) < len(table)
    shared = model.at(squares.edge * np.hypot(along * model.cell[0], down * model.cell[1]))
    shared[near] = table[down[near], along[near]]
    # Fewer cells than a square holds average out less.
    np.fill_diagonal(
        shared, table[0, 0] * model.of_a_patch(counts, counts) / counts**2 / _of_a_square(model, squares.edge)
    )
    return FittedTerms(pulls @ shared @ pulls.T, (columns, rows), pulls)


def _of_a_square(model: Covariance, edge: int) -> Array:
    cells = np.array(float(edge**2))
    return np.asarray(model.of_a_patch(cells, cells) / cells**2 + 1e-300)


@dataclass(frozen=True)
class ZoneErrors:
    """The variance that each survey gives the volume of all of a zone, in m⁶."""

    volumes: Volumes
    models: Sequence[Covariance]
    noise: Array
    correction: Array
    """It is negative where the correction takes out more of the noise than it adds."""
    offsets: Array
    """For each survey, the metres by which it is known to be off on stable ground."""
    biases: Array
    """The metres that its bias by height and curvature would add to the zone."""

    @classmethod
    def of(
        cls, volumes: Volumes, errors: SurveyErrors, noise: Array, fitting: Fitting, grid: Grid, biases: Array
    ) -> ZoneErrors:
        sums, weights, degree = volumes.sums, volumes.weights, fitting.degree or 0
        terms = _terms_at(grid, *weights.centres, degree)
        moved = np.array([weights.totals(term) for term in terms]) * sums["valid_area"] / (sums["sigma"] + 1e-300)
        slopes = np.column_stack([sums["east"], sums["north"]]) - np.outer(sums["valid_area"], fitting.gradient)
        own, correction, of_mean = [], [], []
        for model, squares in zip(errors.models, errors.squares, strict=True):
            fitted = _fitted_terms(squares, model, grid, degree)
            own.append(weighted_sums.variances(weights, model, _MOST_SQUARES))
            correction.append(fitted.variances(moved) - 2 * fitted.shared_with(moved, weights, model, grid))
            of_mean.append(fitted.covariance[0, 0])
        offsets, of_fit = errors.offsets, np.transpose(correction) * noise**2 + slopes**2 @ fitting.shift_errors.T**2
        if fitting.degree is None:
            # An offset that may be chance is part of the noise.
            by_chance = np.sqrt(of_mean * noise**2 + of_mean[0] * noise[0] ** 2)
            offsets, of_fit = offsets * (np.abs(offsets) > _CLEAR * by_chance), 0 * of_fit
        return cls(volumes, errors.models, np.transpose(own) * noise**2, of_fit, offsets, biases)

    def variances(self, area: Array, size: Array, squares: Array, survey: int | None = None) -> Array:
        """Of sums over some of a zone's cells. Their weights add up to `area`, and with the terrain's factor to `size`.

        Each column has the errors of its own survey, or else all have those of this one.
        """
        sums, columns = self.volumes.sums, []
        for column in range(area.shape[1]):
            own = column if survey is None else survey
            model, fraction = self.models[own], area[:, column] / (sums["valid_area"] + 1e-300)
            whole = model.of_a_patch(sums["sigma"], sums["sigma_squares"]) + 1e-300
            noise = self.noise[:, own] * model.of_a_patch(size[:, column], squares[:, column]) / whole
            # The covariance is approximate, so it may not cancel everything.
            columns.append(np.maximum(noise + fraction**2 * self.correction[:, own], 0.1 * noise))
        return np.transpose(columns)


def _tables(summary: Summary, name: str, columns: Sequence[str], shape: tuple[int, int]) -> dict[str, Array]:
    table = np.zeros((*shape, len(columns)))
    if (tally := summary.get(name)) is not None:
        table[tally.keys] = tally.sums.reshape(-1, *table.shape[1:])
    return dict(zip(columns, np.moveaxis(table, 2, 0), strict=True))


def _unsteadiness(years: Array, departures: Array, variances: Array) -> Array:
    """The variance of each zone's mean height about a line, beyond its errors (DerSimonian and Laird 1986).

    It is 0 unless chance cannot explain the scatter.
    """
    weights, departures = np.nan_to_num(1 / np.maximum(variances, 1e-20)), np.nan_to_num(departures)
    freedom, total = np.count_nonzero(weights, axis=1) - 2, weights.sum(axis=1, keepdims=True)
    since = years - (weights * years).sum(axis=1, keepdims=True) / total
    moment = (weights * since**2).sum(axis=1, keepdims=True)
    rest = departures - (weights * departures).sum(axis=1, keepdims=True) / total
    rest -= since * (weights * since * rest).sum(axis=1, keepdims=True) / moment
    misfit, free = (
        (weights * rest**2).sum(axis=1),
        (weights * (1 - weights * (1 / total + since**2 / moment))).sum(axis=1),
    )
    is_unsteady = (freedom > 0) & (misfit > scipy.special.chdtri(np.maximum(freedom, 1), _CHANCE))
    return np.where(is_unsteady, (misfit - freedom) / free, 0)


@dataclass(frozen=True)
class ZoneFigures:
    """With NaN where there is none."""

    of_zones: Mapping[str, Array]
    """The fields of `ZoneRate`."""
    of_dates: Mapping[str, Array]
    """Those of `DatedVolume`."""
    blunders: Array
    """The volume of the ragged heights that the rates leave out."""
    biased: Flags
    """The zones in which a bias by height or curvature is most of the error of the rate, or of a volume."""

    @classmethod
    @np.errstate(divide="ignore", invalid="ignore")
    def of(cls, errors: ZoneErrors, cells: CellRates) -> ZoneFigures:
        volumes, shape = errors.volumes, errors.noise.shape
        sums, summary = volumes.sums, volumes.summary
        shares = _tables(summary, "shares", rates.SHARES, shape)
        changes = _tables(summary, "changes", rates.CHANGES, shape)
        rated = _tables(summary, "rated", ["area"], (shape[0], 1))["area"][:, 0]

        used = np.where(shares["area"] > 0, shares["area"], np.nan)
        sizes = (sums[name][:, None] * used / sums["valid_area"][:, None] for name in ("sigma", "sigma_squares"))
        departures, of_means = shares["residual"] / used, errors.variances(used, next(sizes), next(sizes)) / used**2
        unsteady = _unsteadiness(cells.years, departures, of_means)
        of_rate = errors.variances(shares["share"], shares["size"], shares["size_squares"]).sum(axis=1)
        by_bias = (shares["share"] * errors.biases).sum(axis=1) ** 2
        of_rate += by_bias + (shares["share"] @ errors.offsets) ** 2 + unsteady * (shares["share"] ** 2).sum(axis=1)
        of_zones = {
            "volume_rate": sums["volume"],
            "volume_rate_se": np.sqrt(of_rate),
            "unsteadiness": np.sqrt(unsteady),
        }
        of_zones |= {"rate": sums["volume"] / rated, "rate_se": np.sqrt(of_rate) / rated}
        of_zones = {name: np.where(rated > 0, values, np.nan) for name, values in of_zones.items()}
        of_zones |= {"area": volumes.areas, "valid_fraction": np.minimum(rated / (volumes.areas + 1e-300), 1)}

        area, weights = changes["area"], (changes["area"], changes["size"], changes["size_squares"])
        variance = errors.variances(*weights) + errors.variances(*weights, survey=0) + (area * errors.offsets) ** 2
        variance += (area * errors.biases) ** 2
        variance[:, 0] = 0
        covered = (area > 0) & (area >= LEAST_COVERED * sums["valid_area"][:, None])
        of_dates = {"volume": changes["volume"], "volume_se": np.sqrt(variance)}
        of_dates = {name: np.where(covered, values, np.nan) for name, values in of_dates.items()}
        of_dates["valid_fraction"] = np.minimum(area / (volumes.areas[:, None] + 1e-300), 1)
        of_dates |= {"departure": departures, "departure_se": np.sqrt(of_means)}
        biased = (2 * by_bias > of_rate) | (covered & (2 * (area * errors.biases) ** 2 > variance)).any(axis=1)
        return cls(of_zones, of_dates, shares["blunders"], biased)
