"""The options of measuring horizontal accuracy."""

from dataclasses import dataclass
from typing import Annotated, Any

from annotated_types import Ge, Gt, Le

from demcompare.options.flag import Command, Flag
from demcompare.options.forms import Features
from demcompare.options.groups import GroundFilter, Masks, Planning, Positive, Requirements, SurfaceModel
from demcompare.options.source import Input

_BUILDINGS, _SITES = "Buildings", "Sites"


@dataclass(frozen=True)
class Footprints(SurfaceModel):
    footprints: Annotated[
        Features, Flag("Building polygons in any vector format, or a table of digitised corner pairs.", path=True)
    ]


@dataclass(frozen=True, kw_only=True)
class Buildings:
    footprints_crs: Annotated[Any, Flag("Supply or override the CRS of the footprints.", _BUILDINGS, "CRS")] = None
    min_area: Annotated[
        Annotated[float, Ge(0), Le(1e9)], Flag("Drop buildings under this many square metres.", _BUILDINGS, "M2")
    ] = 40.0
    min_height: Annotated[
        Positive, Flag("Cells this many metres above the ground are objects.", _BUILDINGS, "METRES")
    ] = 2.0
    max_shift: Annotated[
        Annotated[float, Gt(0), Le(50)], Flag("Look this many metres around each footprint.", _BUILDINGS, "METRES")
    ] = 5.0


@dataclass(frozen=True, kw_only=True)
class Sites:
    sites: Annotated[Features | None, Flag("Give figures for each of these polygons.", _SITES, "LAYER", path=True)] = (
        None
    )
    site_field: Annotated[str | None, Flag("The field that names the site.", _SITES, "NAME", needs=("sites",))] = None
    sites_crs: Annotated[Any, Flag("Supply or override the CRS of the sites.", _SITES, "CRS", needs=("sites",))] = None


@dataclass(frozen=True, kw_only=True)
class HorizontalOptions(Requirements, Masks, GroundFilter, Sites, Buildings, Footprints, Planning):
    dtm: Annotated[
        Input | None, Flag("The bare earth. Default: the DSM, filtered.", _BUILDINGS, "DTM", path=True, role="dtm")
    ] = None


COMMAND = Command(
    HorizontalOptions, "Measure horizontal accuracy against building footprints.", "dsm.tif buildings.gpkg -o out"
)
