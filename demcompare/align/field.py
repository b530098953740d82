"""Costly, smooth functions of position, evaluated at nodes and interpolated between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.kernels.interpolate import spread

Function: TypeAlias = Callable[[Array, Array], Sequence[Array]]
"""From columns and rows to one or more values."""

_STEPS = (128, 64, 32, 16, 8, 4)


@dataclass(frozen=True)
class SmoothField:
    """The nodes are fixed to the grid, not to a window, so a cell gets the same value in any block."""

    function: Function
    step: int
    tolerance: float

    @classmethod
    def over(cls, function: Function, window: Window, tolerance: float, longest: float = 128) -> SmoothField:
        """The field with the longest step that is accurate enough over most of the window."""
        columns, rows = window.points(5)
        offsets = np.array([-1.0, 0.0, 1.0])
        for step in (step for step in _STEPS if step <= longest):
            around = np.broadcast_arrays(
                columns[..., None, None] + step * offsets, rows[..., None, None] + step * offsets[:, None]
            )
            errors = _interpolation_errors(function(*around))
            known = errors[np.isfinite(errors)]
            if not known.size or np.quantile(known, 0.75) <= 0.8 * tolerance:
                return cls(function, step, tolerance)
        return cls(function, 1, tolerance)

    def at(self, window: Window, phase: float = 0.5) -> Sequence[Array]:
        """The values at the centres of the window's cells, or with phase 0 at their first corners."""
        step = self.step
        if step == 1:
            everywhere = np.ones(window.shape, bool)
            return [values.reshape(window.shape) for values in self._exactly(window, phase, everywhere)]
        top, left = window.top // step, window.left // step
        rows = np.arange(top - 1, (window.bottom - 1) // step + 3) * step + phase
        columns = np.arange(left - 1, (window.right - 1) // step + 3) * step + phase
        nodes = self.function(*np.meshgrid(columns, rows))
        fields = [np.empty(window.shape) for _ in nodes]
        for values, field in zip(nodes, fields, strict=True):
            spread(np.ascontiguousarray(values[1:, 1:]), step, window.top % step, window.left % step, field)
        # Near a pole, the antimeridian or the end of a projection, cells are evaluated one by one.
        rough = ~(_interpolation_errors(nodes) <= self.tolerance)
        rough = rough[:-1, :-1] | rough[1:, :-1] | rough[:-1, 1:] | rough[1:, 1:]
        if rough.any():
            down = np.arange(window.top, window.bottom) // step - top
            along = np.arange(window.left, window.right) // step - left
            cells = rough[np.ix_(down, along)]
            for values, field in zip(self._exactly(window, phase, cells), fields, strict=True):
                field[cells] = values
        return fields

    def _exactly(self, window: Window, phase: float, cells: Array) -> Sequence[Array]:
        rows, columns = np.nonzero(cells)
        return self.function(columns + window.left + phase, rows + window.top + phase)


def _interpolation_errors(nodes: Sequence[Array]) -> Array:
    """An estimate at each inner node, from second differences. A kink can cause twice as much."""
    with np.errstate(invalid="ignore"):
        bends = [
            np.abs(np.diff(values, 2, axis=-1))[..., 1:-1, :] + np.abs(np.diff(values, 2, axis=-2))[..., 1:-1]
            for values in nodes
        ]
    return np.asarray(np.max(bends, axis=0) / 8)
