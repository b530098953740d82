"""`series` against known histories, and against plain NumPy."""

import datetime
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio import Affine
from scipy import ndimage

import demcompare
from benchmarks import series as benchmark
from demcompare import Source
from demcompare.engine import engine
from demcompare.kernels import rates
from demcompare.stats.network import adjust, own_variances
from demcompare.workflows.series import pairs
from tests.making import NORTH, WEST, centres, codes, hills, labelled, write, write_features
from tests.test_promises import assert_contains

SHAPE, CELL = (110, 150), 3.0
GRID = Affine(CELL, 0, WEST, 0, -CELL, NORTH)
DATES = "2018-06-01", "2019-03-15", "2020-10-02", "2022-01-20", "2023-06-01"
YEARS = (np.array(DATES, "datetime64[D]") - np.datetime64(DATES[0])).astype(float) / 365.25
NOISE = np.array([0.05, 0.15, 0.04, 0.08, 0.05])
CORRECTIONS = np.array([(0, 0, 0), (2.0, -1.0, 0.5), (-1.5, 3.0, -2.0), (0.7, 0.9, 7.0), (-3.0, 0, 1.0)])
PIT, CLOUD, RATE = np.s_[30:70, 50:100], np.s_[40:52, 60:75], -0.4
ZONE = shapely.box(WEST + 50 * CELL, NORTH - 70 * CELL, WEST + 100 * CELL, NORTH - 30 * CELL)


def heights(number, shifted=False, seed=0):
    dx, dy, dz = CORRECTIONS[number] * shifted
    x, y = centres(SHAPE, GRID)
    z = hills(x + dx, y + dy) - dz + np.random.default_rng([seed, number]).normal(0, NOISE[number], SHAPE)
    return z + RATE * YEARS[number] * shapely.contains_xy(ZONE, x + dx, y + dy)


def written(folder, layers):
    folder.mkdir(exist_ok=True)
    return [write(folder / f"dem_{date}.tif", z.astype("f4"), GRID) for date, z in zip(DATES, layers, strict=False)]


def arrays(layers):
    return [Source(labelled(z, GRID), date=date) for date, z in zip(DATES, layers, strict=False)]


def as_delivered(surveys, **options):
    return demcompare.series(surveys, **{"zones": ZONE, "coregister": False, "report": False} | options)


def message(result, code):
    return next(notice.message for notice in result.warnings if notice.code == code)


def cells_of(path):
    with rasterio.open(path) as raster:
        return raster.read(1)


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """Not shifted, so that plain NumPy has the same cells. The third survey has a cloud, and the second a void."""
    folder, layers = tmp_path_factory.mktemp("series"), np.array([heights(number) for number in range(5)], "f4")
    layers[2][CLOUD] += np.random.default_rng(1).normal(60, 8, layers[2][CLOUD].shape)
    layers[1][30:70, 50:60] = np.nan
    layers[2:, :10, :10] = np.nan
    paths = written(folder / "surveys", layers)
    zones = write_features(folder / "zones.gpkg", [ZONE])
    result = as_delivered(paths[::-1], zones=zones, output=folder / "out", density="900,50", report=True)
    return result, layers, folder


def test_rates_are_those_of_weighted_least_squares_without_the_cloud(measured):
    result, layers, folder = measured
    noise = np.array([epoch.noise for epoch in result.epochs])
    assert noise == pytest.approx(NOISE, rel=0.12)
    used = ~np.isnan(layers)
    used[2][CLOUD] = False
    weights = used / noise[:, None, None] ** 2
    since = YEARS[:, None, None] - np.tensordot(YEARS, weights, 1) / weights.sum(axis=0)
    expected = (weights * since * np.nan_to_num(layers)).sum(axis=0) / (weights * since**2).sum(axis=0)
    rate, error, count = (cells_of(folder / f"out/{name}.tif") for name in ("rate", "rate_se", "count"))
    alike = (count == used.sum(axis=0)) & (count > 2)
    assert alike.mean() > 0.99
    assert alike[CLOUD].all()
    assert np.isnan(rate[:10, :10]).all()
    np.testing.assert_allclose(rate[alike], expected[alike], atol=1e-4)
    assert np.nanstd((rate / error)[80:]) == pytest.approx(1, abs=0.08)
    assert result.total.rate == pytest.approx(rate[PIT].mean(), rel=1e-5)
    assert result.total.rate == pytest.approx(RATE, abs=3 * result.total.rate_se)
    true_error = np.sqrt((1 / (weights * since**2).sum(axis=0))[PIT].sum()) / rate[PIT].size
    assert result.total.rate_se == pytest.approx(true_error, rel=0.3)


