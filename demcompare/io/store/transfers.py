"""Whole files, wherever they are: read, list, put, copy and delete."""

import contextlib
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from demcompare.errors import InputError, RunError
from demcompare.io.store.addresses import bucket_and_key, in_bucket, shown, url_of
from demcompare.io.store.answers import Part, Refusal, Version, patiently, time_mark

_PIECE, _MOST_COPIED = 16 << 20, 5 << 30
"""Bytes in one request of a download; and the most that S3 copies by itself."""


def get(url: str, span: range | None = None) -> Part:
    """Raises Refusal if the server refuses, and RunError if it does not answer."""
    if in_bucket(url):
        from demcompare.io.store import buckets

        return patiently(lambda: buckets.get(url, span), url)
    from demcompare.io.store import web

    return patiently(lambda: web.get(url, span), url)


def changed(name: str) -> RunError:
    return RunError(
        f"{shown(name)} changed while it was being read, so the figures could mix two versions. Run again once nothing "
        "writes to it.",
        code="input-changed",
    )


def _pieces(url: str) -> Iterator[bytes]:
    try:
        first = get(url, range(_PIECE))
        yield first.content
        done = len(first.content)
        while done < first.version.size:
            if (part := get(url, range(done, done + _PIECE))).version != first.version:
                raise changed(url)
            yield part.content[done - part.start :]
            done = part.start + len(part.content)
    except Refusal as refusal:
        raise FileNotFoundError(f"{shown(url)} does not exist") if refusal.absent else refusal.of_input(url) from None


def read(location: str) -> bytes:
    """Raises FileNotFoundError if it is absent."""
    return b"".join(_pieces(url)) if (url := url_of(location)) else Path(location).read_bytes()


def download(location: str, path: Path) -> None:
    """Raises FileNotFoundError if it is absent, and then leaves no file."""
    if not (url := url_of(location)):
        put(str(path), Path(location))
        return
    with _replacing(path) as temporary, temporary.open("wb") as file:
        file.writelines(_pieces(url))


def listed(url: str) -> Iterator[tuple[str, Version]]:
    """Every object below a folder in a bucket, a page at a time. Raises Refusal if it may not be listed."""
    from demcompare.io.store import buckets

    pages = buckets.Pages(url)
    while page := patiently(pages.following, url):
        # The folder's own marker has no name.
        yield from (entry for entry in page if entry[0])


def names_in(url: str) -> list[str]:
    """What lies directly in a folder in a bucket. Raises Refusal if it may not be listed."""
    from demcompare.io.store import buckets

    return patiently(lambda: buckets.names_in(url), url)


def listing(folder: str) -> dict[str, Version]:
    """Every file below a folder, by its path there. Empty if there is no such folder."""
    if not (url := url_of(folder)):
        states = {
            path.relative_to(folder).as_posix(): path.stat() for path in Path(folder).rglob("*") if path.is_file()
        }
        return {name: Version(state.st_size, time_mark(state.st_mtime)) for name, state in sorted(states.items())}
    if not in_bucket(url):
        raise InputError(f"{shown(url)} is on a web server, which lists no folder. Name its files in a list.")
    try:
        return dict(listed(url))
    except Refusal as refusal:
        if refusal.absent:
            return {}
        message = f"{url} may not be listed: the server answers {refusal.status}. Check the address and the keys."
        raise InputError(message, code="input-forbidden") from None


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _write(url: str, request: Callable[[], None]) -> None:
    if not in_bucket(url):
        raise InputError(f"{shown(url)} is on a web server, which cannot be written to. Give a folder or a bucket.")
    try:
        patiently(request, url)
    except Refusal as refusal:
        if refusal.status == 412:
            raise FileExistsError(f"{url} exists") from None
        cause = "there is no such bucket" if refusal.absent else f"the server answers {refusal.status}"
        message = f"{url} cannot be written: {cause}. Check the address and the keys."
        raise InputError(message, code="output-refused") from None


def put(location: str, content: bytes | Path, *, only_if_absent: bool = False) -> None:
    """Writes these bytes or this local file, whole or not at all. With `only_if_absent`, raises FileExistsError."""
    if not (url := url_of(location)):
        with _replacing(Path(location)) as temporary:
            temporary.write_bytes(content) if isinstance(content, bytes) else shutil.copyfile(content, temporary)
            if only_if_absent:
                os.link(temporary, location)
        return
    from demcompare.io.store import buckets

    try:
        _write(url, lambda: buckets.put(url, content, only_if_absent))
    except FileExistsError:
        # An attempt whose answer was lost may have written it.
        with contextlib.suppress(FileNotFoundError):
            if read(url) == content:
                return
        raise


def copy(source: str, target: str) -> None:
    """Raises FileNotFoundError if the source is absent."""
    old, new = url_of(source), url_of(target)
    if not new:
        download(source, Path(target))
    elif not old:
        put(new, Path(source))
    elif not _copied_by_the_store(old, new):
        with tempfile.TemporaryDirectory() as folder:
            download(old, Path(folder, "copy"))
            put(new, Path(folder, "copy"))


def _copied_by_the_store(old: str, new: str) -> bool:
    from demcompare.io.store import buckets

    if in_bucket(old) and bucket_and_key(old)[0] == bucket_and_key(new)[0]:
        # If the store will not, the long way does it or tells why.
        with contextlib.suppress(Refusal):
            if patiently(lambda: buckets.size_of(old), old) <= _MOST_COPIED:
                patiently(lambda: buckets.copy(old, new), new)
                return True
    return False


def delete(location: str) -> None:
    """A file that is absent already is no error."""
    if not (url := url_of(location)):
        Path(location).unlink(missing_ok=True)
        return
    from demcompare.io.store import buckets

    def request() -> None:
        try:
            buckets.delete(url)
        except Refusal as refusal:
            if not refusal.absent:
                raise

    _write(url, request)


def settings_for_gdal(location: str) -> dict[str, str]:
    """What GDAL must be told, to reach a bucket by itself as the store does. It finds the keys on its own."""
    if not (url := url_of(location)).startswith("s3://"):
        return {}
    from demcompare.io.store import buckets

    settings = buckets.known_clients(bucket_and_key(url)[0])[0].config
    scheme, _, host = settings.get("endpoint", "").partition("://")
    told = {"AWS_REGION": settings.get("region"), "AWS_NO_SIGN_REQUEST": "skip_signature" in settings and "YES"}
    if host and "virtual_hosted_style_request" not in settings:
        told |= {
            "AWS_S3_ENDPOINT": host,
            "AWS_HTTPS": "YES" if scheme == "https" else "NO",
            "AWS_VIRTUAL_HOSTING": "NO",
        }
    return {name: value for name, value in told.items() if value}


def forget_clients() -> None:
    """The next run may have other credentials."""
    if web := sys.modules.get("demcompare.io.store.web"):
        web.session_for.cache_clear()
    if buckets := sys.modules.get("demcompare.io.store.buckets"):
        buckets.known_clients.cache_clear()
