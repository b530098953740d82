"""How kernels are compiled: serial, without the GIL, and cached where a cache can be written."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A full, read-only or damaged cache costs a compilation, not the run."""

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
