"""Ranking, against plain NumPy and SciPy, known truths and the tables of the DEMIX exercise."""

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio import Affine
from rasterio.warp import Resampling, reproject, transform_bounds
from scipy import ndimage, stats

import demcompare
from demcompare import InputError
from demcompare.align.unsmoothed import unsmoothed
from demcompare.report.words import conclusions
from demcompare.stats.ranking import Friedman, ranks_of
from demcompare.workflows.rank import report
from tests.making import CELL, NORTH, WEST, centres, codes, command, hills, labelled, write, write_tiles

SHAPE = (200, 240)
X, Y = centres(SHAPE)
GROUND = hills(X, Y)
QUICK = {"report": False, "square": 160}


def noisy(*sigmas):
    return [GROUND + sigma * np.random.default_rng(seed).normal(size=SHAPE) for seed, sigma in enumerate(sigmas)]


def test_ties_count_from_the_lowest_that_is_left():
    assert ranks_of(np.array([[1.8, 1.0, 1.4, 2.2, 9]]), 0.5).tolist() == [[3.5, 1.5, 1.5, 3.5, 5]]


def test_friedman_is_scipys():
    values = np.random.default_rng(0).integers(4, size=(30, 5)) + np.arange(5) // 3
    found, expected = Friedman.of(ranks_of(values)), stats.friedmanchisquare(*values.T)
    assert (found.chi2, found.p_value) == pytest.approx((expected.statistic, expected.pvalue))


def test_the_tables_of_demix(data):
    hillshade = pd.read_csv(data / "ranking/demix_dbase_hillshade_criterion.csv").iloc[:, 2:].to_numpy()
    toy = pd.read_csv(data / "ranking/demix_dbase_toy_example.csv", comment="#").iloc[:, 1:].to_numpy()
    tables = ranks_of(hillshade), ranks_of(toy), ranks_of(toy, np.repeat([0, 0.5], [2, 6]))
    assert [Friedman.of(each).chi2 for each in tables] == pytest.approx([32.3214, 13, 12.9677], abs=1e-4)


def quantities(z):
    east, north = (
        ndimage.correlate(z, each / 6 / CELL, cval=np.nan, mode="constant") for each in np.indices((3, 3)) - 1
    )
    slope = 100 * np.hypot(east, north) + 0 * z
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(slope, 2, constant_values=np.nan), (5, 5))
    enough = (np.isfinite(windows).sum(axis=(2, 3)) >= 6) & np.isfinite(z)
    roughness = np.full(SHAPE, np.nan)
    roughness[enough] = np.nanstd(windows[enough], axis=(1, 2), ddof=1)
    return {"height": z, "slope": slope, "roughness": roughness}


def criteria(errors):
    errors = errors[np.isfinite(errors)]
    return {
        "n": len(errors),
        "avd": np.abs(errors - errors.mean()).mean(),
        "std": errors.std(ddof=1),
        "rmse": np.sqrt(np.mean(errors**2)),
        "mae": np.abs(errors).mean(),
        "le90": np.quantile(np.abs(errors), 0.9),
    }


@pytest.mark.parametrize("chunk", [None, 64])
def test_criteria_and_ranks_are_those_of_numpy(chunk):
    models = noisy(0.3, 0.1 + (X > WEST + 320), 0.02)
    models[0][50:90, 30:100], models[2] = np.nan, models[2] + 48
    result = demcompare.rank(*map(labelled, models), reference=labelled(GROUND), chunk=chunk, **QUICK)
    found, common = {each.name: each for each in result.models}, 0 * sum(models)
    truth, values = quantities(GROUND + common), []
    for number, model in enumerate(models, 1):
        own, errors = (
            found[f"model {number}"],
            {name: each - truth[name] for name, each in quantities(model + common).items()},
        )
        for name, each in errors.items():
            assert getattr(own.criteria, name).to_dict() == pytest.approx(criteria(each), rel=2e-3), (number, name)
        assert (own.coverage, own.overall.n) == (np.isfinite(model).mean(), np.isfinite(common).sum())
        squares = [np.s_[top : top + 100, left : left + 80] for top in (0, 100) for left in (0, 80, 160)]
        values.append(
            [value for each in errors.values() for cells in squares for value in [*criteria(each[cells]).values()][1:]]
        )
    expected = ranks_of(np.transpose(values), np.repeat([0.5, 0.5, 0.2], 30)).mean(axis=0)
    assert [found[f"model {number}"].mean_rank for number in (1, 2, 3)] == pytest.approx(expected)
    assert result.friedman.rankings == 90


