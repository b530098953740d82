"""Horizontal coordinate systems, handled as WKT."""

import contextlib
import math
import os
import re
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
_EARTH_RADIUS = 6378137.0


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
    """The WKT of anything that pyproj takes as a CRS, or of a file that holds it, such as a .prj."""
    given = value
    if isinstance(value, str | os.PathLike) and str(value).lower().endswith((".prj", ".wkt")) and os.path.isfile(value):
        with open(value, encoding="utf-8-sig", errors="replace") as file:
            given = file.read(1 << 20).strip()
    try:
        crs = pyproj.CRS.from_user_input(given).to_wkt()
        return with_nested_vertical(crs, given) if isinstance(given, str) else crs
    except (pyproj.exceptions.CRSError, ValueError) as error:
        raise InputError(
            f"{flag} {value} is not a known CRS. Give a code such as EPSG:25832, a PROJ string, WKT or a .prj file."
        ) from error


@lru_cache(maxsize=512)
def compound(crs: str, vertical: str) -> str:
    """The horizontal part of a CRS, if it has one, with a vertical CRS."""
    if not (horizontal := horizontal_part(crs)):
        return vertical
    parts = [parsed(horizontal), parsed(vertical)]
    return pyproj.crs.CompoundCRS(" + ".join(part.name for part in parts), parts).to_wkt()


def with_nested_vertical(crs: str, text: str) -> str:
    """Adds the vertical system in the text that a CRS was read from. PROJ skips one that is inside the projected."""
    start = re.search(r"\bVERT_?CS\s*\[", text)
    if not (start and crs) or len(parsed(crs).axis_info) != 2:
        return crs
    rest, depth = text[start.start() :], 0
    for token in re.finditer(r'"[^"]*"|[][]', rest):
        depth += {"[": 1, "]": -1}.get(token[0], 0)
        if depth == 0:
            rest = rest[: token.end()]
            break
    # Of a malformed one, the unit can still be saved.
    units = re.findall(r'UNIT\s*\[\s*("[^"]*"\s*,\s*[\d.]+)', rest)[:1]
    for vertical in (rest, *(f'VERT_CS["unknown",VERT_DATUM["unknown",2005],UNIT[{unit}]]' for unit in units)):
        with contextlib.suppress(pyproj.exceptions.CRSError):
            return compound(crs, vertical)
    return crs


@lru_cache(maxsize=512)
def horizontal_part(crs: str) -> str:
    """The CRS without its height axis, so that no transformation shifts heights. Empty if it places nothing."""
    if not crs:
        return ""
    whole = parsed(crs)
    if whole.is_compound:
        whole = whole.sub_crs_list[0]
    if whole.is_engineering:
        return "" if re.match(r"unknown|unnamed|undefined|$", whole.name, re.IGNORECASE) else whole.to_wkt()
    if not (whole.is_geographic or whole.is_projected):
        return ""
    return (whole.to_2d() if len(whole.axis_info) > 2 else whole).to_wkt()


def usable_on(crs: str, host: str) -> str:
    """Its horizontal part; or empty for a site grid on anything else, as which CAD programs label any coordinates."""
    part = horizontal_part(crs)
    return "" if is_site_grid(part) and not is_site_grid(host) else part


@lru_cache(maxsize=512)
def same(first: str, second: str) -> bool:
    if first == second or not (first and second):
        return first == second
    if is_site_grid(first) and is_site_grid(second):
        # Nothing but their names could tell two apart, and each program names them in its own way.
        return math.isclose(metres_per_unit(first), metres_per_unit(second), rel_tol=1e-9)
    return parsed(first).equals(parsed(second), ignore_axis_order=True)


@lru_cache(maxsize=512)
def is_site_grid(crs: str) -> bool:
    """A local system of a mine or a building site, with no tie to the globe."""
    return bool(crs) and parsed(crs).is_engineering


@lru_cache(maxsize=512)
def is_on_earth(crs: str) -> bool:
    ellipsoid = parsed(crs).ellipsoid if crs else None
    return ellipsoid is not None and abs(ellipsoid.semi_major_metre / _EARTH_RADIUS - 1) < 0.005


@lru_cache(maxsize=512)
def is_dynamic(crs: str) -> bool:
    """Whether the ground moves in it, as in ITRF, so that coordinates hold only for an epoch."""
    return bool(crs) and re.match(r"ITRF|IG[Sb]|WGS 84 \(", frame_name(crs)) is not None


def family_of(crs: str) -> str:
    """WGS 84 or ETRS89, if it is in a realisation of one. Each ITRF counts as one of WGS 84."""
    return LON_LAT if is_dynamic(crs) else "EPSG:4258" if crs and frame_name(crs).startswith("ETRF") else ""


@lru_cache(maxsize=512)
def frame_name(crs: str) -> str:
    """The name of the lon/lat system under a CRS."""
    lon_lat = parsed(crs).geodetic_crs
    return str(lon_lat.name) if lon_lat else ""


