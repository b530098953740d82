"""Horizontal coordinate systems, handled as WKT."""

import contextlib
import math
import os
import threading
import warnings
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pyproj
from pyproj.transformer import AreaOfInterest, TransformerGroup

from demcompare.arrays import Array
from demcompare.errors import InputError

LON_LAT = "EPSG:4326"


_searching = threading.local()
"""pyproj keeps a context, with its search path, for each thread."""


def find_system_grids() -> None:
    """Let PROJ see grids that the system installed; pyproj's wheels look only in their own folder."""
    if getattr(_searching, "widened", False):
        return
    named = os.environ.get("PROJ_DATA", os.environ.get("PROJ_LIB", "")).split(os.pathsep)
    known = pyproj.datadir.get_data_dir().split(os.pathsep)
    more = [folder for folder in (*named, "/usr/share/proj", "/usr/local/share/proj") if os.path.isdir(folder)]
    pyproj.datadir.set_data_dir(os.pathsep.join(dict.fromkeys([*known, *more])))
    _searching.widened = True


@contextlib.contextmanager
def search_path_restored() -> Iterator[None]:
    """Afterwards the caller's own transformations see the grids that they saw before."""
    before = pyproj.datadir.get_data_dir()
    try:
        yield
    finally:
        if pyproj.datadir.get_data_dir() != before:
            pyproj.datadir.set_data_dir(before)
            _searching.widened = False


@lru_cache(maxsize=512)
def parsed(crs: str) -> pyproj.CRS:
    return pyproj.CRS.from_user_input(crs)


def from_option(value: object, flag: str) -> str:
    """The WKT of anything that pyproj takes as a CRS."""
    try:
        return pyproj.CRS.from_user_input(value).to_wkt()
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{flag} {value} is not a known CRS. Give a code such as EPSG:25832, a PROJ string or WKT."
        ) from error


@lru_cache(maxsize=512)
def horizontal_part(crs: str) -> str:
    """Without the height axis, so that no transformation shifts heights. Empty if not on the Earth."""
    if not crs:
        return ""
    whole = parsed(crs)
    if whole.is_compound:
        whole = whole.sub_crs_list[0]
    if not (whole.is_geographic or whole.is_projected):
        return ""
    return (whole.to_2d() if len(whole.axis_info) > 2 else whole).to_wkt()


@lru_cache(maxsize=512)
def same(first: str, second: str) -> bool:
    if first == second or not (first and second):
        return first == second
    return parsed(first).equals(parsed(second), ignore_axis_order=True)


@lru_cache(maxsize=512)
def full_turn(crs: str) -> float | None:
    """360 degrees in the units of a lon/lat CRS; None for any other."""
    if not crs or not parsed(crs).is_geographic:
        return None
    return round(math.tau / parsed(crs).axis_info[0].unit_conversion_factor, 6)


@lru_cache(maxsize=512)
def metres_per_unit(crs: str) -> float:
    """For lon/lat, along the equator."""
    if not crs:
        return 1.0
    factor = float(parsed(crs).axis_info[0].unit_conversion_factor)
    return factor * 6378137.0 if full_turn(crs) else factor


@lru_cache(maxsize=512)
def label(crs: str) -> str:
    """A short name, such as EPSG:25832."""
    if not crs:
        return "no CRS"
    authority = parsed(crs).to_authority(min_confidence=70)
    return ":".join(authority) if authority else str(parsed(crs).name)


@lru_cache(maxsize=512)
def utm_zone(crs: str) -> int | None:
    """The zone of a UTM system whose eastings carry no zone prefix."""
    operation = parsed(crs).coordinate_operation if crs else None
    if operation is None or operation.method_name != "Transverse Mercator":
        return None
    values = {parameter.name: float(parameter.value) for parameter in operation.params}
    zone = (values.get("Longitude of natural origin", 0.0) + 183) / 6
    return int(zone) if values.get("False easting") == 500000 and zone == int(zone) else None


@lru_cache(maxsize=512)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(parsed(source), parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"PROJ knows no way from {label(source)} to {label(target)}. "
            "If one is wrong, correct it with --dem-crs or --reference-crs."
        ) from error


def project(x: Array, y: Array, source: str, target: str) -> tuple[Array, Array]:
    """Points in another CRS; NaN where it does not reach."""
    if same(source, target):
        return x, y
    find_system_grids()
    # pyproj takes a one-element array for a scalar, so there are always at least two.
    xs, ys = _transformer(source, target).transform(np.append(x, 0.0), np.append(y, 0.0))
    lost = ~(np.isfinite(xs) & np.isfinite(ys))
    xs[lost] = ys[lost] = np.nan
    return xs[:-1].reshape(np.shape(x)), ys[:-1].reshape(np.shape(x))


def unwrapped(x: Array, crs: str, meridian: float) -> Array:
    """Longitudes within half a turn of `meridian`. Other coordinates pass unchanged."""
    turn = full_turn(crs)
    return x if turn is None else x - turn * np.floor((x - meridian) / turn + 0.5)


def transformation_doubt(source: str, target: str, x: float, y: float) -> str | None:
    """Why the transformation at a point of `source` is not the best that exists, if it is not."""
    if same(source, target) or parsed(source).datum == parsed(target).datum:
        return None
    lon, lat = project(np.array(x), np.array(y), source, LON_LAT)
    lon = unwrapped(lon, LON_LAT, 0.0)
    here = AreaOfInterest(float(lon), float(lat), float(lon), float(lat))
    with warnings.catch_warnings(action="ignore"):
        group = TransformerGroup(parsed(source), parsed(target), always_xy=True, area_of_interest=here)
    if not group.transformers or "ballpark" in group.transformers[0].description.lower():
        return "PROJ has no datum shift between them, so positions may be off by many metres"
    accuracy = group.transformers[0].accuracy
    if group.best_available or not group.unavailable_operations:
        return None
    best = group.unavailable_operations[0]
    if best.accuracy >= accuracy:
        return None
    grids = ", ".join(grid.short_name for grid in best.grids)
    return f"the PROJ grid {grids} is not installed, so positions are good to about {accuracy:g} m"
