"""A dome, a bowl or a saddle, as a camera's uncorrected lens leaves in a drone survey."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import FiniteFloat

from demcompare.arrays import Array
from demcompare.registration.terms.term import Misfit, Places, Term


class Dome(Term):
    """Adds xx x² + xy x y + yy y², less its mean, where x and y are metres from `centre`."""

    kind: Literal["dome"] = "dome"
    centre: tuple[FiniteFloat, FiniteFloat]
    means: tuple[FiniteFloat, FiniteFloat, FiniteFloat]
    """Of x², x y and y², on the ground that it was fitted to."""
    xx: FiniteFloat = 0.0
    xy: FiniteFloat = 0.0
    yy: FiniteFloat = 0.0
    fitted = ("xx", "xy", "yy")

    @classmethod
    def forms(cls, misfit: Misfit) -> Iterator[Self]:
        east, north = misfit.places.east, misfit.places.north
        x, y = east - east.mean(), north - north.mean()
        yield cls(centre=(east.mean(), north.mean()), means=((x * x).mean(), (x * y).mean(), (y * y).mean()))

    def rise(self, places: Places) -> Array:
        x, y = places.east - self.centre[0], places.north - self.centre[1]
        return np.asarray((self.xx * x + self.xy * y) * x + self.yy * y * y - self.values @ self.means)

    def axis(self, places: Places) -> tuple[str, Array]:
        """Across the dome, where it bends most."""
        bends, directions = np.linalg.eigh([[self.xx, self.xy / 2], [self.xy / 2, self.yy]])
        east, north = directions[:, np.abs(bends).argmax()]
        across = east * (places.east - self.centre[0]) + north * (places.north - self.centre[1])
        return "Distance from the middle (m)", across
