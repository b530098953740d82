"""What is said when points cannot be used."""

from collections.abc import Sequence

import numpy as np

from demcompare.align.overlap import describe_extents
from demcompare.align.probe import within
from demcompare.analyses.classes import ClassStatistics
from demcompare.analyses.points import PointErrors
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.probing import probe_all
from demcompare.errors import NothingToCompare
from demcompare.geo import crs as crss
from demcompare.geo.transformation import Transformation
from demcompare.records import Notice, notices_of
from demcompare.stats.rows import Rows
from demcompare.stats.statistics import NMAD_FACTOR
from demcompare.workflows.points.holding import sample_of
from demcompare.workflows.points.partitions import PointBlock
from demcompare.workflows.points.residuals import STATUSES, on_grid
from demcompare.workflows.points.result import PointAccount
from demcompare.workflows.points.survey import PointSurvey

_LEAST_TRIED, _MOST_TRIED, _ROUNDING = 5, 5000, 0.0006


def about_points(account: PointAccount, classes: Sequence[ClassStatistics]) -> list[Notice]:
    messages = {}
    if unusable := {
        name: count
        for name in ("outside", "on_void", "no_height", "no_position", "poor_quality")
        if (count := getattr(account, name))
    }:
        listed = ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in unusable.items())
        messages["points-left-out"] = f"Of {account.total:,} points, some could not be used: {listed}."
    if few := [f"{row.value} has {row.n}" for row in classes if row.n < 20]:
        messages["few-checkpoints"] = f"Each class should have at least 20 checkpoints, but {', '.join(few[:20])}."
    elif account.used < 20:
        messages["few-checkpoints"] = f"There should be at least 20 checkpoints, but only {account.used} were used."
    return notices_of(messages)


def readings_of(block: PointBlock) -> Rows:
    """A sample of x, y, the height and dh, of points that have the first three whether they are used or not."""
    batch, residuals = block.batch, block.residuals[0]
    read = np.flatnonzero(np.isfinite(batch.x + batch.y + residuals.heights))
    columns = [batch.x, batch.y, residuals.heights, residuals.dh]
    return sample_of(block, read[:: len(read) // _MOST_TRIED + 1], columns, _MOST_TRIED)


def signs_of_misreading(survey: PointSurvey, readings: Rows, held: PointErrors | None, engine: Engine) -> list[Notice]:
    x, y, z, dh = readings.columns
    used, messages = ~np.isnan(dh), {}
    if used.sum() < _LEAST_TRIED:
        return []
    swapped = probe_all(survey.stack, engine, *survey.lookup.place(y, x)).heights - z
    if (
        not survey.source.is_altimetry
        and 2 * (~np.isnan(swapped)).sum() > used.sum()
        and 3 * _scatter(swapped) < _scatter(dh)
    ):
        messages["swapped-axes"] = (
            f"With x and y swapped, the errors scatter by {_scatter(swapped):.3g} m and not {_scatter(dh):.3g} m. If "
            "x is the northing, give --swap-axes."
        )
    if np.quantile(np.abs(dh[used]), 0.9) < _ROUNDING:
        messages["identical"] = (
            f"Nearly every error is under a millimetre, so the heights ({survey.source.columns}) are probably the "
            "DEM's own. Name the surveyed ones with --z-column."
        )
    few = held is not None and not survey.source.is_cloud and len(held.dh) <= _MOST_TRIED
    places = np.column_stack([held.columns, held.rows, held.dh]) if held and few else np.empty((0, 3))
    if again := len(places) - len(np.unique(places, axis=0)):
        messages["repeated-points"] = (
            f"{again:,} of the {len(places):,} points repeat the position and height of another, and each was counted. "
            "The tests and the standards need independent points: remove the duplicates."
        )
    return notices_of(messages, survey.points.given.role)


def _scatter(errors: Array) -> float:
    return NMAD_FACTOR * float(np.nanmedian(np.abs(errors - np.nanmedian(errors))))


def check_enough(survey: PointSurvey, statuses: Sequence[int], positions: Array) -> None:
    """`positions` are x and y of some of the points."""
    counts, name = dict(zip(STATUSES, statuses, strict=True)), survey.source.name
    inside = counts["used"] + counts["on_void"] + counts["masked"] + counts["beyond_max_dh"]
    if survey.source.is_altimetry and not inside + counts["poor_quality"] + counts["no_height"] and counts["outside"]:
        raise NothingToCompare(f"No track of {name} crosses the DEM. {describe_extents(survey.dem)} Check --dem-crs.")
    if not survey.source.is_altimetry and counts["outside"] >= max(9 * inside, 1) and inside < 1000:
        (x, y), grid = positions, survey.stack.grid

        def fits(x: Array, y: Array, crs: str) -> bool:
            if not crss.same(crs, grid.crs) and not crss.is_on_earth(grid.crs):
                return False
            return bool(within(grid.window, *on_grid(x, y, Transformation(grid.crs, crs), grid)).mean() > 0.3)

        flag = survey.points.given.flag("crs")
        swap, degrees = "swap the axes with --swap-axes", f"give {flag} EPSG:4326"
        remedies = {
            swap: (y, x, survey.crs),
            degrees: (x, y, crss.LON_LAT),
            f"{degrees}, and {swap}": (y, x, crss.LON_LAT),
        }
        remedy = next(
            (f"They would fit if you {words}." for words, tried in remedies.items() if fits(*tried)), f"Check {flag}."
        )
        raise NothingToCompare(
            f"{counts['outside']:,} of the {sum(counts.values()):,} points of {name} lie outside the DEM, so the two "
            f"hardly overlap. They were read with {survey.source.columns} in {crss.label(survey.crs)}, around x "
            f"{np.nanmedian(x):.10g} and y {np.nanmedian(y):.10g}; {describe_extents(survey.dem)} {remedy}"
        )
    if not counts["used"]:
        reasons = (
            ", ".join(f"{count:,} {status.replace('_', ' ')}" for status, count in counts.items() if count)
            or "it is empty"
        )
        remedy = "--quality" if counts["poor_quality"] else "its columns"
        raise NothingToCompare(
            f"{name} has no valid point to compare ({reasons}). Check {remedy}, the masks and --max-dh."
        )
