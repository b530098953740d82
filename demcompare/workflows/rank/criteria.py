"""The criteria of each model in each square of the area, from the cells or the points that all models have.

A square's sketches are large, so they become criteria as soon as all its cells have been seen. Only those of squares
that two tasks share are sent back, and are finished after the merge in the same way.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from demcompare.align.layers import MOST_CLASSES
from demcompare.align.probe import on_grid, within
from demcompare.align.stack import CLASSES, REFERENCE, Block
from demcompare.analyses.difference import by_group
from demcompare.analyses.overview import relief_of
from demcompare.arrays import Array, Flags, Floats
from demcompare.engine.passes import Analysis
from demcompare.engine.riders import Once, Rider
from demcompare.errors import InputError, NothingToCompare
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.squares import Squares
from demcompare.geo.transformation import Transformation
from demcompare.geo.window import Halo, Window
from demcompare.kernels.criteria import add_products, add_to_groups, plane_slope, roughness, spread_and_size
from demcompare.kernels.errors import difference
from demcompare.stats.regions import Regions, region_summary
from demcompare.stats.sketch import Sketch, SketchTable, centre_of, coarse_bins, keys_of, pooled
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Rows, Summary, Tally, merge
from demcompare.workflows.points import passes
from demcompare.workflows.points.holding import Holding, Sketching, Table
from demcompare.workflows.points.partitions import PartitionRunner, PointAnalysis, PointBlock
from demcompare.workflows.points.residuals import STATUSES

QUANTITIES, CRITERIA = ("height", "slope", "roughness"), ("avd", "std", "rmse", "mae", "le90")
SLOPES = (0.0, 0.05, 0.2, 0.5)
"""The lower edges of the slope classes, as tan(slope). They are the first groups."""
NO_SLOPE, WHOLE, FIRST_CLASS = len(SLOPES), len(SLOPES) + 1, 1 << 23
"""Further groups. A class has the group `FIRST_CLASS` plus its number."""
GROUP_BITS, SERIES = 24, 128
"""A series is one quantity of one model."""
_MOST_DENSE_BYTES = 64 << 20
HALO = Halo(3, 3)
_CELLS_AT_ONCE = 1 << 17
_EXPECTED = [0, STATUSES.index("on_void"), STATUSES.index("outside")]
"""The statuses of points at which a model should have a height."""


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
        unfit = (values != np.round(values)) | (np.abs(values) >= FIRST_CLASS - WHOLE)
        if len(values) > MOST_CLASSES or unfit.any():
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
    """The sketches that one task keeps, by square."""

    centres: Sequence[float]
    """The centre of each series' sketches."""
    _open: dict[int, _Square] = field(default_factory=dict)
    _done: list[Summary] = field(default_factory=list)
    _whole: _Square = field(default_factory=_Square)

    def _empty(self, groups: Array, dtype: type = np.uint32) -> _Dense:
        shape = len(self.centres), len(groups)
        return _Dense(groups, np.zeros((*shape, len(coarse_bins()[1])), dtype), np.zeros((*shape, 3)))

    def add(
        self, number: int, errors: Iterable[tuple[int, Array, Array]], slopes: CellGroups, classes: CellGroups | None
    ) -> None:
        """Adds some cells of a square. `errors` has each series' number, sketch keys and offsets from its centre."""
        square = self._open.setdefault(number, _Square())
        square.by_slope = square.by_slope or self._empty(slopes.groups)
        tables = [(slopes, square.by_slope)]
        tables += [(classes, self._empty(classes.groups))] if classes and len(classes.groups) else []
        for series, keys, offsets in errors:
            for grouping, table in tables:
                counts, sums = table.counts[series], table.sums[series]
                add_to_groups(keys, offsets, grouping.places, self.centres[series], coarse_bins()[0], counts, sums)
        square.others = merge(square.others, *(table.sparse() for _, table in tables[1:]))
        if len(self._open) * square.by_slope.counts.nbytes > _MOST_DENSE_BYTES:
            square.make_sparse()

    def count(self, number: int, cells: int, of: int) -> None:
        """Notes that so many more of a square's cells were added or void. With the last, the square is finished."""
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
        parts = {f"open {number}": square for number, square in self._open.items()} | {"whole": self._whole}
        sketches = {
            f"{part}|{name}": tally for part, square in parts.items() for name, tally in square.make_sparse().items()
        }
        return merge(*self._done) | sketches


