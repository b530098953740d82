"""The viewer as a reviewer uses it: in Chromium, on real terrain."""

import re
import shutil
from urllib.parse import unquote

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import demcompare
from benchmarks.grounds import Ground
from demcompare.viewer import reviewing
from demcompare.workflows.accept import run as accept_run
from tests.deliveries import Delivery, only
from tests.report.results import MARKUP
from tests.report.test_in_a_browser import PHONE, find, open_page, settle, view_of, visit
from tests.viewer.serving import serving

pytestmark = pytest.mark.slow
SPIKE, CULVERT = (130, 207), (40, 60)
NAME = '<img src=x onerror="alert(1)">.tif'
COLOUR = """
const [canvas, right] = arguments;
return [...canvas.getContext("2d").getImageData(canvas.width / 2 + right, canvas.height / 2, 1, 1).data].slice(0, 3);
"""


@pytest.fixture(scope="module")
def ground(data):
    return Ground.named("Slovenia, 1 m lidar", data).cut(400, 100, 360, 360)


@pytest.fixture(scope="module")
def inspected(ground, tmp_path_factory):
    """Nine tiles, of which one has a spike of 24 m and an awkward name."""
    root, z = tmp_path_factory.mktemp("inspected"), ground.z.copy()
    z[SPIKE] += 24
    tiles = ground.with_heights(z).deliver(root / "tiles", 120)
    (tiles / "tile_1_1.tif").rename(tiles / NAME)
    older = ground.with_heights(ground.z + np.random.default_rng(0).normal(0, 0.05, z.shape))
    demcompare.accept(tiles, reference=older.write(root / "older.tif"), output=root / "out")
    return root


def centre(ground, cell):
    return ground.transform * (cell[1] + 0.5, cell[0] + 0.5)


def press(browser, *keys):
    ActionChains(browser).send_keys(*keys).perform()


def once_it_says(browser, selector, words):
    WebDriverWait(browser, 60, 0.05).until(lambda _: words in find(browser, selector).text)
    return find(browser, selector).text


def colour(browser, right=0):
    """So many pixels from the middle of the map, once every cell is drawn."""
    settle(browser)
    once_it_says(browser, ".remark", "Every cell is drawn")
    return np.array(browser.execute_script(COLOUR, find(browser, "#map canvas"), right))


def test_from_a_finding_to_its_very_cell(browser, ground, inspected):
    with serving(inspected / "out") as client:
        open_page(browser, client.address)
        once_it_says(browser, "#review", "1 undecided")
        press(browser, "n")
        said, (x, y) = once_it_says(browser, ".facts", "dh:"), centre(ground, SPIKE)
        assert f"Delivery: {round(ground.z[SPIKE] + 24, 2):g} m" in said
        assert float(re.search(r"dh: (\S+) m", said)[1]) == pytest.approx(24, abs=0.2)
        assert view_of(browser)[:2] == pytest.approx([x, y], abs=0.01)
        cell = find(browser, "#map canvas").size["height"] / 21
        press(browser, "o")
        # The light comes from the north-west.
        assert colour(browser, -cell).sum() > colour(browser, cell).sum() + 200
        Select(find(browser, "#map select")).select_by_visible_text("Height differences")
        red, _, blue = colour(browser)
        assert (red > 2 * blue, colour(browser, 2 * cell).min() > 80) == (True, True)
        find(browser, "#map canvas").send_keys(Keys.SHIFT, Keys.ARROW_RIGHT, Keys.NULL, Keys.ENTER)
        said = once_it_says(browser, ".facts", "dh:")
        assert f"Delivery: {round(ground.z[SPIKE[0], SPIKE[1] + 1], 2):g} m" in said
        WebDriverWait(browser, 10, 0.05).until(lambda _: f"#{x + 1:.10g}," in browser.current_url)
        browser.refresh()
        once_it_says(browser, ".remark", "Every cell is drawn")
        assert view_of(browser)[:2] == pytest.approx([x + 1, y], abs=0.01)
        assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_one_finding_is_dismissed_and_one_added_and_both_are_in_the_next_verdict(browser, ground, inspected, tmp_path):
    out = shutil.copytree(inspected / "out", tmp_path / "out")
    with serving(out) as client:
        open_page(browser, client.address)
        once_it_says(browser, "#review", "1 undecided")
        press(browser, "n", "c", "u")
        once_it_says(browser, ".saved", "undone")
        press(browser, "d", "r", MARKUP, Keys.ENTER)
        assert NAME in once_it_says(browser, "#review .finding", MARKUP)
        press(browser, "g", "{} {}".format(*centre(ground, CULVERT)), Keys.ENTER, "a", "A culvert", Keys.ENTER)
        once_it_says(browser, "#review .finding", "A culvert")
        assert "1 dismissed, 1 confirmed, 0 undecided" in find(browser, "#review").text
        assert browser.execute_script("return document.querySelectorAll('[onerror]').length") == 0
    # Nothing is shown as saved that is not.
    press(browser, "d")
    once_it_says(browser, ".saved", "Not saved")
    assert "Confirmed" in find(browser, "#review .finding").text
    again = demcompare.accept(inspected / "tiles", review=out / "review.csv", previous=out, output=tmp_path / "again")
    assert (only(again, "spike").review.reason, only(again, "reviewer").place) == (MARKUP, centre(ground, CULVERT))
    visit(browser, tmp_path / "again")
    verdict = find(browser, ".verdict").text
    assert "tile_0_0.tif: found by the reviewer" in verdict
    assert (f"{NAME}: spikes" in verdict, bool(re.search("dismissed 1|1 dismissed", verdict))) == (False, True)


