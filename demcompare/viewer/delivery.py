"""The bands of a delivery. Its tiles are known one by one, so each that has changed or gone is named."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import shapely

from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.align.surface import Surface
from demcompare.arrays import Array, Flags
from demcompare.engine.rasters import dh_raster
from demcompare.engine.saved_work import SavedWork
from demcompare.errors import Failure, InputError, encodable
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs.models import boxes_of, open_model
from demcompare.results.features import FeatureTable
from demcompare.viewer.bands import Band, Inputs, Lost
from demcompare.viewer.opening import inputs_of
from demcompare.workflows.accept.accuracy import Accuracy
from demcompare.workflows.accept.checks.files import digests_of
from demcompare.workflows.accept.contract import Contract
from demcompare.workflows.accept.delivery import Delivery, footprint, window_of
from demcompare.workflows.accept.findings import some_of
from demcompare.workflows.accept.options import AcceptOptions
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.products import SURFACE_FOLDER, open_products
from demcompare.workflows.accept.result import DeliveryAcceptance
from demcompare.workflows.accept.run import KEPT_WORK
from demcompare.workflows.accept.tile_pass.versions import FileVersions

_ONLY_JUDGING = ("previous", "review", "points", "require", "tolerance", "tile_index", "classes", "class_field", "by")
_BEYOND_THE_TILES = ("reference", "area", "water", "include", "exclude", "standard")
_MOST_CHECKED = 1 << 30
"""Bytes. The files beyond so many that only have another date are named without a look at their checksums."""
_AS_NOW = "Close up, the map shows the present files. The findings are those of the run."
_NAMES = {"": (DEM, "Delivery"), SURFACE_FOLDER: ("dsm", "Surface model")}


@inputs_of.register
def _of_delivery(result: DeliveryAcceptance, grid: Grid) -> Inputs:
    try:
        return _open(result, grid, _ONLY_JUDGING)
    except Failure as error:
        inputs = _open(result, grid, (*_ONLY_JUDGING, *_BEYOND_THE_TILES))
        said = f"An input has changed or gone since the run, or cannot be opened. {error} Only the tiles are drawn."
        return replace(inputs, notices=[said, *inputs.notices], is_whole=False)


def _open(result: DeliveryAcceptance, grid: Grid, without: tuple[str, ...]) -> Inputs:
    options = result._origin.options(AcceptOptions, result.settings, without)
    products, tiles = open_products(options, Contract.of(options), []), result._features("tiles")
    if tiles is None:
        raise InputError("The result has no tiles.gpkg, which tells its tiles from others.")
    judged = tiles.only(tiles.columns["verdict"] != "missing")
    # A tile that lies off the usual grid may reach beyond it.
    outlines = [footprint(product.delivery.tile(n).grid, grid) for product in products for n in product.delivery.placed]
    grid = grid.cut(window_of(shapely.box(*shapely.total_bounds([*outlines, footprint(grid, grid)]))))
    notices, bands, lost = _about_the_files(result, products, judged), dict[str, Band](), dict[str, Lost]()
    for product in products:
        lost[product.folder] = _lost(product, judged)
        if placed := product.delivery.placed:
            # A tile with a wrong header must not hide the sound ones under it.
            files, (name, title) = product.delivery.files, _NAMES[product.folder]
            mosaic = product.delivery.mosaic(sorted(placed, key=lambda n: any(fails for _, fails in files[n].oddities)))
            bands[name] = Band.of_model(title, Surface.place(mosaic, grid, "nearest"), lost[product.folder])
    paths = [file.location.path for product in products for file in product.delivery.files if not file.absent]
    if options.reference is not None and result.reference is not None and (delivery := products[0].delivery).placed:
        reference = open_model(options.reference, boxes_of(delivery.mosaic(delivery.placed)))
        if comparing := Accuracy(options, products[0], reference).comparing:
            bands |= _compared(comparing.aligned.stack, result, lost[""])
            paths += reference.paths
            changed = result._changed([reference, *comparing.aligned.layers.all])
            notices += [f"{name} has changed since the run. {_AS_NOW}" for name in changed]
    return Inputs(grid, bands, notices, paths)


def _compared(stack: Stack, result: DeliveryAcceptance, lost: Lost) -> dict[str, Band]:
    dh = dh_raster(stack.grid, result.settings.get("max_dh"))
    bands = {REFERENCE: Band.of_model("Reference", stack[REFERENCE]), "dh": Band("dh", stack, dh.values, lost=lost)}
    if stack[DEM].method != "none" or stack[DEM].adjustments:
        bands["compared"] = replace(Band.of_model("Delivery, as compared", stack[DEM], lost), is_model=False)
    return bands


def _lost(product: Inspection, judged: FeatureTable) -> Lost:
    """The ground of the tiles that came, and that are gone or have no header that can be read."""
    files, crs = {encodable(file.name): file for file in product.delivery.files}, judged.crs
    reasons, outlines = [], []
    for name, outline in zip(judged.columns["name"], judged.geometries, strict=True):
        is_own = name in files or name.startswith(SURFACE_FOLDER) == bool(product.folder)
        if outline is not None and is_own and (name not in files or files[name].tile is None):
            if name not in files or (file := files[name]).absent:
                reasons.append(f"{name} is gone.")
            else:
                reasons.append(f"{name} cannot be read. {file.cause(file.fault or '')}")
            outlines.append(outline)
    tree = shapely.STRtree(outlines)

    def lost(grid: Grid, window: Window) -> Iterator[tuple[Flags, str]]:
        place = functools.partial(_places, grid, crs)
        around = shapely.box(*shapely.total_bounds(shapely.points(*place(*window.points(3))))) if outlines else None
        if len(near := tree.query(around)):
            rows, columns = np.mgrid[window.slices] + 0.5
            x, y = place(columns, rows)
            yield from ((shapely.intersects_xy(outlines[index], x, y), reasons[index]) for index in near)

    return lost


def _places(grid: Grid, crs: str, columns: Array, rows: Array) -> tuple[Array, Array]:
    x, y = grid.transform.apply(columns, rows)
    return crss.project(x, y, grid.crs, crs) if crs and grid.crs and not crss.same(crs, grid.crs) else (x, y)


def _about_the_files(result: DeliveryAcceptance, products: list[Inspection], judged: FeatureTable) -> list[str]:
    checksums = dict(zip(judged.columns["name"], judged.columns["sha256"], strict=True))
    present = {encodable(file.name) for product in products for file in product.delivery.files if not file.absent}
    changed, doubtful = list[str](), list[str]()
    with result._folder.file(KEPT_WORK) as path, contextlib.ExitStack() as held:
        kept = held.enter_context(contextlib.closing(SavedWork(path, writable=False))) if path else None
        for product in products:
            for name, is_sure in _differing(product.delivery, kept, checksums):
                (changed if is_sure else doubtful).append(name)
    groups = {
        "Gone since the run": sorted(checksums.keys() - present),
        "Changed since the run": changed,
        "Written or copied since the run, and perhaps changed": doubtful,
        "Added since the run": sorted(present - checksums.keys()),
    }
    said = [f"{words}: {some_of(names)}." for words, names in groups.items() if names]
    return [" ".join([*said, _AS_NOW])] if said else []


def _differing(delivery: Delivery, kept: SavedWork | None, checksums: Mapping[str, str]) -> Iterator[tuple[str, bool]]:
    """The names of the tiles that may be other files than the run's, each with whether that is sure."""
    checked = 0
    for file in (delivery.files[number] for number in FileVersions(delivery, kept).changed):
        if (name := encodable(file.name)) not in checksums:
            continue
        size = file.location.size()
        checked += size or 0
        if not checksums[name] or size is None or checked > _MOST_CHECKED:
            yield name, False
        elif digests_of(file.location, ["sha256"]).get("sha256") != checksums[name]:
            yield name, True
    for file in delivery.files:
        if file.tile is None and not file.absent and checksums.get(name := encodable(file.name)):
            yield name, True
