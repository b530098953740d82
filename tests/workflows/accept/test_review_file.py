"""The file of decisions, as spreadsheets and a GIS write it, and as the viewer saves it."""

import csv
import os
from concurrent.futures import ThreadPoolExecutor

import pyproj
import pytest
import shapely

from demcompare import InputError, RunError
from demcompare.workflows.accept.review_file import Decision, read_review, save_decision
from tests.making import write_features

CRS, ID = "EPSG:25832", "aaaaa-bbbbb-ccccccc"
ROWS = [Decision(ID, "dismiss", "Åse", "A mast, seen"), Decision("", "confirm", "Åse", "Cut", 560010.5, 6230000.0)]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (f'id,x,y,decision,by,reason\n{ID},,,dismiss,Åse,"A mast, seen"\n,560010.5,6230000,confirm,Åse,Cut', "utf-8"),
        (
            "sep=;\r\nRound 1;;\r\nID;Decision;By;Reason;Easting;Northing;\r\n"
            f"{ID.upper()};Dismissed ;Åse;A mast, seen\r\n"
            ";;;;;;\r\nother-id;;;undecided\r\n;Confirm;Åse;Cut;560.010,5;6.230.000;\r\n",
            "cp1252",
        ),
        (
            f"id\tdecision\tby\treason\tx\ty\r{ID}\tdismiss\tÅse\tA mast, seen\t1\t2\r"
            "\tconfirm\tÅse\tCut\t560,010.50\t6.23E+06\r",
            "utf-16",
        ),
    ],
)
def test_spreadsheets_differ_and_the_decisions_do_not(tmp_path, text, encoding):
    (tmp_path / "review.csv").write_bytes(text.encode(encoding))
    assert read_review(tmp_path / "review.csv", CRS) == ROWS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,verdict\na,dismiss", "needs the columns"),
        ("id,decision\na,dismiss\nb,maybe", "Line 3 .* 'maybe'"),
        ("id,decision,x,y\n,confirm,5,", "Line 2 .* no place"),
        ("id,decision,reason\na,dismiss,one, two", "Line 2 .* more fields"),
        ('id,decision,reason\na,dismiss,"open\nb,confirm,lost', "Line 2 .* quotes"),
        ("id,decision,Decision\na,dismiss,confirm", "two columns"),
    ],
)
def test_what_is_unclear_is_refused_by_its_line(tmp_path, text, words):
    (tmp_path / "review.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_review(tmp_path / "review.csv", CRS)


def test_a_point_drawn_in_another_crs_lies_where_it_was_drawn(tmp_path):
    point = shapely.Point(pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(560010.5, 6230000))
    path = write_features(tmp_path / "a.gpkg", [point], crs="EPSG:4326", decision=["confirm"], x=[1.0], y=[2.0])
    (row,) = read_review(path, CRS)
    assert (row.x, row.y) == pytest.approx((560010.5, 6230000), abs=1e-3)


@pytest.mark.parametrize("text", ["=1+1", "'=1+1", "-3 m;=cmd", 'a "b",\n@c', "+45 1234", "#1 <b>"])
def test_a_reason_comes_back_as_typed_and_is_no_formula(tmp_path, text):
    save_decision(path := str(tmp_path / "review.csv"), decision := Decision(ID, "confirm", text, text))
    assert read_review(path, CRS) == [decision]
    for delimiter in ",;":
        with open(path, encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not any(cell.lstrip('" ').startswith(tuple("=+-@")) for cell in cells)


def test_saving_replaces_one_row_and_keeps_the_rest_of_the_file(tmp_path):
    (path := tmp_path / "review.csv").write_text(f"id;decision;mine\n{ID};confirm;kept\nother;;too\n")
    for decision in ROWS:
        save_decision(str(path), decision)
    assert read_review(path, CRS) == ROWS
    assert {"other;;too;;;;", f"{ID};dismiss;kept;Åse;A mast, seen;;"} < set(path.read_text("utf-8-sig").splitlines())
    save_decision(str(path), Decision(x=560010.5, y=6230000))
    assert read_review(path, CRS) == ROWS[:1]


def test_decisions_at_once_are_all_kept_and_a_failed_one_spoils_none(tmp_path, monkeypatch):
    path, decisions = str(tmp_path / "review.csv"), [Decision(f"id{number}", "dismiss") for number in range(12)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda decision: save_decision(path, decision), decisions))

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="No space"):
        save_decision(path, ROWS[0])
    assert set(read_review(path, CRS)) == set(decisions)
