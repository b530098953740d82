"""Warnings: what the metadata and the figures say about the inputs."""

import math
import unicodedata
from collections.abc import Sequence

from demcompare.analyses.cells import CellAccount
from demcompare.analyses.classes import ClassStatistics
from demcompare.analyses.systematic import ShiftHint
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import Datum
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Acceptance
from demcompare.records import Notice
from demcompare.registration.correction import Correction
from demcompare.results.points import PointAccount
from demcompare.stats.statistics import Statistics


def approximate_transformation(name: str, crs: str, grid: Grid) -> list[Notice]:
    doubt = crss.transformation_doubt(grid.crs, crs, *grid.centre)
    message = f"{name} is in {crss.label(crs)} and the grid in {crss.label(grid.crs)}, and {doubt}."
    return [Notice(code="approximate-transformation", message=message)] if doubt else []


def assumed_datum(dem: Datum | None, reference: Datum | None) -> list[Notice]:
    if (dem is None) == (reference is None):
        return []
    flag = "--dem-vertical" if dem is None else "--reference-vertical"
    message = f"Only one input has a known vertical datum, so both were taken to be on it. If not, give {flag}."
    return [Notice(code="assumed-datum", message=message)]


def untagged_voids(models: Sequence[Mosaic], counts: Sequence[int], what: str = "cells") -> list[Notice]:
    return [
        Notice(
            code="undeclared-nodata",
            message=(
                f"{count} {what} fall on values of {model.name} that look like voids, such as -9999 or -10000, but "
                f"are not tagged so. They were left out. To confirm that, give the value with --{model.role}-nodata; "
                "if they are real heights, give 'none'."
            ),
        )
        for model, count in zip(models, counts, strict=True)
        if count
    ]


def vertical_offset(errors: Statistics, *datums: object) -> list[Notice]:
    if errors.median is None or errors.nmad is None or None not in datums:
        return []
    if abs(errors.median) <= max(5.0, 5 * errors.nmad):
        return []
    message = (
        f"The DEM lies {abs(errors.median):.2f} m {'above' if errors.median > 0 else 'below'} the reference, far more "
        "than the errors scatter. They may be on different vertical datums: give --dem-vertical and "
        "--reference-vertical."
    )
    return [Notice(code="vertical-offset", message=message)]


def why_nothing_was_compared(cells: CellAccount) -> str:
    if cells.beyond_max_dh:
        return f"No valid cell is left: all {cells.beyond_max_dh:,} differ by more than --max-dh. Raise it."
    if cells.masked:
        return f"No valid cell is left: the masks leave out all {cells.masked:,}. Check --include and --exclude."
    return (
        f"No cell is valid in both models. Of {cells.total:,} in the overlap, the DEM has {cells.void_in_reference:,} "
        f"and the reference {cells.void_in_dem:,}. Check --dem-nodata and --reference-nodata."
    )


def likely_shift(hint: ShiftHint | None, errors: Statistics, grid: Grid, *, corrected: bool) -> list[Notice]:
    """If the errors follow the aspect closely, and that makes up a fair part of their scatter."""
    if hint is None or hint.dx is None or hint.dy is None or (hint.r_squared or 0) < 0.6:
        return []
    size = math.hypot(hint.dx, hint.dy)
    if (hint.explained or 0) < 0.25 * (errors.nmad or 0) or size < 0.05 * min(ground.central_cell_size(grid)):
        return []
    remedy = "The correction has not removed it; try --shift-field." if corrected else "Remove it with --coregister."
    message = (
        f"The errors depend on aspect as if the DEM were shifted by roughly {_rounded(size)} m: it would have to move "
        f"{_rounded(abs(hint.dx))} m {'east' if hint.dx > 0 else 'west'} and {_rounded(abs(hint.dy))} m "
        f"{'north' if hint.dy > 0 else 'south'}. {remedy}"
    )
    return [Notice(code="likely-shift", message=message)]


def _rounded(metres: float) -> str:
    return f"{float(f'{metres:.2g}'):g}"


def about_correction(correction: Correction | None, before: Statistics | None, after: Statistics) -> list[Notice]:
    if correction is None or before is None:
        return []
    found = {}
    if not correction.horizontal_determined:
        found["shift-undetermined"] = (
            "The terrain does not fix a horizontal shift, as on a plain or one even slope. Only heights were corrected."
        )
    if not correction.converged:
        found["not-converged"] = (
            f"The correction had not settled after {correction.iterations} iterations. Mask what has changed between "
            "the models."
        )
    allowed = 1.05 if (after.rmse or 0) > (before.rmse or 0) else 1.1
    if before.nmad and after.nmad and after.nmad > allowed * before.nmad:
        found["correction-worsens"] = (
            f"The correction raises NMAD from {before.nmad:.3f} to {after.nmad:.3f} m. It does not suit this pair."
        )
    return [Notice(code=code, message=message) for code, message in found.items()]


def about_acceptance(errors: Statistics, classes: Sequence[ClassStatistics], options: Acceptance) -> list[Notice]:
    found, names = {}, [str(each.value) for each in classes]
    if options.reference_rmse is not None and 3 * options.reference_rmse > (errors.rmse or 0):
        found["weak-reference"] = (
            f"The reference (RMSE {options.reference_rmse:g} m) is not three times as accurate as the result "
            f"({errors.rmse:.3f} m), so its own errors inflate the figures."
        )
    if alike := _look_alike([each.value for each in classes if isinstance(each.value, str)]):
        found["similar-classes"] = (
            f"The classes {alike} were kept apart, but may be one. If so, spell them alike and run again."
        )
    if absent := [str(name) for name in options.vegetated if str(name) not in names]:
        found["unknown-class"] = (
            f"--vegetated names {', '.join(absent)}, but the classes are: {', '.join(names[:50]) or 'none'}."
        )
    return [Notice(code=code, message=message) for code, message in found.items()]


def unclassified(errors: Statistics, classes: Sequence[ClassStatistics], what: str) -> list[Notice]:
    count = errors.n - sum(each.n for each in classes)
    message = (
        f"{count:,} of the {errors.n:,} {what} have no class. They count overall and as open ground, but no rule on a "
        "class sees them."
    )
    return [Notice(code="unclassified", message=message)] if classes and count else []


def _look_alike(names: Sequence[str]) -> str:
    """The first names that differ only in case, width, spaces or a final mark."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        bare = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        spellings.setdefault(bare, []).append(repr(name))
    return next((" and ".join(each) for each in spellings.values() if len(each) > 1), "")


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
