"""The folder that a run owns, on a disk or in a bucket.

A folder must tell the truth about one run. So the run locks it and writes everything out of sight. Only when all is
whole do its files take the place of the earlier run's. There is always a metrics.json, and never beside another run's
files. If the run is killed on the way, a journal lets the next reader bring in the files that belong to it.

Files that the user put there, and files that this run reads, are left alone.
"""

import contextlib
import os
import tempfile
import uuid
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from demcompare.io import versions
from demcompare.io.manifest import METRICS
from demcompare.io.output import files, places
from demcompare.io.output.raster import Destination
from demcompare.io.store import addresses
from demcompare.results import in_bucket, on_disk

DRAWING, REPORT, CORRECTION, STATEMENT = "drawing.npz", "report.html", "correction.json", "statement.html"
ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS = "accuracy_map.tif", "quantile_surface.tif", "worst_areas.gpkg"
USUAL_FILES = (METRICS, DRAWING, REPORT, ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS)


def refuse_overwriting(folder: str, names: Sequence[str], inputs: Sequence[str]) -> None:
    """Raises an error if a file of these names, or of the usual ones, is an input."""
    files.refuse_overwriting([places.joined(folder, name) for name in (*USUAL_FILES, *names)], inputs)


class Outputs:
    """The files of one run, until they are in place."""

    def __init__(self, folder: str | None, inputs: Sequence[str], amending: bool, stack: contextlib.ExitStack) -> None:
        self._stack, self._remote, self._others = stack, None, list[in_bucket.InBucket]()
        self._destinations: dict[str, Destination] = {}
        self.resumable = ""
        """The run's identity, if what workers write is to be kept for the next run should this one fail."""
        # What lies outside the folder is named after it, so that the next run finds what a killed one left.
        self._mark = f"{zlib.crc32(os.fsencode(files.canonical(folder))):08x}" if folder else uuid.uuid4().hex[:8]
        if folder and places.is_remote(folder):
            self._remote = stack.enter_context(in_bucket.owned(folder, self._scratch(), inputs, amending))
        local = None if folder is None or self._remote else Path(folder)
        self._local = stack.enter_context(on_disk.owned(local, self._mark, inputs, amending))
        self.staging = (self._remote or self._local).staging
        """Where the calling process writes what belongs in the folder, if there is one."""

    def _scratch(self) -> Path:
        scratch = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="demcompare-")))
        self._stack.enter_context(files.writing(scratch))
        return scratch

    def raster(self, name: str) -> Destination:
        """For a raster that belongs in the folder."""
        if self._remote is None:
            return self._local.raster(name, kept=bool(self.resumable))
        return self._remote.raster(name, self.resumable)

    def raster_at(self, location: str) -> Destination:
        """For a raster that the user wants at any place. The first call refuses a place that cannot be written to."""
        if location in self._destinations:
            return self._destinations[location]
        if not places.is_remote(location):
            destination = self._local.raster_at(Path(location), kept=bool(self.resumable))
        elif self._remote and location.startswith(f"{self._remote.folder}/"):
            destination = self.raster(location.removeprefix(f"{self._remote.folder}/"))
        else:
            other = self._stack.enter_context(in_bucket.beside(location, self._scratch(), self._mark))
            self._others.append(other)
            destination = other.raster(location.rpartition("/")[2], self.resumable)
        # Two rasters of one pass must differ in their names.
        return self._destinations.setdefault(location, replace(destination, name=location))

    def stand_in(self, path: Path) -> Path:
        """Where to write a file or folder that the user wants at any path."""
        return self._local.stand_in(path)

    def for_workers(self, path: Path) -> str:
        """Where they can read a finished file of `staging`."""
        return self._remote.upload(path) if self._remote else str(path)

    def deliver(self) -> None:
        """The folder comes first."""
        remote = [*filter(None, [self._remote]), *self._others]
        for bucket in remote:
            bucket.prepare()
        if self._remote:
            self._remote.commit()
        self._local.commit()
        for bucket in self._others:
            bucket.commit()


def recover(folder: str | Path) -> None:
    """Call before reading a result. It completes the folder of a run that was killed while it moved its files in."""
    if addresses.in_bucket(place := places.as_text(folder)):
        in_bucket.recover(place)
    elif not places.is_remote(place):
        on_disk.recover(Path(place))


@contextlib.contextmanager
def owning(
    folder: str | os.PathLike[str] | None, inputs: Sequence[str] = (), *, amending: bool = False
) -> Iterator[Outputs]:
    """If anything fails, an earlier result stays as it was. When `amending`, its files stay in any case."""
    versions.watch(inputs)
    with contextlib.ExitStack() as stack:
        outputs = Outputs(None if folder is None else places.to_write(folder, "The folder"), inputs, amending, stack)
        yield outputs
        versions.check_unchanged()
        outputs.deliver()
