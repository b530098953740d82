"""Horizontal accuracy, from where buildings stand in a surface model and on a map, or from digitised corners."""

from __future__ import annotations

import contextlib
import functools
import operator
import os
from dataclasses import replace

import numpy as np
import shapely

from demcompare.align.layers import Selection
from demcompare.align.overlap import located_grid
from demcompare.align.stack import DEM
from demcompare.analyses.overview import draw_relief
from demcompare.arrays import Array
from demcompare.assessment.rules import EVERY, Outcome, Requirement, parse_rules, verdict
from demcompare.assessment.warnings import similar_names
from demcompare.bare_earth.filter import BareEarth, Scales
from demcompare.engine.layout import Layout
from demcompare.engine.plan import PlannedPass
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.geo.transformation import transformation
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import describe_grid, describe_model
from demcompare.inputs.models import open_model
from demcompare.inputs.settings import describe_settings
from demcompare.inputs.warnings import about_voids, approximate_transformation, crs_of
from demcompare.io.features import corner_pairs
from demcompare.io.features.areas import about_areas
from demcompare.io.features.corner_pairs import CornerPairs
from demcompare.io.features.vectors import VectorFile, name_of, open_features
from demcompare.io.locations import Location
from demcompare.io.output.geopackage import GeoPackage, geopackage
from demcompare.lifecycle import OpenedFiles, StackWorkflow, execute, public
from demcompare.options.groups import GroundFilter
from demcompare.options.source import Input
from demcompare.records import Notice, notices_of
from demcompare.results.dry_run import DryRun
from demcompare.steps import Run, Step, cost_of
from demcompare.workflows.horizontal import report  # noqa: F401 - registers the result's report
from demcompare.workflows.horizontal.displacements import FIGURES, NO_SITE, DisplacementList
from demcompare.workflows.horizontal.footprints import index_footprints
from demcompare.workflows.horizontal.options import Buildings, HorizontalOptions
from demcompare.workflows.horizontal.result import (
    BuildingAccount,
    FootprintsDescription,
    Horizontal,
    HorizontalAccuracy,
    HorizontalInputs,
)
from demcompare.workflows.horizontal.sites import SiteAreas
from demcompare.workflows.horizontal.survey import MEASURING, BuildingSurvey, Neighbourhood

BUILDINGS, _DTM = "buildings.gpkg", "dtm"
_EDGE = 1536
_LEAST_FOR_NSSDA = 20
_LEAST_AXIS_RATIO = 0.6
_MISFITS = ("not-standing", "trees", "outline-differs", "beyond-max-shift")


@public(HorizontalOptions)
def horizontal(options: HorizontalOptions) -> Horizontal | DryRun:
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
    return execute(_MeasuringBuildings(options))


