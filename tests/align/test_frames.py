"""Heights stay with their frame, and each transformation is chosen once."""

import json
import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import rasterio
import shapely
from rasterio import Affine

import demcompare
from demcompare.geo.grid import Grid, Transform
from demcompare.geo.transformation import transformation
from tests.io.forms import Z
from tests.making import centres, codes, command, labelled, write, write_features

EGM96 = Path("/usr/share/proj/egm96_15.gtx")
with_egm96 = pytest.mark.skipif(not EGM96.exists(), reason="proj-data is not installed")


def convert(source, target, *coordinates):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*coordinates)


def egm96(lon, lat):
    return pyproj.Transformer.from_pipeline(f"+proj=vgridshift +grids={EGM96} +multiplier=1").transform(
        lon, lat, 0 * lon
    )[2]


def around(crs, lon, lat, cell, size=40):
    x, y = convert(4326, crs, lon, lat)
    return Affine(cell, 0, x - cell * size / 2, 0, -cell, y + cell * size / 2)


def level(path, crs, lon, lat, cell, height=lambda x, y: 100 + 0 * x):
    place = around(pyproj.CRS(crs).to_2d(), lon, lat, cell)
    return write(path, height(*centres((40, 40), place)), place, crs)


def rise(frame, lon, lat):
    """Of its ellipsoidal heights over those of ITRF2014."""
    return convert(7912, frame, lon, lat, 0 * lon)[2]


def compare(*models, **options):
    return demcompare.compare(*models, report=False, **options)


@pytest.fixture
def grids(tmp_path):
    """A folder that only this process looks in."""
    before = pyproj.datadir.get_data_dir()
    (folder := tmp_path / "my grids").mkdir()
    pyproj.datadir.append_data_dir(folder)
    yield folder
    pyproj.datadir.set_data_dir(before)


@with_egm96
@pytest.mark.parametrize(
    ("national", "frame", "lon", "lat"), [(2056, 4979, 7.5, 46.9), (28992, 4937, 5.4, 52.1), (27700, 4979, -1.5, 53)]
)
@pytest.mark.parametrize("grid", ["dem", "reference"])
def test_ellipsoidal_heights_against_a_classical_grid(tmp_path, national, frame, lon, lat, grid):
    gnss = level(tmp_path / "a.tif", f"EPSG:{frame}", lon, lat, 1e-4, lambda x, y: 100 + egm96(x, y))
    mapped = level(tmp_path / "b.tif", f"EPSG:{national}+5773", lon, lat, 10)
    assert [compare(*pair, grid=grid).overall.rmse < 0.005 for pair in ((gnss, mapped), (mapped, gnss))] == [True] * 2


@with_egm96
def test_gnss_heights_at_national_coordinates(tmp_path):
    mapped = level(tmp_path / "b.tif", "EPSG:27700+5773", -1.5, 53, 10)
    x, y = (each[5:35, 20] for each in centres((40, 40), around(27700, -1.5, 53, 10)))
    points = pd.DataFrame({"E": x, "N": y, "Ellipsoidal height": 100 + egm96(*convert(27700, 4326, x, y))})
    assert demcompare.points(mapped, points, report=False).overall.rmse < 0.005


@pytest.mark.parametrize(
    ("other", "options", "doubted"),
    [("EPSG:7912", {}, False), ("EPSG:4326", {"reference_vertical": "ellipsoid"}, True)],
)
def test_two_frames_are_converted_in_three_dimensions(tmp_path, other, options, doubted):
    dem = level(tmp_path / "a.tif", "EPSG:6319", -82, 28, 1e-4, lambda x, y: 100 + rise(6319, x, y))
    result = compare(dem, level(tmp_path / "b.tif", other, -82, 28, 1e-4), **options)
    assert (result.overall.rmse < 0.002, "assumed-datum" in codes(result)) == (True, doubted)
    assert any("ITRF2014" in each.name and each.accuracy is not None for each in result.inputs.dem.transformations)


@with_egm96
def test_a_national_ellipsoid_reaches_a_global_geoid_by_way_of_the_itrf(tmp_path):
    dem = level(tmp_path / "a.tif", "EPSG:6319", -82, 28, 1e-4, lambda x, y: 100 + egm96(x, y) + rise(6319, x, y))
    assert compare(dem, level(tmp_path / "b.tif", "EPSG:32617+5773", -82, 28, 10)).overall.rmse < 0.005


