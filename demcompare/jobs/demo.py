"""A comparison whose answer is known."""

import tempfile
from pathlib import Path

import numpy as np

from demcompare.io import writers
from demcompare.jobs.compare import run_comparison
from demcompare.jobs.landscape import generate
from demcompare.jobs.outputs import prepare_output
from demcompare.options.commands import CompareOptions, DemoOptions
from demcompare.options.fields import takes
from demcompare.results.comparison import Demo, Truth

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


@takes(DemoOptions)
def demo(options: DemoOptions) -> Demo:
    """Generate a DEM with known errors and its reference, and compare them. With `output` both are kept."""
    prepare_output(options, [])
    land = generate(TRUTH)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(options.output or scratch)
        rasters = {"dem": land.dem, "reference": land.reference, "landcover": np.where(land.forest, 2, 1)}
        paths = {name: folder / f"demo_{name}.tif" for name in rasters}
        for name, values in rasters.items():
            with writers.geotiff(
                paths[name], writers.Content(land.grid, [name], "" if name == "landcover" else "m")
            ) as write:
                write(land.grid.window, values)
        found = run_comparison(
            CompareOptions(paths["dem"], paths["reference"], classes=paths["landcover"], **vars(options))
        )
    result = Demo.model_validate({**dict(found), "command": "demo", "truth": TRUTH})
    if options.output is not None:
        result.save(options.output)
    return result
