"""The options of `demo`."""

from dataclasses import dataclass

from demcompare.options.command import Command
from demcompare.options.groups import Output, Running


@dataclass(frozen=True, kw_only=True)
class DemoOptions(Running, Output):
    pass


COMMAND = Command(DemoOptions, "Generate a pair with known errors, and compare it.", "-o demo")
