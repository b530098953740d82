"""Real ground that was resampled, smoothed or filled with triangles is noted, and ground that is only flat is not."""

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
import shapely.affinity
from rasterio.warp import Resampling, reproject
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator

import demcompare
from benchmarks.grounds import NAMES, Ground

VILLAGE, FIELDS = "Slovenia, 1 m lidar", "Canterbury, 1 m lidar"


@pytest.fixture(scope="module")
def village(data):
    return Ground.named(VILLAGE, data)


def resampled(ground, factor, method="bilinear", degrees=0):
    """The heights after GDAL took them to a coarser grid, which may be turned, and back."""
    height, width = ground.z.shape
    edge, move = round(1.6 * max(height, width) / factor) + 8, rasterio.Affine.translation
    onto = move(width // 2, height // 2) * rasterio.Affine.rotation(degrees) * rasterio.Affine.scale(factor)
    onto *= move(-(edge // 2), -(edge // 2))
    columns, rows = onto * (np.indices((edge, edge))[::-1] + 0.5)
    means = ndimage.uniform_filter(ground.z, int(factor))
    coarse, z = ndimage.map_coordinates(means, [rows - 0.5, columns - 0.5], order=1, mode="reflect"), ground.z.copy()
    grids = {"src_transform": ground.transform * onto, "dst_transform": ground.transform}
    reproject(coarse, z, **grids, src_crs=ground.crs, dst_crs=ground.crs, resampling=Resampling[method])
    return z


def triangulated(z, where, spacing):
    inside, z = np.zeros(z.shape, bool), z.copy()
    inside[where] = True
    kept = ndimage.binary_dilation(inside) & (~inside | (np.random.default_rng(1).random(z.shape) < spacing**-2))
    z[inside] = LinearNDInterpolator(np.argwhere(kept), z[kept])(np.argwhere(inside))
    return z


def accept(folder, ground, z, edge, digits=2, **options):
    return demcompare.accept(ground.with_heights(z.round(digits)).deliver(folder, edge), report=False, **options)


def notes(result, *codes):
    return [finding for finding in result.findings if finding.code in (codes or ("coarse", "facets"))]


def side_by_side(heights):
    """One tile for each array, with a void tile between them, so that no seam is tested."""
    return np.hstack([part for z in heights for part in (z, np.full_like(z, np.nan))])


@pytest.mark.parametrize(
    ("name", "digits"),
    [(VILLAGE, 2), pytest.param(FIELDS, 2, marks=pytest.mark.slow), pytest.param(VILLAGE, 6, marks=pytest.mark.slow)],
)
def test_a_resampled_tile_gives_the_old_cell_size(tmp_path, data, name, digits):
    ground = Ground.named(name, data).cut(200, 200, 200, 200)
    ways = [(2, "nearest", 0), (7.3, "nearest", 20), (2, "bilinear", 0), (3.5, "bilinear", 45), (25, "bilinear", 0)]
    ways += [(4, "cubic", 10), (12, "cubic", 0), (6, "lanczos", 0)]
    result = accept(tmp_path, ground, side_by_side([resampled(ground, *way) for way in ways]), 200, digits)
    found = sorted((int(ground.cell_of(note)[0] // 400), note.code, note.value) for note in notes(result))
    assert [(tile, code) for tile, code, _ in found] == [(tile, "coarse") for tile in range(len(ways))]
    assert [value for _, _, value in found] == pytest.approx([factor for factor, _, _ in ways], rel=0.4)


def test_an_old_grid_is_found_however_its_rows_meet_the_blocks(tmp_path, village):
    ground = village.cut(0, 0, 145, 145)
    z = ndimage.zoom(ground.z[2::5, 2::5], 5, order=1, grid_mode=True, mode="nearest")
    result = accept(tmp_path, ground, side_by_side([z[top:, top:][:140, :140] for top in range(5)]), 140)
    assert [note.value for note in notes(result)] == pytest.approx([5] * 5, rel=0.1)


def test_the_blocks_of_a_resampled_tile_are_no_objects(tmp_path, village):
    ground = village.cut(200, 600, 200, 200)
    z = np.kron(ground.z.reshape(10, 20, 10, 20).mean(axis=(1, 3)), np.ones((20, 20)))
    assert [note.code for note in accept(tmp_path, ground, z, 200).findings] == ["coarse"]


def test_a_smoothed_part_of_a_large_tile_has_its_outline(tmp_path, village):
    z = village.z.copy()
    z[300:700, 450:900] = ndimage.gaussian_filter(z, 2.5)[300:700, 450:900]
    result = accept(tmp_path / "dtm", village, z, 1000)
    (note,) = notes(result)
    column, row = village.cell_of(note)
    assert (note.code, note.severity) == ("coarse", "note")
    assert 450 < column < 900
    assert 300 < row < 700
    assert 4 <= note.value <= 9
    assert note.score > 0.6
    assert "m\u00b2 of it" in note.message
    result.save(tmp_path / "out")
    (drawn,) = pyogrio.raw.read(tmp_path / "out/findings.gpkg", layer="outlines", where="code = 'coarse'")[2]
    outline = shapely.affinity.affine_transform(shapely.from_wkb(drawn), (~village.transform).to_shapely())
    assert outline.hausdorff_distance(shapely.box(450, 300, 900, 700)) < 90


def test_a_coarse_delivery_is_told_once_and_goes_back_whole(tmp_path, village):
    ground = village.cut(0, 300, 400, 400)
    result = accept(tmp_path, ground, resampled(ground, 20), 100)
    first, *others = notes(result)
    assert {note.code for note in notes(result)} == {"coarse"}
    assert len(others) == 15
    assert first.score > 0.8
    assert max(note.score for note in others) < 0.2
    assert "whole delivery" in first.message
    assert "coarse-delivery" in [warning.code for warning in result.warnings]
    assert demcompare.accept(tmp_path, fail=["coarse"], report=False).tiles.rejected == 16


@pytest.mark.parametrize(
    ("name", "top", "left", "digits"), [(VILLAGE, 200, 500, 2), (FIELDS, 50, 50, 2), (VILLAGE, 400, 100, 6)]
)
def test_triangles_across_four_tiles_are_noted_in_each(tmp_path, data, name, top, left, digits):
    ground = Ground.named(name, data).cut(top, left, 200, 200)
    found = notes(accept(tmp_path, ground, triangulated(ground.z, np.s_[40:170, 30:160], 18), 100, digits))
    assert sorted((note.code, note.tile) for note in found) == [
        ("facets", f"tile_{row}_{column}.tif") for row, column in np.ndindex(2, 2)
    ]
    assert sum(note.value for note in found) == pytest.approx(130**2, rel=0.2)
    assert all(shapely.box(30, 40, 160, 170).contains(shapely.Point(ground.cell_of(note))) for note in found)
    assert len({note.score for note in found}) == 1
    assert found[0].score > 0.6


@pytest.mark.slow
def test_triangles_across_windows_are_one_note_and_a_house_has_none(tmp_path, village):
    z = np.hstack([village.z, village.z[:, ::-1]])[:300]
    z = triangulated(triangulated(z, np.s_[100:200, 950:1060], 15), np.s_[50:80, 300:330], 1000)
    (note,) = notes(accept(tmp_path, village, z, 2000))
    assert note.code == "facets"
    assert note.value == pytest.approx(11_000, rel=0.2)


@pytest.mark.slow
def test_triangles_in_every_tile_lead_the_list_only_ten_times(tmp_path, village):
    ground = village.cut(200, 500, 402, 402)
    z = triangulated(ground.z, np.s_[1:-1, 1:-1], 15)[1:-1, 1:-1]
    found = notes(accept(tmp_path, ground, z, 100))
    assert [(note.code, note.score > 0.5) for note in found] == [("facets", True)] * 10 + [("facets", False)] * 6


def test_flat_ground_and_level_water_are_neither(tmp_path, village):
    ground, (rows, columns) = village.cut(400, 100, 200, 200), np.indices((200, 200))
    ramp, lake = columns + 0.37 * rows, np.s_[30:170, 30:170]
    flooded, reach = ground.z.copy(), ground.z.copy()
    flooded[lake], reach[lake] = ground.z.min(), ground.z.min() - 0.003 * ramp[lake]
    ditched = 0.01 * ramp - 0.6 * (columns % 50 < 3) - 0.4 * (rows % 70 < 2)
    furrowed = ground.z + 0.3 * np.sin(2 * np.pi * ramp / 4.2)
    flat = [0.003 * ramp, 0.0501 * ramp, (0.3 * ramp).round(), ground.z.round(), flooded, reach, ditched, furrowed]
    assert not notes(accept(tmp_path, ground, side_by_side(flat), 200))


@pytest.mark.slow
def test_real_ground_is_not_coarse_and_has_facets_only_where_it_was_triangulated(tmp_path, data):
    for number, name in enumerate(name for name in NAMES if "coast" not in name):
        ground = Ground.named(name, data)
        result = accept(tmp_path / str(number), ground, ground.z, 250)
        # The gaps among the points are triangulated, and so is the sea off the beach.
        assert not notes(result, *(["coarse"] if name.startswith(("ISPRS", "Beach")) else [])), name
