"""What the result says, in the terminal and on the page."""

from demcompare.assessment.warnings import percent
from demcompare.inputs.descriptions import InputDescription
from demcompare.report import sections
from demcompare.report.colours import GREY, distinct
from demcompare.report.contents import Contents, Headline, contents, describe_input, provenance, short_name
from demcompare.report.figures import still_map
from demcompare.report.layers import Kind, Map, RasterLayer, map_of
from demcompare.report.provenance import short_paths
from demcompare.report.sections import SUMMARY, TERRAIN
from demcompare.report.tables import Table
from demcompare.report.terminal import Parts, columns, synopsis
from demcompare.report.words import (
    conclusions,
    correction_in_words,
    counted,
    in_a_row,
    metres,
    significance,
    size_of_group,
    slope_range,
)
from demcompare.workflows.rank.criteria import CRITERIA, QUANTITIES
from demcompare.workflows.rank.ranks import FEW_SQUARES
from demcompare.workflows.rank.result import GroupRanking, RankedModel, Ranking

_BEST, _CLEARLY_WORSE = " *", 1.1
_CAVEATS = {
    "default-tie": "The default ties are too wide for errors this small, and have shaped the ranks: see the warnings.",
    "low-coverage": "The ranks hold only where all models have heights, and some lack many: see the warnings.",
    "default-square": "It is a near tie, on too few squares to tell where each model is better: see the warnings.",
}


def _short_names(result: Ranking) -> dict[str, str]:
    short = short_paths(model.name for model in result.models)
    # Such as /a/dem.tif and a/dem.tif, which no ending tells apart.
    return short if len(set(short.values())) == len(short) else {name: name for name in short}


def _alike(result: Ranking, name: str) -> list[str]:
    return [
        pair.b if pair.a == name else pair.a for pair in result.pairs if name in (pair.a, pair.b) and not pair.differ
    ]


def _candidates(result: Ranking) -> list[RankedModel]:
    """The models that meet the rules, or all if none does."""
    failing = {name for outcome in result.requirements for name in outcome.failing}
    return [model for model in result.models if model.name not in failing] or result.models


def _winners(result: Ranking) -> list[RankedModel]:
    """The first candidate and all that cannot be told from it; or without a reference, the least noisy model."""
    if result.friedman is None:
        return [model for model in result.models if model.std_alone is not None][:1]
    best, *others = _candidates(result)
    return [best, *(model for model in others if model.name in _alike(result, best.name))]


def _wins(share: float, squares: int) -> str:
    return f"{share * squares:.2g} of {squares}" if squares < FEW_SQUARES else f"{share:.0%}"


def _answer(result: Ranking) -> tuple[list[str], list[list[str]]]:
    names, places = _short_names(result), {model.name: str(place) for place, model in enumerate(result.models, 1)}
    header, has_own_noise, rows, winners = ["Model"], len(names) > 2, [], _winners(result)
    if result.friedman is not None:
        header += ["Mean rank", "Ties with", "Best in", "RMSE (m)", "Median (m)", "NMAD (m)"]
    header += ["Own noise (m)"] if has_own_noise else []
    like = min(map(_rmse, result.models))
    for model in result.models:
        row = [f"{places[model.name]}. {names[model.name]}{_BEST if model in winners else ''}"]
        if (errors := model.overall) is not None:
            ties = ", ".join(places[name] for name in _alike(result, model.name)) or "none"
            figures = (metres(figure, like or errors.rmse) for figure in (errors.rmse, errors.median, errors.nmad))
            row += [f"{model.mean_rank:.2f}", ties, _wins(model.wins or 0.0, result.squares), *figures]
        row += [metres(model.std_alone, like)] if has_own_noise else []
        rows.append([*row, percent(model.coverage or 0.0)])
    return [*header, "Coverage"], rows


def _groups(result: Ranking) -> list[tuple[str, GroupRanking]]:
    slopes = [(f"Slope {slope_range(group.from_, group.to)}", group) for group in result.slopes]
    return [*slopes, *((f"Class {group.value}", group) for group in result.classes)]


def _rmse(model: RankedModel) -> float:
    return model.overall.rmse or 0.0 if model.overall else 0.0


def _advice(result: Ranking) -> str:
    """Which model to use and why, in one sentence."""
    names, winners, best = _short_names(result), _winners(result), result.models[0]
    if result.friedman is None:
        if winners != [best]:
            noise = "".join(f", and that of {names[model.name]} is {metres(model.std_alone)} m" for model in winners)
            return (
                f"Give a reference to choose: the own noise of {names[best.name]} is too small to tell, or its errors "
                f"are shared{noise}."
            )
        return (
            f"Use {names[best.name]} if the models' errors are independent: it has the least own noise, "
            f"{metres(best.std_alone)} m, though without a reference no offset shows."
        )
    best, *alike = winners
    closest, rival = min(_candidates(result), key=_rmse), next(model for model in result.models if model is not best)
    first = f"{names[best.name]} ranks first{'' if best is result.models[0] else ' of those that meet the rules'}"
    if _rmse(best) > _CLEARLY_WORSE * _rmse(closest) and closest not in winners:
        advice, rival = f"so use it for the shape of the ground, but {names[closest.name]} for heights", closest
    elif alike:
        advice = f"but cannot be told from {in_a_row([names[model.name] for model in alike])}"
        nearest, *_, farthest = sorted(winners, key=_rmse)
        if _rmse(farthest) > _CLEARLY_WORSE * _rmse(nearest):
            advice += f" by rank, so use {names[nearest.name]}, whose heights are closer"
            best, rival = nearest, farthest
        else:
            advice, rival = f"{advice}, so use {'either' if len(alike) == 1 else 'any of them'}", alike[0]
    else:
        advice = "clearly ahead of every other model, so use it" if best is result.models[0] else "so use it"
    own, other = metres(_rmse(best)), metres(_rmse(rival))
    return f"{first}, {advice}: its RMSE is {own} m, against {other} m for {names[rival.name]}."


