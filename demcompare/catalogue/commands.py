"""The commands. Any folder of `workflows` whose `options` has a COMMAND is one. Imports nothing heavy."""

import functools
import importlib
import pkgutil
from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, Any

from demcompare import workflows
from demcompare.options.command import Command
from demcompare.options.fields import Flag
from demcompare.options.groups import PathText, Presentation


@dataclass(frozen=True)
class ReportOptions(Presentation):
    folder: Annotated[PathText, Flag("A folder that a command wrote with -o.", metavar="OUT", path=True)]


_REPORT = Command(ReportOptions, "Draw the report again from OUT alone.", "out")


def part_of(workflow: str, module: str) -> ModuleType:
    return importlib.import_module(f"{workflows.__name__}.{workflow}.{module}")


@functools.cache
def commands() -> dict[str, Command]:
    """By name, in the order of the alphabet."""
    found = {"report": _REPORT}
    for folder in pkgutil.iter_modules(workflows.__path__):
        if command := getattr(part_of(folder.name, "options"), "COMMAND", None):
            found[folder.name] = command
    return dict(sorted(found.items()))


def function_of(name: str, *, dry_run: bool = False) -> Any:
    if name == "report":
        return importlib.import_module("demcompare.catalogue.redraw").redraw
    return part_of(name, "dry_run").dry_run if dry_run else getattr(part_of(name, "run"), name)
