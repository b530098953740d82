"""Which tiles of a delivery go back, and why."""

from __future__ import annotations

import contextlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import shapely

from demcompare.align.layers import OpenedLayer
from demcompare.assessment.warnings import low_coverage
from demcompare.engine import clusters
from demcompare.engine.clusters import USUAL_WORKING_BYTES
from demcompare.engine.saved_work import SavedWork, kept_work
from demcompare.errors import InputError, concerning, without_secrets
from demcompare.inputs.aligned import Layers
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.models import boxes_of, is_catalogue, open_model
from demcompare.inputs.settings import describe_settings, identity
from demcompare.inputs.warnings import about_voids
from demcompare.io import store
from demcompare.io.manifest import METRICS
from demcompare.io.output import places
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import OpenedFiles, Workflow, execute, public
from demcompare.options.fields import chosen, flags_of
from demcompare.options.flag import flag_name
from demcompare.options.groups import Alignment, PathText, PointColumns, Significance
from demcompare.records import Notice
from demcompare.results.dry_run import DryRun
from demcompare.results.folder import recover
from demcompare.steps import Cost, Run, Step
from demcompare.workflows.accept import (
    closeups,
    report,  # noqa: F401 - registers the result's report
)
from demcompare.workflows.accept.accuracy import Accuracy
from demcompare.workflows.accept.checks import all_checks, finding_kinds, refuse_unknown
from demcompare.workflows.accept.checks.files import read_checksum_lists
from demcompare.workflows.accept.checks.headers import place_tiles
from demcompare.workflows.accept.checks.missing import completeness, stem_of
from demcompare.workflows.accept.checks.voids import coverage_of
from demcompare.workflows.accept.checks.water import ordered_tiles
from demcompare.workflows.accept.contract import Contract
from demcompare.workflows.accept.delivery import Delivery, list_files
from demcompare.workflows.accept.expected import Expected
from demcompare.workflows.accept.findings import MOST_LISTED, Finding, in_order, some_of
from demcompare.workflows.accept.inspector import INSPECTING, Inspector
from demcompare.workflows.accept.layers import draw_relief, draw_tiles, layers_of
from demcompare.workflows.accept.options import AcceptOptions, Limits
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.result import FILES, AppliedLimits, Changes, DeliveryAcceptance, TileCounts

if TYPE_CHECKING:
    from demcompare.workflows.accept.against_reference import ComparingDelivery

KEPT_WORK = "inspection.sqlite"
_REFUSED_WITHOUT_ERRORS = ("classes", "by", "slope_edges", "quantiles", "map_cell", "include", "exclude")
_NOT_OF_THE_KEPT_WORK = ("delivery", "previous", "exact", "report", "area", "tile_index", "water")
"""The tiles have versions of their own, and the areas are stamped by their outlines."""
_ONLY_JUDGING = (*flags_of(Limits), "require", "standard", "sigma_spec")
"""Saved work does not depend on these. A measure that needs a limit has it among its own parameters."""


@public(AcceptOptions)
def accept(options: AcceptOptions) -> DeliveryAcceptance | DryRun:
    """Accept or reject a delivery of tiles, from every cell, with or without a reference.

    A fault of the delivery is a finding, and raises nothing. Nothing is corrected or trimmed.

    Returns
    -------
    DeliveryAcceptance
        See `accepted`, `untested`, `redeliver` and `findings`. It is also saved if `output` is given.

    Examples
    --------
    >>> result = demcompare.accept("tiles/", tile_index="index.gpkg", output="first")
    >>> result.accepted, result.redeliver
    >>> demcompare.accept("tiles/", tile_index="index.gpkg", previous="first").since_previous.mended
    """
    with contextlib.closing(Accepting(options)) as workflow:
        return execute(workflow)