def test_each_class_has_its_own_winner_and_the_page_says_so(tmp_path):
    east = X > WEST + 320
    files = [
        write(tmp_path / f"{i}/dem.tif", z)
        for i, z in enumerate(noisy(np.where(east, 3, 0.1), np.where(east, 0.1, 3), 6))
    ]
    layers = (
        "--reference",
        write(tmp_path / "truth.tif", GROUND),
        "--classes",
        write(tmp_path / "cover.tif", 1 + east.astype("u1")),
    )
    done = command("rank", *files, *layers, "--square", 80, "-o", tmp_path / "out", "--require", "rmse<5")
    result = demcompare.load(tmp_path / "out")
    assert [(each.value, each.best) for each in result.classes] == [(1, [str(files[0])]), (2, [str(files[1])])]
    assert [each.wins for each in result.models] == pytest.approx([2 / 3, 1 / 3, 0])
    squares = gpd.read_file(tmp_path / "out/squares.gpkg")
    assert squares.best.tolist() == [str(files[int(x > WEST + 320)]) for x in squares.centroid.x]
    assert squares.area.sum() == pytest.approx(GROUND.size * CELL**2)
    assert squares.mean_rank_1.mean() == pytest.approx(result.models[0].mean_rank)
    assert (done.returncode, "0/dem.tif ranks first" in (tmp_path / "out/report.html").read_text()) == (3, True)


def test_own_noise_needs_no_reference_and_is_null_if_negative():
    result = demcompare.rank([*map(labelled, noisy(3, 1, 2, 1.5))], **QUICK)
    assert [each.std_alone for each in result.models] == pytest.approx([1, 1.5, 2, 3], rel=0.03)
    first, second = noisy(1, 1)
    shared = demcompare.rank([*map(labelled, (first, second, (first + second) / 2))], **QUICK)
    assert (shared.models[0].std_alone, "shared-errors" in codes(shared)) == (None, True)


def test_models_are_shifted_and_put_on_the_coarsest_grid():
    coarse = Affine(2 * CELL, 0, WEST + 20, 0, -2 * CELL, NORTH)
    x, y = centres((90, 100), coarse)
    models = (
        labelled(hills(X + 3, Y) + 5),
        labelled(hills(x, y) + np.random.default_rng(0).normal(0, 2, x.shape), coarse),
    )
    plain, shifted = (
        demcompare.rank(models, reference=labelled(GROUND), coregister=each, **QUICK) for each in (False, True)
    )
    assert (plain.grid.cell_size, plain.common) == ([4, 4], 9000)
    assert plain.models[0].overall.rmse > 1.9 > 0.1 > shifted.models[0].overall.rmse


def test_points_rank_by_heights():
    models, (rows, columns) = noisy(2, 0.1, 1), np.random.default_rng(0).integers(1, 199, size=(2, 3000))
    models[0][:40] = np.nan
    points = pd.DataFrame({"x": X[rows, columns], "y": Y[rows, columns], "z": GROUND[rows, columns]})
    result = demcompare.rank([*map(labelled, models)], reference=points, **QUICK)
    assert [each.name for each in result.models] == ["model 2", "model 3", "model 1"]
    errors = (models[1] - GROUND)[rows, columns][rows >= 40]
    best = result.models[0]
    assert (best.criteria.height.to_dict(), best.criteria.slope) == (pytest.approx(criteria(errors), rel=0.01), None)
    assert (best.overall.median, result.models[2].coverage) == pytest.approx((np.median(errors), np.mean(rows >= 40)))


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (2, {}, "three without"),
        (3, {"square": 10}, "square=10"),
        (3, {"dem_vertical": ["EGM96", "EGM96"]}, "once for each"),
    ],
)
def test_refusals(count, options, words):
    with pytest.raises(InputError, match=words):
        demcompare.rank([*map(labelled, noisy(*[1] * count))], **options)


@pytest.mark.parametrize("offset", [0, 20])
def test_a_winner_whose_heights_are_far_off_is_told(offset):
    smooth, rough = noisy(0.1, 3)
    result = demcompare.rank([labelled(smooth + offset), labelled(rough)], reference=labelled(GROUND), **QUICK)
    said = " ".join(conclusions(result))
    assert "model 1 ranks first" in said
    assert ("its RMSE is 20.0 m" in said) == ("not the closest" in said) == bool(offset)


