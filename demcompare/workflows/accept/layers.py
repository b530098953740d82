"""What has a row or a shape for every tile, and is too long for metrics.json: the tables, and the map's relief."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.analyses.overview import overview_grid
from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.io.output.geopackage import as_multipolygons
from demcompare.results.drawing import Drawing
from demcompare.results.features import FeatureTable
from demcompare.stats.statistics import Statistics
from demcompare.workflows.accept.cells import CellWindow, OpenTile
from demcompare.workflows.accept.checks.files import Checksums
from demcompare.workflows.accept.checks.missing import completeness
from demcompare.workflows.accept.checks.voids import Voids
from demcompare.workflows.accept.delivery import on_the_map, window_of
from demcompare.workflows.accept.findings import Finding, findings_table, verdict_numbers
from demcompare.workflows.accept.ids import file_id
from demcompare.workflows.accept.plugin import CellMeasure, Inspection

PRODUCTS = ("terrain", "surface")
_FIGURES = ("n", "median", "nmad", "rmse", "le95")
_SAMPLES_IN_ALL, _CELLS_TO_A_KEPT_SAMPLE = 300_000, 2000


def layers_of(
    products: Sequence[Inspection], findings: Sequence[Finding], *, with_errors: bool
) -> dict[str, FeatureTable]:
    """The tiles, the findings with their outlines and lines, and any missing areas that have no name."""
    crs = products[0].delivery.frame.crs
    tiles = [_tiles_of(product, findings, with_errors=with_errors) for product in products]
    columns = {name: np.concatenate([table.columns[name] for table in tiles]) for name in tiles[0].columns}
    if len(products) > 1:
        columns["product"] = np.repeat(np.array(PRODUCTS, object), [len(table) for table in tiles])
    layers = {
        "tiles": FeatureTable(columns, crs, np.concatenate([table.geometries for table in tiles])),
        "findings": findings_table(findings, crs),
    }
    shapes, unnamed = dict[Finding, Any](), list[Any]()
    for product in products:
        frame, gaps = product.delivery.frame, product.derived(completeness).gaps
        shapes |= zip(product.outlines, on_the_map(np.array([*product.outlines.values()], object), frame), strict=True)
        nameless = [gap.outline for gap in gaps if gap.beside is None and gap.name is None]
        unnamed += on_the_map(np.array(nameless, object), frame).tolist()
    for name, dimensions, joined in (("outlines", 2, shapely.multipolygons), ("lines", 1, shapely.multilinestrings)):
        if drawn := [finding for finding in findings if shapely.get_dimensions(shapes.get(finding)) == dimensions]:
            geometries = [joined(shapely.get_parts(shapes[finding])) for finding in drawn]
            layers[name] = FeatureTable(
                findings_table(drawn, crs, with_review=False).columns, crs, np.array(geometries, object)
            )
    if unnamed:
        layers["missing"] = FeatureTable({}, crs, as_multipolygons(np.array(unnamed, object)))
    return layers


def _tiles_of(inspection: Inspection, findings: Sequence[Finding], *, with_errors: bool) -> FeatureTable:
    delivery, frame = inspection.delivery, inspection.delivery.frame
    codes = defaultdict[str | None, dict[str, None]](dict)
    for finding in findings:
        codes[finding.tile][finding.code if finding.severity == "fail" else f"{finding.code} (note)"] = None
    failing = {finding.tile for finding in findings if finding.severity == "fail"}
    named = [gap for gap in inspection.derived(completeness).gaps if gap.beside is None and gap.name is not None]
    names = [*(file.name for file in delivery.files), *(f"{inspection.folder}{gap.name}" for gap in named)]
    void_fractions, digests = np.full(len(names), np.nan), inspection.of(Checksums)
    for number, tile in inspection.tiles.items():
        void_fractions[number] = inspection.of(Voids)[number].cells / tile.expected if tile.expected else np.nan
    verdicts = [
        "missing" if file.absent else "rejected" if file.name in failing else "accepted" for file in delivery.files
    ]
    columns = {
        "name": np.array(names, object),
        "verdict": np.array(verdicts + ["missing"] * len(named), object),
        "findings": np.array(["; ".join(codes.get(name, ())) for name in names], object),
        "void_fraction": void_fractions,
        "sha256": np.array([digests.get(number, {}).get("sha256", "") for number in range(len(names))], object),
    }
    if with_errors:
        figures = [inspection.errors.get(number, Statistics(n=0)) for number in range(len(names))]
        for name in _FIGURES:
            columns[name] = np.array([getattr(errors, name) for errors in figures], int if name == "n" else float)
    columns["file_id"] = np.array([inspection.file_ids.get(number, file_id()) for number in range(len(names))], object)
    outlines = np.array([*delivery.footprints, *(gap.outline for gap in named)], object)
    return FeatureTable(columns, frame.crs, as_multipolygons(on_the_map(outlines, frame)))


def draw_tiles(layers: Mapping[str, FeatureTable], drawing: Drawing) -> None:
    """Stores the points of each tile's outline, and its verdict as an index of `VERDICTS`."""
    columns = layers["tiles"].columns
    gaps = layers["missing"].geometries if "missing" in layers else np.empty(0, object)
    parts, owners = shapely.get_parts(np.concatenate([layers["tiles"].geometries, gaps]), return_index=True)
    rings, part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    drawing.arrays |= {
        "tiles.points": points,
        "tiles.rings": ring.astype(np.int32),
        "tiles.verdicts": np.array([*verdict_numbers(columns), *[3] * len(gaps)], np.uint8)[owners[part]],
    }


