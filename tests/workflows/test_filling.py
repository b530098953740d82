"""Filled voids, the hypsometry and masses of `change`, against known truths and plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import shapely

import demcompare
from demcompare import InputError
from tests.making import CELL, WEST, codes, labelled, write, write_tiles
from tests.workflows.test_change import GROUND, PLAIN, SHAPE, X, Y, box, layer, measure

EARLIER = 1000 + 2 * (X - WEST) + GROUND
GLACIERS = [box(left, top, left + 60, top + 50) for top in (15, 85, 155) for left in (20, 100, 180)]
ICE = [shapely.contains_xy(glacier, X, Y) for glacier in GLACIERS]
ANY_ICE = np.any(ICE, axis=0)
RELATIVE = sum(ice * (EARLIER - EARLIER[ice].min()) / np.ptp(EARLIER[ice]) for ice in ICE)
THINNING = -20 * ANY_ICE * (1 - RELATIVE) ** 2
LATER = EARLIER + THINNING + np.random.default_rng(0).normal(0, 0.1, SHAPE)


def truth(cells):
    return THINNING[cells].sum() * CELL**2


def test_a_fill_beyond_the_measured_heights_errs_alike_in_all_zones(tmp_path):
    later = np.where(RELATIVE > 0.55, np.nan, LATER)
    result = measure(tmp_path, later, EARLIER, GLACIERS, fill="elevation", density="850,60")
    total = result.total
    assert 0.5 < abs(total.volume - truth(ANY_ICE)) / total.volume_se < 2
    assert total.budget.fill == pytest.approx(sum(zone.budget.fill for zone in result.zones), rel=0.1)
    for zone in (*result.zones, total):
        assert zone.mass == pytest.approx(0.85 * zone.volume)
        assert zone.mass_se == pytest.approx(np.hypot(0.85 * zone.volume_se, 0.06 * zone.volume))


@pytest.mark.parametrize("density", ["0.85", "850,900", "850,60,1", "ice", "1,700"])
def test_a_density_that_cannot_be_meant_is_refused(tmp_path, density):
    with pytest.raises(InputError, match="density"):
        measure(tmp_path, LATER, EARLIER, GLACIERS, density=density)


def test_an_unmeasured_zone_is_filled_from_the_others_or_left_out_of_the_total(tmp_path):
    later = np.where(ICE[4], np.nan, LATER)
    alone, together = (measure(tmp_path, later, EARLIER, GLACIERS, fill=how) for how in ("elevation", "region"))
    assert (alone.zones[4].volume, codes(alone) & {"zones-not-filled", "zone-mostly-void"}) == (
        None,
        {"zones-not-filled"},
    )
    filled = together.zones[4]
    assert filled.volume == filled.filled_volume == pytest.approx(truth(ICE[4]), rel=0.05)
    assert abs(filled.volume - truth(ICE[4])) < filled.volume_se < 0.4 * abs(filled.volume)
    for result, cells in ((alone, ANY_ICE & ~ICE[4]), (together, ANY_ICE)):
        total = result.total
        assert total.area == pytest.approx(cells.sum() * CELL**2)
        assert total.volume == pytest.approx(total.mean * total.area)
        assert total.volume == pytest.approx(sum(zone.volume or 0 for zone in result.zones))


def test_a_void_that_zones_share_is_filled_once(tmp_path):
    later = LATER.copy()
    later[20:60, 25:40], later[20:60, 135:150] = np.nan, np.nan
    result = measure(tmp_path, later, EARLIER, [GLACIERS[0], GLACIERS[1], GLACIERS[0], GLACIERS[0]], fill="mean")
    assert result.total.volume == pytest.approx(result.zones[0].volume + result.zones[1].volume)
    assert result.total.area == pytest.approx((ICE[0] | ICE[1]).sum() * CELL**2)


@pytest.mark.slow
@pytest.mark.parametrize("lacking", ["later", "earlier"])
def test_heights_are_read_where_one_model_stops(tmp_path, lacking):
    """The overlap has the lowest rows of a triangle, in which high cells are scarce."""
    glacier = shapely.Polygon(box(20, 20, 240, 200).exterior.coords[:3])
    inside = shapely.contains_xy(glacier, X, Y)
    change = inside * (EARLIER - 2100) / 50
    models = {"later": labelled(LATER - THINNING + change), "earlier": labelled(EARLIER)}
    wide = inside[:110].sum() > inside[110:].sum()
    models[lacking] = models[lacking][slice(110) if wide else slice(110, None)]
    result = demcompare.change(**models, zones=layer(tmp_path, [glacier]), fill="elevation", **PLAIN)
    assert result.total.valid_fraction == pytest.approx(0.75, abs=0.01)
    assert result.total.volume == pytest.approx(change.sum() * CELL**2, rel=0.015)
    assert result.tables()["hypsometry"].dropna(subset="from").area.sum() == pytest.approx(glacier.area)


@pytest.mark.slow
def test_a_void_of_the_earlier_model_is_not_filled_by_the_thinned_height(tmp_path):
    void = ICE[4] & (abs(RELATIVE - 0.3) < 0.2) & (abs(Y - Y[ICE[4]].mean()) < 25)
    result = measure(tmp_path, LATER, np.where(void, np.nan, EARLIER), GLACIERS, fill="elevation")
    assert result.total.filled_volume == pytest.approx(truth(void), rel=0.005)


@pytest.mark.slow
def test_heights_are_read_between_the_tiles_of_a_sparse_model(tmp_path, monkeypatch):
    monkeypatch.setattr("demcompare.inputs.aligned._far_sparser", lambda surfaces: "dem")
    write_tiles(tmp_path / "later", LATER, 30, skip=[(0, 30), (30, 30), (60, 30)])
    earlier, zones = write(tmp_path / "earlier.tif", EARLIER), layer(tmp_path, GLACIERS[:1])
    result = demcompare.change(tmp_path / "later", earlier, zones=zones, **PLAIN)
    table = result.tables()["hypsometry"]
    assert (result.grid.confined_to, result.total.valid_fraction, table["from"].isna().any()) == ("dem", 0.5, False)


def test_the_hypsometry_is_that_of_numpy_and_is_stored(tmp_path):
    later, earlier = np.where(RELATIVE > 0.8, np.nan, LATER), EARLIER.copy()
    later[20:25, 30:40] = earlier[20:25, 30:40] = np.nan
    zones = [*GLACIERS[:2], box(50, 40, 130, 100)]
    measure(tmp_path, later, earlier, zones, output=tmp_path / "out", rasters=False)
    demcompare.load(tmp_path / "out").save(tmp_path / "copy")
    table = pd.read_csv(tmp_path / "copy/hypsometry.csv")
    assert list(table) == ["zone", "from", "to", "area", "valid_fraction", "mean"]
    for zone, low, high, area, fraction, mean in table.itertuples(index=False):
        band = np.isnan(earlier) if np.isnan(low) else (earlier >= low) & (earlier < high)
        dh = pd.Series((later - earlier)[shapely.contains_xy(zones[zone - 1], X, Y) & band])
        assert (area, fraction, mean) == pytest.approx((len(dh) * CELL**2, dh.notna().mean(), dh.mean()), nan_ok=True)
    assert table.groupby("zone").area.sum().tolist() == pytest.approx(shapely.area(zones))
