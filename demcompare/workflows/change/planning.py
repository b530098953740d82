"""A measurement of change up to the point where it would read a height."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from demcompare.align.layers import OpenedLayer, open_layer
from demcompare.align.overlap import describe_extents
from demcompare.align.scene import Scene
from demcompare.assessment.rules import Requirement, parse_rules
from demcompare.engine import clusters
from demcompare.engine.plan import PlannedPass, RunPlan
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.inputs.models import open_pair
from demcompare.inputs.pair import OpenedPair
from demcompare.lifecycle import Job
from demcompare.records import Notice
from demcompare.registration.correction import Correction
from demcompare.registration.stored import saved_correction
from demcompare.workflows.change.options import ChangeOptions
from demcompare.workflows.change.outlines import Outlines, read_outlines
from demcompare.workflows.change.result import RASTERS, ZONE_FILES

ACTIVITY = "Measuring change"


@dataclass(frozen=True)
class PlannedChange:
    options: ChangeOptions
    pair: OpenedPair
    """Before any correction."""
    outlines: Outlines | None
    rules: Sequence[Requirement]
    saved: Correction | None

    @classmethod
    def open(cls, options: ChangeOptions) -> PlannedChange:
        """Refuses all that can be refused before any work."""
        clusters.check(options)
        rules, saved = parse_rules(options.require, has_classes=False), saved_correction(options)
        if not options.coregister and (options.tilt or options.rotation or options.systematic):
            raise InputError("--tilt, --rotation and --systematic need the co-registration. Leave out --no-coregister.")
        if options.zones is None and options.zone_field is not None:
            raise InputError("--zone-field names a field of the zones. Give that layer with --zones.")
        pair = OpenedPair.of(*open_pair(options), options)
        if saved:
            saved.shifted(pair.dem)
        grid = pair.scene.grid
        outlines = None if options.zones is None else read_outlines(options, grid, pair.dem.crs)
        if outlines is not None and not outlines.on(grid).cells.touches(grid.window):
            raise InputError(
                f"No zone of {outlines.source} covers a cell of the models. Check the layer, and its CRS "
                f"(--zones-crs). {describe_extents(pair.dem, pair.reference)}"
            )
        planned = cls(options, pair, outlines, rules, saved)
        if planned.stable_layers and all(each.layer.empty for each in planned.stable_layers):
            raise InputError("The ground given with --stable does not overlap the models. Check it, and --mask-crs.")
        return planned

    @property
    def estimates(self) -> bool:
        return self.options.coregister and self.saved is None

    def _stable_on(self, grid: Grid) -> list[OpenedLayer]:
        sources: Any = self.options.stable
        return [open_layer(each, grid, "mask", self.options.mask_crs, self.pair.dem.crs) for each in sources]

    @functools.cached_property
    def stable_layers(self) -> list[OpenedLayer]:
        return self._stable_on(self.pair.scene.grid)

    def on_stable_ground(self, scene: Scene) -> Scene:
        """The same scene, in which only stable cells are selected."""
        selection = scene.selection
        if self.options.stable:
            return replace(scene, selection=selection.within([each.layer for each in self._stable_on(scene.grid)]))
        zones = () if self.outlines is None else (self.outlines.on(scene.grid).cells,)
        return replace(scene, selection=replace(selection, excluded=(*selection.excluded, *zones)))

    @property
    def notices(self) -> list[Notice]:
        sources: list[OpenedLayer | Outlines] = [*self.stable_layers, *filter(None, [self.outlines])]
        return [notice for each in sources for notice in each.notices]

    @property
    def rasters(self) -> list[str]:
        return list(RASTERS) if self.options.rasters and self.options.output is not None else []

    def job(self) -> Job:
        riders = ["statistics", "zones", "variogram", *(RASTERS if self.options.rasters else ())]
        plan = RunPlan(
            ACTIVITY, [PlannedPass(name=ACTIVITY, riders=riders, cells=round(self.pair.scene.covered_cells))]
        )
        files = [*self.pair.files, *(file.path for each in self.stable_layers for file in each.files)]
        stamps = [self.pair.stamp, *(each.stamp for each in self.stable_layers)]
        if self.outlines is not None:
            files, stamps = [*files, *self.outlines.files], [*stamps, self.outlines.stamp]
        return Job(self.options, plan, files, [*self.rasters, *ZONE_FILES], lambda: [stamp() for stamp in stamps])
