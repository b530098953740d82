"""The files of a delivery, with their headers. A file that cannot be read is noted, and stops nothing."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from demcompare.errors import InputError
from demcompare.geo.vertical import Datum
from demcompare.io.locations import Location, is_archive
from demcompare.io.rasters import vrt
from demcompare.io.rasters.header import Header
from demcompare.io.rasters.listing import list_rasters
from demcompare.io.rasters.mosaic import is_path, source_name, without_derived
from demcompare.io.rasters.scanning import DEEPEST_VRT, scan_each
from demcompare.io.rasters.stac import Catalogue
from demcompare.io.rasters.tile import Overrides, Tile
from demcompare.records import Notice


@dataclass(slots=True)
class DeliveredFile:
    name: str
    """Its path within the delivery."""
    location: Location
    header: Header | None = None
    fault: str = ""
    """Why it cannot be read."""
    tile: Tile | None = None
    """Once it has a place."""
    unit: str | None = None
    datum: Datum | None = None
    lattice: int | None = None
    """Tiles of one number lie a whole number of cells apart. None for one that is off the grid."""
    corner: tuple[int, int] = (0, 0)
    """The row and column of its first cell on that lattice."""

    @property
    def absent(self) -> bool:
        """A list or a VRT names it, but it is not there."""
        return (
            self.header is None
            and os.path.isabs(self.location.path)
            and not (self.location.path.startswith("/vsi") or os.path.lexists(self.location.path))
        )

    def cause(self, error: object) -> str:
        """An error's message as a contractor needs it: with no local path, and no advice to whoever runs this."""
        text = str(error).replace(self.location.for_gdal, self.name).replace(str(self.location), self.name)
        text = text.replace(
            " Give the number of the one to use with --dem-variable.", " One is expected, or --dem-variable."
        )
        return text.replace(" Replace the file or leave it out.", "").replace(" Fetch it again.", "")


def list_files(delivery: Any, overrides: Overrides, notices: list[Notice]) -> tuple[str, list[DeliveredFile]]:
    """The delivery's name, and its files in name order."""
    sources = delivery if isinstance(delivery, list | tuple) else [delivery]
    if not (sources and all(map(is_path, sources))):
        raise InputError(
            f"The delivery is a {type(delivery).__name__}. accept judges files: give their folder or paths."
        )
    paths, broken = [os.fspath(each) for each in sources], dict[Location, InputError]()
    try:
        locations = list(
            dict.fromkeys(
                inner
                for each in list_rasters(paths, broken, notices, Catalogue(overrides.variable))
                for inner in _tiles_of(each)
            )
        )
    except InputError:
        if not broken:
            raise
        locations = []
    scanned = dict(zip(locations, scan_each(locations, overrides), strict=True))
    passed_over = without_derived([each for each in scanned.values() if isinstance(each, Header)])[1]
    found = {location: each for location, each in (scanned | broken).items() if location not in passed_over}
    root, files = _root(paths, list(found)), []
    for location, each in found.items():
        file = DeliveredFile(str(location).removeprefix(root).lstrip("/") or os.path.basename(root), location)
        file.header, file.fault = (each, "") if isinstance(each, Header) else (None, file.cause(each))
        files.append(file)
    return source_name(paths), sorted(files, key=lambda file: (file.name.casefold(), file.name))


def _tiles_of(location: Location, depth: int = 0) -> list[Location]:
    """A VRT that only lays tiles side by side stands for those tiles."""
    if location.suffix == ".vrt" and location.openable and depth < DEEPEST_VRT:
        with contextlib.suppress(InputError):
            if (contents := vrt.read_contents(location, allow_absent=True)).tiles is not None:
                return [tile for each in dict.fromkeys(contents.files) for tile in _tiles_of(each, depth + 1)]
    return [location]


def _root(paths: Sequence[str], locations: Sequence[Location]) -> str:
    given = os.path.abspath(os.path.expanduser(paths[0]))
    if len(paths) == 1 and (os.path.isdir(given) or is_archive(given)):
        return given
    if (
        len(paths) == 1
        and os.path.isfile(given)
        and all(str(each).startswith(os.path.dirname(given) + "/") for each in locations)
    ):
        return os.path.dirname(given)
    # Not os.path.commonpath, which would spoil a URL's two slashes.
    folders = zip(*(str(each).split("/")[:-1] for each in locations), strict=False)
    return "/".join(names[0] for names in itertools.takewhile(lambda names: len(set(names)) == 1, folders))
