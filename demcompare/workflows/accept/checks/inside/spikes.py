"""Cells that lie far above all their neighbours, or far below, singly or in groups. Those in other tiles count."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.kernels.inspection import mark_spikes
from demcompare.kernels.sheer import has_step
from demcompare.workflows.accept.cells import WIDE_HALO, CellWindow
from demcompare.workflows.accept.checks.inside.spike_groups import Blunder, SpikeGroups, blunders
from demcompare.workflows.accept.findings import Finding, score_of
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection

_LEAST_NEIGHBOURS = 5
_LISTED_IN_ALL = 1 << 18
_LARGEST_COUNTED = 1e6
"""In centimetres."""
_ON_CLIFFS, _ON_SURFACES = 2.0, 15.0
"""The largest spikes of clean ground, as multiples of the default limit: on a cliff, and as masts or trees."""
_NOTED_GROUPS, _NOTED_LINES = 40.0, 4.0
"""In metres: the same for the groups that do not fail. No rock is a long line, though a wall in a surface is."""


class Search(NamedTuple):
    limit: float
    most_listed: int


class Spike(NamedTuple):
    row: int
    column: int
    size: float
    on_a_cliff: bool
    """Whether its neighbours differ among themselves by more than that. Gridding an overhang gives such cells."""


class TileSpikes(NamedTuple):
    limit: float
    total: int
    listed: list[Spike]
    """The largest, in order of size."""
    by_size: dict[int, int]
    """If not all are listed: how many there are of each size, in centimetres rounded up to `_bin_width`."""
    clearest: Spike | None
    """The largest that is not on a cliff, so that those which are cannot crowd it out."""


class Spikes(CellMeasure[TileSpikes, TileSpikes]):
    """The spikes over one limit include those over any higher one, so a raised limit needs no tile read again."""

    halo = WIDE_HALO

    @classmethod
    def parameters_for(cls, inspection: Inspection, number: int) -> Search:
        delivery = inspection.delivery
        most_listed = max(_LISTED_IN_ALL // (2 * len(delivery.files)), 4)
        return Search(inspection.contract.spike_limit(delivery.tile(number).grid), most_listed)

    @classmethod
    def key(cls, search: Search) -> None:
        return None

    def of_window(self, cells: CellWindow) -> TileSpikes:
        limit = self.parameters.limit
        # A little less, since the cells' own type may round a difference down.
        if not has_step(cells.padded, 0.999 * limit):
            return TileSpikes(limit, 0, [], {}, None)
        framed, marks = cells.framed(1), np.zeros(cells.window.shape, bool)
        if not mark_spikes(framed, limit, marks):
            return TileSpikes(limit, 0, [], {}, None)
        rows, columns = np.nonzero(marks if cells.ordered is None else marks & cells.ordered)
        around = np.lib.stride_tricks.sliding_window_view(framed, (3, 3))[rows, columns].astype(np.float64)
        rows, columns = rows + cells.window.top, columns + cells.window.left
        height, width = self.tile.raster.grid.shape
        for index in np.flatnonzero(np.isin(rows, (0, height - 1)) | np.isin(columns, (0, width - 1))).tolist():
            window = Window(-1, 2, -1, 2).moved(int(rows[index]), int(columns[index]))
            self.tile.fill_from_neighbours(around[index], window)
        rises = np.sort(np.delete(around[:, 1:2, 1] - around.reshape(-1, 9), 4, axis=1), axis=1)
        valid, every = np.isfinite(rises).sum(axis=1), np.arange(len(rises))
        least, most = rises[:, 0], rises[every, valid - 1]
        # Without the extremes, which may be spikes too.
        spread, signed = rises[every, valid - 2] - rises[:, 1], np.where(least > 0, least, most)
        real = np.flatnonzero((valid >= _LEAST_NEIGHBOURS) & ((least > limit) | (most < -limit)))
        real = real[np.argsort(-np.abs(signed[real]), kind="stable")]
        on_a_cliff = spread > np.abs(signed)

        def spikes(indices: Array) -> list[Spike]:
            return list(map(Spike, *(values[indices].tolist() for values in (rows, columns, signed, on_a_cliff))))

        listed, clear = spikes(real[: self.parameters.most_listed]), spikes(real[~on_a_cliff[real]][:1])
        return TileSpikes(limit, len(real), listed, _by_size(np.abs(signed[real])), clear[0] if clear else None)

    def result(self) -> TileSpikes:
        def order(spike: Spike) -> tuple[float, int, int]:
            return -abs(spike.size), spike.row, spike.column

        total, by_size = sum(part.total for part in self.parts), Counter[int]()
        listed = sorted((spike for part in self.parts for spike in part.listed), key=order)
        listed = listed[: self.parameters.most_listed]
        for part in self.parts if total > len(listed) else ():
            by_size.update(part.by_size)
        clearest = min((part.clearest for part in self.parts if part.clearest), key=order, default=None)
        return TileSpikes(self.parameters.limit, total, listed, dict(by_size), clearest)

    @classmethod
    def for_judging(cls, kept: TileSpikes, search: Search) -> TileSpikes | None:
        limit, total = search.limit, kept.total
        listed = [spike for spike in kept.listed if abs(spike.size) > limit]
        if len(listed) < len(kept.listed) or not kept.by_size:
            total = len(listed)
        elif limit > kept.limit:
            if any((size - _bin_width(size)) / 100 < limit < size / 100 for size in kept.by_size):
                return None
            total = sum(count for size, count in kept.by_size.items() if size / 100 > limit)
        if limit < kept.limit or len(listed) < min(total, search.most_listed):
            return None
        clearest = kept.clearest if kept.clearest and abs(kept.clearest.size) > limit else None
        return TileSpikes(limit, total, listed[: search.most_listed], {}, clearest)


def _by_size(sizes: Array) -> dict[int, int]:
    nearest = np.round(100 * sizes)
    # Not np.ceil: 100 times 4.11 is over 411.
    centimetres = np.minimum(nearest + (sizes > nearest / 100), _LARGEST_COUNTED)
    widths = _bin_width(centimetres)
    tops, counts = np.unique((np.ceil(centimetres / widths) * widths).astype(int), return_counts=True)
    return dict(zip(tops.tolist(), counts.tolist(), strict=True))


def _bin_width(centimetres: Array | int) -> Array:
    """A centimetre up to 10 m, and ten times as much for each factor of ten beyond, so that the bins are few."""
    return np.asarray(10 ** np.searchsorted([1e3, 1e4, 1e5], centimetres))


def _judge(inspection: Inspection) -> Iterator[Finding]:
    contract, groups = inspection.contract, defaultdict[int, list[Blunder]](list)
    for blunder in inspection.derived(blunders):
        groups[blunder.number].append(blunder)
        yield _of_group(inspection, blunder)
    for number, spikes in inspection.of(Spikes).items():
        unlisted = [spikes.clearest] if spikes.clearest and spikes.clearest not in spikes.listed else []
        listed, more = spikes.listed + unlisted, ""
        if spikes.total > len(listed):
            more = f" It has {spikes.total:,} spikes, of which {len(listed):,} of the largest are listed."
            inspection.unlisted.add((number, "spike"))
        clouds = [blunder.outline for blunder in groups[number] if blunder.sure]
        for spike in listed:
            cell = shapely.box(spike.column, spike.row, spike.column + 1, spike.row + 1)
            outline = inspection.delivery.on_frame(number, cell)
            if shapely.dwithin(clouds, outline, 1).any():
                continue
            size, place = round(spike.size, 3), inspection.delivery.position(number, spike.row, spike.column)
            fails = contract.max_spike is not None or not (contract.surface or spike.on_a_cliff)
            why = _why(inspection, fails, "It is on a cliff, where that may be real.")
            message = f"One cell lies {abs(size):.1f} m {_side(size)} all its neighbours. {why}{more}"
            usual = spikes.limit * (_ON_SURFACES if contract.surface and size > 0 else _ON_CLIFFS)
            score = None if fails else score_of(abs(size), usual)
            yield inspection.finding(
                "spike", number, message, size, place=place, fails=fails, score=score, outline=outline
            )


def _of_group(inspection: Inspection, blunder: Blunder) -> Finding:
    contract, number, size = inspection.contract, blunder.number, blunder.largest_part.size
    fails = blunder.sure and (contract.max_spike is not None or not contract.surface)
    is_line = blunder.largest_part.is_line and not contract.surface
    raised, sunk = ("a wall", "a trench") if is_line else ("a rock or a tower", "a shaft or a quarry")
    why = _why(inspection, fails, f"It may be {raised if size > 0 else sunk}.")
    more = " It has more such groups than are listed." if inspection.of(SpikeGroups)[number].more else ""
    inspection.unlisted |= {(number, "spike")} if more else set()
    cells = f"{blunder.cells:,} cells" if blunder.cells > 1 else "cells across its edge"
    message = f"A group of {cells} lies {abs(size):.1f} m {_side(size)} the ground around it."
    score = None if fails else score_of(abs(size), _NOTED_LINES if is_line else _NOTED_GROUPS)
    place, outline = blunder.place, blunder.outline
    return inspection.finding(
        "spike", number, f"{message} {why}{more}", size, place=place, fails=fails, score=score, outline=outline
    )


def _side(size: float) -> str:
    return "above" if size > 0 else "below"


def _why(inspection: Inspection, fails: bool, doubt: str) -> str:
    if not inspection.contract.surface:
        return "Remove it from the terrain model." if fails else doubt
    return "That is over the limit on spikes: remove it." if fails else "In a surface model that may be real."


_KIND = FindingKind(
    "spike", "spikes", rank=100, hidden_by=("unit",), closeup_cells=21, depends_on=("max_spike", "surface")
)
CHECK = Check([_KIND], _judge, [Spikes, SpikeGroups])
