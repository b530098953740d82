"""The errors before and after the DEM was changed."""

from demcompare.stats.statistics import Statistics
from demcompare.workflows.compare.result import Comparison


def stages(result: Comparison) -> list[tuple[str, Statistics]]:
    """Saati's three, if the DEM was changed."""
    if result.before is None:
        return []
    changes = " and ".join(
        word for word, made in (("filtered", result.ground), ("corrected", result.correction)) if made
    )
    return [
        ("as delivered", result.before),
        (changes, result.overall),
        ("without gross errors (Saati)", result.gross_errors["saati"].remaining),
    ]