@pytest.mark.parametrize("frame", ["EPSG:7912", "EPSG:4979"])
def test_a_world_ellipsoid_reaches_a_national_geoid_by_way_of_the_national_frame(tmp_path, grids, frame):
    write(grids / "us_noaa_g2018u0.tif", np.full((5, 5), -25, "float32"), around(4326, -82, 28, 0.5, 5), "EPSG:6318")
    dem = level(tmp_path / "a.tif", frame, -82, 28, 1e-4, lambda x, y: 75 - rise(6319, x, y))
    assert compare(dem, level(tmp_path / "b.tif", "EPSG:6346+5703", -82, 28, 10)).overall.rmse < 0.005


def tilted(x, y):
    return 100 + 0.3 * (x - x.mean()) + 0.2 * (y - y.mean())


def satellite(path, lon, lat, h, datum=None):
    """As SlideRule's plain Parquet has them in the middle of 2024."""
    time = pd.Timestamp("2024-07-01").value
    table = pa.table({"longitude": lon, "latitude": lat, "h_li": h, "time_ns": np.full(len(h), time)})
    pq.write_table(table.replace_schema_metadata({"sliderule": json.dumps({"datum": datum})}), path)
    return path


def on_slope(tmp_path, code, lon, lat, heights=""):
    """A DEM, and the x, y and height of points on it."""
    x, y = centres((40, 40), around(code, lon, lat, 5))
    dem = write(tmp_path / "dem.tif", tilted(x, y), around(code, lon, lat, 5), f"EPSG:{code}{heights}")
    return dem, *(values[5:35, 20] for values in (x, y, tilted(x, y)))


def in_itrf(x, y, code, family=4258, realisation=7931):
    lon, lat = convert(code, family, x, y)
    return convert(realisation, 7912, lon, lat, 0 * lon, np.full(lon.shape, 2024.5))[:2]


@pytest.mark.parametrize(
    ("code", "lon", "lat"),
    [
        (2056, 8, 47),
        (25832, 9, 55),
        *(
            pytest.param(*place, marks=pytest.mark.slow)
            for place in ((31467, 9, 49), (28992, 5, 52), (31370, 4.5, 50.7), (5514, 15, 50), (2154, 2, 47))
        ),
    ],
)
def test_altimetry_reaches_a_european_grid_with_the_drift_of_the_plate(tmp_path, code, lon, lat):
    """A ballpark is 100 m off, and a way through WGS 84 is 0.9 m off."""
    dem, x, y, z = on_slope(tmp_path, code, lon, lat)
    points = satellite(tmp_path / "a.parquet", *in_itrf(x, y, code), z)
    result = demcompare.points(dem, points, dem_vertical="ellipsoid", report=False)
    assert (result.overall.n, result.overall.rmse < 0.01) == (30, True)
    assert "ETRS89 taken as ETRF2000" in result.inputs.reference.transformations[0].name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "lon", "lat", "modern"),
    [
        (26904, -157.9, 21.4, 6321),
        (3750, -157.9, 21.4, 6321),
        (4414, 144.8, 13.4, 6324),
        (26910, -122.5, 45, 6319),
        (3740, -122.5, 45, 6319),
        (3717, -122.5, 45, 6319),
    ],
    ids=["Hawaii", "Hawaii-HARN", "Guam-HARN", "Oregon", "Oregon-HARN", "Oregon-NSRS2007"],
)
def test_altimetry_reaches_each_nad83_with_the_drift_of_its_own_plate(tmp_path, code, lon, lat, modern):
    """America's drift would put Hawaii 2.6 m off."""
    dem, x, y, z = on_slope(tmp_path, code, lon, lat)
    points = satellite(tmp_path / "a.parquet", *in_itrf(x, y, code, pyproj.CRS(code).geodetic_crs, modern), z + 0.01)
    result = demcompare.points(dem, points, dem_vertical_shift=0.01, report=False)
    assert (result.overall.n, result.overall.rmse < 0.01) == (30, True)


