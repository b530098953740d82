"""Volumes of change between two surveys."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.analyses import terrain
from demcompare.analyses.difference import Difference
from demcompare.analyses.measurement import Measurement
from demcompare.assessment.rules import parse_rules, verdict
from demcompare.engine.engine import Engine
from demcompare.engine.passes import Writing
from demcompare.engine.riders import Once, PassRunner, Rider
from demcompare.errors import InputError
from demcompare.geo.ground import CellAreas, central_cell_size
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.settings import describe_settings
from demcompare.io.output import forms
from demcompare.lifecycle import StackWorkflow, execute, public
from demcompare.registration.applying import corrected
from demcompare.registration.coregistration import about_correction, estimate_correction, planned_sampling
from demcompare.registration.correction import Correction, saved_correction, shifted
from demcompare.registration.fit import Terms
from demcompare.registration.naming import Naming
from demcompare.results.dry_run import DryRun
from demcompare.stats.histogram import histogram
from demcompare.stats.sketch import Sketch, centre_of
from demcompare.stats.spread import fit_spread, robust_mean
from demcompare.stats.statistics import Statistics, describe
from demcompare.steps import Run, Step, sweep
from demcompare.workflows.change import report  # noqa: F401 - registers the result's report
from demcompare.workflows.change.bands import HeightsBeyond, band_step, beyond_the_overlap
from demcompare.workflows.change.blocks import HALO, RASTERS, UNCONFINED, ChangedCells, Sigmas, StableCells, content_of
from demcompare.workflows.change.blunders import Limits
from demcompare.workflows.change.fitted_terms import FittedTerms
from demcompare.workflows.change.ground import Ground, in_zones
from demcompare.workflows.change.hypsometry import HYPSOMETRY, hypsometry
from demcompare.workflows.change.mass import Density
from demcompare.workflows.change.measuring import Measuring, ZoneSums, drawing_of, square_levels
from demcompare.workflows.change.options import ChangeOptions
from demcompare.workflows.change.outliers import Outliers
from demcompare.workflows.change.outlines import geometries
from demcompare.workflows.change.remaining_bias import RemainingBias
from demcompare.workflows.change.result import ZONE_FILES, Change, StableGround
from demcompare.workflows.change.rows import zone_rows
from demcompare.workflows.change.screening import Screening, sample_strides
from demcompare.workflows.change.stable_ground import (
    LEAST_STABLE_CELLS,
    StableSample,
    StableSquares,
    describe_errors,
    fit_errors,
)
from demcompare.workflows.change.term_effects import removed_terms, sampled_cells, with_terms
from demcompare.workflows.change.volumes import Volumes
from demcompare.workflows.change.warnings import about_biases, about_blunders, about_stable_ground, about_zones

_ACTIVITY = "Measuring change"


@public(ChangeOptions)
def change(options: ChangeOptions) -> Change | DryRun:
    """Measure the change from an earlier model to a later one, in each zone, with its standard error.

    The later model is first fitted to the earlier on stable ground, where the errors' spread and correlation are then
    modelled (Hugonnet and others 2022, https://doi.org/10.1109/JSTARS.2022.3188922).

    Returns
    -------
    Change
        Its attributes mirror metrics.json. With `output`, the zones and the rasters of dh and sigma are written too.

    Examples
    --------
    >>> result = demcompare.change("later.tif", "earlier.tif", zones="zones.gpkg", zone_field="name", years=5)
    >>> result.total.volume, result.total.volume_se, result.zones[0].mean_rate
    """
    return execute(_MeasuringChange(options))


class _MeasuringChange(StackWorkflow[Change]):
    options: ChangeOptions

    def __init__(self, options: ChangeOptions) -> None:
        self._rules, self._saved = parse_rules(options.require, has_classes=False), saved_correction(options)
        if not options.coregister and options.further_terms:
            raise InputError(
                f"There is no {' or '.join(options.further_terms)} without the co-registration. Leave out "
                "--no-coregister.",
                code="bad-option",
            )
        self._density = Density.parse(options.density)
        pair = Aligned.pair(options.later, options.earlier, options)
        super().__init__(_ACTIVITY, options, pair, options.max_dh)
        if self._saved:
            shifted(pair[DEM], self._saved)  # Refuses one that does not suit the DEM.
        self._ground, opened = Ground.open(options, pair)
        self.inputs += opened
        self._outlines, self._zones = self._ground.outlines, self._ground.zones_on(pair.grid)
        self._correction: Correction | None = None
        self._before: Sketch | None = None
        if options.coregister or self._saved:
            sampling = planned_sampling(pair, Terms.of(options))
            self.steps.append(Step("estimating the correction", self._correct, sampling))
        self.steps.append(Step("looking at the stable ground", self._model_the_errors))
        self.writes = [*ZONE_FILES]
        self._rasters = self.plan_rasters(RASTERS if options.rasters else (), options.raster_format, pair.grid)
        self._plan_passes()
        if not options.rasters:
            self.lacks("rasters to write", "raster_format")
        if options.systematic != "smooth":
            self.lacks("--systematic smooth", "smoothing")

    def _plan_passes(self) -> None:
        options = self.options
        self._outliers: Outliers | None = None
        self._screened = Once(Screening.name, lambda _: [self._screening], Screening.halo)
        if options.outliers:
            # A blunder is judged against its whole zone, so none can be left out before each zone has been seen.
            self.steps.append(self._part_pass("Looking for blunders", self._in_zones, self._screened))
            self.steps.append(Step("fitting each zone's trend", self._leave_out_outliers))
        self.steps.append(self.sweep(_ACTIVITY, self._riders))
        self._beyond = Once(HeightsBeyond.name, self._heights_beyond)
        if self._outlines and options.fill in ("elevation", "region") and not self._beyond_the_overlap().empty:
            step = self._part_pass("Reading the voids' heights", self._beyond_the_overlap, self._beyond)
            self.steps.append(replace(step, passes=[step.passes[0].model_copy(update={"whole": False})]))

    def _part_pass(self, activity: str, stack: Callable[[], Stack], rider: Rider) -> Step:
        def runner(engine: Engine) -> PassRunner:
            return PassRunner(engine, stack(), self.options.chunk, self.variant)

        return sweep(activity, self.options, stack, lambda _: [rider], runner)

    def _in_zones(self) -> Stack:
        return in_zones(self.aligned.stack, self._zones)

    def _beyond_the_overlap(self) -> Stack:
        assert self._outlines is not None
        return beyond_the_overlap(self.aligned, self._outlines, all_zones=self.options.fill == "region")

    def _heights_beyond(self, runner: PassRunner) -> list[HeightsBeyond]:
        dz = self._correction.dz if self._correction else 0.0
        return [HeightsBeyond(CellAreas.of(runner.stack.grid), self._band_step, dz)]

    def _leave_out_outliers(self, run: Run) -> None:
        self._outliers = Outliers.of(self._in_zones(), self._screening, self._screened.summary)

    def _stable_sample(self, engine: Engine, max_dh: float | None) -> StableSample:
        return self._large_enough(StableSample.read(self._ground.only_stable(self.aligned.stack), engine, max_dh))

    def _large_enough(self, sample: StableSample | None) -> StableSample:
        if sample is None or sample.is_too_small:
            cause = "The zones may cover it all: give unchanged ground with --stable, or wider models."
            if self.options.stable or self._outlines is None:
                cause = "Check --stable, the masks, --max-dh and the voids."
            raise InputError(
                f"Only {0 if sample is None else sample.known.sum()} stable cells were found that are valid in both "
                f"models, and telling change from error takes {LEAST_STABLE_CELLS}. {cause} {self.aligned.extents}"
            )
        return sample

    def _first_sample(self, engine: Engine, max_dh: float | None) -> StableSample:
        if first := self._ground.first_look(self.aligned.stack, engine, max_dh):
            self._ground, self._roundings = first.ground, [*first.roundings.values()]
        return self._large_enough(first.sample if first else None)

    def _apply(self, correction: Correction) -> None:
        self._correction = self.variant = correction
        self.aligned = corrected(self.delivered, {DEM: correction}, unchanged=REFERENCE)

    def _correct(self, run: Run) -> None:
        self._before = Sketch.exact(self._first_sample(run.engine, None).errors)
        terms = Terms.of(self.options)
        self._apply(self._saved or estimate_correction(self.aligned, terms, run.engine, self._ground.only_stable))

    def _model_the_errors(self, run: Run) -> None:
        options = self.options
        sample = (self._stable_sample if self._correction else self._first_sample)(run.engine, self.max_dh)
        curvatures = sample.terrain.curvature[sample.known]
        rounding = math.sqrt(sum(rounding.variance for rounding in self._roundings))
        sigmas = Sigmas(fit_spread(sample.errors - np.median(sample.errors), sample.slopes, curvatures, rounding))
        sigma = sigmas.of(sample.terrain)
        if self._correction and not self._saved:
            # The fit sits on the peak of dh, with its own interpolation. A volume needs a mean of 0 on the final grid.
            offset = robust_mean(sample.errors, sigma[sample.known])
            self._apply(self._correction.model_copy(update={"dz": self._correction.dz - offset}))
            sample = replace(sample, dh=sample.dh - offset)
        stack = self.aligned.stack
        self._sample, self._zones = sample, self._outlines.on(stack.grid) if self._outlines else None
        self._band_step = band_step(sample.heights, len(self._outlines.names) if self._outlines else 1)
        sums = ZoneSums(
            square_levels(self._zones, stack.grid, stack.covered_cells),
            CellAreas.of(stack.grid),
            steep=max(1.2 * float(np.quantile(np.nan_to_num(sample.slopes), 0.99)), 0.05),
            fills=options.fill is not None,
            band_step=self._band_step,
        )
        strides = sample_strides(self._zones, stack.grid, stack.covered_cells)
        self._screening = Screening(
            Limits.of(stack.grid, float(np.quantile(sigma[sample.known], 0.9))), strides, self.max_dh
        )
        # Where the whole overlap stands in for stable ground, its patterns are the change that is measured.
        bias = RemainingBias()
        if options.stable or self._zones:
            bias = replace(RemainingBias.of(sample, sigma), with_terrain=bool(removed_terms(self._correction)))
        centre = bias.offset if bias.groups else float(np.median(sample.errors))
        squares = StableSquares.of(centre, sample.share * stack.covered_cells)
        self._measuring = Measuring(ChangedCells(sigmas, self.max_dh), sums, squares, bias, options.report)

    def stack(self) -> Stack:
        stack = self._ground.layered(self.aligned.stack, self._zones)
        if self._zones and stack.confined_to:
            other = stack[DEM if stack.confined_to == REFERENCE else REFERENCE]
            stack = replace(stack, layers={**stack.layers, UNCONFINED: other})
        return self._outliers.left_out_of(stack) if self._outliers else stack

    def _riders(self, run: Run | None) -> list[Rider]:
        stack, centre = self.aligned.stack, centre_of(self._sample.errors) if run else 0.0
        stable = Difference(stack.grid, stack.covered_cells, within=StableCells(), max_dh=self.max_dh, centre=centre)
        analysis = terrain.Terrain() if any(rule.slopes for rule in self._rules) else terrain.Overall()
        self._errors = Measurement([analysis], stable, stack.covered_cells, False, centred=True)
        self._sums = Once("zones and variogram", lambda _: [self._measuring], HALO)
        cells = sampled_cells(self._correction)
        self._naming = Naming(self.aligned, stack, self._correction, self.max_dh, StableCells(), cells)
        riders = [self._errors, self._sums, self._naming, *([] if self.options.outliers else [self._screened])]
        if not self._rasters or (run is not None and run.folder is None):
            return riders

        def rasters(runner: PassRunner) -> list[Writing]:
            assert run is not None
            derived = self._measuring.cells.rasters(stack.grid).values()
            return [
                raster.writing(run.outputs.raster(name)) for raster, name in zip(derived, self._rasters, strict=True)
            ]

        edge = forms.form_of(self._rasters[0]).edge_for(content_of(RASTERS[0], stack.grid))
        return [*riders, Once(" and ".join(self._rasters), rasters, writes=edge)]

    def finish(self, run: Run) -> Change:
        run.engine.progress.note("fitting the variogram")
        options, grid, summary, measuring = self.options, self.aligned.grid, self._sums.summary, self._measuring
        correction, stable, sample = self._correction, self._errors.measured(), self._sample
        assert stable is not None
        spread, sigma = measuring.cells.sigmas.model, measuring.cells.sigmas.of(sample.terrain)
        rounding = spread.rounding / float(np.median(sigma[sample.known]))
        semivariances = measuring.stable.semivariances(summary, rounding)
        coarsest = max(self._roundings, key=lambda rounding: (rounding.step, -rounding.terrace))
        model = fit_errors(semivariances, grid, rounding, coarsest.terrace)
        fitted = FittedTerms.of(None if self._saved else correction, grid, sample, sigma, model)
        terms = FittedTerms.stored(self._saved) if self._saved else fitted
        volumes = Volumes.of(measuring.zones, summary, self._zones, self._beyond.summary.get("bands"))
        volumes = volumes.with_fill(options.fill, central_cell_size(grid)) if options.fill else volumes
        error_of_mean = math.sqrt(fitted.covariance[0, 0])
        bias = measuring.bias.with_clear_offset(error_of_mean if self._saved or not correction else math.inf)
        areas = volumes.sums["valid_area"]
        biases, removed = bias.in_zones(summary, areas, volumes.sums["valid_cells"]), np.zeros(len(areas))
        if options.stable or self._zones:
            biases, removed = with_terms(
                biases, volumes, bias.terrain_of_zones(summary, areas), self._naming, correction
            )
        figures = volumes.figures(model, grid, correction, terms, removed, biases.variances)
        *zones, total = zone_rows(self._outlines.names if self._outlines else (), figures, options.years, self._density)
        overall = Statistics(**describe(stable.overall))
        before = Statistics(**describe(self._before)) if self._before else None
        voided = int(summary["outliers"].counts[0]) if "outliers" in summary else 0
        within, beyond = summary["stable"].counts.tolist()
        outcomes = [
            rule.judge_statistics(
                Statistics(**describe(terrain.sketch_of(stable.groups, rule.slopes))) if rule.slopes else overall
            )
            for rule in self._rules
        ]
        drawing = drawing_of(summary, grid, self._zones)
        drawing.arrays[HYPSOMETRY] = hypsometry(volumes.bands, volumes.areas[volumes.zones])
        result = Change(
            format=correction.format if correction else 1,
            settings=describe_settings(options),
            warnings=self.aligned.findings(self.checked, {DEM: overall}, before),
            zones=zones or [total.model_copy(update={"name": "overlap"})],
            total=total,
            stable=StableGround(
                source="given" if options.stable else "outside the zones" if zones else "the whole overlap",
                cells=overall.n,
                outlier_share=beyond / max(within + beyond, 1),
                plateau_cells=int(summary["plateaus"].counts[0]),
                histogram=histogram(stable.overall.distribution),
                histogram_before=histogram(self._before.distribution) if self._before else None,
            ),
            overall=overall,
            correction=correction,
            before=before,
            biases=self._naming.biases(drawing if options.report else None),
            outliers=self._outliers.stored(voided) if self._outliers else None,
            error_model=describe_errors(spread, model, semivariances),
            **self.aligned.describe_pair(),
            **verdict(outcomes),
        )
        sampled = Statistics(**describe(Sketch.exact(sample.errors))) if before else overall
        result.warnings.extend(about_correction(correction, before, sampled, rotation=options.rotation))
        result.warnings.extend(about_stable_ground(result, volumes, measuring.stable.whole(summary), error_of_mean))
        result.warnings.extend(about_biases(result, biases, self._naming.diagnosis) + about_zones(result, volumes))
        if not options.outliers:
            suspects = Outliers.of(self._in_zones(), self._screening, screened := self._screened.summary)
            result.warnings.extend(about_blunders(result, suspects.at_stake(run.engine, screened, len(volumes.areas))))
        result._outlines, result._drawing = geometries(self._zones, grid), drawing
        return result
