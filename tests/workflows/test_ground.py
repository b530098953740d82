"""The ground filter, against terrain that is known."""

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine
from scipy import ndimage

import demcompare
from benchmarks import isprs
from demcompare.bare_earth.filter import spread
from tests import towns
from tests.making import NORTH, WEST, centres, codes, command, hills, labelled, write, write_features, write_tiles


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(1)


def filtered(folder, source, **options):
    result = demcompare.ground(source, output=folder / "out", **options)
    return read(folder / "out/dtm.tif"), result


def rmse(errors):
    return np.sqrt(np.nanmean(errors**2))


@pytest.mark.parametrize("radii", [(0, 1), (2, 5), (14, 3), (40, 60)])
def test_spreading_is_a_maximum_filter(radii):
    values = np.random.default_rng(0).random((31, 47))
    expected = ndimage.maximum_filter(values, [2 * radius + 1 for radius in radii], mode="nearest")
    np.testing.assert_array_equal(spread(values, radii, np.maximum), expected)


@pytest.mark.parametrize("terrain", [towns.flat, towns.rolling])
@pytest.mark.parametrize(("cell", "samples"), [(0.5, 1), (1.6, 1), (1.6, 3), (2.0, 4)])
def test_no_house_or_tree_stays_standing(tmp_path, terrain, cell, samples):
    town = towns.town(8, cell, terrain=terrain, samples=samples)
    dtm, _ = filtered(tmp_path, write(tmp_path / "dsm.tif", town.dsm, town.transform))
    assert np.abs(dtm - town.dtm).max() < 1.5
    assert rmse(dtm - town.dtm) < 0.1


def test_low_wide_halls_go_also_at_the_edge_and_beside_water(tmp_path):
    transform = Affine(1, 0, WEST, 0, -1, NORTH)
    truth = towns.flat(*centres((400, 460), transform))
    dsm = truth.copy()
    dsm[40:170, 40:400] += 4
    dsm[60:160:15, 50:390:15] += 2
    dsm[250:310, :70] += 3
    dsm[250:300, 200:260] += 3
    dsm[300:, 150:] = np.nan
    dtm, _ = filtered(tmp_path, write(tmp_path / "dsm.tif", dsm.astype("float32"), transform))
    assert np.nanmax(np.abs(dtm - truth)) < 0.2
    np.testing.assert_array_equal(np.isnan(dtm), np.isnan(dsm))
    kept, _ = filtered(tmp_path, tmp_path / "dsm.tif", max_object_size=40)
    assert kept[100, 200] - truth[100, 200] > 3.9


@pytest.mark.parametrize("cell", [0.5, 1, 2, 5])
def test_bare_hills_stay(tmp_path, cell):
    transform = Affine(cell, 0, WEST, 0, -cell, NORTH)
    bare = hills(*centres((300, 300), transform)) + np.random.default_rng(0).normal(0, 0.05, (300, 300))
    dtm, result = filtered(tmp_path, write(tmp_path / "dsm.tif", bare.astype("float32"), transform))
    assert np.mean(dtm == bare.astype("float32")) >= 0.99
    assert result.ground.ground_fraction >= 0.99


@pytest.mark.parametrize(("cell", "noise"), [(0.4, 0.15), (1.0, 0.3), (1.6, 0.3)])
def test_noise_is_ground(tmp_path, cell, noise):
    transform = Affine(cell, 0, WEST, 0, -cell, NORTH)
    bare = towns.flat(*centres((300, 300), transform)) + np.random.default_rng(0).normal(0, noise, (300, 300))
    assert filtered(tmp_path, labelled(bare, transform))[1].ground.ground_fraction >= 0.95


@pytest.mark.parametrize(("cell", "size"), [(0.8, 30), (1.6, 30), (1.6, 150)])
def test_any_block_size_and_any_tiling_give_the_same_cells(tmp_path, cell, size):
    town = towns.town(9, cell, terrain=lambda x, y: hills(x, y) / 2)
    town.dsm[np.random.default_rng(1).random(town.dsm.shape) < 0.01] -= 9
    town.dsm[np.random.default_rng(0).random(town.dsm.shape) < 0.03] = town.dsm[60:70, 20:150] = np.nan
    whole, first = filtered(tmp_path, labelled(town.dsm, town.transform), max_object_size=size)
    tiles = write_tiles(tmp_path / "tiles", town.dsm, 100, town.transform)
    blocks, second = filtered(tmp_path, tiles, chunk=67, workers=2, max_object_size=size)
    np.testing.assert_array_equal(blocks, whole)
    assert first.ground == second.ground


def test_tasks_meet_without_a_seam(tmp_path):
    town = towns.town(4, terrain=towns.rolling)
    source = labelled(np.tile(town.dsm, (1, 7)), town.transform)
    whole, _ = filtered(tmp_path, source, max_object_size=40)
    np.testing.assert_array_equal(filtered(tmp_path, source.chunk(90), chunk=512, max_object_size=40)[0], whole)


