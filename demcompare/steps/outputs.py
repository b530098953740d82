"""The output folder of a command."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from demcompare.errors import InputError
from demcompare.io.output import files
from demcompare.options.groups import Output, Presentation
from demcompare.results.base import Result
from demcompare.results.storing import DRAWN, METRICS, REPORT, staged


@contextlib.contextmanager
def output_folder(options: Output, inputs: Sequence[str], names: Sequence[str] = ()) -> Iterator[Path | None]:
    """Gives the place to write to, if any. Refuses if a file of these or the usual names is an input."""
    if options.output is None:
        if options.tables or options.figures:
            raise InputError("tables and figures are written to the output folder. Give one with output.")
        yield None
        return
    folder = Path(options.output)
    files.refuse_overwriting([folder / name for name in (METRICS, *DRAWN, *names)], inputs)
    with staged(folder) as staging:
        yield staging


def deliver(result: Result, folder: Path | None, options: Output) -> None:
    if folder is not None:
        result._write(folder)
        present(result, folder, options, report=options.report)


def present(result: Result, folder: Path, options: Presentation, *, report: bool) -> None:
    """Write what is made from the result alone: the report, and tables and figures as files."""
    if options.tables:
        from demcompare.io.output.residuals import write_csv

        (folder / "tables").mkdir(exist_ok=True)
        for name, table in result.tables().items():
            write_csv(table, folder / "tables" / f"{name}.csv")
    if report or options.figures:
        from demcompare.report import page

        if report:
            files.write_text(folder / REPORT, page.render(result))
        if options.figures:
            page.save_figures(result, folder / "figures", options.figures)
