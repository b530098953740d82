"""The tiles of STAC items, item collections and static catalogues.

Links are followed here, and only those to children and items. pystac would also fetch each document's root, which for a
local copy of a catalogue is on its publisher's server.
"""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib import parse, request

from demcompare.errors import InputError
from demcompare.geo.grid import Grid, Transform
from demcompare.io import disks, folders
from demcompare.io.locations import DAMAGE, Described, Location
from demcompare.io.store import addresses
from demcompare.io.store.ranges import side_by_side

Box = tuple[float, float, float, float]
"""West, south, east and north in degrees. West is the larger across the antimeridian."""
_AT_ONCE = 256
"""Documents that are fetched side by side."""
_NO_JSON = (".tif", ".tiff", ".vrt", ".zarr", ".nc", ".asc", ".zip", ".las", ".laz", ".h5", ".csv", ".txt", ".gpkg")


def is_object(source: object) -> bool:
    """Whether it is one of pystac's objects, or a list of them."""
    if isinstance(source, list | tuple):
        return bool(source) and all(map(is_object, source))
    return any(kind.__module__.partition(".")[0] == "pystac" for kind in type(source).__mro__)


def is_stac(location: Location) -> bool:
    """By its content. A search has no such name as a file, so of a URL only a known raster's name is believed."""
    may_be = location.suffix in (".json", ".geojson", "") or (location.url and location.suffix not in _NO_JSON)
    if not (may_be and location.openable) or folders.is_folder(location.path):
        return False
    try:
        with location.open() as stream:
            start = stream.read(16)
            text = start + stream.read(1 << 22) if start.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"") else b""
    except (*DAMAGE, InputError) as error:
        # Whoever opens it next tells why that fails.
        disks.raise_fault(error, str(location))
        return False
    # A search that finds nothing has no item, and so no version.
    return b'"stac_version"' in text or bool(re.search(rb'"features"\s*:\s*\[\s*\]', text) and b'"links"' in text)


def boxes_meet(first: Any, second: Any) -> Any:
    """Whether two boxes overlap. Either may be many boxes, as four rows."""

    def span(box: Any) -> Any:
        return box[2] - box[0] + 360 * (box[2] < box[0])

    along = ((second[0] - first[0]) % 360 < span(first)) | ((first[0] - second[0]) % 360 < span(second))
    return along & (first[1] < second[3]) & (second[1] < first[3])


