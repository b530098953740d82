"""What each of several surveys has of its own, from what pairs of them show.

`pairs` has a row for each pair, with the numbers of its earlier and its later survey.
"""

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array

_REWEIGHTINGS, _SPLITTINGS = 30, 400


def groups_among(pairs: Array, count: int) -> Array:
    """For each survey, the first of those that pairs connect it to."""
    links = scipy.sparse.coo_array((np.ones(len(pairs)), np.reshape(pairs, (-1, 2)).T.astype(int)), (count, count))
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return np.asarray(np.unique(labels, return_index=True)[1][labels])


def adjust(pairs: Array, differences: Array, errors: Array, count: int) -> Array:
    """Values whose differences, later minus earlier, come nearest to these. The first of each group has 0.

    Cauchy's loss leaves a misclosure with the pair that caused it, where least squares would spread it over the loop.
    """
    free, values = groups_among(pairs, count) != np.arange(count), np.zeros(count)
    design = (np.eye(count)[pairs[:, 1]] - np.eye(count)[pairs[:, 0]])[:, free]
    weights = 1 / errors**2
    for _ in range(_REWEIGHTINGS if free.any() else 0):
        values[free] = np.linalg.solve(design.T * weights @ design, design.T * weights @ differences)
        weights = 1 / (errors**2 + ((differences - design @ values[free]) / 3) ** 2)
    return values


def own_variances(pairs: Array, variances: Array, freedom: Array, guess: Array, trust: float) -> Array:
    """The three-cornered hat, for any network: a variance for each survey, such that a pair's is the sum of its two.

    It maximises the likelihood of the pairs' variances, which have so many degrees of `freedom`, and of a guess that
    has `trust` of them. The guess settles what no triangle does, and keeps a survey that is far better than the rest
    from getting a variance of 0. Arrays may have a further axis, of problems that are solved side by side.
    """
    members, own = np.eye(len(guess))[pairs].sum(axis=1), guess
    for _ in range(_SPLITTINGS):
        expected = members @ own
        rising = members.T @ (freedom * variances / expected**2) + trust * guess / own**2
        own = own * rising / (members.T @ (freedom / expected) + trust / own)
    return own