def test_volumes_are_as_measured_and_the_cloud_is_told_of(measured):
    result, layers, folder = measured
    volumes = [np.nansum((layer - layers[0])[PIT].astype(float)) * CELL**2 for layer in layers]
    assert [entry.volume for entry in result.total.volumes] == pytest.approx(volumes, rel=1e-4)
    assert result.total.volumes[1].valid_fraction == pytest.approx(0.8)
    assert codes(result) == {"outliers-in-zones", "zone-partly-void"}
    assert DATES[2] in message(result, "outliers-in-zones")
    table = pd.read_csv(folder / "out/volumes.csv")
    np.testing.assert_allclose(table.mass, 0.9 * np.array(volumes), rtol=1e-4)
    assert table.mass_se.iloc[-1] == pytest.approx(0.05 * abs(volumes[-1]), rel=0.01)


def test_a_loaded_result_gives_the_rasters_that_were_written(measured):
    folder = measured[2]
    rasters = demcompare.load(folder / "out").to_rasters()
    for name in ("rate", "rate_se", "count"):
        np.testing.assert_array_equal(rasters[name], cells_of(folder / f"out/{name}.tif"))


def test_outliers_take_the_cloud_out_of_its_volume(measured):
    result = as_delivered(measured[2] / "surveys", outliers=True, chunk=64)
    cloudy = result.total.volumes[2]
    assert cloudy.valid_fraction == pytest.approx(1 - 12 * 15 / 2000, abs=0.01)
    assert cloudy.volume / (cloudy.valid_fraction * result.total.area) == pytest.approx(RATE * YEARS[2], abs=0.01)
    assert result.total.rate == pytest.approx(measured[0].total.rate, rel=1e-9)
    assert result.total.rate_se == pytest.approx(measured[0].total.rate_se, rel=1e-4)


@pytest.mark.slow
def test_a_new_survey_aligns_only_its_own_pairs(tmp_path, monkeypatch):
    paths, aligned, measure = (
        written(tmp_path, [heights(number, True) for number in range(4)]),
        [],
        pairs._Pairing.measure,
    )

    def noting(pairing, engine):
        aligned.append([Path(model.name).stem[4:] for model in pairing.models.values()])
        return measure(pairing, engine)

    monkeypatch.setattr(pairs._Pairing, "measure", noting)
    options = {"zones": ZONE.buffer(9), "output": tmp_path / "out", "report": False, "rasters": False}
    demcompare.series([paths[0], *paths[2:]], **options)
    aligned.clear()
    result = demcompare.series(paths, **options)
    assert len(aligned) == 3
    assert all(DATES[1] in pair for pair in aligned)
    found = [(epoch.dx, epoch.dy, epoch.dz) for epoch in result.epochs]
    assert (np.abs(found - CORRECTIONS[:4]) < (0.1, 0.1, 0.02)).all()
    assert [epoch.noise for epoch in result.epochs] == pytest.approx(NOISE[:4], rel=0.15)
    assert not codes(result)


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        (["a_20180601", "b_20190601"], {}, "3 surveys or more"),
        (["a_20180601", "b_20190601", "c"], {}, r"No date is known for \S*c.tif"),
        (
            ["a_20180601", "b_20190601", "c_2019-06-01"],
            {},
            r"b_20190601.tif and \S*c_2019-06-01.tif have the same date",
        ),
        (["a_20180601", "b_20190601", "c_20200601_20210601"], {}, "c_20200601_20210601.tif has several dates"),
        (["a_20180601", "b_20190601", "far_20200601"], {}, r"^far_20200601.tif \(2020-06-01\) has no overlap"),
        (["a_20180601", "b_20190601", "void_20200601"], {}, "^void_20200601.tif .* has no stable ground"),
        (["a", "b", "c"], {"dates": "2018-06-01,2019-06-01"}, "2 dates for 3 surveys"),
        (["a", "b", "c"], {"dates": "2018-06-01,2019-06-01,June"}, "'June'"),
    ],
)
def test_what_is_no_series_is_refused_by_name(tmp_path, names, options, words):
    def survey(number, name):
        z = heights(number)[:20, :20] * (np.nan if name.startswith("void") else 1)
        return write(tmp_path / f"{name}.tif", z, Affine.translation(900 * name.startswith("far"), 0) * GRID)

    with pytest.raises(demcompare.InputError, match=words):
        as_delivered([survey(number, name) for number, name in enumerate(names)], zones=None, **options)


