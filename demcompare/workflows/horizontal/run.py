"""Horizontal accuracy, from where buildings stand in a surface model and on a map."""

from __future__ import annotations

import contextlib
import operator
import os
from dataclasses import dataclass

from demcompare.align.datums import Conversion, datum_conversion
from demcompare.align.layers import Selection
from demcompare.align.overlap import describe_extents, located_grid
from demcompare.align.surface import Surface
from demcompare.analyses.overview import draw_relief
from demcompare.assessment.rules import EVERY, Outcome, Requirement, parse_rules
from demcompare.assessment.verdict import verdict
from demcompare.assessment.warnings import similar_names
from demcompare.bare_earth.filter import BareEarth
from demcompare.bare_earth.scales import Scales
from demcompare.engine import clusters
from demcompare.engine.engine import Engine
from demcompare.engine.plan import PlannedPass, RunPlan
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import transformation
from demcompare.inputs.descriptions import InputDescription, describe_grid, describe_model
from demcompare.inputs.layers import Layers
from demcompare.inputs.models import open_model
from demcompare.inputs.settings import describe_settings
from demcompare.inputs.warnings import approximate_transformation, crs_of, untagged_voids
from demcompare.io.features import corner_pairs
from demcompare.io.features.in_memory import name_of, open_features
from demcompare.io.features.vectors import VectorFile
from demcompare.io.locations import Location
from demcompare.io.output.geopackage import GeoPackage, geopackage
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import Job, public
from demcompare.records import Notice
from demcompare.workflows.horizontal import report  # noqa: F401 - registers the result's report
from demcompare.workflows.horizontal.building_survey import MEASURING, BuildingSurvey
from demcompare.workflows.horizontal.digitised import average_pairs
from demcompare.workflows.horizontal.displacements import FIGURES, DisplacementList
from demcompare.workflows.horizontal.footprints import index_footprints
from demcompare.workflows.horizontal.neighbourhood import Neighbourhood
from demcompare.workflows.horizontal.options import Buildings, HorizontalOptions
from demcompare.workflows.horizontal.result import (
    BuildingAccount,
    FootprintsDescription,
    Horizontal,
    HorizontalAccuracy,
    HorizontalInputs,
)
from demcompare.workflows.horizontal.sites import SiteAreas

BUILDINGS = "buildings.gpkg"
_EDGE = 1536
_LEAST_FOR_NSSDA = 20
_LEAST_AXIS_RATIO = 0.6


@dataclass(frozen=True)
class _Measured:
    displacements: DisplacementList
    account: BuildingAccount
    footprints: FootprintsDescription
    notices: list[Notice]
    dtm: InputDescription | None = None


@public(HorizontalOptions)
def horizontal(options: HorizontalOptions) -> Horizontal:
    """Measure how far buildings in a surface model lie from their footprints: the DSM minus the map, in metres.

    With `output`, the result is saved, and each building goes to buildings.gpkg.

    Returns
    -------
    Horizontal
        Its attributes mirror metrics.json.

    Examples
    --------
    >>> demcompare.horizontal("dsm.tif", "buildings.gpkg").horizontal.plane.rmse
    """
    clusters.check(options)
    rules = parse_rules(options.require, has_classes=True, figures=FIGURES)
    dsm = open_model(options, "dem")
    dtm = None if options.dtm is None else open_model(options, "dtm")
    sites = SiteAreas.open(options, located_grid(dsm))
    layers, source = Layers.open(options, sites.grid, dsm.crs), name_of(options.footprints)
    if (file := open_features(options.footprints, dsm.crs)) is None and Location(
        source
    ).suffix not in corner_pairs.SUFFIXES:
        raise InputError(
            f"{source} does not exist, or is not a vector file. Give building polygons, or a .csv of corner pairs."
        )
    inputs = [*dsm.paths, *(dtm.paths if dtm else ()), *layers.paths, *sites.files, file.path if file else source]
    reading = PlannedPass(name=MEASURING, riders=["buildings"], cells=sum(tile.grid.cells for tile in dsm.tiles))
    with Job(options, RunPlan(MEASURING, [reading]) if file else RunPlan(""), inputs, [BUILDINGS]).running() as run:
        folder = run.folder
        with geopackage(folder / BUILDINGS, sites.grid.crs) if folder else contextlib.nullcontext() as package:
            if file is None:
                measured = _from_pairs(options, source, sites, package)
            else:
                measured = _from_footprints(options, dsm, dtm, file, sites, layers, package, run.engine)
        accuracy = HorizontalAccuracy(**measured.displacements.figures())
        result = Horizontal(
            settings=describe_settings(options),
            inputs=HorizontalInputs(dem=describe_model(dsm), dtm=measured.dtm, footprints=measured.footprints),
            grid=describe_grid(sites.grid),
            warnings=[*dsm.notices, *sites.notices, *measured.notices, *_doubts(accuracy, measured.account)],
            **verdict([_judged(rule, accuracy) for rule in rules]),
            buildings=measured.account,
            horizontal=accuracy,
            sample=measured.displacements.sample(),
        )
        if options.report:
            draw_relief(Surface.place(dsm, sites.grid, "auto"), run.engine, result._drawing)
        run.deliver(result)
    return result


