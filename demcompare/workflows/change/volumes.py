"""From the sums of the pass to each zone's figures, with its voids filled, and the doubts about those figures.

Arrays have an entry for each zone, and a last for the union.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.kernels.zones import SUMS
from demcompare.records import Notice, notices_of
from demcompare.registration.correction import Correction
from demcompare.registration.sample import EDGE
from demcompare.stats import weighted_sums
from demcompare.stats.correlation import Covariance
from demcompare.stats.tally import Summary, Tally
from demcompare.stats.variogram import SquareSums
from demcompare.stats.weighted_sums import FINE_LEVELS, Weights, between_squares, detail_variances
from demcompare.workflows.change.measuring import BAND_BITS, ZoneSums
from demcompare.workflows.change.outlines import PlacedZones
from demcompare.workflows.change.result import Change
from demcompare.workflows.change.stable_ground import StableSample

_MOST_SQUARES, _NODES = 1024, 49
_EFFICIENCY = 0.9
"""The efficiency of the fit's robust loss, relative to least squares."""
_SMOOTHNESS = 1.5
"""The change itself is taken to have a variogram that grows with this power of the distance. 2 would be a plane."""
_BEYOND = 4.0
"""The `_unlikeness` of what lies beyond the grid, taken as that of the other half of a square."""
_MOST_FILLED_SQUARES = 1500
LEAST_STABLE_CELLS = 100
_LISTED = 10


def effects(
    correction: Correction | None, grid: Grid, places: tuple[Array, Array], gradient: tuple[Array, Array]
) -> list[Array]:
    """How far each term moves the heights at these columns and rows: offset, shift, plane, turn and scale."""
    east, north = gradient
    terms = [np.ones_like(east)]
    if correction is None:
        return terms
    terms += [east, north] if correction.horizontal_determined else []
    if correction.tilt or correction.rotation:
        x, y = correction.frame.metres(*grid.transform.apply(*places), grid.crs)
        terms += [x, y] if correction.tilt else []
        terms += [north * x - east * y, east * x + north * y] if correction.rotation else []
    return terms


