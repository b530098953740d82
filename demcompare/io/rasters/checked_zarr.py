"""What stands between a Zarr store and xarray, wherever the store lies."""

import contextlib
import json
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store
from zarr.storage import WrapperStore

_WITH_ATTRIBUTES = ("zarr.json", ".zattrs", ".zmetadata")


class CheckedStore(WrapperStore[Store]):
    """Refuses files that are cut short, and passes on a `_FillValue` in any spelling."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if (content := await super().get(key, prototype, byte_range)) is None:
            return None
        # The zarr package takes an empty shard, or a chunk beyond a shard's end, for one that was never written.
        if len(content) < (byte_range.end - byte_range.start if isinstance(byte_range, RangeByteRequest) else 1):
            raise ValueError(f"its file {key} is truncated")
        if key.rpartition("/")[2] not in _WITH_ATTRIBUTES:
            return content
        metadata = json.loads(content.to_bytes(), object_hook=_with_fill_as_missing_value)
        return prototype.buffer.from_bytes(json.dumps(metadata).encode())


def _with_fill_as_missing_value(attributes: dict[str, Any]) -> dict[str, Any]:
    """In Zarr 3 xarray takes only its own base64 for a float's `_FillValue`, and in Zarr 2 it overwrites any."""
    if attributes.get("_FillValue", "") is None:
        del attributes["_FillValue"]
    # Base64 is no number, and so stays.
    with contextlib.suppress(KeyError, ValueError, TypeError):
        fills = [float(value) for value in _listed(attributes["_FillValue"])]
        attributes["missing_value"] = fills + [float(value) for value in _listed(attributes.get("missing_value", []))]
        del attributes["_FillValue"]
    return attributes


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
