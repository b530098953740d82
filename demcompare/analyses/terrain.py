"""Errors by the terrain's slope, aspect and height.

Each cell is counted once, by slope and aspect together. Every class, and the overall sketch, is a merge
of those groups.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import Field

from demcompare.analyses.breakdown import ByGroups
from demcompare.analyses.difference import BlockErrors, Difference, PointErrors
from demcompare.analyses.plugin import ErrorAnalysis, Groups, Measured
from demcompare.arrays import Array, mostly_zeros
from demcompare.geo.window import Halo
from demcompare.inputs.groupings import SLOPES
from demcompare.kernels.intrinsics import COPIES
from demcompare.kernels.terrain import (
    BINS_PER_METRE,
    HEIGHT_BINS,
    NO_SLOPE,
    SECTOR_NAMES,
    SECTORS,
    SLOPE_EDGES,
    add_to_heights,
)
from demcompare.records import Number, Record
from demcompare.stats.lines import Line, weighted_line
from demcompare.stats.sketch import Sketch, SketchTable, pooled
from demcompare.stats.statistics import NMAD_FACTOR, Statistics, describe, median_and_mad
from demcompare.stats.tally import Summary, Tally

LEAST_CELLS = 100
"""Smaller classes stay out of the fits."""
_SPLITS = (0.10, 0.20)
_MOST_BINS = 100


class SlopeClass(Statistics):
    """From and to are tan(slope); the lower edge is included."""

    from_: float = Field(alias="from")
    to: float | None
    mean_tan: Number


class SlopeFit(Record):
    """a + b tan(slope)."""

    std: Line
    nmad: Line


class SlopeSplit(Record):
    at: float
    below: Statistics
    above: Statistics


class Frequencies(Record):
    """`edges` has one more entry than the rest; None is no upper end."""

    edges: list[float | None]
    counts: list[int]
    fractions: list[Number]
    cumulative: list[Number]

    @classmethod
    def of(cls, edges: Iterable[float | None], counts: list[int]) -> "Frequencies":
        total = sum(counts) or np.nan
        fractions, cumulative = np.divide(counts, total), np.cumsum(counts) / total
        return cls(edges=list(edges), counts=counts, fractions=fractions.tolist(), cumulative=cumulative.tolist())


class SlopeAnalysis(Record):
    classes: list[SlopeClass]
    fit: SlopeFit
    splits: list[SlopeSplit]
    distribution: Frequencies


class AspectClass(Statistics):
    name: str
    fit: SlopeFit


class AspectAnalysis(Record):
    classes: list[AspectClass]


class Terrain(ErrorAnalysis):
    name = "slope and aspect"
    halo = Halo(1, 1)

    def begin(self) -> None:
        self._table = SketchTable(np.full(NO_SLOPE + 1, self.difference.centre))

    def add_errors(self, errors: BlockErrors) -> None:
        if errors.compared:
            groups, tangents = errors.terrain
            self._table.add(groups, errors.keys, errors.offsets, tangents)

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        self._table.add(errors.groups, keys, offsets, errors.tangents)

    def summary(self) -> Summary:
        return self._table.summary("terrain")

    def finalise(self, measured: Measured) -> SlopeAnalysis:
        groups = measured.groups
        count, edges = len(SLOPE_EDGES), [*SLOPE_EDGES, None]
        sketches = [sketch_of(groups, [slope]) for slope in range(count)]
        classes = list(map(slope_class, sketches, SLOPE_EDGES, edges[1:]))

        def together(start: int, stop: int) -> Statistics:
            return Statistics(**describe(sketch_of(groups, range(start, stop))))

        splits = [
            SlopeSplit(at=at, below=together(0, edges.index(at)), above=together(edges.index(at), count))
            for at in _SPLITS
        ]
        distribution = Frequencies.of(edges, [group.n for group in classes])
        shown = _chosen_classes(measured) or classes
        return SlopeAnalysis(classes=shown, fit=fit(sketches), splits=splits, distribution=distribution)


class Overall(ErrorAnalysis):
    """Takes the place of `Terrain` where only the overall figures are wanted."""

    name = "overall"

    def begin(self) -> None:
        self._table, self._zeros = SketchTable(np.array([self.difference.centre])), np.zeros(0, np.float32)

    def add_errors(self, errors: BlockErrors) -> None:
        if errors.compared:
            self._add(errors.offsets, errors.keys)

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        self._add(offsets, keys)

    def _add(self, offsets: Array, keys: Array) -> None:
        if len(self._zeros) < keys.size:
            self._zeros = np.zeros(keys.size, np.float32)
        self._table.add(self._zeros.view(np.uint16)[: keys.size], keys, offsets, self._zeros[: keys.size])

    def summary(self) -> Summary:
        return self._table.summary("overall")


class Aspects(ErrorAnalysis):
    name = "aspect"
    needs = (Terrain,)

    def finalise(self, measured: Measured) -> AspectAnalysis:
        groups = measured.groups
        sloping = range(1, len(SLOPE_EDGES))
        classes = [
            AspectClass(
                name=name,
                fit=fit(sketch_of(groups, [slope], [sector]) for slope in sloping),
                **describe(sketch_of(groups, sloping, [sector])),
            )
            for sector, name in enumerate(SECTOR_NAMES)
        ]
        return AspectAnalysis(classes=classes)


def _chosen_classes(measured: Measured) -> list[SlopeClass]:
    """The classes of --slope-edges, if it is given. The fits and the rules keep to the usual ones."""
    chosen = (by.factors[0].edges or () for by in measured.analysis(ByGroups).groupings if by.name == SLOPES)
    edges = [percent / 100 for percent in next(chosen, ())]
    spans = enumerate(itertools.zip_longest(edges, edges[1:]), 1)
    return [slope_class(measured.grouped[SLOPES].get(level), low, high) for level, (low, high) in spans]


def groups_of(summary: Summary, difference: Difference) -> Groups:
    # A compacted summary has its overall sketch apart, and coarse groups.
    coarse = "overall/counts" in summary
    remembered = functools.cache(functools.partial(pooled, summary, "terrain", difference.centre, coarse=coarse))
    return lambda groups: remembered(tuple(groups))


def sketch_of(groups: Groups, slopes: Iterable[int], sectors: Iterable[int] = range(SECTORS)) -> Sketch | None:
    """The sketch of some slope classes together, in these sectors of aspect."""
    return groups([slope * SECTORS + sector for slope in slopes for sector in sectors])


def overall(summary: Summary, difference: Difference) -> Sketch | None:
    if "overall/counts" in summary:
        return pooled(summary, "overall", difference.centre, [0])
    return groups_of(summary, difference)(range(NO_SLOPE + 1))


def slope_class(sketch: Sketch | None, low: float, high: float | None) -> SlopeClass:
    fields: dict[str, Any] = {"from": low, "to": high, "mean_tan": sketch and sketch.covariate_mean}
    return SlopeClass(**fields, **describe(sketch))


def fit(sketches: Iterable[Sketch | None]) -> SlopeFit:
    rows = []
    for sketch in sketches:
        if sketch is not None and sketch.moments.n >= LEAST_CELLS:
            std, mad = sketch.moments.figures()["std"], median_and_mad(sketch.distribution)[1].value
            rows.append((sketch.covariate_mean, sketch.moments.n, std, mad))
    tangents, counts, stds, mads = np.reshape(rows, (-1, 4)).T
    return SlopeFit(std=weighted_line(tangents, stds, counts), nmad=weighted_line(tangents, NMAD_FACTOR * mads, counts))


class Heights(ErrorAnalysis):
    name = "heights"

    def begin(self) -> None:
        self._totals = mostly_zeros((HEIGHT_BINS * COPIES, 2), np.float64)

    def add_errors(self, errors: BlockErrors) -> None:
        if errors.compared:
            add_to_heights(errors.reference, errors.offsets, errors.block.halo.before, self._totals)

    def summary(self) -> Summary:
        bins = np.unique(np.flatnonzero(self._totals[:, 0] != 0) // COPIES)
        return {"heights": Tally.of(bins, *self._totals.reshape(-1, COPIES, 2)[bins].sum(axis=1).T)}

    def finalise(self, measured: Measured) -> Frequencies:
        tally = measured.summary["heights"]
        heights = lower_edges(tally)
        widths = (0.125, 0.25, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500)
        width = next(width for width in widths if np.ptp(heights) / width < _MOST_BINS)
        bins = np.floor(heights / width).astype(np.int64)
        counts = np.bincount(bins - bins[0], tally.counts).astype(np.int64)
        return Frequencies.of((width * np.arange(bins[0], bins[-1] + 2.0)).tolist(), counts.tolist())


def lower_edges(tally: Tally) -> Array:
    """The lower edges of the tally's fine bins, in metres."""
    return np.asarray((tally.keys - HEIGHT_BINS // 2) / BINS_PER_METRE)
