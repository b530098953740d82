"""Where change is measured, and where there is none: the zones and the stable ground, on any stack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from demcompare.align.layers import OpenedLayer
from demcompare.align.stack import Stack
from demcompare.engine.engine import Engine
from demcompare.engine.saved_work import key_of
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.inputs.aligned import Aligned, open_masks
from demcompare.inputs.plateaus import Plateaus, Rounding
from demcompare.options.groups import Masks, Zoning
from demcompare.registration.motion import PATCHES
from demcompare.workflows.change.blocks import PLATEAUS, STABLE, ZONES
from demcompare.workflows.change.outlines import Outlines, PlacedZones, read_outlines
from demcompare.workflows.change.stable_ground import StableSample


class FirstLook(NamedTuple):
    ground: Ground
    """Without the plateaus."""
    sample: StableSample
    roundings: Mapping[str, Rounding]
    plateaus: Plateaus


@dataclass(frozen=True)
class Ground:
    outlines: Outlines | None
    stable: Sequence[Any]
    """As the user gave it. Without it, all outside the zones is stable."""
    masks: Masks
    dem_crs: str
    plateaus: Plateaus | None = None

    @classmethod
    def open(cls, options: Zoning, aligned: Aligned) -> tuple[Ground, list[OpenedLayer | Outlines]]:
        """Also gives the inputs that it has opened."""
        if options.zones is None and options.zone_field is not None:
            raise InputError(
                "--zone-field names a field of the zones. Give that layer with --zones.", code="bad-option"
            )
        grid, crs = aligned.grid, next(iter(aligned.models.values())).crs
        outlines = None if options.zones is None else read_outlines(options, grid, crs)
        if outlines and not outlines.on(grid).cells.touches(grid.window):
            raise InputError(
                f"No zone of {outlines.source} covers a cell of the models. Check the layer, and its CRS "
                f"(--zones-crs). {aligned.extents}",
                role="zones",
            )
        ground = cls(outlines, options.stable, Masks(mask_crs=aligned.options.mask_crs), crs)  # type: ignore[arg-type]
        stable = ground._areas(grid)
        if stable and all(area.layer.empty for area in stable):
            raise InputError(
                "The ground given with --stable does not overlap the models. Check it, and --mask-crs.", role="mask"
            )
        return ground, [*stable, *filter(None, [outlines])]

    def _areas(self, grid: Grid) -> list[OpenedLayer]:
        return open_masks(self.stable, self.masks, grid, self.dem_crs)

    def zones_on(self, grid: Grid) -> PlacedZones | None:
        return self.outlines.on(grid) if self.outlines else None

    def stamp(self, grid: Grid) -> str:
        """Changes with the stable ground."""
        if self.stable or self.outlines is None:
            return key_of([area.stamp() for area in self._areas(grid)], str(self.masks.mask_crs))
        return key_of(self.outlines.stamp(), self.outlines.crs)

    def only_stable(self, stack: Stack) -> Stack:
        """The same stack, in which only stable cells are selected."""
        stack = self._as_outlined(stack)
        return self.plateaus.left_out_of(stack) if self.plateaus else stack

    def _as_outlined(self, stack: Stack) -> Stack:
        selection = stack.selection
        if self.stable:
            return replace(stack, selection=selection.within([area.layer for area in self._areas(stack.grid)]))
        zones = () if self.outlines is None else (self.outlines.on(stack.grid).cells,)
        return replace(stack, selection=replace(selection, excluded=(*selection.excluded, *zones)))

    def layered(self, stack: Stack, zones: PlacedZones | None) -> Stack:
        """With the layers that `ZonedBlock` reads."""
        if self.stable:
            stack = replace(stack, layers={STABLE: self._as_outlined(stack).selection})
        if self.plateaus:
            stack = replace(stack, layers={**stack.layers, PLATEAUS: self.plateaus})
        if zones:
            # A zone's cells count toward its area even where there is no tile.
            anchors = (*(stack.anchors or stack.models), ZONES)
            stack = replace(stack, layers={**stack.layers, ZONES: zones.cells}, anchors=anchors)
        return stack

    def first_look(self, pair: Stack, engine: Engine, max_dh: float | None, windows: int = PATCHES) -> FirstLook | None:
        """A sample that settles what is a plateau, and whether the heights are rounded. None if it has no cell."""
        if (sample := StableSample.read(self.only_stable(pair), engine, max_dh, windows, levels=True)) is None:
            return None
        roundings = {name: Rounding.of(sample.levels, name) for name in pair.models}
        ground = replace(self, plateaus=(plateaus := Plateaus.of(sample.levels, pair.models)))
        rest = StableSample.read(ground.only_stable(pair), engine, max_dh, windows) if plateaus.in_sample else sample
        if rest is None or rest.is_too_small:
            # There is nothing else, as against a level design surface. The checks of the inputs warn of it.
            return FirstLook(self, sample, roundings, Plateaus(dict.fromkeys(pair.models, ()), False))
        return FirstLook(ground, rest, roundings, plateaus)


def in_zones(stack: Stack, zones: PlacedZones | None) -> Stack:
    """The same stack, which has work only in the zones."""
    return replace(stack, layers={ZONES: zones.cells}, anchors=(ZONES,)) if zones else stack
