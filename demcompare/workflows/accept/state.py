"""Work that is kept: for `--resume` while the run lasts, and in its folder for a later `--previous`.

Each piece is stored under a key that is a digest of all that it was made from, so a stale one is simply never asked
for. SQLite holds them, since a country has too many for memory, and a killed run must leave those it had finished.
"""

from __future__ import annotations

import contextlib
import hashlib
import shutil
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from demcompare.engine.partial_results import PartialResults
from demcompare.lifecycle import Run
from demcompare.records import Notice

STATE, FORMAT = "inspection.sqlite", 1
_PARTIAL = "inspection.partial.sqlite"
_COMMIT_SECONDS = 1.0


def key_of(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(errors="backslashreplace"), digest_size=16).hexdigest()


class Store:
    """One file. Any thread may use it, but only one at a time."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        # The run has locked its folder, and SQLite's own locks fail on some cluster file systems.
        address = f"{path.absolute().as_uri()}?{'nolock=1' if writable else 'immutable=1'}"
        self._file, self._committed = sqlite3.connect(address, uri=True, check_same_thread=False), time.monotonic()
        if writable:
            try:
                self._file.execute("PRAGMA synchronous = OFF")
                self._file.execute("CREATE TABLE IF NOT EXISTS work (key TEXT PRIMARY KEY, value BLOB)")
            except sqlite3.Error:
                self._file.close()
                raise

    def get(self, key: str) -> bytes | None:
        """None also if it is damaged."""
        try:
            row = self._file.execute("SELECT value FROM work WHERE key = ?", (key,)).fetchone()
            return zlib.decompress(row[0]) if row else None
        except (sqlite3.Error, zlib.error, TypeError):
            return None

    def put(self, key: str, value: bytes) -> None:
        with _writing():
            self._file.execute("REPLACE INTO work VALUES (?, ?)", (key, zlib.compress(value, 1)))
            if time.monotonic() > self._committed + _COMMIT_SECONDS:
                self._file.commit()
                self._committed = time.monotonic()

    def close(self) -> None:
        with contextlib.closing(self._file), _writing():
            self._file.commit()


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise OSError(str(error)) from error


def _label(identity: str) -> bytes:
    return f"format {FORMAT}, {identity}".encode()


@contextlib.contextmanager
def earlier_work(folder: Path | None, identity: str, notices: list[Notice]) -> Iterator[Store | None]:
    """That of `--previous`, if it was done with the same other inputs and settings."""
    store, cause = None, f"it has no {STATE}"
    if folder is not None and (folder / STATE).is_file():
        store = Store(folder / STATE, writable=False)
        cause = "its settings, its other inputs or its release of demcompare differ, or it is damaged"
    with contextlib.closing(store) if store else contextlib.nullcontext():
        usable = store is not None and store.get("identity") == _label(identity)
        if folder is not None and not usable:
            message = f"Every tile was read again, since the work in {folder} cannot be used: {cause}."
            notices.append(Notice(code="previous-discarded", message=message))
        yield store if usable else None


@contextlib.contextmanager
def present_work(run: Run, identity: str) -> Iterator[Store]:
    """It ends up in the run's folder, if there is one."""
    with tempfile.TemporaryDirectory() as scratch:
        final = (run.folder or Path(scratch)) / STATE
        store, path = _resumed(run.engine.partial) if run.engine.partial else (None, final)
        with _writing():
            store, path = (store, path) if store else (Store(final, writable=True), final)
        with contextlib.closing(store):
            store.put("identity", _label(identity))
            yield store
        if path != final:
            shutil.copyfile(path, final)


def _resumed(partial: PartialResults) -> tuple[Store | None, Path]:
    path = partial.folder / _PARTIAL
    if path.exists():
        with contextlib.suppress(sqlite3.Error):
            if (store := Store(path, writable=True)).get("run") == _label(partial.identity):
                return store, path
            store.close()
        partial.note_discarded("were made from other inputs or settings, or are damaged")
    try:
        for stale in partial.folder.glob(f"{_PARTIAL}*"):
            stale.unlink()
        partial.folder.mkdir(exist_ok=True)
        store = Store(path, writable=True)
    except (OSError, sqlite3.Error) as error:
        partial.note_not_saved(error)
        return None, path
    store.put("run", _label(partial.identity))
    return store, path
