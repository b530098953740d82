"""A comparison whose answer is known."""

import tempfile
from pathlib import Path

import numpy as np

from demcompare.engine.engine import start_engine
from demcompare.io.output import writers
from demcompare.options.commands import CompareOptions, DemoOptions
from demcompare.options.fields import takes
from demcompare.results.comparison import Demo, Truth
from demcompare.steps.comparing import open_checked, run_comparison
from demcompare.steps.landscape import generate
from demcompare.steps.outputs import deliver, output_folder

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
    land = generate(TRUTH)
    with (
        output_folder(options, []) as folder,
        tempfile.TemporaryDirectory() as scratch,
        start_engine(options) as engine,
    ):
        rasters = {"dem": land.dem, "reference": land.reference, "landcover": np.where(land.forest, 2, 1)}
        paths = {name: Path(options.output or scratch) / f"demo_{name}.tif" for name in rasters}
        for name, values in rasters.items():
            with writers.geotiff(
                paths[name], writers.Content(land.grid, [name], "" if name == "landcover" else "m")
            ) as write:
                write(land.grid.window, values)
        comparing = CompareOptions(
            paths["dem"],
            paths["reference"],
            classes=paths["landcover"],
            vegetated=(2,),
            coregister=True,
            shift_field=1280,
            find_gross_errors="3rmse",
            require=("class[1].nmad<=0.5",),
            **vars(options),
        )
        found = run_comparison(comparing, open_checked(comparing), engine, folder)
        result = Demo.model_validate({**dict(found), "command": "demo", "truth": TRUTH})
        result._drawing = found._drawing
        deliver(result, folder, options)
    return result
