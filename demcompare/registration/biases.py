"""Naming the biases that remain: the terms that predict ground which they were not fitted to, and that matter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from demcompare.records import Number, Record
from demcompare.registration.bias_sample import BiasSample
from demcompare.registration.robust import nmad
from demcompare.registration.term_fit import TermFit
from demcompare.registration.terms.dome import Dome
from demcompare.registration.terms.field import ShiftField
from demcompare.registration.terms.rigid import Lean, Shift, Tilt, Turn
from demcompare.registration.terms.term import Term
from demcompare.registration.terms.terrain import Curvature, Height
from demcompare.registration.terms.waves import Waves

CELLS = 20_000
"""In the sample that biases are named from."""
_SIMPLE: Mapping[str, type[Term]] = {
    "shift": Shift,
    "tilt": Tilt,
    "rotation": Turn,
    "dome": Dome,
    "height": Height,
    "curvature": Curvature,
}
_FLEXIBLE: Mapping[str, type[Term]] = {"field": ShiftField, "waves": Waves}
KINDS = {**_SIMPLE, **_FLEXIBLE}
"""The simplest first."""
_REMEDIES = {"shift": "--coregister", "tilt": "--tilt", "rotation": "--rotation"}
RESAMPLING = "--resampling cubic"
"""The remedy for a bias that is no fault of either model. A correction must not blur the DEM to match it."""
_PART_OF = {"tilt": ("dome",), "shift": ("rotation", "field")}
"""A lesser tilt is only the dome's lying off centre."""
_NEARLY_BEST = 0.75
_PROMISING, _SURE = 1.5, 3.5
"""Standard errors of the gain on held-out ground."""
_MATTERS = 0.3
"""Times the NMAD that would remain."""
_LEAST_NMAD = 0.002
"""Metres. Between copies of one model, there would else be no bias too small to name."""
_CONFIRMED = 1 / 3


class Bias(Record):
    """A pattern in dh."""

    kind: str
    size: float
    """Its RMS, in metres."""
    remedy: str
    """The flags that remove it."""
    bearing: Number = None
    """Of waves: the direction along which dh rises and falls, in degrees clockwise from grid north."""
    wavelength: Number = None


@dataclass(frozen=True)
class Diagnosis:
    fit: TermFit
    """Of the named terms together."""
    biases: list[Bias]
    """The largest first."""

    @property
    def kinds(self) -> list[str]:
        """Those that a correction needs, to remove them."""
        leans = any(isinstance(term, Turn) and term.lean for term in self.fit.terms.values())
        return [*(bias.kind for bias in self.biases if bias.remedy != RESAMPLING), *(["tilt"] if leans else [])]


def diagnose(sample: BiasSample, tilted_by: Tilt | None = None) -> Diagnosis:
    """`tilted_by` is the tilt that the DEM has been corrected by."""
    fit = _grown(TermFit.start(sample), tilted_by)
    for kind in _FLEXIBLE:
        fit = _with_flexible(fit, kind, tilted_by)
    if "waves" in fit.kinds and "field" not in fit.kinds:
        # Large waves hide a lesser field.
        fit = _with_flexible(fit, "field", tilted_by)
    while (weakest := _least_worthy(fit)) is not None:
        fit = fit.without(weakest)
    sizes = _sizes(fit)
    lesser = [
        kind for kind in sizes if sizes[kind] < _noise(fit) and not sizes.keys().isdisjoint(_PART_OF.get(kind, ()))
    ]
    named = sorted(sizes.keys() - lesser, key=lambda kind: -sizes[kind])
    return Diagnosis(fit, [_described(fit.terms[kind], sizes[kind], sample) for kind in named])


def _sizes(fit: TermFit) -> dict[str, float]:
    return {kind: float(effect.std()) for kind, effect in fit.effects.items() if kind in KINDS}


def _noise(fit: TermFit) -> float:
    return max(nmad(fit.residuals), _LEAST_NMAD)


def _grown(fit: TermFit, tilted_by: Tilt | None) -> TermFit:
    """Adds one simple term after another: each time the simplest that is nearly as good as the best."""
    while True:
        tried = (_promising(fit, kind, tilted_by) for kind in _SIMPLE if kind not in fit.kinds)
        if not (gains := [(richer, richer.gain_over(fit).variance) for richer in tried if richer is not None]):
            return fit
        best = max(gain for _, gain in gains)
        fit = next(richer for richer, gain in gains if gain >= _NEARLY_BEST * best).settled()


