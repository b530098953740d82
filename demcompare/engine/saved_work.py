"""Work that is kept: for `--resume` while a run lasts, and in a result's folder for a later `--previous`.

Each piece is stored under a digest of all that it was made from: a step's own parameters, and the versions of what it
read. So a stale piece is simply never asked for. SQLite holds them, since a country has too many for memory, and a
killed run must leave those that it had finished.
"""

import contextlib
import hashlib
import shutil
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from demcompare.io.output import files
from demcompare.records import Notice, notices_of

FOLDER, FORMAT = "partial", 1
_PARTIAL = "work.partial.sqlite"
_COMMIT_SECONDS = 1.0


def key_of(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(errors="backslashreplace"), digest_size=16).hexdigest()


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise OSError(str(error)) from error


class SavedWork:
    """One file. Any thread may use it, but only one at a time."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self.path = path
        self.damaged = False
        """Whether anything that was asked for could not be read."""
        # The run has locked its folder, and SQLite's own locks fail on some cluster file systems.
        address = f"{path.absolute().as_uri()}?{'nolock=1' if writable else 'immutable=1'}"
        with _writing(), contextlib.ExitStack() as on_failure:
            self._file, self._committed = sqlite3.connect(address, uri=True, check_same_thread=False), time.monotonic()
            on_failure.callback(self._file.close)
            if writable:
                self._file.execute("PRAGMA synchronous = OFF")
                self._file.execute("CREATE TABLE IF NOT EXISTS work (key TEXT PRIMARY KEY, value BLOB)")
            on_failure.pop_all()

    def get(self, key: str) -> bytes | None:
        """None also if it is damaged."""
        try:
            row = self._file.execute("SELECT value FROM work WHERE key = ?", (key,)).fetchone()
            return zlib.decompress(row[0]) if row else None
        except (sqlite3.Error, zlib.error, TypeError):
            self.damaged = True
            return None

    def put(self, key: str, value: bytes, *, packed: bool = False) -> None:
        """A value that is `packed` already only gets a checksum. Raises OSError if the disk fails."""
        with _writing():
            self._file.execute("REPLACE INTO work VALUES (?, ?)", (key, zlib.compress(value, 0 if packed else 1)))
        if time.monotonic() > self._committed + _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        with _writing():
            self._file.commit()
        self._committed = time.monotonic()

    def label(self, identity: str, key: str = "identity") -> None:
        """Say what all of it was made from."""
        self.put(key, f"format {FORMAT}, {identity}".encode())
        self.commit()

    def has_label(self, identity: str, key: str = "identity") -> bool:
        return self.get(key) == f"format {FORMAT}, {identity}".encode()

    def close(self) -> None:
        with contextlib.closing(self._file):
            self.commit()


class Resumption:
    """The saved work in OUT/partial. Failing to save it is no reason to stop the run."""

    def __init__(self, output: Path, identity: str) -> None:
        """`identity` is that of the run's options and inputs."""
        self._folder, self._messages = output / FOLDER, dict[str, str]()
        self.work = self._earlier(identity) or self._fresh(identity)

    def _earlier(self, identity: str) -> SavedWork | None:
        if not any(self._folder.glob("*.partial.*")):
            return None
        with contextlib.suppress(OSError):
            if (work := SavedWork(self._folder / _PARTIAL, writable=True)).has_label(identity, "run"):
                return work
            work.close()
        self.note_discarded()
        return None

    def _fresh(self, identity: str) -> SavedWork | None:
        with self.saving():
            discard_partial(self._folder.parent)
            self._folder.mkdir(exist_ok=True)
            work = SavedWork(self._folder / _PARTIAL, writable=True)
            work.label(identity, "run")
            return work
        return None

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """A failure within this becomes a warning."""
        try:
            yield
        except OSError as error:
            self._messages["resume-not-saved"] = f"Partial results could not be saved in {self._folder} ({error})."

    def note_discarded(self) -> None:
        self._messages["resume-discarded"] = (
            f"The partial results in {self._folder} were made from other inputs or settings, or are damaged, so that "
            "work was done again."
        )

    @property
    def notices(self) -> list[Notice]:
        if self.work and self.work.damaged:
            self.note_discarded()
        return notices_of(self._messages)

    def close(self) -> None:
        if self.work:
            with self.saving():
                self.work.close()


def discard_partial(output: Path) -> None:
    """Remove the partial results, and nothing else that may lie beside them."""
    folder = output / FOLDER
    for path in folder.glob("*.partial.*"):
        files.remove(path)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


@contextlib.contextmanager
def kept_work(resumption: Resumption | None, folder: Path | None, name: str) -> Iterator[SavedWork]:
    """Work that ends up in the result's folder under this name, if there is one, for a later run to draw on."""
    with tempfile.TemporaryDirectory() as scratch:
        path = (folder or Path(scratch)) / name
        if resumption is None or resumption.work is None:
            with contextlib.closing(SavedWork(path, writable=True)) as work:
                yield work
        else:
            yield resumption.work
            resumption.work.commit()
            shutil.copyfile(resumption.work.path, path)
