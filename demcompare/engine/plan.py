"""The plan of a run, and the display of its progress: a bar in a terminal, or else a few plain lines.

Reading is nearly all that a run costs, so an option adds a rider to a pass that is made anyway, and adds a pass only
when it needs the result of an earlier one. The plan follows from a workflow's steps, and so from headers alone.
`--dry-run` prints it, progress counts it, and `--resume` saves under the names of its passes. The data can still skip a
pass or repeat one: whole-metre errors need no exact pass, and errors that the sketch cannot resolve are read again.

Where progress is not asked for, its lines go to the logger "demcompare", at the level INFO.
"""

import contextlib
import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta

from demcompare.records import Record

_QUIET_SECONDS, _LEAST_SECONDS = 60.0, 0.25
"""The longest and the shortest time between two lines of a log."""
_LOG = logging.getLogger("demcompare")


class PlannedPass(Record):
    name: str
    riders: list[str]
    cells: int
    """Or points. 0 if only reading them tells."""
    whole: bool = True
    """False if it reads only samples."""


@dataclass(frozen=True)
class RunPlan:
    activity: str
    """What the run is doing, in a word: "Comparing"."""
    passes: Sequence[PlannedPass] = ()
    unit: str = "cells"

    @property
    def whole_passes(self) -> int:
        return sum(planned.whole for planned in self.passes)


def amount(count: float) -> str:
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if count >= size:
            return f"{count / size:.{int(count < 100 * size)}f} {word}"
    return f"{count:,.0f}"


class Progress:
    """Counts the cells of the plan's passes. Any thread may call it."""

    def __init__(self, plan: RunPlan, *, shown: bool) -> None:
        self._plan, self._ahead, self._lock = plan, list(plan.passes), threading.RLock()
        self._display: _Bar | _Lines | None = _Lines(_LOG.info) if _LOG.isEnabledFor(logging.INFO) else None
        if shown:
            self._display = _Bar() if sys.stderr.isatty() else _Lines(_print)
        self._behind = self._cells = self._resumed = self._share = 0.0
        self._doing, self._started = "", time.monotonic()

    @property
    def shown(self) -> bool:
        return self._display is not None

    def begin(self, name: str, resumed: float = 0.0) -> None:
        """A pass, of which a share may be done already. The count of passes is the plan's, whatever the data decide.

        Planned passes before this one have proved needless. One that was not planned repeats the last.
        """
        with self._lock:
            self._behind += self._cells
            names = [planned.name for planned in self._ahead]
            if name in names:
                self._cells = self._ahead[names.index(name)].cells
                del self._ahead[: names.index(name) + 1]
            self._resumed += resumed * self._cells
            self._doing = f"pass {max(len(self._plan.passes) - len(self._ahead), 1)} of {len(self._plan.passes)}"
            self._doing += "" if name in names else ", read again"
            self._share = resumed
            if resumed < 1:
                self._show()

    def reach(self, share: float) -> None:
        """Of the present pass."""
        with self._lock:
            self._share = min(share, 1.0)
            self._show()

    def count(self, done: int) -> None:
        """Of the present pass, in the plan's unit. The plan may not know how many there are."""
        with self._lock:
            self._cells = max(self._cells, done)
            self.reach(done / max(self._cells, 1))

    def note(self, doing: str) -> None:
        """Work that is no pass, such as drawing the report. Only the bar shows it."""
        if isinstance(self._display, _Bar):
            self._doing = doing
            self._show()

    def _show(self) -> None:
        if self._display is None:
            return
        done, elapsed = self._behind + self._share * self._cells, time.monotonic() - self._started
        total = self._behind + self._cells + sum(planned.cells for planned in self._ahead)
        if not all(planned.cells for planned in self._plan.passes) or not total:
            counted = f"{amount(done)} {self._plan.unit} so far, " if done else ""
            self._display.show(self._plan.activity, None, f"{counted}{self._doing}")
            return
        text = f"of {amount(total)} {self._plan.unit}, {self._doing}"
        if self._resumed:
            text += f", {self._resumed / total:.0%} resumed"
        if self._resumed < done < total:
            text += f", {_clock(elapsed * (total - done) / (done - self._resumed))} left"
        self._display.show(self._plan.activity, done / total, text)

    def close(self, *, finished: bool) -> None:
        if self._display is not None:
            elapsed = _clock(time.monotonic() - self._started)
            took = f"of {amount(self._behind + self._cells)} {self._plan.unit} in {elapsed}"
            self._display.close(
                f"{self._plan.activity}: 100% {took}" if finished and len(self._ahead) < len(self._plan.passes) else ""
            )
            self._display = None


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))


class _Bar:
    def __init__(self) -> None:
        from rich import console, progress

        columns = (
            progress.TextColumn("{task.description}"),
            progress.BarColumn(20),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[text]}"),
        )
        self._bar = progress.Progress(
            *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._task = self._bar.add_task("", total=None, text="")

    def show(self, activity: str, share: float | None, text: str) -> None:
        self._bar.update(
            self._task, description=activity, total=None if share is None else 1, completed=share, text=text
        )
        self._bar.start()

    def close(self, last_line: str) -> None:
        self._bar.stop()


class _Lines:
    """At most a line for each tenth, and at least one a minute while work is reported."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._print, self._tenth, self._printed = write, -1, -math.inf

    def show(self, activity: str, share: float | None, text: str) -> None:
        quiet, tenth = time.monotonic() - self._printed, int(10 * (share or 0))
        if tenth < 10 and (quiet > _QUIET_SECONDS or (tenth != self._tenth and quiet > _LEAST_SECONDS)):
            self._print(f"{activity}: {text}" if share is None else f"{activity}: {int(100 * share)}% {text}")
            self._tenth, self._printed = tenth, time.monotonic()

    def close(self, last_line: str) -> None:
        if last_line:
            self._print(last_line)


def _print(line: str) -> None:
    # A full disk under the log must not end the run.
    with contextlib.suppress(OSError):
        print(line, file=sys.stderr, flush=True)
