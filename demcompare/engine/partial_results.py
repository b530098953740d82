"""Partial results on disk.

Each pass has one file, with the merged summary so far and the tasks that are in it. They are replaced
together and atomically, so no task is ever counted twice, and the size does not grow with the run.
"""

from __future__ import annotations

import io
import json
import time
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from demcompare.arrays import Flags
from demcompare.errors import RunError
from demcompare.io.output import files
from demcompare.records import Notice
from demcompare.stats.packing import pack, unpack
from demcompare.stats.tally import Summary

FOLDER = "partial"
FORMAT = 2
_WORK_PER_SAVE = 6
"""After a save, this many times its duration passes before the next."""


@dataclass
class PartialResults:
    folder: Path
    identity: str
    """Of the run's options and inputs."""
    notices: list[Notice] = field(default_factory=list)
    _next_save: float = 0.0

    def load(self, name: str, fingerprint: str, tasks: int) -> tuple[Flags, Summary]:
        """Which tasks are done, and their summary. Nothing, if the file is absent, stale or damaged."""
        path = self._path(name)
        if path.exists():
            try:
                with zipfile.ZipFile(path) as archive:
                    header = json.loads(archive.read("header.json"))
                    if (header["format"], header["fingerprint"]) == (FORMAT, self.identity + fingerprint):
                        # Reading a member whole verifies its checksum.
                        done = np.load(io.BytesIO(archive.read("done.npy")), allow_pickle=False)
                        return done.reshape(tasks), unpack(archive.read("summary"))
                cause = "were made from other inputs or settings"
            except Exception:
                cause = "are damaged"
            self.note_discarded(cause)
        return np.zeros(tasks, bool), {}

    def save(self, name: str, fingerprint: str, done: Flags, summary: Summary, *, now: bool = False) -> bool:
        """Returns whether it was saved. Failing to is no reason to stop the run."""
        started = time.monotonic()
        if not now and started < self._next_save:
            return False
        header = {"format": FORMAT, "fingerprint": self.identity + fingerprint}
        try:
            self.folder.mkdir(exist_ok=True)
            for left_behind in self.folder.glob(".*.tmp.npz"):
                files.remove(left_behind)
            with files.replacing(self._path(name)) as path, zipfile.ZipFile(path, "w") as archive:
                archive.writestr("header.json", json.dumps(header))
                with archive.open("done.npy", "w") as stream:
                    np.save(stream, done, allow_pickle=False)
                archive.writestr("summary", pack(summary))
        except (RunError, OSError) as error:
            self.note_not_saved(error)
            return False
        finally:
            self._next_save = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - started)
        return True

    def note_discarded(self, cause: str) -> None:
        self._note("resume-discarded", f"The partial results in {self.folder} {cause}, so that work was done again.")

    def note_not_saved(self, error: Exception) -> None:
        self._note(
            "resume-not-saved", f"Partial results could not be saved in {self.folder} ({error.__cause__ or error})."
        )

    def _path(self, name: str) -> Path:
        return self.folder / f"{name.lower().replace(',', '').replace(' ', '-')}.partial.npz"

    def _note(self, code: str, message: str) -> None:
        if code not in (notice.code for notice in self.notices):
            self.notices.append(Notice(code=code, message=message))


def discard(folder: Path) -> None:
    """Remove the partial results once a run has finished, and nothing else that may lie beside them."""
    for path in (*folder.glob("*.partial.*"), *folder.glob(".*.tmp.npz")):
        files.remove(path)
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
