"""Tiles behind a distant server and in a zip, each against the same tiles in a folder."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

from benchmarks import deliveries, lidar
from benchmarks.cases import Rows
from benchmarks.datasets import Data
from benchmarks.processes import Run, in_turns, product, ratio, row, run
from tests import range_server

_LATENCY, _ZIPPED_TILES, _USUAL = 0.05, 6400, 16384


def _overall(done: Run) -> dict:
    return done.printed.get("reference", done.printed)["overall"]


def distant(data: Data, repeats: int) -> Rows:
    """2 x 144 lidar tiles, 50 ms away, on a server that shares this machine's cores. The aim is at most 2 times."""
    models, rows = lidar.tiles(data, "deflate"), {}
    with tempfile.TemporaryDirectory() as scratch, range_server.serving(served := Path(scratch)) as url:
        (served / "latency").write_text(str(_LATENCY))
        (served / "etags").write_text("yes")
        tiles = [tile for folder in models for tile in folder.iterdir()]
        stored = sum(tile.stat().st_size for tile in tiles)
        for folder in models:
            (served / folder.name).symlink_to(folder)
            urls = (f"{url}/{folder.name}/{tile.name}\n" for tile in folder.iterdir())
            (served / f"{folder.name}.txt").write_text("".join(urls))
        places = {"disk": models, "server": [served / f"{folder.name}.txt" for folder in models]}
        for name, between in {"compare": [], "accept": ["--reference"]}.items():
            lines = {
                place: product(name, dem, *between, reference, "--workers", 2)
                for place, (dem, reference) in places.items()
            }
            run(lines["disk"])
            runs = in_turns(lines, repeats)
            requests = range_server.requests_since(served)
            rows[name] = row(runs["server"]) | {
                "over_disk": ratio(runs["server"], runs["disk"]),
                "requests_per_tile": len(requests) / len(tiles) / repeats,
                "fetched_over_stored": sum(sent for sent, _ in requests) / stored / repeats,
                "same_figures": _overall(runs["server"][0]) == _overall(runs["disk"][0]),
            }
    return rows


def zipped(data: Data, repeats: int) -> Rows:
    """`accept` on 6,400 small tiles. The aim is at most 2 times."""
    folder = deliveries.tiles(data, max(round(_ZIPPED_TILES * (data.size / _USUAL) ** 2), 9), 40)
    archive = data.once(
        f"{folder.name}.zip", lambda path: shutil.make_archive(str(path.with_suffix("")), "zip", folder)
    )
    runs = in_turns({path.name: product("accept", path, "--workers", 2) for path in (folder, archive)}, repeats)
    loose, packed = runs.values()
    return {"zip": row(packed) | {"over_folder": ratio(packed, loose), "tiles": packed[0].printed["tiles"]["total"]}}