@lru_cache(maxsize=512)
def full_turn(crs: str) -> float | None:
    """360 degrees in the units of a lon/lat CRS; None for any other."""
    if not crs or not parsed(crs).is_geographic:
        return None
    return round(math.tau / parsed(crs).axis_info[0].unit_conversion_factor, 6)


@lru_cache(maxsize=512)
def metres_per_unit(crs: str) -> float:
    """The length of a CRS's unit. For lon/lat it is measured along the equator."""
    if not crs:
        return 1.0
    factor = float(parsed(crs).axis_info[0].unit_conversion_factor)
    ellipsoid = None if is_on_earth(crs) else parsed(crs).ellipsoid
    return factor * (ellipsoid.semi_major_metre if ellipsoid else _EARTH_RADIUS) if full_turn(crs) else factor


@lru_cache(maxsize=512)
def label(crs: str) -> str:
    """A short name, such as EPSG:25832."""
    if not crs:
        return "no CRS"
    authority = None if is_site_grid(crs) else parsed(crs).to_authority(min_confidence=70)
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
        systems = parsed(source), parsed(target)
        if bool(family_of(source)) != bool(family_of(target)) and not _are_tied(*systems):
            systems = _in_its_family(source), _in_its_family(target)
        return pyproj.Transformer.from_crs(*systems, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        if (on_one_body := _on_one_body(source, target)) is not None:
            return on_one_body
        raise InputError(
            f"PROJ knows no way from {label(source)} to {label(target)}. "
            "If one is wrong, correct it with --dem-crs or --reference-crs."
        ) from error


def operations_between(
    source: pyproj.CRS, target: pyproj.CRS, area: tuple[float, float, float, float] | None = None
) -> TransformerGroup | None:
    """None where pyproj cannot list them: it fails if the best is unusable for want of something other than a grid."""
    find_system_grids()
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(IndexError):
        return TransformerGroup(source, target, always_xy=True, area_of_interest=area and AreaOfInterest(*area))
    return None


def _are_tied(source: pyproj.CRS, target: pyproj.CRS) -> bool:
    """Whether PROJ has more than a ballpark between them."""
    group = operations_between(source, target)
    return group is not None and any("ballpark" not in way.description.lower() for way in group.transformers)


def _in_its_family(crs: str) -> pyproj.CRS:
    """The same coordinates in WGS 84 or ETRS89, to which far more frames are tied than to their realisations."""
    system = parsed(crs)
    if not (family := family_of(crs)) or system.is_bound:
        return system
    if not system.is_projected:
        return parsed(family)
    return pyproj.crs.ProjectedCRS(system.coordinate_operation, system.name, system.coordinate_system, parsed(family))


def _on_one_body(source: str, target: str) -> pyproj.Transformer | None:
    """Maps of the Moon and Mars use spheres of many radii, which PROJ takes for other bodies. Lon/lat is the same."""
    first, second = parsed(source).ellipsoid, parsed(target).ellipsoid
    if not (first and second) or is_on_earth(source):
        return None
    if abs(first.semi_major_metre / second.semi_major_metre - 1) > 0.01:
        return None
    halves = (
        pyproj.Transformer.from_crs(parsed(source), parsed(source).geodetic_crs, always_xy=True),
        pyproj.Transformer.from_crs(parsed(target).geodetic_crs, parsed(target), always_xy=True),
    )
    steps = (half.to_proj4().removeprefix("+proj=pipeline +step ") for half in halves)
    return pyproj.Transformer.from_pipeline(" +step ".join(["+proj=pipeline", *steps]))


def project(x: Array, y: Array, source: str, target: str) -> tuple[Array, Array]:
    """Points in another CRS; NaN where it does not reach. For figures, use a chosen `Transformation`."""
    if same(source, target):
        return x, y
    find_system_grids()
    return transformed(_transformer(source, target), x, y)[:2]


def transformed(
    transformer: pyproj.Transformer, x: Array, y: Array, epoch: float | None = None, *, backward: bool = False
) -> tuple[Array, Array, Array]:
    """The x, y and z of points at height 0, after a transformation. NaN where it does not reach."""
    # pyproj takes a one-element array for a scalar, so there are always at least two.
    given = [np.append(x, 0.0), np.append(y, 0.0), np.zeros(np.size(x) + 1)]
    given += [] if epoch is None else [np.full(np.size(x) + 1, epoch)]
    moved = np.array(transformer.transform(*given, direction="INVERSE" if backward else "FORWARD")[:3])  # type: ignore[call-overload]
    moved[:, ~np.isfinite(moved).all(axis=0)] = np.nan
    xs, ys, zs = (axis[:-1].reshape(np.shape(x)) for axis in moved)
    return xs, ys, zs


def unwrapped(x: Array, crs: str, meridian: float) -> Array:
    """Longitudes within half a turn of `meridian`. Other coordinates pass unchanged."""
    turn = full_turn(crs)
    return x if turn is None else x - turn * np.floor((x - meridian) / turn + 0.5)
