"""Satellite altimetry, known by its content: ICESat-2 ATL06 and ATL08, GEDI L2A, and SlideRule's Parquet."""

import contextlib
import functools
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io import many_files
from demcompare.io.features.point_source import BATCH, Batch, Columns, Partition, PointSource, runs_of
from demcompare.io.hdf5 import waiting_safely
from demcompare.io.locations import DAMAGE, Location, blaming

GRANULES = (".h5", ".hdf5", ".he5")
_FILL = 3.4e38
_YEAR = 365.25 * 86400
_MOST_UNPACKED = 256 << 20
_MOST_IN_A_PARTITION = 64
ITRF2014, ITRF2020 = "EPSG:7912", "EPSG:9989"
_HEIGHTS, _FLAG = ("h_li", "h_mean"), "atl06_quality_summary"
_TRACKS, _TIMES = ("rgt", "cycle", "gt", "spot"), ("time", "time_ns")
_PLACES = (("longitude", "latitude"), ("lon", "lat"))
"""SlideRule's columns."""
_DATUMS = {"ITRF2020": ITRF2020, "EGM08": "EPSG:9000+3855", "NAVD88": "EPSG:9000+5703"}
"""What a request to SlideRule may ask for. In plain Parquet, only its copy of the request tells."""
_BEAMS = {10 * (1 + number): f"gt{1 + number // 2}{'lr'[number % 2]}" for number in range(6)}
_ROWS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Product:
    name: str
    beams: str
    segments: str
    """The name of the group that holds the points, within the group of a beam."""
    places: tuple[str, str]
    height: str
    rules: tuple[tuple[tuple[str, ...], int], ...] = ()
    """For each flag: its names in the product's versions, and its value for a good point."""


_ICESAT = "gt[123][lr]"
_PRODUCTS = {
    "ATL06": Product(
        "ICESat-2 ATL06",
        _ICESAT,
        "land_ice_segments",
        ("longitude", "latitude"),
        "h_li",
        ((("atl06_quality_summary",), 0),),
    ),
    "ATL08": Product("ICESat-2 ATL08", _ICESAT, "land_segments", ("longitude", "latitude"), "terrain/h_te_best_fit"),
    "GEDI_L2A": Product(
        "GEDI L2A",
        "BEAM[01]{4}",
        ".",
        ("lon_lowestmode", "lat_lowestmode"),
        "elev_lowestmode",
        ((("l2a_quality_flag_rel3", "quality_flag"), 1), (("degrade_flag",), 0)),
    ),
}


@dataclass(frozen=True)
class Granule:
    """One file, of which only the header has been read."""

    product: str
    height: str
    crs: str
    epoch: float | None
    parts: Sequence[tuple[int, Callable[[], Batch]]]
    """How many points each reader gives."""


@contextlib.contextmanager
def _opened(location: Location) -> Iterator[Any]:
    import h5py

    errors = (*DAMAGE, KeyError, ValueError, RuntimeError)
    with contextlib.ExitStack() as stack:
        stack.enter_context(blaming(location, "is damaged, truncated or not HDF5", "Fetch it again", *errors))
        stack.enter_context(waiting_safely(location))
        source: Any = location.path
        if location.member or location.gzipped or not location.on_disk:
            source = stack.enter_context(location.open())
            # HDF5 jumps about, and each jump back in a packed file unpacks it again.
            if not location.remote and len(content := source.read(_MOST_UNPACKED + 1)) <= _MOST_UNPACKED:
                source = io.BytesIO(content)
        yield stack.enter_context(h5py.File(source, "r"))


