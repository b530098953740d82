"""One pass over the residuals, and the evidence that it leaves."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from demcompare.analyses import classes, terrain
from demcompare.analyses.block_errors import Context
from demcompare.analyses.points import PointErrors
from demcompare.options.commands import PointsOptions
from demcompare.stats import gross
from demcompare.stats.refinement import Refinement, refined
from demcompare.stats.sketch import Sketch, centre_of, keys_of
from demcompare.stats.statistics import is_sharp
from demcompare.stats.tally import Summary, Tally, merge
from demcompare.steps.assessing import Evidence
from demcompare.steps.passes import EXACT_UP_TO
from demcompare.steps.residuals import RESIDUAL_EDGES, STATUSES, PointSurvey, Residuals, residual_class

MOST_HELD = 1 << 20
_SAMPLE = 20_000
_MOST_INDEPENDENT = 5000


class PointPass:
    def __init__(self, survey: PointSurvey, options: PointsOptions) -> None:
        self._survey, self._options = survey, options
        self.statuses = np.zeros(len(STATUSES), np.int64)
        self.residual_classes = np.zeros(len(RESIDUAL_EDGES) + 1, np.int64)
        self.untagged = self.within_spec = 0
        self.sample: PointErrors | None = None
        self._lots = np.empty(0)
        self._chance = np.random.default_rng(0)
        self._held: list[PointErrors] = []
        self._summary: Summary = {}
        self._context: Context | None = None

    def add(self, residuals: Residuals) -> None:
        self.statuses += np.bincount(residuals.status, minlength=len(STATUSES))
        self.untagged += int(residuals.probes.untagged.sum())
        probes = residuals.probes
        errors = PointErrors(
            residuals.columns, residuals.rows, residuals.dh, probes.groups, probes.tangents, residuals.classes
        )
        errors = errors.only(residuals.status == 0)
        if not len(errors.dh):
            return
        self.residual_classes += np.bincount(residual_class(errors.dh), minlength=len(self.residual_classes))
        context = self._context_for(errors)
        on_open_ground = errors.dh[~np.isin(errors.classes, context.vegetated or ())]
        self.within_spec += int((np.abs(on_open_ground) < (self._options.sigma_spec or 0)).sum())
        self._draw(errors)
        self._held = [*self._held, errors] if self.statuses[0] <= MOST_HELD else []
        self._summary = merge(self._summary, errors.summary(context))

    def _draw(self, errors: PointErrors) -> None:
        """The points with the lowest random lots are an even sample of all so far."""
        lots = self._chance.random(len(errors.dh))
        low = lots < (self._lots.max() if len(self._lots) == _SAMPLE else 1)
        pool = PointErrors.joined([*filter(None, [self.sample]), errors.only(low)])
        lots = np.append(self._lots, lots[low])
        kept = np.sort(np.argpartition(lots, min(_SAMPLE, len(lots)) - 1)[:_SAMPLE])
        self.sample, self._lots = pool.only(kept), lots[kept]

    def _context_for(self, errors: PointErrors) -> Context:
        scene = self._survey.scene
        if self._context is None:
            self._context = Context(scene.grid, scene.covered_cells, centre_of(errors.dh))
        new = set(np.unique(errors.classes[~np.isnan(errors.classes)]).tolist()) - set(self._context.class_centres)
        centres = {
            **self._context.class_centres,
            **{value: centre_of(errors.dh[errors.classes == value]) for value in new},
        }
        vegetated = classes.numbers_of(self._options.vegetated, self._survey.labels)
        self._context = replace(self._context, class_centres=centres, vegetated=vegetated)
        return self._context

    def evidence(self, again: Callable[[], Iterable[Residuals]]) -> Evidence:
        """`again` reads the points once more, which exact quantiles of a large cloud take."""
        context, summary, labels = self._context, self._summary, self._survey.labels
        assert context is not None
        if self._held:
            return self._exact(PointErrors.joined(self._held), context)
        overall = terrain.overall(summary, context)
        assert overall is not None
        wanted = overall.moments.n <= EXACT_UP_TO if self._options.exact is None else self._options.exact
        if exact := wanted or not is_sharp(overall.distribution):
            overall = self._refined(overall, again)
        cover = classes.cover_sketches(summary, context) or (overall, None)
        return Evidence(
            context,
            overall,
            terrain.groups_of(summary, context),
            classes.named_sketches(summary, context, labels),
            cover,
            summary,
            exact,
        )

    def _exact(self, errors: PointErrors, context: Context) -> Evidence:
        overall = Sketch.exact(errors.dh)
        assert overall is not None
        numbers = classes.named_numbers(context.class_centres, self._survey.labels)
        by_class = {label: errors.sketch(errors.classes == number) for label, number in numbers.items()}
        vegetated = np.isin(errors.classes, list(context.vegetated or ()))
        cover = errors.sketch(~vegetated), errors.sketch(vegetated)
        sparse = not self._survey.source.is_cloud and len(errors.dh) <= _MOST_INDEPENDENT
        return Evidence(
            context, overall, errors.of_groups, by_class, cover, self._summary, True, errors.dh if sparse else None
        )

    def _refined(self, overall: Sketch, again: Callable[[], Iterable[Residuals]]) -> Sketch:
        def read_again(refinement: Refinement) -> Tally:
            wanted, tally = refinement.wanted_keys(), refinement.tally(np.empty(0))
            for residuals in again():
                offsets = residuals.dh[residuals.status == 0] - overall.distribution.centre
                tally = tally.merge(refinement.tally(offsets[wanted[keys_of(offsets)]]))
            return tally

        cuts = gross.cuts(overall.moments, self._options.sigma_spec)
        return replace(overall, distribution=refined(overall.distribution, cuts, read_again))
