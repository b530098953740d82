"""Two surveys of a series, set against each other on stable ground; and keeping what that gave."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from demcompare.align.stack import DEM, REFERENCE, Stack
from demcompare.align.surface import Surface
from demcompare.engine.engine import Engine, WithinTask
from demcompare.engine.graph import Work
from demcompare.engine.saved_work import SavedWork, key_of
from demcompare.errors import NothingToCompare
from demcompare.geo.grid import Grid
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.plateaus import Rounding
from demcompare.io.rasters.chunk_cache import ChunkCache, ChunkedReader
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.groups import Alignment, Masks
from demcompare.options.source import METADATA
from demcompare.records import Record
from demcompare.registration.applying import HeightCorrection, corrected
from demcompare.registration.coregistration import estimate_correction
from demcompare.registration.correction import Correction, shifted
from demcompare.registration.fit import Terms
from demcompare.registration.motion import PATCHES, MotionEstimator
from demcompare.results.base import StoredFolder
from demcompare.stats.spread import SpreadModel, fit_spread, robust_mean, robust_spread
from demcompare.steps import Run
from demcompare.version import __version__
from demcompare.workflows.change.blocks import Sigmas
from demcompare.workflows.change.ground import FirstLook, Ground
from demcompare.workflows.change.stable_ground import LEAST_STABLE_CELLS, StableSample
from demcompare.workflows.series.surveys import Survey, shared_grid
from demcompare.workflows.series.terrain_bias import TerrainBias

SAVED_PAIRS = "pairs.sqlite"
ALIGNING = "Aligning the surveys"
FEWEST_WINDOWS, _ENOUGH_CELLS = 12, 50_000
"""Each survey is in several pairs, so a pair takes fewer windows than `change` does, if they have this many cells."""
_PAIRS_IN_A_TASK = 12
_BYTES_OF_WINDOWS = 136 << 20
"""The chunks under the windows of the four surveys that are in use at one time."""
_SMOOTHING, _WINDOWS_FOR_SMOOTHING, _LEAST_KEPT = ("bilinear", "cubic"), 3, 0.5
_NOTHING_SHARED = b"null"


class Pair(Record):
    """What a sample of their stable ground shows of the later survey minus the earlier, in metres."""

    correction: Correction | None
    """Of the later. None if none was to be fitted."""
    offset: float
    """What must be added to the later's heights: the correction's `dz`, if there is one."""
    cells: int
    stable_share: float
    gradient: tuple[float, float]
    """The mean of the ground's, to the east and the north."""
    noise: float
    smoothing: float
    """The variance that interpolation has taken off that."""
    interpolated: tuple[bool, bool]
    bend: float
    """The median size of the second differences."""
    spread: SpreadModel
    bias: TerrainBias | None
    roundings: tuple[Rounding, Rounding]
    plateaus: tuple[tuple[int, ...] | None, tuple[int, ...] | None]
    """The `heights` of `Plateaus`. Like the roundings, first for the earlier."""


@dataclass(frozen=True, kw_only=True)
class _Placing(Masks, Alignment):
    """All of the options that a pair needs. A worker gets them, so they hold no array of surveys and no cluster."""


@dataclass(frozen=True)
class _Task:
    """Some pairs, which read the same windows and so share their decoded chunks."""

    pairs: Sequence[_Pairing]

    def chunked_readers(self) -> list[ChunkedReader]:
        return []

    def measure(self, cache: ChunkCache) -> list[Pair | None]:
        cache.most_bytes = _BYTES_OF_WINDOWS
        return [pairing.measure(WithinTask(cache=cache)) for pairing in self.pairs]


@dataclass(frozen=True)
class _Pairing:
    models: Mapping[str, Mosaic]
    known: Mapping[str, Correction]
    """What they have been corrected by so far."""
    grid: Grid
    placing: _Placing
    ground: Ground
    terms: Terms | None

    def measure(self, engine: Engine) -> Pair | None:
        """None if they have too little stable ground in common."""
        moved = {name: shifted(self.models[name], correction) for name, correction in self.known.items()}
        try:
            pair = Aligned.of({**self.models, **moved}, self.placing, grid=self.grid)
        except NothingToCompare:
            return None
        for windows in (FEWEST_WINDOWS, PATCHES):
            first = self.ground.first_look(self._as_known(pair.stack), engine, None, windows)
            if first is None or first.sample.known.sum() >= _ENOUGH_CELLS or len(first.sample.corners) < windows:
                break
        if first is None or first.sample.is_too_small:
            return None
        ground, sample, correction, compared = first.ground, first.sample, None, pair.stack

        def stable(stack: Stack) -> Stack:
            return ground.only_stable(self._as_known(stack))

        if self.terms is not None:
            if self.terms == Terms():
                correction = MotionEstimator(pair, engine, stable, windows).estimate(self.terms)
            else:
                # Further terms need to see all of the area.
                correction, windows = estimate_correction(pair, self.terms, engine, stable), PATCHES
            compared = corrected(pair, {DEM: correction}, grid=self.grid).stack
            if (after := StableSample.read(stable(compared), engine, None, windows)) is None or after.is_too_small:
                return None
            sample = after
        earlier, later = (compared[name].method in _SMOOTHING for name in (REFERENCE, DEM))
        kept = _noise_kept(stable(compared), sample, engine) if earlier or later else 1.0
        return _described(sample, correction, first, kept, (earlier, later))

    def _as_known(self, stack: Stack) -> Stack:
        surfaces = {
            name: replace(stack[name], adjustments=(HeightCorrection(correction, stack.grid), *stack[name].adjustments))
            for name, correction in self.known.items()
        }
        return stack.with_models(**surfaces)


