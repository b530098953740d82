"""What a ranking would take, from headers alone."""

from demcompare.engine import clusters
from demcompare.lifecycle import public
from demcompare.results.costs import costs_of
from demcompare.results.dry_run import DryRun
from demcompare.workflows.rank.options import RankOptions
from demcompare.workflows.rank.planning import PlannedRanking
from demcompare.workflows.rank.scene import HALO


@public(RankOptions)
def dry_run(options: RankOptions) -> DryRun:
    """What `rank` would take with the same arguments, or its refusal of them. It reads no cell."""
    workers, planned = clusters.planned_workers(options), PlannedRanking.open(options)
    placed = planned.placed()
    return costs_of(
        placed.scene, HALO, options, planned.job(placed).plan, workers, planned.notices(placed), writes=False
    )