@conclusions.register
def _conclusions(result: Ranking) -> list[str]:
    names, sentences = _short_names(result), [_advice(result)]
    if result.friedman is None:
        return [*sentences, "Without a reference there are no ranks."]
    p_value, best, first = result.friedman.p_value or 0.0, _winners(result)[0], result.models[0]
    if failed := [outcome.rule for outcome in result.requirements if first.name in outcome.failing]:
        sentences.append(
            "But no model meets all the rules." if best is first else f"{names[first.name]} fails {in_a_row(failed)}."
        )
    codes = {notice.code for notice in result.warnings}
    sentences += [caveat for code, caveat in _CAVEATS.items() if code in codes]
    if _rmse(best) > _CLEARLY_WORSE * _rmse(closest := min(_candidates(result), key=_rmse)):
        sentences.append(
            f"The heights of {names[best.name]} are not the closest: those of {names[closest.name]} are. Most criteria "
            "judge the shape, and not an offset."
        )
    sentences += [
        f"{title}: {in_a_row([names[name] for name in group.best])} ranks above {names[first.name]}."
        for title, group in _groups(result)
        if first.name not in group.best
    ][:5]
    sentences.append(
        f"Friedman's test on {result.friedman.rankings:,} rankings in {counted(result.squares, 'square')} gives "
        f"{significance(p_value)}. The criteria are not independent, so this flatters the differences."
    )
    return sentences


@synopsis.register
def _synopsis(result: Ranking) -> Parts:
    return [columns(*_answer(result)), *conclusions(result)]


def _map(result: Ranking) -> Map | None:
    if "winners" not in result._drawing:
        return None
    (grid, (places,)), names = result._drawing.raster("winners", result.grid.wkt or ""), _short_names(result).values()
    kinds = [Kind("A tie", GREY), *map(Kind, names, distinct(len(names)))]
    caption = "By the lowest sum of its ranks in each square. Clear ground has too few common cells."
    return map_of(result, result.grid, [RasterLayer("The best model", caption, grid, places + 1, kinds)])


@still_map(Ranking, "By the lowest sum of its ranks there. White has too few common cells.")
def winners(result: Ranking) -> Map | None:
    return _map(result)


@contents.register
def _contents(result: Ranking) -> Contents:
    names, reference = _short_names(result), result.reference
    note = "* marks the model to use, and any that cannot be told from it."
    note += " Own noise is the std of a model's errors, from comparing the models with each other." * (len(names) > 2)
    tables = [Table(SUMMARY, "The models, best first", *_answer(result), note)]
    for quantity in QUANTITIES:
        errors = {names[model.name]: own for model in result.models if (own := getattr(model.criteria, quantity, None))}
        least = {key: min((getattr(own, key) or 0 for own in errors.values()), default=0) for key in CRITERIA}
        rows = [
            [
                name,
                *(
                    metres(value := getattr(own, key), least["rmse"] or own.rmse)
                    + (_BEST if value == least[key] else "")
                    for key in CRITERIA
                ),
            ]
            for name, own in errors.items()
        ]
        title = f"Errors of {quantity} ({'m' if quantity == 'height' else '%'})"
        tables.append(Table(sections.CRITERIA, title, ["", *map(str.upper, CRITERIA)], rows, "* is the lowest."))
    rows = []
    for title, group in _groups(result):
        ranks = [f"{group.mean_ranks[name]:.2f}{_BEST if name in group.best else ''}" for name in names]
        rows.append([title, size_of_group(group.n), *ranks])
    note = "* is the best, or cannot be told from it."
    tables.append(Table(TERRAIN, "Mean ranks", ["", "n", *names.values()], rows, note))
    inputs = [describe_input(names[model.name], model.input) for model in result.models]
    inputs += [
        [names[model.name], correction_in_words(model.correction)] for model in result.models if model.correction
    ]
    if isinstance(reference, InputDescription):
        inputs.append(describe_input("Reference", reference))
    elif reference is not None:
        inputs.append(["Points", reference.path])
    at_points = reference is not None and not isinstance(reference, InputDescription)
    headlines = [
        Headline("Models", str(len(names))),
        Headline("Common to all", f"{result.common:,}", "points" if at_points else "cells"),
    ]
    subject = f"{len(names)} models" + (f" against {short_name(reference.path)}" if reference else "")
    return Contents("DEM ranking", subject, headlines, [*tables, provenance(inputs)], map=lambda: _map(result))
