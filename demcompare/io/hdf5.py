"""What h5py needs to read a remote file safely."""

import contextlib
import gc
import threading
import time
from collections.abc import Iterator

from demcompare.io.locations import Location

_ONE_READER = threading.RLock()


@contextlib.contextmanager
def waiting_safely(location: Location) -> Iterator[None]:
    """Holds back Python's garbage collector while h5py reads a remote file.

    h5py keeps its one lock while it waits for bytes, which another thread may be fetching. If the collector came upon
    one of h5py's objects in that thread, it would wait for the lock, and both would wait for ever.
    """
    if not location.remote:
        yield
        return
    with _ONE_READER, contextlib.ExitStack() as restoring:
        if gc.isenabled():
            gc.disable()
            restoring.callback(gc.enable)
        _await_collection()
        yield


def _await_collection() -> None:
    """One may be under way in another thread. Until it has ended, no other runs."""
    before = gc.get_stats()
    gc.collect(0)
    while gc.get_stats() == before:
        time.sleep(0.001)
        gc.collect(0)
