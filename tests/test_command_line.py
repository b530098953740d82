"""The command, and job files."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import demcompare
from demcompare.jobs.job_file import read_job
from tests.making import TRANSFORM, assert_same, command, labelled, moved, pair, write

DEM, REFERENCE = pair()
CONFIGS = sorted((Path(__file__).parents[1] / "configs").glob("*.toml"))


@pytest.fixture
def files(tmp_path):
    return write(tmp_path / "dem.tif", DEM), write(tmp_path / "reference.tif", REFERENCE)


def test_table_json_and_metrics_agree(tmp_path, files):
    flags = (
        "-o",
        tmp_path / "a/out",
        "--no-report",
        "--chunk",
        64,
        "--workers",
        2,
        "--dem-nodata",
        -9999,
        "--no-exact",
    )
    table = command("compare", *files, *flags)
    result = demcompare.load(tmp_path / "a/out")
    assert (table.returncode, "100%" in table.stderr, "tasks" in table.stdout) == (0, True, False)
    assert f"{result.overall.nmad:.3f}" in table.stdout
    assert_same(result, demcompare.compare(*files, exact=False))
    assert (
        json.loads(command("compare", *files, *flags, "--json").stdout) == demcompare.load(tmp_path / "a/out").to_dict()
    )


BAD = {
    "missing": (lambda at: [at / "nothing.tif"], "nothing.tif does not exist"),
    "not a raster": (
        lambda at: [(at / "x.tif").write_text("hello") and at / "x.tif"],
        "x.tif is not a readable raster",
    ),
    "no CRS": (lambda at: [write(at / "x.tif", DEM, crs=None)], "--dem-crs"),
    "no overlap": (lambda at: [write(at / "x.tif", DEM, moved(TRANSFORM, 900, 0))], "overlap"),
    "no valid cell": (lambda at: [write(at / "x.tif", DEM * np.nan)], "valid"),
    "bad value": (lambda at: [at / "dem.tif", "--chunk", "63"], "--chunk cannot be '63'"),
    "bad CRS": (lambda at: [at / "dem.tif", "--dem-crs", "EPSG:1"], "--dem-crs EPSG:1"),
}


@pytest.mark.parametrize("fault", BAD)
def test_bad_input_gives_status_2_and_keeps_an_earlier_result(tmp_path, files, fault):
    (tmp_path / "metrics.json").write_text("earlier")
    done = command("compare", *BAD[fault][0](tmp_path), files[1], "-o", tmp_path)
    assert (done.returncode, done.stdout, "Traceback" in done.stderr) == (2, "", False)
    assert BAD[fault][1] in done.stderr
    assert (tmp_path / "metrics.json").read_text() == "earlier"


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "demcompare", "compare", "--help"], capture_output=True, text=True
    )
    imported = {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}
    assert "Example" in done.stdout
    assert not imported & {"numpy", "numba", "dask", "rasterio", "xarray"}


def test_demo(tmp_path):
    assert command("demo", "-o", tmp_path).returncode == 0
    result = demcompare.load(tmp_path)
    open_ground, forest = result.classes
    assert (result.correction.dx, result.correction.dy, result.correction.dz) == pytest.approx(
        (3.5, -8, -0.8), abs=0.05
    )
    assert forest.median - open_ground.median == pytest.approx(result.truth.forest_height, abs=1.5)


def test_a_job_file_has_paths_relative_to_itself(tmp_path, files):
    (tmp_path / "jobs").mkdir()
    write(tmp_path / "mask.tif", (DEM > 820).astype("uint8"))
    (tmp_path / "jobs/a.toml").write_text(
        'dem = "../dem.tif"\nreference = "../ref*.tif"\noutput = "out"\n'
        'max-dh = 1\nexclude = ["../mask.tif"]\nreport = false'
    )
    assert command("run", "jobs/a.toml", "--dry-run", cwd=tmp_path).returncode == 0
    assert not (tmp_path / "jobs/out").exists()
    assert command("run", "jobs/a.toml", cwd=tmp_path).returncode == 0
    expected = demcompare.compare(*files, max_dh=1, exclude=labelled(DEM > 820))
    assert_same(demcompare.load(tmp_path / "jobs/out"), expected)
    assert_same(demcompare.run(tmp_path / "jobs/a.toml"), expected)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('refrence = "b"', "'refrence'.*nearest valid one is 'reference'"),
        ("", "reference is missing"),
        ('reference = "b"\ngrid = "finer"', "grid cannot be 'finer'.*'coarser'"),
        ('reference = "b"\nchunk = true', "chunk cannot be True"),
        ("reference = 3", "reference cannot be 3"),
        ('command = "compar"', "nearest valid one is 'compare'"),
        ("format = 2", "Upgrade"),
        ("reference = b", "not valid TOML.*line 2"),
        ('reference = "b"\n[cluster]\nkind = "slurm"\ncore = 4', "'core'.*'cores'"),
        ('reference = "b"\n[cluster]\nkind = "slurm"\ncores = 4', "cluster.memory is missing"),
        ('reference = "b"\n[cluster]\nkind = "slurm"\nresume = true', "above the line"),
    ],
)
def test_a_job_file_is_checked_before_any_work(tmp_path, text, said):
    (tmp_path / "a.toml").write_text(f'dem = "a"\n{text}')
    with pytest.raises(demcompare.InputError, match=said):
        demcompare.run(tmp_path / "a.toml")


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_the_examples_load(path):
    assert Path(read_job(path)[1]["output"]).is_absolute()
