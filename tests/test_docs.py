"""The manual's examples run, its links lead somewhere, and the options combine."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from rasterio import Affine

import demcompare
from benchmarks import objects
from benchmarks.datasets import Data
from tests.making import NORTH, WEST, assert_same, command, labelled, pair, write, write_features, write_tiles
from tests.registration.test_correction import survey, terrain

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))


@pytest.fixture
def folder(tmp_path):
    """With every input that the manual names."""
    later, earlier = (each.values for each in survey(3, -2, 0.5, shape=(150, 210)))
    write_tiles(tmp_path / "delivery", earlier, 80)
    for name, values in {
        "later.tif": later,
        "earlier.tif": earlier,
        "landcover.tif": (earlier > 800).astype("uint8"),
    }.items():
        write(tmp_path / name, values)
    write(tmp_path / "national.asc", earlier, crs=None, driver="AAIGrid")
    labelled(later).rio.reproject(4326, nodata=np.nan).rio.to_raster(tmp_path / "srtm.tif")
    write(tmp_path / "geoid.tif", np.full((9, 9), 40.0), Affine(0.5, 0, 7, 0, -0.5, 58), "EPSG:4326")
    write_features(tmp_path / "glaciers.gpkg", [shapely.Point(WEST + 90, NORTH - 90).buffer(40)])
    write_features(tmp_path / "stable.gpkg", [shapely.box(WEST, NORTH - 300, WEST + 300, NORTH)])
    x, y = WEST + np.linspace(10, 400, 80), NORTH - np.random.default_rng(0).uniform(10, 290, 80)
    pd.DataFrame({"x": x, "y": y, "z": terrain(x, y), "cover": ["open", "forest"] * 40}).to_csv(tmp_path / "survey.csv")
    town = Data(tmp_path, 256)
    town.raster("town", objects.town_heights).rename(tmp_path / "dsm.tif")
    town.raster("bare", objects.bare_heights).rename(tmp_path / "dtm.tif")
    objects.footprints(town).rename(tmp_path / "buildings.gpkg")
    write_features(tmp_path / "towns.gpkg", [shapely.box(6e5, NORTH - 300, 6e5 + 130, NORTH)], name=["West"])
    return tmp_path


def examples(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples(folder, page):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, text in examples(page):
        script = folder / {"sh": "example.sh", "python": "example.py", "toml": "job.toml"}[language]
        script.write_text(text)
        if language != "toml":
            line = ["sh", "-e", script] if language == "sh" else [sys.executable, script]
            done = subprocess.run(
                line, cwd=folder, capture_output=True, text=True, env=os.environ | {"PATH": path, "MPLBACKEND": "agg"}
            )
            assert done.returncode == 0, text + done.stderr


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_links(page):
    for file, heading in re.findall(r"\]\(([^)#:]+)(?:#([^)]*))?\)", page.read_text()):
        assert (page.parent / file).exists(), file
        assert not heading or heading in (
            re.sub(r"[^\w ]", "", line).strip().lower().replace(" ", "-")
            for line in (page.parent / file).read_text().splitlines()
            if line.startswith("#")
        )


@pytest.mark.slow
def test_options_combine_and_mean_the_same_everywhere(folder):
    dem = write_tiles(folder / "tiles", survey(3, -2, -39.5, shape=(150, 210))[0].values, 60)[0].parent
    options = {
        "dem_vertical": "ellipsoid",
        "reference_vertical": folder / "geoid.tif",
        "exclude": folder / "glaciers.gpkg",
        "classes": folder / "landcover.tif",
    }
    expected = demcompare.compare(dem, folder / "earlier.tif", coregister=True, exact=True, report=False, **options)
    assert (expected.correction.dx, expected.correction.dy, expected.correction.dz) == pytest.approx(
        (3, -2, 0.5), abs=0.04
    )
    flags = [word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", value)]
    done = command(
        "compare",
        dem,
        folder / "earlier.tif",
        "-o",
        folder / "out",
        *flags,
        "--coregister",
        "--exact",
        "--resume",
        "--processes",
        2,
        "--chunk",
        64,
    )
    assert done.returncode == 0, done.stderr
    assert_same(demcompare.load(folder / "out"), expected)
    keys = {"dem": dem, "reference": "earlier.tif", **options}
    (folder / "job.toml").write_text(
        "".join(f"{key} = '{value}'\n" for key, value in keys.items()) + "coregister = true\nreport = false"
    )
    assert_same(demcompare.run(folder / "job.toml"), expected)


@pytest.mark.slow
def test_the_architecture_page_adds_an_analysis_and_a_workflow(tmp_path):
    package, page = shutil.copytree(ROOT / "demcompare", tmp_path / "demcompare"), ROOT / "docs/architecture.md"
    for path, text in re.findall(r"^```py\n# (\S+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_text(text)
    (package / "workflows/extent/__init__.py").touch()
    field, export = re.findall(r"^```text\n(.*\n)```", page.read_text(), re.MULTILINE)
    listing = package / "workflows/compare/result.py"
    listed = listing.read_text().replace("    coverage:", f"{field}    coverage:")
    listing.write_text(f"from demcompare.analyses.signs import Sides, Signs\n{listed}")
    (package / "public.pyi").write_text((package / "public.pyi").read_text() + export)
    dem, reference = pair()
    write(tmp_path / "dem.tif", dem), write(tmp_path / "reference.tif", reference)
    place = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    compared = command("compare", "dem.tif", "reference.tif", "-o", "out", "--no-report", "--json", **place)
    assert json.loads(compared.stdout)["signs"] == {"below": (dem < reference).sum(), "above": (dem > reference).sum()}
    assert f"{np.isfinite(dem).sum():,} cells" in command("extent", "dem.tif", "-o", "out", **place).stdout
    code = "import demcompare; assert demcompare.extent('dem.tif').cells == demcompare.load('out').cells"
    subprocess.run([sys.executable, "-c", code], check=True, **place)