def _text(attributes: Mapping[str, Any], *names: str) -> str:
    value = next((np.ravel(attributes[name])[0] for name in names if name in attributes), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _segments(file: Any, product: Product) -> Iterator[tuple[str, Any]]:
    """Absent and empty beams are passed over."""
    for beam in sorted(file):
        group = file[beam].get(product.segments) if re.fullmatch(product.beams, beam) else None
        if group is not None and product.places[0] in group and group[product.places[0]].size:
            yield beam, group


def _product(file: Any, location: Location) -> Product:
    identity = file["METADATA/DatasetIdentification"].attrs if "METADATA/DatasetIdentification" in file else {}
    name = _text(file.attrs, "short_name", "identifier_product_type") or _text(identity, "shortName")
    if product := _PRODUCTS.get(name.upper().replace("GEDI02_A", "GEDI_L2A")):
        return product
    # Subsetting services may drop the attributes.
    if not name and (product := next((known for known in _PRODUCTS.values() if any(_segments(file, known))), None)):
        return product
    raise InputError(
        f"{location} is {f'the product {name}' if name else 'HDF5 of an unknown kind'}, which is not read as points. "
        "Give ICESat-2 ATL06 or ATL08, GEDI L2A, or SlideRule's Parquet."
    )


def _hdf5_header(location: Location, columns: Columns) -> Granule:
    with _opened(location) as file:
        product = _product(file, location)
        groups = [group for _, group in _segments(file, product)]
        release = re.search(r"ATL\d+\.(\d+)", _text(file.attrs, "identifier_product_doi"))
        # Both missions count seconds from 2018.
        seconds = next((float(group["delta_time"][0]) for group in groups if "delta_time" in group), np.nan)
        epoch = 2018 + seconds / _YEAR if 0 <= seconds < 100 * _YEAR else None
        crs = ITRF2020 if release and int(release[1]) >= 7 else ITRF2014
        points = sum(group[product.places[0]].size for group in groups)
    read = functools.partial(_read, location, product, columns)
    return Granule(product.name, columns.z or product.height, crs, epoch, [(points, read)])


def _without_fills(values: Array, fill: Any = np.nan) -> Array:
    values = np.asarray(values, np.float64)
    return np.where((np.abs(values) >= _FILL) | (values == np.ravel(fill)[0]), np.nan, values)


def _read(location: Location, product: Product, columns: Columns) -> Batch:
    def variable(group: Any, names: Sequence[str], remedy: str) -> Array:
        dataset: Any = next((group[name] for name in names if name in group), None)
        if getattr(dataset, "shape", None) != group[product.places[0]].shape:
            raise InputError(f"{location} has no '{names[-1]}' with a value for each point of {group.name}. {remedy}")
        return _without_fills(dataset[()], dataset.attrs.get("_FillValue", np.nan))

    none = np.zeros(0)
    beams = [Batch(none, none, none, None, none if columns.classes else None, poor=none > 0, tracks=none.astype(int))]
    with _opened(location) as file:
        for beam, group in _segments(file, product):
            x, y = (variable(group, [name], "Fetch it again.") for name in product.places)
            z = variable(group, [columns.z or product.height], "Name the height with --z-column.")
            poor = np.zeros(len(x), bool)
            for names, good in () if columns.any_quality else product.rules:
                poor |= variable(group, names, "Give --quality any to do without it.") != good
            classes = variable(group, [columns.classes], "Check --class-field.") if columns.classes else None
            tracks, track_names = np.zeros(len(x), int), [(location.name, beam)]
            beams.append(Batch(x, y, z, None, classes, poor=poor, tracks=tracks, track_names=track_names))
    return Batch.joined(beams)


def _header(columns: Columns, file: Location) -> Granule:
    return (_hdf5_header if file.suffix in GRANULES else _sliderule_header)(file, columns)


def open_altimetry(name: str, files: Sequence[Location], columns: Columns) -> PointSource:
    granules = many_files.read_all(functools.partial(_header, columns), files)
    if columns.swapped or (columns.x, columns.y) not in ((None, None), *_PLACES):
        raise InputError(f"The positions in {name} are known. Leave out --x-column, --y-column and --swap-axes.")
    parts = [part for granule in granules for part in granule.parts]
    groups = [parts[run.start : run.stop] for run in runs_of([n for n, _ in parts], BATCH // 2, _MOST_IN_A_PARTITION)]
    if not groups:
        raise InputError(f"{name} has no points. Check the request that made it.")
    # ITRF2014 and ITRF2020 differ by under a centimetre, so granules of both are taken together.
    crs = Counter(granule.crs for granule in granules).most_common(1)[0][0]
    if any(not {granule.crs, crs} <= {ITRF2014, ITRF2020} and granule.crs != crs for granule in granules):
        raise InputError(f"The files of {name} are in different systems. Assess them apart.")
    epochs = [granule.epoch for granule in granules if granule.epoch]
    return PointSource(
        name,
        [Partition(functools.partial(_batches, group), sum(count for count, _ in group)) for group in groups],
        crss.from_option(crs, f"The CRS of {name},"),
        unit="m",
        columns=" and ".join(dict.fromkeys(f"{granule.height} of {granule.product}" for granule in granules)),
        files=tuple(dict.fromkeys(file.path for file in files)),
        records=sum(count for count, _ in parts),
        ellipsoidal=True,
        epoch=round(float(np.median(epochs)), 2) if epochs else None,
        is_altimetry=True,
    )


def _batches(parts: Sequence[tuple[int, Callable[[], Batch]]], size: int) -> Iterator[Batch]:
    for run in runs_of([count for count, _ in parts], size):
        yield Batch.joined([read() for _, read in parts[run.start : run.stop]])


def is_sliderule(location: Location) -> bool:
    from demcompare.io.features.parquet import opened

    with opened(location) as file:
        names, metadata = set(file.schema_arrow.names), file.schema_arrow.metadata or {}
    is_marked = bool(names & {*_TRACKS, _FLAG}) or b"sliderule" in metadata
    is_placed = b"geo" in metadata or any(map(names.issuperset, _PLACES))
    return is_marked and is_placed and bool(names & set(_HEIGHTS))


def _sliderule_header(location: Location, columns: Columns) -> Granule:
    from demcompare.io.features.parquet import opened

    with opened(location) as file:
        names, metadata = file.schema_arrow.names, file.schema_arrow.metadata or {}
        sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        epoch = _epoch(file, [name for name in _TIMES if name in names][:1])
        if geo := json.loads(metadata.get(b"geo", "{}")):
            place, crs = [geo["primary_column"]], geo["columns"][geo["primary_column"]].get("crs")
        else:
            asked = re.search(r'"datum":\s*"(\w+)"', metadata.get(b"sliderule", b"").decode())
            place, crs = [*next(filter(set(names).issuperset, _PLACES))], asked and _DATUMS.get(asked[1].upper())
    height = columns.z or next(name for name in _HEIGHTS if name in names)
    if lacking := [name for name in (height, columns.classes) if name and name not in names]:
        raise InputError(f"{location} has no column '{lacking[0]}'. Give one of: {', '.join(names)}.")
    stated = crss.from_option(crs or ITRF2014, f"The CRS of {location},")
    read = functools.partial(_read_sliderule, location, place, height, columns)
    return Granule(
        "SlideRule",
        height,
        next((frame for frame in (ITRF2014, ITRF2020) if crss.parsed(frame).name == crss.parsed(stated).name), stated),
        epoch,
        [(size, functools.partial(read, group)) for group, size in enumerate(sizes) if size],
    )


def _epoch(file: Any, column: list[str]) -> float | None:
    """The year of the first time that is given. Plain integers are nanoseconds since 1970."""
    first = next(file.iter_batches(1024, columns=column), None) if column else None
    time: Any = first[0].drop_null()[:1].to_numpy(False) if first else np.zeros(0)
    if time.dtype.kind not in "Mi" or not time.size:
        return None
    year = 1970 + float(time.astype("datetime64[ns]").astype(np.int64)[0]) / 1e9 / _YEAR
    return year if year > 2018 else None


def _read_sliderule(location: Location, place: list[str], height: str, columns: Columns, group: int) -> Batch:
    """`place` is the column of the geometry, or those of longitude and latitude."""
    import shapely

    from demcompare.io.features.parquet import geometries_of, opened

    with opened(location) as file:
        flag = None if columns.any_quality else _FLAG
        useful = (*place, height, flag, columns.classes, *_TRACKS)
        wanted = [name for name in file.schema_arrow.names if name in useful]
        parts = []
        for rows in file.iter_batches(_ROWS_AT_ONCE, [group], wanted):
            if len(place) == 1:
                points = geometries_of(rows[place[0]])
                x, y = shapely.get_x(points), shapely.get_y(points)
            else:
                x, y = (_without_fills(rows[name].to_numpy(False)) for name in place)
            values = {name: rows[name].to_numpy(False) for name in wanted if name not in place}
            z, poor = _without_fills(values[height]), values.get(flag or "", np.zeros(len(rows))) != 0
            tracks, names = _tracks(values, location.name, len(rows))
            classes = values.get(columns.classes or "")
            parts.append(Batch(x, y, z, None, classes, poor=poor, tracks=tracks, track_names=names))
    return Batch.joined(parts)


def _tracks(values: dict[str, Array], file: str, count: int) -> tuple[Array, list[tuple[str, str]]]:
    """One pass of the satellite is a reference ground track in a cycle."""
    import pandas as pd

    keys = pd.DataFrame({name: values.get(name, np.zeros(count, int)) for name in _TRACKS})
    numbers = keys.groupby(list(_TRACKS), dropna=False, sort=False).ngroup().to_numpy()
    names = [
        (f"track {rgt}, cycle {cycle}" if "rgt" in values else file, str(_BEAMS.get(gt, gt or f"spot {spot}")))
        for rgt, cycle, gt, spot in keys.drop_duplicates().itertuples(index=False)
    ]
    return numbers, names
