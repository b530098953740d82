"""Raster against raster."""

from __future__ import annotations

import functools
import hashlib
from pathlib import Path

from demcompare.align.overlap import describe_extents
from demcompare.align.scene import Scene
from demcompare.analyses import cells, classes, heights, loss, relative, terrain
from demcompare.analyses.block_errors import Analysis, Pass
from demcompare.engine import checkpoint, clusters
from demcompare.engine.engine import start_engine
from demcompare.engine.rasters import Raster
from demcompare.errors import InputError
from demcompare.io import files, writers
from demcompare.jobs import findings
from demcompare.jobs.inputs import OpenedPair, describe_settings
from demcompare.jobs.outputs import prepare_output
from demcompare.jobs.passes import Measured, Sweeps, measure
from demcompare.jobs.pilot import first_look
from demcompare.options.commands import CompareOptions
from demcompare.options.fields import takes
from demcompare.records import Notice
from demcompare.results.comparison import Comparison
from demcompare.stats.histogram import histogram
from demcompare.stats.statistics import Statistics, describe
from demcompare.version import __version__

ANALYSES: tuple[type[Analysis], ...] = (
    cells.Cells,
    terrain.Terrain,
    heights.Heights,
    relative.Lags,
    relative.SampledPairs,
    loss.Loss,
)

_NO_BEARING_ON_SUMMARIES = (
    "workers",
    "processes",
    "scheduler",
    "cluster",
    "resume",
    "exact",
    "save_dh",
    "dem",
    "reference",
)


@takes(CompareOptions)
def compare(options: CompareOptions) -> Comparison:
    """Compare a DEM with a reference over every cell. Errors are the DEM minus the reference.

    Inputs are paths or xarray.DataArrays, Dask-backed or not. An active distributed.Client is used.
    The result is also saved if `output` is given.
    """
    result = run_comparison(options)
    if options.output is not None:
        result.save(options.output)
        checkpoint.discard(Path(options.output))
    return result


def run_comparison(options: CompareOptions) -> Comparison:
    clusters.check(options)
    pair = OpenedPair.open(options)
    scene = pair.scene
    _prepare_outputs(options, pair)
    checkpoints = _checkpoints(options, pair)
    with start_engine(options, checkpoints) as engine:
        context = first_look(scene, engine, options.max_dh)
        analyses = ANALYSES + ((classes.Classes,) if scene.classes else ())
        measured = measure(
            Sweeps.over(scene, engine, options.chunk), Pass("Comparing", context, analyses), options.exact
        )
        result = _finalise(options, pair, measured, checkpoints.notices if checkpoints else [])
        if options.save_dh is not None:
            dh_raster(scene, options.max_dh).write(Path(options.save_dh), engine, "Writing dh")
    return result


def dh_raster(scene: Scene, max_dh: float | None, dtype: str = "float32") -> Raster:
    return Raster(functools.partial(Scene.dh, max_dh=max_dh), scene, writers.Content(scene.grid, ["dh"], dtype=dtype))


def _prepare_outputs(options: CompareOptions, pair: OpenedPair) -> None:
    if options.save_dh is not None:
        path = Path(options.save_dh)
        files.refuse_overwriting([path], pair.files)
        writers.check_path(path, pair.scene.grid, "--save-dh")
        files.make_folder(path.parent)
    prepare_output(options, pair.files)


def _checkpoints(options: CompareOptions, pair: OpenedPair) -> checkpoint.Checkpoints | None:
    if not options.resume:
        return None
    if options.output is None:
        raise InputError("resume keeps partial results in the output folder. Give one with output.")
    settings = {
        name: value for name, value in describe_settings(options).items() if name not in _NO_BEARING_ON_SUMMARIES
    }
    run = hashlib.sha256(repr((__version__, pair.stamp(), settings)).encode()).hexdigest()
    return checkpoint.Checkpoints(Path(options.output) / checkpoint.FOLDER, run)


def _finalise(options: CompareOptions, pair: OpenedPair, measured: Measured, notices: list[Notice]) -> Comparison:
    summary, context, scene = measured.summary, measured.context, pair.scene
    account = cells.finalise(summary, context)
    if measured.overall is None:
        raise InputError(f"{findings.why_nothing_was_compared(account)} {describe_extents(pair.dem, pair.reference)}")
    overall = Statistics(**describe(measured.overall))
    return Comparison(
        inputs=pair.describe_inputs(),
        settings=describe_settings(options),
        grid=pair.describe_grid(),
        warnings=[
            *pair.notices(),
            *findings.untagged_voids((pair.dem, pair.reference), cells.untagged_voids(summary)),
            *findings.vertical_offset(overall, pair.dem.datum, pair.reference.datum),
            *notices,
        ],
        cells=account,
        exact=measured.exact,
        overall=overall,
        slope=terrain.finalise_slope(summary, context),
        aspect=terrain.finalise_aspect(summary, context),
        classes=classes.finalise(summary, context, pair.layers.classes.labels if pair.layers.classes else None),
        heights=heights.finalise(summary),
        interpolation_loss=loss.finalise(summary, (scene.dem.method != "none", scene.reference.method != "none")),
        relative=relative.finalise(summary, context),
        histogram=histogram(measured.overall.distribution),
    )
