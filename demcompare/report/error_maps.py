"""Where the DEM is wrong: the layers that any set of height errors has, and the figures that select from them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from demcompare.arrays import Array
from demcompare.assessment.result import Assessment
from demcompare.geo.grid import Grid
from demcompare.report.colours import BLACK, DIVERGING, HEAT, RISING, WHITE, usual_reach
from demcompare.report.figures import still_map
from demcompare.report.layers import (
    FeatureLayer,
    Kind,
    Layer,
    Map,
    RasterLayer,
    Scale,
    map_of,
    selection,
    texts,
    values_at,
)
from demcompare.results.features import FeatureTable

_MOST_SQUARES, _MOST_DOTS = 250_000, 1500


def accuracy_layers(result: Assessment) -> Iterator[Layer]:
    yield from _square_layers(result, _MOST_SQUARES)
    yield from _surface_layers(result)
    if result.worst_areas:
        areas = FeatureTable.of_records(result.worst_areas[:10], result.grid.wkt)
        facts = {"Rank": [*map(str, areas.columns["rank"])], "LE95": texts(areas.columns["le95"], result.overall.nmad)}
        kinds = [Kind("One of the ten worst squares", BLACK, stressed=True)]
        yield FeatureLayer("Worst areas", "The squares with the highest LE95.", areas, kinds, facts, shown=False)


def _square_layers(result: Assessment, most_squares: float = math.inf) -> Iterator[RasterLayer]:
    if not ("map" in result._drawing and result.overall.rmse):
        return
    grid, bands = result._drawing.raster("map", result.grid.wkt or "")
    caption = "Each square has the figure of its own errors."
    if (factor := math.ceil(math.sqrt(np.count_nonzero(bands[0]) / most_squares))) > 1:
        grid, bands = _worst_of_neighbours(grid, bands, factor)
        caption = f"Of each {factor} by {factor} squares, the one with the highest LE95. accuracy_map.tif has all."
    n, median, nmad, le95, gross = bands
    yield RasterLayer("LE95 by square", caption, grid, le95, Scale(RISING, 0, usual_reach(le95)))
    yield RasterLayer("NMAD by square", caption, grid, nmad, Scale(RISING, 0, usual_reach(nmad)))
    reach = usual_reach(median)
    yield RasterLayer("Median by square", caption, grid, median, Scale(DIVERGING, -reach, reach))
    caption = "The share of errors over three times the RMSE. Squares with none are left clear."
    scale = Scale(HEAT, 0, min(usual_reach(100 * gross[gross > 0]), 100), "%") if (gross > 0).any() else None
    yield RasterLayer("Gross errors by square", caption, grid, 100 * gross, scale, gross > 0)
    yield RasterLayer("Errors in the square", "", grid, np.where(n > 0, n, np.nan), None)


def _worst_of_neighbours(grid: Grid, bands: Array, factor: int) -> tuple[Grid, Array]:
    """Coarsens the map: of each `factor` by `factor` squares, the one with the highest LE95 is kept."""
    coarse = grid.coarsened(factor)
    padded = np.full((len(bands), *np.multiply(coarse.shape, factor)), np.nan, np.float32)
    padded[:, : grid.shape[0], : grid.shape[1]] = bands
    split = padded.reshape(len(bands), coarse.shape[0], factor, -1, factor)
    grouped = split.swapaxes(2, 3).reshape(len(bands), *coarse.shape, -1)
    worst = np.nan_to_num(grouped[3], nan=-1).argmax(axis=-1)
    return coarse, np.take_along_axis(grouped, worst[None, ..., None], -1)[..., 0]


def _surface_layers(result: Assessment) -> Iterator[RasterLayer]:
    if not ("surface" in result._drawing and result.overall.rmse):
        return
    grid, (values,) = result._drawing.raster("surface", result.grid.wkt or "")
    scale = Scale(RISING, 0, float(f"{1.3 * np.quantile(values, 0.85):.2g}") or usual_reach(values))
    if "map" in result._drawing:
        squares, bands = result._drawing.raster("map")
        # Where there are no errors the surface says nothing, but cut to a few scattered squares it would not show.
        if np.mean(bands[0] > 0) > (0.2 if "points" in result._drawing else 0.02):
            centres = grid.transform.apply(*np.indices(grid.shape)[::-1] + 0.5)
            values = np.where(values_at(squares, bands[0], *centres) == 0, np.nan, values)
    share = f"{100 * result.settings['quantile']:g}%"
    caption = f"A smooth surface under which {share} of the errors' sizes lie: a broad trend, and no measurement."
    quantity = f"{share} quantile of abs(dh)"
    yield RasterLayer("Quantile surface", caption, grid, values, scale, fitted=True, quantity=quantity)


_BANDS = {"LE95": "LE95 by square", "NMAD": "NMAD by square", "median": "Median by square"}


@still_map(
    Assessment,
    "Each square has the figure of its own errors. On the LE95 map, numbers mark the worst areas, one for each group "
    "of neighbours.",
    each=lambda result: [{"band": band} for band in _BANDS],
)
def accuracy_map(result: Assessment, band: str) -> Map | None:
    ranks = [(area.x, area.y, str(area.rank)) for area in result.worst_areas[:10] if band == "LE95"]
    return selection(map_of(result, result.grid, _square_layers(result)), _BANDS[band], labels=ranks)


@still_map(
    Assessment, "The share of errors over three times the RMSE in each square. Squares with none are left clear."
)
def gross_error_map(result: Assessment) -> Map | None:
    return selection(map_of(result, result.grid, _square_layers(result)), "Gross errors by square")


@still_map(
    Assessment,
    "A smooth surface under which the chosen share of abs(dh) lies. It shows the broad trend of the accuracy, and is "
    "only a guess far from any data.",
)
def quantile_surface(result: Assessment) -> Map | None:
    if (surface := next(_surface_layers(result), None)) is None:
        return None
    view = Map(surface.grid.crs, surface.grid.bounds, [surface])
    if "points" in result._drawing and (points := result._drawing.arrays["points"]).shape[1] <= _MOST_DOTS:
        table = FeatureTable({"x": points[0], "y": points[1]}, view.crs)
        return replace(view, layers=[surface, FeatureLayer("Data", "", table, [Kind("Checkpoint", WHITE)], {})])
    return view
