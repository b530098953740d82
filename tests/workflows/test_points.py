"""Checkpoints and clouds, in every form."""

import os

import laspy
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely
from rasterio import Affine
from scipy import stats

import demcompare
from demcompare import InputError
from demcompare.io.features import clouds
from demcompare.io.rasters.chunk_cache import ChunkCache
from tests import plain
from tests.making import (
    CELL,
    CRS,
    NORTH,
    WEST,
    codes,
    command,
    hills,
    labelled,
    pair,
    write,
    write_features,
    write_tiles,
)

DEM = pair(voids=False)[1]
_chance = np.random.default_rng(0)
X, Y = np.round(WEST + _chance.uniform(5, 415, 80), 3), np.round(NORTH - _chance.uniform(5, 295, 80), 3)
Z = np.round(hills(X, Y) + _chance.normal(0.05, 0.3, 80), 3)
LON, LAT = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(X, Y)


def errors(x=X, y=Y, z=Z, dem=DEM):
    return plain.bilinear(dem, (x - WEST) / CELL, (NORTH - y) / CELL) - z


def assess(points, dem=None, **options):
    return demcompare.points(labelled(DEM) if dem is None else dem, points, **{"report": False} | options)


def text(header, row, newline="\n"):
    rows = [
        row.format(i=i + 1, x=x, y=y, z=z, lon=lon, lat=lat)
        for i, (x, y, z, lon, lat) in enumerate(zip(X, Y, Z, LON, LAT, strict=True))
    ]
    return newline.join([*header, *rows, ""])


