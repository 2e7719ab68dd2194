"""The tables that labs keep, and those that are easily misread. Each expected row is worked by hand."""

import io
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

import jaxalt as alt

FIXTURES = Path(__file__).parents[1] / "fixtures" / "layouts"
LAYOUTS = {
    "readouts": {"layout": "readout"},
    "lots": {"layout": "lots"},
    "a_column_each": {"layout": "wide=temp_c"},
    "dated": {"as_of": "2025-08-23", "time_unit": "days"},
    "nevada": {"layout": "nevada"},
}


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return alt.read(tmp_path / "data.csv", **options)

    return from_text


def spans(data):
    """(lower, upper, count), with an upper end of 0 for a survivor."""
    frame = data.to_frame().fillna(0).groupby(["time_lower", "time_upper"])["count"].sum()
    return [(*ends, count) for ends, count in frame.items()]


@pytest.mark.parametrize(
    "header",
    ["Hours,Units,Fail", "Read point (h),Sample size,Rejects", "Time,# on test,No. failed", "t,At risk,Deaths"],
)
def test_readouts_follow_the_same_units(read, header):
    text = f"{header}\n100,20,2\n200,15,3\n"
    assert spans(read(text, layout="readout")) == [(0, 100, 2), (100, 0, 3), (100, 200, 3), (200, 0, 12)]
    with pytest.raises(alt.InputError, match=r'layout="readout".*5 failures among 20 units.*layout="lots"'):
        read(text)


@pytest.mark.parametrize("stress", ["RH (%)", "%RH", "rh_pct", "Duty (%)", "Strain rate"])
def test_a_stress_in_percent_or_a_rate_tells_runs_apart_and_a_share_failed_does_not(read, stress):
    text = f"{stress},Hours,Units,Fail,Failed (%)\n60,100,20,0,0\n60,200,20,2,10\n85,100,20,2,10\n85,200,18,3,17\n"
    data = read(text, layout="readout", columns={"failures": "Fail"})
    assert spans(data) == [(0, 100, 2), (100, 200, 5), (200, 0, 33)]
    with pytest.raises(alt.InputError, match=r'layout="readout".*7 failures among 40 units'):
        read(text.replace("Failed (%)", "Fraction"))


@pytest.mark.parametrize(("cells", "row"), [(("", 85, 110, 110), 2), ((85, "", 110, ""), 3), (("A", "A", "B", ""), 5)])
def test_a_gap_in_the_column_that_tells_runs_apart_is_named(read, cells, row):
    text = "Oven,Hours,Units,Fail\n{},100,20,0\n{},200,20,2\n{},100,20,2\n{},200,18,3\n".format(*cells)
    with pytest.raises(alt.InputError, match=f'row {row}, column "Oven": is empty'):
        read(text, layout="readout")


def test_a_column_with_gaps_that_no_run_needs_does_no_harm(read):
    text = "Oven,Hours,Units,Fail,Who,Spare\nA,100,20,0,x,\nA,200,20,2,,\nB,100,20,2,y,\nB,200,18,3,,\n"
    assert spans(read(text, layout="readout")) == [(0, 100, 2), (100, 200, 5), (200, 0, 33)]


@pytest.mark.parametrize("rows", ["Lot,Hours,Qty,Fail\nA,50,7,0\nB,90,7,1", "Age,Passed,Failed\n50,7,0\n90,6,1"])
def test_lots_are_looked_at_once(read, rows):
    assert spans(read(rows, layout="lots")) == [(0, 90, 1), (50, 0, 7), (90, 0, 6)]
    with pytest.raises(alt.InputError, match=r'layout="lots".*1 failure among 14 units'):
        read(rows)


def test_a_row_of_totals_is_skipped_aloud(read):
    data = read("Lot,Hours,Qty,Fail\nA,50,7,0\nB,90,7,1\nTotal,140,14,1", layout="lots")
    assert data.units == 14 and "totals: row 4" in " ".join(data.notes)


def test_a_column_for_each_level(read):
    frame = read("150 °C,C190,Remarks\n900,40,checked\n1000+,,\n", layout="wide=temp_c").to_frame()
    assert frame[["time", "status", "temp_c"]].to_numpy().tolist() == [
        [900, "failed", 150], [1000, "censored", 150], [40, "failed", 190]
    ]  # fmt: skip


def test_a_nevada_chart(read):
    data = read("Month,Shipped,2025-02,2025-03\n2025-01,100,3,2\n2025-02,50,,1\n", layout="nevada")
    assert spans(data) == [(0, 1, 4), (1, 0, 49), (1, 2, 2), (2, 0, 95)]


