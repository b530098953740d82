"""Errors by land cover or zone."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.align.layers import MOST_CLASSES, ClassValue, class_value, too_many_classes
from demcompare.align.stack import CLASSES
from demcompare.analyses.difference import BlockErrors, Difference, PointErrors
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.io.features.point_types import PointType, type_of
from demcompare.kernels.grouped import group_by_class
from demcompare.stats.sketch import Sketch, SketchTable, centre_of, keys_of, pooled
from demcompare.stats.statistics import Statistics, describe
from demcompare.stats.tally import Summary

CLASS = "class"


class ClassStatistics(Statistics):
    value: ClassValue


class SketchesByNumber:
    """Sketches of groups that are met on the way. Each has its own centre: forest may lie 15 m from open ground."""

    def __init__(self, name: str, difference: Difference) -> None:
        self._name, self._difference = name, difference
        # Group 0 stands for none.
        self._table = SketchTable(np.array([difference.centre]))
        self.met = np.empty(0)

    def add(self, numbers: Array, offsets: Array, covariates: Array) -> Array:
        """Takes each error's group, and its offset from the common centre. Gives its place in `met`, from 1."""
        places, own_offsets = np.empty(numbers.size, np.uint16), np.empty(numbers.size)
        while group_by_class(numbers, offsets, *self._index(), places, own_offsets):
            self._meet(np.unique(numbers[(places == 0) & ~np.isnan(numbers)]).astype(np.float64) + 0.0)
        self._table.add(places, keys_of(own_offsets), own_offsets, covariates)
        return places

    def _index(self) -> tuple[Array, Array, Array]:
        order = np.argsort(self.met)
        return self.met[order], order + 1, self._table.centres - self._difference.centre

    def _meet(self, numbers: Array) -> None:
        self.met = np.append(self.met, numbers)
        _refuse_too_many(self._name, len(self.met))
        self._table.extend(np.array([_centre(self._difference, self._name, number) for number in numbers.tolist()]))

    def summary(self) -> Summary:
        summary: Summary = {}
        for place, number in enumerate(self.met.tolist(), 1):
            summary |= self._table.summary(sketch_name(self._name, number), slice(place, place + 1))
        return summary


@dataclass
class ByClass(ErrorAnalysis):
    name = "classes"

    has_classes: bool = False
    vegetated: tuple[float, ...] | None = None
    """The classes that are not open ground, if there are any."""

    def begin(self) -> None:
        self._sketches = SketchesByNumber(CLASS, self.difference)
        self._cover = SketchTable(np.full(2, self.difference.centre))

    @property
    def is_wanted(self) -> bool:
        return self.has_classes

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        self._add(errors.classes, offsets, keys)

    def add_errors(self, errors: BlockErrors) -> None:
        values = errors.block.at(CLASSES, errors.window)
        if errors.compared < values.size:
            dem, reference = (model[errors.block.own] for model in errors.unmasked)
            values = np.where(np.isnan(dem) & np.isnan(reference), np.nan, values)
        self._add(values.ravel(), errors.offsets.ravel(), errors.keys.ravel())

    def _add(self, values: Array, offsets: Array, keys: Array) -> None:
        """Takes each error's class, its offset from the common centre, and that offset's key."""
        nothing = np.zeros(values.size, np.float32)
        places = self._sketches.add(values, offsets, nothing)
        if self.vegetated is not None:
            vegetated = np.append(False, np.isin(self._sketches.met, self.vegetated)).astype(np.uint16)
            self._cover.add(vegetated[places], keys, offsets, nothing)

    def summary(self) -> Summary:
        return self._sketches.summary() | ({} if self.vegetated is None else self._cover.summary("cover"))

    def finalise(self, measured: Measured) -> list[ClassStatistics]:
        return [ClassStatistics(value=value, **describe(sketch)) for value, sketch in measured.classes.items()]


def sketch_name(grouping: str, number: float) -> str:
    return f"{grouping}/{number + 0.0!r}"


def numbers_among(names: Iterable[str], grouping: str) -> list[float]:
    """The numbers of the groups that have a sketch or a centre under one of these names."""
    return sorted({float(name.split("/")[1]) for name in names if name.startswith(f"{grouping}/")})


def centres_of(grouping: str, numbers: Array, dh: Array, least: int = 1) -> dict[str, float]:
    """The centre of each group that has at least `least` of these errors, by the name of its sketch."""
    met, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    _refuse_too_many(grouping, len(met))
    return {sketch_name(grouping, group): centre_of(dh[numbers == group]) for group in met[counts >= least].tolist()}


def _centre(difference: Difference, grouping: str, number: float) -> float:
    return difference.group_centres.get(sketch_name(grouping, number), difference.centre)


def _refuse_too_many(grouping: str, count: int) -> None:
    if count > MOST_CLASSES:
        remedy = f"--by gives more than {MOST_CLASSES:,} groups. Give a raster edges, as in canopy.tif:0,2,10."
        raise too_many_classes("The --classes layer") if grouping == CLASS else InputError(remedy)


def sketches(summary: Summary, difference: Difference, grouping: str = CLASS) -> dict[float, Sketch | None]:
    numbers = numbers_among(summary, grouping)
    _refuse_too_many(grouping, len(numbers))
    return {
        number: pooled(summary, sketch_name(grouping, number), _centre(difference, grouping, number), [0])
        for number in numbers
    }


def named_numbers(met: Iterable[float], labels: Sequence[ClassValue] | None) -> dict[ClassValue, float]:
    """Each class's number in its layer, in the order of their names."""
    if labels is None:
        named = {class_value(number): number for number in met}
    else:
        named = {label: float(index) for index, label in enumerate(labels)}
    names = sorted((name for name in named if name is not None), key=lambda name: (isinstance(name, str), name))
    return {name: named[name] for name in names}


def named_sketches(
    summary: Summary, difference: Difference, labels: Sequence[ClassValue] | None
) -> dict[ClassValue, Sketch | None]:
    by_number = sketches(summary, difference)
    return {name: by_number.get(number) for name, number in named_numbers(by_number, labels).items()}


def vegetated_numbers(names: Sequence[object], labels: Sequence[ClassValue] | None) -> tuple[float, ...] | None:
    """The layer's numbers for the classes that a user names as vegetated, and for VVA. None if there are neither."""
    wanted = set(map(str, names))
    if labels is None:
        numbers = [float(name) for name in wanted if name.lstrip("-").replace(".", "", 1).isdecimal()]
    else:
        wanted |= {str(label) for label in labels if type_of(label) == PointType.VVA}
        numbers = [float(index) for index, label in enumerate(labels) if str(label) in wanted]
    return tuple(sorted(numbers)) if wanted else None


def cover_sketches(summary: Summary, difference: Difference) -> tuple[Sketch | None, Sketch | None] | None:
    """The sketches of open ground and of vegetated ground, if they were told apart."""
    if "cover/counts" not in summary:
        return None
    return pooled(summary, "cover", difference.centre, [0]), pooled(summary, "cover", difference.centre, [1])
