"""The riders of an assessment against points.

Errors are summarised by the analyses that cells go through. While the points are few, their errors are kept instead,
and every figure is exact without a further pass.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.layers import ClassValue
from demcompare.analyses import classes
from demcompare.analyses.breakdown import ByGroups
from demcompare.analyses.difference import Difference, PointErrors
from demcompare.analyses.measurement import Exact, Measurement
from demcompare.analyses.plugin import ErrorAnalysis, Measured, analyses_of
from demcompare.analyses.regions import ChosenMapCells, MapCells, chosen_squares
from demcompare.arrays import Array
from demcompare.engine.plan import PlannedPass
from demcompare.engine.riders import Once, PassRunner, Rider, planned_passes
from demcompare.errors import InputError
from demcompare.geo.squares import Squares
from demcompare.inputs.groupings import quantiles_of
from demcompare.options.groups import Assessing
from demcompare.stats.sketch import Sketch, centre_of, keys_of
from demcompare.stats.tally import Rows, Summary, Tally
from demcompare.workflows.points.holding import Holding, Sketching, rows_in
from demcompare.workflows.points.listing import worst_rows
from demcompare.workflows.points.partitions import PartitionRunner, PointAnalysis, PointBlock
from demcompare.workflows.points.residuals import RESIDUAL_EDGES, STATUSES, residual_class
from demcompare.workflows.points.result import PointAccuracy
from demcompare.workflows.points.survey import PointSurvey, readings_of
from demcompare.workflows.points.tracks import ByTrack, track_names

READING, MOST_HELD = "Reading points", 1 << 20
_MOST_INDEPENDENT = 5000
_MOST_IN_FINE_MAPS, _MOST_SQUARES_OF_CLOUDS = 10_000_000, 40_000


def _errors(block: PointBlock) -> tuple[Array, list[Array]]:
    """The table of the errors, with the columns of `PointErrors`."""
    residuals, tracks = block.residuals[0], block.batch.tracks
    probes, tracks = residuals.probes, np.zeros(len(residuals.dh)) if tracks is None else block.track_keys(tracks)
    columns = [residuals.columns, residuals.rows, residuals.dh, probes.groups, probes.tangents, residuals.classes]
    return residuals.used, [*columns, tracks, *residuals.numbers.T]


def _account(block: PointBlock, vegetated: Sequence[object], sigma_spec: float | None) -> Summary:
    """The counts and rows that need no centre, and so are complete after the first pass."""
    residuals = block.residuals[0]
    dh, of_vegetation = residuals.dh[residuals.used], classes.vegetated_numbers(vegetated, block.labels) or ()
    within_spec = (np.abs(dh) < (sigma_spec or 0)) & ~np.isin(residuals.classes[residuals.used], of_vegetation)
    return {
        "statuses": Tally.dense(residuals.counts()),
        "residual classes": Tally.dense(np.bincount(residual_class(dh), minlength=len(RESIDUAL_EDGES) + 1)),
        "within spec": Tally.dense(np.array([within_spec.sum()])),
        "worst": worst_rows(block),
        "readings": readings_of(block),
        "track names": track_names(block),
    }


def _summarised(analyses: Sequence[ErrorAnalysis], errors: PointErrors, vegetated: tuple[float, ...] | None) -> Summary:
    """`vegetated` are the numbers of those classes, which for names in a column are known only once they are met."""
    difference, summary = analyses[0].difference, Summary()
    keys = keys_of(offsets := errors.dh - difference.centre)
    for analysis in analyses:
        if isinstance(analysis, classes.ByClass):
            analysis = classes.ByClass(True, vegetated).of(difference)
        running = analysis.start()
        running.add_points(errors, offsets, keys)
        summary |= running.summary()
    return summary


def _analyse(block: PointBlock, analyses: Sequence[ErrorAnalysis], vegetated: Sequence[object]) -> Summary:
    points, columns = _errors(block)
    if not len(points):
        return {}
    errors = PointErrors.of([column[points] for column in columns])
    of_vegetation = classes.vegetated_numbers(vegetated, block.labels)
    # A later batch may be the first to meet the class VVA.
    return _summarised(analyses, errors, of_vegetation if block.batch.classes is None else of_vegetation or ())


@dataclass
class _Measuring(Rider):
    """A `Measurement` as a rider of points."""

    measurement: Measurement
    vegetated: Sequence[object]

    def next_analyses(self, runner: PassRunner) -> list[PointAnalysis]:
        analyses = self.measurement.next_analyses(runner)
        return [PointAnalysis(analyses[0].purpose, _analyse, (analyses, self.vegetated))] if analyses else []

    def receive(self, summary: Summary) -> None:
        self.measurement.receive(summary)


def _chosen_squares(survey: PointSurvey, metres: float | None) -> Squares | None:
    """Points come in any order, so every square keeps its sketch until the end."""
    squares = chosen_squares(survey.stack.grid, metres)
    many = survey.source.expected_records > _MOST_IN_FINE_MAPS
    if squares and many and squares.grid.cells > _MOST_SQUARES_OF_CLOUDS:
        raise InputError(
            f"--map-cell {metres:g} gives {squares.grid.cells:,} squares. For over {_MOST_IN_FINE_MAPS:,} "
            f"points, the most is {_MOST_SQUARES_OF_CLOUDS:,}. Give more metres."
        )
    return squares


class PointPasses:
    """Plans the passes and makes them. Afterwards it has what they gathered."""

    def __init__(self, survey: PointSurvey, options: Assessing) -> None:
        self._survey, self._vegetated = survey, options.vegetated
        stack, chosen = survey.stack, _chosen_squares(survey, options.map_cell)
        analyses = analyses_of(
            PointAccuracy,
            classes.ByClass(has_classes=True),
            ByGroups(survey.lookup.groupings, quantiles_of(options)),
            MapCells.usual(stack.grid, stack.covered_cells, drawn=not chosen, halved_from=math.inf),
            *([ChosenMapCells(chosen)] if chosen else []),
            *([ByTrack()] if survey.source.is_altimetry else []),
        )
        difference, records = Difference(stack.grid, stack.covered_cells), survey.source.expected_records
        self._measurement = Measurement(analyses, difference, records, options.exact, options.sigma_spec, centred=True)
        self._errors = Holding(Exact.name, _errors, MOST_HELD, sampled=True)
        account = PointAnalysis("account", _account, (options.vegetated, options.sigma_spec))
        self._account = Once("account", lambda _: [account])

    def planned(self, *more: Rider) -> list[PlannedPass]:
        passes = planned_passes(READING, [self._measurement, *more], self._survey.planned_records)
        return passes if self._survey.source.expected_records > MOST_HELD else passes[:1]

    def make(self, runner: PartitionRunner, *more: Rider) -> None:
        def measuring(sample: Rows) -> _Measuring:
            self._centre_on(PointErrors.of(sample.columns))
            return _Measuring(self._measurement, self._vegetated)

        sketching = Sketching(self._errors, runner, measuring)
        runner.carry(READING, [sketching, self._errors, self._account, *more])

    def counts(self, name: str) -> list[int]:
        """The counts in one tally of the account."""
        summary = self._account.summary
        return summary[name].counts.tolist() if summary else [0] * len(STATUSES)

    def rows(self, name: str) -> Rows:
        return rows_in(self._account.summary, name)

    @property
    def held(self) -> PointErrors | None:
        """All errors, if they are few."""
        return PointErrors.of(self._errors.rows.columns) if self._errors.rows else None

    @property
    def sample(self) -> PointErrors:
        assert self._errors.sample is not None
        return PointErrors.of(self._errors.sample.columns)

    def _groups(self, errors: PointErrors) -> dict[str, Array]:
        names = [classes.CLASS, *(grouping.name for grouping in self._survey.lookup.groupings)]
        return dict(zip(names, [errors.classes, *errors.numbers.T], strict=True))

    def _centre_on(self, errors: PointErrors) -> None:
        centres: dict[str, float] = {}
        for name, numbers in self._groups(errors).items():
            centres |= classes.centres_of(name, numbers, errors.dh)
        difference = self._measurement.difference
        self._measurement.difference = replace(difference, centre=centre_of(errors.dh), group_centres=centres)

    def measured(self, held: PointErrors | None, labels: Sequence[ClassValue] | None) -> Measured:
        measured = self._measurement.measured(labels) if held is None else self._exact(held, labels)
        assert measured is not None
        return measured

    def _exact(self, errors: PointErrors, labels: Sequence[ClassValue] | None) -> Measured:
        self._centre_on(errors)
        difference, source, overall = self._measurement.difference, self._survey.source, Sketch.exact(errors.dh)
        assert overall is not None
        analyses, of_vegetation = self._measurement.analyses, classes.vegetated_numbers(self._vegetated, labels)
        wanted = [analysis.of(difference) for analysis in analyses if analysis.is_wanted]
        summary = _summarised(wanted, errors, of_vegetation)
        grouped = {
            name: {
                number: sketch
                for number in classes.numbers_among(difference.group_centres, name)
                if (sketch := errors.sketch(numbers == number))
            }
            for name, numbers in self._groups(errors).items()
        }
        sketches = grouped.pop(classes.CLASS)
        by_class = {label: sketches.get(number) for label, number in classes.named_numbers(sketches, labels).items()}
        vegetated = np.isin(errors.classes, list(of_vegetation or ()))
        cover = errors.sketch(~vegetated), errors.sketch(vegetated)
        sparse = not (source.is_cloud or source.is_altimetry) and len(errors.dh) <= _MOST_INDEPENDENT
        measured = Measured(difference, analyses, summary, overall, errors.of_groups, by_class, cover, exact=True)
        return replace(measured, independent=errors.dh if sparse else None, grouped=grouped, labels=labels)
