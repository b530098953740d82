"""From a folder, pattern, list file or archive to the rasters that it holds."""

import fnmatch
import hashlib
import itertools
import os
import posixpath
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from demcompare.errors import InputError
from demcompare.io import disks, folders, manifest
from demcompare.io.archives import archive_kind
from demcompare.io.locations import Location, inside_archive, is_archive, members_of
from demcompare.io.rasters import stac
from demcompare.io.rasters.gdal_headers import is_placed_raster
from demcompare.io.rasters.text_grids import is_text_grid
from demcompare.io.store import addresses
from demcompare.io.store.answers import ABSENT
from demcompare.io.store.ranges import side_by_side
from demcompare.io.tables import first_lines, holds_numbers
from demcompare.records import Notice


def _suffixes(names: str) -> frozenset[str]:
    return frozenset(f".{name}" for name in names.split())


_RASTERS = _suffixes(
    "tif tiff gtif gtiff asc agr hgt dt0 dt1 dt2 nc nc4 img bil flt xyz dem jp2 grd gtx sdat bag bt rst ers"
)
_TEXT = _suffixes("txt csv lst list dat xyz")
_SIDECARS = _suffixes(
    "xml prj tfw tifw wld hdr ovr msk aux json pdf md md5 sha256 jpg jpeg png gif bmp webp dbf shx cpg rrd sta stx enp "
    "clr qml sgrd mgrd rdc lbl properties"
)
_NO_RASTERS = _suffixes("vrt gti shp geojson kml kmz las laz lax log htm html doc docx xls xlsx toml npz sqlite adf")
_CLOUDS, _CLOUDS_NAMED = _suffixes("las laz"), 8
CLOUDS_PASSED_OVER = "point-clouds-not-examined"
_SIGNING = re.compile(r"(?i)(^|&)(x-amz-|x-goog-|[^=&]*(sig|token|expires|key|policy)|s[etvpr]=|sk)[^&]*")
_TRIED = 5
"""How many of the files with one unknown extension are opened, to see if they are rasters."""


def is_zarr(location: Location) -> bool:
    markers = ("zarr.json", ".zgroup", ".zarray")
    in_store = ".zarr/" in str(location) and location.remote
    return location.suffix == ".zarr" or in_store or any(folders.holds(location.path, name) for name in markers)


def is_xyz(location: Location) -> bool:
    return location.suffix in _TEXT and location.openable and not is_text_grid(location) and holds_numbers(location)


def is_index(location: Location) -> bool:
    """A VRT, or one of GDAL's tile indexes."""
    return location.name.lower().endswith((".vrt", ".gti", ".gti.gpkg", ".gti.fgb", ".gti.parquet"))


def is_archive_with_rasters(path: str) -> bool:
    return is_archive(path) and any(file.suffix in _RASTERS for file in members_of(path))


def list_rasters(
    sources: Iterable[str],
    broken: dict[Location, InputError] | None = None,
    notices: list[Notice] | None = None,
    catalogue: stac.Catalogue | None = None,
) -> list[Location]:
    """Each raster once, in name order.

    `broken` takes the files that a list names but are absent, and the archives that cannot be opened. Without it, they
    are refused. With it, the point clouds among the rasters get a notice.
    """
    listing = _Listing(broken, [] if notices is None else notices, catalogue or stac.Catalogue(), set())
    with warnings.catch_warnings(action="ignore"):
        rasters = {location for source in sources for location in listing.expand(source, frozenset())}
    if listing.clouds and not rasters:
        raise _is_a_cloud(min(listing.clouds))
    if listing.clouds and broken is not None:
        names = sorted(cloud.name for cloud in listing.clouds)
        more = f" and {len(names) - _CLOUDS_NAMED:,} more" if len(names) > _CLOUDS_NAMED else ""
        message = f"Point clouds lie among the tiles, and were not examined: {', '.join(names[:_CLOUDS_NAMED])}{more}."
        listing.notices.append(Notice(code=CLOUDS_PASSED_OVER, message=message))
    return told_apart(rasters)


def _is_a_cloud(file: Location) -> InputError:
    return InputError(f"{file} is a point cloud, not a raster. Give it as the second input of the command points.")


def told_apart(rasters: Iterable[Location]) -> list[Location]:
    """In name order. URLs that differ only in their queries get a digest of those, less any signature."""

    def labelled(location: Location, of_query: str) -> Location:
        return replace(location, label=f"#{hashlib.sha256(of_query.encode()).hexdigest()[:8]}")

    distinct = []
    for _, same in itertools.groupby(sorted(rasters, key=lambda location: (str(location).casefold(), location)), str):
        if len(alike := list(same)) > 1:
            queries = [location.path.partition("?")[2] for location in alike]
            unsigned = [_SIGNING.sub("", query) for query in queries]
            alike = list(map(labelled, alike, unsigned if len(set(unsigned)) == len(alike) else queries))
        distinct += alike
    return distinct


