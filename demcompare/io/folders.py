"""What lies in a folder, on a disk or in a bucket.

A bucket is listed once for a run. That tells its files' versions too, and which sidecars there are.
"""

import bisect
import contextlib
import fnmatch
import functools
import glob
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from demcompare.io import disks, versions
from demcompare.io.store import addresses, transfers
from demcompare.io.store.answers import Refusal, Version
from demcompare.io.store.ranges import side_by_side

_LISTED_FOR_ANY, _LISTED_FOR_A_FILE = 999, 10
"""A folder is listed for the sake of some of its files only if that takes fewer requests than asking for them."""


def absolute(path: str) -> str:
    """Of a path on disk. After a link, `..` leads above the link's target, which `os.path.abspath` does not know."""
    by_text = os.path.abspath(path)
    if ".." not in (parts := Path(path).parts):
        return by_text
    after = len(parts) - parts[::-1].index("..")
    above = os.path.realpath(Path(*parts[:after]))
    is_same = above == os.path.realpath(os.path.abspath(Path(*parts[:after])))
    return by_text if is_same else os.path.join(above, *parts[after:])


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _note(run: versions.Known, folder: str, files: Mapping[str, Version]) -> None:
    """Takes in a listing of all that lies below a folder."""
    inner = {folder: dict[str, bool]()}
    for path in files:
        *steps, name = path.split("/")
        parent = folder
        for step in steps:
            inner[parent][step] = True
            inner.setdefault(parent := f"{parent}/{step}", {})
        inner[parent].setdefault(name, False)
    for path, version in files.items():
        # Some programs mark a folder with an empty object.
        if (url := f"{folder}/{path}") not in inner:
            run.first_seen.setdefault(url, version)
    run.folders |= inner


def _in_bucket(folder: str) -> Mapping[str, bool]:
    """Each name, and whether it is a folder."""
    folder, run = addresses.url_of(folder).rstrip("/"), versions.known()
    if run.folders.get(folder) is None:
        parent, _, name = folder.rpartition("/")
        if (beside := run.folders.get(parent)) is not None and not beside.get(name):
            return {}
        _note(run, folder, transfers.listing(folder))
    return run.folders[folder] or {}


def _if_short(folder: str, files: int = 1) -> Mapping[str, bool] | None:
    """The listing of a folder in a bucket; or None if it may not be listed, or is too long for so few files."""
    run, most = versions.known(), max(_LISTED_FOR_ANY, files * _LISTED_FOR_A_FILE)
    if folder not in run.folders:
        listed = None
        with contextlib.suppress(Refusal):
            listed = dict(itertools.islice(transfers.listed(folder), most + 1))
        if listed is not None and len(listed) <= most:
            _note(run, folder, listed)
    return run.folders.setdefault(folder, None)


def list_around(paths: Iterable[str]) -> None:
    """Call before many files are opened, so that a few listings answer for all of them."""
    folders = Counter(addresses.url_of(path).rpartition("/")[0] for path in paths if addresses.in_bucket(path))
    unlisted = [(folder, files) for folder, files in folders.items() if folder not in versions.known().folders]
    side_by_side(lambda wanted: _if_short(*wanted), unlisted)


def is_folder(path: str) -> bool:
    """In a bucket, what is no object and has objects below it."""
    if not addresses.is_remote(path):
        return os.path.isdir(path)
    if not addresses.in_bucket(path):
        return False
    parent, _, name = (url := addresses.url_of(path).rstrip("/")).rpartition("/")
    if (beside := versions.known().folders.get(parent)) is not None:
        return beside.get(name, False)
    if versions.known().folders.get(url):
        return True
    may_be_object = not path.endswith("/") and addresses.bucket_and_key(url)[1]
    if may_be_object and versions.is_there(url):
        return False
    if is_listed := bool(_in_bucket(url)):
        versions.known().first_seen.pop(url, None)
    return is_listed


def names_in(folder: str) -> list[str]:
    if addresses.in_bucket(folder):
        return list(_in_bucket(folder))
    with disks.reading(folder):
        return os.listdir(folder)


def holds(folder: str, name: str) -> bool:
    """In a bucket, only a folder that has been listed is looked into."""
    if not addresses.is_remote(folder):
        return os.path.exists(f"{folder}/{name}")
    return name in (versions.known().folders.get(addresses.url_of(folder).rstrip("/")) or ())


