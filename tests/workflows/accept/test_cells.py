"""Voids, spikes, rounding and water, and what is expected where."""

import numpy as np
import pyogrio
import pytest
import shapely

from demcompare.workflows.accept import cells as tile_cells
from tests.deliveries import EDGE, Delivery, found, name, only
from tests.making import CELL, NORTH, WEST, codes, write, write_features

VOID = np.full((EDGE, EDGE), np.nan)


def holed(delivery, row, column, *cells):
    z = delivery.cells(row, column)
    for each in cells:
        z[each] = np.nan
    return delivery.put(row, column, z)


def test_a_clean_delivery_says_what_was_not_tested(delivery):
    result = delivery.accept()
    assert (result.accepted, result.coverage, result.findings, result.warnings) == (True, 1, [], [])
    assert result.untested == ["accuracy", "completeness"]
    assert delivery.accept(area=delivery.area()).untested == ["accuracy"]


def test_a_void_gives_its_share_and_the_largest(delivery):
    tile = holed(delivery, 1, 2, np.s_[10:21, 30:41], np.s_[50:53, 5:8])
    result = delivery.accept()
    void = only(result, "void")
    assert (void.tile, void.value, result.coverage) == (tile, 130 / EDGE**2, 1 - 130 / (5 * EDGE) ** 2)
    assert (void.x, void.y) == (WEST + CELL * (2 * EDGE + 35.5), NORTH - CELL * (EDGE + 15.5))
    assert "484 m" in void.message
    assert [delivery.accept(max_void=limit).accepted for limit in (0.03, 0.04, "3%", "4%")] == [False, True] * 2


def test_a_void_that_reaches_the_outside_is_a_fault_only_within_an_area(delivery):
    tiles = holed(delivery, 2, 0, np.s_[20:30, :]), holed(delivery, 2, 1, np.s_[20:30, :30])
    voids = {tile: {"void"} for tile in tiles}
    result = delivery.accept()
    assert (result.accepted, found(result, "note")) == (True, voids)
    assert found(delivery.accept(tile_index=delivery.index()), "note") == voids
    assert found(delivery.accept(area=delivery.area())) == voids


def test_a_coast_does_not_excuse_a_hole_inland(delivery):
    tile = holed(delivery, 2, 0, np.s_[:, :20], np.s_[20:30, 40:50])
    assert found(delivery.accept()) == {tile: {"void"}}


def test_an_empty_tile_on_the_rim_is_sea_only_if_the_sea_goes_on(delivery):
    tile = delivery.put(0, 0, VOID)
    assert found(delivery.accept()) == {tile: {"empty"}}
    holed(delivery, 0, 1, np.s_[:40, :15])
    assert delivery.accept().accepted


def test_a_delivery_with_no_height_at_all(tmp_path):
    result = Delivery(tmp_path, (2, 2), change=lambda z: z * np.nan).accept()
    assert (result.tiles.rejected, result.coverage) == (4, 0)


def test_nothing_is_expected_outside_the_area_or_on_water(delivery):
    delivery.put(0, 4, VOID)
    delivery.put(2, 2, VOID)
    holed(delivery, 1, 3, np.s_[:, 32:])
    delivery.path(3, 1).unlink()
    water = delivery.layer("water", delivery.box(2, 3, 2, 3), delivery.box(3, 4, 1, 2))
    result = delivery.accept(area=delivery.layer("area", delivery.box(0, 5, 0, 3.5)), water=water)
    assert (result.findings, result.coverage) == ([], 1)


def test_an_area_in_another_crs_or_as_a_raster(delivery):
    import pyproj

    delivery.path(4, 4).unlink()
    to_degrees = pyproj.Transformer.from_crs(25832, 4326, always_xy=True).transform
    outline = shapely.transform(delivery.box(0, 5, 0, 5).segmentize(20), to_degrees, interleaved=False)
    mask = write(delivery.root / "mask.tif", np.ones(delivery.z.shape, "uint8"))
    for area in (write_features(delivery.root / "degrees.gpkg", [outline], "EPSG:4326"), mask):
        result = delivery.accept(area=area)
        assert (found(result), result.tiles.missing) == ({None: {"missing-tile"}}, 1)
        assert result.coverage == pytest.approx(0.96, abs=1e-4)


def test_missing_tiles_are_counted_and_an_index_names_them(delivery, tmp_path):
    gone = [(0, 0), (0, 1), (2, 2)]
    for place in gone:
        delivery.path(*place).unlink()
    alone = delivery.accept(output=tmp_path / "out")
    assert (alone.accepted, alone.tiles.missing, alone.coverage) == (False, 1, pytest.approx(22 / 23))
    (gap,) = shapely.from_wkb(pyogrio.raw.read(tmp_path / "out/missing.gpkg")[2])
    assert gap.equals(delivery.box(2, 3, 2, 3))
    assert delivery.accept(area=delivery.area()).tiles.missing == 3
    named = delivery.accept(tile_index=delivery.index())
    assert named.redeliver == [name(*place).removesuffix(".tif") for place in gone]
    assert (named.tiles.missing, named.coverage) == (3, pytest.approx(22 / 25))


def test_a_tile_that_falls_short_of_its_sheet_is_named(delivery):
    tile = delivery.put(2, 2, delivery.cells(2, 2)[:40])
    assert found(delivery.accept()) == found(delivery.accept(tile_index=delivery.index())) == {tile: {"missing-tile"}}