def test_of_two_that_tie_in_rank_the_one_with_closer_heights_is_advised():
    (heights,) = noisy(0.1)
    result = demcompare.rank([labelled(heights + 0.3), labelled(heights)], reference=labelled(GROUND), **QUICK)
    assert "by rank, so use model 2, whose heights are closer" in conclusions(result)[0]


def test_unsmoothed_values_keep_a_quadratic_and_all_the_noise():
    (y, x), (columns, rows) = np.mgrid[:9, :9] + 0.5, np.random.default_rng(0).uniform(3, 6, (2, 50))

    def at_points(cells):
        unsmoothed(cells, 0, 0, columns, rows, out := np.empty(50))
        return out

    assert at_points(x * y + x**2 - 3 * y**2) == pytest.approx(columns * rows + columns**2 - 3 * rows**2, abs=1e-5)
    assert sum(at_points(one) ** 2 for one in np.eye(81).reshape(-1, 9, 9)) == pytest.approx(1, abs=1e-5)


def surveyed(name, sigma, cell=CELL, offset=0.0, misplaced=0.0):
    """Steep hills at the model's own centres, with noise that its name seeds."""
    transform = Affine(cell, 0, WEST + offset, 0, -cell, NORTH - offset)
    x, y = centres((round(240 / cell),) * 2, transform)
    noise = np.random.default_rng([*name.encode()]).normal(0, sigma, x.shape)
    return demcompare.Source(labelled(hills(x + misplaced, y) + noise, transform), name=name)


def figures(result):
    """All that is said of the models, in the result's order, as names and numbers."""
    found = {"common": result.common} | {model.name: place for place, model in enumerate(result.models)}
    for model in result.models:
        found |= {(model.name, key): getattr(model, key) for key in ("mean_rank", "wins", "coverage", "std_alone")}
        for quantity, own in (model.criteria.to_dict() if model.criteria else {}).items():
            found |= {(model.name, quantity, key): value for key, value in (own or {}).items()}
    found = {key: value for key, value in found.items() if value is not None}
    return found | {(group.from_, *pair): group.n for group in result.slopes for pair in enumerate(group.mean_ranks)}


def in_any_order(models, **options):
    options = {"report": False, "square": 80, "tie_height": 0.01} | options
    result, turned = (demcompare.rank(order, **options) for order in (models, models[::-1]))
    assert figures(turned) == pytest.approx(figures(result), rel=1e-6)
    return result


def assert_noise(result, sigmas, rel, cell=CELL):
    """Evans' gradient has the noise of a height over sqrt(6) cells."""
    assert [model.name for model in result.models] == list(sigmas)
    for model, sigma in zip(result.models, sigmas.values(), strict=True):
        assert model.std_alone is None or model.std_alone == pytest.approx(sigma, rel=rel), model.name
        if model.criteria:
            assert model.overall.rmse == pytest.approx(sigma, rel=rel), model.name
        if model.criteria and model.criteria.slope:
            assert model.criteria.slope.rmse == pytest.approx(100 * sigma / cell / 6**0.5, rel=2 * rel), model.name


@pytest.mark.parametrize(
    ("reference", "doubts"), [(0.4, set()), (CELL, {"coarse-reference"}), (None, {"unlike-cells", "option-ignored"})]
)
def test_no_model_gains_by_its_cells(reference, doubts):
    models = [surveyed("b", 0.25, offset=1), surveyed("a", 0.2), surveyed("c", 0.3, cell=0.8)]
    result = in_any_order(models, reference=reference and surveyed("truth", 0, reference))
    assert_noise(result, {"a": 0.2, "b": 0.25, "c": 0.3}, 0.04)
    assert codes(result) - {"shared-errors"} == doubts


def test_no_model_gains_by_the_noise_of_the_reference():
    result = in_any_order([surveyed("a", 0.2), surveyed("b", 0.25, offset=1)], reference=surveyed("truth", 0.3))
    assert [model.overall.rmse for model in result.models] == pytest.approx(np.hypot([0.2, 0.25], 0.3), rel=0.03)


@pytest.mark.parametrize(("cell", "grid"), [(1, "reference"), (2.4, "coarser"), (4, "coarser")])
def test_no_model_gains_on_the_cells_of_the_reference(cell, grid):
    models = [surveyed("a", 0.2), surveyed("b", 0.3, offset=1)]
    result = in_any_order(models, reference=surveyed("truth", 0, cell), grid=grid, square=130)
    assert [model.overall.rmse for model in result.models] == pytest.approx([0.2, 0.3], rel=0.04)
    assert ("coarse-reference" in codes(result)) == (cell == 4)


