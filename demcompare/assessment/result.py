"""What is said of any set of height errors, whether of cells or of points."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from demcompare.analyses.breakdown import Breakdown, ByGroups, Quantile
from demcompare.analyses.classes import ByClass, ClassStatistics
from demcompare.analyses.terrain import AspectAnalysis, Aspects, SlopeAnalysis, Terrain
from demcompare.assessment.areas import Area
from demcompare.assessment.regression import QuantileRegression
from demcompare.assessment.rules import FIGURES, Judged
from demcompare.assessment.standards import Standards
from demcompare.errors import InputError
from demcompare.inputs.descriptions import GridDescription
from demcompare.io.output import writers
from demcompare.results.features import FeatureTable
from demcompare.results.folder import ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS
from demcompare.stats.bootstrap import Bootstrap, Confidence
from demcompare.stats.gross import Rule, SaatiRule
from demcompare.stats.histogram import Histogram
from demcompare.stats.models import Models, Normality
from demcompare.stats.regions import MAP_BANDS
from demcompare.stats.statistics import Statistics

if TYPE_CHECKING:
    import xarray as xr


class Assessment(Judged):
    """Its confidence intervals and its map need the analysis `MapCells` too."""

    sign: str = "dem - reference"
    grid: GridDescription
    exact: bool
    """Whether the overall quantile figures are exact, rather than from the sketch."""
    overall: Statistics
    confidence: Confidence
    bootstrap: Bootstrap
    slope: Annotated[SlopeAnalysis, Terrain]
    aspect: Annotated[AspectAnalysis, Aspects]
    classes: Annotated[list[ClassStatistics], ByClass]
    histogram: Histogram
    flat_histogram: Histogram | None
    """Where the slope is under 10%."""
    models: Models
    normality: Normality
    gross_errors: dict[str, Annotated[SaatiRule | Rule, Field(union_mode="left_to_right")]]
    quantile_regression: QuantileRegression | None
    standards: Standards
    worst_areas: list[Area]
    by: Annotated[Breakdown | None, ByGroups] = None
    quantiles: list[Quantile] = []
    """Those of --quantiles."""

    _LAYERS: ClassVar[tuple[str, ...]] = ("worst_areas",)
    _MAIN_TABLE = "overall", "figure"

    def accuracy_map(self) -> xr.Dataset:
        """The accuracy map, with its CRS: `n`, `median`, `nmad`, `le95` and `gross_fraction` of each square.

        Examples
        --------
        >>> demcompare.compare("dem.tif", "reference.tif", map_cell=100).accuracy_map().nmad.plot()
        """
        if "map" not in self._drawing:
            raise InputError("This result has no accuracy map. Give map_cell, or for rasters leave report=True.")
        return _map_dataset(self)

    def to_xarray(self) -> xr.Dataset:
        """The statistics along the dimension `figure`, beside the variables of `accuracy_map` if there is one.

        They are `overall`, `confidence`, `by_slope`, `by_aspect` and `by_class`; and `by`, with a dimension for each of
        its layers.

        Examples
        --------
        >>> demcompare.compare("dem.tif", "reference.tif").to_xarray().by_slope.sel(figure="nmad").plot()
        """
        return _statistics_dataset(self)

    def _in_brief(self) -> str:
        names = ("median", "nmad", "mean", "rmse", "le95")
        figures = ", ".join(f"{name} {getattr(self.overall, name):.4g}" for name in names)
        return f"{self.sign} in metres: n {self.overall.n:,}, {figures}"

    def _features(self, name: str) -> FeatureTable | None:
        if name == "worst_areas" and self.worst_areas:
            return FeatureTable.of_records(self.worst_areas, self.grid.wkt)
        return super()._features(name)

    def _write_extras(self, folder: Path) -> None:
        crs = self.grid.wkt or ""
        for name, file, bands in (("map", ACCURACY_MAP, MAP_BANDS), ("surface", QUANTILE_SURFACE, ("quantile",))):
            if name in self._drawing:
                grid, values = self._drawing.raster(name, crs)
                content = writers.Content(grid, bands, "" if name == "map" else "m", values.dtype.name)
                writers.write_geotiff(folder / file, content, values)
        if self.worst_areas:
            FeatureTable.of_records(self.worst_areas, crs).write(folder / WORST_AREAS, "Polygon")


def _map_dataset(result: Assessment) -> xr.Dataset:
    import rioxarray  # noqa: F401 - gives the dataset its .rio accessor
    import xarray as xr

    grid, bands = result._drawing.raster("map", result.grid.wkt or "")
    variables = {}
    for name, band in zip(MAP_BANDS, bands, strict=True):
        units = "1" if name in ("n", "gross_fraction") else "m"
        variables[name] = ("y", "x"), band.copy(), {"units": units}, {"grid_mapping": "spatial_ref"}
    return xr.Dataset(variables, writers.coordinates(grid), result._attributes)


def _figures(rows: Sequence[Statistics]) -> Any:
    return np.array([[getattr(row, name) for name in FIGURES] for row in rows], float)


def _labels(values: Sequence[Any]) -> Any:
    return np.array([*map(str, values)] if any(isinstance(row, str) for row in values) else values)


def _breakdown(breakdown: Breakdown, taken: Sequence[Any]) -> xr.DataArray:
    import xarray as xr

    values = np.full((*(len(layer.levels) for layer in breakdown.layers), len(FIGURES)), np.nan)
    values[..., FIGURES.index("n")] = 0
    for group, figures in zip(breakdown.groups, _figures(breakdown.groups), strict=True):
        values[tuple(layer.levels.index(group.of[layer.name]) for layer in breakdown.layers)] = figures
    axes = {
        f"{layer.name}_level" if layer.name in taken else layer.name: _labels(layer.levels)
        for layer in breakdown.layers
    }
    return xr.DataArray(values, axes, [*axes, "figure"])


def _statistics_dataset(result: Assessment) -> xr.Dataset:
    """The statistics as a Dataset, with the accuracy map if the result has one."""
    import xarray as xr

    dataset = _map_dataset(result) if "map" in result._drawing else xr.Dataset(attrs=result._attributes)
    dataset = dataset.assign_coords(figure=list(FIGURES))
    dataset["overall"] = "figure", _figures([result.overall])[0]
    intervals = [getattr(result.confidence, name, (None, None)) for name in FIGURES]
    dataset["confidence"] = xr.DataArray(np.array(intervals, float), {"end": ["low", "high"]}, ("figure", "end"))
    tables: dict[str, tuple[str, Sequence[Statistics], list[Any]]] = {
        "by_slope": ("slope_from", result.slope.classes, [row.from_ for row in result.slope.classes]),
        "by_aspect": ("sector", result.aspect.classes, [row.name for row in result.aspect.classes]),
        "by_class": ("class_value", result.classes, [row.value for row in result.classes]),
    }
    for name, (along, rows, labels) in tables.items():
        if rows:
            dataset[name] = xr.DataArray(_figures(rows), {along: _labels(labels)}, (along, "figure"))
    for name in ("dh", "abs_dh") if result.quantiles else ():
        values, shares = ([getattr(row, key) for row in result.quantiles] for key in (name, "p"))
        dataset[f"{name}_quantile"] = xr.DataArray(values, {"p": shares}, "p")
    if result.by is not None:
        dataset["by"] = _breakdown(result.by, [*dataset.variables, "by"])
    return dataset
