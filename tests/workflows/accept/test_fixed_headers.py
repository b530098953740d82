"""Where a standard's file fixes a header, it decides and not the majority."""

import numpy as np
import pytest
from affine import Affine

import demcompare
from tests.deliveries import EDGE, Delivery, found
from tests.making import CRS, TRANSFORM, moved


def standard(folder, text):
    (folder / "ours.toml").write_text(text)
    return folder / "ours.toml"


def in_another_datum(delivery, row, column):
    return delivery.put(row, column, delivery.cells(row, column) + 0.7, crs=f"{CRS}+5773")


def in_larger_cells(delivery, row, column):
    z = delivery.cells(row, column).reshape(EDGE // 2, 2, EDGE // 2, 2).mean(axis=(1, 3))
    return delivery.put(row, column, z, transform=moved(TRANSFORM, row * EDGE, column * EDGE) * Affine.scale(2))


def in_the_next_zone(delivery, row, column):
    return delivery.put(row, column, crs="EPSG:25833")


def untagged_and_off_the_grid(delivery, row, column):
    return delivery.put(row, column, nudge=0.5, crs=None)


@pytest.mark.parametrize("wrong_columns", [pytest.param(2, marks=pytest.mark.slow), 3])
@pytest.mark.parametrize(
    ("text", "spoil"),
    [
        (f"crs = '{CRS}+5799'", in_another_datum),
        ("cell_size = 2", in_larger_cells),
        ("crs = 25832", in_the_next_zone),
        ("crs = 25832", untagged_and_off_the_grid),
    ],
)
def test_only_the_tiles_that_break_it_go_back(tmp_path, text, spoil, wrong_columns):
    delivery = Delivery(tmp_path, (2, 4), crs=f"{CRS}+5799")
    wrong = {spoil(delivery, row, column) for row in range(2) for column in range(wrong_columns)}
    failures = found(delivery.accept(standard=standard(tmp_path, text), area=delivery.area()))
    assert failures.keys() == wrong
    assert all("header" in codes for codes in failures.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "written", "given", "holds"),
    [
        ("nodata = nan", {"nodata": np.nan}, {}, True),
        ("nodata = 'none'", {}, {}, False),
        ("nodata = -9999", {"nodata": None}, {}, False),
        ("nodata = -9999", {"nodata": None}, {"dem_nodata": -9999}, True),
        ("dtype = 'Float64'", {}, {}, False),
        ("vertical = 5799", {}, {}, False),
        ("vertical = 6360", {"crs": f"{CRS}+5703"}, {}, False),
        ("vertical = 6360", {"crs": f"{CRS}+6360"}, {}, True),
        ("vertical = 5703", {"crs": f"{CRS}+6360"}, {}, True),
        ("vertical = 'ellipsoid'", {}, {}, True),
        ("vertical = 'ellipsoid'", {"crs": f"{CRS}+5799"}, {}, False),
        (f"crs = '{CRS}'", {"crs": None}, {}, False),
        (f"crs = '{CRS}'", {"crs": None}, {"dem_crs": CRS}, True),
        (f"crs = '{CRS}'", {"crs": "EPSG:32632"}, {"dem_crs": CRS}, False),
        ("cell-size = [2, 1]", {}, {}, False),
        ("cell_size = 0.6096", {"crs": "EPSG:2263"}, {"dem_unit": "m"}, True),
    ],
)
def test_a_tile_alone_is_held_to_it(tmp_path, text, written, given, holds):
    result = Delivery(tmp_path, (1, 1), **written).accept(standard=standard(tmp_path, text), **given)
    assert found(result) == ({} if holds else {"tile_0_0.tif": {"header"}})


@pytest.mark.parametrize(
    "text", ["crs = 'nowhere'", "crs = 5799", "vertical = 25832", "dtype = 'real'", "cell_size = 0"]
)
def test_a_wrong_key_is_refused_by_its_name(tmp_path, text):
    with pytest.raises(demcompare.InputError, match=rf"ours.toml: {text.split()[0]}"):
        Delivery(tmp_path, (1, 1)).accept(standard=standard(tmp_path, text))
