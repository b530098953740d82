"""Whether a shift, a tilt or a rotation makes ground worse that it was not fitted to."""

import numpy as np

from demcompare.arrays import Array
from demcompare.registration.fit import Fit
from demcompare.registration.robust import biweights, nmad, scales_by_slope

CLEARLY_WORSE = 1.05
_BLOCKS = 16
_LEAST_SPREAD = 1e-4


def worsens(fit: Fit, simpler: Fit | None) -> bool:
    """Whether the fit leaves a clearly larger NMAD than the simpler one."""
    if simpler is None or 4 * len(simpler.state.gaps) < len(fit.state.gaps):
        return False
    # The NMAD of whole metres jumps from step to step, so both are spread evenly over one step.
    levels = np.unique(simpler.state.gaps.round(4))
    step = np.median(np.diff(levels)) if 1 < len(levels) < len(simpler.state.gaps) / 10 else 0.0
    after, before = (
        nmad(errors + step * np.random.default_rng(0).random(len(errors))) for errors in map(_held_out, (fit, simpler))
    )
    return bool(after > CLEARLY_WORSE * before + _LEAST_SPREAD)


def _held_out(fit: Fit) -> Array:
    """The residuals in each large block, after a step of the fit that is made without that block."""
    state = fit.state
    errors = state.residuals(fit.values)
    changes = np.column_stack([state.gradient * fit.shift.any(), state.design])
    weighted = changes.T * biweights(errors, scales_by_slope(errors, state.gradient))
    normal, pull, blocks = weighted @ changes, weighted @ errors, fit.cells.district[state.known] % _BLOCKS
    for block in range(_BLOCKS):
        own = blocks == block
        others = normal - weighted[:, own] @ changes[own], pull - weighted[:, own] @ errors[own]
        errors[own] -= changes[own] @ np.linalg.lstsq(*others, rcond=1e-9)[0]
    return errors
