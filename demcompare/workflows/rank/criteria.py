"""The criteria of each model in each square of the area.

A square's sketches are large, so they become criteria as soon as all its cells have been seen. Only those of squares
that two tasks share are sent back, and are finished after the merge in the same way.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from demcompare.align.layers import MOST_CLASSES
from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.kernels.criteria import add_to_groups, spread_and_size
from demcompare.stats.regions import Regions, region_summary
from demcompare.stats.sketch import coarse_bins
from demcompare.stats.tally import Summary, Tally, merge

QUANTITIES, CRITERIA = ("height", "slope", "roughness"), ("avd", "std", "rmse", "mae", "le90")
SLOPES = (0.0, 0.05, 0.2, 0.5)
"""The lower edges of the slope classes, as tan(slope). They are the first groups."""
NO_SLOPE, WHOLE, FIRST_CLASS = len(SLOPES), len(SLOPES) + 1, 1 << 23
"""Further groups. That of a class is its number after the first."""
GROUP_BITS, SERIES = 24, 128
"""A series is one quantity of one model."""
_MOST_DENSE_BYTES = 64 << 20


@dataclass(frozen=True)
class CellGroups:
    groups: Array
    places: Array
    """For each cell, its group's place among those; beyond them for none."""

    @classmethod
    def by_slope(cls, tangents: Array) -> CellGroups:
        places = sum((tangents >= edge for edge in SLOPES[1:]), np.isnan(tangents) * np.uint16(NO_SLOPE))
        return cls(np.arange(NO_SLOPE + 1), np.ravel(places))

    @classmethod
    def by_class(cls, classes: Array) -> CellGroups:
        values = np.unique(classes[~np.isnan(classes)])
        if (
            len(values) > MOST_CLASSES
            or (values != np.round(values)).any()
            or (np.abs(values) >= FIRST_CLASS - WHOLE).any()
        ):
            raise InputError(
                f"Classes must be at most {MOST_CLASSES:,} whole numbers under 8 million. Check --classes."
            )
        return cls(values.astype(np.int64) + FIRST_CLASS, np.searchsorted(values, classes.ravel()).astype(np.uint16))


@dataclass(frozen=True)
class _Dense:
    """Sketches by series and group."""

    groups: Array
    counts: Array
    sums: Array

    @property
    def numbers(self) -> Array:
        return np.ravel((np.arange(len(self.counts))[:, None] << GROUP_BITS) + self.groups)

    def sparse(self) -> Summary:
        return region_summary(self.numbers, self.counts.reshape(-1, self.counts.shape[2]), self.sums.reshape(-1, 3))


@dataclass
class _Square:
    by_slope: _Dense | None = None
    """The slope classes are the same in all its blocks, so they are kept dense while there is room."""
    others: Summary = field(default_factory=dict)
    seen: int = 0

    def make_sparse(self) -> Summary:
        self.by_slope, self.others = None, merge(self.others, self.by_slope.sparse() if self.by_slope else {})
        return self.others


