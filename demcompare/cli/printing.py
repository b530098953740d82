"""Results on standard output."""

import os

from rich import box, table
from rich.console import Console

from demcompare.errors import one_line
from demcompare.report.tables import Table
from demcompare.report.terminal import synopsis, verdict_lines
from demcompare.results.dry_run import DryRun


def print_result(result: object, output: str | None) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    width = console.width
    for part in (*synopsis(result), *verdict_lines(result)):
        if isinstance(part, str):
            console.print(one_line(part), soft_wrap=not console.is_terminal)
        else:
            # In a log nothing is cut short, and sentences are wrapped only if COLUMNS asks for it.
            console.width = width if console.is_terminal or (part.prose and "COLUMNS" in os.environ) else 200
            console.print(_ruled(part))
    if output is not None and not isinstance(result, DryRun):
        console.print(f"Saved in {one_line(os.fspath(output))}", soft_wrap=True)


def _ruled(text: Table) -> table.Table:
    ruled = table.Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, padding=(0, 1, 0, 0))
    for index, title in enumerate(map(one_line, text.header)):
        if index == 0 or text.prose:
            ruled.add_column(title, min_width=None if index else 12, overflow="fold")
        else:
            ruled.add_column(title, justify="right", no_wrap=True)
    for row in text.rows:
        ruled.add_row(*map(one_line, row))
    return ruled
