"""In a real browser, from the file to the downloads."""

import csv
import json
import math
import re
import runpy
import shlex
from pathlib import Path

import pytest
from playwright.sync_api import expect

from benchmarks.browser import LAPTOP_WIDTH, new_page, running_app, settle
from jaxalt.data.examples import example_files
from jaxalt.support import limits

expect.set_options(timeout=120_000)
# One process may run a job on NumPy while another has compiled it.
AGREEMENT = 1e-7
MOTORETTES = example_files("motorettes")[0]
NO_FAILURES = "hours,status,count,temp_c\n1000,censored,231,125\n"
CODED = "hours,status,temp_c\n410,1,180\n650,1,180\n900,1,150\n1000,0,150\n1000,0,150\n"


def choose(page, path, text=None):
    if text is not None:
        Path(path).write_text(text, encoding="utf-8")
    with page.expect_response("**/work?*"):
        page.set_input_files("#file", path)
    settle(page)


def press(page, name):
    page.get_by_role("button", name=name).first.click()
    settle(page)


def enter(page, label, text):
    field = page.get_by_label(label, exact=True).locator("visible=true")
    field.fill(text)
    field.press("Enter")
    settle(page)


def download(page, name):
    with page.expect_download() as pending:
        page.get_by_role("button", name=f"Download {name}").click()
    path = Path(pending.value.suggested_filename)
    pending.value.save_as(path)
    settle(page)
    return path


def first_entry(document):
    return [*document["predictions"], *document.get("bounds", ())][0]


def as_numbers(ends):
    return [math.inf if end in (None, "unbounded") else float(end) for end in ends]


def bounds_in(document):
    return as_numbers(first_entry(document)[end] for end in ("lower", "upper"))


def agrees_with(page, run, line):
    """The command, the script and the tables all give what this command line does."""
    document = json.loads(run(f"{line} --json").stdout)
    wanted = pytest.approx(bounds_in(document), rel=AGREEMENT)
    press(page, "4 Take it away")
    shown = page.inner_text("#command").removeprefix("jaxalt ")
    assert bounds_in(json.loads(run(f"{shown} --json").stdout)) == wanted
    assert bounds_in(runpy.run_path(str(download(page, "the script")))["summary"].to_dict()) == wanted

    quantity = first_entry(document)["quantity"]
    with download(page, "the tables").open(encoding="utf-8-sig") as stream:
        row = next(row for row in csv.reader(stream) if row and row[0].startswith(quantity))
    assert as_numbers(row[-2:]) == wanted


def test_constant_stress_from_the_file_to_the_report_and_back_from_the_saved_fit(page, run):
    run("example motorettes")
    choose(page, "motorettes.csv")
    expect(page.locator("#headline")).to_contain_text("temp_c = 150 is only the lowest level")
    expect(page.get_by_alt_text("The failures and the survivors")).to_be_visible()

    press(page, "Next: the model")
    expect(page.locator("#ranking tr.chosen")).to_contain_text("299.18")
    press(page, "Use lognormal")
    press(page, "Set your use stress")
    expect(page.get_by_label("temp_c in use", exact=True)).to_be_focused()
    enter(page, "temp_c in use", "131")
    page.get_by_label("temp_c in use, slider").press("ArrowLeft")
    expect(page.locator("#sentences")).to_contain_text("At temp_c = 130 °C")
    expect(page.locator("#headline")).to_contain_text("Interval method: adjusted")
    assert page.evaluate("document.documentElement.scrollWidth") <= LAPTOP_WIDTH

    agrees_with(
        page, run, "fit motorettes.csv --life lognormal --stress temp_c=arrhenius --use temp_c=130 --interval adjusted"
    )
    sentence = page.inner_text("#sentences")
    report = download(page, "the report").read_text(encoding="utf-8")
    assert sentence in report
    assert page.inner_text("#command") in report

    choose(page, download(page, "the fit"))
    press(page, "3 Answer")
    enter(page, "temp_c in use", "130")
    assert page.inner_text("#sentences") == sentence


