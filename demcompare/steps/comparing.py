"""A comparison from checked options to its result, as compare, correct and demo make it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from demcompare.align.scene import Scene
from demcompare.engine import clusters, partial_results
from demcompare.engine.engine import Engine, start_engine
from demcompare.engine.rasters import Raster
from demcompare.errors import InputError
from demcompare.io.output import files, writers
from demcompare.options.commands import CompareOptions
from demcompare.results.comparison import Comparison
from demcompare.stats.requirements import parse_rules
from demcompare.steps import closeups, coregistration, gross_errors
from demcompare.steps.descriptions import describe_settings
from demcompare.steps.inputs import OpenedPair
from demcompare.steps.outputs import output_folder
from demcompare.steps.raster_analysis import analyse, as_delivered
from demcompare.version import __version__

_TERRAIN = "dtm.tif"
_SHAPING_SUMMARIES = (
    "filter_ground",
    "max_object_size",
    "slope_tolerance",
    "height_tolerance",
    "grid",
    "resampling",
    "include",
    "exclude",
    "mask_crs",
    "class_field",
    "classes_crs",
    "max_dh",
    "chunk",
)


def open_checked(options: CompareOptions) -> OpenedPair:
    """Everything that can be refused before any work is."""
    clusters.check(options)
    parse_rules(options.require, has_classes=options.classes is not None)
    if options.correction is not None:
        coregistration.read_correction(options.correction)
        if options.coregister or options.tilt or options.systematic:
            raise InputError(
                "--correction applies a saved correction. Leave out --coregister, --tilt and --systematic, which "
                "estimate one."
            )
    if options.class_field is not None and options.classes is None:
        raise InputError("--class-field names a field of the class layer. Give that layer with --classes.")
    if options.find_gross_errors == "3sigma" and options.sigma_spec is None:
        raise InputError("The rule 3sigma needs the specified accuracy. Give --sigma-spec.")
    pair = OpenedPair.open(options)
    closeups.chosen_views(options, pair.scene.grid)
    if options.save_dh is not None:
        files.refuse_overwriting([Path(options.save_dh)], pair.files)
        writers.check_path(Path(options.save_dh), pair.scene.grid, "--save-dh")
    return pair


@contextlib.contextmanager
def running(options: CompareOptions, pair: OpenedPair, *names: str) -> Iterator[tuple[Engine, Path | None]]:
    """The engine, and the place for files. Partial results go once the result is in place."""
    checkpoints = _checkpoints(options, pair)
    if options.save_dh is not None:
        files.make_folder(Path(options.save_dh).parent)
    names += (gross_errors.MASK, "gross_errors.gpkg") if options.find_gross_errors else ()
    names += ("shift_field.gpkg",) if options.shift_field else ()
    names += (_TERRAIN,) if options.filter_ground else ()
    with output_folder(options, pair.files, names) as folder, start_engine(options, checkpoints) as engine:
        yield engine, folder
    if checkpoints is not None:
        checkpoints.discard()


def run_comparison(options: CompareOptions, delivered: OpenedPair, engine: Engine, folder: Path | None) -> Comparison:
    with contextlib.ExitStack() as stack:
        pair, more = delivered, dict[str, Any]()
        if options.filter_ground:
            # Imported here, since its kernels and SciPy would slow every start.
            from demcompare.steps.filtering import filtered

            place = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            terrain, more["ground"] = filtered(delivered.dem, options, engine, place / _TERRAIN)
            pair = OpenedPair.of(terrain, delivered.reference, options)
        if options.shift_field is not None:
            more["shift_field"] = coregistration.shift_field(pair, options, options.shift_field, engine)
        if (correction := coregistration.wanted_correction(pair, options, engine)) is not None:
            pair = OpenedPair.of(pair.dem, pair.reference, options, correction)
        if pair is not delivered:
            more |= as_delivered(options, delivered, engine)
        result = analyse(
            options, replace(pair, dem=replace(delivered.dem, notices=pair.dem.notices)), engine, correction, more
        )
        if options.find_gross_errors is not None:
            rule = result.gross_errors[options.find_gross_errors]
            result = result.model_copy(
                update={"gross_clusters": gross_errors.locate(pair.scene, engine, rule, options.max_dh, folder)}
            )
        if options.save_dh is not None:
            dh_raster(pair.scene, options.max_dh).write(Path(options.save_dh), engine, "Writing dh")
    return result


def dh_raster(scene: Scene, max_dh: float | None, dtype: str = "float32") -> Raster:
    return Raster(functools.partial(Scene.dh, max_dh=max_dh), scene, writers.Content(scene.grid, ["dh"], dtype=dtype))


def _checkpoints(options: CompareOptions, pair: OpenedPair) -> partial_results.PartialResults | None:
    if not options.resume:
        return None
    if options.output is None:
        raise InputError("resume keeps partial results in the output folder. Give one with output.")
    settings = describe_settings(options)
    shaping = [settings[name] for name in _SHAPING_SUMMARIES]
    run = hashlib.sha256(repr((__version__, pair.stamp(), shaping)).encode()).hexdigest()
    return partial_results.PartialResults(Path(options.output) / partial_results.FOLDER, run)
