"""Writing so that a failure damages nothing."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from demcompare.errors import InputError, RunError


def make_folder(folder: Path) -> None:
    """Fails now, not after hours of work, if the folder cannot be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = temporary_beside(folder / "probe")
        probe.touch()
        probe.unlink()
    except OSError as error:
        kind = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
        raise kind(f"The folder {folder} cannot be written to ({error.strerror}). Choose another.") from error


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[str]) -> None:
    targets = [(output, Path(os.path.realpath(output))) for output in outputs]
    for given in inputs if targets else ():
        source = Path(os.path.realpath(given))
        for output, target in targets:
            if source.is_relative_to(target) or target.is_relative_to(source):
                raise InputError(f"Writing {output} would overwrite the input {given}. Choose another path.")


def temporary_beside(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.tmp{path.suffix}")


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path} could not be written ({error.strerror or error}). Free some space or choose another place; "
            "earlier results are untouched."
        ) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a path to write a file or folder to, which takes the place of `path` only on success."""
    temporary, earlier = temporary_beside(path), temporary_beside(path)
    try:
        with writing(path):
            yield temporary
            if temporary.is_dir() and path.exists():
                path.rename(earlier)
            elif temporary.is_file():
                with temporary.open("rb+") as written:
                    os.fsync(written.fileno())
            temporary.replace(path)
    finally:
        if earlier.exists() and not path.exists():
            earlier.rename(path)
        remove(temporary)
    remove(earlier)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
