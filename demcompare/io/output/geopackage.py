"""GeoPackages, written a batch of features at a time."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pyogrio
import shapely

from demcompare.arrays import Array
from demcompare.errors import encodable
from demcompare.io.output.files import replacing


class GeoPackage:
    def __init__(self, path: Path, crs: str) -> None:
        self._path, self._crs = path, crs
        self._features = Counter[str]()

    def add(self, layer: str, kind: str, geometries: Array, fields: Mapping[str, Array]) -> None:
        """`kind` is a geometry type such as "Point". Text fields are object arrays, and NaN becomes null."""
        with _as_os_error():
            pyogrio.raw.write(
                self._path,
                shapely.to_wkb(geometries),
                [in_utf_8(column) for column in fields.values()],
                list(fields),
                layer=layer,
                driver="GPKG",
                geometry_type=kind,
                crs=self._crs or None,
                append=layer in self._features,
            )
        self._features[layer] += len(geometries)

    def read_back(self) -> None:
        """GDAL only logs a write that fails while it closes the file, which is when it makes the spatial index."""
        for layer, features in self._features.items():
            with _as_os_error():
                stored = pyogrio.read_info(self._path, layer)
            if stored["features"] != features or not stored["capabilities"]["fast_spatial_filter"]:
                raise OSError("it does not read back as it was written")


def in_utf_8(column: Array) -> Array:
    if column.dtype != object:
        return column
    texts = (encodable(text) if isinstance(text, str) else text for text in column)
    return np.fromiter(texts, object, len(column))


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except RuntimeError as error:
        raise OSError(str(error)) from error


@contextlib.contextmanager
def geopackage(path: Path, crs: str) -> Iterator[GeoPackage]:
    """The file appears only once it is whole. At least one batch, even an empty one, must be added."""
    with replacing(path) as temporary:
        yield (package := GeoPackage(temporary, crs))
        package.read_back()


def as_points(x: Array, y: Array) -> Array:
    """None where there is no position."""
    return np.where(np.isnan(x + y), np.array(None), shapely.points(x, y))


def as_multipolygons(outlines: Array) -> Array:
    """A layer has one type of geometry. None stays None."""
    parts, owners = shapely.get_parts(outlines, return_index=True)
    whole = np.full(len(outlines), None, object)
    return np.asarray(shapely.multipolygons(parts, indices=owners, out=whole)) if len(parts) else whole
