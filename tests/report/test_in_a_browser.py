"""Reports as their readers use them, in Chromium."""

import base64
import json
import os
import re
import shutil

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import demcompare
from tests.making import NORTH, WEST, labelled
from tests.report.results import DEM, MARKUP, REFERENCE, RESULTS

pytestmark = pytest.mark.slow
PHONE, LAPTOP = (360, 740), (1280, 720)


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
        yield driver


def visit(browser, folder, screen=LAPTOP):
    size = {"width": screen[0], "height": screen[1], "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.get((folder / "report.html").as_uri())
    WebDriverWait(browser, 20, 0.05).until(lambda _: browser.execute_script("return document.body.dataset.drawn"))


def find(browser, selector):
    return browser.find_element("css selector", selector)


def settle(browser):
    browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")


def open_all(browser):
    browser.execute_script("document.querySelectorAll('details').forEach(each => each.open = true)")
    settle(browser)


def view_of(browser):
    """The centre, and the zoom."""
    settle(browser)
    return [float(each) for each in find(browser, "#map canvas").get_attribute("data-view").split()]


COLOURS = """
return [...document.querySelectorAll(".frame canvas, figure > canvas")].map(canvas =>
  new Set(new Uint32Array(canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer)).size)
"""


@pytest.mark.parametrize("name", RESULTS)
def test_every_page_on_a_phone(made, browser, name):
    page = made(name) / "report.html"
    browser.get_log("performance")
    visit(browser, page.parent, PHONE)
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [each["params"]["request"]["url"] for each in events if each["method"] == "Network.requestWillBeSent"]
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [page.as_uri()]
    assert browser.execute_script("return document.documentElement.scrollHeight") <= 6 * PHONE[1]
    open_all(browser)
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= PHONE[0]
    clipped = "return [...document.querySelectorAll('.scroll')].filter(each => each.scrollWidth > each.clientWidth + 1)"
    assert browser.execute_script(clipped) == []
    colours = browser.execute_script(COLOURS)
    assert len(colours) > 1
    assert all(count > 3 for count in colours)
    assert browser.execute_script("return document.querySelectorAll('b, [onerror], img:not(figure img)').length") == 0
    assert not re.search(r"\b(nan|NaN|None|undefined|inf)\b", find(browser, "main").text)


def test_the_first_screen_is_for_whoever_signs(made, browser):
    visit(browser, made("delivery"))
    verdict, findings, canvas = (find(browser, each) for each in (".verdict", ".findings", "#map canvas"))
    assert all(each.rect["y"] + each.rect["height"] <= LAPTOP[1] for each in (verdict, findings, canvas))
    assert canvas.rect["width"] > 600
    assert 3 <= len(findings.text.splitlines()) <= 5
    assert "tile_0_2.tif: holes with no heights" in verdict.text
    assert '<img src=x onerror="alert(1)">.tif: a step at its edge' in verdict.text


def test_a_click_gives_the_figures_there(browser, tmp_path):
    dem = DEM + np.float32(48)
    dem[70:80, 100:110] = REFERENCE[70:80, 100:110] + 60.5
    demcompare.compare(labelled(dem), labelled(REFERENCE), output=tmp_path)
    visit(browser, tmp_path)
    ActionChains(browser).move_to_element_with_offset(find(browser, "#map canvas"), 3, 3).click().perform()
    said = find(browser, ".facts").text
    x, y = map(float, re.search(r"At (.*), (.*)", said).groups())
    square = demcompare.load(tmp_path).accuracy_map().sel(x=x, y=y, method="nearest")
    assert (x, y) == pytest.approx((WEST + 210, NORTH - 150), abs=5)
    assert "Height differences: 60.5 m" in said
    assert f"Errors in the square: {int(square.n)}" in said
    assert f"Median by square: {float(square['median']):.3g} m" in said
    # The wild patch does not set the colours.
    Select(find(browser, "#map select")).select_by_visible_text("NMAD by square")
    assert float(re.search(r"\u2265 (\S+) m", find(browser, ".key").text)[1]) < 0.6


def test_the_map_by_mouse_and_by_keyboard(made, browser):
    visit(browser, made("points"))
    canvas, (x, y, zoom) = find(browser, "#map canvas"), view_of(browser)
    ActionChains(browser).drag_and_drop_by_offset(canvas, 60, 0).perform()
    assert (view_of(browser)[0] < x, view_of(browser)[1:], zoom) == (True, [pytest.approx(y), 1], 1)
    canvas.send_keys(Keys.HOME, "+", Keys.ARROW_UP, Keys.ENTER)
    assert (view_of(browser)[1] > y, view_of(browser)[2]) == (True, 2)
    assert "At " in find(browser, ".facts").text
    canvas.send_keys(Keys.ESCAPE)
    assert find(browser, ".facts").text == ""


@pytest.mark.parametrize(("name", "words"), [("points", MARKUP), ("change", MARKUP), ("delivery", "Verdict: rejected")])
def test_a_row_leads_to_its_place(made, browser, name, words):
    visit(browser, made(name))
    open_all(browser)
    link = find(browser, "tr .place")
    west, south, east, north = map(float, link.get_attribute("data-place").split())
    link.click()
    said = find(browser, ".facts").text
    assert words in said
    assert f"At {(west + east) / 2:.1f}, {(south + north) / 2:.1f}" in said
    assert west - 500 < view_of(browser)[0] < east + 500


def test_tables_sort_and_filter(made, browser):
    visit(browser, made("points"))
    open_all(browser)
    table = browser.find_element("xpath", "//details[contains(summary, 'worst checkpoints')]")

    def errors():
        return [
            float(cell.text) for cell in table.find_elements("css selector", "td:nth-child(2)") if cell.is_displayed()
        ]

    worst = [each.dh for each in demcompare.load(made("points")).worst_points]
    assert errors() == pytest.approx(worst[:12], abs=1e-3)
    find(table, ".more").click()
    find(table, "thead th:nth-child(2) button").send_keys(Keys.ENTER)
    assert errors() == pytest.approx(sorted(worst), abs=1e-3)
    find(table, "input").send_keys(f"{worst[0]:.3f}"[:5], " onerror")
    assert worst[0] == pytest.approx(errors()[0], abs=0.02)
    assert len(errors()) < 5


def test_it_prints_with_every_section_open(made, browser):
    visit(browser, made("full"))
    pdf = base64.b64decode(browser.execute_cdp_cmd("Page.printToPDF", {})["data"])
    assert len(re.findall(rb"/Type /Page\b", pdf)) >= 8
    assert browser.find_elements("css selector", "details[open]") == []
