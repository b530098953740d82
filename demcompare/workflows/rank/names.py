"""The models' names, as people are shown them."""

from demcompare.workflows.rank.result import Ranking


def short_names(result: Ranking) -> dict[str, str]:
    """With as few of their folders as tell them apart."""
    names = {each.name: each.name.rstrip("/").split("/") for each in result.models}
    for depth in range(1, max(map(len, names.values()))):
        short = {name: "/".join(parts[-depth:]) for name, parts in names.items()}
        if len(set(short.values())) == len(short):
            return short
    return {name: name for name in names}
