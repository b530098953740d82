"""The stable ground, and the model of the errors that is fitted to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from demcompare.align.stack import REFERENCE, Block, Stack
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.sampling import sample_of
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.window import Halo, Window
from demcompare.inputs.plateaus import survey_levels
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.spread import add_standardised
from demcompare.registration.motion import PATCHES
from demcompare.registration.sample import EDGE
from demcompare.stats import variogram
from demcompare.stats.correlation import Covariance, Structure
from demcompare.stats.spread import SpreadModel
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.stats.variogram import RANGE_STEP, Semivariance, SquareSums, fit_covariance
from demcompare.workflows.change.blocks import AROUND, SQUARE, TerrainShape, ZonedBlock
from demcompare.workflows.change.result import CorrelatedError, ErrorModel, Lag

OUTLIER = 6.0
"""Beyond so many sigmas a cell is taken to have changed, and stays out of the squares' means."""
LEAST_STABLE_CELLS = 100
_GROUP, _MOST_SQUARES = 4, 70_000
_LEAST_TERRACE = 2


@dataclass(frozen=True)
class StableSample:
    """Stable ground in the windows that the co-registration looks at too. The spread of dh is fitted to it."""

    corners: Array
    """The row and the column of each window."""
    dh: Array
    """The windows one below the other, with NaN where the ground is not stable."""
    surroundings: Array
    """The earlier model in each window, and for `AROUND` cells beyond it."""
    terrain: TerrainShape
    share: float
    """About how much of the area is stable."""
    levels: Summary
    """What tells of plateaus and of rounded heights, if that was asked for."""

    @classmethod
    def read(
        cls, stable: Stack, engine: Engine, max_dh: float | None, windows: int = PATCHES, *, levels: bool = False
    ) -> StableSample | None:
        tried: list[Window] = []

        def reading(window: Window, part: Stack) -> Work[_SampledWindow | None]:
            tried.append(window)
            return Work(_SampledWindow.read, part, (window, max_dh, levels))

        def useful(sample: _SampledWindow | None) -> bool:
            return sample is not None and not np.isnan(sample.layers[0]).all()

        drawn = sample_of(stable, engine, reading, useful, edge=EDGE, wanted=windows, halo=AROUND)
        if not (samples := [sample for sample in drawn if sample is not None]):
            return None
        dh, *terrain = np.concatenate([sample.layers for sample in samples], axis=1)
        return cls(
            corners=np.array([sample.window[::2] for sample in samples]),
            dh=dh,
            surroundings=np.array([sample.surroundings for sample in samples]),
            terrain=TerrainShape(*terrain),
            share=float(np.isfinite(dh).sum() / sum(window.cells for window in tried)),
            levels=merge(*(sample.levels for sample in samples)),
        )

    @property
    def heights(self) -> Array:
        return self.surroundings[:, AROUND:-AROUND, AROUND:-AROUND].reshape(-1, EDGE)

    @property
    def known(self) -> Array:
        return ~np.isnan(self.dh)

    @property
    def is_too_small(self) -> bool:
        return int(self.known.sum()) < LEAST_STABLE_CELLS

    @property
    def errors(self) -> Array:
        return self.dh[self.known].astype(np.float64)

    @property
    def slopes(self) -> Array:
        return np.asarray(np.hypot(self.terrain.east, self.terrain.north)[self.known])

    @property
    def places(self) -> tuple[Array, Array]:
        """The columns and the rows of the cells, which broadcast to their shape."""
        steps = np.arange(EDGE) + 0.5
        return np.repeat(self.corners[:, 1], EDGE)[:, None] + steps, (self.corners[:, :1] + steps).reshape(-1, 1)


