"""Writes demcompare/__init__.pyi, in which editors see each function's arguments: `python -m tests.signatures`.

At run time the arguments and their descriptions come from the options' fields, which no editor follows.
"""

import inspect
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Literal

import demcompare

STUB = Path(demcompare.__file__).with_suffix(".pyi")
HEAD = """\
# Made from public.pyi and the options by `python -m tests.signatures`. Do not edit.
from collections.abc import Sequence
from datetime import date, datetime
from os import PathLike
from typing import Any, Literal, overload

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pandas import DataFrame

from .options.forms import Features, Rasters
"""


def definition(function):
    """With the imports of what it returns."""
    signature, body = inspect.signature(function), inspect.unwrap(function)
    returned = signature.return_annotation
    returned = returned if isinstance(returned, str) else returned.__name__
    homes = {name: body.__globals__[name].__module__ for name in re.findall(r"(?<!\.)\b(?!Any)[A-Z]\w+", returned)}
    imports = [f"from {home.removeprefix('demcompare')} import {name}" for name, home in homes.items()]
    lines = [
        part
        for line in function.__doc__.splitlines()
        for part in textwrap.wrap(line, 114, subsequent_indent=re.match(" *", line)[0], break_on_hyphens=False) or [""]
    ]
    text = textwrap.indent("\n".join(lines), "    ").lstrip()
    name, parameters, planning = function.__name__, list(signature.parameters.values()), ""
    if "dry_run" in signature.parameters and " | DryRun" in returned:
        # The type of the result follows that argument.
        returned = returned.removesuffix(" | DryRun")
        planning = (
            f"@overload\ndef {name}(*inputs: Any, dry_run: Literal[True], **options: Any) -> DryRun: ...\n@overload\n"
        )
        parameters = [own.replace(annotation=Literal[False]) if own.name == "dry_run" else own for own in parameters]
    return imports, f'{planning}def {name}{inspect.Signature(parameters)} -> {returned}:\n    """{text}\n    """\n'


def stub():
    imports, definitions = [], []
    for line in STUB.with_name("public.pyi").read_text().splitlines():
        public = getattr(demcompare, line.split()[-1])
        own, text = definition(public) if hasattr(public, "__wrapped__") else ([line], "")
        imports, definitions = imports + own, [*definitions, text]
    exported = {line.partition(" as ")[0] for line in imports if " as " in line}
    text = HEAD + "\n".join([*(line for line in dict.fromkeys(imports) if line not in exported), *definitions])
    for step in (["check", "--quiet", "--select", "I", "--fix"], ["format"]):
        line = [sys.executable, "-m", "ruff", *step, "--stdin-filename", str(STUB), "-"]
        text = subprocess.run(line, input=text, capture_output=True, encoding="utf-8", check=True).stdout
    return text


if __name__ == "__main__":
    STUB.write_text(stub(), encoding="utf-8")
