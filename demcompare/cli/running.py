"""Calling a public function, printing its result and choosing the exit status."""

import contextlib
import gc
import io
import json
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from demcompare.catalogue.commands import commands, function_of
from demcompare.errors import Failure, InputError, RunError, one_line
from demcompare.options.callers import on_the_command_line
from demcompare.options.fields import checked, flags_of
from demcompare.options.flag import flag_name


def execute(name: str, values: dict[str, Any], *, as_json: bool) -> int:
    options = commands()[name].options
    flags = flags_of(options)
    if "progress" in flags:
        values = {"progress": True} | values
    if "as_json" in flags:
        values = values | {"as_json": as_json}
    if foreign := [key for key in values if key not in flags]:
        message = f"{flag_name(foreign[0])} is not an option of {name}, which this job runs. Leave it out."
        raise InputError(message, code="bad-option")
    if "output" in flags and commands()[name].needs_output and "output" not in values and not values.get("dry_run"):
        raise InputError('No output folder is given. Give -o OUT, or in a job file output = "OUT".', code="bad-option")
    checked(options, values)
    early = _Said()
    logging.getLogger("demcompare").addHandler(early)
    with on_the_command_line():
        result = _load(name)(**values)
    if result is None:
        return 0
    for notice in getattr(result, "warnings", ()):
        if notice not in early.notices:
            _say(f"Warning ({notice.code}): {notice.message}")
    if as_json:
        print(result.to_json(), end="")
    else:
        from demcompare.cli.printing import print_result

        print_result(result, values.get("output", values.get("folder")))
    sys.stdout.flush()
    return 3 if name != "report" and getattr(result, "accepted", None) is False else 0


class _Said(logging.Handler):
    """Prints what a run warns of before its end, and remembers it so that nothing is said twice."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.notices: list[object] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.notices.append(getattr(record, "notice", None))
        _say(record.getMessage())


def _load(name: str) -> Any:
    # Workers are Dask's to supply.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from demcompare.engine.process import keep_freed_memory

        keep_freed_memory()
        return function_of(name)
    finally:
        gc.freeze()
        gc.enable()


def _say(message: str) -> None:
    with contextlib.suppress(OSError):
        print(one_line(message), file=sys.stderr)


def _interrupt(number: int, frame: object) -> NoReturn:
    raise KeyboardInterrupt


def print_as_json(error: Failure) -> None:
    said = {"code": error.code, "message": str(error), "role": error.role, "status": _status_of(error)}
    with contextlib.suppress(OSError):
        print(json.dumps({"error": said}, indent=1), flush=True)


def _status_of(error: Failure) -> int:
    return 2 if isinstance(error, InputError) else 1


def guarded(action: Callable[[], int], *, as_json: bool) -> NoReturn:
    """Turn what a user can act on into a message and an exit status, with no traceback."""
    if threading.current_thread() is threading.main_thread():
        # A batch system sends this at the time limit; partial results are saved on the way out.
        signal.signal(signal.SIGTERM, _interrupt)
    warnings.filterwarnings("ignore", module="rasterio")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job may have an ASCII locale, and a class name that it lacks must not fail a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        raise SystemExit(action())
    except Failure as error:
        failure = error
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except OSError as error:
        failure = RunError(str(error))
    except MemoryError:
        failure = RunError("out of memory. Use fewer --workers or a smaller --chunk.", code="out-of-memory")
    except KeyboardInterrupt:
        # Python waits for every thread before it exits.
        if answers := sys.modules.get("demcompare.io.store.answers"):
            answers.interrupted.set()
        message = "Interrupted. Earlier results are untouched, and with --resume a run goes on from where it stopped."
        failure = RunError(message, code="interrupted")
    except Exception as error:
        # A fault of the program itself keeps its traceback.
        if as_json:
            print_as_json(RunError(repr(error), code="unexpected"))
        raise
    # Zarr's other requests end after the run has, and asyncio would print a traceback for each.
    logging.getLogger("asyncio").disabled = True
    _say(str(failure) if failure.code == "interrupted" else f"Error: {failure}")
    if as_json:
        print_as_json(failure)
    raise SystemExit(_status_of(failure))
