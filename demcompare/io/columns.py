"""What a column holds, judged by its name."""

import re
import unicodedata
from collections.abc import Sequence

_NAMES = {
    "x": "x e east easting eastings ost ostwert rechts rechtswert rw oest st stlig est este xcoord",
    "y": "y n north northing northings nord nordwert hoch hochwert hw nordlig norte ycoord",
    "lon": "lon long lng longitude lange laenge langengrad lngde longitud",
    "lat": "lat latitude breite breitengrad bredde latitud",
    "z": "z h height heights elevation elev ele alt altitude hohe hoehe hjde hojde hoejde hyde hojd hoogte kote "
    "level rl altura cota zcoord",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}


def role_of(name: str) -> str | None:
    """One of x, y, lon, lat and z, or None. Accents, units and words such as "UTM" do not matter."""
    bare = re.sub(r"[(\[].*", "", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    plain = unicodedata.normalize("NFKD", bare).encode("ascii", "ignore").decode().lower()
    words = re.findall(r"[a-z]+", plain)
    quality = {"sd", "std", "sigma", "rms", "rmse", "error", "err", "accuracy", "acc", "precision", "antenna"}
    if quality.intersection(words) or words[:1] in (["d"], ["s"], ["delta"]):
        return None
    roles = {_ROLES[word] for word in (*words, "".join(words)) if word in _ROLES}
    return roles.pop() if len(roles) == 1 else None


def names_coordinates(header: Sequence[str]) -> bool:
    roles = set(map(role_of, header))
    return {"x", "y"} <= roles or {"lon", "lat"} <= roles
