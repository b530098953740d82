"""Tiles that lie clearly over a cell from where the reference has the same ground.

A lattice of cells is held against the reference at a few shifts, which shows most windows to be in place, and else at
all shifts. The best must fit far better than any that is allowed, over much of the window, and well.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.kernels.matching import shift_losses
from demcompare.workflows.accept.cells import ErrorWindow
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.plugin import Check, ErrorMeasure, FindingKind, Inspection

_LEAST_CELLS, _LEAST_REFERENCE_CELLS = 1.45, 0.65
"""The second is along a row or a column: where a coarse model's heights lie in its cells is often a convention."""
_MOST_CELLS, _MOST_OF_WINDOW = 100, 0.35
_POINTS_ALONG, _LEAST_ALONG, _SHIFTS_ALONG = 32, 8, 10
_WORTH_A_SEARCH, _IN_PLACE, _AS_GOOD, _CLOSER = 0.96, 1.1, 1.02, 0.93
"""Ratios of losses."""
_BLOCKS, _LEAST_IN_BLOCK, _LEAST_MISFITS = 4, 4, 60
_BETTER, _BLOCK_BETTER, _ALIKE = 0.8, 0.85, 0.7
"""The most misfit that may be left: of that without the shift, in all and in a block, and of the ground's relief."""
_BY_CHANCE = (4, 8)
"""Over the root of the misfits' number: how much of the first and the last some shift removes, as along a beach."""
_LEAST_MISFIT = 0.02
"""In metres. Smooth errors that are smaller can be made to match by chance."""
_DIRECTIONS = np.array([(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across])
_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


class Shift(NamedTuple):
    """How far a tile lies from where the reference has it. NaN if that cannot be told."""

    east: float = math.nan
    north: float = math.nan
    cells: float = math.nan
    """Its length in the tile's cells: 0 for a tile that is in place."""
    up: float = math.nan
    """The median error that is left if a shifted tile is moved back."""

    def is_near(self, other: "Shift") -> bool:
        apart = math.hypot(self.east - other.east, self.north - other.north)
        return apart <= math.hypot(self.east, self.north) * (0.2 + 0.5 / self.cells)


class TileShift(ErrorMeasure[Shift, Shift]):
    def of_window(self, errors: ErrorWindow) -> Shift:
        patching = errors.patching
        unit = max(round(max(patching.tile_cell, patching.reference_cell)), 1)
        if (lattice := _Lattice.over(errors.dh[::unit, ::unit], errors.reference[::unit, ::unit])) is None:
            return Shift()
        if (found := lattice.shift(patching.tile_cell / unit, patching.reference_cell / unit)) is None:
            return Shift()
        down, across = found * unit
        steps = ground.steps(errors.stack.grid, np.array([(errors.window.top + errors.window.bottom) / 2]))
        east = across * steps.row_east[0] + down * steps.column_east[0]
        north = across * steps.row_north[0] + down * steps.column_north[0]
        cells = math.hypot(down, across) / patching.tile_cell
        return Shift(float(east), float(north), cells, lattice.median_error(found) if cells else math.nan)

    def result(self) -> Shift:
        """The shift that most of the windows with any evidence agree on."""
        known = [part for part in self.parts if not math.isnan(part.cells)]
        if not (moved := [part for part in known if part.cells]):
            return Shift(0.0, 0.0, 0.0) if known else Shift()
        usual = Shift(*np.median(moved, axis=0).tolist())
        agreeing = sum(map(usual.is_near, moved))
        return usual if 2 * agreeing > len(known) and 4 * agreeing >= len(self.parts) else Shift()


class _Lattice(NamedTuple):
    """A window's heights at evenly spaced cells. Shifts are in cells of the reference's array, down and across."""

    heights: Array
    reference: Array
    rows: Array
    columns: Array
    lag: int

    @classmethod
    def over(cls, dh: Array, reference: Array) -> "_Lattice | None":
        rows, columns = (_spaced(0, length) for length in dh.shape)
        valid = ~np.isnan(dh[np.ix_(rows, columns)])
        if not valid.any():
            return None
        # A sliver of land gets all the points.
        rows, columns = _over_the_valid(rows, valid.any(axis=1)), _over_the_valid(columns, valid.any(axis=0))
        if (least := min(len(rows), len(columns))) < _LEAST_ALONG:
            return None
        heights = (dh[np.ix_(rows, columns)] + reference[np.ix_(rows, columns)]).astype(np.float32)
        return cls(heights, np.ascontiguousarray(reference), rows, columns, max(least // 10, 1))

    def losses(self, shifts: Array) -> Array:
        losses = np.empty(len(shifts) + 1)
        shift_losses(*self, np.vstack([(0, 0), shifts]), losses)
        return losses[1:]

    def best_of(self, shifts: Array) -> Array:
        """The shortest that fits about as well as any: along a ridge, all fit alike."""
        losses = self.losses(shifts)
        good = shifts[losses <= _AS_GOOD * losses.min()]
        return np.asarray(good[np.argmin(np.hypot(*good.T))])

    def shift(self, tile_cell: float, reference_cell: float) -> Array | None:
        """The shift if there clearly is one; zeros if there clearly is none; and else None."""
        reach = int(min(_MOST_CELLS * max(tile_cell, 0.05), _MOST_OF_WINDOW * max(self.reference.shape)))
        radii = 1 << np.arange(reach.bit_length())
        losses = self.losses(np.concatenate([radius * _DIRECTIONS for radius in radii]))
        if not len(losses := losses[np.isfinite(losses)]):
            return None
        if losses.min() > _WORTH_A_SEARCH and np.median(losses) > _IN_PLACE:
            return np.zeros(2)

        def is_allowed(shifts: Array) -> Array:
            unresolved = np.abs(shifts).max(axis=-1) <= _LEAST_REFERENCE_CELLS * reference_cell
            return np.asarray(unresolved | (np.hypot(*shifts.T) <= _LEAST_CELLS * tile_cell))

        step = -(-reach // _SHIFTS_ALONG)
        best = self.best_of(np.concatenate([step * _square(reach // step), *(size * _DIRECTIONS for size in radii)]))
        while step > 2:
            best = self.best_of(best + (step := -(-step // 3)) * _square(2))
        best = self.best_of(best + _square(2))
        if is_allowed(best):
            return np.zeros(2) if np.median(losses) > _IN_PLACE else None
        allowed = self.best_of(_square(2)[is_allowed(_square(2))])
        # A shift of half a cell fits the cells on both sides of it alike.
        with_best, with_allowed = self.losses(np.array([best, allowed]))
        if not with_best < _CLOSER * with_allowed:
            return None
        fraction, misfits = self.refined(best)
        if not _fits_clearly(misfits, self.misfits(allowed), self.bends(self.heights)):
            return None
        return np.zeros(2) if is_allowed(best + fraction) else best + fraction

    def moved(self, shift: Array) -> Array:
        """The reference where the points would belong."""
        (height, width), rows, columns = self.reference.shape, self.rows - shift[0], self.columns - shift[1]
        inside = np.outer((rows >= 0) & (rows < height), (columns >= 0) & (columns < width))
        return np.where(inside, self.reference[np.ix_(rows % height, columns % width)].astype(np.float64), np.nan)

    def median_error(self, shift: Array) -> float:
        whole = np.rint(shift).astype(int)
        errors = self.heights - self.moved(whole) - self.slopes(whole) @ (shift - whole)
        return float(np.median(errors[np.isfinite(errors)]))

    def slopes(self, shift: Array) -> Array:
        """How the moved reference changes with each cell of shift, down and across along a last axis."""
        rises = [(self.moved(shift + axis) - self.moved(shift - axis)) / 2 for axis in np.eye(2, dtype=int)]
        return np.stack(rises, axis=-1)

    def bends(self, values: Array) -> Array:
        """The second differences down and across, in which no offset or tilt is left."""
        lag, bends = self.lag, np.full((2, *values.shape), np.nan)
        bends[0, lag:-lag] = values[: -2 * lag] - 2 * values[lag:-lag] + values[2 * lag :]
        bends[1, :, lag:-lag] = values[:, : -2 * lag] - 2 * values[:, lag:-lag] + values[:, 2 * lag :]
        return bends

    def misfits(self, shift: Array) -> Array:
        return self.bends(self.heights - self.moved(shift))

    def refined(self, shift: Array) -> tuple[Array, Array]:
        """The fraction of a cell to add, and the misfits that are then left.

        It comes from the slopes. Interpolating the reference would smooth its noise, and so favour half cells.
        """
        misfits, slopes = self.misfits(shift), self.bends(self.slopes(shift))
        left, fraction = misfits + 0 * slopes.sum(axis=-1), np.zeros(2)
        for _ in range(2 if np.isfinite(left).any() else 0):
            kept = np.abs(left) <= np.nanquantile(np.abs(left), 0.9)
            fraction = np.clip(np.linalg.lstsq(slopes[kept], misfits[kept], rcond=0.05)[0], -0.75, 0.75)
            left = misfits - slopes @ fraction
        return fraction, left


def _spaced(start: int, stop: int) -> Array:
    step = max(round((stop - start) / _POINTS_ALONG), 1)
    return np.arange(start + step // 2, stop, step)


def _over_the_valid(cells: Array, valid: Array) -> Array:
    return cells if valid[0] and valid[-1] else _spaced(cells[valid][0], cells[valid][-1] + 1)


def _square(radius: int) -> Array:
    return np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius


def _fits_clearly(after: Array, before: Array, relief: Array) -> bool:
    """Takes the misfits with the shift and with the best that is allowed, and the bends of the ground itself."""
    # Level water fits at any shift.
    usable = np.isfinite(after + before) & (relief != 0)
    if (count := np.count_nonzero(usable)) < _LEAST_MISFITS:
        return False
    _, rows, columns = np.nonzero(usable)
    down, across = ((cells - cells.min()) * _BLOCKS // (np.ptp(cells) + 1) for cells in (rows, columns))
    blocks = down * _BLOCKS + across
    filled = np.bincount(blocks) >= _LEAST_IN_BLOCK
    sums = np.array([np.bincount(blocks, np.sqrt(np.abs(own[usable])))[filled] for own in (after, before, relief)])
    (after, before, relief), totals = sums**2, sums.sum(axis=1) ** 2
    better = np.count_nonzero((after < _BLOCK_BETTER * before) & (after < _ALIKE * relief))
    worse = np.count_nonzero(before < _BLOCK_BETTER * after)
    most_left = np.minimum((_BETTER, 1), 1 - np.divide(_BY_CHANCE, math.sqrt(count)))
    is_beyond_chance = (totals[0] < most_left * totals[1:]).all()
    is_large = totals[1] > _LEAST_MISFIT * count**2
    return bool(is_beyond_chance and is_large and 3 * better > len(after) and 5 * worse <= better)


def shifted_tiles(inspection: Inspection) -> dict[int, Shift]:
    return {number: shift for number, shift in inspection.of(TileShift).items() if shift.cells > 0}


def _judge(inspection: Inspection) -> Iterator[Finding]:
    if not (shifted := inspection.derived(shifted_tiles)):
        return
    usual = Shift(*np.median(list(shifted.values()), axis=0).tolist())
    alike = sum(map(usual.is_near, shifted.values()))
    is_common = alike > 1 and 2 * alike > sum(shift.cells >= 0 for shift in inspection.of(TileShift).values())
    for number, shift in shifted.items():
        length, direction = math.hypot(*shift[:2]), _COMPASS[round(math.atan2(*shift[:2]) / (math.pi / 4)) % 8]
        message = (
            f"It lies {length:,.1f} m, or {shift.cells:.1f} cells, to the {direction} of where the reference has the "
            f"same ground: {shift.east:+,.1f} m east and {shift.north:+,.1f} m north. "
        )
        if is_common and usual.is_near(shift):
            message += f"So do {alike:,} tiles in all. Check the CRS and its datum, and those of the reference."
        else:
            message += "Check its georeference."
        yield inspection.finding("shifted", number, message, length, outline=inspection.delivery.footprints[number])


_SHIFTED = FindingKind(
    "shifted",
    "not where the reference has it",
    rank=66,
    hidden_by=("copied",),
    closeup="errors",
    depends_on=("reference", "masks"),
)
CHECK = Check([_SHIFTED], _judge, [TileShift])
