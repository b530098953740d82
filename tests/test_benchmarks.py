"""Each benchmark once, at a tiny size. Only exact counts are asserted, never a time."""

from dataclasses import replace

import dask.config
import pytest

from benchmarks import (
    arrays,
    biases,
    cases,
    change,
    clouds,
    clusters,
    complexity,
    deliveries,
    faults,
    findings,
    kernels,
    lidar,
    namespaces,
    objects,
    peers,
    satellites,
    scale,
    series,
    sources,
    stores,
    viewer,
    writing,
)
from benchmarks.__main__ import plot, table
from benchmarks.browser import is_installed
from benchmarks.datasets import Data
from benchmarks.processes import in_turns
from benchmarks.regression import is_slower


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return Data(tmp_path_factory.mktemp("benchmarks"), 512)


@pytest.mark.slow
def test_inputs(tiny, tmp_path):
    rows = cases.inputs(tiny, 1)
    for name in ("same grid", "mosaic", "striped", "uncompressed", "Zarr", "20 classes"):
        assert (rows[name]["n"], rows[name]["tasks"]) == (512**2, 1)
    # Four windows of the first look and one task each decode the one tile.
    assert rows["same grid"]["decoded_over_stored"] == 5
    assert rows["1 m under 30 m"]["n"] == 17**2
    plot(rows, tmp_path / "speed.png")
    assert len(table(rows).splitlines()) == 2 + len(cases.CASES)


@pytest.mark.slow
def test_each_option_is_run_and_held_against_the_one_pass(tiny, monkeypatch):
    printed = {}

    def with_known_times(lines, repeats):
        """The real runs, of which the first took 2 s, the next 3 s, and so on."""
        runs = in_turns(lines, repeats)
        printed.update({name: run.printed for name, (run,) in runs.items()})
        return {name: [replace(run, seconds=seconds)] for seconds, (name, (run,)) in enumerate(runs.items(), 2)}

    monkeypatch.setattr(cases, "in_turns", with_known_times)
    assert [row["over_one_pass"] for row in cases.options(tiny, 1).values()] == [1, 1.5, 2, 2.5, 3, 3.5]
    assert {result["overall"]["n"] for result in printed.values()} == {512**2}
    assert [name for name, result in printed.items() if result["exact"]] == ["exact"]


@pytest.mark.slow
def test_sizes_and_kernels(tiny):
    assert [each["n"] for each in cases.sizes(tiny, 1).values()] == [128**2, 256**2, 512**2, 10 * 512**2]
    assert {"Terrain", "Pairs", "Loss"} <= set(kernels.measure(tiny, 1))


@pytest.mark.slow
def test_scale(tiny):
    rows = scale.measure(tiny, 1)
    assert rows["Dask arrays, large"]["counts_exact"]
    assert [each["n"] for each in scale.workers(tiny, 1).values()] == [17 * 512**2] * 2
    assert rows["plan for Denmark"]["tasks"] > 0


@pytest.mark.slow
def test_passes_and_deliveries(tiny):
    assert [each["planned"] for each in cases.passes(tiny, 1).values()] == [1, 2]
    assert [row["rejected"] for row in deliveries.measure(tiny, 1, across=3).values()][:2] == [0, 0]
    assert list(deliveries.huge_tile(tiny, 1)) == ["tiled", "striped", "tiled, reference"]
    assert [row["read"] for row in deliveries.redelivery(tiny, 1).values()] == [144, 2]
    assert [each["rejected"] for each in deliveries.many_tiles(tiny, 1).values()] == [1, 1]


@pytest.mark.slow
@pytest.mark.skipif(not is_installed(), reason="chromium and chromedriver are not installed")
def test_the_viewer(tiny):
    rows = viewer.measure(tiny, 1, across=3, zooms=[0.1], screen=(640, 480))
    assert [row.get("drawn") for row in rows.values()] == [None, "1:1"] * 2


@pytest.mark.slow
def test_the_largest_fault_of_each_kind_is_found_and_clean_ground_passes(data):
    largest = [replace(fault, sizes=fault.sizes[-1:]) for fault in faults.FAULTS]
    rows = findings.with_faults(data, largest, 1)
    assert {name: [*row.values()][1:] for name, row in rows.items()} == {name: ["1", 0] for name in rows}
    clean = findings.on_clean_ground(data, ["Slovenia, 1 m lidar", "Canterbury, 1 m lidar"]) | findings.on_a_coast(data)
    assert [(row["Failures"], row["Notes"]) for row in clean.values()] == [(0, "none")] * 3


