"""Any input to a parser of ours gives a result or a clear refusal."""

import contextlib
import json
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import demcompare
from demcompare import InputError
from demcompare.assessment.rules import Requirement
from demcompare.catalogue.job_file import read_job
from demcompare.io.features.point_source import Columns
from demcompare.io.features.points import open_points
from demcompare.io.locations import Location
from demcompare.io.rasters import gdal_headers
from demcompare.io.rasters.header import Header
from demcompare.io.rasters.mosaic import open_mosaic
from demcompare.io.tables import angle_in
from demcompare.options.fields import checked
from demcompare.options.source import Input
from demcompare.registration.correction import read_correction
from demcompare.workflows.accept.contract import Contract
from demcompare.workflows.accept.options import AcceptOptions
from tests.io.test_point_formats import FORMS

FORMAT_1 = Path(__file__).parents[1] / "format_1"
PIECES = [
    *(bytes([each]) for each in b",;\t \n\r\"'.-#=[]{}()<>:\x00\xff9e*"),
    b"nan",
    b"1e999",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"9" * 400,
    b"x",
    b"true",
    "\u00b2".encode(),
]
TABLE = b"Survey\nname;x;y;z\n" + b"".join(b"p%d;%d,5;%d,25;1%d,125\n" % (i, i % 4, i // 4, i) for i in range(12))
GRID = b"".join(b"%d.5 %d.5 1%d\n" % (i % 4, i // 4, i) for i in range(12))
HEADER = Header("dem", None, None, (1, 1), None, np.dtype("f4"), None, "")


def mutations(sample, count):
    chance = random.Random(0)
    for _ in range(count):
        content = bytearray(sample)
        for _ in range(chance.choice([1, 1, 2, 5, 20])):
            at = chance.randrange(len(content) + 1)
            content[at : at + chance.choice([0, 0, 1, 3, 30, 10_000][: chance.choice([5, 5, 6])])] = chance.choice(
                [b"", *PIECES]
            )
        yield bytes(content)


def read_points(path):
    for batch in open_points(path, Columns()).batches():
        assert len(batch.x) == len(batch.y) == len(batch.z)
        assert batch.z.dtype == np.float64


def read_xyz(path):
    for tile in open_mosaic(Input(path, role="dem")).tiles:
        window = tile.stored._replace(bottom=min(tile.stored.bottom, 99), right=min(tile.stored.right, 99))
        assert tile.reader.open().read(window).shape == window.shape


PARSERS = {
    "points.csv": (TABLE, read_points),
    "bare.txt": (GRID, read_points),
    "angles.csv": (
        b"# EPSG:4326\nid,lat,lon,h\n,deg,deg,ft\n" + b'"a\nb",56 12 3.5N,W 9:30:01,12.5\n' * 4,
        read_points,
    ),
    "gcp_list.txt": (b"WGS84 UTM 32N\n" + b"500000.5 6200000.5 12.5 10 20 a.jpg p1\n" * 4, read_points),
    "grid.xyz": (GRID, read_xyz),
    "job.toml": ((FORMAT_1 / "job.toml").read_bytes(), read_job),
    "standard.toml": (
        (FORMAT_1 / "standard.toml").read_bytes(),
        lambda path: Contract.of(
            checked(AcceptOptions, {"delivery": "tiles", "reference": "reference.tif", "standard": path})
        ),
    ),
    "dem.tfw": (b"2\n0\n0\n-2\n500001\n6199999\n", lambda path: gdal_headers.read_world_file(Location(str(path)))),
    "correction.json": ((FORMAT_1 / "correction.json").read_bytes(), read_correction),
    "metrics.json": ((FORMAT_1 / "horizontal/metrics.json").read_bytes(), demcompare.load),
    "rule": (
        b"slope[0:20].abs(mean)<=0.1",
        lambda path: Requirement.parse(path.read_bytes().decode(errors="replace")).judge(0.1),
    ),
}


@pytest.mark.parametrize("name", PARSERS)
@pytest.mark.slow
def test_damaged_text(tmp_path, name):
    (sample, parse), path, refusals = PARSERS[name], tmp_path / name, []
    path.write_bytes(sample)
    parse(path)
    for content in mutations(sample, 500):
        path.write_bytes(content)
        try:
            parse(path)
        except InputError as error:
            refusals.append(str(error))
    assert len(refusals) > 20
    assert [
        message for message in refusals if name not in message and not re.search("--(require|waive)", message)
    ] == []


@pytest.mark.slow
def test_a_result_with_values_of_the_wrong_kind(tmp_path):
    chance, text, loaded = random.Random(0), (FORMAT_1 / "points/metrics.json").read_text(), 0
    for _ in range(300):
        stored = node = json.loads(text)
        while isinstance(node, dict | list) and node and (node is stored or chance.random() < 0.8):
            parent, key = node, chance.choice(list(node) if isinstance(node, dict) else range(len(node)))
            node = parent[key]
        parent[key] = chance.choice([None, "x", -1, 1e308, [], {}, True])
        (tmp_path / "metrics.json").write_text(json.dumps(stored))
        with contextlib.suppress(InputError):
            loaded += bool(demcompare.load(tmp_path).to_json())
    assert 0 < loaded < 250


@pytest.mark.parametrize("name", ["a workbook", "GeoParquet", "Parquet", "zip", "gztar"])
def test_damaged_containers(tmp_path, name):
    (folder := tmp_path / "in").mkdir()
    path, refusals = FORMS.get(name, FORMS["a receiver's export"])(folder), 0
    path = path if name in FORMS else Path(shutil.make_archive(tmp_path / "a", name, folder))
    for content in mutations(path.read_bytes(), 150):
        path.write_bytes(content)
        try:
            read_points(path)
        except InputError:
            refusals += 1
    assert refusals > 20


@pytest.mark.slow
def test_damaged_keywords_of_a_prj_and_any_angle(tmp_path):
    units = set()
    for content in mutations(b"Projection UTM\nZone 10\nDatum NAD83\nZunits 3.2808\nUnits METERS\n", 150):
        (tmp_path / "dem.prj").write_bytes(content)
        units.add(gdal_headers.with_prj(HEADER, Location(str(tmp_path / "dem.asc"))).unit)
    assert {"", "ft"} <= units
    angles = [angle_in(each.decode(errors="replace")) for each in mutations("N 56\u00b012'03.5".encode(), 2000)]
    assert all(abs(angle) <= 1001 for angle in angles if angle is not None)
