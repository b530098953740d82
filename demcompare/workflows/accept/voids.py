"""Voids and empty tiles. Without an area, one that reaches the outside may be sea, so it is followed across tiles."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.stats.components import connected
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.findings import Finding, area_in_words, finding
from demcompare.workflows.accept.measures import TileMeasures, VoidPart
from demcompare.workflows.accept.outlines import moved_between

_LEAST_SHORE = 10
"""In cells."""


def void_findings(
    delivery: Delivery, tiles: Mapping[int, TileMeasures], limit: float, ordered: Any | None
) -> Iterator[Finding]:
    """`ordered` is the outline of the delivery if voids that reach it are only notes, and else None."""
    over = {
        number: each
        for number, each in tiles.items()
        if each.voids > limit * each.expected or (each.expected and not each.with_height)
    }
    if not over:
        return
    any_height = any(each.with_height for each in tiles.values())
    parts = [(number, part) for number, each in (tiles if ordered else over).items() for part in each.void_parts]
    outside, bodies, seas = _follow(parts, delivery, ordered if any_height else None)
    # A coast does not keep to the edges of tiles, so a sea also takes in parts of tiles that have heights.
    shores = np.bincount(seas, [part.cells * bool(tiles[number].with_height) for number, part in parts])
    for index, (number, _) in enumerate(parts):
        if not tiles[number].with_height and shores[seas[index]] < _LEAST_SHORE:
            outside[index] = False
    own = defaultdict[int, list[int]](list)
    for index, (number, _) in enumerate(parts):
        own[number].append(index)
    for number, each in over.items():
        name, cell = delivery.files[number].name, delivery.cell_area(number)
        enclosed = each.voids - sum(parts[index][1].cells for index in own[number] if outside[index])
        fails = enclosed > limit * each.expected if each.with_height else bool(enclosed) or not each.voids
        doubt = "It reaches the outside, so it may be a coast or the project's edge; --area would tell."
        if not each.with_height:
            odd = ": its values are fills or beyond any height, perhaps in another unit" * bool(each.untagged)
            message = f"It has no height at all{odd}. {'Deliver it again.' if fails else doubt}"
            yield finding("empty", name, message, delivery.centre(number), 1.0, fails=fails)
            continue
        candidates = [index for index in own[number] if not (fails and outside[index])] or own[number]
        sizes = Counter[int]()
        for index in candidates:
            sizes[bodies[index]] += parts[index][1].cells
        body, cells = sizes.most_common(1)[0]
        part = max((parts[index][1] for index in candidates if bodies[index] == body), key=lambda part: part.cells)
        message = (
            f"{each.voids / each.expected:.1%} of it has no height, where {100 * limit:g}% is allowed. The largest "
            f"void is {area_in_words(cells * cell)}. {'Fill the voids.' if fails else doubt}"
        )
        yield finding(
            "void",
            name,
            message,
            delivery.position(number, part.row, part.column),
            each.voids / each.expected,
            fails=fails,
        )


def _follow(parts: Sequence[tuple[int, VoidPart]], delivery: Delivery, ordered: Any | None) -> tuple[Array, ...]:
    """For each part: whether it reaches the outside, and the labels of its void within its tile and across tiles."""
    owners, lines, reaches = [], [], []
    for number, indices in itertools.groupby(range(len(parts)), lambda index: parts[index][0]):
        spans = [(index, span) for index in indices for span in parts[index][1].spans]
        if spans:
            ends = np.array([span for _, span in spans], float)[:, [2, 0, 3, 1]].reshape(-1, 2, 2)
            lines += moved_between(shapely.linestrings(ends), delivery.tile(number).grid, delivery.frame).tolist()
            owners += [index for index, _ in spans]
            # Where tiles overlap, their rims lie that far apart.
            window = delivery.tile(number).grid.window
            depths = [
                min(delivery.box_of(other, number).clipped(window).shape) for other in delivery.neighbours(number)
            ]
            reaches += [0.6 + min(max(depths, default=0), min(window.shape) / 4)] * len(spans)
    rims, owner, tile_of = np.array(lines, object), np.array(owners, int), np.array([number for number, _ in parts])
    first, second = owner[shapely.STRtree(rims).query(rims, "dwithin", reaches)] if lines else (owner, owner)
    same_tile = tile_of[first] == tile_of[second]
    bodies = connected(len(parts), first[same_tile], second[same_tile])
    if ordered is None:
        return np.zeros(len(parts), bool), bodies, bodies
    shapely.prepare(edge := ordered.boundary)
    leaving = np.array([part.leaves_area for _, part in parts], bool)
    leaving[owner[shapely.dwithin(edge, rims, 0.6)]] = True
    seas = connected(len(parts), first, second)
    return np.isin(seas, seas[leaving]), bodies, seas
