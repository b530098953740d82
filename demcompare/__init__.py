"""How accurate is a digital elevation model? Robust statistics over every cell, in flat memory.

>>> result = demcompare.compare("dem.tif", "reference.tif")
>>> result.overall.nmad
"""

import importlib
from typing import TYPE_CHECKING, Any

from demcompare.errors import InputError, RunError
from demcompare.version import __version__

if TYPE_CHECKING:
    from demcompare import plots
    from demcompare.jobs.compare import compare
    from demcompare.jobs.correct import correct
    from demcompare.jobs.demo import demo
    from demcompare.jobs.dry_run import dry_run
    from demcompare.jobs.ground import ground
    from demcompare.jobs.horizontal import horizontal
    from demcompare.jobs.info import info
    from demcompare.jobs.job_file import run
    from demcompare.jobs.lazy import aspect, difference, slope
    from demcompare.jobs.plan import plan
    from demcompare.jobs.points import points
    from demcompare.jobs.redraw import redraw
    from demcompare.results.comparison import Comparison
    from demcompare.results.loading import load
    from demcompare.results.points import PointAccuracy
    from demcompare.stats.statistics import Statistics

__all__ = [
    "Comparison",
    "InputError",
    "PointAccuracy",
    "RunError",
    "Statistics",
    "__version__",
    "aspect",
    "compare",
    "correct",
    "demo",
    "difference",
    "dry_run",
    "ground",
    "horizontal",
    "info",
    "load",
    "plan",
    "plots",
    "points",
    "redraw",
    "run",
    "slope",
]

# Imported on first use, so that `demcompare --help` starts at once.
_MODULES = {
    "Comparison": "results.comparison",
    "Statistics": "stats.statistics",
    "aspect": "jobs.lazy",
    "compare": "jobs.compare",
    "correct": "jobs.correct",
    "plan": "jobs.plan",
    "points": "jobs.points",
    "redraw": "jobs.redraw",
    "PointAccuracy": "results.points",
    "demo": "jobs.demo",
    "difference": "jobs.lazy",
    "dry_run": "jobs.dry_run",
    "ground": "jobs.ground",
    "horizontal": "jobs.horizontal",
    "info": "jobs.info",
    "load": "results.loading",
    "run": "jobs.job_file",
    "slope": "jobs.lazy",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "plots":
            return importlib.import_module("demcompare.plots")
        if name not in _MODULES:
            raise AttributeError(f"module 'demcompare' has no attribute '{name}'")
        return getattr(importlib.import_module(f"demcompare.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
