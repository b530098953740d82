"""Which tiles of a delivery go back, and why."""

from __future__ import annotations

import contextlib
import datetime
import functools
import itertools
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from demcompare.align.layers import OpenedLayer
from demcompare.assessment.warnings import low_coverage
from demcompare.engine import clusters
from demcompare.engine.clusters import USUAL_WORKING_BYTES
from demcompare.engine.saved_work import SavedWork, kept_work
from demcompare.errors import InputError, encodable, without_secrets
from demcompare.inputs.aligned import Layers
from demcompare.inputs.descriptions import describe_grid
from demcompare.inputs.models import boxes_of, is_catalogue, open_model
from demcompare.inputs.settings import describe_settings, identity
from demcompare.io.output import places
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import OpenedFiles, Workflow, execute, public
from demcompare.options.fields import chosen, flags_of
from demcompare.options.flag import flag_name
from demcompare.options.groups import Alignment, PointColumns, Significance
from demcompare.records import Notice
from demcompare.results.dry_run import DryRun
from demcompare.steps import Cost, Run, Step
from demcompare.workflows.accept import (
    closeups,
    report,  # noqa: F401 - registers the result's report
)
from demcompare.workflows.accept.accuracy import Accuracy
from demcompare.workflows.accept.caveats import about_the_tiles, not_examined
from demcompare.workflows.accept.checks import all_checks, finding_kinds, kind_of, refuse_unknown
from demcompare.workflows.accept.checks.files import Checksums
from demcompare.workflows.accept.checks.missing import completeness
from demcompare.workflows.accept.checks.voids import coverage_of
from demcompare.workflows.accept.contract import Contract
from demcompare.workflows.accept.evidence_versions import EvidenceVersion, evidence_versions
from demcompare.workflows.accept.findings import MOST_LISTED, Finding, in_order
from demcompare.workflows.accept.layers import draw_relief, draw_tiles, layers_of
from demcompare.workflows.accept.options import AcceptOptions, Limits
from demcompare.workflows.accept.plugin import Inspection, SurfaceModel
from demcompare.workflows.accept.previous import ROUND, Previous, RoundNote
from demcompare.workflows.accept.products import open_products, refuse_two_products
from demcompare.workflows.accept.result import FILES, AppliedLimits, DeliveryAcceptance, TileCounts
from demcompare.workflows.accept.review import Review
from demcompare.workflows.accept.review_file import REVIEW
from demcompare.workflows.accept.tile_pass.inspector import INSPECTING, Inspector

if TYPE_CHECKING:
    from demcompare.workflows.accept.against_reference import ComparingDelivery

