"""The parts of the expected area for which nothing was delivered, as tiles."""

import difflib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.io.features.areas import polygons_of
from demcompare.records import Notice
from demcompare.workflows.accept.checks.gaps import narrow_gaps
from demcompare.workflows.accept.checks.joins.blame import wrong_tiles
from demcompare.workflows.accept.checks.other_product import name_after, of_one_size, only_in_the_other
from demcompare.workflows.accept.checks.sea import RIM_SAMPLES, Rims, are_sea, footprint_tree, rim_along
from demcompare.workflows.accept.delivery import NARROW_GAP, Delivery, on_the_map
from demcompare.workflows.accept.expected import Shapes, in_pieces
from demcompare.workflows.accept.findings import Finding, area_in_words, counted
from demcompare.workflows.accept.plugin import Check, FindingKind, Inspection

_MOST_SQUARES = 200_000
_WHOLE_SIDE = 0.9


@dataclass(frozen=True)
class Gap:
    outline: Any
    name: str | None = None
    """The name of its sheet in the index, if it has one."""
    beside: int | None = None
    """The delivered file that should have covered it too. Without one, a whole tile is missing."""
    tiles: int = 1


@dataclass(frozen=True)
class Completeness:
    ordered: Any
    """The ordered area with its water. Without an area or index: the footprints, and the gaps that they enclose."""
    gaps: Sequence[Gap]
    misplaced: Sequence[int]
    """The files that lie elsewhere than the sheet of their name."""
    uncovered: float
    """The expected cells of the frame that no readable tile lies on."""
    sea: Sequence[Gap]
    """The enclosed gaps that are sea. Nothing is expected there."""


def _judge(inspection: Inspection) -> Iterator[Finding]:
    delivery, whole = inspection.delivery, inspection.derived(completeness)
    for number, file in enumerate(delivery.files):
        if file.absent:
            message = "A list of the tiles names it, but it did not come. Deliver it."
            yield inspection.finding("missing-tile", number, message)
    for number in whole.misplaced:
        message = "It lies elsewhere than the sheet of its name in the index. Check its georeference and its name."
        yield inspection.finding("header", number, message, about="misplaced")
    if whole.sea:
        size = area_in_words(sum(gap.outline.area for gap in whole.sea) * delivery.cell_area())
        message = (
            f"No tile came for {counted(len(whole.sea), 'enclosed sheet')} of {size} in all. The tiles around have sea "
            "there, so that was taken to be sea too. --area or --tile-index says what was ordered."
        )
        inspection.notices.append(Notice(code="sea-assumed", message=message))
    for outline in () if inspection.folder else only_in_the_other(inspection).values():
        if not whole.ordered.covers(inner := outline.point_on_surface()):
            area, place = outline.area * delivery.cell_area(), delivery.frame.transform.apply(inner.x, inner.y)
            message = f"No terrain came for {area_in_words(area)} of the surface model. --area says what was ordered."
            yield inspection.finding("missing-tile", None, message, area, place=place, fails=False, outline=outline)
    edge = whole.ordered.boundary if inspection.expected.area is None else None
    shapely.prepare(edge)
    for gap in whole.gaps:
        inner, area = gap.outline.point_on_surface(), gap.outline.area * delivery.cell_area()
        place, size = delivery.frame.transform.apply(inner.x, inner.y), area_in_words(area)
        west, south, east, north = on_the_map(np.array([gap.outline]), delivery.frame)[0].bounds
        where = f"from x {west:.9g} to {east:.9g} and y {south:.9g} to {north:.9g}"
        if gap.beside is None:
            nothing = "No surface model" if inspection.folder else "Nothing"
            message = f"{nothing} was delivered for {size}, {where}. Deliver it."
            yield inspection.finding("missing-tile", gap.name, message, area, place=place, outline=gap.outline)
            continue
        # A tile may be cut to a coast or to the project's edge, which an index does not show.
        doubtful = edge is not None and shapely.dwithin(edge, gap.outline, 0.5) and not _is_a_slit(inspection, gap)
        message = f"It falls short: nothing was delivered for {size} of its sheet, {where}. "
        message += "That may be the project's edge; --area would tell." if doubtful else "Deliver it whole."
        yield inspection.finding(
            "missing-tile", gap.beside, message, area, place=place, fails=not doubtful, outline=gap.outline
        )


def _is_a_slit(inspection: Inspection, gap: Gap) -> bool:
    """Whether heights run up to it along a whole side of its own tile and of another. No project ends so."""
    near = inspection.derived(footprint_tree).query(gap.outline, "dwithin", 0.5).tolist()
    rims = {tile: rim_along(inspection, gap.outline, [tile])[0] for tile in near if tile in inspection.tiles}
    whole = [tile for tile, heights in rims.items() if np.isfinite(heights[:, 0]).sum() >= _WHOLE_SIDE * RIM_SAMPLES]
    return gap.beside in whole and len(whole) > 1


CHECK = Check([FindingKind("missing-tile", "not delivered", rank=20)], _judge, [Rims])


