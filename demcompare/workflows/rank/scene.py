"""Many models on one grid, and the steps that see their common cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.scene import Block, Scene
from demcompare.align.surface import Surface
from demcompare.analyses.measurement import Measurement
from demcompare.analyses.plugin import Summarising
from demcompare.arrays import Array, Flags, Floats
from demcompare.engine.engine import Channel
from demcompare.engine.passes import Collector
from demcompare.geo import ground
from demcompare.geo.window import Halo, Window
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.criteria import plane_slope, roughness
from demcompare.stats.tally import Summary, Tally
from demcompare.workflows.rank.squares import QUANTITIES, Grouping, Squares, SquareSketches

HALO = Halo(3, 3)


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
        padded = window.padded(*halo)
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


def _quantities(heights: Floats, block: Block) -> list[Array]:
    """The height, the slope and the roughness of the block's own cells."""
    window, around = block.window, block.window.padded(2, 2)
    slopes, rough = np.empty(around.shape), np.empty(window.shape)
    plane_slope(heights, ground.steps(block.grid, np.arange(around.top, around.bottom)).to_gradient, slopes)
    roughness(slopes, rough)
    return [heights[block.own].astype(np.float64), slopes[2:-2, 2:-2], rough]


@dataclass(frozen=True)
class RankStep:
    """The step for the criteria, and for each model's own noise."""

    squares: Squares
    centres: Sequence[float]
    """Of each model's heights less the reference's."""
    has_reference: bool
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
        self._products = np.zeros((len(step.centres) + 1,) * 2)
        self.own_cells = np.zeros(len(step.centres) + 1, np.int64)
        self.untagged = np.zeros(len(step.centres) + 1, np.int64)

    def add_products(self, errors: Array) -> None:
        """Of each model's errors at common places, for their covariance."""
        terms = np.vstack([errors - np.array(self._step.centres)[:, None], np.ones(errors.shape[1])])
        self._products += terms @ terms.T

    def add(self, block: Block) -> None:
        assert isinstance(block, RankBlock)
        self.own_cells += block.own_cells
        self.untagged[: len(block.all_untagged)] += block.all_untagged
        window, base = block.window, block.reference[block.own]
        squares = list(self._step.squares.meeting(window))
        if (common := ~np.isnan(base)).any():
            for start in range(0, window.height, 64):
                rows = slice(start, start + 64)
                errors = np.array(
                    [np.subtract(each[block.own][rows], base[rows], dtype=np.float64) for each in block.models]
                )
                self.add_products(errors.reshape(len(errors), -1) if common[rows].all() else errors[:, common[rows]])
            if self._step.has_reference:
                self._add_criteria(
                    block,
                    common,
                    [(number, cells.clipped(window).moved(-window.top, -window.left)) for number, cells in squares],
                )
        for number, cells in squares:
            self.sketches.count(number, cells.clipped(window).cells, cells.cells)

    def _add_criteria(self, block: RankBlock, common: Flags, boxes: Sequence[tuple[int, Window]]) -> None:
        truth = _quantities(block.reference, block)
        truth[2][~common] = np.nan
        groupings = [
            Grouping.by_slope(truth[1] / 100),
            *([] if block.classes is None else [Grouping.by_class(block.classes)]),
        ]
        for number, model in enumerate(block.models):
            for index, (own, true) in enumerate(zip(_quantities(model, block), truth, strict=True)):
                self.sketches.add(len(QUANTITIES) * number + index, own - true, groupings, boxes)

    def summary(self) -> Summary:
        return self.sketches.summary() | {
            "products": Tally.dense(self.own_cells, self._products),
            "untagged": Tally.dense(self.untagged),
        }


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
