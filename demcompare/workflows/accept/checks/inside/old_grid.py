"""The trace of a coarser grid in heights that were resampled from it.

Interpolated heights bend or jump on the old grid's lines, and little between them. The size of their differences so
repeats with the old cells, which shows as two peaks in its spectrum, however the old grid was turned.
"""

import math
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array, Floats

_LONGEST_PERIOD, _LEAST_PERIODS = 45, 2.9
"""In cells, and in the patch."""
_LEAST_PROMINENCE, _LEAST_OF_SECOND = 5.0, 4.3
"""A peak's amplitude over the mean around it. Among 20,000 frequencies, noise reaches about 3.6."""
_LEAST_DEPTH, _LEAST_DEPTH_OF_JUMPS = 0.06, 0.3
_BESIDE_A_PEAK = 2.6
"""In frequencies of the spectrum. The taper widens a peak by two."""
_MOST_SKEW = 0.2
"""The cosine of the angle between the old rows and columns."""
_MOST_OBLONG = 5
"""The ratio of their periods. Cells in degrees are oblong, and of the weaker pattern only a harmonic may show."""


class _Peaks(NamedTuple):
    waves: Array
    """In cycles a cell, down and across."""
    depths: Array
    """The amplitude of each pattern over the mean."""
    prominences: Array

    @property
    def frequencies(self) -> Array:
        return np.asarray(np.hypot(*self.waves.T))


def _has_relief(z: Floats, step: float) -> bool:
    """Whether it is more than a plane. Rounding alone cuts that into terraces, as regular as any grid."""
    bends = _bends(z[::16, ::16], 1)
    return bool(np.count_nonzero(bends > 2.5 * step) > 0.35 * np.count_nonzero(bends >= 0))


def period_of_jumps(z: Floats, step: float) -> float | None:
    """The old cell size in cells, after resampling by the nearest cell. The heights are rounded to `step`."""
    jumps = np.abs([z[1:, :-1] - z[:-1, :-1], z[:-1, 1:] - z[:-1, :-1]])
    changes, repeats = np.count_nonzero(jumps > 0), np.count_nonzero(jumps == 0)
    # Rounding alone makes jumps of one step.
    if np.count_nonzero(jumps > 1.5 * step) <= 0.2 * changes or not _has_relief(z, step):
        return None
    period = _period(np.sign(jumps).sum(axis=0), _LEAST_DEPTH_OF_JUMPS)
    # Between like grids, only one row in many is repeated.
    return period if period and repeats / (repeats + changes) >= 0.75 * (1 - 1 / period) else None


def period_of_bends(z: Floats, step: float, real_shares: Array) -> float | None:
    """The old cell size in cells, after interpolation.

    `real_shares` tell how much of the variance of the differences at lags of 1, 2, 4 and so on is not from rounding.
    """
    if not _has_relief(z, step):
        return None
    # Under the noise of rounding, bends show only over longer lags.
    first = int(np.argmax(np.append(real_shares[:-2], 1) > 0.4))
    for level in dict.fromkeys((first, max(first - 1, 0), 0)):
        if period := _period(_bends(z, 1 << level), _LEAST_DEPTH):
            # Resampling between like grids leaves a moire. That fades over a longer lag, while an old grid stays.
            longer = min(int(math.log2(max(period / 2.4, 1))), 2)
            if longer <= level:
                return period
            harmonics = period * _peaks(_bends(z, 1 << longer), _LEAST_DEPTH).frequencies
            if (harmonics < 1.2).any():
                return period
    # Where two cells were made of one, second differences are alike in both, but third differences are not.
    period = _period(np.abs(np.diff(z[3:], 3, axis=1)) + np.abs(np.diff(z[:, 3:], 3, axis=0)), _LEAST_DEPTH)
    return period if period and period < 3 else None


