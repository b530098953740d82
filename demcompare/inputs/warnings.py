"""What must be said of the inputs themselves: what was assumed, and what was found in them."""

from collections.abc import Sequence

from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.vertical import Datum
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.records import Notice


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


def crs_of(name: str, own: str, given: object, flag: str, grid: Grid) -> tuple[str, list[Notice]]:
    """The given CRS, or the file's, or else the grid's with a warning."""
    if crs := crss.horizontal_part(own if given is None else crss.from_option(given, flag)):
        return crs, []
    message = f"{name} has no CRS, and was taken to be in {crss.label(grid.crs)}. If not, give {flag}."
    return grid.crs, [Notice(code="assumed-crs", message=message)]
