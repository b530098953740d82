"""What is written once holds in every workflow: the checks of an input, dry runs, clusters and saved work."""

import contextlib
import json
import logging
import re

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import shapely.affinity
from rasterio import Affine
from rasterio.features import rasterize

import demcompare
from demcompare import Source
from demcompare.engine import clusters, engine, plan
from demcompare.inputs.settings import describe_settings
from demcompare.io.features import point_tables
from demcompare.options.fields import checked
from demcompare.options.groups import Running
from demcompare.workflows.compare.options import CompareOptions
from tests.making import NORTH, WEST, centres, codes, command, hills, write, write_features, write_tiles

SHAPE, METRE = (300, 300), Affine(1, 0, WEST, 0, -1, NORTH)
SOUTH = np.arange(SHAPE[0])[:, None] >= 250
ARGUMENTS = {
    "compare": {"reference": "reference.tif", "save_dh": "out/dh.tif"},
    "change": {"earlier": "reference.tif", "zones": "zone.gpkg"},
    "rank": {"reference": "reference.tif", "square": 100},
    "rank at points": {"reference": "survey.csv", "square": 100},
    "correct": {"reference": "reference.tif"},
    "points": {"points": "survey.csv"},
    "accept": {"reference": "reference.tif", "surface": True},
    "ground": {"max_object_size": 30},
    "horizontal": {"footprints": "houses.gpkg", "dtm": "dtm.tif"},
    "plan": {"sigma_spec": 0.1, "sigma_expected": 0.075},
}
OF_ONE_INPUT = ["ground", "plan"]
ABOUT_INPUTS = {"plateau", "undeclared-nodata", "likely-unit", "vertical-offset"}
every_workflow = pytest.mark.parametrize("workflow", ARGUMENTS)


@pytest.fixture
def town(tmp_path, monkeypatch):
    """Gives the heights of a surface model of houses. All that goes with it is in the working folder."""
    monkeypatch.chdir(tmp_path)
    chance, (x, y) = np.random.default_rng(0), centres(SHAPE, METRE)
    places = [(WEST + east, NORTH - south) for east in range(30, 280, 45) for south in range(25, 230, 45)]
    boxes = [shapely.box(east - 9, north - 6, east + 9, north + 6) for east, north in places]
    houses = [shapely.affinity.rotate(box, chance.uniform(10, 80)) for box in boxes]
    ground = 0.25 * hills(x, y)
    truth = ground + 7 * rasterize(houses, SHAPE, transform=METRE)
    for name, heights in {"reference": truth, "dtm": ground, "rival": truth + chance.normal(0, 0.3, SHAPE)}.items():
        write(tmp_path / f"{name}.tif", heights.astype("f4"), METRE)
    write_features("houses.gpkg", houses)
    write_features("zone.gpkg", [shapely.box(WEST + 10, NORTH - 290, WEST + 290, NORTH - 240)])
    cells = tuple(chance.integers(3, 297, (2, 600)))
    pd.DataFrame({"x": x[cells], "y": y[cells], "z": truth[cells]}).drop_duplicates().to_csv("survey.csv", index=False)
    return (truth + chance.normal(0, 0.03, SHAPE)).astype("f4")


def run(workflow, dem="dem", **options):
    """`dem` is a folder of tiles, so that `accept` has several."""
    function, options = getattr(demcompare, workflow.split()[0]), ARGUMENTS[workflow] | {"report": False} | options
    if workflow == "plan":
        return function(dem=dem, **options)
    return function([dem, "rival.tif"] if workflow.startswith("rank") else dem, **{"output": "out"} | options)


def deliver(heights, folder):
    write_tiles(folder / "dem", heights, 100, METRE)


def figures(result, folder):
    """All that a run gives but its settings, with the fractions apart, since sums may differ in their last digits."""
    text = json.dumps(result.to_dict())
    rasters = {}
    for path in folder.glob("out/*.tif"):
        with rasterio.open(path) as raster:
            rasters[path.name] = raster.read()
    numbers = []
    # A resumed `accept` has read fewer tiles.
    text = re.sub(r'"(settings|read)": (\{.*?\}|\d+)', r'"\1": null', text)
    return json.loads(text, parse_float=lambda number: numbers.append(float(number))), numbers, rasters


def assert_same_figures(found, expected):
    assert found[0] == expected[0]
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-6, atol=1e-9)
    np.testing.assert_equal(found[2], expected[2])


@pytest.fixture(scope="module")
def worker_processes():
    with clusters.executor_for(Running(processes=2)) as executor:
        yield executor.client


@every_workflow
@pytest.mark.slow
def test_processes_and_a_resumed_run_give_the_figures_of_threads(
    workflow, town, tmp_path, monkeypatch, worker_processes
):
    deliver(town, tmp_path)
    monkeypatch.setattr(point_tables, "_BYTES_IN_A_PARTITION", 4000)
    options, add = {"chunk": 64, "resume": True, "output": "out"}, engine.RunningTotal.add
    finished, stop_after = [], None

    def counting(total, tasks, summary):
        finished.extend(task for task in tasks if not total.done[task])
        add(total, tasks, summary)
        if stop_after and len(finished) >= stop_after:
            raise KeyboardInterrupt

    monkeypatch.setattr(engine.RunningTotal, "add", counting)
    expected, tasks = figures(run(workflow, **options, workers=1), tmp_path), len(finished)
    stop_after = (tasks + 1) // 2
    finished.clear()
    # `plan` makes no pass, and so has nothing to save.
    with contextlib.nullcontext() if workflow == "plan" else pytest.raises(KeyboardInterrupt):
        run(workflow, **options, workers=1)
    stop_after = None
    assert_same_figures(figures(run(workflow, **options, scheduler=worker_processes), tmp_path), expected)
    assert len(finished) == tasks, "No task is done twice."
    assert not (tmp_path / "out/partial").exists()
    assert_same_figures(figures(run(workflow, chunk=64, output="out", scheduler=worker_processes), tmp_path), expected)


