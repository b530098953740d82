"""What the figures say about the inputs."""

from collections.abc import Sequence

from demcompare.analyses.cells import CellAccount
from demcompare.geo.vertical import Datum
from demcompare.io.mosaic import Mosaic
from demcompare.records import Notice
from demcompare.stats.statistics import Statistics


def untagged_voids(models: Sequence[Mosaic], counts: Sequence[int], what: str = "cells") -> list[Notice]:
    return [
        Notice(
            code="undeclared-nodata",
            message=f"{count} {what} fall on values of {model.name} that look like voids but are not tagged as such, "
            f"and those values were left out. If they are real heights, give --{model.role}-nodata none.",
        )
        for model, count in zip(models, counts, strict=True)
        if count
    ]


def vertical_offset(errors: Statistics, *datums: Datum | None) -> list[Notice]:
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
