"""A batch cluster with TLS. A stand-in for sbatch starts the job on this machine."""

import os
import shutil
import subprocess

import pytest

import demcompare
from tests.making import assert_same, pair, write

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")


def certificate(folder, name):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=dask"
    line = ["openssl", *request.split(), "-keyout", f"{name}.key", "-out", f"{name}.pem"]
    subprocess.run(line, cwd=folder, check=True, capture_output=True)


def job(folder, keys):
    for name, values in zip(("dem.tif", "reference.tif"), pair(), strict=True):
        write(folder / name, values)
    certificate(folder, "own"), certificate(folder, "other")
    (folder / "job.toml").write_text(
        "dem = 'dem.tif'\nreference = 'reference.tif'\nreport = false\n[cluster]\nkind = 'slurm'\ncores = 1\n"
        "memory = '2GB'\nhost = '127.0.0.1'\n"
        "worker_extra_args = ['--host', '127.0.0.1', '--dashboard-address', '127.0.0.1:0']\n"
        + "".join(f"tls_{key} = '{file}'\n" for key, file in keys.items())
    )
    return folder / "job.toml"


@pytest.mark.slow
def test_a_run_over_tls(tmp_path, monkeypatch):
    commands = {
        "sbatch": f'cp "$1" {tmp_path}/job.sh; bash {tmp_path}/job.sh > {tmp_path}/job.log 2>&1 & echo "Submitted $!"',
        # The worker ends with its scheduler.
        "scancel": "true",
    }
    for name, text in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    result = demcompare.run(job(tmp_path, {"ca_file": "own.pem", "cert": "own.pem", "key": "own.key"}))
    assert_same(result, demcompare.compare(tmp_path / "dem.tif", tmp_path / "reference.tif", report=False))
    assert "tls://127.0.0.1" in (log := (tmp_path / "job.log").read_text())
    assert "tcp://" not in log


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cert": "own.pem", "key": "own.key"}, "takes both"),
        ({"ca_file": "own.pem", "cert": "own.pem", "key": "other.key"}, "cannot be used"),
        ({"ca_file": "none.pem", "cert": "own.pem", "key": "own.key"}, "cannot be used"),
    ],
)
def test_files_that_would_leave_it_open_or_waiting_are_refused(tmp_path, keys, words):
    with pytest.raises(demcompare.InputError, match=words):
        demcompare.run(job(tmp_path, keys))
