"""`view`: what a screen of the map costs its server at each zoom, against only decoding the cells under it."""

from __future__ import annotations

import contextlib
import itertools
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import psutil
import rasterio
from selenium.webdriver import Chrome
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from benchmarks import datasets, deliveries
from benchmarks.browser import chromium, resize
from benchmarks.cases import Rows
from benchmarks.datasets import Data
from benchmarks.processes import ROOT, product, run
from demcompare.geo.window import Window

_SCREEN = (1920, 1080)
_CELLS_TO_A_PIXEL = (1 / 30, 1 / 8, 1 / 3, 1, 1.5, 2, 3, 4, 8, 16)
_MOST_DECODED = 16_000_000
_DRAWN = """
const [hash, done] = arguments, canvas = document.querySelector("#map canvas");
const frames = then => requestAnimationFrame(() => requestAnimationFrame(then));
const wait = () => (canvas.dataset.cells === "coming" ? setTimeout(wait, 20) : done(canvas.dataset.cells));
addEventListener("hashchange", () => frames(wait), { once: true });
location.hash = hash;
"""


@contextlib.contextmanager
def _viewing(browser: Chrome, folder: str, layer: str) -> Iterator[tuple[psutil.Process, float]]:
    """The server, and the seconds from its start until the page could show any cell."""
    line, start = [sys.executable, "-m", "demcompare", "view", folder, "--no-browser"], time.perf_counter()
    with psutil.Popen(line, stdout=subprocess.PIPE, text=True, cwd=ROOT) as server:
        try:
            browser.get(server.stdout.readline().split()[-1])
            WebDriverWait(browser, 300, 0.05).until(lambda _: browser.find_element("name", "s").is_displayed())
            seconds = time.perf_counter() - start
            Select(browser.find_element("css selector", "#map select")).select_by_visible_text(layer)
            yield server, seconds
        finally:
            server.kill()


def _peak_bytes(process: psutil.Process) -> int:
    """Since it started. Only Linux tells."""
    if sys.platform != "linux":
        return process.memory_info().rss
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0])


def _decode(files: Sequence[tuple[Path, Window]], window: Window) -> float:
    """The processor's seconds for these cells of the files, each of which comes with its place."""
    under = [(path, common.within(place)) for path, place in files if (common := place.clipped(window)).cells]
    start = time.process_time()
    with rasterio.Env(GDAL_CACHEMAX=16 << 20):
        for path, cells in under:
            with rasterio.open(path) as raster:
                raster.read(1, window=tuple((part.start, part.stop) for part in cells))
    return time.process_time() - start


def _screens(
    browser: Chrome, server: psutil.Process, models: Sequence[Sequence[tuple[Path, Window]]], zoom: float, count: int
) -> dict[str, object]:
    """Each screen is at a random place, so few find their cells decoded already."""
    whole = Window.around([place for _, place in models[0]])
    canvas = browser.find_element("css selector", "#map canvas")
    height, width = (min(math.ceil(canvas.size[side] * zoom), whole.width) for side in ("height", "width"))
    share = min(math.sqrt(_MOST_DECODED / (len(models) * height * width)), 1)
    chance, floor, waited, drawn = np.random.default_rng(round(100 * zoom)), 0.0, 0.0, set()
    before = sum(server.cpu_times()[:2])
    for _ in range(count):
        top, left = (int(chance.integers(whole.width - size + 1)) for size in (height, width))
        x, y, start = datasets.WEST + left + width / 2, datasets.NORTH - top - height / 2, time.perf_counter()
        drawn.add(browser.execute_async_script(_DRAWN, f"{x + chance.random() / 10},{y},{zoom}"))
        waited += time.perf_counter() - start
        window = Window(0, round(share * height), 0, round(share * width)).moved(top, left)
        floor += sum(_decode(files, window) for files in models)
    used = sum(server.cpu_times()[:2]) - before
    return {
        "drawn": " ".join(sorted(drawn)),
        "server_ms": 1000 * used / count,
        "over_floor": used / floor,
        "until_drawn_ms": 1000 * waited / count,
        "peak_MB": _peak_bytes(server) / 1e6,
    }


def measure(
    data: Data,
    repeats: int,
    across: int = 24,
    zooms: Sequence[float] = _CELLS_TO_A_PIXEL,
    screen: tuple[int, int] = _SCREEN,
) -> Rows:
    """Chromium asks for the tiles. The floor is GDAL on one thread, and for dh it decodes both models."""
    edge, lidar, rows = deliveries.tile_edge(data), deliveries.real_terrain(), {}
    folder = lidar.tiles(data, across, edge) if lidar else deliveries.tiles(data, across**2, edge)
    size = across * edge
    reference = lidar.reference(data, size, 1) if lidar else data.dem(f"-of-{size}", size=size)
    tiles = [
        (folder / f"{row}_{column}.tif", Window(0, edge, 0, edge).moved(row * edge, column * edge))
        for row, column in itertools.product(range(across), repeat=2)
    ]
    layers = {"Hillshade": [tiles], "Height differences": [tiles, [(reference, Window(0, size, 0, size))]]}
    with tempfile.TemporaryDirectory() as out, chromium() as browser:
        run([*product("accept", folder, "--reference", reference), "-o", out])
        resize(browser, screen)
        browser.set_script_timeout(300)
        for layer, models in layers.items():
            with _viewing(browser, out, layer) as (server, seconds):
                rows[f"{layer}, from the start"] = {"until_drawn_ms": 1000 * seconds}
                # The first read loads the kernels.
                _screens(browser, server, models, zooms[0] * 2, 1)
                for zoom in zooms:
                    # A process's time is counted in hundredths of a second, so the cheap screens are many.
                    count = repeats * (8 if zoom < 1 else 2)
                    rows[f"{layer}, {zoom:.2g} cells to a pixel"] = _screens(browser, server, models, zoom, count)
    return rows
