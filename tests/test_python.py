"""The Python interface: arrays, laziness, and results that save and load."""

import json
import subprocess
import sys

import dask
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from matplotlib.figure import Figure
from rasterio import Affine

import demcompare
from demcompare.io.rasters.gdal import GdalReader
from tests.making import CRS, NORTH, TRANSFORM, WEST, assert_same, labelled, moved, pair, write

DEM, REFERENCE = pair()
DH = DEM.astype(float) - REFERENCE


@pytest.fixture(scope="module")
def clean():
    return demcompare.compare(labelled(DEM), labelled(REFERENCE))


ARRAYS = {
    "with a band": lambda path: rioxarray.open_rasterio(path),
    "masked": lambda path: rioxarray.open_rasterio(path, masked=True),
    "Dask": lambda path: rioxarray.open_rasterio(path, chunks={"x": 50, "y": 33}),
    "Dask arithmetic": lambda path: rioxarray.open_rasterio(path, chunks=70, masked=True) * 2 / 2,
    "transposed": lambda path: rioxarray.open_rasterio(path, chunks=70).transpose("x", "band", "y"),
    "rising y": lambda path: rioxarray.open_rasterio(path, chunks=70).isel(y=slice(None, None, -1)),
    "dataset": lambda path: xr.open_dataset(path, engine="rasterio"),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_arrays(tmp_path, clean, kind):
    dem = ARRAYS[kind](write(tmp_path / "z.tif", np.nan_to_num(DEM, nan=-1), nodata=-1))
    assert_same(demcompare.compare(dem, labelled(REFERENCE).chunk(64), chunk=64), clean)


def test_a_sliced_array_is_placed_by_its_coordinates():
    result = demcompare.compare(labelled(DEM)[11::3, 20::3], labelled(REFERENCE), resampling="nearest")
    assert result.overall.mean == pytest.approx(np.nanmean(DH[11::3, 20::3]))


def test_dask_arrays_that_are_reprojected_and_masked():
    reference = labelled(REFERENCE).rio.reproject(4326, nodata=np.nan)
    eager = demcompare.compare(labelled(DEM), reference, exclude=labelled(DEM > 820))
    assert_same(
        demcompare.compare(
            labelled(DEM).chunk(40), reference.chunk(30), exclude=labelled(DEM > 820).chunk(90), chunk=64
        ),
        eager,
    )


def test_the_inputs_are_left_alone():
    dem = labelled(np.nan_to_num(DEM, nan=-9999))
    for array in (dem, dem.chunk(64)):
        demcompare.compare(array, array)
    assert (dem == -9999).sum() == np.isnan(DEM).sum()


def test_nothing_is_computed_until_asked(tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("computed")

    dem, reference = labelled(DEM).chunk(50), write(tmp_path / "z.tif", REFERENCE)
    with dask.config.set(scheduler=refuse), monkeypatch.context() as patch:
        patch.setattr(GdalReader, "open", refuse)
        arrays = demcompare.difference(dem, reference), demcompare.slope(dem), demcompare.aspect(reference)
        with pytest.raises(AssertionError, match="computed"):
            arrays[0].compute()
    for array in arrays:
        assert dask.is_dask_collection(array)
        assert (array.rio.crs, array.rio.transform()) == (CRS, TRANSFORM)
    np.testing.assert_array_equal(arrays[0], DH)


def test_a_configured_scheduler_is_used(clean):
    calls = []
    with dask.config.set(scheduler=lambda *arguments, **options: calls.append(1) or dask.get(*arguments, **options)):
        assert_same(demcompare.compare(labelled(DEM), labelled(REFERENCE)), clean)
    assert calls


def test_save_and_load(tmp_path, clean):
    clean.save(tmp_path / "out")
    loaded = demcompare.load(tmp_path / "out")
    assert (
        loaded.to_dict()
        == clean.to_dict()
        == json.loads((tmp_path / "out/metrics.json").read_text(), parse_constant=pytest.fail)
    )
    assert isinstance(loaded, demcompare.Comparison)
    assert loaded.slope.classes[1].from_ == loaded.to_dict()["slope"]["classes"][1]["from"] == 0.05


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("{", "not JSON"),
        ("[]", "no format"),
        ('{"format": 9, "command": "compare"}', "Upgrade"),
        ('{"format": 1, "command": "compare"}', "damaged"),
    ],
)
def test_load_refuses_what_it_cannot_read(tmp_path, text, said):
    (tmp_path / "metrics.json").write_text(text)
    with pytest.raises(demcompare.InputError, match=said):
        demcompare.load(tmp_path)


