"""The warnings about the stable ground and the zones."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.records import Notice, notices_of
from demcompare.registration.biases import Diagnosis
from demcompare.stats.variogram import SquareSums
from demcompare.workflows.change.filling import BARELY_MEASURED
from demcompare.workflows.change.outliers import Stakes
from demcompare.workflows.change.remaining_bias import ZoneBiases
from demcompare.workflows.change.result import Change, OfZones, largest_part
from demcompare.workflows.change.volumes import Volumes

_LISTED = 10
_WORTH_NAMING = 0.3
_WORTH_TELLING = 0.25
"""The volume of a zone's blunders, as a share of the standard error that noise gives it."""
_BIASES = {
    "offset": ("dh has an offset", None),
    "shift": ("the models are shifted", None),
    "rotation": ("the models are turned or stretched", "--rotation"),
    "field": ("the shift varies over the area", "--remove field"),
    "waves": ("dh has waves", "--remove waves"),
    "tilt": ("the models are tilted", "--tilt"),
    "dome": ("dh is domed", "--remove dome"),
    "height": ("dh changes with height", "--remove height"),
    "curvature": ("dh differs between ridges and valleys", "--remove curvature"),
    "detail": ("dh follows fine relief that only the earlier model has", None),
    "slope": ("dh changes with slope", None),
    "aspect": ("dh changes with aspect", None),
}
"""Each kind in words, and the flag that removes it."""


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
    if (beyond := share_beyond(volumes, squares)) > 0.5:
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
        flags = next((bias.remedy for bias in result.biases or () if bias.kind != "shift"), "--tilt")
        remedy = f"Try {flags}, or narrow it with --stable." if corrected else "Leave out --no-coregister to remove it."
        messages["stable-ground-offset"] = (
            f"The stable ground lies {abs(offset):.3g} m {'higher' if offset > 0 else 'lower'} in the later model. The "
            f"same offset in the zones is {offset * area:+,.0f} m\u00b3. {remedy}"
        )
    return notices_of(messages)


def share_beyond(volumes: Volumes, squares: SquareSums) -> float:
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


def named_zones(result: OfZones, chosen: Array) -> str:
    if len(chosen) == 1:
        return "the zone" if result.settings["zones"] else "the overlap"
    names = ", ".join(str(result.zones[index].name) for index in np.flatnonzero(chosen)[:_LISTED])
    return f"{chosen.sum():,} of {len(chosen):,} zones ({names}{', ...' if chosen.sum() > _LISTED else ''})"


def about_biases(result: Change, biases: ZoneBiases, diagnosis: Diagnosis | None) -> list[Notice]:
    """Where a bias is the largest part of an error, which kinds those are, and what removes them."""
    rows = [*(result.zones if result.settings["zones"] else ()), result.total]
    chosen = np.array([row.budget is not None and largest_part(row.budget) == "bias" for row in rows])
    if not chosen.any():
        return []
    errors = np.array([row.volume_se or np.inf for row in rows])[chosen]
    shares = {kind: float(np.abs(volumes[chosen] / errors).sum()) for kind, volumes in biases.volumes.items()}
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    kinds = [kind for kind in ranked if shares[kind] >= _WORTH_NAMING * shares[ranked[0]]]
    named = {bias.kind: bias.remedy for bias in diagnosis.biases} if diagnosis else {}
    # The covariates do not tell a rotation from other fields, nor always a smoother model from a less noisy one.
    for vague, sure in (("field", "rotation"), ("detail", "curvature")):
        if sure in named and vague not in named:
            kinds = [sure if kind == vague else kind for kind in kinds]
    remedies = {kind: _BIASES[kind][1] and named.get(kind, _BIASES[kind][1]) for kind in kinds}
    places = [named_zones(result, chosen[:-1])] if chosen[:-1].any() else []
    places += ["the total"] if chosen[-1] and len(rows) != 2 else []
    message = (
        f"In {' and '.join(places)}, the largest part of the error is a bias that stable ground shows: "
        f"{', and '.join(_BIASES[kind][0] for kind in remedies)}. The margins include it. "
        f"{_remedy(result, remedies)}"
    )
    return notices_of({"bias-remains": message})