def completeness(inspection: Inspection) -> Completeness:
    """Finds the gaps. It also gives a footprint to each file without a header, if the index or its name places it."""
    delivery, expected, readable = inspection.delivery, inspection.expected, list(inspection.tiles)
    index = expected.index
    # A surface model may be cut otherwise than its terrain. The index then gives only the area.
    if index and inspection.folder and not of_one_size(delivery.footprints[delivery.placed], index.polygons):
        index = None
    names = _index_names(index, delivery) if index else None
    misplaced = _place_by_index(delivery, index, names) if index and names is not None else []
    delivery.guess_places()
    covered = shapely.union_all(delivery.footprints[readable])
    unreadable = shapely.union_all(np.delete(delivery.footprints, readable))
    # Narrow gaps have findings of their own, and must not open a way from a missing tile to the outside.
    told = _closed(shapely.union(covered, unreadable)) if inspection.derived(narrow_gaps) else unreadable
    if (ordered := expected.ordered) is None:
        parts = polygons_of(np.array([shapely.union(covered, told)]))[0]
        ordered = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(parts)))
    of_terrain = only_in_the_other(inspection) if inspection.folder else {}
    ordered = shapely.union_all([ordered, *of_terrain.values()]) if of_terrain else ordered
    bare = shapely.difference(ordered, covered)
    if expected.water is not None and not bare.is_empty:
        water = expected.water.polygons
        bare = shapely.difference(bare, shapely.union_all(water[shapely.STRtree(water).query(bare, "intersects")]))
    bare = _without_slivers(bare)
    missing = bare if told.is_empty else _outside(bare, told)
    gaps: list[Gap] = []
    if index is not None and len(missing):
        gaps = _by_sheets(missing, index.polygons, names, delivery)
        missing = _outside(missing, index.union)
    stems = {stem_of(delivery.files[number].name) for number in misplaced}
    gaps = [gap for gap in gaps if stem_of(gap.name or "") not in stems]
    gaps = [gap for gap in gaps + _by_tiling(missing, delivery) if not _left_by_a_header(gap, delivery)]
    sea: list[Gap] = []
    if gaps and expected.ordered is None:
        outlines = np.array([gap.outline for gap in gaps])
        is_sea = np.array(are_sea(inspection, outlines, inspection.derived(wrong_tiles)))
        tiles, under = [*of_terrain], shapely.STRtree([*of_terrain.values()])
        for number, tile in under.query(shapely.point_on_surface(outlines), "within").T:
            gap, is_sea[number] = gaps[number], False
            gaps[number] = replace(gap, name=name_after(inspection, tiles[tile])) if gap.beside is None else gap
        gaps, sea = ([gaps[number] for number in np.flatnonzero(is_sea == kind)] for kind in (False, True))
    uncovered = float(shapely.area(bare).sum()) - sum(gap.outline.area for gap in sea)
    return Completeness(ordered, gaps, misplaced, max(uncovered, 0.0), sea)


def _closed(cover: Any) -> Any:
    """Fills the narrow gaps between its parts."""
    reach = NARROW_GAP / 2 + 0.25
    return shapely.union(cover, cover.buffer(reach, join_style="mitre").buffer(-reach, join_style="mitre"))


def _left_by_a_header(gap: Gap, delivery: Delivery) -> bool:
    """Whether the tile of its sheet came, but off the grid or with another cell size."""
    return (
        gap.beside is not None
        and delivery.files[gap.beside].tile is not None
        and delivery.files[gap.beside].lattice is None
    )