def _noise_kept(stack: Stack, sample: StableSample, engine: Engine) -> float:
    """The share of the errors' spread that interpolation leaves, in the first windows of the sample."""

    def unsmoothed(surface: Surface) -> Surface:
        parts = (
            replace(part, method="unsmoothed") if part.method in _SMOOTHING else part for part in surface.placements
        )
        return replace(surface, placements=tuple(parts))

    stack = stack.with_models(**{name: unsmoothed(surface) for name, surface in stack.models.items()})
    if (other := StableSample.read(stack, engine, None, _WINDOWS_FOR_SMOOTHING)) is None:
        return 1.0
    if not np.array_equal(other.corners, sample.corners[: len(other.corners)]):
        return 1.0
    both = np.array([sample.dh[: len(other.dh)], other.dh])
    if (both := both[:, ~np.isnan(both).any(axis=0)]).shape[1] < LEAST_STABLE_CELLS:
        return 1.0
    smooth, whole = (robust_spread(errors - np.median(errors)) for errors in both)
    return float(np.clip(smooth / whole, _LEAST_KEPT, 1)) if whole else 1.0


def _described(
    sample: StableSample, correction: Correction | None, first: FirstLook, kept: float, interpolated: tuple[bool, bool]
) -> Pair:
    roundings, plateaus = first.roundings, first.plateaus.heights
    # Where all ground stands in for stable ground, its patterns are the change that is measured.
    has_stable_ground = first.ground.stable or first.ground.outlines
    errors, known = sample.errors, sample.known
    median, rounding = float(np.median(errors)), float(np.sqrt(sum(own.variance for own in roundings.values())))
    spread = fit_spread(errors - median, sample.slopes, sample.terrain.curvature[known], rounding)
    # The fit sits on the peak of dh. A volume needs a mean of 0.
    offset = -median - robust_mean(errors - median, (sigma := Sigmas(spread).of(sample.terrain))[known])
    if correction is not None:
        correction = correction._with(dz=(offset := correction.dz + offset))
    bends = np.abs(np.diff(sample.dh, 2))
    east, north = (float(np.nan_to_num(slopes[known]).mean()) for slopes in sample.terrain[:2])
    return Pair(
        correction=correction,
        offset=offset,
        cells=len(errors),
        stable_share=sample.share,
        gradient=(east, north),
        noise=(noise := max(robust_spread(errors - median, rounding), rounding)),
        smoothing=noise**2 * (1 / kept**2 - 1),
        interpolated=interpolated,
        bend=float(np.nanmedian(bends)) if np.isfinite(bends).any() else 0.0,
        spread=spread,
        bias=TerrainBias.of(sample, sigma) if has_stable_ground else None,
        roundings=(roundings[REFERENCE], roundings[DEM]),
        plateaus=(plateaus[REFERENCE], plateaus[DEM]),
    )


@contextlib.contextmanager
def saved_pairs(run: Run, previous: str | None) -> Iterator[tuple[list[SavedWork], list[SavedWork]]]:
    """Where pairs are looked for, and where they are kept."""
    with contextlib.ExitStack() as stack:
        resumed = [run.engine.resumption.work] if run.engine.resumption and run.engine.resumption.work else []
        earlier = stack.enter_context(StoredFolder.at(previous).file(SAVED_PAIRS)) if previous else None
        paths = {False: earlier, True: run.folder and run.folder / SAVED_PAIRS}
        read, written = (
            [stack.enter_context(contextlib.closing(SavedWork(path, writable=writable)))] if path else []
            for writable, path in paths.items()
        )
        yield [*resumed, *read], [*resumed, *written]


