"""What the user wants statistics by: classes, or values in bins, one or two at a time."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from demcompare.align.layers import MOST_CLASSES, ClassValue, OpenedLayer, open_layer
from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.geo import ground
from demcompare.geo.grid import Grid
from demcompare.io.locations import Location
from demcompare.kernels.terrain import SECTOR_NAMES
from demcompare.options.fields import BUILT_IN_GROUPS, are_features, is_path
from demcompare.options.groups import Breakdowns
from demcompare.options.source import Input

BY, SLOPES = "by", "slopes"
"""The names of the two groupings."""
CURVATURE = "curvature"
_BENDS = (-0.1, -0.02, 0.02, 0.1)
"""The usual edges of curvature, as changes of tan(slope) across one cell."""
_SPAN = 2.0**26
"""Two levels make one number, which a float64 holds exactly."""


@dataclass(frozen=True)
class Factor:
    name: str
    source: str
    """One of `BUILT_IN_GROUPS`, or the name of its layer in the stack."""
    edges: tuple[float, ...] | None = None
    labels: Sequence[ClassValue] | None = None

    def levels(self, values: Array) -> Array:
        """Whole numbers, or NaN. Bin 0 lies below the first edge, and each lower edge is included."""
        if self.edges is not None:
            # A slope is a float32, which must not put one that is exactly on an edge below it.
            edges = np.multiply(self.edges, (1 - 3e-7) / 100 if self.source == "slope" else 1)
            return np.where(np.isnan(values), np.nan, np.searchsorted(edges, values, side="right"))
        if ((np.abs(values) >= _SPAN / 2) | (np.abs(values - np.round(values)) > 0)).any():
            raise InputError(
                f"The values of {self.name} are not whole numbers under 33 million, so they are no classes. Add the "
                f"edges of bins to it, as in {self.name}.tif:0,2,10."
            )
        return values.astype(np.float64)


@dataclass(frozen=True)
class Grouping:
    name: str
    factors: tuple[Factor, ...]

    def numbers(self, values_of: Callable[[str], Array]) -> Array:
        """Each place's group, or NaN where a factor has no value."""
        first, *second = (factor.levels(values_of(factor.source)) for factor in self.factors)
        return first * _SPAN + second[0] if second else first

    def levels_of(self, number: float) -> tuple[int, ...]:
        first = math.floor(number / _SPAN + 0.5)
        return (int(number),) if len(self.factors) == 1 else (first, int(number - first * _SPAN))


