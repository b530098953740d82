"""Each figure of the report as a function: `plots.histogram(result, ax=None)` returns Matplotlib axes."""

from demcompare.report.buildings import displacement_histogram, displacement_map, ground_closeup
from demcompare.report.closeups import contours, profile
from demcompare.report.dependences import (
    aspect,
    classes,
    correction,
    heights,
    interpolation_loss,
    power,
    relative,
    sample_size,
    slope,
    slopes,
    trend,
)
from demcompare.report.distributions import bootstrap, flat_histogram, histogram, model_residuals, qq, saati, tails
from demcompare.report.maps import (
    accuracy_map,
    dh_map,
    gross_error_map,
    positions,
    quantile_surface,
    residual_map,
    shift_field,
)

__all__ = [
    "accuracy_map",
    "aspect",
    "bootstrap",
    "classes",
    "contours",
    "correction",
    "dh_map",
    "displacement_histogram",
    "displacement_map",
    "flat_histogram",
    "gross_error_map",
    "ground_closeup",
    "heights",
    "histogram",
    "interpolation_loss",
    "model_residuals",
    "positions",
    "power",
    "profile",
    "qq",
    "quantile_surface",
    "relative",
    "residual_map",
    "saati",
    "sample_size",
    "shift_field",
    "slope",
    "slopes",
    "tails",
    "trend",
]
