"""A lab's own headers and cells. Each expected value is read off the table."""

import numpy as np
import pytest

import jaxalt as alt
from jaxalt.analysis.models import relation_for
from jaxalt.model.stated_stresses import with_stated_numbers


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Month", "months"),
        ("MONTH", "months"),
        ("Pull", ""),
        ("Pull (months)", "months"),
        ("pull_time_weeks", "weeks"),
        ("Time point", ""),
        ("Storage days", "days"),
        ("cycle_number", "cycles"),
        ("CycleIndex", "cycles"),
        ("Cycle #", "cycles"),
    ],
)
def test_a_labs_headers_need_no_flag(written, header, unit, separator):
    text = f"Study 7,by,lab,B,and,C\nBatch,{header},Temp,Potency\n1,0,25,100\n2,3,30,98\n3,6,40,95\n"
    data = alt.read(written(text.replace(",", separator)))
    assert data.to_frame()[["time", "value"]].to_numpy().tolist() == [[0, 100], [3, 98], [6, 95]]
    assert any('"Potency" is taken as the readings' in note for note in data.notes)
    assert data.notes[-1].endswith(f"Times are in {unit}.") == bool(unit)


def test_pulls_may_be_words(written):
    data = alt.read(written("Pull,Assay\nInitial,100\n3M,98\n6 m,95\n"), where="Pull<6")
    assert data.to_frame()["time"].tolist() == [0, 3]


@pytest.mark.parametrize("header", ["MTTF", "mttf_h", "Mean time to failure (h)"])
def test_a_mean_life_is_a_failure(written, header):
    assert alt.read(written(f"V,{header}\n200,400\n250,90\n300,20\n")).failures == 3


def test_a_month_yields_to_the_usual_names(written):
    assert alt.read(written("Month,hours,status\n1,50,F\n2,70,S\n")).to_frame()["time"].tolist() == [50, 70]
    assert alt.read(written("Month,lower,upper\n1,50,60\n2,70,80\n")).to_frame()["time_upper"].tolist() == [60, 80]


def test_what_a_unit_keeps_is_no_reading(written):
    rows = "".join(f"{unit},{unit + 4},{time},{90 - unit - time}\n" for unit in (1, 2, 3) for time in (1, 5))
    assert alt.read(written(f"unit,mass,hours,lumen\n{rows}")).to_frame()["value"].tolist() == [88, 84, 87, 83, 86, 82]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Month,Assay,Water\n0,100,1\n3,98,2\n6,95,3\n", 'Assay, Water.*"value"'),
        ("hours,thickness\n310,1\n420,2\n95,3\n", 'no column "status"'),
        ("Month,Hours run,status\n1,50,F\n2,70,S\n", 'no column "time"'),
        ("Pull (g),status\n1,F\n2,S\n", 'no column "time"'),
        ("Year,status\n2019,F\n2021,S\n", "calendar"),
        ("hours,units,failures\n0,20,0\n100,19,1\n200,17,2\n", "layout"),
        ("Month,Assay\n0,100\n3,ND\n6,95\n9,94\n", "row 3"),
    ],
)
def test_what_is_not_obvious_is_refused(written, text, words):
    with pytest.raises(alt.InputError, match=words):
        alt.read(written(text))


def test_a_table_of_lives_has_no_obvious_readings(written):
    with pytest.raises(alt.InputError, match='no column "value"'):
        alt.read(written("hours,status,field\n5,F,100\n7,S,120\n9,F,150\n"), layout="readings")
    assert alt.read(written("Month,Result\n0,100\n3,98\n6,95\n9,94\n"), layout="readings").units == 4


def in_conditions(*cells, **options):
    return alt.read({"time": [1] * len(cells), "Condition": cells, "value": range(len(cells))}, **options)


def for_relations(data, *relations):
    return with_stated_numbers(data, relations).to_frame()


@pytest.mark.parametrize(
    ("cell", "temperature", "humidity"),
    [
        ("25C_60RH", 25, 60),
        ("25c60rh", 25, 60),
        ("25C-60RH", 25, 60),
        ("25 ℃ / 60 % r.h.", 25, 60),
        ("25,5°C; 60,5%RH", 25.5, 60.5),
        ("\u221220 deg C, RH 10%", -20, 10),
        ("60RH-25C", 25, 60),
        ("60RH/-25C", -25, 60),
        ("25°C ± 2°C/60% RH ± 5% RH", 25, 60),
        ("25±2°C/60±5%RH", 25, 60),
    ],
)
def test_a_cell_may_hold_two_stresses(cell, temperature, humidity):
    data = in_conditions(cell, "40°C/75%RH")
    frame = for_relations(data, relation_for(data, "condition", "arrhenius"), alt.LogLinear("Condition.rh"))
    assert frame["Condition"].tolist() == [temperature, 40]
    assert frame["Condition.rh"].tolist() == [humidity, 75]


def test_the_cells_give_the_unit():
    data = in_conditions("77F", "104 °f", "122°F")
    assert relation_for(data, "Condition", "arrhenius").unit == "F"
    assert data.to_frame()["Condition"].tolist() == [77, 104, 122]
    assert for_relations(in_conditions("60RH", "85 % RH"), alt.Power("Condition"))["Condition"].tolist() == [60, 85]