@dataclass(frozen=True)
class FittedTerms:
    """What the co-registration leaves uncertain in each volume.

    An error in its terms moves a zone's volume: by the zone's area for the offset, by its summed gradient for the
    shift, and so on. The terms were fitted to stable ground, so their errors follow from the same model as the zone's
    own. The two are correlated as well: what a zone shares with the stable ground around it has been removed.
    """

    covariance: Array
    places: tuple[Array, Array] = (np.zeros(0), np.zeros(0))
    """The columns and rows of some squares of stable ground."""
    pulls: Array | None = None
    """How far the standardised error of each square moves each term."""

    @classmethod
    def stored(cls, correction: Correction) -> FittedTerms:
        """A saved correction was fitted elsewhere, so its own standard errors are all that is known."""
        errors = correction.standard_error
        known = [errors.dz, *([errors.dx, errors.dy] if correction.horizontal_determined else [])]
        known += [errors.tilt_x, errors.tilt_y] if correction.tilt else []
        known += [np.radians(errors.rotation or 0), errors.scale] if correction.rotation else []
        return cls(np.diag([(error or 0.0) ** 2 for error in known]))

    @classmethod
    def of(
        cls, correction: Correction | None, grid: Grid, sample: StableSample, sigma: Array, model: Covariance
    ) -> FittedTerms:
        """Without a correction, the only term is the mean of the stable ground."""
        gradient = np.nan_to_num(sample.terrain.east), np.nan_to_num(sample.terrain.north)
        terms = effects(correction, grid, sample.places, gradient)
        design = np.array([term * sample.known / sigma for term in terms], np.float32)
        flat = design.reshape(len(design), -1).astype(np.float64)
        sizes = np.sqrt((flat**2).sum(axis=1)) + 1e-300
        inverse = np.linalg.pinv(flat @ flat.T / sizes / sizes[:, None], rcond=1e-10) / sizes / sizes[:, None]
        energies = [flat @ flat.T]
        while np.count_nonzero(design[0]) > _MOST_SQUARES:
            design = design[:, ::2, ::2] + design[:, 1::2, ::2] + design[:, ::2, 1::2] + design[:, 1::2, 1::2]
            flat = design.reshape(len(design), -1).astype(np.float64)
            energies.append(flat @ flat.T / 4 ** len(energies))
        level = len(energies) - 1
        covariance = np.tensordot(detail_variances(model, level)[:-1], -np.diff(energies, axis=0), 1) if level else 0.0
        rows, columns = np.nonzero(design[0])
        window, rows = np.divmod(rows, EDGE >> level)
        rows, columns = rows + (sample.corners[window, 0] >> level), columns + (sample.corners[window, 1] >> level)
        down, along = np.abs(rows[:, None] - rows), np.abs(columns[:, None] - columns)
        table = between_squares(model, level)
        shared = model.at(2**level * np.hypot(along * model.cell[0], down * model.cell[1]))
        near = np.maximum(down, along) < len(table)
        shared[near] = table[down[near], along[near]]
        sums = flat[:, design[0].ravel() != 0]
        covariance = inverse @ (covariance + sums @ shared @ sums.T) @ inverse
        if correction is not None:
            # The fit draws on only so many of these cells.
            thinning = max(sample.known.sum() / max(correction.sample_cells, 1), 1)
            covariance += (thinning / _EFFICIENCY - 1) * model.sill * inverse
        return cls(covariance, ((columns + 0.5) * 2**level, (rows + 0.5) * 2**level), inverse @ sums)

    def variances(self, moved: Array) -> Array:
        """`moved` has, for each term and zone, the volume that a unit of the term adds."""
        return np.asarray((moved * (self.covariance @ moved)).sum(axis=0))

    def shared_with(self, moved: Array, weights: Weights, model: Covariance, grid: Grid) -> Array:
        """The covariance of that error with each zone's own. Only long ranges reach from stable ground into a zone."""
        from scipy import ndimage

        step = max(grid.shape) / (_NODES - 1)
        if self.pulls is None or not (long := model.beyond(2 * step * max(model.cell))).structures:
            return np.zeros(moved.shape[1])
        rows, columns = step * np.indices([int(size / step) + 2 for size in grid.shape])[..., None]
        distances = np.hypot((columns - self.places[0]) * model.cell[0], (rows - self.places[1]) * model.cell[1])
        at_nodes, places = np.moveaxis(long.at(distances) @ self.pulls.T, 2, 0), np.array(weights.centres[::-1]) / step
        totals = [weights.totals(ndimage.map_coordinates(term, places, order=1, mode="nearest")) for term in at_nodes]
        return np.asarray((moved * totals).sum(axis=0))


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

    @classmethod
    def of(cls, zone_sums: ZoneSums, summary: Summary, zones: PlacedZones | None) -> Volumes:
        table = np.zeros((len(zone_sums.levels), len(SUMS) + FINE_LEVELS))
        if (tally := summary.get("zones")) is not None:
            table[tally.keys] = tally.sums
        sums = dict(zip(SUMS, table.T, strict=False))
        areas, on_grid = sums["area"].copy(), np.ones(len(table), bool)
        if zones is not None:
            inside, whole = zones.areas(zone_sums.areas)
            on_grid[:-1] = inside > 0
            # One that holds no cell's centre has only its outline to go by.
            areas[:-1] = np.maximum(np.where(areas[:-1] > 0, areas[:-1], inside), whole)
            counted = sums["area"][:-1]
            areas[-1] *= areas[:-1][counted > 0].sum() / max(counted.sum(), 1e-300)
        weights = zone_sums.weights(summary.get("weights"), table[:, len(SUMS) :])
        return cls(zone_sums, summary, sums, weights, areas, on_grid)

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
        self, model: Covariance, grid: Grid, correction: Correction | None, terms: FittedTerms
    ) -> dict[str, Array]:
        """The fields of `ZoneChange`, with NaN where there is no valid cell."""
        sums, own = self.sums, weighted_sums.variances(self.weights, model)
        valid, registration = np.where(sums["valid_cells"] > 0, sums["valid_area"], np.nan), np.zeros(len(own))
        variance = own
        if correction is not None:
            moved = self.moved_by(correction, grid)
            registration = terms.variances(moved)
            # The covariance is approximate, so it may not cancel everything.
            shared = terms.shared_with(moved, self.weights, model, grid)
            variance = np.maximum(own + registration - 2 * shared, 0.1 * own)
        figures = {name: sums[name] for name in ("volume", "gain", "detected_gain", "detected_loss")}
        figures["loss"] = np.maximum(sums["gain"] - sums["volume"], 0)
        for part in ("gain", "loss", "detected_gain", "detected_loss"):
            figures[f"{part}_se"] = np.sqrt(variance * self._share_of_variance(part, model, own, registration))
        measured = valid
        if self.zone_sums.fills:
            voids = self.areas - sums["valid_area"]
            voids[voids < 1e-9 * self.areas] = 0
            if len(voids) > 1:
                # A zone without a valid cell cannot be filled, and stays out of the total.
                voids[-1] *= (voids * (valid > 0))[:-1].sum() / max((voids * self.on_grid)[:-1].sum(), 1e-300)
            figures["filled_volume"], of_filling = _filled(sums, voids, self.summary, self.zone_sums, model.cell)
            measured, figures["volume"] = valid + voids, sums["volume"] + figures["filled_volume"]
            variance = variance * (measured / valid) ** 2 + of_filling
        error = np.sqrt(variance)
        figures |= {"volume_se": error, "mean": figures["volume"] / measured, "mean_se": error / measured}
        valid_fraction = np.minimum(sums["valid_area"] / np.maximum(self.areas, 1e-300), 1)
        known = {"area": self.areas, "valid_fraction": valid_fraction}
        return known | {name: np.where(valid > 0, values, np.nan) for name, values in figures.items()}

    def _share_of_variance(self, part: str, model: Covariance, own: Array, registration: Array) -> Array:
        """The share of a zone's variance that some of its cells have, as if they lay together."""
        whole = self.sums["sigma"], self.sums["sigma_squares"]
        name = "gain" if part == "loss" else part
        some = self.sums[f"{name}_sigma"], self.sums[f"{name}_sigma_squares"]
        if part == "loss":
            some = np.maximum(whole[0] - some[0], 0), np.maximum(whole[1] - some[1], 0)

        def as_a_patch(weight: Array, squares: Array) -> Array:
            total = model.nugget * squares
            for structure, variance in model.structures:
                cells = 1 + 0.75 * structure.range**2 / (model.cell[0] * model.cell[1])
                total = total + variance * cells * squares * weight**2 / (cells * squares + weight**2 + 1e-300)
            return np.asarray(total)

        shares = as_a_patch(*some) / (as_a_patch(*whole) + 1e-300), (some[0] / (whole[0] + 1e-300)) ** 2
        return np.asarray((own * shares[0] + registration * shares[1]) / (own + registration + 1e-300))