class _SampledWindow(NamedTuple):
    window: Window
    layers: Array
    """dh, and the terrain's shape."""
    surroundings: Array
    levels: Summary

    @classmethod
    def read(
        cls, stack: Stack, cache: ChunkCache, window: Window, max_dh: float | None, levels: bool
    ) -> _SampledWindow | None:
        if (selected := stack.selection.read(window, cache)) is not None and not selected.any():
            return None

        def filled(values: Array, edge: int) -> Array:
            whole = np.full((*values.shape[:-2], edge, edge), np.nan, np.float32)
            whole[..., : values.shape[-2], : values.shape[-1]] = values
            return whole

        block = Block(stack, window, Halo(AROUND, AROUND), cache)
        layers = filled(np.array([block.dh(window, max_dh), *TerrainShape.of(block, window)]), EDGE)
        surroundings = filled(block[REFERENCE], EDGE + 2 * AROUND)
        return cls(window, layers, surroundings, survey_levels(block, cache) if levels else {})


@dataclass(frozen=True)
class StableSquares:
    """Standardised errors of stable ground, summed over squares of every size, for the variogram.

    At each size, groups of 4 x 4 squares are kept on a lattice that is fixed to the grid. From the size at which all
    squares fit, none is left out, and larger ones are made from those.
    """

    centre: float
    strides: Sequence[int]
    """For each level, one group in so many is kept each way. The last stride is 1."""

    @classmethod
    def of(cls, centre: float, stable_cells: float, most: int = _MOST_SQUARES) -> StableSquares:
        strides: list[int] = []
        while not strides or strides[-1] > 1:
            edge = 1 << len(strides)
            strides.append(math.ceil(math.sqrt(stable_cells / edge**2 / most)))
        return cls(centre, strides)

    def summarise(self, block: ZonedBlock, dh: Array, sigma: Array) -> Summary:
        return self.summarise_each(block, dh[None], sigma, np.array([self.centre]), np.array([OUTLIER]))[0]

    def summarise_each(
        self, block: ZonedBlock, dh: Array, sigma: Array, centres: Array, limits: Array
    ) -> list[Summary]:
        """For layers of dh that share a sigma. Each has its own centre, and its own limit in sigmas."""
        window, stable = block.squares, block.stable
        by_square = np.zeros((len(dh), 3, -(-window.height // SQUARE), -(-window.width // SQUARE)))
        for layer, centre, limit, sums in zip(dh, centres, limits, by_square, strict=True):
            add_standardised(np.ascontiguousarray(layer), sigma, stable, centre, limit, SQUARE, sums)
        plateaus = Tally.dense(np.array([block.on_plateaus]))
        summaries = [{"stable": Tally.dense(sums[1:].sum(axis=(1, 2))), "plateaus": plateaus} for sums in by_square]

        def standardised(cells: tuple[Array, ...]) -> Array:
            return np.where(stable[cells], (dh[:, cells[0], cells[1]] - centres[:, None, None]) / sigma[cells], np.nan)

        for level, stride in enumerate(self.strides) if by_square[:, 1:].any() else ():
            step = SQUARE if 1 << level >= SQUARE else 1
            places = (np.arange(window.top, window.bottom, step), np.arange(window.left, window.right, step))
            rows, columns = (axis[(axis >> level) // _GROUP % stride == 0] for axis in places)
            if not (len(rows) and len(columns)):
                continue
            index = np.ix_((rows - window.top) // step, (columns - window.left) // step)
            if step == 1:
                within = np.abs(errors := standardised(index)) <= limits[:, None, None]
                sums = np.stack([np.where(within, errors, 0), within], axis=1)
            else:
                sums = by_square[:, :2, index[0], index[1]]
            firsts = [np.flatnonzero(np.diff(axis >> level, prepend=-1)) for axis in (rows, columns)]
            sums = np.add.reduceat(np.add.reduceat(sums, firsts[0], axis=2), firsts[1], axis=3)
            rows, columns = rows[firsts[0]], columns[firsts[1]]
            keys = (rows[:, None] >> level << 31) + (columns >> level)
            # The corner cell of each square, where this block has it.
            corners = standardised(np.ix_(rows - window.top, columns - window.left))
            have_corners = ~np.isnan(corners) & ((rows[:, None] | columns) % (1 << level) == 0)
            for summary, (totals, counts), cells, known in zip(summaries, sums, corners, have_corners, strict=True):
                filled = counts > 0
                summary[f"squares/{level}"] = Tally.of(keys[filled], counts[filled], totals[filled])
                summary[f"cells/{level}"] = Tally.of(keys[known], np.ones(known.sum()), cells[known])
        return summaries

    def _squares(self, summary: Summary, kind: str, level: int) -> SquareSums:
        tally = summary.get(f"{kind}/{level}") or Tally.of(np.zeros(0), np.zeros(0), np.zeros(0))
        return SquareSums(1 << level, tally.keys >> 31, tally.keys & ((1 << 31) - 1), tally.sums[:, 0], tally.counts)

    def whole(self, summary: Summary) -> SquareSums:
        """The smallest squares of which none is left out."""
        return self._squares(summary, "squares", len(self.strides) - 1)

    def semivariances(self, summary: Summary, rounding: float = 0.0) -> list[Semivariance]:
        """Those between cells, from one apart to half the extent, and between the means of neighbouring squares.

        `rounding` is the error of rounded heights, in sigmas.
        """
        lags, last, squares = list[Semivariance](), len(self.strides) - 1, self.whole(summary)
        for level in range(last):
            lags += variogram.of_cells(self._squares(summary, "cells", level), [1, 3] if level == 0 else [1], rounding)
            lags += variogram.of_squares(self._squares(summary, "squares", level), rounding) if level else []
        span = max(np.ptp(squares.rows), np.ptp(squares.columns), 2) / 2 if len(squares.rows) else 1
        steps = np.unique(np.round(np.geomspace(1, span, 2 + int(2 * math.log2(span)))).astype(int)).tolist()
        lags += variogram.of_cells(self._squares(summary, "cells", last), steps, rounding)
        while len(squares.rows) > 3:
            lags += variogram.of_squares(squares, rounding) if squares.edge > 1 else []
            squares = squares.doubled()
        return lags


def fit_errors(
    semivariances: Sequence[Semivariance], grid: Grid, rounding: float, terrace: float, step: float = RANGE_STEP
) -> Covariance:
    """Their covariance, with at least the variance of the `rounding`, which is in sigmas.

    On unchanged ground two models round alike, and dh hides it. Where the ground has changed they do not, and the cells
    of one `terrace`, which is so many wide, share their error.
    """
    model = fit_covariance(semivariances, ground.central_cell_size(grid), extent := 2 * ground.radius(grid), step)
    if rounding and not any(pairs.value for pairs in semivariances):
        model = replace(model, nugget=0.0)
    if (hidden := rounding**2 - model.sill) <= 0:
        return model
    if terrace < _LEAST_TERRACE:
        return replace(model, nugget=model.nugget + hidden)
    shared = Structure("spherical", min(2 * terrace * min(model.cell), extent)), hidden
    return replace(model, structures=tuple(sorted([*model.structures, shared], key=lambda pair: pair[0].range)))


def describe_errors(spread: SpreadModel, model: Covariance, semivariances: Sequence[Semivariance]) -> ErrorModel:
    def lag(distance: float, alike: list[Semivariance]) -> Lag:
        value, fitted = np.mean([(pairs.value, pairs.under(model)) for pairs in alike], axis=0)
        return Lag(distance=distance, pairs=sum(pairs.pairs for pairs in alike), semivariance=value, fitted=fitted)

    cells = sorted((pairs for pairs in semivariances if pairs.edge == 1), key=lambda pairs: pairs.distance(model.cell))
    edges, side = sorted({pairs.edge for pairs in semivariances} - {1}), math.sqrt(math.prod(model.cell))
    return ErrorModel(
        spread=spread,
        nugget=model.nugget,
        ranges=[
            CorrelatedError(shape=structure.shape, range=structure.range, variance=share)
            for structure, share in model.structures
        ],
        variogram=[lag(pairs.distance(model.cell), [pairs]) for pairs in cells],
        squares=[lag(edge * side, [pairs for pairs in semivariances if pairs.edge == edge]) for edge in edges],
    )