def test_models_with_the_same_cells_are_averaged_alike_onto_much_larger_ones():
    result = in_any_order([surveyed("a", 0.2), surveyed("b", 0.4)], reference=surveyed("truth", 0, 4), square=130)
    assert [model.overall.rmse for model in result.models] == pytest.approx([0.1, 0.2], rel=0.05)
    assert codes(result) == {"coarse-reference"}


def test_a_grid_finer_than_models_of_unlike_cells_is_doubted():
    models = [surveyed("a", 0.2, cell=1), surveyed("b", 0.3)]
    result = demcompare.rank(models, reference=surveyed("truth", 0, 0.5), grid="dem", **QUICK)
    assert "unlike-cells" in codes(result)


def test_a_third_of_the_cell_size_and_a_forced_average_are_doubted():
    a, b = surveyed("a", 0.2), surveyed("b", 0.3, offset=1)
    alone = demcompare.rank([a, surveyed("c", 0.3, cell=CELL / 3), surveyed("d", 0.3)], report=False)
    averaged = demcompare.rank([a, b], reference=surveyed("truth", 0), resampling="average", **QUICK)
    assert ("unlike-cells" in codes(alone), "coarse-reference" in codes(averaged)) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("reference", [0.5, None])
def test_no_model_gains_by_being_shifted(reference):
    models = [surveyed("b", 0.25, misplaced=1), surveyed("a", 0.2), surveyed("c", 0.3, misplaced=-0.6)]
    result = in_any_order(models, reference=reference and surveyed("truth", 0, reference), coregister=True)
    assert_noise(result, {"a": 0.2, "b": 0.25, "c": 0.3}, 0.04)
    assert (result.models[0].correction is None) == (reference is None)


@pytest.mark.parametrize("on_centres", [True, False])
def test_no_model_gains_by_where_the_points_lie(on_centres):
    places = np.random.default_rng(0).uniform(6, 230, (2, 5000))
    east, south = places // CELL * CELL + 1 if on_centres else places
    points = pd.DataFrame({"x": WEST + east, "y": NORTH - south, "z": hills(WEST + east, NORTH - south)})
    result = in_any_order([surveyed("b", 0.3, offset=1), surveyed("a", 0.2)], reference=points)
    left = 1 if on_centres else 2 / 3
    assert_noise(result, {"a": 0.2 * left, "b": 0.3 * left}, 0.04)
    assert ("unlike-cells" in codes(result)) == on_centres


