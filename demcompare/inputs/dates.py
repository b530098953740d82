"""When a model was surveyed, and the surveys that one input may hold."""

import calendar
import datetime
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError, concerning
from demcompare.io.locations import Location
from demcompare.io.rasters.mosaic import Mosaic, listed
from demcompare.options.fields import is_path
from demcompare.options.source import Input

TIME = "time"
YEAR = datetime.timedelta(days=365.25)
_IN_A_NAME = re.compile(r"(?<!\d)((?:18|19|20)\d\d)(-?)(\d\d)\2(\d\d)(?!\d)")


def parsed(date: str) -> datetime.datetime:
    """In UTC, with no time zone. Raises ValueError unless it is written as ISO 8601 has it."""
    moment = datetime.datetime.fromisoformat(date.strip())
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment


def as_text(moment: datetime.datetime) -> str:
    return moment.isoformat().removesuffix("T00:00:00")


def years_since_first(dates: Sequence[str]) -> Array:
    return np.array([(parsed(date) - parsed(dates[0])) / YEAR for date in dates])


def stated_date(source: Input) -> datetime.datetime | None:
    """That of the source itself, or else its array's time coordinate."""
    if source.date is not None:
        return parsed(source.date)
    coordinates = getattr(source.data, "coords", {})
    if TIME not in coordinates or coordinates[TIME].size != 1:
        return None
    value: Any = coordinates[TIME].to_numpy().ravel()[0]
    try:
        # A number may be of any unit, since any origin.
        text = np.datetime_as_string(value, "s") if isinstance(value, np.datetime64) else value
        return None if isinstance(value, np.number) else parsed(str(text))
    except ValueError:
        return None


def dates_of(model: Mosaic) -> list[datetime.datetime]:
    """The stated one; or else those in its catalogue, in the name that it was given by, or in its files' names."""
    if date := stated_date(model.source):
        return [date]
    given = [Location(str(model.source.data))] if is_path(model.source.data) else []
    return _in_catalogue(model.files) or _in_names(given) or _in_names(model.files)


def _in_catalogue(files: Iterable[Location]) -> list[datetime.datetime]:
    """The tiles of one day count as one date, which is the first of their times."""
    days: dict[datetime.date, datetime.datetime] = {}
    for file in files:
        if file.described and file.described.date:
            try:
                moment = parsed(file.described.date)
            except ValueError:
                raise InputError(
                    f"The STAC item of {file} has {file.described.date!r} for its date. Mend it."
                ) from None
            days[moment.date()] = min(moment, days.get(moment.date(), moment))
    return sorted(days.values())


def _in_names(files: Iterable[Location]) -> list[datetime.datetime]:
    found = {tuple(map(int, match.group(1, 3, 4))) for file in files for match in _IN_A_NAME.finditer(file.name)}
    return [
        datetime.datetime(year, month, day)
        for year, month, day in sorted(found)
        if 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
    ]


def along_time(source: Input) -> list[Input]:
    """A source for each step of an array's time dimension, named as in a stack. Any other is given as it is."""
    steps = getattr(source.data, "sizes", {}).get(TIME, 1)
    if steps == 1:
        return [source]
    named = "model" in source.data.coords and source.data["model"].dims == (TIME,)
    names = [*map(str, source.data["model"].to_numpy())] if named else [None] * steps
    return [
        replace(source, data=source.data.isel({TIME: step}), name=name, date=None) for step, name in enumerate(names)
    ]


def by_date(source: Input) -> list[Input]:
    """A source for each day that the files of a folder, a pattern, a list or a catalogue are of."""
    with concerning(source.role):
        files = listed(source)
    days = defaultdict[datetime.date | Location, list[Location]](list)
    for file in files.locations if files else ():
        dates = _in_catalogue([file]) or _in_names([file])
        days[dates[0].date() if len(dates) == 1 else file].append(file)
    return [replace(source, data=own, name=None, date=None) for own in days.values()] if len(days) > 1 else [source]