class _MeasuringBuildings(StackWorkflow[Horizontal]):
    options: HorizontalOptions

    def __init__(self, options: HorizontalOptions) -> None:
        self._rules = parse_rules(options.require, has_classes=True, figures=FIGURES)
        super().__init__(MEASURING, options, _aligned(options))
        grid, source = self.aligned.grid, Input.layer(options.footprints, "footprints", options.footprints_crs)
        self._sites, self._path = SiteAreas.open(options, grid), name_of(source.data)
        self._doubts: list[Notice] = []
        self.inputs, self.writes = [OpenedFiles(self._sites.files, self._sites.notices)], [BUILDINGS]
        if (file := open_features(source.data, grid.crs)) is not None:
            self._plan_the_survey(file, source)
        elif Location(self._path).suffix not in corner_pairs.SUFFIXES:
            message = (
                f"{self._path} does not exist, or is not a vector file. Give building polygons, or a .csv of "
                "corner pairs."
            )
            raise InputError(message, role=source.role)
        elif options.dtm is not None or options.include or options.exclude:
            message = f"{self._path} holds corners that are already measured. Leave out --dtm, --include and --exclude."
            raise InputError(message, code="bad-option")
        else:
            self.inputs.append(OpenedFiles([os.fspath(source.data)]))
            self.steps = [Step("averaging the corners", lambda run: self._average_corners(source, run))]
            self.lacks("buildings to measure", GroundFilter, "min_area", "min_height", "max_shift")

    def _plan_the_survey(self, file: VectorFile, source: Input) -> None:
        options, stack, edge = self.options, self.aligned.stack, self.options.chunk or _EDGE
        crs, notices = crs_of(file.path, file.crs, source, stack.grid)
        notices += approximate_transformation(file.path, source.role, transformation(stack.grid, crs), stack.grid)
        self.inputs.append(OpenedFiles(file.files, [*notices, *_dtm_unit(self.aligned)]))
        if options.dtm is not None:
            self.lacks("ground to filter, as --dtm gives it", GroundFilter)
        terrain = stack.models.get(_DTM) or BareEarth(stack[DEM], Scales.of(options, stack.grid), Selection())
        limits = Buildings(min_area=options.min_area, min_height=options.min_height, max_shift=options.max_shift)
        whole = Neighbourhood(stack[DEM], terrain, stack.selection, limits)
        reading = PlannedPass(name=MEASURING, riders=["buildings"], cells=round(stack[DEM].covered_cells))
        # Only blocks with buildings are read, so this cost is an upper limit.
        layout = Layout.regular(stack.grid.shape, (edge, edge), (whole.margin, whole.margin))
        survey = functools.partial(self._survey, whole, file, crs, edge)
        self.steps = [Step("measuring", survey, [reading], lambda: cost_of(stack, layout)), self.check_a_sample()]

    def _package(self, run: Run) -> contextlib.AbstractContextManager[GeoPackage | None]:
        return geopackage(run.folder / BUILDINGS, self.aligned.grid.crs) if run.folder else contextlib.nullcontext()

    def _survey(self, whole: Neighbourhood, file: VectorFile, crs: str, edge: int, run: Run) -> None:
        with self._package(run) as package, index_footprints(file, crs, whole.grid, edge) as index:
            survey = BuildingSurvey(self._sites, package)
            untagged = survey.run(whole, index, edge, run.engine)
            self._displacements, self._account = survey.displacements, survey.account()
            if not self._account.used:
                raise InputError(_why_none_was_used(self._account, whole.grid))
        for model, count in zip(self.aligned.models.values(), untagged, strict=False):
            self._doubts += about_voids(model, count, what="buildings")
        self._doubts += about_areas(index.doubts, file.path, "footprints")
        self._footprints = FootprintsDescription(
            path=_in_full(file.path),
            kind="polygons",
            crs=crss.label(crs),
            features=index.features,
            unusable=index.features - index.with_area,
            outside=index.with_area - index.on_grid,
        )

    def _average_corners(self, source: Input, run: Run) -> None:
        path, pairs = self._path, corner_pairs.read_corner_pairs(os.fspath(source.data))
        crs, self._doubts = crs_of(path, crss.LON_LAT if pairs.lon_lat else "", source, self.aligned.grid)
        with self._package(run) as package:
            self._average_pairs(pairs, crs, package)
        table = self._footprints
        self._doubts += similar_names(sorted(set(() if pairs.sites is None else pairs.sites)), "sites")
        if table.unusable or table.outside:
            message = (
                f"Left out of {path}: {table.unusable} rows that lack a coordinate, and {table.outside} outside "
                "the DSM."
            )
            self._doubts.append(Notice(code="rows-left-out", message=message, role=source.role))

    def _average_pairs(self, pairs: CornerPairs, crs: str, package: GeoPackage | None) -> None:
        """A building's error is the mean over its corners. A corner of no building stands for one."""
        path, areas = _in_full(self._path), self._sites
        grid, complete = areas.grid, np.isfinite(pairs.coordinates).all(axis=1)
        seen, mapped = (_on_grid(pairs.coordinates[:, at : at + 2], crs, grid) for at in (0, 2))
        columns, rows = grid.transform.invert(seen[:, 0], seen[:, 1])
        kept = complete & (columns >= 0) & (columns <= grid.shape[1]) & (rows >= 0) & (rows <= grid.shape[0])
        if not kept.any():
            raise InputError(
                f"No corner of {path}, taken to be in {crss.label(crs)}, lies on the DSM. Check that x and y are not "
                "swapped, and give their CRS with --footprints-crs."
            )
        seen, mapped, steps = seen[kept], mapped[kept], ground.steps(grid, rows[kept] - 0.5)
        across, down = grid.transform._replace(c=0.0, f=0.0).invert(*(seen - mapped).T)
        east = across * steps.row_east + down * steps.column_east
        north = across * steps.row_north + down * steps.column_north
        blank = np.full(len(kept), "", object)
        names, places = ((blank if column is None else column)[kept] for column in (pairs.buildings, pairs.sites))
        # Each site may number its buildings from 1.
        keys = [
            repr((place, name) if name else row) for row, (place, name) in enumerate(zip(places, names, strict=True))
        ]
        _, firsts, owners, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        means = np.column_stack([np.bincount(owners, values) / counts for values in (*mapped.T, east, north)])
        sites = areas.at(means[:, :2])
        if not areas.files:
            areas = replace(areas, names=sorted(set(places) - {""}))
            sites = np.array([areas.names.index(place) if place else NO_SITE for place in places[firsts]])
        self._displacements = DisplacementList(areas.names)
        self._displacements.add(firsts, means[:, :2], means[:, 2:], sites)
        if package is not None:
            fields = {"building": firsts, "name": names[firsts], "site": areas.labels(sites), "corners": counts}
            errors = {"east": means[:, 2], "north": means[:, 3], "plane": np.hypot(*means[:, 2:].T)}
            package.add("buildings", "Point", shapely.points(means[:, :2]), fields | errors)
            at_corners = {"building": firsts[owners], "east": east, "north": north}
            package.add("corners", "Point", shapely.points(seen), at_corners)
        self._account = BuildingAccount(
            total=len(counts), used=len(counts), axis_parallel=0, corners=len(seen), dropped={}
        )
        self._footprints = FootprintsDescription(
            path=path,
            kind="corner pairs",
            crs=crss.label(crs),
            features=len(kept),
            unusable=int((~complete).sum()),
            outside=int((complete & ~kept).sum()),
        )

    def finish(self, run: Run) -> Horizontal:
        aligned, accuracy = self.aligned, HorizontalAccuracy(**self._displacements.figures())
        told = {(notice.code, notice.role) for notice in self._doubts}
        checked = aligned.findings(self.checked, what="sampled cells")
        sampled = [notice for notice in checked if (notice.code, notice.role) not in told]
        dtm = aligned.describe(_DTM) if _DTM in aligned.models else None
        result = Horizontal(
            settings=describe_settings(self.options),
            inputs=HorizontalInputs(dem=describe_model(aligned[DEM]), dtm=dtm, footprints=self._footprints),
            grid=describe_grid(aligned.grid),
            warnings=[*self._doubts, *sampled, *_doubts(accuracy, self._account)],
            **verdict([_judged(rule, accuracy) for rule in self._rules]),
            buildings=self._account,
            horizontal=accuracy,
            sample=self._displacements.sample(),
        )
        if self.options.report:
            draw_relief(aligned.stack[DEM], run.engine, result._drawing)
        return result