def test_an_area_elsewhere_accepts_nothing(delivery):
    result = delivery.accept(area=delivery.layer("area", delivery.box(20, 22, 20, 22)))
    assert (result.accepted, result.coverage, result.tiles.missing) == (False, 0, 4)
    assert "layer-outside" in codes(result)


def plain_spikes(z, limit):
    around = np.lib.stride_tricks.sliding_window_view(np.pad(z, 1, constant_values=np.nan), (3, 3))
    rises = np.delete(z[..., None] - around.reshape(*z.shape, 9), 4, axis=2)
    valid = np.isfinite(rises)
    return np.argwhere((valid.sum(2) >= 5) & (((rises > limit) | ~valid).all(2) | ((rises < -limit) | ~valid).all(2)))


@pytest.mark.parametrize("window_edge", [1024, 40])
def test_spikes_are_those_of_the_whole_raster(tmp_path, monkeypatch, window_edge):
    def spiked(z):
        chance = np.random.default_rng(4)
        z = z + chance.choice([0, 3.5, 9, -12, np.nan], z.shape, p=[0.982, 0.002, 0.004, 0.004, 0.008])
        z[[99, 100, 99, 0, 0, 63], [99, 30, 150, 0, 40, 10]] += 20
        z[40, 99:101] += 20
        return z

    monkeypatch.setattr(tile_cells, "_WINDOW_EDGE", window_edge)
    delivery = Delivery(tmp_path, (2, 2), edge=100, change=spiked)
    result = delivery.accept()
    single = [finding for finding in result.findings if not finding.message.startswith("A group")]
    cells = sorted([int((NORTH - spike.y) / CELL), int((spike.x - WEST) / CELL)] for spike in single)
    assert cells == plain_spikes(delivery.z.astype("float32").astype(float), 2 * CELL).tolist()
    assert result.coverage == pytest.approx(np.isfinite(delivery.z).mean())
    assert delivery.accept(surface=True).accepted
    assert delivery.accept(max_spike=50).findings == []


@pytest.mark.parametrize(("step", "faulty"), [(1, True), (0.3048, True), (0.1, True), (0.05, False)])
def test_rounding(delivery, step, faulty):
    tile = delivery.put(1, 1, np.round(delivery.cells(1, 1) / step) * step)
    assert found(delivery.accept()) == ({tile: {"rounded"}} if faulty else {})


def test_water_must_be_flat_unless_it_is_a_river(tmp_path):
    def with_a_pond(z):
        z[80:110, 80:110] = z[95, 95]
        return z

    delivery = Delivery(tmp_path, change=with_a_pond)
    shapes = [(1.3, 1.7, 1.3, 1.7), (3.2, 3.8, 3.2, 3.8), (0.2, 0.8, 3.2, 3.8), (4.4, 4.5, 0.1, 1.9)]
    water = delivery.layer("water", *(delivery.box(*each) for each in shapes), kind=["lake", "lake", "River", "lake"])
    findings = [finding for finding in delivery.accept(water=water).findings if finding.code == "water"]
    assert [(finding.tile, finding.severity) for finding in findings] == [
        (name(*place), "fail") for place in ((3, 3), (4, 0), (4, 1))
    ]
    # The two cells next to the outline are left out.
    low, high = np.quantile(delivery.z[207:241, 207:241], [0.05, 0.95])
    assert findings[0].value == pytest.approx(high - low, abs=0.01)


def test_a_waiver_is_a_note_and_is_named(delivery):
    tile = holed(delivery, 2, 2, np.s_[10:30, 10:30])
    result = delivery.accept(waive=["void"])
    assert (result.accepted, found(result, "note"), result.limits.waived) == (True, {tile: {"void"}}, ["void"])


def test_untagged_voids_are_voids(tmp_path):
    delivery = Delivery(tmp_path, nodata=None)
    z = delivery.cells(2, 2)
    z[10:30, 10:30] = -9999
    tile = delivery.put(2, 2, z)
    assert found(delivery.accept()) == {tile: {"void"}}


def test_only_a_field_that_names_tiles_names_the_missing_ones(tmp_path):
    delivery = Delivery(tmp_path, (1, 4))
    for column in range(3):
        delivery.path(0, column).rename(delivery.folder / f"dtm_{6170 + column}.tif")
    delivery.path(0, 3).unlink()
    boxes = [delivery.box(0, 1, column, column + 1) for column in (0, 1, 2, 3, 3)]
    others = {"vendor": ["ACME"] * 5, "flown": [f"2026-03-0{day}" for day in (1, 2, 3, 4, 4)], "fid2": [9, 8, 5, 4, 4]}
    unnamed = delivery.accept(tile_index=delivery.layer("a", *boxes, **others))
    assert (unnamed.redeliver, unnamed.tiles.missing) == ([], 1)
    assert delivery.accept(
        tile_index=delivery.layer("b", *boxes, sheet=[6170, 6171, 6172, 6173, 6173], **others)
    ).redeliver == ["6173"]


def test_a_tile_that_is_not_on_its_sheet(delivery):
    tile = delivery.put(1, 1, nudge=5000)
    assert found(delivery.accept(tile_index=delivery.index())) == {tile: {"header"}}


def test_tiles_that_all_lie_elsewhere_are_rejected_even_with_a_reference(tmp_path):
    delivery = Delivery(tmp_path, (2, 2), crs="EPSG:25833")
    result = delivery.accept(
        area=delivery.area(), reference=delivery.reference(), points=delivery.points(), points_crs=25832
    )
    assert (result.accepted, result.coverage, "nothing-compared" in codes(result)) == (False, 0, True)
