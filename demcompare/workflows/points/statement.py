"""statement.html: the page to sign. It repeats the result's own sentences, and lists all that they rest on."""

from __future__ import annotations

import datetime
import hashlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple

import numpy as np

from demcompare.assessment.checkpoints import Condition
from demcompare.assessment.named_standards import NamedStandard, Standard
from demcompare.assessment.rules import Judged
from demcompare.assessment.standards import USGS_LEVELS, Checkpoints, centimetres, is_too_weak
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.errors import encodable
from demcompare.geo import crs as crss
from demcompare.io.checksums import checksums_of
from demcompare.io.locations import MOST_BYTES_HELD, Location
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.io.rasters.listing import is_zarr
from demcompare.report.contents import short_name
from demcompare.report.provenance import Names
from demcompare.report.verdicts import outcome_in_words, verdict_of
from demcompare.workflows.points.checkpoints import CheckpointTable
from demcompare.workflows.points.residuals import LEFT_OUT, STATUSES
from demcompare.workflows.points.result import PointAccuracy

_MOST_FILES_LISTED, _FILES_IN_A_TASK = 100, 8
_MOST_BYTES_IN_THE_CALLER = 1 << 30
_OF_A_SHAPEFILE = (".dbf", ".prj")
_UNBROKEN = re.compile(
    r"(?<![\w.,/-])(?:[xy] -?\d[\d.]*|[-+]?\d[\d,.]* (?:[ck]?m[\u00b2\u00b3]?|ft)|--[a-z][a-z-]{1,24})(?![\w/])[.,;:]?"
)
"""A number with its axis or its unit, and a flag. The report has a script for this, and this page has none."""


class Checksum(NamedTuple):
    role: str
    name: str
    sha256: str
    """Empty if the file has none."""


def _sha256(location: Location) -> str:
    """A large remote file is not fetched for the sake of its checksum."""
    if not location.openable or (location.url and is_zarr(location)):
        return ""
    if location.remote and not 0 < location.version().size <= MOST_BYTES_HELD:
        return ""
    return checksums_of(location, ("sha256",))["sha256"]


@dataclass(frozen=True)
class _Files:
    locations: Sequence[Location]

    def chunked_readers(self) -> list[ChunkedReader]:
        return []

    def checksums(self, cache: ChunkCache) -> list[Checksum]:
        return [Checksum("DEM", location.name, _sha256(location)) for location in self.locations]


def checksums_of_tiles(files: Sequence[Location], engine: Engine) -> list[Checksum]:
    parts = (_Files(files[first : first + _FILES_IN_A_TASK]) for first in range(0, len(files), _FILES_IN_A_TASK))
    return [
        checksum for part in engine.map(None, [Work(_Files.checksums, part, ()) for part in parts]) for checksum in part
    ]


def checksums_of_small_files(role: str, paths: Iterable[str | os.PathLike[str] | None]) -> Iterator[Checksum]:
    """They are read here, since only the calling process may be able to. A mask of a whole country gets none."""
    files: dict[str, Location] = {}
    for location in (Location(os.fspath(path)) for path in paths if path):
        stem, is_shapefile = os.path.splitext(location.name)[0], location.suffix == ".shp"
        beside = [location.sidecar(stem + suffix) for suffix in _OF_A_SHAPEFILE] if is_shapefile else []
        files |= {file.path: file for file in (location, *beside) if file}
    for file in itertools.islice(files.values(), _MOST_FILES_LISTED):
        yield Checksum(role, file.name, _sha256(file) if (file.size() or 0) <= _MOST_BYTES_IN_THE_CALLER else "")
    if len(files) > _MOST_FILES_LISTED:
        yield Checksum(role, f"{len(files) - _MOST_FILES_LISTED:,} more", "")


def _of_all_tiles(tiles: Sequence[Checksum]) -> list[Checksum]:
    if len(tiles) <= _MOST_FILES_LISTED:
        return list(tiles)
    known = sorted(tile.sha256 for tile in tiles if tile.sha256)
    name = f"{len(known):,} of {len(tiles):,} tiles: the checksum of their checksums, sorted and one to a line"
    digest = hashlib.sha256("".join(f"{own}\n" for own in known).encode()).hexdigest()
    return [Checksum("DEM", name, digest if known else "")]