def test_dates_become_ages_and_their_order_is_never_guessed(read):
    text, told = "Installed,Date failed\n01/02/2024,03/02/2024\n01/03/2024,\n", {"as_of": "2024-04-01"}
    assert read(text, **told, time_unit="days", date_order="dmy").to_frame()["time"].tolist() == [2, 31]
    with pytest.raises(alt.InputError, match="date_order="):
        read(text, **told, time_unit="days")


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_reads_alike_from_csv_excel_and_a_frame(name, tmp_path):
    path = FIXTURES / f"{name}.csv"
    frame = pd.read_csv(path, parse_dates=[0, 1] if name == "dated" else False)
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    expected = alt.read(path, **LAYOUTS[name])
    for source in (frame, tmp_path / "book.xlsx"):
        pd.testing.assert_frame_equal(alt.read(source, **LAYOUTS[name]).to_frame(), expected.to_frame())
    assert f"{expected.units:,} units: {expected.failures:,} failures" in " ".join(expected.notes)
    with pytest.raises(alt.InputError, match=r"layout=|as_of="):
        alt.read(path)


@pytest.mark.parametrize("open_end", ["-1", "Survived", ""])
def test_open_ends(read, open_end):
    assert spans(read(f"Start,Stop,Count\n0,10,2\n10,{open_end},5\n")) == [(0, 10, 2), (10, 0, 5)]


def test_where_leaves_rows_out_and_says_so(read):
    data = read("time,voltage\n5,100\n6,200\n7,300\n", all_failed=True, where="voltage<300")
    assert data.to_frame()["time"].tolist() == [5, 6] and "leaving out 1" in " ".join(data.notes)


def test_powers_of_ten_are_read_and_a_footnote_is_refused(read):
    times = read("Cycles N [-]\n10⁷\n1\u00d710⁷\n1.5 x 10^6\n", all_failed=True).to_frame()["time"]
    assert times.tolist() == [1e7, 1e7, 1.5e6]
    with pytest.raises(alt.InputError, match="footnote"):
        read("time\n1200¹\n900\n", all_failed=True)


def test_a_formula_that_was_never_calculated_is_refused(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([["time", "status"], [100, "failed"], ["=24*7", "censored"]]):
            sheet.write_row(row, 0, cells)
    with pytest.raises(alt.InputError, match="formula"):
        alt.read(tmp_path / "book.xlsx")


def merged(path, header):
    """Three rows, of which the last column is one merged cell."""
    rows = [["time", "status", header], [10, "failed", 3], [20, "failed"], [30, "censored"]]
    if path.suffix == ".xls":
        sheet = (book := xlwt.Workbook()).add_sheet("data")
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells[: 2 if row else 3]):
                sheet.write(row, column, cell)
        sheet.write_merge(1, 3, 2, 2, 3)
    else:
        sheet = (book := openpyxl.Workbook()).active
        for cells in rows:
            sheet.append(cells)
        sheet.merge_cells("C2:C4")
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["book.xlsx", "book.xls"])
def test_a_merged_stress_fills_down_and_a_merged_count_is_refused(tmp_path, name):
    assert alt.read(merged(tmp_path / name, "voltage")).to_frame()["voltage"].tolist() == [3, 3, 3]
    with pytest.raises(alt.InputError, match="merged"):
        alt.read(merged(tmp_path / name, "count"))


def test_a_header_of_two_rows_and_a_column_of_percentages(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for cells in [["time", "status", "Stress", None], [None, None, "temp_c", "rh"], [10, "failed", 85, 0.85]]:
        sheet.append(cells)
    sheet.append([20, "failed", 85, "60%"])
    sheet["D3"].number_format = "0%"
    for cells in ("A1:A2", "B1:B2", "C1:D1"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    humidity = alt.read(tmp_path / "book.xlsx").to_frame().iloc[:, -1]
    assert humidity[0] / humidity[1] == pytest.approx(85 / 60)


def test_a_start_and_an_end_on_a_survivor_is_late_entry(read):
    with pytest.raises(alt.InputError, match="entry"):
        read("start,end,event\n5,10,1\n3,12,0\n", failed=1)


def test_failures_piled_at_the_last_time_get_a_warning_in_every_command(run):
    frame = pd.read_csv(io.StringIO("time\n120\n340\n555\n710\n" + "1000\n" * 6))
    frame.to_csv("data.csv", index=False)
    for command in ("fit data.csv --life weibull", "compare data.csv --life weibull --life lognormal"):
        assert "run" in run(f"{command} --all-failed").stderr
