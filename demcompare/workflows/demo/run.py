"""A comparison whose answer is known."""

import tempfile
from pathlib import Path

import numpy as np

from demcompare.io.output import files, writers
from demcompare.lifecycle import public
from demcompare.workflows.compare.options import CompareOptions
from demcompare.workflows.compare.planning import PlannedComparison
from demcompare.workflows.compare.run import run_comparison
from demcompare.workflows.demo import report  # noqa: F401 - registers the result's report
from demcompare.workflows.demo.landscape import generate
from demcompare.workflows.demo.options import DemoOptions
from demcompare.workflows.demo.result import Demo, Truth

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
def demo(options: DemoOptions) -> Demo:
    """Generate a DEM with known errors and its reference, and compare them. With `output` both are kept.

    Returns
    -------
    Demo
        A comparison, with the `truth` beside it.

    Examples
    --------
    >>> demcompare.demo(output="demo").correction.dx
    """
    land = generate(TRUTH)
    with tempfile.TemporaryDirectory() as scratch:
        files.make_folder(folder := Path(options.output or scratch))
        rasters = {"dem": land.dem, "reference": land.reference, "landcover": np.where(land.forest, 2, 1)}
        paths = {name: folder / f"demo_{name}.tif" for name in rasters}
        for name, values in rasters.items():
            content = writers.Content(
                land.grid, [name], "" if name == "landcover" else "m", heights=name != "landcover"
            )
            with writers.geotiff(paths[name], content) as write:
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
        planned = PlannedComparison.open(comparing)
        with planned.job().running() as run:
            found = run_comparison(planned, run)
            result = Demo.model_validate({**dict(found), "command": "demo", "truth": TRUTH})
            result._drawing = found._drawing
            run.deliver(result)
    return result
