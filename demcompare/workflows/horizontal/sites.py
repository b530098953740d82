"""The areas that horizontal accuracy is reported for."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import shapely

from demcompare.align.layers import MOST_CLASSES, ClassValue, class_value
from demcompare.align.placing import read_polygons
from demcompare.arrays import Array
from demcompare.assessment.warnings import similar_names
from demcompare.errors import InputError
from demcompare.geo.grid import Grid
from demcompare.inputs.warnings import crs_of
from demcompare.io.features.vectors import name_of, open_features
from demcompare.options.source import Input
from demcompare.records import Notice
from demcompare.workflows.horizontal.displacements import NO_SITE
from demcompare.workflows.horizontal.options import Sites


@dataclass(frozen=True)
class SiteAreas:
    grid: Grid
    names: list[ClassValue] = field(default_factory=list)
    polygons: Array = field(default_factory=lambda: np.empty(0, object))
    """In columns and rows."""
    numbers: Array = field(default_factory=lambda: np.empty(0, int))
    files: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()

    @classmethod
    def open(cls, options: Sites, grid: Grid) -> SiteAreas:
        if options.sites is None:
            return cls(grid)
        given = Input.layer(options.sites, "sites", options.sites_crs)
        source = name_of(given.data)
        if (file := open_features(given.data, grid.crs)) is None:
            message = f"{source} does not exist, or is not a vector file. Give polygons with --sites."
            raise InputError(message, role="sites")
        crs, notices = crs_of(source, file.crs, given, grid)
        usual = next((name for name in file.fields if name.lower() in ("site", "name")), None)
        wanted = options.site_field or usual
        column = file.field_named(wanted, "--site-field") if file.fields or options.site_field else None
        polygons, values, doubts = read_polygons(file, crs, grid, given.role, column, numbered=True)
        labels = [class_value(value) for value in values]
        notices += doubts
        names = sorted({label for label in labels if label is not None})
        if len(names) > MOST_CLASSES:
            raise InputError(f"{source} has more than {MOST_CLASSES:,} sites. Check --site-field, or group them first.")
        if not names:
            message = f"No named site of {source} overlaps the DSM. Check it, and its CRS (--sites-crs)."
            notices.append(Notice(code="layer-outside", message=message, role="sites"))
        notices += similar_names([name for name in names if isinstance(name, str)], "sites")
        index: dict[ClassValue | None, int] = {name: number for number, name in enumerate(names)}
        numbers = np.array([index.get(label, NO_SITE) for label in labels], int)
        return cls(grid, names, polygons[numbers != NO_SITE], numbers[numbers != NO_SITE], file.files, tuple(notices))

    def at(self, points: Array) -> Array:
        """The index of the site of each x and y. Where sites overlap, the first in the file wins."""
        first = np.full(len(points), len(self.polygons))
        if len(self.polygons):
            tree = shapely.STRtree(shapely.points(*self.grid.transform.invert(points[:, 0], points[:, 1])))
            polygons, inside = tree.query(self.polygons, predicate="intersects")
            np.minimum.at(first, inside, polygons)
        return np.asarray(np.append(self.numbers, NO_SITE)[first])

    def labels(self, sites: Array) -> Array:
        """The names of these sites as a text field, with None for no site."""
        return np.asarray(np.array([*map(str, self.names), None], object)[sites])
