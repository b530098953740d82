"""Each figure of the report as a function: `plots.histogram(result, ax=None)` returns Matplotlib axes."""

from demcompare.report.dependences import aspect, classes, groups, slope, slopes
from demcompare.report.distributions import bootstrap, flat_histogram, histogram, model_residuals, qq, saati, tails
from demcompare.report.map_plots import accuracy_map, gross_error_map, quantile_surface
from demcompare.workflows.accept.plots import tile_map
from demcompare.workflows.change.charts import averaging, error_spread, stable_ground, variogram, zone_changes
from demcompare.workflows.change.plots import change_map
from demcompare.workflows.compare.charts import correction, heights, interpolation_loss, profile, relative, trend
from demcompare.workflows.compare.plots import contours, dh_map, shift_field
from demcompare.workflows.ground.plots import ground_closeup
from demcompare.workflows.horizontal.charts import displacement_histogram
from demcompare.workflows.horizontal.plots import displacement_map
from demcompare.workflows.plan.charts import sample_size
from demcompare.workflows.plan.plots import positions
from demcompare.workflows.points.charts import power
from demcompare.workflows.points.plots import residual_map
from demcompare.workflows.rank.plots import winners

__all__ = [
    "accuracy_map",
    "aspect",
    "averaging",
    "bootstrap",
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
    "relative",
    "residual_map",
    "saati",
    "sample_size",
    "shift_field",
    "slope",
    "slopes",
    "stable_ground",
    "tails",
    "tile_map",
    "trend",
    "variogram",
    "winners",
    "zone_changes",
]
