"""The criteria of each model in each square of the area.

A square's sketches are large, so they become criteria as soon as all its cells have been seen. Only those of squares
that two tasks share are sent back, and are finished after the merge in the same way.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from demcompare.align.layers import MOST_CLASSES
from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.window import Window
from demcompare.kernels.criteria import add_to_groups
from demcompare.stats.regions import Regions, region_summary
from demcompare.stats.sketch import coarse_bins, keys_of
from demcompare.stats.tally import Summary, Tally, merge

QUANTITIES, CRITERIA = ("height", "slope", "roughness"), ("avd", "std", "rmse", "mae", "le90")
SLOPES = (0.0, 0.05, 0.2, 0.5)
"""The lower edges of the slope classes, as tan(slope). They are the first groups."""
NO_SLOPE, WHOLE, FIRST_CLASS = len(SLOPES), len(SLOPES) + 1, 1 << 23
"""Further groups. That of a class is its number after the first."""
GROUP_BITS, SERIES = 24, 128
"""A series is one quantity of one model."""
_LEAST_EDGE, _MOST_SQUARES = 32, 200_000


@dataclass(frozen=True)
class Squares:
    edge: tuple[int, int]
    grid: Grid
    """With a cell for each."""
    shape: tuple[int, int]
    """Of the cells that they divide."""

    @classmethod
    def over(cls, grid: Grid, metres: float, covered_cells: float) -> Squares:
        """Of equal size, so that no sliver at an edge gets a vote."""
        sizes = ground.central_cell_size(grid)[::-1]
        counts = [max(round(cells * size / metres), 1) for cells, size in zip(grid.shape, sizes, strict=True)]
        rows, columns = (-(-cells // count) for cells, count in zip(grid.shape, counts, strict=True))
        if metres < _LEAST_EDGE * min(sizes) or covered_cells / (rows * columns) > _MOST_SQUARES:
            raise InputError(
                f"--square {metres:g} gives squares under {_LEAST_EDGE} cells wide, or over {_MOST_SQUARES:,} of them. "
                "Give more metres."
            )
        a, b, c, d, e, f = grid.transform
        shape = -(-grid.shape[0] // rows), -(-grid.shape[1] // columns)
        return cls(
            (rows, columns),
            Grid(shape, Transform(a * columns, b * rows, c, d * columns, e * rows, f), grid.crs),
            grid.shape,
        )

    def meeting(self, window: Window) -> Iterator[tuple[int, Window]]:
        """Each with its number, and all its cells."""
        height, width = self.edge
        for row in range(window.top // height, (window.bottom - 1) // height + 1):
            for column in range(window.left // width, (window.right - 1) // width + 1):
                cells = Window(0, height, 0, width).moved(row * height, column * width)
                yield row * self.grid.shape[1] + column, cells.clipped(Window.of(self.shape))

    def holding(self, columns: Array, rows: Array) -> Array:
        return np.asarray(
            rows.astype(np.int64) // self.edge[0] * self.grid.shape[1] + columns.astype(np.int64) // self.edge[1]
        )


@dataclass(frozen=True)
class Grouping:
    groups: Array
    places: Array
    """For each cell, its group's place among those; negative for none."""

    @classmethod
    def by_slope(cls, tangents: Array) -> Grouping:
        places = sum((tangents >= edge for edge in SLOPES[1:]), np.isnan(tangents) * np.int32(NO_SLOPE))
        return cls(np.arange(NO_SLOPE + 1), np.asarray(places, np.int32))

    @classmethod
    def by_class(cls, classes: Array) -> Grouping:
        values = np.unique(classes[~np.isnan(classes)])
        if (
            len(values) > MOST_CLASSES
            or (values != np.round(values)).any()
            or (np.abs(values) >= FIRST_CLASS - WHOLE).any()
        ):
            raise InputError(
                f"The classes must be at most {MOST_CLASSES:,} whole numbers under eight million. Check --classes."
            )
        places = np.where(np.isnan(classes), -1, np.searchsorted(values, classes))
        return cls(values.astype(np.int64) + FIRST_CLASS, places.astype(np.int32))


