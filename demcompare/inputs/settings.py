"""A run's options: as they are stored in its result, and as its identity.

The identity decides whether saved work may be used again. It is taken from every option, less those whose `Flag` says
that they affect no figure, so a new option is safe without anyone remembering this file.
"""

import dataclasses
import hashlib
import os
from collections.abc import Collection, Sequence
from typing import Any, cast

import numpy as np

from demcompare.io.locations import Location
from demcompare.io.rasters.mosaic import is_path
from demcompare.options.fields import Flag, are_features, flags_of
from demcompare.records import Record
from demcompare.version import __version__


def describe_settings(options: Any) -> dict[str, Any]:
    """Every option as JSON."""

    def plain(value: Any, is_source: bool) -> Any:
        if are_features(value) and not isinstance(value, tuple):
            return f"<{type(value).__name__}>"
        if isinstance(value, np.ndarray | np.number) and value.ndim < 2:
            return plain(value.tolist(), is_source)
        if isinstance(value, dict) and is_source:
            return {str(name): plain(each, is_source) for name, each in value.items()}
        if isinstance(value, list | tuple | range):
            return [plain(each, is_source) for each in value]
        if is_path(value):
            path = os.fspath(value)
            return str(
                Location(
                    os.path.abspath(path)
                    if is_source and (os.path.exists(path) or "*" in path) and not Location(path).remote
                    else path
                )
            )
        if isinstance(value, float) and value - value != 0:
            return str(value)
        if value is None or isinstance(value, bool | int | float | dict):
            return value
        return value.to_wkt() if hasattr(value, "to_wkt") else f"<{type(value).__name__}>"

    flags = flags_of(type(options))
    names = (field.name for field in dataclasses.fields(options) if field.name not in ("output", "progress"))
    return {name: plain(getattr(options, name), flags[name][1].path) for name in sorted(names)}


def identity(options: Any, stamps: Sequence[str], without: Collection[str] = ()) -> str:
    """`stamps` are those of the opened inputs, which know the files behind a folder, a pattern or a list."""
    settings = describe_settings(options)
    shaping = {
        name: (settings[name], [_content(each, flag) for each in _each(getattr(options, name))])
        for name, (_, flag) in flags_of(type(options)).items()
        if flag.affects_figures and name not in without
    }
    return hashlib.sha256(repr((__version__, shaping, stamps)).encode()).hexdigest()


def named_files(options: Any) -> list[str]:
    """The files that options name as inputs, such as a saved correction or a list of tiles."""
    named = (getattr(options, name) for name, (_, flag) in flags_of(type(options)).items() if _is_input(flag))
    return [os.fspath(each) for value in named for each in _each(value) if is_path(each) and os.path.isfile(each)]


def _is_input(flag: Flag) -> bool:
    return flag.path and flag.panel != "Output"


def _each(value: object) -> Sequence[Any]:
    inner = [*value.values()] if isinstance(value, dict) else value
    is_nested = isinstance(inner, list | tuple) and not are_features(inner)
    return [each for part in cast(Any, inner) for each in _each(part)] if is_nested else [value]


def _content(value: Any, flag: Flag) -> str:
    """What the stored setting does not tell of a value."""
    if is_path(value):
        return Location(os.fspath(value)).stamp() if _is_input(flag) and os.path.isfile(value) else ""
    if value is None or isinstance(value, int | float) or hasattr(value, "dims"):
        # An array is stamped when it is opened, in a way that does not load it.
        return ""
    from dask.base import tokenize

    return str(tokenize(value.to_dict() if isinstance(value, Record) else value))
