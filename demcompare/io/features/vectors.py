"""Features from any vector format or from memory, in the CRS that they are needed in."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import posixpath
import struct
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyogrio
import shapely

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.io import folders
from demcompare.io.features.point_source import VECTORS
from demcompare.io.features.wkb import decoded
from demcompare.io.locations import MOST_BYTES_HELD, Location, blaming, is_archive, members_of
from demcompare.io.store import addresses
from demcompare.options.fields import are_features

_FAILURES = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyogrio.errors.FeatureError)
_MOST_BYTES_BY_HAND = 8 << 20
"""A larger GeoJSON file is a program's, and not worth parsing twice."""
_BELONGING = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".tab": (".dat", ".map", ".id"),
    ".mif": (".mid",),
    ".gml": (".xsd", ".gfs"),
    ".csv": (".csvt", ".prj"),
}


@dataclass(frozen=True)
class VectorFile:
    """One layer. A file with several is addressed as `path::layer`."""

    path: str
    parts: tuple[Location, ...]
    """The file, and if it is remote those that belong to it."""
    layer: str
    crs: str
    fields: tuple[str, ...]
    features: int
    """-1 if only reading them tells."""
    driver: str
    numeric: tuple[int, ...]
    """The fields that hold numbers."""
    metadata: Mapping[str, str]
    only_polygons: bool
    """Whether the layer's type rules out other geometries."""

    @classmethod
    def open(cls, source: str) -> VectorFile | None:
        """None if the source is not a vector file."""
        path, wanted = addresses.path_and_layer(source)
        if os.path.isdir(path) and not path.lower().rstrip("/").endswith(".gdb"):
            return None
        return cls.at(_in_archive(path) if is_archive(path) else Location(path), wanted)

    @classmethod
    def at(cls, location: Location, wanted: str) -> VectorFile | None:
        path = addresses.shown(location.path)
        if not (parts := _parts_of(location)):
            return None
        try:
            with _dataset(parts) as dataset, warnings.catch_warnings(action="ignore"):
                layers = [name for name, kind in pyogrio.list_layers(dataset) if kind is not None]
                if not layers:
                    return None
                wanted = wanted or ("waypoints" if location.suffix == ".gpx" else "")
                if (wanted not in layers) if wanted else len(layers) > 1:
                    raise InputError(f"{path} has the layers {', '.join(layers)}. Name one, as in {path}::{layers[0]}.")
                details = pyogrio.read_info(dataset, layer=wanted or layers[0], **_options(dataset))
        except pyogrio.errors.GeometryError as error:
            raise InputError(f"{path} has a layer of 3D surfaces ({error}). Export it as polygons.") from error
        except _FAILURES as error:
            if location.openable and location.suffix in (".shp", ".geojson", ".json", ".fgb", ".kml"):
                location.rule_out_faults(error)
                raise InputError(f"{path} is not a readable vector file ({error}). Export it again.") from error
            return None
        if details["driver"] == "GeoJSON" and details["features"] >= 0:
            _check_none_skipped(location, details["features"])
        return cls(
            path,
            parts,
            wanted or layers[0],
            crss.from_option(details["crs"], f"The CRS of {path},") if details["crs"] else "",
            tuple(details["fields"]),
            details["features"],
            details["driver"],
            tuple(i for i, kind in enumerate(details["dtypes"]) if kind.startswith(("int", "float"))),
            details["layer_metadata"] or {},
            "Polygon" in details["geometry_type"],
        )

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(part.path if part.remote else os.path.abspath(part.path) for part in self.parts)

    def field_named(self, wanted: str | None, flag: str) -> str:
        matches = [field for field in self.fields if wanted is None or field.lower() == wanted.lower()]
        if len(matches) != 1:
            cause = "needs one of its fields to be named" if wanted is None else f"has no field '{wanted}'"
            raise InputError(
                f"{self.path} {cause}. Give {flag} with one of: {', '.join(self.fields) or 'it has none'}."
            )
        return matches[0]

    @contextlib.contextmanager
    def _reading(self) -> Iterator[str]:
        """Gives GDAL's name for it."""
        errors = (*_FAILURES, pyogrio.errors.GeometryError, OSError, struct.error, shapely.errors.GEOSException)
        with (
            _dataset(self.parts) as dataset,
            blaming(self.path, "is damaged", "Export it again", *errors),
            warnings.catch_warnings(action="ignore"),
        ):
            try:
                yield dataset
            except UnicodeDecodeError as error:
                raise InputError(
                    f"{self.path} has text that is not in {error.encoding}, as it should be. Export it again, or name "
                    "a shapefile's encoding in its .cpg file."
                ) from error

    def read(self, fields: list[str], boxes: Sequence[tuple[float, ...]] = ()) -> tuple[Array, dict[str, Array]]:
        """Geometries, None where a feature has none, and the values of each field. GDAL turns arcs into short lines.

        With boxes, features that meet none of them may be left out.
        """
        searches = [{"bbox": box} for box in boxes] or [{}]
        with self._reading() as dataset:
            options = {"layer": self.layer, "columns": fields, "return_fids": True, **_options(dataset)}
            metas, numbers, encoded, values = zip(
                *(pyogrio.raw.read(dataset, **search, **options) for search in searches), strict=True
            )
            once = np.unique(np.concatenate(numbers), return_index=True)[1] if boxes else slice(None)
            columns = (np.concatenate(parts)[once] for parts in zip(*values, strict=True))
            geometries = decoded(np.concatenate(encoded)[once])
            return geometries, dict(zip(metas[0]["fields"], columns, strict=True))

    def batches(self, fields: list[str], size: int) -> Iterator[tuple[Array, dict[str, Array]]]:
        """As `read`, in one go through the file. Skipping to a feature miscounts those that are marked as deleted."""
        with contextlib.ExitStack() as stack:
            dataset = stack.enter_context(_dataset(self.parts))
            options = {"layer": self.layer, "columns": fields, "batch_size": size, **_options(dataset)}
            with self._reading():
                meta, reader = stack.enter_context(pyogrio.raw.open_arrow(dataset, use_pyarrow=True, **options))
            while True:
                with self._reading():
                    if (batch := next(reader, None)) is None:
                        return
                    column = batch[meta["geometry_name"] or "wkb_geometry"]
                    geometries = decoded(getattr(column, "storage", column).to_numpy(False))
                yield geometries, {field: _in_numpy(batch[field]) for field in fields}

    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north of all features; NaN if there are none."""
        with self._reading() as dataset:
            details = pyogrio.read_info(dataset, self.layer, force_total_bounds=True, **_options(dataset))
        west, south, east, north = details["total_bounds"] or (np.nan,) * 4
        return west, south, east, north

    def stamp(self) -> str:
        stem = os.path.splitext(self.path)[0]
        beside = [] if self.parts[0].remote else [f"{stem}.dbf", f"{stem}.prj"]
        return "".join(Location(path).stamp() for path in (*(part.path for part in self.parts), *beside))


def _in_numpy(column: Any) -> Array:
    """GDAL passes on text of an unknown encoding as it is. As in tables, what is not UTF-8 is Windows-1252."""
    import pyarrow as pa

    if pa.types.is_string(column.type):
        try:
            column.validate(full=True)
        except pa.ArrowInvalid:
            texts = column.cast(pa.binary()).to_pylist()
            return np.array([None if text is None else text.decode("cp1252", "replace") for text in texts], object)
    return np.asarray(column.to_numpy(False))


def _check_none_skipped(location: Location, read: int) -> None:
    """GDAL passes over a GeoJSON feature whose type is misspelled or missing."""
    if not location.openable or (location.size() or 0) > _MOST_BYTES_BY_HAND:
        return
    with location.open() as stream:
        text = stream.read(_MOST_BYTES_BY_HAND).decode("utf-8-sig", errors="replace")
    # What only GDAL can parse cannot be counted.
    with contextlib.suppress(json.JSONDecodeError):
        content = json.loads(text)
        listed = content.get("features") if isinstance(content, dict) else None
        if isinstance(listed, list) and len(listed) > read:
            raise InputError(
                f"{location} lists {len(listed):,} features, but only {read:,} can be read. Give each "
                '"type": "Feature", spelled just so.'
            )


def _parts_of(location: Location) -> tuple[Location, ...]:
    """Nothing for a remote folder, or for a remote file that is large and not named like a vector file."""
    if not location.url or is_archive(location.path):
        return (location.watched() if location.url else location,)
    if location.suffix == ".gdb":
        home = location.path.rstrip("/")
        return tuple(Location(f"{home}/{name}").watched() for name in sorted(folders.names_in(home)))
    if folders.is_pattern(location.path) or folders.is_folder(location.path) or location.suffix == ".zarr":
        return ()
    if location.suffix not in VECTORS and location.file_version().size > MOST_BYTES_HELD:
        return ()
    stem = os.path.splitext(location.name)[0]
    beside = (location.sidecar(stem + suffix) for suffix in _BELONGING.get(location.suffix, ()))
    return tuple(part.watched() for part in (location, *beside) if part)


@contextlib.contextmanager
def _dataset(parts: Sequence[Location]) -> Iterator[str]:
    """GDAL would take a part that it could not fetch for one that is not there, so it gets a copy on disk."""
    with parts[0].copied(parts[1:]) as file:
        home = os.path.dirname(file.path)
        # A slash makes the top of an archive, whose name is empty, a member too.
        yield home if parts[0].url and home.endswith(".gdb") else file.for_gdal.rstrip("/")


def _options(dataset: str) -> dict[str, str]:
    """GDAL would write a schema beside a GML file."""
    return {"WRITE_GFS": "NO"} if dataset.lower().endswith(".gml") else {}


def has_layers(location: Location) -> bool:
    return bool(layers_in(location))


def layers_in(location: Location) -> list[str]:
    """Nothing for what is no vector file."""
    with (
        contextlib.suppress(*_FAILURES, pyogrio.errors.GeometryError),
        warnings.catch_warnings(action="ignore"),
        _dataset([location]) as dataset,
    ):
        return [name for name, _ in pyogrio.list_layers(dataset)]
    return []


def _in_archive(path: str) -> Location:
    """GDAL itself looks only at the top of a zip, and only if that ends in lower case."""
    members = members_of(path)
    places = {f"{posixpath.dirname(file.member)}/" for file in members if file.suffix == ".shp"}
    places = places or {file.member for file in members if file.suffix in (".gpkg", ".geojson", ".fgb", ".gml", ".kml")}
    if len(places) > 1:
        raise InputError(f"{path} holds several vector files. Unpack it, and give one of them.")
    return Location(path, places.pop() if places else "")


def projected(polygons: Array, crs: str, grid: Grid) -> Array:
    """The polygons in the grid's CRS. From a map, each longitude comes within half a turn of the grid's."""
    if crss.same(crs, grid.crs):
        return polygons
    own, turn = crss.full_turn(crs), crss.full_turn(grid.crs)

    def convert(points: Array) -> Array:
        x, y = crss.project(points[:, 0], points[:, 1], crs, grid.crs)
        if own and turn:
            # PROJ may bring a longitude back within 180°, which would tear a ring.
            x += turn * np.round(points[:, 0] / own - x / turn)
        return np.column_stack([x if own else crss.unwrapped(x, grid.crs, grid.centre[0]), y])

    # An edge that is straight in its own CRS bends in another, by under 0.001 cell at this length.
    length = 100 * np.sqrt(min(grid.cell_size) * crss.metres_per_unit(grid.crs))
    if turn and not own:
        # Towards a pole, the cells narrow and the parallels bend more.
        length *= max(np.cos(np.abs(grid.bounds[1::2]).max() / turn * 2 * np.pi), 0.05)
    return np.asarray(shapely.transform(shapely.segmentize(polygons, length / crss.metres_per_unit(crs)), convert))


def in_cells(polygons: Array, crs: str, grid: Grid) -> Array:
    """The polygons with the grid's columns and rows as their coordinates."""
    return np.asarray(shapely.transform(projected(polygons, crs, grid), grid.transform.invert, interleaved=False))


