"""The digests of a file as it was delivered."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from demcompare.errors import InputError
from demcompare.io import disks
from demcompare.io.locations import DAMAGE, Location


def checksums_of(location: Location, kinds: tuple[str, ...]) -> dict[str, str]:
    hashes = {kind: hashlib.new(kind, usedforsecurity=False) for kind in kinds}
    try:
        for stream in _streams(location):
            while data := stream.read(1 << 20):
                for running in hashes.values():
                    running.update(data)
    except DAMAGE as error:
        disks.raise_fault(error, str(location))
        raise InputError(str(error)) from error
    return {kind: running.hexdigest() for kind, running in hashes.items()}


def _streams(location: Location) -> Iterator[IO[bytes]]:
    """The bytes as they were delivered: a gzipped file is not unpacked. A folder's are those of its files in turn."""
    if location.member or location.url:
        with location.open(as_stored=True) as member:
            yield member
        return
    path = Path(location.path)
    for file in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with file.open("rb") as stream:
            yield stream
