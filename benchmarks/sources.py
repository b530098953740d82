"""Inputs that are no GeoTIFFs: text. And the first run after installing."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.cases import Rows, comparing
from benchmarks.datasets import CRS, NORTH, WEST, Data
from benchmarks.processes import in_turns, product, row, run

_ACROSS, _USUAL = 4, 16384


def _text_tiles(data: Data, suffix: str) -> Path:
    edge = max(1000 * data.size // _USUAL, 32)

    def write(folder: Path) -> None:
        import pandas as pd

        folder.mkdir()
        for number in range(_ACROSS**2):
            west, north = WEST + number % _ACROSS * edge, NORTH - number // _ACROSS * edge
            x, y = np.meshgrid(west + np.arange(edge) + 0.5, north - np.arange(edge) - 0.5)
            z = datasets.dem_heights(x, y, np.random.default_rng(number))
            head = f"ncols {edge}\nnrows {edge}\nxllcorner {west}\nyllcorner {north - edge}\ncellsize 1\n"
            table = z if suffix == "asc" else np.column_stack([x.ravel(), y.ravel(), z.ravel()])
            text = pd.DataFrame(table).to_csv(sep=" ", header=False, index=False, float_format="%.2f")
            (folder / f"{number}.{suffix}").write_text(head * (suffix == "asc") + text)

    return data.once(f"text-{suffix}", write)


def text(data: Data, repeats: int) -> Rows:
    """16 tiles against a GeoTIFF, with co-registration and the exact pass."""
    rows: Rows = {}
    reference = data.reference("-of-text", size=_ACROSS * max(1000 * data.size // _USUAL, 32))
    for suffix in ("asc", "xyz"):
        tiles = _text_tiles(data, suffix)
        line = comparing([tiles, reference], "--dem-crs", CRS, "--exact", "--coregister")
        runs = in_turns({"ours": line}, repeats)["ours"]
        rows[suffix.upper()] = row(runs) | {"stored_MB": sum(each.stat().st_size for each in tiles.iterdir()) / 1e6}
    return rows


def first_demo(data: Data, repeats: int) -> Rows:
    rounds = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([run(["env", f"NUMBA_CACHE_DIR={cache}", *product("demo")]) for _ in range(2)])
    return {name: row(runs) for name, runs in zip(("first", "second"), zip(*rounds, strict=True), strict=True)}