class Accepting(Workflow[DeliveryAcceptance]):
    """The workflow of `accept`. It holds the earlier run's work open until it is closed."""

    options: AcceptOptions
    result_type: type[DeliveryAcceptance] = DeliveryAcceptance

    def __init__(self, options: AcceptOptions) -> None:
        super().__init__(INSPECTING, options)
        self._fetched = contextlib.ExitStack()
        self._previous = None if options.previous is None else _previous(options.previous)
        self.fields: dict[str, Any] = {}
        """Further fields of the result, if `result_type` is another."""
        self._check_options()
        self._inspection, reference = self._open()
        self._accuracy = accuracy = Accuracy(options, self._inspection, reference)
        self.judging, self._identity = _ONLY_JUDGING, self._identity_beyond_the_tiles(reference)
        self._earlier = self._earlier_work()
        self._inspector = Inspector(self._inspection, accuracy.stack, self._earlier)
        self.steps = [Step("inspecting", self._inspect, self._inspector.planned, self._cost)]
        self.writes = [*FILES, KEPT_WORK]
        if accuracy.comparing:
            self._plan_the_comparison(accuracy.comparing)
        for step in accuracy.at_points.steps if accuracy.at_points else ():
            passes = [
                planned.model_copy(update={"cells": max(planned.cells, 1), "whole": False}) for planned in step.passes
            ]
            self.steps.append(Step(step.doing, accuracy.assess_points, passes))
        self.urgent += accuracy.notices
        for evidence in filter(None, (accuracy.comparing, accuracy.at_points)):
            self.urgent += evidence.urgent
            self.inputs += evidence.opened()
            self.writes += evidence.writes
            self.ignored |= evidence.ignored

    def _check_options(self) -> None:
        options = self.options
        if options.reference is None and options.points is None:
            if about_errors := [name for name in _REFUSED_WITHOUT_ERRORS if name in chosen(options)]:
                raise InputError(
                    f"{flag_name(about_errors[0])} is about errors, and there are none without --reference or "
                    "--points. To say where heights are expected, give --area and --water.",
                    code="bad-option",
                )
            self.lacks("--reference or --points", "sigma_spec", "reference_rmse", "vegetated", "quantile", "exact")
        if options.class_field is not None and options.classes is None and options.points is None:
            message = "--class-field names a field of the class layer. Give that layer with --classes."
            raise InputError(message, code="bad-option")
        if options.reference is None:
            self.lacks("--reference", Alignment, "reference_variable", "tolerance")
        if options.points is None:
            self.lacks("--points", PointColumns, Significance, "points_rmse")

    def _open(self) -> tuple[Inspection, Mosaic | None]:
        """The delivery with what it is held to, and the reference."""
        options, contract = self.options, Contract.of(self.options)
        refuse_unknown("--waive", contract.waived)
        refuse_unknown("--fail", contract.failing)
        self.urgent += contract.notices
        listed = options.reference is not None and is_catalogue(options.reference.data)
        reference = None if options.reference is None or listed else open_model(options.reference)
        source = replace(options.delivery, verifying=True)
        with concerning(source.role):
            name, files = list_files(source, self.urgent)
            delivery = Delivery.of(name, files, place_tiles(files, source), source)
        if options.reference is not None and listed:
            boxes = boxes_of(delivery.mosaic(delivery.placed)) if delivery.placed else None
            reference = open_model(options.reference, boxes)
        expected = Expected.open(options, delivery)
        self.urgent += expected.notices
        absent = read_checksum_lists(delivery, self.urgent)
        # A list may be that of a whole country, so an area or index has the last word.
        delivery = delivery.with_absent(absent) if absent and expected.ordered is None else delivery
        self.inputs = [OpenedFiles([*dict.fromkeys(file.location.path for file in delivery.files), *expected.paths])]
        return Inspection(delivery, expected, contract), reference

    def _identity_beyond_the_tiles(self, reference: Mosaic | None) -> str:
        options, accuracy, expected = self.options, self._accuracy, self._inspection.expected
        evidence = accuracy.comparing or accuracy.at_points
        layers = evidence.delivered.layers if evidence else Layers()
        # The area and the water stand last among the masks.
        included = layers.included[: len(cast(Any, options.include))]
        excluded = layers.excluded[: len(cast(Any, options.exclude))]
        sources: list[Mosaic | OpenedLayer | None] = [reference, *layers.named.values(), *included, *excluded]
        for compared in (accuracy.comparing, accuracy.at_points):
            sources += compared.delivered.shift_grids if compared else []
        stamps, frame = [source.stamp() for source in sources if source], self._inspection.delivery.frame
        stamps += [shapes.stamp(frame) if shapes else "" for shapes in (expected.area, expected.index, expected.water)]
        return identity(options, stamps, (*_ONLY_JUDGING, *_NOT_OF_THE_KEPT_WORK))

    def _earlier_work(self) -> SavedWork | None:
        """Opens the saved work of `--previous`, if it was done with the same other inputs and settings."""
        if self.options.previous is None:
            return None
        folder, cause = _folder_of(self.options.previous), f"it has no {KEPT_WORK}"
        if path := self._fetched.enter_context(places.local_copy(places.joined(folder, KEPT_WORK))):
            if (work := SavedWork(path, writable=False)).has_label(self._identity):
                return work
            work.close()
            cause = "its settings, its other inputs or its release of demcompare differ, or it is damaged"
        message = f"Every tile was read again, since the work in {without_secrets(folder)} cannot be used: {cause}."
        self.urgent.append(Notice(code="previous-discarded", message=message))
        return None

    def close(self) -> None:
        if self._earlier:
            self._earlier.close()
        self._fetched.close()

    def _plan_the_comparison(self, comparing: ComparingDelivery) -> None:
        if self._earlier:
            comparing.options = replace(comparing.options, exact=bool(self.options.exact))
        comparing.measure()
        first, *further = (planned for step in comparing.steps for planned in step.passes)
        if self._earlier:
            # A changed tile reaches about nine times its own area of squares.
            share = min(9 * len(self._inspector.contents.changed) / len(self._inspection.delivery.placed), 1)
            first = first.model_copy(update={"cells": max(round(share * first.cells), 1), "whole": share == 1})

        def compare(run: Run) -> None:
            self._accuracy.compare(run, self._store, self._earlier, self._inspector)

        cost = None if self._earlier else comparing.steps[0].cost
        self.steps.append(Step("comparing", compare, [first, *further], cost))

    def _cost(self) -> Cost:
        delivery, to_read = self._inspection.delivery, self._inspector.to_read
        cells = {number: delivery.tile(number).grid.cells for number in to_read}
        return Cost(
            grid=delivery.frame,
            cells=sum(cells.values()),
            blocks=len(delivery.files),
            blocks_with_data=len(to_read),
            tasks=self._inspector.planned_tasks(clusters.planned_workers(self.options)),
            tiles=len(to_read),
            bytes_to_read=sum(delivery.files[number].location.size() or 4 * cells[number] for number in to_read),
            working_bytes=USUAL_WORKING_BYTES,
        )

    def _inspect(self, run: Run) -> None:
        self._store = run.closing.enter_context(kept_work(run.engine.resumption, run.folder, KEPT_WORK))
        self._store.label(self._identity)
        self._inspector.run(run.engine, self._store)

    def finish(self, run: Run) -> DeliveryAcceptance:
        options, inspection, accuracy = self.options, self._inspection, self._accuracy
        delivery, contract = inspection.delivery, inspection.contract
        run.engine.progress.note("judging the tiles")
        # This comes before any finding, since it gives the files that have no header their places.
        gaps, inspection.errors = inspection.derived(completeness).gaps, accuracy.by_tile
        findings = _findings_of(inspection)
        has_faults = any(finding.severity == "fail" and finding.code != "rule" for finding in findings)
        if accuracy.nothing_compared and not has_faults:
            raise accuracy.nothing_compared
        coverage = coverage_of(inspection)
        outcomes = accuracy.judge_rules(inspection, coverage, has_points=options.points is not None)
        findings = in_order(findings, finding_kinds())
        failures = [finding for finding in findings if finding.severity == "fail"]
        failing = sorted({finding.tile for finding in failures if finding.tile is not None})
        present = {file.name for file in delivery.files if not file.absent}
        changes = _since(self._previous, delivery, failing) if self._previous else None
        if changes and changes.withdrawn:
            message = f"Sent back, and now absent with nothing in their place: {some_of(changes.withdrawn)}."
            inspection.notices.append(Notice(code="tiles-withdrawn", message=message))
        counts = Counter((finding.severity, finding.code) for finding in findings)
        tested = {"accuracy": accuracy.was_tested(inspection), "completeness": inspection.expected.ordered is not None}
        result = self.result_type(
            **self.fields,
            settings=describe_settings(options),
            warnings=[*_about_the_tiles(inspection), *low_coverage(coverage), *accuracy.notices, *inspection.notices],
            requirements=outcomes,
            accepted=not failures and all(outcome.passed for outcome in outcomes),
            delivery=delivery.name,
            grid=describe_grid(delivery.frame),
            coverage=coverage,
            untested=[name for name, was_tested in tested.items() if not was_tested],
            limits=AppliedLimits(
                standard=contract.title,
                max_void=contract.max_void,
                max_spike=contract.spike_limit(delivery.frame),
                tolerance=contract.tolerance,
                surface=contract.surface,
                waived=list(contract.waived),
                failing=list(contract.failing),
            ),
            tiles=TileCounts(
                total=len(present),
                rejected=len(present.intersection(failing)),
                missing=len(delivery.files) - len(present) + sum(gap.tiles for gap in gaps),
                read=self._inspector.tiles_read,
                with_errors=len(accuracy.by_tile),
            ),
            redeliver=failing,
            finding_counts={
                severity: {code: counts[severity, code] for code in finding_kinds() if counts[severity, code]}
                for severity in ("fail", "note")
            },
            findings=findings[:MOST_LISTED],
            reference=accuracy.reference,
            checkpoints=accuracy.checkpoints,
            since_previous=changes,
        )
        has_evidence = options.reference is not None or options.points is not None
        result._held.tables = layers_of(inspection, findings, with_errors=has_evidence)
        if options.report:
            run.engine.progress.note("reading the close-ups")
            draw_tiles(result._held.tables, result._drawing)
            draw_relief(inspection, result._drawing)
            closeups.gather(findings, inspection, accuracy.stack, run.engine, result._drawing)
        return result


