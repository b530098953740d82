"""Figures that follow from sums."""

import math
from dataclasses import dataclass

import numpy as np

from demcompare.stats.distribution import Distribution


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
    def binned(cls, distribution: Distribution) -> "Moments":
        """With every value at the middle of its bin; exact where each bin holds one value."""
        middles, counts, centre = (distribution.lows + distribution.highs) / 2, distribution.counts, distribution.centre
        powers = tuple(float((counts * middles**power).sum()) for power in (1, 2, 3, 4))
        absolute = float((counts * np.abs(middles + centre)).sum())
        return cls(distribution.n, centre, powers, absolute, float(middles[0]), float(middles[-1]))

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
