"""Building corners that were digitised in a model and on a map."""

import re
from dataclasses import dataclass

import numpy as np

from demcompare.arrays import Array
from demcompare.errors import InputError
from demcompare.io.columns import role_of
from demcompare.io.locations import Location
from demcompare.io.tables import TextTable

SUFFIXES = (".csv", ".tsv", ".txt")
_SIDES = {
    "dem": {"dem", "dsm", "ndsm", "model", "measured", "digitised", "digitized"},
    "map": {"map", "ref", "reference", "footprint", "true"},
}
_AXES = {"x": "x", "lon": "x", "y": "y", "lat": "y"}
_COLUMNS = ("dem_x", "dem_y", "map_x", "map_y")


@dataclass(frozen=True)
class CornerPairs:
    coordinates: Array
    """A row for each corner: x and y in the model, and x and y on the map. NaN where there is no number."""
    buildings: Array | None
    sites: Array | None
    lon_lat: bool
    """Whether the header names longitudes and latitudes."""


def read_corner_pairs(path: str) -> CornerPairs:
    table = TextTable.sniff(Location(path))
    words = [re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) for name in table.header]
    roles = [role_of(name) or "" for name in table.header]
    named = [
        [f"{side}_{_AXES[role]}" for side, hints in _SIDES.items() if role in _AXES and hints.intersection(title)]
        for title, role in zip(words, roles, strict=True)
    ]
    if any(named.count([column]) != 1 for column in _COLUMNS):
        raise InputError(
            f"{path} is taken as a table of corner pairs, and has the columns {', '.join(table.header) or 'unnamed'}. "
            f"Name four of them {', '.join(_COLUMNS)}, and optionally two more building and site."
        )
    numbers = [named.index([column]) for column in _COLUMNS]
    labels = {
        name: next((i for i, title in enumerate(words) if title[:1] == [name]), None) for name in ("building", "site")
    }
    chunks = list(table.chunks(numbers, [i for i in labels.values() if i is not None]))
    columns = {i: np.concatenate([chunk[i] for chunk in chunks]) for i in chunks[0]}
    buildings, sites = (None if i is None else columns[i] for i in labels.values())
    return CornerPairs(np.column_stack([columns[i] for i in numbers]), buildings, sites, roles[numbers[0]] == "lon")
