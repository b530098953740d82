"""The vertical part of a correction, as a linear model of position and height."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from demcompare.arrays import Array
from demcompare.options.groups import Correcting
from demcompare.registration.correction import Curve, Systematic, Tilt
from demcompare.stats.lines import roughness_penalty

_KNOTS = 161
_PULL_TO_LINE = 1e-4
"""Keeps a curve near the straight line where it has no data, and the system solvable."""


@dataclass(frozen=True)
class Terms:
    tilt: bool = False
    systematic: Literal["linear", "smooth"] | None = None
    smoothing: float = 0.01
    rotation: bool = False

    @classmethod
    def of(cls, options: Correcting) -> Terms:
        return cls(options.tilt, options.systematic, options.smoothing, options.rotation)


@dataclass(frozen=True)
class HeightModel:
    """Columns: 1; then x and y; then z; then a hat function for each knot of each curve."""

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
        return cls(
            axes, np.array([0, 0, positions[2].mean()]), spans, knots, [shares[axis] * _KNOTS for axis in curves]
        )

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
            parts.append(
                sparse.csr_array((shares.ravel(), columns.ravel(), 2 * np.arange(len(place) + 1)), (len(place), _KNOTS))
            )
        return sparse.hstack(parts, format="csr")

    def normal_matrix(self, instruments: Any, design: Any, weights: Array) -> Array:
        product = instruments.T @ (design * weights[:, None])
        matrix = np.array(product.toarray() if self.knots else product)
        for index, width in enumerate(self.widths):
            span = slice(1 + self.axes + index * _KNOTS, 1 + self.axes + (index + 1) * _KNOTS)
            matrix[span, span] += (
                weights.sum() / _KNOTS * (roughness_penalty(_KNOTS, width) + _PULL_TO_LINE * np.eye(_KNOTS))
            )
        # A strip one cell wide has no tilt across it.
        return np.asarray(matrix + 1e-12 * weights.sum() * np.eye(len(matrix)))

    def tilt(self, values: Array) -> Tilt | None:
        return Tilt(x=values[1] / self.spans[0], y=values[2] / self.spans[1]) if self.axes else None

    def systematic(self, values: Array) -> Systematic:
        heights = values[1 + self.axes :].reshape(-1, _KNOTS)
        curves = {
            axis: Curve(positions=knots.tolist(), values=each.tolist())
            for axis, knots, each in zip("xyz", self.knots, heights, strict=False)
        }
        scale = values[3] / self.spans[2] if self.axes == 3 else 0.0
        return Systematic(height_scale=scale, mean_height=self.centres[2], **curves)
