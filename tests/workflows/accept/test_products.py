"""A terrain model with its surface model, and what else may lie among the tiles."""

import hashlib
import shutil

import numpy as np
import pytest
import shapely
from rasterio import Affine

import demcompare
from benchmarks.grounds import Ground
from demcompare.errors import InputError
from demcompare.workflows.accept import cells
from tests.deliveries import Delivery, found, name, only
from tests.making import CELL, NORTH, TRANSFORM, WEST, codes, write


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
    # The terrain's tile is the same file, so it is not called mended.
    changes = again.since_previous
    assert (again.accepted, again.tiles.read, changes.mended, changes.cleared) == (True, 2, [], [name(1, 1)])
    assert "previous-discarded" not in codes(again)


def test_a_flat_roof_lies_above_the_surface_but_water_and_a_fill_do_not(terrain, surface):
    part = np.s_[20:45, 20:45]
    roofed, flooded, filled = terrain.cells(0, 0), terrain.cells(1, 1), surface.cells(2, 2)
    sink(surface, terrain, (0, 0), part, 0)
    roofed[part], flooded[part], filled[part] = roofed[part].max() + 3, flooded[part].min() - 0.1, 0
    terrain.put(0, 0, roofed), terrain.put(1, 1, flooded), surface.put(2, 2, filled)
    below_the_water = surface.cells(1, 1)
    below_the_water[22:43, 22:43] = flooded[30, 30] - 1.5
    surface.put(1, 1, below_the_water)
    assert found(terrain.accept(dsm=surface.folder)) == {name(0, 0): {"above-surface"}, f"dsm/{name(2, 2)}": {"void"}}


@pytest.mark.slow
def test_a_damaged_tile_of_the_surface_and_the_edge_of_a_window_hide_nothing(surface, tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_WINDOW_EDGE", 96)
    terrain = Delivery(tmp_path / "whole", (1, 1), edge=192)
    z = surface.cells(1, 1)
    z[30:34, 10:54] = terrain.z[94:98, 74:118] - 2
    surface.put(1, 1, z)
    surface.path(0, 0).write_bytes(surface.path(0, 0).read_bytes()[:3000])
    result = terrain.accept(dsm=surface.folder)
    assert found(result) == {name(0, 0): {"above-surface"}, f"dsm/{name(0, 0)}": {"unreadable"}}
    assert f"Over {4 * 44 * CELL**2:.0f} m" in only(result, "above-surface").message
    for path in surface.folder.iterdir():
        path.write_text("lost")
    assert terrain.accept(dsm=surface.folder).tiles.rejected == 9


@pytest.mark.slow
def test_a_surface_may_be_cut_otherwise_than_its_terrain_and_the_index(terrain, tmp_path):
    surface = Delivery(tmp_path / "surface", (2, 2), edge=96, change=wooded)
    assert terrain.accept(dsm=surface.folder).accepted
    assert terrain.accept(dsm=surface.folder, tile_index=terrain.index()).accepted
    surface.path(1, 1).unlink()
    missing = only(terrain.accept(dsm=surface.folder), "missing-tile")
    assert (missing.severity, missing.tile, missing.value) == ("fail", None, (96 * CELL) ** 2)


def test_each_product_tells_of_the_others_missing_tiles(terrain, surface):
    for path in list(surface.folder.iterdir()):
        path.rename(path.with_name(path.name.replace("tile", "DSM")))
    (surface.folder / "DSM_0_2.tif").unlink(), terrain.path(2, 0).unlink()
    result = terrain.accept(dsm=surface.folder, report=True)
    assert (found(result), found(result, "note")[None]) == ({"dsm/DSM_0_2.tif": {"missing-tile"}}, {"missing-tile"})


def test_one_list_has_the_checksums_of_both_products(terrain, surface, tmp_path):
    sums = {path.relative_to(tmp_path): hashlib.md5(path.read_bytes()).hexdigest() for path in tmp_path.rglob("*.tif")}
    (tmp_path / "lot.md5").write_text("".join(f"{digest}  {path}\n" for path, digest in sums.items()))
    surface.put(1, 1, compress="lzw")
    surface.path(0, 0).unlink()
    result = demcompare.accept(tmp_path, dsm=surface.folder, report=False)
    assert found(result) == {f"dsm/{name(1, 1)}": {"unreadable"}, f"dsm/{name(0, 0)}": {"missing-tile"}}


@pytest.mark.parametrize("file", [pytest.param("a.tif", marks=pytest.mark.slow), "z.tif"])
def test_a_file_over_all_tiles_is_a_product_unless_its_cell_size_is_wrong(terrain, file):
    write(terrain.folder / file, wooded(terrain.z).astype("float32"), nodata=-9999)
    with pytest.raises(InputError, match="two products"):
        terrain.accept()
    terrain.put(0, 0, transform=TRANSFORM * Affine.scale(3))
    terrain.path(0, 0).rename(terrain.folder / file)
    assert found(terrain.accept()) == {file: {"header"}}


def test_only_the_terrains_water_must_be_flat(terrain, surface):
    lake = terrain.layer("water", terrain.box(1.2, 1.8, 1.2, 1.8), type=["lake"])
    assert found(terrain.accept(dsm=surface.folder, water=lake)).keys() == {name(1, 1)}
    assert "water" in found(surface.accept(surface=True, water=lake))[name(1, 1)]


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
