"""A terrain model with its surface model, and what else may lie among the tiles."""

import shutil

import numpy as np
import pytest
import shapely

import demcompare
from benchmarks.grounds import Ground
from demcompare.errors import InputError
from tests.deliveries import Delivery, found, name, only
from tests.making import CELL, NORTH, WEST


def wooded(z):
    rows, columns = np.indices(z.shape)
    crowns = np.clip(12 * np.sin(rows / 7) * np.sin(columns / 9) - 4, 0, None)
    return z + crowns + np.random.default_rng(2).normal(0, 0.03, z.shape)


@pytest.fixture
def terrain(tmp_path):
    return Delivery(tmp_path / "terrain", (3, 3))


@pytest.fixture
def surface(tmp_path):
    return Delivery(tmp_path / "surface", (3, 3), change=wooded)


def sink(surface, terrain, place, cells, by):
    z = surface.cells(*place)
    z[cells] = terrain.cells(*place)[cells] - by
    surface.put(*place, z)


def test_each_product_has_its_own_faults(terrain, surface, tmp_path):
    sink(surface, terrain, (1, 1), np.s_[10:30, 20:50], 3)
    surface.put(2, 0, np.where(np.hypot(*np.indices((64, 64)) - 30) < 12, np.nan, surface.cells(2, 0)))
    surface.path(0, 2).unlink()
    result = terrain.accept(dsm=surface.folder, output=tmp_path / "out", report=True)
    missing, holed = f"dsm/{name(0, 2)}", f"dsm/{name(2, 0)}"
    assert found(result) == {name(1, 1): {"above-surface"}, holed: {"void"}, missing: {"missing-tile"}}
    assert only(result, "above-surface").value == pytest.approx(3, abs=0.01)
    assert (result.tiles.total, result.tiles.of_surface, result.tiles.missing) == (17, 8, 1)
    stored = demcompare.load(tmp_path / "out")
    drawn = stored.to_geopandas("outlines").query("code == 'above-surface'").geometry.item()
    sunk = shapely.box(WEST + 84 * CELL, NORTH - 94 * CELL, WEST + 114 * CELL, NORTH - 74 * CELL)
    assert drawn.symmetric_difference(sunk).area == 0
    verdicts = stored.tables()["tiles"].set_index("name")
    assert verdicts.loc[[name(2, 0), holed, missing], "verdict"].tolist() == ["accepted", "rejected", "missing"]
    assert "Red is above the surface model" in (tmp_path / "out/report.html").read_text()


def test_a_new_tile_of_the_surface_is_held_against_its_terrain_again(terrain, surface, tmp_path):
    sound = surface.cells(1, 1)
    sink(surface, terrain, (1, 1), np.s_[10:30, 20:50], 3)
    assert not terrain.accept(dsm=surface.folder, output=tmp_path / "first").accepted
    assert terrain.accept(dsm=surface.folder, previous=tmp_path / "first").tiles.read == 0
    surface.put(1, 1, sound)
    again = terrain.accept(dsm=surface.folder, previous=tmp_path / "first")
    assert (again.accepted, again.tiles.read, again.since_previous.mended) == (True, 2, [name(1, 1)])


def test_a_real_city_lies_below_its_surface_but_not_the_other_way_round(data, tmp_path):
    dtm, dsm = (
        Ground.named(f"Gothenburg, 1 m {kind}", data).deliver(tmp_path / kind, 120) for kind in ("terrain", "surface")
    )
    assert demcompare.accept(dtm, dsm=dsm, report=False).accepted
    assert all("above-surface" in codes for codes in found(demcompare.accept(dsm, dsm=dtm, report=False)).values())
    assert len(demcompare.accept(dsm, dsm=dtm, report=False).redeliver) == 4


def test_two_products_in_one_folder_are_refused_until_one_is_named(terrain, surface, tmp_path):
    with pytest.raises(InputError, match=r"two products.*dsm"):
        demcompare.accept(tmp_path, report=False)
    both = demcompare.accept(tmp_path, dsm=surface.folder, report=False)
    assert (both.accepted, both.tiles.total, both.tiles.of_surface) == (True, 18, 9)
    shutil.copytree(terrain.folder, terrain.root / "copy")
    assert demcompare.accept(terrain.root, report=False).accepted


@pytest.mark.parametrize(
    ("options", "words"), [({"surface": True}, "Leave one out"), ({"dsm": "terrain/tiles"}, "is also one of")]
)
def test_products_that_cannot_be_are_refused(terrain, surface, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=words):
        terrain.accept(**{"dsm": surface.folder} | options)


def test_the_verdict_names_what_it_did_not_examine(terrain):
    (terrain.folder / "strip_17.laz").write_bytes(b"LASF")
    terrain.path(0, 0).write_bytes(terrain.path(0, 0).read_bytes()[:3000])
    for given in (terrain.folder, sorted(terrain.folder.iterdir())):
        result = demcompare.accept(given, waive=["unreadable"], report=False)
        said = result.not_examined
        assert (result.accepted, list(said)) == (True, ["tiles", "water", "point-clouds", "horizontal"])
        assert name(0, 0) in said["tiles"]
        assert "strip_17.laz" in next(w.message for w in result.warnings if w.code == "point-clouds-not-examined")
    pond = terrain.layer("water", terrain.box(1.2, 1.21, 1.2, 1.21))
    assert "water" not in terrain.accept(water=pond).not_examined


def test_a_flag_overrides_what_the_standard_waives_or_fails(terrain, tmp_path):
    z = terrain.cells(1, 1)
    z[30, 30] += 90
    terrain.put(1, 1, z)
    (standard := tmp_path / "contract.toml").write_text('fail = ["spike"]')
    assert terrain.accept(surface=True).accepted
    strict = terrain.accept(surface=True, standard=standard)
    assert (found(strict), strict.limits.failing) == ({name(1, 1): {"spike"}}, ["spike"])
    assert terrain.accept(standard=standard, waive=["spike"]).accepted
    with pytest.raises(InputError, match="both name spike"):
        terrain.accept(waive=["spike"], fail=["Spike"])
    with pytest.raises(InputError, match="nearest is 'spike'"):
        terrain.accept(fail=["spikes"])
