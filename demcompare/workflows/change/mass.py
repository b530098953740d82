"""From volumes to masses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError

_LIGHTEST, _HEAVIEST = 20.0, 23_000.0
"""In kg/m³: new snow, and osmium. A lighter one was given in t/m³."""
_KG_PER_TONNE = 1000


class Density(NamedTuple):
    """In kg/m³."""

    value: float
    standard_error: float = 0.0

    @classmethod
    def parse(cls, given: str | float | Sequence[float] | None) -> Density | None:
        """From --density: one number or two, which may be text with a comma between them."""
        if given is None:
            return None
        try:
            density = cls(*map(float, given.split(",") if isinstance(given, str) else np.atleast_1d(given)))
        except (TypeError, ValueError):
            fault = "Give a density and, after a comma, its standard error, such as 850,60"
        else:
            if not _LIGHTEST <= density.value <= _HEAVIEST:
                fault = (
                    f"Give it in kg/m\u00b3, from {_LIGHTEST:g} to {_HEAVIEST:g} and without separators: ice has 900"
                )
            elif not 0 <= density.standard_error < density.value:
                fault = "Its standard error, after the comma, must be from 0 to less than the density"
            else:
                return density
        raise InputError(f"--density cannot be {given!r}. {fault}.", code="bad-option")

    def masses(self, volumes: Array, errors: Array) -> tuple[Array, Array]:
        """Tonnes and their standard errors. All volumes share the density's error, so a total takes its own volume."""
        in_kg = volumes * self.value, np.hypot(errors * self.value, volumes * self.standard_error)
        return in_kg[0] / _KG_PER_TONNE, in_kg[1] / _KG_PER_TONNE