@pytest.mark.slow
@pytest.mark.parametrize(("code", "lon", "lat"), [(25832, 9, 55), (2056, 8, 47)])
def test_a_dated_realisation_of_wgs_84_drifts_as_the_itrf_does(code, lon, lat):
    """G2139 is ITRF2014 to a centimetre, but PROJ's own way leads through plain WGS 84."""
    grid = Grid((40, 40), Transform(*around(code, lon, lat, 5)[:6]), pyproj.CRS(code).to_wkt())
    x, y = (np.array([value]) for value in grid.centre)
    move = transformation(grid, pyproj.CRS(9755).to_wkt(), 2024.5)
    assert np.ravel(move.forward(x, y)) == pytest.approx(np.ravel(in_itrf(x, y, code)), abs=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("code", "lon", "lat"), [(27700, -2, 53), (2100, 23, 39), (2039, 35, 32)])
def test_altimetry_reaches_other_grids_through_wgs_84(tmp_path, code, lon, lat):
    dem, x, y, z = on_slope(tmp_path, code, lon, lat)
    points = satellite(tmp_path / "a.parquet", *convert(code, 4326, x, y), z)
    result = demcompare.points(dem, points, dem_vertical="ellipsoid", report=False)
    assert (result.overall.n, result.overall.rmse < 0.01) == (30, True)
    assert result.inputs.reference.transformations[0].accuracy >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "heights", "lon", "lat", "geoid"),
    [(28992, "+5709", 5, 52, "nl_nsgi_nlgeo2018.tif"), (25832, "+5799", 9, 55, "dk_sdfi_dvr90_2013.tif")],
)
def test_altimetry_reaches_a_national_datum(tmp_path, grids, code, heights, lon, lat, geoid):
    dem, x, y, z = on_slope(tmp_path, code, lon, lat, heights)
    points = satellite(tmp_path / "a.parquet", *in_itrf(x, y, code), z + 43)
    with pytest.raises(demcompare.InputError, match=r"the PROJ grid \w+.tif is not installed"):
        demcompare.points(dem, points, report=False)
    write(grids / geoid, np.full((5, 5), 43, "float32"), around(4326, lon, lat, 0.5, 5), "EPSG:4258")
    pyproj.datadir.append_data_dir(grids)  # PROJ remembers which grids it has missed.
    assert demcompare.points(dem, points, report=False).overall.rmse < 0.01


@pytest.mark.slow
def test_sliderule_on_the_datum_that_was_asked_for(tmp_path):
    dem, x, y, z = on_slope(tmp_path, 32632, 9, 55, "+3855")
    result = demcompare.points(
        dem, satellite(tmp_path / "a.parquet", *convert(32632, 4326, x, y), z, "EGM08"), report=False
    )
    assert (result.inputs.reference.vertical_datum, result.overall.rmse < 0.01) == ("EGM2008 height", True)


@pytest.mark.slow
@pytest.mark.parametrize("frame", [9000, 9067, 9019], ids=["ITRF2014", "ETRF2000", "IGS14"])
def test_a_raster_and_a_mask_in_a_realisation_lie_right_on_a_classical_grid(tmp_path, frame):
    dem, place = on_slope(tmp_path, 2056, 8, 47)[0], around(4326, 8, 47, 1e-4)
    other = write(tmp_path / "b.tif", tilted(*convert(4326, 2056, *centres((40, 40), place))), place, f"EPSG:{frame}")
    x, y = convert(4326, 2056, 8, 47)
    box = shapely.transform(
        shapely.box(x - 50, y - 50, x + 100, y + 50), partial(convert, 2056, 4326), interleaved=False
    )
    mask = write_features(tmp_path / "mask.gpkg", [box], f"EPSG:{frame}")
    result = compare(dem, other, grid="dem", include=mask)
    assert (result.overall.n, result.overall.rmse < 0.01) == (30 * 20, True)
    assert compare(dem, other, grid="dem").overall.n == 40 * 40


OLD_DVR90 = 'VERT_CS["DVR90 height",VERT_DATUM["Dansk Vertikal Reference 1990",2005],UNIT["metre",1]]'


@pytest.mark.parametrize(
    ("first", "second"),
    [("EPSG:5799", "dvr90"), ("DVR90", "EPSG:10484"), (OLD_DVR90, 5799), ("EPSG:7416", "DVR90"), ("BI", "ODN")],
)
def test_an_ensemble_is_one_datum_with_its_members(first, second):
    result = compare(labelled(Z), labelled(Z + 1), dem_vertical=first, reference_vertical=second)
    assert (result.overall.mean, result.inputs.dem.conversions) == (pytest.approx(-1), [])
    assert "assumed-datum" not in codes(result)


