"""The result of the demo."""

from typing import Any

from demcompare.records import Record
from demcompare.results.base import Result
from demcompare.workflows.accept.result import DeliveryAcceptance
from demcompare.workflows.compare.result import Comparison


class Truth(Record):
    """The faults put into the demo's DEM, in metres. dx, dy and dz are the correction that undoes its shift."""

    dx: float
    dy: float
    dz: float
    noise: float
    noise_per_slope: float
    stripes: float
    forest_share: float
    forest_height: float
    blunders: int


class Demo(Comparison):
    """The comparison of made-up models, with their true errors. Class 1 is open ground, and class 2 forest."""

    truth: Truth

    def truth_and_found(self) -> list[tuple[str, float, float]]:
        """Each planted error, with its true size and the size that the comparison gave.

        Examples
        --------
        >>> demcompare.demo().truth_and_found()[0]
        """
        assert self.correction is not None
        truth, (open_ground, forest) = self.truth, self.classes
        return [
            ("Correction east (m)", truth.dx, self.correction.dx),
            ("Correction north (m)", truth.dy, self.correction.dy),
            ("Correction up (m)", truth.dz, self.correction.dz),
            ("Height of the forest (m)", truth.forest_height, (forest.median or 0) - (open_ground.median or 0)),
            ("Blunders over 30 m", truth.blunders, sum(abs(area.worst_dh) > 30 for area in self.gross_clusters or [])),
        ]


class PlantedFault(Record):
    tile: str
    fault: str
    code: str
    """Of the finding that it should get."""


class DeliveryDemo(DeliveryAcceptance):
    """The acceptance of a made-up delivery, with the faults that were planted in it."""

    planted: list[PlantedFault]
    planted_notes: list[PlantedFault] = []
    """Those that should get a note, and send no tile back."""

    def found_in(self, tile: str) -> list[str]:
        """The codes of the findings that fail this tile.

        Examples
        --------
        >>> result = demcompare.demo(delivery=True)
        >>> result.found_in(result.planted[0].tile)
        """
        faults = (finding for finding in self.findings if finding.severity == "fail")
        return list(dict.fromkeys(fault.code for fault in faults if fault.tile == tile))


def from_stored(stored: dict[str, Any]) -> Result:
    return (DeliveryDemo if "planted" in stored else Demo).model_validate(stored)