def _filled(
    sums: Mapping[str, Array], voids: Array, summary: Summary, zones: ZoneSums, cell: tuple[float, float]
) -> tuple[Array, Array]:
    """For each zone and the union, given the area of its voids: their volume, and its variance."""
    valid = np.maximum(sums["valid_area"], 1e-300)
    volumes, scatter = voids * sums["volume"] / valid, sums["squares"] - sums["volume"] ** 2 / valid
    if "bands" in summary:
        _by_elevation(summary["bands"], voids, volumes, scatter)
    # The noise is in the zone's own error already.
    real = np.maximum(scatter / valid - (sums["sigma"] / valid) ** 2, 0)
    of_valid, of_voids = (zones.weights(summary.get(name), np.zeros(0)) for name in ("valid areas", "void areas"))
    variances = real * voids**2 * _unlikeness(of_valid, of_voids, voids * (real > 0), valid, cell)
    if len(voids) > 1:
        # Each zone is filled by its own change, and a void counts once however many zones have it.
        once = voids[-1] / max((voids[:-1] * (sums["valid_area"][:-1] > 0)).sum(), 1e-300)
        volumes[-1], variances[-1] = once * volumes[:-1].sum(), once**2 * variances[:-1].sum()
    return volumes, variances


def _by_elevation(bands: Tally, voids: Array, volumes: Array, scatter: Array) -> None:
    """A band without a valid cell lies between its neighbours. A void without a height gets the zone's mean."""
    owners, numbers = np.divmod(bands.keys, 1 << BAND_BITS)
    starts = np.searchsorted(owners, np.arange(len(voids) + 1))
    for zone in np.flatnonzero(voids):
        own = slice(starts[zone], starts[zone + 1])
        void, valid, volume, squares = bands.sums[own].T
        if (seen := valid > 0).any():
            means = np.interp(numbers[own], numbers[own][seen], volume[seen] / valid[seen])
            mean = (means @ void + volume.sum()) / (void.sum() + valid.sum())
            volumes[zone] = means @ void + mean * (voids[zone] - void.sum())
            # Beyond the bands that were seen, the trend with height is unknown too.
            below, above = void[: seen.argmax()].sum(), void[len(seen) - seen[::-1].argmax() :].sum()
            unseen = (below + above + voids[zone] - void.sum()) / voids[zone]
            scatter[zone] = unseen * scatter[zone] + (1 - unseen) * (squares.sum() - means @ volume)