def _with_flexible(fit: TermFit, kind: str, tilted_by: Tilt | None) -> TermFit:
    """With a term of this kind if it is promising, and then with the simple ones that it hid or could stand in for."""
    if (richer := _promising(fit, kind, tilted_by)) is None:
        return fit
    fit = _grown(richer.settled(), tilted_by)
    spanned = (KINDS[simpler] for simpler in fit.terms[kind].spans if simpler not in fit.kinds)
    return fit.plus(*(next(simpler.forms(fit.misfit())) for simpler in spanned))


def _promising(fit: TermFit, kind: str, tilted_by: Tilt | None) -> TermFit | None:
    """The fit with a term of this kind. The bar is low, since other biases still add to the noise."""
    weights = fit.weighted.weights
    noise = max(float(np.sqrt(weights @ fit.residuals**2 / weights.sum())), _LEAST_NMAD)
    misfit = fit.misfit(least=_MATTERS * noise / 2)
    forms: Iterable[Term] = KINDS[kind].forms(misfit)
    if kind == "rotation" and (lean := _lean(fit, tilted_by, _MATTERS * noise)):
        forms = [turn.leaning(lean) for turn in Turn.forms(misfit)]
    if (richer := fit.with_best(forms)) is fit:
        return None
    gain = richer.gain_over(fit)
    least = (_MATTERS * noise) ** 2 / (4 if gain.significance > _PROMISING else 1)
    return richer if gain.variance > least and _is_confirmed(richer, kind) else None


def _lean(fit: TermFit, tilted_by: Tilt | None, least: float) -> Lean | None:
    """What would go with the whole tilt if that were a rigid turn, unless it is too little to matter."""
    tilts = [tilt for tilt in (tilted_by, fit.terms.get("tilt")) if isinstance(tilt, Tilt)]
    if not tilts:
        return None
    lean = Lean.of(tilts[0].with_values(np.sum([tilt.values for tilt in tilts], axis=0)), fit.places.height)
    return lean if lean.effect(fit.places).std() > least else None


def _is_confirmed(fit: TermFit, kind: str) -> bool:
    """Whether a second view of the terrain shows the term too.

    A model's noise is in its curvature as well as in dh, so it predicts itself; the other model's curvature does not
    share it. And on one even slope, moving the DEM can mimic any smooth error; not so without the slope's trend.
    """
    term = fit.terms[kind]
    if not (term.moves or isinstance(term, Height | Curvature)):
        return True
    own = fit.sample.own
    detail = np.array([own.without_dome(slopes, fit.weighted.weights) for slopes in own.gradient])
    second = fit.on(replace(own, gradient=detail)).terms[kind]
    effect, again = (values - values.mean() for values in (fit.effects[kind], second.effect(fit.places)))
    return bool(again @ effect > _CONFIRMED * (effect @ effect))


def _least_worthy(fit: TermFit) -> str | None:
    """The smallest term that is not to be named, if any."""
    sizes, noise = _sizes(fit), _noise(fit) if len(fit.forms) > 1 else 0.0
    for kind in sorted(sizes, key=sizes.__getitem__):
        if sizes[kind] < _MATTERS * noise:
            return kind
        # Held-out ground cannot speak for a term that a larger one could stand in for.
        if larger := [sizes[other] for other in sizes if kind in fit.terms[other].spans and sizes[other] > sizes[kind]]:
            if sizes[kind] < max(noise, max(larger) / 3):
                return kind
            continue
        rivals = TermFit(fit.weighted, tuple(form for form in fit.forms if kind not in form.spans))
        gain = rivals.gain_over(rivals.without(kind))
        if gain.variance <= 0 or (gain.significance < _SURE and gain.variance < (2 * _MATTERS * noise) ** 2):
            return kind
    return None


def _described(term: Term, size: float, sample: BiasSample) -> Bias:
    remedy = _REMEDIES.get(term.kind, f"--remove {term.kind}")
    if isinstance(term, Turn) and term.lean:
        remedy = "--tilt --rotation"
    if isinstance(term, Curvature) and -sample.blurs[0] <= term.multiple <= sample.blurs[1]:
        remedy = RESAMPLING
    more = {"bearing": term.bearing, "wavelength": term.wavelength} if isinstance(term, Waves) else {}
    return Bias(kind=term.kind, size=size, remedy=remedy, **more)
