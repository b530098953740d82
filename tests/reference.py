"""Writes the pages of flags and of the Python API from the code: `python -m tests.reference`."""

import dataclasses
import inspect
import re
from pathlib import Path

import typer.main

import demcompare
from demcompare.cli.main import application
from demcompare.options.fields import flags_of
from demcompare.options.groups import BatchCluster
from demcompare.records import Record

FOLDER = Path(__file__).parents[1] / "docs/reference"
NOTE = "<!-- Made from the code by `python -m tests.reference`. Do not edit. -->\n\n"
FLAGS = """\
# Flags

`demcompare COMMAND --help` shows the same for one command. A flag, a job file's key and a Python argument are one
option: `--max-dh 5`, `max_dh = 5` and `max_dh=5` mean the same, and `--no-report` is `report = false`.
"""
API = """\
# Python API

These are the public names. The modules under the package are not public. [Python](../python.md) shows how they work
together. The examples run in the folder of [the example data](../index.md#the-example-data), after `import demcompare`.

A function that is also a command takes [that command's flags](flags.md) as keyword arguments, and
`help(demcompare.compare)` lists them with their types. A raster is a path or URL, a list of paths, a pystac object or
an `xarray.DataArray`. Features are a path, a `GeoDataFrame`, a `GeoSeries` or shapely geometries.
"""


def _cell(text):
    text = re.sub(r"(?<![\w`])(--[a-z-]+(?:\.\.\.)?|asprs-<N>cm|[a-z_]+<=[\d.]+)", r"`\1`", text)
    return text.replace("'`", "`").replace("`'", "`")


def _table(header, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _spelled(option):
    value = "" if option.metavar.isspace() else " " + option.metavar.replace("|", "/")
    return ", ".join(f"`{flag}{value}`" for flag in (*option.opts, *option.secondary_opts))


def flags_page():
    commands, panels = typer.main.get_command(application()).commands, {}
    text = NOTE + FLAGS + "\n## Commands\n"
    for name, command in commands.items():
        arguments = [each for each in command.params if not each.opts[0].startswith("-")]
        text += f"\n### `{' '.join([name, *(each.metavar for each in arguments)])}`\n\n{command.help}\n"
        text += "\n" * bool(arguments) + "".join(f"- `{each.metavar}`: {_cell(each.help)}\n" for each in arguments)
        for option in (each for each in command.params if each not in arguments):
            rows = panels.setdefault(option.rich_help_panel or "The demo", {})
            rows.setdefault((_spelled(option), _cell(option.help)), []).append(name)
    for panel, rows in panels.items():
        listed = [[flag, said, ", ".join(names)] for (flag, said), names in rows.items()]
        text += f"\n## {panel}\n\n" + _table(["Flag", "Meaning", "Commands"], listed)
    keys = [
        [f"`{name}`", flag.help + " Required." * (field.default is dataclasses.MISSING)]
        for name, (field, flag) in flags_of(BatchCluster).items()
    ]
    return f"{text}\n## Keys of a job file's `[cluster]`\n\n{_table(['Key', 'Meaning'], keys)}"


def _described(function, *, parameters):
    summary, *rest = re.split(r"^(\w+)\n-{4,}\n", inspect.getdoc(function), flags=re.MULTILINE)
    parts = [summary.strip()]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
        elif title == "Returns":
            kind, _, said = body.strip().partition("\n")
            parts.append(f"Returns `{kind}`. {' '.join(said.split())}".strip())
        elif parameters:
            listed = re.findall(r"^(\S.*)\n((?: +.*\n)+)", body, re.MULTILINE)
            parts.append("\n".join(f"- `{name}`: {' '.join(said.split())}" for name, said in listed))
    return "\n\n".join(parts)


def public_methods():
    """Each once, by the first public class that has it."""
    found = {}
    for kind in (each for name in demcompare.__all__ if inspect.isclass(each := getattr(demcompare, name))):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_") and method.__module__.startswith("demcompare") and issubclass(kind, Record):
                found.setdefault(method, []).append(kind.__name__)
    return dict(sorted(found.items(), key=lambda item: (item[0].__name__, item[1])))


def api_page():
    public = {name: getattr(demcompare, name) for name in demcompare.__all__}
    text = NOTE + API + "\n## Functions\n"
    for name, function in public.items():
        if inspect.isfunction(function):
            given = inspect.signature(function).parameters.values()
            first = [each.name for each in given if each.kind != each.KEYWORD_ONLY or each.default is each.empty]
            more = ", ".join(f"`{each.name}`" for each in given if each.name not in first)
            text += f"\n### `{name}({', '.join(first + ['...'] * bool(more))})`\n\n"
            text += _described(function, parameters=not more) + "\n" + f"\nOptions: {more}.\n" * bool(more)
    text += f"\n## `Source(data, ...)`\n\n{_described(public.pop('Source'), parameters=True)}\n"
    classes = [[f"`{name}`", " ".join(kind.__doc__.split())] for name, kind in public.items() if inspect.isclass(kind)]
    text += "\n## Classes\n\nThe attributes of a result are [the keys of its JSON](keys.md).\n\n"
    text += _table(["Class", "Is"], classes) + "\n## Methods of results\n"
    for method, kinds in public_methods().items():
        arguments = ", ".join(list(inspect.signature(method).parameters)[1:])
        text += f"\n### `{method.__name__}({arguments})`\n\nOf {', '.join(f'`{each}`' for each in kinds)}. "
        text += _described(method, parameters=True) + "\n"
    plots = [
        [f"`{name}`", inspect.getdoc(getattr(demcompare.plots, name)).split("\n")[0]]
        for name in demcompare.plots.__all__
    ]
    text += "\n## Plots\n\nEach is `demcompare.plots.NAME(result, ax=None)`, and returns Matplotlib axes.\n\n"
    return text + _table(["Name", "Draws"], plots)


PAGES = {"flags.md": flags_page, "api.md": api_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (FOLDER / file).write_text(page(), encoding="utf-8")
