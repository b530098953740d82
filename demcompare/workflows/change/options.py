"""The options of `change`."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal

from demcompare.options.flag import Command, Flag
from demcompare.options.forms import Features, Rasters
from demcompare.options.groups import (
    Alignment,
    Correcting,
    Masks,
    Planning,
    Positive,
    RasterFormat,
    Requirements,
    Trimming,
)
from demcompare.options.source import Input

_ZONES = "Zones and stable ground"


@dataclass(frozen=True)
class ChangeOptions(RasterFormat, Requirements, Correcting, Trimming, Masks, Alignment, Planning):
    later: Annotated[
        Input, Flag("The later model, in any form. The --dem-... flags are about it.", path=True, role="dem")
    ]
    earlier: Annotated[
        Input, Flag("The earlier model. The --reference-... flags are about it.", path=True, role="reference")
    ]
    _: KW_ONLY
    zones: Annotated[
        Rasters | Features | None,
        Flag("Polygons to measure, which may overlap, or a raster of their numbers.", _ZONES, "LAYER", path=True),
    ] = None
    zone_field: Annotated[str | None, Flag("The field that names each zone.", _ZONES, "NAME")] = None
    zones_crs: Annotated[Any, Flag("Supply or override the CRS of the zones.", _ZONES, "CRS", needs=("zones",))] = None
    stable: Annotated[
        Rasters | Features | None,
        Flag(
            "Ground that has not changed. Repeatable. Default: all outside the zones.",
            _ZONES,
            "AREA",
            path=True,
            repeatable=True,
        ),
    ] = ()
    fill: Annotated[
        Literal["mean", "elevation"] | None,
        Flag("Fill a zone's voids with its mean change, or with that at their height.", _ZONES, "mean|elevation"),
    ] = None
    years: Annotated[Positive | None, Flag("The time between the surveys, for rates.", _ZONES, "Y")] = None
    coregister: Annotated[bool, Flag("Fit the later model to the earlier on stable ground first.", "Correction")] = True
    rasters: Annotated[bool, Flag("Write dh.tif and sigma.tif.", "Output", affects_figures=False)] = True


COMMAND = Command(
    ChangeOptions,
    "Measure volumes of change in zones, with standard errors.",
    "2025.tif 2020.tif -o out --zones glaciers.gpkg --zone-field name",
)