def test_bad_arguments():
    with pytest.raises(TypeError, match="nearest valid one is 'resampling'"):
        demcompare.compare("a", "b", resample="cubic")
    with pytest.raises(demcompare.InputError, match="chunk cannot be 8"):
        demcompare.compare("a", "b", chunk=8)
    with pytest.raises(demcompare.InputError, match="ndarray"):
        demcompare.compare(DEM, REFERENCE)
    with pytest.raises(demcompare.InputError, match="evenly spaced"):
        demcompare.compare(labelled(DEM)[[0, 1, 5]], labelled(REFERENCE))


@pytest.mark.parametrize("name", ["dh.tif", "dh.zarr"])
@pytest.mark.parametrize(("crs", "transform"), [(CRS, TRANSFORM), ("EPSG:4326", Affine(1e-4, 0, 9, 0, -1e-4, 56))])
def test_saved_dh_opens_in_gdal_and_xarray(tmp_path, name, crs, transform):
    dem, reference = pair((100, 2300))
    path = tmp_path / "new" / name
    for _ in range(2):
        demcompare.compare(labelled(dem, transform, crs), labelled(reference, transform, crs), save_dh=path, max_dh=1)
    expected = np.where(np.abs(dem - reference) <= 1, dem - reference, np.nan)
    with rasterio.open(path) as raster:
        assert raster.crs == crs
        assert raster.transform.almost_equals(transform, 1e-9)
        assert raster.block_shapes == [(512, 512)]
        assert name == "dh.zarr" or raster.compression is not None
        np.testing.assert_array_equal(raster.read(1, masked=True).filled(np.nan), expected)
    array = xr.open_zarr(path).dh if name == "dh.zarr" else rioxarray.open_rasterio(path)[0]
    assert array.rio.crs == crs
    np.testing.assert_array_equal(array, expected)
    assert [each.name for each in path.parent.iterdir()] == [name]


def test_an_input_is_never_overwritten(tmp_path):
    dem = write(tmp_path / "tiles/dem.tif", DEM)
    before = dem.read_bytes()
    (tmp_path / "link.tif").symlink_to(dem)
    for source, target in ((dem, dem), (dem.parent, dem), (dem, tmp_path / "link.tif")):
        with pytest.raises(demcompare.InputError, match="overwrite the input"):
            demcompare.compare(source, labelled(REFERENCE, moved(TRANSFORM, 1, 1)), save_dh=target)
    assert dem.read_bytes() == before


def test_the_callers_process_is_left_as_it_was(tmp_path):
    script = tmp_path / "script.py"
    files = [str(write(tmp_path / f"{crs}.tif", DEM, crs=crs)) for crs in (25832, 32632)]
    script.write_text(f"""
import os, warnings, pyproj, rasterio, demcompare
def state():
    filters = [each for each in warnings.filters if "rasterio" in str(each)]
    return rasterio.env.get_gdal_config("GDAL_CACHEMAX"), pyproj.datadir.get_data_dir(), filters, dict(os.environ)
if __name__ == "__main__":
    before, files = state(), {files!r}
    demcompare.compare(*files, report=False, processes=1)
    demcompare.compare(*files, report=False)
    demcompare.slope(files[0]).compute()
    assert state() == before, [pair for pair in zip(before, state()) if pair[0] != pair[1]]
""")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("as_path", [False, True])
def test_lazy_arrays_have_the_coordinates_of_their_input(tmp_path, as_path):
    place, (dem, reference) = Affine(0.3, 0, WEST + 0.17, 0, -0.3, NORTH + 0.41), pair()
    path, part = (
        write(tmp_path / "dem.tif", dem, place),
        write(tmp_path / "part.tif", reference[7:, 9:], moved(place, 7, 9)),
    )
    array = rioxarray.open_rasterio(path).squeeze("band", drop=True)
    source = path if as_path else array
    assert (array * demcompare.slope(source)).shape == dem.shape
    assert (array - demcompare.difference(source, part)).shape == dem[7:, 9:].shape


def test_a_polar_plot_refuses_plain_axes():
    result = demcompare.compare(*map(labelled, pair()), report=False)
    with pytest.raises(demcompare.InputError, match="polar"):
        demcompare.plots.aspect(result, ax=Figure().add_subplot())
