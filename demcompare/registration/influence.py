"""How uncertain a fit is, from how its districts pull on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.stats.blocks import NORMAL_95, BlockModel


@dataclass(frozen=True)
class Influence:
    """Arrays have a row for each district, but for `coupling`."""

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
        sums = np.array([np.bincount(self.larger_district, each) for each in self.on_terms.T])
        districts = len(np.unique(self.larger_district))
        return np.asarray(sums @ sums.T * districts / max(districts - len(sums), 1))

    def of_horizontal(self, combinations: Array) -> Array:
        """The standard error of each row times the horizontal terms. 1.96 of them make a 95% interval."""
        count, (x, y) = combinations.shape[1], self.places.T
        errors = np.sqrt(np.maximum(np.diag(combinations @ self.covariance[:count, :count] @ combinations.T), 0))
        if not errors.any() or (model := BlockModel.of(x, y, np.ones(len(x)))) is None:
            return np.asarray(errors)
        margins = [model.margins(len(x) * each)[0] for each in combinations @ self.on_terms[:, :count].T]
        return np.asarray(np.maximum(errors, np.divide(margins, NORMAL_95)))

    def of_vertical(self) -> Array:
        """The same, of the offset and the plane."""
        errors = np.sqrt(np.maximum(np.diag(self.covariance)[self.coupling.shape[1] :], 0))
        used = self.sizes > 0.01 * self.sizes.mean()
        x, y = self.places[used].T
        if (model := BlockModel.of(x, y, self.sizes[used], self.design[used])) is None:
            return np.asarray(errors)
        shared = np.hypot(model.margins(self.residuals[used]) / NORMAL_95, self.of_horizontal(self.coupling))
        return np.asarray(np.maximum(errors, shared))
