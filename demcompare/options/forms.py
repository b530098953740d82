"""The forms that an input may take, for type checkers. At run time an input is checked when it is opened."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from demcompare.options.source import Source

if TYPE_CHECKING:
    import xarray as xr
    from geopandas import GeoDataFrame, GeoSeries
    from numpy.typing import ArrayLike
    from pystac import ItemCollection, STACObject
    from shapely import Geometry

    _Path: TypeAlias = str | os.PathLike[str]
    Catalogue: TypeAlias = STACObject | ItemCollection | Sequence[STACObject]
    Rasters: TypeAlias = _Path | Sequence[_Path] | xr.DataArray | xr.Dataset | Catalogue | Source
    Features: TypeAlias = _Path | GeoDataFrame | GeoSeries | Geometry | Sequence[Geometry] | Source
    Numbers: TypeAlias = str | ArrayLike | None
else:
    Rasters = Features = Numbers = Any