def _findings_of(inspection: Inspection) -> list[Finding]:
    findings, kinds = [finding for check in all_checks() for finding in check.judge(inspection)], finding_kinds()
    present = {(finding.tile, finding.code) for finding in findings}
    return [
        finding
        for finding in findings
        if not any((finding.tile, cause) in present for cause in kinds[finding.code].hidden_by)
    ]


def _about_the_tiles(inspection: Inspection) -> list[Notice]:
    delivery, tiles, notices = inspection.delivery, inspection.tiles, []
    if tiles:
        mosaic = delivery.mosaic(list(tiles))
        notices += [*mosaic.notices, *about_voids(mosaic, sum(tile.untagged for tile in tiles.values()))]
        if not delivery.frame.crs:
            message = (
                "No tile has a CRS, so cell sizes were taken as metres. If the contract names one, that is a fault; "
                "give it with --dem-crs."
            )
            notices.append(Notice(code="no-crs", message=message))
    outside = sorted(tiles.keys() - inspection.derived(ordered_tiles))
    on_land = [number for number in outside if not inspection.expected.is_water(delivery.footprints[number])]
    if unwanted := [delivery.files[number].name for number in on_land]:
        message = f"Outside the expected area, and so hardly inspected: {some_of(unwanted)}."
        notices.append(Notice(code="tiles-not-expected", message=message))
    return notices


