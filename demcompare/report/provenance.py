"""What a page says of its run: the inputs by name, and the command that repeats it. A page has no local path."""

import dataclasses
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from demcompare.options.fields import flags_of
from demcompare.options.flag import flag_name
from demcompare.results.base import Result

_LOCAL = re.compile(r"/(?!/)|~[/\\]|\.\.?[/\\]|[A-Za-z]:[/\\]|\\\\|file://")
_ANY_FOLDER = re.compile(r"(?<![^\s'\"(=,])(?:file://)?(?:/[^\s/'\"<>]+){2,}/(?=[^\s/])")
_MOST_LISTED = 100
_NOT_REPEATED = ("workers", "processes", "scheduler", "cluster", "progress", "resume", "report", "output", "title")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for part in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _texts(part)


def _inputs(result: Result) -> Iterator[str]:
    """Every text in the options and the descriptions that may be the path of an input."""
    yield from _texts({name: value for name, value in result.settings.items() if name not in ("title", "require")})
    for name in ("inputs", "dem", "reference"):
        described = getattr(result, name, None)
        for record in (described, getattr(described, "inputs", None)):
            for part in (record, *(vars(record).values() if hasattr(record, "model_dump") else ())):
                yield str(getattr(part, "path", ""))


def short_paths(paths: Iterable[str]) -> dict[str, str]:
    """Each path with as few of its folders as tell it from the others. A pattern keeps the folder that it is in."""
    split = {path: tuple(re.findall(r"[^/\\]+", path)) for path in paths}
    endings = Counter(parts[start:] for parts in set(split.values()) for start in range(len(parts)))
    short = {}
    for path, parts in split.items():
        depth = 1 + max((len(parts) - i for i, part in enumerate(parts) if {"*", "?"} & set(part)), default=0)
        while depth < len(parts) and endings[parts[-depth:]] > 1:
            depth += 1
        short[path] = "/".join(parts[-depth:])
    return short


class Names:
    """Takes the local folders of a result's inputs out of any text."""

    def __init__(self, result: Result) -> None:
        self._short = short_paths(filter(None, (path.rstrip("/\\") for path in _inputs(result) if _LOCAL.match(path))))
        for path, short in list(self._short.items()):
            # What lies beside an input, such as the tiles of a list or of a pattern.
            if len(re.findall(r"[^/\\]+", path)) > (depth := 1 + short.count("/")) + 1:
                self._short.setdefault(re.sub(rf"(?:[/\\]*[^/\\]+){{{depth}}}$", "", path) + "/", "")
        longest_first = sorted(self._short, key=len, reverse=True)
        self._known = re.compile(r"(?<![\w.:/])(?:" + "|".join(map(re.escape, longest_first or ["\0"])) + ")")

    def tidy(self, text: str) -> str:
        if "/" not in text and "\\" not in text:
            return text
        return _ANY_FOLDER.sub("", self._known.sub(lambda path: self._short[path[0]], text))


def _is_binned(value: list[Any]) -> bool:
    """Whether it is a layer with the edges of its bins, which the command line spells LAYER:EDGES."""
    match value:
        case [str(), [int() | float(), *_]]:
            return True
    return False


def _word(value: Any) -> str:
    if isinstance(value, list):
        return (":" if _is_binned(value) else ",").join(map(_word, value))
    if isinstance(value, str) and re.match(r"[A-Z]+CR?S\[", value):
        from demcompare.geo.crs import label

        return label(value)
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _literal(value: Any) -> str:
    """The value as Python code. A list of tiles may be very long, and is cut short."""
    is_long = isinstance(value, list) and len(value) > _MOST_LISTED
    return f"{value[:_MOST_LISTED]!r}"[:-1] + ", ...]" if is_long else repr(value)


def command_of(command: str, settings: Mapping[str, Any], options: type, names: Names) -> str:
    """The command that repeats the run in a folder with the inputs, or a Python call if an input was no file."""
    given: dict[str, Any] = {}
    for name, (field, flag) in flags_of(options).items():
        value = settings.get(name, field.default)
        usual = [] if field.default == () else field.default
        if name not in _NOT_REPEATED and value is not dataclasses.MISSING and value not in (usual, field.default, None):
            given[name] = value, field, flag
    if any(re.fullmatch(r"<\w+>", text) for value, _, _ in given.values() for text in _texts(value)) or any(
        isinstance(value, dict | list)
        and flag.path
        and (not flag.repeatable or any(isinstance(part, dict) for part in value))
        for value, _, flag in given.values()
    ):
        words = [
            (f"{name}=" if field.kw_only else "") + re.sub(r"'(<\w+>)'", r"\1", _literal(value))
            for name, (value, field, _) in given.items()
        ]
        return names.tidy(f"demcompare.{command}({', '.join([*words, 'output=' + repr('out')])})")
    words = []
    for name, (value, field, flag) in given.items():
        if isinstance(value, bool):
            words.append(flag_name(name if value else f"no_{name}"))
            continue
        is_repeated = flag.repeatable and isinstance(value, list) and not _is_binned(value)
        for part in value if is_repeated else [value]:
            word = shlex.quote(names.tidy(_word(part)))
            words.append(word if not field.kw_only else flag_name(name) + ("=" if word.startswith("-") else " ") + word)
    return " ".join(["demcompare", command, *words, "-o out"])
