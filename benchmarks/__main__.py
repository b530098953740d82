"""Generate the data, run the benchmarks, and write JSON, tables and a plot."""

import argparse
import json
import os
import platform
from pathlib import Path

from benchmarks import (
    arrays,
    biases,
    cases,
    change,
    clouds,
    clusters,
    complexity,
    deliveries,
    kernels,
    lidar,
    namespaces,
    objects,
    peers,
    satellites,
    scale,
    series,
    sources,
    stores,
    viewer,
    writing,
)
from benchmarks.datasets import Data
from benchmarks.processes import ROOT

GROUPS = {
    "inputs": cases.inputs,
    "lidar": lidar.measure,
    "lidar-larger": lidar.larger,
    "lzw": lidar.lzw,
    "arrays": arrays.opened,
    "statistics": arrays.statistics,
    "graphs": arrays.graphs,
    "text": sources.text,
    "first-demo": sources.first_demo,
    "options": cases.options,
    "passes": cases.passes,
    "sizes": cases.sizes,
    "kernels": kernels.measure,
    "peers": peers.statistics,
    "shifts": peers.shifts,
    "scale": scale.measure,
    "workers": scale.workers,
    "killed": clusters.killed,
    "growth": clusters.growth,
    "overhead": clusters.overhead,
    "objects": objects.measure,
    "deliveries": deliveries.measure,
    "huge-tile": deliveries.huge_tile,
    "redelivery": deliveries.redelivery,
    "tiles": deliveries.many_tiles,
    "complexity": complexity.measure,
    "distant": stores.distant,
    "zipped": stores.zipped,
    "rank": satellites.ranking,
    "altimetry": satellites.altimetry,
    "clouds": clouds.caller,
    "masks": clouds.masked,
    "writing": writing.caller,
    "islands": writing.islands,
    "biases": biases.naming,
    "biases-cost": biases.cost,
    "biases-xdem": biases.beside_xdem,
    "change": change.speed,
    "change-coverage": change.coverage,
    "change-real": change.real_coverage,
    "change-xdem": change.beside_xdem,
    "series": series.speed,
    "series-many": series.many,
    "series-coverage": series.coverage,
}
ON_REQUEST = {"namespaces": namespaces.measure, "view": viewer.measure}
"""These need root, or programs of their own."""


def table(rows: cases.Rows) -> str:
    def text(value: object) -> str:
        return (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") if type(value) in (int, float) else str(value)

    columns = list(dict.fromkeys(key for row in rows.values() for key in row))
    lines = [
        ["", *columns],
        ["---"] * (len(columns) + 1),
        *([name, *(text(row.get(key, "")) for key in columns)] for name, row in rows.items()),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(rows: cases.Rows, path: Path) -> None:
    from matplotlib.figure import Figure

    ax = Figure((6.4, 3.4), layout="constrained").add_subplot()
    ax.bar_label(
        ax.barh(list(rows), [row["over_floor"] for row in rows.values()], color="#0072b2"), fmt="%.2f", padding=3
    )
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xlabel="Time of compare, over the time of only decoding its inputs", ylim=(len(rows) - 0.4, -0.6))
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    choices = f"any of {', '.join(GROUPS)}, which are the default; or {', '.join(ON_REQUEST)}"
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=choices)
    parser.add_argument("--data", type=Path, default=ROOT / "benchmarks/data", help="inputs and results go here")
    parser.add_argument("--size", type=int, default=16384)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    if unknown := set(given.groups) - set(GROUPS | ON_REQUEST):
        parser.error(f"no such group: {', '.join(unknown)}")
    data = Data(given.data.absolute(), given.size)
    results = {
        "machine": f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}",
        "size": given.size,
    }
    for name in given.groups or GROUPS:
        results[name] = rows = (GROUPS | ON_REQUEST)[name](data, given.repeats)
        print(f"\n## {name}\n\n{table(rows)}", flush=True)
        data.folder.mkdir(parents=True, exist_ok=True)
        (data.folder / "results.json").write_text(json.dumps(results, indent=1))
        if name == "inputs":
            plot(rows, data.folder / "speed.png")


if __name__ == "__main__":
    main()
