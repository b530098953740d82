"""Tiles whose heights are rounded far more coarsely than those of most."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from demcompare.arrays import Floats
from demcompare.kernels.inspection import changes_in_steps
from demcompare.workflows.accept.cells import CellWindow
from demcompare.workflows.accept.checks.sea import TIDAL_RANGE
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

STEPS = (10.0, 5.0, 2.0, 1.0, 0.5, 0.3048, 1200 / 3937, 0.25, 0.2, 0.125, 0.1, 0.05, 0.03048, 0.025, 0.02)
_LEAST_CHANGES, _LEAST_HEIGHTS, _COARSE_STEP = 30, 5, 0.1


class HeightStep(CellMeasure[float, float]):
    """The step that the heights are rounded to: 0 if under 2 cm, and NaN if they hardly vary."""

    def of_window(self, cells: CellWindow) -> float:
        low, high = cells.extremes
        if not low < high:
            return math.nan
        heights = cells.framed(1).ravel() if cells.expected is None else cells.expected_heights
        step = step_of(heights, max(abs(low), abs(high)))
        return math.nan if step >= _COARSE_STEP and _is_nearly_all_sea(cells) else step

    def result(self) -> float:
        return float(np.fmin.reduce(self.parts))


def _is_nearly_all_sea(cells: CellWindow) -> bool:
    """The few heights of two tides or a flat rock may be whole metres apart by chance."""
    lowest, heights = cells.extremes[0], cells.expected_heights
    if abs(lowest) > TIDAL_RANGE:
        return False
    above = heights[heights > lowest]
    if 2 * above.size > heights.size:
        return bool(above.min() == above.max() <= TIDAL_RANGE)
    return len(np.unique(above)) < _LEAST_HEIGHTS


def step_of(heights: Floats, largest: float, steps: Sequence[float] = STEPS) -> float:
    """The first of the steps that the heights are rounded to: 0 if none, and NaN if they hardly vary."""
    # Most heights have been float32 at some time, whatever they are stored as.
    tolerance = 1.5 * largest * float(np.finfo(np.float32).eps)
    for step in steps:
        if tolerance < step / 5 and (changes := changes_in_steps(heights, step, tolerance)) >= 0:
            return step if changes >= _LEAST_CHANGES else math.nan
    return 0.0


def _judge(inspection: Inspection) -> Iterator[Finding]:
    steps = inspection.of(HeightStep)
    known = sorted(step for step in steps.values() if not math.isnan(step))
    usual = known[(len(known) - 1) // 2] if known else 0.0
    for number, step in steps.items():
        if step >= max(_COARSE_STEP, 9.999 * usual):
            finer = f"{usual:.3g} m" if usual else "1 cm or less"
            message = (
                f"Its heights are in steps of {step:.3g} m, and those of most tiles in steps of {finer}. Export it "
                "again at full precision."
            )
            yield inspection.finding("rounded", number, message, step)


_ROUNDED = FindingKind(
    "rounded", "heights coarsely rounded", rank=90, hidden_by=("unit",), closeup_cells=64, depends_on=("delivery",)
)
CHECK = Check([_ROUNDED], _judge, [HeightStep])
