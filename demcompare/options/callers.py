"""What differs when a public function is called from Python, rather than by the command line or another of them.

Messages are written once, and name flags. For Python they are reworded on their way out, and a result's warnings
become Python warnings. Imports nothing heavy.
"""

import contextlib
import contextvars
import inspect
import os
import re
import typing
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from demcompare.errors import InputError, ResultWarning
from demcompare.options.fields import flags_of

_is_inner = contextvars.ContextVar("is_inner", default=False)
_FLAG = re.compile(r"(?<![^\s(])(?:--([a-z]+(?:-[a-z]+)*)|-o)(?![\w/-]|\.\w)(?: ([\w-]+|\'))?")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@contextlib.contextmanager
def on_the_command_line() -> Iterator[None]:
    """Within this, errors keep their flags, and warnings are left to the caller."""
    token = _is_inner.set(True)
    try:
        yield
    finally:
        _is_inner.reset(token)


@contextlib.contextmanager
def naming_arguments(options: type) -> Iterator[bool]:
    """Gives whether the call came from a user's Python."""
    from_python = not _is_inner.get()
    with on_the_command_line():
        try:
            yield from_python
        except InputError as error:
            if from_python:
                error.args = tuple(
                    as_arguments(each, options) if isinstance(each, str) else each for each in error.args
                )
            raise


def as_arguments(message: str, options: type) -> str:
    """With `dem_crs` for --dem-crs, `coregister=False` for --no-coregister, and `grid='dem'` for --grid dem."""
    flags, hints = flags_of(options), typing.get_type_hints(options)

    def argument(found: re.Match[str]) -> str:
        name, word = (found[1] or "output").replace("-", "_"), found[2]
        if name.startswith("no_") or (name in flags and not flags[name][1].metavar):
            name = f"{name.removeprefix('no_')}={not name.startswith('no_')}"
        elif word in _choices(hints.get(name)):
            return f"{name}={word!r}"
        elif word and re.match(r"'|-?\d", word):
            return f"{name}={word}"
        return name if word is None else f"{name} {word}"

    return _FLAG.sub(argument, message)


def _choices(hint: Any) -> list[Any]:
    inner = typing.get_args(hint)
    return (
        [*inner] if typing.get_origin(hint) is typing.Literal else [each for part in inner for each in _choices(part)]
    )


def warn_of(notices: Iterable[Any]) -> None:
    """Each is shown at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        warnings.warn(ResultWarning(f"{notice.code}: {notice.message}", notice.code), stacklevel=level)
