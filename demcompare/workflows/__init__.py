"""One folder for each thing that a user does. Any whose `options` has a COMMAND is a command. Imports nothing heavy."""

import functools
import importlib
import pkgutil
from types import ModuleType

from demcompare.options.flag import Command


def part_of(workflow: str, module: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{workflow}.{module}")


@functools.cache
def workflows() -> dict[str, Command]:
    """By name."""
    commands = {
        folder.name: getattr(part_of(folder.name, "options"), "COMMAND", None)
        for folder in pkgutil.iter_modules(__path__)
    }
    return {name: command for name, command in commands.items() if command}
