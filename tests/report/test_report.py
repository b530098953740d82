"""Reports, in a real browser where there is one."""

import html
import json
import os
import re
import shutil

import matplotlib as mpl
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
from matplotlib.axes import Axes
from rasterio import Affine

import demcompare
from demcompare.report.plotting import PLOTS
from tests import plain
from tests.deliveries import Delivery
from tests.making import CRS, NORTH, WEST, centres, command, labelled, pair, write, write_features
from tests.workflows.test_points import X, Y, Z

mpl.use("agg")
DEM, REFERENCE = pair()
MARKUP = '<img src=x onerror="alert(1)">$\\bad{$'


def full(folder):
    classes = write_features(folder / "c.gpkg", [shapely.box(WEST, NORTH - 200, WEST + 200, NORTH)], cover=[MARKUP])
    dem = write(folder / "<b>dem&.tif", DEM)
    views = {
        "window": (WEST, NORTH - 100, WEST + 100, NORTH),
        "profile": f"{WEST + 9},{NORTH - 9},{WEST + 400},{NORTH - 250}",
    }
    options = {
        "coregister": True,
        "shift_field": 200,
        "find_gross_errors": "3rmse",
        "require": "rmse<0.01",
        "tables": True,
    }
    return demcompare.compare(dem, labelled(REFERENCE), output=folder, classes=classes, **views, **options)


def sparse(folder):
    for index, (east, south) in enumerate([(0, 0), (90_000, 20_000), (40_000, 70_000)]):
        for name, z in (("a", DEM), ("b", REFERENCE)):
            write(folder / f"{name}/{index}.tif", z, Affine(2, 0, WEST + east, 0, -2, NORTH - south))
    return demcompare.compare(folder / "a", folder / "b", output=folder)


def points(folder, count):
    table = pd.DataFrame({"name": MARKUP, "x": X, "y": Y, "z": Z, "cover": MARKUP})[:count]
    return demcompare.points(labelled(REFERENCE), table, class_field="cover", sigma_spec=0.4, output=folder)


def delivery(folder):
    tiles = Delivery(folder, (3, 3))
    tiles.lift(0.5, (1, 1))
    tiles.path(1, 1).rename(tiles.folder / '<img src=x onerror="alert(1)">.tif')
    tiles.put(0, 2, np.where(np.eye(64), np.nan, tiles.cells(0, 2)))
    return tiles.accept(reference=tiles.reference(), tolerance=0.2, area=tiles.area(), output=folder, report=True)


RESULTS = {
    "delivery": delivery,
    "full": full,
    "identical": lambda at: demcompare.compare(labelled(DEM), labelled(DEM), output=at),
    "whole metres": lambda at: demcompare.compare(labelled(DEM.round()), labelled(REFERENCE.round()), output=at),
    "one row": lambda at: demcompare.compare(*map(labelled, pair((1, 3000), voids=False)), output=at),
    "one cell": lambda at: demcompare.compare(*map(labelled, pair((1, 1), voids=False)), output=at),
    "sparse": sparse,
    "points": lambda at: points(at, 80),
    "five points": lambda at: points(at, 5),
    "plan": lambda at: demcompare.plan(sigma_spec=0.1, sigma_expected=0.075, dem=labelled(DEM), output=at),
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folders = {}

    def make(name):
        if name not in folders:
            folders[name] = tmp_path_factory.mktemp("report")
            RESULTS[name](folders[name])
        return folders[name]

    return make


@pytest.fixture(scope="module")
def browser():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not installed")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    quiet = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
        "disable-sync"
    )
    for flag in quiet.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        yield driver