def test_feet_and_lon_lat(tmp_path):
    town = towns.town(4)
    feet = write(tmp_path / "ft.tif", town.dsm / 0.3048, Affine(5.25, 0, 6.5e6, 0, -5.25, 1.8e6), "EPSG:2229")
    degrees = write(tmp_path / "deg.tif", town.dsm, Affine(2.87e-5, 0, 10, 0, -1.436e-5, 60), "EPSG:4326")
    assert rmse(filtered(tmp_path, feet, dem_unit="ft")[0] - town.dtm) < 0.1
    assert rmse(filtered(tmp_path, degrees)[0] - town.dtm) < 0.1


def test_the_command_writes_the_ndsm_and_the_mask(tmp_path):
    town = towns.town(4)
    town.dsm[:3, :5] = -9999
    dsm = write(tmp_path / "dsm.tif", town.dsm, town.transform, "EPSG:25832+5799")
    forest = write_features(tmp_path / "forest.gpkg", [shapely.box(WEST, NORTH - 160, WEST + 160, NORTH - 120)])
    done = command("ground", dsm, "-o", tmp_path / "out", "--save-ndsm", "--save-objects", "--exclude", forest)
    assert done.returncode == 0, done.stderr
    dtm, ndsm, objects = (read(tmp_path / f"out/{name}.tif") for name in ("dtm", "ndsm", "objects"))
    void = town.dsm == -9999
    void[75:] = True
    np.testing.assert_array_equal(objects == 255, void)
    np.testing.assert_allclose(dtm + ndsm, np.where(void, np.nan, town.dsm), atol=1e-5)
    np.testing.assert_array_equal(objects[~void] == 1, (town.dsm - town.dtm > 1)[~void])
    result = demcompare.load(tmp_path / "out")
    assert (result.ground.cells, result.ground.objects) == ((~void).sum(), (objects == 1).sum())
    assert codes(result) == {"undeclared-nodata"}
    assert f"{result.ground.objects:,} cells" in done.stdout
    assert (
        demcompare.info(tmp_path / "out/dtm.tif").vertical_datum == result.inputs.dem.vertical_datum == "DVR90 height"
    )


def test_refusals(tmp_path):
    heights = np.ones((70, 70), "float32")
    with pytest.raises(demcompare.InputError, match="overwrite"):
        demcompare.ground(write(tmp_path / "dtm.tif", heights), output=tmp_path)
    with pytest.raises(demcompare.InputError, match="dem_crs"):
        demcompare.ground(write(tmp_path / "nowhere.tif", heights, crs=None), output=tmp_path / "out")
    with pytest.raises(demcompare.InputError, match="no valid cell"):
        demcompare.ground(write(tmp_path / "void.tif", heights * np.nan), output=tmp_path / "out")
    with pytest.raises(demcompare.InputError, match="max_object_size"):
        demcompare.ground(tmp_path / "dtm.tif", output=tmp_path / "out", max_object_size=1e6)
    assert not list((tmp_path / "out").iterdir())


def test_gothenburg(tmp_path, data):
    dtm, _ = filtered(tmp_path, data / "gothenburg/DSM_KRbig.tif")
    assert rmse(dtm - read(data / "gothenburg/DEM_KRbig.tif")) < 1.6


@pytest.mark.parametrize("cell", [0.5, 1.0, 2.0])
def test_flat_delft_against_its_classified_ground(tmp_path, data, cell):
    cloud = data / "delft/ahn3_cropped_2.laz"
    truth, _ = towns.gridded_lidar(cloud, cell, classes=[2, 9])
    truth = truth[tuple(ndimage.distance_transform_edt(np.isnan(truth), return_distances=False, return_indices=True))]
    dtm, _ = filtered(tmp_path, write(tmp_path / "dsm.tif", *towns.gridded_lidar(cloud, cell), "EPSG:28992"))
    assert rmse(dtm - truth) < 0.4
    assert np.nanmax(dtm - truth) < 2.5


def test_real_mountains_stay(tmp_path, data):
    _, result = filtered(tmp_path, data / "oetztal/srtm_oetztal.tif")
    assert result.ground.ground_fraction >= 0.95
    assert "coarse-cells" in codes(result)


def test_compare_can_filter_first(data, tmp_path):
    files = data / "gothenburg/DSM_KRbig.tif", data / "gothenburg/DEM_KRbig.tif"
    result = demcompare.compare(*files, filter_ground=True, output=tmp_path)
    assert (result.before.rmse, result.inputs.dem.path) == (pytest.approx(10.88, abs=0.005), str(files[0]))
    assert result.overall.rmse == pytest.approx(demcompare.compare(tmp_path / "dtm.tif", files[1]).overall.rmse)
    assert result.overall.rmse < 1.6
    assert "Filtered" in (tmp_path / "report.html").read_text()


def test_the_isprs_samples(data):
    shares = [each["total_error"] for each in isprs.errors(data / "isprs").values()]
    assert (len(shares), np.mean(shares) < 0.05) == (8, True), shares


