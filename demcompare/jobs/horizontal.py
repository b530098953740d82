"""Horizontal accuracy, from where buildings stand in a surface model and on a map."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from demcompare.align.datums import datum_conversion
from demcompare.align.layers import Selection
from demcompare.align.overlap import describe_extents
from demcompare.align.surface import Surface
from demcompare.analyses.displacements import Collector
from demcompare.engine import clusters
from demcompare.engine.engine import start_engine
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.io import corner_pairs
from demcompare.io.geopackage import GeoPackage, geopackage
from demcompare.io.locations import Location
from demcompare.io.mosaic import Mosaic
from demcompare.io.vectors import VectorFile
from demcompare.jobs import findings
from demcompare.jobs.building_survey import Survey
from demcompare.jobs.digitised import average_pairs
from demcompare.jobs.ground import grid_in_metres
from demcompare.jobs.inputs import Layers, describe_grid, describe_model, describe_settings, open_model
from demcompare.jobs.outputs import prepare_output
from demcompare.jobs.sites import SiteAreas, crs_of
from demcompare.objects.bare_earth import BareEarth, Scales
from demcompare.objects.footprints import index_footprints
from demcompare.objects.neighbourhood import Neighbourhood
from demcompare.options.fields import takes
from demcompare.options.horizontal import Buildings, HorizontalOptions
from demcompare.records import Notice
from demcompare.results.base import InputDescription
from demcompare.results.horizontal import (
    BuildingAccount,
    FootprintsDescription,
    Horizontal,
    HorizontalAccuracy,
    HorizontalInputs,
)

BUILDINGS = "buildings.gpkg"
_EDGE = 1536
_LEAST_FOR_NSSDA = 20
_LEAST_AXIS_RATIO = 0.6


@dataclass(frozen=True)
class _Measured:
    collector: Collector
    account: BuildingAccount
    footprints: FootprintsDescription
    notices: list[Notice]
    dtm: InputDescription | None = None


@takes(HorizontalOptions)
def horizontal(options: HorizontalOptions) -> Horizontal:
    """Measure how far buildings in a surface model lie from their footprints: the DSM minus the map, in metres.

    With `output`, the result is saved, and each building goes to buildings.gpkg.
    """
    clusters.check(options)
    dsm = open_model(options, "dem")
    sites = SiteAreas.open(options, grid_in_metres(dsm))
    source = os.fspath(options.footprints)
    if (file := VectorFile.open(source)) is not None:
        measured = _from_footprints(options, dsm, file, sites)
    elif Location(source).suffix in corner_pairs.SUFFIXES:
        measured = _from_pairs(options, dsm, source, sites)
    else:
        raise InputError(
            f"{source} does not exist, or is not a vector file. Give building polygons, or a .csv of corner pairs."
        )
    accuracy = HorizontalAccuracy(**measured.collector.figures())
    result = Horizontal(
        settings=describe_settings(options),
        inputs=HorizontalInputs(dem=describe_model(dsm), dtm=measured.dtm, footprints=measured.footprints),
        grid=describe_grid(sites.grid),
        warnings=[*dsm.notices, *sites.notices, *measured.notices, *_doubts(accuracy, measured.account)],
        buildings=measured.account,
        horizontal=accuracy,
        sample=measured.collector.sample(),
    )
    if options.output is not None:
        result.save(options.output)
    return result


def _from_footprints(options: HorizontalOptions, dsm: Mosaic, file: VectorFile, sites: SiteAreas) -> _Measured:
    grid, edge = sites.grid, options.chunk or _EDGE
    crs, notices = crs_of(file.path, file.crs, options.footprints_crs, "--footprints-crs", grid)
    layers, surface = Layers.open(options, grid), Surface.place(dsm, grid, "auto")
    dtm = None if options.dtm is None else open_model(options, "dtm")
    models = [dsm] if dtm is None else [dsm, dtm]
    terrain, described = (
        (BareEarth(surface, Scales.of(options, grid), Selection()), None) if dtm is None else _placed(dtm, dsm, grid)
    )
    rules = Buildings(min_area=options.min_area, min_height=options.min_height, max_shift=options.max_shift)
    inputs = [each.path for files in [*(m.files for m in models), *(m.files for m in layers.all)] for each in files]
    with (
        _package(options, [*inputs, file.path, *sites.files], grid) as package,
        index_footprints(file, crs, grid, edge) as index,
        start_engine(options) as engine,
    ):
        survey = Survey(sites, package)
        survey.run(Neighbourhood(surface, terrain, layers.selection, rules), index, edge, engine)
        if not (account := survey.account()).used:
            raise InputError(_why_none_was_used(account, grid))
    footprints = FootprintsDescription(
        path=os.path.abspath(file.path) if os.path.exists(file.path) else str(Location(file.path)),
        kind="polygons",
        crs=crss.label(crs),
        features=index.features,
        unusable=index.features - index.with_area,
        outside=index.with_area - index.on_grid,
    )
    notices += [
        *(dtm.notices if dtm else ()),
        *(each for layer in layers.all for each in layer.notices),
        *_transformation(crs, grid),
        *findings.untagged_voids(models, survey.untagged_voids.tolist()[: len(models)], "buildings"),
    ]
    return _Measured(survey.collector, account, footprints, notices, described)


def _from_pairs(options: HorizontalOptions, dsm: Mosaic, path: str, sites: SiteAreas) -> _Measured:
    if options.dtm is not None or options.include or options.exclude:
        raise InputError(f"{path} holds corners that are already measured. Leave out --dtm, --include and --exclude.")
    pairs = corner_pairs.read_corner_pairs(path)
    crs, notices = crs_of(
        path, crss.LON_LAT if pairs.lon_lat else "", options.footprints_crs, "--footprints-crs", sites.grid
    )
    with _package(options, [*(file.path for file in dsm.files), path, *sites.files], sites.grid) as package:
        collector, account, table = average_pairs(os.path.abspath(path), pairs, crs, sites, package)
    if table.unusable or table.outside:
        message = (
            f"Left out of {path}: {table.unusable} rows that lack a coordinate, and {table.outside} outside the DSM."
        )
        notices.append(Notice(code="rows-left-out", message=message))
    return _Measured(collector, account, table, notices)


def _placed(dtm: Mosaic, dsm: Mosaic, grid: Grid) -> tuple[Surface, InputDescription]:
    grid_in_metres(dtm)
    terrain = Surface.place(dtm, grid, "auto")
    if terrain.empty:
        raise InputError(f"The DSM and the DTM do not overlap. {describe_extents(dsm, dtm)} Check --dtm-crs.")
    adjustments, steps = datum_conversion(dtm, dsm.datum, grid) if dtm.datum and dsm.datum else ([], [])
    return terrain.adjusted(*adjustments), describe_model(dtm, terrain.method, steps)


def _package(
    options: HorizontalOptions, inputs: Sequence[str], grid: Grid
) -> contextlib.AbstractContextManager[GeoPackage | None]:
    prepare_output(options, inputs, [BUILDINGS])
    return (
        contextlib.nullcontext() if options.output is None else geopackage(Path(options.output) / BUILDINGS, grid.crs)
    )


def _why_none_was_used(account: BuildingAccount, grid: Grid) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in account.dropped.items() if count)
    return (
        f"None of the {account.total:,} buildings could be measured: {reasons}. Walls must be some 3 cells of "
        f"{max(ground.central_cell_size(grid)):.3g} m long. Check that the first input is a surface model, that the "
        "DTM has its unit and datum, and --footprints-crs; if the shift may be large, raise --max-shift."
    )


def _transformation(crs: str, grid: Grid) -> list[Notice]:
    doubt = crss.transformation_doubt(grid.crs, crs, *grid.centre)
    message = f"The DSM is in {crss.label(grid.crs)} and the footprints are in {crss.label(crs)}, and {doubt}."
    return [Notice(code="approximate-transformation", message=message)] if doubt else []


def _doubts(accuracy: HorizontalAccuracy, account: BuildingAccount) -> list[Notice]:
    misfits = sum(
        account.dropped.get(why, 0) for why in ("not-standing", "trees", "outline-differs", "beyond-max-shift")
    )
    least, most = sorted((accuracy.east.rmse or 0.0, accuracy.north.rmse or 0.0))
    doubts = {
        "few-buildings": accuracy.n < _LEAST_FOR_NSSDA
        and f"Only {accuracy.n} buildings were measured. The NSSDA asks for {_LEAST_FOR_NSSDA}.",
        "many-dropped": (misfits > 3 * account.used or account.dropped.get("beyond-max-shift", 0) > 0.05 * account.used)
        and f"{misfits:,} buildings did not fit their footprints, against {account.used:,} that did. If the shift may "
        "be near or beyond --max-shift, the figures are too low: raise it.",
        "axis-parallel": 2 * account.axis_parallel > account.used
        and f"{account.axis_parallel:,} of the {account.used:,} buildings have their walls along the grid. In a "
        "point-sampled DSM each of those may be off by up to half a cell.",
        "unequal-axes": least < _LEAST_AXIS_RATIO * most
        and f"The RMSE is {most:.2f} m along one axis and {least:.2f} m along the other. The NSSDA figure assumes "
        "that they are alike; plane.ce95 does not.",
    }
    return [Notice(code=code, message=message) for code, message in doubts.items() if message]
