"""Reports as their readers use them, in Chromium."""

import base64
import json
import re

import geopandas as gpd
import numpy as np
import pytest
import shapely
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import demcompare
from benchmarks.browser import resize
from tests.deliveries import Delivery
from tests.making import CRS, NORTH, WEST, labelled, pair
from tests.report.results import DEM, MARKUP, REFERENCE, RESULTS, box

pytestmark = pytest.mark.slow
PHONE, LAPTOP = (360, 740), (1280, 720)


def visit(browser, folder, screen=LAPTOP):
    open_page(browser, (folder / "report.html").as_uri(), screen)


def open_page(browser, address, screen=LAPTOP):
    resize(browser, screen)
    browser.get(address)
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


def follow(browser, name):
    """Clicks the first link of that name in a table, and gives it."""
    open_all(browser)
    link = next(link for link in browser.find_elements("css selector", "tr .place") if link.text == name)
    link.click()
    settle(browser)
    return link


COLOUR_AT = """
const [x, y, zoom] = arguments[0].dataset.view.split(" ").map(Number), { width, height } = arguments[0];
const scale = zoom * 0.96 * Math.min(width / arguments[3], height / arguments[4]);
const pixel = [width / 2 + scale * (arguments[1] - x), height / 2 - scale * (arguments[2] - y)];
return [...arguments[0].getContext("2d").getImageData(...pixel, 1, 1).data].slice(0, 3);
"""


def colour_at(browser, x, y, size):
    """Of a map that spans `size` metres east and north."""
    settle(browser)
    return np.array(browser.execute_script(COLOUR_AT, find(browser, "#map canvas"), x, y, *size))


def test_a_spike_between_the_samples_is_drawn_and_no_neighbour_answers_for_a_cell(browser, tmp_path):
    tiles = Delivery(tmp_path, (2, 2), edge=300)
    tiles.z[100, 140] += 24
    tiles.put(0, 0)
    tiles.accept(reference=tiles.reference(), output=tmp_path, report=True)
    visit(browser, tmp_path)
    follow(browser, "tile_0_0.tif")
    canvas, x, y = find(browser, "#map canvas"), WEST + 281, NORTH - 201
    canvas.send_keys("+", "+", Keys.ENTER)
    said = find(browser, ".facts").text
    assert f"Height: {tiles.z[100, 140]:g} m" in said
    assert f"At {x:.1f}, {y:.1f}" in said
    assert "Height differences:" not in said
    assert colour_at(browser, x, y, (1224, 1224)).sum() > colour_at(browser, x + 8, y, (1224, 1224)).sum() + 150
    # The overview has every second cell, from the second on. Without the close-ups it is all that the page has.
    stored = demcompare.load(tmp_path)._drawing
    stored.arrays = {name: values for name, values in stored.arrays.items() if "window" not in name}
    stored.write(tmp_path / "drawing.npz")
    demcompare.redraw(tmp_path)
    visit(browser, tmp_path)
    for (row, column), is_sampled in {(451, 21): True, (450, 21): False, (451, 20): False}.items():
        place = f"{WEST + 2 * column + 1} {NORTH - 2 * row - 1} " * 2
        link = find(browser, ".verdict .place")
        browser.execute_script("arguments[0].dataset.place = arguments[1]", link, place.strip())
        link.click()
        own = re.search(r"Height differences(, 2 m away)?: (\S+) m", find(browser, ".facts").text)
        assert float(own[2]) == pytest.approx((tiles.z - tiles.truth)[451, 21], abs=1e-3)
        assert (own[1] is None) == is_sampled


