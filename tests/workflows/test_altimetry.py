"""Satellite altimetry as the reference, and corrections to points."""

import json

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import rasterio
import shapely

import demcompare
from benchmarks.satellites import BEAMS, write_atl06
from demcompare import InputError
from demcompare.io.features import altimetry
from demcompare.workflows.points import listing, passes
from tests.making import NORTH, WEST, centres, codes, command, labelled, write
from tests.registration.test_correction import terrain

SHAPE = (300, 300)
ABOVE = {"dem_vertical": "ellipsoid", "report": False}
UTM = "EPSG:32632"
LEVEL = labelled(np.full(SHAPE, 100.0), crs=UTM)
DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform


def granule(path, bias=0.0, start=50, n=100, seed=0, release="006"):
    """Six tracks over the DEM and beyond. Every tenth point is poor, and one a fill. Gives the good errors."""
    chance, beams, errors = np.random.default_rng(seed), {}, {}
    y = NORTH - np.linspace(5, 1195, 2 * n)
    for number, beam in enumerate(BEAMS):
        z, poor = (100 - bias + chance.normal(0, 0.1, 2 * n)).astype("f4"), np.arange(2 * n) % 10 == 0
        z[poor], z[1] = 900, np.finfo("f4").max
        beams[beam] = np.array([*DEGREES(WEST + start + 60 * number + 0.1 * (NORTH - y), y), z, poor])
        errors[beam] = 100 - z[:n][~poor[:n]][1:].astype(float)
    write_atl06(path, beams, release)
    return errors


def test_a_folder_by_beam_and_by_granule(tmp_path):
    errors = {
        f"{i}.h5": granule(tmp_path / f"{i}.h5", i / 10, 40 + 9 * i, seed=i, release=f"00{6 + i % 2}") for i in range(3)
    }
    write_atl06(tmp_path / "empty.h5", {"gt1l": np.zeros((4, 0))})
    write_atl06(tmp_path / "cloudy.h5", {"gt1l": np.array([[*DEGREES(WEST + 9, NORTH - 9), 5e3, 1]]).T})
    result = demcompare.points(LEVEL, tmp_path, dem_vertical="ellipsoid", output=tmp_path / "out")
    account = result.points
    assert (account.used, account.poor_quality, account.no_height, account.outside) == (18 * 89, 181, 18, 1800)
    expected = {name: np.concatenate([*each.values()]) for name, each in errors.items()}
    expected |= {beam: np.concatenate([each[beam] for each in errors.values()]) for beam in BEAMS}
    found = {each.name: each.median for each in (*result.granules, *result.beams) if each.n}
    assert found == pytest.approx({name: np.median(each) for name, each in expected.items()}, abs=1e-6)
    assert set(pd.read_csv(tmp_path / "out/residuals.csv")["beam"]) == set(BEAMS)
    assert not {"assumed-crs", "assumed-datum"} & codes(result)
    assert demcompare.points(LEVEL, tmp_path, quality="any", **ABOVE).points.used == 18 * 99 + 1


@pytest.mark.slow
def test_intervals_allow_for_the_bias_of_each_pass(tmp_path):
    """The passes repeat one track, so no block of the area shows their biases."""
    chance, held = np.random.default_rng(0), []
    for _ in range(40):
        for number in range(4):
            granule(tmp_path / f"{number}.h5", chance.normal(0, 0.1), seed=chance.integers(1 << 30))
        low, high = demcompare.points(LEVEL, tmp_path, **ABOVE).confidence.mean
        held.append(low < 0 < high)
    assert np.mean(held) >= 0.9


def test_a_stopped_run_goes_on(tmp_path, monkeypatch):
    for number in range(8):
        granule(tmp_path / f"{number}.h5", number / 10, seed=number)
    monkeypatch.setattr(altimetry, "_MOST_IN_A_PARTITION", 1)
    monkeypatch.setattr("demcompare.engine.engine._WORK_PER_SAVE", 0)
    monkeypatch.setattr(passes, "MOST_HELD", 100)
    monkeypatch.setattr(listing, "_LISTED_UP_TO", 100)
    options, read, reads = ABOVE | {"exact": False, "workers": 1, "output": tmp_path / "out"}, altimetry._read, []
    expected = demcompare.points(LEVEL, tmp_path, **options)

    def failing_once(location, *rest):
        reads.append(location.name)
        if len(reads) == 6:
            raise InputError("The disk is gone.")
        return read(location, *rest)

    monkeypatch.setattr(altimetry, "_read", failing_once)
    with pytest.raises(InputError, match="gone"):
        demcompare.points(LEVEL, tmp_path, resume=True, **options)
    found = demcompare.points(LEVEL, tmp_path, resume=True, **options)
    # Each run first looks into two granules. Three more were finished before the fault, and are not read again.
    assert sorted(reads[:2]) == sorted(reads[6:8]) == ["0.h5", "4.h5"]
    assert sorted(reads[2:5] + reads[8:]) == [f"{number}.h5" for number in range(8)]
    for name in ("points", "overall", "confidence", "beams", "granules", "quantile_regression", "warnings"):
        assert getattr(found, name) == getattr(expected, name), name
    assert [each.median for each in found.granules] == pytest.approx(np.arange(8) / 10, abs=0.02)


@pytest.mark.parametrize(
    ("spoil", "words"), [("ATL03", "ATL03"), ("poor", "quality"), ("cut", "truncated"), ("far", "crosses")]
)
def test_refusals(tmp_path, spoil, words):
    path, far = tmp_path / "granule.h5", 9000 * (spoil == "far")
    write_atl06(path, {"gt1l": np.array([[*DEGREES(WEST + 9 + far, NORTH - 9), 100, spoil == "poor"]]).T})
    with h5py.File(path, "r+") as file:
        file.attrs["short_name"] = spoil if spoil == "ATL03" else "ATL06"
    path.write_bytes(path.read_bytes()[: 900 if spoil == "cut" else None])
    with pytest.raises(InputError, match=words):
        demcompare.points(LEVEL, path, **ABOVE)


