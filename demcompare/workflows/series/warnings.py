"""The warnings about the surveys, their stable ground and the zones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Flags
from demcompare.records import Notice, notices_of
from demcompare.registration.coregistration import doubts_about
from demcompare.report.words import metres
from demcompare.workflows.change.volumes import Volumes
from demcompare.workflows.change.warnings import about_empty_zones, named_zones, share_beyond
from demcompare.workflows.series.errors import SurveyErrors
from demcompare.workflows.series.network import Adjusted, Network
from demcompare.workflows.series.result import Series
from demcompare.workflows.series.surveys import Survey, in_words, labels
from demcompare.workflows.series.zones import ZoneErrors, ZoneFigures

_SHARE_OF_NOISE, _OVER_THE_OTHERS = 0.6, 3.0
"""A pair's pattern is beyond this share of its noise, and so many times that of the better pairs."""
_LEAST_STABLE_CELLS = 2000


@dataclass(frozen=True)
class Misfits:
    """A survey that is tilted or domed leaves loops unclosed. Where all have one extent, only its pattern tells."""

    network: Network
    adjusted: Adjusted
    errors: SurveyErrors
    bad: Flags
    """The pairs that do not close, or have a pattern."""
    surveys: list[int]

    @classmethod
    def of(cls, network: Network, adjusted: Adjusted, errors: SurveyErrors) -> Misfits:
        usual = np.quantile(errors.domes, 0.25, method="lower")
        patterned = errors.domes > np.maximum(_SHARE_OF_NOISE * network.of_pairs("noise"), _OVER_THE_OTHERS * usual)
        bad, members, blamed = adjusted.unclosed | patterned, network.members, []
        left = bad.copy()
        while (counts := (members & left).sum(axis=1)).max() > 1:
            # Of two with as many bad pairs, the one with fewer good ones.
            blamed.append(int(np.argmax(counts + counts / (members.sum(axis=1) + 1))))
            left &= ~members[blamed[-1]]
        # Of a pair that is alone in not closing, either may be at fault. The noisier is the likelier.
        blamed += [int(link[network.noise[link].argmax()]) for link in network.links[left & adjusted.unclosed]]
        return cls(network, adjusted, errors, bad, sorted({*blamed}))

    def notices(self, result: Series) -> list[Notice]:
        if not self.surveys:
            return []
        own = self.network.members[self.surveys].any(axis=0) & self.bad
        gaps, faults = np.abs(self.adjusted.gaps[own & self.adjusted.unclosed]), []
        if len(gaps):
            faults.append(
                f"Loops of pairs fail to close by up to {metres(gaps[:, 2].max())} m in height and "
                f"{metres(np.hypot(*gaps.T[:2]).max())} m sideways."
            )
        tilt, dome = self.errors.tilts[own].max(), self.errors.domes[own].max()
        shape, flag = ("tilt", "--tilt") if tilt > 0.8 * dome else ("dome", "--remove dome")
        if dome > 0.3 * self.network.of_pairs("noise")[own].min():
            faults.append(f"Stable ground shows a {shape} of up to {metres(dome)} m RMS against the others.")
        does, it = ("does", "it") if len(self.surveys) == 1 else ("do", "them")
        tried = result.settings["remove"] or (result.settings["tilt"] and shape == "tilt")
        remedy = "Check the stable ground" if tried else f"Try {flag}"
        message = f"{labels(self.network.surveys, self.surveys)} {does} not fit the other surveys. {' '.join(faults)}"
        return notices_of({"epoch-misfits": f"{message} {remedy}, or leave {it} out."})


def once_each(notices: Sequence[Notice], surveys: Sequence[Survey]) -> list[Notice]:
    """Where many surveys get a warning of one kind, only the first is given in full."""
    merged = []
    for code in dict.fromkeys(notice.code for notice in notices):
        first, *others = [notice for notice in notices if notice.code == code]
        named = [
            number
            for number, survey in enumerate(surveys)
            if survey.model.name not in first.message and any(survey.model.name in other.message for other in others)
        ]
        if len(named) == len(others) > 1:
            first, others = (
                first.model_copy(update={"message": f"{first.message} So for {labels(surveys, named)}."}),
                [],
            )
        merged += [first, *others]
    return merged


def about_surveys(result: Series, surveys: Sequence[Survey]) -> list[Notice]:
    """Each doubt about the corrections once, with the surveys that it is about."""
    doubted: dict[tuple[str, str], list[int]] = {}
    for number, epoch in enumerate(result.epochs):
        doubts = doubts_about(epoch.correction, rotation=result.settings["rotation"]) if epoch.correction else []
        for doubt in doubts:
            doubted.setdefault((doubt.code, doubt.message), []).append(number)
    return [Notice(code=code, message=f"For {labels(surveys, own)}: {text}") for (code, text), own in doubted.items()]


