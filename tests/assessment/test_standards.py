"""A class or a level is met only on admissible checkpoints, and its page can be signed."""

import hashlib
import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine

import demcompare
from demcompare.assessment.checkpoints import CheckpointSpread, ProjectArea, counted_once
from demcompare.assessment.standards import centimetres
from demcompare.io.features.point_source import Columns
from demcompare.io.features.point_types import PointType, type_of
from demcompare.io.features.points import open_points
from demcompare.report.terminal import verdict_lines
from tests.deliveries import Delivery
from tests.making import CRS, NORTH, WEST, centres, codes, write, write_features
from tests.workflows.test_points import write_cloud

SIZE = 200
ROWS, COLUMNS = np.indices((SIZE, SIZE))
GROUND = (100 + 0.01 * COLUMNS + 0.005 * ROWS).astype("float32")
EVERYWHERE = np.ones((SIZE, SIZE), bool)
SHAPES = {
    "square": EVERYWHERE,
    "corridor": np.abs(ROWS - COLUMNS) < 4,
    "L": (ROWS < 50) | (COLUMNS < 50),
    "islands": (np.maximum(ROWS, COLUMNS) < 40) | (np.minimum(ROWS, COLUMNS) >= 160),
}


def in_cells(size, west=WEST, north=NORTH):
    return Affine(size, 0, west, 0, -size, north)


def survey(where=EVERYWHERE, count=36, error=0.03, kind="NVA", transform=None, seed=0):
    """Points at the centres of cells, where the DEM is too high and too low in turn."""
    from scipy.ndimage import binary_erosion

    chosen = np.random.default_rng(seed).choice(np.flatnonzero(binary_erosion(where)), count, replace=False)
    x, y = (axis.ravel()[chosen] for axis in centres(GROUND.shape, transform or in_cells(2)))
    z = GROUND.ravel()[chosen].astype(float) - error * (-1) ** np.arange(count)
    return pd.DataFrame({"x": x, "y": y, "z": z, "point_type": kind})


def held(folder, points, z=GROUND, transform=None, crs=CRS, **options):
    dem = write(folder / "dem.tif", z, transform or in_cells(2), crs)
    usual = {"standard": "asprs-10cm", "reference_rmse": 0.01, "reference_crs": crs, "report": False}
    return demcompare.points(dem, points, **usual | options)


def text_of(page):
    return html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page.read_text(encoding="utf-8")))


@pytest.mark.parametrize("shape", SHAPES)
def test_checkpoints_must_reach_all_of_an_area_of_any_shape(tmp_path, shape):
    area = SHAPES[shape]
    z = np.where(area, GROUND, np.float32(np.nan))
    spread, half = held(tmp_path, survey(area), z), held(tmp_path, survey(area & (COLUMNS < 45)), z)
    assert (spread.accepted, half.accepted, half.standards.asprs.passed) == (True, False, False)
    assert "one part" in half.standards.asprs.statement
    assert not half.standards.usgs.levels_met
    assert spread.standards.survey.square_km == pytest.approx(area.sum() * 4e-6, rel=0.1)


def lattice(across):
    return (np.indices((across, across)).reshape(2, -1).T + 0.5) / across


def spread_of(places):
    return CheckpointSpread.of(places, np.zeros(len(places)), 0, ProjectArea(1.0, lattice(50)))


@pytest.mark.parametrize("degrees", [0, 20, 45, 135])
def test_a_half_or_a_band_at_any_angle_is_one_part_however_many_lie_in_it(degrees):
    places = lattice(30)
    across = (places - 0.5) @ [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
    assert spread_of(places[across <= 0]).reached == pytest.approx(0.5, abs=0.05)
    assert not spread_of(places[np.abs(across) < 0.2]).is_wide
    assert spread_of(places[(places < 0.5).any(axis=1)]).is_wide


@pytest.mark.parametrize(("others", "holds"), [(28, True), (29, False)])
def test_a_quadrant_should_have_a_whole_fifth(others, holds):
    places = np.array([(0.2, 0.2)] * 7 + [(0.2, 0.8)] * 9 + [(0.8, 0.2)] * 9 + [(0.8, 0.8)] * (others - 18))
    assert spread_of(places).in_quadrants("NVA").holds == holds


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "wanted"), [(98, 30), (100, 30), (102, 40)])
def test_an_area_near_a_limit_is_not_rounded_across_it(tmp_path, rows, wanted):
    """Each row of 160 cells has 10 km²."""
    area = (rows > ROWS) & (COLUMNS < 160)
    z = np.where(area, GROUND, np.float32(np.nan))
    said = held(tmp_path, survey(area, transform=in_cells(250)), z, in_cells(250)).standards
    assert (said.survey.square_km, said.asprs.checkpoints_for_area) == (pytest.approx(10 * rows, abs=2), wanted)


