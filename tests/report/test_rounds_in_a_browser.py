"""A delivery of real terrain through three rounds, as its reviewer and its contractor read the pages."""

import re

import numpy as np
import pandas as pd
import pytest
import rasterio
from selenium.webdriver import Keys

import demcompare
from tests.making import codes, labelled, moved, pair, write
from tests.report.test_in_a_browser import LAPTOP, PHONE, find, open_all, visit

pytestmark = pytest.mark.slow
EDGE = 120
BROKEN_NUMBERS = r"""
const walker = document.createTreeWalker(document.querySelector("main"), NodeFilter.SHOW_TEXT), broken = [];
while (walker.nextNode()) {
  for (const match of walker.currentNode.data.matchAll(/(?<!\w)-?\d[\d,]*\.\d+( m\b)?/g)) {
    const range = new Range();
    range.setStart(walker.currentNode, match.index);
    range.setEnd(walker.currentNode, match.index + match[0].length);
    if (new Set([...range.getClientRects()].map(box => Math.round(box.top))).size > 1) broken.push(match[0]);
  }
}
return broken;
"""


class Site:
    def __init__(self, data):
        with rasterio.open(next((data / "slovenia").glob("*.tif"))) as source:
            self.ground, self.crs = source.read(1)[400:760, 100:460], source.crs
            self.transform = moved(source.transform, 400, 100)

    def deliver(self, folder, z, places):
        for row, column in places:
            cells, at = z[row * EDGE :, column * EDGE :][:EDGE, :EDGE], moved(self.transform, row * EDGE, column * EDGE)
            write(folder / f"dtm_{row}_{column}.tif", cells, transform=at, crs=self.crs, nodata=-9999)
        return folder


def rows_of(browser, section):
    rows = browser.find_elements("xpath", f"//details[summary/h2='{section}']//tbody/tr")
    return [" ".join(row.text.split()) for row in rows if row.is_displayed()]


def test_three_rounds(data, browser, tmp_path):
    site, review = Site(data), tmp_path / "review.csv"
    z = site.ground.copy()
    z[50, 60], z[330, 140], z[150:180, 280:310] = z[50, 60] + 24, z[330, 140] - 9, -9999
    tiles = site.deliver(tmp_path / "lot", z, np.ndindex(3, 3))
    demcompare.accept(tiles, output=tmp_path / "1")
    visit(browser, tmp_path / "1")
    spike, void, pit = rows_of(browser, "What goes back")
    assert "x {:.2f}, y {:.2f} (EPSG:3794)".format(*site.transform * (60.5, 50.5)) in spike
    x, y = site.transform * (180.5, 170.5)
    review.write_text(
        f"id;decision;by;reason;x;y\n{void.split()[-1]};dismiss;Ann;A <b>pond</b>\n"
        f"{pit.split()[-1]};dismiss;Ann;A well\n;confirm;Ann;A culvert is cut;{x};{y}"
    )

    # The spike is mended. The pit comes in a new file, and so does a tile that nobody asked for.
    z[50, 60] = site.ground[50, 60]
    rounds = [site.deliver(tmp_path / "second", z + np.float32(0.002), [(0, 0), (2, 1), (0, 2)])]
    second = demcompare.accept(tiles, redelivered=rounds, review=review, previous=tmp_path / "1", output=tmp_path / "2")
    assert codes(second) == {"review-lapsed"}
    listed = pd.read_csv(tmp_path / "2/redeliver.csv")
    assert listed[["tile", "code"]].to_numpy().tolist() == [["dtm_1_1.tif", "reviewer"], ["dtm_2_1.tif", "spike"]]
    visit(browser, tmp_path / "2", PHONE)
    assert "dismissed 1 finding and confirmed 1" in find(browser, ".verdict").text
    assert "Dismissed by Ann: A <b>pond</b>." in rows_of(browser, "Decisions of the review")[1]
    open_all(browser)
    assert rows_of(browser, "Rounds")[2:5] == [
        "Replaced, though accepted before dtm_0_2.tif",
        "Passing, but not shown to be mended dtm_1_2.tif",
        "Mended dtm_0_0.tif",
    ]
    assert browser.execute_script(BROKEN_NUMBERS) == []

    rounds.append(site.deliver(tmp_path / "third", site.ground + np.float32(0.001), [(1, 1), (2, 1)]))
    options = {"redelivered": rounds, "review": review, "previous": tmp_path / "2", "output": tmp_path / "3"}
    third = demcompare.accept(tiles, **options)
    assert (third.since_previous.mended, third.since_previous.cleared) == (["dtm_2_1.tif"], ["dtm_1_1.tif"])
    visit(browser, tmp_path / "3")
    open_all(browser)
    again = rows_of(browser, "Notes, which reject nothing")[0]
    assert "Look at the place again" in again
    review.write_text(f"{review.read_text()}\n{again.split()[-1]};dismiss;Ann;It is back")
    assert demcompare.accept(tiles, **options).since_previous.mended == ["dtm_1_1.tif", "dtm_2_1.tif"]
    visit(browser, tmp_path / "3")
    open_all(browser)
    assert "Accepted: 9 tiles" in find(browser, ".verdict").text
    counts = [re.findall(r"\d+", row)[-3:] for row in rows_of(browser, "Rounds")[:3]]
    assert counts == [["6", "3", "0"], ["7", "2", "0"], ["9", "0", "0"]]


def test_any_checkpoint_is_found_by_its_name_and_paper_has_them_all(data, browser, tmp_path):
    site = Site(data)
    rows, columns = np.random.default_rng(0).integers(2, 358, (2, 120))
    x, y = site.transform * (columns + 0.5, rows + 0.5)
    x[7] += 1000
    table = {"name": np.arange(120).astype(str), "x": x, "y": y, "z": site.ground[rows, columns] - np.arange(120) / 100}
    tiles = site.deliver(tmp_path / "lot", site.ground, np.ndindex(3, 3))
    demcompare.points(tiles, pd.DataFrame(table), output=tmp_path)
    visit(browser, tmp_path)
    open_all(browser)
    section = "The worst checkpoints, and any by its name"
    search = browser.find_element("xpath", f"//details[summary/h2='{section}']//input")
    for name, words in (("5", "5 0.050"), ("7", "outside the DEM")):
        search.send_keys(Keys.BACKSPACE, name)
        (row,) = rows_of(browser, section)
        assert words in row
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    shown = "return [...arguments[0].parentElement.querySelectorAll('tbody tr')].filter(row => row.offsetHeight).length"
    assert browser.execute_script(shown, search) == 120


def test_long_numbers_stay_whole_and_within_their_boxes(browser, tmp_path):
    dem, reference = pair()
    demcompare.change(labelled(dem + np.float32(5000)), labelled(reference), coregister=False, output=tmp_path)
    for screen in (PHONE, LAPTOP):
        visit(browser, tmp_path, screen)
        open_all(browser)
        spilling = "return [...document.querySelectorAll('.headlines div')].filter(b => b.scrollWidth > b.clientWidth)"
        assert (browser.execute_script(BROKEN_NUMBERS), browser.execute_script(spilling)) == ([], [])
