"""How far an average over blocks of an area can be from the truth, when neighbouring blocks share their errors.

Each block's value has noise of its own, and may share in one correlated structure. A few dozen blocks cannot tell
which, so many structures and strengths are weighed by their restricted likelihood (REML), and none is chosen.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array
from demcompare.stats.correlation import Shape, Structure

BLOCKS, LEAST_BLOCKS = 64, 5
NORMAL_95 = 1.959964
_STRENGTHS = np.logspace(-1.5, 4, 23)
"""The structure's variance over that of a block's own noise."""
_RANGES: dict[Shape, int] = {"gaussian": 12, "exponential": 5}
_DIRECTIONS, _STRIP_WIDTHS = 12, 3
_PRIOR_INDEPENDENT, _PRIOR_ISOTROPIC, _PRIOR_STRIPS, _PRIOR_FEW_STRIPS = 0.5, 0.3, 0.15, 0.05


def compact_blocks(x: Array, y: Array, sizes: Array, blocks: int = BLOCKS) -> Array:
    """A label for each place, so that blocks have about equal sizes. Each cut is across the longer side."""
    if blocks == 1 or len(sizes) == 1:
        return np.zeros(len(sizes), np.int64)
    order = np.lexsort((y, x) if np.ptp(x) >= np.ptp(y) else (x, y))
    before = blocks // 2
    wanted = np.searchsorted(np.cumsum(sizes[order]), sizes.sum() * before / blocks, side="right")
    cut = int(np.clip(wanted, 1, len(sizes) - 1))
    labels = np.empty(len(sizes), np.int64)
    for part, count, first in ((order[:cut], before, 0), (order[cut:], blocks - before, before)):
        labels[part] = first + compact_blocks(x[part], y[part], sizes[part], count)
    return labels


def _candidates(x: Array, y: Array) -> list[tuple[Array, float]]:
    """Correlation matrices with their prior probabilities, for ranges from the blocks' spacing to the extent."""
    distances = np.hypot(x[:, None] - x, y[:, None] - y)
    extent = max(float(distances.max()), 1e-9)
    spacing = max(float(np.median(np.sort(distances, axis=1)[:, 1])), extent / 1000)
    isotropic = [
        Structure(shape, reach)
        for shape, count in _RANGES.items()
        for reach in np.geomspace(1.5 * spacing, extent, count)
    ]
    strips = [
        Structure("strips", width, math.pi * turn / _DIRECTIONS)
        for turn in range(_DIRECTIONS)
        for width in np.geomspace(spacing, max(extent / 2, spacing), _STRIP_WIDTHS)
    ]
    # Few blocks hardly tell a long range from a shorter one. Mistaking it for that is the costly error, so long ranges
    # weigh more.
    kinds = {
        _PRIOR_ISOTROPIC: [(structure.among(x, y), math.sqrt(structure.range)) for structure in isotropic],
        _PRIOR_STRIPS: [(strip.among(x, y), strip.range**1.5) for strip in strips],
        _PRIOR_FEW_STRIPS: [(_side_by_side(along, spacing, count), 1.0) for along in (x, y) for count in range(2, 7)],
    }
    return [
        (matrix, prior * weight / sum(other for _, other in kind))
        for prior, kind in kinds.items()
        for matrix, weight in kind
    ]


def _side_by_side(across: Array, spacing: float, count: int) -> Array:
    """A few equal strips that fill the area. Their edges show, which strips at an unknown place cannot use."""
    edges = np.linspace(across.min() - spacing / 2, across.max() + spacing / 2, count + 1)
    shares = np.diff(np.clip(edges - across[:, None], -spacing / 2, spacing / 2)) / spacing
    return np.asarray(shares @ shares.T)