def test_the_sea_around_an_island_needs_no_checkpoints(tmp_path):
    island = np.hypot(ROWS - 60, COLUMNS - 60) < 45
    assert held(tmp_path, survey(np.hypot(ROWS - 60, COLUMNS - 60) < 43), GROUND * island).accepted


@pytest.mark.parametrize(("west_only", "wanted"), [(False, 50), (True, 40)])
def test_the_area_that_is_tested_sets_the_number(tmp_path, west_only, wanted):
    """The tile has 2,500 km²."""
    west = write_features(tmp_path / "west.gpkg", [shapely.box(WEST, NORTH - 50_000, WEST + 25_000, NORTH)])
    points = survey((100 if west_only else SIZE) > COLUMNS, 45, transform=in_cells(250))
    said = held(tmp_path, points, transform=in_cells(250), include=[west] * west_only).standards.asprs
    assert (said.checkpoints_for_area, said.enough_checkpoints, said.passed) == (wanted, west_only, west_only)


def test_repeats_a_few_centimetres_apart_neither_count_nor_dilute(tmp_path):
    bad, good = survey(count=25, error=0.15), survey(count=5, error=0.0, seed=1)
    again = [good.assign(x=good.x + 0.01 * step, y=good.y - 0.02 * step) for step in range(20)]
    result = held(tmp_path, pd.concat([bad, *again]))
    said = result.standards
    assert (said.asprs.n, said.survey.open_ground.repeats, result.overall.n, result.accepted) == (30, 95, 125, False)
    assert said.asprs.rmse == pytest.approx(np.hypot(0.15 * np.sqrt(25 / 30), 0.01), abs=1e-3)


def test_a_track_is_not_one_place_and_its_order_does_not_matter():
    places, errors = np.column_stack([np.arange(100) * 0.4, np.zeros(100)]), np.random.default_rng(0).normal(size=100)
    assert np.flatnonzero(counted_once(places, errors, 1.0)).tolist() == list(range(0, 100, 3))
    assert (counted_once(places[::-1], errors[::-1], 1.0)[::-1] == counted_once(places, errors, 1.0)).all()


@pytest.mark.parametrize(
    ("crs", "transform", "levels"),
    [
        (CRS, in_cells(1), ["QL2", "QL3"]),
        ("EPSG:2263", in_cells(1, 1e6, 2e5), ["QL0", "QL1", "QL2", "QL3"]),
        ("EPSG:2263", in_cells(3, 1e6, 2e5), ["QL3"]),
        ("EPSG:4326", in_cells(1 / 3600 / 32, 9, 56), ["QL2", "QL3"]),
        ("EPSG:4326", in_cells(1 / 3600 / 9, 9, 56), []),
    ],
)
def test_a_level_allows_the_cells_of_table_6(tmp_path, crs, transform, levels):
    points = survey(transform=transform)
    result = held(tmp_path, points, GROUND, transform, crs, standard="usgs-ql2", dem_unit="m", reference_unit="m")
    assert (result.standards.usgs.levels_met, result.accepted) == (levels, "QL2" in levels)


def test_a_level_includes_the_error_of_the_survey(tmp_path):
    result = held(tmp_path, survey(error=0.19), standard="usgs-ql3", reference_rmse=0.09)
    assert (result.accepted, result.requirements[0].value) == (False, pytest.approx(np.hypot(0.19, 0.09), abs=1e-4))
    assert (centimetres(0.100004, 0.05, 0.1), centimetres(0.1, 0.05, 0.1)) == ("10.0004 cm", "10.00 cm")


@pytest.mark.parametrize("form", ["point_type", "another title", "beside a class", "features"])
def test_the_types_of_the_usgs_need_no_flag(tmp_path, form):
    others = [(5, 0.5, "vva-forest"), (9, 0.0, "Control"), (3, 2.0, "BVA")]
    table = pd.concat([survey(), *(survey(EVERYWHERE, *other, seed=other[0]) for other in others)]).assign(soil="clay")
    table = table.rename(columns={"point_type": "Category"}) if form == "another title" else table
    table.to_csv(points := tmp_path / "points.csv", index=False)
    if form == "features":
        shapes = shapely.points(table[["x", "y", "z"]])
        points = write_features(tmp_path / "points.gpkg", shapes, point_type=table.point_type.tolist())
    result = held(tmp_path, points, class_field="soil" if form == "beside a class" else None)
    said, account = result.standards, result.points
    assert (said.asprs.n, said.asprs.vegetated_n, account.control, account.bathymetric) == (36, 5, 9, 3)
    figures = said.asprs.rmse, said.asprs.vegetated_rmse, said.nssda.accuracy95
    assert figures == pytest.approx((np.hypot(0.03, 0.01), np.hypot(0.5, 0.01), 1.96 * 0.03), abs=1e-4)
    assert (result.accepted, result.tests.quantile_test.statistic) == (True, 36)
    assert "50.01 cm" in said.usgs.statement


