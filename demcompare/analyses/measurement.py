"""The passes that give the statistics, for cells and for points alike.

A first look at a few fixed windows finds the values to centre the sketches on. The first pass runs every analysis.
Further ones make the overall quantiles exact: if that is asked for, or if the sketch has turned out too coarse for the
promised bounds. If it was centred far from the errors, all is done again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.layers import ClassValue
from demcompare.align.stack import CLASSES, DEM, REFERENCE, Block, Stack
from demcompare.analyses import classes, terrain
from demcompare.analyses.breakdown import ByGroups, groups_in_block
from demcompare.analyses.difference import BlockErrors, Difference, PointErrors
from demcompare.analyses.plugin import ErrorAnalysis, Measured, among
from demcompare.arrays import Array
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.riders import PassRunner, Rider
from demcompare.engine.sampling import first_useful, sample_windows
from demcompare.geo.window import Halo, Window
from demcompare.inputs.groupings import Grouping
from demcompare.io.rasters.chunk_cache import ChunkCache
from demcompare.kernels.errors import pick
from demcompare.stats import gross
from demcompare.stats.refinement import MOST_VALUES, Refinement
from demcompare.stats.sketch import Sketch, centre_of, round_centre
from demcompare.stats.statistics import is_sharp, quantile_figures
from demcompare.stats.tally import Summary

EXACT_UP_TO = 1 << 26
_SHARE_REFINED = 0.03
"""About this share of the errors lies in the bins that the exact pass looks into."""
_MOST_HELD = 1 << 21
_LOOK_EDGE, _LOOK_TRIES, _LEAST_IN_A_CLASS = 128, 48, 20


class Measurement(Rider):
    def __init__(
        self,
        analyses: Sequence[ErrorAnalysis],
        difference: Difference,
        count: float,
        exact: bool | None = None,
        sigma_spec: float | None = None,
        *,
        centred: bool = False,
    ) -> None:
        """`count` is about how many errors there will be. If `difference` is `centred`, it needs no first look."""
        self.analyses, self.difference, self.centred = analyses, difference, centred
        self._count, self._exact, self.sigma_spec = count, exact, sigma_spec
        self.halo = Halo.widest(analysis.halo for analysis in analyses)
        self.summary: Summary = {}
        self.overall: Sketch | None = None
        """None until the first pass is made, and after it if nothing was compared."""
        self.done = False
        self._groups = among(analyses, ByGroups) or ByGroups()
        self._refined, self._sharp = False, True
        self._further: list[ErrorAnalysis] = []
        """The analyses of the next pass, if that is an exact one."""

    @property
    def expected(self) -> list[str]:
        subject = " as delivered" if self.difference.as_delivered else ""
        further = 1 + (self._count * _SHARE_REFINED > MOST_VALUES) if self._wants_exact(self._count) else 0
        return [f"statistics{subject}", *[f"{Exact.name}{subject}"] * further]

    def look(self, stack: Stack, engine: Engine) -> Difference:
        """Centres the sketches by a first look, unless that has been done."""
        if not self.centred:
            stack = stack.delivered if self.difference.as_delivered and stack.delivered else stack
            self.difference, self.centred = _first_look(stack, engine, self.difference, self._groups.groupings), True
        return self.difference

    def next_analyses(self, runner: PassRunner) -> list[ErrorAnalysis]:
        if self.done:
            return []
        difference = self.look(runner.stack, runner.engine)
        return self._further or [bound for analysis in self.analyses if (bound := analysis.of(difference)).is_wanted]

    def receive(self, summary: Summary) -> None:
        if not self._further:
            self._receive_first(summary)
            return
        exact = self._further[0]
        assert isinstance(exact, Exact)
        assert self.overall is not None
        distribution = exact.refinement.applied(self.overall.distribution, summary.pop("exact"))
        self.overall = replace(self.overall, distribution=distribution)
        if summary:
            self.summary, self.difference = self.summary | summary, exact.difference
        self._refine(None)

    def measured(self, labels: Sequence[ClassValue] | None = None) -> Measured | None:
        """`labels` are what the class layer's numbers stand for."""
        summary, difference = self.summary, self.difference
        if self.overall is None:
            return None
        grouped = {}
        for grouping in self._groups.groupings:
            sketches = classes.sketches(summary, difference, grouping.name)
            grouped[grouping.name] = {number: sketch for number, sketch in sketches.items() if sketch}
        return Measured(
            difference,
            self.analyses,
            summary,
            self.overall,
            groups=terrain.groups_of(summary, difference),
            classes=classes.named_sketches(summary, difference, labels),
            cover=classes.cover_sketches(summary, difference) or (self.overall, None),
            exact=self._refined,
            grouped=grouped,
            labels=labels,
        )

    def _wants_exact(self, count: float) -> bool:
        return count <= EXACT_UP_TO if self._exact is None else self._exact

    def _receive_first(self, summary: Summary) -> None:
        self.summary, self.overall = summary, terrain.overall(summary, self.difference)
        self._sharp = self.overall is None or is_sharp(self.overall.distribution)
        self._refined = self.overall is not None and (not self._sharp or self._wants_exact(self.overall.moments.n))
        if self._refined:
            self._refine(self._with_better_class_centres())
        else:
            self.done = True

    def _refine(self, recentred: Difference | None) -> None:
        """Each pass narrows the bins 16,384 times, so a float64 runs out of digits within five."""
        assert self.overall is not None
        distribution, cuts = self.overall.distribution, gross.cuts(self.overall.moments, self.sigma_spec)
        if (refinement := Refinement.needed_for(distribution, cuts, self._groups.quantiles)) is not None:
            blurred = (analysis for analysis in self.analyses if isinstance(analysis, classes.ByClass | ByGroups))
            again = [analysis for analysis in blurred if recentred and analysis.is_wanted]
            self._further = [analysis.of(recentred or self.difference) for analysis in (Exact(refinement), *again)]
            return
        self._further, figures = [], quantile_figures(distribution)
        median, nmad = figures["median"].value, figures["nmad"].value
        # A misled first look blurs the slope classes and the histogram as well.
        self.done = self._sharp or not abs(median - self.difference.centre) > 4 * nmad > 0
        if not self.done:
            self.difference = replace(self.difference, centre=round_centre(median, nmad))

    def _with_better_class_centres(self) -> Difference | None:
        centres = {}
        for grouping in (classes.CLASS, *(grouping.name for grouping in self._groups.groupings)):
            for number, sketch in classes.sketches(self.summary, self.difference, grouping).items():
                if sketch is not None and not is_sharp(sketch.distribution):
                    figures = quantile_figures(sketch.distribution)
                    centre = round_centre(figures["median"].value, figures["nmad"].high)
                    centres[classes.sketch_name(grouping, number)] = centre
        return replace(self.difference, group_centres={**self.difference.group_centres, **centres}) if centres else None


