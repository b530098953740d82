"""What a page says, and the figures as functions."""

import datetime
import hashlib
import html
import re
import shlex
import shutil
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
from matplotlib.axes import Axes

import demcompare
import demcompare.plots  # fills FIGURES, whichever tests ran before
from demcompare.assessment.rules import rule_in_words
from demcompare.report.figures import FIGURES
from tests import plain
from tests.making import CRS, centres, command, labelled, write
from tests.report.results import DEM, MARKUP, REFERENCE

mpl.use("agg")


def text_of(folder):
    page = re.sub(r"(?s)<(script|style).*?</\1>", "", (folder / "report.html").read_text())
    return html.unescape(re.sub(r"<[^>]*>", "", page))


def test_the_page_opens_with_the_verdict_and_keeps_markup_as_text(made):
    page, text = (made("full") / "report.html").read_text(), text_of(made("full"))
    verdict = "Not met: the RMSE must be under 0.01 m. Found: 0."
    order = [
        text.index(each)
        for each in (MARKUP, str(datetime.date.today()), verdict, "After the correction", "Findings", "Q-Q")
    ]
    assert order == sorted(order)
    assert (MARKUP in page, "<b>dem" in page, page.count("</script>"), "rmse<" in text.partition("The command")[0]) == (
        False,
        False,
        2,
        False,
    )
    assert not re.search(r"\b(nan|None|inf)\b", text)
    assert hashlib.sha256((made("full") / "metrics.json").read_bytes()).hexdigest() in text
    assert text.count("NMAD the typical scatter") == 1
    assert text.index("NMAD the typical scatter") < text.index("Histogram and models")


@pytest.mark.parametrize(
    ("rule", "value", "words"),
    [
        ("rmse<=0.10", 0.100004, ("The RMSE must be at most 0.1 m", "0.100004 m")),
        ("coverage>=0.995", 0.9515, ("The coverage must be at least 99.5%", "95.15%")),
        ("class[*].le95<0.3", 0.5, ("The LE95 must be under 0.3 m in every class", "0.5 m at worst")),
        (
            "slope[20:].abs(median)<=1",
            None,
            ("The size of the median error must be at most 1 m on slopes from 20%", ""),
        ),
        ("checkpoints.n>20", 7, ("The number of errors at the checkpoints must be over 20", "7")),
    ],
)
def test_rules_in_words(rule, value, words):
    assert rule_in_words(rule, value) == words


def test_the_command_repeats_the_run_and_no_path_is_local(tmp_path):
    home = tmp_path / "my secret folder"
    dem, reference = (
        write(home / year / "dem.tif", z, crs=None) for year, z in (("2025", DEM + 48), ("2020", REFERENCE))
    )
    canopy = write(home / "canopy.tif", REFERENCE - 800, crs=None)
    options = {"dem_crs": CRS, "reference_crs": CRS, "dem_nodata": -99, "exact": False, "require": "rmse<1"}
    result = demcompare.compare(
        dem, reference, by=(canopy, [-5, 5]), quantiles=[0.1, 0.9], output=home / "a", **options
    )
    text = text_of(home / "a")
    assert any(str(home) in each.message for each in result.warnings)
    assert not re.search(r"secret|pytest-", text)
    words = shlex.split(re.search(r"^ *demcompare (compare .*)", text, re.MULTILINE)[1])
    assert command(*words, cwd=home).returncode == 3
    again = demcompare.load(home / "out")
    assert (again.overall, again.by, again.quantiles) == (result.overall, result.by, result.quantiles)


def test_the_page_loads_no_matplotlib(tmp_path):
    paths = [str(write(tmp_path / name, z)) for name, z in (("a.tif", DEM), ("b.tif", REFERENCE))]
    code = f"import demcompare, sys; demcompare.compare(*{paths}, output='out'); assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    demcompare.redraw(tmp_path / "out", title="Lot 7")
    assert "<h1>Lot 7</h1>" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("name", ["full", "delivery", "change", "rank", "stored horizontal", "plan", "ground"])
@pytest.mark.slow
def test_every_figure_as_a_file(made, tmp_path, name):
    demcompare.load(made(name)).save(tmp_path)
    demcompare.redraw(tmp_path, figures="svg")
    charts = (tmp_path / "report.html").read_text().count('class="chart"')
    assert len(list((tmp_path / "figures").iterdir())) > charts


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
    stored = pyogrio.read_dataframe(tmp_path / "worst_areas.gpkg")
    assert (len(stored), stored.geometry[0].bounds) == (20, tuple(worst.bounds))


def test_tables_notebooks_and_plot_functions(made):
    from matplotlib import pyplot

    result = demcompare.load(made("full"))
    assert result.tables()["slope_classes"].nmad.tolist() == pytest.approx(
        [np.nan if each.nmad is None else each.nmad for each in result.slope.classes], nan_ok=True
    )
    assert pd.read_csv(made("full") / "tables/classes.csv").value[0] == MARKUP
    assert "nmad" in result._repr_html_()
    assert {plot.name for plot in FIGURES} == set(demcompare.plots.__all__)
    own = pyplot.subplots()[1]
    assert demcompare.plots.trend(result, own, axis="Z") is own
    assert own.get_xlabel().startswith("Height")
    assert isinstance(demcompare.plots.aspect(result), Axes)
    pyplot.close("all")


def test_the_command_of_a_stored_result_has_no_option_that_came_later(made):
    assert "()" not in re.search("<pre>(.*)</pre>", (made("stored compare") / "report.html").read_text())[1]