@pytest.mark.parametrize(
    ("kind", "labels"),
    [
        (PointType.NVA, ["Urban NVA", "N.V.A.", "Non-vegetated", "nonvegetated", "\uff2e\uff36\uff21"]),
        (PointType.VVA, ["Forest (VVA)", "VVA_2", " vegetated"]),
        (PointType.CONTROL, ["GCP", "Ground control", "Calibration", "Control NVA"]),
        (PointType.UNKNOWN, ["canvas", "near control 4", "not vegetated", "", None]),
    ],
)
def test_other_spellings_of_the_types(kind, labels):
    assert set(map(type_of, labels)) == {kind}


@pytest.mark.parametrize(
    ("title", "labels", "are_types"),
    [
        ("Assessment", ["NVA", "VVA", "Control"], True),
        ("type", ["Check", "Check", "Control"], True),
        ("type", ["GCP", "GCP", "GCP"], False),
        ("remark", ["by a wall", "was VVA", "control nearby"], False),
    ],
)
def test_which_column_holds_the_types(tmp_path, title, labels, are_types):
    """Joined tables keep their row numbers, which Parquet stores as a column."""
    pd.concat([survey(count=1)] * 3).drop(columns="point_type").assign(**{title: labels}).to_parquet(tmp_path / "p.pq")
    source = open_points(tmp_path / "p.pq", Columns(types=True))
    assert (source.columns, next(source.batches()).types is not None) == ("x = x, y = y, z = z", are_types)


def test_points_in_several_tables_are_refused_with_the_remedy(tmp_path):
    for name in ("nva", "vva"):
        survey().to_csv(tmp_path / f"{name}.csv")
    with pytest.raises(demcompare.InputError, match=r"matches 2 files.*Join"):
        open_points(tmp_path / "*.csv", Columns())


def test_points_of_no_known_type_are_reported(tmp_path):
    said = held(tmp_path, pd.concat([survey(), survey(count=4, kind="LCP", seed=1)])).standards
    assert (said.asprs.n, said.survey.untyped, "4 are taken for open" in said.asprs.statement) == (40, 4, True)


@pytest.mark.parametrize(("survey_rmse", "passed"), [(0.02, None), (0.01, False)])
def test_a_stricter_class_beside_a_level_does_not_bar_it(tmp_path, survey_rmse, passed):
    result = held(tmp_path, survey(), standard="usgs-ql3", sigma_spec=0.025, reference_rmse=survey_rmse)
    assert (result.accepted, result.standards.asprs.passed) == (True, passed)
    assert ("does not rest on the 2.5 cm class" in verdict_lines(result)[-1]) == (passed is False)


@pytest.mark.slow
@pytest.mark.parametrize(("stored", "times"), [("points", 1), ("accept_with_evidence", 3)])
def test_a_report_of_an_earlier_release_says_what_that_did_not_test(tmp_path, stored, times):
    """It does so under each table of statements, and in a verdict on a standard."""
    demcompare.load(Path(__file__).parents[1] / "format_1" / stored).save(tmp_path)
    demcompare.redraw(tmp_path)
    assert text_of(tmp_path / "report.html").count("of an earlier release") == times


def test_vegetated_checkpoints_alone_show_nothing(tmp_path):
    said = held(tmp_path, survey(kind="VVA")).standards
    assert (said.asprs.passed, said.asprs.rmse, said.nssda.accuracy95, said.usgs.levels_met) == (False, None, None, [])


@pytest.mark.parametrize("count", [19, 20])
def test_nssda_takes_twenty_points(tmp_path, count):
    assert held(tmp_path, survey(count=count)).standards.nssda.statement.startswith("Tested") == (count == 20)


def test_a_cloud_is_no_survey(tmp_path):
    table = survey(count=200)
    cloud = write_cloud(tmp_path / "cloud.las", table.x.values, table.y.values, table.z.values, np.full(200, 2))
    result = held(tmp_path, cloud, output=tmp_path / "out")
    assert (result.accepted, result.standards.asprs.passed, result.standards.usgs.levels_met) == (False, None, [])
    assert not (tmp_path / "out/statement.html").exists()


