"""Asking a server: what it says of a file, and again when it is busy."""

import base64
import re
import time
from collections.abc import Callable
from email.message import Message
from typing import TypeVar
from urllib import parse

Value = TypeVar("Value")

RETRY_WAITS = (0.2, 1.0, 3.0)
"""Seconds before each further attempt at a remote read."""
MOST_WAITED = 300.0
"""Seconds, for a server that says when to come back."""
_BUSY = (429, 500, 502, 503, 504)
_ONLY_GET: dict[tuple[str, bool], bool] = {}


def is_remote(path: str) -> bool:
    return re.match(r"(https?|ftp|s3|gs|az|abfs)://|/vsi(curl|s3|gs|az|adls)", path) is not None


def http_url(path: str) -> str:
    """The HTTP or HTTPS URL in a path, or nothing for any other path."""
    url = path.removeprefix("/vsicurl/")
    return url if url.startswith(("http://", "https://")) else ""


def encoded(url: str) -> str:
    """The URL with its path quoted and its query as it was, since a signature holds for just that spelling."""
    parts = parse.urlsplit(url)
    return parts._replace(path=parse.quote(parts.path, "/%:@+=,")).geturl()


def _ask(url: str, method: str = "GET") -> tuple[int, Message]:
    """The status, or 0 without an answer, and the headers. By GET, since a signed URL may allow no other."""
    import http.client
    from urllib import error, request

    parts, headers = parse.urlsplit(encoded(url)), {"Range": "bytes=0-0", "User-Agent": "demcompare"}
    if parts.username:
        login = parse.unquote(f"{parts.username}:{parts.password or ''}").encode()
        headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
    plain = parts._replace(netloc=parts.netloc.rpartition("@")[2])
    try:
        asking = request.Request(plain.geturl(), method=method)
        for name, value in headers.items():
            (asking.add_unredirected_header if name == "Authorization" else asking.add_header)(name, value)
        with request.urlopen(asking, timeout=30) as answer:
            # Some servers answer any unknown name with a web page.
            return 404 if answer.headers.get_content_type() == "text/html" else answer.status, answer.headers
    except error.HTTPError as refusal:
        with refusal:
            return refusal.code, refusal.headers
    except (OSError, ValueError, http.client.HTTPException):
        return 0, Message()


def _seconds(text: str) -> float | None:
    import email.utils

    if text.strip().isdecimal():
        return float(text)
    date = email.utils.parsedate_tz(text)
    return max(email.utils.mktime_tz(date) - time.time(), 0.0) if date else None


def answer_to(url: str) -> tuple[int, Message]:
    """The status and the headers, after waiting for as long as the server asks."""
    deadline = time.monotonic() + MOST_WAITED
    while True:
        status, headers = _ask(url)
        wait = _seconds(headers.get("Retry-After", ""))
        if status not in _BUSY or wait is None or time.monotonic() + wait > deadline:
            return status, headers
        time.sleep(max(wait, 0.2))


def final_answer(url: str) -> tuple[int, Message]:
    """Raises OSError if the server stays busy or silent, since that tells nothing of the file."""
    for wait in (*RETRY_WAITS, 0):
        status, headers = answer_to(url)
        if status not in (0, *_BUSY):
            return status, headers
        time.sleep(wait)
    raise OSError(f"the server answers {status or 'nothing'}")


def allows_only_get(path: str) -> bool:
    """Whether HEAD is refused, as by a signed URL. Asked once a server: a size by GET starts a whole transfer."""
    if not (url := http_url(path)):
        return False
    parts = parse.urlsplit(url)
    if (server := (parts.netloc, bool(parts.query))) not in _ONLY_GET:
        status = _ask(url, "HEAD")[0]
        if status in (0, 404, *_BUSY):
            return bool(parts.query)
        _ONLY_GET[server] = status >= 400
    return _ONLY_GET[server]


def exists(url: str) -> bool:
    """A store may answer 403 for what it lacks."""
    return final_answer(url)[0] < 300


def retried(action: Callable[[], Value], path: str) -> Value:
    """A disk gets a second attempt too, so that a passing fault is not taken for damage."""
    for wait in RETRY_WAITS if is_remote(path) else (0,):
        try:
            return action()
        except Exception:
            # Neither GDAL nor fsspec heeds Retry-After.
            if url := http_url(path):
                answer_to(url)
            time.sleep(wait)
    return action()
