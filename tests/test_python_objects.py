"""Geometries in, xarray and GeoPandas out, and Python's own ways to warn and log."""

import logging
import pickle
import warnings

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import demcompare
from demcompare.options.callers import as_arguments
from demcompare.workflows.change.options import ChangeOptions
from tests.deliveries import Delivery
from tests.making import CRS, NORTH, WEST, centres, command, labelled, pair, write

DEM, REFERENCE = pair(voids=False)
DH = DEM.astype(float) - REFERENCE
LEFT, RIGHT = shapely.box(WEST, NORTH - 100, WEST + 80, NORTH), shapely.box(WEST + 200, NORTH - 60, WEST + 260, NORTH)
FRAME = gpd.GeoDataFrame({"name": ["left", "right"], "code": [7, None]}, [5, 3], geometry=[LEFT, RIGHT], crs=CRS)


def compare(dem=DEM, **options):
    return demcompare.compare(labelled(dem), labelled(REFERENCE), **{"report": False} | options)


@pytest.mark.parametrize(
    "area",
    [
        FRAME,
        FRAME.to_crs(4326),
        FRAME.geometry,
        LEFT | RIGHT,
        [LEFT, RIGHT],
        np.array([LEFT, RIGHT]),
        [FRAME[:1], RIGHT],
    ],
    ids=["frame", "lon/lat", "series", "geometry", "list", "array", "mixed"],
)
def test_masks(area, tmp_path):
    inside = compare(include=area, output=tmp_path, resume=True)
    assert (inside.overall.n, inside.warnings, compare(exclude=area).overall.n) == (2900, [], DEM.size - 2900)


def test_a_geometry_has_the_dems_crs_also_on_the_references_grid():
    reference = labelled(REFERENCE).rio.reproject("EPSG:25833", nodata=np.nan)
    found, expected = (
        demcompare.compare(labelled(DEM), reference, grid="reference", include=each, report=False).overall.n
        for each in (LEFT, FRAME[:1])
    )
    assert found == expected == pytest.approx(2000, rel=0.1)


def test_classes_and_zones(tmp_path):
    for layer, field, expected in (
        (FRAME, "name", {"left": 2000, "right": 900}),
        (FRAME, "code", {7: 2000}),
        ([RIGHT, LEFT], None, {1: 900, 2: 2000}),
    ):
        assert {each.value: each.n for each in compare(classes=layer, class_field=field).classes} == expected
    result = demcompare.change(labelled(DEM), labelled(REFERENCE), zones=FRAME, coregister=False, report=False)
    result.save(tmp_path)
    for zones in (result.to_geopandas(), demcompare.load(tmp_path).to_geopandas("zones")):
        assert (zones.name.tolist(), zones.crs, zones.geometry.iloc[0].equals(LEFT)) == (["left", "right"], CRS, True)
        assert zones.volume.iloc[0] == pytest.approx(4 * DH[:50, :40].sum())
    assert float(result.to_xarray().volume.sel(zone="right")) == pytest.approx(4 * DH[:30, 100:130].sum())


@pytest.mark.parametrize("form", ["heights in a column", "lon/lat", "geometries"])
def test_points_and_their_residuals(tmp_path, form):
    x, y, z, dh = (each[10:100:9, 10:100:9].ravel() for each in (*centres(DEM.shape), REFERENCE, DH))
    frame = gpd.GeoDataFrame({"name": [f"P{i}" for i in range(len(x))], "z": z}, geometry=shapely.points(x, y), crs=CRS)
    points = {"heights in a column": frame, "lon/lat": frame.to_crs(4326), "geometries": list(shapely.points(x, y, z))}
    result = demcompare.points(labelled(DEM), points[form], report=False)
    result.save(tmp_path)
    assert "assumed-crs" not in [each.code for each in result.warnings]
    assert result.worst_points[0].name == (
        str(np.abs(dh).argmax() + 1) if form == "geometries" else f"P{np.abs(dh).argmax()}"
    )
    for residuals in (result.to_geopandas(), demcompare.load(tmp_path).to_geopandas("residuals")):
        np.testing.assert_allclose(residuals.dh, dh, atol=1e-4)
        np.testing.assert_allclose(residuals.to_crs(CRS).geometry.x, x)


