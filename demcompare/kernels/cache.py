"""Compiled kernels on disk, in a form that survives killed runs and runs that compile side by side.

Numba's own cache keeps an index for each function, which maps signatures to numbered data files. It writes the index
before the data, reuses the numbers and takes no lock. So a kill between the two writes, or two processes that save at
once, can leave the index pointing at the machine code of another signature or of an older source, which every later
run then executes. Here there is no index. Each signature has one file, which is put in place by a rename, and which
starts with a digest of its contents and of all that they were compiled from. A file that does not match is compiled
anew and replaced.

Numba also names each compiled function by a counter that starts at 1 in every process, and functions of one name share
a table of constants. If a caller is cached and its callee is not, the callee can be compiled again under its old name,
and saved with indices beyond the table that the caller brings along. Later runs then fail with "'descr' is NULL". So
the counter is moved to a random place before each compilation.

Numba has no public way to plug in a cache, so this module is the only one that uses its internals. If they change,
importing it fails or every lookup misses, and kernels are compiled in each process.
"""

import contextlib
import hashlib
import itertools
import logging
import os
import pickle
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from demcompare.geo import grid

_log = logging.getLogger(__name__)
_VERSIONS = sys.implementation.cache_tag, numba.__version__, np.__version__
_SHARED_SOURCES = (*sorted(Path(__file__).parent.glob("*.py")), Path(grid.__file__))
"""A kernel's machine code includes the kernels and the constants that it takes from other files."""
_DIGEST_BYTES = hashlib.sha256().digest_size
_FIRST_RANDOM_ID = 1 << 62
_folders: dict[str, str] = {}
"""The cache folder of each source file. Numba finds it by trying to write there."""


def _digest_of(*files: Path) -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


_SHARED_AT_IMPORT = _digest_of(*_SHARED_SOURCES)


def _prepare_to_load(context: Any) -> None:
    """Compiled code needs only Numba's runtime. `refresh` imports the whole compiler too: a quarter of the start-up."""
    try:
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
    except Exception:
        context.refresh()


class KernelCache(NullCache):  # type: ignore[misc]
    """The files of one kernel. A full, read-only or damaged cache costs a compilation, not the run."""

    def __init__(self, function: Callable[..., Any], folder: str) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        self._folder, self._source = folder, Path(function.__code__.co_filename)
        self._sources = _SHARED_AT_IMPORT + _digest_of(self._source)

    @property
    def cache_path(self) -> str:
        return self._folder

    def _file(self, signature: object, codegen: Any) -> Path:
        """Machines that share a folder each have their own files. A new source replaces the files of the old."""
        variant = hashlib.sha256(repr((signature, codegen.magic_tuple(), _VERSIONS)).encode()).hexdigest()
        return Path(self._folder, f"{self._name}-{variant[:24]}.kernel")

    def _digest(self, file: Path, payload: bytes) -> bytes:
        return hashlib.sha256(self._sources + file.name.encode() + payload).digest()

    def load_overload(self, signature: object, context: Any) -> object:
        try:
            file = self._file(signature, context.codegen())
            stored = file.read_bytes()
            digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if digest == self._digest(file, payload):
                _prepare_to_load(context)
                return CompileResult._rebuild(context, *pickle.loads(payload))
        except Exception as error:
            _log.debug("%s is not loaded from the cache: %r", self._name, error)
        # Numba compiles next, and holds its lock until it has.
        FunctionIdentity._unique_ids = itertools.count(_FIRST_RANDOM_ID + secrets.randbits(61))
        return None

    def save_overload(self, signature: object, compiled: Any) -> None:
        try:
            # Dynamic globals are addresses in this process.
            portable = compiled.fndesc.uid >= _FIRST_RANDOM_ID and not compiled.library.has_dynamic_globals
            # After an upgrade during the run, the modules in memory may be of either version.
            if portable and self._sources == _digest_of(*_SHARED_SOURCES) + _digest_of(self._source):
                file, payload = self._file(signature, compiled.codegen), dumps(compiled._reduce())
                _write_atomically(file, self._digest(file, payload) + payload)
        except Exception as error:
            _log.debug("%s is not saved to the cache: %r", self._name, error)


def _write_atomically(file: Path, contents: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    temporary = file.with_suffix(f".{secrets.token_hex(8)}.tmp")
    try:
        temporary.write_bytes(contents)
        os.replace(temporary, file)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def enable(dispatcher: Any) -> None:
    """Cache a function that was compiled without `cache=True`, in the folder that Numba would choose."""
    function = dispatcher.py_func
    if "<locals>" in function.__qualname__:
        return  # Closures share a name, both on disk and in the linker, but not their code.
    # Numba raises RuntimeError when it finds no folder to write to.
    with contextlib.suppress(RuntimeError, OSError):
        if (source := function.__code__.co_filename) not in _folders:
            _folders[source] = numba.njit(cache=True)(function).stats.cache_path
        dispatcher._cache = KernelCache(function, _folders[source])