def _since(previous: DeliveryAcceptance, delivery: Delivery, failing: Sequence[str]) -> Changes:
    """What changed since the previous delivery. A missing tile had the index's name, and now has its file's."""
    present, before = {file.name for file in delivery.files}, set(previous.redeliver)
    by_stem = {stem_of(name): name for name in (*failing, *sorted(present))}
    was = {name if name in present or name in failing else by_stem.get(stem_of(name), name) for name in before}
    # A tile that was only taken out is not mended. One that came under another name has a tile in its place.
    places = {finding.tile: finding.place for finding in previous.findings if finding.place}
    delivered = shapely.STRtree(delivery.footprints)

    def is_replaced(name: str) -> bool:
        if name not in places:
            return False
        spot = shapely.Point(delivery.frame.transform.invert(*places[name])).buffer(0.1)
        return bool(shapely.union_all(delivery.footprints[delivered.query(spot)]).covers(spot))

    gone = {name for name in was - present - set(failing) if not is_replaced(name)}
    return Changes(
        mended=sorted(was - set(failing) - gone),
        still_failing=sorted((was & set(failing)) | gone),
        newly_failing=sorted(set(failing) - was),
        withdrawn=sorted(gone),
    )


def _folder_of(given: PathText) -> str:
    return places.folder_and_file(given, METRICS)[0]


def _previous(given: PathText) -> DeliveryAcceptance:
    recover(folder := _folder_of(given))
    try:
        stored = store.read(places.joined(folder, METRICS))
        return DeliveryAcceptance.model_validate(json.loads(stored.decode("utf-8-sig")))
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"--previous {given} holds no result of accept. Give the folder that an earlier run wrote with -o."
        ) from error
