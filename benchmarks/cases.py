"""`compare` from start to end, against only decoding its inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from unittest.mock import patch

import rasterio

from benchmarks import datasets
from benchmarks.datasets import Data
from benchmarks.processes import Line, in_turns, product, ratio, row, run, script
from demcompare.io.rasters.chunk_cache import ChunkCache

ONE_PASS = ("--no-exact", "--no-report", "--workers", 2)
Rows = dict[str, dict[str, object]]


def _plain(data: Data) -> list[object]:
    return [data.dem(), data.reference()]


CASES: dict[str, Callable[[Data], list[object]]] = {
    "same grid": _plain,
    "sub-cell offset": lambda data: [
        data.dem(),
        data.reference("-offset", west=datasets.WEST + 0.3, north=datasets.NORTH - 0.4),
    ],
    "another CRS": lambda data: [data.dem(), data.reference_in_zone_33()],
    "1 m under 30 m": lambda data: [data.dem("-30m", size=data.size // 30, cell=30.0), data.reference()],
    "mosaic": lambda data: [data.tiles(each) for each in _plain(data)],
    "striped": lambda data: [data.dem("-striped", tiled=False), data.reference("-striped", tiled=False)],
    "floating-point predictor": lambda data: [data.dem("-p3", predictor=3), data.reference("-p3", predictor=3)],
    "uncompressed": lambda data: [data.dem("-raw", compress="none"), data.reference("-raw", compress="none")],
    "Zarr": lambda data: [data.zarr(each) for each in _plain(data)],
    "50% voids": lambda data: [data.raster("dem-voids", datasets.half_void_heights), data.reference()],
    "20 classes": lambda data: [
        *_plain(data),
        "--classes",
        data.raster("classes", datasets.class_codes, dtype="uint8", nodata=0),
    ],
}


def comparing(inputs: list[object], *flags: object) -> Line:
    return product("compare", *inputs, *ONE_PASS, *flags)


def work_done(inputs: list[object]) -> dict[str, float]:
    """Counts that are exact, from a run in this process: tasks, and cells decoded over cells stored.

    Threads borrow nothing from each other here, since that depends on timing. So a real run decodes at most this.
    """
    import demcompare

    options = {"classes": inputs[3] if len(inputs) > 2 else None, "workers": 2, "exact": False, "report": False}
    decoded, stored, fetch = [], {}, ChunkCache._fetch

    def counting(cache: ChunkCache, tile, window):
        decoded.append(window.cells)
        stored[tile.name] = tile.stored.cells
        return fetch(cache, tile, window)

    with (
        patch.object(ChunkCache, "_fetch", counting),
        patch("demcompare.engine.graph.shared_chunks_of_run", lambda: None),
    ):
        demcompare.compare(*inputs[:2], **options)
    return {
        "tasks": demcompare.dry_run(*inputs[:2], **options).tasks,
        "decoded_over_stored": sum(decoded) / sum(stored.values()),
    }


def _against_floor(inputs: list[object], repeats: int) -> dict[str, object]:
    runs = in_turns(
        {"floor": script("floor", 2, *(each for each in inputs if each != "--classes")), "ours": comparing(inputs)},
        repeats,
    )
    return {
        **row(runs["ours"]),
        "over_floor": ratio(runs["ours"], runs["floor"]),
        "rounds": " ".join(
            f"{ratio([ours], [floor]):.2f}" for ours, floor in zip(runs["ours"], runs["floor"], strict=True)
        ),
        "n": runs["ours"][0].printed["overall"]["n"],
    }


def inputs(data: Data, repeats: int) -> Rows:
    # Counting first also compiles the kernels, so that no timing includes that. The headline gets more rounds.
    return {
        name: work_done(case(data)) | _against_floor(case(data), repeats**2 if case is _plain else repeats)
        for name, case in CASES.items()
    }


def options(data: Data, repeats: int) -> Rows:
    """Each against the plain one-pass run on two threads."""
    pair = _plain(data)
    flags = {
        "one pass": (),
        "exact": ("--exact",),
        "with the report": ("--report",),
        "resumable": ("--resume",),
        "1 thread": ("--workers", 1),
        "2 processes": ("--processes", 2),
    }
    work_done(pair)
    runs = in_turns({name: comparing(pair, *each) for name, each in flags.items()}, repeats)
    return {name: {**row(each), "over_one_pass": ratio(each, runs["one pass"])} for name, each in runs.items()}


def passes(data: Data, repeats: int) -> Rows:
    """How often a run with many options reads its inputs, by the bytes that the whole process reads."""
    pair = _plain(data)
    flags = ("--report", "--coregister", "--find-gross-errors", "3rmse", "--save-dh", "{out}/dh.tif")
    work_done(pair)
    runs = in_turns({"one pass": comparing(pair), "every rider": comparing(pair, *flags)}, repeats)
    stored = sum(path.stat().st_size for path in pair)
    return {
        name: row(each)
        | {"planned": run(comparing(pair, *more, "--dry-run")).printed["passes"]}
        | {"read_over_stored": max(done.bytes_read for done in each) / stored}
        | {"over_one_pass": ratio(each, runs["one pass"])}
        for (name, each), more in zip(runs.items(), ((), flags), strict=True)
    }


def sizes(data: Data, repeats: int) -> Rows:
    """The largest has ten times the cells, as a folder in which the same file is laid out ten times."""
    found = {
        f"{each.size}\u00b2": _against_floor(_plain(each), repeats)
        for each in (replace(data, size=data.size // 4), replace(data, size=data.size // 2), data)
    }
    repeated = [repeating(data, path, 2, 5) for path in _plain(data)]
    done = run(comparing(repeated))
    return found | {f"10 x {data.size}\u00b2": {**row([done]), "n": done.printed["overall"]["n"]}}


def repeating(data: Data, source, rows: int, columns: int):
    """A VRT that lays one file out many times."""
    with rasterio.open(source) as raster:
        size = f'xSize="{raster.width}" ySize="{raster.height}"'
    places = (f'xOff="{i * data.size}" yOff="{j * data.size}"' for j in range(rows) for i in range(columns))
    sources = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{source.name}</SourceFilename><SourceBand>1</SourceBand>'
        f'<SrcRect xOff="0" yOff="0" {size}/><DstRect {place} {size}/></SimpleSource>'
        for place in places
    )
    text = (
        f'<VRTDataset rasterXSize="{columns * data.size}" rasterYSize="{rows * data.size}"><SRS>{datasets.CRS}</SRS>'
        f"<GeoTransform>{datasets.WEST},1,0,{datasets.NORTH},0,-1</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )
    return data.once(f"{source.stem}-{rows}x{columns}.vrt", lambda path: path.write_text(text))