@pytest.mark.slow
def test_two_versions_of_a_datum_that_is_a_geoid_are_not_one():
    with pytest.raises(demcompare.InputError, match="vertical datums differ"):
        compare(
            labelled(Z), labelled(Z), dem_vertical="INAGeoid2020 v1 height", reference_vertical="INAGeoid2020 v2 height"
        )


def test_two_members_of_an_ensemble_are_converted():
    result = compare(labelled(Z), labelled(Z), dem_vertical="EPSG:10483", reference_vertical="EPSG:10485")
    assert "from DVR90(2002) height to DVR90(2023) height" in result.inputs.dem.conversions[0]


def test_workers_use_the_grid_that_only_the_caller_knows(tmp_path, grids):
    profile = {"width": 5, "height": 5, "count": 2, "dtype": "float32", "transform": around(4326, -1.5, 53, 0.5, 5)}
    with rasterio.open(grids / "uk_os_OSTN15_NTv2_OSGBtoETRS.tif", "w", crs="EPSG:4277", **profile) as grid:
        grid.write(np.zeros((2, 5, 5), "float32"))
        grid.update_tags(TYPE="HORIZONTAL_OFFSET")
        grid.descriptions, grid.units = ("latitude_offset", "longitude_offset"), ("arc-second", "arc-second")
    # A grid of zeros differs from the Helmert shift by 100 m.
    place = around(4326, -1.5, 53, 1e-4, 100)
    models = [labelled(1e4 * (centres((100, 100), place)[0] + 1.6), place, f"EPSG:{crs}") for crs in (4277, 4258)]
    models[1] = models[1].rio.write_transform(place).isel(x=slice(0, None, 2), y=slice(0, None, 2))
    for result in (compare(*models, workers=1), compare(*models, processes=1)):
        assert result.overall.rmse < 1e-3
    assert "OSTN15" in result.inputs.dem.transformations[0].pipeline


@pytest.mark.parametrize(
    ("first", "second", "lon", "lat", "cell", "words"),
    [
        (32613, 6342, -105, 40, 0.5, "good to about 2 m"),
        (32613, 6342, -105, 40, 30, None),
        (9000, 7844, 149, -35, 2e-6, "epoch"),
        (2200, 2953, -66.5, 46.5, 10, "NB7783"),
        (25832, 25833, 12, 55, 0.1, None),
    ],
)
def test_a_transformation_that_is_too_rough_for_the_cells(tmp_path, first, second, lon, lat, cell, words):
    result = compare(*(level(tmp_path / f"{crs}.tif", f"EPSG:{crs}", lon, lat, cell) for crs in (first, second)))
    said = [each.message for each in result.warnings if each.code == "approximate-transformation"]
    assert [words in message for message in said] == [True] * bool(words)


@pytest.mark.skipif(not shutil.which("gdal_translate"), reason="gdal_translate is not installed")
def test_a_stated_epoch_is_used(tmp_path):
    def dated(name, epoch):
        subprocess.run(["gdal_translate", "-q", "-a_coord_epoch", epoch, plain, tmp_path / name], check=True)
        return tmp_path / name

    def northwards(x, y):
        return 1e5 * (y + 35)

    plain = level(tmp_path / "itrf.tif", "EPSG:9000", 149, -35, 2e-6, northwards)
    early, late = dated("a.tif", "2010.0"), dated("b.tif", "2024.0")
    assert ("different-epochs" in codes(compare(early, late)), demcompare.info(late).epoch) == (True, 2024)
    result = compare(early, level(tmp_path / "gda.tif", "EPSG:7844", 149, -35, 2e-6, northwards))
    expected = 1e5 * (-35 - convert(9000, 7844, 149, -35, 0, 2010)[1])
    assert (result.overall.mean, codes(result) - {"likely-shift"}) == (pytest.approx(expected, abs=0.002), set())


@pytest.mark.parametrize("variable", ["PROJ_DATA", "PROJ_LIB"])
def test_a_folder_of_grids_in_proj_data_costs_no_unit(tmp_path, variable):
    feet = write(tmp_path / "a.tif", Z * 3937 / 1200, crs="EPSG:26913+6360")
    done = command("info", feet, env=os.environ | {variable: str(tmp_path)})
    assert "from us-ft to m" in done.stdout, done.stderr


