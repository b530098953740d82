"""Steps and stripes are found where they were planted, with their figures, and their look-alikes are not."""

import re

import numpy as np
import pytest
import shapely
from rasterio import Affine

import demcompare
from benchmarks.grounds import NAMES, SURFACES, Ground
from tests.deliveries import Delivery, name
from tests.making import CELL, TRANSFORM

EDGE = 100


def across(shape, bearing):
    """Each cell's distance in cells to the right of a line with this bearing, which passes near the middle."""
    rows, columns = np.indices(shape) + 0.5
    angle = np.radians(bearing)
    return (columns - shape[1] / 2) * np.cos(angle) + (rows - shape[0] / 2) * np.sin(angle) - 7.3


def delivered(folder, addition, shape=(3, 3), edge=EDGE):
    return Delivery(folder, shape, edge=edge, change=lambda z: np.round(z + addition(z.shape), 2))


def notes(result, code):
    return [finding for finding in result.findings if finding.code == code]


def figure(finding, words):
    return float(re.search(rf"{words} ([\d,.]*\d)", finding.message)[1].replace(",", ""))


def cell_of(finding):
    column, row = ~TRANSFORM * (finding.x, finding.y)
    return int(row), int(column)


@pytest.mark.parametrize(
    ("bearing", "height", "side"),
    [
        (20, 0.2, "east"),
        (90, -12, "north"),
        pytest.param(0, -0.2, "west", marks=pytest.mark.slow),
        pytest.param(45, 0.2, "south-east", marks=pytest.mark.slow),
        pytest.param(135, 3, "south-west", marks=pytest.mark.slow),
        pytest.param(107, 0.2, "south", marks=pytest.mark.slow),
    ],
)
def test_a_step_is_noted_in_each_tile_that_it_crosses(tmp_path, bearing, height, side):
    distance, angle = across((300, 300), bearing), np.radians(bearing)
    steps = notes(delivered(tmp_path, lambda _: height * (distance > 0)).accept(), "step")
    on_line = (np.abs(distance) < 0.5).reshape(3, EDGE, 3, EDGE).sum(axis=(1, 3))
    crossed = np.argwhere(on_line > 0).tolist()
    # A short stub is told only where the step goes on beyond it.
    needed = [place for place in crossed if on_line[tuple(place)] > (8 if bearing % 90 == 45 else 50)]
    tiles = [step.tile for step in steps]
    assert {name(*place) for place in needed} <= set(tiles) <= {name(*place) for place in crossed}
    assert len(tiles) == len(set(tiles))
    length = 300 / np.abs([np.cos(angle), np.sin(angle)]).max()
    for step in steps:
        assert step.severity == "note"
        assert step.value == pytest.approx(abs(height), abs=0.03)
        assert abs(distance[cell_of(step)]) < 1.5
        assert figure(step, "bearing of") == bearing
        assert length - 50 < figure(step, "runs for") / CELL < length + 1
        assert f"high side to the {side}." in step.message
    assert len({step.score for step in steps}) == 1


@pytest.mark.parametrize(("axis", "line"), [(0, 99), (1, 101)])
def test_a_step_one_cell_from_the_edge_of_a_tile(tmp_path, axis, line):
    steps = notes(delivered(tmp_path, lambda shape: 0.4 * (np.indices(shape)[axis] >= line), (2, 2)).accept(), "step")
    assert [step.value for step in steps] == pytest.approx([0.4, 0.4], abs=0.03)
    assert [cell_of(step)[axis] for step in steps] == [line, line]
    assert all(f"high side to the {('south', 'east')[axis]}." in step.message for step in steps)


def test_both_edges_of_a_strip_are_followed_across_windows(tmp_path):
    """The tile has two windows, and the eastern edge lies exactly between them."""
    z = np.random.default_rng(0).normal(50, 0.03, (160, 1600))
    z[:, 740:800] += 0.3
    z[70:] += 0.5
    z[60:80, 300:330] = np.nan
    steps = notes(demcompare.accept(Ground(z, TRANSFORM, "EPSG:25832").write(tmp_path / "a.tif"), report=False), "step")
    figures = [(figure(step, "runs for") / CELL, step.value, *cell_of(step)) for step in steps]
    assert figures[0] == pytest.approx((1600, 0.5, 70, 800), rel=0.04)
    for found, column in zip(sorted(figures[1:], key=lambda row: row[3]), (740, 800), strict=True):
        assert found[:2] == pytest.approx((160, 0.3), rel=0.06)
        assert found[3] == pytest.approx(column, abs=1)
    assert steps[0].score > steps[1].score


