"""The rasters that workers write: alike in every form, readable as inputs, and never with a hole."""

import itertools
import os

import numpy as np
import pytest
import rasterio
import xarray as xr

import demcompare
from demcompare import InputError, RunError, lifecycle
from demcompare.inputs.models import open_model
from demcompare.io.output import many_files, one_file
from demcompare.options.source import Input
from tests.engine.test_scale import counting_tasks
from tests.making import TRANSFORM, codes, moved, pair, write

DEM, REFERENCE = pair((140, 4300))
DEM[:, 500:1100] = np.nan
ENDS = {"tiff": "tif", "tiles": "vrt", "zarr": "zarr"}
QUICK = {"report": False, "workers": 1}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    return write(folder / "dem.tif", DEM), write(folder / "reference.tif", REFERENCE)


def read(path):
    if path.suffix == ".zarr":
        with xr.open_zarr(path, chunks=None, decode_coords="all") as store:
            return next(iter(store.data_vars.values())).values
    with rasterio.open(path) as raster:
        return raster.read(1)


def dh():
    return (DEM.astype(float) - REFERENCE).astype("f4")


@pytest.mark.slow
@pytest.mark.parametrize(("form", "chunk"), [("tiff", 72), ("tiles", 200), ("zarr", None)])
def test_change_writes_the_same_cells_in_every_form(tmp_path, files, form, chunk):
    demcompare.change(*files, output=tmp_path, coregister=False, raster_format=form, chunk=chunk, report=False)
    np.testing.assert_array_equal(read(tmp_path / f"dh.{ENDS[form]}"), dh())
    np.testing.assert_array_equal(np.isnan(read(tmp_path / f"sigma.{ENDS[form]}")), np.isnan(dh()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "vertical"), [("tiles", "EPSG:5799"), ("tiles", "ellipsoid"), ("zarr", "EPSG:5799"), ("zarr", "ellipsoid")]
)
def test_a_corrected_dem_reads_back_with_its_place_and_datum(tmp_path, files, form, vertical):
    correction = demcompare.load(os.path.join(os.path.dirname(__file__), "../format_1/correct")).correction
    correction = correction.model_copy(update={"tilt": None, "systematic": None})
    options = {"correction": correction, "dem_vertical": vertical, **QUICK}
    paths = [tmp_path / form / f"corrected.{ENDS[form]}", tmp_path / "tiff/corrected.tif"]
    for path in paths:
        demcompare.correct(files[0], output=path.parent, raster_format=path.parent.name, **options)
    result = demcompare.compare(*paths, exact=False, **QUICK)
    assert (result.overall.n, result.overall.rmse) == (np.isfinite(DEM).sum(), 0)
    datums = [open_model(Input(path, role="dem")).datum for path in paths]
    assert datums[0].same_as(datums[1])
    np.testing.assert_allclose(read(paths[0]), DEM + correction.dz, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["out/dh.vrt", *(pytest.param(name, marks=pytest.mark.slow) for name in ("dh.zarr", "dh.tif"))]
)
def test_writing_resumes(tmp_path, files, name):
    options = {"output": tmp_path / "out", "save_dh": tmp_path / name, "resume": True, "exact": False, **QUICK}
    with counting_tasks() as whole:
        demcompare.compare(*files, **options | {"max_dh": 0.01})
    earlier = read(tmp_path / name)
    with counting_tasks(fail_at=2), pytest.raises(KeyboardInterrupt):
        demcompare.compare(*files, **options)
    np.testing.assert_array_equal(read(tmp_path / name), earlier)
    with counting_tasks() as rest:
        result = demcompare.compare(*files, **options)
    assert (len(rest), codes(result) & {"resume-discarded"}) == (len(whole) - 2, set())
    np.testing.assert_array_equal(read(tmp_path / name), dh())
    assert not [path for path in tmp_path.rglob("*") if "unfinished" in path.name or "partial" in path.name]


@pytest.mark.slow
def test_a_tile_that_is_lost_between_two_runs_is_written_again(tmp_path, files):
    options = {"output": tmp_path, "save_dh": tmp_path / "dh.vrt", "resume": True, "exact": False, **QUICK}
    with counting_tasks(fail_at=2), pytest.raises(KeyboardInterrupt):
        demcompare.compare(*files, **options)
    next(tmp_path.rglob("dh_0_*.tif")).write_bytes(b"")
    assert "resume-discarded" in codes(demcompare.compare(*files, **options))
    np.testing.assert_array_equal(read(tmp_path / "dh.vrt"), dh())


