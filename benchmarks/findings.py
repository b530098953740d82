"""The hits and false alarms of `accept` on real ground: `python -m benchmarks.findings DATA`."""

from __future__ import annotations

import argparse
import tempfile
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

import demcompare
from benchmarks import grounds
from benchmarks.__main__ import table
from benchmarks.cases import Rows
from benchmarks.faults import FAULTS, TILE, TILES, Fault, Site
from benchmarks.grounds import Ground

_PLANTED_IN = ("Slovenia, 1 m lidar", "Slovenia, 1 m lidar", "Canterbury, 1 m lidar")
_REACH = 8
"""How many cells a finding may lie from its fault."""


def _findings(delivery: Path, **options: Any) -> list[Any]:
    with warnings.catch_warnings(action="ignore"):
        return demcompare.accept(delivery, report=False, **options).findings


def _alarms(findings: Sequence[Any], cells: int) -> dict[str, Any]:
    """Notes with no score state a fact, such as a void at the rim, and are no alarms."""
    notes = [finding for finding in findings if finding.severity == "note" and finding.score is not None]
    kinds = Counter(note.code for note in notes).most_common()
    return {
        "Million cells": cells / 1e6,
        "Failures": sum(finding.severity == "fail" for finding in findings),
        "Notes": ", ".join(f"{count} {code}" for code, count in kinds) or "none",
        "Highest score": max((round(note.score, 2) for note in notes), default=""),
    }


def on_clean_ground(data: Path, names: Sequence[str]) -> Rows:
    rows: Rows = {}
    for name in names:
        ground = Ground.named(name, data)
        with tempfile.TemporaryDirectory() as scratch:
            findings = _findings(ground.deliver(Path(scratch), 200), surface=name in grounds.SURFACES)
        rows[name] = _alarms(findings, np.isfinite(ground.z).sum())
    return rows


def on_a_coast(data: Path) -> Rows:
    return {"Argyll, 50 m": _alarms(_findings(data / "britain/argyll.zip", dem_crs=27700), 117 * 200**2)}


def _trial(ground: Ground, fault: Fault, size: float, seed: int) -> tuple[bool, bool]:
    """Whether the fault is found where it is, and whether a tile that it does not touch goes back."""
    chance, edge = np.random.default_rng(seed), TILE * TILES
    ground = ground.cut(*(chance.integers(length - edge + 1) for length in ground.z.shape), edge, edge)
    with tempfile.TemporaryDirectory() as scratch:
        site = Site(ground, chance, Path(scratch))
        shape = fault.plant(site, size)
        delivery = ground.with_heights(site.z.round(2)).deliver(Path(scratch, "tiles"), TILE)
        findings = _findings(delivery, **site.options)
    on_it = [finding for finding in findings if shape.distance(shapely.Point(ground.cell_of(finding))) <= _REACH]
    touched = {
        f"tile_{row}_{column}.tif"
        for row, column in np.ndindex(TILES, TILES)
        if shapely.box(column * TILE, row * TILE, (column + 1) * TILE, (row + 1) * TILE).intersection(shape).area
    }
    failing = {finding.tile.removeprefix("dsm/") for finding in findings if finding.severity == "fail"}
    return any(finding.code == fault.code for finding in on_it), bool(failing - touched)


def with_faults(data: Path, faults: Sequence[Fault], trials: int) -> Rows:
    """Each trial has its own place and direction, and the same for every size."""
    sites, rows = {name: Ground.named(name, data) for name in _PLANTED_IN}, {}
    for fault in faults:
        outcomes = np.array(
            [
                [_trial(sites[_PLANTED_IN[seed % len(_PLANTED_IN)]], fault, size, seed) for seed in range(trials)]
                for size in fault.sizes
            ]
        )
        rows[fault.words.format(" / ".join(map(str, fault.sizes)))] = {
            "Code": f"`{fault.code}`",
            f"Found, of {trials}": " / ".join(map(str, outcomes[..., 0].sum(axis=1))),
            "Runs that send a sound tile back": int(outcomes[..., 1].sum()),
        }
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the test data")
    parser.add_argument("--trials", type=int, default=12)
    parser.add_argument("--codes", nargs="*", help="plant only these kinds of fault")
    given = parser.parse_args()
    if not given.codes:
        print(table(on_clean_ground(given.data, grounds.NAMES) | on_a_coast(given.data)), end="\n\n", flush=True)
    faults = [fault for fault in FAULTS if fault.code in (given.codes or [fault.code])]
    print(table(with_faults(given.data, faults, given.trials)))


if __name__ == "__main__":
    main()
