"""The models of a ranking on one grid. They are keyed by their places, since a user's names may be any."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from demcompare.align.overlap import by_cells
from demcompare.align.stack import REFERENCE
from demcompare.inputs.aligned import Aligned
from demcompare.inputs.descriptions import InputDescription
from demcompare.inputs.models import names_of, open_together
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.source import Input
from demcompare.registration.applying import corrected
from demcompare.results.origin import Reopened
from demcompare.workflows.rank.options import RankOptions
from demcompare.workflows.rank.result import Ranking


def names_by_key(dems: Sequence[Input]) -> dict[str, str]:
    return {f"model {number}": name for number, name in enumerate(names_of(dems), 1)}


def aligned_models(options: RankOptions, models: Sequence[Mosaic]) -> Aligned:
    """The last of the models may be the reference."""
    keyed = dict(zip([*names_by_key(options.dems), REFERENCE], models, strict=False))
    if options.grid != "dem":
        # The first gives its CRS to masks that have none, and without a reference its datum to all.
        keyed = dict(sorted(keyed.items(), key=lambda item: _precedence(item[1])))
    return Aligned.of(keyed, options)


def _precedence(model: Mosaic) -> tuple[object, ...]:
    return model.role == REFERENCE, model.datum is None, by_cells(model), repr(model.datum)


def reopened_models(result: Ranking) -> tuple[Reopened, dict[str, str]]:
    """Also gives their names. Against points, each model stays on its own vertical datum."""
    on_points = not isinstance(result.reference, InputDescription | None)
    unneeded = ("classes", "reference") if on_points else ("classes",)
    options = result._origin.options(RankOptions, result.settings, unneeded)
    models = open_together(*options.dems, *filter(None, [options.reference]))
    delivered = aligned_models(options, [replace(model, datum=None) if on_points else model for model in models])
    # The settings have absolute paths, and a model is named by the path as it was given.
    by_path = {model.input.path: model for model in result.models}
    by_name = {model.name: model for model in result.models}
    ranked = {
        key: by_name.get(name) or by_path[delivered[key].name] for key, name in names_by_key(options.dems).items()
    }
    corrections = {key: model.correction for key, model in ranked.items() if model.correction}
    aligned = corrected(delivered, corrections) if corrections else delivered
    return Reopened(delivered, aligned), {key: model.name for key, model in ranked.items()}
