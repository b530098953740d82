"""What a column holds, judged by its name."""

import re
import unicodedata
from collections.abc import Sequence

from demcompare.geo.vertical import unit_named

_NAMES = {
    "x": "x e east easting eastings ost ostwert rechts rechtswert rw oest st stlig est este xcoord",
    "y": "y n north northing northings nord nordwert hoch hochwert hw nordlig norte ycoord",
    "lon": "lon long lng longitude lange laenge langengrad lngde longitud",
    "lat": "lat latitude breite breitengrad bredde latitud",
    "z": "z h height heights elevation elev ele alt altitude hohe hoehe hjde hojde hoejde hyde hojd hoogte kote "
    "level rl altura cota zcoord ht hgt",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_NO_COORDINATE = {
    *("sd", "std", "stdev", "sigma", "rms", "rmse", "error", "err", "accuracy", "acc", "precision", "diff", "residual"),
    *("antenna", "ant", "pole", "rod", "instrument", "base", "units"),
    "atc",  # ICESat-2 counts x_atc and y_atc along and across its track.
}
_OF_AN_INDEX = re.compile(r"(__index_)?level_\d+(__)?")
"""What pandas calls an index that has no name."""
_OF_THE_GEOID = (["geoid", "height"], ["geoid", "ht"], ["geoid", "hgt"], ["geoidal", "height"], ["geoid", "h"])
"""The geoid's own height above the ellipsoid. "Height above geoid" and "Elevation GEOID18" are a point's."""
_SURVEYED = {"survey", "surveyed", "measured", "observed", "known", "true", "truth", "gnss", "gps", "navd", "ortho"}
_MODELLED = {"dem", "dtm", "dsm", "lidar", "laser", "las", "model", "modelled", "modeled", "raster", "surface", "tin"}


def role_of(name: str) -> str | None:
    """One of x, y, lon, lat and z, or None. Accents, units and words such as "UTM" do not matter."""
    words = [] if _OF_AN_INDEX.fullmatch(name) else _words(re.sub(r"[(\[].*", "", name))
    if _NO_COORDINATE.intersection(words) or words[:1] in (["d"], ["s"], ["delta"]) or words[:2] in _OF_THE_GEOID:
        return None
    roles = {_ROLES[word] for word in (*words, "".join(words)) if word in _ROLES}
    # As in "X/Longitude".
    roles -= {axis for axis, angle in (("x", "lon"), ("y", "lat")) if angle in roles}
    return roles.pop() if len(roles) == 1 else None


def _words(name: str) -> list[str]:
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).encode("ascii", "ignore")
    return re.findall(r"[a-z]+", plain.decode().lower())


def is_modelled(name: str) -> bool:
    """Whether it says that the values are a model's, and not surveyed."""
    return bool(_MODELLED.intersection(_words(name)))


def is_surveyed(name: str) -> bool:
    """Whether it says no more than that the values were surveyed, as a height's title may."""
    return bool(words := _words(re.sub(r"[(\[].*", "", name))) and _SURVEYED.issuperset(words)


def is_estimated(name: str) -> bool:
    """Whether it names an estimate, as photogrammetry programs list their own solution beside the survey."""
    return len(words := _words(name)) > 1 and bool({"est", "estimated", "adjusted", "computed"}.intersection(words))


def is_ellipsoidal(name: str) -> bool:
    return any(word.startswith("ellips") or word in ("ell", "ellip", "hae") for word in _words(name))


def unit_in(title: str) -> str | None:
    """The unit in a title, as in "Height (m)", "Elevation (ft NAVD88)", "z_ftUS" and "ElevFt"."""
    if (bracketed := re.search(r"[(\[](.*?)[)\]]", title)) and (unit := unit_named(bracketed[1])):
        return unit
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())[1:]
    phrases = (" ".join(words[start : start + size]) for size in (3, 2, 1) for start in range(len(words)))
    return next(filter(None, map(unit_named, phrases)), None)


def names_coordinates(header: Sequence[str]) -> bool:
    roles = set(map(role_of, header))
    return {"x", "y"} <= roles or {"lon", "lat"} <= roles
