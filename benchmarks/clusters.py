"""Runs on worker processes: with one of them killed, beyond 2^32 cells, and what the scheduler costs."""

from __future__ import annotations

import json
import math
import pickle
import shutil
import subprocess
import tempfile
import time
import timeit
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import psutil

from benchmarks import change, lidar
from benchmarks.cases import Rows, repeating
from benchmarks.datasets import Data
from benchmarks.processes import ROOT, product, row, run
from benchmarks.scale import country_works
from demcompare.engine.engine import Channel, reduction, start_engine
from demcompare.engine.graph import Work
from demcompare.engine.passes import Pass
from demcompare.engine.riders import cells_of
from demcompare.options.fields import checked
from demcompare.options.groups import Running
from demcompare.stats.tally import merge
from demcompare.workflows.compare.options import CompareOptions
from demcompare.workflows.compare.run import comparing

_USUAL = 16384
_SLURM = {"kind": "slurm", "jobs": 2, "cores": 1, "memory": "4GB", "walltime": "00:30:00", "host": "127.0.0.1"}


def _jobs(data: Data) -> dict[str, dict[str, object]]:
    dem, reference = map(str, lidar.tiles(data, "deflate"))
    return {
        "compare": {"dem": dem, "reference": reference, "coregister": True, "exact": True},
        "accept": {"delivery": dem, "reference": reference, "require": ["rmse<=0.5"]},
        "change": {"later": dem, "earlier": reference, "zones": str(change.zones(data, 10))},
    }


def _job_file(folder: Path, command: str, keys: dict[str, object], cluster: dict[str, object]) -> Path:
    lines = [f"{key} = {json.dumps(value)}" for key, value in ({"command": command} | keys).items()]
    lines += ["[cluster]"] * bool(cluster) + [f"{key} = {json.dumps(value)}" for key, value in cluster.items()]
    (path := folder / "job.toml").write_text("\n".join(lines))
    return path


def _worker_processes(job: psutil.Process, name: str | None) -> list[psutil.Process]:
    """Of this run alone: its own descendants, or the processes of the SLURM jobs with its name."""
    if name is None:
        found = job.children(recursive=True)
    else:
        numbers = subprocess.check_output(["squeue", "-h", "-n", name, "-t", "R", "-o", "%i"], text=True).split()
        listed = (subprocess.run(["scontrol", "listpids", each], capture_output=True, text=True) for each in numbers)
        found = [psutil.Process(int(line.split()[0])) for each in listed for line in each.stdout.splitlines()[1:]]
    return [each for each in found if "spawn_main" in " ".join(each.cmdline())]


def _kill_a_busy_worker(job: psutil.Popen, log: Path, name: str | None) -> bool:
    """Once a fifth of the work is done. On SLURM its whole job is cancelled, so that no nanny restarts it."""
    while job.poll() is None:
        shares = [int(word[:-1]) for word in log.read_text().split() if word[-1] == "%" and word[:-1].isdigit()]
        if shares and 20 <= shares[-1] < 100 and (workers := _worker_processes(job, name)):
            victim = max(workers, key=lambda each: each.cpu_percent(0.1))
            number = victim.environ().get("SLURM_JOB_ID")
            victim.kill()
            if name is not None:
                subprocess.run(["scancel", "--signal=KILL", number], check=True)
            return True
        time.sleep(0.05)
    return False


def _values(value: object, path: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _values(inner, f"{path}.{key}") if key != "settings" else ()
    else:
        yield path, value


def differences(found: dict, expected: dict) -> dict[str, object]:
    """Words count too, such as a verdict or a warning."""
    ours, theirs = dict(_values(found)), dict(_values(expected))

    def agree(a: object, b: object) -> bool:
        return math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9) if type(a) is type(b) is float else a == b

    differing = [key for key in ours | theirs if not agree(ours.get(key, ...), theirs.get(key, ...))]
    numbers = sum(isinstance(value, int | float) for value in theirs.values())
    return {"numbers": numbers, "differing": len(differing), "first": min(differing, default="")}