def _unlikeness(valid: Weights, void: Weights, voids: Array, areas: Array, cell: tuple[float, float]) -> Array:
    """The variance of the voids' mean change less the valid cells', over that of the change.

    It is near 0 for voids that are strewn among valid cells, and grows as they lie apart from them.
    """
    ratios = np.zeros(len(voids))
    for zone in np.flatnonzero(voids[: max(len(voids) - 1, 1)]):
        first, second = slice(*valid.starts[zone : zone + 2]), slice(*void.starts[zone : zone + 2])
        rows = np.concatenate([valid.rows[first], void.rows[second]])
        columns = np.concatenate([valid.columns[first], void.columns[second]])
        unseen = void.sums[second].sum()
        while True:
            places, owners = np.unique(columns + 1j * rows, return_inverse=True)
            if len(places) <= _MOST_FILLED_SQUARES:
                break
            rows, columns = rows >> 1, columns >> 1
        count, apart = first.stop - first.start, places[:, None] - places
        seen = np.bincount(owners[:count], valid.sums[first], len(places)) / areas[zone]
        lacking = np.bincount(owners[count:], void.sums[second], len(places)) - unseen * seen
        semivariances = np.hypot(apart.real * cell[0], apart.imag * cell[1]) ** _SMOOTHNESS
        within = seen @ semivariances @ seen + (0.3 * min(cell)) ** _SMOOTHNESS
        beyond = _BEYOND * max(voids[zone] - unseen, 0) ** 2
        ratios[zone] = (max(-lacking @ semivariances @ lacking, 0) / within + beyond) / voids[zone] ** 2
    return ratios


