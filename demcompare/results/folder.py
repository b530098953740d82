"""The folder that a run owns.

A folder must tell the truth about one run. So the run locks it and writes everything out of sight. Only when all is
whole does it set the earlier run's files aside, replace metrics.json, and move its own files in. That one rename is the
commit: there is always a metrics.json, and never beside another run's files. If the run is killed on the way, a
journal lets the next reader bring back the files that belong to it.

Files that the user put there, and files that this run reads, are left alone.
"""

import contextlib
import glob
import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from demcompare.engine import saved_work
from demcompare.errors import InputError
from demcompare.io import manifest, versions
from demcompare.io.manifest import MANIFEST, METRICS
from demcompare.io.output import files, forms
from demcompare.io.output.many_files import Tiles, is_tile_of
from demcompare.io.output.raster import Destination

DRAWING, REPORT, CORRECTION = "drawing.npz", "report.html", "correction.json"
ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS = "accuracy_map.tif", "quantile_surface.tif", "worst_areas.gpkg"
USUAL_FILES = (METRICS, DRAWING, REPORT, ACCURACY_MAP, QUANTILE_SURFACE, WORST_AREAS)
_STAGING, _LOCK = ".unfinished", ".demcompare-lock"
_JOURNAL = f"{_STAGING}/journal.json"
_SECONDS_TO_COMMIT = 60

_Moves = list[tuple[Path, Path]]
"""Each file's hidden path, and its place."""


def refuse_overwriting(folder: Path, names: Sequence[str], inputs: Sequence[str]) -> None:
    """Raises an error if a file of these names, or of the usual ones, is an input."""
    files.refuse_overwriting([folder / name for name in (*USUAL_FILES, *names)], inputs)


class Outputs:
    """The files of one run, until they are in place."""

    def __init__(self, folder: Path | None, inputs: Sequence[str]) -> None:
        self._folder, self._inputs = folder, inputs
        self.staging = folder and folder / _STAGING / "new"
        """Where to write what belongs in the folder, if there is one."""
        self.resumable = False
        """Whether what workers write is kept for the next run, if this one fails."""
        self._hidden: dict[Path, Path] = {}
        """Where each file or Zarr store lies that is not in `staging`, by its place."""
        self._tiles: dict[Path, Path] = {}
        """Likewise each folder of tiles. They move one by one, since the user may have files among them."""
        self._kept: set[Path] = set()

    def stand_in(self, path: Path, *, kept: bool = False) -> Path:
        """Where to write a file or Zarr store that the user wants at any path."""
        self._hidden[path] = self._beside(path, kept)
        return self._hidden[path]

    def _beside(self, path: Path, kept: bool) -> Path:
        files.make_folder(path.parent)
        # Named after the folder, so that what a killed run left is found by the next.
        mark = f"{zlib.crc32(os.fsencode(self._folder.resolve())):08x}" if self._folder else uuid.uuid4().hex[:8]
        stem = f".{path.name}.{mark}.unfinished"
        hidden = path.with_name(f"{stem}{'.kept' if kept else ''}{path.suffix}")
        for left in path.parent.glob(f"*{glob.escape(stem)}*"):
            if not (kept and left == hidden):
                files.remove(left)
        self._kept |= {hidden} if kept else set()
        return hidden

    def raster(self, name: str) -> Destination:
        """For a raster that belongs in the folder."""
        assert self._folder is not None
        assert self.staging is not None
        if (form := forms.form_of(name)).sends:
            return Destination(name, self.staging / name)
        hidden = self._folder / (saved_work.FOLDER if self.resumable else _STAGING) / f"{name}.partial.files"
        self._kept |= {hidden} if self.resumable else set()
        files.remove(hidden.with_name(f"{hidden.name}.old"))
        (self._tiles if form is Tiles else self._hidden)[self._folder / forms.taken_by(name)[-1]] = hidden
        return Destination(name, self.staging / name, str(hidden.absolute()))

    def raster_at(self, location: str) -> Destination:
        """For a raster that the user wants at any place."""
        path, form = Path(location), forms.form_of(location)
        # Two rasters of one pass must differ in their names, and one of that name may belong in the folder.
        name = f"{path.parent.name}/{path.name}"
        if form is Tiles:
            hidden = self._tiles[path.with_suffix("")] = self._beside(path.with_suffix(""), self.resumable)
            return Destination(name, self.stand_in(path), str(hidden.absolute()))
        hidden = self.stand_in(path, kept=self.resumable and not form.sends)
        return Destination(name, hidden, str(hidden.absolute()))

    def move_in(self, *, amending: bool) -> None:
        outdated = []
        # A VRT arrives after its tiles.
        arriving = [
            (tile, path / tile.name) for path, hidden in self._tiles.items() for tile in sorted(hidden.iterdir())
        ]
        arriving += [(written, path) for path, written in self._hidden.items()]
        for path in filter(Path.is_dir, self._tiles):
            outdated += [tile for tile in path.iterdir() if is_tile_of(path.name, tile.name)]
        if self._folder is None:
            for tile in outdated:
                files.remove(tile)
            for written, path in arriving:
                files.make_folder(path.parent)
                files.put_in_place(written, path)
            return
        removals = [*outdated, *self._plan_folder(self._folder, arriving, amending)]
        places = dict.fromkeys([*removals, *(path for _, path in reversed(arriving))])
        _commit(self._folder, [(self._aside(path), path) for path in places if os.path.lexists(path)], arriving)
        self._kept.clear()
        for emptied in {path.parent for path in removals} - {self._folder}:
            with contextlib.suppress(OSError):
                emptied.rmdir()

    def _aside(self, path: Path) -> Path:
        if written := self._hidden.get(path):
            return written.with_name(f"{written.name}.old")
        if tiles := self._tiles.get(path.parent):
            return tiles / f"{path.name}.old"
        assert self._folder is not None
        return self._folder / _STAGING / "old" / path.relative_to(self._folder)

    def _plan_folder(self, folder: Path, moves: _Moves, amending: bool) -> list[Path]:
        """Adds the folder's files to `moves`, with metrics.json first, and gives those that are to go."""
        assert self.staging is not None
        staging, home = self.staging, folder.resolve()
        read = {Path(os.path.realpath(path)) for path in self._inputs}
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
            moves.insert(0, (staging / MANIFEST, folder / MANIFEST))
        if metrics:
            moves.insert(0, (metrics, folder / METRICS))
        return [folder / name for name in earlier if name not in owned] + ([] if owned else [folder / MANIFEST])

    def discard(self) -> None:
        if self._folder and (self._folder / _JOURNAL).exists():
            # The earlier result could not be put back, and still lies there.
            return
        for hidden in {*self._hidden.values(), *self._tiles.values(), *map(self._aside, self._hidden)} - self._kept:
            files.remove(hidden)
        if self._folder:
            files.remove(self._folder / _STAGING)


