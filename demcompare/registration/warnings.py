"""Doubts about a correction."""

from demcompare.records import Notice, notices_of
from demcompare.registration.correction import Correction
from demcompare.stats.statistics import Statistics


def about_correction(
    correction: Correction | None, before: Statistics | None, after: Statistics, *, rotation: bool = False
) -> list[Notice]:
    """`rotation` is whether one was asked for."""
    if correction is None or before is None:
        return []
    messages = {}
    if not correction.horizontal_determined:
        messages["shift-undetermined"] = (
            "The terrain does not fix a horizontal shift, as on a plain or one even slope. Only heights were corrected."
        )
    elif rotation and correction.standard_error.rotation is None:
        messages["rotation-undetermined"] = (
            "The terrain fixes a shift, but not a rotation and a scale: its relief may lie in one small part. The DEM "
            "was not turned."
        )
    if not correction.converged:
        messages["not-converged"] = (
            f"The correction had not settled after {correction.iterations} iterations. Mask what has changed between "
            "the models."
        )
    allowed = 1.05 if (after.rmse or 0) > (before.rmse or 0) else 1.1
    if before.nmad and after.nmad and after.nmad > allowed * before.nmad:
        messages["correction-worsens"] = (
            f"The correction raises NMAD from {before.nmad:.3f} to {after.nmad:.3f} m. It does not suit this pair."
        )
    return notices_of(messages)
