"""Which of several DEMs is best: the run, on cells or at points, and its result."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from demcompare.align.layers import ClassValue
from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.align.surface import Method
from demcompare.analyses.difference import Difference
from demcompare.analyses.measurement import Measurement
from demcompare.analyses.overview import draw_relief, put_relief
from demcompare.analyses.terrain import Overall
from demcompare.arrays import Array
from demcompare.assessment.rules import parse_rules, verdict
from demcompare.engine.engine import Engine
from demcompare.engine.passes import of_rider
from demcompare.engine.plan import PlannedPass
from demcompare.engine.riders import Once, PassRunner, Rider
from demcompare.engine.sampling import summarise_sample
from demcompare.errors import InputError, NothingToCompare
from demcompare.geo import ground
from demcompare.geo.squares import Squares
from demcompare.geo.transformation import transformation
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.models import open_together, open_unless_points
from demcompare.inputs.settings import describe_settings
from demcompare.inputs.warnings import vertical_offset
from demcompare.io.locations import Location
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import Opened, StackWorkflow, execute, public
from demcompare.options.groups import PointColumns
from demcompare.records import Notice, notices_of
from demcompare.registration.applying import corrected
from demcompare.registration.coregistration import estimate_correction
from demcompare.registration.correction import Correction
from demcompare.registration.fit import Terms
from demcompare.results.dry_run import DryRun
from demcompare.stats.ranking import Friedman, three_cornered_hat
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary, Tally
from demcompare.steps import Cost, Run, Step
from demcompare.workflows.points.partitions import PartitionRunner
from demcompare.workflows.points.survey import DRAWING, PointSurvey, checking, corrected_to_points, drawing_pass
from demcompare.workflows.rank import report  # noqa: F401 - registers the result's report
from demcompare.workflows.rank.criteria import (
    CRITERIA,
    FIRST_CLASS,
    GROUP_BITS,
    HALO,
    QUANTITIES,
    SERIES,
    SLOPES,
    WHOLE,
    CommonCells,
    CriteriaAnalysis,
    criteria_at_points,
    finished,
    smoothed_alike,
)
from demcompare.workflows.rank.models import aligned_models, names_by_key
from demcompare.workflows.rank.options import RankOptions
from demcompare.workflows.rank.own_cells import about_cells, block_edge, on_own_cells
from demcompare.workflows.rank.ranks import LEAST_EDGE, Ranks, about_squares, about_ties, tolerances_of
from demcompare.workflows.rank.result import (
    SQUARES,
    AllCriteria,
    ClassRanking,
    Criteria,
    ModelPair,
    RankedModel,
    Ranking,
    SlopeRanking,
)

_ACTIVITY = "Ranking"
_MOST_SQUARES = 200_000
_SAMPLED_EDGE, _SAMPLED_WINDOWS = 128, 16


@public(RankOptions)
def rank(options: RankOptions) -> Ranking | DryRun:
    """Rank several DEMs against a reference, on the cells or points that all of them have.

    It follows the DEMIX exercise (Bielski and others 2024). From three DEMs, it also gives each one's own noise, which
    needs no reference.

    Returns
    -------
    Ranking
        Its attributes mirror metrics.json. Its `models` come best first.

    Examples
    --------
    >>> result = demcompare.rank(["optical.tif", "older.tif"], reference="national.tif", square=1000)
    >>> [(model.name, model.mean_rank) for model in result.models]
    """
    count, most = len(options.dems), SERIES // len(QUANTITIES)
    if not (3 if options.reference is None else 2) <= count <= most:
        raise InputError(
            f"rank needs two DEMs with --reference, or three without, and takes at most {most}. It was given {count}. "
            "For one DEM, use compare.",
            code="bad-option",
        )
    if (options.require or options.classes is not None) and options.reference is None:
        raise InputError(
            "--require and --classes are about errors, which take a reference. Give --reference.", code="bad-option"
        )
    if options.reference is None:
        return execute(_OnCells(options, open_together(*options.dems)))
    if isinstance(models := open_unless_points(*options.dems, options.reference), list):
        return execute(_OnCells(options, models))
    return execute(_AtPoints(options, [PointSurvey.open(dem, options.reference, options) for dem in options.dems]))


class _Ranking(StackWorkflow[Ranking]):
    """What ranking on cells and at points share."""

    options: RankOptions

    def __init__(self, options: RankOptions, models: Sequence[Mosaic]) -> None:
        """The last of the models may be the reference."""
        self._rules = parse_rules(options.require, has_classes=False)
        if any(rule.slopes for rule in self._rules):
            raise InputError(
                "In rank, --require is about each model's overall figures. Leave the range of slopes out.",
                code="bad-option",
            )
        self._names = names_by_key(options.dems)
        super().__init__(_ACTIVITY, options, aligned_models(options, models))
        self._corrections: dict[str, Correction] = {}
        self._squares()  # Refuses a --square that is too small.
        self.writes += [] if options.reference is None else [SQUARES]

    def _squares(self) -> Squares:
        """They are of equal size, so that no sliver at an edge gets a vote."""
        grid, metres = self.aligned.grid, self.options.square
        sizes = ground.central_cell_size(grid)[::-1]
        counts = [max(round(cells * size / metres), 1) for cells, size in zip(grid.shape, sizes, strict=True)]
        rows, columns = (-(-cells // count) for cells, count in zip(grid.shape, counts, strict=True))
        if metres < LEAST_EDGE * min(sizes) or self.aligned.stack.covered_cells / (rows * columns) > _MOST_SQUARES:
            raise InputError(
                f"--square {metres:g} gives squares under {LEAST_EDGE} cells wide, or over {_MOST_SQUARES:,} of them. "
                "Give more metres."
            )
        return Squares(grid, (rows, columns))

    def _result(
        self,
        criteria: CriteriaAnalysis,
        summary: Summary,
        errors: dict[str, Statistics],
        labels: Sequence[ClassValue] | None,
        reference: Any,
        doubts: list[Notice],
    ) -> Ranking:
        common, _, alone = _own_noise(summary.get("products"))
        own_cells = summary["products"].counts
        own: list[dict[str, Any]] = [
            {
                "name": name,
                "coverage": own_cells[number] / max(own_cells[-1], 1),
                "std_alone": math.sqrt(alone[number]) if alone[number] >= 0 else None,
                "overall": errors.get(model),
                "correction": self._corrections.get(model),
                "input": replace(self.aligned, models=self.delivered.models).describe(model),
            }
            for number, (model, name) in enumerate(self._names.items())
        ]
        order, fields, ranks = np.argsort(alone, kind="stable"), dict[str, Any](squares=0), None
        if (figures := finished(summary, criteria.series_centres)) is not None:
            order, fields, ranks = _ranked(figures, own, self.options, labels)
            doubts = [*doubts, *about_ties(figures[0], own, order, tolerances_of(self.options))]
        outcomes = [
            rule.judge_every("model", {model["name"]: rule.judge_statistics(model["overall"]) for model in own})
            for rule in self._rules
        ]
        result = Ranking(
            settings=describe_settings(self.options),
            warnings=[*doubts, *_about_models([own[number] for number in order])],
            reference=reference,
            grid=describe_grid(self.aligned.grid),
            common=common,
            models=[RankedModel(**own[number]) for number in order],
            **fields,
            **verdict(outcomes),
        )
        result.warnings.extend(about_squares(result, self.aligned.grid, self.options.square))
        if ranks is not None:
            squares, names = criteria.squares.grid, [*self._names.values()]
            result._drawing.put_raster("winners", squares, ranks.as_map(order, squares))
            result._held.tables["squares"] = ranks.as_layer(names, order, squares, self.aligned.grid)
        return result


class _OnCells(_Ranking):
    def __init__(self, options: RankOptions, models: Sequence[Mosaic]) -> None:
        super().__init__(options, models)
        self.aligned = on_own_cells(self.aligned, options.resampling)
        if options.coregister:
            self.steps.append(Step("estimating the corrections", self._correct))
        self.steps.append(self.sweep(_ACTIVITY, self._riders))
        self.lacks("points", PointColumns)
        if options.classes is None:
            self.lacks("--classes", "class_field")
        if options.reference is None:
            self.lacks("--reference", "square", "tie_height", "tie_slope", "tie_roughness")

    def _correct(self, run: Run) -> None:
        aligned = self.aligned
        if aligned.base != REFERENCE and self.options.grid != "dem":
            base = self._least_noisy(run.engine)
            aligned = replace(aligned, models={base: aligned[base], **aligned.models}, base=base)
        for name in (name for name in self._names if name != aligned.base):
            pair = Aligned.of({DEM: aligned[name], REFERENCE: aligned[aligned.base]}, self.options)
            self._corrections[name] = estimate_correction(pair, Terms(), run.engine)
        self.aligned = on_own_cells(corrected(aligned, self._corrections), self.options.resampling)
        self.variant = self._corrections

    def _least_noisy(self, engine: Engine) -> str:
        """By a sample, and among those whose datum is known, if there are any."""
        aligned, names = self.aligned, list(self.aligned.models)
        criteria = CriteriaAnalysis(names, aligned.base, [0.0] * len(names), self._squares())
        products = summarise_sample(aligned.stack, criteria, engine, _SAMPLED_EDGE, _SAMPLED_WINDOWS).get("products")
        if products is None or products.sums[-1, -1] < 2:
            return aligned.base
        variances = dict(zip(names, _own_noise(products)[2], strict=True))
        return min(names, key=lambda name: (aligned[name].datum is None, variances[name]))

    def runner(self, engine: Engine) -> PassRunner:
        return PassRunner(engine, self.stack(), self.options.chunk or block_edge(self.stack()), self.variant)

    def stack(self) -> Stack:
        return replace(self.aligned.stack, anchors=(REFERENCE,) if self.options.reference else ())

    def _riders(self, run: Run | None) -> list[Rider]:
        stack, base = self.aligned.stack, self.aligned.base
        self._errors: dict[str, Measurement] = {}
        for name in self._names:
            difference = Difference(stack.grid, stack.covered_cells, name, base, CommonCells())
            self._errors[name] = Measurement([Overall()], difference, stack.covered_cells, False)

        def criteria(runner: PassRunner) -> list[CriteriaAnalysis]:
            centres = [errors.look(runner.stack, runner.engine).centre for errors in self._errors.values()]
            self._criteria = CriteriaAnalysis(list(self._names), base, centres, self._squares(), self.options.report)
            return [self._criteria]

        self._sums = Once("criteria and own noise" if base == REFERENCE else "own noise", criteria, HALO)
        return [self._sums, *(self._errors.values() if base == REFERENCE else ())]

    def finish(self, run: Run) -> Ranking:
        aligned, summary = self.aligned, self._sums.summary
        variances = np.diag(_own_noise(summary.get("products"))[1])
        if aligned.base == REFERENCE:
            errors = {name: Statistics(**describe(measurement.overall)) for name, measurement in self._errors.items()}
            doubts, reference = aligned.findings(self.checked, errors), aligned.describe(REFERENCE)
        else:
            errors, doubts, reference = {}, aligned.findings(self.checked), None
            for name, median, variance in zip(self._names, self._criteria.centres, variances, strict=True):
                std = math.sqrt(max(variance, 0))
                doubts += vertical_offset(median, std, aligned.titled(name), aligned.titled(aligned.base))
        doubts += about_cells(aligned, self._names)
        result = self._result(self._criteria, summary, errors, aligned.class_labels, reference, doubts)
        put_relief(summary, aligned.grid, result._drawing)
        return result


class _AtPoints(_Ranking):
    def __init__(self, options: RankOptions, surveys: Sequence[PointSurvey]) -> None:
        # Each model is brought to the points' datum by itself, so on their common grid they need none.
        super().__init__(options, [replace(survey.dem, datum=None) for survey in surveys])
        self._surveys, self.unit = dict(zip(self._names, surveys, strict=True)), "points"
        self.delivered = replace(self.aligned, models={name: survey.dem for name, survey in self._surveys.items()})
        for name, survey in self._surveys.items() if options.coregister else ():
            drawing = drawing_pass(survey, f"{DRAWING}, {name}")
            correct = functools.partial(self._correct, name, drawing.name)
            self.steps.append(Step("estimating a correction", correct, [drawing], survey.cost))
        reading = PlannedPass(name=_ACTIVITY, riders=["criteria"], cells=surveys[0].planned_records)
        self.steps.append(Step("reading the points", self._read, [reading], self._cost))
        self.ignored |= surveys[0].ignored_options
        self.lacks("raster as its reference", "resampling", "reference_variable")

    def opened(self) -> list[Opened]:
        return list(self._surveys.values())

    def _cost(self) -> Cost:
        first = next(iter(self._surveys.values()))
        files = {path for survey in self._surveys.values() for path in survey.paths}
        return replace(first.cost(), tiles=len(files), bytes_to_read=sum(Location(path).size() or 0 for path in files))

    def _correct(self, name: str, pass_name: str, run: Run) -> None:
        survey, _ = corrected_to_points(self._surveys[name], run.engine, Terms(), None, pass_name)
        assert survey.correction is not None
        self._surveys[name], self._corrections[name] = survey, survey.correction

    def _read(self, run: Run) -> None:
        self.aligned = corrected(self.aligned, self._corrections) if self._corrections else self.aligned
        self._checks, self._doubts = checking(list(self._surveys.values())), list[Notice]()
        self._measure(run.engine, _ACTIVITY, "bilinear")
        if not smoothed_alike(self._measured[1]):
            self._measure(run.engine, f"{_ACTIVITY}, unsmoothed", "unsmoothed")
            message = (
                "The points lie nearer to the centres of some models' cells than of others', so bilinear heights would "
                "smooth them unequally. Heights were taken with all their noise, and errors may exceed those of points."
            )
            self._doubts = notices_of({"unlike-cells": message})

    def _measure(self, engine: Engine, activity: str, method: Method) -> None:
        first, lookups = next(iter(self._surveys.values())), []
        for survey in self._surveys.values():
            stack = survey.stack.with_models(dem=replace(survey.stack[DEM], at_points=method))
            lookups.append(replace(survey.lookup, stack=stack))
        self._runner = PartitionRunner(engine, first.source, lookups, first.labels, (self._corrections, method))
        move = transformation(self.aligned.grid, first.crs, first.lookup.move.epoch)
        uncentred = CriteriaAnalysis(list(self._names), REFERENCE, (), self._squares())
        self._measured = criteria_at_points(self._runner, activity, move, uncentred, self._checks)

    def finish(self, run: Run) -> Ranking:
        (criteria, summary, overall), doubts = self._measured, self._doubts
        errors = dict(zip(self._names, overall, strict=True))
        for number, (name, survey) in enumerate(self._surveys.items()):
            doubts += survey.findings(of_rider(self.checked, number), errors[name], self.delivered.titled(name))
        first = self.aligned.base
        reference = self._surveys[first].describe().reference
        result = self._result(criteria, summary, errors, self._runner.labels, reference, doubts)
        if self.options.report:
            draw_relief(self.aligned.stack[first], run.engine, result._drawing)
        return result


def _own_noise(products: Tally | None) -> tuple[int, Array, Array]:
    """How many places all models have, the covariance of their errors, and each one's own variance."""
    if products is None or (common := round(products.sums[-1, -1])) < 2:
        raise NothingToCompare("No cell or point is valid in all of the models. Check the masks, or rank fewer models.")
    means = products.sums[-1, :-1] / common
    covariance = (products.sums[:-1, :-1] - common * np.outer(means, means)) / (common - 1)
    return common, covariance, three_cornered_hat(covariance) if len(means) >= 3 else np.full(len(means), np.nan)