def _regions(sketches: Summary) -> Regions:
    return Regions.of(sketches, 0.0, -np.inf, np.inf)


def _regions_of(dense: _Dense) -> Regions:
    counts, (_, lows, highs) = dense.counts.reshape(-1, dense.counts.shape[2]), coarse_bins()
    used = np.flatnonzero(counts.max(axis=0))
    filled = (counts := counts.take(used, axis=1)).any(axis=1)
    sums = dense.sums.reshape(-1, 3)[filled]
    return Regions(dense.numbers[filled], counts[filled].astype(float), sums, lows[used], highs[used], 0.0)


def _criteria(square: int, regions: Regions, centres: Sequence[float]) -> Tally:
    """The count and the criteria of each series in each group of a square, and in the square as a whole."""
    of_series, groups = np.divmod(regions.numbers, 1 << GROUP_BITS)
    present = np.unique(of_series)
    wholes = ((present[:, None] == of_series) & (groups <= NO_SLOPE)).astype(float)
    counts, sums = (np.vstack([table, wholes @ table]) for table in (regions.counts, regions.sums))
    series, groups = np.append(of_series, present), np.append(groups, np.full(len(present), WHOLE))
    # The outermost bins have no end.
    lows, highs, centre = np.maximum(regions.lows, -1e9), np.minimum(regions.highs, 1e9), np.take(centres, series)
    n, values = counts.sum(axis=1), np.empty((len(series), len(CRITERIA)))
    offset, squared, size = sums.T / n
    variance = np.maximum(squared - offset**2, 0)
    spread_and_size(counts, lows, highs, offset, centre, 0.9, values[:, 0], values[:, 4])
    std, rmse = np.sqrt(variance * n / np.maximum(n - 1, 1)), np.sqrt(variance + (centre + offset) ** 2)
    values[:, 1:4] = np.column_stack([std, rmse, size])
    keys = ((square << GROUP_BITS) + groups) * SERIES + series
    order = np.argsort(keys)
    return Tally.of(keys[order], n[order], values[order])


def finished(summary: Summary, centres: Sequence[float]) -> tuple[Tally, Tally] | None:
    """The criteria of all squares, and those of the whole area; None if there is no reference."""
    parts: dict[str, Summary] = {}
    for name, tally in summary.items():
        if "|" in name:
            parts.setdefault(name.partition("|")[0], {})[name.partition("|")[2]] = tally
    if not parts:
        return None
    shared = [
        {"criteria": _criteria(int(name.split()[1]), _regions(sketches), centres)}
        for name, sketches in parts.items()
        if name != "whole"
    ]
    done = [{"criteria": summary["criteria"]}] if "criteria" in summary else []
    return merge(*done, *shared)["criteria"], _criteria(0, _regions(merge(*parts.values())), centres)


@dataclass(frozen=True)
class CommonCells:
    """Gives the selected cells of a block that every model has, with the halo; None if those are all."""

    def __call__(self, block: Block) -> Flags | None:
        known = [~np.isnan(block[name]) for name in block.stack.models]
        common: Flags = np.logical_and.reduce(known if block.selected is None else [*known, block.selected])
        return None if common.all() else common


def _quantities(heights: Floats, to_gradient: Array) -> list[Array]:
    """The height, the slope and the roughness, within a halo of three cells."""
    heights, (rows, columns) = np.ascontiguousarray(heights), heights.shape
    slopes, rough = np.empty((rows - 2, columns - 2)), np.empty((rows - 6, columns - 6))
    plane_slope(heights, to_gradient, slopes)
    roughness(slopes, rough)
    return [heights, slopes, rough]