def _box(numbers: Any) -> Box | None:
    return (*numbers[:2], *numbers[len(numbers) // 2 :][:2]) if numbers else None


@dataclass
class Catalogue:
    """Finds tiles without opening any."""

    asset: str | None = None
    """The key of the assets to take, if the user names one."""
    wanted: Callable[[Box], bool] = lambda box: True
    _seen: set[Location] = field(default_factory=set, init=False)

    def tiles(self, source: Any) -> list[tuple[Location, Box | None]]:
        """Each tile with its box, from a document's location or from pystac's objects."""
        name = name_of(source)
        try:
            is_file = isinstance(source, Location)
            tiles = list(self._of_file(source, _read(source)) if is_file else self._of_object(source))
        except InputError:
            raise
        except (LookupError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{name} is not valid STAC ({error!r}). Check it with a STAC validator.") from error
        if not tiles:
            raise InputError(f"{name} has no item that overlaps the other input. Check both.")
        return tiles

    def _of_object(self, source: Any) -> Iterator[tuple[Location, Box | None]]:
        import pystac

        if isinstance(source, list | tuple | pystac.ItemCollection):
            yield from (tile for item in source for tile in self._of_object(item))
            return
        if not isinstance(source, pystac.Item | pystac.Catalog):
            raise InputError(f"A {type(source).__name__} lists no tiles. Give an Item, an ItemCollection or a Catalog.")
        home = Location(source.get_self_href() or os.path.abspath("item.json"))
        if isinstance(source, pystac.Item):
            assets = {key: asset.to_dict() for key, asset in source.assets.items()}
            properties = source.properties | ({"datetime": source.datetime.isoformat()} if source.datetime else {})
            yield from self._of_item(
                home, {"id": source.id, "bbox": source.bbox, "assets": assets, "properties": properties}
            )
        for link in source.links if isinstance(source, pystac.Catalog) else ():
            if link.rel in ("child", "item") and link.is_resolved():
                yield from self._of_object(link.target)
            elif link.rel in ("child", "item"):
                yield from self._of_links(home, [link.get_href(transform_href=False) or ""])

    def _of_links(self, home: Location, links: list[str]) -> Iterator[tuple[Location, Box | None]]:
        linked = dict.fromkeys(_resolved(home, link) for link in links)
        places = [place for place in linked if place not in self._seen]
        self._seen.update(places)
        for start in range(0, len(places), _AT_ONCE):
            some = places[start : start + _AT_ONCE]
            for place, document in zip(some, side_by_side(_read, some), strict=True):
                yield from self._of_file(place, document)

    def _of_file(self, home: Location, document: Mapping[str, Any]) -> Iterator[tuple[Location, Box | None]]:
        self._seen.add(home)
        if document.get("type") in ("Feature", "FeatureCollection"):
            yield from (tile for page, item in _items(home, document) for tile in self._of_item(page, item))
            return
        whole = _box(document.get("extent", {}).get("spatial", {}).get("bbox", [None])[0])
        if whole is None or self.wanted(whole):
            links = [link["href"] for link in document["links"] if link["rel"] in ("child", "item")]
            yield from self._of_links(home, links)

    def _of_item(self, home: Location, item: Mapping[str, Any]) -> Iterator[tuple[Location, Box | None]]:
        if (box := _box(item.get("bbox"))) is not None and not self.wanted(box):
            return
        asset = item["assets"][self._key(home, item)]
        said = {**(item.get("properties") or {}), **asset}
        said |= (said.get("raster:bands") or said.get("bands") or [{}])[0]
        scale, offset = (said.get(f"raster:{key}", said.get(key)) for key in ("scale", "offset"))
        nodata = None if said.get("nodata") is None else float(said["nodata"])
        date = said.get("datetime") or said.get("start_datetime")
        described = Described(nodata, said.get("unit") or "", float(scale or 1), float(offset or 0), _grid(said), date)
        yield replace(_resolved(home, asset["href"]), described=described), box

    def _key(self, home: Location, item: Mapping[str, Any]) -> str:
        assets: Mapping[str, Any] = item["assets"]
        if self.asset in assets:
            return str(self.asset)
        data = [key for key, asset in assets.items() if "data" in (asset.get("roles") or ())]
        tiffs = [
            key
            for key, asset in assets.items()
            if "tif" in (asset.get("type") or Location(asset["href"]).suffix)
            and not {"thumbnail", "overview"} & set(asset.get("roles") or ())
        ]
        if len(keys := [key for key in data if key in tiffs] or data or tiffs) != 1:
            several = f"several assets that may be the heights: {', '.join(keys)}"
            cause = several if keys else "no data or GeoTIFF asset"
            raise InputError(
                f"The item {item['id']} in {home} has {cause}. Name one of {', '.join(assets)} with --dem-variable or "
                "--reference-variable."
            )
        return keys[0]


def _grid(said: Mapping[str, Any]) -> Grid | None:
    """By the projection extension. Its CRS only tells which tiles share one: the files' own is used."""
    system = next(filter(None, (said.get(f"proj:{key}") for key in ("code", "epsg", "wkt2", "projjson"))), None)
    try:
        (height, width), transform = said["proj:shape"], Transform(*map(float, said["proj:transform"][:6]))
        return Grid((int(height), int(width)), transform, str(system)) if system and transform.determinant else None
    except (KeyError, TypeError, ValueError):
        return None


def _items(home: Location, document: Mapping[str, Any]) -> Iterator[tuple[Location, Mapping[str, Any]]]:
    """Of an item, a collection of them, or a search to its last page. Each comes with its page."""
    page, seen, count = home, {home}, 0
    matched = document.get("numberMatched") or (document.get("context") or {}).get("matched") or 0
    while True:
        items = document.get("features", [document])
        yield from ((page, item) for item in items)
        count += len(items)
        following = next((link for link in document.get("links", ()) if link.get("rel") == "next"), None)
        if following is None or (not items and page != home):
            break
        if not home.remote or following.get("method", "GET").upper() != "GET":
            raise InputError(f"{home} is one page of a search. Save all of its items in one item collection.")
        if (page := Location(parse.urljoin(page.url, following["href"]))) in seen or not page.url:
            raise InputError(f"The pages of the search {home} have no end. Save its items in one item collection.")
        seen.add(page)
        document = _read(page)
    if home.remote and count < matched:
        raise InputError(
            f"The pages of the search {home} hold {count:,} of its {matched:,} items. Narrow it, or give several."
        )


def name_of(source: Any) -> str:
    return str(source) if isinstance(source, Location) else f"the STAC {getattr(source, 'id', 'items')}"


def _resolved(home: Location, href: str) -> Location:
    if addresses.is_remote(href):
        return Location(href)
    if href.startswith("file:") or (os.path.isabs(href) and not home.remote):
        if home.remote:
            raise InputError(f"{home} is on a server, yet names the local file {href}. Fetch the catalogue first.")
        return Location(request.url2pathname(parse.urlparse(href).path) if href.startswith("file:") else href)
    beside = home.beside(href)
    if home.url and not addresses.in_bucket(home.url) and "?" in href:
        return Location(parse.urljoin(home.url, href))
    return beside if beside.on_disk else home.beside(parse.unquote(href))


def _read(location: Location) -> Mapping[str, Any]:
    try:
        with location.open() as stream:
            return dict(json.loads(stream.read().decode("utf-8-sig")))
    except (*DAMAGE, ValueError, TypeError, RecursionError) as error:
        disks.raise_fault(error, str(location))
        raise InputError(
            f"The STAC document {location} cannot be read ({error}). Fetch the catalogue again."
        ) from error
