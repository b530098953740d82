"""An account of every cell of the comparison grid."""

from typing import NamedTuple

import numpy as np

from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Analysis, Measured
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


class Cells(Analysis):
    name = "cells"

    def __init__(self, context: Context) -> None:
        self._counts = np.zeros(12, np.int64)

    def add(self, errors: BlockErrors) -> None:
        block = errors.block
        in_dem, in_reference, selected, compared = errors.valid_cells
        in_both = selected
        if block.selected is not None:
            dem, reference = ~np.isnan(block.dem[block.own]), ~np.isnan(block.reference[block.own])
            in_dem, in_reference, in_both = (
                int(np.count_nonzero(valid)) for valid in (dem, reference, dem & reference)
            )
        in_masks = *errors.valid_cells[:2], block.included_in_tiles
        self._counts += (in_dem, in_reference, in_both, selected, compared, *block.untagged, *in_masks, *block.at_seams)

    def summary(self) -> Summary:
        return {"cells": Tally.dense(self._counts)}

    @classmethod
    def finalise(cls, measured: Measured) -> CellAccount:
        return account_of(measured.summary, measured.context)


def _counts(summary: Summary) -> list[int]:
    return [int(count) for count in summary["cells"].counts] if "cells" in summary else [0] * 12


def account_of(summary: Summary, context: Context) -> CellAccount:
    in_dem, in_reference, in_both, selected, compared = _counts(summary)[:5]
    return CellAccount(
        total=context.grid.cells,
        compared=compared,
        void_in_dem=in_reference - in_both,
        void_in_reference=in_dem - in_both,
        void_in_both=context.grid.cells - in_dem - in_reference + in_both,
        masked=in_both - selected,
        beyond_max_dh=selected - compared,
    )


def untagged_voids(summary: Summary) -> list[int]:
    """The cells that draw on one, in the DEM and in the reference."""
    return _counts(summary)[5:7]


def lost_at_seams(summary: Summary) -> list[int]:
    """Of the DEM and of the reference."""
    return _counts(summary)[10:]


class SelectedCells(NamedTuple):
    """Of the cells inside the masks."""

    in_both: int
    in_dem: int
    in_reference: int
    in_tiles: int
    """Of the DEM, void or not. Counted only where an area is included."""

    @classmethod
    def of(cls, summary: Summary) -> "SelectedCells":
        counts = _counts(summary)
        return cls(counts[3], *counts[7:10])
