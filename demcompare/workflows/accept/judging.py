"""From what was measured of each tile to findings."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import shapely

from demcompare.assessment.result import Assessment
from demcompare.assessment.rules import Outcome
from demcompare.geo import ground
from demcompare.records import Notice
from demcompare.stats.statistics import Statistics
from demcompare.workflows.accept.checksums import OF_ZIP
from demcompare.workflows.accept.contract import CHECKPOINTS, REFERENCE
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.edges import LEAST_STEPS
from demcompare.workflows.accept.findings import Finding, counted, finding, some_of
from demcompare.workflows.accept.measures import EdgeMeasures, TileMeasures
from demcompare.workflows.accept.missing import stem_of
from demcompare.workflows.accept.planning import PlannedAcceptance, Preparation
from demcompare.workflows.accept.result import Changes, DeliveryAcceptance
from demcompare.workflows.accept.seams import Blame, Edge, seam_findings, tested_edges
from demcompare.workflows.accept.state import Store
from demcompare.workflows.accept.tile_errors import offset_findings, offset_limits

_LEAST_CONSTANT, _MOST_DIFFERING = 30, 0.01
_COARSE_STEP, _WATER_RANGE = 0.1, 0.1


def file_findings(planned: PlannedAcceptance, tiles: Mapping[int, TileMeasures]) -> Iterator[Finding]:
    """About files and their headers."""
    delivery = planned.delivery
    numbers = {file.name: number for number, file in enumerate(delivery.files)}
    for number, file in enumerate(delivery.files):
        measures = tiles.get(number, TileMeasures())
        wrong = [
            f"Its {kind.removeprefix(OF_ZIP).upper()} checksum is not the one in {listed.source}, so it has changed or "
            "was damaged on the way."
            for kind, listed in planned.checksums.get(number, ())
            if measures.digests.get(kind, listed.digest) != listed.digest
        ]
        if file.absent:
            yield finding(
                "missing-tile",
                file.name,
                "A list of the tiles names it, but it did not come. Deliver it.",
                delivery.centre(number),
            )
        elif cause := file.fault or file.cause(measures.fault) or next(iter(wrong), ""):
            yield finding("unreadable", file.name, f"{cause.rstrip('.')}. Deliver it again.", delivery.centre(number))
    for file, message, fails in delivery.header_faults:
        yield finding("header", file.name, message, delivery.centre(numbers[file.name]), fails=fails)


def height_findings(
    planned: PlannedAcceptance,
    tiles: Mapping[int, TileMeasures],
    edges: Mapping[tuple[int, int], EdgeMeasures],
    notices: list[Notice],
) -> Iterator[Finding]:
    """About the heights of the readable tiles."""
    delivery, contract = planned.delivery, planned.contract
    constant = {
        number for number, each in tiles.items() if each.with_height >= _LEAST_CONSTANT and each.lowest == each.highest
    }
    # A tile that is all water has no expected cell, but must still join its neighbours.
    ordered = {number: each for number, each in tiles.items() if each.expected or each.water}
    tested = tested_edges(edges, ordered)
    sizes = np.array([each.with_height if (each := tiles.get(number)) else 0 for number in range(len(delivery.files))])
    blame = Blame.assign(tested, sizes, constant)
    notices += _untested_seams(delivery, tiles, blame)
    seams = list(seam_findings(blame, delivery, constant))
    yield from seams
    yield from _constant(delivery, tiles, constant, blame)
    yield from _duplicates(delivery, tested)
    # These would only say again that the unit is wrong.
    in_other_unit = {each.tile for each in seams if each.code == "unit"}
    steps = sorted(each.step for each in tiles.values() if each.step is not None)
    usual = steps[(len(steps) - 1) // 2] if steps else 0.0
    for number, each in tiles.items():
        if (name := delivery.files[number].name) in in_other_unit:
            continue
        if each.step and each.step >= max(_COARSE_STEP, 9.999 * usual):
            finer = f"{usual:.3g} m" if usual else "1 cm or less"
            message = (
                f"Its heights are in steps of {each.step:.3g} m, and those of most tiles in steps of {finer}. Export "
                "it again at full precision."
            )
            yield finding("rounded", name, message, delivery.centre(number), each.step)
        unlisted = f" It has {each.spike_count:,} spikes, of which the {len(each.spikes):,} largest are listed."
        for row, column, size in each.spikes:
            message = f"One cell lies {abs(size):.1f} m {'above' if size > 0 else 'below'} all its neighbours."
            message += (
                " In a surface model that may be real." if contract.surface else " A terrain model has none such."
            )
            message += unlisted * (each.spike_count > len(each.spikes))
            yield finding(
                "spike", name, message, delivery.position(number, row, column), size, fails=not contract.surface
            )
        for polygon, spread, row, column in each.water:
            if spread > _WATER_RANGE + 1e-3:
                river = planned.expected.is_river(polygon)
                message = (
                    f"A body of water is not flat: its heights range over {spread:.2f} m, where {_WATER_RANGE:g} m is "
                    "allowed. "
                )
                message += "It is long and narrow, or marked as a river, so it may slope." if river else "Flatten it."
                yield finding("water", name, message, delivery.position(number, row, column), spread, fails=not river)


def _duplicates(delivery: Delivery, edges: Sequence[Edge]) -> Iterator[Finding]:
    """Two files for one sheet that differ. A median would not show a part that differs."""
    for edge in edges:
        pair = edge.own, edge.other
        if edge.found.differing > _MOST_DIFFERING and delivery.footprints[edge.own].equals(
            delivery.footprints[edge.other]
        ):
            for one, other in (pair, pair[::-1]):
                message = (
                    f"{delivery.files[other].name} covers the same cells, and they differ in about "
                    f"{edge.found.differing:.0%} of them. Deliver one of the two."
                )
                yield finding("seam", delivery.files[one].name, message, delivery.centre(one), edge.found.size)


def _untested_seams(delivery: Delivery, tiles: Mapping[int, TileMeasures], blame: Blame) -> list[Notice]:
    with_height = {number for number, each in tiles.items() if each.with_height}
    alone = [
        delivery.files[number].name
        for number in sorted(with_height - blame.edges_of.keys())
        if delivery.files[number].lattice is not None and with_height.intersection(delivery.neighbours(number))
    ]
    message = (
        f"No seam could be tested for {counted(len(alone), 'tile')} with neighbours, since under {LEAST_STEPS} cells "
        f"of each edge have heights: {some_of(alone)}. Without a reference, a wrong height there is not seen."
    )
    return [Notice(code="seams-untested", message=message)] if alone else []


def _constant(
    delivery: Delivery, tiles: Mapping[int, TileMeasures], constant: Collection[int], blame: Blame
) -> Iterator[Finding]:
    with_relief = {blame.groups[number] for number in blame.edges_of if number not in constant} if constant else set()
    any_relief = any(each.lowest != each.highest for each in tiles.values())
    for number in sorted(constant):
        each = tiles[number]
        if blame.edges_of.get(number):
            harmless = number not in blame.blamed and blame.groups[number] in with_relief
            why = "It joins its neighbours, as sea does."
        else:
            harmless, why = (
                any_relief and 2 * each.with_height < each.expected,
                "Most of it is void, so that may be a shore.",
            )
        message = (
            f"It has one height throughout, {each.lowest:.2f} m. {why if harmless else 'Deliver its real heights.'}"
        )
        yield finding(
            "constant", delivery.files[number].name, message, delivery.centre(number), each.lowest, fails=not harmless
        )


def offsets(preparation: Preparation, tiles: Mapping[int, TileMeasures], store: Store) -> Iterator[Finding]:
    if preparation.comparison is None:
        return
    planned, inspector, grid = preparation.planned, preparation.inspector, preparation.comparison.pair.scene.grid
    patches = {number: each.patches for number, each in tiles.items() if each.patches}
    centre, limit = offset_limits(list(patches.values()), planned.contract.tolerance)
    for number, each in patches.items():
        if max(each.highest - centre, centre - each.lowest) > limit:
            yield from offset_findings(
                planned.delivery.files[number].name,
                inspector.patches_of(number, store),
                grid.cut(inspector.on_grid[number]),
                planned.delivery.frame,
                centre,
                limit,
                fails=planned.contract.tolerance is not None,
            )


def coverage_of(delivery: Delivery, tiles: Mapping[int, TileMeasures], uncovered: float) -> float | None:
    with_height = expected = 0.0
    for number, each in tiles.items():
        cell = (
            1.0
            if delivery.files[number].lattice == 0
            else delivery.footprints[number].area / delivery.tile(number).grid.cells
        )
        with_height, expected = with_height + cell * each.first_with_height, expected + cell * each.first_expected
    if not tiles:
        return 0.0
    return min(with_height / (expected + uncovered), 1.0) if expected + uncovered else None


def judge_rules(
    planned: PlannedAcceptance,
    coverage: float | None,
    errors: Mapping[int, Statistics],
    evidence: Mapping[str, Assessment | None],
) -> tuple[list[Outcome], list[Finding]]:
    delivery, contract, outcomes, found = planned.delivery, planned.contract, [], []
    judged = {name: iter(result.requirements) for name, result in evidence.items() if result}
    no_errors = "No error could be measured."
    for clause in contract.clauses:
        rule = clause.rule
        if rule.every_tile:
            by_tile = {number: rule.judge_statistics(each) for number, each in sorted(errors.items())}
            outcome = rule.judge_every("tile", {delivery.files[number].name: each for number, each in by_tile.items()})
            if "rule" in contract.waived and outcome.failing:
                outcome = outcome.model_copy(update={"passed": True, "note": f"{outcome.note} That is waived."})
            for number, each in by_tile.items():
                if not each.passed:
                    value = "undefined" if each.value is None else f"{each.value:.4g}"
                    message = (
                        f"It fails the rule {clause.text}: its {rule.figure} is {value}, from "
                        f"{counted(errors[number].n, 'error')}. {each.note}"
                    )
                    found.append(
                        finding(
                            "rule", delivery.files[number].name, message.strip(), delivery.centre(number), each.value
                        )
                    )
        elif clause.evidence:
            outcome = next(
                judged.get(clause.evidence, iter(())), Outcome(rule="", value=None, passed=False, note=no_errors)
            )
        elif rule.figure == "coverage":
            outcome = rule.judge(coverage)
        else:
            outcome = rule.judge(round(max(ground.central_cell_size(delivery.frame)), 6) if delivery.placed else None)
        outcomes.append(outcome.model_copy(update={"rule": clause.text}))
    if standard := contract.standard:
        result = evidence[REFERENCE if planned.options.points is None else CHECKPOINTS]
        outcomes.append(
            standard.judge(result.standards)
            if result
            else Outcome(rule=standard.name, value=None, passed=False, note=no_errors)
        )
    return outcomes, found


def since(previous: DeliveryAcceptance, delivery: Delivery, failing: Sequence[str]) -> Changes:
    """A missing tile had the index's name, and has its file's once it is delivered."""
    present, before = {file.name for file in delivery.files}, set(previous.redeliver)
    by_stem = {stem_of(name): name for name in (*failing, *sorted(present))}
    was = {name if name in present or name in failing else by_stem.get(stem_of(name), name) for name in before}
    # A tile that was only taken out is not mended. One that came under another name has a tile in its place.
    places = {each.tile: (each.x, each.y) for each in previous.findings if each.x is not None}
    delivered = shapely.STRtree(delivery.footprints)

    def is_replaced(name: str) -> bool:
        x, y = places.get(name, (None, None))
        if x is None or y is None:
            return False
        spot = shapely.Point(delivery.frame.transform.invert(x, y)).buffer(0.1)
        return bool(shapely.union_all(delivery.footprints[delivered.query(spot)]).covers(spot))

    gone = {name for name in was - present - set(failing) if not is_replaced(name)}
    return Changes(
        mended=sorted(was - set(failing) - gone),
        still_failing=sorted((was & set(failing)) | gone),
        newly_failing=sorted(set(failing) - was),
        withdrawn=sorted(gone),
    )
