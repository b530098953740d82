"""Which names are URLs, and what their parts are."""

import posixpath
import re
from urllib import parse

_OF_GDAL = {"/vsicurl/": "", "/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://", "/vsiadls/": "az://"}
_WEB, _BUCKETS = ("http://", "https://"), ("s3://", "gs://", "az://", "abfs://", "abfss://")
_REMOTE = (*_WEB, *_BUCKETS, "ftp://", *(prefix[:-1] for prefix in _OF_GDAL))


def is_remote(path: str) -> bool:
    return path.startswith(_REMOTE)


def url_of(path: str) -> str:
    """The URL that the store reads for a path, which may be in GDAL's spelling. Nothing for any other path."""
    if path.startswith("/vsi"):
        prefix = path[: path.find("/", 1) + 1]
        path = _OF_GDAL.get(prefix, prefix) + path[len(prefix) :]
    return path if path.startswith(_WEB + _BUCKETS) else ""


def in_bucket(path: str) -> bool:
    return url_of(path).startswith(_BUCKETS)


def for_gdal(url: str) -> str:
    """The name under which GDAL would fetch it by itself."""
    scheme, _, rest = url.partition("://")
    return f"/vsicurl/{url}" if url.startswith(_WEB) else f"/vsi{'adls' if 'abfs' in scheme else scheme}/{rest}"


def shown(path: str) -> str:
    """Without a password or a query, which may be a signature. In a bucket, "?" is part of a name."""
    return re.sub(r"(?<=://)[^/@]*@|\?.*", "", path) if is_remote(path) and not in_bucket(path) else path


def path_and_layer(source: str) -> tuple[str, str]:
    """Of `path::layer`. In a URL the layer stands before the query or after it, and the query may hold "::" too."""
    address, mark, query = source.partition("?") if source.startswith(_WEB) else (source, "", "")
    # Brackets enclose an IPv6 host.
    if named := re.fullmatch(r"(\w+://\[.*?\].*?|(?!\w+://\[).*?)::(.*)", address):
        return named[1] + mark + query, named[2]
    if named := re.fullmatch(r"(.*)(?<!EPSG)::([^&=]*)", query):
        return address + mark + named[1], named[2]
    return source, ""


def shown_with_layer(source: str) -> str:
    path, layer = path_and_layer(source)
    return f"{shown(path)}::{layer}" if layer else shown(source)


def beside(url: str, relative: str) -> str:
    """A path that counts from the URL's folder. The query goes along, as a store's signature must."""
    if url.startswith(_WEB):
        address, mark, query = url.partition("?")
        return parse.urljoin(address, parse.quote(relative, "/+=,@")) + mark + query
    bucket, key = bucket_and_key(url)
    return bucket + posixpath.normpath(posixpath.join("/", posixpath.dirname(key), relative))


def inside(url: str, relative: str) -> str:
    """A path that counts from the URL as a folder."""
    address, mark, query = url.partition("?") if url.startswith(_WEB) else (url, "", "")
    return beside(f"{address.rstrip('/')}/{mark}{query}", relative)


def bucket_and_key(url: str) -> tuple[str, str]:
    scheme, _, rest = url.partition("://")
    bucket, _, key = rest.partition("/")
    return f"{scheme}://{bucket}", key
