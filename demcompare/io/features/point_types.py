"""What a surveyed point is for, by the `point_type` of the USGS Lidar Base Specification."""

import re
import unicodedata
from enum import IntEnum

import numpy as np

from demcompare.arrays import Array


class PointType(IntEnum):
    UNKNOWN = 0
    NVA = 1
    VVA = 2
    CONTROL = 3
    BVA = 4


_SPELLINGS = {
    PointType.CONTROL: r"^(?:ground |lidar )?(?:control|ctrl|calibration|gcp)\b",
    PointType.BVA: r"\bbva\b",
    PointType.NVA: r"\bnva\b|^(?:non ?|un)vegetated\b",
    PointType.VVA: r"\bvva\b|^vegetated\b",
}
_MOST_LABELS = 12
"""A column with more holds names or remarks."""


def type_of(label: object) -> PointType:
    """By its words, in either case: "VVA-forest", "Urban (N.V.A.)" and "Control point 4" have types too."""
    text = unicodedata.normalize("NFKC", label).lower().replace(".", "") if isinstance(label, str) else ""
    words = " ".join(re.findall(r"[a-z]+", text))
    return next((kind for kind, spelling in _SPELLINGS.items() if re.search(spelling, words)), PointType.UNKNOWN)


def are_types(labels: Array, *, titled_as_classes: bool) -> bool:
    """Whether a column that begins with these labels holds types. Under any other title, most must be NVA or VVA."""
    types, are_few = types_of(labels), len(set(labels)) <= _MOST_LABELS
    assessed, control = np.isin(types, (PointType.NVA, PointType.VVA)), types == PointType.CONTROL
    if titled_as_classes:
        return bool(assessed.any() or (are_few and control.any() and not control.all()))
    return bool(are_few and 2 * assessed.sum() > (~control).sum())


def types_of(labels: Array) -> Array:
    import pandas as pd

    codes, distinct = pd.factorize(labels)
    return np.asarray(np.array([*map(type_of, distinct), PointType.UNKNOWN], np.uint8)[codes])
