"""The folder that a run owns.

A folder must tell the truth about one run. So the run locks it, writes everything out of sight, and only when all is
whole takes out the earlier run's files and moves its own in, metrics.json last. If that is interrupted, it is undone.
Files that the user put there, and files that this run reads, are left alone.
"""

from __future__ import annotations

import contextlib
import glob
import os
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from demcompare.errors import InputError
from demcompare.io import manifest
from demcompare.io.manifest import MANIFEST, METRICS
from demcompare.io.output import files

DRAWING, REPORT, CORRECTION = "drawing.npz", "report.html", "correction.json"
ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS = "accuracy_map.tif", "quantile_surface.tif", "worst_areas.gpkg"
USUAL_FILES = (METRICS, DRAWING, REPORT, ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS)
_STAGING, _LOCK = ".unfinished", ".demcompare-lock"


def refuse_overwriting(folder: Path, names: Sequence[str], inputs: Sequence[str]) -> None:
    """If a file of these or the usual names is an input."""
    files.refuse_overwriting([folder / name for name in (*USUAL_FILES, *names)], inputs)


class Outputs:
    """The files of one run, until they are in place."""

    def __init__(self, folder: Path | None, inputs: Sequence[str]) -> None:
        self._folder, self._inputs = folder, inputs
        self.staging = folder and folder / _STAGING / "new"
        """Where to write what belongs in the folder, if there is one."""
        self._elsewhere: dict[Path, Path] = {}

    def stand_in(self, path: Path) -> Path:
        """Where to write a file or Zarr store that the user wants at any path."""
        files.make_folder(path.parent)
        # Named after the folder, so that what a killed run left is found by the next.
        mark = f"{zlib.crc32(os.fsencode(self._folder.resolve())):08x}" if self._folder else uuid.uuid4().hex[:8]
        self._elsewhere[path] = path.with_name(f".{path.stem}.{mark}.unfinished{path.suffix}")
        for left in (self._elsewhere[path], *path.parent.glob(f".{glob.escape(self._elsewhere[path].stem)}.*")):
            files.remove(left)
        return self._elsewhere[path]

    def move_in(self, *, amending: bool) -> None:
        moves = [(written, path) for path, written in self._elsewhere.items()]
        removals = self._plan_folder(self._folder, moves, amending) if self._folder else []
        _replace_together(moves, removals)
        for emptied in {path.parent for path in removals} - {self._folder}:
            with contextlib.suppress(OSError):
                emptied.rmdir()

    def _plan_folder(self, folder: Path, moves: list[tuple[Path, Path]], amending: bool) -> list[Path]:
        """Adds the folder's files to `moves`, and gives those that are to go."""
        assert self.staging is not None
        staging, home = self.staging, folder.resolve()
        read = {Path(os.path.realpath(each)) for each in self._inputs}
        read |= {parent for path in read if path.is_relative_to(home) for parent in path.parents}
        new = {path.relative_to(staging).as_posix(): path for path in sorted(staging.rglob("*")) if path.is_file()}
        metrics, earlier = new.pop(METRICS, None), manifest.own_files(folder)
        # A saved correction that is applied again is both read and written.
        new = {name: path for name, path in new.items() if (home / name).resolve() not in read}
        same = metrics and (folder / METRICS).is_file() and metrics.read_bytes() == (folder / METRICS).read_bytes()
        kept = [name for name in earlier if amending or same or (home / name).resolve() in read]
        owned = {name: folder / name for name in kept} | new
        owned |= {
            place.relative_to(home).as_posix(): written
            for written, path in moves
            if (place := path.parent.resolve() / path.name).is_relative_to(home)
        }
        moves += [(path, folder / name) for name, path in new.items()]
        if owned:
            manifest.write(staging / MANIFEST, owned)
            moves.append((staging / MANIFEST, folder / MANIFEST))
        moves += [(metrics, folder / METRICS)] if metrics else []
        return [folder / name for name in earlier if name not in owned] + [folder / MANIFEST] * (not owned)

    def discard(self) -> None:
        for written in (*self._elsewhere.values(), *([self.staging.parent] if self.staging else [])):
            files.remove(written)


def _replace_together(moves: Sequence[tuple[Path, Path]], removals: Sequence[Path]) -> None:
    """The last file to come is the first to go, so that metrics.json never stands beside another run's files."""
    leaving = [path for path in (*(path for _, path in reversed(moves)), *removals) if os.path.lexists(path)]
    aside = [(path, files.temporary_beside(path)) for path in dict.fromkeys(leaving)]
    steps, begun = [*aside, *moves], 0
    try:
        for source, target in steps:
            begun += 1
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
    except BaseException:
        for source, target in reversed(steps[:begun]):
            if not os.path.lexists(source):
                target.replace(source)
        raise
    for _, path in aside:
        files.remove(path)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system ends the lock with its process, so a killed run leaves none."""
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it to end, or give another folder with -o."
        ) from None
    except (NotImplementedError, OSError):
        # Some cluster file systems have no locks.
        pass
    try:
        yield
    finally:
        files.remove(folder / _LOCK)
        lock.release()


@contextlib.contextmanager
def owning(folder: Path | None, inputs: Sequence[str] = (), *, amending: bool = False) -> Iterator[Outputs]:
    """If anything fails, an earlier result stays as it was. When `amending`, its files stay in any case."""
    with contextlib.ExitStack() as stack:
        outputs = Outputs(folder, inputs)
        if folder is not None and outputs.staging is not None:
            files.make_folder(folder)
            stack.enter_context(_locked(folder))
            stack.enter_context(files.writing(folder))
            outputs.discard()
            outputs.staging.mkdir(parents=True)
        stack.callback(outputs.discard)
        yield outputs
        outputs.move_in(amending=amending)
