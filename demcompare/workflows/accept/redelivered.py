"""The folders of `--redelivered`, whose tiles take the place of those with the same names."""

from __future__ import annotations

import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import shapely

from demcompare.errors import InputError
from demcompare.records import Notice
from demcompare.workflows.accept.delivery import DeliveredFile, Delivery, in_name_order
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
            namesakes[_stem(name)].append((folder, name))
        for file in files:
            folder = max((folder for folder in products if file.name.startswith(folder)), key=len)
            tile = _replaced_by(file, folder, namesakes[_stem(file.name)])
            if taken.setdefault(tile, file) is not file:
                raise InputError(
                    f"{taken[tile].location} and {file.location} would both take the place of {''.join(tile)}. Take "
                    "one of them out of --redelivered."
                )
        for (folder, name), file in taken.items():
            tiles.pop((folder, name), None)
            if _base(name) != _base(file.name):
                name = posixpath.join(posixpath.dirname(name), posixpath.basename(file.name))
            file.name, tiles[folder, name] = name, file
    return {folder: in_name_order(file for (own, _), file in tiles.items() if own == folder) for folder in products}


def unreplaced(delivery: Delivery, rounds: Sequence[Sequence[DeliveredFile]]) -> list[Notice]:
    """Names the new tiles that lie on an earlier one, as if they were meant to take its place."""
    if not rounds or not (placed := delivery.placed):
        return []
    round_of = {str(file.location): number for number, files in enumerate(rounds, 1) for file in files}
    files, outlines = [delivery.files[number] for number in placed], delivery.footprints[placed]
    pairs = shapely.STRtree(outlines).query(shapely.centroid(outlines), "within").T.tolist()
    stacked = [
        f"{files[new].name} on {files[old].name}"
        for new, old in pairs
        if round_of.get(str(files[new].location), 0) > round_of.get(str(files[old].location), 0)
    ]
    message = (
        f"Redelivered tiles lie on earlier ones with other names, and both are judged: {some_of(stacked)}. To replace "
        "a tile, give the new file its name."
    )
    return [Notice(code="redelivered-stacked", message=message)] if stacked else []


def _base(name: str) -> str:
    return posixpath.basename(name).casefold()


def _stem(name: str) -> str:
    """Only the format's extension is left out, since N45.E010.tif and N45.E011.tif are two tiles."""
    return re.sub(r"\.[a-z]\w*(\.gz)?$", "", _base(name))


def _replaced_by(file: DeliveredFile, folder: str, namesakes: Sequence[tuple[str, str]]) -> tuple[str, str]:
    """The tile with its path, or else the only one with its name, since a few tiles seldom come in their subfolders.

    It may have come in another format.
    """
    if (own := (folder, file.name.removeprefix(folder))) in namesakes:
        return own
    alike = [tile for tile in namesakes if tile[0] == folder] or ([] if folder else list(namesakes))
    home = posixpath.dirname(own[1]).casefold()
    alike = [tile for tile in alike if posixpath.dirname(tile[1]).casefold() == home] or alike
    alike = [tile for tile in alike if _base(tile[1]) == _base(file.name)] or alike
    if len(alike) > 1:
        raise InputError(
            f"{file.location} could take the place of any of {some_of([''.join(tile) for tile in alike])}. Put it in "
            "the same subfolder of --redelivered as the tile that it replaces."
        )
    return alike[0] if alike else own