def about_stable_ground(result: Change, volumes: Volumes, squares: SquareSums, error_of_mean: float) -> list[Notice]:
    """`error_of_mean` is how far from 0 the stable ground may lie by chance."""
    stable, errors, messages = result.stable, result.overall, {}
    in_zones, area = volumes.sums["valid_cells"][-1], max(volumes.sums["valid_area"][-1], 1e-300)
    if stable.source == "the whole overlap":
        messages["no-stable-ground"] = (
            "With neither --zones nor --stable, the whole overlap was taken as stable. Change that covers much of it "
            f"{'is removed by the co-registration, and ' if result.correction else ''}counts as error. Give the "
            "unchanged ground with --stable."
        )
    elif stable.cells < max(2000, 0.05 * in_zones):
        messages["little-stable-ground"] = (
            f"Only {stable.cells:,} cells are stable, against {in_zones:,.0f} in the zones. They cannot show errors of "
            "a long range, so the standard errors may be too small. Give more ground with --stable."
        )
    if (beyond := _share_beyond(volumes, squares)) > 0.5:
        messages["stable-ground-one-sided"] = (
            f"{beyond:.0%} of the zones' area lies beyond the stable ground, and not within it. A tilt between the "
            "surveys would pass for change there. Give stable ground on the other sides too."
        )
    if (steep := volumes.sums["steep"][-1] / area) > 0.2:
        messages["stable-ground-gentler"] = (
            f"{steep:.0%} of the zones' area is steeper than {volumes.zone_sums.steep:.0%}, which the stable ground "
            "hardly is. Errors grow with slope, so sigma is a guess there. Give steeper ground with --stable."
        )
    if stable.outlier_share > 0.05 and stable.source != "the whole overlap":
        messages["stable-ground-changed"] = (
            f"{stable.outlier_share:.0%} of the stable ground differs by over six sigma, as forest, snow or clouds do. "
            "If the zones have such errors too, their standard errors are too small. Narrow it with --stable."
        )
    offset, corrected = errors.median or 0.0, result.correction is not None
    if abs(offset) > max(3 * error_of_mean, 0.1 * (errors.nmad or 0), 1e-4) and stable.source != "the whole overlap":
        remedy = "Try --tilt, or narrow it with --stable." if corrected else "Leave out --no-coregister to remove it."
        messages["stable-ground-offset"] = (
            f"The stable ground lies {abs(offset):.3g} m {'higher' if offset > 0 else 'lower'} in the later model. The "
            f"same offset in the zones is {offset * area:+,.0f} m\u00b3, which no standard error includes. {remedy}"
        )
    return notices_of(messages)


def _share_beyond(volumes: Volumes, squares: SquareSums) -> float:
    """The share of the zones that lies outside the convex hull of the stable ground and a small margin."""
    union, (columns, rows) = volumes.weights.owners == len(volumes.areas) - 1, volumes.weights.centres
    if not union.any() or not len(squares.rows):
        return 0.0
    while len(squares.rows) > 5000:
        squares = squares.doubled()
    hull = shapely.multipoints((np.column_stack([squares.columns, squares.rows]) + 0.5) * squares.edge).convex_hull
    # By the hull's width and not its area: along a coast it is a narrow strip.
    width = 4 * hull.area / max(hull.length, 1)
    inside = shapely.contains_xy(hull.buffer(squares.edge + 0.05 * width), columns[union], rows[union])
    return float(np.average(~inside, weights=volumes.weights.sums[union]))


def about_zones(result: Change, volumes: Volumes) -> list[Notice]:
    fractions, messages = np.array([zone.valid_fraction for zone in result.zones]), {}
    on_grid, has_cells = volumes.on_grid[: len(fractions)], volumes.sums["cells"][: len(fractions)] > 0

    def named(chosen: np.ndarray) -> str:
        if len(chosen) == 1:
            return "the zone" if result.settings["zones"] else "the overlap"
        names = ", ".join(str(result.zones[index].name) for index in np.flatnonzero(chosen)[:_LISTED])
        return f"{chosen.sum():,} of {len(chosen):,} zones ({names}{', ...' if chosen.sum() > _LISTED else ''})"

    if (void := has_cells & (fractions < 0.5)).any():
        rest = "is a guess" if result.settings["fill"] else "is missing from the volume; --fill estimates it"
        messages["zone-mostly-void"] = (
            f"In {named(void)}, under half of the area is valid in both models. The rest {rest}."
        )
    elif not result.settings["fill"] and (part := has_cells & (fractions < 0.9)).any():
        # Without zones, the voids include all that only one of the surveys has flown.
        remedy = (
            "--fill estimates it." if result.settings["zones"] else "Outline what you want to measure with --zones."
        )
        messages["zone-partly-void"] = (
            f"In {named(part)}, over a tenth of the area is void, and is missing from the volume. {remedy}"
        )
    if (outside := ~on_grid).any():
        messages["zones-outside"] = f"{named(outside)} have no area where the models overlap, and are not in the total."
    if (small := on_grid & ~has_cells).any():
        messages["zones-too-small"] = f"{named(small)} hold the centre of no cell, and have no figures."
    return notices_of(messages)
