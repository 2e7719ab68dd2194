"""Use profiles that are logs with timestamps."""

import numpy as np
import pandas as pd
import pytest

import jaxalt as alt
from jaxalt.data.reading import read_noted_profile


def read_one_profile(source, **settings):
    return read_noted_profile(source, **settings).profile


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,temp\n2025-01-13 23:00,1.5\n2025-01-14 00:00,2\n2025-01-14 02:00,4\n",
        "Time stamp,temp\n2025-01-13 23:00,1.5\n2025-01-14 00:00,2\n2025-01-14 02:00,4\n",
        "time,temp\n2025-01-13T23:00:00Z,1.5\n2025-01-14T01:00:00+01:00,2\n2025-01-13T21:00:00-05,4\n",
        "Date,2025-02-01\n\nDATE;TIME;temp\n13.01.2025;23:00;1,5\n14.01.2025;00:00;2\n14.01.2025;02:00;4\n",
        "when\ttemp\n1/13/25 11:00 PM EST\t1.5\n1/14/25 12:00 a.m.\t2\n1/14/25 2:00 AM\t4\n",
        "date,hour,temp\n20250113,23,1.5\n20250113,24,2\n20250114,2,4\n",
    ],
)
def test_a_log_reads_alike_in_each_form(written, text):
    profile = read_one_profile(written(text), time_unit="h")
    assert holds_of(profile) == {"until": [0.5, 2, 3], "temp": [1.5, 2, 4]}


def holds_of(profile):
    assert all((values[::2] == values[1::2]).all() for values in profile.stress.values())
    stresses = {name: values[::2].tolist() for name, values in profile.stress.items()}
    return {"until": profile.time[1::2].tolist()} | stresses


def test_disorder_is_mended_and_told(written):
    rows = ["02:00,10", "00:00,4", "02:00,12", "01:00,", "03:00,9", "06:00,3"]
    text = "date,temp\n,99\n" + "".join(f"2025-10-26 {row}\n" for row in rows)
    profile, notes, _ = read_noted_profile(written(text), repeat=True, time_unit="minutes")
    assert holds_of(profile) == {"until": [30, 90, 150, 270, 390, 420], "temp": [4, 7.5, 11, 9, 3, 4]}
    for words in ("timestamp: row 2", "1 empty cell", "same timestamp: 1 row", "1 gap, of up to 180 minutes"):
        assert words in " ".join(notes)


@pytest.mark.parametrize(("unit", "period"), [("hours", 8760), ("days", 365)])
def test_a_year_of_hours_lasts_a_year(unit, period):
    stamps = pd.date_range("2025-01-01", periods=8760, freq="h", tz="Europe/Paris")
    frame = pd.DataFrame({"time": stamps, "temp_c": np.arange(8760) % 24})
    profile = read_one_profile(frame, repeat=True, time_unit=unit)
    assert profile.repeat
    assert profile.time[-1] == period


def test_a_category_steps():
    log = {"date": ["2025-01-01", "2025-01-02", "2025-01-03"], "site": ["in", "", "out"], "temp": [1, 2, 3]}
    holds = holds_of(read_one_profile(log, time_unit="days"))
    assert holds == {"until": [0.5, 1.5, 2], "site": ["in", "in", "out"], "temp": [1, 2, 3]}


def test_dates_beside_elapsed_times_make_no_log():
    knots = {"hours": [0, 5], "date": ["2025-01-01", "2025-01-02"], "temp": [1, 2]}
    assert read_one_profile(knots).time.tolist() == [0, 5]


@pytest.mark.parametrize(
    ("rows", "unit", "words"),
    [
        ("2025-01-01,1\n2025-01-02,2", "", "not known.*time_unit"),
        ("2025-01-01,1\n2025-01-02,2", "cycles", "count cycles.*time_unit"),
        ("01/02/2025,1\n02/02/2025,2", "days", "date_order"),
        ("2025-01-01,1\n2025-01-02,2\n2025-02-30,3", "days", "row 4"),
        ("2025-01-01 10:00,1\n2025-01-01 31:00,2", "days", "row 3"),
        ("2025-01-01,1\n2025-01-02,2\n2025-01-03,err", "days", "row 4"),
        ("45000,1\n45001,2", "days", "Format the column as dates"),
        ("2025-01-01,1", "days", "one timestamp"),
        ("2025-01-01,1\n2025-01-01,2\n2025-01-02,3\n2025-01-02,4", "days", "time of day"),
    ],
)
def test_a_faulty_log_is_refused(written, rows, unit, words):
    with pytest.raises(alt.InputError, match=words):
        read_one_profile(written(f"date,temp\n{rows}\n"), time_unit=unit)
