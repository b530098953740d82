"""From the sums of the pass to each zone's figures.

Arrays have an entry for each zone, and a last for the union.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from demcompare.arrays import Array, Flags
from demcompare.geo.grid import Grid
from demcompare.kernels.zones import SUMS
from demcompare.registration.correction import Correction
from demcompare.stats import weighted_sums
from demcompare.stats.correlation import Covariance
from demcompare.stats.tally import Summary, Tally
from demcompare.stats.weighted_sums import FINE_LEVELS, Weights
from demcompare.workflows.change.bands import ZoneBands
from demcompare.workflows.change.filling import Method, Voids
from demcompare.workflows.change.fitted_terms import FittedTerms, effects
from demcompare.workflows.change.measuring import ZoneSums
from demcompare.workflows.change.outlines import PlacedZones
from demcompare.workflows.change.overlaps import Overlaps


@dataclass(frozen=True)
class Filled:
    """The voids that were filled."""

    areas: Array
    volumes: Array
    variances: Array
    from_others: Flags


@dataclass(frozen=True)
class Volumes:
    zone_sums: ZoneSums
    summary: Summary
    sums: Mapping[str, Array]
    weights: Weights
    areas: Array
    """Each zone's area, with what lies beyond the grid."""
    on_grid: Array
    """Whether any of the zone lies on the grid."""
    bands: ZoneBands
    overlaps: Overlaps
    filled: Filled | None = None

    @classmethod
    def of(
        cls, zone_sums: ZoneSums, summary: Summary, zones: PlacedZones | None, beyond: Tally | None = None
    ) -> Volumes:
        """`beyond` are the bands of the zones' parts beyond the grid."""
        table = np.zeros((len(zone_sums.levels), len(SUMS) + FINE_LEVELS))
        if (tally := summary.get("zones")) is not None:
            table[tally.keys] = tally.sums
        sums = dict(zip(SUMS, table.T, strict=False))
        areas, on_grid = sums["area"].copy(), np.ones(len(table), bool)
        overlaps = Overlaps.of(summary.get("overlaps"), len(table) - 1)
        if zones is not None:
            inside, whole = zones.areas(zone_sums.areas)
            on_grid[:-1], counted = inside > 0, sums["area"][:-1]
            # One that holds no cell's centre has only its outline to go by.
            areas[:-1] = np.maximum(np.where(counted > 0, counted, inside), whole)
            areas[-1] += overlaps.beyond_once(counted, areas[:-1] - counted)[counted > 0].sum()
        weights = zone_sums.weights(summary.get("weights"), table[:, len(SUMS) :])
        bands = ZoneBands.of(zone_sums.band_step or 1.0, summary.get("bands"), beyond, areas - sums["area"])
        return cls(zone_sums, summary, sums, weights, areas, on_grid, bands, overlaps)

    @property
    def zones(self) -> slice:
        """The entries of the zones. Without any, the union stands in."""
        return slice(max(len(self.areas) - 1, 1))

    def with_fill(self, method: Method, cell: tuple[float, float]) -> Volumes:
        """A zone that cannot be filled stays out of the total, with its area."""
        counted, valid, zones = self.sums["area"], self.sums["valid_area"], self.zones
        voids = np.where(self.areas - valid < 1e-9 * self.areas, 0, self.areas - valid)[zones]
        squares = (
            self.zone_sums.weights(self.summary.get(name), np.zeros(0)) for name in ("valid areas", "void areas")
        )
        sums = {name: values[zones] for name, values in self.sums.items()}
        fill = Voids(voids, sums, self.bands, next(squares), next(squares), cell).fill(method)
        if len(self.areas) == 1:
            return replace(self, filled=Filled(voids, fill.volumes, fill.variances, fill.from_others))
        done = ~np.isnan(fill.volumes)
        once = self.overlaps.voids_once((counted - valid)[zones], counted[-1] - valid[-1], done)
        once += self.overlaps.beyond_once(counted[zones], (self.areas - counted)[zones]) * done
        total = once.sum(), *fill.total(np.divide(once, voids, out=0 * once, where=voids > 0)), False
        filled = Filled(*map(np.append, (voids, fill.volumes, fill.variances, fill.from_others), total))
        areas = np.append(self.areas[zones], valid[-1] + once.sum()) if done.any() else self.areas
        return replace(self, areas=areas, filled=filled)

    def moved_by(self, correction: Correction, grid: Grid) -> Array:
        """For each term of the correction, the volume that a unit of it adds."""
        valid, weight = (np.maximum(self.sums[name], 1e-300) for name in ("valid_area", "sigma"))
        columns, rows = (self.weights.totals(axis) / weight for axis in self.weights.centres)
        gradient = self.sums["east"] / valid, self.sums["north"] / valid
        moved = np.array(effects(correction, grid, (columns, rows), gradient)) * valid
        if len(valid) > 1:
            moved[:, -1] = moved[:, :-1].sum(axis=1) * valid[-1] / valid[:-1].sum()
        return np.asarray(moved)

    def figures(
        self,
        model: Covariance,
        grid: Grid,
        correction: Correction | None,
        terms: FittedTerms,
        removed: Array,
        bias: Array,
    ) -> dict[str, Array]:
        """The fields of `ZoneChange`, with NaN for a zone without a volume.

        `removed` and `bias` are the variances from the further terms of the correction, and from what remains.
        The parts of the budget are under "budget_" and their names.
        """
        sums, own = self.sums, weighted_sums.variances(self.weights, model)
        valid, registration = np.where(sums["valid_cells"] > 0, sums["valid_area"], np.nan), np.zeros(len(own))
        variance = own
        if correction is not None:
            moved = self.moved_by(correction, grid)
            registration = terms.variances(moved)
            # The covariance is approximate, so it may not cancel everything.
            shared = terms.shared_with(moved, self.weights, model, grid)
            variance = np.maximum(own + registration - 2 * shared, 0.1 * own)
        # What the correction takes out of the noise is credited to both in proportion.
        kept = variance / (own + registration + 1e-300)
        budget = {"noise": kept * own, "correction": kept * registration + removed, "bias": bias, "fill": 0 * own}
        figures = {name: sums[name] for name in ("volume", "gain", "detected_gain", "detected_loss")}
        figures["loss"] = np.maximum(sums["gain"] - sums["volume"], 0)
        for part in ("gain", "loss", "detected_gain", "detected_loss"):
            figures[f"{part}_se"] = np.sqrt(
                self._variance_of(part, model, budget["noise"], budget["correction"] + bias)
            )
        measured = valid
        if (filled := self.filled) is not None:
            measured = np.where(filled.from_others | (valid > 0), sums["valid_area"] + filled.areas, np.nan)
            figures |= {"filled_volume": filled.volumes, "volume": sums["volume"] + filled.volumes}
            # What is filled has the errors of the cells that it is filled from.
            for cause, variance in budget.items():
                of_others = variance + variance[-1] * (filled.areas / valid[-1]) ** 2
                budget[cause] = np.where(filled.from_others, of_others, variance * (measured / valid) ** 2)
            budget["fill"] = filled.variances
        error = np.sqrt(sum(budget.values()))
        figures |= {f"budget_{name}": np.sqrt(part) for name, part in budget.items()}
        figures |= {"volume_se": error, "mean": figures["volume"] / measured, "mean_se": error / measured}
        valid_fraction = np.minimum(sums["valid_area"] / np.maximum(self.areas, 1e-300), 1)
        known = {"area": self.areas, "valid_fraction": valid_fraction}
        return known | {name: np.where(measured > 0, values, np.nan) for name, values in figures.items()}

    def _variance_of(self, part: str, model: Covariance, own: Array, shared: Array) -> Array:
        """What some of a zone's cells have of its own variance, as if they lay together, and of the shared one."""
        whole = self.sums["sigma"], self.sums["sigma_squares"]
        name = "gain" if part == "loss" else part
        some = self.sums[f"{name}_sigma"], self.sums[f"{name}_sigma_squares"]
        if part == "loss":
            some = np.maximum(whole[0] - some[0], 0), np.maximum(whole[1] - some[1], 0)

        shares = model.of_a_patch(*some) / (model.of_a_patch(*whole) + 1e-300), (some[0] / (whole[0] + 1e-300)) ** 2
        return np.asarray(own * shares[0] + shared * shares[1])
