"""A stack at many positions, grouped into tasks."""

from __future__ import annotations

from demcompare.align.probe import Probes, parts_at, probe_part
from demcompare.align.stack import Stack
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work


def probe_all(stack: Stack, engine: Engine, columns: Array, rows: Array) -> Probes:
    parts, probes = list(parts_at(stack, columns, rows)), Probes.outside(len(columns), stack.layers)
    works = [Work(probe_part, part, (columns[members], rows[members])) for members, part in parts]
    engine.stream(None, works, lambda index, own: probes.fill(parts[index][0], own))
    return probes
