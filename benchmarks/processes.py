"""Whole processes, timed from outside."""

from __future__ import annotations

import compileall
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]

Line = Sequence[object]


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    """Of the process and its children together."""
    bytes_read: int
    printed: dict
    """The JSON that it printed, if any."""
    processor_seconds: float


@functools.cache
def _compiled(checkout: Path) -> Path:
    """An installed package has its bytecode, so a checkout gets it too."""
    compileall.compile_dir(checkout / "demcompare", quiet=2)
    return checkout


def run(line: Line, checkout: Path = ROOT) -> Run:
    """`{out}` in the line stands for an empty folder."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        tempfile.TemporaryFile("w+") as out,
        tempfile.TemporaryFile("w+") as log,
    ):
        words = [str(word).replace("{out}", scratch) for word in line]
        folder, start, peak, read = _compiled(checkout), time.perf_counter(), 0, 0
        before = _time_of_children()
        with psutil.Popen(words, stdout=out, stderr=log, cwd=folder) as process:
            looked = 0.0
            while process.poll() is None:
                if time.perf_counter() - looked > 0.1:
                    looked, (memory, so_far) = time.perf_counter(), _look(process)
                    peak, read = max(peak, memory), max(read, so_far)
                time.sleep(0.01)
        seconds = time.perf_counter() - start
        out.seek(0)
        log.seek(0)
        # 3 is a rejection.
        if process.returncode not in (0, 3):
            raise subprocess.CalledProcessError(process.returncode, words, stderr=log.read()[-2000:])
        text = out.read()
    start = 0 if text.startswith("{\n") else text.rfind("\n{") + 1
    return Run(seconds, peak, read, json.loads(text[start:]) if "{" in text else {}, _time_of_children() - before)


def _time_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _look(process: psutil.Process) -> tuple[int, int]:
    """The memory in use now, and the bytes read so far. Those of a child that has ended count as its parent's."""
    memory = read = 0
    try:
        for each in (process, *process.children(recursive=True)):
            memory += each.memory_info().rss
            read += each.io_counters().read_chars if sys.platform == "linux" else 0
    except psutil.Error:
        pass
    return memory, read


def in_turns(lines: Mapping[str, Line], repeats: int) -> dict[str, list[Run]]:
    """Taking turns, so that a machine that slows down and speeds up treats all alike."""
    rounds = [{name: run(line) for name, line in lines.items()} for _ in range(repeats)]
    return {name: [each[name] for each in rounds] for name in lines}


def ratio(runs: Sequence[Run], others: Sequence[Run]) -> float:
    """The median, over the rounds, of the ratio of their times."""
    return statistics.median(a.seconds / b.seconds for a, b in zip(runs, others, strict=True))


def product(*arguments: object) -> list[object]:
    return [sys.executable, "-m", "demcompare", *arguments, "-o", "{out}", "--json"]


def script(name: str, *arguments: object) -> list[object]:
    return [sys.executable, "-m", f"benchmarks.{name}", *arguments]


def row(runs: Sequence[Run]) -> dict[str, float]:
    return {
        "seconds": statistics.median(each.seconds for each in runs),
        "peak_MB": max(each.peak_bytes for each in runs) / 1e6,
        "read_MB": max(each.bytes_read for each in runs) / 1e6,
    }