def test_step_stress(page, run):
    run("example light_bulbs")
    choose(page, "light_bulbs.csv")
    with page.expect_response("**/work?*"):
        page.set_input_files("[data-upload=profiles]", "light_bulbs.profiles.csv")
    settle(page)
    press(page, "3 Answer")
    enter(page, "voltage in use", "2")
    model = "--life weibull --stress voltage=power --use voltage=2"
    agrees_with(page, run, f"fit light_bulbs.csv --profiles light_bulbs.profiles.csv {model}")


def test_modes_from_the_button_of_their_warning(page, run):
    run("example sim_chips")
    with page.expect_response("**/work?*"):
        page.select_option("#example", "sim_chips")
    settle(page)
    press(page, "3 Answer")
    page.locator("#answer .warning").get_by_role("button", name="Failure modes").click()
    expect(page.locator("#details")).to_contain_text("oxide.shape")
    agrees_with(page, run, "fit sim_chips.csv --life weibull --modes --stress temp_c=arrhenius --use temp_c=105")


def test_degradation_asks_for_its_limit(page, run):
    run("example sim_leds")
    choose(page, "sim_leds.csv")
    press(page, "Set “Fails at a reading of”")
    page.keyboard.type("70\n")
    expect(page.locator("#sentences")).to_contain_text("B10 life")
    model = "--path power --vary scale --fails-at 70 --stress temp_c=arrhenius"
    agrees_with(page, run, f"fit sim_leds.csv {model} --use temp_c=85 --interval adjusted")


def test_no_failures_give_the_reason_and_then_exact_bounds_from_what_is_known(page, run):
    choose(page, "htol.csv", NO_FAILURES)
    expect(page.locator("#sentences")).to_contain_text("No unit failed")
    press(page, "2 Model")
    page.get_by_label("Effect of temp_c").select_option("arrhenius")
    settle(page)
    press(page, "Add what is known")
    enter(page, "Known value of temp_c", "0.7")
    enter(page, "Known value of shape", "1")
    enter(page, "temp_c in use", "55")
    expect(page.locator("#headline")).to_contain_text("Interval method: exact")
    known = "--fix temp_c=0.7 --fix shape=1"
    agrees_with(
        page, run, f"fit htol.csv --life weibull --stress temp_c=arrhenius {known} --use temp_c=55 --interval exact"
    )


def test_a_malformed_file_gets_a_question_and_the_readers_message_and_the_choices_stay(page, run):
    choose(page, "coded.csv", CODED)
    expect(page.locator("#headline")).to_contain_text("Does 1 mean failed?")
    press(page, "Yes, 1 means failed")
    press(page, "3 Answer")
    enter(page, "temp_c in use", "140")
    choose(page, "coded.csv", CODED.replace("650", "6x0"))
    expect(page.locator("#headline")).to_contain_text('coded.csv, row 3, column "hours"')
    choose(page, "coded.csv", CODED)
    model = "--life weibull --stress temp_c=arrhenius --use temp_c=140"
    agrees_with(page, run, f"fit coded.csv --failed 1 {model} --interval adjusted")


def test_pasted_cells_and_a_change_of_role(page):
    page.get_by_text("Or paste cells").click()
    page.fill("#cells", "span\tstatus\n10\tfailed\n20\tfailed\n35\tfailed\n")
    page.get_by_role("button", name="Read these cells").click()
    page.get_by_label("Role of span").select_option("time")
    expect(page.locator("#table")).to_contain_text("3 failures")
    expect(page.locator("#sentences")).to_contain_text("B10 life")


def tab_to(page, name):
    target = page.get_by_role("button", name=name).or_(page.get_by_label(name, exact=True)).first
    target.wait_for()
    for _ in range(80):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    pytest.fail(f"The Tab key never reaches {name}.")


def test_the_keyboard_alone_leads_from_a_file_to_its_tables(page):
    # Playwright needs a moment to begin intercepting the dialog, which the tabbing gives it.
    with page.expect_file_chooser() as chooser:
        tab_to(page, "Choose a file")
        page.keyboard.press("Enter")
    chooser.value.set_files(MOTORETTES)
    tab_to(page, "Set your use stress")
    page.keyboard.press("Enter")
    page.keyboard.type("130\n")
    expect(page.locator("#sentences")).to_contain_text("At temp_c = 130 °C")
    settle(page)
    tab_to(page, "Next: take it away")
    page.keyboard.press("Enter")
    tab_to(page, "Download the tables")
    with page.expect_download() as pending:
        page.keyboard.press("Enter")
    assert "at temp_c = 130 °C" in pending.value.path().read_text(encoding="utf-8")


