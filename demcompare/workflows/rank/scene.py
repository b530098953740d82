"""Many models on one grid, and the steps that see their common cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.scene import Block, Scene
from demcompare.align.surface import Surface
from demcompare.analyses.measurement import Measurement
from demcompare.analyses.overview import relief_of
from demcompare.analyses.plugin import Summarising
from demcompare.arrays import Array, Flags, Floats
from demcompare.engine.engine import Channel
from demcompare.engine.passes import Collector
from demcompare.geo import ground
from demcompare.geo.squares import Squares
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.criteria import add_products, plane_slope, roughness
from demcompare.kernels.errors import difference
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.workflows.rank.criteria import QUANTITIES, Grouping, SquareSketches

HALO = Halo(3, 3)
_CELLS_AT_ONCE = 1 << 17


@dataclass(frozen=True, kw_only=True)
class RankBlock(Block):
    """Its models are void wherever any of them is."""

    models: Sequence[Floats]
    own_cells: Array
    """How many each model has where the reference has a height, and then how many those are."""
    all_untagged: Array


@dataclass(frozen=True, kw_only=True)
class RankScene(Scene):
    """`dem` is the first model. So is `reference`, if there is none."""

    others: tuple[Surface, ...]
    has_reference: bool

    @property
    def models(self) -> tuple[Surface, ...]:
        return self.dem, *self.others

    @property
    def surfaces(self) -> tuple[Surface, ...]:
        return *self.models, *[self.reference] * self.has_reference

    @property
    def deciding(self) -> list[Surface]:
        return [self.reference] if self.has_reference else list(self.models)

    def subset(self, window: Window) -> RankScene:
        return replace(super().subset(window), others=tuple(each.subset(window) for each in self.others))

    def block(self, window: Window, halo: Halo, cache: ChunkCache) -> RankBlock:
        padded, cache.most_open = window.padded(*halo), len(self.surfaces) + 1
        own, read = window.within(padded), [each.read_flagged(padded, cache) for each in self.surfaces]
        known, selected = [~np.isnan(heights) for heights, _ in read], self.selection.read(padded, cache)
        expected: Flags = known[-1] if self.has_reference else np.logical_or.reduce(known)
        expected = expected if selected is None else expected & selected
        counts = [np.count_nonzero(each[own] & expected[own]) for each in (*known[: len(self.models)], expected)]
        common, heights = np.logical_and.reduce([expected, *known]), [each for each, _ in read]
        if not common.all():
            heights = [np.where(common, each, np.nan) for each in heights]
        return RankBlock(
            self.grid,
            window,
            halo,
            heights[0],
            heights[-1 if self.has_reference else 0],
            None,
            self.classes.read(window, cache) if self.classes else None,
            (0, 0),
            models=heights[: len(self.models)],
            own_cells=np.array(counts),
            all_untagged=np.array([0 if flags is None else np.count_nonzero(flags[own]) for _, flags in read]),
        )


def _quantities(heights: Floats, to_gradient: Array) -> list[Array]:
    """The height, the slope and the roughness, within a halo of three cells."""
    heights, (rows, columns) = np.ascontiguousarray(heights), heights.shape
    slopes, rough = np.empty((rows - 2, columns - 2)), np.empty((rows - 6, columns - 6))
    plane_slope(heights, to_gradient, slopes)
    roughness(slopes, rough)
    return [heights, slopes, rough]


@dataclass(frozen=True)
class RankStep:
    """The step for the criteria, and for each model's own noise."""

    squares: Squares
    centres: Sequence[float]
    """Of each model's heights less the reference's."""
    has_reference: bool
    mapped: bool = False
    name: str = "criteria"
    scene: int = 0
    halo: Halo = HALO

    @property
    def series_centres(self) -> list[float]:
        return [each for centre in self.centres for each in (centre, 0.0, 0.0)]

    def start(self, channel: Channel | None = None) -> RankSums:
        return RankSums(self)


