"""A run's files on a disk.

When all is whole, the earlier run's files are set aside, metrics.json is replaced, and the new files move in. That one
rename is the commit. After a kill, the journal leads back if it was not made, and on if it was.
"""

import contextlib
import glob
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from demcompare.engine import saved_work
from demcompare.errors import InputError
from demcompare.io import manifest
from demcompare.io.manifest import MANIFEST, METRICS
from demcompare.io.output import files, forms
from demcompare.io.output.many_files import Tiles, is_tile_of
from demcompare.io.output.raster import Destination
from demcompare.results import bucket_lock

STAGING = ".unfinished"
JOURNAL = f"{STAGING}/journal.json"
SECONDS_TO_COMMIT = 60

_Moves = list[tuple[Path, Path]]
"""Each file's hidden path, and its place."""


class OnDisk:
    """Files on their way into the run's folder, if that is on a disk, and to any other path."""

    def __init__(self, folder: Path | None, mark: str, inputs: Sequence[str], amending: bool) -> None:
        """The hidden names outside the folder have the `mark` in them."""
        self._folder, self._mark, self._inputs, self._amending = folder, mark, inputs, amending
        self.staging = folder and folder / STAGING / "new"
        self._hidden: dict[Path, Path] = {}
        """Where each file or Zarr store lies that is not in `staging`, by its place."""
        self._tiles: dict[Path, Path] = {}
        """Likewise each folder of tiles. They move one by one, since the user may have files among them."""
        self._kept: set[Path] = set()
        """What workers write in a run that may be resumed. It outlasts a failure."""

    def stand_in(self, path: Path, *, kept: bool = False) -> Path:
        """Where to write a file or Zarr store that the user wants at any path."""
        self._hidden[path] = self._beside(path, kept)
        return self._hidden[path]

    def _beside(self, path: Path, kept: bool) -> Path:
        files.make_folder(path.parent)
        stem = f".{path.name}.{self._mark}.unfinished"
        hidden = path.with_name(f"{stem}{'.kept' if kept else ''}{path.suffix}")
        for left in path.parent.glob(f"*{glob.escape(stem)}*"):
            if not (kept and left == hidden):
                files.remove(left)
        self._kept |= {hidden} if kept else set()
        return hidden

    def raster(self, name: str, *, kept: bool) -> Destination:
        """For a raster that belongs in the folder."""
        assert self._folder is not None
        assert self.staging is not None
        if (form := forms.form_of(name)).sends:
            return Destination(name, self.staging / name)
        hidden = self._folder / (saved_work.FOLDER if kept else STAGING) / f"{name}.partial.files"
        self._kept |= {hidden} if kept else set()
        files.remove(hidden.with_name(f"{hidden.name}.old"))
        (self._tiles if form is Tiles else self._hidden)[self._folder / forms.taken_by(name)[-1]] = hidden
        return Destination(name, self.staging / name, str(hidden.absolute()))

    def raster_at(self, path: Path, *, kept: bool) -> Destination:
        """For a raster that the user wants at any place."""
        name, form = path.name, forms.form_of(path.name)
        if form is Tiles:
            hidden = self._tiles[path.with_suffix("")] = self._beside(path.with_suffix(""), kept)
            return Destination(name, self.stand_in(path), str(hidden.absolute()))
        hidden = self.stand_in(path, kept=kept and not form.sends)
        return Destination(name, hidden, str(hidden.absolute()))

    def commit(self) -> None:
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
            self._kept.clear()
            return
        removals = [*outdated, *self._plan_folder(self._folder, arriving)]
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
        return self._folder / STAGING / "old" / path.relative_to(self._folder)

    def _plan_folder(self, folder: Path, moves: _Moves) -> list[Path]:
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
        kept = [name for name in earlier if self._amending or same or (home / name).resolve() in read]
        owned = {name: folder / name for name in kept} | new
        owned |= {
            place.relative_to(home).as_posix(): written
            for written, path in moves
            if (place := path.parent.resolve() / path.name).is_relative_to(home)
        }
        moves += [(path, folder / name) for name, path in new.items()]
        if owned:
            manifest.write(staging / MANIFEST, {name: manifest.signature(str(path)) for name, path in owned.items()})
            moves.insert(0, (staging / MANIFEST, folder / MANIFEST))
        if metrics:
            moves.insert(0, (metrics, folder / METRICS))
        return [folder / name for name in earlier if name not in owned] + ([] if owned else [folder / MANIFEST])

    def discard(self) -> None:
        if self._folder and (self._folder / JOURNAL).exists():
            # The earlier result could not be put back, and still lies there.
            return
        for hidden in {*self._hidden.values(), *self._tiles.values(), *map(self._aside, self._hidden)} - self._kept:
            files.remove(hidden)
        if self._folder:
            files.remove(self._folder / STAGING)