def spellings_in(folder: str) -> dict[str, str] | None:
    """Each name, by its spelling without case. None where there is no listing."""
    if not addresses.is_remote(folder):
        return _spellings_on_disk(folder)
    url, spellings = addresses.url_of(folder), versions.known().spellings
    if url not in spellings and addresses.in_bucket(url) and (names := _if_short(url)) is not None:
        spellings[url] = _by_case(names)
    return spellings.get(url)


def _by_case(names: Iterable[str]) -> dict[str, str]:
    return {name.casefold(): name for name in names}


@functools.lru_cache(maxsize=64)
def _spellings_on_disk(folder: str) -> dict[str, str]:
    try:
        return _by_case(os.listdir(folder or "."))
    except OSError as error:
        # A folder that may not be listed can still be read from.
        if not isinstance(error, PermissionError):
            disks.raise_fault(error, folder)
        return {}


def known_around(batches: Iterable[Iterable[str]]) -> Iterator[versions.Known]:
    """For each batch of files: what the run knows of them and of those that begin alike, for a worker to go on from."""
    run, in_order = versions.known(), dict[str, list[str]]()
    for paths in batches:
        share = versions.Known(run.run, run.began)
        for folder, _, name in (addresses.url_of(path).rpartition("/") for path in paths if addresses.in_bucket(path)):
            if (names := run.folders.get(folder)) is None:
                share.folders[folder] = None
                continue
            ordered = in_order.get(folder) or in_order.setdefault(folder, sorted(names, key=str.casefold))
            stem, near = os.path.splitext(name.casefold().removesuffix(".gz"))[0], share.folders.setdefault(folder, {})
            # "/" is the character after ".".
            first, last = (bisect.bisect_left(ordered, end, key=str.casefold) for end in (stem, f"{stem}/"))
            for other in ordered[first:last]:
                if near is not None and not names[other]:
                    near[other], share.first_seen[f"{folder}/{other}"] = False, run.first_seen[f"{folder}/{other}"]
        yield share


def forget_listings() -> None:
    """A folder may have changed before the next run."""
    _spellings_on_disk.cache_clear()


def is_pattern(path: str) -> bool:
    """On a web server, "?" begins the query. In a bucket, a name that is there means itself, brackets and all."""
    if not re.search(r"[*?\[]", path):
        return False
    if addresses.in_bucket(path):
        return "*" in path or not _is_in_bucket(addresses.url_of(path).rstrip("/"))
    return not addresses.is_remote(path)


def _is_in_bucket(url: str) -> bool:
    """As an object or as a folder."""
    folder, _, name = url.rpartition("/")
    if (names := _if_short(folder)) is not None:
        return name in names
    with contextlib.suppress(Refusal):
        if next(transfers.listed(url), None):
            return True
    return versions.is_there(url)


def matching(pattern: str) -> list[str]:
    """The matching paths, in any letter case. Folders before the first wildcard stay as they are, brackets and all."""
    if addresses.in_bucket(pattern):
        folder = pattern.rstrip("/").rpartition("/")[0]
        while is_pattern(folder):
            folder = folder.rpartition("/")[0]
        return _matching_below(folder, pattern[len(folder) + 1 :].rstrip("/").casefold().split("/"))
    folder = pattern
    while not os.path.isdir(folder) and os.path.dirname(folder) != folder:
        folder = os.path.dirname(folder)
    rest = re.sub(r"\[.+?\]|[A-Za-z]", _either_case, pattern[len(folder) :])
    return glob.glob(glob.escape(folder) + rest, recursive=True)


def _matching_below(folder: str, steps: list[str]) -> list[str]:
    (step, *rest), matches = steps, []
    for name, is_inner in _in_bucket(folder).items():
        if is_hidden(name) or not fnmatch.fnmatchcase(name.casefold(), step):
            continue
        if not rest:
            matches.append(f"{folder}/{name}")
        if is_inner and (rest or step == "**"):
            matches += _matching_below(f"{folder}/{name}", steps if step == "**" else rest)
    return matches + (_matching_below(folder, rest) if step == "**" and rest else [])


def _either_case(letter: re.Match[str]) -> str:
    return letter[0] if letter[0].startswith("[") else f"[{letter[0].lower()}{letter[0].upper()}]"
