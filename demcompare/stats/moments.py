"""Figures that follow from sums."""

import math
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array


@dataclass(frozen=True)
class Moments:
    """Sums over at least one value. Powers are of offsets from a nearby centre, so little cancels."""

    n: int
    centre: float
    powers: tuple[float, ...]
    """The sums of the offsets to the powers 1 to 4."""
    absolute: float
    """The sum of the absolute values."""
    lowest: float
    highest: float
    """The extreme offsets."""

    @classmethod
    def of(cls, values: Array) -> "Moments":
        centre = float(np.median(values))
        offsets = values - centre
        powers = tuple(float((offsets**power).sum()) for power in (1, 2, 3, 4))
        return cls(len(values), centre, powers, float(np.abs(values).sum()), offsets.min(), offsets.max())

    def figures(self) -> dict[str, float]:
        """NaN stands for a figure that is undefined."""
        n = self.n
        with np.errstate(all="ignore"):
            s1, s2, s3, s4 = np.array(self.powers) / n
            constant = self.lowest == self.highest
            m2 = 0.0 if constant else max(s2 - s1**2, 0.0)
            m3 = s3 - 3 * s1 * s2 + 2 * s1**3
            m4 = s4 - 4 * s1 * s3 + 6 * s1**2 * s2 - 3 * s1**4
            mean = self.centre + (self.lowest if constant else s1)
            return {
                "min": self.centre + self.lowest,
                "max": self.centre + self.highest,
                "mean": mean,
                "std": math.sqrt(m2 * n / (n - 1)) if n > 1 else math.nan,
                "rmse": math.hypot(mean, math.sqrt(m2)),
                "mae": self.absolute / n,
                "skewness": m3 / m2**1.5 if m2 > 0 else math.nan,
                "kurtosis": m4 / m2**2 - 3 if m2 > 0 else math.nan,
            }
