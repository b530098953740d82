"""Estimating a whole correction: its rigid motion and its further terms in turn. And the doubts about the answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.stack import DEM, Stack
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.plan import PlannedPass
from demcompare.engine.riders import Once, PassRunner
from demcompare.engine.sampling import sample_of, summarise_window
from demcompare.geo.window import Window
from demcompare.inputs.aligned import Aligned
from demcompare.records import Notice, notices_of
from demcompare.registration import biases
from demcompare.registration.applying import corrected
from demcompare.registration.bias_sample import BiasSample, BiasSampler
from demcompare.registration.correction import Correction
from demcompare.registration.fit import Terms
from demcompare.registration.motion import MotionEstimator
from demcompare.registration.removing import fit_terms
from demcompare.registration.robust import nmad
from demcompare.registration.sample import EDGE
from demcompare.registration.terms.field import ShiftField
from demcompare.registration.terms.rigid import Lean
from demcompare.stats.statistics import Statistics
from demcompare.stats.tally import Summary, merge

FITTED_CELLS, _WINDOWS = 120_000, 192
_SAMPLING = "Sampling the errors"
_MOST_ROUNDS = 12
_SETTLED = 0.25
"""Cells. Over a shorter move, a fit to first order holds."""
_LONGEST_STEP = 2.0
_SHRINKS = 0.9
"""A step toward a real field is at most this share of the last."""
_LEAST_LEAN = 0.02
"""Cells."""


def planned_sampling(pair: Aligned, terms: Terms) -> list[PlannedPass]:
    """The passes of `estimate_correction`. As a rule there is none, since it reads only some windows."""
    planned = PlannedPass(name=_SAMPLING, riders=["a sample for the correction"], cells=round(pair.stack.overlap_cells))
    return [planned] if _takes_a_pass(terms) else []


def _takes_a_pass(terms: Terms) -> bool:
    """Between windows, a wave would be lost."""
    return not terms.remove.isdisjoint(("waves", "auto"))


def estimate_correction(
    pair: Aligned, terms: Terms, engine: Engine, narrowed: Callable[[Stack], Stack] = lambda stack: stack
) -> Correction:
    """`narrowed` may select fewer cells than the masks do."""
    estimator = _Estimator(MotionEstimator(pair, engine, narrowed), whole=_takes_a_pass(terms))
    correction, sample = estimator.rigid(terms), None
    if "auto" in terms.remove:
        terms, correction, sample = estimator.with_named(replace(terms, remove=terms.remove - {"auto"}), correction)
    return estimator.with_further(terms, correction, sample) if terms.further else correction


@dataclass(frozen=True)
class _Estimator:
    motion: MotionEstimator
    whole: bool
    """Whether the further terms are fitted to cells from all the area, and not from windows."""

    def rigid(self, terms: Terms) -> Correction:
        correction = self.motion.estimate(terms)
        return self._leaning(terms, correction) if correction.tilt and terms.rotation else correction

    def _leaning(self, terms: Terms, upright: Correction) -> Correction:
        """A tilt may be one of the heights alone, or a rigid turn. The ground tells which."""
        if (sample := self._sample(upright)) is None or upright.tilt is None or not upright.horizontal_determined:
            return upright
        lean = Lean.of(upright.tilt, sample.own.height - upright.dz - upright.tilt.rise(sample.own))
        if lean.farthest_move(sample.places) < _LEAST_LEAN * sample.cell:
            return upright
        leaning = upright
        for _ in range(_MOST_ROUNDS):
            leaning = self.motion.estimate(terms, leaning._with(terms=[lean]))
            assert leaning.tilt is not None
            last, lean = lean, lean.model_copy(update={"x": leaning.tilt.x, "y": leaning.tilt.y})
            if np.abs(lean.move(sample.own) - last.move(sample.own)).max() < _LEAST_LEAN * sample.cell:
                break
        after = self._sample(leaning)
        return leaning if after is not None and nmad(after.dh) < nmad(sample.dh) else upright

    def with_named(self, terms: Terms, correction: Correction) -> tuple[Terms, Correction, BiasSample | None]:
        """With the kinds that would be named. Also gives the last sample, which holds for that correction."""
        given = terms.remove
        while (sample := self._moved_sample(correction)) is not None:
            named = biases.diagnose(sample.thinned(biases.CELLS)).kinds
            asked, terms = terms, replace(terms, remove=given).and_also(named)
            if (terms.tilt, terms.rotation) != (asked.tilt, asked.rotation):
                correction = self.rigid(terms)
            # A turn may have hidden lesser biases or mimicked a field, and has moved the cells.
            if not terms.rotation or (terms.tilt, terms.rotation) == (asked.tilt, asked.rotation):
                break
        return terms, correction, sample

    def with_further(self, terms: Terms, correction: Correction, sample: BiasSample | None) -> Correction:
        """The terms are fitted with the shift to first order, so they are fitted again while the DEM still moves."""
        asked, leans = terms.further, [term for term in correction.terms if isinstance(term, Lean)]
        field: ShiftField | None = None
        moved_by = np.inf
        for done in range(_MOST_ROUNDS):
            if (sample := sample or self._moved_sample(correction)) is None:
                break
            fitted = fit_terms(sample, terms, field, shift=correction.horizontal_determined or "field" in terms.remove)
            last_move, moved_by = moved_by, 0.0
            if isinstance(step := fitted.pop("field", None), ShiftField):
                moved_by = step.usual_move(sample.places) / sample.cell
                values = step.values / max(moved_by / _LONGEST_STEP, 1)
                field = step.with_values(values + field.values if field else values)
            further = {"systematic": fitted.pop("systematic", None)}
            last = correction._with(terms=[*leans, *fitted.values(), *filter(None, [field])], **further)
            correction = self.motion.estimate(terms, last)
            is_settling = _SETTLED < moved_by < _SHRINKS * last_move and done < _MOST_ROUNDS // 2
            if field and not correction.horizontal_determined and not is_settling:
                # Ground that fixes no shift fixes no field of them. But a field hides the shift until it has settled.
                terms, field, moved_by = replace(terms, remove=terms.remove - {"field"}), None, np.inf
                correction = correction._with(terms=[term for term in correction.terms if term.kind != "field"])
            moved_by = max(
                moved_by, np.abs(correction._move(sample.places) - last._move(sample.places)).max() / sample.cell
            )
            if moved_by < _SETTLED and correction.horizontal_determined == last.horizontal_determined:
                break
            sample = None
        else:
            correction = correction._with(converged=False)
        lacking = [kind for kind in asked if kind not in {term.kind for term in correction.all_terms}]
        return correction._with(left_out=[*correction.left_out, *lacking])

    def _moved_sample(self, correction: Correction) -> BiasSample | None:
        """Of the DEM where the correction puts it, but with its heights as delivered."""
        movers = [term for term in correction.terms if term.moves]
        return self._sample(correction._with(dz=0, tilt=None, systematic=None, terms=movers), whole=self.whole)

    def _sample(self, correction: Correction, *, whole: bool = False) -> BiasSample | None:
        pair, engine = self.motion.pair, self.motion.engine
        stack = self.motion.narrowed(corrected(pair, {DEM: correction}).stack)
        cells = stack.overlap_cells if whole else min(stack.overlap_cells, _WINDOWS * EDGE**2)
        sampler = BiasSampler.over(stack, correction.frame, FITTED_CELLS, cells=cells)
        if not whole:
            return sampler.sample(_from_windows(sampler, stack, engine), stack.grid)
        rider, names = Once(sampler.name, lambda _: [sampler]), [model.name for model in pair.models.values()]
        PassRunner(engine, stack, getattr(pair.options, "chunk", None), (correction, names)).carry(_SAMPLING, [rider])
        return sampler.sample(rider.summary, stack.grid)


def _from_windows(sampler: BiasSampler, stack: Stack, engine: Engine) -> Summary:
    def work(window: Window, part: Stack) -> Work[Summary]:
        return Work(summarise_window, part, (sampler, window))

    def has_cells(summary: Summary) -> bool:
        return len(summary["cells"].keys) > 0

    return merge(*sample_of(stack, engine, work, has_cells, edge=EDGE, wanted=_WINDOWS, halo=max(sampler.halo)))


def about_correction(
    correction: Correction | None, before: Statistics | None, after: Statistics, *, rotation: bool = False
) -> list[Notice]:
    """`rotation` is whether one was asked for."""
    if correction is None or before is None:
        return []
    messages = {}
    allowed = 1.05 if (after.rmse or 0) > (before.rmse or 0) else 1.1
    if before.nmad and after.nmad and after.nmad > allowed * before.nmad:
        messages["correction-worsens"] = (
            f"The correction raises NMAD from {before.nmad:.3f} to {after.nmad:.3f} m. It does not suit this pair."
        )
    return doubts_about(correction, rotation=rotation) + notices_of(messages)


def doubts_about(correction: Correction, *, rotation: bool) -> list[Notice]:
    """Those that the fit itself gives."""
    messages = {}
    if correction.left_out:
        messages["term-left-out"] = _left_out(correction.left_out)
    if not correction.horizontal_determined and "shift" not in correction.left_out:
        messages["shift-undetermined"] = (
            "The terrain does not fix a horizontal shift, as on a plain or one even slope. Only heights were corrected."
        )
    elif rotation and correction.standard_error.rotation is None and not correction.left_out:
        messages["rotation-undetermined"] = (
            "The terrain fixes a shift, but not a rotation and a scale: its relief may lie in one small part. The DEM "
            "was not turned."
        )
    if not correction.converged:
        messages["not-converged"] = (
            f"The correction had not settled after {correction.iterations} iterations. Mask what has changed between "
            "the models."
        )
    return notices_of(messages)


def _left_out(kinds: Sequence[str]) -> str:
    return (
        f"The correction leaves out: {', '.join(kinds)}. This ground cannot show such a term, or the term made ground "
        "worse that it was not fitted to. The rest was applied."
    )