@pytest.mark.slow
def test_own_cells_are_the_same_in_any_blocks_tiles_and_chunks(tmp_path):
    a, truth = surveyed("a", 0.2), surveyed("truth", 0, 0.5)
    for name, part, offset in (("west", np.s_[:, :60], 1), ("east", np.s_[:, 55:], 0.5)):
        cells = surveyed(name, 0.3, offset=offset).data[part]
        write_tiles(tmp_path / name, cells.values, 50, cells.rio.transform(recalc=True))
    b = demcompare.Source(sorted(tmp_path.rglob("*.tif")), name="b")
    whole = demcompare.rank([a, b], reference=truth, **QUICK)
    chunked = demcompare.rank([a, b], reference=truth.data.chunk(70), chunk=64, workers=2, **QUICK)
    assert figures(chunked) == pytest.approx(figures(whole), rel=1e-6)
    assert_noise(whole, {"a": 0.2, "b": 0.3}, 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("has_reference", [True, False])
def test_real_ground_in_other_cells_and_systems(data, has_reference):
    with rasterio.open(path := data / "slovenia/TM1_564_146.tif") as lidar:
        heights, place, bounds = lidar.read(1), {"src_transform": lidar.transform, "src_crs": "EPSG:3794"}, lidar.bounds

    def averaged(name, sigma, crs, cell, inset):
        west, south, east, north = transform_bounds("EPSG:3794", crs, *np.add(bounds, [inset, inset, -inset, -inset]))
        z, transform = (
            np.empty((int((north - south) / cell), int((east - west) / cell))),
            Affine(cell, 0, west, 0, -cell, north),
        )
        reproject(heights, z, **place, dst_transform=transform, dst_crs=crs, resampling=Resampling.average)
        noise = np.random.default_rng([*name.encode()]).normal(0, sigma, z.shape)
        return demcompare.Source(labelled(z + noise, transform, crs), name=name)

    models = [
        averaged("d", 0.35, "EPSG:3794", 2.4, 50),
        averaged("a", 0.2, "EPSG:3794", 6, 48),
        averaged("c", 0.3, "EPSG:4326", 1 / 18000, 50),
        averaged("b", 0.25, "EPSG:3794", 6, 51),
    ]
    result = in_any_order(models, reference=path if has_reference else None, square=300)
    assert_noise(result, {"a": 0.2, "b": 0.25, "c": 0.3, "d": 0.35}, 0.02 if has_reference else 0.1, 6)


@pytest.mark.parametrize("reference", ["none", "points", "other cells"])
def test_a_model_in_decimetres_is_told(reference):
    wrong = demcompare.Source(10 * surveyed("a", 0.2, offset=1).data, name="a")
    points = pd.DataFrame({"x": X[:99, :99].ravel(), "y": Y[:99, :99].ravel(), "z": GROUND[:99, :99].ravel()})
    given = {"none": None, "points": points, "other cells": surveyed("truth", 0, 1)}[reference]
    result = demcompare.rank([wrong, surveyed("b", 0.3), surveyed("c", 0.4)], reference=given, **QUICK)
    assert "likely-unit" in codes(result)


def said(result, code):
    return [notice.message for notice in result.warnings if notice.code == code]


@pytest.mark.parametrize("sigmas", [(0.03, 0.11), pytest.param((0.001, 0.004), marks=pytest.mark.slow)])
def test_default_ties_that_decide_are_told_with_values_that_do_not(sigmas):
    coarse = Affine(30, 0, WEST, 0, -30, NORTH)
    options = {"reference": labelled(GROUND, coarse), "report": False, "square": 2000}
    models = [labelled(z, coarse) for z in noisy(*sigmas)]
    result = demcompare.rank(models, **options)
    advice = dict(re.findall(r"--tie-(\w+) (0\.\d+)", " ".join(said(result, "default-tie"))))
    assert (list(advice), result.pairs[0].differ) == (["height", "slope", "roughness"], False)
    assert "default ties" in " ".join(conclusions(result))
    advised = demcompare.rank(models, **options, **{f"tie_{name}": float(value) for name, value in advice.items()})
    assert (advised.models[0].name, advised.pairs[0].differ, codes(advised)) == ("model 1", True, set())


def test_a_tie_of_heights_is_told_though_slopes_give_the_same_order_and_also_at_points():
    models = [*map(labelled, noisy(0.03, 0.11))]
    points = pd.DataFrame({"x": X[::5, ::5].ravel(), "y": Y[::5, ::5].ravel(), "z": GROUND[::5, ::5].ravel()})
    for reference in (labelled(GROUND), points):
        (message,) = said(demcompare.rank(models, reference=reference, **QUICK), "default-tie")
        assert "give --tie-height 0.01" in message


@pytest.mark.parametrize("sigmas", [(0.05, 0.05), (1, 3)])
def test_defaults_that_decide_nothing_are_not_told(sigmas):
    assert not codes(demcompare.rank([*map(labelled, noisy(*sigmas))], reference=labelled(GROUND), report=False))


def test_one_square_does_not_make_a_near_tie_best_in_all():
    east = X > WEST + 240
    models = [*map(labelled, noisy(np.where(east, 1, 3), np.where(east, 3.2, 1)))]
    result = demcompare.rank(models, reference=labelled(GROUND), report=False)
    (square,) = re.findall(r"Give --square (\d+)", *said(result, "default-square"))
    assert ("1 of 1" in str(report._answer(result)), "near tie" in " ".join(conclusions(result))) == (True, True)
    advised = demcompare.rank(models, reference=labelled(GROUND), report=False, square=int(square))
    assert advised.squares >= 20
    assert 0.4 <= advised.models[0].wins <= 0.6


def test_the_model_to_use_meets_the_rules():
    smooth, rough = noisy(0.1, 3)
    models = [labelled(smooth + 20), labelled(rough)]
    result = demcompare.rank(models, reference=labelled(GROUND), require="rmse<5", **QUICK)
    assert conclusions(result)[0].startswith("model 2 ranks first of those that meet the rules, so use it")
    assert [row[0] for row in report._answer(result)[1]] == ["1. model 1", "2. model 2 *"]
