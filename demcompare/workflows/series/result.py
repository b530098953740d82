"""The result of a series."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from demcompare.arrays import Array
from demcompare.engine.rasters import DerivedRaster, lazy_rasters
from demcompare.errors import InputError
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import GridDescription, InputDescription
from demcompare.io import store
from demcompare.io.manifest import METRICS
from demcompare.io.output import places
from demcompare.io.output.residuals import write_columns
from demcompare.options.groups import PathText
from demcompare.records import Number, Record
from demcompare.registration.applying import corrected
from demcompare.registration.correction import Correction
from demcompare.results.folder import recover
from demcompare.results.origin import Reopened
from demcompare.stats.spread import SpreadModel
from demcompare.workflows.change.blocks import Sigmas
from demcompare.workflows.change.result import CorrelatedError, OfZones
from demcompare.workflows.series.cells import CellRates, block_edge, placed
from demcompare.workflows.series.options import SeriesOptions
from demcompare.workflows.series.surveys import open_surveys

if TYPE_CHECKING:
    import xarray as xr

VOLUMES = "volumes.csv"


class Epoch(Record):
    """One survey, in metres."""

    name: str
    date: str
    dx: float
    dy: float
    dz: float
    """What was added to its coordinates and its heights."""
    noise: float
    """The standard deviation of its own errors on stable ground."""
    noise_on_grid: float
    """What resampling leaves of that. It sets the survey's weight."""
    coverage: float
    """Its share of the cells that any survey has."""
    fits: bool
    """False if the warning `epoch-misfits` names it."""
    offset: float
    """How far a sample of its stable ground lies above the earliest's. 0 once the co-registration has removed that."""
    bend: float
    """The median size of its errors' second differences, by which a blunder is told to be ragged."""
    nugget: float
    ranges: list[CorrelatedError]
    correction: Correction | None
    input: InputDescription


class AlignedPair(Record):
    """Two surveys by their dates, on a sample of their stable ground. In metres."""

    earlier: str
    later: str
    cells: int
    noise: float
    misclosure: tuple[float, float, float]
    """The pair's own dx, dy and dz, less the network's."""
    pattern: float
    """The RMS of the tilt and the dome that remain between them."""


class DatedVolume(Record):
    """Since the earliest survey, in m³ and tonnes. `_se` is one standard error."""

    date: str
    volume: Number = None
    volume_se: Number = None
    valid_fraction: float
    """The share of the zone that both this survey and the earliest have."""
    departure: Number = None
    """The mean metres by which this survey lies above the cells' lines."""
    departure_se: Number = None
    mass: Number = None
    mass_se: Number = None


class ZoneRate(Record):
    """In metres, m², m³ and tonnes, and rates for each year. `_se` is one standard error."""

    name: int | float | str | None
    area: float
    valid_fraction: float
    """The share that has rates."""
    rate: Number = None
    rate_se: Number = None
    volume_rate: Number = None
    volume_rate_se: Number = None
    mass_rate: Number = None
    mass_rate_se: Number = None
    unsteadiness: Number = None
    """The scatter of its mean height about the line, beyond the surveys' errors. The rate's error includes it."""
    volumes: list[DatedVolume]


def fastest(zones: Sequence[ZoneRate], most: int) -> list[ZoneRate]:
    """All zones in their order if they are few, and else those whose volumes change fastest."""
    return list(zones) if len(zones) <= most else sorted(zones, key=lambda zone: -abs(zone.volume_rate or 0))[:most]


class Series(OfZones):
    """Rates are in metres for each year of 365.25 days. Attributes mirror metrics.json."""

    format: int = 3
    command: str = "series"
    sign: str = "later - earlier"
    grid: GridDescription
    epochs: list[Epoch]
    """By date."""
    zones: list[ZoneRate]
    """In the layer's order."""
    total: ZoneRate
    """Over the cells that lie in any zone, each counted once."""
    pairs: list[AlignedPair]
    spread: SpreadModel = Field(repr=False)
    """What slope and curvature multiply each survey's noise by."""

    def _reopened(self) -> Reopened:
        options = self._origin.options(SeriesOptions, self.settings, without=("zones", "stable", "previous"))
        surveys, delivered = open_surveys(options)
        if [survey.date for survey in surveys] != [epoch.date for epoch in self.epochs]:
            raise InputError(
                "The inputs hold other surveys than at the run, so the rasters would not be those of this result. Run "
                "it again, or open the rasters that it wrote.",
                code="input-changed",
            )
        return Reopened(delivered, corrected(delivered, self._corrections, delivered.base, delivered.grid))

    @property
    def _corrections(self) -> dict[str, Correction]:
        return {epoch.date: epoch.correction for epoch in self.epochs if epoch.correction}

    def _derived(self, aligned: Aligned, lifts: Array) -> dict[str, DerivedRaster]:
        noise, bends, offsets = np.array(
            [[epoch.noise_on_grid, epoch.bend, epoch.offset] for epoch in self.epochs]
        ).T.copy()
        return CellRates([*aligned.models], noise, bends, offsets, lifts, Sigmas(self.spread)).rasters(aligned.grid)

    def _rasters(self) -> xr.Dataset:
        # Imported here, since xarray would slow every start.
        from demcompare.align.labels import differing_scalars

        delivered = self._reopened().delivered
        self._refuse_changed(delivered.parts)
        aligned, lifts = placed(delivered, self._corrections)
        surveys = delivered.host_first
        rasters = lazy_rasters(aligned.stack, self._derived(aligned, lifts), surveys, block=block_edge(len(surveys)))
        return rasters.drop_vars(differing_scalars(surveys), errors="ignore")

    def _in_brief(self) -> str:
        total, rate = self.total, "no rate"
        if total.rate is not None:
            rate = f"rate {total.rate:.3g} m/year (standard error {total.rate_se or 0:.2g})"
        return f"{len(self.epochs)} surveys, {len(self.zones):,} zone(s): {rate}"

    def _figures(self, rows: Sequence[Record]) -> dict[str, Array]:
        names = [name for name in type(rows[0]).model_fields if name not in ("name", "date", "volumes")]
        names = [name for name in names if "mass" not in name or self.settings.get("density")]
        return {name: np.array([getattr(row, name) for row in rows], float) for name in names}

    @property
    def _columns(self) -> dict[str, Array]:
        return super()._columns | self._figures(self.zones)

    def _write_extras(self, folder: Path) -> None:
        super()._write_extras(folder)
        entries = [entry for zone in self.zones for entry in zone.volumes]
        labels = {"zone": self._labels.repeat(len(self.epochs)), "date": np.array([entry.date for entry in entries])}
        write_columns(labels | self._figures(entries), folder / VOLUMES)


def read_series(given: PathText, flag: str) -> tuple[str, Series]:
    """The folder that an option names, and the result in it."""
    folder, path = places.folder_and_file(given, METRICS)
    recover(folder)
    try:
        return folder, Series.model_validate_json(store.read(path).decode("utf-8-sig"))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{flag} {given} holds no result of series. Give the folder that an earlier run wrote with -o."
        ) from error
