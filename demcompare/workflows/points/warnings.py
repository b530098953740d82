"""What is said when points cannot be used."""

from collections.abc import Sequence

import numpy as np

from demcompare.align.overlap import describe_extents
from demcompare.analyses.classes import ClassStatistics
from demcompare.arrays import Array
from demcompare.errors import NothingToCompare
from demcompare.geo import crs as crss
from demcompare.records import Notice
from demcompare.workflows.points.residuals import STATUSES, PointSurvey, Residuals, on_grid
from demcompare.workflows.points.result import PointAccount


def about_points(account: PointAccount, classes: Sequence[ClassStatistics]) -> list[Notice]:
    found = {}
    if unusable := {
        name: count for name in ("outside", "on_void", "no_height", "no_position") if (count := getattr(account, name))
    }:
        listed = ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in unusable.items())
        found["points-left-out"] = f"Of {account.total:,} points, some could not be used: {listed}."
    if few := [f"{each.value} has {each.n}" for each in classes if each.n < 20]:
        found["few-checkpoints"] = f"Each class should have at least 20 checkpoints, but {', '.join(few[:20])}."
    elif account.used < 20:
        found["few-checkpoints"] = f"There should be at least 20 checkpoints, but only {account.used} were used."
    return [Notice(code=code, message=message) for code, message in found.items()]


def check_enough(survey: PointSurvey, statuses: Array, first: Residuals | None) -> None:
    counts, name = dict(zip(STATUSES, statuses.tolist(), strict=True)), survey.source.name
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
        raise NothingToCompare(
            f"{name} has no valid point to compare ({reasons}). Check its columns, the masks and --max-dh."
        )