def _rows(table: CheckpointTable) -> Iterator[list[str]]:
    """Those that count come first, open ground before vegetated."""
    columns, places = table.residuals, 8 if crss.full_turn(table.crs) else 2

    def figure(name: str, row: int, form: str) -> str:
        return "" if np.isnan(value := columns[name][row]) else format(value, form)

    for row in np.lexsort((table.vegetated, ~table.counted)).tolist():
        status, own = STATUSES[columns.statuses[row]], columns["class"][row]
        kind = "" if status in ("control", "bathymetric") else "VVA" if table.vegetated[row] else "NVA"
        yield [
            str(columns["name"][row]),
            kind if own.upper() in ("", kind) else f"{kind} ({own})",
            *(figure(axis, row, f".{places}f") for axis in "xy"),
            *(figure(height, row, ".3f") for height in ("z", "dem")),
            figure("dh", row, "+z.3f"),
            "" if table.counted[row] else LEFT_OUT.get(status, "repeats a place"),
        ]


def _conditions(checkpoints: Checkpoints, survey_rmse: float | None, named: NamedStandard | None) -> list[Condition]:
    """Only a class or a level requires any. The rules of a user's own standard decide by themselves."""
    conditions = checkpoints.survey.conditions()
    if named is None:
        return [condition._replace(required=False) for condition in conditions]
    asked = f"The survey's RMSE must be at most {50 * named.limit:g} cm"
    found = f"it is {centimetres(survey_rmse, named.limit / 2)}" if survey_rmse else "it was not given"
    is_accurate = survey_rmse is not None and not is_too_weak(survey_rmse, named.limit)
    own = [Condition(is_accurate, survey_rmse is not None, asked, found)]
    if level := USGS_LEVELS.get(named.level):
        cells = checkpoints.cells
        asked = f"The cells must be at most {cells.most_for(level):g} {cells.unit}"
        own.append(Condition(cells.suits(level), True, asked, f"they are {cells}"))
    return sorted([*conditions, *own], key=lambda condition: not condition.required)


def statement_page(
    whole: Judged,
    at_points: PointAccuracy,
    table: CheckpointTable,
    standard: Standard,
    tiles: Sequence[Checksum],
    other_inputs: Iterable[Checksum],
) -> str:
    """`whole` is the result whose verdict it is: that at the points, or that of a delivery."""
    import jinja2
    from markupsafe import Markup, escape

    def kept_whole(value: object) -> Markup:
        return Markup(_UNBROKEN.sub(r'<span class="word">\g<0></span>', str(escape(value))))

    names, said, named, verdict = Names(whole), at_points.standards, standard.named, verdict_of(whole)
    assert verdict is not None
    outcome, limits = named and named.judge(said), [named.limit] if named else []
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.finalize = lambda value: kept_whole(value) if type(value) is str and " " in value else value
    environment.filters |= {"tidy": names.tidy, "cm": lambda metres: centimetres(metres, *limits)}
    template = resources.files("demcompare.report").joinpath("assets", "statement.html.jinja")
    page = environment.from_string(template.read_text(encoding="utf-8")).render(
        standard=standard,
        subject="DEM" if whole is at_points else "delivery",
        redelivered=[short_name(folder) for folder in whole.settings.get("redelivered") or ()],
        verdict=verdict,
        outcome=outcome,
        is_tested=named and named.is_tested_by(said),
        rules=[outcome_in_words(rule) for rule in verdict.rules if rule != outcome],
        asprs=said.asprs,
        result=at_points,
        warnings=whole.warnings,
        conditions=_conditions(table.checkpoints, said.asprs.survey_rmse, named),
        cells=table.checkpoints.cells,
        rows=_rows(table),
        unlisted=at_points.points.total - len(table.counted),
        checksums=[*other_inputs, *checksums_of_small_files("Standard", [standard.path]), *_of_all_tiles(tiles)],
        date=datetime.date.today(),
    )
    return encodable(page)
