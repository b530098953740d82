"""Writing so that a failure damages nothing."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from demcompare.errors import InputError, RunError
from demcompare.io.store.addresses import url_of


def make_folder(folder: Path) -> None:
    """Fails now, not after hours of work, if the folder cannot be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        message = f"The folder {folder} cannot be written to ({error.strerror}). Choose another."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO):
            raise RunError(message, code="write-failed") from error
        raise InputError(message) from error


def refuse_overwriting(outputs: Iterable[str], inputs: Iterable[str]) -> None:
    targets = [(output, _as_prefix(output)) for output in outputs]
    for given in inputs if targets else ():
        source = _as_prefix(given)
        for output, target in targets:
            if source.startswith(target) or target.startswith(source):
                raise InputError(f"Writing {output} would overwrite the input {given}. Choose another path.")


def canonical(place: str) -> str:
    """The one spelling of a path or a URL. pathlib is too slow for 100,000 tiles."""
    return url_of(place).rstrip("/") or os.path.normcase(os.path.realpath(place))


def _as_prefix(place: str) -> str:
    """What all that lies within it begins with."""
    return f"{canonical(place)}/" if url_of(place) else os.path.join(canonical(place), "")


def temporary_beside(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.tmp{path.suffix}")


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


@contextlib.contextmanager
def writing(path: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path} could not be written ({error.strerror or error}). Free some space or choose another place; "
            "earlier results are untouched.",
            code="write-failed",
        ) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a path to write a file or folder to, which takes the place of `path` only on success."""
    temporary = temporary_beside(path)
    try:
        with writing(path):
            yield temporary
        put_in_place(temporary, path)
    finally:
        remove(temporary)


def put_in_place(written: Path, path: Path) -> None:
    earlier = temporary_beside(path)
    try:
        with writing(path):
            if written.is_dir() and path.exists():
                path.rename(earlier)
            elif written.is_file():
                # A network's disk may tell only now that it is full.
                with written.open("rb+") as file:
                    os.fsync(file.fileno())
            written.replace(path)
    finally:
        if earlier.exists() and not path.exists():
            earlier.rename(path)
    remove(earlier)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_durably(path: Path, content: bytes) -> None:
    """When this returns, not even a power cut brings the earlier content back."""
    with replacing(path) as temporary:
        temporary.write_bytes(content)
        if path.exists():
            shutil.copymode(path, temporary)
    if os.name == "posix":
        # The rename is an entry of the folder.
        with writing(path), contextlib.ExitStack() as opened:
            opened.callback(os.close, folder := os.open(path.parent, os.O_RDONLY))
            os.fsync(folder)
