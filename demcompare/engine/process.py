"""What a process, and each of its threads, needs to work on blocks."""

import ctypes
import functools
import platform
import threading
import uuid

from demcompare.errors import InputError
from demcompare.io.rasters.chunk_cache import SharedChunks
from demcompare.io.store.answers import give_up_when

PROCESS = uuid.uuid4().hex
"""Tells a task whether it runs in the process that made it."""
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""The numbers of two settings of glibc's allocator."""


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@functools.cache
def keep_freed_memory() -> None:
    """Keep freed arrays for the next block, rather than have the system map them again.

    These are the values that glibc reaches by itself in time, but not in a Dask worker, where the nanny has fixed them
    far lower. They cannot be read back, so they are set in workers and by the command, never in a caller's process.
    """
    if glibc := _glibc():
        glibc.mallopt(_MMAP_THRESHOLD, 32 << 20)
        glibc.mallopt(_TRIM_THRESHOLD, 64 << 20)


def return_freed_memory() -> None:
    """Before and after a pass. Each thread has a heap of its own, so what one has freed is of no use to another."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


_thread = threading.local()


class Abandoned(Exception):
    """Ends a task whose result nobody waits for any more."""


def join_run(stopping: threading.Event, shared_chunks: SharedChunks) -> None:
    """This thread's tasks end soon after `stopping` is set, and share chunks with the run's other threads."""
    _thread.stopping, _thread.shared_chunks = stopping, shared_chunks
    give_up_when(stopping)


def shared_chunks_of_run() -> SharedChunks | None:
    return getattr(_thread, "shared_chunks", None)


def end_if_abandoned() -> None:
    if hasattr(_thread, "stopping") and _thread.stopping.is_set():
        raise Abandoned


def check_version(theirs: str, ours: str, who: str) -> None:
    if theirs != ours:
        raise InputError(
            f"{who} has version {theirs} of demcompare, and the calling process {ours}. Their figures must not be "
            "mixed: install the same version everywhere.",
            code="worker-version",
        )
