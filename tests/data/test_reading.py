import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxalt as alt
from jaxalt.dataset.rows import conditions_of
from jaxalt.support import limits

ROWS = [[1250.5, "failed", 1, 80], [300, "failed", 2, 120], [2000, "censored", 3, 80]]
PLAIN = "time,status,count,temp_c\n1250.5,failed,1,80\n300,failed,2,120\n2000,censored,3,80\n"
FORMS = {
    "plain": (PLAIN.encode(), {}),
    "marked utf-8, windows lines": (PLAIN.replace("\n", "\r\n").encode("utf-8-sig"), {}),
    "utf-16 tabs": (PLAIN.replace(",", "\t").encode("utf-16"), {}),
    "german": ("Time (h);Status;Count;Temp (°C)\n1.250,5;F;1;80\n300;F;2;120\n2.000;S;3;80\n".encode("cp1252"), {}),
    "title and gaps": (
        b"Oven test 7\n\n TIME , Status ,count,temp_c\n1250.5, Failed ,1,80\n,,,\n300,FAILED,2,120\n2000,censored,3,80",
        {},
    ),
    "thousands": (PLAIN.replace("1250.5", '"1,250.5"').replace("2000", '"2,000"').encode(), {}),
    "units row": (PLAIN.replace("temp_c\n", "temp\nh,-,-,°C\n").encode(), {}),
    "row of dashes": (PLAIN.replace("temp_c\n", "temp_c\n-,,-,-\n").encode(), {}),
    "reliasoft": (b"Number in Group,State F/S,Time to State,temp_c\n1,F,1250.5,80\n2,F,300,120\n3,S,2000,80\n", {}),
    "jmp": (b"Hours,Censor,Freq,temp_c\n1250.5,0,1,80\n300,0,2,120\n2000,1,3,80\n", {"failed": 0}),
    "r": (b'"","time","cens","n","temp_c"\n"1",1250.5,1,1,80\n"2",300,1,2,120\n"3",2000,0,3,80\n', {"failed": "1"}),
    "minitab": (b"Start,End,Frequency,temp_c\n1250.5,1250.5,1,80\n300,300,2,120\n2000,*,3,80\n", {}),
    "survivor marks": (b"time,count,temp_c\n1250.5,1,80\n300,2,120\n2000+,3,80\n", {}),
    "named columns": (
        PLAIN.replace("time,status", "Laufzeit,Befund").encode(),
        {"columns": {"time": "laufzeit", "status": "Befund"}},
    ),
}


def rows_of(data):
    frame = data.to_frame()
    return frame[["time", "status", "count", frame.columns[-1]]].to_numpy().tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_table_reads_alike(form, tmp_path):
    content, options = FORMS[form]
    (path := tmp_path / "data.csv").write_bytes(content)
    assert rows_of(alt.read(path, **options)) == ROWS


def test_an_old_workbook_reads_alike():
    assert rows_of(alt.read(Path(__file__).parents[1] / "fixtures" / "ovens.xls")) == ROWS


def test_a_frame_and_a_workbook_read_alike(tmp_path):
    assert rows_of(alt.read(pd.read_csv(io.StringIO(PLAIN)))) == ROWS
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Notes"])
    for name in ("first", "second"):
        sheet = book.create_sheet(name)
        for row in (["Oven test"], [], ["time", "status", "count", "temp_c"], *ROWS):
            sheet.append(row)
    book["first"]["A5"] = "#DIV/0!"
    book.save(path)
    assert rows_of(alt.read(path, sheet="second")) == ROWS
    for sheet, words in ((None, "more than one sheet"), ("first", "row 5.*spreadsheet error")):
        with pytest.raises(alt.InputError, match=words):
            alt.read(path, sheet=sheet)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,status\n-5,failed", 'row 2, column "time": the time -5 is negative'),
        ("time,status\n5,broke down", "is not a known status"),
        ("time,cens\n5,0\n6,1", "opposite ways.*failed=.1"),
        ('time,status\n"1,250",failed', "could be 1.25 or 1250"),
        ("time,status\n#N/A,failed", "spreadsheet error"),
        ("time,status\n5,failed\n,failed", "row 3.*has no time"),
        ("time,status,count\n5,failed,1.5", "whole number"),
        ("time,status\n0,failed", "failure at time 0"),
        ("time_lower,time_upper\n5,3", "before it starts"),
        ("time\n5", "all_failed=True"),
        ("weight,status\n5,failed", 'no column "time"'),
        ("time,status\n1,5,failed", "has 3 cells"),
        ("time,status\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(text, words, tmp_path):
    (path := tmp_path / "data.csv").write_text(text)
    with pytest.raises(alt.InputError, match=words) as caught:
        alt.read(path)
    assert str(path) in str(caught.value)


def test_profiles_as_knots_or_as_segments_read_alike():
    data = {"time": [1, 7], "status": ["f", "s"], "group": ["A", "a"]}
    knots = {"group": ["A"] * 3, "time": [0, 5, 5], "volts": [1, 1, 2]}
    segments = {"Profile": ["A"] * 2, "Start": [5, 0], "End": [None, 5], "volts": [2, 1]}
    wanted = {"A": alt.Profile([0, 5, 5], {"volts": [1, 1, 2]})}
    assert conditions_of(alt.read(data, knots)).profiles == conditions_of(alt.read(data, segments)).profiles == wanted
    with pytest.raises(alt.InputError, match='group "B" has no profile'):
        alt.read(data | {"group": ["A", "B"]}, knots)


def test_removed_units_survive_to_the_failure():
    frame = alt.read({"time": [1, 2], "removed": [3, 0]}).to_frame()
    assert frame.to_numpy().tolist() == [[1, "failed", 1], [1, "censored", 3], [2, "failed", 1]]


def test_a_table_past_a_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 10)
    with pytest.raises(alt.InputError, match="limit of 10 rows"):
        alt.read({"time": np.ones(11)}, all_failed=True)
