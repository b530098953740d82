"""An account of every cell of the comparison grid."""

from typing import NamedTuple

import numpy as np

from demcompare.analyses.difference import BlockErrors, Difference
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.records import Record
from demcompare.stats.tally import Summary, Tally


class CellAccount(Record):
    """Each cell is in exactly one of the six kinds after `total`."""

    total: int
    compared: int
    void_in_dem: int
    void_in_reference: int
    void_in_both: int
    masked: int
    """Valid in both models, but not selected by the masks."""
    beyond_max_dh: int


class Cells(ErrorAnalysis):
    name = "cells"

    def begin(self) -> None:
        self._counts = np.zeros(8, np.int64)

    def add_errors(self, errors: BlockErrors) -> None:
        block = errors.block
        in_dem, in_reference, selected, compared = errors.valid_cells
        in_both = selected
        in_tiles = 0
        if errors.selected is not None:
            dem, reference = (~np.isnan(model[block.own]) for model in errors.unmasked)
            in_dem, in_reference, in_both = (int(np.count_nonzero(mask)) for mask in (dem, reference, dem & reference))
            if block.stack.selection.included:
                tiled = block.stack[self.difference.dem].footprints(block.window) | dem
                in_tiles = int(np.count_nonzero(errors.selected[block.own] & tiled))
        self._counts += (in_dem, in_reference, in_both, selected, compared, *errors.valid_cells[:2], in_tiles)

    def summary(self) -> Summary:
        return {"cells": Tally.dense(self._counts)}

    def finalise(self, measured: Measured) -> CellAccount:
        return account_of(measured.summary, measured.difference)


def _counts(summary: Summary) -> list[int]:
    return [int(count) for count in summary["cells"].counts] if "cells" in summary else [0] * 8


def account_of(summary: Summary, difference: Difference) -> CellAccount:
    in_dem, in_reference, in_both, selected, compared = _counts(summary)[:5]
    return CellAccount(
        total=difference.grid.cells,
        compared=compared,
        void_in_dem=in_reference - in_both,
        void_in_reference=in_dem - in_both,
        void_in_both=difference.grid.cells - in_dem - in_reference + in_both,
        masked=in_both - selected,
        beyond_max_dh=selected - compared,
    )


class SelectedCells(NamedTuple):
    """Counts of the cells inside the masks."""

    in_both: int
    in_dem: int
    in_reference: int
    in_tiles: int
    """The cells within the DEM's tiles, void or not. They are counted only where an area is included."""

    @classmethod
    def of(cls, summary: Summary) -> "SelectedCells":
        counts = _counts(summary)
        return cls(counts[3], *counts[5:])
