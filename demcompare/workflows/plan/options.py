"""The options of `plan`."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge, Le

from demcompare.options.flag import Command, Flag
from demcompare.options.groups import Chance, Masks, Planning, Positive, Significance
from demcompare.options.source import Input


@dataclass(frozen=True, kw_only=True)
class PlanOptions(Masks, Significance, Planning):
    sigma_spec: Annotated[Positive, Flag("The specified accuracy, in metres.", "Acceptance", "METRES")]
    sigma_expected: Annotated[Positive, Flag("The accuracy that the DEM is expected to have.", "Acceptance", "METRES")]
    beta: Annotated[
        Chance, Flag("The allowed chance of failing a DEM with the expected accuracy.", "Acceptance", "P")
    ] = 0.05
    dem: Annotated[
        Input | None,
        Flag("Also choose well-spread random positions inside this DEM.", "Positions", "DEM", path=True, role="dem"),
    ] = None
    count: Annotated[
        Annotated[int, Ge(1), Le(200_000)] | None,
        Flag("How many positions. Default: enough for both tests.", "Positions", "N"),
    ] = None
    seed: Annotated[Annotated[int, Ge(0)], Flag("Another seed gives other positions.", "Positions", "N")] = 0


COMMAND = Command(
    PlanOptions,
    "Tell how many checkpoints are needed, and where.",
    "--sigma-spec 0.10 --sigma-expected 0.075",
    needs_output=False,
)
