"""Errors that follow the terrain: its height, and its curvature."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat

from demcompare.arrays import Array
from demcompare.registration.robust import scatter
from demcompare.registration.terms.term import Misfit, Places, Term

_LEAST_RELIEF = 3.0
"""Times the noise. On flatter ground a function of the height would fit the noise, and flatten the DEM's detail."""


def relief_over_noise(misfit: Misfit) -> float:
    heights = misfit.places.height - np.average(misfit.places.height, weights=misfit.weights)
    weighted = misfit.weights * heights
    if not (spread := weighted @ heights):
        return 0.0
    noise = scatter(misfit.residuals - heights * (weighted @ misfit.residuals) / spread)
    return float(np.sqrt(spread / misfit.weights.sum()) / noise)


class Height(Term):
    kind: Literal["height"] = "height"
    height_scale: FiniteFloat = 0.0
    """Metres to add for each metre that the DEM lies above `mean_height`."""
    mean_height: FiniteFloat
    fitted, by_height = ("height_scale",), True

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        if relief_over_noise(misfit) > _LEAST_RELIEF:
            yield cls(mean_height=misfit.places.height.mean())

    def rise(self, places: Places) -> Array:
        return np.asarray(self.height_scale * (places.height - self.mean_height))

    def axis(self, places: Places) -> tuple[str, Array]:
        return "Height (m)", places.height


class Curvature(Term):
    """Adds a multiple of the smoothed Laplacian. A negative one sharpens the DEM."""

    kind: Literal["curvature"] = "curvature"
    smoothing: FiniteFloat = Field(gt=0)
    """The standard deviation of the Gaussian filter, in metres."""
    multiple: FiniteFloat = 0.0
    """In m², of the DEM's own curvature."""
    multiple_of_reference: FiniteFloat = 0.0
    """Of the reference's, which is used where real change must keep its shape."""
    fitted = ("multiple",)

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        yield from (cls(smoothing=metres) for metres, values in misfit.places.curvature.items() if values.any())

    def with_values(self, values: Array) -> Self:
        return self.model_copy(update=dict.fromkeys(("multiple", "multiple_of_reference"), float(values[0])))

    def rise(self, places: Places) -> Array:
        return (self.multiple_of_reference if places.of_reference else self.multiple) * places.curvature[self.smoothing]

    def axis(self, places: Places) -> tuple[str, Array]:
        return "Curvature, from ridges to valleys (1/km)", 1000 * places.curvature[self.smoothing]
