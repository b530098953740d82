"""Progress on standard error: a bar in a terminal, and plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

_QUIET_SECONDS = 60.0


@contextlib.contextmanager
def progress(label: str, total: int, done: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """Gives the function to call with each amount that is finished."""
    if not shown or done >= total:
        yield lambda amount: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        columns = *Progress.get_default_columns(), TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total, completed=done)
            yield lambda amount: bar.advance(task, amount)
    else:
        yield _Lines(label, total, done).advance


class _Lines:
    """A line at each tenth, and at least one a minute while tasks finish."""

    def __init__(self, label: str, total: int, done: int) -> None:
        self._label, self._total, self._first, self._done = label, total, done, done
        self._started = self._printed = time.monotonic()
        self._print(f"{100 * done // total}% ({done} of {total} tasks)")

    def advance(self, amount: int) -> None:
        tenth = 10 * self._done // self._total
        self._done += amount
        now = time.monotonic()
        if 10 * self._done // self._total > tenth or now - self._printed > _QUIET_SECONDS:
            elapsed = now - self._started
            left = elapsed * (self._total - self._done) / (self._done - self._first)
            times = f"{timedelta(seconds=round(elapsed))} gone, {timedelta(seconds=round(left))} left"
            self._print(f"{100 * self._done // self._total}% ({self._done} of {self._total} tasks), {times}")
            self._printed = now

    def _print(self, text: str) -> None:
        # A full disk under the log must not end the run.
        with contextlib.suppress(OSError):
            print(f"{self._label}: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def counter(label: str, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """For work whose total is not known: the count so far, every few seconds."""
    done, printed = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, printed
        done += amount
        if shown and time.monotonic() - printed > (2 if sys.stderr.isatty() else _QUIET_SECONDS / 4):
            print(f"{label}: {done:,} so far", file=sys.stderr, flush=True)
            printed = time.monotonic()

    yield advance