def _commit(folder: Path, leaving: _Moves, arriving: _Moves) -> None:
    """The first file to arrive is the commit. It takes the place of the earlier one, which is set aside as a copy."""
    if not arriving:
        return

    def name(path: Path) -> str:
        return str(path.relative_to(folder) if path.is_relative_to(folder) else path.absolute())

    journal = [[(name(hidden), name(path)) for hidden, path in moves] for moves in (leaving, arriving)]
    files.write_text(folder / _JOURNAL, json.dumps(journal))
    begun: _Moves = []
    try:
        for aside, path in leaving:
            if path == arriving[0][1] and path.is_file():
                aside.parent.mkdir(parents=True, exist_ok=True)
                with files.replacing(aside) as copy:
                    shutil.copy2(path, copy)
            else:
                _move(path, aside)
        for written, path in arriving:
            begun.append((written, path))
            _move(written, path)
    except BaseException:
        for written, path in reversed(begun):
            if not os.path.lexists(written):
                path.replace(written)
        _follow_journal(folder)
        raise
    (folder / _JOURNAL).unlink()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _follow_journal(folder: Path) -> None:
    """Puts back the earlier run's files if the commit was not made, and else moves in the rest of the new ones."""
    try:
        journal = json.loads((folder / _JOURNAL).read_text(encoding="utf-8"))
        leaving, arriving = ([(folder / hidden, folder / path) for hidden, path in moves] for moves in journal)
        committed = not os.path.lexists(arriving[0][0])
    except (FileNotFoundError, NotADirectoryError):
        return
    except (ValueError, TypeError, LookupError) as error:
        raise InputError(f"{folder / _JOURNAL} is damaged. Remove it, and run the command again.") from error
    for hidden, path in arriving if committed else leaving:
        # The folder may be a stranger's, so its journal must not move or replace just any file.
        inside = all(end.parent.resolve().is_relative_to(folder.resolve()) for end in (hidden, path))
        beside = hidden.parent == path.parent and _STAGING in hidden.name
        among_tiles = hidden.parent.parent == path.parent.parent and _STAGING in hidden.parent.name
        if (
            (inside or beside or (among_tiles and is_tile_of(path.parent.name, path.name)))
            and os.path.lexists(hidden)
            and not os.path.lexists(path)
        ):
            _move(hidden, path)
    (folder / _JOURNAL).unlink()


def recover(folder: Path) -> None:
    """Call before reading a result. It completes the folder of a run that was killed while it moved its files in."""
    if os.path.exists(folder / _JOURNAL):
        with _locked(folder, _SECONDS_TO_COMMIT), files.writing(folder):
            _follow_journal(folder)


@contextlib.contextmanager
def _locked(folder: Path, seconds: float = 0) -> Iterator[None]:
    """The system ends the lock with its process, so a killed run leaves none."""
    lock = filelock.FileLock(folder / _LOCK, timeout=seconds)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it to end, or give another folder with -o.",
            code="folder-in-use",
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
    versions.watch(inputs)
    with contextlib.ExitStack() as stack:
        outputs = Outputs(folder, inputs)
        if folder is not None and outputs.staging is not None:
            files.make_folder(folder)
            stack.enter_context(_locked(folder))
            stack.enter_context(files.writing(folder))
            _follow_journal(folder)
            outputs.discard()
            outputs.staging.mkdir(parents=True)
        stack.callback(outputs.discard)
        yield outputs
        versions.check_unchanged()
        outputs.move_in(amending=amending)
