"""Raster against raster."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.analyses import cells, classes
from demcompare.analyses.breakdown import ByGroups
from demcompare.analyses.difference import Difference
from demcompare.analyses.loss import Loss
from demcompare.analyses.measurement import Measurement
from demcompare.analyses.overview import Overview, overview_grid
from demcompare.analyses.plugin import ErrorAnalysis, Measured, analyses_of, finalised
from demcompare.analyses.regions import HALVED_FROM, ChosenMapCells, FineMap, MapCells, chosen_squares, takes_a_pass
from demcompare.analyses.systematic import SystematicErrors
from demcompare.analyses.terrain import Terrain
from demcompare.assessment.areas import AccuracyMap, gross_limit
from demcompare.assessment.assessing import assess
from demcompare.assessment.regression import QuantileRegression, Sample, regress
from demcompare.assessment.rules import RASTER_FIGURES, parse_rules
from demcompare.assessment.standards import Circumstances
from demcompare.assessment.warnings import about_acceptance, absent_classes, low_coverage, unclassified
from demcompare.engine.engine import Engine
from demcompare.engine.layout import Layout
from demcompare.engine.rasters import dh_raster
from demcompare.engine.riders import Once, PassRunner, Rider
from demcompare.errors import InputError, NothingToCompare
from demcompare.geo.squares import Squares
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.checks import doubts_in
from demcompare.inputs.groupings import quantiles_of
from demcompare.inputs.settings import describe_settings
from demcompare.io.output import files, forms, places
from demcompare.io.output.raster import Destination
from demcompare.lifecycle import StackWorkflow, execute, public
from demcompare.options.groups import Assessing, Correcting, CorrectingBySquares, GroundFilter, Masks, Trimming
from demcompare.records import Notice
from demcompare.registration import shift_field
from demcompare.registration.applying import corrected
from demcompare.registration.biases import KINDS
from demcompare.registration.coregistration import about_correction, estimate_correction, planned_sampling
from demcompare.registration.correction import Correction, saved_correction, shifted
from demcompare.registration.fit import Terms
from demcompare.registration.naming import Naming
from demcompare.results.drawing import Drawing
from demcompare.results.dry_run import DryRun
from demcompare.results.folder import USUAL_FILES
from demcompare.stats.histogram import histogram
from demcompare.stats.statistics import Statistics, describe
from demcompare.steps import Run, Step, cost_of, sweep
from demcompare.workflows.compare import (
    closeups,
    gross_errors,
    report,  # noqa: F401 - registers the result's report
    warnings,
)
from demcompare.workflows.compare.coverage import coverage
from demcompare.workflows.compare.options import CompareOptions
from demcompare.workflows.compare.result import TERRAIN_MODEL, Comparison, Delivered

ACTIVITY = "Comparing"
_NOT_RANDOM = "The errors are spread like normal ones, but hold a bias. Quote it with the mean, std and RMSE."


@public(CompareOptions)
def compare(options: CompareOptions) -> Comparison | DryRun:
    """Compare a DEM with a reference over every cell. Errors are the DEM minus the reference.

    Inputs are paths or xarray.DataArrays, Dask-backed or not. An active distributed.Client is used.

    Returns
    -------
    Comparison
        Its attributes mirror metrics.json. It is also saved if `output` is given.

    Examples
    --------
    >>> result = demcompare.compare("dem.tif", "reference.tif", coregister=True)
    >>> result.overall.nmad, result.correction.dz
    """
    return execute(comparing(options))


@public(CompareOptions)
def dry_run(options: CompareOptions) -> DryRun:
    """What `compare` would take with the same arguments. Every function that reads rasters also takes `dry_run=True`.

    Returns
    -------
    DryRun
        The cells, bytes and memory, and the `plan` of passes.

    Examples
    --------
    >>> demcompare.dry_run("lidar/", "reference.tif", exact=True).passes
    2
    """
    planned = execute(comparing(replace(options, dry_run=True)))
    assert isinstance(planned, DryRun)
    return planned


def comparing(options: CompareOptions) -> Comparing:
    """The steps that all options of `compare` call for."""
    if options.find_gross_errors == "3sigma" and options.sigma_spec is None:
        raise InputError("The rule 3sigma needs the specified accuracy. Give --sigma-spec.", code="bad-option")
    workflow = Comparing(options, Aligned.pair(options.dem, options.reference, options))
    closeups.chosen_views(options, workflow.aligned.grid)  # Refuses those that lie off the grid.
    if options.filter_ground:
        workflow.filter_ground(options)
    else:
        workflow.lacks("--filter-ground", GroundFilter)
    workflow.correct(options, coregister=options.coregister)
    workflow.measure(
        None if options.save_dh is None else places.to_write(options.save_dh, "--save-dh").rstrip("/"),
        options.find_gross_errors,
    )
    return workflow


class Comparing(StackWorkflow[Comparison]):
    """Its steps are added in the order of the methods: `filter_ground` and `correct` if wanted, and then `measure`."""

    options: Assessing
    result_type: type[Comparison] = Comparison
    halved_from: float = HALVED_FROM

    def __init__(self, options: Assessing, pair: Aligned) -> None:
        super().__init__(ACTIVITY, options, pair, options.max_dh if isinstance(options, Trimming) else None)
        if options.class_field is not None and options.classes is None:
            raise InputError(
                "--class-field names a field of the class layer. Give that layer with --classes.", code="bad-option"
            )
        self.rules = parse_rules(options.require, has_classes=options.classes is not None, figures=RASTER_FIGURES)
        self.urgent += absent_classes(self.rules, pair.layers.classes)
        self.correction: Correction | None = None
        self.fields: dict[str, Any] = {}
        """The fields of the result that the steps have found so far."""
        self._changes_the_dem, self._doubts = False, list[Notice]()
        self._fine_map: Once | None = None
        self._naming: Naming | None = None

    def filter_ground(self, options: GroundFilter) -> None:
        # Imported here, since its kernels and SciPy would slow every start.
        from demcompare.bare_earth.filtering import Filtering

        filtering = Filtering(Aligned.of({DEM: self.aligned[DEM]}, Masks()), options, None, TERRAIN_MODEL)

        def filter_to_a_file(run: Run) -> None:
            folder = run.folder or Path(run.closing.enter_context(tempfile.TemporaryDirectory()))
            path = folder / TERRAIN_MODEL
            self.fields["ground"], self._doubts, _ = filtering.write(
                run.engine, [Destination(path.name, path)], plateaus=False
            )
            self.aligned = Aligned.of(
                {**self.aligned.models, DEM: filtering.reopened(run.outputs.for_workers(path))}, self.options
            )

        cost = functools.partial(cost_of, filtering.stack, filtering.layout, filtering.written_edge)
        self.steps.append(Step("filtering", filter_to_a_file, [filtering.planned], cost))
        self.writes.append(TERRAIN_MODEL)
        self._changes_the_dem = True

    def correct(self, options: CorrectingBySquares, *, coregister: bool) -> None:
        saved, metres = saved_correction(options, coregister=coregister), options.shift_field
        terms = Terms.of(options)
        if saved:
            shifted(self.aligned[DEM], saved)  # Refuses one that does not suit the DEM.

        def shift_each_square(run: Run) -> None:
            self.fields["shift_field"] = shift_field.shift_field(self.aligned, metres or 0, run.engine)

        def apply(run: Run) -> None:
            self.correction = self.variant = saved or estimate_correction(self.aligned, terms, run.engine)
            self.aligned = corrected(self.aligned, {DEM: self.correction})

        if metres is not None:
            planned = shift_field.planned_shift_field(self.aligned, metres)
            self.steps.append(Step("shifting each square", shift_each_square, [planned]))
            self.writes.append("shift_field.gpkg")
        if saved or coregister or options.further_terms:
            self.steps.append(Step("estimating the correction", apply, planned_sampling(self.aligned, terms)))
            self._changes_the_dem = True

    def measure(self, save_dh: str | None = None, gross_rule: str | None = None) -> None:
        self._save_dh, self._gross_rule = save_dh, gross_rule
        self.writes += [gross_errors.MASK, "gross_errors.gpkg"] if gross_rule else []
        if save_dh is not None:
            self._check_dh_path(save_dh)
        self._maps_afterwards = takes_a_pass(self._chosen_squares(), self.aligned.stack.covered_cells)
        self.steps.append(self.sweep(ACTIVITY, self.riders))
        if self._maps_afterwards:
            layout = self._whole_squares()
            self.steps.append(sweep("Mapping", self.options, self.stack, self._mapping, self._mapper, layout))

    def _check_dh_path(self, location: str) -> None:
        forms.check_place(location, self.aligned.grid, "--save-dh")
        taken, folder = forms.taken_by(location), self.folder
        files.refuse_overwriting(taken, self.aligned.paths)
        own = [places.joined(folder, name) for name in (*self.writes, *USUAL_FILES)] if folder else []
        if {*map(files.canonical, own)} & {*map(files.canonical, taken)}:
            raise InputError(
                f"--save-dh {location} is a file that the run writes itself. Choose another name.", code="bad-option"
            )
        self.elsewhere.append(location)
        self.rasters[location] = "End --save-dh in .vrt"

    def stack(self) -> Stack:
        return replace(self.aligned.stack, delivered=self.delivered.stack if self._changes_the_dem else None)

    def riders(self, run: Run | None) -> list[Rider]:
        options, stack, grid = self.options, self.aligned.stack, self.aligned.grid
        chosen = self._chosen_squares()
        trends = SystematicErrors(options.smoothing) if isinstance(options, Correcting) else SystematicErrors()
        vegetated = classes.vegetated_numbers(options.vegetated, self.aligned.class_labels)
        drawn = options.report and not chosen
        analyses = analyses_of(
            Comparison,
            trends,
            classes.ByClass(options.classes is not None, vegetated),
            ByGroups(self.aligned.layers.groupings, quantiles_of(options)),
            Loss((stack[DEM].method != "none", stack[REFERENCE].method != "none")),
            MapCells.usual(grid, stack.covered_cells, drawn=drawn, halved_from=self.halved_from),
            *([ChosenMapCells(chosen)] if chosen and not self._maps_afterwards else []),
            *([Overview()] if options.report else []),
        )
        self.errors, self._before, self._gross = self._measurement(stack, analyses), None, None
        riders: list[Rider] = [self.errors]
        if isinstance(options, Correcting):
            self._naming = Naming(self.aligned, stack, self.correction, self.max_dh)
            riders.append(self._naming)
        if self._changes_the_dem:
            few = analyses_of(Delivered, trends, Terrain())
            self._before = self._measurement(self.delivered.stack, few, as_delivered=True)
            riders.append(self._before)
        if self._save_dh is not None:
            dh = dh_raster(grid, self.max_dh)
            writings = [dh.writing(run.outputs.raster_at(self._save_dh))] if run else []
            riders.append(Once("dh", lambda _: writings, writes=forms.form_of(self._save_dh).edge_for(dh.content)))
        if self._gross_rule is not None:
            mask = run.outputs.raster(gross_errors.MASK) if run and run.folder else None
            self._gross = gross_errors.GrossErrors(self._gross_rule, self.errors, mask)
            riders.append(self._gross)
        return riders

    def _measurement(
        self, stack: Stack, analyses: Sequence[ErrorAnalysis], *, as_delivered: bool = False
    ) -> Measurement:
        difference = Difference(stack.grid, stack.covered_cells, as_delivered=as_delivered, max_dh=self.max_dh)
        return Measurement(analyses, difference, stack.overlap_cells, self.options.exact, self.options.sigma_spec)

    def _chosen_squares(self) -> Squares | None:
        return chosen_squares(self.aligned.grid, self.options.map_cell)

    def _mapper(self, engine: Engine) -> PassRunner:
        return PassRunner(engine, self.aligned.stack, None, self.variant, self._whole_squares())

    def _whole_squares(self) -> Layout:
        squares = self._chosen_squares()
        assert squares is not None
        return Layout.of_whole_squares(self.aligned.grid.shape, squares.edge)

    def _mapping(self, run: Run | None) -> list[Rider]:
        def analyses(runner: PassRunner) -> list[FineMap]:
            measured, squares = self._measured(), self._chosen_squares()
            assert squares is not None
            return [FineMap(squares, measured.ends, gross_limit(measured)).of(measured.difference)]

        self._fine_map = Once(FineMap.name, analyses)
        return [self._fine_map]

    def _measured(self) -> Measured:
        if (measured := self.errors.measured(self.aligned.class_labels)) is None:
            why = warnings.why_nothing_was_compared(cells.account_of(self.errors.summary, self.errors.difference))
            raise NothingToCompare(f"{why} {self.aligned.extents}")
        return measured

    def coverage(self, run: Run) -> float | None:
        return coverage(self.aligned, self.errors.summary, run.engine, required=bool(self.rules))

    def finish(self, run: Run) -> Comparison:
        options, pair, correction, measured = self.options, self.aligned, self.correction, self._measured()
        fields, drawing = dict[str, Any](self.fields, correction=correction, coverage=self.coverage(run)), Drawing()
        account = cells.account_of(measured.summary, measured.difference)
        circumstances = Circumstances(
            evidence="a raster",
            trimmed=None if self.max_dh is None else account.beyond_max_dh,
            corrected=correction is not None,
            filtered="ground" in fields,
            coverage=fields["coverage"],
        )
        fields |= assess(Comparison, measured, options, self.rules, circumstances)
        fields |= self._mapped(measured, run, drawing)
        if self._naming is not None:
            fields["biases"] = self._naming.biases(drawing if options.report else None)
            if fields["biases"] and fields["normality"].looks_normal:
                fields["normality"] = fields["normality"].model_copy(update={"conclusion": _NOT_RANDOM})
        if self._before is not None:
            fields |= _as_delivered(self._before.measured())
        if self._gross is not None:
            searched = replace(measured, summary=self._gross.summary or {})
            fields["gross_clusters"] = self._gross.clusters.finalise(searched)
        overall, by_class = fields["overall"], fields["classes"]
        rotation = isinstance(options, Correcting) and options.rotation
        # A tilt or a dome goes with the aspect too, where the terrain has one large slope.
        named = [KINDS[bias.kind] for bias in fields.get("biases") or ()]
        hint = None if named and not any(term.moves for term in named) else fields["shift_hint"]
        result = self.result_type(
            **fields,
            **replace(pair, models=self.delivered.models).describe_pair(),
            format=correction.format if correction else 1,
            settings=describe_settings(options),
            doubts=doubts_in(self.checked, [DEM, REFERENCE]),
            warnings=[
                *self._doubts,
                *pair.findings(self.checked, {DEM: overall}, fields.get("before")),
                *warnings.cell_area(fields["by_area"]),
                *warnings.resampling_error(pair.stack, overall, run.engine),
                *warnings.likely_shift(hint, overall, pair.grid, corrected=correction is not None),
                *about_correction(correction, fields.get("before"), overall, rotation=rotation),
                *about_acceptance(overall, by_class, options),
                *(unclassified(overall, by_class, "cells") if any(rule.class_name for rule in self.rules) else []),
                *(low_coverage(fields["coverage"]) if self.rules else []),
            ],
        )
        result._drawing = drawing
        return result

    def _mapped(self, measured: Measured, run: Run, drawing: Drawing) -> dict[str, Any]:
        """Draws what the report and the maps need, and gives the result's fields about them."""
        options, fields, squares = self.options, dict[str, Any](), self._chosen_squares()
        if not (options.report or squares or self.rules):
            return fields
        accuracy = AccuracyMap.of(measured, (squares, self._fine_map.summary) if squares and self._fine_map else None)
        fields["worst_area"] = next(iter(accuracy.worst), None) if self.rules else None
        if options.report or squares:
            accuracy.draw(drawing)
            fields["worst_areas"] = accuracy.worst
        if options.report:
            closeups.gather(self.aligned.stack, run.engine, options, accuracy, drawing)
            fields["quantile_regression"] = _from_the_overview(options.quantile, measured, drawing)
        return fields


def _as_delivered(measured: Measured | None) -> dict[str, Any]:
    if measured is None:
        return {"before": Statistics(n=0)}
    delivered = Delivered(histogram=histogram(measured.overall.distribution), **finalised(Delivered, measured))
    return {"before": Statistics(**describe(measured.overall)), "delivered": delivered}


def _from_the_overview(quantile: float, measured: Measured, drawing: Drawing) -> QuantileRegression:
    grid, (dh, reference, tangents) = measured.analysis(Overview).finalise(measured)
    drawing.put_raster("overview", grid, np.array([dh, reference]))
    rows, columns = np.nonzero(~np.isnan(dh))
    stride = overview_grid(measured.difference.grid)[1]
    sample = Sample((columns + 0.5) * stride, (rows + 0.5) * stride, dh[rows, columns], tangents[rows, columns])
    return regress(sample, measured, quantile, drawing)
