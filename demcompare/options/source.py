"""One input, with all that the user says of it. Imports nothing heavy."""

import dataclasses
import datetime
import math
import os
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, Literal

from demcompare.errors import InputError
from demcompare.options.flag import Flag, flag_name


def _metadata(meaning: str, metavar: str, *, path: bool = False) -> Flag:
    return Flag(meaning, metavar=metavar, path=path)


@dataclass(frozen=True, eq=False)
class Source:
    """An input with its own metadata, which overrides what its files say. It goes wherever an input does.

    Parameters
    ----------
    data : path, list of paths, DataArray, STAC object or features
        The input, in any form that its argument takes.
    crs, nodata, unit, positive, vertical, vertical_shift, variable : optional
        As `dem_crs`, `dem_nodata` and so on, for this input alone. A mask or a layer has no heights, and so takes
        only `crs`, `nodata` and `variable`.
    name : str, optional
        Its name in results and messages.
    date : str or datetime.date, optional
        When it was surveyed, as in "2024-06-01". It is stored in the result.

    Examples
    --------
    >>> optical = demcompare.Source("optical.tif", unit="m", name="Optical")
    >>> demcompare.rank([optical, "older.tif"], reference="national.tif", square=1000).models[0].name
    """

    data: Any
    _: KW_ONLY
    crs: Annotated[Any, _metadata("Supply or override the CRS, for example EPSG:25832 or a .prj file.", "CRS")] = None
    nodata: Annotated[
        float | Literal["none"] | None,
        _metadata(
            "The void value, if the file's tag is missing or wrong. 'none' stops the search for untagged voids.",
            "VALUE",
        ),
    ] = None
    unit: Annotated[str | None, _metadata("The unit of the heights: m, dm, cm, mm, km, ft or us-ft.", "UNIT")] = None
    positive: Annotated[
        Literal["up", "down"] | None,
        _metadata(
            "Whether the values are heights (up) or depths (down), if the file does not say or is wrong.", "up|down"
        ),
    ] = None
    vertical: Annotated[
        str | os.PathLike[str] | int | None,
        _metadata(
            "The vertical datum: 'ellipsoid', an EPSG code or name such as EGM96, or the path of a geoid grid.",
            "DATUM",
            path=True,
        ),
    ] = None
    vertical_shift: Annotated[
        float | str | os.PathLike[str] | None,
        _metadata(
            "Metres to add to these heights to bring them onto the other input's vertical datum, or a raster of such "
            "metres. It takes the place of any other conversion.",
            "METRES|GRID",
            path=True,
        ),
    ] = None
    variable: Annotated[
        str | int | None, _metadata("The variable or band with the heights, if there are several.", "NAME")
    ] = None
    name: str | None = None
    date: datetime.datetime | datetime.date | str | None = None

    def stated(self) -> dict[str, Any]:
        """What is said of the data, by field."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(Source)[1:]}
        return {name: value for name, value in values.items() if value is not None}


def as_table(source: Source) -> dict[str, Any]:
    """The form that it has in a job file, and in a result's settings."""
    return {"path": source.data, **source.stated()}


METADATA = ("crs", "nodata", "unit", "positive", "vertical", "vertical_shift", "variable")
"""The fields of a source that are also flags."""
_OF_HEIGHTS = ("unit", "positive", "vertical", "vertical_shift")
PATHS = ("path", "vertical", "vertical_shift")
"""The keys of a source's table that may name a file."""


def number_in(value: object) -> float | None:
    try:
        return None if isinstance(value, os.PathLike) else float(str(value))
    except ValueError:
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Input(Source):
    """A source in its place in a run."""

    role: str
    """The start of its flags: dem, reference, mask, classes ..."""
    heights: bool = True
    """False for masks and classes, whose values have no unit and no impossible range."""
    verifying: bool = False
    """Whether every checksum in a file is to be checked, even where that is slower."""
    vertical: str | None = None
    vertical_shift: float | str | None = None
    """Metres, or the path of a grid. 0 becomes None, so that a list for several models can pass over one."""
    variable: str | None = None
    date: str | None = None

    @classmethod
    def of(cls, given: Any, role: str, flags: dict[str, Any], *, heights: bool = True) -> "Input":
        """From a source or its bare data. `flags` hold where the source says nothing."""
        source = given if isinstance(given, Source) else Source(given)
        said = {name: value for name, value in flags.items() if value is not None} | source.stated()
        if not heights and (meaningless := [name for name in _OF_HEIGHTS if name in said]):
            raise InputError(f"The {role} layer has no heights, so it takes no {meaningless[0]}.", role=role)
        said |= {name: str(said[name]) for name in ("vertical", "variable", "date") if name in said}
        if (shift := said.get("vertical_shift")) is not None:
            metres = number_in(shift)
            if shift == "" or not math.isfinite(metres or 0):
                message = f"--{role}-vertical-shift cannot be {shift!r}. Give metres, or the path of a grid."
                raise InputError(message, code="bad-option", role=role)
            said["vertical_shift"] = str(shift) if metres is None else metres or None
        return cls(source.data, role=role, heights=heights, **said)

    @classmethod
    def layer(cls, given: Any, role: str, crs: object) -> "Input":
        """A mask, or a layer of classes, zones or footprints."""
        return cls.of(given, role, {"crs": crs}, heights=False)

    def flag(self, name: str) -> str:
        return flag_name(f"{self.role}_{name}")
