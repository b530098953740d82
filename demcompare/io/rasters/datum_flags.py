"""What --dem-vertical and its kin say: a datum, and with some codes also a unit or a direction."""

import contextlib
import os

from demcompare.errors import InputError
from demcompare.geo import crs as crss
from demcompare.geo import vertical
from demcompare.geo.vertical import Datum
from demcompare.io.locations import Location
from demcompare.io.rasters.header import Header
from demcompare.options.source import Input


def _vertical_crs(given: str) -> str:
    """A name such as EGM96 or NAVD88 is that of a CRS but for the word "height"."""
    for spelling in (int(given),) if given.isdecimal() else (f"{given} height", given):
        with contextlib.suppress(InputError):
            crs = crss.from_option(spelling, "")
            # PROJ answers an unknown name with the nearest that it has.
            if spelling != f"{given} height" or crss.parsed(crs).name.lower() == f"{given} height".lower():
                return crs
    return ""


def given_datum(overrides: Input) -> Datum | None:
    if (given := overrides.vertical) is None:
        return None
    if given.lower() in ("ellipsoid", "ellipsoidal"):
        return vertical.ELLIPSOID
    if os.path.exists(given) or Location(given).remote:
        path = given if Location(given).remote else os.path.realpath(given)
        return Datum("grid", f"the geoid {Location(given)}", path)
    if (datum := vertical.height_axis(_vertical_crs(given)).datum) is None:
        raise InputError(
            f"{overrides.flag('vertical')} {given} is not a vertical datum. Give 'ellipsoid', the EPSG code of a "
            "vertical CRS such as EPSG:5773, or the path of a geoid grid that exists."
        )
    return datum


def given_height_crs(overrides: Input) -> str:
    """The given vertical CRS, if it is in feet or points down. The usual code in metres only names its datum."""
    datum = given_datum(overrides)
    if datum is None or datum.kind != "crs":
        return ""
    axis = vertical.height_axis(datum.definition)
    return datum.definition if axis.downward or axis.unit != "metre" else ""


def tagged_datum(header: Header, crs: str) -> Datum | None:
    """That of a height model which demcompare wrote."""
    if header.datum is None:
        return None
    if header.datum != "ellipsoid" and not os.path.isfile(header.datum):
        raise InputError(
            f"{header.name} has heights above the geoid {header.datum}, which is not there. Give that grid with "
            "--dem-vertical or --reference-vertical."
        )
    return vertical.in_frame_of(given_datum(Input(None, role="dem", vertical=header.datum)), crs)