INK = """
return [...document.querySelectorAll("figure")].map(figure => {
  const image = figure.querySelector("img"), canvas = new OffscreenCanvas(260, 195).getContext("2d");
  canvas.drawImage(image, 0, 0, 260, 195);
  return [canvas.getImageData(0, 0, 260, 195).data.filter(value => value < 230).length, figure.innerText.length];
})
"""


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.slow
def test_in_a_browser(made, browser, name):
    page = made(name) / "report.html"
    browser.get_log("performance")
    browser.get(page.as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [each["params"]["request"]["url"] for each in events if each["method"] == "Network.requestWillBeSent"]
    assert [url for url in requests if not url.startswith("data:")] == [page.as_uri()]
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    figures = browser.execute_script(INK)
    assert figures
    assert all(ink > 1500 and caption > 40 for ink, caption in figures)
    assert browser.execute_script("return document.querySelectorAll('b, script, img:not(figure img)').length") == 0
    assert page.stat().st_size < 15e6


def test_the_page_opens_with_the_verdict_and_keeps_markup_as_text(made):
    page = (made("full") / "report.html").read_text()
    order = [page.index(text) for text in ("Not accepted", "95%:", "minus the reference", "Findings", "<figure>")]
    assert order == sorted(order)
    assert (MARKUP in page, MARKUP in html.unescape(page), "<b>dem" in page) == (False, True, False)
    assert not re.search(r"\b(nan|None|inf)\b", re.sub(r'base64,[^"]*', "", page))


def test_the_report_is_drawn_again_from_the_folder_alone(made, tmp_path):
    demcompare.load(made("points")).save(tmp_path)
    assert command("report", tmp_path, "--figures", "png").returncode == 0
    assert (tmp_path / "report.html").read_text() == (made("points") / "report.html").read_text()
    assert (tmp_path / "figures/residual_map.png").read_bytes().startswith(b"\x89PNG")


def test_no_report_skips_the_maps_and_leaves_none_from_before(made, tmp_path):
    shutil.copytree(made("whole metres"), tmp_path, dirs_exist_ok=True)
    result = demcompare.compare(labelled(DEM), labelled(REFERENCE), output=tmp_path, report=False)
    assert [each.name for each in tmp_path.iterdir()] == ["metrics.json"]
    demcompare.redraw(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert ("Q-Q plot" in page, "Height differences" in page) == (True, False)
    with pytest.raises(demcompare.InputError, match="no data"):
        demcompare.plots.dh_map(result)


def test_the_accuracy_map(tmp_path):
    dem = DEM.copy()
    dem[96:108, 48:60] += 9
    results = [demcompare.compare(labelled(dem), labelled(REFERENCE), chunk=chunk) for chunk in (64, 101)]
    maps = []
    for result in results:
        result.save(tmp_path)
        with rasterio.open(tmp_path / "accuracy_map.tif") as raster:
            assert (raster.descriptions, raster.crs) == (("n", "median", "nmad", "le95", "gross_fraction"), CRS)
            maps.append(raster.read())
    np.testing.assert_array_equal(*maps)
    dh = dem.astype(float) - REFERENCE
    for row, column in ((0, 0), (8, 4), (5, 5), (12, 17)):
        cells = dh[12 * row : 12 * row + 12, 12 * column : 12 * column + 12]
        expected = plain.statistics(cells)
        gross = (np.abs(cells) > 3 * results[0].overall.rmse).sum() / expected["n"]
        assert maps[0][[0, 1, 2, 4], row, column] == pytest.approx(
            [expected["n"], expected["median"], expected["nmad"], gross], abs=0.06
        )
        assert np.nanquantile(np.abs(cells), 0.9) <= maps[0][3, row, column] <= np.nanmax(np.abs(cells)) * 1.07
    worst, (x, y) = results[0].worst_areas[0], centres(DEM.shape)
    assert (worst.x, worst.y) == (x[96:108, 48:60].mean(), y[96:108, 48:60].mean())
    assert pyogrio.read_info(tmp_path / "worst_areas.gpkg")["features"] == 20


def test_tables_notebooks_and_plot_functions(made):
    from matplotlib import pyplot

    result = demcompare.load(made("full"))
    assert result.tables()["slope_classes"].nmad.tolist() == pytest.approx(
        [np.nan if each.nmad is None else each.nmad for each in result.slope.classes], nan_ok=True
    )
    assert pd.read_csv(made("full") / "tables/classes.csv").value[0] == MARKUP
    assert "nmad" in result._repr_html_()
    assert {plot.name for plot in PLOTS} == set(demcompare.plots.__all__)
    own = pyplot.subplots()[1]
    assert demcompare.plots.trend(result, own, axis="Z") is own
    assert own.get_xlabel().startswith("Height")
    assert isinstance(demcompare.plots.aspect(result), Axes)
    pyplot.close("all")