LOOK_ALIKES = {
    "ditch": lambda z, d: z - 0.8 * (np.abs(d) < 1),
    "wall": lambda z, d: z + 1.2 * (np.abs(d) < 0.5),
    "embankment": lambda z, d: z + np.clip(5 - np.abs(d) / 2, 0, 3),
    "bank": lambda z, d: z + np.clip(d / 3, 0, 1),
    "kerbs": lambda z, d: z - 0.12 * (np.abs(d) < 5),
    "quay": lambda z, d: np.where(d > 0, 118, 120 + z - z.round(1)),
    "contours": lambda z, d: np.round(d / 12),
    "blocks": lambda z, d: np.kron((z + 0.1 * d)[::10, ::10], np.ones((10, 10))),
}


@pytest.mark.parametrize("kind", LOOK_ALIKES)
def test_look_alikes_are_neither(tmp_path, kind):
    tiles = Delivery(tmp_path, (1, 1), edge=300, change=lambda z: LOOK_ALIKES[kind](z, across(z.shape, 20)).round(2))
    assert not {"step", "stripes"} & {finding.code for finding in tiles.accept().findings}


@pytest.mark.parametrize(
    ("bearing", "period", "amplitude"),
    [
        (17, 6, 0.15),
        (90, 2, 0.05),
        (140, 27, 0.4),
        pytest.param(0, 3, 2, marks=pytest.mark.slow),
        pytest.param(45, 13, 0.1, marks=pytest.mark.slow),
    ],
)
def test_stripes_in_part_of_a_tile_have_their_figures(tmp_path, bearing, period, amplitude):
    wave = np.zeros((400, 400))
    wave[30:230, 170:390] = np.cos(2 * np.pi * (across(wave.shape, bearing) - 0.2) / period)[30:230, 170:390]
    result = delivered(tmp_path, lambda _: amplitude * wave, (1, 1), 400).accept()
    (stripes,) = result.findings
    assert (stripes.code, stripes.severity) == ("stripes", "note")
    assert stripes.value == pytest.approx(amplitude, rel=0.15)
    assert figure(stripes, "bearing of") == pytest.approx(bearing, abs=1)
    assert figure(stripes, "period of") == pytest.approx(CELL * period, rel=0.02)
    assert figure(stripes, "over") == pytest.approx(200 * 220 * CELL**2, rel=0.4)
    assert shapely.contains_xy(shapely.box(30, 170, 230, 390), *cell_of(stripes))


def test_saw_teeth_are_stripes_of_their_whole_period_and_no_steps(tmp_path):
    (stripes,) = delivered(tmp_path, lambda shape: 0.5 * (across(shape, 70) / 12 % 1), (1, 1), 300).accept().findings
    assert stripes.code == "stripes"
    assert figure(stripes, "period of") == pytest.approx(CELL * 12, rel=0.02)


def test_stripes_all_over_do_not_flood_the_list_unless_they_fail(tmp_path):
    tiles = delivered(tmp_path, lambda shape: 0.1 * np.sin(across(shape, 30)), (4, 4), 64)
    listed = notes(tiles.accept(output=tmp_path / "out"), "stripes")
    assert len(listed) == 12
    assert all("in 16 tiles" in note.message for note in listed)
    failing = notes(tiles.accept(fail=["stripes"], previous=tmp_path / "out"), "stripes")
    assert sorted(fault.tile for fault in failing if fault.severity == "fail") == [
        name(*place) for place in np.ndindex(4, 4)
    ]


@pytest.mark.slow
def test_figures_are_on_the_ground_where_cells_are_in_degrees(tmp_path):
    """At 60 degrees north, a second is 15.5 m to the east and 30.95 m to the north."""
    distance = across((300, 300), 45)
    z = np.random.default_rng(0).normal(50, 0.3, distance.shape) + 6 * (distance > 0) + np.sin(2 * np.pi * distance / 5)
    tile = Ground(z, Affine(1 / 3600, 0, 10, 0, -1 / 3600, 60.04), "EPSG:4326").write(tmp_path / "a.tif")
    result = demcompare.accept(tile, report=False)
    (step,), (stripes,) = notes(result, "step"), notes(result, "stripes")
    assert figure(step, "bearing of") == figure(stripes, "bearing of") == round(np.degrees(np.arctan2(15.5, 30.95)))
    assert figure(stripes, "period of") == pytest.approx(5 * 2**0.5 / np.hypot(1 / 15.5, 1 / 30.95), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("ground", [ground for ground in NAMES if "New Zealand" not in ground])
def test_real_ground_has_neither_but_for_a_quay_at_most(data, tmp_path, ground):
    result = demcompare.accept(
        Ground.named(ground, data).deliver(tmp_path, 500), surface=ground in SURFACES, report=False
    )
    found = notes(result, "step") + notes(result, "stripes")
    assert len(found) <= (ground == "Gothenburg, 1 m terrain")
    assert all(note.score < 0.5 for note in found)
