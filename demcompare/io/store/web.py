"""One request to a web server.

Only GET is used, since a signed URL may allow no other, and a range tells a file's size and version too. obstore's HTTP
store is not used: it heeds no Retry-After, .netrc or cookie, and fails on a server without ranges.
"""

import email.utils
import functools
import http.cookiejar
import os
import re
import time
from collections.abc import Mapping
from urllib import parse

import requests
import urllib3

from demcompare.errors import InputError, RunError
from demcompare.io.store.addresses import shown
from demcompare.io.store.answers import (
    CONNECTING,
    SILENCE,
    WEB_PAGE,
    NoAnswer,
    Part,
    Refusal,
    error_for,
    served_version,
)

MOST_BYTES_WITHOUT_RANGES = 256 << 20
_CONNECTIONS = 256


def _gdal_headers() -> dict[str, str]:
    lines = re.split(r"[\r\n]+|,(?=[\w-]+:)", os.environ.get("GDAL_HTTP_HEADERS", ""))
    if path := os.environ.get("GDAL_HTTP_HEADER_FILE"):
        with open(path, encoding="utf-8") as file:
            lines += file
    if token := os.environ.get("GDAL_HTTP_BEARER"):
        lines.append(f"Authorization: Bearer {token}")
    return {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in lines) if value}


@functools.lru_cache(maxsize=64)
def session_for(server: str) -> requests.Session:
    """With the login, proxy and certificates that are set up for Python or for GDAL."""
    session, settings = requests.Session(), os.environ
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=_CONNECTIONS))
    session.headers.update({"User-Agent": "demcompare", "Accept-Encoding": "identity", **_gdal_headers()})
    user, _, password = settings.get("GDAL_HTTP_USERPWD", "").partition(":")
    login = requests.utils.get_auth_from_url(server) if "@" in server else (user, password) if user else None
    if login := login or requests.utils.get_netrc_auth(server):
        credentials = (":".join(login)).encode().decode("latin-1")
        session.headers.setdefault("Authorization", urllib3.make_headers(basic_auth=credentials)["authorization"])
    if os.path.isfile(cookies := settings.get("GDAL_HTTP_COOKIEFILE", "")):
        jar = http.cookiejar.MozillaCookieJar(cookies)
        jar.load(ignore_discard=True, ignore_expires=True)
        session.cookies.update(jar)
    proxy = settings.get("GDAL_HTTP_PROXY")
    session.proxies = {"all": proxy} if proxy else requests.utils.get_environ_proxies(server)
    bundles = ("REQUESTS_CA_BUNDLE", "GDAL_CURL_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE")
    session.verify = next(filter(None, map(settings.get, bundles)), True)
    if settings.get("GDAL_HTTP_UNSAFESSL", "").upper() in ("YES", "TRUE", "ON", "1"):
        session.verify = False
    return session


def _send(url: str, headers: Mapping[str, str], method: str = "GET") -> requests.Response:
    parts = parse.urlsplit(url)
    session = session_for(f"{parts.scheme}://{parts.netloc}")
    request = requests.PreparedRequest()
    request.prepare_method(method)
    # A signature holds for just one spelling of the query, so only the path is quoted.
    path, query = parse.quote(parts.path, "/%:@+=,") or "/", parse.quote(parts.query, "%&=+/:;,@?!$'()*[]")
    request.url = parse.urlunsplit((parts.scheme, parts.netloc.rpartition("@")[2], path, query, ""))
    request.prepare_headers({**session.headers, **headers})
    request.prepare_cookies(session.cookies)
    return session.send(request, stream=True, timeout=(CONNECTING, SILENCE), proxies=session.proxies)


def _seconds_of(date: str) -> float:
    parts = email.utils.parsedate_tz(date)
    return email.utils.mktime_tz(parts) if parts else 0


def get(url: str, span: range | None) -> Part:
    """Those bytes, or all. Raises Refusal or NoAnswer."""
    try:
        with _send(url, {"Range": f"bytes={span.start}-{span.stop - 1}"} if span else {}) as response:
            part = _part_in(response, url)
    except requests.TooManyRedirects:
        # As between a store and its login page.
        raise Refusal(401) from None
    except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
        cause: BaseException = error
        while cause.__cause__ or cause.__context__:
            cause = cause.__cause__ or cause.__context__ or cause
        if hasattr(cause, "verify_code"):
            message = f"The certificate of {shown(url)} is not trusted. Name its authority in REQUESTS_CA_BUNDLE."
            raise RunError(message, code="no-answer") from None
        # The library's own message holds the URL's query.
        raise NoAnswer(getattr(cause, "strerror", None) or type(cause).__name__) from None
    return part or get(url, None)


def _part_in(response: requests.Response, url: str) -> Part | None:
    """None if only the whole file makes sense."""
    headers, status = response.headers, response.status_code
    is_packed = headers.get("Content-Encoding", "") in ("gzip", "deflate") and not shown(url).endswith("gz")
    if status == 416 or (status == 206 and is_packed):
        return None
    if status not in (200, 206):
        # Read, so that the connection can be used again.
        response.raw.drain_conn()
        after = headers.get("Retry-After", "").strip()
        raise error_for(status, float(after) if after.isdecimal() else max(_seconds_of(after) - time.time(), 0))
    too_long = status == 200 and int(headers.get("Content-Length") or 0) > MOST_BYTES_WITHOUT_RANGES
    most = MOST_BYTES_WITHOUT_RANGES + 1 if is_packed or "Content-Length" not in headers else None
    if too_long or len(content := response.raw.read(most, decode_content=is_packed)) > MOST_BYTES_WITHOUT_RANGES:
        raise InputError(
            f"{shown(url)} has over {MOST_BYTES_WITHOUT_RANGES >> 20} MB, and its server gives no ranges of it. "
            "Fetch it first.",
            code="input-forbidden",
        )
    start, size = 0, len(content)
    if status == 206:
        if not (given := re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", headers.get("Content-Range", "").strip())):
            return None
        start, last, size = map(int, given.groups())
        if len(content) != last + 1 - start:
            raise NoAnswer("the answer is cut short")
    if (
        not start
        and "html" in headers.get("Content-Type", "")
        and re.match(rb"(?is)\s*<(!doctype|html|head|body)", content)
    ):
        raise Refusal(WEB_PAGE)
    modified = _seconds_of(headers.get("Last-Modified", ""))
    return Part(start, content, served_version(size, headers.get("ETag"), modified), modified)


def header_of(url: str, name: str) -> str | None:
    """One header of the answer to HEAD, whatever its status."""
    try:
        with _send(url, {}, "HEAD") as response:
            return next(filter(None, (step.headers.get(name) for step in (*response.history, response))), None)
    except requests.RequestException as error:
        raise NoAnswer(type(error).__name__) from None
