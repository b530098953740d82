"""Inputs by URL, from a range-serving HTTP server on loopback."""

import subprocess
import sys

import pytest

import demcompare
from demcompare.io import locations
from tests import range_server
from tests.making import assert_same, labelled, pair, write

DEM, REFERENCE = pair((300, 400))


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setattr(locations, "RETRY_WAITS", (0, 0, 0))
    write(tmp_path / "dem.tif", DEM, driver="COG", blocksize=128)
    labelled(DEM).to_dataset(name="z").to_zarr(
        tmp_path / "dem.zarr", zarr_format=2, encoding={"z": {"chunks": (128, 128)}}
    )
    (tmp_path / "failures").write_text("0")
    with subprocess.Popen([sys.executable, range_server.__file__, tmp_path], stdout=subprocess.PIPE) as server:
        yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        server.terminate()


@pytest.mark.parametrize("name", ["dem.tif", "dem.zarr"])
@pytest.mark.parametrize("failures", ["0", "2"])
def test_a_failed_read_is_retried(tmp_path, url, name, failures):
    (tmp_path / "failures").write_text(failures)
    assert_same(
        demcompare.compare(f"{url}/{name}", labelled(REFERENCE)), demcompare.compare(labelled(DEM), labelled(REFERENCE))
    )
    assert (tmp_path / "failures").read_text() == "0"


@pytest.mark.parametrize("name", ["dem.tif", "dem.zarr", "missing.tif", "missing.zarr"])
def test_a_read_that_keeps_failing_is_reported(tmp_path, url, name):
    (tmp_path / "failures").write_text("1000")
    with pytest.raises(demcompare.InputError, match=name):
        demcompare.compare(f"{url}/{name}", labelled(REFERENCE))


def test_the_signature_of_a_url_stays_out_of_the_result(url):
    assert "secret" not in demcompare.compare(f"{url}/dem.tif?signature=secret", labelled(REFERENCE)).to_json()
