"""What a surveyed point is for, by the `point_type` of the USGS Lidar Base Specification."""

import re
from enum import IntEnum

import numpy as np

from demcompare.arrays import Array


class PointType(IntEnum):
    UNKNOWN = 0
    NVA = 1
    VVA = 2
    CONTROL = 3
    BVA = 4


def type_of(label: object) -> PointType:
    """By its first word, in either case: "VVA-forest" and "Control point" have types too."""
    word = re.match(r"\s*([a-z]+)", label, re.IGNORECASE) if isinstance(label, str) else None
    return PointType.__members__.get(word[1].upper() if word else "", PointType.UNKNOWN)


def types_of(labels: Array) -> Array:
    import pandas as pd

    codes, distinct = pd.factorize(labels)
    return np.asarray(np.array([*map(type_of, distinct), PointType.UNKNOWN], np.uint8)[codes])
