"""The passes over the points.

The calling process streams the file, a batch at a time. The workers look up the DEM at those points, and then
summarise their errors with the analyses that cells go through. These are two steps because a sketch needs its centre
first, and the first points of each class supply it. While the points are few, their errors are also kept, and every
figure is exact without a further pass.
"""

from __future__ import annotations

import json
from collections.abc import Container, Iterator
from dataclasses import replace

import numpy as np

from demcompare.analyses import classes
from demcompare.analyses.context import Context
from demcompare.analyses.fine_map import chosen_squares
from demcompare.analyses.measurement import Measurement
from demcompare.analyses.plugin import Measured, Summarising, analyses_of
from demcompare.analyses.points import PointErrors
from demcompare.analyses.regions import ChosenMapCells, MapCells
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.partial_results import PartialResults
from demcompare.engine.plan import PlannedPass
from demcompare.engine.riders import pass_name, planned_passes
from demcompare.errors import InputError
from demcompare.geo.squares import Squares
from demcompare.inputs.groupings import quantiles_of
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.stats.sketch import Sketch, centre_of
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.workflows.points.listing import worst_points
from demcompare.workflows.points.options import PointsOptions
from demcompare.workflows.points.residuals import RESIDUAL_EDGES, STATUSES, PointSurvey, Residuals, residual_class
from demcompare.workflows.points.result import PointAccuracy, WorstPoint
from demcompare.workflows.points.tracks import Tracks

READING, MOST_HELD = "Reading points", 1 << 20
_SAMPLE = 20_000
_MOST_INDEPENDENT = 5000
_IN_A_TASK = 1 << 18
_MOST_IN_FINE_MAPS, _MOST_SQUARES_OF_CLOUDS = 10_000_000, 40_000


def _summarise(errors: PointErrors, cache: ChunkCache, step: Summarising) -> Summary:
    running = step.start()
    running.add_points(errors)
    return running.summary()


def _chosen_squares(survey: PointSurvey, options: PointsOptions) -> Squares | None:
    """Points come in any order, so every square keeps its sketch until the end."""
    squares = chosen_squares(survey.scene.grid, options.map_cell)
    if squares and survey.source.records > _MOST_IN_FINE_MAPS and squares.grid.cells > _MOST_SQUARES_OF_CLOUDS:
        raise InputError(
            f"--map-cell {options.map_cell:g} gives {squares.grid.cells:,} squares. For over {_MOST_IN_FINE_MAPS:,} "
            f"points, the most is {_MOST_SQUARES_OF_CLOUDS:,}. Give more metres."
        )
    return squares


