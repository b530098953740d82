"""What a reference shows of single tiles: small offsets, copies, shifts, and where the extremes lie."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio import Affine
from rasterio.transform import array_bounds
from rasterio.warp import Resampling, calculate_default_transform, reproject
from scipy import ndimage

import demcompare
from benchmarks.grounds import NAMES, Ground
from demcompare.kernels.patches import patch_medians
from demcompare.stats.sketch import Sketch, centre_of, pooled, summary_of
from demcompare.stats.statistics import Statistics, describe
from demcompare.workflows.points import passes
from tests.deliveries import found, name, only
from tests.plain import check_statistics

EDGE = 100
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def hill(data):
    """Four tiles of real lidar."""
    return Ground.named(NAMES[0], data).cut(300, 500, 2 * EDGE, 2 * EDGE)


def older(ground, factor):
    """An earlier survey, with larger cells and errors of its own."""
    z = ground.z.reshape(len(ground.z) // factor, factor, -1, factor).mean(axis=(1, 3))
    z = (z + np.random.default_rng(7).normal(0, 0.04, z.shape)).round(2)
    return Ground(z, ground.transform * Affine.scale(factor), ground.crs)


def warped(source, onto, how):
    z = np.full(onto.z.shape, np.nan)
    places = {"src_transform": source.transform, "dst_transform": onto.transform}
    systems = {"src_crs": source.crs, "dst_crs": onto.crs, "src_nodata": np.nan, "dst_nodata": np.nan}
    return onto.with_heights(reproject(source.z, z, **places, **systems, resampling=Resampling[how])[0])


def accept(folder, ground, z, reference, **options):
    tiles = ground.with_heights(z).deliver(folder / "tiles", EDGE)
    return demcompare.accept(tiles, reference=reference.write(folder / "reference.tif"), report=False, **options)


def with_first_tile(ground, z):
    heights = ground.z.copy()
    heights[:EDGE, :EDGE] = z[:EDGE, :EDGE]
    return heights


def test_patch_medians_are_exact():
    chance = np.random.default_rng(0)
    dh = chance.standard_cauchy((60, 47)).astype(np.float32).astype(float)
    dh[:20], dh[40:, :10] = dh[:20].round(), np.nan
    dh[chance.random(dh.shape) < 0.2] = np.nan
    rows, columns, figures = np.array([0, 20, 40, 60]), np.array([0, 10, 43, 47]), np.empty((3, 3, 3), "f4")
    patch_medians(dh, rows, columns, figures[0], figures[1:])
    for row, column in np.ndindex(3, 3):
        own = dh[rows[row] : rows[row + 1], columns[column] : columns[column + 1]]
        expected = [np.nan] * 3 if (row, column) == (2, 0) else np.nanpercentile(own, [50, 0, 100])
        assert figures[:, row, column] == pytest.approx(expected, rel=1e-6, nan_ok=True)


def test_windows_with_centres_of_their_own_give_the_tiles_figures():
    chance = np.random.default_rng(1)
    windows = [chance.normal(bias, 0.05, 3000) for bias in (0, 0.02, 0.11, 46.5)]
    sketches = [pooled(summary_of(dh, centre_of(dh), "tile")[0], "tile", centre_of(dh), [0]) for dh in windows]
    check_statistics(Statistics(**describe(Sketch.joined(sketches))), np.concatenate(windows))


def test_max_abs_is_there_in_what_an_earlier_release_stored():
    stored = Statistics.model_validate(json.loads('{"n": 2, "min": -3.0, "max": 1.0}'))
    assert (stored.max_abs, Statistics(n=0).max_abs) == (3, None)
    del stored.__dict__["max_abs"]
    assert pickle.loads(pickle.dumps(stored)).max_abs == 3


def test_each_fault_is_told_once_and_where_it_is(hill, tmp_path):
    reference, z = older(hill, 2), hill.z.copy()
    z[:EDGE, :EDGE] = warped(reference, hill, "cubic").z[:EDGE, :EDGE].round(2) + 0.1
    z[:EDGE, EDGE:] = hill.z[3 : EDGE + 3, EDGE - 4 : -4]
    z[141:149, 31:39] -= 3
    z[160:168, 150:158] += 0.6
    result = accept(tmp_path, hill, z, reference, tolerance=0.25, waive="spike", output=tmp_path / "out")
    assert found(result) == {name(0, 0): {"copied"}, name(0, 1): {"shifted"}, name(1, 0): {"offset"}}
    shifted, offset = only(result, "shifted"), only(result, "offset")
    assert (shifted.value, "north-east" in shifted.message) == (pytest.approx(5, abs=0.3), True)
    assert "+0.10 m" in only(result, "copied").message
    assert (offset.value, hill.cell_of(offset)) == (pytest.approx(-3, abs=0.2), pytest.approx((35, 145), abs=4))


@pytest.mark.parametrize(
    ("factor", "how", "decimals"),
    [(1, "nearest", 2), *(pytest.param(*way, marks=slow) for way in [(5, "nearest", 2), (10, "bilinear", 1)])],
)
def test_most_of_a_tile_is_copied(hill, tmp_path, factor, how, decimals):
    reference, z = older(hill, factor), hill.z.round(decimals)
    z[:80, :EDGE] = warped(reference, hill, how).z[:80, :EDGE].round(decimals)
    result = accept(tmp_path, hill, z, reference)
    assert (found(result), 0.5 <= only(result, "copied").value < 0.9) == ({name(0, 0): {"copied"}}, True)


@slow
@pytest.mark.parametrize(("cell", "how"), [(3, "bilinear"), (0.4, "average")])
def test_a_copy_from_another_crs(hill, tmp_path, cell, how):
    place = calculate_default_transform(hill.crs, "EPSG:4326", 200, 200, *array_bounds(200, 200, hill.transform))
    shape = round(place[2] / cell), round(place[1] / cell)
    reference = older(warped(hill, Ground(np.zeros(shape), place[0] * Affine.scale(cell), "EPSG:4326"), "cubic"), 1)
    z = with_first_tile(hill, warped(reference, hill, how).z.round(2))
    assert only(accept(tmp_path, hill, z, reference), "copied").tile == name(0, 0)


@pytest.mark.parametrize(("noise", "decimals"), [(0.006, 2), pytest.param(0.03, 0, marks=slow)])
def test_a_very_accurate_survey_and_level_water_are_no_copy(hill, tmp_path, noise, decimals):
    truth = hill.with_heights(np.maximum(hill.z, np.quantile(hill.z, 0.4).round()))
    on_land = truth.z > truth.z.min()
    z = (truth.z + on_land * np.random.default_rng(2).normal(0, noise, on_land.shape)).round(decimals)
    assert not {"copied", "shifted"} & {finding.code for finding in accept(tmp_path, hill, z, truth).findings}


def test_shifted_tiles_go_back_though_they_are_the_most(hill, tmp_path):
    z = with_first_tile(hill.with_heights(ndimage.shift(hill.z, (14, -9), order=0, mode="nearest")), hill.z)
    result = accept(tmp_path, hill, z, older(hill, 1), tolerance=0.25)
    assert found(result) == {name(*place): {"shifted"} for place in ((0, 1), (1, 0), (1, 1))}
    values = [finding.value for finding in result.findings if finding.code == "shifted"]
    assert values == pytest.approx([np.hypot(14, 9)] * 3, abs=0.3)


@slow
@pytest.mark.parametrize(("lift", "waive", "codes"), [(0, "shifted", {"offset"}), (5, (), {"shifted", "offset"})])
def test_a_shift_hides_no_offset_if_it_is_waived_or_not_all(hill, tmp_path, lift, waive, codes):
    z = with_first_tile(hill, hill.z[:, 4:] + lift)
    assert codes <= found(accept(tmp_path, hill, z, older(hill, 1), tolerance=0.05, waive=waive))[name(0, 0)]


@slow
@pytest.mark.parametrize("case", ["one cell", "coarse", "plane", "slide"])
def test_what_is_no_shift(hill, tmp_path, case):
    rows, columns = np.indices(hill.z.shape)
    plane = hill.with_heights(200 + 0.3 * rows + 0.1 * columns)
    z, reference = {
        "one cell": (ndimage.shift(hill.z, (0, 1), mode="nearest"), older(hill, 2)),
        "coarse": (ndimage.shift(hill.z, (0, 3), mode="nearest"), older(hill, 10)),
        "plane": (plane.z + np.random.default_rng(3).normal(1, 0.02, rows.shape), older(plane, 1)),
        "slide": (np.where((rows < 45) & (columns < 45), np.roll(hill.z, -5, 1), hill.z), older(hill, 1)),
    }[case]
    assert "shifted" not in {finding.code for finding in accept(tmp_path, hill, z, reference).findings}


@slow
def test_a_cliff_that_a_coarser_reference_smooths_is_no_offset(hill, tmp_path):
    rows, columns = np.indices(hill.z.shape)
    cliff = hill.with_heights(
        100 + 20.0 * (columns > 51 + rows / 3) + np.random.default_rng(4).normal(0, 0.02, rows.shape)
    )
    reference = older(cliff.with_heights(ndimage.gaussian_filter(cliff.z, 2)), 2)
    assert "offset" not in {
        finding.code for finding in accept(tmp_path, hill, cliff.z, reference, tolerance=0.1).findings
    }


@slow
def test_a_small_area_is_an_offset_against_a_coarse_reference_too(hill, tmp_path):
    z = hill.z.copy()
    z[141:150, 31:40] += 5
    offset = only(accept(tmp_path, hill, z, older(hill, 5), tolerance=0.25), "offset")
    assert hill.cell_of(offset) == pytest.approx((35, 145), abs=5)


@slow
def test_a_beach_that_was_surveyed_again_is_not_shifted_along_itself(data, tmp_path):
    earlier, later = sorted((data / "beach-series").glob("*.tif"))[-2:]
    with rasterio.open(later) as raster:
        z = raster.read(1).astype(float)
        tiles = Ground(np.where(z < -1000, np.nan, z), raster.transform, raster.crs).deliver(tmp_path, EDGE)
    findings = demcompare.accept(tiles, reference=earlier, report=False).findings
    assert not {"copied", "shifted"} & {finding.code for finding in findings}


def test_a_small_area_far_off_is_a_note_with_a_score_without_a_tolerance(delivery):
    z = delivery.cells(1, 2)
    z[20:25, 40:45] += 2.5
    delivery.put(1, 2, z)
    note = only(delivery.accept(reference=delivery.reference()), "offset")
    assert (note.tile, note.severity, note.value, 0 < note.score < 1) == (
        name(1, 2),
        "note",
        pytest.approx(2.5, abs=0.1),
        True,
    )


def test_a_rule_on_an_extreme_is_placed_at_that_cell(hill, tmp_path):
    z = hill.z.copy()
    z[120, 30], z[170, 80] = z[120, 30] - 2.5, z[170, 80] + 1.5
    rules = ["tile[*].max_abs<=2", "tile[*].max<=1", "reference.max_abs<=3"]
    result = accept(tmp_path, hill, z, older(hill, 1), require=rules)
    places = [hill.cell_of(finding) for finding in result.findings if finding.code == "rule"]
    assert np.allclose(sorted(places), [(30.5, 120.5), (80.5, 170.5)])
    assert [outcome.passed for outcome in result.requirements] == [False, False, True]


@pytest.mark.parametrize("held", [1000, pytest.param(10, marks=slow)])
def test_a_rule_on_an_extreme_is_placed_at_that_checkpoint(delivery, monkeypatch, held):
    monkeypatch.setattr(passes, "MOST_HELD", held)
    table = pd.read_csv(path := delivery.points(200))
    table.loc[17, "z"] += 3
    table.to_csv(path, index=False)
    finding = only(delivery.accept(points=path, require="tile[*].max_abs<=2"), "rule")
    assert (finding.x, finding.y) == pytest.approx((table.x[17], table.y[17]), abs=0.01)
