"""A workflow, and what every run of one goes through: a plan, a folder that it owns, an engine, and its delivery."""

import contextlib
import dataclasses
import datetime
import functools
import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np

from demcompare.align.stack import Stack
from demcompare.engine import clusters
from demcompare.engine.engine import Engine, start_engine
from demcompare.engine.plan import RunPlan
from demcompare.engine.planning import with_workers
from demcompare.engine.riders import Once, PassRunner, Rider
from demcompare.engine.saved_work import Resumption, discard_partial
from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo.grid import Grid
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.settings import identity, named_files
from demcompare.io.locations import Location
from demcompare.io.output import files, forms, places
from demcompare.io.process_settings import while_reading
from demcompare.io.rasters.promised import again_if_misled
from demcompare.io.versions import digest, watch, watching
from demcompare.options.callers import with_arguments
from demcompare.options.fields import chosen, flags_of
from demcompare.options.flag import flag_name
from demcompare.options.groups import Output, Planning, Presentation, Running
from demcompare.records import Notice, notices_of
from demcompare.results.base import Result, StoredFolder
from demcompare.results.dry_run import DryRun
from demcompare.results.folder import REPORT, owning, refuse_overwriting
from demcompare.results.origin import Origin
from demcompare.results.own_rows import frames_among
from demcompare.stats.tally import Summary
from demcompare.steps import Cost, Run, Step, sweep

Options = TypeVar("Options")
Value = TypeVar("Value")
SomeResult = TypeVar("SomeResult", bound=Result, covariant=True)
_TOO_MUCH_FOR_ONE_PROCESS = 20e9
"""Bytes of cells in single GeoTIFFs."""


def public(
    options: type[Options], *, warns: bool = True
) -> Callable[[Callable[[Options], Value]], Callable[..., Value]]:
    """Makes a function of one options object a public one, which leaves its caller's process as it was."""

    def decorate(function: Callable[[Options], Value]) -> Callable[..., Value]:
        @functools.wraps(function)
        def contained(given: Options) -> Value:
            if isinstance(given, Running):
                clusters.check(given)
            with crss.search_path_restored(), while_reading, with_workers(given):
                return again_if_misled(functools.partial(watched, given))

        def watched(given: Options) -> Value:
            with watching():
                watch(named_files(given) if isinstance(given, Output) else ())
                return function(given)

        return with_arguments(options, contained, warns=warns)

    return decorate


class Opened(Protocol):
    """Anything that a run reads."""

    @property
    def paths(self) -> Sequence[str]: ...

    @property
    def notices(self) -> Sequence[Notice]:
        """What its headers give cause to say."""

    @property
    def stamp(self) -> Callable[[], str]:
        """Gives a text that changes with its content."""


@dataclasses.dataclass(frozen=True)
class OpenedFiles:
    """An input that is neither a model nor a layer on the grid."""

    paths: Sequence[str]
    notices: Sequence[Notice] = ()

    def stamp(self) -> str:
        return repr([Location(path).stamp() for path in self.paths])


