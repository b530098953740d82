"""Points in the forms in which they are delivered."""

import json
import struct
import tarfile
import zipfile

import laspy
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely
from laspy.vlrs.known import WktCoordinateSystemVlr
from rasterio import Affine

import demcompare
from demcompare.io import workbooks
from demcompare.io.features import point_features
from demcompare.io.tables import angle_in
from tests.io.forms import SHAPE
from tests.io.forms import Z as DEM
from tests.making import CRS, centres, codes, labelled

CELLS = np.add(np.divmod(np.random.default_rng(0).choice(30 * 30, 30, replace=False), 30), 5)
X, Y = (each[*CELLS] for each in centres(SHAPE))
DH = np.random.default_rng(1).normal(0.05, 0.1, 30).round(3)
Z = (DEM[*CELLS].astype(float) - DH).round(4)
LON, LAT = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(X, Y)
NAMES = [f"P{i}" for i in range(30)]
PLAIN = {"Point": NAMES, "Easting": X, "Northing": Y, "Elevation": Z}


def assess(points, dem=None, kept=slice(None), **options):
    result = demcompare.points(labelled(DEM) if dem is None else dem, points, report=False, **options)
    assert (result.overall.n, result.overall.rmse) == (
        len(DH[kept]),
        pytest.approx(np.sqrt(np.mean(DH[kept] ** 2)), abs=0.002),
    )
    return result


def text(at, columns, above="", below="", name="a.csv", **options):
    (at / name).write_text(above + pd.DataFrame(columns).to_csv(index=False, **options) + below, encoding="utf-8")
    return at / name


def features(path, x=X, y=Y, z=Z, crs=CRS, **fields):
    points = shapely.to_wkb(shapely.points(x, y, z))
    pyogrio.raw.write(path, points, list(fields.values()), list(fields), geometry_type="Point Z", crs=crs)
    return path


def cloud(path, z=Z, keys=None, wkt=None, wkt_rules=False):
    header = laspy.LasHeader(version="1.4", point_format=1)
    header.scales, header.offsets, header.global_encoding.wkt = [0.001] * 3, [X[0], Y[0], 0], wkt_rules
    if keys:
        entries = [(1, 1, 0, len(keys)), *((key, 0, 1, keys[key]) for key in sorted(keys))]
        header.vlrs.append(laspy.VLR("LASF_Projection", 34735, record_data=np.array(entries, "<u2").tobytes()))
    if wkt:
        header.vlrs.append(WktCoordinateSystemVlr(pyproj.CRS(wkt).to_wkt("WKT1_GDAL")))
    data = laspy.LasData(header)
    data.x, data.y, data.z, data.classification = X, Y, z, np.full(30, 2)
    data.write(path)
    return path


def workbook(at, **more):
    book = openpyxl.Workbook()
    book.active.append(["Surveyed in May", 2026, 5])
    for title, z in {"Points": Z, **more}.items():
        sheet = book.create_sheet(title)
        sheet["B1"], sheet["B2"] = "Checkpoints", "Project 7"
        for row in [list(PLAIN), *zip(NAMES, X, Y, z, strict=True)]:
            sheet.append([None, *row])
    book.save(at / "a.xlsx")
    return at / "a.xlsx"


def geoparquet(at, geometry, fields=None, **described):
    geo = {"primary_column": "geom", "columns": {"geom": described}}
    table = pa.table({"geom": geometry, **(fields or {})})
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), at / "a.parquet", row_group_size=7)
    return at / "a.parquet"


def parquet(at):
    pd.DataFrame(PLAIN).to_parquet(at / "a.parquet")
    return at / "a.parquet"


def control_list(at, first_line, x, y):
    rows = (
        f"{x[i]:.9f} {y[i]:.9f} {Z[i]} 9{i}.5 7{k}.5 DJI_{k}.JPG gcp{i}" for i in range(30) for k in range(2 + i % 3)
    )
    (at / "gcp_list.txt").write_text("\n".join([first_line, *rows]))
    return at / "gcp_list.txt"