@dataclass(frozen=True)
class BlockModel:
    """The uncertainty of a weighted least-squares fit of some terms to a value for each block."""

    contrasts: Array
    """By structure: from the blocks' values to residuals that are independent under it."""
    variances: Array
    """By structure, strength and residual, with a block's own noise as the unit."""
    gains: Array
    """By structure, strength and term: the variance of the fitted term, in the same unit."""
    log_priors: Array

    @classmethod
    def of(cls, x: Array, y: Array, sizes: Array, design: Array | None = None) -> BlockModel | None:
        """`design` has a column for each term; by default there is only the mean. None if the blocks are too few."""
        design = np.ones((len(x), 1)) if design is None else design
        return cls._of(_candidates(x, y), sizes, design) if len(x) - design.shape[1] >= LEAST_BLOCKS - 1 else None

    @classmethod
    def of_tracks(cls, passes: Array, beams: Array, sizes: Array) -> BlockModel | None:
        """The model for tracks of altimetry, each of which may have a bias of its own, of its pass, or of its beam."""
        own, by_pass, by_beam = np.eye(len(sizes)), passes[:, None] == passes, beams[:, None] == beams
        # With one pass or one beam, its bias cannot be told from the DEM's.
        shared = [
            same * share + own * (1 - share) for same in (by_pass, by_beam) if not same.all() for share in (0.5, 0.9, 1)
        ]
        candidates = [(matrix, (1 - _PRIOR_INDEPENDENT) / (1 + len(shared))) for matrix in (own, *shared)]
        return cls._of(candidates, sizes, np.ones((len(sizes), 1))) if len(sizes) >= LEAST_BLOCKS else None

    @classmethod
    def _of(cls, candidates: list[tuple[Array, float]], sizes: Array, design: Array) -> BlockModel:
        roots = np.sqrt(sizes / sizes.mean())
        weighted = roots[:, None] * design
        basis, fitting = np.linalg.svd(weighted)[0][:, weighted.shape[1] :], np.linalg.pinv(weighted, rcond=1e-9)
        matrices, priors = zip(*candidates, strict=True)
        shared = np.array([np.zeros((len(sizes),) * 2), *matrices])
        shared *= roots[:, None] * roots
        eigenvalues, vectors = np.linalg.eigh(basis.T @ shared @ basis)
        fitted = ((fitting @ shared) * fitting).sum(axis=2)
        return cls(
            contrasts=(basis @ vectors).transpose(0, 2, 1) * roots,
            variances=1 + _STRENGTHS[:, None] * np.maximum(eigenvalues, 0)[:, None],
            gains=(fitting**2).sum(axis=1) + _STRENGTHS[:, None] * fitted[:, None],
            log_priors=np.log([_PRIOR_INDEPENDENT, *priors])[:, None],
        )

    def _weighed(self, values: Array) -> tuple[Array, Array]:
        """By structure and strength: the probability given the values, and the variance of a block's own noise."""
        residuals = self.contrasts @ (values - values.mean())
        noise = np.maximum((residuals[:, None] ** 2 / self.variances).mean(axis=2), 1e-300)
        logs = self.log_priors - 0.5 * (np.log(self.variances).sum(axis=2) + residuals.shape[1] * np.log(noise))
        weights = np.exp(logs - logs.max())
        return weights / weights.sum(), noise

    def chance_of_correlation(self, values: Array) -> float:
        return float(1 - self._weighed(values)[0][0].sum())

    def margins(self, values: Array) -> Array:
        """For each term, the half-width of its 95% interval: of a mixture of Student's distributions."""
        weights, noise = self._weighed(values)
        likely, freedom = weights > 1e-4, self.variances.shape[2]
        weights = weights[likely] / weights[likely].sum()
        errors = np.sqrt(noise[likely][:, None] * self.gains[likely]) + 1e-150
        student = scipy.special.stdtrit(freedom, 0.975)
        low, high = np.log(student * errors.min(axis=0)), np.log(student * errors.max(axis=0))
        for _ in range(24):
            middle = (low + high) / 2
            short = weights @ scipy.special.stdtr(freedom, np.exp(middle) / errors) < 0.975
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(high > -300, np.exp(high), 0.0)
