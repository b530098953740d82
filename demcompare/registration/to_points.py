"""The correction of a DEM to points.

The roles are swapped: the points take the place of the DEM's cells, and are moved over small windows of the DEM. The
DEM's correction is the opposite of theirs. Many points get the fit that rasters get, and few a fit of their own.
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
from demcompare.registration.correction import Correction, StandardErrors
from demcompare.registration.estimate import COARSER, LEAST_RELIEF, best_start, fitted, is_determined, without_harm
from demcompare.registration.few_points import PointFit, PointHeights
from demcompare.registration.fit import LEAST_CELLS, Fit, HeightModel, Terms
from demcompare.registration.frame import Frame
from demcompare.registration.held_out import CLEARLY_WORSE
from demcompare.registration.robust import densest, scatter
from demcompare.registration.sample import EDGE, REACH, SampledCells, districts_of
from demcompare.registration.terms.rigid import Tilt

MOST_POINTS = 8000
_FEW_POINTS, _SCOUTING_POINTS = 200, 48
_NEAR = 18
"""Cells that are searched around a start that is roughly known."""
_RIM = 4
"""Cells beyond the reach that slopes and interpolation read."""


@dataclass(frozen=True)
class _SampledPoints(SampledCells):
    def reference(self, shift: Array) -> tuple[Array, Array]:
        heights, gradient = super().reference(shift)
        # Beyond its own window, the stack holds another point's.
        return heights + (np.nan if np.abs(shift).max() > self.stack.shape[1] // 2 - _RIM else 0), gradient


def _windows(dem: Surface, cache: ChunkCache, columns: Array, rows: Array, half: int, coarser: int) -> Array:
    """The cells around each place, averaged over squares of `coarser`. The middle square starts at the place's cell."""
    edge, steps = 2 * half + 1, np.arange(-half * coarser, (half + 1) * coarser)
    windows = np.empty((len(rows), edge, edge), np.float32)
    for members, near in by_square(columns, rows, 256):
        window = near.padded(-steps[0], steps[-1])
        heights = dem.read(window, cache)
        for member in members:
            top, left = (
                int(rows[member] // 1) + steps[0] - window.top,
                int(columns[member] // 1) + steps[0] - window.left,
            )
            cells = heights[top : top + len(steps), left : left + len(steps)]
            windows[member] = cells.reshape(edge, coarser, edge, coarser).mean(axis=(1, 3)) if coarser > 1 else cells
    return windows


@dataclass(frozen=True)
class _Estimator:
    """Shifts are those of the points, in cells. Each fit looks around a `start`, and its shift counts from there."""

    dem: Surface
    frame: Frame
    terms: Terms
    engine: Engine

    @property
    def _to_metres(self) -> Array:
        return np.linalg.inv(self.frame.from_metres(self.dem.grid))

    def _sampled(self, points: Array, start: Array, reach: int, coarser: int = 1) -> _SampledPoints:
        (columns, rows, heights), grid, half = points, self.dem.grid, reach + _RIM
        east, north = self.frame.metres(*grid.transform.apply(columns, rows), grid.crs)
        districts, turn = districts_of(columns, rows), np.empty((len(rows), 2, 2))
        for members, _ in by_square(columns, rows, 2048):
            middle = columns[members].mean(), rows[members].mean()
            turn[members] = self.frame.from_metres(grid, middle) @ self._to_metres
        columns, rows = points[:2] + (turn @ start).T
        edge, around = 2 * half + 1, (half + 1) * coarser
        tasks, stack = list(by_square(columns, rows, 2048)), np.empty((len(rows), edge, edge), np.float32)
        works = [
            Work(_windows, self.dem.subset(window.padded(around, around)), (columns[own], rows[own], half, coarser))
            for own, window in tasks
        ]
        self.engine.stream(None, works, lambda index, windows: stack.__setitem__(tasks[index][0], windows))
        places = columns % 1 / coarser + half, rows % 1 / coarser + half + edge * np.arange(len(rows))
        return _SampledPoints(stack.reshape(-1, edge), heights, east, north, *places, turn, districts)

    def _heights(self, points: Array, start: Array, reach: int, coarser: int = 1) -> PointHeights:
        # In an order of their own, so that the file's does not matter.
        sampled = self._sampled(points[:, np.lexsort(points)], start, reach, coarser)
        return PointHeights(sampled, HeightModel.over(self.terms, np.array([sampled.east, sampled.north])))

    def scouted(self, points: Array, coarser: int = 1) -> Array | None:
        """The whole shift that some of the points call for, if they fix one."""
        fit = PointFit.shifted(self._heights(points[:, :_SCOUTING_POINTS], np.zeros(2), REACH, coarser))
        return np.round(fit.shift * coarser) if fit is not None and fit.determined else None

    def to_few(self, points: Array, start: Array, coarser: int = 1) -> Correction:
        around_start = self._heights(points, start, REACH if coarser == 1 else _NEAR, coarser)
        in_place = self._heights(points, np.zeros(2), 0, coarser) if start.any() else around_start
        fit, left_out, to_metres = PointFit.shifted(around_start), [], coarser * self._to_metres
        if fit is not None and not fit.determined:
            fit = None
        if (
            fit is not None
            and fit.held_out_error > CLEARLY_WORSE * PointFit(in_place, np.zeros(2), fit.sound).held_out_error
        ):
            fit, left_out = None, ["shift"]
        if fit is None:
            fit, start = PointFit.unshifted(in_place), np.zeros(2)
        if fit.sound.sum() < (least := fit.heights.vertical.shape[1] + 2):
            what = "A tilt" if self.terms.tilt else "A correction"
            raise InputError(f"{what} takes at least {least} points well inside the DEM. Leave it out.")
        errors = fit.standard_errors(to_metres)
        if self.terms.tilt and fit.held_out_error > CLEARLY_WORSE * (level := fit.level()).held_out_error:
            # So few points do not prove that there is no tilt, and the shift stays as uncertain as it was with one.
            fit, left_out = level, [*left_out, "tilt"]
            errors = {name: max(error, errors[name]) for name, error in fit.standard_errors(to_metres).items()}
        dx, dy = to_metres @ fit.shift
        of_points = Correction(
            dx=dx,
            dy=dy,
            dz=fit.values[0],
            horizontal_determined=fit.horizontal,
            tilt=fit.heights.model.tilt(fit.values),
            left_out=left_out,
            frame=self.frame,
            standard_error=StandardErrors(**errors),
            iterations=fit.iterations,
            sample_cells=(known := int(np.isfinite(fit.heights.gaps(fit.shift[None])).sum())),
            inlier_share=fit.sound.sum() / known,
        )
        return self._opposite(of_points, start, of_points.dz)

    def to_many(self, points: Array, start: Array) -> Correction:
        sampled, to_metres, terms = self._sampled(points, start, _NEAR), self._to_metres, self.terms
        in_place = self._sampled(points, np.zeros(2), 0) if start.any() else sampled
        best = best_start(sampled.thinned(3000), to_metres, _starts(sampled.thinned(600)), terms)
        located = None if best is None else fitted(sampled, to_metres, best, terms, horizontal=True)
        located = located if located and _has_relief(located) and is_determined(located) else None
        if (of_points := without_harm(located, located, in_place, to_metres, self.frame, terms)) is None:
            raise InputError(f"Under {LEAST_CELLS} of the points lie well inside the DEM. Leave out the correction.")
        # Its tilt is a function of where the points were moved to.
        rise = of_points.tilt.x * of_points.dx + of_points.tilt.y * of_points.dy if of_points.tilt else 0
        return self._opposite(of_points, start * of_points.horizontal_determined, of_points.dz + rise)

    def _opposite(self, of_points: Correction, start: Array, dz: float) -> Correction:
        dx, dy = (0 - (self._to_metres @ start + (of_points.dx, of_points.dy))).tolist()
        tilt = of_points.tilt and Tilt(x=-of_points.tilt.x, y=-of_points.tilt.y)
        return of_points._with(dx=dx, dy=dy, dz=0 - dz, tilt=tilt, **self.frame.in_degrees(dx, dy))


def _starts(points: SampledCells) -> list[Array]:
    """No shift, and the few whole ones at which the heights agree best."""

    def misfit(shift: Array) -> float:
        gaps = points.reference(shift)[0] - points.dem
        gaps = gaps[~np.isnan(gaps)]
        return scatter(gaps - densest(gaps)) if len(gaps) >= max(len(points.dem) / 2, LEAST_CELLS) else np.inf

    shifts = np.array([*itertools.product(range(2 - _NEAR, _NEAR - 1, 2), repeat=2)], float)
    return sorted([np.zeros(2), *sorted(shifts, key=misfit)[:3]], key=lambda shift: float(np.hypot(*shift)))


def _has_relief(fit: Fit) -> bool:
    slopes = fit.state.gradient @ np.linalg.inv(fit.to_metres)
    return len(slopes) >= LEAST_CELLS and bool(np.linalg.eigvalsh(np.cov(slopes.T))[0] >= LEAST_RELIEF**2)


def correction_to_points(dem: Surface, frame: Frame, points: Array, terms: Terms, engine: Engine) -> Correction:
    """`points` is three arrays, in a random order: their columns and rows on the DEM's grid, and their heights."""
    estimator, few = _Estimator(dem, frame, terms, engine), points.shape[1] <= _FEW_POINTS
    correction_from = estimator.to_few if few else estimator.to_many
    start = None if few else estimator.scouted(points)
    near = correction_from(points, np.zeros(2) if start is None or np.abs(start).max() < _NEAR / 2 else start)
    if near.horizontal_determined or "shift" in near.left_out or min(dem.grid.shape) < 2 * EDGE:
        return near
    # On the fine cells of a drone survey, a shift of a few metres is out of reach, and slopes are lost in noise.
    if (start := estimator.scouted(points, COARSER)) is None:
        return near
    far = correction_from(points, start)
    if not far.horizontal_determined:
        far = estimator.to_few(points[:, :_FEW_POINTS], start, COARSER)
    return far if far.horizontal_determined else near
