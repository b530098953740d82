"""What the cells say about the pair."""

import math

from demcompare.analyses.area_weights import ByArea
from demcompare.analyses.cells import CellAccount
from demcompare.analyses.shift_hint import ShiftHint
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.records import Notice
from demcompare.stats.statistics import Statistics


def why_nothing_was_compared(cells: CellAccount) -> str:
    if cells.beyond_max_dh:
        return f"No valid cell is left: all {cells.beyond_max_dh:,} differ by more than --max-dh. Raise it."
    if cells.masked:
        return f"No valid cell is left: the masks leave out all {cells.masked:,}. Check --include and --exclude."
    return (
        f"No cell is valid in both models. Of {cells.total:,} in the overlap, the DEM has {cells.void_in_reference:,} "
        f"and the reference {cells.void_in_dem:,}. Check --dem-nodata and --reference-nodata."
    )


def cell_area(by_area: ByArea | None) -> list[Notice]:
    if by_area is None:
        return []
    message = (
        f"The cells' areas differ by a factor of {by_area.cell_ratio:.3g} with latitude, and each counts once. By "
        f"area, the mean is {by_area.mean:.4g} m and the RMSE {by_area.rmse:.4g} m."
    )
    return [Notice(code="cell-area", message=message)]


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
