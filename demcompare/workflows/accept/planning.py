"""An acceptance up to the point where it would read a cell. The run and the dry run both start from here."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import shapely

from demcompare.align.layers import OpenedLayer
from demcompare.assessment.warnings import absent_classes
from demcompare.engine import clusters
from demcompare.engine.plan import PlannedPass, RunPlan
from demcompare.errors import InputError, NothingToCompare
from demcompare.inputs.layers import Layers
from demcompare.inputs.models import boxes_of, is_catalogue, open_model
from demcompare.inputs.pair import OpenedPair
from demcompare.inputs.settings import identity
from demcompare.io.manifest import METRICS
from demcompare.io.output import residuals as residual_io
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.lifecycle import Job
from demcompare.options.fields import flags_of
from demcompare.options.groups import PathText
from demcompare.records import Notice
from demcompare.workflows.accept.checksums import Listed, listed_checksums
from demcompare.workflows.accept.contract import CHECKPOINTS, REFERENCE, Contract
from demcompare.workflows.accept.delivery import Delivery
from demcompare.workflows.accept.expected import Expected
from demcompare.workflows.accept.inspecting import INSPECTING, Inspector
from demcompare.workflows.accept.options import AcceptOptions
from demcompare.workflows.accept.result import FILES, DeliveryAcceptance
from demcompare.workflows.accept.state import STATE, Store, earlier_work
from demcompare.workflows.compare.options import CompareOptions
from demcompare.workflows.compare.planning import PlannedComparison
from demcompare.workflows.points.options import PointsOptions
from demcompare.workflows.points.passes import PointPasses
from demcompare.workflows.points.residuals import PointSurvey

_NOT_OF_THE_KEPT_WORK = ("delivery", "previous", "exact", "report", "area", "tile_index", "water")
"""The tiles have versions of their own, and the areas are stamped by their outlines."""


@dataclass(frozen=True)
class PlannedAcceptance:
    options: AcceptOptions
    contract: Contract
    delivery: Delivery
    expected: Expected
    checksums: Mapping[int, Sequence[tuple[str, Listed]]]
    previous: DeliveryAcceptance | None
    reference: Mosaic | None
    notices: list[Notice]

    @classmethod
    def open(cls, options: AcceptOptions) -> PlannedAcceptance:
        """Refuses all that can be refused before any work."""
        clusters.check(options)
        contract, previous = Contract.of(options), None if options.previous is None else _previous(options.previous)
        if options.reference is None and options.points is None:
            for flag, given in {
                "--classes": options.classes,
                "--by": options.by or None,
                "--slope-edges": options.slope_edges,
                "--quantiles": options.quantiles,
                "--map-cell": options.map_cell,
                "--include": options.include or None,
                "--exclude": options.exclude or None,
            }.items():
                if given is not None:
                    raise InputError(
                        f"{flag} is about errors, and there are none without --reference or --points. To say where "
                        "heights are expected, give --area and --water."
                    )
        if options.class_field is not None and options.classes is None and options.points is None:
            raise InputError("--class-field names a field of the class layer. Give that layer with --classes.")
        listed = is_catalogue(options.reference)
        reference = None if options.reference is None or listed else open_model(options, "reference")
        notices = list(contract.notices)
        delivery = Delivery.open(options, notices)
        if listed:
            around = boxes_of(delivery.mosaic(delivery.placed)) if delivery.placed else None
            reference = open_model(options, "reference", around)
        expected = Expected.open(options, delivery)
        notices += expected.notices
        checksums, absent = listed_checksums(delivery, notices)
        # A list may be that of a whole country, so an area or index has the last word.
        delivery = delivery.with_absent(absent) if absent and expected.ordered is None else delivery
        return cls(options, contract, delivery, expected, checksums, previous, reference, notices)

    def _shared(self, kind: type) -> dict[str, Any]:
        """The options that the comparison or the points have too. They look only at the expected area."""
        options, standard = self.options, self.contract.standard
        return {name: value for name, value in vars(options).items() if name in flags_of(kind)} | {
            "dem": options.delivery,
            "include": options.include or (() if options.area is None else (options.area,)),
            "exclude": (*cast(tuple[Any, ...], options.exclude), *(() if options.water is None else (options.water,))),
            "sigma_spec": options.sigma_spec or (standard and standard.accuracy_class),
        }

    def comparison(self, numbers: Sequence[int]) -> PlannedComparison | None:
        """Of these tiles with the reference."""
        if self.reference is None or not numbers:
            return None
        rules = self.contract.rules_on(REFERENCE)
        given: dict[str, Any] = self._shared(CompareOptions) | {"require": tuple(rule.text for rule in rules)}
        if self.options.classes is None:
            given |= {"class_field": None} | ({} if self.options.points is None else {"vegetated": ()})
        options = CompareOptions(**given)
        return PlannedComparison(
            options, OpenedPair.of(self.delivery.mosaic(numbers), self.reference, options), rules, None
        )

    def survey(self, numbers: Sequence[int]) -> tuple[PointSurvey, PointsOptions] | None:
        """Of these tiles, at the points."""
        own = self.options
        if own.points is None or not numbers:
            return None
        given: dict[str, Any] = self._shared(PointsOptions) | {
            "require": tuple(rule.text for rule in self.contract.rules_on(CHECKPOINTS))
        }
        for name in ("crs", "nodata", "unit", "positive", "vertical", "rmse"):
            value = getattr(own, f"points_{name}")
            if value is not None or (own.reference is not None and name != "rmse"):
                given[f"reference_{name}"] = value
        options = PointsOptions(**given)
        with self.naming_the_points_flags():
            return PointSurvey.open(options, self.delivery.mosaic(numbers)), options

    def points_wording(self, text: str) -> str:
        """Beside a reference, the points have flags of their own."""
        return text if self.reference is None else text.replace("--reference-", "--points-")

    @contextlib.contextmanager
    def naming_the_points_flags(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise type(error)(self.points_wording(str(error))) from error


@dataclass(frozen=True)
class Preparation:
    """What a run needs while the earlier run's work is open."""

    planned: PlannedAcceptance
    comparison: PlannedComparison | None
    survey: tuple[PointSurvey, PointsOptions] | None
    inspector: Inspector
    earlier: Store | None
    identity: str
    """Of all but the tiles."""
    job: Job

    @property
    def squares(self) -> Store | None:
        """The earlier comparison's, unless a rule needs slope classes finer than they are kept."""
        return None if any(rule.slopes for rule in self.planned.contract.rules_on(REFERENCE)) else self.earlier


