"""Errors by land cover or zone."""

import numpy as np

from demcompare.align.layers import MOST_CLASSES, ClassValue, class_value, too_many_classes
from demcompare.analyses.block_errors import BlockErrors, Context
from demcompare.arrays import Array
from demcompare.kernels.errors import NO_KEY
from demcompare.kernels.grouped import look_up
from demcompare.stats.sketch import Sketch, SketchTable, keys_of, pooled
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary


class ClassStatistics(Statistics):
    value: ClassValue


class Classes:
    """Each class is sketched around a centre of its own, since forest may lie 15 m from open ground."""

    def __init__(self, context: Context) -> None:
        self._context = context
        # Group 0 stands for no class.
        self._table = SketchTable(np.array([context.centre]))
        self._values = np.empty(0)

    def add(self, errors: BlockErrors) -> None:
        block = errors.block
        assert block.classes is not None
        values = block.classes.astype(np.float64).ravel() + 0.0
        if errors.compared < values.size:
            values[(np.isnan(block.dem[block.own]) & np.isnan(block.reference[block.own])).ravel()] = np.nan
        groups = np.empty(values.size, np.uint16)
        while look_up(values, np.sort(self._values), np.argsort(self._values) + 1, groups):
            self._meet(np.unique(values[(groups == 0) & ~np.isnan(values)]))
        offsets = errors.offsets.ravel() - (self._table.centres - self._context.centre)[groups]
        keys = keys_of(offsets)
        keys[groups == 0] = NO_KEY
        self._table.add(groups, keys, offsets, np.zeros(values.size, np.float32))

    def _meet(self, values: Array) -> None:
        self._values = np.append(self._values, values)
        if len(self._values) > MOST_CLASSES:
            raise too_many_classes("The --classes layer")
        self._table.extend(np.array([_centre(self._context, value) for value in values.tolist()]))

    def summary(self) -> Summary:
        summary: Summary = {}
        for group, value in enumerate(self._values.tolist(), 1):
            summary |= self._table.summary(f"class/{value!r}", slice(group, group + 1))
        return summary


def _centre(context: Context, value: float) -> float:
    return context.class_centres.get(value, context.centre)


def sketches(summary: Summary, context: Context) -> dict[float, Sketch | None]:
    values = sorted({float(name.split("/")[1]) for name in summary if name.startswith("class/")})
    if len(values) > MOST_CLASSES:
        raise too_many_classes("The --classes layer")
    return {value: pooled(summary, f"class/{value!r}", _centre(context, value), [0]) for value in values}


def finalise(summary: Summary, context: Context, labels: tuple[ClassValue, ...] | None) -> list[ClassStatistics]:
    found = sketches(summary, context)
    named = (
        {float(i): label for i, label in enumerate(labels)}
        if labels is not None
        else {value: class_value(value) for value in found}
    )
    return [
        ClassStatistics(value=label, **describe(found.get(value)))
        for value, label in named.items()
        if label is not None
    ]