def killed(data: Data, repeats: int) -> Rows:
    """Each job on two threads, and then on two workers of which one is killed. SLURM is used if it is there."""
    rows: Rows = {}
    for command, keys in _jobs(data).items():
        expected = None
        for place in ("threads", "processes", *["SLURM"] * bool(shutil.which("sbatch"))):
            with tempfile.TemporaryDirectory() as scratch:
                folder, name = Path(scratch), Path(scratch).name if place == "SLURM" else None
                cluster = _SLURM | {
                    "job_name": name,
                    "log_directory": scratch,
                    "worker_extra_args": ["--host", "127.0.0.1"],
                }
                more = {"threads": {"workers": 2}, "processes": {"processes": 2}}.get(place, {})
                line = product("run", _job_file(folder, command, keys | more, cluster if name else {}))
                words, start = [str(each).replace("{out}", f"{scratch}/out") for each in line], time.perf_counter()
                with (
                    (folder / "log").open("w") as log,
                    psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=log, cwd=ROOT) as job,
                ):
                    hit = place != "threads" and _kill_a_busy_worker(job, folder / "log", name)
                if job.returncode not in (0, 3):
                    raise subprocess.CalledProcessError(job.returncode, words, stderr=(folder / "log").read_text())
                found = json.loads((folder / "out/metrics.json").read_text())
            expected = expected or found
            rows[f"{command}, {place}"] = {"seconds": time.perf_counter() - start, "killed": hit} | differences(
                found, expected
            )
    return rows


def growth(data: Data, repeats: int) -> Rows:
    """One pair laid out once, 4 times and 17 times, which is over 2^32 cells, on two processes and with the report."""
    rows: Rows = {}
    for copies in (1, 4, 17):
        pair = [repeating(data, each, 1, copies) for each in (data.dem(), data.reference())]
        lines = {"compare": product("compare", *pair, "--no-exact"), "change": product("change", *pair, "--no-rasters")}
        for command, line in lines.items():
            done = run([*line, "--processes", 2])
            rows[f"{command}, {copies} x"] = row([done]) | {
                "cells": copies * data.size**2,
                "n": done.printed.get("overall", {}).get("n"),
            }
    return rows


def overhead(data: Data, repeats: int) -> Rows:
    """What a country's task costs the scheduler and the caller if it does nothing, and the size of a real summary."""
    pair = [repeating(data, each, 1, 17) for each in (data.dem(), data.reference())]
    workflow = comparing(checked(CompareOptions, dict(zip(("dem", "reference"), pair, strict=True))))
    with start_engine(Running(workers=1)) as engine:
        runner = workflow.runner(engine)
        aboard = [(0, analysis) for analysis in workflow.errors.next_analyses(runner)]
        part, blocks = runner.tasks(workflow.errors.halo, False)[0]
    summary = Work(Pass("", aboard, workflow.errors.halo).summarise, part, (blocks, Channel(abs, abs)))()
    merging = min(timeit.repeat(lambda: merge(summary, summary), number=1, repeat=3))
    works = country_works(max(round(10_000 * (data.size / _USUAL) ** 2), 50))[0]
    works = [replace(work, function=_nothing, arguments=(work.function, *work.arguments)) for work in works]
    with start_engine(Running(processes=2)) as engine:
        for some in (works[:2], works):
            start = time.process_time()
            engine.reduce("", some, [1] * len(some), str)
        scheduling = time.process_time() - start
    return {
        "one task": {
            "cells": cells_of(blocks),
            "task_kB": sum(len(pickle.dumps(graph)) for graph, _ in reduction(works, range(len(works)), print, 2))
            / len(works)
            / 1e3,
            "scheduler_and_caller_ms": 1e3 * scheduling / len(works),
            "summary_MB": len(pickle.dumps(summary)) / 1e6,
            "merge_ms": 1e3 * merging,
        }
    }


def _nothing(*arguments: object) -> dict:
    return {}
