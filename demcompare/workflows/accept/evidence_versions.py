"""Whether two runs held the tiles to the same evidence, though its files were copied or written again in between."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

from demcompare.align.layers import OpenedLayer
from demcompare.engine.engine import Engine
from demcompare.engine.saved_work import key_of
from demcompare.geo.grid import Grid
from demcompare.inputs.settings import single_values, stamp_of
from demcompare.io import versions
from demcompare.io.locations import Location
from demcompare.io.rasters.mosaic import Mosaic
from demcompare.options.fields import is_path
from demcompare.workflows.accept.options import AcceptOptions
from demcompare.workflows.accept.tile_pass.versions import sha256_of

_MOST_CHECKED = 1 << 30
"""Bytes. Larger evidence goes by the names, sizes and dates of its files."""


class EvidenceVersion(NamedTuple):
    stamp: str
    """Changes whenever the evidence may have."""
    files: Sequence[Location] = ()
    reading: str = ""
    """All that decides its values besides the bytes of those files."""

    def content(self, frame: Grid, engine: Engine) -> str:
        """A digest that outlasts a copy. Empty if there is none."""
        if not self.files or not all(file.on_disk for file in self.files):
            return ""
        files = [part for file in self.files for part in (file, *_sidecars_of(file))]
        if sum(file.version().size for file in files) > _MOST_CHECKED:
            return key_of(self.reading, versions.digest([file.path for file in files]))
        checksums = sha256_of(files, frame, engine, None)
        return key_of(self.reading, checksums) if all(checksums) else ""


def _sidecars_of(file: Location) -> list[Location]:
    stem = os.path.splitext(file.name)[0]
    names = [f"{stem}.dbf", f"{stem}.prj"] if file.suffix == ".shp" else [f"{file.name}.msk"]
    return [sidecar for name in names if (sidecar := file.sidecar(name))]


def evidence_versions(
    options: AcceptOptions, reference: Mosaic | None, masks: Sequence[OpenedLayer]
) -> dict[str, EvidenceVersion]:
    """By the names that `FindingKind.depends_on` has."""

    def names(*flags: str) -> str:
        """Without their folders, and with any layer that they choose."""
        given = (single_values(options.given[flag]) for flag in flags)
        return repr([[os.path.basename(part) for part in parts if is_path(part)] for parts in given])

    paths = [os.fspath(part) for part in single_values(options.given["points"]) if is_path(part)]
    points = [Location(os.path.abspath(path)) for path in paths] if all(map(os.path.isfile, paths)) else []
    of_points, of_masks = names("points"), names("include", "exclude")
    tiles = [(tile.grid, tile.decoding, tile.part, tile.flips) for tile in reference.tiles] if reference else []
    return {
        "reference": EvidenceVersion(
            key_of(reference.stamp() if reference else ""), reference.files if reference else (), key_of(tiles)
        ),
        "points": EvidenceVersion(key_of(of_points, stamp_of(options, "points")), points, of_points),
        "masks": EvidenceVersion(
            key_of(of_masks, [mask.stamp() for mask in masks]),
            [file for mask in masks for file in mask.files] if all(mask.files for mask in masks) else (),
            of_masks,
        ),
    }
