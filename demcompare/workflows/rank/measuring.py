"""The cells that all models have, and the analysis that gives their criteria and each one's own noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.align.stack import CLASSES, REFERENCE, Block
from demcompare.analyses.overview import relief_of
from demcompare.arrays import Array, Flags, Floats
from demcompare.engine.passes import Analysis
from demcompare.geo import ground
from demcompare.geo.squares import Squares
from demcompare.geo.window import Halo, Window
from demcompare.kernels.criteria import add_products, plane_slope, roughness
from demcompare.kernels.errors import difference
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.workflows.rank.criteria import QUANTITIES, CellGroups, SquareSketches

HALO = Halo(3, 3)
_CELLS_AT_ONCE = 1 << 17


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
class Criteria(Analysis):
    """Without a reference, the models are set against the first, and only their own noise is measured."""

    name = "criteria"
    halo = HALO

    models: Sequence[str]
    base: str
    centres: Sequence[float]
    """Of each model's heights less the base's."""
    squares: Squares
    mapped: bool = False

    @property
    def series_centres(self) -> list[float]:
        return [of_series for centre in self.centres for of_series in (centre, 0.0, 0.0)]

    def begin(self) -> None:
        self.sketches, self._relief = SquareSketches(self.series_centres), list[Summary]()
        self.products = np.zeros((len(self.models) + 1,) * 2)
        """Of the models' errors less their centres at common places, for their covariance."""
        self.own_cells = np.zeros(len(self.models) + 1, np.int64)
        """How many each model has where the reference has a height, and then how many those are."""

    def add(self, block: Block) -> None:
        known = {name: ~np.isnan(block.at(name, block.window)) for name in block.stack.models}
        expected = known[REFERENCE] if self.base == REFERENCE else np.logical_or.reduce(list(known.values()))
        expected = expected if block.selected is None else expected & block.selected[block.own]
        self.own_cells += [
            np.count_nonzero(valid & expected) for valid in (*(known[name] for name in self.models), expected)
        ]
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
