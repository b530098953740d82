"""A DEM with its shift, tilt and systematic errors removed."""

from __future__ import annotations

from pathlib import Path

from demcompare.align.overlap import own_grid
from demcompare.align.surface import Surface
from demcompare.engine.engine import Engine, start_engine
from demcompare.engine.rasters import Raster
from demcompare.errors import InputError
from demcompare.geo import vertical
from demcompare.io.output.writers import Content
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.commands import CompareOptions, CorrectOptions
from demcompare.options.fields import takes
from demcompare.registration.correction import Correction, HeightCorrection
from demcompare.results.comparison import Comparison, Corrected
from demcompare.steps.comparing import open_checked, run_comparison, running
from demcompare.steps.coregistration import read_correction
from demcompare.steps.descriptions import describe_model, describe_settings
from demcompare.steps.inputs import open_model
from demcompare.steps.outputs import deliver, output_folder

CORRECTED = "corrected.tif"


@takes(CorrectOptions)
def correct(options: CorrectOptions) -> Comparison | Corrected:
    """Estimate the DEM's correction against the reference, or take a saved one, and apply it.

    With `output`, writes corrected.tif and correction.json. With a reference, the result compares the
    corrected DEM with it; without one, it holds only the correction.
    """
    if options.reference is None:
        return _apply_only(options)
    comparing = CompareOptions(**vars(options), coregister=options.correction is None)
    pair = open_checked(comparing)
    with running(comparing, pair, CORRECTED) as (engine, folder):
        result = run_comparison(comparing, pair, engine, folder).model_copy(update={"command": "correct"})
        assert result.correction is not None
        _write(pair.dem, result.correction, engine, folder)
        deliver(result, folder, options)
    return result


def _apply_only(options: CorrectOptions) -> Corrected:
    if options.correction is None:
        raise InputError("There is nothing to correct by. Give a REFERENCE, or a saved correction with --correction.")
    correction, dem = read_correction(options.correction), open_model(options, "dem")
    result = Corrected(
        settings=describe_settings(options), warnings=list(dem.notices), dem=describe_model(dem), correction=correction
    )
    with output_folder(options, dem.paths, [CORRECTED]) as folder, start_engine(options) as engine:
        _write(dem, correction, engine, folder)
        deliver(result, folder, options)
    return result


def _write(dem: Mosaic, correction: Correction, engine: Engine, folder: Path | None) -> None:
    """On the DEM's own cells and vertical datum, in metres."""
    if folder is not None:
        moved = correction.shifted(dem)
        grid = own_grid(moved)
        surface = Surface.place(moved, grid, "auto").adjusted(HeightCorrection(correction, grid))
        content = Content(grid, ["height"], crs=vertical.declaring(grid.crs, dem.datum))
        Raster(lambda part, cache, window: part.read(window, cache), surface, content).write(
            folder / CORRECTED, engine, "Writing the DEM"
        )
