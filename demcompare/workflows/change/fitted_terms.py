"""The errors of the terms that the co-registration fitted, and how they move a volume."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.registration.correction import Correction
from demcompare.registration.sample import EDGE
from demcompare.stats.correlation import Covariance
from demcompare.stats.weighted_sums import Weights, between_squares, detail_variances
from demcompare.workflows.change.stable_ground import StableSample

_MOST_SQUARES, _NODES = 1024, 49
_EFFICIENCY = 0.9
"""The efficiency of the fit's robust loss, relative to least squares."""


def effects(
    correction: Correction | None, grid: Grid, places: tuple[Array, Array], gradient: tuple[Array, Array]
) -> list[Array]:
    """How far each term moves the heights at these columns and rows: offset, shift, plane, turn and scale."""
    east, north = gradient
    terms = [np.ones_like(east)]
    if correction is None:
        return terms
    terms += [east, north] if correction.horizontal_determined else []
    if correction.tilt or correction.rotation:
        x, y = correction.frame.metres(*grid.transform.apply(*places), grid.crs)
        terms += [x, y] if correction.tilt else []
        terms += [north * x - east * y, east * x + north * y] if correction.rotation else []
    return terms


@dataclass(frozen=True)
class FittedTerms:
    """What the co-registration leaves uncertain in each volume.

    An error in its terms moves a zone's volume: by the zone's area for the offset, by its summed gradient for the
    shift, and so on. The terms were fitted to stable ground, so their errors follow from the same model as the zone's
    own. The two are correlated as well: what a zone shares with the stable ground around it has been removed.
    """

    covariance: Array
    places: tuple[Array, Array] = (np.zeros(0), np.zeros(0))
    """The columns and rows of some squares of stable ground."""
    pulls: Array | None = None
    """How far the standardised error of each square moves each term."""

    @classmethod
    def stored(cls, correction: Correction) -> FittedTerms:
        """A saved correction was fitted elsewhere, so its own standard errors are all that is known."""
        errors = correction.standard_error
        known = [errors.dz, *([errors.dx, errors.dy] if correction.horizontal_determined else [])]
        known += [errors.tilt_x, errors.tilt_y] if correction.tilt else []
        known += [np.radians(errors.rotation or 0), errors.scale] if correction.rotation else []
        return cls(np.diag([(error or 0.0) ** 2 for error in known]))

    @classmethod
    def of(
        cls, correction: Correction | None, grid: Grid, sample: StableSample, sigma: Array, model: Covariance
    ) -> FittedTerms:
        """Without a correction, the only term is the mean of the stable ground."""
        gradient = np.nan_to_num(sample.terrain.east), np.nan_to_num(sample.terrain.north)
        terms = effects(correction, grid, sample.places, gradient)
        design = np.array([term * sample.known / sigma for term in terms], np.float32)
        flat = design.reshape(len(design), -1).astype(np.float64)
        sizes = np.sqrt((flat**2).sum(axis=1)) + 1e-300
        inverse = np.linalg.pinv(flat @ flat.T / sizes / sizes[:, None], rcond=1e-10) / sizes / sizes[:, None]
        energies = [flat @ flat.T]
        while np.count_nonzero(design[0]) > _MOST_SQUARES:
            design = design[:, ::2, ::2] + design[:, 1::2, ::2] + design[:, ::2, 1::2] + design[:, 1::2, 1::2]
            flat = design.reshape(len(design), -1).astype(np.float64)
            energies.append(flat @ flat.T / 4 ** len(energies))
        level = len(energies) - 1
        covariance = np.tensordot(detail_variances(model, level)[:-1], -np.diff(energies, axis=0), 1) if level else 0.0
        rows, columns = np.nonzero(design[0])
        window, rows = np.divmod(rows, EDGE >> level)
        rows, columns = rows + (sample.corners[window, 0] >> level), columns + (sample.corners[window, 1] >> level)
        down, along = np.abs(rows[:, None] - rows), np.abs(columns[:, None] - columns)
        table = between_squares(model, level)
        shared = model.at(2**level * np.hypot(along * model.cell[0], down * model.cell[1]))
        near = np.maximum(down, along) < len(table)
        shared[near] = table[down[near], along[near]]
        sums = flat[:, design[0].ravel() != 0]
        covariance = inverse @ (covariance + sums @ shared @ sums.T) @ inverse
        if correction is not None:
            # The fit draws on only so many of these cells.
            thinning = max(sample.known.sum() / max(correction.sample_cells, 1), 1)
            covariance += (thinning / _EFFICIENCY - 1) * model.sill * inverse
        return cls(covariance, ((columns + 0.5) * 2**level, (rows + 0.5) * 2**level), inverse @ sums)

    def variances(self, moved: Array) -> Array:
        """`moved` has, for each term and zone, the volume that a unit of the term adds."""
        return np.asarray((moved * (self.covariance @ moved)).sum(axis=0))

    def shared_with(self, moved: Array, weights: Weights, model: Covariance, grid: Grid) -> Array:
        """The covariance of that error with each zone's own. Only long ranges reach from stable ground into a zone."""
        from scipy import ndimage

        step = max(grid.shape) / (_NODES - 1)
        if self.pulls is None or not (long := model.beyond(2 * step * max(model.cell))).structures:
            return np.zeros(moved.shape[1])
        rows, columns = step * np.indices([int(size / step) + 2 for size in grid.shape])[..., None]
        distances = np.hypot((columns - self.places[0]) * model.cell[0], (rows - self.places[1]) * model.cell[1])
        at_nodes, places = np.moveaxis(long.at(distances) @ self.pulls.T, 2, 0), np.array(weights.centres[::-1]) / step
        totals = [weights.totals(ndimage.map_coordinates(term, places, order=1, mode="nearest")) for term in at_nodes]
        return np.asarray((moved * totals).sum(axis=0))
