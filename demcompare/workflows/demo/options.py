"""The options of `demo`."""

from dataclasses import dataclass
from typing import Annotated

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import Output, Running


@dataclass(frozen=True, kw_only=True)
class DemoOptions(Running, Output):
    delivery: Annotated[bool, Flag("Generate a faulty delivery of tiles instead, and have it rejected.")] = False
    examples: Annotated[bool, Flag("Also write the inputs of the manual's examples, into OUT/examples.")] = False


COMMAND = Command(DemoOptions, "Generate a pair with known errors and compare it, or a faulty delivery.", "-o demo")