def test_a_dropped_file_opens(page):
    carry = "text => { const held = new DataTransfer(); held.items.add(new File([text], 'dropped.csv')); return held; }"
    page.dispatch_event("#drop", "drop", {"dataTransfer": page.evaluate_handle(carry, MOTORETTES.read_text())})
    expect(page.locator("#table")).to_contain_text("Read as 40 units")


def test_names_from_a_file_stay_text(page, run):
    name = "=<img src=x onerror=alert(1)>'$(touch gone)\""
    with open("odd.csv", "w", newline="", encoding="utf-8") as stream:
        rows = [[time, "failed", level] for level in ("<b>a</b>", "@b") for time in (10, 25, 31)]
        csv.writer(stream).writerows([["hours", "status", name], *rows])
    choose(page, "odd.csv")
    press(page, "2 Model")
    page.get_by_label(f"Effect of {name}").select_option("categorical")
    settle(page)
    press(page, "4 Take it away")
    assert page.locator("img[src=x], article b").count() == 0
    assert f"{name}=categorical" in shlex.split(page.inner_text("#command"))
    assert runpy.run_path(str(download(page, "the script")))["model"].relations[0].column == name
    with download(page, "the tables").open(encoding="utf-8-sig") as stream:
        cells = [cell for row in csv.reader(stream) for cell in row]
    assert any(name in cell for cell in cells)
    assert not any(cell.startswith(("=", "@")) for cell in cells)


def test_long_work_can_be_cancelled_while_another_tab_works(page, browser, address):
    choose(page, MOTORETTES)
    press(page, "3 Answer")
    page.locator("#more-answer > summary").click()
    enter(page, "Resamples", "1000000")
    page.get_by_label("Interval method").select_option("calibrated")
    expect(page.get_by_role("status")).to_have_text("Fitting the model…")

    other = new_page(browser, address)
    choose(other, example_files("epoxy")[0])
    expect(other.locator("#sentences")).to_contain_text("voltage = 52.5")
    other.close()

    press(page, "Cancel")
    expect(page.get_by_role("status")).to_have_text("Cancelled.")
    page.get_by_label("Interval method").select_option("wald")
    expect(page.locator("#headline")).to_contain_text("Interval method: wald")
    expect(page.locator("#sentences")).to_contain_text("temp_c = 150")


def test_a_file_past_the_limit_is_not_sent(page, tmp_path):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(limits.UPLOAD_BYTES + 1)
    page.set_input_files("#file", tmp_path / "huge.csv")
    expect(page.get_by_role("alert")).to_contain_text("limit of 50 MiB")


def test_a_demonstration_and_a_plan_need_no_data(page, run):
    press(page, "Demonstrate")
    enter(page, "Test stress", "130")
    known = "--life weibull --stress temp_c=arrhenius --fix shape=2 --fix temp_c=0.7 --use temp_c=55 --test temp_c=130"
    line = f"demonstrate {known} --time 87600 --reliability 0.99 --level 0.9 --test-time 2000 --json"
    expect(page.locator("#demonstration")).to_contain_text(f"Test {json.loads(run(line).stdout)['units']} units")

    press(page, "Plan a test")
    press(page, "Evaluate this plan")
    printed = run(f"plan {download(page, 'plan.toml')}").stdout
    row = re.search(r"quantile\(0\.1\).*", printed)[0]
    assert row.split() == page.locator("#plan tr", has_text="quantile(0.1)").inner_text().split()
    expect(page.locator("#plan")).to_contain_text("within a factor of about")
    # 20 units at the highest stress, of which 90% fail.
    expect(page.locator("#plan tr", has_text="125 °C")).to_contain_text("18.0")


def test_the_file_on_the_command_line_opens_with_its_profiles(browser):
    with running_app(str(example_files("light_bulbs")[0])) as address:
        page = new_page(browser, address)
        expect(page.locator("#headline")).to_contain_text("power in voltage")
        page.close()
