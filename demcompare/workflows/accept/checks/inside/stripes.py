"""Corduroy and scan lines: one wave, with a sharp peak in the spectrum of patch after patch.

Short waves are sought in the cells themselves, and longer ones in means of 2 x 2 and 4 x 4 cells. Only some patches
are screened, and the others looked at where one stirs. Adjoining patches with one wave form an area, whose wave is then
measured in a larger patch of the cells themselves. The judge joins areas across windows and tiles.

Fields are striped too, but each has its own direction, and furrows are low. So the score grows with the area and,
up to a point, with the amplitude.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo.window import Window
from demcompare.kernels.stripes import cut_patches, find_peaks, halve, label_alike, waves_apart
from demcompare.workflows.accept.cells import CellWindow, nearest_the_middle
from demcompare.workflows.accept.checks.inside.areas import linked, outline_of_blocks
from demcompare.workflows.accept.checks.inside.bearings import Bearings
from demcompare.workflows.accept.checks.rounding import HeightStep
from demcompare.workflows.accept.findings import Finding, area_in_words, score_of
from demcompare.workflows.accept.plugin import CellMeasure, Check, FindingKind, Inspection


class _Scale(NamedTuple):
    factor: int
    """The cells along the side of each mean."""
    shortest: float
    longest: float
    """The periods that are sought, in cells."""
    pitch: int
    """From patch to patch, in means."""
    screened: int
    """One patch in so many, along the rows and down the columns."""
    least_patches: float
    """An area needs the evidence of so many patches that just stir."""
    measured_in: int
    """The edge of the larger patch, in cells."""


_SCALES = _Scale(1, 1.4, 9.5, 32, 3, 3, 128), _Scale(2, 4.4, 19, 16, 3, 5, 128), _Scale(4, 8.8, 40, 16, 2, 3, 192)
_PATCH, _LEAST_PATCH = 32, 14
_STIRS, _AGREES, _SHARP = 4.0, 2.0, 4.0
"""Contrasts: of a patch that starts an area, of one that may be part of it, and of the larger patch."""
_LEAST_AMPLITUDE = 0.017
_MOST_IN_WINDOW = 4
_HIGHEST_HARMONIC = 8
_SAME_WAVE = 0.012
"""In cycles to a cell."""
_WIDEST_GAP = 2.2 * _PATCH
_AMPLITUDE, _CONTRAST = (0.01, 0.1), (3, 30)
"""From what counts for nothing to what counts in full, on a scale of logarithms."""
_LEAST_STRENGTH, _ON_CLEAN_GROUND = 48, 100
"""The strength of stripes that count in full is the side of a square of their area, in cells."""
_LEAST_PERIODS = 5.5
"""Across a square of their area. A few benches of a quarry are no pattern."""
_MOST_TILES = 12
"""The tiles that get a note for one wave."""


class StripedArea(NamedTuple):
    down: float
    right: float
    """The wave's cycles from row to row, and from column to column."""
    contrast: float
    amplitude: float
    row: int
    column: int
    outline: bytes


