"""The options of `change`."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import (
    ZONES_PANEL,
    Alignment,
    Correcting,
    Masks,
    Planning,
    Positive,
    RasterFormat,
    Requirements,
    Trimming,
    Zoning,
)
from demcompare.options.source import Input


@dataclass(frozen=True)
class ChangeOptions(Zoning, RasterFormat, Requirements, Correcting, Trimming, Masks, Alignment, Planning):
    later: Annotated[
        Input, Flag("The later model, in any form. The --dem-... flags are about it.", path=True, role="dem")
    ]
    earlier: Annotated[
        Input, Flag("The earlier model. The --reference-... flags are about it.", path=True, role="reference")
    ]
    _: KW_ONLY
    fill: Annotated[
        Literal["mean", "elevation", "region"] | None,
        Flag(
            "Fill a zone's voids with its mean change, or with that at their height; region also fills unmeasured "
            "zones from the others.",
            ZONES_PANEL,
            "mean|elevation|region",
        ),
    ] = None
    years: Annotated[Positive | None, Flag("The time between the surveys, for rates.", ZONES_PANEL, "Y")] = None
    coregister: Annotated[bool, Flag("Fit the later model to the earlier on stable ground first.", "Correction")] = True
    rasters: Annotated[bool, Flag("Write dh.tif and sigma.tif.", "Output", affects_figures=False)] = True


COMMAND = Command(
    ChangeOptions,
    "Measure volumes of change in zones, with standard errors.",
    "2025.tif 2020.tif -o out --zones glaciers.gpkg --zone-field name",
)