@dataclass
class CriteriaAnalysis(Analysis):
    """Without a reference, the models are set against one of them, and only their own noise is measured."""

    name = "criteria"
    halo = HALO

    models: Sequence[str]
    base: str
    centres: Sequence[float]
    """For each model, the centre of its heights less the base's."""
    squares: Squares
    mapped: bool = False

    @property
    def series_centres(self) -> list[float]:
        return [of_series for centre in self.centres for of_series in (centre, 0.0, 0.0)]

    def begin(self) -> None:
        self.sketches, self._relief = SquareSketches(self.series_centres), list[Summary]()
        self.products = np.zeros((len(self.models) + 1,) * 2)
        """Sums of products of the models' centred errors at common places, for their covariance."""
        self.own_cells = np.zeros(len(self.models) + 1, np.int64)
        """How many of the expected cells each model has, and last how many are expected."""

    def add(self, block: Block) -> None:
        known = {name: ~np.isnan(heights[block.own]) for name, heights in block.as_read.items()}
        expected = known[REFERENCE] if self.base == REFERENCE else np.logical_or.reduce(list(known.values()))
        expected = expected if block.selected is None else expected & block.selected[block.own]
        self.own_cells[:-1] += [np.count_nonzero(known[name] & expected) for name in self.models]
        self.own_cells[-1] += np.count_nonzero(expected)
        common = block.once(CommonCells())
        heights = {name: block[name] if common is None else np.where(common, block[name], np.nan) for name in known}
        if self.mapped:
            self._relief.append(relief_of(heights[self.base][block.own], block.grid, block.window))
        for number, square in self.squares.meeting(block.window):
            part = square.clipped(block.window)
            for top in range(part.top, part.bottom, rows := max(_CELLS_AT_ONCE // part.width, 1)):
                self._add_cells(block, heights, number, part._replace(top=top, bottom=min(top + rows, part.bottom)))
            self.sketches.count(number, part.cells, square.cells)

    def _add_cells(self, block: Block, heights: dict[str, Floats], square: int, window: Window) -> None:
        cells, has_reference = window.padded(*HALO).within(block.padded), self.base == REFERENCE
        if not (common := ~np.isnan(heights[self.base][cells][3:-3, 3:-3])).any():
            return
        to_gradient = ground.steps(block.grid, np.arange(window.top - 2, window.bottom + 2)).to_gradient

        def quantities(name: str) -> list[Array]:
            own = heights[name][cells]
            return _quantities(own, to_gradient) if has_reference else [np.ascontiguousarray(own)]

        truth, keys = quantities(self.base), np.empty(window.shape, np.uint16)
        of_heights, others = np.empty((len(self.models), *window.shape)), np.empty(window.shape)

        def errors() -> Iterator[tuple[int, Array, Array]]:
            for number, name in enumerate(self.models):
                for index, (own, true, halo) in enumerate(zip(quantities(name), truth, (3, 2, 0), strict=False)):
                    offsets = others if index else of_heights[number]
                    difference(own, true, 0.0 if index else self.centres[number], np.inf, halo, offsets, keys)
                    yield len(QUANTITIES) * number + index, keys.ravel(), offsets.ravel()

        if has_reference:
            truth[2][~common] = np.nan
            classes = None
            if CLASSES in block.stack.layers:
                classes = CellGroups.by_class(block.at(CLASSES, block.window)[window.within(block.window)])
            self.sketches.add(square, errors(), CellGroups.by_slope(truth[1][2:-2, 2:-2] / 100), classes)
        else:
            list(errors())
        add_products(of_heights.reshape(len(of_heights), -1), self.products)

    def summary(self) -> Summary:
        return self.sketches.summary() | merge(*self._relief) | {"products": Tally.dense(self.own_cells, self.products)}


@dataclass(frozen=True, eq=False)
class _CommonGrid:
    grid: Grid
    move: Transformation
    squares: Squares

    def _places(self, block: PointBlock) -> Array:
        return np.array(on_grid(block.batch.x, block.batch.y, self.move, self.grid))

    def table(self, block: PointBlock) -> tuple[Array, list[Array]]:
        """At the points that all models have: the square, their median slope, the class and their errors."""
        first, places = block.residuals[0], block.once(self._places)
        common = np.all([within(self.grid.window, *places), *(model.status == 0 for model in block.residuals)], axis=0)
        squares = np.zeros(len(common))
        squares[common] = self.squares.holding(*places[:, common])
        errors = [model.dh for model in block.residuals]
        slopes = np.median([model.probes.slopes for model in block.residuals], axis=0)
        return np.flatnonzero(common), [squares, slopes, first.classes, *errors]

    def count(self, block: PointBlock) -> Summary:
        """How many points each model has and should have, and how much of its noise is left at the common ones."""
        models, inside = block.residuals, within(self.grid.window, *block.once(self._places))
        expected = np.all([np.isin(model.status, _EXPECTED) & model.probes.selected for model in models], axis=0)
        valid = np.array([*(model.status == 0 for model in models), expected]) & inside
        common = valid[:-1].all(axis=0)
        fractions = (np.array([(model.columns[common], model.rows[common]) for model in models]) - 0.5) % 1
        # In whole millionths, which add up alike in any order.
        left = np.round(1e6 * (fractions**2 + (1 - fractions) ** 2).prod(axis=1)).sum(axis=1, dtype=np.int64)
        products = Tally.dense(valid.sum(axis=1), np.zeros((len(valid),) * 2))
        return {"products": products, "noise left": Tally.dense(left)}


def smoothed_alike(summary: Summary) -> bool:
    """Whether bilinear heights at these points keep the same share of each model's noise, to 5% of its std."""
    variances = summary["noise left"].counts
    return bool(variances.max() <= 1.05**2 * variances.min())


def _summary_of_points(table: Sequence[Array] | Array, criteria: CriteriaAnalysis) -> Summary:
    """Summarises some rows of the table. More points may come to any square, so none is counted as complete."""
    squares, tangents, classes, *errors = table
    offsets, sums = np.array(errors) - np.array(criteria.centres)[:, None], criteria.start()
    keys, overall = keys_of(offsets).reshape(offsets.shape), SketchTable(np.array(criteria.centres))
    add_products(offsets, sums.products)
    for square, own in by_group(squares, np.arange(len(squares))).items():
        series = ((len(QUANTITIES) * model, keys[model, own], offsets[model, own]) for model in range(len(errors)))
        slopes = CellGroups.by_slope(tangents[own].astype(np.float32))
        sums.sketches.add(square, series, slopes, CellGroups.by_class(classes[own]))
    models = np.repeat(np.arange(len(errors), dtype=np.uint16), len(squares))
    overall.add(models, keys, offsets, np.zeros(offsets.size, np.float32))
    return sums.summary() | overall.summary("overall")


def _of_batch(table: Table, block: PointBlock, criteria: CriteriaAnalysis) -> Summary:
    points, columns = table(block)
    return _summary_of_points([column[points] for column in columns], criteria) if len(points) else {}


def criteria_at_points(
    runner: PartitionRunner, activity: str, move: Transformation, uncentred: CriteriaAnalysis, *more: Rider
) -> tuple[CriteriaAnalysis, Summary, list[Statistics]]:
    """The criteria with their centres, their summary, and each model's errors. `move` leads to the points' CRS.

    Each partition is read once, and its points are looked up in every model.
    """
    common, centred = _CommonGrid(uncentred.squares.cells, move, uncentred.squares), list[CriteriaAnalysis]()
    of_batch = functools.partial(_of_batch, common.table)
    sketches = Once("criteria", lambda _: [PointAnalysis("criteria", of_batch, (centred[0],))])

    def centred_on(rows: Rows) -> CriteriaAnalysis:
        return replace(uncentred, centres=[*map(centre_of, rows.columns[3:])])

    def sketching(sample: Rows) -> Once:
        centred.append(centred_on(sample))
        return sketches

    holding = Holding("criteria", common.table, passes.MOST_HELD, sampled=True)
    counts = Once("counts", lambda _: [PointAnalysis("counts", common.count)])
    runner.carry(activity, [Sketching(holding, runner, sketching), holding, counts, *more])
    if holding.rows:
        criteria, table = centred_on(holding.rows), holding.rows.columns
        summary, overall = _summary_of_points(table, criteria), [*map(Sketch.exact, table[3:])]
    elif sketches.summary:
        criteria, summary = centred[0], sketches.summary
        overall = [pooled(summary, "overall", centre, [model]) for model, centre in enumerate(criteria.centres)]
    else:
        raise NothingToCompare(
            f"No point of {runner.source.name} is valid in all of the models. Check --reference-crs, and the masks."
        )
    return criteria, merge(summary, counts.summary), [Statistics(**describe(sketch)) for sketch in overall]
