"""The forms that a raster can take, which its name tells."""

import os
from pathlib import Path, PurePath

from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.io.output import places
from demcompare.io.output.many_files import Tiles, Zarr, no_coordinates
from demcompare.io.output.one_file import OneFile
from demcompare.io.output.raster import Destination, Raster
from demcompare.io.output.writers import Content

_FORMS: dict[str, type[Raster]] = {".tif": OneFile, ".tiff": OneFile, ".vrt": Tiles, ".zarr": Zarr}
_EXTENSIONS = {"tiff": ".tif", "tiles": ".vrt", "zarr": ".zarr"}


def file_name(stem: str, raster_format: str) -> str:
    return stem + _EXTENSIONS[raster_format]


def form_of(location: str) -> type[Raster]:
    return _FORMS[PurePath(location).suffix.lower()]


def raster_at(destination: Destination, content: Content) -> Raster:
    return form_of(destination.name)(destination, content)


def taken_by(location: str) -> list[str]:
    """The raster's own place, and that of its tiles if it has any."""
    return [location, os.path.splitext(location)[0]] if form_of(location) is Tiles else [location]


def check_place(location: str, grid: Grid, flag: str) -> None:
    """Refuse, before any work, a place that the raster cannot be written to."""
    if PurePath(location).suffix.lower() not in _FORMS:
        raise InputError(f"{flag} {location} has an unknown extension. End it in .tif, .vrt or .zarr.")
    form, path = form_of(location), Path(location)
    if form is Zarr and grid.transform.rotated:
        raise no_coordinates(location)
    if places.is_remote(location):
        held = set(places.sizes(location) if form is Zarr else ())
    else:
        held = set(os.listdir(path) if path.is_dir() else ())
    if held and not (form is Zarr and held & {"zarr.json", ".zgroup"}):
        raise InputError(f"{location} is a folder that holds other files. Choose another place with {flag}.")
    if form is Tiles and path.with_suffix("").is_file():
        raise InputError(f"{path.with_suffix('')} is a file, where tiles are to go. Choose another place with {flag}.")
