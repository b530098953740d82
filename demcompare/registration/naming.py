"""The rider that names the biases of a run, and what a result keeps of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from demcompare.align.overlap import own_grid
from demcompare.align.stack import DEM, Block, Stack
from demcompare.arrays import Array, Flags
from demcompare.engine.riders import Once
from demcompare.inputs.aligned import Aligned
from demcompare.registration.bias_sample import BiasSample, BiasSampler
from demcompare.registration.biases import CELLS, KINDS, Bias, Diagnosis, diagnose
from demcompare.registration.correction import Correction
from demcompare.registration.frame import Frame
from demcompare.registration.terms.term import Term
from demcompare.registration.terms.terrain import Curvature
from demcompare.registration.terms.waves import Waves
from demcompare.results.base import Result
from demcompare.results.drawing import Drawing

_BINS, _MOST_BINS, _BINS_IN_A_WAVE = 40, 600, 8
_CELLS_IN_A_PIXEL = 5


class Diagnosed(Result):
    """A result that tells which biases remain."""

    biases: list[Bias] | None = None
    """The largest first. None if they were not looked for, or the cells were too few."""
    correction: Correction | None = None


class Naming(Once):
    """Keeps a sample of the pass that it rides on."""

    def __init__(
        self,
        pair: Aligned,
        stack: Stack,
        correction: Correction | None,
        max_dh: float | None,
        within: Callable[[Block], Flags | None] | None = None,
        cells: int = CELLS,
    ) -> None:
        """`within` gives the cells that count, where those are not all that the masks leave."""
        self.frame = correction.frame if correction else Frame.of(own_grid(pair[DEM]))
        self._sampler = BiasSampler.over(stack, self.frame, cells, max_dh, within)
        self._grid, self._correction = stack.grid, correction
        super().__init__("biases", lambda _: [self._sampler], self._sampler.halo)

    @functools.cached_property
    def sample(self) -> BiasSample | None:
        return self._sampler.sample(self.summary, self._grid)

    @functools.cached_property
    def diagnosis(self) -> Diagnosis | None:
        tilt = self._correction.tilt if self._correction else None
        return diagnose(self.sample.thinned(CELLS), tilt) if self.sample else None

    def biases(self, drawing: Drawing | None) -> list[Bias] | None:
        """A `drawing` gets the patterns of those, and of the terms that were removed."""
        if (diagnosis := self.diagnosis) is None:
            return None
        sample = diagnosis.fit.sample
        if drawing is not None:
            for name, term, before, after in (*_remaining(diagnosis), *_removed(sample, self._correction)):
                drawing.arrays |= _pattern(f"bias.{name}.{term.kind}", term, sample, before, after)
        return diagnosis.biases


def _remaining(diagnosis: Diagnosis) -> Iterator[tuple[str, Term, Array, Array]]:
    """Each is shown without the others, which would blur it."""
    fit = diagnosis.fit
    after = -fit.residuals - fit.effects["offset"]
    for bias in diagnosis.biases:
        yield "remaining", fit.terms[bias.kind], after - fit.effects[bias.kind], after


def _removed(sample: BiasSample, correction: Correction | None) -> Iterator[tuple[str, Term, Array, Array]]:
    for term in correction.terms if correction else ():
        # On other cells than it was fitted to, the sample has another curvature than the term.
        if term.kind in KINDS and not (isinstance(term, Curvature) and term.smoothing not in sample.places.curvature):
            yield "removed", term, sample.dh - term.effect(sample.places), sample.dh


def _pattern(name: str, term: Term, sample: BiasSample, before: Array, after: Array) -> dict[str, Array]:
    """Its profile, and if it is a smooth surface, that too. Both have dh before and after it is removed."""
    label, positions = term.axis(sample.places)
    low, high = np.quantile(positions, [0.003, 0.997])
    bins = _BINS
    if isinstance(term, Waves):
        bins = int(np.clip(_BINS_IN_A_WAVE * (high - low) / term.wavelength, _BINS, _MOST_BINS))
    index = np.floor((positions - low) * (bins / (high - low or 1))).astype(np.int64)
    profile = [_medians(index, values, bins) for values in (positions, before, after)]
    arrays = {f"{name}.profile": np.array(profile), f"{name}.axis": np.array(label)}
    if not (term.moves or isinstance(term, Curvature)):
        rows, columns = sample.rows - sample.rows.min(), sample.columns - sample.columns.min()
        edge = max(math.ceil(math.sqrt(_CELLS_IN_A_PIXEL * (rows.max() + 1) * (columns.max() + 1) / len(rows))), 1)
        shape = rows.max() // edge + 1, columns.max() // edge + 1
        pixels = rows // edge * shape[1] + columns // edge
        surfaces = [_medians(pixels, values, math.prod(shape)) for values in (before, before - after, after)]
        arrays[f"{name}.surfaces"] = np.array(surfaces, np.float32).reshape(3, *shape)
    return arrays


def _medians(index: Array, values: Array, count: int) -> Array:
    """Of the values with each index from 0 to `count`, and NaN where there is none."""
    order = np.lexsort((values, index))
    starts = np.searchsorted(index[order], np.arange(count + 1))
    middles = np.clip([(starts[:-1] + starts[1:] - 1) // 2, (starts[:-1] + starts[1:]) // 2], 0, len(order) - 1)
    return np.where(np.diff(starts) > 0, values[order[middles]].mean(axis=0), np.nan)