def test_points_tests_what_a_file_asks_of_checkpoints(tmp_path):
    rules = ["checkpoints.le95<=0.01", "class[NVA].rmse<=0.1", "coverage>=0.9", "tile[*].rmse<=1", "reference.n>0"]
    (ours := tmp_path / "ours.toml").write_text(f"extends = 'asprs-5cm'\ndtype = 'int16'\nrequire = {rules}")
    result = held(tmp_path, survey(), standard=ours)
    outcomes = {outcome.rule: outcome.passed for outcome in result.requirements}
    assert outcomes == {"le95<=0.01": False, "class[NVA].rmse<=0.1": True, "asprs-5cm": True}
    assert "standard-untested" in codes(result)
    assert "does not test dtype" in verdict_lines(result)[-1]
    ours.write_text("extend = 'asprs-1cm'\nrequire = ['rmse<=1']")
    with pytest.raises(demcompare.InputError, match="'extends'"):
        held(tmp_path, survey(), standard=ours)
    ours.write_text("dtype = 'int16'")
    with pytest.raises(demcompare.InputError, match="asks nothing of checkpoints"):
        held(tmp_path, survey(), standard=ours)


def test_the_page_lists_every_checkpoint_and_goes_with_its_result(tmp_path):
    table, out = survey(error=0.12).assign(name="<script>alert(1)</script>"), tmp_path / "out"
    table.to_csv(points := tmp_path / "points.csv", index=False)
    held(tmp_path, points, output=out, residuals=False)
    source, text = (out / "statement.html").read_text(encoding="utf-8"), text_of(out / "statement.html")
    assert ("asprs-10cm is NOT met" in text, "is met" in text) == (True, False)
    assert ("<script" in source, str(tmp_path) in source) == (False, False)
    assert all(f"{z:.3f}" in text for z in table.z)
    assert all(hashlib.sha256(path.read_bytes()).hexdigest() in text for path in (points, tmp_path / "dem.tif"))
    demcompare.load(out).save(tmp_path / "copy")
    assert (tmp_path / "copy/statement.html").read_text(encoding="utf-8") == source
    held(tmp_path, points, output=out, standard=None)
    assert not (out / "statement.html").exists()


@pytest.mark.parametrize(
    ("options", "failing"), [({"reference_rmse": 0.06}, "it is 6.00 cm"), ({"standard": "usgs-ql2"}, "they are 2 m")]
)
def test_the_page_marks_the_condition_that_fails(tmp_path, options, failing):
    held(tmp_path, survey(), output=tmp_path / "out", residuals=False, **options)
    text = " ".join(text_of(tmp_path / "out/statement.html").split())
    assert (text.count("Fails"), f"{failing} Fails" in text) == (1, True)
    assert f'"word">{failing.split(maxsplit=2)[2]}</span>' in (tmp_path / "out/statement.html").read_text("utf-8")


@pytest.mark.slow
def test_the_page_goes_into_a_bucket(tmp_path, bucket):
    held(tmp_path, survey(), output=f"s3://{bucket.name}/out")
    demcompare.load(f"s3://{bucket.name}/out").save(tmp_path / "copy")
    assert "asprs-10cm is met" in text_of(tmp_path / "copy/statement.html")


@pytest.mark.slow
def test_a_delivery_is_judged_as_points_judges_it_and_its_page_says_that_it_is_rejected(tmp_path):
    delivery = Delivery(tmp_path, (2, 2))
    delivery.put(0, 0, dtype="float64")
    options = {"standard": "asprs-5cm", "points_rmse": 0.01}
    alone = demcompare.points(delivery.folder, delivery.points(), report=False, **options)
    whole = delivery.accept(
        points=delivery.points(), reference=delivery.reference(), output=tmp_path / "out", **options
    )
    assert (whole.checkpoints.standards, whole.requirements) == (alone.standards, alone.requirements)
    assert whole.reference.standards.asprs.passed is None
    assert "asprs-5cm is met, but the delivery is rejected" in text_of(tmp_path / "out/statement.html")


def test_a_raster_leaves_a_standard_untested(tmp_path):
    delivery = Delivery(tmp_path, (1, 1))
    result = delivery.accept(reference=delivery.reference(), standard="asprs-10cm")
    assert (result.untested, result.requirements) == (["accuracy", "standard", "completeness"], [])
    assert "standard-untested" in codes(result)


@pytest.mark.slow
def test_the_verdict_names_the_rules_of_a_file_that_had_no_evidence(tmp_path):
    delivery, ours = Delivery(tmp_path, (1, 1)), tmp_path / "ours.toml"
    ours.write_text("require = ['checkpoints.rmse<=0.001', 'reference.rmse<=1']")
    result = delivery.accept(reference=delivery.reference(), standard=ours)
    assert (result.accepted, result.untested) == (True, ["standard", "completeness"])
    assert "checkpoints.rmse<=0.001" in verdict_lines(result)[-1]
    both = delivery.accept(reference=delivery.reference(), points=delivery.points(), standard=ours, reference_rmse=0.5)
    assert (both.accepted, both.untested, "assumed-rmse" in codes(both)) == (False, ["completeness"], True)
