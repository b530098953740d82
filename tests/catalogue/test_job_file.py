"""Job files."""

import sys
from pathlib import Path

import pytest

import demcompare
from demcompare.catalogue.commands import function_of
from demcompare.catalogue.job_file import read_job
from tests.making import assert_same, command, labelled, pair, write

DEM, REFERENCE = pair()
CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))


@pytest.fixture
def files(tmp_path):
    return write(tmp_path / "dem.tif", DEM), write(tmp_path / "reference.tif", REFERENCE)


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


@pytest.mark.parametrize("name", ["compare", "accept", "change"])
def test_a_dry_run_tells_what_would_fail_after_the_queue(files, monkeypatch, name):
    def doubts(memory):
        inputs = files[:1] if name == "accept" else files
        found = function_of(name)(*inputs, dry_run=True, cluster={"kind": "slurm", "cores": 16, "memory": memory})
        return [each.code for each in found.warnings if each.code.startswith("cluster")]

    assert doubts("32GB") == []
    assert doubts("2GB") == ["cluster-memory"]
    with pytest.raises(demcompare.InputError, match="no size"):
        doubts("plenty")
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    assert doubts("32GB") == ["cluster-not-installed"]
