"""The correction of a DEM to points, by the fit that rasters get.

The roles are swapped: the points take the place of the DEM's cells, and are moved over small windows of the DEM. The
DEM's correction is the opposite of theirs.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from demcompare.align.probe import by_square
from demcompare.align.surface import Surface
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.errors import InputError
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.registration.correction import Correction
from demcompare.registration.estimate import LEAST_RELIEF, best_start, described, fitted, is_determined
from demcompare.registration.fit import LEAST_CELLS, Fit, Terms
from demcompare.registration.frame import Frame
from demcompare.registration.robust import densest, scatter
from demcompare.registration.sample import SampledCells, districts_of
from demcompare.registration.terms.rigid import Tilt

MOST_POINTS = 8000
_REACH = 18
"""Cells of shift that are searched."""
_HALF = _REACH + 3
_EDGE = 2 * _HALF + 1


@dataclass(frozen=True)
class _SampledPoints(SampledCells):
    def reference(self, shift: Array) -> tuple[Array, Array]:
        heights, gradient = super().reference(shift)
        # Beyond its own window, the stack holds another point's.
        return heights + (np.nan if np.abs(shift).max() > _REACH else 0), gradient


def _windows(dem: Surface, cache: ChunkCache, columns: Array, rows: Array) -> Array:
    windows, steps = np.empty((len(rows), _EDGE, _EDGE), np.float32), np.arange(-_HALF, _HALF + 1)
    for members, near in by_square(columns, rows, 256):
        window = near.padded(_HALF, _HALF)
        down, along = (axis[members].astype(int)[:, None] + steps for axis in (rows, columns))
        windows[members] = dem.read(window, cache)[down[:, :, None] - window.top, along[:, None] - window.left]
    return windows


def _sampled(dem: Surface, frame: Frame, points: Array, engine: Engine) -> _SampledPoints:
    (columns, rows, heights), grid = points, dem.grid
    tasks, stack = list(by_square(columns, rows, 2048)), np.empty((len(rows), _EDGE, _EDGE), np.float32)
    works = [
        Work(_windows, dem.subset(window.padded(_HALF, _HALF)), (columns[own], rows[own])) for own, window in tasks
    ]
    engine.stream(None, works, lambda index, windows: stack.__setitem__(tasks[index][0], windows))
    centre, turn = frame.from_metres(grid), np.empty((len(rows), 2, 2))
    for members, _ in tasks:
        turn[members] = frame.from_metres(grid, (columns[members].mean(), rows[members].mean())) @ np.linalg.inv(centre)
    east, north = frame.metres(*grid.transform.apply(columns, rows), grid.crs)
    places = columns % 1 + _HALF, rows % 1 + _HALF + _EDGE * np.arange(len(rows))
    districts = districts_of(columns, rows)
    return _SampledPoints(stack.reshape(-1, _EDGE), heights, east, north, *places, turn, districts)


def _starts(points: SampledCells) -> list[Array]:
    """No shift, and the few whole ones at which the heights agree best."""

    def misfit(shift: Array) -> float:
        gaps = points.reference(shift)[0] - points.dem
        gaps = gaps[~np.isnan(gaps)]
        return scatter(gaps - densest(gaps)) if len(gaps) >= max(len(points.dem) / 2, LEAST_CELLS) else np.inf

    shifts = np.array([*itertools.product(range(2 - _REACH, _REACH - 1, 2), repeat=2)], float)
    return sorted([np.zeros(2), *sorted(shifts, key=misfit)[:3]], key=lambda shift: float(np.hypot(*shift)))


def _has_relief(fit: Fit) -> bool:
    slopes = fit.state.gradient @ np.linalg.inv(fit.to_metres)
    return len(slopes) >= LEAST_CELLS and bool(np.linalg.eigvalsh(np.cov(slopes.T))[0] >= LEAST_RELIEF**2)


def correction_to_points(dem: Surface, frame: Frame, points: Array, terms: Terms, engine: Engine) -> Correction:
    """`points` is three arrays: their columns and their rows on the DEM's grid, and their heights."""
    sampled = _sampled(dem, frame, points, engine)
    to_metres = np.linalg.inv(frame.from_metres(dem.grid))
    start = best_start(sampled.thinned(3000), to_metres, _starts(sampled.thinned(600)), terms)
    located = None if start is None else fitted(sampled, to_metres, start, terms, horizontal=True)
    located = located if located and _has_relief(located) and is_determined(located) else None
    if (fit := located or fitted(sampled, to_metres, np.zeros(2), terms, horizontal=False)) is None:
        raise InputError(f"A correction takes at least {LEAST_CELLS} points well inside the DEM. Leave it out.")
    opposite = described(fit, frame, located)
    tilt = Tilt(x=-opposite.tilt.x, y=-opposite.tilt.y) if opposite.tilt else None
    # The tilt was a function of the position before the DEM's shift.
    dz = -opposite.dz + (tilt.x * opposite.dx + tilt.y * opposite.dy if tilt else 0)
    dx, dy = 0 - opposite.dx, 0 - opposite.dy
    return opposite.model_copy(update={"dx": dx, "dy": dy, "dz": dz, "tilt": tilt, **frame.in_degrees(dx, dy)})
