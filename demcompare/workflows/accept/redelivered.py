"""The folders of `--redelivered`, whose tiles take the place of those with the same names."""

from __future__ import annotations

import posixpath
from collections import defaultdict
from collections.abc import Mapping, Sequence

from demcompare.errors import InputError
from demcompare.workflows.accept.delivery import DeliveredFile, in_name_order
from demcompare.workflows.accept.findings import some_of


def with_redelivered(
    products: Mapping[str, Sequence[DeliveredFile]], rounds: Sequence[Sequence[DeliveredFile]]
) -> dict[str, list[DeliveredFile]]:
    """Each product's files after these rounds. Products go by what the names of their tiles start with."""
    # A round's folder may lie within the delivery's.
    later = {str(file.location) for files in rounds for file in files}
    tiles = {
        (folder, file.name): file
        for folder, files in products.items()
        for file in files
        if str(file.location) not in later
    }
    for files in rounds:
        namesakes, taken = defaultdict[str, list[tuple[str, str]]](list), dict[tuple[str, str], DeliveredFile]()
        for folder, name in tiles:
            namesakes[_base(name)].append((folder, name))
        for file in files:
            folder = max((folder for folder in products if file.name.startswith(folder)), key=len)
            tile = _replaced_by(file, folder, namesakes[_base(file.name)])
            if taken.setdefault(tile, file) is not file:
                raise InputError(
                    f"{taken[tile].location} and {file.location} would both take the place of {''.join(tile)}. Take "
                    "one of them out of --redelivered."
                )
        for (_, name), file in taken.items():
            file.name = name
        tiles |= taken
    return {folder: in_name_order(file for (own, _), file in tiles.items() if own == folder) for folder in products}


def _base(name: str) -> str:
    return posixpath.basename(name).casefold()


def _replaced_by(file: DeliveredFile, folder: str, namesakes: Sequence[tuple[str, str]]) -> tuple[str, str]:
    """The tile with its path, or else the only one with its name, since a few tiles seldom come in their subfolders."""
    if (own := (folder, file.name.removeprefix(folder))) in namesakes:
        return own
    alike = [tile for tile in namesakes if tile[0] == folder] or ([] if folder else list(namesakes))
    if len(alike) > 1:
        raise InputError(
            f"{file.location} could take the place of any of {some_of([''.join(tile) for tile in alike])}. Put it in "
            "the same subfolder of --redelivered as the tile that it replaces."
        )
    return alike[0] if alike else own