def about_copies(network: Network) -> list[Notice]:
    if not network.copies.any():
        return []
    message = (
        f"{labels(network.surveys, np.unique(network.links[network.copies]))} agree exactly on most of the stable "
        "ground, so they are not independent, and the margins may be too small. Check that they are the right files, "
        "and that one was not made from another."
    )
    return notices_of({"identical": message})


def about_stable_ground(
    result: Series, surveys: Sequence[Survey], errors: SurveyErrors, zones: ZoneErrors
) -> list[Notice]:
    settings, volumes, messages = result.settings, zones.volumes, {}
    cells, is_corrected = np.array([own.counts.sum() for own in errors.squares]), result.epochs[-1].correction
    in_zones = volumes.sums["valid_cells"][-1] * np.array([epoch.coverage for epoch in result.epochs])
    if not (settings["zones"] or settings["stable"]):
        messages["no-stable-ground"] = (
            "With neither --zones nor --stable, all ground was taken as stable. Change that covers much of it "
            f"{'is removed by the co-registration, and ' if is_corrected else ''}counts as error. Give the unchanged "
            "ground with --stable."
        )
    elif len(few := np.flatnonzero(cells < np.maximum(_LEAST_STABLE_CELLS, 0.05 * in_zones))):
        messages["little-stable-ground"] = (
            f"In {labels(surveys, few)}, as few as {cells[few].min():,} cells are stable. They cannot show errors of a "
            "long range, so the standard errors may be too small. Give more ground with --stable."
        )
    if (beyond := share_beyond(volumes, errors.squares[int(cells.argmax())])) > 0.5:
        messages["stable-ground-one-sided"] = (
            f"{beyond:.0%} of the zones' area lies beyond the stable ground, and not within it. A tilt of a survey "
            "would pass for change there. Give stable ground on the other sides too."
        )
    noise = np.array([np.hypot(epoch.noise, result.epochs[0].noise) for epoch in result.epochs])
    if len(off := np.flatnonzero(np.abs(zones.offsets) > np.maximum(0.3 * noise, 1e-4))):
        remedy = (
            "Try --tilt, or narrow it with --stable." if is_corrected else "Leave out --no-coregister to remove it."
        )
        messages["stable-ground-offset"] = (
            f"In {labels(surveys, off)}, the stable ground lies up to {np.abs(zones.offsets).max():.3g} m from the "
            f"earliest survey's. The margins include that. {remedy}"
        )
    return notices_of(messages)


def about_zones(result: Series, volumes: Volumes, figures: ZoneFigures) -> list[Notice]:
    zones, blunders, messages = result.zones, figures.blunders, {}
    has_cells, rated = volumes.sums["cells"][: len(zones)] > 0, np.array([zone.valid_fraction for zone in zones])
    errors, fractions = np.array(
        [[(entry.volume_se, entry.valid_fraction) for entry in zone.volumes] for zone in zones], float
    ).transpose(2, 0, 1)
    if (void := has_cells & (rated < 0.5)).any():
        messages["zone-mostly-void"] = (
            f"In {named_zones(result, void)}, under half of the area has three dates. The rate lacks the rest."
        )
    partial = ~np.isnan(errors) & (fractions < 0.9)
    if (part := has_cells & ~void & ((rated < 0.9) | partial.any(axis=1))).any() or (
        partial[-1].any() and (part := has_cells).any()
    ):
        messages["zone-partly-void"] = (
            f"In {named_zones(result, part)}, over a tenth of the area is missing from the rate or from some volumes. "
            "Volumes of unlike areas are not comparable: see valid_fraction in volumes.csv."
        )
    if (late := has_cells & (rated > 0) & np.isnan(errors[:, 0])).any():
        messages["zones-without-volumes"] = (
            f"The earliest survey lacks most of {named_zones(result, late)}. There are rates, but no volumes since "
            "that date. For those, leave that survey out."
        )
    if (biased := figures.biased[: len(zones)]).any():
        flags = "--remove height --remove curvature" + (
            "" if result.settings["coregister"] else ", without --no-coregister"
        )
        messages["bias-remains"] = (
            f"In {named_zones(result, biased)}, the largest part of some errors is a bias that stable ground shows: "
            f"the surveys differ by height, or between ridges and valleys. The margins include it. Try {flags}. "
            "But first keep vegetation out of the stable ground, and give some at the heights of the zones."
        )
    at_stake = np.abs(blunders[: len(zones)] - blunders[: len(zones), :1]) > errors
    if not result.settings["outliers"] and at_stake.any():
        dates = [epoch.date for epoch, own in zip(result.epochs, at_stake.any(axis=0), strict=True) if own]
        messages["outliers-in-zones"] = (
            f"In {named_zones(result, at_stake.any(axis=1))}, blunders such as clouds move the volume of "
            f"{in_words(dates)} by more than its standard error. The rates leave them out, and the volumes do with "
            "--outliers."
        )
    return notices_of(messages) + about_empty_zones(result, volumes, rated == 0)
