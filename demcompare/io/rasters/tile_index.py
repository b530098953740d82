"""GDAL's tile index (GTI): a vector layer that names a raster for each footprint. GDAL reads its gaps as 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from demcompare.arrays import Array
from demcompare.geo.grid import Grid
from demcompare.geo.window import Window
from demcompare.io.features.vectors import VectorFile, in_cells
from demcompare.io.locations import Location
from demcompare.io.rasters.header import Header
from demcompare.io.rasters.vrt import named_by

_PLAIN = {
    "LOCATION_FIELD",
    "RESX",
    "RESY",
    "BAND_COUNT",
    "DATA_TYPE",
    "COLOR_INTERPRETATION",
    "RESAMPLING",
    "MASK_BAND",
}


@dataclass(frozen=True)
class TileIndex:
    files: list[Location]
    """With the winner of an overlap first."""
    footprints: Array
    crs: str

    @classmethod
    def read(cls, location: Location) -> TileIndex | None:
        """None if it does more than name tiles."""
        file = None if location.suffix == ".gti" else VectorFile.at(location, "")
        if file is None or file.metadata.keys() - _PLAIN:
            return None
        field = file.field_named(file.metadata.get("LOCATION_FIELD", "location"), "its LOCATION_FIELD")
        footprints, values = file.read([field])
        return cls([named_by(location, str(name), relative=True) for name in values[field][::-1]], footprints, file.crs)

    def places_on(self, whole: Header) -> list[Window]:
        assert whole.transform is not None
        outlines = in_cells(self.footprints, self.crs or whole.crs, Grid(whole.shape, whole.transform, whole.crs))
        return [Window(*box) for box in np.round(shapely.bounds(outlines))[:, [1, 3, 0, 2]].astype(int).tolist()]
