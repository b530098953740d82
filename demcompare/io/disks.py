"""Telling a fault of the disk from a fault of the file, which alone may become a finding."""

import contextlib
import errno
from collections.abc import Callable, Iterator
from typing import TypeVar

from demcompare.errors import Failure, InputError, RunError

Value = TypeVar("Value")

HEADER, WHOLE = 16, 1 << 14
"""Megabytes to read again, after a header or any other part could not be read."""
_OF_THE_FILE = {
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG, errno.ELOOP),
    # A damaged file can send its reader to any offset.
    *(errno.EINVAL, errno.EOVERFLOW, errno.EFBIG, errno.ESPIPE),
}


def raise_fault(error: BaseException, name: str) -> None:
    """Returns only if the error may be due to the file's name or content."""
    if isinstance(error, RunError) or (isinstance(error, InputError) and error.code == "input-forbidden"):
        raise error
    # Libraries give their own errors no number, or a negative one.
    if not isinstance(error, OSError) or (error.errno or 0) <= 0 or error.errno in _OF_THE_FILE:
        return
    if isinstance(error, PermissionError):
        raise InputError(f"{name} may not be read. Check its permissions.", code="input-forbidden") from error
    raise RunError(
        f"{name} could not be read ({error.strerror}). That is a fault of the disk or the system, and not of the "
        "file. Run again once it is mended.",
        code="read-failed",
    ) from error


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise_fault(error, name)
        raise


def try_reading(path: str, megabytes: int) -> None:
    """GDAL, HDF5 and zipfile do not pass on why a read failed, so the disk is asked again for the start of the file."""
    try:
        with open(path, "rb", buffering=0) as file:
            while megabytes and file.read(1 << 20):
                megabytes -= 1
    except OSError as error:
        raise_fault(error, path)


def tried_twice(read: Callable[[], Value]) -> Value:
    """So that a passing fault of the disk is not taken for damage."""
    try:
        return read()
    except Failure:
        raise
    except Exception:
        return read()


def unseen(name: str) -> RunError:
    """The error for a file that the calling process has seen, and that is now missing."""
    return RunError(
        f"{name} is gone, or a worker cannot see it. Workers need the same inputs at the same paths.",
        code="input-unseen",
    )
