"""The volume of each zone's voids, and its variance.

Arrays have an entry for each zone, and a last for the union.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from demcompare.arrays import Array
from demcompare.stats.tally import Summary, Tally
from demcompare.stats.weighted_sums import Weights
from demcompare.workflows.change.measuring import BAND_BITS, ZoneSums

_SMOOTHNESS = 1.5
"""The change itself is taken to have a variogram that grows with this power of the distance. 2 would be a plane."""
_BEYOND = 4.0
"""The `_unlikeness` of what lies beyond the grid, taken as that of the other half of a square."""
_MOST_FILLED_SQUARES = 1500


def filled(
    sums: Mapping[str, Array], voids: Array, summary: Summary, zones: ZoneSums, cell: tuple[float, float]
) -> tuple[Array, Array]:
    """For each zone and the union, given the area of its voids: their volume, and its variance."""
    valid = np.maximum(sums["valid_area"], 1e-300)
    volumes, scatter = voids * sums["volume"] / valid, sums["squares"] - sums["volume"] ** 2 / valid
    if "bands" in summary:
        _by_elevation(summary["bands"], voids, volumes, scatter)
    # The noise is in the zone's own error already.
    real = np.maximum(scatter / valid - (sums["sigma"] / valid) ** 2, 0)
    of_valid, of_voids = (zones.weights(summary.get(name), np.zeros(0)) for name in ("valid areas", "void areas"))
    variances = real * voids**2 * _unlikeness(of_valid, of_voids, voids * (real > 0), valid, cell)
    if len(voids) > 1:
        # Each zone is filled by its own change, and a void counts once however many zones have it.
        once = voids[-1] / max((voids[:-1] * (sums["valid_area"][:-1] > 0)).sum(), 1e-300)
        volumes[-1], variances[-1] = once * volumes[:-1].sum(), once**2 * variances[:-1].sum()
    return volumes, variances


def _by_elevation(bands: Tally, voids: Array, volumes: Array, scatter: Array) -> None:
    """A band without a valid cell lies between its neighbours. A void without a height gets the zone's mean."""
    owners, numbers = np.divmod(bands.keys, 1 << BAND_BITS)
    starts = np.searchsorted(owners, np.arange(len(voids) + 1))
    for zone in np.flatnonzero(voids):
        own = slice(starts[zone], starts[zone + 1])
        void, valid, volume, squares = bands.sums[own].T
        if (seen := valid > 0).any():
            means = np.interp(numbers[own], numbers[own][seen], volume[seen] / valid[seen])
            mean = (means @ void + volume.sum()) / (void.sum() + valid.sum())
            volumes[zone] = means @ void + mean * (voids[zone] - void.sum())
            # Beyond the bands that were seen, the trend with height is unknown too.
            below, above = void[: seen.argmax()].sum(), void[len(seen) - seen[::-1].argmax() :].sum()
            unseen = (below + above + voids[zone] - void.sum()) / voids[zone]
            scatter[zone] = unseen * scatter[zone] + (1 - unseen) * (squares.sum() - means @ volume)


def _unlikeness(valid: Weights, void: Weights, voids: Array, areas: Array, cell: tuple[float, float]) -> Array:
    """The variance of the voids' mean change less the valid cells', over that of the change.

    It is near 0 for voids that are strewn among valid cells, and grows as they lie apart from them.
    """
    ratios = np.zeros(len(voids))
    for zone in np.flatnonzero(voids[: max(len(voids) - 1, 1)]):
        first, second = slice(*valid.starts[zone : zone + 2]), slice(*void.starts[zone : zone + 2])
        rows = np.concatenate([valid.rows[first], void.rows[second]])
        columns = np.concatenate([valid.columns[first], void.columns[second]])
        unseen = void.sums[second].sum()
        while True:
            places, owners = np.unique(columns + 1j * rows, return_inverse=True)
            if len(places) <= _MOST_FILLED_SQUARES:
                break
            rows, columns = rows >> 1, columns >> 1
        count, apart = first.stop - first.start, places[:, None] - places
        seen = np.bincount(owners[:count], valid.sums[first], len(places)) / areas[zone]
        lacking = np.bincount(owners[count:], void.sums[second], len(places)) - unseen * seen
        semivariances = np.hypot(apart.real * cell[0], apart.imag * cell[1]) ** _SMOOTHNESS
        within = seen @ semivariances @ seen + (0.3 * min(cell)) ** _SMOOTHNESS
        beyond = _BEYOND * max(voids[zone] - unseen, 0) ** 2
        ratios[zone] = (max(-lacking @ semivariances @ lacking, 0) / within + beyond) / voids[zone] ** 2
    return ratios
