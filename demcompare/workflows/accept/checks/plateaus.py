"""Much of a delivery at one height, which may be a fill or a lake. It is a warning, and no finding.

With a reference or with points, the checks that every workflow makes of its inputs tell of it instead.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from demcompare.align.stack import DEM
from demcompare.arrays import Array
from demcompare.inputs import warnings
from demcompare.inputs.checks import LARGE_SHARE, Plateau, level_among
from demcompare.records import Notice
from demcompare.workflows.accept.cells import CellWindow
from demcompare.workflows.accept.checks.joins.blame import wrong_tiles
from demcompare.workflows.accept.checks.sea import Rims, constant_tiles, sea_tiles
from demcompare.workflows.accept.findings import Finding
from demcompare.workflows.accept.plugin import CellMeasure, Check, Inspection

_STRIDE, _KEPT = 7, 3
_SAME_LEVEL = 0.01
"""Metres. The heights of a rim are kept as float16."""


class Levels(NamedTuple):
    sampled: int
    counts: list[tuple[int, int]]
    """The commonest heights of level ground in centimetres, and how many of the sampled cells have each."""


class LevelGround(CellMeasure[Levels, Levels]):
    halo = 2

    def of_window(self, cells: CellWindow) -> Levels:
        top, left = -cells.window.top % _STRIDE, -cells.window.left % _STRIDE
        lattice = slice(top, None, _STRIDE), slice(left, None, _STRIDE)
        rows, columns = np.nonzero(~cells.void[lattice] & (True if cells.expected is None else cells.expected[lattice]))
        rows, columns = cells.halo + top + _STRIDE * rows, cells.halo + left + _STRIDE * columns
        level = cells.padded[rows, columns][level_among(cells.padded, rows, columns)]
        heights, counts = np.unique(np.round(level * 100.0).astype(np.int64), return_counts=True)
        return Levels(len(rows), list(zip(heights.tolist(), counts.tolist(), strict=True)))

    def result(self) -> Levels:
        sampled, counts = _pooled(self.parts)
        return Levels(sampled, sorted(counts, key=lambda level: (-level[1], level[0]))[:_KEPT])


def _pooled(parts: Collection[Levels]) -> Levels:
    counts = Counter[int]()
    for part in parts:
        counts.update(dict(part.counts))
    return Levels(sum(part.sampled for part in parts), sorted(counts.items()))


def _judge(inspection: Inspection) -> list[Finding]:
    if inspection.errors or not _plateaus((levels := inspection.of(LevelGround)).values()):
        return []
    wrong = inspection.derived(wrong_tiles)
    contradicted = wrong | (inspection.derived(constant_tiles).keys() - sea_tiles(inspection, wrong))
    rims = inspection.of(Rims)
    on_land = [own if number in contradicted else _without(own, rims[number].tides) for number, own in levels.items()]
    plateaus, delivery = _plateaus(on_land), {DEM: warnings.Titled("the delivery", inspection.delivery.overrides, None)}
    inspection.notices += warnings.about_plateaus(plateaus, delivery, "cells", "--water")
    for sea in _plateaus(levels.values()):
        if all(plateau.height != sea.height for plateau in plateaus):
            message = (
                f"About {sea.share:.1%} of the cells are level at {sea.height:g} m, and were taken to be sea. If that "
                f"is a fill, give {inspection.delivery.overrides.flag('nodata')} {sea.height:g}."
            )
            inspection.notices.append(Notice(code="sea-assumed", message=message))
    return []


def _without(levels: Levels, tides: Array) -> Levels:
    counts = [(height, count) for height, count in levels.counts if (abs(tides - height / 100) > _SAME_LEVEL).all()]
    return Levels(levels.sampled, counts)


def _plateaus(tiles: Collection[Levels]) -> list[Plateau]:
    sampled, counts = _pooled(tiles)
    return [
        Plateau(models=[DEM], height=height / 100, share=count / sampled)
        for height, count in counts
        if count >= LARGE_SHARE * sampled
    ]


CHECK = Check([], _judge, [LevelGround, Rims])
