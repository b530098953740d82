"""The result for an earlier delivery, and what has changed since."""

from __future__ import annotations

import json
from collections.abc import Sequence

import shapely

from demcompare.errors import InputError
from demcompare.io import store
from demcompare.io.manifest import METRICS
from demcompare.io.output import places
from demcompare.options.groups import PathText
from demcompare.results.folder import recover
from demcompare.workflows.accept.checks.missing import stem_of
from demcompare.workflows.accept.plugin import Inspection
from demcompare.workflows.accept.result import Changes, DeliveryAcceptance


def changes_since(previous: DeliveryAcceptance, products: Sequence[Inspection], failing: Sequence[str]) -> Changes:
    """What changed since the previous delivery. A missing tile had the index's name, and now has its file's."""
    present = {file.name for product in products for file in product.delivery.files}

    def product_of(name: str) -> int:
        return len(products) - 1 if name.startswith(products[-1].folder) else 0

    by_stem = {(product_of(name), stem_of(name)): name for name in (*failing, *sorted(present))}
    known = present.union(failing)
    was = {
        name if name in known else by_stem.get((product_of(name), stem_of(name)), name) for name in previous.redeliver
    }
    # A tile that was only taken out is not mended. One that came under another name has a tile in its place.
    places = {finding.tile: finding.place for finding in previous.findings if finding.place}
    delivered = [shapely.STRtree(product.delivery.footprints) for product in products]

    def is_replaced(name: str) -> bool:
        if name not in places:
            return False
        delivery, tree = products[product_of(name)].delivery, delivered[product_of(name)]
        spot = shapely.Point(delivery.frame.transform.invert(*places[name])).buffer(0.1)
        return bool(shapely.union_all(delivery.footprints[tree.query(spot)]).covers(spot))

    gone = {name for name in was - present - set(failing) if not is_replaced(name)}
    return Changes(
        mended=sorted(was - set(failing) - gone),
        still_failing=sorted((was & set(failing)) | gone),
        newly_failing=sorted(set(failing) - was),
        withdrawn=sorted(gone),
    )


def folder_of(given: PathText) -> str:
    return places.folder_and_file(given, METRICS)[0]


def load_previous(given: PathText) -> DeliveryAcceptance:
    recover(folder := folder_of(given))
    try:
        stored = store.read(places.joined(folder, METRICS))
        return DeliveryAcceptance.model_validate(json.loads(stored.decode("utf-8-sig")))
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"--previous {given} holds no result of accept. Give the folder that an earlier run wrote with -o."
        ) from error
