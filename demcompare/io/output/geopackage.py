"""GeoPackages, written a batch of features at a time."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pyogrio
import shapely

from demcompare.arrays import Array
from demcompare.io.output.files import replacing


class GeoPackage:
    def __init__(self, path: Path, crs: str) -> None:
        self._path, self._crs = path, crs
        self._layers: set[str] = set()

    def add(self, layer: str, kind: str, geometries: Array, fields: Mapping[str, Array]) -> None:
        """`kind` is a geometry type such as "Point". Text fields are object arrays, and NaN becomes null."""
        try:
            with warnings.catch_warnings(action="ignore"):
                pyogrio.raw.write(
                    self._path,
                    shapely.to_wkb(geometries),
                    list(fields.values()),
                    list(fields),
                    layer=layer,
                    driver="GPKG",
                    geometry_type=kind,
                    crs=self._crs or None,
                    append=layer in self._layers,
                )
        except RuntimeError as error:
            raise OSError(str(error)) from error
        self._layers.add(layer)


@contextlib.contextmanager
def geopackage(path: Path, crs: str) -> Iterator[GeoPackage]:
    """The file appears only once it is whole. At least one batch, even an empty one, must be added."""
    with replacing(path) as temporary:
        yield GeoPackage(temporary, crs)


def as_multipolygons(outlines: Array) -> Array:
    """A layer has one type of geometry. None stays None."""
    parts, owners = shapely.get_parts(outlines, return_index=True)
    whole = np.full(len(outlines), None, object)
    return np.asarray(shapely.multipolygons(parts, indices=owners, out=whole)) if len(parts) else whole
