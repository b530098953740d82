"""The edge to Python: a function of options gets their fields as its arguments. Imports nothing heavy.

Messages are written once, and name an option as its flag. For a user's Python, an error names the argument
instead, and a result's warnings become Python warnings with their stored text.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import os
import re
import types
import typing
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from demcompare.errors import Failure, ResultWarning, one_line
from demcompare.options.fields import checked, flags_of, flat, unknown_key

Options = TypeVar("Options")
Value = TypeVar("Value")

_on_the_command_line = contextvars.ContextVar("on_the_command_line", default=False)
_FLAG = re.compile(r"(?<![^\s(])(?:--([a-z]+(?:-[a-z]+)*)|-o)(?![\w/-]|\.\w)(?: ([\w-]+|\'))?")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LOOSELY_CHECKED = {
    "points": "Features | DataFrame",
    "reference": "Rasters | Features | DataFrame",
    "slope_edges": "str | ArrayLike",
    "quantiles": "str | ArrayLike",
    "correction": "Any",
    "by": "Any",
    "array": "xr.DataArray | ArrayLike",
}
"""The types of some options that are checked only when they are opened."""


@contextlib.contextmanager
def on_the_command_line() -> Iterator[None]:
    """Within this, messages keep their flags, and warnings are left to the caller."""
    token = _on_the_command_line.set(True)
    try:
        yield
    finally:
        _on_the_command_line.reset(token)


def with_arguments(
    options: type[Options], function: Callable[[Options], Value], *, warns: bool
) -> Callable[..., Value]:
    """The function as users call it, with a signature and a docstring that list its options."""
    flags, type_names = flags_of(options), _type_names(options)
    signature = inspect.Signature(
        [
            parameter.replace(annotation=_Text(type_names[name]))
            for name, parameter in inspect.signature(flat(options)).parameters.items()
        ],
        return_annotation=_Text(getattr(returned := function.__annotations__["return"], "__name__", returned)),
    )

    @functools.wraps(function)
    def public(*args: Any, **kwargs: Any) -> Value:
        for key in kwargs:
            if key not in flags:
                raise TypeError(f"{function.__name__}(): {unknown_key(key, flags)}")
        # A first argument that is a list may also be given as several.
        if len(args) > 1 and next(iter(flags.values()))[1].repeatable:
            args = (args,)
        arguments = signature.bind(*args, **kwargs).arguments
        if _on_the_command_line.get():
            return function(checked(options, arguments))
        try:
            result = function(checked(options, arguments, str))
        except Failure as error:
            error.args = (as_arguments(str(error), options),)
            raise
        if warns and hasattr(result, "model_dump"):
            warn_of(getattr(result, "warnings", ()))
        return result

    public.__signature__ = signature  # type: ignore[attr-defined]
    section = _parameters_section(options, type_names)
    public.__doc__ = (inspect.getdoc(function) or "").replace("\nReturns\n", f"\n{section}\nReturns\n")
    return public


def as_arguments(message: str, options: type) -> str:
    """With `dem_crs` for --dem-crs, `coregister=False` for --no-coregister, and `grid='dem'` for --grid dem."""
    flags, hints = flags_of(options), typing.get_type_hints(flat(options))

    def argument(flag: re.Match[str]) -> str:
        name, word = (flag[1] or "output").replace("-", "_"), flag[2]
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
    if typing.get_origin(hint) is typing.Literal:
        return list(inner)
    return [choice for part in inner for choice in _choices(part)]


def warn_of(notices: Iterable[Any]) -> None:
    """Each is shown at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        warnings.warn(
            ResultWarning(f"{notice.code}: {one_line(notice.message)}", notice.code, notice.role), stacklevel=level
        )


class _Text(str):
    """A type by its name, which a signature shows without quotes. Its module need not be loaded."""

    __repr__ = str.__str__


def _type_names(options: type) -> dict[str, str]:
    hints, names = typing.get_type_hints(flat(options)), {}
    for name, (field, flag) in flags_of(options).items():
        if Any in (hints[name], *typing.get_args(hints[name])):
            is_layer = flag.metavar in ("AREA", "LAYER") or name == "footprints"
            usual = "Rasters | Features" if is_layer else "Rasters" if flag.path else "Any"
            text = usual if name == "reference" and field.default is not None else _LOOSELY_CHECKED.get(name, usual)
            text += " | None" if field.default is None and text != "Any" else ""
        else:
            text = _type_name(hints[name])
        one = text.removeprefix("Sequence[").removesuffix("]") if text.startswith("Sequence[") else text
        if flag.repeatable and "Sequence" not in one and one != "Any":
            text = f"{one.removesuffix(' | None')} | Sequence[{one}]" + (" | None" if one.endswith(" | None") else "")
        names[name] = text
    return names


def _type_name(hint: Any) -> str:
    origin, inner = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Literal:
        return f"Literal[{', '.join(map(repr, inner))}]"
    if origin in (typing.Union, types.UnionType):
        return " | ".join(sorted(map(_type_name, inner), key=lambda name: name == "None"))
    name = "None" if hint is type(None) else str((origin or hint).__name__)
    return f"{name}[{', '.join(map(_type_name, inner))}]" if inner else name


def _parameters_section(options: type, type_names: dict[str, str]) -> str:
    """Of a NumPy-style docstring."""
    text = "Parameters\n----------\n"
    for name, (field, flag) in flags_of(options).items():
        kind = type_names[name].removesuffix(" | None").replace(" | ", " or ")
        default = "" if field.default is dataclasses.MISSING else f", default {field.default!r}"
        said = re.sub(r"--([a-z-]+)", lambda match: match[1].replace("-", "_"), flag.help).replace("OUT", "output")
        text += f"{name} : {kind}{default}\n    {said.replace(' Repeatable.', ' It may be a list.')}\n"
    return text
