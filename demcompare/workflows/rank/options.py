"""The options of `rank`."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from annotated_types import Ge, Le

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import Alignment, Classes, Masks, Planning, PointColumns, Positive, Requirements
from demcompare.options.source import Input

_RANKING = "Ranking"
_Tolerance = Annotated[float, Ge(0), Le(1e6)]


@dataclass(frozen=True)
class RankOptions(Requirements, PointColumns, Classes, Masks, Alignment, Planning):
    dems: Annotated[
        tuple[Input, ...],
        Flag("Two or more models, each in any form.", "", "DEM", path=True, repeatable=True, role="dem"),
    ]
    _: KW_ONLY
    reference: Annotated[
        Input | None,
        Flag(
            "A more accurate model, or points. Without it, give three DEMs or more.",
            _RANKING,
            "DEM",
            path=True,
            role="reference",
        ),
    ] = None
    coregister: Annotated[
        bool, Flag("First shift each model onto the reference, or onto the least noisy.", "Correction")
    ] = False
    square: Annotated[Positive, Flag("Models are ranked in squares of about this many metres.", _RANKING, "METRES")] = (
        10_000.0
    )
    tie_height: Annotated[_Tolerance, Flag("Criteria of height tie within this many metres.", _RANKING, "METRES")] = 0.5
    tie_slope: Annotated[_Tolerance, Flag("Criteria of slope tie within this many percent.", _RANKING, "PERCENT")] = 0.5
    tie_roughness: Annotated[
        _Tolerance, Flag("Criteria of roughness tie within this many percent.", _RANKING, "PERCENT")
    ] = 0.2


COMMAND = Command(
    RankOptions,
    "Rank several DEMs on the cells that all of them have.",
    "copernicus.tif srtm.tif aster.tif --reference lidar.tif -o out",
)
