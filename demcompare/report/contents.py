"""What a page has, apart from its charts. Each workflow registers that of its own results with `contents`."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from demcompare.assessment.result import Assessment
from demcompare.inputs.descriptions import InputDescription
from demcompare.report import error_charts, error_maps  # noqa: F401 - they list their figures
from demcompare.report.layers import Map
from demcompare.report.pictures import Picture
from demcompare.report.sections import RUN
from demcompare.report.tables import NAMES, Table, interval_text, precision_of
from demcompare.report.words import counted, metres
from demcompare.results.base import Result


@dataclass(frozen=True)
class Headline:
    name: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Contents:
    title: str
    subject: str
    headlines: Sequence[Headline]
    tables: Sequence[Table]
    convention: str = ""
    pictures: Mapping[str, Iterable[Picture]] = field(default_factory=dict)
    """The pictures of each section, by its title."""
    appendices: Mapping[str, Result] = field(default_factory=dict)
    """Results within this one, whose sections follow under these titles."""
    map: Callable[[], Map | None] = lambda: None
    judges: bool = False
    """Whether a reader might take the page for a verdict, though no rule was set."""
    options: Mapping[str, object] = field(default_factory=dict)
    """The options that the result's settings do not hold, for the line that repeats the run."""
    sentences: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """What each section opens with, by its title."""


def short_name(path: str) -> str:
    return os.path.basename(path.rstrip("/")) or path


@functools.singledispatch
def contents(result: Result) -> Contents:
    return Contents(f"demcompare {result.command}", "", [], [])


INTERVALS = " The range under a figure is its 95% interval."


def accuracy_headlines(result: Assessment, values: str) -> list[Headline]:
    like, headlines = precision_of(result), []
    for key in dict.fromkeys([*result.normality.quote, "rmse"]):
        interval = interval_text(getattr(result.confidence, key), like)
        headlines.append(Headline(NAMES[key], f"{metres(getattr(result.overall, key), like)} m", interval))
    return [*headlines, Headline(values, f"{result.overall.n:,}")]


def preparation_of(model: InputDescription) -> list[str]:
    """What was done to an input to bring it onto the grid."""
    return [*([f"resampled ({model.resampling})"] if model.resampling != "none" else []), *model.conversions]


def describe_input(role: str, model: InputDescription) -> list[str]:
    size = " x ".join(f"{edge:.4g}" for edge in model.grid.cell_size)
    parts = [
        model.path,
        f"{counted(model.tiles, 'file')}, cells of {size} m in {model.grid.crs or 'no CRS'}",
        f"vertical datum {model.vertical_datum or 'not declared'}",
    ]
    return [role, "; ".join(parts + preparation_of(model))]


def provenance(rows: list[list[str]]) -> Table:
    return Table(RUN, "", [], rows, prose=True)


_COUNTED = {
    "total": "in all",
    "on_void": "on a void",
    "void_in_dem": "void in the DEM",
    "void_in_reference": "void in the reference",
    "beyond_max_dh": "beyond --max-dh",
}


def account(counts: dict[str, int]) -> str:
    return ", ".join(
        f"{count:,} {_COUNTED.get(name, name.replace('_', ' '))}" for name, count in counts.items() if count
    )