def _commit(folder: Path, leaving: _Moves, arriving: _Moves) -> None:
    """The first file to arrive is the commit. It takes the place of the earlier one, which is set aside as a copy."""
    if not arriving:
        return

    def name(path: Path) -> str:
        return str(path.relative_to(folder) if path.is_relative_to(folder) else path.absolute())

    journal = [[(name(hidden), name(path)) for hidden, path in moves] for moves in (leaving, arriving)]
    files.write_text(folder / JOURNAL, json.dumps(journal))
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
    (folder / JOURNAL).unlink()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _follow_journal(folder: Path) -> None:
    """Puts back the earlier run's files if the commit was not made, and else moves in the rest of the new ones."""
    try:
        journal = json.loads((folder / JOURNAL).read_text(encoding="utf-8"))
        leaving, arriving = ([(folder / hidden, folder / path) for hidden, path in moves] for moves in journal)
        committed = not os.path.lexists(arriving[0][0])
    except (FileNotFoundError, NotADirectoryError):
        return
    except (ValueError, TypeError, LookupError) as error:
        raise InputError(f"{folder / JOURNAL} is damaged. Remove it, and run the command again.") from error
    for hidden, path in arriving if committed else leaving:
        # The folder may be a stranger's, so its journal must not move or replace just any file.
        inside = all(end.parent.resolve().is_relative_to(folder.resolve()) for end in (hidden, path))
        beside = hidden.parent == path.parent and STAGING in hidden.name
        among_tiles = hidden.parent.parent == path.parent.parent and STAGING in hidden.parent.name
        if (
            (inside or beside or (among_tiles and is_tile_of(path.parent.name, path.name)))
            and os.path.lexists(hidden)
            and not os.path.lexists(path)
        ):
            _move(hidden, path)
    (folder / JOURNAL).unlink()


def recover(folder: Path) -> None:
    if os.path.exists(folder / JOURNAL):
        with _locked(folder, SECONDS_TO_COMMIT), files.writing(folder):
            _follow_journal(folder)


@contextlib.contextmanager
def _locked(folder: Path, seconds: float = 0) -> Iterator[None]:
    """The system ends the lock with its process, so a killed run leaves none."""
    lock = filelock.FileLock(folder / bucket_lock.NAME, timeout=seconds)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise bucket_lock.in_use(folder) from None
    except (NotImplementedError, OSError):
        # Some cluster file systems have no locks.
        pass
    try:
        yield
    finally:
        files.remove(folder / bucket_lock.NAME)
        lock.release()


@contextlib.contextmanager
def owned(folder: Path | None, mark: str, inputs: Sequence[str], amending: bool) -> Iterator[OnDisk]:
    with contextlib.ExitStack() as stack:
        own = OnDisk(folder, mark, inputs, amending)
        if folder is not None and own.staging is not None:
            files.make_folder(folder)
            stack.enter_context(_locked(folder))
            stack.enter_context(files.writing(folder))
            _follow_journal(folder)
            own.discard()
            own.staging.mkdir(parents=True)
        stack.callback(own.discard)
        yield own
