"""What is said of any set of height errors, whether of cells or of points."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from demcompare.analyses.classes import ByClass, ClassStatistics
from demcompare.analyses.terrain import AspectAnalysis, Aspects, SlopeAnalysis, Terrain
from demcompare.assessment.areas import MAP_BANDS, Area
from demcompare.assessment.regression import QuantileRegression
from demcompare.assessment.standards import Standards
from demcompare.assessment.verdict import Judged
from demcompare.inputs.descriptions import GridDescription
from demcompare.io.output import writers
from demcompare.results.folder import ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS
from demcompare.stats.bootstrap import Bootstrap, Confidence
from demcompare.stats.gross import Rule, SaatiRule
from demcompare.stats.histogram import Histogram
from demcompare.stats.models import Models, Normality
from demcompare.stats.statistics import Statistics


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

    def __str__(self) -> str:
        figures = ", ".join(
            f"{name} {getattr(self.overall, name):.4g}" for name in ("median", "nmad", "mean", "rmse", "le95")
        )
        codes = ", ".join(notice.code for notice in self.warnings)
        return f"{self.sign} in metres: n {self.overall.n:,}, {figures}" + f"; warnings: {codes}" * bool(codes)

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
            from demcompare.io.output.geopackage import write_boxes

            write_boxes(folder / WORST_AREAS, crs, [area.to_dict() for area in self.worst_areas])
