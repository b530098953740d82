"""From a surface model to bare earth."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

from demcompare.align.layers import Selection
from demcompare.align.overlap import located_grid
from demcompare.align.scene import Scene
from demcompare.align.surface import Surface
from demcompare.bare_earth.filtering import reopened, write_bare_earth
from demcompare.bare_earth.removal import FILTERING, planned_filtering
from demcompare.engine import clusters
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.plan import RunPlan
from demcompare.engine.sampling import sample_windows
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.inputs.descriptions import describe_grid, describe_model
from demcompare.inputs.layers import Layers
from demcompare.inputs.models import open_model
from demcompare.inputs.settings import describe_settings
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import Job, public
from demcompare.results.drawing import Drawing
from demcompare.workflows.ground import report  # noqa: F401 - registers the result's report
from demcompare.workflows.ground.options import GroundOptions
from demcompare.workflows.ground.result import Ground, GroundInputs

_CLOSEUP = 400


@public(GroundOptions)
def ground(options: GroundOptions) -> Ground:
    """Remove buildings and trees from a surface model, and write the bare earth to `output`/dtm.tif.

    Returns
    -------
    Ground
        How many cells were removed, and how high they were.

    Examples
    --------
    >>> demcompare.ground("dsm.tif", output="bare").ground.ground_fraction
    """
    if options.output is None:
        raise InputError("ground writes dtm.tif to a folder. Give one with output.")
    clusters.check(options)
    dsm = open_model(options, "dem")
    grid = located_grid(dsm)
    layers = Layers.open(options, grid, dsm.crs)
    wanted = {"dtm": True, "ndsm": options.save_ndsm, "objects": options.save_objects}
    files = {name: f"{name}.tif" for name in wanted if wanted[name]}
    plan = RunPlan(FILTERING, [planned_filtering(dsm)])
    with Job(options, plan, [*dsm.paths, *layers.paths], list(files.values())).running() as run:
        engine, folder = run.engine, run.folder
        assert folder is not None
        paths = {name: folder / file for name, file in files.items()}
        removal, notices = write_bare_earth(dsm, grid, options, layers.selection, engine, paths, options.chunk)
        result = Ground(
            settings=describe_settings(options),
            inputs=GroundInputs(dem=describe_model(dsm)),
            grid=describe_grid(grid),
            warnings=[*dsm.notices, *layers.notices, *notices],
            ground=removal,
            files=list(files.values()),
        )
        if options.report:
            _keep_closeup(dsm, grid, paths["dtm"], engine, result._drawing)
        run.deliver(result)
    return result


def _keep_closeup(dsm: Mosaic, grid: Grid, terrain: Path, engine: Engine, drawing: Drawing) -> None:
    """Of a few windows, the one where most was removed."""
    scene = Scene(grid, Surface.place(dsm, grid, "auto"), Surface.place(reopened(terrain), grid, "auto"), Selection())
    windows = list(itertools.islice(sample_windows(scene, _CLOSEUP, 32), 8))
    pairs = engine.map(None, [Work(Scene.both_models, part, (window,)) for window, part in windows])
    if pairs:
        best = int(np.argmax([np.count_nonzero(surface > earth) for surface, earth in pairs]))
        drawing.put_raster("filtered", grid.cut(windows[best][0]), pairs[best])
