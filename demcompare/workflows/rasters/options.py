"""The options of the lazy rasters."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

from demcompare.options.flag import Flag
from demcompare.options.groups import Alignment, Correcting, Dem, Lazy, Pair, Trimming
from demcompare.options.source import Input


@dataclass(frozen=True, kw_only=True)
class DifferenceOptions(Lazy, Correcting, Trimming, Pair, Alignment):
    coregister: Annotated[bool, Flag("Estimate the 3D shift at once, from some windows, and apply it.")] = False


@dataclass(frozen=True, kw_only=True)
class TerrainOptions(Lazy, Dem):
    pass


@dataclass(frozen=True)
class StackOptions(Lazy, Alignment):
    dems: Annotated[
        tuple[Input, ...],
        Flag("The models, each in any form, or a dictionary of them by name.", path=True, repeatable=True, role="dem"),
    ]


@dataclass(frozen=True)
class StatisticsOptions:
    array: Annotated[Any, Flag("Numbers in any number of dimensions, lazy or not.")]


@dataclass(frozen=True)
class HeightsOptions(Dem):
    points: Annotated[Any, Flag("A GeoDataFrame, a GeoSeries, shapely points or a vector file.", path=True)]
    _: KW_ONLY
    points_crs: Annotated[Any, Flag("Supply or override the CRS of the points.")] = None
