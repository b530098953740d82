"""Interpolation loss: what each model would lose at a wider spacing (Jacobsen 5.2)."""

from dataclasses import dataclass

import numpy as np

from demcompare.analyses.difference import BlockErrors
from demcompare.analyses.plugin import ErrorAnalysis, Measured
from demcompare.arrays import Array
from demcompare.geo.window import Halo
from demcompare.kernels.neighbours import LOSS_STEPS, add_losses
from demcompare.records import Number, Record
from demcompare.stats.lines import weighted_line
from demcompare.stats.tally import Summary, Tally


class LossStep(Record):
    step: int
    n: int
    rmse: Number


class ModelLoss(Record):
    steps: list[LossStep]
    exponent: Number
    mean_slope: Number
    mean_slope_change: Number
    resampled: bool
    """Resampling smooths a model, and so lowers its loss."""


class InterpolationLoss(Record):
    dem: ModelLoss
    reference: ModelLoss


@dataclass
class Loss(ErrorAnalysis):
    name = "interpolation loss"
    halo = Halo(max(LOSS_STEPS), max(LOSS_STEPS))

    resampled: tuple[bool, bool] = (False, False)
    """Whether the DEM was resampled, and whether the reference was."""

    def begin(self) -> None:
        self._triples = np.zeros((2, len(LOSS_STEPS)), np.int64)
        self._sums = np.zeros((2, len(LOSS_STEPS), 3))

    def add_errors(self, errors: BlockErrors) -> None:
        halo, spacing = errors.block.halo.before, errors.steps.spacing
        for index, model in enumerate((errors.dem, errors.reference)):
            if errors.valid_cells[index]:
                add_losses(model, halo, errors.window.width, spacing, self._triples[index], self._sums[index])

    def summary(self) -> Summary:
        return {"loss": Tally.dense(self._triples.ravel(), self._sums.reshape(-1, 3))}

    def finalise(self, measured: Measured) -> InterpolationLoss:
        tally = measured.summary["loss"]
        triples, sums = tally.counts.reshape(2, -1), tally.sums.reshape(2, len(LOSS_STEPS), 3)
        dem, reference = map(_model_loss, triples, sums, self.resampled)
        return InterpolationLoss(dem=dem, reference=reference)


def _model_loss(triples: Array, sums: Array, resampled: bool) -> ModelLoss:
    with np.errstate(invalid="ignore"):
        means = sums / triples[:, None]
    rmse = np.sqrt(means[:, 0])
    usable = (rmse > 0) & np.isfinite(rmse)
    line = weighted_line(np.log(np.array(LOSS_STEPS)[usable]), np.log(rmse[usable]), np.ones(usable.sum()))
    steps = [LossStep(step=k, n=int(n), rmse=loss) for k, n, loss in zip(LOSS_STEPS, triples, rmse, strict=True)]
    return ModelLoss(
        steps=steps, exponent=line.b, mean_slope=means[0, 1], mean_slope_change=means[0, 2], resampled=resampled
    )