def test_a_rejected_tile_opens_though_its_fault_lies_on_its_edge_and_there_is_a_way_back(browser, tmp_path):
    tiles = Delivery(tmp_path, (3, 5))
    lifted = tiles.lift(0.5, (0, 0), (2, 4), (1, 2))
    tiles.accept(output=tmp_path, report=True)
    visit(browser, tmp_path, PHONE)
    for name in lifted:
        link = follow(browser, name)
        said = find(browser, ".facts").text
        assert re.findall(r"Tile: (.*)\nVerdict: (.*)", said) == [(name, "rejected")]
        find(browser, "#map canvas").send_keys("+", Keys.ENTER)
        assert find(browser, ".facts").text == said
        find(browser, ".back").click()
        assert browser.switch_to.active_element == link
        assert 0 < browser.execute_script("return arguments[0].getBoundingClientRect().top", link) < PHONE[1]


def test_a_ring_and_a_bend_open_as_themselves(browser, tmp_path):
    shapes = {"ring": box(20, 20, 100) - box(35, 35, 70), "core": box(40, 40, 60)}
    shapes |= {"bend": box(200, 100, 100) - box(220, 100, 80), "nook": box(225, 100, 75)}
    zones = gpd.GeoDataFrame({"name": [*shapes]}, geometry=[*shapes.values()], crs=CRS)
    demcompare.change(labelled(DEM), labelled(REFERENCE), zones=zones, zone_field="name", output=tmp_path)
    visit(browser, tmp_path)
    for name, shape in shapes.items():
        follow(browser, name)
        said = find(browser, ".facts").text
        assert re.findall(r"Zone: (.*)", said) == [name]
        assert shape.contains(shapely.Point(*map(float, re.search(r"At (.*), (.*)", said).groups())))


def test_masked_ground_differs_from_no_error(browser, tmp_path):
    reference = pair(voids=False)[1]
    dem = reference + np.float32(0.5) * (np.arange(reference.shape[1]) > 150)
    mask = gpd.GeoDataFrame(geometry=[box(20, 20, 80)], crs=CRS)
    demcompare.compare(labelled(dem), labelled(reference), exclude=mask, output=tmp_path)
    visit(browser, tmp_path)
    size = [2 * edge for edge in reference.shape[::-1]]
    masked, exact = (colour_at(browser, WEST + east, NORTH - 60, size) for east in (90, 110))
    assert (exact - masked).min() > 50
    assert "masked or void" in find(browser, ".key").text


def test_print_has_the_whole_map_whatever_the_zoom(made, browser):
    visit(browser, made("delivery"))
    pictures = []
    for _ in range(2):
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        shown = [canvas for canvas in browser.find_elements("css selector", "#map canvas") if canvas.is_displayed()]
        pictures.append([browser.execute_script("return arguments[0].toDataURL()", canvas) for canvas in shown])
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        follow(browser, "tile_0_2.tif")
    assert pictures[0] == pictures[1] != []


def test_tables_sort_and_filter(made, browser):
    visit(browser, made("points"))
    open_all(browser)
    table = browser.find_element("xpath", "//details[contains(summary, 'worst checkpoints')]")

    def errors():
        return [float(text) for cell in table.find_elements("css selector", "td:nth-child(2)") if (text := cell.text)]

    worst = [each.dh for each in demcompare.load(made("points")).worst_points]
    assert errors() == pytest.approx(worst[:12], abs=1e-3)
    find(table, ".more").click()
    find(table, "thead th:nth-child(2) button").send_keys(Keys.ENTER)
    residuals = demcompare.load(made("points")).to_geopandas("residuals")
    assert errors() == pytest.approx(sorted(residuals.dh.dropna()), abs=1e-3)
    find(table, "input").send_keys(f"{worst[0]:.3f}"[:5], " onerror")
    assert worst[0] == pytest.approx(errors()[0], abs=0.02)
    assert len(errors()) < 5


def test_it_prints_with_every_section_open(made, browser):
    visit(browser, made("full"))
    pdf = base64.b64decode(browser.execute_cdp_cmd("Page.printToPDF", {})["data"])
    assert len(re.findall(rb"/Type /Page\b", pdf)) >= 8
    assert browser.find_elements("css selector", "details[open]") == []
