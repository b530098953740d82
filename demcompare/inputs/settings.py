"""A run's options: as they are stored in its result, and as its identity.

The identity decides whether saved work may be used again. It is taken from every option, less those whose `Flag` says
that they affect no figure, so a new option is safe without anyone remembering this file.
"""

import datetime
import hashlib
import os
import re
from collections.abc import Collection, Sequence
from typing import Any, cast

import numpy as np

from demcompare.io.folders import absolute
from demcompare.io.locations import Location
from demcompare.io.store.addresses import shown, shown_with_layer
from demcompare.options.fields import are_features, flags_of, is_path
from demcompare.options.flag import Flag
from demcompare.options.groups import BatchCluster, Output
from demcompare.options.source import PATHS, Source, as_table
from demcompare.records import Record
from demcompare.version import __version__


def describe_settings(options: Output) -> dict[str, Any]:
    """Every option as JSON, less what may hold a secret."""

    def plain(value: Any, is_source: bool) -> Any:
        if isinstance(value, Source):
            return {key: plain(said, key in PATHS) for key, said in as_table(value).items()}
        if are_features(value) and not isinstance(value, tuple):
            return f"<{type(value).__name__}>"
        if isinstance(value, np.ndarray | np.number) and value.ndim < 2:
            return plain(value.tolist(), is_source)
        if isinstance(value, dict) and is_source:
            return {str(name): plain(item, is_source) for name, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [plain(item, is_source) for item in value]
        if isinstance(value, datetime.date):
            return value.isoformat()
        if is_path(value):
            path = os.fspath(value)
            is_local = is_source and (os.path.exists(path) or "*" in path) and not Location(path).remote
            return shown_with_layer(absolute(path) if is_local else path)
        if isinstance(value, float) and value - value != 0:
            return str(value)
        if value is None or isinstance(value, bool | int | float | dict):
            return value
        return value.to_wkt() if hasattr(value, "to_wkt") else f"<{type(value).__name__}>"

    flags = flags_of(type(options))
    names = sorted(options.given.keys() - {"output", "progress", "dry_run"})
    settings = {name: plain(options.given[name], flags[name][1].path) for name in names}
    if cluster := settings.get("cluster"):
        secret = [name for name, (_, flag) in flags_of(BatchCluster).items() if flag.secret]
        settings["cluster"] = {key: value for key, value in cluster.items() if key not in secret}
    return settings


def identity(options: Output, stamps: Sequence[str], without: Collection[str] = ()) -> str:
    """`stamps` are those of the opened inputs, which know the files behind a folder, a pattern or a list."""
    settings = describe_settings(options)
    shaping = {
        name: (settings[name], [_content(part, flag) for part in single_values(options.given[name])])
        for name, (_, flag) in flags_of(type(options)).items()
        if flag.affects_figures and name not in without
    }
    return hashlib.sha256(repr((__version__, shaping, stamps)).encode()).hexdigest()


def stamp_of(options: Output, name: str) -> str:
    """A text that changes with the files or the table that this option gives."""
    flag = flags_of(type(options))[name][1]
    return " ".join(_content(part, flag) for part in single_values(options.given[name]))


def named_files(options: Output) -> list[str]:
    """The files that options name as inputs, such as a saved correction or a list of tiles."""
    named = (options.given[name] for name, (_, flag) in flags_of(type(options)).items() if _is_input(flag))
    return [
        os.fspath(part) for value in named for part in single_values(value) if is_path(part) and os.path.isfile(part)
    ]


def _is_input(flag: Flag) -> bool:
    return flag.path and not flag.written


def single_values(value: object) -> Sequence[Any]:
    """The single values in a list, a table or a source."""
    value = as_table(value) if isinstance(value, Source) else value
    inner = [*value.values()] if isinstance(value, dict) else value
    is_nested = isinstance(inner, list | tuple) and not are_features(inner)
    return [part for item in cast(Any, inner) for part in single_values(item)] if is_nested else [value]


def _content(value: Any, flag: Flag) -> str:
    """What the stored setting does not tell of a value."""
    if is_path(value):
        if (path := os.fspath(value)) != shown(path):
            # A field or the edges of bins may follow a query.
            return "".join(re.findall(r":[^:&=/]*$", path.partition("?")[2]))
        return Location(path).stamp() if _is_input(flag) and os.path.isfile(path) else ""
    if value is None or isinstance(value, int | float) or hasattr(value, "dims"):
        # An array is stamped when it is opened, in a way that does not load it.
        return ""
    from dask.base import tokenize

    return str(tokenize(value.to_dict() if isinstance(value, Record) else value))
