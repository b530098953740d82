"""Functions of X, Y and Z (Jacobsen 5.4)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pydantic import Field, FiniteFloat

from demcompare.arrays import Array
from demcompare.registration.robust import scatter
from demcompare.registration.terms.term import Curve, Design, Misfit, Places, Term
from demcompare.registration.terms.terrain import Height

_KNOTS = 161
_NOISES_IN_A_BEND = 3
"""The curve along z is smoothed over at least so many times the noise."""


class Systematic(Term):
    """x and y are metres in the frame, and z is the DEM's own height."""

    kind: str = Field(default="systematic", exclude=True, repr=False)
    height_scale: FiniteFloat
    """Metres to add for each metre above `mean_height`."""
    mean_height: FiniteFloat
    x: Curve | None = None
    y: Curve | None = None
    z: Curve | None = None
    has_relief: bool = Field(default=True, repr=False)
    """Without, nothing is fitted along z."""
    fitted, by_height = ("height_scale", "x", "y", "z"), True

    @classmethod
    def forms_of(cls, misfit: Misfit, smoothing: float | None) -> Iterator[Systematic]:
        """With curves of that `smoothing`, as a share of each axis, or else straight."""
        places, has_relief = misfit.places, any(Height.forms(misfit))
        form = cls(height_scale=0, mean_height=places.height.mean(), has_relief=has_relief)
        if smoothing is None:
            yield form
            return
        x, y = (Curve.level(positions, _KNOTS, smoothing * _KNOTS) for positions in (places.east, places.north))
        yield (form := form.model_copy(update={"x": x, "y": y}))
        if has_relief:
            least = _NOISES_IN_A_BEND * scatter(misfit.residuals) / np.ptp(places.height)
            z = Curve.level(places.height, _KNOTS, float(np.clip(least, smoothing, 0.2)) * _KNOTS)
            yield form.model_copy(update={"z": z})

    def _curves(self, places: Places) -> list[tuple[Curve, Array]]:
        along = zip((self.x, self.y, self.z), (places.east, places.north, places.height), strict=True)
        return [(curve, positions) for curve, positions in along if curve is not None]

    def rise(self, places: Places) -> Array:
        bends = sum(curve.at(positions) for curve, positions in self._curves(places))
        return np.asarray(self.height_scale * (places.height - self.mean_height) + bends)

    def design(self, places: Places) -> Design:
        line = (places.height - self.mean_height)[:, None] * self.has_relief
        if not (curves := self._curves(places)):
            return line
        from scipy import sparse

        return sparse.hstack([line, *(curve.design(positions) for curve, positions in curves)], format="csr")
