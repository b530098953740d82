"""DataArrays from Python: as inputs, as lazy results, and their statistics."""

from __future__ import annotations

import json
import pickle
import sys
import time

import numpy as np

from benchmarks.cases import Rows
from benchmarks.datasets import CRS, NORTH, WEST, Data
from benchmarks.processes import in_turns, ratio, row, run, script

_WAYS = {
    "paths": None,
    "masked=True, chunks=2048, lock=False": {"masked": True, "chunks": 2048, "lock": False},
    "masked=True, chunks=2048": {"masked": True, "chunks": 2048},
    "masked=True, chunks=True": {"masked": True, "chunks": True},
    "chunks=True": {"chunks": True},
    "masked=True, chunks=2048, lock=False, plus 0": {"masked": True, "chunks": 2048, "lock": False},
}
"""An array that has been computed with, as the last has, goes through Dask chunk by chunk."""
_CHUNK = 2048


def opened(data: Data, repeats: int) -> Rows:
    """`compare` on the same pair: as paths, and opened by rioxarray."""
    pair = data.dem(), data.reference()
    run(script("arrays", "compare", "paths", *pair))
    runs = in_turns({way: script("arrays", "compare", way, *pair) for way in _WAYS}, repeats)
    return {
        way: row(own) | {"over_paths": ratio(own, runs["paths"]), "n": own[0].printed["n"]} for way, own in runs.items()
    }


def _compare(way: str, *paths: str) -> dict[str, object]:
    import demcompare

    models = paths
    if options := _WAYS[way]:
        import rioxarray

        models = [rioxarray.open_rasterio(path, **options) for path in paths]
        models = [model + 0 for model in models] if way.endswith("plus 0") else models
    return {"n": demcompare.compare(*models, workers=2, exact=False, report=False).overall.n}


def statistics(data: Data, repeats: int) -> Rows:
    """Of random float32 cells: a quarter of the usual size, that size, and 16 times it, which is 4.3e9 cells."""
    small, usual, large = data.size // 2, data.size, 4 * data.size
    run(script("arrays", "statistics", 256))
    jobs = [("statistics", small), ("statistics", usual), ("sort", usual), ("mean", usual)]
    runs = in_turns({f"{name}, {edge}²": script("arrays", name, edge) for name, edge in jobs}, repeats)
    runs |= {f"{name}, {large}²": [run(script("arrays", name, large))] for name in ("statistics", "mean")}
    return {name: row(own) | own[0].printed for name, own in runs.items()}


def _random(edge: str):
    import dask.array

    dask.config.set(num_workers=2)
    return 0.3 + dask.array.random.default_rng(0).standard_normal((int(edge),) * 2, dtype="float32", chunks=_CHUNK)


def _statistics(edge: str) -> dict[str, object]:
    import demcompare

    figures = demcompare.statistics(_random(edge))
    return {name: f"{getattr(figures, name):.6f}" for name in ("median", "nmad", "le95")}


def _sort(edge: str) -> dict[str, object]:
    """The same three figures from all cells in memory, which are sorted in place."""

    def quantile(values: np.ndarray, share: float) -> float:
        values.sort()
        rank, rest = divmod(share * (len(values) - 1), 1)
        return float(np.interp(rest, [0, 1], values[int(rank) : int(rank) + 2]))

    values = _random(edge).compute().ravel()
    median, spare = quantile(values, 0.5), np.abs(values)
    le95 = quantile(spare, 0.95)
    nmad = 1.4826 * quantile(np.abs(np.subtract(values, median, out=spare), out=spare), 0.5)
    return {"median": f"{median:.6f}", "nmad": f"{nmad:.6f}", "le95": f"{le95:.6f}"}


def _mean(edge: str) -> dict[str, object]:
    """What making the cells once takes."""
    _random(edge).mean().compute()
    return {}


def graphs(data: Data, repeats: int) -> Rows:
    """Lazy results of Dask arrays with 256 times the usual cells, and one cell of each."""
    import dask.array
    import rioxarray  # noqa: F401 - the .rio accessor
    import xarray as xr

    import demcompare

    edge, rows = 16 * data.size, Rows()
    axes = {"y": NORTH - np.arange(edge), "x": WEST + np.arange(edge)}
    country = xr.DataArray(dask.array.ones((edge, edge), chunks=_CHUNK), axes, ("y", "x")).rio.write_crs(CRS)
    demcompare.hillshade(country[:9, :9]).compute()
    results = {
        "difference": lambda: demcompare.difference(country + 1, country),
        "hillshade": lambda: demcompare.hillshade(country),
        "stack of 10": lambda: demcompare.stack([country + number for number in range(10)]),
    }
    for name, make in results.items():
        start, lazy, made = time.perf_counter(), make(), time.perf_counter()
        lazy.isel(x=edge // 3, y=edge // 3).compute()
        rows[name] = {
            "chunks": lazy.data.npartitions,
            "seconds_to_make": made - start,
            "seconds_for_one_cell": time.perf_counter() - made,
            "pickled_kB": len(pickle.dumps(lazy.data.dask)) / 1e3,
        }
    return rows


if __name__ == "__main__":
    job = {"compare": _compare, "statistics": _statistics, "sort": _sort, "mean": _mean}[sys.argv[1]]
    print(json.dumps(job(*sys.argv[2:])))
