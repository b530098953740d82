"""The options of each command."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Le

from demcompare.options.fields import Flag
from demcompare.options.ground import GroundOptions
from demcompare.options.groups import Alignment, Classes, Dem, Output, Pair, PathText, Running, Trimming
from demcompare.options.horizontal import HorizontalOptions


@dataclass(frozen=True, kw_only=True)
class CompareOptions(Running, Trimming, Classes, Pair, Alignment, Output):
    exact: Annotated[bool | None, Flag("Read again for exact quantiles. Default: up to 2^26 cells.", "Analysis")] = None
    resume: Annotated[bool, Flag("Keep partial results in OUT, and use those already there.", "Running")] = False
    save_dh: Annotated[PathText | None, Flag("Write dh to this .tif or .zarr.", "Output", "PATH", path=True)] = None


@dataclass(frozen=True, kw_only=True)
class LazyOptions:
    chunk: Annotated[Annotated[int, Ge(64), Le(16384)] | None, Flag("The edge of the array's chunks, in cells.")] = None


@dataclass(frozen=True, kw_only=True)
class DifferenceOptions(LazyOptions, Trimming, Pair, Alignment):
    pass


@dataclass(frozen=True, kw_only=True)
class TerrainOptions(LazyOptions, Dem):
    pass


@dataclass(frozen=True, kw_only=True)
class InfoOptions(Dem):
    pass


@dataclass(frozen=True, kw_only=True)
class DemoOptions(Running, Output):
    pass


@dataclass(frozen=True)
class Command:
    options: type
    summary: str
    example: str


COMMANDS = {
    "compare": Command(
        CompareOptions, "Compare a DEM with a reference, over every cell.", "dem.tif reference.tif -o out"
    ),
    "horizontal": Command(
        HorizontalOptions, "Measure horizontal accuracy against building footprints.", "dsm.tif buildings.gpkg -o out"
    ),
    "ground": Command(GroundOptions, "Filter a surface model to bare earth.", "dsm.tif -o out"),
    "info": Command(InfoOptions, "Show how an input is read: grid, CRS, datum, unit, voids and tiles.", "tiles/"),
    "demo": Command(DemoOptions, "Generate a pair with known errors, and compare it.", "-o demo"),
}
"""Each is run by the public function of the same name."""
