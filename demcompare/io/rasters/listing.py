"""From a folder, glob, list file or zip to the rasters that it holds."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from demcompare.errors import InputError
from demcompare.io import manifest
from demcompare.io.locations import Location, is_hidden, is_remote, is_zip, matching, zip_members
from demcompare.io.tables import first_lines, holds_numbers

_RASTERS = frozenset(
    [
        ".tif",
        ".tiff",
        ".gtif",
        ".gtiff",
        ".asc",
        ".agr",
        ".hgt",
        ".dt0",
        ".dt1",
        ".dt2",
        ".nc",
        ".nc4",
        ".img",
        ".bil",
        ".flt",
        ".xyz",
        ".dem",
        ".jp2",
        ".grd",
        ".gtx",
        ".sdat",
        ".bag",
        ".bt",
        ".rst",
        ".ers",
    ]
)
_TEXT = frozenset((".txt", ".csv", ".lst", ".list", ".dat", ".xyz"))
_SIDECARS = frozenset(
    [
        ".xml",
        ".prj",
        ".tfw",
        ".wld",
        ".hdr",
        ".ovr",
        ".msk",
        ".aux",
        ".json",
        ".pdf",
        ".md",
        ".md5",
        ".jpg",
        ".png",
        ".dbf",
        ".shx",
    ]
)


Broken: TypeAlias = dict[Location, InputError] | None
"""If given, it takes the files that are named but absent, and the zips that cannot be opened. Else they are raised."""


def is_zarr(location: Location) -> bool:
    markers = ("zarr.json", ".zgroup", ".zarray")
    return location.suffix == ".zarr" or any(os.path.exists(f"{location.path}/{name}") for name in markers)


def is_xyz(location: Location) -> bool:
    return location.suffix in _TEXT and location.on_disk and not _is_ascii_grid(location) and holds_numbers(location)


def _is_ascii_grid(location: Location) -> bool:
    return any(re.match(r"\s*ncols\s", line, re.IGNORECASE) for line in first_lines(location)[:8])


def is_zip_with_rasters(path: str) -> bool:
    return is_zip(path) and any(each.suffix in _RASTERS for each in zip_members(path))


def list_rasters(sources: Iterable[str], broken: Broken = None) -> list[Location]:
    """Each raster once, in name order."""
    found = {location for source in sources for location in _expand(source, frozenset(), broken)}
    return sorted(found, key=lambda location: (str(location).casefold(), location))


def _expand(source: str, enclosing_lists: frozenset[str], broken: Broken) -> list[Location]:
    # URLs, and GDAL's own names such as /vsizip/... and NETCDF:...
    if re.match(r"/vsi|[A-Za-z]\w+:[^\\]", source) and not os.path.exists(source):
        return [Location(source)]
    path = os.path.abspath(os.path.expanduser(source))
    location = Location(path)
    if not os.path.exists(path):
        if not any(mark in path for mark in "*?["):
            return _note(
                broken if enclosing_lists else None, path, InputError(f"{source} does not exist. Check the path.")
            )
        matches = [match for match in matching(path) if Location(match).suffix not in _SIDECARS]
        candidates = [each for match in matches for each in _candidates(match, broken, descend="**" not in path)]
        return _rasters_among(candidates, f"The pattern {source} matches no raster", named=matches)
    if location.suffix in (".las", ".laz"):
        raise InputError(f"{source} is a point cloud, not a raster. Give it as the second input of the command points.")
    if (os.path.isdir(path) and not _is_raster_folder(path)) or location.suffix == ".zip":
        return _rasters_among(list(_candidates(path, broken)), f"{source} holds no raster", named=[])
    if location.suffix in _TEXT - {".xyz"} and not (_is_ascii_grid(location) or holds_numbers(location)):
        return _listed(location, enclosing_lists, broken)
    return [location]


def _listed(location: Location, enclosing_lists: frozenset[str], broken: Broken) -> list[Location]:
    if location.path in enclosing_lists:
        raise InputError(f"The list {location} names itself. Remove that line.")
    lines = [line.strip().strip("\"'") for line in first_lines(location, size=1 << 28)]
    names = [line for line in lines if line and not line.startswith("#")]
    if not names:
        raise InputError(f"{location} is empty. Give a raster, or a list with one path on each line.")
    folder = os.path.dirname(location.path)
    paths = [name if is_remote(name) else os.path.join(folder, name.replace("\\", "/")) for name in names]
    try:
        return [found for path in paths for found in _expand(path, enclosing_lists | {location.path}, broken)]
    except InputError as error:
        raise InputError(f"{location} is not a raster, so it was read as a list of them, but: {error}") from error


def _note(broken: Broken, path: str, error: InputError) -> list[Location]:
    if broken is None:
        raise error
    broken[Location(path)] = error
    return []


def _is_raster_folder(path: str) -> bool:
    return is_zarr(Location(path)) or os.path.exists(f"{path}/hdr.adf")


def _candidates(path: str, broken: Broken, *, descend: bool = True) -> Iterator[Location]:
    if os.path.isdir(path) and not _is_raster_folder(path):
        for name in os.listdir(path) if descend else ():
            inner = os.path.join(path, name)
            # An earlier result may lie among the tiles, and its rasters are not heights.
            if not is_hidden(name) and not _is_result_folder(inner):
                yield from _candidates(inner, broken)
    elif path.lower().endswith(".zip"):
        try:
            members = zip_members(path)
            if inner := next((each.member for each in members if each.member.lower().endswith(".zip")), ""):
                raise InputError(f"{path} holds another zip file, {inner}. Unpack the outer one first.")
        except InputError as error:
            members = _note(broken, path, error)
        yield from members
    else:
        yield Location(path)


def _is_result_folder(path: str) -> bool:
    metrics = Location(f"{path}/metrics.json")
    return metrics.on_disk and {'"format"', '"command"'} <= {
        line.split(":")[0].strip() for line in first_lines(metrics, 999)
    }


def _rasters_among(candidates: list[Location], complaint: str, named: list[str]) -> list[Location]:
    """Tables and VRTs count only where nothing else does: beside tiles they are notes and indexes."""
    matched = set(named)
    for is_raster in (
        lambda each: (
            each.suffix in _RASTERS or _is_raster_folder(each.path) or (each.suffix in _TEXT and _is_ascii_grid(each))
        ),
        lambda each: each.suffix == ".vrt",
        lambda each: each.suffix in _TEXT and holds_numbers(each),
        lambda each: not each.member and each.path in matched,
    ):
        if rasters := list(filter(is_raster, candidates)):
            return _without_results(rasters)
    raise InputError(f"{complaint}. Check the path, or name the files in a list or with a pattern.")


def _without_results(rasters: list[Location]) -> list[Location]:
    """A run with -o among the tiles leaves its rasters there. They count only where there is nothing else."""
    folders = {os.path.dirname(each.path) for each in rasters}
    written = {os.path.join(folder, name) for folder in folders for name in manifest.own_files(Path(folder))}
    return [each for each in rasters if each.path not in written] or rasters