def test_a_delivery_and_a_folder_that_another_run_has_taken(tmp_path):
    tiles = Delivery(tmp_path, (3, 3))
    tiles.lift(0.5, (1, 1))
    result = tiles.accept(area=gpd.read_file(tiles.area()), reference=tiles.reference(), output=tmp_path / "out")
    stored, stale = demcompare.load(tmp_path / "out"), demcompare.load(tmp_path / "out")
    for each in (result, stored, pickle.loads(pickle.dumps(result))):
        rejected = each.to_geopandas().query("verdict == 'rejected'")
        assert rejected.name.tolist() == result.redeliver == ["tile_1_1.tif"]
        assert each.to_geopandas("findings").intersects(rejected.geometry.iloc[0].buffer(1)).all()
        assert float(each.to_xarray().tile_median.sel(tile="tile_1_1.tif")) == pytest.approx(0.5, abs=0.05)
    tiles.accept(output=tmp_path / "out")
    with pytest.raises(demcompare.InputError, match="holds no tiles"):
        stale.to_geopandas("tiles")
    with pytest.raises(demcompare.InputError, match="It may have: tiles, findings"):
        result.to_geopandas("zones")


def test_statistics_and_the_map_as_xarray(tmp_path):
    result = compare(report=True, classes=FRAME, class_field="name", by=["class", "slope:0,50"], quantiles=0.99)
    dataset, squares = result.to_xarray(), result.accuracy_map()
    assert float(dataset.overall.sel(figure="rmse")) == pytest.approx(np.sqrt(np.mean(DH**2)))
    assert float(dataset.by_class.sel(class_value="left", figure="mean")) == pytest.approx(DH[:50, :40].mean())
    assert (dataset.by.dims, float(dataset.abs_dh_quantile[0])) == (
        ("class", "slope", "figure"),
        pytest.approx(np.quantile(np.abs(DH), 0.99)),
    )
    assert (squares.rio.crs, squares.nmad.rio.crs, squares.rio.transform()[:6]) == (
        CRS,
        CRS,
        (24, 0, WEST, 0, -24, NORTH),
    )
    assert float(squares["median"].sel(x=WEST + 36, y=NORTH - 12)) == pytest.approx(np.median(DH[:12, 12:24]), abs=0.01)
    dataset.to_netcdf(tmp_path / "all.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "all.nc", decode_coords="all"), dataset)
    with pytest.raises(demcompare.InputError, match="no accuracy map"):
        compare().accuracy_map()


def test_reprs_are_short_and_tell_the_verdict():
    result = compare(require="rmse<0.01")
    assert repr(result).startswith("<Comparison: dem - reference in metres: n 31,500, median 0.")
    assert "1 of 1 rules NOT met" in repr(result)
    assert all(len(repr(each)) < 500 for _, each in result if hasattr(each, "to_dict"))
    assert len(result._repr_html_()) < 6000


def test_warnings_come_once_from_the_callers_line(tmp_path):
    with pytest.warns(demcompare.ResultWarning) as caught:
        result = compare(DEM + 48, output=tmp_path)
    own = [each for each in caught if each.category is demcompare.ResultWarning]
    assert [(each.message.code, each.filename) for each in own] == [(each.code, __file__) for each in result.warnings]
    with warnings.catch_warnings():
        warnings.simplefilter("error", demcompare.ResultWarning)
        demcompare.redraw(tmp_path)
    paths = write(tmp_path / "a.tif", DEM + 48), write(tmp_path / "b.tif", REFERENCE)
    assert command("compare", *paths, "-o", tmp_path, "--no-report").stderr.count("vertical-offset") == 1


def test_errors_name_arguments_in_python_and_flags_in_a_shell(tmp_path):
    paths = write(tmp_path / "a--dem-crs.tif", DEM, crs=None), write(tmp_path / "b.tif", REFERENCE)
    with pytest.raises(demcompare.InputError, match=r"a--dem-crs\.tif.* dem_crs"):
        demcompare.compare(*paths)
    assert " --dem-crs" in command("compare", *paths, "-o", tmp_path / "out").stderr
    message = "--tilt needs it. Leave out --no-coregister (--zones-crs), or give --grid dem with -o."
    expected = "tilt=True needs it. Leave out coregister=False (zones_crs), or give grid='dem' with output."
    assert as_arguments(message, ChangeOptions) == expected


def test_progress_that_is_not_shown_is_logged(caplog, capsys):
    with caplog.at_level(logging.INFO, "demcompare"):
        compare()
    assert (caplog.messages[-1].startswith("Comparing: 100%"), capsys.readouterr().err) == (True, "")
