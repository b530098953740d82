"""Makes a sheer step of a rim that a void or a blend hides, so that the search for groups of spikes sees it.

Image matching often leaves a void around a cloud, and gridding or resampling spreads its edge over several cells.
"""

import numpy as np

from demcompare.arrays import Array, Flags, Floats
from demcompare.kernels.sheer import has_step
from demcompare.workflows.accept.cells import runs_of

_WIDEST_VOID, _WIDEST_BLEND = 8, 24
"""In cells."""
_SHEER = 0.8
"""A flank that has this share of its rise in one step is left as it is."""


def bridge_voids(z: Floats, link: float, least: float) -> None:
    """Fills the narrow voids across which the heights jump by `least`, beyond a slope of `link` from cell to cell.

    They take the height of the side that goes on for longer, which is the ground.
    """
    if not (void := np.isnan(z)).any():
        return
    for lines, voids in ((z, void), (z.T, void.T)):
        line, start, stop = runs_of(voids)
        first, last = (line * lines.shape[1] + end for end in (start, stop))
        between = np.append(first, z.size) - np.append(0, last)
        before, after = lines[line, np.maximum(start - 1, 0)], lines[line, np.minimum(stop, lines.shape[1] - 1)]
        jumps = (start > 0) & (stop < lines.shape[1]) & (stop - start <= _WIDEST_VOID)
        jumps &= np.abs(after - before) > least + link * (stop - start)
        run, along = _cells_of(jumps, start, stop)
        lines[line[run], along] = np.where(between[:-1] >= between[1:], before, after)[run]


def sharpen_flanks(z: Floats, link: float, least: float) -> None:
    """Moves the cells of a flank to its top or its foot, whichever is nearer.

    A flank is a few steps in a row, each of over `link` and together of over `least`.
    """
    if not (has_step(z, least / _WIDEST_BLEND) and np.nanmax(z) - np.nanmin(z) > least):
        return
    original, highest = z.copy(), np.zeros_like(z)
    for lines, sharpened, rises in ((original, z, highest), (original.T, z.T, highest.T)):
        steps = np.diff(lines)
        for steep in (steps > link, steps < -link):
            line, start, stop = runs_of(steep)
            before, after = lines[line, start], lines[line, stop]
            rise = np.abs(after - before)
            flanks = (rise > least) & (stop - start <= _WIDEST_BLEND)
            run, along = _cells_of(flanks, start, stop)
            flanks[run[np.abs(steps[line[run], along]) > _SHEER * rise[run]]] = False
            run, along = _cells_of(flanks, start + 1, stop)
            # A line that only grazes a cloud does not reach its top, so the higher flank through a cell decides.
            higher = rise[run] > rises[line[run], along]
            run, cells = run[higher], (line[run][higher], along[higher])
            sharpened[cells] = np.where(np.abs(lines[cells] - before[run]) < rise[run] / 2, before[run], after[run])
            rises[cells] = rise[run]


def _cells_of(chosen: Flags, start: Array, stop: Array) -> tuple[Array, Array]:
    """For each cell of the chosen runs: the number of its run, and its place along the line."""
    run = np.repeat(np.flatnonzero(chosen), (stop - start)[chosen])
    return run, start[run] + np.arange(len(run)) - np.searchsorted(run, run)
