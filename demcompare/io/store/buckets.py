"""One request to an object store: S3, Google Cloud Storage or Azure. Each raises Refusal or NoAnswer."""

import functools
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from obstore import exceptions

from demcompare.errors import InputError
from demcompare.io.store.addresses import bucket_and_key
from demcompare.io.store.answers import NoAnswer, Part, Refusal, Version, error_for, served_version
from demcompare.io.store.credentials import clients_for

Value = TypeVar("Value")

PAGE = 1000
_STATUS_OF = {
    FileNotFoundError: 404,
    exceptions.NotFoundError: 404,
    exceptions.PermissionDeniedError: 403,
    exceptions.UnauthenticatedError: 401,
    exceptions.AlreadyExistsError: 412,
    exceptions.PreconditionError: 412,
}
_CONNECTING = threading.Lock()
known_clients = functools.lru_cache(maxsize=64)(clients_for)


def _translated(error: Exception) -> Exception:
    # For any other status obstore has only words. If they change, the answer counts as none, which is safe.
    said = re.search(r"non-2xx status code: (\d{3})", str(error))
    status = _STATUS_OF.get(type(error)) or (said and int(said[1]))
    if status:
        return error_for(status)
    # The first line is the same for a closed port, an unknown host and a certificate that is not trusted.
    deeper = re.search(r'(?<=message: ").+(?=")|InvalidCertificate', str(error))
    return NoAnswer(deeper[0] if deeper else str(error).partition("\n")[0].rpartition(" - ")[2])


def _ask(url: str, request: Callable[[Any, str], Value]) -> Value:
    bucket, key = bucket_and_key(url)
    refusals: list[Refusal] = []
    try:
        with _CONNECTING:
            clients = known_clients(bucket)
    except exceptions.BaseError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The settings for {bucket} cannot be used ({cause}).", code="input-forbidden") from None
    if {"", ".", ".."} & set(key.rstrip("/").split("/") if key else ()):
        raise InputError(f"{url} has an empty or a relative part. Spell its key out.", code="input-absent")
    for client in list(clients):
        try:
            value = request(client, key.rstrip("/"))
        except (exceptions.BaseError, FileNotFoundError) as error:
            if not isinstance(answer := _translated(error), Refusal) or answer.status not in (400, 401, 403):
                raise refusals[0] if refusals and isinstance(answer, Refusal) else answer from None
            refusals.append(answer)
        else:
            if refusals:
                clients[:] = [client, *(other for other in list(clients) if other is not client)]
            return value
    raise refusals[0]


def _version(listed: Any) -> Version:
    return served_version(listed["size"], listed["e_tag"], listed["last_modified"].timestamp() // 1)


def get(url: str, span: range | None) -> Part:
    def request(client: Any, key: str) -> Part:
        if not key:
            raise FileNotFoundError
        answer = client.get(key, options={"range": (span.start, span.stop)} if span else {})
        listed, start = answer.meta, answer.range[0]
        return Part(start, answer.bytes().to_bytes(), _version(listed), listed["last_modified"].timestamp())

    try:
        return _ask(url, request)
    except Refusal as refusal:
        # An empty object has no range.
        if refusal.status != 416 or not span:
            raise
    return get(url, range(1) if span.start else None)


def size_of(url: str) -> int:
    """Not by a range: stores differ in what they answer for the first byte of an empty object."""
    return int(_ask(url, lambda client, key: client.head(key))["size"])


class Pages:
    """The objects below a folder, with their paths in it. After a failure it goes on where it was."""

    def __init__(self, url: str) -> None:
        self._url, self._last = url, ""
        self._stream: Any = None

    def following(self) -> list[tuple[str, Version]]:
        """Empty at the end."""
        return _ask(self._url, self._request)

    def _request(self, client: Any, key: str) -> list[tuple[str, Version]]:
        stream, self._stream = self._stream, None
        stream = stream or client.list(key or None, offset=self._last or None, chunk_size=PAGE)
        page: list[Any] = next(stream, [])
        self._stream, self._last = stream, max((self._last, *(listed["path"] for listed in page)))
        return [(listed["path"][len(key) :].lstrip("/"), _version(listed)) for listed in page]


def names_in(url: str) -> list[str]:
    """The objects and folders that lie directly in a folder."""
    listed = _ask(url, lambda client, key: client.list_with_delimiter(key or None))
    paths = [*listed["common_prefixes"], *(entry["path"] for entry in listed["objects"])]
    return [path.rpartition("/")[2] for path in paths if path != bucket_and_key(url)[1].rstrip("/")]


def put(url: str, content: bytes | Path, only_if_absent: bool) -> None:
    _ask(url, lambda client, key: client.put(key, content, mode="create" if only_if_absent else "overwrite"))


def copy(source: str, target: str) -> None:
    """Within one bucket, where the store does it."""
    _ask(source, lambda client, key: client.copy(key, bucket_and_key(target)[1]))


def delete(url: str) -> None:
    _ask(url, lambda client, key: client.delete(key))