def test_the_findings_beyond_those_of_the_metrics_are_stepped_through(browser, tmp_path, monkeypatch):
    for module in (accept_run, reviewing):
        monkeypatch.setattr(module, "MOST_LISTED", 1)
    tiles = Delivery(tmp_path, (1, 3))
    tiles.z[20, 30::64] += [21, 22, 23]
    tiles.lift(0, (0, 0), (0, 1), (0, 2))
    tiles.accept(output=tmp_path / "out")
    with serving(tmp_path / "out") as client:
        open_page(browser, client.address)
        once_it_says(browser, "#review", "2 more follow")
        for column in range(3):
            press(browser, "n")
            once_it_says(browser, "#review .finding", f"tile_0_{column}.tif")
        press(browser, "d")
        once_it_says(browser, "#review", "1 dismissed")
    assert tiles.accept(review=tmp_path / "out/review.csv").redeliver == ["tile_0_0.tif", "tile_0_1.tif"]


def test_a_review_on_a_phone(browser, inspected, tmp_path):
    with serving(shutil.copytree(inspected / "out", tmp_path / "out")) as client:
        open_page(browser, client.address, PHONE)
        once_it_says(browser, "#review", "1 undecided")
        for key in "nd":
            assert find(browser, f"button[name={key}]").rect["y"] < PHONE[1] - 40
            find(browser, f"button[name={key}]").click()
        once_it_says(browser, ".saved", "Saved")
        once_it_says(browser, ".facts", "dh:")
        assert browser.execute_script("return [scrollY, document.documentElement.scrollWidth <= innerWidth]") == [0, 1]


def test_a_profile_and_a_swipe_across_a_quarry(browser, ground, tmp_path):
    rows, columns = np.indices(ground.z.shape)
    depth = 6 * np.clip(np.ceil((45 - np.hypot(rows - 180, columns - 180)) / 12), 0, 3)
    noise = np.random.default_rng(0).normal(0, 0.03, depth.shape)
    later = ground.with_heights(ground.z - depth + noise + 2).write(tmp_path / "later.tif")
    demcompare.change(later, ground.write(tmp_path / "earlier.tif"), output=tmp_path / "out")
    with serving(tmp_path / "out") as client:
        open_page(browser, client.address)
        once_it_says(browser, ".remark", "Every cell is drawn")
        press(browser, "l")
        for column in (100, 260):
            press(browser, "g", "{} {}".format(*centre(ground, (180, column))), Keys.ENTER, Keys.ENTER)
        said = once_it_says(browser, ".profile", "dh:")
        figures = [float(figure) for figure in re.findall(r"(\S+) m", find(browser, ".reading").text)]
        # The 2 m that the run removed are gone here too.
        assert figures == pytest.approx([80, ground.z[180, 180] - 18, ground.z[180, 180], -18], abs=0.15), said
        find(browser, ".profile .chart").send_keys(Keys.SHIFT, *[Keys.ARROW_LEFT] * 4)
        assert float(re.search(r"dh: (\S+) m", find(browser, ".reading").text)[1]) == pytest.approx(-6, abs=0.15)
        text = unquote(find(browser, ".profile a").get_attribute("href")).partition(",")[2]
        table = np.genfromtxt(text.replace('"', "").splitlines(), delimiter=",", names=True)
        np.testing.assert_allclose(table["dh"], -depth[180, 100:261], atol=0.15)
        press(browser, "l", "s")
        browser.execute_script("location.hash = arguments[0]", "{},{},0.25".format(*centre(ground, (180, 180))))
        # The quarry's western wall lies in shadow, in the later model alone.
        wall, slider = -4 * 32.5, find(browser, ".swipe")
        shaded = colour(browser, wall).sum()
        slider.send_keys(Keys.HOME)
        assert colour(browser, wall).sum() > shaded + 200