def _aligned(options: HorizontalOptions) -> Aligned:
    """Opens the DSM and any DTM, on the whole grid of the DSM."""
    models = {DEM: open_model(options.dem)}
    if options.dtm is not None:
        models[_DTM] = open_model(options.dtm)
        located_grid(models[_DTM])
    # The two come from one survey as a rule, so a geoid that is given for one alone holds for both.
    geoid = next((model.datum for model in models.values() if model.datum and model.datum.kind == "grid"), None)
    models = {name: replace(model, datum=model.datum or geoid) for name, model in models.items()}
    return Aligned.of(models, options, grid=located_grid(models[DEM]))


def _judged(rule: Requirement, accuracy: HorizontalAccuracy) -> Outcome:
    figure = operator.attrgetter(FIGURES[rule.figure])
    if rule.class_name == EVERY:
        return rule.judge_every("site", {str(site.name): rule.judge(figure(site)) for site in accuracy.sites if site.n})
    sites = (site for site in accuracy.sites if str(site.name) == rule.class_name)
    judged = accuracy if rule.class_name is None else next(sites, None)
    if judged is None:
        return rule.absent("site", [site.name for site in accuracy.sites])
    return rule.judge(figure(judged))


def _dtm_unit(aligned: Aligned) -> list[Notice]:
    dsm, dtm = aligned[DEM], aligned.models.get(_DTM)
    if dtm is None or dsm.source.unit is None or dtm.source.unit is not None or dsm.units == dtm.units:
        return []
    message = (
        f"--dem-unit is for the DSM alone, and {dtm.name} was taken to be in {dtm.units[0]}. If not, give --dtm-unit."
    )
    return [Notice(code="assumed-unit", message=message, role=dtm.role)]


def _why_none_was_used(account: BuildingAccount, grid: Grid) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in account.dropped.items() if count)
    return (
        f"None of the {account.total:,} buildings could be measured: {reasons}. Walls must be some 3 cells of "
        f"{max(ground.central_cell_size(grid)):.3g} m long. Check that the first input is a surface model, that the "
        "DTM has its unit and datum, and --footprints-crs; if the shift may be large, raise --max-shift."
    )


def _doubts(accuracy: HorizontalAccuracy, account: BuildingAccount) -> list[Notice]:
    misfits = sum(account.dropped.get(reason, 0) for reason in _MISFITS)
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
    return notices_of({code: message for code, message in doubts.items() if message})


def _in_full(name: str) -> str:
    return os.path.abspath(name) if os.path.exists(name) else name


def _on_grid(points: Array, crs: str, grid: Grid) -> Array:
    x, y = crss.project(points[:, 0], points[:, 1], crs, grid.crs)
    return np.column_stack([crss.unwrapped(x, grid.crs, grid.centre[0]), y])
