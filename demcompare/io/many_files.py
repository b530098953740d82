"""Reading the headers of many files: side by side, and on the run's workers where that is worth it."""

import functools
import os
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Protocol, TypeVar

from demcompare.io import folders, versions
from demcompare.io.locations import Location
from demcompare.io.store import addresses, ranges
from demcompare.io.store.answers import Version

Item = TypeVar("Item")

BATCH = 256
"""The files that one task reads. So many are read here sooner than workers would answer."""
_DISK_THREADS = min(8, 2 * (os.cpu_count() or 1))


class Workers(Protocol):
    def __call__(self, jobs: Sequence[Callable[[], Item]]) -> list[Item] | None:
        """Their results in order; or None if the run has no processes but this one."""


workers: ContextVar[Workers | None] = ContextVar("workers", default=None)
"""Of the run that is being planned."""


def side_by_side(read: Callable[[Location], Item], locations: Sequence[Location]) -> list[Item]:
    """In threads of this process. Each file is watched from before it is read."""
    threads = ranges.THREADS if any(location.remote for location in locations) else _DISK_THREADS
    return ranges.side_by_side(lambda location: read(location.watched()), locations, threads)


def read_all(read: Callable[[Location], Item], locations: Sequence[Location]) -> list[Item]:
    return in_batches(functools.partial(side_by_side, read), locations)


def in_batches(
    read: Callable[[Sequence[Location]], list[Item]],
    locations: Sequence[Location],
    stands_alone: Callable[[Location], bool] = lambda location: True,
) -> list[Item]:
    """A worker is given only files that stand alone: all that they draw on is named like them."""
    folders.list_around(location.path for location in locations)
    versions.watch({location.path for location in locations})
    # A file on disk has its version from this process, and a member of an archive from one request for them all.
    locations = [location.watched() if location.member or not location.remote else location for location in locations]
    items = _on_workers(read, list(filter(stands_alone, locations)) if len(locations) > BATCH else [])
    if left := [location for location in locations if location not in items]:
        items |= zip(left, read(left), strict=True)
    return [items[location] for location in locations]


def _on_workers(read: Callable[[Sequence[Location]], list[Item]], locations: list[Location]) -> dict[Location, Item]:
    """Empty if they are to be read here."""
    if len(locations) <= BATCH or (elsewhere := workers.get()) is None:
        return {}
    batches = [locations[start : start + BATCH] for start in range(0, len(locations), BATCH)]
    shares = folders.known_around([location.path for location in batch] for batch in batches)
    jobs = [functools.partial(_knowing, share, read, batch) for share, batch in zip(shares, batches, strict=True)]
    if (done := elsewhere(jobs)) is None:
        return {}
    for _, seen in done:
        versions.watch(seen)
        versions.known().first_seen |= {path: seen[path] for path in filter(addresses.is_remote, seen)}
    return dict(zip(locations, (item for items, _ in done for item in items), strict=True))


def _knowing(
    known: versions.Known, read: Callable[[Sequence[Location]], list[Item]], locations: Sequence[Location]
) -> tuple[list[Item], dict[str, Version]]:
    """Also gives the versions of all that was read."""
    with versions.watching(known):
        for location in locations:
            location.check_still_there()
        return read(locations), known.first_seen