@pytest.mark.slow
def test_another_form_takes_the_place_of_the_earlier_and_leaves_the_users_files(tmp_path):
    dsm, out = write(tmp_path / "dsm.tif", DEM[:, :300]), tmp_path / "out"
    (out / "dtm").mkdir(parents=True)
    (out / "dtm/notes.txt").write_text("mine")
    rasters = []
    for form in ("tiles", "zarr", "tiles", "tiff"):
        result = demcompare.ground(dsm, output=out, raster_format=form, save_objects=True, report=False)
        assert result.files == [f"dtm.{ENDS[form]}", f"objects.{ENDS[form]}"]
        rasters.append([np.nan_to_num(read(out / name), nan=255) for name in result.files])
    left = {path.relative_to(out).as_posix() for path in out.rglob("[!.]*")}
    assert left == {"metrics.json", "dtm.tif", "objects.tif", "dtm", "dtm/notes.txt"}
    for one, other in itertools.pairwise(rasters):
        np.testing.assert_array_equal(one, other)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs a path that differs between processes")
def test_workers_without_the_folder_write_one_geotiff_and_refuse_the_rest(tmp_path, files, monkeypatch):
    from demcompare.engine import clusters
    from demcompare.options.groups import Running

    monkeypatch.chdir(files[0].parent)
    with clusters.executor_for(Running(processes=1)) as executor:
        monkeypatch.chdir(tmp_path)
        options = {"output": "/proc/self/cwd/out", "scheduler": executor.client}
        demcompare.change(*files, coregister=False, report=False, **options)
        for form in ("tiles", "zarr"):
            with pytest.raises(RunError, match="cannot see") as raised:
                demcompare.change(*files, coregister=False, report=False, raster_format=form, **options)
            assert raised.value.code == "output-unseen"
        np.testing.assert_array_equal(read(tmp_path / "out/dh.tif"), dh())
        assert "filtered" in demcompare.ground(write(files[0].parent / "dsm.tif", DEM[:, :300]), **options)._drawing


@pytest.mark.slow
def test_empty_chunks_are_not_packed(tmp_path, monkeypatch):
    for name, z in (("dem", DEM), ("reference", REFERENCE)):
        for step in (0, 49_152):
            write(tmp_path / f"{name}/{step}.tif", z[:, :140], moved(TRANSFORM, step, step))
    calls, packed = [], one_file.packed
    for module in (one_file, many_files):
        monkeypatch.setattr(module, "packed", lambda *given: calls.append(1) or packed(*given))
    demcompare.change(tmp_path / "dem", tmp_path / "reference", output=tmp_path / "out", coregister=False, **QUICK)
    # Two rasters, each with a chunk for either island on seven levels, and one for both.
    assert len(calls) == 2 * (2 * 7 + 1)


def test_the_dry_run_says_when_one_file_is_the_wrong_choice(files, monkeypatch):
    assert "one-large-file" not in codes(demcompare.change(*files, dry_run=True))
    monkeypatch.setattr(lifecycle, "_TOO_MUCH_FOR_ONE_PROCESS", DEM.nbytes)
    assert "one-large-file" in codes(demcompare.change(*files, dry_run=True))
    assert "one-large-file" in codes(demcompare.dry_run(*files, save_dh="dh.tif"))
    assert "one-large-file" not in codes(demcompare.change(*files, dry_run=True, raster_format="tiles"))


def test_what_cannot_be_written_is_refused_before_any_work(tmp_path, files):
    with pytest.raises(InputError, match="rotated"):
        demcompare.correct(*files, rotation=True, raster_format="zarr", dry_run=True)
    with pytest.raises(InputError, match="overwrite the input"):
        demcompare.dry_run(*files, save_dh=f"{files[0].parent}.vrt")
    (tmp_path / "dh").write_text("mine")
    with pytest.raises(InputError, match="is a file"):
        demcompare.change(*files, output=tmp_path, raster_format="tiles", dry_run=True)
