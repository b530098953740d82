"""The options of `accept`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from demcompare.options.flag import Command, Flag
from demcompare.options.forms import Features, Rasters
from demcompare.options.groups import Alignment, Assessing, PathText, PointListing, Positive, Significance
from demcompare.options.source import Input

_EXPECTED, _LIMITS, _EVIDENCE = "What is expected", "Limits", "Evidence"


@dataclass(frozen=True)
class DeliveredTiles:
    delivery: Annotated[
        Input,
        Flag(
            "The tiles: a folder, pattern, list, archive or VRT. The --dem flags describe them.", path=True, role="dem"
        ),
    ]


@dataclass(frozen=True, kw_only=True)
class Expectation:
    area: Annotated[Features | None, Flag("The area that was ordered.", _EXPECTED, "AREA", path=True)] = None
    tile_index: Annotated[
        Features | None, Flag("The tiles that were ordered, as polygons with names.", _EXPECTED, "LAYER", path=True)
    ] = None
    water: Annotated[
        Features | None,
        Flag("Lakes, rivers and sea: polygons or closed lines. They may be void.", _EXPECTED, "AREA", path=True),
    ] = None
    dsm: Annotated[
        Rasters | None,
        Flag("The surface model of the same delivery. The --dem flags describe it too.", _EXPECTED, "TILES", path=True),
    ] = None
    previous: Annotated[
        PathText | None,
        Flag("The result for an earlier delivery. Only what has changed is read.", _EXPECTED, "OUT", path=True),
    ] = None
    redelivered: Annotated[
        Sequence[PathText],
        Flag(
            "New tiles, which take the place of those with the same names. Repeatable: the latest last.",
            _EXPECTED,
            "FOLDER",
            path=True,
            repeatable=True,
        ),
    ] = ()
    review: Annotated[
        PathText | None,
        Flag(
            "Decisions on findings: a CSV or GeoPackage with id, decision, by and reason.", _LIMITS, "FILE", path=True
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Limits:
    surface: Annotated[bool, Flag("The tiles are a DSM, so spikes are only notes.", _LIMITS)] = False
    max_void: Annotated[
        float | str | None, Flag("The share of a tile that may be void: 0.01, or '1%'. Default: 1%.", _LIMITS, "SHARE")
    ] = None
    max_spike: Annotated[
        Positive | None, Flag("The highest spike, in metres. Default: 3, or two cell sizes if more.", _LIMITS, "METRES")
    ] = None
    tolerance: Annotated[
        Positive | None, Flag("The largest median error of 32 x 32 cells against the reference.", _LIMITS, "METRES")
    ] = None
    waive: Annotated[
        Sequence[str], Flag("Make this kind of finding a note. Repeatable.", _LIMITS, "CODE", repeatable=True)
    ] = ()
    fail: Annotated[
        Sequence[str], Flag("Make this kind of note fail. Repeatable.", _LIMITS, "CODE", repeatable=True)
    ] = ()


@dataclass(frozen=True, kw_only=True)
class Evidence(PointListing):
    standard: Annotated[
        PathText | None,
        Flag("usgs-ql0 to usgs-ql3, asprs-<N>cm, or a TOML file of your own.", "Acceptance", "NAME", path=True),
    ] = None
    reference: Annotated[
        Input | None, Flag("Also compare with this model.", _EVIDENCE, "DEM", path=True, role="reference")
    ] = None
    points: Annotated[
        Input | None,
        Flag(
            "Also assess against these checkpoints. --points-... flags describe them; without --reference, so "
            "do --reference-... flags.",
            _EVIDENCE,
            "FILE",
            path=True,
            role="reference",
            second_role="points",
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class AcceptOptions(Significance, Assessing, Alignment, Evidence, Limits, Expectation, DeliveredTiles):
    pass


COMMAND = Command(
    AcceptOptions,
    "Accept or reject a delivery of tiles, and name those that go back.",
    "delivery/ -o out --area project.gpkg",
)