def listed_numbers(given: Any, flag: str, example: str) -> tuple[float, ...]:
    """From a list, or from text with commas."""
    try:
        numbers = np.array(given.split(",") if isinstance(given, str) else given, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or not len(numbers) or np.isnan(numbers).any() or not (np.diff(numbers) > 0).all():
        raise InputError(f"{flag} needs rising numbers, such as {example}; not {given!r}.")
    return tuple(numbers.tolist())


def quantiles_of(options: Breakdowns) -> tuple[float, ...]:
    shares = () if options.quantiles is None else listed_numbers(options.quantiles, "--quantiles", "0.01,0.5,0.99")
    if not all(0 <= share <= 1 for share in shares) or len(shares) > 101:
        raise InputError("--quantiles are at most 101 shares from 0 to 1. Write 99% as 0.99.")
    return shares


def _edges(given: Any, source: object, flag: str) -> tuple[float, ...]:
    """The bins at both ends are open, so infinite edges add nothing."""
    edges = tuple(edge for edge in listed_numbers(given, flag, "0,10,30") if math.isfinite(edge))
    if not 0 < len(edges) < MOST_CLASSES:
        raise InputError(f"{flag} needs from 1 to {MOST_CLASSES - 1} finite edges.")
    if source != "slope":
        return edges
    if edges[0] < 0 or edges[-1] <= 1:
        raise InputError(f"{flag} takes slopes in percent, from 0: a tangent of 0.2 is 20. Give an edge over 1.")
    return tuple(sorted({0.0, *edges}))


def _are_numbers(item: object) -> bool:
    listed = isinstance(item, list | tuple | range) or (isinstance(item, np.ndarray) and item.ndim == 1)
    return listed and all(isinstance(part, int | float | np.number) for part in item)  # type: ignore[attr-defined]


def _split(item: Any) -> tuple[Any, Any]:
    """The layer, and its edges or field if it has any."""
    if isinstance(item, list | tuple) and len(item) == 2 and not are_features(item):
        return item[0], item[1]
    if is_path(item) and not os.path.exists(text := os.fspath(item)):
        layer, _, rest = text.rpartition(":")
        # A signature may hold a time of day.
        is_in_query = "?" in layer and {"&", "="} & set(rest)
        if len(layer) > 1 and rest and not (layer.endswith(":") or {"/", "\\"} & set(rest) or is_in_query):
            return layer, rest
    return item, None


def _requests(given: Sequence[Any]) -> list[tuple[str | None, Any, Any]]:
    """Each with the name that the user gave it, its layer, and its edges or field."""
    if len(given) == 1 and isinstance(given[0], Mapping):
        return [(str(name), *_split(item)) for name, item in given[0].items()]
    if len(given) == 2 and (
        _are_numbers(given[1]) or (isinstance(given[1], str) and given[1] in getattr(given[0], "columns", ()))
    ):
        given = [given]
    return [(None, *_split(item)) for item in given]


def open_groupings(
    options: Breakdowns, grid: Grid, dem_crs: str
) -> tuple[tuple[Grouping, ...], dict[str, OpenedLayer]]:
    """And the layers that they need."""
    factors, layers, requests = list[Factor](), dict[str, OpenedLayer](), _requests(options.by)
    if len(requests) > 2:
        raise InputError(f"--by takes one layer, or two to cross; not {len(requests)}. Make a run for each pair.")
    for name, source, detail in requests:
        if isinstance(source, str) and source in BUILT_IN_GROUPS:
            factor = _built_in(source, detail, options, grid)
        else:
            binned = detail is not None and not (isinstance(detail, str) and re.match(r"(?!inf\b)[^\W\d]", detail))
            crs, field = getattr(options, "classes_crs", None), None if binned else detail
            given, place = Input.layer(source, "classes", crs), f"by {len(layers)}"
            layer = layers[place] = open_layer(given, grid, dem_crs, field, "--by LAYER:FIELD")
            if detail is not None and binned == (layer.labels is not None):
                kind, wanted = ("has polygons", "a field") if binned else ("is a raster", "edges such as 0,2,10")
                raise InputError(f"{layer.name} {kind}, so --by takes {wanted} for it; not {detail!r}.")
            edges = _edges(detail, None, "--by") if binned else None
            factor = Factor(given.name or field or _name_of(given.data), place, edges, layer.labels)
        taken = any(other.name == factor.name for other in factors)
        factors.append(replace(factor, name=name or (f"{factor.name} 2" if taken else factor.name)))
    if (
        math.prod(len(factor.edges) + 1 if factor.edges else len(factor.labels or "1") for factor in factors)
        > MOST_CLASSES
    ):
        raise InputError(f"--by gives more than {MOST_CLASSES:,} groups. Give fewer edges or classes.")
    groupings = [Grouping(BY, tuple(factors))] if factors else []
    if options.slope_edges is not None:
        groupings.append(
            Grouping(SLOPES, (Factor("slope", "slope", _edges(options.slope_edges, "slope", "--slope-edges")),))
        )
    return tuple(groupings), layers


def _name_of(source: Any) -> str:
    if is_path(source):
        return os.path.splitext(os.path.basename(str(Location(os.fspath(source))).rstrip("/")))[0]
    fields = [column for column in getattr(source, "columns", ()) if column != "geometry"]
    return str(fields[0] if fields else getattr(source, "name", None) or "layer")


def _built_in(name: str, edges: Any, options: Breakdowns, grid: Grid) -> Factor:
    if name == CURVATURE and edges is None:
        edges = [float(f"{bend / max(ground.central_cell_size(grid)):.1g}") for bend in _BENDS]
    if (edges is None) == (name in ("slope", "elevation", CURVATURE)):
        remedy = f"needs edges, as in {name}:0,10,30" if edges is None else "takes no edges. Leave them out"
        raise InputError(f"--by {name} {remedy}.")
    if name == "class" and all(getattr(options, option, None) is None for option in ("classes", "class_field")):
        raise InputError("--by class is about the run's classes, but it has none. Give --classes or --class-field.")
    return Factor(
        name, name, None if edges is None else _edges(edges, name, "--by"), SECTOR_NAMES if name == "aspect" else None
    )