@dataclass
class Exact(ErrorAnalysis):
    """Looks into the bins that decide the overall quantiles."""

    name = "exact quantiles"

    refinement: Refinement

    def begin(self) -> None:
        self._wanted, self._held = self.refinement.wanted_keys(), [np.empty(0)]
        self._tally = self.refinement.tally(np.empty(0))

    def add_errors(self, errors: BlockErrors) -> None:
        self._add(errors.offsets.ravel(), errors.keys.ravel(), errors.compared)

    def add_points(self, errors: PointErrors, offsets: Array, keys: Array) -> None:
        self._add(offsets, keys, len(keys))

    def _add(self, offsets: Array, keys: Array, valid: int) -> None:
        picked = np.empty(valid)
        count = pick(keys, offsets, self._wanted, picked)
        self._held.append(picked[:count].copy())
        if sum(map(len, self._held)) > _MOST_HELD:
            self._condense()

    def _condense(self) -> None:
        self._tally = self._tally.merge(self.refinement.tally(np.concatenate(self._held)))
        self._held = [np.empty(0)]

    def summary(self) -> Summary:
        self._condense()
        return {"exact": self._tally}


def _first_look(stack: Stack, engine: Engine, difference: Difference, groupings: Sequence[Grouping]) -> Difference:
    models = {DEM: stack[difference.dem], REFERENCE: stack[difference.reference]}
    pair = Stack(stack.grid, models, stack.selection, stack.layers)
    finest = max(surface.storage().source_cells_per_cell for surface in pair.models.values())
    edge, halo = int(np.clip(4 * _LOOK_EDGE / np.sqrt(finest), 8, _LOOK_EDGE)), 1 if groupings else 0
    works = (
        Work(
            _errors_in, pair.subset(window.padded(halo, halo)) if halo else part, (window, difference.max_dh, groupings)
        )
        for window, part in sample_windows(pair, edge, _LOOK_TRIES)
    )
    # Each window costs a stored chunk of each model. Classes need more of them, to be met at all.
    wanted = int(np.clip(pair.grid.cells >> (23 if CLASSES in pair.layers or groupings else 25), 4, 32))
    if not (samples := first_useful(engine, works, wanted, lambda sample: len(sample[0]) > 0)):
        return difference
    (dh, *numbers), centres = np.hstack(samples), dict[str, float]()
    for name, own in zip([classes.CLASS, *(grouping.name for grouping in groupings)], numbers, strict=True):
        centres |= classes.centres_of(name, own, dh, _LEAST_IN_A_CLASS)
    return replace(difference, centre=centre_of(dh), group_centres=centres)


def _errors_in(
    pair: Stack, cache: ChunkCache, window: Window, max_dh: float | None, groupings: Sequence[Grouping]
) -> Array:
    """Rows of dh, of the classes, and of each grouping's numbers."""
    with Block(pair, window, ByGroups.halo if groupings else Halo(), cache) as block:
        rows = [block.dh(window, max_dh).ravel()]
        rows.append(block.at(CLASSES, window).ravel() if CLASSES in pair.layers else np.full(window.cells, np.nan))
        if groupings:
            rows += [*groups_in_block(BlockErrors(block, Difference(pair.grid, 0, max_dh=max_dh)), groupings)]
    return np.array(rows)[:, ~np.isnan(rows[0])]
