"""Points one by one: the table of residuals, and the worst of them."""

import contextlib
import functools
import itertools
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from demcompare.align.layers import ClassValue, class_value
from demcompare.arrays import Array
from demcompare.engine.riders import Once, Rider
from demcompare.geo.grid import Grid
from demcompare.io.output import files
from demcompare.io.output.residuals import FILES, residual_files
from demcompare.results.features import FeatureTable
from demcompare.stats.tally import Rows
from demcompare.workflows.points.holding import Holding, rows_of
from demcompare.workflows.points.partitions import PartitionRunner, PointBlock
from demcompare.workflows.points.residuals import RESIDUAL_EDGES, STATUSES, residual_class
from demcompare.workflows.points.result import WorstPoint

_MOST_WORST, _LISTED_UP_TO = 50, 500_000
_CLASS_NAMES = np.array(
    ["below -2", *(f"from {a:g} to {b:g}" for a, b in itertools.pairwise(RESIDUAL_EDGES)), "above 2"], object
)


def _own_names(block: PointBlock) -> list[Array]:
    return [] if block.batch.names is None else [block.batch.names.astype(object, copy=False)]


def _names(rows: Rows, ordinals: Array) -> Array:
    """Points without names are numbered from 1. A row's texts are its name, its granule and beam, or all three."""
    return rows.texts[:, 0] if rows.texts.shape[1] % 2 else np.array([*map(str, ordinals.tolist())], object)


def worst_rows(block: PointBlock) -> Rows:
    residuals = block.residuals[0]
    columns = [residuals.columns, residuals.rows, residuals.heights, residuals.dh, *_own_names(block)]
    return rows_of(block, residuals.used, columns, _MOST_WORST, -np.abs(residuals.dh[residuals.used]))


def worst_points(worst: Rows, grid: Grid, runner: PartitionRunner) -> list[WorstPoint]:
    worst = worst.by_rank()
    columns, rows, heights, dh = worst.columns
    names = _names(worst, runner.ordinals(worst.keys))
    table = zip(names, *grid.transform.apply(columns, rows), heights, dh, strict=True)
    return [WorstPoint(**dict(zip(WorstPoint.model_fields, row, strict=True))) for row in table]


def residual_table(block: PointBlock) -> tuple[Array, list[Array]]:
    batch, residuals = block.batch, block.residuals[0]
    probes = residuals.probes
    numbers = [batch.x, batch.y, residuals.heights, probes.heights, probes.slopes, residuals.classes]
    tracks = () if batch.tracks is None else np.array(batch.track_names, object).reshape(-1, 2)[batch.tracks].T
    return np.arange(len(batch.x)), [*numbers, residuals.status, *_own_names(block), *tracks]


def _all_rows(block: PointBlock) -> Rows:
    return rows_of(block, *residual_table(block), len(block.batch.x))


@dataclass(frozen=True, eq=False)
class ResidualColumns(Mapping[str, Array]):
    """The columns of residuals.csv. Their texts take time and memory, so they are made only if somebody reads them."""

    rows: Rows
    ordinals: Array
    labels: Sequence[ClassValue] | None

    @property
    def classes(self) -> Array:
        return np.asarray(self.rows.sums[:, -2])

    @functools.cached_property
    def statuses(self) -> Array:
        """Indices of `STATUSES`."""
        return np.asarray(self.rows.sums[:, -1], int)

    @functools.cached_property
    def _made(self) -> dict[str, Array]:
        x, y, z, dem, tangents, classes, _ = self.rows.columns
        (numbers, index), dh, texts = np.unique(classes, return_inverse=True), dem - z, self.rows.texts
        labels = [
            "" if np.isnan(number) else str(class_value(number) if self.labels is None else self.labels[int(number)])
            for number in numbers
        ]
        return {
            "name": _names(self.rows, self.ordinals),
            "x": x,
            "y": y,
            "z": z,
            "dem": dem,
            "dh": dh,
            "residual_class": np.where(np.isnan(dh), "", _CLASS_NAMES[residual_class(dh)]),
            "tan_slope": tangents.round(5),
            "class": np.array(labels, object)[index],
            "status": np.array(STATUSES, object)[self.statuses],
            **({"granule": texts[:, -2], "beam": texts[:, -1]} if texts.shape[1] > 1 else {}),
        }

    def __getitem__(self, name: str) -> Array:
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)


class Listing:
    """The residuals: held by the result while they are few, and written at any number if that is asked for.

    Tasks end in any order, and a point's number depends on all before it. So what they send waits on disk.
    """

    def __init__(self, runner: PartitionRunner, wanted: bool | None, folder: Path | None, crs: str) -> None:
        self._runner, self._folder, self._crs = runner, folder, crs
        self._holding = Holding("residuals", residual_table, _LISTED_UP_TO)
        self._wanted = wanted

    @contextlib.contextmanager
    def riding(self) -> Iterator[list[Rider]]:
        """Gives the riders, and writes the files after their passes."""
        if not (self._wanted and self._folder):
            yield [] if self._wanted is False else [self._holding]
            if self._folder and self._holding.rows:
                self._write(self._folder, [self._holding.rows])
            return
        with files.writing(self._folder / FILES[0]):
            waiting = tempfile.TemporaryDirectory(prefix=".residuals-", dir=self._folder)
        with waiting as place:

            def receive(rows: Rows) -> None:
                if len(rows.keys):
                    with files.writing(Path(place).with_name(FILES[0])):
                        Path(place, f"{rows.keys[0]:020}").write_bytes(pickle.dumps(rows))

            yield [self._holding, Once("residuals", lambda _: [self._runner.sending("residuals", _all_rows, receive)])]
            if batches := sorted(Path(place).iterdir()):
                self._write(self._folder, map(_taken, batches))

    def _write(self, folder: Path, batches: Iterable[Rows]) -> None:
        with residual_files(folder, self._crs) as append:
            for rows in batches:
                append(self._columns(rows))

    def _columns(self, rows: Rows) -> ResidualColumns:
        return ResidualColumns(rows, self._runner.ordinals(rows.keys), self._runner.labels)

    @property
    def table(self) -> FeatureTable | None:
        return FeatureTable(self._columns(self._holding.rows), self._crs) if self._holding.rows else None


def _taken(path: Path) -> Rows:
    rows: Rows = pickle.loads(path.read_bytes())
    path.unlink()
    return rows