def _ranked(
    criteria: tuple[Tally, Tally],
    own: Sequence[dict[str, Any]],
    options: RankOptions,
    labels: Sequence[ClassValue] | None,
) -> tuple[Array, dict[str, Any], Ranks]:
    """The order, the result's fields, and the ranks in each square. It adds to each model's `own` fields."""
    names, (by_square, whole) = [fields["name"] for fields in own], criteria

    def ranks_in(group: int) -> Ranks | None:
        return Ranks.of(by_square, group, len(names), tolerances_of(options))

    ranks = ranks_in(WHOLE)
    assert ranks is not None
    means, test, (squares, winners) = ranks.ranks.mean(axis=0), Friedman.of(ranks.ranks), ranks.winners()
    rows = dict(zip(whole.keys.tolist(), zip(whole.counts.tolist(), whole.sums.tolist(), strict=True), strict=True))
    for number, fields in enumerate(own):
        figures = {
            quantity: Criteria(n=row[0], **dict(zip(CRITERIA, row[1], strict=True)))
            for index, quantity in enumerate(QUANTITIES)
            if (row := rows.get(WHOLE * SERIES + len(QUANTITIES) * number + index))
        }
        wins = (winners[:, number] / winners.sum(axis=1)).mean()
        fields.update(mean_rank=means[number], wins=wins, criteria=AllCriteria(**figures))
    order = np.lexsort(([model["overall"].rmse for model in own], means))
    groups = np.unique(by_square.keys // SERIES % (1 << GROUP_BITS))
    classes = [
        ClassRanking(value=labels[number] if labels is not None else number, **in_group.as_group(names, order))
        for number in (groups[groups > WHOLE] - FIRST_CLASS).tolist()
        if (in_group := ranks_in(number + FIRST_CLASS))
    ]
    slopes = [
        SlopeRanking.model_validate({"from": low, "to": high} | in_group.as_group(names, order))
        for group, (low, high) in enumerate(zip(SLOPES, [*SLOPES[1:], None], strict=True))
        if (in_group := ranks_in(group))
    ]
    pairs = [
        ModelPair(a=names[a], b=names[b], differ=test.tells_apart(means[a], means[b]))
        for a, b in itertools.combinations(order, 2)
    ]
    fields = {"squares": len(squares), "friedman": test, "pairs": pairs, "slopes": slopes, "classes": classes}
    return order, fields, ranks


def _about_models(own: Sequence[dict[str, Any]]) -> list[Notice]:
    messages = {}
    if len(own) >= 3:
        negative = [model["name"] for model in own if model["std_alone"] is None]
        messages["shared-errors"] = (
            "The own noise (std_alone) holds only if the models' errors are independent. Models that share a source, "
            "as SRTM and NASADEM do, or that see the same trees, look better than they are."
            + (f" For {', '.join(negative)} the variance comes out negative, so there is none." if negative else "")
        )
    if lacking := [f"{model['name']} has {model['coverage']:.0%}" for model in own if model["coverage"] < 0.9]:
        messages["low-coverage"] = (
            f"Only places that all models have count, and {', '.join(lacking)} of them. A model with voids on hard "
            "ground is not ranked there."
        )
    return notices_of(messages)