@dataclass
class SquareSketches:
    """Of one task."""

    centres: Sequence[float]
    """Of each series."""
    _open: dict[int, _Square] = field(default_factory=dict)
    _done: list[Summary] = field(default_factory=list)
    _whole: _Square = field(default_factory=_Square)

    def _empty(self, groups: Array, dtype: type = np.uint32) -> _Dense:
        shape = len(self.centres), len(groups)
        return _Dense(groups, np.zeros((*shape, len(coarse_bins()[1])), dtype), np.zeros((*shape, 3)))

    def add(
        self, number: int, errors: Iterable[tuple[int, Array, Array]], slopes: CellGroups, classes: CellGroups | None
    ) -> None:
        """Of some cells of a square: for each series its number, its errors' sketch keys, and their offsets."""
        square = self._open.setdefault(number, _Square())
        square.by_slope = square.by_slope or self._empty(slopes.groups)
        tables = [(slopes, square.by_slope)]
        tables += [(classes, self._empty(classes.groups))] if classes and len(classes.groups) else []
        for series, keys, offsets in errors:
            for grouping, table in tables:
                add_to_groups(
                    keys,
                    offsets,
                    grouping.places,
                    self.centres[series],
                    coarse_bins()[0],
                    table.counts[series],
                    table.sums[series],
                )
        square.others = merge(square.others, *(table.sparse() for _, table in tables[1:]))
        if len(self._open) * square.by_slope.counts.nbytes > _MOST_DENSE_BYTES:
            square.make_sparse()

    def count(self, number: int, cells: int, of: int) -> None:
        """After so many more of its cells have been added, or found void."""
        square = self._open.setdefault(number, _Square())
        square.seen += cells
        if square.seen < of:
            return
        del self._open[number]
        if square.by_slope and not square.others:
            dense, whole = square.by_slope, self._whole.by_slope or self._empty(square.by_slope.groups, np.int64)
            self._whole.by_slope = whole
            np.add(whole.counts, dense.counts, out=whole.counts)
            np.add(whole.sums, dense.sums, out=whole.sums)
            self._done.append({"criteria": _criteria(number, _regions_of(dense), self.centres)})
        elif sketches := square.make_sparse():
            self._whole.others = merge(self._whole.others, sketches)
            self._done.append({"criteria": _criteria(number, _regions(sketches), self.centres)})

    def summary(self) -> Summary:
        parts = {f"open {number}": each for number, each in self._open.items()} | {"whole": self._whole}
        sketches = {
            f"{part}|{name}": tally for part, each in parts.items() for name, tally in each.make_sparse().items()
        }
        return merge(*self._done) | sketches


def _regions(sketches: Summary) -> Regions:
    return Regions.of(sketches, 0.0, -np.inf, np.inf)


def _regions_of(dense: _Dense) -> Regions:
    counts, (_, lows, highs) = dense.counts.reshape(-1, dense.counts.shape[2]), coarse_bins()
    used = np.flatnonzero(counts.max(axis=0))
    filled = (counts := counts.take(used, axis=1)).any(axis=1)
    return Regions(
        dense.numbers[filled],
        counts[filled].astype(float),
        dense.sums.reshape(-1, 3)[filled],
        lows[used],
        highs[used],
        0.0,
    )


def _criteria(square: int, every: Regions, centres: Sequence[float]) -> Tally:
    """With a key for each series and group, and for each series as a whole; the count; and the criteria."""
    of_series, groups = np.divmod(every.numbers, 1 << GROUP_BITS)
    present = np.unique(of_series)
    wholes = ((present[:, None] == of_series) & (groups <= NO_SLOPE)).astype(float)
    counts, sums = (np.vstack([each, wholes @ each]) for each in (every.counts, every.sums))
    series, groups = np.append(of_series, present), np.append(groups, np.full(len(present), WHOLE))
    # The outermost bins have no end.
    lows, highs, centre = np.maximum(every.lows, -1e9), np.minimum(every.highs, 1e9), np.take(centres, series)
    n, found = counts.sum(axis=1), np.empty((len(series), len(CRITERIA)))
    offset, squared, size = sums.T / n
    variance = np.maximum(squared - offset**2, 0)
    spread_and_size(counts, lows, highs, offset, centre, 0.9, found[:, 0], found[:, 4])
    found[:, 1:4] = np.column_stack(
        [np.sqrt(variance * n / np.maximum(n - 1, 1)), np.sqrt(variance + (centre + offset) ** 2), size]
    )
    keys = ((square << GROUP_BITS) + groups) * SERIES + series
    order = np.argsort(keys)
    return Tally.of(keys[order], n[order], found[order])


def finished(summary: Summary, centres: Sequence[float]) -> tuple[Tally, Tally] | None:
    """The criteria of all squares, and those of the whole area; None if there is no reference."""
    parts: dict[str, Summary] = {}
    for name, tally in summary.items():
        if "|" in name:
            parts.setdefault(name.partition("|")[0], {})[name.partition("|")[2]] = tally
    if not parts:
        return None
    shared = [
        {"criteria": _criteria(int(name.split()[1]), _regions(each), centres)}
        for name, each in parts.items()
        if name != "whole"
    ]
    done = [{"criteria": summary["criteria"]}] if "criteria" in summary else []
    return merge(*done, *shared)["criteria"], _criteria(0, _regions(merge(*parts.values())), centres)
