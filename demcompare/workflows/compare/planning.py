"""A comparison up to the point where it would read a cell. The run and the dry run both start from here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from demcompare.analyses.fine_map import planned_mapping
from demcompare.assessment.rules import RASTER_FIGURES, Requirement, parse_rules
from demcompare.assessment.warnings import absent_classes
from demcompare.bare_earth.removal import planned_filtering
from demcompare.engine import clusters
from demcompare.engine.plan import PlannedPass, RunPlan
from demcompare.engine.riders import planned_passes
from demcompare.errors import InputError
from demcompare.inputs.pair import OpenedPair
from demcompare.io.output import files, writers
from demcompare.lifecycle import Job
from demcompare.records import Notice
from demcompare.registration.correction import Correction
from demcompare.registration.shift_field import planned_shift_field
from demcompare.registration.stored import saved_correction
from demcompare.results.folder import USUAL_FILES
from demcompare.workflows.compare.closeups import chosen_views
from demcompare.workflows.compare.options import CompareOptions
from demcompare.workflows.compare.riders import ACTIVITY, GROSS_ERROR_MASK, Riders

TERRAIN_MODEL = "dtm.tif"


@dataclass(frozen=True)
class PlannedComparison:
    options: CompareOptions
    pair: OpenedPair
    """As delivered."""
    rules: Sequence[Requirement]
    saved: Correction | None

    @classmethod
    def open(cls, options: CompareOptions) -> PlannedComparison:
        """Refuses all that can be refused before any work."""
        clusters.check(options)
        rules = parse_rules(options.require, has_classes=options.classes is not None, figures=RASTER_FIGURES)
        saved = saved_correction(options, coregister=options.coregister)
        if options.class_field is not None and options.classes is None:
            raise InputError("--class-field names a field of the class layer. Give that layer with --classes.")
        if options.find_gross_errors == "3sigma" and options.sigma_spec is None:
            raise InputError("The rule 3sigma needs the specified accuracy. Give --sigma-spec.")
        pair = OpenedPair.open(options)
        chosen_views(options, pair.scene.grid)
        if saved:
            saved.shifted(pair.dem)
        if options.save_dh is not None:
            files.refuse_overwriting([Path(options.save_dh)], pair.files)
            writers.check_path(Path(options.save_dh), pair.scene.grid, "--save-dh")
        return cls(options, pair, rules, saved)

    @property
    def estimates(self) -> bool:
        options = self.options
        return options.coregister or options.tilt or options.rotation or options.systematic is not None

    @property
    def riders(self) -> Riders:
        """As they will be, but for what only the data can tell."""
        changed = self.estimates or self.saved is not None or self.options.filter_ground
        return Riders.of(self.options, self.pair, self.pair if changed else None)

    @property
    def passes(self) -> list[PlannedPass]:
        options, riders = self.options, self.riders
        return [
            *([planned_filtering(self.pair.dem)] if options.filter_ground else []),
            *([planned_shift_field(self.pair, options.shift_field)] if options.shift_field else []),
            *planned_passes(ACTIVITY, riders.all, round(riders.errors.cells)),
            *planned_mapping(riders.errors.context),
        ]

    @property
    def urgent(self) -> list[Notice]:
        return absent_classes(self.rules, self.pair.layers.classes)

    def job(self) -> Job:
        options = self.options
        writes = [
            *((GROSS_ERROR_MASK, "gross_errors.gpkg") if options.find_gross_errors else ()),
            *(("shift_field.gpkg",) if options.shift_field else ()),
            *((TERRAIN_MODEL,) if options.filter_ground else ()),
        ]
        taken = [Path(options.output, name).resolve() for name in (*writes, *USUAL_FILES)] if options.output else []
        if options.save_dh is not None and Path(options.save_dh).resolve() in taken:
            raise InputError(f"--save-dh {options.save_dh} is a file that the run writes itself. Choose another name.")
        plan = RunPlan(ACTIVITY, self.passes)
        return Job(options, plan, self.pair.files, writes, lambda: [self.pair.stamp()], self.urgent)
