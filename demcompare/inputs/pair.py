"""Two models, with the masks and classes, as one scene."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from demcompare.align.datums import Conversion, datum_conversion
from demcompare.align.layers import ClassValue, OpenedLayer
from demcompare.align.overlap import comparison_grid, describe_extents
from demcompare.align.scene import Scene
from demcompare.align.surface import Adjustment, Surface
from demcompare.errors import NothingToCompare
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Transformation, transformation
from demcompare.inputs.descriptions import ComparisonGrid, Inputs, describe_grid, describe_model
from demcompare.inputs.layers import Layers
from demcompare.inputs.models import open_pair
from demcompare.inputs.warnings import about_conversion, about_frames, approximate_transformation, assumed_datum
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Alignment, Masks, Pair
from demcompare.records import Notice

_SCALE_ERROR_WORTH_TELLING = 0.02


@dataclass(frozen=True)
class OpenedPair:
    dem: Mosaic
    reference: Mosaic
    layers: Layers
    scene: Scene
    host: Literal["dem", "reference"]
    conversion: Conversion

    @classmethod
    def open(cls, options: Pair) -> OpenedPair:
        """Reads headers and polygons, but no cell."""
        return cls.of(*open_pair(options), options)

    @classmethod
    def of(
        cls,
        dem: Mosaic,
        reference: Mosaic,
        options: Masks,
        adjustment: Callable[[Grid], Adjustment] | None = None,
        reshape: Callable[[Grid], Grid] | None = None,
    ) -> OpenedPair:
        """`adjustment` changes the DEM's heights before their datum is converted. `reshape` changes the grid."""
        alignment = options if isinstance(options, Alignment) else Alignment()
        grid, host = comparison_grid(dem, reference, alignment.grid)
        grid = reshape(grid) if reshape else grid
        # Only one of two frames is dynamic as a rule, and its epoch holds for the way between them.
        dated = [replace(model, epoch=dem.epoch or reference.epoch) for model in (dem, reference)]
        tested, truth = (Surface.place(model, grid, alignment.resampling) for model in dated)
        if tested.empty or truth.empty:
            raise NothingToCompare(f"The tiles of the two models do not overlap. {describe_extents(dem, reference)}")
        conversion = datum_conversion(dated[0], reference.datum, grid)
        adjustments = [*([adjustment(grid)] if adjustment else []), *conversion.adjustments]
        layers = Layers.open(options, grid, dem.crs)
        scene = layers.scene(grid, tested.adjusted(*adjustments), truth)
        return cls(dem, reference, layers, replace(scene, confined_to=_far_sparser(tested, truth)), host, conversion)

    @property
    def files(self) -> list[str]:
        return [*self.dem.paths, *self.reference.paths, *self.layers.paths]

    def stamp(self) -> str:
        sources: list[Mosaic | OpenedLayer] = [self.dem, self.reference, *self.layers.all]
        stamps = [source.stamp() for source in sources]
        moves = [
            each.operation and each.operation.pipeline for each in self._moves(self.dem) + self._moves(self.reference)
        ]
        return hashlib.sha256(repr((stamps, self.conversion.words, moves, self._epoch)).encode()).hexdigest()

    @property
    def _epoch(self) -> float | None:
        return self.dem.epoch or self.reference.epoch

    def _moves(self, model: Mosaic) -> list[Transformation]:
        systems = dict.fromkeys(tile.grid.crs for tile in model.tiles)
        return [transformation(self.scene.grid, crs, self._epoch) for crs in systems]

    @property
    def class_labels(self) -> Sequence[ClassValue] | None:
        return self.layers.classes.labels if self.layers.classes else None

    def describe_inputs(self) -> Inputs:
        return Inputs(
            dem=describe_model(self.dem, self.scene.dem.method, self.conversion, self._moves(self.dem)),
            reference=describe_model(self.reference, self.scene.reference.method, None, self._moves(self.reference)),
        )

    def describe_grid(self) -> ComparisonGrid:
        return ComparisonGrid(
            **dict(describe_grid(self.scene.grid)), source=self.host, confined_to=self.scene.confined_to
        )

    def notices(self) -> list[Notice]:
        grid = self.scene.grid
        notices = [*self.dem.notices, *self.reference.notices, *self.layers.notices]
        if not grid.crs:
            message = (
                "Neither model has a CRS. Their grids coincide, so they were compared cell by cell, with cell sizes "
                "taken as metres. Give --dem-crs and --reference-crs if they are not."
            )
            return [*notices, Notice(code="no-crs", message=message)]
        for model in (self.dem, self.reference):
            doubts = (approximate_transformation(model.name, move, grid) for move in self._moves(model))
            notices += next(filter(None, doubts), [])
        notices += about_frames(self.dem, self.reference, grid) + about_conversion(self.conversion)
        if (error := ground.scale_error(grid)) > _SCALE_ERROR_WORTH_TELLING:
            message = (
                f"Distances in {crss.label(grid.crs)} differ from those on the ground by up to {error:.0%} here, and "
                "so do slopes."
            )
            notices.append(Notice(code="map-scale", message=message))
        return notices + assumed_datum(self.dem.datum, self.reference.datum)


def _far_sparser(dem: Surface, reference: Surface) -> Literal["dem", "reference"] | None:
    """A few tiles delivered against a national model must not cost a read of the whole country."""
    least, most = sorted((dem.covered_cells, reference.covered_cells))
    if most < max(8 * least, 1 << 27):
        return None
    return "dem" if dem.covered_cells == least else "reference"
