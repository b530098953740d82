"""One plan for the run, the dry run, progress and resume."""

import re
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import rasterio

import demcompare
from demcompare import InputError
from demcompare.engine.plan import Progress
from tests.engine.test_scale import counting_tasks
from tests.making import assert_same, codes, write, write_tiles
from tests.registration.test_correction import survey

DEM, REFERENCE = (each.values for each in survey(5.3, -7.1, 0.8, shape=(600, 1100)))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    write_tiles(folder / "dem", DEM, 200, skip=[(200, 400), (400, 1000)])
    return folder / "dem", write(folder / "reference.tif", REFERENCE, tiled=True)


@pytest.fixture(scope="module")
def shift(files):
    return demcompare.compare(*files, coregister=True, exact=False, report=False).correction


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(1)


@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({"exact": False, "coregister": True, "save_dh": "dh.tif"}, 1),
        ({"exact": False, "find_gross_errors": "3sigma", "sigma_spec": 0.2}, 1),
        ({"exact": False, "coregister": True, "save_dh": "dh.tif", "find_gross_errors": "3rmse"}, 2),
        ({"coregister": True, "find_gross_errors": "5std"}, 2),
        ({"find_gross_errors": "saati"}, 3),
        ({"exact": False, "filter_ground": True, "shift_field": 900}, 2),
    ],
)
@pytest.mark.slow
def test_the_run_makes_the_passes_that_the_dry_run_names(tmp_path, monkeypatch, files, options, passes):
    monkeypatch.chdir(tmp_path)
    made, begin = [], Progress.begin
    monkeypatch.setattr(Progress, "begin", lambda self, name, *more: made.append(name) or begin(self, name, *more))
    planned = demcompare.dry_run(*files, report=False, **options)
    assert (made, list(tmp_path.iterdir())) == ([], [])
    demcompare.compare(*files, report=False, output="out", **options)
    assert (made, planned.passes) == ([each.name for each in planned.plan], passes)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"require": "rmes<=0.1"}, "rmes"),
        ({"correction": "absent.json"}, "absent"),
        ({"save_dh": "dh.png"}, "extension"),
        ({"shift_field": 3}, "shift_field=3"),
        ({"window": "0,0,1,1"}, "outside"),
    ],
)
def test_a_dry_run_refuses_what_the_run_would(files, options, said):
    with pytest.raises(InputError, match=said):
        demcompare.dry_run(*files, **options)


@pytest.mark.parametrize("dx", [0, 700])
@pytest.mark.parametrize("grid", ["dem", "reference"])
def test_the_errors_before_a_correction_are_those_of_a_plain_run(files, shift, grid, dx):
    moved_far = shift.model_copy(update={"dx": shift.dx + dx, "dy": shift.dy - dx / 3})
    found = demcompare.compare(*files, correction=moved_far, grid=grid, chunk=100, report=False)
    expected = demcompare.compare(*files, grid=grid, report=False)
    assert found.before.to_dict() | {"error_bound": 0} == pytest.approx(expected.overall.to_dict() | {"error_bound": 0})
    assert found.delivered.systematic.x.n == expected.systematic.x.n


@pytest.mark.parametrize(
    ("name", "chunk", "scheduler"),
    [("dh.tif", None, None), ("dh.tif", 100, None), ("dh.zarr", 64, None), ("dh.tif", 700, "synchronous")],
)
def test_rasters_that_ride_are_whole_for_any_block(tmp_path, files, name, chunk, scheduler):
    options = {"find_gross_errors": "3rmse", "save_dh": tmp_path / name, "chunk": chunk, "exact": False}
    with dask.config.set(scheduler=scheduler):
        result = demcompare.compare(*files, output=tmp_path, report=False, **options)
    dh = DEM.astype(float) - REFERENCE
    dh[200:400, 400:600] = dh[400:, 1000:] = np.nan
    np.testing.assert_array_equal(read(tmp_path / name), dh.astype("f4"))
    flagged = np.abs(dh) > result.gross_errors["3rmse"].threshold
    np.testing.assert_array_equal(read(tmp_path / "gross_errors.tif"), np.where(np.isnan(dh), 255, flagged))


def test_a_resumed_run_writes_all_of_dh_and_counts_no_cell_twice(tmp_path, files):
    options = {"output": tmp_path, "save_dh": tmp_path / "dh.tif", "resume": True, "workers": 1, "report": False}
    with counting_tasks(fail_at=3), pytest.raises(KeyboardInterrupt):
        demcompare.compare(*files, **options)
    assert [each.name for each in tmp_path.iterdir()] == ["partial"]
    result = demcompare.compare(*files, **options)
    assert not codes(result) & {"resume-discarded"}
    assert_same(result, demcompare.compare(*files, report=False))
    np.testing.assert_array_equal(read(tmp_path / "dh.tif"), demcompare.difference(*files).astype("f4"))


@pytest.mark.slow
def test_resuming_with_another_band_starts_again(tmp_path, files):
    path = write(tmp_path / "bands.tif", DEM, count=2, edit=lambda raster: raster.write(DEM + 5, 2))
    options = {"output": tmp_path / "out", "resume": True, "workers": 1, "chunk": 128, "report": False}
    with counting_tasks(fail_at=9), pytest.raises(KeyboardInterrupt):
        demcompare.compare(path, files[1], dem_variable=1, **options)
    result = demcompare.compare(path, files[1], dem_variable=2, **options)
    assert "resume-discarded" in codes(result)
    assert result.overall.mean == pytest.approx(np.mean(DEM + 5 - REFERENCE, dtype=float), abs=1e-4)


def test_progress_is_one_rising_count_of_cells_with_the_time_left(files, capsys, monkeypatch):
    monkeypatch.setattr("demcompare.engine.plan._LEAST_SECONDS", -1)
    demcompare.compare(*files, progress=True, report=False, workers=1, chunk=64)
    lines = capsys.readouterr().err.splitlines()
    shares = [int(re.match(r"Comparing: (\d+)% of 1.2 million cells", line)[1]) for line in lines]
    assert (shares == sorted(shares), shares[0], shares[-1], 9 <= len(lines) <= 11) == (True, 0, 100, True)
    assert all(re.search(r"pass [12] of 2, \d:\d\d:\d\d left", line) for line in lines[1:-1])


def test_progress_tells_what_was_resumed(capsys):
    plan = SimpleNamespace(passes=[SimpleNamespace(name="one", cells=1000)], unit="cells", activity="Comparing")
    Progress(plan, shown=True).begin("one", 0.25)
    assert "25% resumed" in capsys.readouterr().err
