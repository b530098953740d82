"""The reads of the data that a comparison makes."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from demcompare.align.scene import AFTER, BEFORE, Scene
from demcompare.analyses import classes, terrain
from demcompare.analyses.block_errors import Analysis, Context, Pass
from demcompare.analyses.exact import Exact
from demcompare.engine.engine import Engine
from demcompare.engine.graph import Work
from demcompare.engine.layout import Layout
from demcompare.geo.window import Window
from demcompare.stats import gross
from demcompare.stats.distribution import Distribution
from demcompare.stats.refinement import Refinement, refined
from demcompare.stats.sketch import Sketch, round_centre
from demcompare.stats.statistics import is_sharp, quantile_figures
from demcompare.stats.tally import Summary, Tally

EXACT_UP_TO = 1 << 26
_TASKS_WHEN_RESUMABLE = 48


def plan_layout(scene: Scene, chunk: int | None, workers: int, *, resumable: bool) -> Layout:
    storages = [surface.storage() for surface in scene.surfaces]
    # Saved parts must fit a later run that has another number of workers.
    sharing = (1, _TASKS_WHEN_RESUMABLE) if resumable else (workers, 1)
    return Layout.sweeping(scene.grid.shape, storages, (BEFORE, AFTER), chunk, *sharing)


@dataclass(frozen=True)
class Sweeps:
    """A scene cut into tasks once, for any number of passes."""

    engine: Engine
    tasks: Sequence[tuple[Scene, list[list[Window]]]]
    label: str
    """Tells this scene from others that one run may sweep."""

    @classmethod
    def over(cls, scene: Scene, engine: Engine, chunk: int | None, label: str = "") -> Sweeps:
        layout = plan_layout(scene, chunk, engine.workers, resumable=engine.partial is not None)
        return cls(engine, [(part, layout.blocks(task)) for task, part in layout.tasks(scene)], label)

    def works(self, read: Pass) -> list[Work[Summary]]:
        return [Work(read.summarise, part, (blocks,)) for part, blocks in self.tasks]

    def run(self, read: Pass) -> Summary:
        def fingerprint() -> str:
            with np.printoptions(threshold=1 << 30, floatmode="unique"):
                corners = [(blocks[0][0], blocks[-1][-1]) for _, blocks in self.tasks]
                return hashlib.sha256(repr((read, corners, self.label)).encode()).hexdigest()

        return self.engine.reduce(read.name, self.works(read), fingerprint)


@dataclass(frozen=True)
class Measured:
    summary: Summary
    context: Context
    overall: Sketch | None
    """None if no cell was compared."""
    exact: bool = False


def measure(sweeps: Sweeps, read: Pass, exact: bool | None, sigma_spec: float | None = None) -> Measured:
    """One pass, and further ones for exact quantiles: if asked for, or if the sketch is too coarse."""
    summary, context = sweeps.run(read), read.context
    if (overall := terrain.overall(summary, context)) is None:
        return Measured(summary, context, None)
    sharp = is_sharp(overall.distribution)
    if sharp and not (overall.moments.n <= EXACT_UP_TO if exact is None else exact):
        return Measured(summary, context, overall)
    recentred = _with_better_class_centres(summary, context)
    distribution, again = _refine(
        sweeps,
        read.name,
        overall,
        gross.cuts(overall.moments, sigma_spec),
        recentred or context,
        [classes.Classes] if recentred else [],
    )
    if recentred and any(name.startswith("class/") for name in again):
        summary, context = summary | again, recentred
    figures = quantile_figures(distribution)
    if not sharp and abs(figures["median"].value - context.centre) > 4 * figures["nmad"].value > 0:
        # The first look was misled, which blurs the slope classes and the histogram as well.
        context = replace(context, centre=round_centre(figures["median"].value, figures["nmad"].value))
        return measure(sweeps, Pass(f"{read.name} again", context, read.analyses), exact, sigma_spec)
    return Measured(summary, context, replace(overall, distribution=distribution), exact=True)


def _with_better_class_centres(summary: Summary, context: Context) -> Context | None:
    blurred = {
        value: quantile_figures(sketch.distribution)
        for value, sketch in classes.sketches(summary, context).items()
        if sketch is not None and not is_sharp(sketch.distribution)
    }
    centres = {value: round_centre(found["median"].value, found["nmad"].high) for value, found in blurred.items()}
    return replace(context, class_centres={**context.class_centres, **centres}) if centres else None


def _refine(
    sweeps: Sweeps, name: str, overall: Sketch, cuts: list[float], context: Context, beside: list[type[Analysis]]
) -> tuple[Distribution, Summary]:
    """The distribution with exact figures, and the summary of the analyses that ran beside it."""
    summaries: list[Summary] = []

    def read_again(refinement: Refinement) -> Tally:
        label = f"{name}, exact quantiles" + (f" {len(summaries) + 1}" if summaries else "")
        analyses: list[type[Analysis]] = [Exact] if summaries else [Exact, *beside]
        summaries.append(sweeps.run(Pass(label, replace(context, refinement=refinement), analyses)))
        return summaries[-1]["exact"]

    return refined(overall.distribution, cuts, read_again), summaries[0] if summaries else {}
