"""From the figures of all zones to a record for each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from demcompare.arrays import Array
from demcompare.workflows.change.mass import Density
from demcompare.workflows.change.result import Budget, ZoneChange


def zone_rows(
    names: Sequence[object], measured: Mapping[str, Array], years: float | None, density: Density | None
) -> list[ZoneChange]:
    """A row for each zone, and a last for their union. `measured` is from `Volumes.figures`."""
    figures = dict(measured)
    if years:
        for name, end in itertools.product(("mean", "volume"), ("", "_se")):
            figures[f"{name}_rate{end}"] = figures[name + end] / years
    if density:
        figures["mass"], figures["mass_se"] = density.masses(figures["volume"], figures["volume_se"])
    parts = np.column_stack([figures.pop(f"budget_{part}") for part in Budget.model_fields])
    budgets = (
        None if math.isnan(sum(row)) else dict(zip(Budget.model_fields, row, strict=True)) for row in parts.tolist()
    )
    rows = zip([*names, "total"], budgets, np.column_stack(list(figures.values())), strict=True)
    return [
        ZoneChange.model_validate({"name": name, "budget": budget, **dict(zip(figures, row.tolist(), strict=True))})
        for name, budget, row in rows
    ]