class RankSums:
    def __init__(self, step: RankStep) -> None:
        self._step, self.sketches = step, SquareSketches(step.series_centres)
        self._relief: list[Summary] = []
        self._products = np.zeros((len(step.centres) + 1,) * 2)
        self.own_cells = np.zeros(len(step.centres) + 1, np.int64)
        self.untagged = np.zeros(len(step.centres) + 1, np.int64)

    def add_products(self, offsets: Array) -> None:
        """Of each model's errors less their centre at common places, for their covariance."""
        add_products(offsets, self._products)

    def add(self, block: Block) -> None:
        assert isinstance(block, RankBlock)
        self.own_cells += block.own_cells
        if self._step.mapped:
            self._relief.append(relief_of(block.reference[block.own], block.grid, block.window))
        self.untagged[: len(block.all_untagged)] += block.all_untagged
        for number, square in self._step.squares.meeting(block.window):
            part = square.clipped(block.window)
            for top in range(part.top, part.bottom, rows := max(_CELLS_AT_ONCE // part.width, 1)):
                self._add_cells(block, number, part._replace(top=top, bottom=min(top + rows, part.bottom)))
            self.sketches.count(number, part.cells, square.cells)

    def _add_cells(self, block: RankBlock, square: int, window: Window) -> None:
        cells, step = window.padded(*HALO).within(block.window.padded(*HALO)), self._step
        if not (common := ~np.isnan(block.reference[cells][3:-3, 3:-3])).any():
            return
        to_gradient = ground.steps(block.grid, np.arange(window.top - 2, window.bottom + 2)).to_gradient

        def quantities(heights: Floats) -> list[Array]:
            return (
                _quantities(heights[cells], to_gradient)
                if step.has_reference
                else [np.ascontiguousarray(heights[cells])]
            )

        truth, keys = quantities(block.reference), np.empty(window.shape, np.uint16)
        of_heights, others = np.empty((len(block.models), *window.shape)), np.empty(window.shape)

        def errors() -> Iterator[tuple[int, Array, Array]]:
            for number, model in enumerate(block.models):
                for index, (own, true, halo) in enumerate(zip(quantities(model), truth, (3, 2, 0), strict=False)):
                    offsets = others if index else of_heights[number]
                    difference(own, true, 0.0 if index else step.centres[number], np.inf, halo, offsets, keys)
                    yield len(QUANTITIES) * number + index, keys.ravel(), offsets.ravel()

        if step.has_reference:
            truth[2][~common] = np.nan
            classes = None if block.classes is None else Grouping.by_class(block.classes[window.within(block.window)])
            self.sketches.add(square, errors(), Grouping.by_slope(truth[1][2:-2, 2:-2] / 100), classes)
        else:
            list(errors())
        self.add_products(of_heights.reshape(len(of_heights), -1))

    def summary(self) -> Summary:
        return (
            self.sketches.summary()
            | merge(*self._relief)
            | {"products": Tally.dense(self.own_cells, self._products), "untagged": Tally.dense(self.untagged)}
        )


@dataclass(frozen=True)
class _OfModel:
    """A step of a comparison, on one of the models."""

    step: Summarising
    number: int
    name: str = "statistics"
    scene: int = 0
    halo: Halo = HALO

    def start(self, channel: Channel) -> _OnModel:
        return _OnModel(self.step.start(channel), self.number)


@dataclass(frozen=True)
class _OnModel:
    collector: Collector
    number: int

    def add(self, block: Block) -> None:
        assert isinstance(block, RankBlock)
        self.collector.add(replace(block, dem=block.models[self.number]))

    def summary(self) -> Summary:
        return self.collector.summary()


@dataclass(frozen=True)
class ModelStatistics:
    """A rider."""

    measurement: Measurement
    number: int
    expected: Sequence[str] = ("statistics",)

    def next_steps(self) -> list[_OfModel]:
        return [_OfModel(step, self.number) for step in self.measurement.next_steps()]

    def receive(self, summary: Summary) -> None:
        self.measurement.receive(summary)
