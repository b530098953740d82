"""How kernels are compiled: serial, without the GIL, and cached where a cache can be written."""

import contextlib
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from demcompare.geo import grid

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _sources() -> int:
    folder = Path(__file__).parent
    return zlib.crc32(b"".join(file.read_bytes() for file in (*sorted(folder.glob("*.py")), Path(grid.__file__))))


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A full, read-only or damaged cache costs a compilation, not the run."""

    def _index_key(self, signature: object, codegen: object) -> object:
        # Numba watches a kernel's own file, and would miss a change to what it takes from another.
        return super()._index_key(signature, codegen), _sources()

    def load_overload(self, signature: object, context: object) -> object:
        try:
            # Numba would first import its whole compiler, which is a quarter of the start-up. Compiled
            # code needs only the runtime.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, forceinline=True)(function)
    # Numba raises RuntimeError when it finds no folder to write to.
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _OptionalCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Strict IEEE arithmetic: a cell gets the same bits wherever it lies in a block."""
    return _compile(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """May reorder sums so that they vectorise. NaN checks stay, unlike with full fastmath."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
