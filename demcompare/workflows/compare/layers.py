"""A comparison's layers of the map, its close-ups as contours, and the figures that select from them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.report.charts import round_step
from demcompare.report.colours import BLACK, BLUE, DARK, DIVERGING, NO_DATA, RED, painted, rgb
from demcompare.report.error_maps import accuracy_layers
from demcompare.report.figures import still_map
from demcompare.report.layers import (
    Closeup,
    FeatureLayer,
    Kind,
    Layer,
    Map,
    RasterLayer,
    Scale,
    map_of,
    selection,
    texts,
)
from demcompare.report.pictures import Picture, shade
from demcompare.results.features import FeatureTable
from demcompare.workflows.compare.result import Comparison

_SHIFTS = (
    "The correction that each square needs, as delivered. Arrows that differ show blocks with errors of their own."
)
_CONTOURS = (
    "At full resolution, with the same levels for both models. Ragged lines are noise, rounded ones lost detail, and "
    "displaced ones a shift."
)
_MODELS = ("DEM", "reference")
_PIXELS = 480


def layers_of(result: Comparison) -> Iterator[Layer]:
    yield from _difference_layers(result)
    yield from accuracy_layers(result)
    if result.gross_clusters:
        columns = FeatureTable.of_records(result.gross_clusters, result.grid.wkt).columns
        facts = {
            "Cluster of gross errors": [*map(str, columns["rank"])],
            "Area": texts(columns["area"], unit=" m\u00b2"),
            "Worst dh": texts(columns["worst_dh"]),
        }
        points = FeatureTable(columns, result.grid.wkt or "")
        kinds = [Kind("Cluster of gross errors", BLACK, stressed=True)]
        caption = "The worst cell of each large cluster."
        yield FeatureLayer("Gross errors", caption, points, kinds, facts, shown=False, crosses=True)
    yield from _shift_layers(result)


def map_of_comparison(result: Comparison) -> Map | None:
    view = map_of(result, result.grid, layers_of(result))
    return view and replace(view, closeups=lambda: closeups_of(result))


def _reach(result: Comparison) -> float:
    """The end of the colours of dh, which gross errors do not move."""
    errors = result.overall
    scatter = errors.nmad or errors.le68 or errors.le95 or errors.rmse or 1 / 3
    return float(f"{abs(errors.median or 0) + 3 * scatter:.2g}")


def closeups_of(result: Comparison) -> Iterator[Closeup]:
    for window in windows_of(result, 2):
        if (dh := result._drawing.arrays.get(f"window.{window}.dh")) is None:
            continue
        (grid, (dem, reference)), reach = (
            result._drawing.raster(f"window.{window}", result.grid.wkt or ""),
            _reach(result),
        )
        colours = np.where(
            np.isnan(dh)[..., None], rgb(NO_DATA), painted(np.nan_to_num(dh) / (2 * reach) + 0.5, DIVERGING)
        )
        pixels = colours * np.minimum(0.8 + 0.25 * shade(grid, reference), 1)[..., None]
        caption = f"The {window} window. Red is too high and blue too low, by {reach:g} m or more at the darkest."
        yield Closeup(caption, grid, pixels, {"Height differences": dh, "DEM": dem})


def _difference_layers(result: Comparison) -> Iterator[RasterLayer]:
    if "overview" not in result._drawing:
        return
    (grid, (dh, _)), errors = result._drawing.raster("overview", result.grid.wkt or ""), result.overall
    stride = round(grid.cell_size[0] / math.hypot(result.grid.transform[0], result.grid.transform[3]))
    caption = "Red is where the DEM is too high, and blue too low. Colours that follow the hillsides mean a shift."
    if stride > 1:
        caption += f" The coarse picture has one cell in {stride} each way, and may miss small faults."
    scale, median = Scale(DIVERGING, -_reach(result), _reach(result)), errors.median or 0.0
    layer = RasterLayer(
        "Height differences",
        caption,
        grid,
        dh,
        scale,
        quantity="dh",
        sample_of=result.grid,
        in_full=lambda read: read("dh"),
    )
    yield layer
    if errors.nmad and abs(median) > 2 * errors.nmad:
        reach = float(f"{3 * errors.nmad:.2g}")
        yield replace(
            layer,
            name="Differences less the median",
            caption="The pattern of the errors, which their offset hides.",
            values=dh - median,
            colours=Scale(DIVERGING, -reach, reach),
            quantity="",
            in_full=lambda read: read("dh") - median,
        )


def _shift_layers(result: Comparison) -> Iterator[FeatureLayer]:
    if result.shift_field:
        columns = FeatureTable.of_records(result.shift_field, result.grid.wkt).columns
        fixed = columns["horizontal_determined"]
        arrows = {"east": np.where(fixed, columns["dx"], 0), "north": np.where(fixed, columns["dy"], 0)}
        yield FeatureLayer(
            "Shift field",
            _SHIFTS,
            FeatureTable({**columns, **arrows}, result.grid.wkt or ""),
            [Kind("Correction", RED), Kind("The terrain fixes no shift", DARK)],
            {f"Correction {name}": texts(columns[name]) for name in ("dx", "dy", "dz")},
            np.logical_not(fixed),
            shown=False,
        )


@still_map(
    Comparison,
    "Red is where the DEM is too high, and blue too low, over the relief of the reference. Grey-green has no "
    "comparison. Colours that follow the hillsides mean a shift.",
    when=lambda result: any(np.isfinite(layer.values).any() for layer in _difference_layers(result)),
)
def dh_map(result: Comparison) -> Map | None:
    return selection(map_of(result, result.grid, _difference_layers(result)), "Height differences")


@still_map(Comparison, f"{_SHIFTS} A cross is a square whose terrain fixes no shift.")
def shift_field(result: Comparison) -> Map | None:
    return map_of(result, result.grid, _shift_layers(result))


def windows_of(result: Comparison, least_rows: int) -> list[str]:
    """The names of the close-ups that have enough cells to be drawn."""
    drawn = {name: result._drawing.arrays.get(f"window.{name}") for name in ("typical", "worst", "chosen")}
    return [
        name
        for name, z in drawn.items()
        if z is not None and min(z.shape[1:]) >= least_rows and np.isfinite(z.sum(axis=0)).sum() > 3
    ]


def profile_row(both: Array) -> int:
    """The row with the most cells in both models, as near the middle as can be."""
    valid = np.isfinite(both.sum(axis=0)).sum(axis=1)
    return int(np.argmax(valid - 0.5 * np.abs(np.arange(len(valid)) - len(valid) / 2)))


def _enlarged(values: Array, shape: tuple[int, int]) -> Array:
    """The same area with more pixels, by bilinear interpolation."""
    for axis, size in enumerate(shape):
        cells = values.shape[axis]
        places = np.clip((np.arange(size) + 0.5) * cells / size - 0.5, 0, cells - 1)
        first = np.minimum(places.astype(int), cells - 2)
        share = np.expand_dims(places - first, 1 - axis)
        values = values.take(first, axis) * (1 - share) + values.take(first + 1, axis) * share
    return values


def _contour_pixels(grid: Grid, heights: Array, step: float, row: int) -> Array:
    sides = np.multiply(grid.shape, ground.central_cell_size(grid)[::-1])
    height, width = np.maximum(sides / sides.max() * max(_PIXELS, *grid.shape), 8).astype(int).tolist()
    levels = np.floor(_enlarged(heights.astype(float), (height, width)) / step)
    pixels = np.repeat(0.6 + 0.4 * _enlarged(shade(grid, heights), (height, width))[..., None], 3, axis=-1)
    down, along = (np.abs(np.diff(levels, axis=axis, append=np.nan)) > 0 for axis in (0, 1))
    pixels[down | along] = rgb("#7a4a1d")
    pixels[_enlarged(np.isnan(heights), (height, width)) > 0.5] = rgb(NO_DATA)
    line = max(round((row + 0.5) / grid.shape[0] * height), 1)
    pixels[line - 1 : line + 1, np.arange(width) % 14 < 9] = rgb(BLUE)
    return pixels


def _contour_picture(result: Comparison, window: str, model: str) -> Picture:
    grid, both = result._drawing.raster(f"window.{window}", result.grid.wkt or "")
    # Levels closer than the noise would fill the picture with rings.
    step = round_step(max(np.ptp(np.nanquantile(both[1], [0.005, 0.995])), 30 * (result.overall.nmad or 0), 0.01) / 14)
    across = grid.shape[1] * ground.central_cell_size(grid)[0]
    return Picture(
        f"Contours of the {model} in the {window} window",
        f"{across:,.0f} m across, with a line every {step:g} m. The dashes are the profile. {_CONTOURS}",
        _contour_pixels(grid, both[_MODELS.index(model)], step, profile_row(both)),
        place=grid.bounds,
        grid=grid,
        key=f"Every {step:g} m; the dashed line is the profile",
    )


def _contour_choices(result: Comparison) -> list[dict[str, str]]:
    return [{"window": window, "model": model} for window in windows_of(result, 2) for model in _MODELS]


def contour_pictures(result: Comparison) -> Iterator[Picture]:
    return (_contour_picture(result, **choices) for choices in _contour_choices(result))


@still_map(Comparison, _CONTOURS, each=_contour_choices)
def contours(result: Comparison, window: str, model: str) -> Picture:
    return _contour_picture(result, window, model)
