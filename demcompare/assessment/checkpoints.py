"""Whether checkpoints can show that a DEM meets a standard: how many places they are, and how those are spread."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from demcompare.arrays import Array
from demcompare.records import Record

LEAST_CHECKPOINTS, _MOST_CHECKPOINTS = 30, 120
_MORE_CHECKPOINTS, _FOR_SQUARE_KM = 10, 1000
_REACH, _LEAST_REACHED = 0.1, 0.7
"""A checkpoint stands for the nearest tenth of the area. Together they must stand for this share of it."""
_NARROWEST_BAND, _BEARINGS = 0.55, 90
"""Checkpoints within a straight band that has under this share of the area, such as a half, stand for no more."""
_QUADRANTS = ("south-west", "south-east", "north-west", "north-east")
_OF_ITS_DUE = 0.8
"""A quarter of the area should have a fifth of the checkpoints."""
_QUARTER, _AS_A_QUARTER = 0.25, 0.02
_SLACK_OF_AN_ESTIMATE = 0.25
"""Checkpoints. Other shares of the area than quarters are only estimates."""
_SPACING = 0.1
"""Of the area's diagonal."""
_STEEPEST = 10
"""Degrees."""
_ONE_PLACE = 1.0, 10.0
"""The least and the most metres within which checkpoints are one place."""


@dataclass(frozen=True)
class ProjectArea:
    square_km: float
    sample: Array
    """Places spread evenly over it, as rows of metres east and north. So it may have any shape."""


class Condition(NamedTuple):
    holds: bool
    required: bool
    """If not, a departure from it is only reported."""
    asked: str
    found: str

    def __str__(self) -> str:
        return f"{self.asked}, but {self.found}"


class Quadrant(Record):
    name: str
    n: int
    share_of_area: float


class CheckpointSpread(Record):
    """Of the checkpoints on one kind of ground, with each place counted once."""

    n: int
    repeats: int
    reached: float
    """The share of the area that they stand for."""
    quadrants: list[Quadrant]
    crowded: int
    """Those within a tenth of the area's diagonal of another."""
    steep: int

    @classmethod
    def of(cls, places: Array, tangents: Array, repeats: int, area: ProjectArea) -> CheckpointSpread:
        from scipy.spatial import KDTree

        sample, reached = KDTree(area.sample), np.zeros(len(area.sample), bool)
        # Many checkpoints need no more queries than the sample has places.
        nearest = area.sample[np.unique(sample.query(places)[1])]
        reached[sample.query(nearest, max(round(_REACH * sample.n), 1))[1]] = True
        band = _narrowest_band(places, area)
        middle, diagonal = (sample.mins + sample.maxes) / 2, math.dist(sample.mins, sample.maxes)
        counts, cover = (np.bincount((xy > middle) @ [1, 2], minlength=4) for xy in (places, area.sample))
        return cls(
            n=len(places),
            repeats=repeats,
            reached=round(min(reached.mean(), band if band < _NARROWEST_BAND else 1), 2),
            quadrants=[
                Quadrant(name=name, n=count, share_of_area=round(part / sample.n, 2))
                for name, count, part in zip(_QUADRANTS, counts, cover, strict=True)
            ],
            crowded=(KDTree(places).query(places, 2)[0][:, 1] < _SPACING * diagonal).sum(),
            steep=(tangents > math.tan(math.radians(_STEEPEST))).sum(),
        )

    @property
    def is_wide(self) -> bool:
        return self.reached >= _LEAST_REACHED

    def over_the_area(self, kind: str, *, required: bool) -> Condition:
        asked = f"The {kind} checkpoints must be spread over {_LEAST_REACHED:.0%} of the area"
        found = f"they reach {self.reached:.0%}" + ("" if self.is_wide else ", and so lie in one part of it")
        return Condition(self.is_wide, required, asked if required else asked.replace("must", "should"), found)

    def in_quadrants(self, kind: str) -> Condition:
        is_square = all(abs(part.share_of_area - _QUARTER) < _AS_A_QUARTER for part in self.quadrants)

        def is_thin(part: Quadrant) -> bool:
            share, slack = (_QUARTER, 0.0) if is_square else (part.share_of_area, _SLACK_OF_AN_ESTIMATE)
            return part.n + slack < round(_OF_ITS_DUE * share * self.n, 6)

        thin = list(filter(is_thin, self.quadrants))
        counts = ", ".join(f"the {part.name} has {part.n:,}" for part in thin or self.quadrants)
        due = f"a fifth of the {kind} checkpoints" + ("" if is_square else " for each quarter of the area in it")
        return Condition(not thin, False, f"Each quadrant should have {due}", f"of {self.n:,} {counts}")


