"""Errors by land cover or zone."""

from collections.abc import Iterable, Sequence

import numpy as np

from demcompare.align.layers import MOST_CLASSES, ClassValue, class_value, too_many_classes
from demcompare.analyses.block_errors import BlockErrors
from demcompare.analyses.context import Context
from demcompare.analyses.plugin import Analysis, Measured
from demcompare.analyses.points import PointErrors
from demcompare.arrays import Array
from demcompare.kernels.grouped import group_by_class
from demcompare.stats.sketch import Sketch, SketchTable, keys_of, pooled
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary


class ClassStatistics(Statistics):
    value: ClassValue


class ByClass(Analysis):
    """Each class is sketched around a centre of its own, since forest may lie 15 m from open ground."""

    name = "classes"

    def __init__(self, context: Context) -> None:
        self._context = context
        # Group 0 stands for no class.
        self._table = SketchTable(np.array([context.centre]))
        self._values = np.empty(0)
        self._cover = SketchTable(np.full(2, context.centre))

    @classmethod
    def is_wanted(cls, context: Context) -> bool:
        return context.has_classes

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        self._add(errors.classes, offsets, keys)

    def add(self, errors: BlockErrors) -> None:
        block = errors.block
        assert block.classes is not None
        values = block.classes
        if errors.compared < values.size:
            values = np.where(np.isnan(block.dem[block.own]) & np.isnan(block.reference[block.own]), np.nan, values)
        self._add(values.ravel(), errors.offsets.ravel(), errors.keys.ravel())

    def _add(self, values: Array, offsets: Array, keys: Array) -> None:
        """Each error's class, its offset from the common centre and that offset's key."""
        groups, own_offsets = np.empty(values.size, np.uint16), np.empty(values.size)
        while group_by_class(values, offsets, *self._index(), groups, own_offsets):
            self._meet(np.unique(values[(groups == 0) & ~np.isnan(values)]).astype(np.float64) + 0.0)
        nothing = np.zeros(values.size, np.float32)
        if self._context.vegetated is not None:
            vegetated = np.append(False, np.isin(self._values, self._context.vegetated)).astype(np.uint16)
            self._cover.add(vegetated[groups], keys, offsets, nothing)
        self._table.add(groups, keys_of(own_offsets), own_offsets, nothing)

    def _index(self) -> tuple[Array, Array, Array]:
        order = np.argsort(self._values)
        return self._values[order], order + 1, self._table.centres - self._context.centre

    def _meet(self, values: Array) -> None:
        self._values = np.append(self._values, values)
        if len(self._values) > MOST_CLASSES:
            raise too_many_classes("The --classes layer")
        self._table.extend(np.array([_centre(self._context, value) for value in values.tolist()]))

    def summary(self) -> Summary:
        summary = {} if self._context.vegetated is None else self._cover.summary("cover")
        for group, value in enumerate(self._values.tolist(), 1):
            summary |= self._table.summary(f"class/{value!r}", slice(group, group + 1))
        return summary

    @classmethod
    def finalise(cls, measured: Measured) -> list[ClassStatistics]:
        return [ClassStatistics(value=value, **describe(each)) for value, each in measured.classes.items()]


def _centre(context: Context, value: float) -> float:
    return context.class_centres.get(value, context.centre)


def sketches(summary: Summary, context: Context) -> dict[float, Sketch | None]:
    values = sorted({float(name.split("/")[1]) for name in summary if name.startswith("class/")})
    if len(values) > MOST_CLASSES:
        raise too_many_classes("The --classes layer")
    return {value: pooled(summary, f"class/{value!r}", _centre(context, value), [0]) for value in values}


def named_numbers(met: Iterable[float], labels: Sequence[ClassValue] | None) -> dict[ClassValue, float]:
    """Each class's number in its layer, in the order of their names."""
    named = (
        {class_value(each): each for each in met}
        if labels is None
        else {label: float(i) for i, label in enumerate(labels)}
    )
    names = sorted((name for name in named if name is not None), key=lambda name: (isinstance(name, str), name))
    return {name: named[name] for name in names}


def named_sketches(
    summary: Summary, context: Context, labels: Sequence[ClassValue] | None
) -> dict[ClassValue, Sketch | None]:
    found = sketches(summary, context)
    return {name: found.get(number) for name, number in named_numbers(found, labels).items()}


def numbers_of(names: Sequence[object], labels: Sequence[ClassValue] | None) -> tuple[float, ...] | None:
    """The layer's numbers for the classes that a user names."""
    wanted = set(map(str, names))
    if labels is None:
        numbers = [float(name) for name in wanted if name.lstrip("-").replace(".", "", 1).isdecimal()]
    else:
        numbers = [float(index) for index, label in enumerate(labels) if str(label) in wanted]
    return tuple(sorted(numbers)) if names else None


def cover_sketches(summary: Summary, context: Context) -> tuple[Sketch | None, Sketch | None] | None:
    """Open ground and vegetated, if they were told apart."""
    if "cover/counts" not in summary:
        return None
    return pooled(summary, "cover", context.centre, [0]), pooled(summary, "cover", context.centre, [1])
