"""What GeoKeys and WKT say of units and datums, where GDAL, laspy or PROJ would read something else."""

import re
import struct
import zipfile
from xml.sax.saxutils import escape

import laspy
import numpy as np
import pyproj
import pytest
import rasterio.shutil
from laspy.vlrs.known import WktCoordinateSystemVlr

import demcompare
from tests.making import TRANSFORM, centres, hills, labelled, moved, write
from tests.range_server import serving

SHAPE, FOOT, US_FOOT = (12, 16), 0.3048, 1200 / 3937
X, Y = centres(SHAPE)
Z = hills(X, Y)
UTM = {1024: 1, 1025: 1, 3072: 26910}
NAVD88_IN_FEET = UTM | {4096: 5703, 4099: 9003}


def directory(keys, minor=0):
    """Numbers other than codes go into the tag of doubles."""
    doubles = [value for value in keys.values() if isinstance(value, float)]
    rows = [
        (key, 34736, 1, doubles.index(value)) if isinstance(value, float) else (key, 0, 1, value)
        for key, value in sorted(keys.items())
    ]
    return np.ravel([(1, 1, minor, len(keys)), *rows]).tolist(), doubles


def geotiff(path, z, keys, *, tie_z=0.0, transform=TRANSFORM, minor=0, order="<"):
    path.parent.mkdir(exist_ok=True)
    tags = {256: [z.shape[1]], 257: [z.shape[0]], 258: [64], 262: [1], 273: [8], 279: [z.nbytes], 339: [3]}
    tags |= {
        33550: [2.0, 2.0, 0.0],
        33922: [0.0, 0, 0, transform.c, transform.f, tie_z],
        34735: directory(keys, minor)[0],
    }
    body, entries = z.astype(f"{order}f8").tobytes(), b""
    for tag, values in tags.items():
        kind, code = (12, "d") if isinstance(values[0], float) else (3, "H")
        packed = struct.pack(f"{order}{len(values)}{code}", *values)
        place = packed if len(packed) <= 4 else struct.pack(f"{order}I", 8 + len(body))
        entries, body = entries + struct.pack(f"{order}HHI4s", tag, kind, len(values), place), body + packed
    head = struct.pack(f"{order}2sHI", b"II" if order == "<" else b"MM", 42, 8 + len(body))
    path.write_bytes(head + body + struct.pack(f"{order}H", len(tags)) + entries + bytes(4))
    return path


