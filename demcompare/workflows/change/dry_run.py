"""What measuring change would take, from headers alone."""

from demcompare.engine import clusters
from demcompare.lifecycle import public
from demcompare.results.costs import costs_of
from demcompare.results.dry_run import DryRun
from demcompare.workflows.change.options import ChangeOptions
from demcompare.workflows.change.planning import PlannedChange
from demcompare.workflows.change.scene import HALO


@public(ChangeOptions)
def dry_run(options: ChangeOptions) -> DryRun:
    """What `change` would take with the same arguments, or its refusal of them. It reads no height."""
    workers, planned = clusters.planned_workers(options), PlannedChange.open(options)
    warnings = [*planned.pair.notices(), *planned.notices]
    return costs_of(planned.pair.scene, HALO, options, planned.job().plan, workers, warnings, writes=options.rasters)
