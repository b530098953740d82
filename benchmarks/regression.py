"""Is one commit slower than another? `python -m benchmarks.regression BASE [NEW]`; status 1 if so.

NEW defaults to the working tree. Both run in turns on the same files, and a case fails only if its
median ratio is over the limit and nearly every round agrees, which noise seldom manages.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import lidar
from benchmarks.cases import CASES, comparing
from benchmarks.datasets import Data
from benchmarks.processes import ROOT, product, run

LINES = {name: lambda data, case=case: comparing(case(data)) for name, case in CASES.items()} | {
    "tiles": lambda data: lidar.lines(data, "deflate")["DEFLATE, with the report"],
    "accept": lambda data: product("accept", lidar.tiles(data, "deflate")[0], "--workers", 2),
}


def is_slower(ratios: list[float], limit: float) -> bool:
    return statistics.median(ratios) > limit and sum(ratio <= 1 for ratio in ratios) <= len(ratios) // 7


def _exported(commit: str | None, folder: Path) -> Path:
    if commit is None:
        return ROOT
    folder.mkdir()
    archive = subprocess.run(["git", "archive", commit, "demcompare"], cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base")
    parser.add_argument("new", nargs="?")
    parser.add_argument("--data", type=Path, default=ROOT / "benchmarks/data")
    parser.add_argument("--size", type=int, default=8192)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--limit", type=float, default=1.10)
    parser.add_argument("--case", action="append", choices=LINES)
    given, failed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as scratch:
        trees = [_exported(commit, Path(scratch, name)) for name, commit in (("base", given.base), ("new", given.new))]
        for name in given.case or ("same grid", "another CRS", "mosaic", "tiles", "accept"):
            line, ratios = LINES[name](Data(given.data.absolute(), given.size)), []
            for turn in range(given.rounds + 1):
                seconds = {tree: run(line, tree).seconds for tree in trees[:: 1 if turn % 2 else -1]}
                # The first round compiles the kernels.
                ratios += [seconds[trees[1]] / seconds[trees[0]]] if turn else []
            slower = is_slower(ratios, given.limit)
            failed |= slower
            print(
                f"{name}: {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
                "SLOWER" if slower else "ok",
            )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
