"""Buildings that the end of the data cuts off, so that they have no wall on the far side.

A ray from a roof in a corner looks like one from the brink of a cliff. Their whole outlines differ: a roof ends in a
wall wherever it is seen to end, and ground goes on somewhere.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.

from demcompare.arrays import Array, Flags, Floats

REACH = 3
"""The cells beyond an outline that tell a wall."""
_MOST_OPEN, _MOST_UP, _MOST_UNSEEN, _LEAST_DOWN = 0.1, 0.2, 0.75, 0.25
"""Shares of an outline."""


class _Pieces(NamedTuple):
    """Connected raised cells, numbered from 1, and for each number how its outline is made up."""

    numbers: Array
    closed: Flags
    """It is small enough, and has next to no way out but walls."""
    cut: Flags
    down: Array
    up: Array
    """The shares of its seen outline that are walls, down from it and up from it."""


def cut_off_roofs(heights: Floats, raised: Flags, jumps: Array, higher: float, longest: int) -> Flags:
    """The raised pieces that end partly at a void, and else in walls that are `higher` than `jumps`.

    A cell's flag depends on those within `longest + REACH`.
    """
    roofs = _pieces(heights, raised, jumps, higher, longest, split=True)
    found = (roofs.closed & roofs.cut & (roofs.up <= _MOST_UP))[roofs.numbers]
    # A lower wing has a wall up to the rest. So has a yard, but it has none down.
    if (wings := roofs.closed & (roofs.up > _MOST_UP) & (roofs.down >= _LEAST_DOWN)).any():
        wholes = _pieces(heights, raised, jumps, higher, longest, split=False)
        found |= wings[roofs.numbers] & (wholes.closed & wholes.cut)[wholes.numbers]
    return np.asarray(found)


def _pieces(heights: Floats, raised: Flags, jumps: Array, higher: float, longest: int, *, split: bool) -> _Pieces:
    """If they are `split`, walls part them."""
    numbers, count = _numbered(heights, raised, jumps + higher) if split else scipy.ndimage.label(raised)
    framed, around = np.pad(numbers, REACH).ravel(), np.pad(heights, REACH, constant_values=np.nan).ravel()
    cells, width, counts = np.flatnonzero(framed), heights.shape[1] + 2 * REACH, np.zeros((4, count + 1))
    for step, jump in ((1, jumps[0]), (-1, jumps[0]), (width, jumps[1]), (-width, jumps[1])):
        rim = cells[framed[cells + step] != framed[cells]]
        inner, own, first, second, third = (around[rim + away * step] for away in range(-1, REACH + 1))
        drop, onward = own - first, np.fmin(first - second, second - third)
        # A blurred wall takes two steps. Unlike a steep hillside, it has level ground at its foot.
        both = np.fmax(own - second, inner - first)
        is_down = (np.fmax(drop, both) > jump + higher) & (drop > -jump) & ~(3 * onward > np.fmax(drop, both / 2))
        kinds = np.select([np.isnan(drop), is_down, drop < -jump - higher], [0, 1, 2], 3)
        np.add.at(counts, (kinds, framed[rim]), 1)
    unseen, (down, up, level) = counts[0] / counts.sum(axis=0).clip(1), counts[1:] / counts[1:].sum(axis=0).clip(1)
    lengths = [0, *(max(side.stop - side.start for side in box) for box in scipy.ndimage.find_objects(numbers))]
    closed = (down > 0) & (level <= _MOST_OPEN) & (np.array(lengths) <= longest)
    return _Pieces(numbers, closed, (unseen > 0) & (unseen <= _MOST_UNSEEN), down, up)


def _numbered(heights: Floats, raised: Flags, walls: Array) -> tuple[Array, int]:
    """On a grid twice as fine, the cells between two stand for the step that joins them."""
    joined = np.zeros([2 * size - 1 for size in raised.shape], bool)
    joined[::2, ::2] = raised
    joined[::2, 1::2] = raised[:, 1:] & raised[:, :-1] & (np.abs(np.diff(heights, axis=1)) <= walls[0])
    joined[1::2, ::2] = raised[1:] & raised[:-1] & (np.abs(np.diff(heights, axis=0)) <= walls[1])
    numbers, count = scipy.ndimage.label(joined)
    return numbers[::2, ::2], count
