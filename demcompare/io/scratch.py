"""Copies in the temporary folder, of remote files that cannot be read in ranges or that only a path will do for."""

import contextlib
import shutil
import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

from demcompare.errors import RunError

_MOST_KEPT = 8


class _Copy:
    """Its folder goes once nobody holds it."""

    def __init__(self) -> None:
        self.lock, self.whole = threading.Lock(), False
        self.folder = Path(tempfile.mkdtemp(prefix="demcompare-"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)


_lock = threading.Lock()
_copies: OrderedDict[Hashable, _Copy] = OrderedDict()


@contextlib.contextmanager
def filled_once(key: Hashable, fill: Callable[[Path], None]) -> Iterator[Path]:
    """A folder that `fill` has written to. It is kept for the next who asks with this key."""
    try:
        with _lock:
            copy = _copies[key] = _copies.get(key) or _Copy()
            _copies.move_to_end(key)
            if len(_copies) > _MOST_KEPT:
                _copies.popitem(last=False)
        with copy.lock:
            if not copy.whole:
                fill(copy.folder)
                copy.whole = True
    except OSError as error:
        if not error.errno:
            raise
        raise RunError(
            f"A copy of a remote input could not be written to {tempfile.gettempdir()} ({error.strerror}). Free some "
            "space, or name another folder in TMPDIR.",
            code="write-failed",
        ) from error
    yield copy.folder


def forget_copies() -> None:
    with _lock:
        _copies.clear()
