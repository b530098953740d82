"""How kernels are compiled: serial, without the GIL, and cached where a cache can be written.

Dask supplies the threads, so a kernel needs none of its own. Division by zero gives inf or NaN as in NumPy, since a
check that could raise would keep a loop from vectorising. Kernels are inlined into their callers for the same reason.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, forceinline=True)(function)
    try:
        from demcompare.kernels import cache

        cache.enable(compiled)
    except Exception as error:
        # Not `cache=True`, which can load the wrong code: see `cache`.
        logging.getLogger(__name__).debug("%s cannot be cached: %r", function.__name__, error)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Strict IEEE arithmetic: a cell gets the same bits wherever it lies in a block."""
    return _compile(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """May reorder sums so that they vectorise. NaN checks stay, unlike with full fastmath."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