class Workflow(Generic[SomeResult]):
    """A list of steps, and the result that they lead to.

    Making one opens its inputs and refuses all that can be refused, but reads no cell and writes nothing.
    """

    def __init__(self, activity: str, options: Planning, unit: str = "cells") -> None:
        self.activity, self.options, self.unit = activity, options, unit
        self.folder = None if options.output is None else places.to_write(options.output, "-o")
        self.steps: list[Step] = []
        self.inputs: list[Opened] = []
        self.writes: list[str] = []
        """Its files in the folder, beyond those of any result."""
        self.elsewhere: list[str] = []
        """Rasters at places of the user's choice."""
        self.rasters: dict[str, str] = {}
        """The rasters whose form the user chooses, each with the words that would ask for tiles."""
        self.urgent: list[Notice] = []
        """Warnings that are worth stopping the run for. They are logged before it begins."""
        self.ignored: dict[str, str] = {}
        """The options that can have no effect in this run, each with the reason."""
        self.judging: Collection[str] = ()
        """The options that only judge what was measured. Saved work holds whatever they are."""

    def finish(self, run: Run) -> SomeResult:
        """After the steps. Its warnings are only those that the steps have found."""
        raise NotImplementedError

    def plan_rasters(self, stems: Iterable[str], raster_format: str, grid: Grid) -> list[str]:
        """Notes rasters that go into the folder, and gives their file names."""
        names = [forms.file_name(stem, raster_format) for stem in stems]
        for name in names:
            if self.folder is not None:
                forms.check_place(places.joined(self.folder, name), grid, "-o")
            self.writes += forms.taken_by(name)
        self.rasters |= dict.fromkeys(names, "Give --raster-format tiles")
        return names

    def lacks(self, what: str, *options: type | str) -> None:
        """These options, and those of these groups, are about something that this run does not have."""
        for group in options:
            names = [group] if isinstance(group, str) else [field.name for field in dataclasses.fields(group)]
            self.ignored |= dict.fromkeys(names, f"the run has no {what}")

    def opened(self) -> list[Opened]:
        return self.inputs

    def notices(self) -> list[Notice]:
        """All that can be said before any step."""
        return [*(notice for opened in self.opened() for notice in opened.notices), *self.urgent]

    def carry_out(self, run: Run) -> SomeResult:
        origin = Origin.of(self.options)
        parts = [part for opened in self.opened() for part in getattr(opened, "parts", [opened])]
        input_versions = sorted({digest(part.paths) for part in parts if part.paths})
        for step in self.steps:
            run.engine.progress.note(step.doing)
            step.run(run)
        result = self.finish(run)
        result.warnings[:] = distinct([*self.notices(), *result.warnings])
        result.input_versions[:], result._origin = input_versions, origin
        result._held.frames = frames_among(self.options.given, result._LAYERS)
        return result


class StackWorkflow(Workflow[SomeResult]):
    """A workflow on models that lie on one grid. However it reads them, their cells are checked."""

    def __init__(self, activity: str, options: Planning, aligned: Aligned, max_dh: float | None = None) -> None:
        super().__init__(activity, options)
        self.delivered = self.aligned = aligned
        """`aligned` is replaced by a step that corrects or filters a model."""
        self.max_dh = max_dh
        self.variant: object = None
        """What such a step has found, which tells saved work on its models from other."""
        self._checks = Once("checks of the inputs", lambda _: [self.aligned.checks(self.max_dh)])

    @property
    def checked(self) -> Summary:
        """What the checks have found, for `Aligned.findings`."""
        return self._checks.summary

    def stack(self) -> Stack:
        """What its passes read."""
        return self.aligned.stack

    def opened(self) -> list[Opened]:
        return [self.aligned, *self.inputs]

    def runner(self, engine: Engine) -> PassRunner:
        return PassRunner(engine, self.stack(), self.options.chunk, self.variant)

    def sweep(self, activity: str, riders: Callable[[Run | None], Sequence[Rider]]) -> Step:
        """The step that reads every cell."""
        return sweep(activity, self.options, self.stack, lambda run: [*riders(run), self._checks], self.runner)

    def check_a_sample(self) -> Step:
        """For a workflow that does not read every cell."""
        return Step("checking the inputs", lambda run: self._checks.receive(self.aligned.check_a_sample(run.engine)))


def distinct(notices: Iterable[Notice]) -> list[Notice]:
    return list({(notice.code, notice.message): notice for notice in notices}.values())


def execute(workflow: Workflow[SomeResult]) -> SomeResult | DryRun:
    """Run it, or with `dry_run` only tell what that would take."""
    return _dry_run(workflow) if workflow.options.dry_run else run_whole(workflow)


def _plan_of(workflow: Workflow[Result]) -> RunPlan:
    return RunPlan(workflow.activity, [planned for step in workflow.steps for planned in step.passes], workflow.unit)


def _files_read(workflow: Workflow[Result]) -> list[str]:
    """Refuses a run that would overwrite one of them."""
    options = workflow.options
    paths = [*(path for opened in workflow.opened() for path in opened.paths), *named_files(options)]
    if workflow.folder is not None:
        refuse_overwriting(workflow.folder, workflow.writes, paths)
    return paths


def _about_options(workflow: Workflow[Result]) -> list[Notice]:
    """Those that were given, and have no effect."""
    flags, given = flags_of(type(workflow.options)), chosen(workflow.options)
    by_reason: dict[str, list[str]] = {}
    for name in given:
        needed = [other for other in flags[name][1].needs if other in flags]
        reason = workflow.ignored.get(name)
        if reason is None and needed and not set(needed) & set(given):
            reason = f"the run has no {' or '.join(map(flag_name, needed))}"
        if reason is not None:
            by_reason.setdefault(reason, []).append(flag_name(name))
    said = [f"{' and '.join(names)} had no effect, since {reason}." for reason, names in by_reason.items()]
    return notices_of({"option-ignored": " ".join(said)} if said else {})