@pytest.mark.parametrize("cell", [0.5, 1, 2])
def test_low_outliers_are_filled_and_dig_no_trench(tmp_path, cell):
    chance, transform = np.random.default_rng(0), Affine(cell, 0, WEST, 0, -cell, NORTH)
    truth = towns.rolling(*centres((200, 200), transform))
    dsm = truth + chance.normal(0, 0.03, truth.shape)
    dsm.flat[chance.choice(dsm.size, 120, replace=False)] -= chance.uniform(6, 30, 120)
    dsm[100:103, 50:54] = truth[100:103, 50:54] - 20
    assert np.abs(filtered(tmp_path, labelled(dsm, transform))[0] - truth).max() < 0.5


def test_gaps_in_a_canopy_are_no_outliers(tmp_path):
    chance, transform = np.random.default_rng(0), Affine(1, 0, WEST, 0, -1, NORTH)
    truth = towns.rolling(*centres((200, 200), transform))
    dsm = truth + (chance.random(truth.shape) > 0.03) * chance.uniform(12, 18, truth.shape)
    assert rmse(filtered(tmp_path, labelled(dsm, transform))[0] - truth) < 0.5


def at_the_border(kind):
    """Where a building stands, and where there is no data."""
    y, x = np.mgrid[:160, :160]
    return {
        "corner": ((x < 45) & (y < 24), x < 0),
        "across the corner": (x + y > 250, x < 0),
        "ragged border": ((x < 75) & (y < 70), (x < 40 + 4 * np.sin(y / 5)) | (y < 40 + 4 * np.sin(x / 7))),
        "missing tiles": ((abs(x - 80) < 30) & (y > 55) & (y < 85), (y > 79) | (x > 79)),
        "shadow": ((x < 40) & (y < 30), (x < 43) & (y < 33) & ((x >= 40) | (y >= 30))),
        "holes": ((x < 50) & (y < 36), (x % 8 < 2) & (y % 6 < 2)),
        "corridor": (y < 40, abs(x - 80) > 25),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["corner", "across the corner", "ragged border", "missing tiles", "shadow", "holes", "corridor"]
)
def test_a_building_that_the_data_cut_off_goes(tmp_path, kind):
    transform, (building, void) = Affine(1, 0, WEST, 0, -1, NORTH), at_the_border(kind)
    truth = towns.flat(*centres(void.shape, transform))
    dsm = np.where(void, np.nan, truth + 7 * building + np.random.default_rng(0).normal(0, 0.03, void.shape))
    assert np.nanmax(np.abs(filtered(tmp_path, labelled(dsm, transform))[0] - truth)) < 1


@pytest.mark.slow
def test_a_cut_off_building_with_a_wing_goes_in_blocks_of_any_size(tmp_path):
    transform = Affine(2, 0, WEST, 0, -2, NORTH)
    truth = towns.flat(*centres((300, 300), transform))
    dsm = truth.copy()
    dsm[140:165, 140:170] += 5
    dsm[140:152, 140:155] += 6
    dsm[:140] = dsm[:, :140] = np.nan
    whole, blocks = (
        filtered(tmp_path, labelled(dsm, transform), max_object_size=130, chunk=chunk)[0] for chunk in (None, 75)
    )
    np.testing.assert_array_equal(blocks, whole)
    assert np.nanmax(np.abs(whole - truth)) < 1


@pytest.mark.parametrize("steepness", [0.3, 1.2])
def test_hills_that_run_into_the_border_stay(tmp_path, steepness):
    y, x = np.mgrid[:160, :160]
    bare = 50 + steepness * (np.maximum(45 - np.hypot(x, y), 0) + np.maximum(x + y - 270, 0) / 1.5).astype("f4")
    assert np.mean(filtered(tmp_path, labelled(bare, Affine(1, 0, WEST, 0, -1, NORTH)))[0] == bare) > 0.995


@pytest.mark.parametrize("corner", [(0, 0), (600, 300)])
def test_a_gabled_hall_in_the_corner_of_real_ground_goes(tmp_path, data, corner):
    truth = read(data / "slovenia/TM1_564_146.tif")[corner[0] :, corner[1] :][:200, :200]
    y, x = np.mgrid[:200, :200]
    along, across = 0.94 * x + 0.34 * y, 0.94 * y - 0.34 * x
    hall = (along < 50) & (abs(across) < 24)
    dsm = np.where(hall, truth[hall].max() + 10 - abs(across) / 4, truth)
    filtered(tmp_path, labelled(dsm, Affine(1, 0, WEST, 0, -1, NORTH)), save_objects=True)
    removed = read(tmp_path / "out/objects.tif") == 1
    assert (removed[hall].mean() > 0.99, removed[~hall].mean() < 0.01) == (True, True)


def test_a_terrace_and_an_embankment_stay(tmp_path):
    x, y = np.meshgrid(np.arange(240.0), np.arange(200.0))
    terrace = 6.0 * ((x > 170) & (y < 70))
    embankment = np.clip(np.minimum(9 - np.abs(y - 140) / 2, (x - 20) / 12), 0, 6)
    bare = (50 + terrace + embankment).astype("f4")
    assert np.mean(filtered(tmp_path, labelled(bare, Affine(1, 0, WEST, 0, -1, NORTH)))[0] == bare) > 0.995
