"""Any number of opened models, with the masks and classes, on one grid and one vertical datum.

Every workflow puts its inputs together here, and so has the same files, versions, descriptions and warnings.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from demcompare.align.datums import Conversion, conversions_among
from demcompare.align.layers import ClassValue, OpenedLayer, Selection, open_layer
from demcompare.align.overlap import common_grid, comparison_grid, describe_extents, located_grid
from demcompare.align.stack import CLASSES, DEM, REFERENCE, Stack
from demcompare.align.surface import Adjustment, Surface
from demcompare.engine.engine import Engine
from demcompare.engine.sampling import summarise_sample
from demcompare.engine.saved_work import key_of
from demcompare.errors import InputError, NothingToCompare
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import Transformation, transformation
from demcompare.inputs import warnings
from demcompare.inputs.checks import Checks, doubts_in, voids_in
from demcompare.inputs.descriptions import ComparisonGrid, InputDescription, Inputs, describe_grid, describe_model
from demcompare.inputs.groupings import Grouping, open_groupings
from demcompare.inputs.models import open_together
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Alignment, Breakdowns, Classes, Masks
from demcompare.options.source import Input
from demcompare.records import Notice, notices_of
from demcompare.stats.statistics import Statistics
from demcompare.stats.tally import Summary

_SCALE_ERROR_WORTH_TELLING = 0.02
_TITLES = {"dem": "the DEM", "reference": "the reference", "dtm": "the DTM"}


@dataclass(frozen=True)
class Layers:
    included: Sequence[OpenedLayer] = ()
    excluded: Sequence[OpenedLayer] = ()
    named: Mapping[str, OpenedLayer] = field(default_factory=dict)
    """The classes, and the layers that the groupings need, by their names in a stack."""
    groupings: tuple[Grouping, ...] = ()

    @classmethod
    def open(cls, options: Masks, grid: Grid, dem_crs: str) -> Layers:
        groupings, named = open_groupings(options, grid, dem_crs) if isinstance(options, Breakdowns) else ((), {})
        if isinstance(options, Classes) and options.classes is not None:
            source = Input.layer(options.classes, "classes", options.classes_crs)
            named[CLASSES] = open_layer(source, grid, dem_crs, options.class_field)
        included, excluded = (open_masks(areas, options, grid, dem_crs) for areas in (options.include, options.exclude))
        return cls(included, excluded, named, groupings)

    @property
    def classes(self) -> OpenedLayer | None:
        return self.named.get(CLASSES)

    @property
    def all(self) -> list[OpenedLayer]:
        return [*self.included, *self.excluded, *self.named.values()]

    @property
    def selection(self) -> Selection:
        return Selection(tuple(mask.layer for mask in self.included), tuple(mask.layer for mask in self.excluded))


def open_masks(areas: Any, options: Masks, grid: Grid, dem_crs: str) -> list[OpenedLayer]:
    return [open_layer(Input.layer(area, "mask", options.mask_crs), grid, dem_crs) for area in areas]


@dataclass(frozen=True)
class Aligned:
    """Making it reads headers and polygons, but no cell."""

    models: Mapping[str, Mosaic]
    base: str
    """The model that the others are set against, and whose vertical datum they are brought to."""
    options: Masks
    layers: Layers
    stack: Stack
    conversions: Mapping[str, Conversion]
    host: str
    """Of a DEM and its reference, the one whose cells the grid has."""

    @classmethod
    def pair(cls, dem: Input, reference: Input, options: Masks) -> Aligned:
        return cls.of(dict(zip((DEM, REFERENCE), open_together(dem, reference), strict=True)), options)

    @classmethod
    def of(
        cls,
        models: Mapping[str, Mosaic],
        options: Masks,
        *,
        grid: Grid | Callable[[Grid], Grid] | None = None,
        adjustments: Mapping[str, Callable[[Grid], Adjustment]] | None = None,
        resampling: str | None = None,
    ) -> Aligned:
        """The base is the reference, or else the first model.

        By default the grid is where all models lie; `grid` is another, or changes that one. `adjustments` change a
        model's heights before their datum is converted.
        """
        alignment = options if isinstance(options, Alignment) else Alignment()
        base, host = REFERENCE if REFERENCE in models else next(iter(models)), DEM
        if not isinstance(grid, Grid):
            shared, host = _shared_grid(models, alignment.grid)
            grid = grid(shared) if grid else shared
        surfaces, dated = {}, _dated(models, base)
        for name, model in dated.items():
            if (surface := Surface.place(model, grid, resampling or alignment.resampling)).empty:
                extents = describe_extents(*models.values())
                raise NothingToCompare(f"The tiles of the models do not overlap. {extents}", role=model.role)
            surfaces[name] = (
                surface.adjusted(adjustments[name](grid)) if adjustments and name in adjustments else surface
            )
        conversions = conversions_among(dated, base, grid)
        surfaces = {name: surface.adjusted(*conversions[name].adjustments) for name, surface in surfaces.items()}
        layers, sparse = Layers.open(options, grid, next(iter(models.values())).crs), _far_sparser(surfaces)
        named = {name: opened.layer for name, opened in layers.named.items()}
        stack = Stack(grid, surfaces, layers.selection, named, (sparse,) if sparse else (), sparse)
        return cls(models, base, options, layers, stack, conversions, host)

    def __getitem__(self, name: str) -> Mosaic:
        return self.models[name]

    @property
    def grid(self) -> Grid:
        return self.stack.grid

    @property
    def class_labels(self) -> Sequence[ClassValue] | None:
        return self.layers.classes.labels if self.layers.classes else None

    @property
    def extents(self) -> str:
        """In words, for an error."""
        return describe_extents(*self.models.values())

    @property
    def shift_grids(self) -> list[Mosaic]:
        return [grid for conversion in self.conversions.values() for grid in conversion.grids]

    @property
    def parts(self) -> list[Mosaic | OpenedLayer]:
        """Each model and layer."""
        return [*self.models.values(), *self.layers.all]

    @property
    def host_first(self) -> list[Mosaic]:
        """The models, in the order in which a lazy array looks to them for its coordinates."""
        return [self[name] for name in sorted(self.models, key=lambda name: name != self.host)]

    @property
    def paths(self) -> list[str]:
        return [path for opened in (*self.parts, *self.shift_grids) for path in opened.paths]

    def stamp(self) -> str:
        """Changes with any cell, and with the way that it comes onto the grid."""
        moves = [move.operation and move.operation.pipeline for name in self.models for move in self._moves(name)]
        words, epochs = (
            [conversion.words for conversion in self.conversions.values()],
            [model.epoch for model in self.models.values()],
        )
        return key_of([opened.stamp() for opened in (*self.parts, *self.shift_grids)], words, moves, epochs)

    def _moves(self, name: str) -> list[Transformation]:
        model = _dated(self.models, self.base)[name]
        return [
            transformation(self.grid, crs, model.epoch) for crs in dict.fromkeys(tile.grid.crs for tile in model.tiles)
        ]

    def describe(self, name: str) -> InputDescription:
        return describe_model(self[name], self.stack[name].method, self.conversions[name], self._moves(name))

    def describe_pair(self) -> dict[str, Any]:
        """The `inputs` and the `grid` of a result."""
        whose = {"source": self.host, "confined_to": self.stack.confined_to}
        return {
            "inputs": Inputs(dem=self.describe(DEM), reference=self.describe(REFERENCE)),
            "grid": ComparisonGrid.model_validate(dict(describe_grid(self.grid)) | whose),
        }

    @property
    def notices(self) -> list[Notice]:
        """What the headers give cause to say."""
        grid, base = self.grid, self[self.base]
        notices = [notice for opened in self.parts for notice in opened.notices]
        if not grid.crs:
            message = (
                "Neither model has a CRS. Their grids coincide, so they were compared cell by cell, with cell sizes "
                "taken as metres. Give --dem-crs and --reference-crs if they are not."
            )
            return notices + notices_of({"no-crs": message} if len(self.models) > 1 else {})
        for name, model in self.models.items():
            doubts = (
                warnings.approximate_transformation(model.name, model.role, move, grid) for move in self._moves(name)
            )
            notices += next(filter(None, doubts), [])
            notices += warnings.about_frames(model, base, grid) + warnings.about_conversion(
                self.conversions[name], model.role
            )
            notices += warnings.assumed_datum((model.source, model.datum), (base.source, base.datum))
        if (error := ground.scale_error(grid)) > _SCALE_ERROR_WORTH_TELLING:
            message = (
                f"Distances in {crss.label(grid.crs)} differ from those on the ground by up to {error:.0%} here, and "
                "so do slopes."
            )
            notices.append(Notice(code="map-scale", message=message))
        return notices

    def checks(self, max_dh: float | None = None) -> Checks:
        converted = tuple(name for name, conversion in self.conversions.items() if conversion.adjustments)
        return Checks(self.base, self.stack.covered_cells, converted, max_dh)

    def check_a_sample(self, engine: Engine, edge: int = 128, windows: int = 48) -> Summary:
        """In the place of the checks of every cell, for a run that does not read them all."""
        checks = replace(self.checks(), covered_cells=min(windows * edge**2, self.stack.covered_cells))
        return summarise_sample(self.stack, checks, engine, edge, windows)

    def titled(self, name: str) -> warnings.Titled:
        model = self[name]
        is_alone = sum(other.role == model.role for other in self.models.values()) == 1
        return warnings.Titled(
            model.source.name or (_TITLES[model.role] if is_alone else model.name), model.source, model.datum
        )

    def findings(
        self,
        checked: Summary,
        errors: Mapping[str, Statistics] | None = None,
        before: Statistics | None = None,
        what: str = "cells",
    ) -> list[Notice]:
        """What the cells give cause to say. `checked` is the summary of `checks`.

        `errors` are those of each model against the base, and `before` those as delivered, if it was corrected.
        """
        notices, errors = list[Notice](), errors or {}
        for name, model in self.models.items():
            notices += warnings.about_voids(model, *voids_in(checked, name), what)
        for name in [name for name in self.models if name != self.base] or [self.base]:
            inputs = {own: self.titled(own) for own in (name, self.base)}
            if f"ratios/{name}" in checked:
                notices += warnings.about_doubts(doubts_in(checked, list(inputs)), inputs, errors.get(name), what)
            if name in errors:
                notices += (
                    []
                    if any(notice.code == "plateau" for notice in notices)
                    else warnings.identical(before or errors[name], *inputs.values())
                )
                notices += warnings.vertical_offset(errors[name].median, errors[name].nmad, *inputs.values())
        return notices


def _shared_grid(models: Mapping[str, Mosaic], choice: str) -> tuple[Grid, str]:
    if models.keys() == {DEM, REFERENCE}:
        return comparison_grid(models[DEM], models[REFERENCE], choice)
    if len(models) == 1:
        return located_grid(*models.values()), DEM
    if choice == "reference" and REFERENCE not in models:
        raise InputError("--grid reference needs a raster as --reference. Leave it out.")
    host = list(models).index(REFERENCE) if choice == "reference" else 0 if choice == "dem" else None
    return common_grid(list(models.values()), host), DEM


def _dated(models: Mapping[str, Mosaic], base: str) -> dict[str, Mosaic]:
    """Only one of two frames is dynamic as a rule, and its epoch holds for the way between them."""
    stated = [model.epoch for name, model in models.items() if name != base and model.epoch]
    epoch = min(stated, default=models[base].epoch)
    return {
        name: replace(model, epoch=epoch if name == base else model.epoch or epoch) for name, model in models.items()
    }


def _far_sparser(surfaces: Mapping[str, Surface]) -> str | None:
    """A few tiles delivered against a national model must not cost a read of the whole country."""
    if surfaces.keys() != {DEM, REFERENCE}:
        return None
    sparse, full = sorted(surfaces, key=lambda name: surfaces[name].covered_cells)
    return sparse if surfaces[full].covered_cells >= max(8 * surfaces[sparse].covered_cells, 1 << 27) else None