class Samples(NamedTuple):
    """A tile's heights on a coarse lattice."""

    shape: tuple[int, int]
    heights: bytes
    """float32, row by row."""
    cells: int
    """The number of cells in the tile."""


class Relief(CellMeasure[tuple[Window, Array], Samples]):
    """Samples a tile on a lattice that includes its first and last rows and columns, so that neighbours join."""

    @classmethod
    def parameters_for(cls, inspection: Inspection, number: int) -> int:
        return len(inspection.delivery.files)

    @classmethod
    def key(cls, tiles: int) -> None:
        return None

    def __init__(self, tile: OpenTile, tiles: int) -> None:
        self.tile, stride = tile, math.sqrt(tile.raster.grid.cells * tiles / _SAMPLES_IN_ALL)
        self._rows, self._columns = (_spread(size, size / stride) for size in tile.raster.grid.shape)

    def of_window(self, cells: CellWindow) -> tuple[Window, Array]:
        """The samples that lie in it, with their place among all."""
        top, bottom, left, right = cells.window
        place = Window(*np.searchsorted(self._rows, (top, bottom)), *np.searchsorted(self._columns, (left, right)))
        down, along = place.slices
        return place, cells.z[np.ix_(self._rows[down] - top, self._columns[along] - left)]

    def result(self) -> Samples:
        heights = np.empty((len(self._rows), len(self._columns)), np.float32)
        for place, samples in self.parts:
            heights[place.slices] = samples
        return Samples((len(self._rows), len(self._columns)), heights.tobytes(), self.tile.raster.grid.cells)

    @classmethod
    def for_keeping(cls, samples: Samples) -> Samples:
        share = min(math.sqrt(samples.cells / _CELLS_TO_A_KEPT_SAMPLE / math.prod(samples.shape)), 1)
        rows, columns = (_spread(size, share * size) for size in samples.shape)
        heights = np.frombuffer(samples.heights, np.float32).reshape(samples.shape)[np.ix_(rows, columns)]
        return Samples((len(rows), len(columns)), heights.tobytes(), samples.cells)


def _spread(size: int, count: float) -> Array:
    return np.linspace(0, size - 1, max(min(round(count), size), 2)).round().astype(int)


def draw_relief(
    inspection: Inspection, drawing: Drawing, earlier: Drawing | None = None, unchanged: Sequence[int] = ()
) -> None:
    """Few samples are kept of each tile, so those that are `unchanged` take their relief from the `earlier` drawing."""
    delivery, kept = inspection.delivery, inspection.of(Relief)
    if not kept:
        return
    boxes = shapely.bounds(delivery.footprints[list(kept)])
    whole = window_of(shapely.box(*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)))
    grid, stride = overview_grid(delivery.frame.cut(whole))
    boxes, owners = (boxes - [whole.left, whole.top] * 2) / stride - 0.5, np.full(grid.shape, -1)
    for owner, (left, top, right, bottom) in enumerate(np.ceil(boxes).astype(int).clip(0).tolist()):
        owners[top:bottom, left:right] = owner
    values = np.frombuffer(b"".join(samples.heights for samples in kept.values()), np.float32)
    shapes = np.array([samples.shape for samples in kept.values()])
    starts, (rows, columns) = np.cumsum(shapes.prod(axis=1)) - shapes.prod(axis=1), np.nonzero(owners >= 0)
    own = owners[rows, columns]
    (left, top, right, bottom), (down, across) = boxes[own].T, shapes[own].T
    y, x = (rows - top) / (bottom - top) * (down - 1), (columns - left) / (right - left) * (across - 1)
    j, i = np.minimum(y.astype(int), down - 2), np.minimum(x.astype(int), across - 2)
    first = starts[own] + j * across + i
    above, below = (values[at] + (values[at + 1] - values[at]) * (x - i) for at in (first, first + across))
    heights = np.full(grid.shape, np.nan, np.float32)
    heights[rows, columns] = above + (below - above) * (y - j)
    if earlier and "relief" in earlier and (before := earlier.raster("relief", grid.crs))[0] == grid:
        np.copyto(heights, before[1][0], where=(owners >= 0) & np.isin([*kept], unchanged)[owners])
    drawing.put_raster("relief", grid, heights[None])


class TileLayers:
    """What pickles of earlier releases hold in the place of these tables."""

    tile_columns: dict[str, Array]
    outlines: Array
    findings: Sequence[Finding]
    unnamed_gaps: Array

    def tables(self, crs: str) -> dict[str, FeatureTable]:
        tiles = FeatureTable(self.tile_columns, crs, as_multipolygons(self.outlines))
        tables = {"tiles": tiles, "findings": findings_table(self.findings, crs)}
        if len(self.unnamed_gaps):
            tables["missing"] = FeatureTable({}, crs, as_multipolygons(self.unnamed_gaps))
        return tables
