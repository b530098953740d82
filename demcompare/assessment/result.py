"""What is said of any set of height errors, whether of cells or of points."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from demcompare.analyses.breakdown import Breakdown, ByGroups, Quantile
from demcompare.analyses.classes import ByClass, ClassStatistics
from demcompare.analyses.terrain import AspectAnalysis, Aspects, SlopeAnalysis, Terrain
from demcompare.assessment.areas import Area
from demcompare.assessment.regression import QuantileRegression
from demcompare.assessment.standards import Standards
from demcompare.assessment.verdict import Judged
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
        from demcompare.assessment.datasets import map_dataset

        if "map" not in self._drawing:
            raise InputError("This result has no accuracy map. Give map_cell, or for rasters leave report=True.")
        return map_dataset(self)

    def to_xarray(self) -> xr.Dataset:
        """The statistics along the dimension `figure`, beside the variables of `accuracy_map` if there is one.

        They are `overall`, `confidence`, `by_slope`, `by_aspect` and `by_class`; and `by`, with a dimension for each of
        its layers.

        Examples
        --------
        >>> demcompare.compare("dem.tif", "reference.tif").to_xarray().by_slope.sel(figure="nmad").plot()
        """
        from demcompare.assessment.datasets import statistics_dataset

        return statistics_dataset(self)

    def _in_brief(self) -> str:
        names = ("median", "nmad", "mean", "rmse", "le95")
        figures = ", ".join(f"{name} {getattr(self.overall, name):.4g}" for name in names)
        return f"{self.sign} in metres: n {self.overall.n:,}, {figures}"

    def _features(self, name: str) -> FeatureTable | None:
        return (
            FeatureTable.of_records(self.worst_areas, self.grid.wkt)
            if name == "worst_areas" and self.worst_areas
            else super()._features(name)
        )

    def _write_extras(self, folder: Path) -> None:
        crs = self.grid.wkt or ""
        for name, file, bands in (("map", ACCURACY_MAP, MAP_BANDS), ("surface", QUANTILE_SURFACE, ("quantile",))):
            if name in self._drawing:
                grid, values = self._drawing.raster(name, crs)
                with writers.geotiff(
                    folder / file, writers.Content(grid, bands, "" if name == "map" else "m", values.dtype.name)
                ) as write:
                    write(grid.window, values)
        if self.worst_areas:
            FeatureTable.of_records(self.worst_areas, crs).write(folder / WORST_AREAS, "Polygon")