def _remedy(result: Change, remedies: Mapping[str, str | None]) -> str:
    settings = result.settings
    if settings.get("correction"):
        return "Estimate a correction for this pair in the place of --correction."
    tried = {kind for kind in ("tilt", "rotation") if settings.get(kind)}
    if correction := result.correction:
        tried |= {*correction.left_out, *(term.kind for term in correction.terms)}
    untried = [remedy for kind, remedy in remedies.items() if remedy and kind not in tried]
    flags = " ".join(remedy for remedy in untried if sum(remedy in other for other in untried) == 1)
    if not settings["coregister"] and (flags or {"offset", "shift"} & set(remedies)):
        return f"To remove it, leave out --no-coregister{f' and give {flags}' if flags else ''}."
    return f"To remove it, give {flags}." if flags else "No flag removes more of it."


def about_blunders(result: Change, stakes: Stakes) -> list[Notice]:
    noise = np.array([zone.budget.noise if zone.budget else np.inf for zone in result.zones])
    if not (chosen := stakes.gross[: len(noise)] > _WORTH_TELLING * noise).any():
        return []
    above, below = ((stakes.gross[-1] + sign * stakes.net[-1]) / 2 for sign in (1, -1))
    parts = [
        f"{verb} {size:,.{0 if size >= 10 else 2}f} m\u00b3"
        for verb, size in (("add", above), ("take away", below))
        if size > 1e-6 * stakes.gross[-1]
    ]
    message = (
        f"In {named_zones(result, chosen)}, some cells look like clouds, fills or spikes: they stand clear all "
        f"round. They {' and '.join(parts)}{'' if stakes.complete else ' in the roughest places alone'}, which the "
        "margins do not allow for. Look at dh; if they are not real, --outliers makes voids of them."
    )
    return notices_of({"outliers-in-zones": message})


def about_zones(result: Change, volumes: Volumes) -> list[Notice]:
    fractions, messages = np.array([zone.valid_fraction for zone in result.zones]), {}
    has_cells = volumes.sums["cells"][: len(fractions)] > 0
    fill, has_volume = result.settings["fill"], np.array([zone.volume is not None for zone in result.zones])

    if fill and (unfilled := has_cells & ~has_volume).any():
        remedy = (
            f"No other has {BARELY_MEASURED:.0%} valid to fill it from."
            if fill == "region"
            else "--fill region fills such a zone from the others."
        )
        messages["zones-not-filled"] = (
            f"In {named_zones(result, unfilled)}, no cell is valid in both models. That area has no volume, and is "
            f"not in the total. {remedy}"
        )
    if (void := has_cells & (fractions < 0.5) & (has_volume | (not fill))).any():
        rest = "is a guess" if fill else "is missing from the volume; --fill estimates it"
        messages["zone-mostly-void"] = (
            f"In {named_zones(result, void)}, under half of the area is valid in both models. The rest {rest}."
        )
    elif not fill and (part := has_cells & (fractions < 0.9)).any():
        # Without zones, the voids include all that only one of the surveys has flown.
        remedy = (
            "--fill estimates it." if result.settings["zones"] else "Outline what you want to measure with --zones."
        )
        messages["zone-partly-void"] = (
            f"In {named_zones(result, part)}, over a tenth of the area is void, and is missing from the volume. "
            f"{remedy}"
        )
    if (guessed := ~has_cells & has_volume).any():
        messages["zones-filled-outside"] = (
            f"{named_zones(result, guessed)} lie beyond the overlap of the models. They are filled from the "
            "others, and are in the total."
        )
    return notices_of(messages) + about_empty_zones(result, volumes, ~has_volume)


def about_empty_zones(result: OfZones, volumes: Volumes, without_figures: Array) -> list[Notice]:
    count, messages = len(without_figures), {}
    on_grid, has_cells = volumes.on_grid[:count], volumes.sums["cells"][:count] > 0
    if (outside := ~on_grid & without_figures).any():
        messages["zones-outside"] = (
            f"{named_zones(result, outside)} have no area where the models overlap, and are not in the total."
        )
    if (small := on_grid & ~has_cells & without_figures).any():
        messages["zones-too-small"] = f"{named_zones(result, small)} hold the centre of no cell, and have no figures."
    return notices_of(messages)