def angles(values, form):
    return [
        form.format(d=int(s // 3600), m=int(s % 3600 // 60), s=s % 60, decimal=s % 3600 / 60) for s in values * 3600
    ]


def in_angles(at, form, **options):
    return text(
        at, {"Lat": angles(LAT, form.replace("?", "N")), "Lon": angles(LON, form.replace("?", "E")), "H": Z}, **options
    )


RECEIVER = {"Longitude": LON, "Latitude": LAT, "Ellipsoidal height": Z + 38, "Elevation RMS": 0.01, "Antenna height": 2}
MARKERS = {"#Label": NAMES, "X/Longitude": LON, "Y/Latitude": LAT, "Z/Altitude": Z, "Z_error": DH}
MARKERS |= {"X_est": LON, "Y_est": LAT, "Z_est": Z + DH}
UTM = pyproj.CRS(CRS).to_json_dict()
FORMS = {
    "a row of units": lambda at: text(at, PLAIN | {"Elevation": Z / 0.3048}, "No,E,N,H\n,m,m,ft\n", header=False),
    "units between spaces": lambda at: text(
        at, PLAIN | {"Elevation": Z * 100}, "No E N H\n[m] [m] [cm]\n", header=False, sep=" "
    ),
    "a line break in a name": lambda at: text(at, PLAIN | {"Point": ["P0\nat the gate", *NAMES[1:]]}),
    "a line break in a title": lambda at: text(at, {"x": X, "y": Y, "Height\n(ft)": Z / 0.3048}),
    "a quote in a title line": lambda at: text(at, PLAIN, '"Survey of the 12" pipes\n"open\n'),
    "a receiver's export": lambda at: text(at, PLAIN | RECEIVER),
    "one in another order": lambda at: text(at, dict(reversed((PLAIN | RECEIVER).items()))),
    "totals": lambda at: text(at, PLAIN, below=f"Mean,{X.mean()},{Y.mean()},{Z.mean()}\nTOTAL:,1,2,3\n"),
    "one with no projection": lambda at: text(
        at, {"Easting": "", "Northing": "", "Elevation": ""} | RECEIVER | {"Ellipsoidal height": Z}
    ),
    "markers": lambda at: text(
        at, MARKERS, f"# CoordinateSystem: {pyproj.CRS(4258).to_wkt('WKT1_GDAL')}\n", "#Total error,,,,0.1\n"
    ),
    "a control list": lambda at: control_list(at, "EPSG:4326", LON, LAT),
    "one in UTM": lambda at: control_list(at, "WGS84 UTM 32N", X, Y),
    "seconds": lambda at: in_angles(at, "{d}\u00b0{m:02}'{s:08.5f}\"?"),
    "seconds between spaces": lambda at: in_angles(at, "? {d} {m:02} {s:08.5f}", sep=";"),
    "spaced seconds between commas": lambda at: in_angles(at, "? {d:03} {m} {s:.5f}"),
    "with the hemisphere last": lambda at: in_angles(at, "{d} {m} {s:.5f} ?"),
    "with no hemisphere": lambda at: in_angles(at, "{d} {m:02} {s:.5f}"),
    "spaced minutes between tabs": lambda at: in_angles(at, "?{d} {decimal:.7f}", sep="\t"),
    "places along a track": lambda at: text(at, {"x_atc": X, "y_atc": -44, "lat": LAT, "lon": LON, "h_li": Z}),
    "seconds between colons": lambda at: in_angles(at, "{d}:{m:02}:{s:08.5f}"),
    "a column of geoid heights": lambda at: text(
        at, PLAIN | {"Geoid height": 38.2, "Start": "10:15:00", "End": "10:16:00"}
    ),
    "decimal minutes": lambda at: in_angles(at, "{d}\u00b0{decimal:.7f}'"),
    "a workbook": workbook,
    "Parquet": parquet,
    "GeoParquet": lambda at: geoparquet(at, shapely.to_wkb(shapely.points(X, Y, Z), flavor="iso"), crs=UTM),
    "GeoParquet in lon/lat": lambda at: geoparquet(
        at, shapely.to_wkb(shapely.points(LON, LAT)), {"elev_ft": Z / 0.3048}
    ),
    "GeoArrow": lambda at: geoparquet(at, pa.StructArray.from_arrays([X, Y, Z], list("xyz")), crs=UTM),
    "GML": lambda at: features(at / "a.gml"),
    "DXF": lambda at: features(at / "a.dxf", crs=None),
    "Shapefile": lambda at: features(at / "a.shp"),
    "GeoJSON": lambda at: features(at / "a.geojson", LON, LAT, crs="EPSG:4979"),
    "stale WKT": lambda at: cloud(at / "a.laz", keys={3072: 25832}, wkt="EPSG:23032"),
    "stale keys": lambda at: cloud(at / "a.las", keys={3072: 2232, 4099: 9003}, wkt=CRS, wkt_rules=True),
    "feet with no projection": lambda at: cloud(at / "a.las", Z * 3937 / 1200, {2048: 4269, 3072: 32767, 4096: 6360}),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_plain_and_in_archives(tmp_path, monkeypatch, name):
    monkeypatch.setattr(point_features, "BATCH", 28)
    (folder := tmp_path / "in").mkdir()
    path = FORMS[name](folder)
    before = sorted(folder.iterdir())
    plain = assess(path)
    assert (sorted(folder.iterdir()), codes(plain) <= {"assumed-crs", "assumed-datum"}) == (before, True)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as zipped, tarfile.open(tmp_path / "a.tar.gz", "w:gz") as tarred:
        zipped.writestr("README.txt", "Surveyed in May.")
        for file in before:
            zipped.write(file, f"survey/{file.name}")
            tarred.add(file, file.name)
    for archive in ("a.zip", "a.tar.gz"):
        assert assess(tmp_path / archive).inputs.reference.vertical_datum == plain.inputs.reference.vertical_datum
    shown = demcompare.info(path)
    assert (shown.sample.cells in (7, 30), shown.columns, shown.unit) == (
        True,
        plain.inputs.reference.columns,
        plain.inputs.reference.unit,
    )


@pytest.mark.parametrize(
    ("written", "degrees"),
    [
        ("9\u00b030'W", -9.5),
        ("-0 30 36", -0.51),
        ("S 33:30:00,0", -33.5),
        ("12.5N", 12.5),
        ("12 345", None),
        ("N12", None),
        ("9 61 0", None),
        ("12.5", None),
    ],
)
def test_angles(written, degrees):
    assert angle_in(written) == (degrees and pytest.approx(degrees))


@pytest.mark.parametrize(
    ("surveyed", "modelled"), [("Survey_Ht", "Lidar_Z"), ("NAVD88", "DEM Elevation"), ("Surveyed", "Elevation")]
)
def test_the_dems_own_heights_are_never_taken(tmp_path, surveyed, modelled):
    path = text(tmp_path, {"x": X, "y": Y, surveyed: Z, modelled: Z + DH})
    with pytest.raises(demcompare.InputError, match="z_column"):
        assess(path)
    assess(path, z_column=surveyed)
    assert "identical" in codes(demcompare.points(labelled(DEM), path, z_column=modelled, report=False))


@pytest.mark.parametrize(("z", "code"), [(Z / 0.3048, "likely-unit"), (-Z, "opposite-sign")])
def test_signs_of_a_wrong_guess(z, code):
    assert code in codes(demcompare.points(labelled(DEM), pd.DataFrame({"x": X, "y": Y, "z": z}), report=False))
    assess(
        pd.DataFrame({"x": X, "y": Y, "z": z}),
        **({"reference_unit": "ft"} if z[0] > 0 else {"reference_positive": "down"}),
    )


def test_the_geoids_height_is_not_the_points(tmp_path):
    with pytest.raises(demcompare.InputError, match="z_column"):
        assess(text(tmp_path, {"x": X, "y": Y, "Ortho": Z, "Geoid height": 38.2}))


@pytest.mark.parametrize("fill", [-999, 9999, -999.99])
def test_a_fill_is_no_height(fill):
    table = pd.DataFrame({"x": X, "y": Y, "z": np.where(np.arange(30) < 3, fill, Z)})
    assert assess(table, kept=slice(3, None)).points.no_height == 3


def test_repeated_points_are_pointed_out():
    assert "repeated-points" in codes(
        demcompare.points(labelled(DEM), pd.concat([pd.DataFrame(PLAIN)] * 2), report=False)
    )


def test_swapped_axes(tmp_path):
    dem = labelled(DEM, Affine(2, 0, 500000, 0, -2, 500080), "EPSG:2180")
    swapped = pd.DataFrame({"X": Y - 5699920, "Y": X, "H": Z})
    assert "swapped-axes" in codes(demcompare.points(dem, swapped, report=False))
    assert "swapped-axes" not in codes(assess(swapped, dem, swap_axes=True))
    path = features(tmp_path / "a.shp", Y, X, X=Y, Y=X)
    with pytest.raises(demcompare.InputError, match="swap_axes"):
        assess(path)
    assess(path, swap_axes=True)
    assess(path, x_column="Y", y_column="X")


def test_deleted_records_double_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(point_features, "BATCH", 28)
    path = features(tmp_path / "a.shp", id=np.arange(30))
    table = bytearray((tmp_path / "a.dbf").read_bytes())
    start, length = struct.unpack_from("<HH", table, 8)
    table[start : start + 4 * length : length] = b"****"
    (tmp_path / "a.dbf").write_bytes(table)
    assess(path, kept=slice(4, None))


def test_residuals_read_back_in_metres(tmp_path):
    dem = labelled(DEM * 3937 / 1200, crs="EPSG:2232+6360")
    assess(pd.DataFrame({"x": X, "y": Y, "z (ftUS)": Z * 3937 / 1200}), dem, output=tmp_path)
    assess(tmp_path / "residuals.csv", dem)
    assess(tmp_path / "residuals.gpkg", dem)


def test_a_choice_of_sheets_or_files_is_the_users(tmp_path, monkeypatch):
    path = workbook(tmp_path, Earlier=Z + 1)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as zipped:
        zipped.write(path, "a.xlsx")
        zipped.write(text(tmp_path, PLAIN), "a.csv")
    for source, chosen in ((path, f"{path}::Points"), (tmp_path / "a.zip", tmp_path / "a.zip/a.csv")):
        with pytest.raises(demcompare.InputError, match="Name one"):
            assess(source)
        assess(chosen)
    monkeypatch.setattr(workbooks, "MOST_BYTES", 1000)
    with pytest.raises(demcompare.InputError, match="unpacks to over"):
        assess(path)


def test_a_geojson_feature_that_gdal_would_skip_is_refused(tmp_path):
    path = features(tmp_path / "a.geojson", LON, LAT, crs="EPSG:4979")
    path.write_text(path.read_text().replace('"Feature"', '"feature"', 1))
    with pytest.raises(demcompare.InputError, match="lists 30 features, but only 29"):
        assess(path)