def test_conditions_remain_categories():
    cells = ["5C", "25C_60RH", "104F_75RH"]
    assert for_relations(in_conditions(*cells), alt.Categorical("Condition"))["Condition"].tolist() == cells


@pytest.mark.parametrize(
    ("where", "kept"),
    [("Condition=25c_60rh", [1]), ("Condition<30", [0, 1]), (["Condition!=5C", "Condition.rh>70"], [2])],
)
def test_where_takes_the_text_or_either_stress(where, kept):
    assert in_conditions("5C", "25C_60RH", "40C_75RH", where=where).to_frame()["value"].tolist() == kept


@pytest.mark.parametrize(
    ("cell", "relation", "words"),
    [
        ("5C", alt.LogLinear("Condition.rh"), '"5C" gives no humidity'),
        ("104F_75RH", alt.Arrhenius("Condition", "C"), "Use one unit"),
        ("ambient", alt.Arrhenius("Condition", "C"), "gives no temperature"),
        ("5C", alt.Arrhenius("Condition", "K"), "cells are in C"),
        ("5C", alt.Power("Condition"), "Condition.rh"),
    ],
)
def test_a_fault_waits_for_the_relation_that_meets_it(cell, relation, words):
    data = in_conditions("25C_60RH", cell)
    with pytest.raises(alt.InputError, match=words):
        for_relations(data, relation)


def test_a_condition_is_no_unit(written):
    data = alt.read(written("Month,Condition,A,B\n0,25C_60RH,9,8\n3,25C_60RH,7,6\n"), layout="by-unit")
    assert data.to_frame()["value"].tolist() == [9, 7, 8, 6]


def test_where_selects_the_times_of_a_table_by_time(written):
    path = written("Sample,0 h (lm),500 h,1000 h,2000 h\nA,1400,97,96,oops\nB,1390,98,95,94\n")
    data = alt.read(path, layout="by-time", where=["Time<=1000", "hours>0"])
    assert data.to_frame()[["time", "value"]].to_numpy().tolist() == [[500, 97], [500, 98], [1000, 96], [1000, 95]]
    assert not data.warnings
    for where, words in [("days<5", "in hours"), ("time>9000", "holds for no time"), ("time=7", "0, 500, 1000")]:
        with pytest.raises(alt.InputError, match=words):
            alt.read(path, layout="by-time", where=where)


def test_a_table_by_time_keeps_every_time(written):
    data = alt.read(written(",0,5e2,1 000\nA,100,97,96\nB,99,98,95\n"), layout="by-time")
    assert data.to_frame()["time"].tolist() == [0, 0, 500, 500, 1000, 1000]
    assert "names none" in alt.read(written("unit,0,5OO,1000\nA,100,97,96\n"), layout="by-time").warnings[0]
    assert "out of order" in alt.read(written("unit,0,,1000\nA,100,97,96\nB,99,98,95\n"), layout="by-time").warnings[0]


LIVES = {"time": [31, 45, 52, 70, 11, 14, 19, 26], "status": ["failed"] * 8}
TWO_LEVELS = np.repeat([100, 150], 4)


def pooled(table, *relations):
    fit = alt.fit(alt.Model(alt.Weibull(), relations), alt.read(LIVES | table))
    return [warning for warning in fit.warnings if "pools them as one" in warning]


@pytest.mark.parametrize(
    ("name", "values", "relation"),
    [
        ("Temp (°C)", TWO_LEVELS, "Arrhenius"),
        ("Voltage", TWO_LEVELS, "Power"),
        ("%RH", TWO_LEVELS / 2, "LogLinear"),
        ("Condition", ["dry", "wet"] * 4, "Categorical"),
        ("Oven", ["25C_60RH", "40C_75RH"] * 4, "Arrhenius"),
    ],
)
def test_pooled_conditions_get_one_warning(name, values, relation):
    (warning,) = pooled({name: values})
    assert f'{relation}("{name}"' in warning


def test_other_columns_get_none():
    assert not pooled({"serial": range(8), "lot": ["1C", "2C"] * 4, "temp_c": [85] * 8})
    follows = {"temp_c": TWO_LEVELS, "temp_k": TWO_LEVELS + 273, "rh": np.linspace(49, 51, 8)}
    assert not pooled(follows, alt.Arrhenius("temp_c"))
    assert pooled({"temp_c": TWO_LEVELS, "volts": [3, 5] * 4}, alt.Arrhenius("temp_c"))


def test_pooled_readings_get_the_warning():
    table = {"Month": [0, 3, 6] * 2, "Condition": ["5C"] * 3 + ["25C_60RH"] * 3, "Assay": [100, 99, 97, 101, 95, 91]}
    fit = alt.fit(alt.PathModel("power", fails_at=90), alt.read(table), fixed={"power": 1})
    assert sum("pools them as one" in warning for warning in fit.warnings) == 1


def test_a_fit_takes_the_temperature_and_loads_again(tmp_path):
    model = alt.Model(alt.Weibull(), [alt.Arrhenius("Condition", "C")])
    in_numbers = alt.fit(model, alt.read(LIVES | {"Condition": TWO_LEVELS}))
    data = alt.read(LIVES | {"Condition": ["100C"] * 4 + ["150C_85RH"] * 4})
    alt.fit(model, data).save(tmp_path / "fit.json")
    assert alt.load(tmp_path / "fit.json").parameters == pytest.approx(in_numbers.parameters)
