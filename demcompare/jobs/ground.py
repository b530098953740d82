"""From a surface model to bare earth."""

from __future__ import annotations

from demcompare.align.overlap import located_grid
from demcompare.engine import clusters
from demcompare.engine.engine import start_engine
from demcompare.errors import InputError
from demcompare.options.fields import takes
from demcompare.options.ground import GroundOptions
from demcompare.results.ground import Ground, GroundInputs
from demcompare.steps.descriptions import describe_grid, describe_model, describe_settings
from demcompare.steps.filtering import keep_closeup, write_bare_earth
from demcompare.steps.inputs import Layers, open_model
from demcompare.steps.outputs import deliver, output_folder


@takes(GroundOptions)
def ground(options: GroundOptions) -> Ground:
    """Remove buildings and trees from a surface model, and write the bare earth to `output`/dtm.tif."""
    if options.output is None:
        raise InputError("ground writes dtm.tif to a folder. Give one with output.")
    clusters.check(options)
    dsm = open_model(options, "dem")
    grid = located_grid(dsm)
    layers = Layers.open(options, grid)
    wanted = {"dtm": True, "ndsm": options.save_ndsm, "objects": options.save_objects}
    files = {name: f"{name}.tif" for name in wanted if wanted[name]}
    with (
        output_folder(options, [*dsm.paths, *layers.paths], list(files.values())) as folder,
        start_engine(options) as engine,
    ):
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
            keep_closeup(dsm, grid, paths["dtm"], engine, result._drawing)
        deliver(result, folder, options)
    return result
