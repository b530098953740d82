"""Quantile regression of abs(dh): on classes, on slope, and as a surface over the area (Höhle 5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from demcompare.analyses.plugin import Measured
from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.records import Number, Record
from demcompare.results.drawing import Drawing
from demcompare.stats import quantile_regression
from demcompare.stats.lines import Line

_SURFACE_CELLS = 256


class ClassQuantile(Record):
    value: int | float | str
    quantile: Number


class QuantileRegression(Record):
    """Of abs(dh). The line and the surface are fitted to `n` errors, spread over the area."""

    quantile: float
    n: int
    classes: list[ClassQuantile]
    slope: Line
    surface_share_below: Number
    """None where there are too few errors for a surface."""


@dataclass(frozen=True)
class Sample:
    """Errors spread over the area, at columns and rows of the grid."""

    columns: Array
    rows: Array
    dh: Array
    tangents: Array


def regress(sample: Sample, measured: Measured, quantile: float, drawing: Drawing) -> QuantileRegression:
    """Also puts the surface into the drawing."""
    grid = measured.difference.grid
    chosen = np.sort(np.random.default_rng(0).permutation(len(sample.dh))[: quantile_regression.MOST_POINTS])
    sizes, tangents = np.abs(sample.dh[chosen]).astype(np.float64), sample.tangents[chosen]
    share = _surface(grid, sample.columns[chosen], sample.rows[chosen], sizes, quantile, drawing)
    # With one term for each class, the regression's solution is each class's own quantile.
    by_class = [
        ClassQuantile(
            value=value, quantile=sketch.distribution.distances(0).quantile(quantile).value if sketch else None
        )
        for value, sketch in measured.classes.items()
    ]
    line = quantile_regression.line(tangents[~np.isnan(tangents)], sizes[~np.isnan(tangents)], quantile)
    return QuantileRegression(quantile=quantile, n=len(chosen), classes=by_class, slope=line, surface_share_below=share)


def _surface(grid: Grid, columns: Array, rows: Array, sizes: Array, quantile: float, drawing: Drawing) -> float | None:
    """Gives the share of the errors that lie under it."""
    if len(sizes) < quantile_regression.LEAST_FOR_A_SURFACE:
        return None
    # Only over the errors: beyond them the surface would be invention.
    area = Window(int(rows.min()), int(rows.max()) + 1, int(columns.min()), int(columns.max()) + 1)
    x, y = (columns - area.left) / area.width, (rows - area.top) / area.height
    if (coefficients := quantile_regression.surface(x, y, sizes, quantile)) is None:
        return None
    factor = -(-max(area.shape) // _SURFACE_CELLS)
    coarse = grid.cut(area).coarsened(factor)
    down, along = (
        (np.arange(cells) + 0.5) * factor / size for cells, size in zip(coarse.shape, area.shape, strict=True)
    )
    drawing.put_raster(
        "surface", coarse, quantile_regression.on_lattice(coefficients, along, down)[None].astype(np.float32)
    )
    return float(np.mean(sizes <= quantile_regression.at_points(coefficients, x, y)))