class PointPasses:
    def __init__(self, survey: PointSurvey, options: PointsOptions) -> None:
        self._survey, self._options = survey, options
        self.statuses = np.zeros(len(STATUSES), np.int64)
        self.residual_classes = np.zeros(len(RESIDUAL_EDGES) + 1, np.int64)
        self.untagged = self.within_spec = 0
        self.sample: PointErrors | None = None
        self._lots = np.empty(0)
        self.tracks, self.batches, self.worst = Tracks(), 0, list[WorstPoint]()
        self._held: list[PointErrors] = []
        self._summary: Summary = {}
        context = Context(
            survey.scene.grid,
            survey.scene.covered_cells,
            map_squares=_chosen_squares(survey, options),
            of_points=True,
            has_classes=True,
            groupings=survey.layers.groupings,
            quantiles=quantiles_of(options),
        )
        self._measurement = Measurement(
            analyses_of(PointAccuracy, MapCells, ChosenMapCells),
            context,
            survey.source.records,
            options.exact,
            options.sigma_spec,
        )

    @property
    def planned(self) -> list[PlannedPass]:
        records = self._survey.source.records
        return planned_passes(READING, [self._measurement], records)[: None if records > MOST_HELD else 1]

    def residuals(
        self, engine: Engine, name: str = READING, skipped: Container[int] = ()
    ) -> Iterator[Residuals | None]:
        """One pass, with None for each batch that is skipped."""
        engine.progress.begin(name)
        read = 0
        for batch in self._survey.batches(engine, skipped):
            yield None if batch is None else self._survey.residuals(batch, engine, self._options)
            read += len(batch.x) + batch.passed_over + batch.outside if batch else 0
            engine.progress.count(read)

    def save(self, partial: PartialResults, fingerprint: str) -> None:
        """What the first pass has so far. Points that are few enough to hold are not worth it."""
        if self._held or self.sample is None:
            return
        context, tracks = self._measurement.context, self.tracks
        state = {
            "counts": [
                self.batches,
                self.untagged,
                self.within_spec,
                self.statuses.tolist(),
                self.residual_classes.tolist(),
            ],
            "centres": [context.centre, list(context.group_centres.items()), tracks.centre],
            "worst": [each.to_dict() for each in self.worst],
            "names": [self._survey.labels, tracks.numbers],
        }
        drawn = np.column_stack([self._lots, *vars(self.sample).values()])
        summaries = {"points": self._summary, **tracks.summaries}
        summary = {f"{kind}:{name}": tally for kind, each in summaries.items() for name, tally in each.items()}
        summary["state"] = Tally.dense(np.frombuffer(json.dumps(state).encode(), np.uint8))
        partial.save(
            READING, fingerprint, np.ones(1, bool), summary | {"sample": Tally.dense(np.ones(len(drawn)), drawn)}
        )

    def restore(self, partial: PartialResults, fingerprint: str) -> None:
        if not (summary := partial.load(READING, fingerprint, 1)[1]):
            return
        state = json.loads(summary["state"].counts.astype(np.uint8).tobytes())
        self.batches, self.untagged, self.within_spec, self.statuses[:], self.residual_classes[:] = state["counts"]
        centre, group_centres, self.tracks.centre = state["centres"]
        labels, self.tracks.numbers = state["names"]
        self.worst = [WorstPoint(**each) for each in state["worst"]]
        self._survey.restore_labels(labels or ())
        drawn = np.ascontiguousarray(summary["sample"].sums.T)
        self._lots, columns, rows, dh, groups, tangents, numbers = drawn[:7]
        self.sample = PointErrors(
            columns, rows, dh, groups.astype(np.uint16), tangents.astype(np.float32), numbers, drawn[7:].T
        )
        vegetated = classes.numbers_of(self._options.vegetated, self._survey.labels)
        changes = {"centre": centre, "group_centres": dict(group_centres), "vegetated": vegetated}
        self._measurement.context = replace(self._measurement.context, **changes)
        for kind, each in {"points": self._summary, **self.tracks.summaries}.items():
            each.update(
                {name.partition(":")[2]: tally for name, tally in summary.items() if name.startswith(f"{kind}:")}
            )

    def add(self, residuals: Residuals, engine: Engine) -> None:
        """A batch of the first pass."""
        self.batches += 1
        self.worst = worst_points(self.worst, residuals, self._survey.scene.grid, int(self.statuses.sum()))
        self.statuses += np.bincount(residuals.status, minlength=len(STATUSES))
        self.statuses[STATUSES.index("outside")] += residuals.batch.outside
        self.tracks.add(residuals, hold=self.statuses[0] <= MOST_HELD)
        self.untagged += int(residuals.probes.untagged.sum())
        if not len((errors := residuals.errors()).dh):
            return
        self.residual_classes += np.bincount(residual_class(errors.dh), minlength=len(self.residual_classes))
        context = self._measurement.context = self._centred_for(errors)
        on_open_ground = errors.dh[~np.isin(errors.classes, context.vegetated or ())]
        self.within_spec += int((np.abs(on_open_ground) < (self._options.sigma_spec or 0)).sum())
        self._draw(errors)
        self._held = [*self._held, errors] if self.statuses[0] <= MOST_HELD else []
        self._summary = merge(self._summary, self._summarised(errors, engine))

    def _summarised(self, errors: PointErrors, engine: Engine) -> Summary:
        (step,), starts = self._measurement.next_steps(), range(0, len(errors.dh), _IN_A_TASK)
        parts = (errors.only(slice(start, start + _IN_A_TASK)) for start in starts)
        return merge(*engine.map(None, [Work(_summarise, part, (step,)) for part in parts]))

    def _draw(self, errors: PointErrors) -> None:
        """The points with the lowest random lots are an even sample of all so far."""
        lots = np.random.default_rng(self.batches - 1).random(len(errors.dh))
        low = lots < (self._lots.max() if len(self._lots) == _SAMPLE else 1)
        pool = PointErrors.joined([*filter(None, [self.sample]), errors.only(low)])
        lots = np.append(self._lots, lots[low])
        kept = np.sort(np.argpartition(lots, min(_SAMPLE, len(lots)) - 1)[:_SAMPLE])
        self.sample, self._lots = pool.only(kept), lots[kept]

    @property
    def _grouping_names(self) -> list[str]:
        return [classes.CLASS, *(each.name for each in self._survey.layers.groupings)]

    def _centred_for(self, errors: PointErrors) -> Context:
        context = self._measurement.context
        centres = dict(context.group_centres)
        for name, numbers in zip(self._grouping_names, [errors.classes, *errors.numbers.T], strict=True):
            new = ~np.isin(numbers, classes.numbers_among(centres, name)) & ~np.isnan(numbers)
            centres |= classes.centres_of(name, numbers[new], errors.dh[new])
        return replace(
            context,
            centre=context.centre if self._summary else centre_of(errors.dh),
            group_centres=centres,
            vegetated=classes.numbers_of(self._options.vegetated, self._survey.labels),
        )

    def finish(self, engine: Engine) -> Measured:
        """After the first pass. Exact quantiles of a large cloud take more of them."""
        measurement, names = self._measurement, [READING]
        if self._held:
            return self._exact(PointErrors.joined(self._held), measurement.context)
        measurement.receive(self._summary)
        while steps := measurement.next_steps():
            names.append(pass_name(READING, steps[0].name, names))
            summary: Summary = {}
            for residuals in filter(None, self.residuals(engine, names[-1])):
                summary = merge(summary, self._summarised(residuals.errors(), engine))
            measurement.receive(summary)
        measured = measurement.measured(self._survey.labels)
        assert measured is not None
        return measured

    def _exact(self, errors: PointErrors, context: Context) -> Measured:
        overall = Sketch.exact(errors.dh)
        assert overall is not None
        numbers = classes.named_numbers(
            classes.numbers_among(context.group_centres, classes.CLASS), self._survey.labels
        )
        by_class = {label: errors.sketch(errors.classes == number) for label, number in numbers.items()}
        vegetated = np.isin(errors.classes, list(context.vegetated or ()))
        cover = errors.sketch(~vegetated), errors.sketch(vegetated)
        sparse = not (self._survey.source.is_cloud or self._survey.source.parts) and len(errors.dh) <= _MOST_INDEPENDENT
        grouped = {
            name: {
                each: sketch
                for each in classes.numbers_among(context.group_centres, name)
                if (sketch := errors.sketch(own == each))
            }
            for name, own in zip(self._grouping_names[1:], errors.numbers.T, strict=True)
        }
        independent, labels = errors.dh if sparse else None, self._survey.labels
        return Measured(
            context, self._summary, overall, errors.of_groups, by_class, cover, True, independent, grouped, labels
        )