@pytest.mark.parametrize(
    ("name", "count", "height"),
    [
        ("GEDI02_A_2019108080338_O01964_T05337_02_001_01_sub.zip", 301, 794.2485),
        ("atl06sr_canopy.parquet", 10_527, 1.3644),
    ],
)
def test_real_files(data, name, count, height):
    world = labelled(np.zeros((180, 360)) + 5, rasterio.Affine(1, 0, -180, 0, -1, 90), "EPSG:4326")
    result = demcompare.points(world, data / "altimetry" / name, **ABOVE)
    assert (result.overall.n, 5 - result.overall.mean) == (count, pytest.approx(height, abs=1e-3))
    assert sum(each.n for each in result.beams) == sum(each.n for each in result.granules) == count


def test_the_heights_and_flags_of_other_products(tmp_path):
    """Each has four points over the DEM. Only the first is good, and lies 1 m below it."""
    lon, lat = DEGREES(np.full(4, WEST + 99.0), NORTH - np.arange(20, 60, 10))
    heights, fill = np.array([99, 50, 50, 50], "f4"), np.finfo("f4").max
    with h5py.File(tmp_path / "land.h5", "w") as file:
        best = {"terrain/h_te_best_fit": np.where(heights < 99, fill, heights), "terrain/h_te_median": heights}
        file.create_group("gt2l/land_segments").update(longitude=lon, latitude=lat, **best)
    with h5py.File(tmp_path / "gedi.h5", "w") as file:
        file.attrs["short_name"] = "GEDI_L2A"
        flags = {"l2a_quality_flag_rel3": [1, 0, 1, 0], "degrade_flag": [0, 0, 70, 3]}
        file.create_group("BEAM0101").update(lon_lowestmode=lon, lat_lowestmode=lat, elev_lowestmode=heights, **flags)
    table = pa.table(
        {"geometry": shapely.to_wkb(shapely.points(lon, lat)), "h_li": heights, "atl06_quality_summary": [0, 1, 1, 1]}
    )
    geo = json.dumps({"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}})
    pq.write_table(table.replace_schema_metadata({"geo": geo}), tmp_path / "subset.parquet")
    result = demcompare.points(LEVEL, tmp_path, **ABOVE)
    assert [(each.name, each.n, each.mean) for each in result.granules] == [
        (name, 1, pytest.approx(1, abs=0.001)) for name in ("gedi.h5", "land.h5", "subset.parquet")
    ]
    assert (result.points.poor_quality, result.points.no_height) == (6, 3)
    assert demcompare.points(LEVEL, tmp_path / "land.h5", z_column="terrain/h_te_median", **ABOVE).overall.n == 4


def test_accept_and_the_dry_run_take_altimetry(tmp_path):
    granule(tmp_path / "granule.h5", 0.5)
    ground = 100 + np.random.default_rng(0).normal(0, 0.02, SHAPE)
    tile = write(tmp_path / "delivery/tile.tif", ground.astype("f4"), crs=UTM)
    result = demcompare.accept(tile.parent, points=tmp_path / "granule.h5", require="rmse<0.2", **ABOVE)
    assert (result.accepted, result.checkpoints.overall.mean) == (False, pytest.approx(0.5, abs=0.02))
    assert "1,200" in command("points", tile, tmp_path / "granule.h5", "--dry-run").stdout


def tracks(ground=terrain):
    chance, y = np.random.default_rng(0), NORTH - np.tile(np.arange(10.0, 590, 1.5), 6)
    x = WEST + np.repeat([80, 95, 260, 275, 440, 455], len(y) // 6) + 0.1 * (NORTH - y)
    clouds = (chance.random(len(y)) < 0.2) * chance.uniform(3, 40, len(y))
    return pd.DataFrame({"x": x, "y": y, "z": ground(x, y) + clouds + chance.normal(0, 0.1, len(y))})


@pytest.mark.parametrize(("dx", "dy", "tilt"), [(1.3, -0.7, 0), (-19, 24.5, 0.002)])
def test_a_dem_is_corrected_to_tracks(tmp_path, dx, dy, tilt):
    x, y = centres(SHAPE)
    dem = write(tmp_path / "dem.tif", terrain(x + dx, y + dy) + 2.5 + tilt * (x + dx - WEST - 300))
    tracks().to_csv(tmp_path / "tracks.csv", index=False)
    result = demcompare.correct(dem, tmp_path / "tracks.csv", tilt=bool(tilt), output=tmp_path / "out")
    found = result.correction
    assert (found.dx, found.dy, found.dz) == pytest.approx((dx, dy, -2.5), abs=0.03)
    assert result.overall.nmad < 0.15 < result.before.nmad
    with rasterio.open(tmp_path / "out/corrected.tif") as raster:
        assert np.abs(raster.read(1) - terrain(*centres(SHAPE, raster.transform))).mean() < 0.03
    assert demcompare.load(tmp_path / "out").correction == found
    assert demcompare.points(dem, tracks(), correction=tmp_path / "out", report=False).overall.nmad == pytest.approx(
        result.overall.nmad
    )


def test_points_on_a_plain_fix_no_shift():
    dem = labelled(np.random.default_rng(1).normal(52, 0.1, SHAPE))
    result = demcompare.points(dem, tracks(lambda x, y: 50), coregister=True, report=False)
    found = result.correction
    assert (found.horizontal_determined, found.dx, found.dz) == (False, 0, pytest.approx(-2, abs=0.02))
    assert "shift-undetermined" in codes(result)