def test_a_copied_survey_is_told_of_and_does_not_pass_for_perfect():
    result = as_delivered(arrays([heights(number)[:, :110] for number in (0, 0, 2, 3)]))
    assert message(result, "identical").startswith(f"{DATES[0]} and {DATES[1]} agree exactly")
    assert [epoch.noise for epoch in result.epochs] == pytest.approx(NOISE[[0, 0, 2, 3]], rel=0.15)


def test_a_network_leaves_a_misclosure_with_its_pair_and_splits_variances():
    links, truth = np.array([(a, b) for b in range(5) for a in range(b)]), np.array([0, 1.0, -2, 4, 3])
    differences = np.diff(truth[links])[:, 0] + 5 * (np.arange(10) == 4)
    assert adjust(links, differences, np.full(10, 0.1), 5) == pytest.approx(truth, abs=0.02)
    variances = (NOISE**2)[links].sum(axis=1)
    assert own_variances(links, variances, np.full(10, 1e6), np.ones(5) / 100, 1) == pytest.approx(NOISE**2, rel=0.01)


@pytest.mark.parametrize(
    ("history", "dropped"),
    [([0, 0, 0, 5, 5, 5], []), ([0, 0, 0, 0, 0, -5], []), ([0, 0, 5, 0, 0, 0], [2]), ([0, 1, 2, 3, 4, 90], [5])],
)
def test_a_date_is_dropped_only_if_the_others_deny_it(history, dropped):
    layers, ones = np.reshape(history, (-1, 1, 1)) * np.ones((9, 9), "f4"), np.ones(6)
    lines, states = np.empty((rates.LINE_TERMS, 9, 9)), np.zeros((6, 9, 9), np.int8)
    rates.fit_lines(
        layers.astype("f4"), np.arange(6.0), ones / 10, ones / 10, np.ones((9, 9), "f4"), 1.0, lines, states
    )
    assert np.flatnonzero(states[:, 4, 4]).tolist() == dropped


@pytest.mark.parametrize("date", [0, 5])
def test_a_low_cloud_at_either_end_is_dropped_though_resampled_and_a_heap_is_kept(date):
    def dropped(added):
        layers = np.random.default_rng(0).normal(0, 0.005, (6, 41, 41)).astype("f4")
        layers[date] += added
        lines, states, ones = np.empty((rates.LINE_TERMS, 41, 41)), np.zeros(layers.shape, np.int8), np.ones(6)
        rates.fit_lines(layers, np.arange(6.0), ones / 50, ones / 100, np.ones((41, 41), "f4"), 1.0, lines, states)
        return np.mean(states[date, 4:-4, 4:-4] > 0)

    cloud = ndimage.shift(np.random.default_rng(1).normal(3, 0.3, (41, 41)), 0.5, order=1, mode="nearest")
    assert dropped(cloud) > 0.9
    assert dropped(np.maximum(10 - 0.7 * np.hypot(*np.indices((41, 41)) - 20), 0)) < 0.04


