"""Where the classes of a result were in earlier releases. A pickle names its classes by their modules."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_MOVED = {
    "analyses.clusters": {"Cluster": "analyses.gross_clusters"},
    "analyses.plausibility": {"": "inputs.checks"},
    "analyses.displacements": {"": "workflows.horizontal.displacements"},
    "assessment.verdict": {"": "assessment.rules"},
    "results.assessment": {
        "": "assessment.result",
        "Area": "assessment.areas",
        "ClassQuantile": "assessment.regression",
    },
    "results.comparison": {
        "": "workflows.compare.result",
        "Corrected": "workflows.correct.result",
        "Demo": "workflows.demo.result",
        "Truth": "workflows.demo.result",
    },
    "results.ground": {"": "workflows.ground.result"},
    "results.horizontal": {"": "workflows.horizontal.result"},
    "results.planning": {"": "workflows.info.result", "DryRun": "results.dry_run"},
    "results.points": {
        "": "workflows.points.result",
        **dict.fromkeys(("Plan", "PlannedTest", "Position"), "workflows.plan.result"),
    },
    "results.storing": {"": "results.drawing"},
    "stats.requirements": {"": "assessment.rules"},
    "stats.standards": {"": "assessment.standards"},
}
"""For each module that is gone: the present module of some of its classes, and under "" that of the rest."""


def forwarding(homes: dict[str, str]) -> Callable[[str], Any]:
    """A module's `__getattr__`."""

    def find(name: str) -> Any:
        if not (name[0].isupper() and (home := homes.get(name) or homes.get(""))):
            raise AttributeError(name)
        return getattr(importlib.import_module(f"demcompare.{home}"), name)

    return find


def register() -> None:
    for name, homes in _MOVED.items():
        module = sys.modules.setdefault(f"demcompare.{name}", ModuleType(f"demcompare.{name}"))
        vars(module)["__getattr__"] = forwarding(homes)
