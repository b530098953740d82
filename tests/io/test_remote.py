"""Inputs by URL, from a range-serving HTTP server on loopback."""

import traceback

import numpy as np
import pandas as pd
import pytest

import demcompare
from demcompare.io.store import answers
from tests import range_server
from tests.io.forms import FORMS, assert_reads_as
from tests.making import assert_same, centres, labelled, pair, write

DEM, REFERENCE = pair((300, 400))
CELLS = r"tif [1-9]|z/1\.1"


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setattr(answers, "PATIENCE", 0.5)
    monkeypatch.setattr(answers, "FIRST_WAIT", 0.01)
    write(tmp_path / "dem.tif", DEM, driver="COG", blocksize=128)
    labelled(DEM).to_dataset(name="z").to_zarr(
        tmp_path / "dem.zarr", zarr_format=2, encoding={"z": {"chunks": (128, 128)}}
    )
    with range_server.serving(tmp_path) as address:
        yield address


@pytest.mark.parametrize("name", ["dem.tif", "dem.zarr"])
@pytest.mark.parametrize("fault", [503, "drop", "cut"])
def test_a_failed_read_is_retried(tmp_path, url, name, fault):
    range_server.fail(tmp_path, CELLS, fault, times=2)
    assert_same(
        demcompare.compare(f"{url}/{name}", labelled(REFERENCE)), demcompare.compare(labelled(DEM), labelled(REFERENCE))
    )
    assert range_server.faults_left(tmp_path) == 0


@pytest.mark.parametrize("name", ["dem.tif", "dem.zarr", "missing.tif", "missing.zarr"])
def test_a_read_that_keeps_failing_is_reported(tmp_path, url, name):
    range_server.fail(tmp_path, CELLS, times=1000)
    with pytest.raises(demcompare.InputError if "missing" in name else demcompare.RunError, match=name):
        demcompare.compare(f"{url}/{name}", labelled(REFERENCE))


def test_the_signature_of_a_url_stays_out_of_the_result(url):
    assert "secret" not in demcompare.compare(f"{url}/dem.tif?signature=secret", labelled(REFERENCE)).to_json()


# A server lists no folder, and GDAL does not sign the sources of a VRT that it computes.
ONLY_ON_DISK = (
    "node registration",
    "fill_value",
    "GDAL's Zarr 3",
    "PNG tiles",
    "NetCDF as GDAL names it",
    "alpha band in a VRT",
)


@pytest.mark.parametrize("name", [name for name in FORMS if name not in ONLY_ON_DISK])
def test_a_form_reads_as_on_disk_even_if_signed(tmp_path, url, name):
    (make, expected), folder = FORMS[name], tmp_path / "a folder"
    folder.mkdir()
    (tmp_path / "signature").write_text("sig=a%2Fsecret")
    result = assert_reads_as(f"{url}/a%20folder/{make(folder).name}?sig=a%2Fsecret", expected)
    assert "secret" not in result.to_json()


@pytest.mark.parametrize("name", ["dem.tif", "dem.zarr", "dem.nc", "dem.vrt", "tiles.zip", "tiles.txt"])
def test_no_refusal_shows_the_signature(tmp_path, url, name):
    (tmp_path / "signature").write_text("sig=other")
    with pytest.raises(demcompare.InputError, match=name) as refusal:
        demcompare.info(f"{url}/{name}?sig={'secret'[::-1]}")
    assert "terces" not in "".join(traceback.format_exception(refusal.value))


def test_a_busy_server_is_waited_for(tmp_path, url):
    (tmp_path / "busy").write_text("1.5")
    assert demcompare.info(f"{url}/dem.tif").sample.cells == DEM.size


def test_a_file_that_changed_on_the_server_is_read_anew(tmp_path, url):
    first = demcompare.info(f"{url}/dem.tif").sample.max
    write(tmp_path / "dem.tif", DEM + 5, driver="COG", blocksize=128)
    assert demcompare.info(f"{url}/dem.tif").sample.max == pytest.approx(first + 5, abs=1e-3)


@pytest.mark.slow
def test_each_byte_is_fetched_about_once_and_requests_overlap(tmp_path, url):
    dem, reference = pair((600, 4000), voids=False)
    size = write(tmp_path / "wide.tif", dem, driver="COG", blocksize=256, overviews="NONE").stat().st_size
    (tmp_path / "latency").write_text("0.03")
    for options in ({"coregister": True}, {}):
        result = demcompare.compare(f"{url}/wide.tif", labelled(reference), workers=1, report=False, **options)
        sent, waiting = np.transpose(range_server.requests_since(tmp_path))
        assert ((result.before or result.overall).n, sent.sum() < 1.2 * size) == (dem.size, True)
    assert waiting[sent > 100_000].max() > 1


def test_points_by_url(tmp_path, url):
    x, y = (each[50:250:5, 70] for each in centres(DEM.shape))
    pd.DataFrame({"x": x, "y": y, "z": REFERENCE[50:250:5, 70]}).to_csv(tmp_path / "survey.csv")
    remote, local = (demcompare.points(labelled(DEM), f"{at}/survey.csv", report=False) for at in (url, tmp_path))
    assert remote.overall == local.overall