@dataclass(frozen=True)
class FeaturesInMemory(VectorFile):
    """A GeoDataFrame or shapely geometries, read as if they were a vector file."""

    geometries: Array
    columns: Mapping[str, Any]

    @classmethod
    def of(cls, source: Any, dem_crs: str) -> FeaturesInMemory:
        """Features without a CRS of their own are taken to be in the DEM's."""
        name, columns = name_of(source), {}
        if hasattr(source, "columns"):
            if source.active_geometry_name not in source.columns:
                raise InputError(f"The {type(source).__name__} has no geometry column. Name one with set_geometry.")
            columns = {str(title): column for title, column in source.items() if column.dtype.name != "geometry"}
            source = source.geometry
        own = getattr(source, "crs", None)
        geometries = np.array([source] if isinstance(source, shapely.Geometry) else list(source), object)
        collections = shapely.get_type_id(geometries) == shapely.GeometryType.GEOMETRYCOLLECTION
        geometries[collections] = decoded(shapely.to_wkb(geometries[collections]))
        crs = crss.horizontal_part(dem_crs) if own is None else crss.from_option(own, f"The CRS of {name},")
        numeric = tuple(i for i, column in enumerate(columns.values()) if column.dtype.kind in "fiu")
        return cls(name, (), "", crs, tuple(columns), len(geometries), "", numeric, {}, False, geometries, columns)

    @property
    def files(self) -> tuple[str, ...]:
        return ()

    def _values(self, field: str, chosen: slice) -> Array:
        """As a file gives them: what is missing is NaN among numbers, and else None."""
        column = self.columns[field].iloc[chosen]
        if column.dtype.kind in "fiu":
            return np.asarray(column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy())
        return np.where(column.isna(), np.array(None), column.to_numpy(object))

    def read(self, fields: list[str], boxes: Sequence[tuple[float, ...]] = ()) -> tuple[Array, dict[str, Array]]:
        return self.geometries.copy(), {field: self._values(field, slice(None)) for field in fields}

    def batches(self, fields: list[str], size: int) -> Iterator[tuple[Array, dict[str, Array]]]:
        for part in (slice(start, start + size) for start in range(0, self.features, size)):
            yield self.geometries[part].copy(), {field: self._values(field, part) for field in fields}

    def slices(self, size: int) -> list[FeaturesInMemory]:
        def cut(part: slice) -> FeaturesInMemory:
            geometries, columns = self.geometries[part], {name: own.iloc[part] for name, own in self.columns.items()}
            return replace(self, features=len(geometries), geometries=geometries, columns=columns)

        return [cut(slice(start, start + size)) for start in range(0, self.features, size)]

    def bounds(self) -> tuple[float, float, float, float]:
        west, south, east, north = shapely.total_bounds(self.geometries) if self.features else (np.nan,) * 4
        return west, south, east, north

    def stamp(self) -> str:
        digest = hashlib.sha256(
            repr((self.crs, {name: column.tolist() for name, column in self.columns.items()})).encode()
        )
        for encoded in shapely.to_wkb(self.geometries):
            digest.update(encoded or b"-")
        return digest.hexdigest()


def open_features(source: Any, dem_crs: str) -> VectorFile | None:
    """None if the source is neither features nor the path of a vector file."""
    if are_features(source):
        return FeaturesInMemory.of(source, dem_crs)
    return VectorFile.open(os.fspath(source)) if isinstance(source, str | os.PathLike) else None


def name_of(source: Any) -> str:
    is_path = isinstance(source, str | os.PathLike)
    return addresses.shown_with_layer(os.fspath(source)) if is_path else f"the {type(source).__name__}"