def zipped(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
        archive.write(path, path.name)
    return archive.filename


def as_vrt(path):
    rasterio.shutil.copy(path, path.with_suffix(".vrt"), driver="VRT")
    return path.with_suffix(".vrt")


def cad_tiles(at):
    for top in (0, 4, 8):
        z = Z[top : top + 4]
        geotiff(at / f"tiles/{top}.tif", z, UTM | {4099: 9001}, tie_z=z.min(), transform=moved(TRANSFORM, top, 0))
    return at / "tiles"


def nested(vertical='VERT_CS["NAVD88",VERT_DATUM["NAVD88",2005],UNIT["foot",1.0],AXIS["Up",UP]]', code=26910):
    return f"{pyproj.CRS(code).to_wkt('WKT1_GDAL')[:-1]},{vertical}]"


def with_prj(at, wkt):
    (path := write(at / "a.asc", Z / FOOT, crs=None, driver="AAIGrid")).with_suffix(".prj").write_text(wkt)
    return path


def with_aux_xml(path, wkt):
    path.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset><SRS>{escape(wkt)}</SRS></PAMDataset>")
    return path


def replaced(path, pattern, text):
    path.write_text(re.sub(pattern, text, path.read_text()))
    return path


def envi(at):
    path = write(at / "a.dat", Z / FOOT, crs="EPSG:26910", driver="ENVI")
    (at / "a.dat.aux.xml").unlink(missing_ok=True)
    replaced(at / "a.hdr", r"coordinate system string = .*", f"coordinate system string = {{{nested()}}}")
    return path


def array(at):
    heights = labelled(Z / FOOT, crs=26910)
    heights.spatial_ref.attrs.update(crs_wkt=nested(), spatial_ref=nested())
    return heights


NAVD88 = "NAVD88"
RASTERS = {
    "CAD tiles with a height scale of 0": (cad_tiles, None),
    "a VRT of one": (lambda at: as_vrt(geotiff(at / "a.tif", Z, UTM | {4099: 9001}, tie_z=Z.min())), None),
    "feet beside a code in metres": (lambda at: geotiff(at / "a.tif", Z / US_FOOT, NAVD88_IN_FEET), NAVD88),
    "metres beside a code in feet": (lambda at: geotiff(at / "a.tif", Z, UTM | {4096: 6360, 4099: 9001}), NAVD88),
    "big-endian, zipped": (lambda at: zipped(geotiff(at / "a.tif", Z / US_FOOT, NAVD88_IN_FEET, order=">")), NAVD88),
    "keys that a sidecar overrides": (
        lambda at: with_aux_xml(geotiff(at / "a.tif", Z, NAVD88_IN_FEET), pyproj.CRS("EPSG:26910+5703").to_wkt()),
        NAVD88,
    ),
    "a datum's code in version 1.1": (
        lambda at: geotiff(at / "a.tif", Z / FOOT, UTM | {4096: 5103, 4099: 9002}, minor=1),
        "North American Vertical Datum 1988",
    ),
    "an ellipsoid, in feet": (
        lambda at: geotiff(at / "a.tif", Z / FOOT, UTM | {2048: 4269, 4096: 5019, 4099: 9002}),
        "ellipsoid",
    ),
    "nested in a .prj": (lambda at: with_prj(at, nested()), NAVD88),
    "nested without a datum": (lambda at: with_prj(at, nested('VERTCS["Local",UNIT["Foot",0.3048]]')), None),
    "nested in an .aux.xml": (lambda at: with_aux_xml(write(at / "a.tif", Z / FOOT, crs=None), nested()), NAVD88),
    "nested in an ENVI header": (envi, NAVD88),
    "nested in a VRT": (
        lambda at: replaced(as_vrt(write(at / "a.tif", Z / FOOT)), "<SRS.*</SRS>", f"<SRS>{nested()}</SRS>"),
        NAVD88,
    ),
    "nested in an array": (array, NAVD88),
}


def assert_true(result, datum, description):
    assert (result.overall.n, result.overall.rmse) == (Z.size, pytest.approx(0, abs=1e-3))
    assert (description.vertical_datum and description.vertical_datum.removesuffix(" height")) == datum


@pytest.mark.parametrize("form", RASTERS)
def test_a_raster_has_the_heights_that_it_states(tmp_path, form):
    make, datum = RASTERS[form]
    result = demcompare.compare(make(tmp_path), labelled(Z, crs=26910), report=False)
    assert_true(result, datum, result.inputs.dem)


@pytest.mark.slow
def test_keys_count_on_a_server_too(tmp_path):
    geotiff(tmp_path / "a.tif", Z / US_FOOT, NAVD88_IN_FEET)
    with serving(tmp_path) as url:
        result = demcompare.compare(f"{url}/a.tif", labelled(Z, crs=26910), report=False)
    assert_true(result, NAVD88, result.inputs.dem)


def test_a_vrt_that_contradicts_its_tile_is_refused(tmp_path):
    vrt = as_vrt(geotiff(tmp_path / "a.tif", Z / US_FOOT, NAVD88_IN_FEET))
    with pytest.raises(demcompare.InputError, match=r"'metre' and as 'US survey foot'.*dem_unit"):
        demcompare.compare(vrt, labelled(Z, crs=26910), report=False)


def cloud(path, x, y, z, keys=None, wkt=None):
    header = laspy.LasHeader(version="1.4", point_format=1)
    header.scales, header.offsets, header.global_encoding.wkt = [1e-4] * 3, [x.min(), y.min(), 0], bool(wkt)
    if keys:
        for tag, values, dtype in zip((34735, 34736), directory(keys), ("<u2", "<f8"), strict=True):
            header.vlrs.append(laspy.VLR("LASF_Projection", tag, record_data=np.array(values, dtype).tobytes()))
    if wkt:
        header.vlrs.append(WktCoordinateSystemVlr(wkt))
    data = laspy.LasData(header)
    data.x, data.y, data.z, data.classification = x.ravel(), y.ravel(), z.ravel(), np.full(z.size, 2)
    data.write(path)
    return path


SPELLED_OUT = {2048: 4269, 3072: 32767, 3074: 32767, 3075: 1, 3076: 9002, 4099: 9002}
SPELLED_OUT |= {3080: -123.0, 3081: 0.0, 3082: 500_000 / FOOT, 3083: 0.0, 3092: 0.9996}
CLOUDS = {
    "feet beside a projection in metres": (US_FOOT, US_FOOT, {"keys": NAVD88_IN_FEET | {3076: 9003}}, NAVD88),
    "a projection without a code": (FOOT, FOOT, {"keys": SPELLED_OUT}, None),
    "an ellipsoid's code": (1, 1, {"keys": UTM | {4096: 5019}}, "ellipsoid"),
    "a datum without a system": (
        1,
        FOOT,
        {"keys": UTM | {4096: 32767, 4098: 5103, 4099: 9002}},
        "North American Vertical Datum 1988",
    ),
    "a nested vertical system": (1, FOOT, {"wkt": nested()}, NAVD88),
    "a nested ellipsoid, as Esri writes it": (
        1,
        1,
        {
            "wkt": nested(
                'VERTCS["NAD_1983",DATUM["D_North_American_1983",SPHEROID["GRS_1980",6378137,298.257222101]],UNIT["Meter",1]]'
            )
        },
        "ellipsoid",
    ),
}


@pytest.mark.parametrize("form", CLOUDS)
def test_a_cloud_has_the_places_and_heights_that_it_states(tmp_path, form):
    across, up, declared, datum = CLOUDS[form]
    points = cloud(tmp_path / "a.las", X / across, Y / across, Z / up, **declared)
    dem = labelled(hills(*centres((14, 18), moved(TRANSFORM, -1, -1))), moved(TRANSFORM, -1, -1), 26910)
    result = demcompare.points(dem, points, report=False)
    assert_true(result, datum, result.inputs.reference)
