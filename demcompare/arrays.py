"""Names for array types, arrays that are mostly empty, and arrays that are made when first wanted."""

import math
import mmap
from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Value = TypeVar("Value")


def mostly_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros of which only the pages that are written to take memory. NumPy's own may come in pages of 2 MB."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.ndarray(shape, dtype, mmap.mmap(-1, max(size, 1), access=mmap.ACCESS_COPY))


class once(Generic[Value]):
    """Like functools.cached_property, which before Python 3.12 makes all threads wait on one lock."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self.function = function

    def __get__(self, instance: Any, owner: type) -> Value:
        value = instance.__dict__[self.function.__name__] = self.function(instance)
        return value