@dataclass
class SquareSketches:
    """Of one task."""

    centres: Sequence[float]
    """Of each series."""
    _open: dict[int, list[Summary]] = field(default_factory=dict)
    _seen: dict[int, int] = field(default_factory=dict)
    _done: list[Summary] = field(default_factory=list)
    _whole: Summary = field(default_factory=dict)

    def add(
        self, series: int, errors: Array, groupings: Sequence[Grouping], boxes: Sequence[tuple[int, Window]]
    ) -> None:
        """`boxes` has the number of each square, and which of these errors lie in it."""
        centre, (coarse, lows, _) = self.centres[series], coarse_bins()
        offsets = np.subtract(errors, centre, dtype=np.float64)
        keys = keys_of(offsets).reshape(offsets.shape)
        for grouping in (each for each in groupings if len(each.groups)):
            for square, box in boxes:
                counts, sums = (
                    np.zeros((len(grouping.groups), len(lows)), np.uint32),
                    np.zeros((len(grouping.groups), 3)),
                )
                add_to_groups(
                    keys,
                    offsets,
                    grouping.places,
                    (box.top, box.bottom, box.left, box.right),
                    centre,
                    coarse,
                    counts,
                    sums,
                )
                self._open.setdefault(square, []).append(
                    region_summary(grouping.groups + (series << GROUP_BITS), counts, sums)
                )

    def count(self, square: int, cells: int, of: int) -> None:
        """After all series have been added for so many more of its cells."""
        self._seen[square] = self._seen.get(square, 0) + cells
        merged = _joined(self._open.pop(square, []))
        if self._seen[square] < of:
            self._open[square] = [merged]
        elif merged:
            self._done.append({"criteria": criteria_of(square, merged, self.centres)})
            self._whole = merge(self._whole, merged)

    def summary(self) -> Summary:
        parts = {f"open {square}": merge(*each) for square, each in self._open.items()} | {"whole": self._whole}
        return merge(*self._done) | {
            f"{part}|{name}": tally for part, each in parts.items() for name, tally in each.items()
        }


def _joined(summaries: Sequence[Summary]) -> Summary:
    return merge(*(each for each in summaries if each and len(each["regions/sums"].keys)))


def criteria_of(square: int, sketches: Summary, centres: Sequence[float]) -> Tally:
    """With a key for each series and group, and for each series as a whole; the count; and the criteria."""
    every, keys, found = Regions.of(sketches, 0.0, -np.inf, np.inf), [], []
    of_series, groups = np.divmod(every.numbers, 1 << GROUP_BITS)
    for series in np.unique(of_series).tolist():
        own = of_series == series
        counts, sums, whole = every.counts[own], every.sums[own], groups[own] <= NO_SLOPE
        used = counts.any(axis=0)
        counts = np.vstack([counts, counts[whole].sum(axis=0)])[:, used]
        sums, lows, highs = np.vstack([sums, sums[whole].sum(axis=0)]), every.lows[used], every.highs[used]
        # The outermost bins have no end.
        lows, highs = np.maximum(lows, -1e9), np.minimum(highs, 1e9)
        figures = Regions(
            np.arange(len(sums)), np.ascontiguousarray(counts), sums, lows, highs, centres[series]
        ).figures()
        means = figures["mean"][:, None] - centres[series]
        figures["avd"] = (counts * np.abs((lows + highs) / 2 - means)).sum(axis=1) / figures["n"]
        keys.append((((square << GROUP_BITS) + np.append(groups[own], WHOLE)) * SERIES) + series)
        found.append(np.column_stack([figures[name] for name in ("n", *CRITERIA)]))
    order, table = np.argsort(np.concatenate(keys)), np.vstack(found)
    return Tally.of(np.concatenate(keys)[order], table[order, 0], table[order, 1:])


def finished(summary: Summary, centres: Sequence[float]) -> tuple[Tally, Tally] | None:
    """The criteria of all squares, and those of the whole area; None if no cell is common to the models."""
    parts: dict[str, Summary] = {}
    for name, tally in summary.items():
        if "|" in name:
            parts.setdefault(name.partition("|")[0], {})[name.partition("|")[2]] = tally
    if not (whole := _joined(list(parts.values()))):
        return None
    shared = [
        {"criteria": criteria_of(int(name.split()[1]), each, centres)}
        for name, each in parts.items()
        if name != "whole"
    ]
    done = [{"criteria": summary["criteria"]}] if "criteria" in summary else []
    return merge(*done, *shared)["criteria"], criteria_of(0, whole, centres)