class Stripes(CellMeasure[list[StripedArea], list[StripedArea]]):
    halo = 1

    def of_window(self, cells: CellWindow) -> list[StripedArea]:
        if min(cells.window.shape) < _PATCH or not cells.extremes[0] < cells.extremes[1]:
            return []
        areas, z, box = list[StripedArea](), cells.padded, Window.of(cells.window.shape).moved(cells.halo, cells.halo)
        for scale in _SCALES:
            if scale.factor > 1:
                means = np.empty((box.height // 2, box.width // 2), np.float32)
                halve(z, box.top, box.left, means)
                z, box = means, Window.of(means.shape)
            if min(box.shape) >= _LEAST_PATCH + 2:
                areas += [area for area in _striped_areas(cells, z, box, scale) if not _repeats(area, areas)]
        return areas

    def result(self) -> list[StripedArea]:
        return [area for part in self.parts for area in part]


def _repeats(area: StripedArea, finer: Sequence[StripedArea]) -> bool:
    """Whether smaller patches have found much of it, and so have drawn it better."""
    same = [shapely.from_wkb(other.outline) for other in finer if waves_apart(*area[:2], *other[:2]) < _SAME_WAVE]
    outline = shapely.from_wkb(area.outline)
    return bool(sum(outline.intersection(other).area for other in same) > 0.4 * outline.area)


def _spectra(z: Array, corners: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    from scipy import fft

    patches, weights = np.empty((len(corners), *shape), np.float32), np.empty(len(corners))
    cut_patches(z, corners, patches, weights)
    return fft.rfft2(patches), weights


def _peaks(spectra: Array, weights: Array, sought: Array) -> Array:
    """For each patch: its wave's two frequencies, contrast and amplitude."""
    peaks = np.zeros((len(spectra), 4))
    find_peaks(spectra, sought, peaks)
    laplacian_gain = 4 - 2 * np.cos(2 * np.pi * peaks[:, :2]).sum(axis=1)
    peaks[:, 3] /= np.maximum(weights * laplacian_gain, 1e-9)
    return peaks


@functools.lru_cache(32)
def _band(shape: tuple[int, int], shortest: float, longest: float) -> Array:
    frequencies = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    return np.asarray((frequencies >= 1 / longest) & (frequencies <= 1 / shortest), np.float32)


def _striped_areas(cells: CellWindow, z: Array, box: Window, scale: _Scale) -> list[StripedArea]:
    """`z` holds the cells or their means, and `box` is the window's place in it."""
    from scipy import ndimage

    shape = min(_PATCH, box.height // 2 * 2 - 2), min(_PATCH, box.width // 2 * 2 - 2)
    tops, lefts = (
        np.linspace(1, size - 1 - edge, math.ceil((size - 2 - edge) / scale.pitch + 0.8)).astype(int)
        for size, edge in zip(box.shape, shape, strict=True)
    )
    places = np.indices((len(tops), len(lefts))).reshape(2, -1).T
    corners = np.column_stack([tops[places[:, 0]], lefts[places[:, 1]]])
    centres = (corners + np.array(shape) // 2) * scale.factor
    peaks = np.zeros((len(places), 4))
    unseen = np.ones(len(places), bool) if cells.expected is None else cells.expected[tuple(centres.T)]
    band = _band(shape, scale.shortest / scale.factor, scale.longest / scale.factor)

    chosen = (places % scale.screened == np.minimum(places[-1] % scale.screened, 1)).all(axis=1)
    while (chosen := chosen & unseen).any():
        peaks[chosen] = _peaks(*_spectra(z, corners[chosen] + (box.top, box.left), shape), band)
        unseen &= ~chosen
        stirred = chosen & (peaks[:, 2] >= _STIRS) & (peaks[:, 3] >= _LEAST_AMPLITUDE)
        chosen = ndimage.maximum_filter(stirred.reshape(len(tops), -1), 3).ravel() if stirred.any() else stirred
    areas = []
    for group in _groups(peaks, len(lefts), scale):
        first, last = corners[group] * scale.factor, (corners[group] + shape) * scale.factor
        centre = centres[group[nearest_the_middle(*centres[group].T)]]
        if (wave := _measured(cells, first.min(axis=0), last.max(axis=0), centre, peaks[group], scale)) is not None:
            outline = _outline(cells.window, centres.reshape(len(tops), -1, 2), places[group])
            row, column = np.add(centre, (cells.window.top, cells.window.left)).tolist()
            down, right, contrast, amplitude = np.round(wave, 4).tolist()
            areas.append(StripedArea(down, right, contrast, amplitude, row, column, shapely.to_wkb(outline)))
    return areas


def _outline(window: Window, centres: Array, places: Array) -> Any:
    """Of the cells that are nearest to these patches, in the tile. `centres` has all patches, by row and column."""
    rows, columns = (
        start + np.concatenate([[0], (middles[1:] + middles[:-1]) // 2, [size]])
        for start, size, middles in zip(window[::2], window.shape, (centres[:, 0, 0], centres[0, :, 1]), strict=True)
    )
    marked = np.zeros(centres.shape[:2], bool)
    marked[*places.T] = True
    return _closed(outline_of_blocks(marked, rows, columns), 0.6 * _PATCH)


def _closed(outline: Any, reach: float) -> Any:
    """Fills the gaps that single patches leave."""
    return outline.buffer(reach, join_style="mitre").buffer(-reach, join_style="mitre")


def _groups(peaks: Array, columns: int, scale: _Scale) -> list[Array]:
    """The numbers of the patches that adjoin and have one wave, for the few strongest such groups."""
    usable = (peaks[:, 2] >= _AGREES) & (peaks[:, 3] >= _LEAST_AMPLITUDE)
    waves, labels = np.where(usable[:, None], peaks[:, :2], np.nan), np.zeros(len(peaks), np.int64)
    label_alike(waves.reshape(-1, columns, 2), 0.5 / _PATCH, labels.reshape(-1, columns))
    evidence = np.bincount(labels[usable], np.log(peaks[usable, 2]))
    groups = []
    for label in np.argsort(-evidence, kind="stable")[:_MOST_IN_WINDOW]:
        if evidence[label] >= min(scale.least_patches, len(peaks)) * math.log(_STIRS):
            group = np.flatnonzero(labels == label)
            # A patch that is mostly outside the stripes has a fraction of their amplitude.
            groups.append(group[peaks[group, 3] >= 0.5 * np.sort(peaks[group, 3])[3 * len(group) // 4]])
    return groups


def _measured(cells: CellWindow, first: Array, last: Array, centre: Array, peaks: Array, scale: _Scale) -> Array | None:
    """The peak of a larger patch between these corners. None if it has none, as when the means made it up."""
    height, width = shape = np.minimum((last - first) // 2 * 2, scale.measured_in)
    corner = np.clip(centre - shape // 2, first, last - shape) + cells.halo
    spectra, weights = _spectra(cells.padded, corner[None], (height, width))

    def peak_at(wave: Array, reach: float) -> Array:
        sought = np.zeros(spectra.shape[1:], np.float32)
        for sign in (1, -1):
            rows = np.abs((np.fft.fftfreq(height) - sign * wave[0] + 0.5) % 1 - 0.5) <= reach + 0.5 / height
            sought[np.ix_(rows, np.abs(np.fft.rfftfreq(width) - sign * wave[1]) <= reach + 0.5 / width)] = 1
        return np.asarray(_peaks(spectra, weights, sought)[0])

    peak = peak_at(peaks[peaks[:, 2].argmax(), :2] / scale.factor, 0.5 / (_PATCH * scale.factor))
    if peak[2] < _SHARP or _in_blocks(cells.padded[corner[0] :, corner[1] :][:height, :width], peak[:2]):
        return None
    # Lines and saw teeth show best in a harmonic.
    for harmonic in range(min(int(math.hypot(*peak[:2]) * _SCALES[-1].longest), _HIGHEST_HARMONIC), 1, -1):
        if (lower := peak_at(peak[:2] / harmonic, 0))[2] >= _SHARP and lower[3] >= 0.5 * peak[3]:
            return lower
    return peak


def _in_blocks(z: Array, wave: Array) -> bool:
    """Whether the wave is that of cells which repeat along the rows or columns: resampling makes it, not a scanner."""
    across = z if abs(wave[0]) > abs(wave[1]) else z.T
    return bool(np.abs(wave).min() < _SAME_WAVE and np.mean(across[1:] == across[:-1]) > 0.45)


def striped_area(inspection: Inspection, number: int, least_amplitude: float = 0) -> Any:
    """Where a tile has stripes so clear that they mislead other checks, in its columns and rows."""
    areas = inspection.of(Stripes)[number]
    clear = [area.outline for area in areas if area.contrast >= _CONTRAST[1] and area.amplitude >= least_amplitude]
    return shapely.union_all(shapely.from_wkb(clear))


class _Placed(NamedTuple):
    number: int
    area: StripedArea
    outline: Any
    """On the frame."""
    weight: float
    """Its cells, times the square of how much they count."""


def _placed(inspection: Inspection) -> Iterator[_Placed]:
    rounding = inspection.of(HeightStep)
    for number, areas in sorted(inspection.of(Stripes).items()):
        for area in areas:
            # Rounding makes saw teeth of an even slope, with an amplitude of a third of its step.
            if not area.amplitude < 0.45 * rounding[number]:
                outline = shapely.from_wkb(area.outline)
                figures = (area.amplitude, _AMPLITUDE), (area.contrast, _CONTRAST)
                counts = math.prod(np.interp(np.log(value), np.log(ends), (0, 1)) for value, ends in figures)
                if counts:
                    yield _Placed(number, area, inspection.delivery.on_frame(number, outline), outline.area * counts**2)


def _patterns(placed: Sequence[_Placed]) -> list[tuple[float, list[_Placed]]]:
    """The areas that adjoin and have one wave, with their strength, the strongest first."""
    outlines, waves = [part.outline for part in placed], np.array([part.area[:2] for part in placed])
    first, second = shapely.STRtree(outlines).query(outlines, "dwithin", _WIDEST_GAP)
    alike = waves_apart(*waves[first].T, *waves[second].T) < _SAME_WAVE
    groups = [[placed[index] for index in group] for group in linked(len(placed), first[alike], second[alike])]
    patterns = [
        (math.sqrt(sum(part.weight for part in group)), group)
        for group in groups
        if sum(part.outline.area * math.hypot(*part.area[:2]) ** 2 for part in group) >= _LEAST_PERIODS**2
    ]
    return sorted((pattern for pattern in patterns if pattern[0] >= _LEAST_STRENGTH), key=lambda pattern: -pattern[0])


class _StripedTile(NamedTuple):
    strength: float
    """Of the whole pattern."""
    main: _Placed
    outline: Any


def _tiles_by_wave(placed: Sequence[_Placed]) -> list[list[_StripedTile]]:
    """Each pattern's part of each tile. Patterns with one wave go together, as forests and towns cut one into many."""
    lists, waves, noted = list[list[_StripedTile]](), np.empty((0, 2)), defaultdict[int, list[Any]](list)
    for strength, group in _patterns(placed):
        by_tile = defaultdict(list)
        for part in sorted(group, key=lambda part: -part.weight):
            by_tile[part.number].append(part)
        wave = next(iter(by_tile.values()))[0].area[:2]
        if not (same := waves_apart(waves[:, 0], waves[:, 1], *wave) < _SAME_WAVE).any():
            lists.append([])
            waves, same = np.vstack([waves, wave]), np.append(same, True)
        for number, parts in by_tile.items():
            outline = _closed(shapely.union_all([part.outline for part in parts]), _PATCH / 4)
            # A weaker wave in the same place is mostly a harmonic.
            if not any(outline.intersection(other).area > outline.area / 2 for other in noted[number]):
                noted[number].append(outline)
                lists[same.argmax()].append(_StripedTile(strength, parts[0], outline))
    return lists


def _judge(inspection: Inspection) -> Iterator[Finding]:
    placed = list(_placed(inspection))
    for tiles in _tiles_by_wave(placed) if placed else ():
        # If they fail, every tile must be named.
        listed = tiles if "stripes" in inspection.contract.failing else tiles[:_MOST_TILES]
        count = len({tile.main.number for tile in tiles})
        others = f" They are in {count:,} tiles" if count > 1 else ""
        if len(listed) < len(tiles):
            others += f"{', and' if others else ' There are more:'} only the {_MOST_TILES} clearest places are listed"
        for tile in listed:
            yield _note(inspection, tile, others and f"{others}.")


def _note(inspection: Inspection, tile: _StripedTile, others: str) -> Finding:
    delivery, (number, area, _, _) = inspection.delivery, tile.main
    bearings = Bearings(delivery.tile(number).grid)
    right, down = area.right / bearings.width, area.down / bearings.height
    extent, period = area_in_words(tile.outline.area * delivery.cell_area()), 1 / math.hypot(right, down)
    message = (
        f"Stripes run at a bearing of {round(bearings.of(down, -right)) % 180}\u00b0 over {extent}, with a period of "
        f"{period:,.1f} m and an amplitude of {area.amplitude:.2f} m.{others} Unless they are furrows, check the "
        "scanner's calibration and the adjustment of the strips."
    )
    place, score = delivery.position(number, area.row, area.column), score_of(tile.strength, _ON_CLEAN_GROUND)
    return inspection.finding(
        "stripes", number, message, area.amplitude, place=place, fails=False, score=score, outline=tile.outline
    )


_STRIPES = FindingKind("stripes", "stripes", rank=107, hidden_by=("unit",), closeup="steps", closeup_cells=128)
CHECK = Check([_STRIPES], _judge, [Stripes])
