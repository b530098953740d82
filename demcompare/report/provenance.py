"""What a page says of its run: the inputs by name, and the command that repeats it. A page has no local path."""

from __future__ import annotations

import dataclasses
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from typing import Any

from demcompare.options.fields import flag_name, flags_of
from demcompare.results.base import Result

_LOCAL = re.compile(r"/(?!/)|~[/\\]|\.\.?[/\\]|[A-Za-z]:[/\\]|\\\\|file://")
_ANY_FOLDER = re.compile(r"(?<![^\s'\"(=,])(?:file://)?(?:/[^\s/'\"<>]+){2,}/(?=[^\s/])")
_MOST_LISTED = 100
_NOT_REPEATED = ("workers", "processes", "scheduler", "cluster", "progress", "resume", "report", "output", "title")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _texts(each)


def _inputs(result: Result) -> Iterator[str]:
    """As the options and the descriptions name them."""
    yield from _texts({name: each for name, each in result.settings.items() if name not in ("title", "require")})
    for name in ("inputs", "dem", "reference"):
        described = getattr(result, name, None)
        for each in (described, getattr(described, "inputs", None)):
            for part in (each, *(vars(each).values() if hasattr(each, "model_dump") else ())):
                yield str(getattr(part, "path", ""))


class Names:
    """Each input keeps as few of its folders as tell it from the others."""

    def __init__(self, result: Result) -> None:
        paths = {each.rstrip("/\\"): re.findall(r"[^/\\]+", each) for each in _inputs(result) if _LOCAL.match(each)}
        paths = {path: parts for path, parts in paths.items() if parts}
        distinct = {tuple(parts) for parts in paths.values()}
        endings = Counter(parts[start:] for parts in distinct for start in range(len(parts)))
        self._short = {}
        for path, parts in paths.items():
            depth = 1 + max((len(parts) - i for i, part in enumerate(parts) if {"*", "?"} & set(part)), default=0)
            while depth < len(parts) and endings[tuple(parts[-depth:])] > 1:
                depth += 1
            self._short[path] = "/".join(parts[-depth:])
            # What lies beside an input, such as the tiles of a list or of a pattern.
            if len(parts) > depth + 1:
                self._short.setdefault(re.sub(rf"(?:[/\\]*[^/\\]+){{{depth}}}$", "", path) + "/", "")
        longest_first = sorted(self._short, key=len, reverse=True)
        self._known = re.compile(r"(?<![\w.:/])(?:" + "|".join(map(re.escape, longest_first or ["\0"])) + ")")

    def tidy(self, text: str) -> str:
        if "/" not in text and "\\" not in text:
            return text
        return _ANY_FOLDER.sub("", self._known.sub(lambda found: self._short[found[0]], text))


def _word(value: Any) -> str:
    if isinstance(value, list):
        is_binned = len(value) == 2 and isinstance(value[0], str) and isinstance(value[1], list)
        return (":" if is_binned else ",").join(map(_word, value))
    if isinstance(value, str) and re.match(r"[A-Z]+CR?S\[", value):
        from demcompare.geo.crs import label

        return label(value)
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _literal(value: Any) -> str:
    """A list of tiles may be very long."""
    return (
        f"{value[:_MOST_LISTED]!r}"[:-1] + ", ...]"
        if isinstance(value, list) and len(value) > _MOST_LISTED
        else repr(value)
    )


def command_of(result: Result, options: type, names: Names) -> str:
    """To be run in a folder with the inputs. It is a call in Python, if any of them was no file."""
    given: dict[str, Any] = {}
    for name, (field, flag) in flags_of(options).items():
        value = result.settings.get(name, field.default)
        if result.command == "demo" and name == "delivery":
            value = "planted" in type(result).model_fields
        usual = [] if field.default == () else field.default
        if name not in _NOT_REPEATED and value is not dataclasses.MISSING and value not in (usual, field.default, None):
            given[name] = value, field, flag
    if any(re.fullmatch(r"<\w+>", text) for value, _, _ in given.values() for text in _texts(value)) or any(
        isinstance(value, dict | list)
        and flag.path
        and (not flag.repeatable or any(isinstance(each, dict) for each in value))
        for value, _, flag in given.values()
    ):
        words = [
            f"{name}=" * bool(field.kw_only) + re.sub(r"'(<\w+>)'", r"\1", _literal(value))
            for name, (value, field, _) in given.items()
        ]
        return names.tidy(f"demcompare.{result.command}({', '.join([*words, 'output=' + repr('out')])})")
    words = []
    for name, (value, field, flag) in given.items():
        if isinstance(value, bool):
            words.append(flag_name(name if value else f"no_{name}"))
            continue
        listed = (
            flag.repeatable
            and isinstance(value, list)
            and not (name == "by" and isinstance(value[-1], list) and not isinstance(value[-1][0], str))
        )
        for each in value if listed else [value]:
            word = shlex.quote(names.tidy(_word(each)))
            words.append(word if not field.kw_only else flag_name(name) + ("=" if word.startswith("-") else " ") + word)
    return " ".join(["demcompare", result.command, *words, "-o out"])
