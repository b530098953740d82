"""Which groups of cells are not ground, judged by their lowest heights.

The core is the simple morphological filter (SMRF) of Pingel, Clarke and McBride (2013), which compares each opening
with the one before. Alone it cuts crests, brinks and embankments, so the ground then grows back onto what it leads to.
It also misses what is low for its width, such as a hall, so whatever stands between walls is added.
"""

import numpy as np

from demcompare.arrays import Array, Flags, Floats
from demcompare.bare_earth.morphology import bumps, opening, spread, steep_drops, sudden_drops
from demcompare.bare_earth.scales import BLOCK, HOUSE, RIM, SHRUB, Scales
from demcompare.geo.window import Window
from demcompare.kernels.continuity import mark_low_outliers, regrow
from demcompare.kernels.rays import walled_all_round, walled_in

_HIGHER_WALLS = (0.3, 1.0)
"""Metres beyond the tolerances, for a house and for what is wider: a bank is not a wall, nor a quay a hall."""


def bare_groups(lowest: Floats, read: Window, judged: Window, scales: Scales) -> tuple[Flags, Flags, Floats]:
    """Of the window `judged`: the ground, the low outliers, and an opening for where no ground is in sight."""
    outliers, inner = _low_outliers(lowest, scales), judged.within(read)
    cleaned = np.where(outliers, np.nan, lowest)
    walled, opened = _walled_objects(cleaned, np.abs(np.subtract(read, judged)), scales)
    walled, opened = walled[inner], opened[inner]
    reach = 2 * int(scales.radii[scales.windows_to(BLOCK) - 1].max() + scales.rounds)
    near = judged.padded(reach, reach).clipped(read)
    steep = _steep_objects(cleaned[near.within(read)].copy(), scales)[judged.within(near)]
    left = np.where(steep | walled, np.nan, cleaned[inner])
    bare = ~(np.isnan(left) | _remnants(left, walled, scales))
    return bare, outliers[inner], np.where(outliers[inner], lowest[inner], opened)


def _low_outliers(lowest: Floats, scales: Scales) -> Flags:
    """False returns from below the ground. An opening would sink all that lies between two of them."""
    sunken, outliers = bumps(-lowest, RIM) > scales.outlier_depth, np.zeros(lowest.shape, bool)
    mark_low_outliers(lowest, sunken, scales.outlier_reach, scales.outlier_depth, scales.step, outliers)
    if outliers.any():
        # A yard, or a gap between trees, is level with the ground farther off.
        farther = opening(np.where(outliers, np.nan, lowest), 2 * scales.outlier_reach, lowest)
        outliers &= np.isfinite(farther) & (lowest < farther - scales.outlier_depth / 2)
    return outliers


def _steep_objects(lowest: Floats, scales: Scales) -> Flags:
    count = scales.windows_to(BLOCK)
    drops = list(steep_drops(lowest, scales.radii[:count], scales.slope / 2 * scales.reaches[:count]))
    suspect, narrow = np.logical_or.reduce(drops), np.logical_or.reduce(drops[: scales.windows_to(SHRUB)])
    regrow(lowest, narrow, scales.rounds, scales.steps, scales.slope, suspect)
    return np.asarray(suspect)


def _walled_objects(lowest: Floats, margins: Array, scales: Scales) -> tuple[Flags, Floats]:
    """Inside the margins. Also gives the widest opening."""
    walled, count = np.zeros(lowest.shape, bool), scales.windows_to(HOUSE)
    raised, _ = sudden_drops(lowest, scales.radii[:count], scales.limits[:count], scales.carried[:count])
    walled_in(
        lowest,
        raised,
        margins,
        min(2 * count + 2, scales.across),
        scales.steps,
        scales.jumps + _HIGHER_WALLS[0],
        walled,
    )
    raised, opened = sudden_drops(lowest, scales.radii, scales.limits, scales.carried)
    walled_all_round(lowest, raised, margins, scales.across, scales.steps, scales.jumps + _HIGHER_WALLS[1], walled)
    return walled, opened


def _remnants(left: Floats, walled: Flags, scales: Scales) -> Flags:
    """What stands out beside a wall once that is gone: its blurred foot, or a low branch."""
    jump = scales.jumps.min()
    standing_out = (bumps(left, 1) > jump / 2) | (bumps(left, RIM) > 0.8 * jump)
    return np.asarray(standing_out & spread(walled, (1, 1), np.maximum))
