"""Rates and volumes from many surveys of one place."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from demcompare.align.stack import Readable, Stack
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.passes import Writing
from demcompare.engine.plan import PlannedPass
from demcompare.engine.riders import Once, PassRunner, Rider
from demcompare.errors import InputError
from demcompare.geo.ground import CellAreas
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.settings import describe_settings
from demcompare.io.output import forms
from demcompare.lifecycle import StackWorkflow, execute, public
from demcompare.registration.applying import corrected
from demcompare.registration.coregistration import planned_sampling
from demcompare.registration.correction import Correction
from demcompare.registration.fit import Terms
from demcompare.registration.sample import EDGE
from demcompare.results.dry_run import DryRun
from demcompare.steps import Run, Step, sweep
from demcompare.workflows.change.blocks import HALO, Sigmas
from demcompare.workflows.change.ground import Ground, in_zones
from demcompare.workflows.change.mass import Density
from demcompare.workflows.change.measuring import ZoneSums, drawing_of, square_levels
from demcompare.workflows.change.outlines import geometries
from demcompare.workflows.change.result import ZONE_FILES, CorrelatedError
from demcompare.workflows.change.stable_ground import StableSquares
from demcompare.workflows.change.volumes import Volumes
from demcompare.workflows.series import report  # noqa: F401 - registers the result's report
from demcompare.workflows.series.blunders import ScreeningSurveys
from demcompare.workflows.series.cells import RASTERS, CellRates, block_edge, content_of, placed
from demcompare.workflows.series.errors import SurveyErrors
from demcompare.workflows.series.measuring import Measuring
from demcompare.workflows.series.network import Network, usual_pairs, with_terms
from demcompare.workflows.series.options import SeriesOptions
from demcompare.workflows.series.pairs import ALIGNING, FEWEST_WINDOWS, SAVED_PAIRS, Pairs, saved_pairs
from demcompare.workflows.series.result import VOLUMES, AlignedPair, Epoch, Series, ZoneRate, read_series
from demcompare.workflows.series.surveys import labels, open_surveys
from demcompare.workflows.series.terrain_bias import biases_in_zones
from demcompare.workflows.series.warnings import (
    Misfits,
    about_copies,
    about_stable_ground,
    about_surveys,
    about_zones,
    once_each,
)
from demcompare.workflows.series.zones import Fitting, ZoneErrors, ZoneFigures

_ACTIVITY = "Fitting rates"
_SQUARES_OF_ALL_SURVEYS, _LEAST_SQUARES = 140_000, 3000


@public(SeriesOptions)
def series(options: SeriesOptions) -> Series | DryRun:
    """Measure each cell's and each zone's rate of change, and each zone's volume by date, with standard errors.

    The surveys are aligned in pairs on stable ground, and the shifts adjusted as one network with the earliest held
    fixed. Each survey is weighted by its own noise. A cell needs three dates for a rate.

    Returns
    -------
    Series
        Its attributes mirror metrics.json. With `output`, volumes.csv and the rasters of the rates are written too.

    Examples
    --------
    >>> result = demcompare.series("surveys", zones="zones.gpkg", zone_field="name")
    >>> result.total.volume_rate, result.total.volume_rate_se, result.zones[0].volumes[-1].volume
    """
    return execute(_FittingRates(options))


class _FittingRates(StackWorkflow[Series]):
    options: SeriesOptions

    def __init__(self, options: SeriesOptions) -> None:
        self._fits = options.coregister and options.correction is None
        if options.further_terms and not self._fits:
            flag = "--no-coregister" if options.correction is None else "--correction"
            raise InputError(
                f"There is no {' or '.join(options.further_terms)} without the co-registration. Leave out {flag}.",
                code="bad-option",
            )
        self._density, self._terms = Density.parse(options.density), Terms.of(options)
        self._surveys, aligned = open_surveys(options)
        super().__init__(_ACTIVITY, replace(options, chunk=options.chunk or block_edge(len(self._surveys))), aligned)
        self._ground, opened = Ground.open(options, aligned)
        self.inputs += opened
        self._zones, self._corrections = self._ground.zones_on(aligned.grid), self._saved_corrections()
        self._previous = self.folder if options.previous is None else read_series(options.previous, "--previous")[0]
        self._outliers: Mapping[str, Readable] = {}
        self.writes = [*ZONE_FILES[:2], VOLUMES, SAVED_PAIRS]
        self._rasters = self.plan_rasters(RASTERS if options.rasters else (), options.raster_format, aligned.grid)
        self.steps.append(Step(ALIGNING.lower(), self._align, self._planned_alignment()))
        if options.outliers:
            self._plan_screening()
        self.steps.append(self.sweep(_ACTIVITY, self._riders))
        if not options.rasters:
            self.lacks("rasters to write", "raster_format")
        if options.systematic != "smooth":
            self.lacks("--systematic smooth", "smoothing")

    def _saved_corrections(self) -> dict[int, Correction]:
        if (given := self.options.correction) is None:
            return {}
        stored = given if isinstance(given, Series) else read_series(given, "--correction")[1]
        by_date = {epoch.date: epoch.correction for epoch in stored.epochs}
        if lacking := [number for number, survey in enumerate(self._surveys) if survey.date not in by_date]:
            raise InputError(
                f"The series given as --correction has no survey with the date of {labels(self._surveys, lacking)}. "
                "Give it as --previous instead, and only the new pairs are aligned.",
                code="bad-option",
            )
        return {number: own for number, survey in enumerate(self._surveys) if (own := by_date[survey.date])}

    @property
    def _by_date(self) -> dict[str, Correction]:
        return {self._surveys[number].date: correction for number, correction in self._corrections.items()}

    def _planned_alignment(self) -> list[PlannedPass]:
        pairs = len(usual_pairs(self._surveys))
        cells = pairs * min(FEWEST_WINDOWS * EDGE**2, self.delivered.grid.cells)
        network = PlannedPass(name=ALIGNING, riders=[f"{pairs} pairs"], cells=cells, whole=False)
        return [*planned_sampling(self.delivered, self._terms) * (len(self._surveys) - 1), network]

    def _align(self, run: Run) -> None:
        with saved_pairs(run, self._previous) as (saved, keeping):
            pairs = Pairs(self._surveys, self.delivered, self._ground, run.engine, saved, keeping)
            known = self._corrections if self._terms == Terms() else with_terms(pairs, self._terms)
            self._network = network = Network.measure(pairs, Terms() if self._fits else None, known)
        self._adjusted, self._reused = network.adjusted(), pairs.reused
        if self._fits:
            self._corrections = network.corrections(self._adjusted, known)
        dates, grid = [survey.date for survey in self._surveys], self.delivered.grid
        self.variant = self._by_date
        self.aligned, lifts = placed(self.delivered, self._by_date)
        self._ground = replace(self._ground, plateaus=network.plateaus)
        offsets = np.zeros(len(dates)) if self._fits else -self._adjusted.values[:, 2] + 0.0
        cells = CellRates(
            dates, network.noise_on_grid, network.own(network.of_pairs("bend")), offsets, lifts, Sigmas(network.spread)
        )
        covered = min(sum(surface.covered_cells for surface in self.aligned.stack.models.values()), grid.cells)
        stable_cells = np.median(network.of_pairs("stable_share")) * max(
            surface.covered_cells for surface in self.aligned.stack.models.values()
        )
        squares = StableSquares.of(0.0, stable_cells, max(_SQUARES_OF_ALL_SURVEYS // len(dates), _LEAST_SQUARES))
        # Each survey's variance is summed over the pairs of squares, so the squares are twice as wide as for one pair.
        levels = square_levels(self._zones, grid, covered) + 1
        sums = ZoneSums(levels, CellAreas.of(grid), steep=math.inf, fills=False, band_step=None)
        self._measuring = Measuring(cells, sums, squares, any(pair.bias for pair in network.pairs), self.options.report)

    def _plan_screening(self) -> None:
        def stack() -> Stack:
            aligned = corrected(self.delivered, self._by_date, self.delivered.base, self.delivered.grid)
            return in_zones(aligned.stack, self._zones)

        def screening() -> ScreeningSurveys:
            return ScreeningSurveys.of(self._measuring.cells, self._zones, self.aligned.stack)

        def runner(engine: Engine) -> PassRunner:
            return PassRunner(engine, stack(), self.options.chunk, self.variant)

        def leave_out(run: Run) -> None:
            self._outliers = screening().layers(stack(), rider.summary)

        rider = Once(ScreeningSurveys.name, lambda _: [screening()], ScreeningSurveys.halo)
        self.steps.append(sweep("Looking for blunders", self.options, stack, lambda _: [rider], runner))
        self.steps.append(Step("fitting each zone's trend", leave_out))

    def stack(self) -> Stack:
        stack = self._ground.layered(self.aligned.stack, self._zones)
        return replace(stack, layers={**stack.layers, **self._outliers})

    def _riders(self, run: Run | None) -> list[Rider]:
        self._sums = Once(Measuring.name, lambda _: [self._measuring], HALO)
        if not self._rasters or (run is not None and run.folder is None):
            return [self._sums]

        def rasters(runner: PassRunner) -> list[Writing]:
            assert run is not None
            derived = zip(self._measuring.cells.rasters(self.aligned.grid).values(), self._rasters, strict=True)
            return [raster.writing(run.outputs.raster(name)) for raster, name in derived]

        edge = forms.form_of(self._rasters[0]).edge_for(content_of("rate", self.aligned.grid))
        return [self._sums, Once(", ".join(self._rasters), rasters, writes=edge)]

    def finish(self, run: Run) -> Series:
        run.engine.progress.note("fitting the variograms")
        network, measuring, summary, grid = self._network, self._measuring, self._sums.summary, self.aligned.grid
        errors, volumes = (
            SurveyErrors.of(network, measuring, summary),
            Volumes.of(measuring.zones, summary, self._zones),
        )
        biases = biases_in_zones(
            network.links, [pair.bias for pair in network.pairs], summary, volumes.sums["valid_area"]
        )
        zone_errors = ZoneErrors.of(volumes, errors, measuring.cells.noise, self._fitting(), grid, biases)
        figures, misfits = ZoneFigures.of(zone_errors, measuring.cells), Misfits.of(network, self._adjusted, errors)
        *zones, total = self._rows(figures)
        dates = measuring.cells.dates
        links = zip(network.links, network.pairs, self._adjusted.gaps.tolist(), errors.domes, strict=True)
        result = Series(
            settings=describe_settings(self.options),
            warnings=once_each(self.aligned.findings(self.checked), self._surveys),
            grid=describe_grid(grid),
            epochs=[self._epoch(number, noise, errors, misfits) for number, noise in enumerate(network.noise)],
            zones=zones or [total.model_copy(update={"name": "all"})],
            total=total,
            pairs=[
                AlignedPair(
                    earlier=dates[one],
                    later=dates[other],
                    cells=pair.cells,
                    noise=pair.noise,
                    misclosure=gap,
                    pattern=rms,
                )
                for (one, other), pair, gap, rms in links
            ],
            spread=measuring.cells.factors.model,
        )
        result.warnings.extend(misfits.notices(result) + about_copies(network) + about_surveys(result, self._surveys))
        result.warnings.extend(about_stable_ground(result, self._surveys, errors, zone_errors))
        result.warnings.extend(about_zones(result, volumes, figures))
        result._outlines, result._drawing = geometries(self._zones, grid), drawing_of(summary, grid, self._zones)
        if self._reused and self.options.report:
            # Not in metrics.json, which the same run always gives alike.
            result._drawing.arrays["reused"] = np.array(self._reused)
        return result

    def _fitting(self) -> Fitting:
        kinds = {term.kind for correction in self._corrections.values() for term in correction.all_terms}
        degree = 2 if "dome" in kinds else 1 if "tilt" in kinds else 0
        gradient = np.average(self._network.of_pairs("gradient"), axis=0, weights=self._network.of_pairs("cells"))
        return Fitting(degree if self._corrections else None, self._adjusted.shift_errors, gradient)

    def _epoch(self, number: int, noise: float, errors: SurveyErrors, misfits: Misfits) -> Epoch:
        survey, correction, cells = self._surveys[number], self._corrections.get(number), self._measuring.cells
        counts, model = self._sums.summary["coverage"].counts, errors.models[number]
        return Epoch(
            name=survey.name,
            date=survey.date,
            **{axis: getattr(correction, axis, 0.0) for axis in ("dx", "dy", "dz")},
            noise=noise,
            noise_on_grid=cells.noise[number],
            coverage=counts[number] / counts[-1],
            fits=number not in misfits.surveys,
            offset=cells.offsets[number],
            bend=cells.bends[number],
            nugget=model.nugget,
            ranges=[
                CorrelatedError(shape=one.shape, range=one.range, variance=share) for one, share in model.structures
            ],
            correction=correction,
            input=self.delivered.describe(survey.date).model_copy(
                update={"resampling": self.aligned.stack[survey.date].method}
            ),
        )

    def _rows(self, figures: ZoneFigures) -> list[ZoneRate]:
        """A row for each zone, and a last for their union."""
        of_zones, of_dates = dict(figures.of_zones), dict(figures.of_dates)
        if self._density:
            masses = self._density.masses
            of_zones["mass_rate"], of_zones["mass_rate_se"] = masses(
                of_zones["volume_rate"], of_zones["volume_rate_se"]
            )
            of_dates["mass"], of_dates["mass_se"] = masses(of_dates["volume"], of_dates["volume_se"])

        def rows(columns: Mapping[str, Array]) -> list[dict[str, object]]:
            table = np.column_stack([values.ravel() for values in columns.values()])
            return [dict(zip(columns, row, strict=True)) for row in table.tolist()]

        names, entries = (
            [*(self._ground.outlines.names if self._ground.outlines else ()), "total"],
            iter(rows(of_dates)),
        )
        return [
            ZoneRate.model_validate(
                row | {"name": name, "volumes": [next(entries) | {"date": survey.date} for survey in self._surveys]}
            )
            for name, row in zip(names, rows(of_zones), strict=True)
        ]