def test_a_stored_series_opens_whole_and_is_drawn(tmp_path):
    stored = Path(__file__).parents[1] / "format_3/series"
    result = demcompare.load(stored)
    assert_contains(result.to_dict(), json.loads((stored / "metrics.json").read_text()))
    result.save(tmp_path)
    demcompare.redraw(tmp_path)
    assert "Mean change of the zones" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_every_form_of_input_gives_the_same_rate(measured, tmp_path):
    expected, layers, folder = measured
    cube = xr.concat([labelled(z, GRID) for z in layers], pd.Index(pd.to_datetime(DATES), name="time"))
    cube = cube.assign_coords(site="pit", model=("time", [*"vwxyz"]))
    files = [
        shutil.copy(path, tmp_path / f"{'edcba'[n]}.tif") for n, path in enumerate(sorted(folder.glob("surveys/*")))
    ]
    items = [
        {"type": "Feature", "stac_version": "1.0.0", "id": date, "properties": {"datetime": f"{date}T00:00:00Z"}}
        | {"assets": {"dem": {"href": file.name, "roles": ["data"], "type": "image/tiff; application=geotiff"}}}
        for date, file in zip(DATES, files, strict=True)
    ]
    (tmp_path / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    dated = as_delivered(
        files,
        dates=[datetime.date.fromisoformat(date) for date in DATES],
        raster_format="zarr",
        output=tmp_path / "out",
    )
    (tmp_path / "job.toml").write_text(
        f'command = "series"\ndems = {json.dumps([file.name for file in files])}\ndates = [{", ".join(DATES)}]\n'
        f'zones = "{folder}/zones.gpkg"\ncoregister = false\nreport = false'
    )
    results = [as_delivered(given) for given in (cube, cube.chunk(time=1, x=80), tmp_path / "items.json")]
    for result in (*results, dated, demcompare.run(tmp_path / "job.toml")):
        assert [epoch.date for epoch in result.epochs] == [*DATES]
        assert result.total.rate == pytest.approx(expected.total.rate, rel=1e-6)
    for result in (results[1], demcompare.load(tmp_path / "out")):
        np.testing.assert_allclose(result.to_rasters().rate, cells_of(folder / "out/rate.tif"), atol=1e-6)
    assert [epoch.name for epoch in results[1].epochs] == [*"vwxyz"]
    assert set(results[1].to_rasters().coords) == {"y", "x", "spatial_ref", "site"}


@pytest.mark.slow
def test_a_domed_survey_is_named_and_then_mended(tmp_path):
    layers, (rows, columns) = [heights(number, True) for number in range(4)], np.indices(SHAPE)
    layers[2] += 2e-4 * ((rows - 50) ** 2 + (columns - 70) ** 2)
    paths, options = written(tmp_path, layers), {"zones": ZONE.buffer(9), "report": False}
    result = demcompare.series(paths, **options)
    assert [epoch.fits for epoch in result.epochs] == [True, True, False, True]
    assert "--remove dome" in message(result, "epoch-misfits")
    mended = demcompare.series(paths, remove="dome", output=tmp_path / "out", **options)
    assert "epoch-misfits" not in codes(mended)
    for entry, year in zip(mended.total.volumes[1:], YEARS[1:], strict=False):
        assert entry.volume == pytest.approx(RATE * year * ZONE.area, abs=4 * entry.volume_se + 0.01 * ZONE.area)
    np.testing.assert_array_equal(mended.to_rasters().rate, cells_of(tmp_path / "out/rate.tif"))
    again = demcompare.series(paths, correction=tmp_path / "out", **options)
    assert again.total.volumes[2].volume == pytest.approx(mended.total.volumes[2].volume, abs=0.002 * ZONE.area)


@pytest.mark.slow
def test_margins_take_in_a_bias_by_height_and_unsteady_change():
    ground = hills(*centres(SHAPE, GRID))
    summits = labelled((ground > np.quantile(ground, 0.85)).astype("i2"), GRID)
    layers = [ground + np.random.default_rng(number).normal(0, 0.05, SHAPE) for number in range(4)]
    biased = as_delivered(arrays([*layers[:3], layers[3] + 0.01 * (ground - ground.mean())]), zones=summits)
    assert 0.5 < biased.total.volumes[3].volume / biased.total.volumes[3].volume_se < 2
    assert "bias-remains" in codes(biased)
    layers[2][PIT] += 0.2
    unsteady = as_delivered(arrays(layers)).total
    assert unsteady.unsteadiness == pytest.approx(0.12, abs=0.04)
    assert abs(unsteady.rate) < 2 * unsteady.rate_se


@pytest.mark.slow
def test_processes_and_a_resumed_run_give_the_figures_of_threads(tmp_path, monkeypatch):
    paths = written(tmp_path, [heights(number, True) for number in range(3)])
    options = {"zones": ZONE, "report": False, "chunk": 64, "output": tmp_path / "out"}
    planned = demcompare.series(paths, dry_run=True, **options)
    assert (planned.passes, (tmp_path / "out").exists()) == (1, False)
    expected, add = demcompare.series(paths, **options | {"output": None}, processes=1), engine.RunningTotal.add

    def stopping(total, tasks, summary):
        add(total, tasks, summary)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(engine.RunningTotal, "add", stopping)
        demcompare.series(paths, resume=True, **options)
    monkeypatch.delattr(pairs._Pairing, "measure")
    resumed = demcompare.series(paths, resume=True, **options)
    assert "resume-discarded" not in codes(resumed)
    assert resumed.total.rate_se == pytest.approx(expected.total.rate_se, rel=1e-5)
    assert resumed.total.rate == pytest.approx(expected.total.rate, rel=1e-9)


@pytest.mark.slow
def test_margins_hold_under_correlated_errors():
    scores = benchmark.scores("short range", 2)
    assert np.std(scores["small"]) == pytest.approx(1, abs=0.2)
    assert np.std(scores["volumes"]) == pytest.approx(1, abs=0.2)
