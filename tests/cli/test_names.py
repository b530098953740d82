"""Names are text in every list, table and line of the terminal."""

import csv
import os
import re

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import demcompare
from demcompare.cli.printing import print_result
from demcompare.errors import one_line
from demcompare.io.output.residuals import write_columns, write_csv
from tests.deliveries import Delivery
from tests.making import CRS, NORTH, WEST, command, pair, write, write_features

WRITTEN = {
    "a\r=1+1": r"a\r=1+1",
    "a\nb\r\n": r"a\nb\r\n",
    "\t=1+1": r"\t=1+1",
    "\x00\x0b\x0c\x1b[2J\x1c\x7f": r"\x00\x0b\x0c\x1b[2J\x1c\x7f",
    "\x85\u2028\u2029\u202e\udce6": r"\x85\u2028\u2029\u202e\udce6",
    " =1+1": "' =1+1",
    "a;@SUM(1)": "a;'@SUM(1)",
    'Ærø, "syd"; a\\b-1': 'Ærø, "syd"; a\\b-1',
}


def rows_of(path, **dialect):
    return list(csv.reader(path.read_text("utf-8-sig").splitlines(), **dialect))


def is_plain(text):
    return not re.search("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028\u2029]", text)


def test_a_name_is_one_cell_and_no_formula(tmp_path):
    columns = {"=name\r": np.array(list(WRITTEN), object), "dh": np.full(len(WRITTEN), -0.5)}
    header, rows = [r"'=name\r", "dh"], [[name, "-0.5"] for name in WRITTEN.values()]
    write_csv(pd.DataFrame(columns, dtype=object), tmp_path / "table.csv")
    assert rows_of(tmp_path / "table.csv") == [header, *rows]
    for _ in range(2):
        write_columns(columns, tmp_path / "appended.csv", append=True)
    assert rows_of(tmp_path / "appended.csv") == [header, *rows, *rows]


@pytest.mark.slow
def test_names_of_classes_in_the_terminal_and_in_tables(tmp_path, capsys):
    models = [write(tmp_path / f"{name}.tif", z) for name, z in zip("ab", pair((40, 40), voids=False), strict=True)]
    cover = write_features(
        tmp_path / "cover.gpkg", [shapely.box(WEST, NORTH - 50, WEST + 50, NORTH)], kind=["a\x1b[2J\r=1"]
    )
    result = demcompare.compare(*models, classes=cover, output=tmp_path / "out", tables=True, report=False)
    print_result(result, "out\nPASS")
    printed = capsys.readouterr().out
    assert is_plain(printed)
    assert r"class a\x1b[2J\r=1" in printed
    assert r"out\nPASS" in printed
    assert r"a\x1b[2J\r=1" in rows_of(tmp_path / "out/tables/classes.csv")[1]
    assert result.classes[0].value == "a\x1b[2J\r=1"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "written"),
    [("a\nb\r=1+1.tif", r"a\nb\r=1+1.tif"), (os.fsdecode(b"\xe6r\xf8.tif"), r"\udce6r\udcf8.tif")],
    ids=["line breaks", "Latin-1"],
)
def test_names_of_tiles(tmp_path, name, written):
    delivery = Delivery(tmp_path, (3, 3))
    delivery.lift(3.0, (1, 1))
    delivery.path(1, 1).rename(delivery.folder / name)
    run = command("accept", delivery.folder, "-o", tmp_path / "out", "--tables")
    assert run.returncode == 3, run.stderr
    assert written in run.stdout
    assert is_plain(run.stdout + run.stderr)
    assert (tmp_path / "out/redeliver.txt").read_text().splitlines() == [written]
    tiles = rows_of(tmp_path / "out/tiles.csv")
    assert len(tiles) == 10
    assert written in [row[0] for row in tiles]
    assert written in [row[0] for row in rows_of(tmp_path / "out/tables/tiles.csv")]
    frame = demcompare.accept(delivery.folder, report=False).to_geopandas("tiles")
    assert list(map(one_line, frame.name[frame.verdict == "rejected"])) == [written]


def test_a_sound_raster_under_a_latin_1_name_is_to_be_renamed(tmp_path):
    path = write(tmp_path / "a.tif", np.ones((4, 4), "float32")).rename(tmp_path / os.fsdecode(b"h\xf6he.tif"))
    with pytest.raises(demcompare.InputError, match=r"not UTF-8.*Rename it"):
        demcompare.info(path)


@pytest.mark.slow
def test_a_shapefile_that_does_not_name_its_encoding(tmp_path):
    dem = write(tmp_path / "dem.tif", np.full((20, 20), 5, "float32"))
    spots = shapely.points(WEST + np.arange(3, 9), NORTH - 5, 4)
    names = np.array([f"Höhe {number}" for number in range(6)], object)
    layer = {"fields": ["name"], "crs": CRS, "encoding": "cp1252"}
    pyogrio.raw.write(tmp_path / "a.shp", shapely.to_wkb(spots), [names], geometry_type="Point Z", **layer)
    (tmp_path / "a.cpg").unlink()
    result = demcompare.points(dem, tmp_path / "a.shp", report=False)
    assert (result.overall.mean, list(result.to_geopandas("residuals").name)) == (1, list(names))

    zones = shapely.to_wkb(shapely.buffer(spots, 2))
    pyogrio.raw.write(tmp_path / "b.shp", zones, [names], geometry_type="Polygon", **layer)
    (tmp_path / "b.cpg").write_text("UTF-8")
    with pytest.raises(demcompare.InputError, match=r"b.shp has text that is not in utf-8.*\.cpg"):
        demcompare.change(dem, dem, zones=tmp_path / "b.shp", zone_field="name", report=False)