@pytest.mark.slow
def test_baselines_and_objects(tiny):
    found = peers.statistics(tiny, 1, peers=())["numpy"]
    assert (found["same_n"], found["largest_gap_m"] < 0.002) == (True, True)
    assert all(each["error_cells"] < 0.02 for each in peers.shifts(tiny, 1, peers=()).values())
    assert objects.measure(tiny, 1)["horizontal, 256\u00b2"]["buildings"] == 36


@pytest.mark.slow
def test_satellites_and_change(tiny):
    assert list(satellites.ranking(tiny, 1)) == ["floor", "five models", "five models, --no-report"]
    assert satellites.altimetry(tiny, 1)["2 granules"]["points"] == 2 * 6 * 128
    assert "1,024 zones" in change.speed(tiny, 1)


@pytest.mark.slow
def test_series(tiny):
    rows = series.speed(tiny, 1, count=3)
    assert list(rows) == ["floor", "rasters and report", "figures only"]
    assert rows["floor"]["over_floor"] == 1


@pytest.mark.slow
def test_complexity(tiny):
    assert {row["tiles"] for row in complexity.measure(tiny, 1).values()} == {16}


@pytest.mark.slow
def test_stores(tiny):
    for row in stores.distant(tiny, 1).values():
        assert (row["same_figures"], row["requests_per_tile"]) == (True, 3)
    assert stores.zipped(tiny, 1)["zip"]["tiles"] == 9


@pytest.mark.slow
def test_clouds(tiny):
    assert list(clouds.caller(tiny, 1)) == ["without the report", "with the report"]
    assert clouds.masked(tiny, 1)["30,000 polygons"]["processor_seconds"] > 0


@pytest.mark.slow
def test_tiles_arrays_and_text(tiny):
    assert list(lidar.larger(tiny, 1)) == ["DEFLATE", "LZW", "ZSTD", "LERC"]
    assert list(lidar.lzw(tiny, 1)) == ["kernel", "imagecodecs", "GDAL"]
    assert {each["n"] for each in arrays.opened(tiny, 1).values()} == {512**2}
    assert list(sources.text(tiny, 1)) == ["ASC", "XYZ"]
    assert clusters.overhead(tiny, 1)["one task"]["summary_MB"] > 0


@pytest.mark.slow
def test_statistics_and_graphs(tiny):
    with dask.config.set(num_workers=2):
        ours, by_sorting = arrays._statistics("512"), arrays._sort("512")
    assert [*map(float, ours.values())] == pytest.approx([*map(float, by_sorting.values())], abs=2e-6)
    assert arrays.graphs(tiny, 1)["stack of 10"]["chunks"] == 160


@pytest.mark.slow
def test_the_cost_of_naming(tiny):
    assert sorted(biases.cost(tiny, 1)["a dome and waves"]["named"].split()) == ["dome", "waves"]


def test_the_run_across_namespaces_names_what_it_lacks(tiny, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SystemExit, match=r"iproute2.*nftables.*seaweedfs"):
        namespaces.measure(tiny, 1)


def test_two_results_differ_by_a_count_a_word_or_a_key_and_not_by_rounding():
    expected = {"n": 10**9, "rmse": 0.3, "warnings": ["voids"], "verdict": None, "settings": {"workers": 1}}
    assert clusters.differences(expected | {"rmse": 0.1 + 0.2, "settings": {}}, expected)["differing"] == 0
    for other in ({"n": 10**9 + 1}, {"rmse": 0.31}, {"warnings": ["units"]}, {"warnings": []}, {"verdict": "pass"}):
        assert clusters.differences(expected | other, expected)["differing"] == 1


@pytest.mark.parametrize(
    ("ratios", "slower"),
    [
        ([1.2, 1.15, 1.3, 0.98, 1.22, 1.18, 1.25], True),
        ([1.4, 0.8, 1.15, 0.9, 1.2, 1.12, 0.95], False),
        ([1.03] * 7, False),
    ],
)
def test_the_regression_rule_allows_for_noise(ratios, slower):
    assert is_slower(ratios, 1.1) is slower


@pytest.mark.slow
def test_writing(tiny, monkeypatch):
    monkeypatch.setattr(writing, "CASES", {"tiles": writing.CASES["compare, tiles"]})
    assert list(writing.caller(tiny, 1)) == ["tiles"]
    assert list(writing.islands(tiny, 1)) == ["64 cells apart", "1,536 cells apart"]
