"""What has been released stays: names, flags, keys, and stored files."""

import gzip
import inspect
import json
import pickle
import re
import typing
from pathlib import Path

import numpy as np
import pytest
import rasterio
import typer.main
from pydantic import BaseModel

import demcompare
from demcompare.catalogue.job_file import read_job
from demcompare.cli.main import application
from demcompare.results.base import Result
from demcompare.results.dry_run import DryRun
from demcompare.workflows.info.result import Info, PointsInfo
from tests import signatures
from tests.deliveries import Delivery
from tests.making import NORTH, WEST, labelled, pair

FORMAT_1 = Path(__file__).parent / "format_1"


def records_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [record for inner in typing.get_args(annotation) for record in records_in(inner)]


def records():
    """Every kind that a result holds."""
    for name in demcompare.__all__:
        getattr(demcompare, name)
    pending, seen = [Result, DryRun, Info, PointsInfo], set()
    while pending:
        seen.add(record := pending.pop())
        record.model_rebuild()
        inner = [each for field in record.model_fields.values() for each in records_in(field.annotation)]
        pending += set(inner + (record.__subclasses__() if issubclass(record, Result) else [])) - seen - set(pending)
    return seen


def surface():
    """A line for each function, command and kind of record, with its arguments, flags or keys."""
    lines = {"demcompare": demcompare.__all__, "demcompare.plots": demcompare.plots.__all__}
    for name in demcompare.__all__:
        if inspect.isfunction(function := getattr(demcompare, name)):
            lines[f"{name}()"] = list(inspect.signature(function).parameters)
    for name, command in typer.main.get_command(application()).commands.items():
        lines[f"demcompare {name}"] = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
    for record in records():
        # Two records may share a name.
        lines.setdefault(record.__name__, []).extend(field.alias or name for name, field in record.model_fields.items())
    return dict(sorted(lines.items()))


def test_the_public_surface_is_the_pinned_one():
    """Add to surface.txt when a name is added on purpose. Never take one out."""
    pinned = dict(line.split(": ") for line in (Path(__file__).parent / "surface.txt").read_text().splitlines())
    assert {name: set(words) for name, words in surface().items()} == {
        name: set(words.split()) for name, words in pinned.items()
    }


def assert_contains(found, stored):
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_contains(found[key], value)
    elif isinstance(stored, list):
        for pair_ in zip(found, stored, strict=True):
            assert_contains(*pair_)
    else:
        assert found == stored


@pytest.mark.parametrize("kind", ["compare", "points", "plan", "ground", "horizontal"])
def test_a_result_of_format_1_opens_whole_and_is_drawn(tmp_path, kind):
    result = demcompare.load(FORMAT_1 / kind)
    assert_contains(result.to_dict(), json.loads((FORMAT_1 / kind / "metrics.json").read_text()))
    result.save(tmp_path)
    demcompare.redraw(tmp_path)
    assert ("Height differences" in (tmp_path / "report.html").read_text()) == (kind == "compare")


def test_a_correction_and_a_job_file_of_format_1():
    command, arguments = read_job(FORMAT_1 / "job.toml")
    assert (command, arguments["dem"], arguments["cluster"]["cores"]) == ("compare", str(FORMAT_1 / "dem.tif"), 4)
    result = demcompare.compare(*map(labelled, pair((48, 60))), correction=arguments["correction"], report=False)
    assert_contains(result.correction.to_dict(), json.loads((FORMAT_1 / "correction.json").read_text()))
    assert result.overall.rmse == pytest.approx(demcompare.load(FORMAT_1 / "compare").overall.rmse)


def test_a_correction_of_format_2(tmp_path):
    """A quarter turn about the DEM's corner takes a step east to one north."""
    stored = FORMAT_1.with_name("format_2") / "correction.json"
    demcompare.correct(labelled(pair((8, 8))[1]), correction=stored, output=tmp_path, report=False)
    with rasterio.open(tmp_path / "corrected.tif") as raster:
        assert raster.transform[:6] == pytest.approx((0, 3, WEST + 10, 3, 0, NORTH), abs=1e-6)