def _judged(rule: Requirement, accuracy: HorizontalAccuracy) -> Outcome:
    figure = operator.attrgetter(FIGURES[rule.figure])
    if rule.class_name == EVERY:
        return rule.judge_every("site", {str(each.name): rule.judge(figure(each)) for each in accuracy.sites if each.n})
    sites = (site for site in accuracy.sites if str(site.name) == rule.class_name)
    found = accuracy if rule.class_name is None else next(sites, None)
    if found is None:
        return rule.absent("site", [site.name for site in accuracy.sites])
    return rule.judge(figure(found))


def _from_footprints(
    options: HorizontalOptions,
    dsm: Mosaic,
    dtm: Mosaic | None,
    file: VectorFile,
    sites: SiteAreas,
    layers: Layers,
    package: GeoPackage | None,
    engine: Engine,
) -> _Measured:
    grid, edge = sites.grid, options.chunk or _EDGE
    crs, notices = crs_of(file.path, file.crs, options.footprints_crs, "--footprints-crs", grid)
    surface = Surface.place(dsm, grid, "auto")
    models = [dsm] if dtm is None else [dsm, dtm]
    terrain, described = (
        (BareEarth(surface, Scales.of(options, grid), Selection()), None) if dtm is None else _placed(dtm, dsm, grid)
    )
    rules = Buildings(min_area=options.min_area, min_height=options.min_height, max_shift=options.max_shift)
    with index_footprints(file, crs, grid, edge) as index:
        survey = BuildingSurvey(sites, package)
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
        *_dtm_unit(options, dsm, dtm),
        *layers.notices,
        *approximate_transformation(file.path, transformation(grid, crs), grid),
        *untagged_voids(models, survey.untagged_voids.tolist()[: len(models)], "buildings"),
    ]
    return _Measured(survey.displacements, account, footprints, notices, described)


def _from_pairs(options: HorizontalOptions, path: str, sites: SiteAreas, package: GeoPackage | None) -> _Measured:
    if options.dtm is not None or options.include or options.exclude:
        raise InputError(f"{path} holds corners that are already measured. Leave out --dtm, --include and --exclude.")
    pairs = corner_pairs.read_corner_pairs(path)
    crs, notices = crs_of(
        path, crss.LON_LAT if pairs.lon_lat else "", options.footprints_crs, "--footprints-crs", sites.grid
    )
    displacements, account, table = average_pairs(os.path.abspath(path), pairs, crs, sites, package)
    notices += similar_names(sorted(set(() if pairs.sites is None else pairs.sites)), "sites")
    if table.unusable or table.outside:
        message = (
            f"Left out of {path}: {table.unusable} rows that lack a coordinate, and {table.outside} outside the DSM."
        )
        notices.append(Notice(code="rows-left-out", message=message))
    return _Measured(displacements, account, table, notices)


def _placed(dtm: Mosaic, dsm: Mosaic, grid: Grid) -> tuple[Surface, InputDescription]:
    located_grid(dtm)
    terrain = Surface.place(dtm, grid, "auto")
    if terrain.empty:
        raise InputError(f"The DSM and the DTM do not overlap. {describe_extents(dsm, dtm)} Check --dtm-crs.")
    conversion = datum_conversion(dtm, dsm.datum, grid) if dtm.datum and dsm.datum else Conversion()
    return terrain.adjusted(*conversion.adjustments), describe_model(dtm, terrain.method, conversion)


def _dtm_unit(options: HorizontalOptions, dsm: Mosaic, dtm: Mosaic | None) -> list[Notice]:
    if dtm is None or options.dem_unit is None or options.dtm_unit is not None or dsm.units == dtm.units:
        return []
    message = (
        f"--dem-unit is for the DSM alone, and {dtm.name} was taken to be in {dtm.units[0]}. If not, give --dtm-unit."
    )
    return [Notice(code="assumed-unit", message=message)]


def _why_none_was_used(account: BuildingAccount, grid: Grid) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in account.dropped.items() if count)
    return (
        f"None of the {account.total:,} buildings could be measured: {reasons}. Walls must be some 3 cells of "
        f"{max(ground.central_cell_size(grid)):.3g} m long. Check that the first input is a surface model, that the "
        "DTM has its unit and datum, and --footprints-crs; if the shift may be large, raise --max-shift."
    )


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