@dataclass(frozen=True)
class _Listing:
    broken: dict[Location, InputError] | None
    notices: list[Notice]
    catalogue: stac.Catalogue
    clouds: set[Location]

    def expand(self, source: str, enclosing_lists: frozenset[str]) -> list[Location]:
        # URLs, and GDAL's own names such as /vsizip/... and NETCDF:...
        is_name = re.match(r"/vsi|[A-Za-z]\w+:[^\\]", source) and not os.path.exists(source)
        path = _as_url(source) if is_name else folders.absolute(os.path.expanduser(source))
        location = Location(path)
        if is_name and not location.openable:
            return [location]
        is_plain_url = location.url and not (folders.is_pattern(path) or inside_archive(path))
        if not (is_plain_url or location.on_disk):
            return self._matching(source, path, enclosing_lists)
        if location.url and (location.suffix in _RASTERS or is_zarr(location)) and not is_archive(path):
            return [location]
        if folders.is_folder(path):
            if _is_raster_folder(path):
                return [_raster_folder(path)]
            return self._rasters_among(list(self._candidates(path.rstrip("/") or path)), f"{source} holds no raster")
        if location.url and location.file_version() == ABSENT:
            return self._absent(source, path, enclosing_lists)
        if stac.is_stac(location):
            return [tile for tile, _ in self.catalogue.tiles(location)]
        if location.suffix in _CLOUDS:
            if self.broken is None:
                raise _is_a_cloud(location)
            self.clouds.add(location)
            return []
        if is_archive(path):
            return self._rasters_among(list(self._candidates(path)), f"{source} holds no raster")
        is_text = location.suffix in _TEXT - {".xyz"}
        if is_text and not (is_text_grid(location) or holds_numbers(location) or is_placed_raster(location)):
            return self._listed(location, enclosing_lists)
        return [location]

    def _matching(self, source: str, path: str, enclosing_lists: frozenset[str]) -> list[Location]:
        complaint = f"The pattern {source} matches no raster"
        if inside := inside_archive(path):
            pattern = posixpath.normpath(inside.member).casefold()
            named = [file for file in members_of(inside.path) if fnmatch.fnmatchcase(file.member.casefold(), pattern)]
            return self._rasters_among(named, complaint)
        if not folders.is_pattern(path):
            return self._absent(source, path, enclosing_lists)
        matches = [match for match in folders.matching(path) if Location(match).suffix not in _SIDECARS]
        candidates = [file for match in matches for file in self._candidates(match, descend="**" not in path)]
        return self._rasters_among(candidates, complaint, frozenset(matches))

    def _absent(self, source: str, path: str, enclosing_lists: frozenset[str]) -> list[Location]:
        error = InputError(f"{source} does not exist. Check the path.", code="input-absent")
        if not enclosing_lists:
            raise error
        return self._note(path, error)

    def _listed(self, location: Location, enclosing_lists: frozenset[str]) -> list[Location]:
        if location.path in enclosing_lists:
            raise InputError(f"The list {location} names itself. Remove that line.")
        lines = [line.strip().strip("\"'") for line in first_lines(location, size=1 << 28)]
        names = [line for line in lines if line and not line.startswith("#")]
        if not names:
            raise InputError(f"{location} is empty. Give a raster, or a list with one path on each line.")
        paths = [name if addresses.is_remote(name) else location.beside(name.replace("\\", "/")).path for name in names]
        # What a URL's name does not tell takes a request, and those must not wait for each other.
        side_by_side(Location.file_version, [file for file in map(Location, paths) if _is_unknown_url(file)])
        folders.list_around(path for path in paths if "[" in path)
        try:
            return [file for path in paths for file in self.expand(path, enclosing_lists | {location.path})]
        except InputError as error:
            message = f"{location} is not a raster, so it was read as a list of them, but: {error}"
            raise InputError(message, code=error.code) from error

    def _note(self, path: str, error: InputError) -> list[Location]:
        disks.raise_fault(error, path)
        if self.broken is None:
            raise error
        self.broken[Location(path)] = error
        return []

    def _candidates(self, path: str, *, descend: bool = True) -> Iterator[Location]:
        if folders.is_folder(path) and _is_raster_folder(path):
            yield _raster_folder(path)
        elif folders.is_folder(path):
            for name in folders.names_in(path) if descend else ():
                inner = os.path.join(path, name)
                # An earlier result may lie among the tiles, and its rasters are not heights.
                if not folders.is_hidden(name) and not _is_result_folder(inner):
                    yield from self._candidates(inner)
        elif is_archive(path):
            try:
                members = members_of(path)
                if inner := next((file.member for file in members if archive_kind(file.member)), ""):
                    raise InputError(f"{path} holds another zip or tar file, {inner}. Unpack the outer one first.")
            except InputError as error:
                members = self._note(path, error)
            yield from members
        else:
            yield Location(path)

    def _rasters_among(
        self, candidates: list[Location], complaint: str, named: frozenset[str] = frozenset()
    ) -> list[Location]:
        """Tables, VRTs and PNGs count only where nothing else does: beside tiles they are notes or previews."""
        rasters, unknown = [], defaultdict[str, list[Location]](list)
        self.clouds.update(file for file in candidates if file.suffix in _CLOUDS)
        for file in candidates:
            by_name = file.suffix in _RASTERS or _is_raster_folder(file.path) or file.name.lower() == "hdr.adf"
            if by_name or (file.suffix in _TEXT and is_text_grid(file)):
                rasters.append(file)
            elif file.suffix not in _SIDECARS | _NO_RASTERS | (_TEXT - {".dat"}) and not is_index(file):
                unknown[file.suffix].append(file)
        stems = {os.path.splitext(str(file))[0] for file in rasters}
        # An ER Mapper header, for one, describes a file of its own name with no extension.
        rasters += [file for files in unknown.values() for file in _by_content(files) if str(file) not in stems]
        tables = [file for file in set(candidates) - set(rasters) if file.suffix in _TEXT]
        if rasters and (grids := sorted(filter(_looks_gridded, tables))):
            more = f" and {len(grids) - 1:,} more" if len(grids) > 1 else ""
            message = (
                f"{grids[0]}{more} may be XYZ grids, but lie among other rasters and were passed over. To have them "
                "read, name them in a list, or end their names in .xyz."
            )
            self.notices.append(Notice(code="files-passed-over", message=message))
        rasters = (
            rasters
            or list(filter(is_index, candidates))
            or list(filter(holds_numbers, tables))
            or [file for file in candidates if file.suffix == ".png" and is_placed_raster(file)]
            or [file for file in candidates if not file.member and file.path in named]
        )
        if not rasters:
            raise InputError(f"{complaint}. Check the path, or name the files in a list or with a pattern.")
        return _without_results(rasters)