def _narrowest_band(places: Array, area: ProjectArea) -> float:
    """The least share of the area between two parallel lines that have all the places between them."""
    if not len(places):
        return 0.0
    shares = []
    for angle in np.linspace(0, np.pi, _BEARINGS, endpoint=False):
        own, across = (xy @ [math.cos(angle), math.sin(angle)] for xy in (places, area.sample))
        shares.append(((across >= own.min()) & (across <= own.max())).mean())
    return float(min(shares))


class CheckpointSurvey(Record):
    """The checkpoints, as far as a standard asks about them."""

    square_km: float
    of_tiles: bool
    """Whether the area is that of the tiles, with their voids, masks and water, since the DEM was not read for it."""
    one_place: float
    """The metres within which checkpoints count once."""
    open_ground: CheckpointSpread
    vegetated: CheckpointSpread
    on_void: int
    """Checkpoints at which the DEM has no height."""
    masked: int
    untyped: int = 0
    """Those that count as open ground for want of a type, while others are marked NVA."""

    @property
    def called_for(self) -> int:
        return checkpoints_for(self.square_km)

    @property
    def is_admissible(self) -> bool:
        return all(condition.holds for condition in self.conditions() if condition.required)

    def conditions(self) -> list[Condition]:
        nva, vva, wanted = self.open_ground, self.vegetated, self.called_for
        area = f"{self.square_km:,.0f}" if self.square_km >= 10 else f"{self.square_km:.2g}"
        repeats, steep = nva.repeats + vva.repeats, nva.steep + vva.steep
        conditions = [
            Condition(
                nva.n >= wanted,
                True,
                f"An area of {area} km\u00b2 calls for {wanted} checkpoints on open ground",
                _there_are(nva.n) + (" with each place counted once" if nva.repeats else ""),
            )
        ]
        if nva.n:
            conditions += [nva.over_the_area("NVA", required=True), nva.in_quadrants("NVA")]
            asked = "The NVA checkpoints should be a tenth of the area's diagonal apart"
            conditions.append(Condition(not nva.crowded, False, asked, f"{nva.crowded:,} of {nva.n:,} are nearer"))
        asked = f"Any vegetated ground should have {LEAST_CHECKPOINTS} checkpoints"
        conditions.append(Condition(vva.n >= LEAST_CHECKPOINTS, False, asked, _there_are(vva.n)))
        if vva.n >= LEAST_CHECKPOINTS:
            conditions += [vva.over_the_area("VVA", required=False), vva.in_quadrants("VVA")]
        exceptions = [
            ("Each place should be listed once", repeats, f"left out as within {self.one_place:g} m of another"),
            (f"Checkpoints should lie on slopes under {_STEEPEST}\u00b0", steep, "on steeper ground"),
            ("The DEM should have a height at every checkpoint", self.on_void, "left out on a void"),
            ("Every checkpoint on the DEM should be used", self.masked, "left out by the area, the water or a mask"),
            ("Where some are NVA, all should have a type", self.untyped, "taken for open ground without one"),
        ]
        return conditions + [
            Condition(
                not count, False, asked, f"{count:,} are {where}" if count > 1 else f"{count or 'none'} is {where}"
            )
            for asked, count, where in exceptions
        ]


def _there_are(count: int) -> str:
    return {0: "there is none", 1: "there is 1"}.get(count, f"there are {count:,}")


def checkpoints_for(square_km: float) -> int:
    """The checkpoints that an area calls for: 30, and ten more for each 1,000 km² after the first."""
    steps = max(math.ceil(round(square_km / _FOR_SQUARE_KM, 6)) - 1, 0)
    return min(LEAST_CHECKPOINTS + _MORE_CHECKPOINTS * steps, _MOST_CHECKPOINTS)


def is_near_a_limit(square_km: float, share: float) -> bool:
    """Whether an area that is larger or smaller by this share may call for another number."""
    return checkpoints_for(square_km * (1 - share)) != checkpoints_for(square_km * (1 + share))


def one_place(square_km: float) -> float:
    """The metres within which checkpoints are one: a hundredth of the spacing that the area calls for."""
    spacing = 1000 * math.sqrt(square_km / checkpoints_for(square_km))
    return round(float(np.clip(spacing / 100, *_ONE_PLACE)), 1)


def counted_once(places: Array, errors: Array, within: float) -> Array:
    """Which checkpoints stand for their place. They are chosen by position, since a choice by error would be biased."""
    from scipy.spatial import KDTree

    tree, counted, taken = KDTree(places), np.zeros(len(places), bool), np.zeros(len(places), bool)
    for index in np.lexsort((errors, -np.abs(errors), *places.T)):
        if not taken[index]:
            counted[index], taken[tree.query_ball_point(places[index], within)] = True, True
    return counted
