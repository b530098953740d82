"""Raster against raster."""

from __future__ import annotations

from demcompare.options.commands import CompareOptions
from demcompare.options.fields import takes
from demcompare.results.comparison import Comparison
from demcompare.steps.comparing import open_checked, run_comparison, running
from demcompare.steps.outputs import deliver


@takes(CompareOptions)
def compare(options: CompareOptions) -> Comparison:
    """Compare a DEM with a reference over every cell. Errors are the DEM minus the reference.

    Inputs are paths or xarray.DataArrays, Dask-backed or not. An active distributed.Client is used.
    The result is also saved if `output` is given.
    """
    pair = open_checked(options)
    with running(options, pair) as (engine, folder):
        result = run_comparison(options, pair, engine, folder)
        deliver(result, folder, options)
    return result
