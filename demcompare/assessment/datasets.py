"""An assessment as labelled arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import rioxarray  # noqa: F401 - gives the datasets their .rio accessor
import xarray as xr

from demcompare.analyses.breakdown import Breakdown
from demcompare.assessment.rules import FIGURES
from demcompare.io.output import writers
from demcompare.stats.regions import MAP_BANDS
from demcompare.stats.statistics import Statistics

if TYPE_CHECKING:
    from demcompare.assessment.result import Assessment


def map_dataset(result: Assessment) -> xr.Dataset:
    grid, bands = result._drawing.raster("map", result.grid.wkt or "")
    variables = {
        name: (
            ("y", "x"),
            band.copy(),
            {"units": "1" if name in ("n", "gross_fraction") else "m"},
            {"grid_mapping": "spatial_ref"},
        )
        for name, band in zip(MAP_BANDS, bands, strict=True)
    }
    return xr.Dataset(variables, writers.coordinates(grid), result._attributes)


def _figures(rows: Sequence[Statistics]) -> Any:
    return np.array([[getattr(row, name) for name in FIGURES] for row in rows], float)


def _labels(values: Sequence[Any]) -> Any:
    return np.array([*map(str, values)] if any(isinstance(each, str) for each in values) else values)


def _breakdown(found: Breakdown, taken: Sequence[Any]) -> xr.DataArray:
    values = np.full((*(len(each.levels) for each in found.layers), len(FIGURES)), np.nan)
    values[..., FIGURES.index("n")] = 0
    for group, figures in zip(found.groups, _figures(found.groups), strict=True):
        values[tuple(each.levels.index(group.of[each.name]) for each in found.layers)] = figures
    axes = {each.name + "_level" * (each.name in taken): _labels(each.levels) for each in found.layers}
    return xr.DataArray(values, axes, [*axes, "figure"])


def statistics_dataset(result: Assessment) -> xr.Dataset:
    """With the map, if it has one."""
    dataset = map_dataset(result) if "map" in result._drawing else xr.Dataset(attrs=result._attributes)
    dataset = dataset.assign_coords(figure=list(FIGURES))
    dataset["overall"] = "figure", _figures([result.overall])[0]
    intervals = [getattr(result.confidence, name, (None, None)) for name in FIGURES]
    dataset["confidence"] = xr.DataArray(np.array(intervals, float), {"end": ["low", "high"]}, ("figure", "end"))
    tables: dict[str, tuple[str, Sequence[Statistics], list[Any]]] = {
        "by_slope": ("slope_from", result.slope.classes, [each.from_ for each in result.slope.classes]),
        "by_aspect": ("sector", result.aspect.classes, [each.name for each in result.aspect.classes]),
        "by_class": ("class_value", result.classes, [each.value for each in result.classes]),
    }
    for name, (along, rows, labels) in tables.items():
        if rows:
            dataset[name] = xr.DataArray(_figures(rows), {along: _labels(labels)}, (along, "figure"))
    for name in ("dh", "abs_dh") if result.quantiles else ():
        values, shares = ([getattr(each, key) for each in result.quantiles] for key in (name, "p"))
        dataset[f"{name}_quantile"] = xr.DataArray(values, {"p": shares}, "p")
    if result.by is not None:
        dataset["by"] = _breakdown(result.by, [*dataset.variables, "by"])
    return dataset
