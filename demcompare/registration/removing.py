"""Fitting the terms of `--remove` and `--systematic` to one sample, and leaving out those that do harm."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from demcompare.registration.bias_sample import BiasSample
from demcompare.registration.biases import KINDS
from demcompare.registration.fit import Terms
from demcompare.registration.held_out import CLEARLY_WORSE
from demcompare.registration.robust import nmad
from demcompare.registration.term_fit import TermFit
from demcompare.registration.terms.field import ShiftField
from demcompare.registration.terms.systematic import Systematic
from demcompare.registration.terms.term import Term
from demcompare.registration.terms.terrain import Curvature

_MOST_APART = 2.0
"""The multiples of the two models' curvatures differ by no more than this factor, unless noise has set one of them."""


def fit_terms(sample: BiasSample, wanted: Terms, field: ShiftField | None, *, shift: bool) -> dict[str, Term]:
    """Those of the further terms that do no harm, by kind. The rigid motion is fitted along, with or without `shift`.

    The DEM has been moved, but its heights are as delivered. A `field` that moved it gets a step of the same form.
    """
    motions = {"shift": shift, "tilt": wanted.tilt, "rotation": wanted.rotation and shift}
    rigid = [kind for kind, is_fitted in motions.items() if is_fitted]
    further = [kind for kind in (*KINDS, "systematic") if kind in wanted.further]
    fit = TermFit.start(sample)
    fit = fit.plus(*(next(KINDS[kind].forms(fit.misfit())) for kind in rigid)).settled()

    def with_term(others: TermFit, kind: str) -> TermFit:
        forms: Iterable[Term]
        if kind == "systematic":
            forms = Systematic.forms_of(others.misfit(), wanted.smoothing if wanted.systematic == "smooth" else None)
        else:
            forms = [field] if kind == "field" and field else KINDS[kind].forms(others.misfit())
        return others.with_best(forms).settled()

    # A term's form is first chosen while the others still add to the noise, and so is chosen again.
    for kind in further * min(len(further), 2):
        fit = with_term(fit.without(kind), kind)
    for kind in [kind for kind in reversed(further) if kind in fit.kinds]:
        if nmad(fit.held_out) > CLEARLY_WORSE * nmad(fit.without(kind).held_out):
            fit = fit.without(kind).settled()
    return {kind: term for kind, term in _for_the_dem_alone(fit).items() if kind in further}


def _for_the_dem_alone(fit: TermFit) -> dict[str, Term]:
    """The terms were fitted on the reference's terrain, and a saved correction has only the DEM's.

    The DEM's heights are taken without what the fit leaves unexplained, which would else be explained by itself.
    """
    own = replace(fit.sample.own, height=fit.sample.own.height + fit.residuals)
    if not isinstance(on_reference := fit.terms.get("curvature"), Curvature):
        return fit.on(own).terms
    first, second = on_reference.multiple, fit.on(own).terms["curvature"].values[0]
    if first * second <= 0:
        # Each model's curvature then follows only its own noise.
        return _for_the_dem_alone(fit.without("curvature").settled())
    limit = _MOST_APART * min(abs(first), abs(second))
    first, second = np.clip([first, second], -limit, limit).tolist()
    curvature = on_reference.model_copy(update={"multiple_of_reference": first, "multiple": second})
    return fit.on(replace(own, curvature=fit.places.curvature)).terms | {"curvature": curvature}
