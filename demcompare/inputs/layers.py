"""A run's masks and classes, on its grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from demcompare.align.layers import OpenedLayer, Selection, open_layer
from demcompare.align.scene import Scene
from demcompare.align.surface import Surface
from demcompare.geo.grid import Grid
from demcompare.inputs.groupings import Grouping, open_groupings
from demcompare.options.groups import Breakdowns, Classes, Masks
from demcompare.records import Notice


@dataclass(frozen=True)
class Layers:
    included: Sequence[OpenedLayer]
    excluded: Sequence[OpenedLayer]
    classes: OpenedLayer | None
    groupings: tuple[Grouping, ...] = ()
    further: Sequence[OpenedLayer] = ()
    """Those that the groupings need."""

    @classmethod
    def open(cls, options: Masks, grid: Grid, dem_crs: str) -> Layers:
        def masks(sources: Any) -> list[OpenedLayer]:
            return [open_layer(source, grid, "mask", options.mask_crs, dem_crs) for source in sources]

        classes = None
        if isinstance(options, Classes) and options.classes is not None:
            classes = open_layer(
                options.classes, grid, "classes", options.classes_crs, dem_crs, field=options.class_field
            )
        grouped = open_groupings(options, grid, dem_crs) if isinstance(options, Breakdowns) else ((), [])
        return cls(masks(options.include), masks(options.exclude), classes, *grouped)

    @property
    def all(self) -> list[OpenedLayer]:
        return [*self.included, *self.excluded, *([self.classes] if self.classes else []), *self.further]

    @property
    def paths(self) -> list[str]:
        return [file.path for each in self.all for file in each.files]

    @property
    def notices(self) -> list[Notice]:
        return [notice for each in self.all for notice in each.notices]

    @property
    def selection(self) -> Selection:
        return Selection(tuple(each.layer for each in self.included), tuple(each.layer for each in self.excluded))

    def scene(self, grid: Grid, dem: Surface, reference: Surface) -> Scene:
        classes, further = self.classes.layer if self.classes else None, tuple(each.layer for each in self.further)
        return Scene(grid, dem, reference, self.selection, classes, further=further)