def _by_content(files: list[Location]) -> list[Location]:
    """The rasters among files of one extension. If some are, all are, so that a damaged one is named, not skipped."""
    if files[0].suffix == ".gpkg":
        from demcompare.io.features.vectors import has_layers

        files = [file for file in files if is_placed_raster(file) or not has_layers(file)]
    files = sorted(files)
    return files if any(map(is_placed_raster, files[:: -(-len(files) // _TRIED) or 1])) else []


def _looks_gridded(table: Location) -> bool:
    """Whether its first rows have three numbers, of which the first or the second repeats."""
    rows = [row for line in first_lines(table, 4096) if len(row := re.split(r"[\s,;]+", line.strip())) == 3][1:]
    repeats = any(4 * len({row[i] for row in rows}) < len(rows) for i in (0, 1))
    return len(rows) >= 10 and repeats and holds_numbers(table)


def _is_raster_folder(path: str) -> bool:
    return is_zarr(Location(path)) or folders.holds(path, "hdr.adf")


def _raster_folder(path: str) -> Location:
    """Of an ArcInfo grid in a bucket, GDAL is served the header and what lies beside it."""
    is_grid = addresses.is_remote(path) and not is_zarr(Location(path))
    return Location(f"{path.rstrip('/')}/hdr.adf" if is_grid else path)


def _as_url(name: str) -> str:
    """GDAL's name for a remote file, or for one in a remote archive, as the store knows it. Any other stays."""
    plain = re.sub(r"^/vsi(?:zip|tar|gzip)/\{?(/?vsi[^}]*)\}?", lambda packed: f"/{packed[1].lstrip('/')}", name)
    return addresses.url_of(plain) or name


def _is_unknown_url(location: Location) -> bool:
    is_on_web = location.url and not addresses.in_bucket(location.path)
    return (
        bool(is_on_web) and location.suffix not in _RASTERS and not (is_zarr(location) or inside_archive(location.path))
    )


def _is_result_folder(path: str) -> bool:
    metrics = Location(f"{path}/metrics.json")
    lines = first_lines(metrics, 999) if folders.holds(path, "metrics.json") else []
    return {'"format"', '"command"'} <= {line.split(":")[0].strip() for line in lines}


def _without_results(rasters: list[Location]) -> list[Location]:
    """A run with -o among the tiles leaves its rasters there. They count only where there is nothing else."""
    homes = {os.path.dirname(file.path) for file in rasters if not file.remote}
    written = {os.path.join(folder, name) for folder in homes for name in manifest.own_files(Path(folder))}
    return [file for file in rasters if file.path not in written] or rasters
