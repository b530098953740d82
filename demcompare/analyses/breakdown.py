"""Errors by the layers, bins and quantiles that the user has chosen."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.align.layers import MOST_CLASSES, ClassValue
from demcompare.align.stack import CLASSES
from demcompare.analyses.classes import SketchesByNumber
from demcompare.analyses.difference import BlockErrors, PointErrors
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.geo.window import Halo
from demcompare.inputs.groupings import BY, CURVATURE, Factor, Grouping
from demcompare.kernels.terrain import NO_SLOPE, SECTORS
from demcompare.records import Number, Record
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary


class Quantile(Record):
    p: float
    dh: Number
    abs_dh: Number
    error_bound: Number
    """The most that either can differ from its exact value."""


class GroupStatistics(Statistics):
    of: dict[str, ClassValue]
    """Its level in each layer."""
    quantiles: list[Quantile] = []


class BreakdownLayer(Record):
    name: str
    edges: list[float] | None
    """Each bin includes its lower edge. Those of slope are in percent."""
    levels: list[ClassValue]
    """The classes, or the bins in words."""


class Breakdown(Record):
    layers: list[BreakdownLayer]
    groups: list[GroupStatistics]
    ungrouped: int
    """The errors at which a layer has no value."""


def group_numbers(
    groupings: Sequence[Grouping], terrain: tuple[Array, Array], heights: Array, layer: Callable[[str], Array]
) -> Array:
    """Each place's group, in a row for each grouping. `terrain` is its group and tan(slope); `layer` gives the rest."""
    groups, tangents = terrain

    def values_of(source: str) -> Array:
        if source == "slope":
            return np.where(groups == NO_SLOPE, np.nan, tangents)
        if source == "aspect":
            return np.where((groups == NO_SLOPE) | (groups < SECTORS), np.nan, groups % SECTORS)
        return heights if source == "elevation" else layer(CLASSES if source == "class" else source)

    rows = [grouping.numbers(values_of).ravel() for grouping in groupings]
    return np.array(rows).reshape(len(groupings), groups.size)


def groups_in_block(errors: BlockErrors, groupings: Sequence[Grouping]) -> Array:
    """The group numbers of a block's cells, with NaN where a cell is not compared."""
    block = errors.block

    def layer(name: str) -> Array:
        if name == CURVATURE:
            steps = ground.steps(block.grid, np.arange(block.window.top, block.window.bottom))
            return ground.laplacian(errors.unmasked[1][block.window.padded(1, 1).within(block.padded)], steps)
        return block.at(name, block.window) if name in block.stack.layers else np.full(block.window.shape, np.nan)

    numbers = group_numbers(groupings, errors.terrain, errors.unmasked[1][block.own], layer)
    numbers[:, np.isnan(errors.offsets).ravel()] = np.nan
    return numbers


@dataclass
class ByGroups(ErrorAnalysis):
    name = "groups"
    halo = Halo(1, 1)

    groupings: tuple[Grouping, ...] = ()
    quantiles: tuple[float, ...] = ()
    """The further quantiles that the user wants, overall and of each group."""

    def begin(self) -> None:
        self._sketches = [SketchesByNumber(grouping.name, self.difference) for grouping in self.groupings]

    @property
    def is_wanted(self) -> bool:
        return bool(self.groupings)

    def add_errors(self, errors: BlockErrors) -> None:
        if errors.compared:
            self._add(groups_in_block(errors, self.groupings), errors.offsets.ravel(), errors.terrain[1])

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        self._add(np.ascontiguousarray(errors.numbers.T), offsets, errors.tangents)

    def _add(self, numbers: Array, offsets: Array, tangents: Array) -> None:
        for sketches, own in zip(self._sketches, numbers, strict=True):
            sketches.add(own, offsets, tangents)

    def summary(self) -> Summary:
        return {name: tally for sketches in self._sketches for name, tally in sketches.summary().items()}

    def finalise(self, measured: Measured) -> Breakdown | None:
        if (grouping := next((grouping for grouping in self.groupings if grouping.name == BY), None)) is None:
            return None
        sketches = {grouping.levels_of(number): sketch for number, sketch in measured.grouped[BY].items()}
        layers, levels = [], []
        for axis, factor in enumerate(grouping.factors):
            names = _levels(factor, {place[axis] for place in sketches}, measured.labels)
            edges = list(factor.edges) if factor.edges else None
            layers.append(BreakdownLayer(name=factor.name, edges=edges, levels=list(names.values())))
            levels.append(names)
        groups = []
        for place in itertools.product(*levels):
            if place in sketches or math.prod(map(len, levels)) <= MOST_CLASSES:
                sketch = sketches.get(place)
                of = {layer.name: names[level] for layer, names, level in zip(layers, levels, place, strict=True)}
                groups.append(
                    GroupStatistics(of=of, quantiles=quantiles_in(sketch, self.quantiles), **describe(sketch))
                )
        ungrouped = measured.overall.moments.n - sum(group.n for group in groups)
        return Breakdown(layers=layers, groups=groups, ungrouped=ungrouped)


def _levels(factor: Factor, met: set[int], of_classes: Sequence[ClassValue] | None) -> dict[int, ClassValue]:
    """The names of a layer's levels, in order. The open bins at the ends are left out if they are empty."""
    if factor.edges is None:
        labels = of_classes if factor.source == "class" else factor.labels
        named = {level: level for level in met} if labels is None else dict(enumerate(labels))
        if factor.source == "aspect":
            return dict(sorted(named.items()))
        return dict(sorted(named.items(), key=lambda item: (isinstance(item[1], str), item[1])))
    ends = [f"{edge:.10g}%" if factor.source == "slope" else f"{edge:.10g}" for edge in factor.edges]
    names = [f"under {ends[0]}", *(f"{low} to {high}" for low, high in itertools.pairwise(ends)), f"{ends[-1]} or more"]
    return {level: name for level, name in enumerate(names) if level in met or 0 < level < len(ends)}


def quantiles_in(sketch: Sketch | None, shares: Sequence[float]) -> list[Quantile]:
    if sketch is None or not shares:
        return []
    signed, sizes = sketch.distribution, sketch.distribution.distances(0.0)
    quantiles = []
    for share in shares:
        dh, size = signed.quantile(share), sizes.quantile(share)
        quantiles.append(Quantile(p=share, dh=dh.value, abs_dh=size.value, error_bound=max(dh.bound, size.bound)))
    return quantiles
