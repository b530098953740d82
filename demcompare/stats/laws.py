"""The few probability laws that every comparison needs. Importing SciPy for them would add a sixth to the start-up."""

import math
from statistics import NormalDist

import numpy as np

normal_below = np.vectorize(lambda z: math.erfc(-z / math.sqrt(2)) / 2, otypes=[float])
normal_quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])


def chi_square_above(value: float, freedom: int) -> float:
    half = value / 2
    if not half:
        return 1.0
    powers = np.arange(freedom % 2 / 2, freedom / 2).tolist()
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(freedom % 2 * math.erfc(math.sqrt(half)) + sum(terms), 1.0)


def student_quantile(probability: float, freedom: int) -> float:
    """To seven digits, away from the far tails. As an angle, t has a power of the cosine for its density."""
    edges = np.linspace(-math.pi / 2, math.pi / 2, 20001)
    below = np.append(0, np.cumsum(np.cos((edges[:-1] + edges[1:]) / 2) ** (freedom - 1)))
    return math.sqrt(freedom) * math.tan(np.interp(probability * below[-1], below, edges))
