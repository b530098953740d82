"""Files on a disk, on a web server or in a bucket. The store alone retries, and it tells absent from no answer.

A location is a path or a URL. What a server refuses is an InputError, and what it does not answer is a RunError.
"""

from typing import Any

from demcompare.io.store.addresses import is_remote, url_of
from demcompare.io.store.transfers import copy, delete, download, listing, put, read

__all__ = ["copy", "delete", "download", "is_remote", "listing", "put", "read", "zarr_store"]


def zarr_store(location: str, *, writable: bool = False) -> Any:
    """What the zarr package takes for this folder. It may be sent to a worker."""
    if not (url := url_of(location)):
        return location
    from demcompare.io.store.for_zarr import RemoteStore

    return RemoteStore(url, read_only=not writable)
