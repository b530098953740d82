"""What the cells say about the pair."""

import math

from demcompare.analyses.area_weights import ByArea
from demcompare.analyses.cells import CellAccount
from demcompare.analyses.plausibility import Doubts
from demcompare.analyses.shift_hint import ShiftHint
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.records import Notice
from demcompare.stats.statistics import NMAD_FACTOR, Statistics

_MODELS = {"dem": "the DEM", "reference": "the reference"}


def why_nothing_was_compared(cells: CellAccount) -> str:
    if cells.beyond_max_dh:
        return f"No valid cell is left: all {cells.beyond_max_dh:,} differ by more than --max-dh. Raise it."
    if cells.masked:
        return f"No valid cell is left: the masks leave out all {cells.masked:,}. Check --include and --exclude."
    return (
        f"No cell is valid in both models. Of {cells.total:,} in the overlap, the DEM has {cells.void_in_reference:,} "
        f"and the reference {cells.void_in_dem:,}. Check --dem-nodata and --reference-nodata."
    )


def about_cells(doubts: Doubts, by_area: ByArea | None, errors: Statistics) -> list[Notice]:
    found = []
    for plateau in doubts.plateaus:
        whose = " and ".join(_MODELS[name] for name in plateau.models)
        flags = " and ".join(f"--{name}-nodata {plateau.height:g}" for name in plateau.models)
        message = (
            f"About {plateau.share:.1%} of the cells lie on a plateau at {plateau.height:g} m in {whose}, and were "
            f"counted. If that is sea or a fill, leave it out with {flags}, or with --exclude."
        )
        found.append(Notice(code="plateau", message=message))
    if errors.le95 == 0 and not found:
        message = (
            f"{'Every error is' if errors.rmse == 0 else 'Over 95% of the errors are'} exactly 0, so the models are "
            "not independent. Check that the reference is the right file, and that the DEM was not made from it."
        )
        found.append(Notice(code="identical", message=message))
    if by_area is not None:
        message = (
            f"The cells' areas differ by a factor of {by_area.cell_ratio:.3g} with latitude, and each counts once. By "
            f"area, the mean is {by_area.mean:.4g} m and the RMSE {by_area.rmse:.4g} m."
        )
        found.append(Notice(code="cell-area", message=message))
    return found


def rounded_heights(doubts: Doubts, errors: Statistics) -> list[Notice]:
    """If the rounding is coarse beside the errors."""
    steps, std = list(doubts.rounded_to.values()), errors.std or 0.0
    if not steps or not std:
        return []
    step, noise = max(steps), math.hypot(*steps) / math.sqrt(12)
    unit = {1.0: "whole metres", 0.3048: "whole feet"}.get(step, f"{step:g} m")
    if steps == [step, step] and (errors.mad or 0) < 5.5 * step:
        message = (
            f"Both models' heights are rounded to {unit}. So the median and the LE figures move in steps of {step:g} "
            f"m, and NMAD can only be 0, {NMAD_FACTOR * step:.2f} m and so on. Judge by std or rmse instead; the "
            f"rounding adds up to {noise:.2f} m to them, in quadrature."
        )
    elif noise > 0.4 * std:
        whose = " and of ".join(_MODELS[name] for name in doubts.rounded_to)
        message = (
            f"The heights of {whose} are rounded to {unit}, which alone can give a std of {noise:.2f} m; here it is "
            f"{std:.2f} m. Use unrounded heights, or judge by std and take the rounding out of it in quadrature."
        )
    else:
        return []
    return [Notice(code="rounded-heights", message=message)]


def likely_shift(hint: ShiftHint | None, errors: Statistics, grid: Grid, *, corrected: bool) -> list[Notice]:
    """If the errors follow the aspect closely, and that makes up a fair part of their scatter."""
    if hint is None or hint.dx is None or hint.dy is None or (hint.r_squared or 0) < 0.6:
        return []
    size = math.hypot(hint.dx, hint.dy)
    if (hint.explained or 0) < 0.25 * (errors.nmad or 0) or size < 0.05 * min(ground.central_cell_size(grid)):
        return []
    remedy = "The correction has not removed it; try --shift-field." if corrected else "Remove it with --coregister."
    message = (
        f"The errors depend on aspect as if the DEM were shifted by roughly {_rounded(size)} m: it would have to move "
        f"{_rounded(abs(hint.dx))} m {'east' if hint.dx > 0 else 'west'} and {_rounded(abs(hint.dy))} m "
        f"{'north' if hint.dy > 0 else 'south'}. {remedy}"
    )
    return [Notice(code="likely-shift", message=message)]


def _rounded(metres: float) -> str:
    return f"{float(f'{metres:.2g}'):g}"
