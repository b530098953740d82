"""The output folder."""

from collections.abc import Sequence
from pathlib import Path

from demcompare.io import files
from demcompare.options.groups import Output
from demcompare.results.base import METRICS


def prepare_output(options: Output, inputs: Sequence[str], names: Sequence[str] = ()) -> None:
    """Create the folder, and refuse if a file that goes there, by these or the usual names, is an input."""
    if options.output is not None:
        folder = Path(options.output)
        files.refuse_overwriting([folder / name for name in (METRICS, *names)], inputs)
        files.make_folder(folder)
