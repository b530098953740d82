"""The statistics of horizontal errors, after the DK-DEM study."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from demcompare.align.layers import ClassValue
from demcompare.arrays import Array
from demcompare.records import Number, Record
from demcompare.stats.histogram import Histogram
from demcompare.stats.statistics import NMAD_FACTOR, WithExtremes

NSSDA_FACTOR = 1.7308
NO_SITE = -1
_SAMPLE = 2000
_BINS = 24


class Component(Record):
    """The errors along one axis."""

    mean: Number = None
    std: Number = None
    rmse: Number = None
    median: Number = None
    nmad: Number = None
    standard_error: Number = None
    """Of the mean, if the buildings' errors are independent."""
    histogram: Histogram | None = None


class Plane(WithExtremes):
    """The lengths of the errors."""

    mean: Number = None
    rmse: Number = None
    max: Number = None
    max_abs: Number = None
    median: Number = None
    ce90: Number = None
    ce95: Number = None
    histogram: Histogram | None = None


class Displacements(Record):
    """In metres, with each building counted once."""

    n: int
    east: Component = Component()
    north: Component = Component()
    plane: Plane = Plane()
    nssda: Number = None
    """1.7308 times the RMSE in the plane."""


_PLANE = [name for name in Plane.model_fields if name != "histogram"]
_COMPONENTS = [f"{axis}.{name}" for axis in ("east", "north") for name in Component.model_fields if name != "histogram"]
FIGURES = {name: name for name in ("n", "nssda", *_COMPONENTS)} | {
    prefix + name: f"plane.{name}" for name in _PLANE for prefix in ("", "plane.")
}
"""What a requirement may name, and where that is in `Displacements`."""


class Site(Displacements):
    name: ClassValue


class SampledBuilding(Record):
    x: float
    y: float
    east: float
    north: float
    site: ClassValue | None


class DisplacementList:
    """Keeps two numbers and a site for each building, which exact quantiles need, and a fixed sample of positions."""

    def __init__(self, names: Sequence[ClassValue]) -> None:
        self._names = names
        self._errors, self._sites = [np.empty((0, 2))], [np.empty(0, np.int16)]
        self._keys, self._sample = np.empty(0, np.uint64), np.empty((0, 5))

    def add(self, numbers: Array, centres: Array, errors: Array, sites: Array) -> None:
        """`numbers` tell buildings apart, and decide which are sampled whatever the order of arrival."""
        self._errors.append(errors.copy())
        self._sites.append(sites.astype(np.int16))
        keys = np.append(self._keys, numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        kept = np.argsort(keys)[:_SAMPLE]
        self._keys = keys[kept]
        self._sample = np.vstack([self._sample, np.column_stack([centres, errors, sites])])[kept]

    def figures(self) -> dict[str, Any]:
        """The fields of `Displacements`, and `sites`."""
        errors, sites = np.concatenate(self._errors), np.concatenate(self._sites)
        by_site = [Site(name=name, **_describe(errors[sites == index])) for index, name in enumerate(self._names)]
        return {**_describe(errors), "sites": by_site}

    def sample(self) -> list[SampledBuilding]:
        return [
            SampledBuilding(x=x, y=y, east=east, north=north, site=None if site == NO_SITE else self._names[int(site)])
            for x, y, east, north, site in self._sample.tolist()
        ]


def _describe(errors: Array) -> dict[str, Any]:
    if not len(errors):
        return {"n": 0}
    # Sorted, so that sums do not depend on the order in which blocks finished.
    lengths = np.sort(np.hypot(*errors.T))
    rmse, (median, ce90, ce95) = math.sqrt(np.mean(lengths**2)), np.quantile(lengths, [0.5, 0.9, 0.95])
    histogram = _histogram(lengths, 0.0, 2 * ce95)
    return {
        "n": len(errors),
        "east": _component(np.sort(errors[:, 0])),
        "north": _component(np.sort(errors[:, 1])),
        "plane": Plane(
            mean=lengths.mean(), rmse=rmse, max=lengths[-1], median=median, ce90=ce90, ce95=ce95, histogram=histogram
        ),
        "nssda": NSSDA_FACTOR * rmse,
    }


def _component(errors: Array) -> Component:
    median, std = float(np.median(errors)), errors.std(ddof=1) if len(errors) > 1 else math.nan
    mad, tail = np.quantile(np.abs(errors - median), [0.5, 0.95])
    return Component(
        mean=errors.mean(),
        std=std,
        rmse=math.sqrt(np.mean(errors**2)),
        median=median,
        nmad=NMAD_FACTOR * mad,
        standard_error=std / math.sqrt(len(errors)),
        histogram=_histogram(errors, median - 2 * tail, median + 2 * tail),
    )


def _histogram(values: Array, start: float, stop: float) -> Histogram:
    """A histogram whose bins have a round width."""
    least = max((stop - start) / _BINS, 0.001)
    decade = 10.0 ** math.floor(math.log10(least))
    width = next(factor * decade for factor in (1, 2, 2.5, 5, 10) if factor * decade >= least)
    edges = np.round(width * np.arange(math.floor(start / width), math.floor(stop / width) + 2), 6)
    below, above = int((values < edges[0]).sum()), int((values > edges[-1]).sum())
    return Histogram(edges=edges.tolist(), counts=np.histogram(values, edges)[0].tolist(), below=below, above=above)