KEPT_WORK = "inspection.sqlite"
_REFUSED_WITHOUT_ERRORS = ("classes", "by", "slope_edges", "quantiles", "map_cell", "include", "exclude")
_NOT_OF_THE_KEPT_WORK = ("delivery", "dsm", "redelivered", "previous", "exact", "report", "area", "tile_index", "water")
"""The tiles have versions of their own, and the areas are stamped by their outlines."""
_ONLY_JUDGING = (*flags_of(Limits), "require", "standard", "sigma_spec", "review")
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
        self._previous = None if options.previous is None else Previous.load(options.previous)
        self.fields: dict[str, Any] = {}
        """Further fields of the result, if `result_type` is another."""
        self._check_options()
        self._products, reference = self._open()
        self._inspection = self._products[0]
        self._review, frame = self._open_review(), self._inspection.delivery.frame
        expected = self._inspection.expected
        shapes = {"area": expected.area, "tile_index": expected.index, "water": expected.water}
        self._outlines = {name: given.stamp(frame) if given else "" for name, given in shapes.items()}
        self._accuracy = accuracy = Accuracy(options, self._inspection, reference)
        assessing = accuracy.comparing or accuracy.at_points
        layers = assessing.delivered.layers if assessing else Layers()
        # The area and the water stand last among the masks.
        masks = [
            *layers.included[: len(cast(Any, options.include))],
            *layers.excluded[: len(cast(Any, options.exclude))],
        ]
        self._versions = {name: EvidenceVersion(stamp) for name, stamp in self._outlines.items()}
        self._versions |= evidence_versions(options, reference, masks)
        self.judging = _ONLY_JUDGING
        self._identity = self._identity_beyond_the_tiles([reference, *layers.named.values(), *masks])
        self._earlier = self._earlier_work()
        self._inspectors = [Inspector(surface, None, self._earlier) for surface in self._products[1:]]
        for of_surface in self._inspectors:
            self._inspection.surface = SurfaceModel(of_surface.inspection.delivery, of_surface.contents.versions)
        self._inspector = Inspector(self._inspection, accuracy.stack, self._earlier)
        # The terrain comes last, since its measures are kept under the versions of the surface's tiles.
        self._inspectors.append(self._inspector)
        passes = [planned for inspector in self._inspectors for planned in inspector.planned]
        self.steps = [Step("inspecting", self._inspect, passes, self._cost)]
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

    def _open(self) -> tuple[list[Inspection], Mosaic | None]:
        """The delivery's products with what they are held to, and the reference."""
        options, contract = self.options, Contract.of(self.options)
        refuse_unknown("--waive", contract.waived)
        refuse_unknown("--fail", contract.failing)
        self.urgent += contract.notices
        listed = options.reference is not None and is_catalogue(options.reference.data)
        reference = None if options.reference is None or listed else open_model(options.reference)
        products = open_products(options, contract, self.urgent)
        delivery = products[0].delivery
        if options.reference is not None and listed:
            boxes = boxes_of(delivery.mosaic(delivery.placed)) if delivery.placed else None
            reference = open_model(options.reference, boxes)
        tiles = dict.fromkeys(file.location.path for product in products for file in product.delivery.files)
        self.inputs = [OpenedFiles([*tiles, *products[0].expected.paths])]
        return products, reference

    def _open_review(self) -> Review | None:
        previous, products = self._previous, self._products
        if self.options.review is None:
            folders = dict.fromkeys(filter(None, (self.folder, previous.folder if previous else None)))
            unused = [path for folder in folders if places.exists(path := places.joined(folder, REVIEW))]
            if unused or (previous and previous.result.review):
                which = f"The decisions in {without_secrets(unused[0])}" if unused else "The previous run's decisions"
                message = f"{which} do not count in this run. Give their file with --review."
                self.urgent.append(Notice(code="review-unused", message=message))
            return None
        review = Review.read(self.options.review, self._inspection.delivery.frame.crs)
        if previous:
            before = {file.name: previous.tiles.get(encodable(file.name), {}) for file in products[0].delivery.files}
            files = {name: tile["file_id"] for name, tile in before.items() if tile.get("file_id")}
            review.follow(previous.result.findings, previous.result.review, files)
        for product in products:
            product.review = review
        return review

    def _identity_beyond_the_tiles(self, sources: list[Mosaic | OpenedLayer | None]) -> str:
        options, accuracy = self.options, self._accuracy
        for compared in (accuracy.comparing, accuracy.at_points):
            sources += compared.delivered.shift_grids if compared else []
        stamps = [*(source.stamp() for source in sources if source), *self._outlines.values()]
        return identity(options, stamps, (*_ONLY_JUDGING, *_NOT_OF_THE_KEPT_WORK))

    def _earlier_work(self) -> SavedWork | None:
        """Opens the saved work of `--previous`, if it was done with the same other inputs and settings."""
        if self._previous is None:
            return None
        folder, cause = self._previous.folder, f"it has no {KEPT_WORK}"
        if path := self._fetched.enter_context(places.local_copy(places.joined(folder, KEPT_WORK))):
            self._previous.take_up(work := SavedWork(path, writable=False))
            if work.has_label(self._identity):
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
        # The first pass is made with that over the tiles.
        _, *further = (planned for step in comparing.steps for planned in step.passes)
        of_both = None if self._earlier else comparing.steps[0].cost
        cost = of_both and (lambda: replace(of_both(), tasks=self._cost().tasks))
        self.steps.append(Step("comparing", self._accuracy.compare, further, cost))

    def _cost(self) -> Cost:
        to_read = [(of.inspection.delivery, number) for of in self._inspectors for number in of.to_read]
        cells = [delivery.tile(number).grid.cells for delivery, number in to_read]
        sizes = (delivery.files[number].location.size() for delivery, number in to_read)
        workers = clusters.planned_workers(self.options)
        return Cost(
            grid=self._inspection.delivery.frame,
            cells=sum(cells),
            blocks=sum(len(product.delivery.files) for product in self._products),
            blocks_with_data=len(to_read),
            tasks=sum(inspector.planned_tasks(workers) for inspector in self._inspectors),
            tiles=len(to_read),
            bytes_to_read=sum(size or 4 * count for size, count in zip(sizes, cells, strict=True)),
            working_bytes=USUAL_WORKING_BYTES,
        )

    def _inspect(self, run: Run) -> None:
        refuse_two_products(self._inspection.delivery, run.engine)
        self._store = run.closing.enter_context(kept_work(run.engine.resumption, run.folder, KEPT_WORK))
        self._store.label(self._identity)
        for of_surface in self._inspectors[:-1]:
            of_surface.run(run.engine, self._store)
        along = functools.partial(self._accuracy.squares_to_ride, run, self._store, self._earlier, self._inspector)
        self._inspector.run(run.engine, self._store, along)
        for inspector in self._inspectors:
            product = inspector.inspection
            product.file_ids = inspector.contents.file_ids(product.of(Checksums), run.engine)

    def carry_out(self, run: Run) -> DeliveryAcceptance:
        result = super().carry_out(run)
        self._accuracy.add_statement(result)
        return result

    def finish(self, run: Run) -> DeliveryAcceptance:
        options, inspection, accuracy = self.options, self._inspection, self._accuracy
        delivery, contract = inspection.delivery, inspection.contract
        run.engine.progress.note("judging the tiles")
        # This comes before any finding, since it gives the files that have no header their places.
        products, inspection.errors = self._products, accuracy.by_tile
        gaps = [gap for product in products for gap in product.derived(completeness).gaps]
        sources = {finding: product for product in products for finding in _findings_of(product)}
        findings = list(sources)
        has_faults = any(finding.severity == "fail" and finding.code != "rule" for finding in findings)
        if accuracy.nothing_compared and not has_faults:
            raise accuracy.nothing_compared
        coverage = min((share for share in map(coverage_of, products) if share is not None), default=None)
        outcomes = accuracy.judge_rules(inspection, coverage)
        findings = in_order(findings, finding_kinds())
        failures = [finding for finding in findings if finding.severity == "fail"]
        failing = sorted({finding.tile for finding in failures if finding.tile is not None})
        files = [file for product in products for file in product.delivery.files]
        present = {file.name for file in files if not file.absent}
        has_evidence = options.reference is not None or options.points is not None
        tables, reviewed = layers_of(products, findings, with_errors=has_evidence), None
        if self._review:
            file_ids = dict(zip(tables["tiles"].columns["name"], tables["tiles"].columns["file_id"], strict=True))
            reviewed, of_review = self._review.outcome(findings, file_ids)
            inspection.notices += of_review
        counts = Counter((finding.severity, finding.code) for finding in findings)
        tested = {
            "accuracy": accuracy.was_tested(inspection),
            "standard": accuracy.standard_was_tested,
            "completeness": inspection.expected.ordered is not None,
        }
        of_tiles = [notice for product in products for notice in (*about_the_tiles(product), *product.notices)]
        result = self.result_type(
            **self.fields,
            settings=describe_settings(options),
            warnings=[*of_tiles, *low_coverage(coverage), *accuracy.notices],
            requirements=outcomes,
            accepted=not failures and all(outcome.passed for outcome in outcomes),
            delivery=delivery.name,
            grid=describe_grid(delivery.frame),
            coverage=coverage,
            untested=[name for name, was_tested in tested.items() if not was_tested],
            not_examined=not_examined(products, self.urgent),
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
                missing=len(files) - len(present) + sum(gap.tiles for gap in gaps),
                read=sum(inspector.tiles_read for inspector in self._inspectors),
                with_errors=len(accuracy.by_tile),
                of_surface=sum(not file.absent for file in files[len(delivery.files) :]),
            ),
            redeliver=failing,
            finding_counts={
                severity: {code: counts[severity, code] for code in finding_kinds() if counts[severity, code]}
                for severity in ("fail", "note")
            },
            findings=findings[:MOST_LISTED],
            reference=accuracy.reference,
            checkpoints=accuracy.checkpoints,
            review=reviewed,
            history=self._previous.history() if self._previous else [],
        )
        result._held.tables = tables
        this_round = self._note_the_round(failures, run)
        if self._previous:
            changes, of_changes = self._previous.changes(result, products, this_round)
            result = result.model_copy(update={"since_previous": changes, "warnings": result.warnings + of_changes})
        if options.report:
            run.engine.progress.note("reading the close-ups")
            draw_tiles(result._held.tables, result._drawing)
            previous = self._previous if self._earlier else None
            earlier = (previous.drawing, previous.unchanged(inspection)) if previous else ()
            draw_relief(inspection, result._drawing, *earlier)
            closeups.gather(findings, sources, accuracy.stack, run.engine, result._drawing)
        return result

    def _note_the_round(self, failures: list[Finding], run: Run) -> RoundNote:
        """Reads evidence for its checksums only if a tile's mending, now or in the next round, depends on them."""
        before = self._previous.noted if self._previous else RoundNote()
        needed = {name for code in {fault.code for fault in failures} for name in kind_of(code).depends_on}
        contents = {}
        for name, version in self._versions.items():
            if name in before.contents and before.stamps[name] == version.stamp:
                contents[name] = before.contents[name]
            elif name in needed or name in before.contents:
                contents[name] = version.content(self._inspection.delivery.frame, run.engine)
        stamps = {name: version.stamp for name, version in self._versions.items()}
        note = RoundNote(date=datetime.date.today().isoformat(), stamps=stamps, contents=contents)
        self._store.put(ROUND, note.model_dump_json().encode())
        return note


def _findings_of(inspection: Inspection) -> list[Finding]:
    findings, kinds = [finding for check in all_checks() for finding in check.judge(inspection)], finding_kinds()
    findings = [finding for finding in findings if kinds[finding.code].of_dsm or not inspection.folder]
    present = {(finding.tile, finding.code, finding.severity) for finding in findings}
    dismissed = {(finding.tile, finding.code) for finding in inspection.excused if finding.review}
    for number, code in sorted(inspection.unlisted):
        if (kind := (inspection.delivery.files[number].name, code)) in dismissed and (*kind, "fail") not in present:
            message = "It has more faults of this kind than are listed. The review has dismissed only those listed."
            findings.append(inspection.finding(code, number, message, about="unlisted"))

    def is_hidden(finding: Finding) -> bool:
        # A cause that is only a note, as when it is waived, hides no failure.
        causes = itertools.product(kinds[finding.code].hidden_by, ("fail", finding.severity))
        return any((finding.tile, *cause) in present for cause in causes)

    return [finding for finding in findings if finding.review or not is_hidden(finding)]
