"""What is said when points cannot be used."""

from collections.abc import Sequence

import numpy as np

from demcompare.align.overlap import describe_extents
from demcompare.analyses.classes import ClassStatistics
from demcompare.analyses.plausibility import count_ratios, telling_ratio
from demcompare.arrays import Array
from demcompare.assessment.warnings import wrong_ratio
from demcompare.engine.engine import Engine
from demcompare.engine.probing import probe_all
from demcompare.errors import NothingToCompare
from demcompare.geo import crs as crss
from demcompare.geo.transformation import Transformation
from demcompare.records import Notice
from demcompare.stats.statistics import NMAD_FACTOR
from demcompare.workflows.points.residuals import STATUSES, PointSurvey, Residuals, on_grid
from demcompare.workflows.points.result import PointAccount

_LEAST_TRIED, _MOST_TRIED, _ROUNDING = 5, 5000, 0.0006


def about_points(account: PointAccount, classes: Sequence[ClassStatistics]) -> list[Notice]:
    found = {}
    if unusable := {
        name: count
        for name in ("outside", "on_void", "no_height", "no_position", "poor_quality")
        if (count := getattr(account, name))
    }:
        listed = ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in unusable.items())
        found["points-left-out"] = f"Of {account.total:,} points, some could not be used: {listed}."
    if few := [f"{each.value} has {each.n}" for each in classes if each.n < 20]:
        found["few-checkpoints"] = f"Each class should have at least 20 checkpoints, but {', '.join(few[:20])}."
    elif account.used < 20:
        found["few-checkpoints"] = f"There should be at least 20 checkpoints, but only {account.used} were used."
    return [Notice(code=code, message=message) for code, message in found.items()]


def signs_of_misreading(survey: PointSurvey, first: Residuals, engine: Engine) -> list[Notice]:
    """From some of the first batch."""
    some = np.flatnonzero(np.isfinite(first.batch.x + first.batch.y + first.heights))
    some = some[:: len(some) // _MOST_TRIED + 1]
    x, y, z, dh = first.batch.x[some], first.batch.y[some], first.heights[some], first.dh[some]
    used, found = ~np.isnan(dh), {}
    if used.sum() < _LEAST_TRIED:
        return []
    swapped = probe_all(survey.scene, engine, *on_grid(y, x, survey.move, survey.scene.grid)).heights - z
    if not survey.source.parts and 2 * (~np.isnan(swapped)).sum() > used.sum() and 3 * _scatter(swapped) < _scatter(dh):
        found["swapped-axes"] = (
            f"With x and y swapped, the errors scatter by {_scatter(swapped):.3g} m and not {_scatter(dh):.3g} m. If "
            "x is the northing, give --swap-axes."
        )
    if np.quantile(np.abs(dh[used]), 0.9) < _ROUNDING:
        found["identical"] = (
            f"Nearly every error is under a millimetre, so the heights ({survey.source.columns}) are probably the "
            "DEM's own. Name the surveyed ones with --z-column."
        )
    places = np.column_stack([first.batch.x, first.batch.y, first.heights])[first.status == 0]
    if (
        not survey.source.is_cloud
        and len(places) <= _MOST_TRIED
        and (again := len(places) - len(np.unique(places, axis=0)))
    ):
        found["repeated-points"] = (
            f"{again:,} of the {len(places):,} points repeat the position and height of another, and each was counted. "
            "The tests and the standards need independent points: remove the duplicates."
        )
    notices = [Notice(code=code, message=message) for code, message in found.items()]
    return notices + wrong_ratio(*telling_ratio(count_ratios((z + dh)[used], z[used])))


def _scatter(errors: Array) -> float:
    return NMAD_FACTOR * float(np.nanmedian(np.abs(errors - np.nanmedian(errors))))


def check_enough(survey: PointSurvey, statuses: Array, first: Residuals | None) -> None:
    counts, name = dict(zip(STATUSES, statuses.tolist(), strict=True)), survey.source.name
    inside = counts["used"] + counts["on_void"] + counts["masked"] + counts["beyond_max_dh"]
    if survey.source.parts and not inside + counts["poor_quality"] + counts["no_height"] and counts["outside"]:
        raise NothingToCompare(f"No track of {name} crosses the DEM. {describe_extents(survey.dem)} Check --dem-crs.")
    if (
        first is not None
        and not survey.source.parts
        and counts["outside"] >= 9 * inside
        and counts["outside"]
        and inside < 1000
    ):
        x, y, grid = first.batch.x, first.batch.y, survey.scene.grid

        def fits(x: Array, y: Array, crs: str) -> bool:
            if not crss.same(crs, grid.crs) and not crss.is_on_earth(grid.crs):
                return False
            columns, rows = on_grid(x, y, Transformation(grid.crs, crs), grid)
            return bool(
                np.mean((columns >= 0) & (columns < grid.shape[1]) & (rows >= 0) & (rows < grid.shape[0])) > 0.3
            )

        swap, degrees = "swap the axes with --swap-axes", "give --reference-crs EPSG:4326"
        remedies = {
            swap: (y, x, survey.crs),
            degrees: (x, y, crss.LON_LAT),
            f"{degrees}, and {swap}": (y, x, crss.LON_LAT),
        }
        remedy = next(
            (f"They would fit if you {words}." for words, tried in remedies.items() if fits(*tried)),
            "Check --reference-crs.",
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