@every_workflow
def test_a_dry_run_writes_nothing_and_tells_the_passes_that_progress_counts(
    workflow, town, tmp_path, caplog, monkeypatch
):
    deliver(town, tmp_path)
    planned = run(workflow, dry_run=True)
    assert (type(planned), (tmp_path / "out").exists()) == (demcompare.DryRun, False)
    assert planned.bytes_to_read >= sum(tile.stat().st_size for tile in (tmp_path / "dem").iterdir())
    monkeypatch.setattr(plan, "_QUIET_SECONDS", -1)
    with caplog.at_level(logging.INFO, "demcompare"):
        result = run(workflow)
    assert set(re.findall(r"pass \d+ of (\d+)", caplog.text)) == {str(len(planned.plan))} - {"0"}
    assert not codes(result) & (ABOUT_INPUTS | {"option-ignored"})


@every_workflow
@pytest.mark.parametrize(("fill", "code"), [(-9999, "undeclared-nodata"), (0, "plateau")])
def test_an_untagged_fill_is_told_of(workflow, town, tmp_path, fill, code):
    deliver(np.where(SOUTH, fill, town), tmp_path)
    assert (code, "dem") in [(notice.code, notice.role) for notice in run(workflow).warnings]


@pytest.mark.parametrize("workflow", [name for name in ARGUMENTS if name not in OF_ONE_INPUT])
def test_decimetres_are_told_of_and_a_source_settles_them(workflow, town, tmp_path):
    deliver(town * 10, tmp_path)
    try:
        assert "likely-unit" in codes(run(workflow))
    except demcompare.InputError as refusal:
        assert "unit" in str(refusal)  # noqa: PT017 - either is right
    assert not codes(run(workflow, Source("dem", unit="dm"))) & ABOUT_INPUTS


def test_a_source_is_about_one_model_and_overrides_the_flags(town, tmp_path):
    deliver(town * 10, tmp_path)
    result = run("rank", Source("dem", unit="dm", name="Lidar", date="2024-06-01"), dem_unit="m")
    assert [(model.name, model.overall.rmse) for model in result.models] == [
        ("Lidar", pytest.approx(0.03, rel=0.02)),
        ("rival.tif", pytest.approx(0.3, rel=0.02)),
    ]
    assert demcompare.load("out").models[0].input.date == "2024-06-01"


def test_a_job_file_takes_a_source_as_a_table(town, tmp_path, monkeypatch):
    deliver(town * 10, tmp_path)
    job = tmp_path / "job.toml"
    job.write_text('report = false\nreference = "reference.tif"\ndem = { path = "dem", unit = "dm" }')
    monkeypatch.chdir(tmp_path.parent)
    assert demcompare.run(job).overall.rmse == pytest.approx(0.03, rel=0.02)
    job.write_text(job.read_text().replace("unit", "units"))
    with pytest.raises(demcompare.InputError, match=r"'units'.*'unit'"):
        demcompare.run(job)


@pytest.mark.parametrize(
    ("workflow", "option", "value"),
    [
        ("compare", "mask_crs", "EPSG:25832"),
        ("rank", "class_field", "cover"),
        ("rank at points", "resampling", "nearest"),
    ],
)
def test_an_option_with_no_effect_is_told_of(workflow, option, value, town, tmp_path):
    deliver(town, tmp_path)
    (notice,) = [notice for notice in run(workflow, **{option: value}).warnings if notice.code == "option-ignored"]
    assert f"--{option.replace('_', '-')} had no effect" in notice.message


@pytest.mark.parametrize(
    ("words", "code", "role"),
    [
        (["absent.tif"], "input-absent", "reference"),
        (["no-crs.tif"], "no-crs", "reference"),
        (["reference.tif", "--max-dh", "much"], "bad-option", None),
        (["reference.tif", "--no-such-flag"], "bad-option", None),
    ],
)
def test_with_json_an_error_is_json(town, tmp_path, words, code, role):
    write(tmp_path / "no-crs.tif", town, Affine(2, 0, WEST, 0, -2, NORTH), None)
    done = command("compare", "dtm.tif", *words, "-o", "out", "--json")
    error = json.loads(done.stdout)["error"]
    assert (done.returncode, error["status"], error["code"], error["role"]) == (2, 2, code, role)


def test_shell_lines_of_a_cluster_stay_out_of_the_settings():
    cluster = {"kind": "slurm", "cores": 1, "memory": "2GB", "job_script_prologue": ["export TOKEN=hush"]}
    settings = describe_settings(checked(CompareOptions, {"dem": "a.tif", "reference": "b.tif", "cluster": cluster}))
    assert settings["cluster"] == {"kind": "slurm", "cores": 1, "memory": "2GB"}