@contextlib.contextmanager
def prepared(options: AcceptOptions) -> Iterator[Preparation]:
    planned = PlannedAcceptance.open(options)
    delivery, expected = planned.delivery, planned.expected
    try:
        comparison = planned.comparison(delivery.placed)
    except NothingToCompare as error:
        # If the tiles miss the ordered area too, that is their fault and not the reference's.
        if expected.ordered is None or shapely.intersects(expected.ordered, delivery.footprints).any():
            raise
        comparison = None
        planned.notices.append(Notice(code="nothing-compared", message=str(error)))
    survey = planned.survey(delivery.placed)
    layers = comparison.pair.layers if comparison else survey[0].layers if survey else Layers((), (), None)
    # The area and the water stand last among the masks.
    masks = [*layers.included[: len(cast(Any, options.include))], *layers.excluded[: len(cast(Any, options.exclude))]]
    sources: list[Mosaic | OpenedLayer | None] = [planned.reference, layers.classes, *layers.further, *masks]
    stamps = [each.stamp() for each in sources if each] + [each.stamp(delivery.frame) for each in expected.all]
    stamps += [repr([each is None for each in (expected.area, expected.index, expected.water)])]
    own_identity = identity(options, stamps, _NOT_OF_THE_KEPT_WORK)
    with earlier_work(
        None if options.previous is None else _folder_of(options.previous), own_identity, planned.notices
    ) as earlier:
        if comparison and earlier:
            comparison = replace(comparison, options=replace(comparison.options, exact=bool(options.exact)))
        inspector = Inspector(
            delivery,
            expected,
            planned.contract,
            planned.checksums,
            comparison.pair.scene if comparison else None,
            earlier,
        )
        passes = inspector.planned + (_comparing(comparison, inspector, delivery, earlier) if comparison else [])
        for each in PointPasses(*survey).planned if survey else ():
            passes.append(each.model_copy(update={"cells": max(each.cells, 1), "whole": False}))
        inputs = [
            *(file.location.path for file in delivery.files),
            *(path for each in expected.all for path in each.paths),
            *(comparison.pair.files if comparison else ()),
            *(survey[0].files if survey else ()),
        ]
        rules = [*planned.contract.rules_on(REFERENCE), *planned.contract.rules_on(CHECKPOINTS)]
        job = Job(
            options,
            RunPlan(INSPECTING, passes),
            list(dict.fromkeys(inputs)),
            [*FILES, STATE, *(residual_io.FILES if survey else ())],
            lambda: [*stamps, *(file.location.stamp() for file in delivery.files)],
            [*planned.notices, *absent_classes(rules, layers.classes)],
        )
        yield Preparation(planned, comparison, survey, inspector, earlier, own_identity, job)


def _comparing(
    comparison: PlannedComparison, inspector: Inspector, delivery: Delivery, earlier: Store | None
) -> list[PlannedPass]:
    first, *further = comparison.passes
    if earlier is not None:
        # A changed tile reaches about nine times its own area of squares.
        share = min(9 * len(inspector.contents.changed) / len(delivery.placed), 1)
        first = first.model_copy(update={"cells": max(round(share * first.cells), 1), "whole": share == 1})
    return [first, *further]


def _folder_of(given: PathText) -> Path:
    return Path(given).parent if os.path.isfile(given) else Path(given)


def _previous(given: PathText) -> DeliveryAcceptance:
    path = _folder_of(given) / METRICS
    try:
        return DeliveryAcceptance.model_validate(json.loads(path.read_text(encoding="utf-8-sig")))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"--previous {given} holds no result of accept. Give the folder that an earlier run wrote with -o."
        ) from error