def _about_one_file(workflow: Workflow[Result], cost: Cost) -> list[Notice]:
    single = [name for name in workflow.rasters if forms.form_of(name).sends]
    size = 4 * len(single) * cost.cells * cost.blocks_with_data / max(cost.blocks, 1)
    if size < _TOO_MUCH_FOR_ONE_PROCESS:
        return []
    message = (
        f"Up to {size / 1e9:,.0f} GB for {' and '.join(single)} must pass through the calling process, however many "
        f"workers there are, and may need twice that room on its disk. {workflow.rasters[single[0]]}, and the workers "
        "write the files themselves."
    )
    return [Notice(code="one-large-file", message=message)]


def _dry_run(workflow: Workflow[Result]) -> DryRun:
    options, plan = workflow.options, _plan_of(workflow)
    _files_read(workflow)
    if not (costs := [step.cost() for step in workflow.steps if step.cost]):
        raise InputError("This run reads no raster, so --dry-run has nothing to tell. Leave it out.", code="bad-option")
    largest = max(costs, key=lambda cost: cost.bytes_to_read)
    memory = clusters.memory_limit(max(cost.working_bytes for cost in costs))
    counts = {
        name: getattr(largest, name) for name in ("cells", "points", "blocks", "blocks_with_data", "tasks", "tiles")
    }
    return DryRun(
        **counts,
        grid=describe_grid(largest.grid),
        bytes_to_read=largest.bytes_to_read,
        passes=plan.whole_passes,
        plan=list(plan.passes),
        workers=clusters.planned_workers(options),
        memory_per_worker=memory,
        warnings=distinct(
            [
                *workflow.notices(),
                *_about_options(workflow),
                *_about_one_file(workflow, largest),
                *clusters.doubts(options, memory),
            ]
        ),
    )


def run_whole(workflow: Workflow[SomeResult], kind: type | None = None) -> SomeResult:
    """Carry it out, and deliver its result. At the end, what was written takes the place of the earlier result.

    `kind` is the options of the command, if that has given the workflow others.
    """
    options, inputs = workflow.options, _files_read(workflow)
    watch(inputs)
    folder = workflow.folder
    if folder is None and (options.tables or options.figures):
        raise InputError(
            "--tables and --figures are written to the output folder. Give one with -o.", code="bad-option"
        )
    if folder is None and options.resume:
        raise InputError("--resume keeps partial results in the output folder. Give one with -o.", code="bad-option")
    for notice in workflow.urgent:
        logging.getLogger("demcompare").warning(
            "Warning (%s): %s", notice.code, notice.message, extra={"notice": notice}
        )
    with contextlib.ExitStack() as stack:
        outputs, resumption = stack.enter_context(owning(folder, inputs)), None
        if folder is not None and options.resume:
            same_run = identity(options, [opened.stamp() for opened in workflow.opened()], workflow.judging)
            resumption = stack.enter_context(contextlib.closing(Resumption(folder, same_run)))
            outputs.resumable = same_run if resumption.work else ""
        for location in workflow.elsewhere:
            outputs.raster_at(location)
        # With nothing to do on the data, it needs no cluster.
        place = options if any(step.cost for step in workflow.steps) else Running()
        engine = stack.enter_context(start_engine(place, _plan_of(workflow), resumption))
        with contextlib.ExitStack() as closing:
            result = workflow.carry_out(Run(engine, outputs, closing))
        result.warnings.extend([*_about_options(workflow), *(resumption.notices if resumption else ())])
        engine.progress.note("writing the report" if options.report else "writing the result")
        _deliver(result, outputs.staging, options, kind or type(options))
    if folder is not None:
        result._folder = StoredFolder.named(folder, result._folder.digest)
        discard_partial(folder)
    return result


def _deliver(result: Result, folder: Path | None, options: Output, kind: type) -> None:
    if options.report:
        # Not in metrics.json, which the same run always gives alike.
        result._drawing.arrays["date"] = np.array(datetime.date.today().isoformat())
    if folder is not None:
        result._folder = StoredFolder(folder, result._write(folder))
        present(result, folder, options, kind, report=options.report)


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
