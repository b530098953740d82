"""Each figure of the report as a function: `plots.histogram(result, ax=None)` returns Matplotlib axes."""

from demcompare.report.biases import bias
from demcompare.report.error_charts import (
    aspect,
    bootstrap,
    classes,
    flat_histogram,
    groups,
    histogram,
    model_residuals,
    qq,
    saati,
    slope,
    slopes,
    tails,
)
from demcompare.report.error_maps import accuracy_map, gross_error_map, quantile_surface
from demcompare.workflows.accept.page import tile_map
from demcompare.workflows.change.report import (
    area_by_height,
    averaging,
    change_by_height,
    change_map,
    error_spread,
    stable_ground,
    variogram,
    zone_changes,
)
from demcompare.workflows.compare.layers import contours, dh_map, shift_field
from demcompare.workflows.compare.report import correction, heights, interpolation_loss, profile, relative, trend
from demcompare.workflows.ground.report import ground_closeup
from demcompare.workflows.horizontal.report import displacement_histogram, displacement_map
from demcompare.workflows.plan.report import positions, sample_size
from demcompare.workflows.points.report import power, residual_map
from demcompare.workflows.rank.report import winners
from demcompare.workflows.series.report import rate_map, survey_noise, zone_curve, zone_curves

__all__ = [
    "accuracy_map",
    "area_by_height",
    "aspect",
    "averaging",
    "bias",
    "bootstrap",
    "change_by_height",
    "change_map",
    "classes",
    "contours",
    "correction",
    "dh_map",
    "displacement_histogram",
    "displacement_map",
    "error_spread",
    "flat_histogram",
    "gross_error_map",
    "ground_closeup",
    "groups",
    "heights",
    "histogram",
    "interpolation_loss",
    "model_residuals",
    "positions",
    "power",
    "profile",
    "qq",
    "quantile_surface",
    "rate_map",
    "relative",
    "residual_map",
    "saati",
    "sample_size",
    "shift_field",
    "slope",
    "slopes",
    "stable_ground",
    "survey_noise",
    "tails",
    "tile_map",
    "trend",
    "variogram",
    "winners",
    "zone_changes",
    "zone_curve",
    "zone_curves",
]