def _index_names(index: Shapes, delivery: Delivery) -> Array | None:
    """Each polygon's value of the field that best matches the names of the files that lie on them."""
    files, polygons = shapely.STRtree(index.polygons).query(shapely.centroid(delivery.footprints), "within")
    some = slice(None, None, len(files) // 200 + 1)
    stems = [stem_of(delivery.files[number].name) for number in files[some]]

    def score(values: Array) -> float:
        named = [stem_of(str(value)) for value in values[index.features[polygons[some]]]]
        alike = (
            1.0 if a == b else 0.9 if a and a in b else 0.8 * difflib.SequenceMatcher(None, a, b).ratio()
            for a, b in zip(named, stems, strict=True)
        )
        # A field with one value for all, such as the project's name, may well be part of every file's name.
        return (sum(alike) + 0.01) * len(set(map(str, values))) / len(values)

    # A vendor or a date names no tile. Numbers do only if the files have them in their names.
    of_names = (values for values in index.fields.values() if values.dtype.kind in "Oiu")
    distinct = [values for values in of_names if len(set(map(str, values))) > 0.5 * len(values)]
    fitting = [
        values
        for values in distinct
        if score(values) > 0.6 * len(stems)
        or (values.dtype == object and not re.match(r"\d{4}[-/]\d\d[-/]\d\d", str(values[0])))
    ]
    return max(fitting, key=score).astype(object)[index.features] if fitting else None


def stem_of(name: str) -> str:
    """A file's name without folders and extensions, as an index may give it."""
    return re.sub(r"(\.[a-z][a-z0-9]{1,4})+$", "", re.split(r"[/\\]", name)[-1].strip().casefold())


def _place_by_index(delivery: Delivery, index: Shapes, names: Array) -> list[int]:
    """A file with no header lies where the index has its name. Gives those that lie elsewhere, if most do not."""
    sheets = defaultdict[str, list[Any]](list)
    for name, polygon in zip(names, index.polygons, strict=True):
        sheets[stem_of(str(name))].append(polygon)
    named = {number: own for number, file in enumerate(delivery.files) if (own := sheets.get(stem_of(file.name)))}
    misplaced = []
    for number, own in named.items():
        if (outline := delivery.footprints[number]) is None:
            delivery.footprints[number] = own[0]
        elif shapely.area(shapely.intersection(own, outline)).sum() < min(outline.area, shapely.area(own).sum()) / 2:
            misplaced.append(number)
    return misplaced if 2 * len(misplaced) < len(named) else []


def _by_sheets(missing: Array, sheets: Array, names: Array | None, delivery: Delivery | None) -> list[Gap]:
    """Cuts the missing area along the sheets of the expected tiles. With a delivery, names tiles that fall short."""
    pieces = in_pieces(missing).pieces
    meeting, piece = shapely.STRtree(pieces).query(sheets, "intersects")
    common = shapely.intersection(sheets[meeting], pieces[piece])
    solid = shapely.area(common) > 0
    parts = defaultdict[int, list[Any]](list)
    for sheet, part in zip(meeting[solid].tolist(), common[solid], strict=True):
        parts[sheet].append(part)
    centres = shapely.STRtree(shapely.centroid(delivery.footprints) if delivery else [])
    gaps = []
    # An index may list a sheet twice.
    distinct = {shapely.normalize(sheets[sheet]).wkb: sheet for sheet in parts}
    for sheet in sorted(distinct.values()):
        if len(outline := _without_slivers(shapely.union_all(parts[sheet]))):
            beside = min(centres.query(sheets[sheet], "contains").tolist(), default=None)
            name = None if names is None or names[sheet] in (None, "") else str(names[sheet])
            gaps.append(Gap(shapely.multipolygons(outline), name, beside, int(beside is None)))
    return gaps


def _by_tiling(missing: Array, delivery: Delivery) -> list[Gap]:
    """Cuts the missing area along the continued lattice of the delivered tiles."""
    if not len(missing):
        return []
    boxes = shapely.bounds(delivery.footprints[delivery.placed])
    sizes = list(map(tuple, np.round(boxes[:, 2:] - boxes[:, :2]).tolist()))
    size = np.maximum(Counter(sizes).most_common(1)[0][0], 1)
    usual = boxes[(np.array(sizes) == size).all(axis=1), :2] if size.min() > 1 else boxes[:, :2]
    pitch = np.array([_pitch(usual[:, axis], size[axis]) for axis in (0, 1)])
    collar = np.maximum(size - pitch, 0) / 2
    origin = np.array(Counter(map(tuple, (np.round(usual) % pitch).tolist())).most_common(1)[0][0]) + collar
    regular = (np.abs((boxes[:, :2] + collar - origin + 1) % pitch) <= 2).all(axis=1).mean() >= 0.8
    spans = np.floor((shapely.bounds(missing) - np.tile(origin, 2)) / np.tile(pitch, 2)).astype(np.int64)
    vast = np.prod(spans[:, 2:] - spans[:, :2] + 1.0, axis=1) > _MOST_SQUARES
    squares = {
        (column, row)
        for left, top, right, bottom in spans[~vast].tolist()
        for row in range(top, bottom + 1)
        for column in range(left, right + 1)
    }
    corners = origin + pitch * np.reshape(sorted(squares, key=lambda square: square[::-1]), (-1, 2))
    sheets = shapely.box(*corners.T, *(corners + pitch).T)
    whole = [Gap(part, tiles=math.ceil(part.area / pitch.prod())) for part in missing[vast]]
    return whole + _by_sheets(missing[~vast], sheets, None, delivery if regular else None)


def _pitch(starts: Array, size: float) -> float:
    """The usual distance between tiles along an axis. Tiles that overlap lie closer together than they are wide."""
    steps = np.diff(np.unique(np.round(starts)))
    steps = steps[(steps > size / 2) & (steps <= size + NARROW_GAP)]
    return float(Counter(steps.tolist()).most_common(1)[0][0]) if len(steps) else size


def _outside(polygons: Array, cover: Any) -> Array:
    return _without_slivers(shapely.difference(shapely.multipolygons(polygons), cover))


def _without_slivers(geometry: Any) -> Array:
    """The polygons of a geometry, except those that are nowhere a cell wide."""
    parts = polygons_of(np.array([geometry]))[0]
    # A sliver has less area than outline. Shrinking the rest is slow for many vertices, so it is done in pieces.
    wide = shapely.area(parts) > shapely.length(parts) + shapely.get_num_interior_rings(parts)
    doubtful = in_pieces(parts[~wide])
    cores = shapely.buffer(shapely.simplify(doubtful.pieces, 0.01), -0.45, join_style="mitre")
    wide[np.flatnonzero(~wide)[doubtful.values[~shapely.is_empty(cores)].astype(int)]] = True
    return np.asarray(parts[wide])
