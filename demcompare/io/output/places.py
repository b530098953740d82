"""Whole files in a place that is given as text: a path, or a URL. pathlib would spoil the latter."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from demcompare.errors import InputError
from demcompare.io import store
from demcompare.io.output import files
from demcompare.io.store import addresses
from demcompare.io.store import is_remote as is_remote
from demcompare.io.store.ranges import side_by_side as side_by_side


def as_text(given: str | os.PathLike[str]) -> str:
    """A URL comes out whole even if it has been a Path, and without a last slash."""
    text = re.sub(r"^([A-Za-z][A-Za-z0-9]+):/+", lambda match: f"{match[1].lower()}://", os.fspath(given))
    return addresses.url_of(text).rstrip("/") if addresses.in_bucket(text) else text


def to_write(given: str | os.PathLike[str], flag: str) -> str:
    """Refuses what is neither a path nor a place in a bucket."""
    place = as_text(given)
    if addresses.in_bucket(place):
        if not {"", ".", ".."}.isdisjoint(place.split("/")[2:]):
            raise InputError(f"{flag} {place} has an empty or a relative part. Spell it out.", code="output-refused")
    elif re.match(r"\w\w+:(//|$)|/vsi", place):
        raise InputError(
            f"{flag} {place} cannot be written to. Give a path, or a place in a bucket: s3://, gs:// or az://.",
            code="output-refused",
        )
    return place


def joined(folder: str, name: str) -> str:
    return addresses.inside(folder, name) if is_remote(folder) else os.path.join(folder, name)


def folder_and_file(given: str | os.PathLike[str], usual: str) -> tuple[str, str]:
    """Of a JSON file, or of a folder that has it under its `usual` name."""
    place = as_text(given)
    if not is_remote(place):
        return (os.path.dirname(place) or ".", place) if os.path.isfile(place) else (place, joined(place, usual))
    if addresses.shown(place).lower().endswith(".json"):
        return addresses.beside(place, "."), place
    return place, joined(place, usual)


def read(location: str) -> bytes | None:
    """For a file that may be absent."""
    try:
        return store.read(location)
    except (FileNotFoundError, NotADirectoryError):
        return None


def exists(location: str) -> bool:
    """For a small file."""
    with local_copy(location) as path:
        return path is not None


@contextlib.contextmanager
def local_copy(location: str) -> Iterator[Path | None]:
    """The file itself if it is on a disk. None if there is none."""
    if not is_remote(location):
        yield Path(location) if os.path.isfile(location) else None
        return
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, addresses.shown(location).rpartition("/")[2])
        try:
            with contextlib.suppress(FileNotFoundError):
                store.download(location, path)
        except InputError as error:
            # A store that may not be listed forbids what it lacks.
            if error.code != "input-forbidden":
                raise
        yield path if path.exists() else None


def put(location: str, content: bytes, *, make_folder: bool = False) -> None:
    """The file is whole or absent, even if a task is run twice at once."""
    if is_remote(location):
        store.put(location, content)
        return
    path = Path(location)
    temporary = files.temporary_beside(path)
    try:
        with files.writing(path):
            if make_folder:
                path.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(content)
            temporary.replace(path)
    except BaseException:
        files.remove(temporary)
        raise


def sizes(folder: str) -> dict[str, int]:
    """Of every file below it, by its name from there with forward slashes."""
    with files.writing(folder):
        return {name: version.size for name, version in store.listing(folder).items()}


def delete(locations: Iterable[str]) -> None:
    side_by_side(store.delete, list(locations))


def delete_below(folder: str) -> None:
    delete(f"{folder}/{name}" for name in sizes(folder))
