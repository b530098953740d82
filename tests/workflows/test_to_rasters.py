"""A result's rasters as lazy arrays: the cells of its files, also after loading, and never those of a changed input."""

import copy
import os
import pickle

import dask
import numpy as np
import pytest
import rioxarray
import shapely

import demcompare
from tests.making import NORTH, TRANSFORM, WEST, labelled, moved, pair, write

DEM, REFERENCE = pair()
LAKE = shapely.box(WEST + 20, NORTH - 60, WEST + 50, NORTH - 30)


@pytest.fixture
def files(tmp_path):
    return write(tmp_path / "dem.tif", DEM, moved(TRANSFORM, 0.4, -0.7)), write(tmp_path / "ref.tif", REFERENCE)


def assert_is_the_file(array, path):
    written = rioxarray.open_rasterio(path).squeeze("band", drop=True)
    assert dask.is_dask_collection(array)
    assert (array.dtype, array.rio.crs) == (written.dtype, written.rio.crs)
    assert array.rio.transform().almost_equals(written.rio.transform(), 1e-6)
    np.testing.assert_array_equal(array, written)


RUNS = {
    "compare": ("compare", {"coregister": True, "max_dh": 0.5, "grid": "reference", "save_dh": "out/dh.tif"}, ["dh"]),
    "correct": ("correct", {"tilt": True}, ["corrected"]),
    "change": ("change", {"resampling": "cubic"}, ["dh", "sigma"]),
    "filtered": ("compare", {"filter_ground": True, "max_object_size": 20, "save_dh": "out/dh.tif"}, ["dh"]),
    "ground": ("ground", {"save_ndsm": True, "save_objects": True, "max_object_size": 20}, ["dtm", "ndsm", "objects"]),
}


@pytest.mark.parametrize(
    "kind", [kind if kind in ("compare", "change") else pytest.param(kind, marks=pytest.mark.slow) for kind in RUNS]
)
def test_the_rasters_are_those_that_the_run_writes(tmp_path, monkeypatch, files, kind):
    command, options, names = RUNS[kind]
    monkeypatch.chdir(tmp_path)
    run, inputs = getattr(demcompare, command), ["dem.tif", "ref.tif"][: 1 if command == "ground" else 2]
    run(*inputs, output="out", report=False, **options)
    in_memory = run(*inputs, report=False, **{name: value for name, value in options.items() if name != "save_dh"})
    monkeypatch.chdir(tmp_path / "out")
    for result in (demcompare.load("."), pickle.loads(pickle.dumps(in_memory))):
        rasters = result.to_rasters()
        assert list(rasters) == names
        for name in names:
            assert_is_the_file(rasters[name], f"{name}.tif")


def test_arrays_and_geometries_stay_with_the_result_in_its_own_process():
    dem = labelled(DEM).chunk(64)
    result = demcompare.compare(dem, labelled(REFERENCE), exclude=LAKE, report=False)
    dem += 5
    dh = copy.deepcopy(result).to_rasters().dh
    assert dh.chunks == dem.chunks
    assert (int(dh.count()), float(dh.mean())) == (result.overall.n, pytest.approx(result.overall.mean, abs=1e-6))
    pickled = pickle.dumps(result)
    assert DEM[5].tobytes() not in pickled
    with pytest.raises(demcompare.InputError, match="given dem as a DataArray"):
        pickle.loads(pickled).to_rasters()


def test_an_array_that_was_changed_in_place_is_refused():
    dem = labelled(DEM.copy())
    result = demcompare.compare(dem, labelled(REFERENCE), report=False)
    dem[3, 4] = 1
    with pytest.raises(demcompare.InputError, match="dem has been changed in place"):
        result.to_rasters()


def test_a_file_that_has_changed_or_gone_is_refused(files):
    result = demcompare.compare(*files, report=False)
    os.utime(write(files[1], REFERENCE + 1), (1e9, 1e9))
    with pytest.raises(demcompare.InputError, match=r"^\S*ref.tif changed since the run"):
        result.to_rasters()
    files[1].unlink()
    with pytest.raises(demcompare.InputError, match=r"ref\.tif"):
        result.to_rasters()


def test_a_result_without_rasters_says_so():
    with pytest.raises(demcompare.InputError, match="no rasters"):
        demcompare.load(os.path.join(os.path.dirname(__file__), "../format_1/points")).to_rasters()
