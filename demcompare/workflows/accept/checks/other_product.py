"""What the tiles of a terrain model and of its surface model tell of each other's missing ones."""

import posixpath
import re
from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.workflows.accept.delivery import moved_between
from demcompare.workflows.accept.plugin import Inspection

_LEAST_SHARE = 0.1
"""Of a tile. Models with other cells end a little apart."""
_WHOLE_TILES, _SAME_SIZE = 0.75, 1.4
"""The quantile of their areas, since those on the rim may be cut short; and a ratio that leaves room for a collar."""
_WORD_OR_NUMBER = re.compile(r"(\d+|[^\W\d_]+)")


def _other_footprints(inspection: Inspection) -> dict[int, Any]:
    """Those of the other product's readable tiles, on this one's frame."""
    assert inspection.other_product is not None
    numbers, other = list(inspection.other_product.tiles), inspection.other_product.delivery
    outlines = moved_between(other.footprints[numbers], other.frame, inspection.delivery.frame)
    return dict(zip(numbers, shapely.set_precision(outlines, 1 / 1024), strict=True))


def only_in_the_other(inspection: Inspection) -> dict[int, Any]:
    """By the other product's tiles: where it has heights and this one has no file. An area or index overrules that."""
    if inspection.other_product is None or inspection.expected.ordered is not None:
        return {}
    other, footprints, lacking = inspection.other_product, inspection.delivery.footprints, {}
    delivered = shapely.STRtree(footprints)
    for number, outline in inspection.derived(_other_footprints).items():
        bare = outline.difference(shapely.union_all(footprints[delivered.query(outline)]))
        void_share = 1 - other.tiles[number].with_height / other.delivery.tile(number).grid.cells
        if bare.area > (void_share + _LEAST_SHARE) * outline.area:
            lacking[number] = bare
    return lacking


def of_one_size(tiles: Array, sheets: Array) -> bool:
    if not (len(tiles) and len(sheets)):
        return False
    small, large = sorted(np.quantile(shapely.area(outlines), _WHOLE_TILES) for outlines in (tiles, sheets))
    return bool(large < _SAME_SIZE * small)


def _twins(inspection: Inspection) -> tuple[str, str] | None:
    """The names of one sheet in the other product and in this, if they are cut alike."""
    assert inspection.other_product is not None
    delivery, others = inspection.delivery, inspection.derived(_other_footprints)
    own, theirs = delivery.footprints[delivery.placed], np.array([*others.values()])
    pairs = shapely.STRtree(own).query(shapely.centroid(theirs), "within").T
    if not (len(pairs) and of_one_size(own, theirs)):
        return None
    name = delivery.files[delivery.placed[pairs[0, 1]]].name.removeprefix(inspection.folder)
    return inspection.other_product.delivery.files[[*others][pairs[0, 0]]].name, name


def name_after(inspection: Inspection, number: int) -> str | None:
    """What this product would call the sheet of that tile of the other, as DSM_07.tif is to DTM_07.tif."""
    assert inspection.other_product is not None
    name = inspection.other_product.delivery.files[number].name
    if (twins := inspection.derived(_twins)) is None or twins[0] == twins[1]:
        return None if twins is None else name
    wanted, theirs, own = (_WORD_OR_NUMBER.split(posixpath.basename(path)) for path in (name, *twins))
    if not len(wanted) == len(theirs) == len(own):
        return None
    parts = list(zip(wanted, theirs, own, strict=True))
    if any(part != their_part != own_part for part, their_part, own_part in parts):
        return None
    return "".join(own_part if part == their_part else part for part, their_part, own_part in parts)
