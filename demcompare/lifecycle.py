"""What every run goes through: checked options, a folder that it owns, an engine, and the delivery of its result."""

from __future__ import annotations

import contextlib
import datetime
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from demcompare.engine import clusters, partial_results
from demcompare.engine.engine import Engine, start_engine
from demcompare.engine.partial_results import PartialResults
from demcompare.engine.plan import RunPlan
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.inputs.settings import identity, named_files
from demcompare.io.output import files
from demcompare.io.process_settings import while_reading
from demcompare.options.callers import naming_arguments, warn_of
from demcompare.options.fields import takes
from demcompare.options.groups import Output, Presentation, Running
from demcompare.records import Notice, Record
from demcompare.results.base import Result, StoredFolder
from demcompare.results.folder import REPORT, Outputs, owning, refuse_overwriting

Options = TypeVar("Options")
Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")


def public(
    options: Callable[Arguments, Options], *, warns: bool = True
) -> Callable[[Callable[[Options], Value]], Callable[Arguments, Value]]:
    """Makes a function of one options object a public one, which leaves its caller's process as it was."""

    def decorate(function: Callable[[Options], Value]) -> Callable[Arguments, Value]:
        @functools.wraps(function)
        def contained(given: Options) -> Value:
            with naming_arguments(type(given)) as from_python, crss.search_path_restored(), while_reading:
                found = function(given)
            if from_python and warns and isinstance(found, Record):
                warn_of(getattr(found, "warnings", ()))
            return found

        return takes(options)(contained)

    return decorate


@dataclass(frozen=True)
class Job:
    """A run that has been checked and planned, but not begun."""

    options: Any
    plan: RunPlan
    inputs: Sequence[str] = ()
    """The files that it reads."""
    writes: Sequence[str] = ()
    """Its files in the folder, beyond those of any result."""
    stamps: Callable[[], Sequence[str]] = list
    """Of the opened inputs, for the run's identity."""
    urgent: Sequence[Notice] = ()
    """Warnings that are worth stopping the run for. They are logged before it begins."""

    def __post_init__(self) -> None:
        clusters.check(self.options)
        if self.options.output is not None:
            refuse_overwriting(Path(self.options.output), self.writes, [*self.inputs, *named_files(self.options)])

    @contextlib.contextmanager
    def running(self) -> Iterator[Run]:
        """On leaving, what was written takes the place of the earlier result."""
        options, partial = self.options, None
        folder = None if options.output is None else Path(options.output)
        if folder is None and (options.tables or options.figures):
            raise InputError("tables and figures are written to the output folder. Give one with output.")
        if getattr(options, "resume", False):
            if folder is None:
                raise InputError("resume keeps partial results in the output folder. Give one with output.")
            partial = PartialResults(folder / partial_results.FOLDER, identity(options, self.stamps()))
        for notice in self.urgent:
            logging.getLogger("demcompare").warning("Warning (%s): %s", notice.code, notice.message)
        # A job with nothing to do on the data needs no cluster.
        place = options if self.plan.activity else Running()
        with (
            owning(folder, [*self.inputs, *named_files(options)]) as outputs,
            start_engine(place, self.plan, partial) as engine,
        ):
            yield Run(engine, outputs, options)
        if folder is not None:
            partial_results.discard(folder / partial_results.FOLDER)


@dataclass(frozen=True)
class Run:
    engine: Engine
    outputs: Outputs
    options: Output

    @property
    def folder(self) -> Path | None:
        """Where to write what belongs in the output folder, if there is one."""
        return self.outputs.staging

    @property
    def warnings(self) -> list[Notice]:
        return self.engine.partial.notices if self.engine.partial else []

    def deliver(self, result: Result, kind: type | None = None) -> None:
        """`kind` is the options of the command, if it ran this job with others."""
        if self.options.report:
            # Not in metrics.json, which the same run always gives alike.
            result._drawing.arrays["date"] = np.array(datetime.date.today().isoformat())
        if self.folder is not None:
            self.engine.progress.note("writing the report" if self.options.report else "writing the result")
            result._folder = StoredFolder(self.folder, result._write(self.folder))
            present(result, self.folder, self.options, kind or type(self.options), report=self.options.report)
            result._folder.path = Path(self.options.output or "").absolute()


def present(result: Result, folder: Path, options: Presentation, kind: type, *, report: bool) -> None:
    """Write what is made from the result alone: the report, and tables and figures. `kind` is its run's options."""
    if options.tables:
        from demcompare.io.output.residuals import write_csv

        (folder / "tables").mkdir(exist_ok=True)
        for name, table in result.tables().items():
            write_csv(table, folder / "tables" / f"{name}.csv")
    if report:
        from demcompare.report.page import render

        files.write_text(folder / REPORT, render(result, kind, options.title))
    if options.figures:
        from demcompare.report.figure_files import save_figures

        save_figures(result, folder / "figures", options.figures)
