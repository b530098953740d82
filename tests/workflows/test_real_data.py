"""Public elevation data, against answers worked out on whole arrays."""

import numpy as np
import pytest
import rasterio

import demcompare
from tests.making import codes


def figures(result, *names):
    return tuple(getattr(result.overall, name) for name in names)


def test_srtm(data):
    result = demcompare.compare(
        data / "srtm-shifted/srtm_blurred_and_shifted.tif", data / "srtm-shifted/srtm_ref.tif", exact=False
    )
    assert figures(result, "n", "median", "nmad", "rmse", "le95") == pytest.approx(
        (992_015, -4, 80.0604, 90.6856, 187), abs=1e-4
    )


@pytest.fixture
def oetztal(data):
    return {
        "dem": data / "oetztal/srtm_oetztal.tif",
        "reference": data / "oetztal/dem_rofental_100.asc",
        "reference_crs": "EPSG:32632",
    }


def test_oetztal(oetztal):
    assert figures(demcompare.compare(**oetztal), "n", "median", "nmad", "rmse") == pytest.approx(
        (70_355, -0.83, 20.73, 23.01), abs=0.01
    )


def test_oetztal_without_glaciers_and_by_land_cover(data, oetztal):
    glaciers = data / "oetztal/rgi_oetztal.shp"
    off_ice = demcompare.compare(**oetztal, exclude=glaciers, classes=data / "oetztal/lc_rofental_50.asc")
    on_ice = demcompare.compare(**oetztal, include=glaciers)
    assert off_ice.overall.n + on_ice.overall.n == 70_355
    assert off_ice.cells.masked == on_ice.overall.n > 5000
    assert sum(each.n for each in off_ice.classes) == off_ice.overall.n
    with rasterio.open(data / "oetztal/lc_rofental_50.asc") as cover:
        assert [each.value for each in off_ice.classes] == np.unique(cover.read(1)[1::2, 1::2]).tolist()
    assert "assumed-crs" in codes(off_ice)


def test_beach(data):
    result = demcompare.compare(*(data / f"beach/mar_201806{day}_dsm_resampled_1m.tif" for day in ("21", "01")))
    assert figures(result, "n", "median", "nmad", "rmse") == pytest.approx((58_513, -0.0567, 0.2339, 0.5764), abs=1e-4)
    assert "undeclared-nodata" in codes(result)


def test_los_angeles(data):
    folder = data / "los-angeles"
    ellipsoid, geoid = folder / "los_angeles_dem_ellipsoid.tif", folder / "los_angeles_dem_geoid.tif"
    unaware = demcompare.compare(ellipsoid, geoid)
    assert figures(unaware, "n", "median") == pytest.approx((130_321, -34.874), abs=1e-3)
    assert "vertical-offset" in codes(unaware)
    converted = demcompare.compare(
        ellipsoid, geoid, dem_vertical="ellipsoid", reference_vertical=folder / "egm_08_los_angeles.tif"
    )
    assert converted.overall.n == 130_321
    assert converted.overall.rmse < 0.001
    assert figures(demcompare.compare(folder / "tiles", geoid), "n", "min", "max") == (130_321, 0, 0)


def test_gothenburg(data):
    result = demcompare.compare(data / "gothenburg/DSM_KRbig.tif", data / "gothenburg/DEM_KRbig.tif")
    assert figures(result, "n", "rmse") == pytest.approx((52_182, 10.88), abs=0.005)
