"""From sketches to everything that rasters and points are both told."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from demcompare.align.layers import ClassValue
from demcompare.analyses import terrain
from demcompare.analyses.block_errors import Context
from demcompare.analyses.classes import ClassStatistics
from demcompare.analyses.regions import bootstrap_squares, map_grid
from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.options.groups import Acceptance
from demcompare.results.assessment import Area, ClassQuantile, QuantileRegression
from demcompare.results.base import verdict
from demcompare.results.storing import Drawing
from demcompare.stats import bootstrap, gross, models, quantile_regression, standards
from demcompare.stats.histogram import histogram
from demcompare.stats.regions import Regions
from demcompare.stats.requirements import Outcome, Requirement
from demcompare.stats.sketch import Sketch
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary

_WORST_AREAS = 20
_SURFACE_CELLS = 256


@dataclass(frozen=True)
class Sample:
    """Errors spread over the area, at columns and rows of the grid."""

    columns: Array
    rows: Array
    dh: Array
    tangents: Array


@dataclass(frozen=True)
class Evidence:
    context: Context
    overall: Sketch
    groups: terrain.Groups
    classes: Mapping[ClassValue, Sketch | None]
    cover: tuple[Sketch | None, Sketch | None]
    """Open ground, and vegetated."""
    summary: Summary
    """With the small sketches of the map's cells."""
    exact: bool
    independent: Array | None = None
    """The errors themselves, if they are few and far enough apart to be resampled one by one."""

    @cached_property
    def regions(self) -> Regions:
        centre, moments = self.context.centre, self.overall.moments
        shift = moments.centre - centre
        return Regions.of(self.summary, centre, moments.lowest + shift, moments.highest + shift)


def provisos(trimmed: int, *, corrected: bool = False, filtered: bool = False) -> str:
    """What anyone who reads a verdict must know of the figures behind it."""
    sentences = {
        "After the ground filter.": filtered,
        "After the correction.": corrected,
        f"Without {trimmed:,} errors beyond --max-dh.": trimmed,
    }
    return " ".join(sentence for sentence, holds in sentences.items() if holds)


def assess(evidence: Evidence, options: Acceptance, rules: Sequence[Requirement], proviso: str) -> dict[str, Any]:
    """The fields of an `Assessment` that need nothing but the sketches."""
    sketch = evidence.overall
    overall, counted = Statistics(**describe(sketch)), histogram(sketch.distribution)
    classes = [ClassStatistics(value=value, **describe(each)) for value, each in evidence.classes.items()]
    if evidence.independent is not None:
        confidence, resampling = bootstrap.of_points(evidence.independent)
    else:
        confidence, resampling = bootstrap.of_blocks(
            evidence.regions, bootstrap_squares(evidence.regions.numbers, evidence.context), overall
        )
    open_ground, vegetated = (overall if each is sketch else Statistics(**describe(each)) for each in evidence.cover)

    def judged(rule: Requirement) -> Outcome:
        if rule.slopes is not None:
            return rule.judge_statistics(Statistics(**describe(terrain.sketch_of(evidence.groups, rule.slopes))))
        named = (each for each in classes if str(each.value) == rule.class_name)
        found = overall if rule.class_name is None else next(named, None)
        return rule.absent("class", list(evidence.classes)) if found is None else rule.judge_statistics(found)

    return {
        "exact": evidence.exact,
        "overall": overall,
        "confidence": confidence,
        "bootstrap": resampling,
        "slope": terrain.finalise_slope(evidence.groups),
        "aspect": terrain.finalise_aspect(evidence.groups),
        "classes": classes,
        "histogram": counted,
        "flat_histogram": histogram(flat.distribution)
        if (flat := terrain.sketch_of(evidence.groups, [0, 1]))
        else None,
        "models": models.fit_models(overall, sketch.distribution, counted),
        "normality": models.judge_normality(overall, sketch.distribution),
        "gross_errors": gross.gross_errors(sketch, options.sigma_spec),
        "standards": standards.statements(overall, open_ground, vegetated, options.reference_rmse, options.sigma_spec),
        **verdict([each.model_copy(update={"note": f"{each.note} {proviso}".strip()}) for each in map(judged, rules)]),
        "quantile_regression": None,
        "worst_areas": [],
    }


def regress(sample: Sample, evidence: Evidence, quantile: float, drawing: Drawing) -> QuantileRegression:
    """Also puts the surface into the drawing."""
    grid = evidence.context.grid
    chosen = np.sort(np.random.default_rng(0).permutation(len(sample.dh))[: quantile_regression.MOST_POINTS])
    sizes, tangents = np.abs(sample.dh[chosen]).astype(np.float64), sample.tangents[chosen]
    share = _surface(grid, sample.columns[chosen], sample.rows[chosen], sizes, quantile, drawing)
    # With one term for each class, the regression's solution is each class's own quantile.
    by_class = [
        ClassQuantile(
            value=value, quantile=sketch.distribution.distances(0).quantile(quantile).value if sketch else None
        )
        for value, sketch in evidence.classes.items()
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


def map_areas(evidence: Evidence, drawing: Drawing) -> list[Area]:
    """Puts the accuracy map into the drawing, and gives its well-filled cells from the worst to the best."""
    grid, regions = map_grid(evidence.context)[0], evidence.regions
    figures = regions.figures(3 * evidence.overall.moments.figures()["rmse"])
    table = np.array([figures[name] for name in ("n", "median", "nmad", "le95", "beyond")])
    bands = np.full((len(table), grid.cells), np.nan, np.float32 if table[0].max() < 1 << 24 else np.float64)
    bands[0] = 0
    bands[:, regions.numbers] = table
    drawing.put_raster("map", grid, bands.reshape(-1, *grid.shape))
    filled = np.flatnonzero(table[0] >= np.median(table[0]) / 10)
    return [
        _area(rank, evidence.context, int(regions.numbers[i]), table[:, i])
        for rank, i in enumerate(filled[np.argsort(-table[3, filled], kind="stable")], 1)
    ]


def worst(areas: list[Area]) -> list[Area]:
    return [area for area in areas[:_WORST_AREAS] if area.le95]


def _area(rank: int, context: Context, number: int, figures: Array) -> Area:
    squares, edge = map_grid(context)
    row, column = divmod(number, squares.shape[1])
    cell = context.grid.cut(Window(0, edge, 0, edge).moved(row * edge, column * edge).clipped(context.grid.window))
    n, median, nmad, le95, share = figures.tolist()
    x, y = cell.centre
    return Area(
        rank=rank,
        x=x,
        y=y,
        bounds=list(cell.bounds),
        n=int(n),
        median=median,
        nmad=nmad,
        le95=le95,
        gross_fraction=share,
    )
