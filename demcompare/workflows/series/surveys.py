"""The surveys of a series: opened, dated, in order, and on one grid."""

from __future__ import annotations

import datetime
import itertools
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.overlap import union_grid
from demcompare.arrays import Array
from demcompare.errors import InputError, NothingToCompare
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.inputs import dates
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.models import open_model
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.source import Input
from demcompare.report.words import in_a_row
from demcompare.stats.network import groups_among
from demcompare.workflows.series.options import SeriesOptions

LEAST_SURVEYS = 3
_LISTED = 9


@dataclass(frozen=True)
class Survey:
    date: str
    """Also its name in a stack."""
    model: Mosaic
    window: Window
    """The cells of the series' grid that it lies in."""

    @property
    def name(self) -> str:
        return _name_of(self.model) or self.date


def _name_of(model: Mosaic) -> str:
    """Empty for an array that has none of its own."""
    return model.source.name or (os.path.basename(model.name.rstrip("/")) if model.files else "")


def in_words(names: Iterable[str]) -> str:
    listed = list(names)
    return in_a_row(listed if len(listed) <= _LISTED else [*listed[: _LISTED - 1], f"{len(listed) - _LISTED + 1} more"])


def labels(surveys: Sequence[Survey], numbers: Iterable[int]) -> str:
    """Their names, each with its date unless it has that."""
    chosen = (surveys[number] for number in numbers)
    return in_words(one.name if one.date in one.name else f"{one.name} ({one.date})" for one in chosen)


def open_surveys(options: SeriesOptions) -> tuple[list[Survey], Aligned]:
    """By date. Reads headers only."""
    models = [open_model(source) for source in _sources(options)]
    moments = _dates_of(models)
    if len(models) < LEAST_SURVEYS:
        raise InputError(
            f"A series takes {LEAST_SURVEYS} surveys or more, and has only {in_words(model.name for model in models)}. "
            "Measure the change between two with `demcompare change`.",
            role="dem",
        )
    order = sorted(range(len(models)), key=moments.__getitem__)
    for one, other in itertools.pairwise(order):
        if moments[one] == moments[other]:
            raise InputError(
                f"{_called(models, one)} and {_called(models, other)} have the same date, "
                f"{dates.as_text(moments[one])}. If they are tiles of one survey, give them as one folder or list. If "
                "not, leave one out, or give times of day with --dates.",
                role="dem",
            )
    host = {"coarser": None, "reference": 0, "dem": len(models) - 1}[options.grid]
    grid, windows = union_grid([models[number] for number in order], host)
    surveys = [
        Survey(dates.as_text(moments[number]), models[number], window)
        for number, window in zip(order, windows, strict=True)
    ]
    refuse_unconnected(surveys, np.argwhere(overlaps(surveys)), "overlap", "Check the CRS (--dem-crs)")
    return surveys, Aligned.of({survey.date: survey.model for survey in surveys}, options, grid=grid)


def _sources(options: SeriesOptions) -> list[Input]:
    sources = [step for source in options.dems for step in dates.along_time(source)]
    if len(sources) < LEAST_SURVEYS:
        # Among more, a folder is one survey, though its tiles may be of several days.
        sources = [day for source in sources for day in ([source] if source.date else dates.by_date(source))]
    if options.dates is None:
        return sources
    given = options.dates.split(",") if isinstance(options.dates, str) else [*map(str, options.dates)]
    if len(given) != len(sources):
        raise InputError(
            f"--dates has {len(given)} dates for {len(sources)} surveys. Give one for each, in their order.",
            code="bad-option",
        )
    return [_with_date(source, date) for source, date in zip(sources, given, strict=True)]


def _with_date(source: Input, date: str) -> Input:
    try:
        moment = dates.parsed(date)
    except ValueError:
        raise InputError(f"--dates has {date!r}. Write each date like 2024-06-01.", code="bad-option") from None
    if source.date is not None and dates.parsed(source.date) != moment:
        raise InputError(
            f"--dates has {date} for a source that itself says {source.date}. Leave one out.", code="bad-option"
        )
    return replace(source, date=dates.as_text(moment))


def _called(models: Sequence[Mosaic], number: int) -> str:
    return models[number].name if _name_of(models[number]) else f"survey {number + 1}"


def _dates_of(models: Sequence[Mosaic]) -> list[datetime.datetime]:
    candidates = [dates.dates_of(model) for model in models]
    remedy = "Give the dates with --dates, in the order of the surveys."
    if undated := [_called(models, number) for number, own in enumerate(candidates) if not own]:
        raise InputError(
            f"No date is known for {in_words(undated)}. {remedy} Or put one in each name, as YYYYMMDD or YYYY-MM-DD.",
            role="dem",
        )
    for model, own in zip(models, candidates, strict=True):
        if len(own) > 1:
            raise InputError(
                f"{model.name} has several dates: {in_words(map(dates.as_text, own))}. {remedy}", role="dem"
            )
    return [own[0] for own in candidates]


def overlaps(surveys: Sequence[Survey]) -> Array:
    """For each two, the share of the smaller one's extent that lies in the other's."""
    cells = np.array([[one.window.clipped(other.window).cells for other in surveys] for one in surveys])
    return np.asarray(cells / np.maximum(np.minimum.outer(cells.diagonal(), cells.diagonal()), 1))


def refuse_unconnected(surveys: Sequence[Survey], pairs: Array, shared: str, remedy: str) -> None:
    """Names those that the pairs do not tie to the largest group."""
    groups = groups_among(pairs, len(surveys))
    if len(apart := np.flatnonzero(groups != np.bincount(groups).argmax())):
        has, it = ("has", "it") if len(apart) == 1 else ("have", "them")
        others = labels(surveys, np.setdiff1d(np.arange(len(surveys)), apart))
        raise NothingToCompare(
            f"{labels(surveys, apart)} {has} no {shared} with {others}. {remedy}, or leave {it} out.", role="dem"
        )


def shared_grid(grid: Grid, one: Survey, other: Survey) -> Grid:
    return grid.cut(one.window.clipped(other.window))