def _bends(z: Floats, lag: int) -> Array:
    """The size of the Laplacian, which is 0 within a bilinear cell whichever way that is turned."""
    from scipy import ndimage

    inner, here = slice(lag, -lag), z[lag:-lag, lag:-lag]
    bends = sum(
        side - here for side in (z[2 * lag :, inner], z[: -2 * lag, inner], z[inner, 2 * lag :], z[inner, : -2 * lag])
    )
    if lag > 1 and here.size:
        bends = np.where(np.isnan(bends), np.nan, ndimage.uniform_filter(np.nan_to_num(bends), lag))
    return np.asarray(np.abs(bends))


def _period(sizes: Array, least_depth: float) -> float | None:
    """Stripes and furrows repeat one way only, so it takes two patterns at right angles."""
    peaks = _peaks(sizes, least_depth)
    depths, frequencies = peaks.depths * (peaks.prominences >= _LEAST_PROMINENCE), peaks.frequencies
    if not depths.any():
        return None
    # The first few harmonics of a sharp pattern are about as deep as it is itself, so take the longest deep wave.
    first = np.argmax(depths * (frequencies <= 1.2 * frequencies[depths >= 0.6 * depths.max()].min()))
    square = np.abs(peaks.waves @ peaks.waves[first]) <= _MOST_SKEW * frequencies * frequencies[first]
    alike = np.abs(np.log(frequencies / frequencies[first])) <= math.log(_MOST_OBLONG)
    # The harmonics of fine stripes fold back, and may then point any way.
    for harmonic in (2, -2, 3, -3):
        alike &= np.abs((peaks.waves - harmonic * peaks.waves[first] + 0.5) % 1 - 0.5).max(axis=1) > 3 / min(
            sizes.shape
        )
    return float(1 / frequencies[first]) if (square & alike).any() else None


def _peaks(sizes: Array, least_depth: float) -> _Peaks:
    """The patterns that stand out in the spectrum."""
    from scipy import fft, ndimage

    valid = ~np.isnan(sizes)
    sizes = np.where(valid, sizes, 0).astype(np.float32)
    if min(sizes.shape) < 16 or not sizes.any():
        return _Peaks(np.empty((0, 2)), np.empty(0), np.empty(0))
    # Or one cliff would outweigh all the rest.
    np.minimum(sizes, 4 * sizes.sum() / int(valid.sum()), out=sizes)
    taper = np.outer(*(np.hanning(edge + 2)[1:-1].astype(np.float32) for edge in sizes.shape)) * valid
    sizes *= taper
    height, width = (2 * fft.next_fast_len(-(-edge // 2), real=True) for edge in sizes.shape)
    depths = 2 * np.abs(fft.rfft2(sizes / sizes.sum() - taper / taper.sum(), (height, width)))
    wide, near = (ndimage.uniform_filter(depths, edge, mode=("wrap", "mirror")) * edge**2 for edge in (9, 3))
    around = np.maximum((wide - near) / (9**2 - 3**2), 1e-6)
    rows, columns = np.nonzero(depths > np.maximum(_LEAST_OF_SECOND * around, least_depth))
    places = np.column_stack([(rows + height // 2) % height - height // 2, columns])
    waves = places / (height, width)
    repeating = np.hypot(*waves.T) >= max(1 / _LONGEST_PERIOD, _LEAST_PERIODS / max(height, width))
    places, waves = places[repeating], waves[repeating]
    # One straight bank makes a ridge in the spectrum, which stands out too, but not along itself.
    along = np.rint(_BESIDE_A_PEAK * places / np.hypot(*places.T)[:, None]).astype(int)
    rows, columns = np.stack([places + along, places - along]).T
    ridge = depths[rows % height, np.minimum(np.abs(columns), width - columns)].mean(axis=1)
    depths, around = depths[*places.T], around[*places.T]
    peaked = depths > 2 * ridge
    return _Peaks(waves[peaked], depths[peaked], (depths / around)[peaked])
