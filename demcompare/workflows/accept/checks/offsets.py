"""Patches of about 32 x 32 cells in which a tile is off from the reference."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.geo import crs as crss
from demcompare.geo import ground
from demcompare.geo.window import Window
from demcompare.stats.statistics import NMAD_FACTOR
from demcompare.workflows.accept.cells import ErrorWindow, Patching, row_medians
from demcompare.workflows.accept.findings import Finding, area_in_words
from demcompare.workflows.accept.plugin import Check, ErrorMeasure, FindingKind, Inspection

_TIMES_USUAL, _LEAST_OFFSET = 6, 0.02


class Patches(NamedTuple):
    """The median errors of a tile's patches. Its figures are NaN if no patch has enough errors."""

    median: float = math.nan
    nmad: float = math.nan
    lowest: float = math.nan
    highest: float = math.nan
    edge: float = math.nan
    values: bytes = b""
    """float32, row by row."""


class PatchMedians(ErrorMeasure[tuple[Patching, Window, Array], Patches]):
    def of_window(self, errors: ErrorWindow) -> tuple[Patching, Window, Array]:
        return errors.patching, errors.patches, _patch_medians(errors.dh, *errors.patch_edges)

    def result(self) -> Patches:
        if not self.parts:
            return Patches()
        patching = self.parts[0][0]
        medians = np.full((len(patching.rows) - 1, len(patching.columns) - 1), np.nan, np.float32)
        for _, patches, part in self.parts:
            medians[patches.slices] = part
        if not len(known := medians[~np.isnan(medians)].astype(np.float64)):
            return Patches()
        median = float(np.median(known))
        nmad = NMAD_FACTOR * float(np.median(np.abs(known - median)))
        return Patches(median, nmad, float(known.min()), float(known.max()), patching.edge, medians.tobytes())

    @classmethod
    def for_judging(cls, patches: Patches, parameters: None) -> Patches:
        """The values are loaded again for the few tiles that are off."""
        return patches._replace(values=b"")


def _patch_medians(dh: Array, rows: Array, columns: Array) -> Array:
    """The median error of each patch, or NaN where under a quarter of it is compared."""

    def members(edges: Array) -> Array:
        cells = edges[:-1, None] + np.arange(np.diff(edges).max())
        return np.where(cells < edges[1:, None], cells, edges[-1])

    padded = np.pad(dh.astype(np.float32), (0, 1), constant_values=np.nan)
    down, across = members(rows), members(columns)
    cells = padded[down][:, :, across].transpose(0, 2, 1, 3).reshape(len(down) * len(across), -1)
    enough = 4 * (~np.isnan(cells)).sum(axis=1) >= np.outer(np.diff(rows), np.diff(columns)).ravel()
    return np.where(enough, row_medians(cells), np.nan).reshape(len(down), len(across))


def tiles_with_patches(inspection: Inspection) -> dict[int, Patches]:
    return {number: tile for number, tile in inspection.of(PatchMedians).items() if not math.isnan(tile.median)}


def _judge(inspection: Inspection) -> Iterator[Finding]:
    tiles = tiles_with_patches(inspection)
    centre, limit = _limits(list(tiles.values()), inspection.contract.tolerance)
    for number, patches in tiles.items():
        if max(patches.highest - centre, centre - patches.lowest) > limit:
            yield from _offsets(inspection, number, centre, limit)


def _limits(tiles: Sequence[Patches], tolerance: float | None) -> tuple[float, float]:
    """The centre, and how far from it a patch may be. Without a tolerance, both come from the usual tile."""
    if tolerance is not None or not tiles:
        return 0.0, tolerance or math.inf
    medians = np.array([tile.median for tile in tiles])
    centre = float(np.median(medians))
    spread = max(np.median([tile.nmad for tile in tiles]), NMAD_FACTOR * np.median(np.abs(medians - centre)))
    return centre, max(_TIMES_USUAL * float(spread), _LEAST_OFFSET)


def _offsets(inspection: Inspection, number: int, centre: float, limit: float) -> Iterator[Finding]:
    """Gives a finding for each group of adjoining patches that are off."""
    from scipy import ndimage

    assert inspection.compared is not None
    place, patches = inspection.compared.cut(inspection.on_compared[number]), inspection.load(PatchMedians, number)
    frame, fails = inspection.delivery.frame, inspection.contract.tolerance is not None
    patching = Patching(place.window, patches.edge, 1, 1)
    rows, columns = patching.rows, patching.columns
    medians = np.frombuffer(patches.values, np.float32).reshape(len(rows) - 1, -1).astype(np.float64)
    sizes = np.nan_to_num(np.abs(medians - centre))
    labels, count = ndimage.label(sizes > limit, np.ones((3, 3)))
    areas = np.outer(np.diff(rows), np.diff(columns)) * math.prod(ground.central_cell_size(place))
    for label, (row, column) in enumerate(ndimage.maximum_position(sizes, labels, range(1, count + 1)), 1):
        middle = np.array(columns[column : column + 2].mean()), np.array(rows[row : row + 2].mean())
        x, y = crss.project(*place.transform.apply(*middle), place.crs, frame.crs)
        value, area = float(medians[row, column]), float(areas[labels == label].sum())
        side = "above" if value > 0 else "below"
        message = f"Over {area_in_words(area)} it lies up to {abs(value):.3f} m {side} the reference, "
        if fails:
            whole = (labels == label).sum() >= 0.9 * np.isfinite(medians).sum()
            suspect = "its vertical adjustment and datum" if whole else "the strips there"
            message += f"where {limit:g} m is allowed. Check {suspect}."
        else:
            message += f"which stands out from the usual {centre:+.3f} m. The ground may have changed."
        yield inspection.finding("offset", number, message, value, place=(float(x), float(y)), fails=fails)


_OFFSET = FindingKind("offset", "off from the reference", rank=120, closeup="errors", closeup_cells=200)
CHECK = Check([_OFFSET], _judge, [PatchMedians])
