"""A comparison, or a delivery, whose answer is known."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any, cast

import numpy as np

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.io import store
from demcompare.io.output import files, places, writers
from demcompare.lifecycle import public, run_whole
from demcompare.options.fields import checked, flags_of
from demcompare.options.groups import Output, Running
from demcompare.workflows.accept.options import AcceptOptions
from demcompare.workflows.accept.run import Accepting
from demcompare.workflows.compare.options import CompareOptions
from demcompare.workflows.compare.run import comparing
from demcompare.workflows.demo import report  # noqa: F401 - registers the result's report
from demcompare.workflows.demo.delivery import ARTEFACTS, FAULTS, tile_name, write_delivery
from demcompare.workflows.demo.examples import write_examples
from demcompare.workflows.demo.landscape import Landscape, generate
from demcompare.workflows.demo.options import DemoOptions
from demcompare.workflows.demo.result import DeliveryDemo, Demo, PlantedFault, Truth

TRUTH = Truth(
    dx=3.5,
    dy=-8.0,
    dz=-0.8,
    noise=0.2,
    noise_per_slope=0.6,
    stripes=0.1,
    forest_share=0.08,
    forest_height=15.0,
    blunders=8,
)


@public(DemoOptions)
def demo(options: DemoOptions) -> Demo | DeliveryDemo:
    """Generate a DEM with known errors and its reference, and compare them. With `output` the inputs are kept.

    Returns
    -------
    Demo or DeliveryDemo
        A comparison, with the `truth` beside it. With `delivery`, what `accept` returns, with the `planted` faults.

    Examples
    --------
    >>> demcompare.demo(delivery=True).redeliver
    """
    if options.examples and options.output is None:
        raise InputError("--examples writes files into the output folder. Give one with -o.")
    shared = {name: options.given[name] for kind in (Running, Output) for name in flags_of(kind)}
    output = None if options.output is None else places.to_write(options.output, "-o")
    bucket = output if output and places.is_remote(output) else None
    with tempfile.TemporaryDirectory() as scratch:
        files.make_folder(folder := Path(output if output and not bucket else scratch))
        land = generate(TRUTH)
        if options.examples:
            write_examples(land, folder / "examples")
        result = (_judge_a_delivery if options.delivery else _compare_a_pair)(land, folder, shared)
        for name in store.listing(scratch) if bucket else ():
            store.put(f"{bucket}/{name}", folder / name)
        return result


def _compare_a_pair(land: Landscape, folder: Path, shared: dict[str, Any]) -> Demo:
    rasters = {"dem": land.dem, "reference": land.reference, "landcover": np.where(land.forest, 2, 1)}
    paths = {name: folder / f"demo_{name}.tif" for name in rasters}
    for name, values in rasters.items():
        content = writers.Content(land.grid, [name], "" if name == "landcover" else "m", heights=name != "landcover")
        writers.write_geotiff(paths[name], content, values)
    arguments = {
        "dem": paths["dem"],
        "reference": paths["reference"],
        "classes": paths["landcover"],
        "vegetated": 2,
        "coregister": True,
        "shift_field": 2560,
        "find_gross_errors": "3rmse",
        "require": "class[1].nmad<=0.5",
    }
    workflow = comparing(checked(CompareOptions, shared | arguments))
    workflow.result_type, workflow.fields = Demo, {"command": "demo", "truth": TRUTH}
    return cast(Demo, run_whole(workflow, DemoOptions))


def _judge_a_delivery(land: Landscape, folder: Path, shared: dict[str, Any]) -> DeliveryDemo:
    arguments: dict[str, Any] = {
        **write_delivery(land, folder, "demo_"),
        "points_crs": crss.label(land.grid.crs),
        "standard": "usgs-ql2",
        "points_rmse": 0.005,
        "tolerance": 0.15,
        "fail": ("object",),
        "require": ("coverage>=0.995", "tile[*].rmse<=0.1"),
    }
    planted = {
        field: [PlantedFault(tile=tile_name(*place), code=code, fault=fault) for place, (code, fault) in faults.items()]
        for field, faults in (("planted", FAULTS), ("planted_notes", ARTEFACTS))
    }
    workflow = Accepting(checked(AcceptOptions, shared | arguments))
    workflow.result_type, workflow.fields = DeliveryDemo, {"command": "demo", **planted}
    return cast(DeliveryDemo, run_whole(workflow, DemoOptions))
