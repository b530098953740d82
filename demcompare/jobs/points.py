"""A DEM against checkpoints or a lidar cloud."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from demcompare.align.layers import class_value
from demcompare.align.overlap import describe_extents
from demcompare.arrays import Array
from demcompare.engine.engine import Engine, start_engine
from demcompare.engine.progress import counter
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io.output import residuals as residual_io
from demcompare.kernels.terrain import NO_SLOPE
from demcompare.options.commands import PointsOptions
from demcompare.options.fields import takes
from demcompare.results.points import PointAccount, PointAccuracy, ResidualClasses
from demcompare.results.storing import Drawing
from demcompare.stats import hypotheses
from demcompare.stats.requirements import Requirement, parse_rules
from demcompare.stats.statistics import Statistics, describe
from demcompare.steps import assessing, findings
from demcompare.steps.descriptions import describe_grid, describe_settings
from demcompare.steps.outputs import deliver, output_folder
from demcompare.steps.point_analysis import PointPass
from demcompare.steps.residuals import RESIDUAL_EDGES, STATUSES, PointSurvey, Residuals, on_grid, residual_class

_LISTED_UP_TO = 500_000
_CLASS_NAMES = np.array(
    ["below -2", *(f"from {a:g} to {b:g}" for a, b in itertools.pairwise(RESIDUAL_EDGES)), "above 2"], object
)


@takes(PointsOptions)
def points(options: PointsOptions) -> PointAccuracy:
    """Assess a DEM against checkpoints or a lidar cloud. Errors are the DEM minus the points' heights.

    The points are a text table, LAS or LAZ, a vector file or a pandas.DataFrame. With `output`, the
    result and each point's residual are saved.
    """
    rules = parse_rules(options.require, has_classes=options.classes is not None or options.class_field is not None)
    survey = PointSurvey.open(options)
    with output_folder(options, survey.files, residual_io.FILES) as folder, start_engine(options) as engine:
        gathered = _gather(survey, engine, options, folder)
        result = _finalise(survey, gathered, engine, options, rules)
        deliver(result, folder, options)
    return result


def _gather(survey: PointSurvey, engine: Engine, options: PointsOptions, folder: Path | None) -> PointPass:
    gathered, stream, head = PointPass(survey, options), survey.residuals(engine, options), []
    for residuals in stream:
        head.append(residuals)
        if sum(len(each.status) for each in head) > _LISTED_UP_TO:
            break
    listed = sum(len(each.status) for each in head) <= _LISTED_UP_TO if options.residuals is None else options.residuals
    first = next((each for each in head if len(each.status)), None)
    with contextlib.ExitStack() as stack:
        append = (
            stack.enter_context(residual_io.residual_files(folder, survey.crs)) if folder and listed and first else None
        )
        advance = stack.enter_context(counter("Points", shown=options.progress))
        for residuals in _drained(head, stream):
            if append:
                append(_listing(residuals, survey, int(gathered.statuses.sum())))
            gathered.add(residuals)
            advance(len(residuals.status))
    _check_enough(survey, gathered, first)
    return gathered


def _drained(head: list[Residuals], rest: Iterator[Residuals]) -> Iterator[Residuals]:
    while head:
        yield head.pop(0)
    yield from rest


def _listing(residuals: Residuals, survey: PointSurvey, earlier: int) -> dict[str, Array]:
    batch, probes, dh, labels = residuals.batch, residuals.probes, residuals.dh, survey.labels
    numbers, index = np.unique(residuals.classes, return_inverse=True)
    classes = [
        "" if np.isnan(each) else str(class_value(each) if labels is None else labels[int(each)]) for each in numbers
    ]
    names = earlier + 1 + np.arange(len(dh)) if batch.names is None else batch.names
    return {
        "name": np.array(["" if name is None else str(name) for name in names.tolist()], object),
        "x": batch.x,
        "y": batch.y,
        "z": residuals.heights,
        "dem": probes.heights,
        "dh": dh,
        "residual_class": np.where(np.isnan(dh), "", _CLASS_NAMES[residual_class(dh)]),
        "tan_slope": np.where(probes.groups == NO_SLOPE, np.nan, probes.tangents).astype(np.float64).round(5),
        "class": np.array(classes, object)[index],
        "status": np.array(STATUSES, object)[residuals.status],
    }


def _check_enough(survey: PointSurvey, gathered: PointPass, first: Residuals | None) -> None:
    counts, name = dict(zip(STATUSES, gathered.statuses.tolist(), strict=True)), survey.source.name
    inside = counts["used"] + counts["on_void"] + counts["masked"] + counts["beyond_max_dh"]
    if first is not None and counts["outside"] >= 9 * inside and counts["outside"] and inside < 1000:
        x, y, grid = first.batch.x, first.batch.y, survey.scene.grid

        def fits(x: Array, y: Array, crs: str) -> bool:
            columns, rows = on_grid(x, y, crs, grid)
            return bool(
                np.mean((columns >= 0) & (columns < grid.shape[1]) & (rows >= 0) & (rows < grid.shape[0])) > 0.3
            )

        swap, degrees = "swap the axes with --x-column and --y-column", "give --reference-crs EPSG:4326"
        remedies = {
            swap: (y, x, survey.crs),
            degrees: (x, y, crss.LON_LAT),
            f"{degrees}, and {swap}": (y, x, crss.LON_LAT),
        }
        remedy = next(
            (f"They would fit if you {words}." for words, tried in remedies.items() if fits(*tried)),
            "Check --reference-crs.",
        )
        raise InputError(
            f"{counts['outside']:,} of the {sum(counts.values()):,} points of {name} lie outside the DEM, so the two "
            f"hardly overlap. They were read with {survey.source.columns} in {crss.label(survey.crs)}, around x "
            f"{np.nanmedian(x):.10g} and y {np.nanmedian(y):.10g}; {describe_extents(survey.dem)} {remedy}"
        )
    if not counts["used"]:
        reasons = (
            ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items() if count)
            or "it is empty"
        )
        raise InputError(
            f"{name} has no valid point to compare ({reasons}). Check its columns, the masks and --max-dh."
        )


def _tests(open_ground: Statistics, within_spec: int, options: PointsOptions) -> hypotheses.PointTests:
    n, std, spec, alpha = open_ground.n, open_ground.std, options.sigma_spec, options.alpha
    return hypotheses.PointTests(
        bias_test=None if std is None else hypotheses.bias_test(n, open_ground.mean or 0.0, std, alpha),
        variance_test=None if std is None or spec is None else hypotheses.variance_test(n, std, spec, alpha),
        quantile_test=None if spec is None or not n else hypotheses.quantile_test(n, within_spec, alpha),
    )


def _finalise(
    survey: PointSurvey, gathered: PointPass, engine: Engine, options: PointsOptions, rules: list[Requirement]
) -> PointAccuracy:
    evidence = gathered.evidence(lambda: survey.residuals(engine, options))
    proviso = assessing.provisos(int(gathered.statuses[STATUSES.index("beyond_max_dh")]))
    fields, drawing, some = assessing.assess(evidence, options, rules, proviso), Drawing(), gathered.sample
    assert some is not None
    sample = assessing.Sample(
        some.columns, some.rows, some.dh, np.where(some.groups == NO_SLOPE, np.nan, some.tangents)
    )
    fields["quantile_regression"] = assessing.regress(sample, evidence, options.quantile, drawing)
    if options.report:
        drawing.arrays["points"] = np.array([*survey.scene.grid.transform.apply(some.columns, some.rows), some.dh])
        if evidence.independent is None:
            fields["worst_areas"] = assessing.worst(assessing.map_areas(evidence, drawing))
    account = PointAccount(
        total=int(gathered.statuses.sum()), **dict(zip(STATUSES, gathered.statuses.tolist(), strict=True))
    )
    overall, known_datum = fields["overall"], survey.inputs.reference.vertical_datum
    result = PointAccuracy(
        **fields,
        inputs=survey.inputs,
        settings=describe_settings(options),
        grid=describe_grid(survey.scene.grid),
        warnings=[
            *survey.notices,
            *findings.untagged_voids([survey.dem], [gathered.untagged], "points"),
            *findings.vertical_offset(overall, survey.dem.datum, known_datum),
            *findings.about_points(account, fields["classes"]),
            *findings.unclassified(overall, fields["classes"], "points"),
            *findings.about_acceptance(overall, fields["classes"], options),
        ],
        points=account,
        tests=_tests(Statistics(**describe(evidence.cover[0])), gathered.within_spec, options),
        residual_classes=ResidualClasses(edges=list(RESIDUAL_EDGES), counts=gathered.residual_classes.tolist()),
    )
    result._drawing = drawing
    return result