CLEAN = text(["x,y,z"], "{x},{y},{z}")
TABLES = {
    "clean": (CLEAN, "utf-8"),
    "Danish": (text(["Punkt;Øst;Nord;Højde"], "P{i};{x};{y};{z}", "\r\n").replace(".", ","), "cp1252"),
    "German, northing first": (
        text(["Vermessung 12.05.2024;;;", ";;;", "Nr;Hochwert;Rechtswert;Höhe"], "{i};{y:,.3f};{x:,.3f};{z}").translate(
            {44: 46, 46: 44}
        ),
        "utf-8-sig",
    ),
    "zone prefix": (text(["E N H"], "32{x} {y} {z}"), "ascii"),
    "UTF-16 with tabs": (
        text(["ID\tELEVATION\tNorthing (m)\tEasting (m)", ""], "{i}\t{z}\t{y}\t{x}", "\r\n"),
        "utf-16",
    ),
    "spaces and units": (text(["# survey 3", "Easting (m)  Northing (m)  Height (m)"], "  {x}   {y}  {z} "), "ascii"),
    "degrees": (text(["Latitude,lon,H,sigma_H"], "{lat:.11f},{lon:.11f},{z},0.02"), "ascii"),
    "quoted decimal commas": (text(["x|y|z"], '"{x}"|"{y}"|"{z}"').replace(".", ",").replace("|", ","), "ascii"),
    "spaces and decimal commas": (text(["x y z"], "{x} {y} {z}").replace(".", ","), "ascii"),
    "no header": (text([], "{x} {y} {z}"), "ascii"),
    "no header, numbered": (text([], "{i},{x},{y},{z}", "\n\n"), "ascii"),
    "no header, named": (text([], "GCP-{i};{x};{y};{z};grass"), "ascii"),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(tmp_path, form):
    (tmp_path / "p.csv").write_bytes(TABLES[form][0].encode(TABLES[form][1]))
    result = assess(tmp_path / "p.csv")
    expected = plain.statistics(errors())
    assert (result.points.total, result.overall.rmse, result.overall.median) == pytest.approx(
        (80, expected["rmse"], expected["median"]), abs=1e-5
    )
    assert "assumed-crs" in codes(result)


@pytest.mark.parametrize(
    ("content", "said", "options"),
    [
        (text(["X,Y,Z"], "{y},{x},{z}"), "outside.*swap", {"x_column": "Y", "y_column": 1}),
        (text(["x,y,z"], "{lon:.11f},{lat:.11f},{z}"), "outside.*EPSG:4326", {"reference_crs": 4326}),
        (text(["x,y,Ellipsoidal height,Elevation"], "{x},{y},9,{z}"), "z_column", {"z_column": "elevation"}),
        (text([], "0.5 {x} {y} {z}"), "x_column", {"x_column": 2, "y_column": 3, "z_column": 4}),
        (text(["x,y,accuracy,value"], "{x},{y},0.1,{z}"), "z_column", {"z_column": "value"}),
    ],
)
def test_what_is_unclear_is_refused_and_flags_settle_it(tmp_path, content, said, options):
    (tmp_path / "p.csv").write_text(content)
    with pytest.raises(InputError, match=said):
        assess(tmp_path / "p.csv")
    assert assess(tmp_path / "p.csv", **options).overall.mean == pytest.approx(errors().mean(), abs=1e-5)


@pytest.mark.parametrize(("name", "crs"), [("p.gpkg", CRS), ("p.shp", CRS), ("p.geojson", "EPSG:4326")])
@pytest.mark.parametrize("in_geometry", [True, False])
def test_vector_files(tmp_path, name, crs, in_geometry):
    coordinates = ((X, Y) if crs == CRS else (LON, LAT)) + ((Z,) if in_geometry else ())
    path = write_features(
        tmp_path / name, shapely.points(*coordinates), crs, **{"other" if in_geometry else "Elevation": Z}
    )
    result = assess(path)
    assert (result.overall.mean, result.warnings) == (pytest.approx(errors().mean(), abs=1e-5), [])


def test_figures_tests_and_classes_from_a_column():
    cover = np.where(np.arange(80) < 15, "forest", "open")
    result = assess(
        pd.DataFrame({"x": X, "y": Y, "z": Z, "cover": cover}), class_field="cover", sigma_spec=0.4, vegetated="forest"
    )
    dh = errors()
    plain.check_statistics(result.overall, dh, exact=True)
    for found in result.classes:
        plain.check_statistics(found, dh[cover == found.value], exact=True)
    tangent = plain.horn(DEM, CELL, CELL)[0][((NORTH - Y) // CELL).astype(int), ((X - WEST) // CELL).astype(int)]
    plain.check_statistics(result.slope.splits[1].above, dh[tangent >= 0.2], exact=True)
    on_open_ground = dh[cover == "open"]
    tests, within = result.tests, (np.abs(on_open_ground) < 0.4).sum()
    assert tests.bias_test.p_value == pytest.approx(stats.ttest_1samp(on_open_ground, 0).pvalue)
    assert tests.variance_test.p_value == pytest.approx(stats.chi2.cdf(64 * on_open_ground.var(ddof=1) / 0.16, 64))
    assert (tests.quantile_test.statistic, tests.quantile_test.p_value) == pytest.approx(
        (within, stats.binom.sf(within - 1, 65, 0.683))
    )
    assert result.residual_classes.counts == np.histogram(dh, [-99, *result.residual_classes.edges, 99])[0].tolist()
    assert (result.standards.asprs.n, result.standards.asprs.vegetated_n, "few-checkpoints" in codes(result)) == (
        65,
        15,
        True,
    )


def test_every_point_is_listed_with_its_status(tmp_path):
    dem = DEM.copy()
    dem[:2, :2] = np.nan
    odd = {
        "outside": "1,2,3",
        "on_void": f"{WEST + 2},{NORTH - 2},5",
        "no_height": f"{X[0]},{Y[0]},n/a",
        "no_position": ",,7",
        "beyond_max_dh": f"{X[0]},{Y[0]},0",
    }
    (tmp_path / "p.csv").write_text(
        text(["name,x,y,z"], "=P{i},{x},{y},{z}") + "\n".join(f"{name},{row}" for name, row in odd.items())
    )
    mask = write_features(tmp_path / "m.gpkg", [shapely.Point(X[3], Y[3]).buffer(0.01)])
    done = command(
        "points",
        write(tmp_path / "dem.tif", dem),
        tmp_path / "p.csv",
        "-o",
        tmp_path / "out",
        "--max-dh",
        5,
        "--exclude",
        mask,
        "--no-report",
    )
    assert done.returncode == 0, done.stderr
    assert demcompare.load(tmp_path / "out").points.to_dict() == {
        "total": 85,
        "used": 79,
        "masked": 1,
        "poor_quality": 0,
        "control": 0,
        "bathymetric": 0,
    } | dict.fromkeys(odd, 1)
    listed = pd.read_csv(tmp_path / "out/residuals.csv")
    assert (listed.status.tolist()[80:], listed.status[3], listed.name[0]) == (list(odd), "masked", "'=P1")
    np.testing.assert_allclose(listed.dh[:80], errors(), atol=1e-8)
    assert pyogrio.read_info(tmp_path / "out/residuals.gpkg")["features"] == 85


def test_mosaics_units_datums_and_class_rasters(tmp_path):
    write_tiles(tmp_path / "tiles", DEM + 40.0, 23)
    geoid = write(tmp_path / "geoid.tif", np.full((9, 9), 40.0), Affine(0.5, 0, 7, 0, -0.5, 58), "EPSG:4326")
    halves = labelled(np.array([[1, 2]]), Affine(211.3, 0, WEST, 0, -400, NORTH))
    points = pd.DataFrame({"x": X, "y": Y, "height (ft)": Z / 0.3048})
    result = assess(points, tmp_path / "tiles", dem_vertical="ellipsoid", reference_vertical=geoid, classes=halves)
    assert result.overall.rmse == pytest.approx(plain.statistics(errors())["rmse"], abs=1e-4)
    assert result.classes[0].n == (X < WEST + 211.3).sum()


def test_only_blocks_with_points_are_read(tmp_path, monkeypatch):
    path = write(
        tmp_path / "dem.tif",
        np.zeros((4096, 4096), "uint8"),
        tiled=True,
        blockxsize=512,
        blockysize=512,
        compress="packbits",
    )
    read, fetch = [], ChunkCache._fetch
    monkeypatch.setattr(
        ChunkCache, "_fetch", lambda self, tile, window: read.append(window) or fetch(self, tile, window)
    )
    assess(
        pd.DataFrame({"x": WEST + np.array([100, 3500, 8000]), "y": NORTH - np.array([100, 3500, 8000]), "z": 1}), path
    )
    assert len(read) == 3


def write_cloud(path, x, y, z, classes):
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.header.offsets, cloud.header.scales = (WEST, NORTH, 0), (0.001,) * 3
    cloud.x, cloud.y, cloud.z, cloud.classification = x, y, z, classes
    cloud.write(path)
    return path


@pytest.mark.parametrize("exact", [True, False])
def test_a_cloud_is_streamed(tmp_path, monkeypatch, exact):
    monkeypatch.setattr(clouds, "_IN_A_PARTITION", 7000)
    monkeypatch.setattr("demcompare.workflows.points.passes.MOST_HELD", 5000)
    chance = np.random.default_rng(1)
    x, y = np.round(WEST + chance.uniform(-9, 420, 40_000), 3), np.round(NORTH - chance.uniform(0, 300, 40_000), 3)
    z, kinds = np.round(hills(x, y) + chance.laplace(48, 0.05, x.size), 3), chance.choice([2, 2, 5], x.size)
    path = write_cloud(tmp_path / "p.LAZ", x, y, z, kinds)
    result = assess(path, exact=exact)
    plain.check_statistics(result.overall, errors(x, y, z)[kinds == 2], exact=exact)
    assert (result.points.outside, result.bootstrap.method) == ((x[kinds == 2] < WEST).sum(), "blocks")
    for found in assess(tmp_path, lidar_class="all", class_field="classification", exact=False).classes:
        plain.check_statistics(found, errors(x, y, z)[kinds == found.value])
    with pytest.raises(InputError, match="classes are 2, 5"):
        assess(path, lidar_class=9)


@pytest.mark.parametrize("name", ["p.las", "p.laz"])
def test_a_truncated_cloud_is_refused(tmp_path, name):
    path = write_cloud(tmp_path / name, X, Y, Z, np.full(80, 2))
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match=name):
        assess(path)


def test_delft_against_a_terrain_model_gridded_from_it(data):
    cloud = laspy.read(data / "delft/ahn3_cropped_2.laz")
    x, y, z = (np.asarray(cloud[axis])[cloud.classification == 2] for axis in "xyz")
    west, north = np.floor(x.min()), np.ceil(y.max())
    edges = [np.arange(0, np.ptp(each) + 2) for each in (y, x)]
    dtm = stats.binned_statistic_2d(north - y, x - west, z, bins=edges).statistic
    result = assess(data / "delft/ahn3_cropped_2.laz", labelled(dtm, Affine(1, 0, west, 0, -1, north), 28992))
    assert result.points.total == 87_130
    plain.check_statistics(result.overall, plain.bilinear(dtm, x - west, north - y) - z, exact=True)


def test_class_names_as_people_type_them(tmp_path):
    names = ["for\u00eat", "fore\u0302t", "open", "Open."] * 20
    heights = [f"{Z[0]}".translate({code: code + 0xFEE0 for code in b"0123456789."}), *Z[1:]]
    pd.DataFrame({"x": X, "y": Y, "z": heights, "cover": names}).to_csv(tmp_path / "a.csv", index=False)
    line = "points", write(tmp_path / "dem.tif", DEM), tmp_path / "a.csv", "-o", tmp_path, "--class-field", "cover"
    done = command(*line, "--no-report", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0, done.stderr
    result = demcompare.load(tmp_path)
    assert {each.value: each.n for each in result.classes} == {"for\u00eat": 40, "open": 20, "Open.": 20}
    assert "similar-classes" in codes(result)


def test_more_numbers_than_titles_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text(text(["x,y,z"], "{x:.0f},{y:.0f},{z}").replace(".", ","))
    with pytest.raises(InputError, match="3 column titles"):
        assess(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("title", "options"),
    [("Elevation (ftUS NAVD88)", {}), ("ElevFtUS", {}), ("z", {"dem_vertical": 5703, "reference_vertical": 6360})],
)
def test_heights_in_survey_feet(title, options):
    table = pd.DataFrame({"x": X, "y": Y, title: Z * 3937 / 1200})
    assert assess(table, z_column=title, **options).overall.mean == pytest.approx(errors().mean())


def test_a_verdict_says_what_it_did_not_see():
    z, cover = Z - 50 * (np.arange(80) < 2), ["open"] * 40 + ["forest"] * 37 + [""] * 3
    rules = {"require": ["class[open].rmse<1", "class[Open].rmse<1"], "sigma_spec": 0.3, "max_dh": 5}
    table = pd.DataFrame({"x": X, "y": Y, "z": z, "cover": cover})
    result = assess(table, class_field="cover", vegetated="forest", **rules)
    assert [each.note for each in result.requirements] == [
        "Without 2 errors beyond --max-dh.",
        "There is no class 'Open', only: forest, open. Without 2 errors beyond --max-dh.",
    ]
    assert "unclassified" in codes(result)
    on_open_ground = errors()[np.r_[2:40, 77:80]]
    assert result.tests.variance_test.statistic == pytest.approx(on_open_ground.var(ddof=1))
    assert result.tests.quantile_test.statistic == (np.abs(on_open_ground) < 0.3).sum()