@pytest.mark.parametrize("datum", ["ellipsoid", "geoid.tif", "EPSG:5773"])
def test_a_corrected_dem_keeps_its_datum(tmp_path, datum):
    dem = write(tmp_path / "dem.tif", Z)
    write(tmp_path / "geoid.tif", np.full((9, 9), 40.0), Affine(0.5, 0, 7, 0, -0.5, 58), "EPSG:4326")
    datum = tmp_path / datum if datum.endswith("tif") else datum
    demcompare.correct(dem, dem, dem_vertical=datum, reference_vertical=datum, output=tmp_path / "out", report=False)
    expected = demcompare.info(dem, dem_vertical=datum).vertical_datum
    assert demcompare.info(tmp_path / "out/corrected.tif").vertical_datum == expected


def test_site_grids(tmp_path):
    def site(name, unit='"metre",1'):
        return f'LOCAL_CS["{name}",UNIT[{unit}],AXIS["X",EAST],AXIS["Y",NORTH]]'

    june = write(tmp_path / "june.tif", Z, Affine(1, 0, 1000, 0, -1, 5000), site("Quarry"))
    coarse = Z.reshape(20, 2, 30, 2).mean(axis=(1, 3)) - 0.1
    may = write(tmp_path / "may.tif", coarse, Affine(2, 0, 1000, 0, -2, 5000), site("Pit"))
    result = demcompare.compare(june, may, coregister=True, output=tmp_path / "out")
    assert (result.before.n, result.before.rmse) == (600, pytest.approx(0.1, abs=1e-4))
    assert "assumed-crs" in codes(result)
    points = pd.DataFrame({"x": 1010.5 + np.arange(30), "y": 4989.5, "z": Z[10, 10:40] - 0.2})
    assert demcompare.points(june, points, report=False).overall.rmse == pytest.approx(0.2, abs=1e-4)
    assert demcompare.accept(june, report=False).accepted
    with pytest.raises(demcompare.InputError, match="dem_crs"):
        compare(june, labelled(Z))


@pytest.mark.parametrize(
    ("crs", "radius", "own"), [("IAU_2015:49910", 3396190, 3394839.8), ("IAU_2015:30110", 1737400, 1738000)]
)
def test_other_bodies(tmp_path, crs, radius, own):
    place = Affine(1, 0, 5000, 0, -1, 9000)
    dem = write(tmp_path / "a.tif", Z + 0.1, Affine.scale(own / radius) * place, f"+proj=eqc +R={own}")
    result = compare(dem, write(tmp_path / "b.tif", Z, place, crs))
    assert (result.overall.n, result.overall.rmse) == (Z.size, pytest.approx(0.1, abs=1e-4))


def test_a_crs_from_a_file_also_in_a_job(tmp_path):
    write(tmp_path / "dem.tif", Z, crs=None)
    (tmp_path / "all.prj").write_text(pyproj.CRS(25832).to_wkt("WKT1_ESRI"))
    (tmp_path / "job.toml").write_text('command = "info"\ndem = "dem.tif"\ndem_crs = "all.prj"')
    assert demcompare.run(tmp_path / "job.toml").grid.crs == "EPSG:25832"


def test_figures_by_area_where_cells_shrink_with_latitude():
    place = Affine(0.5, 0, 10, 0, -0.5, 80)
    lat = np.radians(centres((160, 70), place)[1])
    z, dh = 100 + 9 * lat, 3 + lat * np.random.default_rng(0).normal(1, 2, lat.shape)
    result = compare(labelled(z + dh, place, "EPSG:4326"), labelled(z, place, "EPSG:4326"), chunk=64)
    weights = np.cos(lat) / (1 - 0.00669438 * np.sin(lat) ** 2) ** 2
    expected = np.average(dh, weights=weights), np.sqrt(np.average(dh**2, weights=weights))
    assert ((result.by_area.mean, result.by_area.rmse), codes(result)) == (pytest.approx(expected), {"cell-area"})


def test_workers_of_another_version_are_refused():
    import distributed

    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1, "threads_per_worker": 1}
    with distributed.LocalCluster(**place) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        client.run(lambda: setattr(__import__("demcompare.version").version, "__version__", "0.0.1"))
        with pytest.raises(demcompare.InputError, match=r"version 0\.0\.1"):
            compare(labelled(Z), labelled(Z), scheduler=client)