def test_a_correction_of_format_3_gives_the_heights_that_it_gave():
    """It has a term of every kind."""
    folder = FORMAT_1.with_name("format_3")
    stored = demcompare.correct(labelled(pair((8, 8))[1]), correction=folder / "correction.json", report=False)
    assert_contains(stored.correction.to_dict(), json.loads((folder / "correction.json").read_text()))
    heights = stored.correction.apply(labelled(pair((40, 40), voids=False)[1]))[5::10, 5::10]
    np.testing.assert_allclose(heights, np.loadtxt(folder / "corrected.txt"), atol=1e-3)


def test_a_verdict_and_a_standard_of_format_1(tmp_path):
    stored = demcompare.load(FORMAT_1 / "accept")
    assert_contains(stored.to_dict(), json.loads((FORMAT_1 / "accept/metrics.json").read_text()))
    stored.save(tmp_path / "out")
    demcompare.redraw(tmp_path / "out")
    assert "tile_1_1.tif: a step at its edge" in (tmp_path / "out/report.html").read_text()
    delivery = Delivery(tmp_path, (3, 3))
    again = delivery.accept(previous=FORMAT_1 / "accept", standard=FORMAT_1 / "standard.toml")
    assert (again.since_previous.mended, again.limits.max_void) == (["tile_1_1.tif"], 0.005)


def test_pickles_of_the_first_release_open_whole():
    results = pickle.loads(gzip.decompress((FORMAT_1 / "results.pickle.gz").read_bytes()))
    for kind, result in zip(["compare", "points", "plan", "ground", "horizontal"], results, strict=True):
        assert result.to_dict() == demcompare.load(FORMAT_1 / kind).to_dict()
    assert "map" in results[0]._drawing


def test_every_public_function_is_documented_with_an_example():
    for name in demcompare.__all__:
        if inspect.isfunction(function := getattr(demcompare, name)):
            sections = re.findall(r"^ *(\w+)\n *-{4,}$", function.__doc__, re.MULTILINE)
            assert sections == ["Parameters", "Returns", "Examples"], name
    assert "max_dh : float, default None" in demcompare.compare.__doc__


def test_editors_see_the_present_arguments():
    """If not, run `python -m tests.signatures`."""
    assert signatures.STUB.read_text(encoding="utf-8") == signatures.stub()
    assert "max_dh: float | None = None" in str(inspect.signature(demcompare.compare))


@pytest.mark.parametrize("kind", ["change", "rank"])
def test_stored_changes_and_rankings_open_whole_and_are_drawn(tmp_path, kind):
    result = demcompare.load(FORMAT_1 / kind)
    assert_contains(result.to_dict(), json.loads((FORMAT_1 / kind / "metrics.json").read_text()))
    result.save(tmp_path)
    demcompare.redraw(tmp_path)
    assert {"change": "Detected change", "rank": "The best model"}[kind] in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        ("format_1/accept_with_evidence", "tile_1_1.tif"),
        ("format_1/altimetry", "gt1l"),
        ("format_1/compare_by_groups", "0.99"),
        ("format_1/correct", "The correction adds"),
        ("format_2/correct", "clockwise"),
        ("format_3/change", "Bias: dome (removed)"),
        ("format_1/accept_reviewed", "Decisions of the review"),
    ],
)
def test_the_other_kinds_of_result_open_whole_and_are_drawn(tmp_path, folder, words):
    result = demcompare.load(FORMAT_1.parent / folder)
    assert_contains(result.to_dict(), json.loads((FORMAT_1.parent / folder / "metrics.json").read_text()))
    result.save(tmp_path)
    demcompare.redraw(tmp_path)
    assert words in (tmp_path / "report.html").read_text()