@dataclass
class Pairs:
    """Measures any pairs of a series, unless they have been saved."""

    surveys: Sequence[Survey]
    series: Aligned
    ground: Ground
    engine: Engine
    saved: Sequence[SavedWork]
    keeping: Sequence[SavedWork]
    reused: int = field(default=0, init=False)

    def measure(
        self, pairs: Sequence[tuple[int, int]], terms: Terms | None, known: Mapping[int, Correction]
    ) -> dict[tuple[int, int], Pair]:
        """The second of each is fitted to the first. Those with too little stable ground in common are left out."""
        keys = {pair: self._key(pair, terms, known) for pair in pairs}
        texts: dict[tuple[int, int], bytes] = {}

        def keep(pair: tuple[int, int], text: bytes) -> None:
            texts[pair] = text
            for work in self.keeping:
                work.put(keys[pair], text)
                work.commit()

        for pair in pairs:
            if text := next(filter(None, (work.get(keys[pair]) for work in self.saved)), None):
                keep(pair, text)
        self.reused += len(texts)
        pending, in_tasks = [pair for pair in pairs if pair not in texts], self._in_tasks(terms)
        count = -(-len(pending) // _PAIRS_IN_A_TASK) if in_tasks else len(pending)
        groups = [pending[len(pending) * task // count : len(pending) * (task + 1) // count] for task in range(count)]
        tasks = [_Task([self._pairing(pair, terms, known) for pair in group]) for group in groups]

        def receive(task: int, results: list[Pair | None]) -> None:
            for pair, result in zip(groups[task], results, strict=True):
                keep(pair, result.model_dump_json(by_alias=True).encode() if result else _NOTHING_SHARED)

        if in_tasks:
            self.engine.stream(ALIGNING, [Work(_Task.measure, task, ()) for task in tasks], receive)
        else:
            for number, task in enumerate(tasks):
                receive(number, [task.pairs[0].measure(replace(self.engine, resumption=None))])
        return {pair: Pair.model_validate_json(texts[pair]) for pair in pairs if texts[pair] != _NOTHING_SHARED}

    def _in_tasks(self, terms: Terms | None) -> bool:
        """If not, only the windows are tasks: further terms may take a pass, and an array is not sent whole."""
        stack = self.ground.only_stable(self.series.stack)
        in_files = all(survey.model.files for survey in self.surveys)
        return terms in (None, Terms()) and not stack.chunked_readers() and (in_files or self.engine.in_process)

    def _pairing(self, pair: tuple[int, int], terms: Terms | None, known: Mapping[int, Correction]) -> _Pairing:
        numbers = {DEM: pair[1], REFERENCE: pair[0]}
        return _Pairing(
            {name: self._on_the_datum(self.surveys[number].model) for name, number in numbers.items()},
            {name: known[number] for name, number in numbers.items() if number in known},
            shared_grid(self.series.grid, *(self.surveys[number] for number in pair)),
            _Placing(**{option.name: getattr(self.series.options, option.name) for option in fields(_Placing)}),
            self.ground,
            terms,
        )

    def _on_the_datum(self, model: Mosaic) -> Mosaic:
        """With the datum that the series takes it to be on. A pair must convert just what the series converts."""
        if model.source.vertical_shift is not None:
            return model
        datum = self.surveys[0].model.datum
        is_converted = datum and all(survey.model.source.vertical_shift is None for survey in self.surveys)
        return replace(model, datum=(model.datum or datum) if is_converted else None)

    @functools.cached_property
    def _stamps(self) -> tuple[list[str], str]:
        """Of each survey, and of all else that pairs depend on."""
        options, models = self.series.options, [self._on_the_datum(survey.model) for survey in self.surveys]
        own = [key_of(model.stamp(), model.datum, [getattr(model.source, key) for key in METADATA]) for model in models]
        layers = self.series.layers
        masks = [
            [layer.stamp() for layer in part] for part in (layers.included, layers.excluded, self.series.shift_grids)
        ]
        placing = [str(getattr(options, name)) for name in ("mask_crs", "grid", "resampling")]
        return own, key_of(__version__, masks, placing, self.ground.stamp(self.series.grid))

    def _key(self, pair: tuple[int, int], terms: Terms | None, known: Mapping[int, Correction]) -> str:
        (own, common), grid = self._stamps, shared_grid(self.series.grid, *(self.surveys[number] for number in pair))
        # The corner is worked out from that of the series' grid, which a further survey may move.
        place = grid.shape, [f"{value:.12g}" for value in grid.transform], grid.crs
        sides = [(own[number], known[number].to_json() if number in known else None) for number in pair]
        return key_of(common, sides, place, terms)
