"""Subjects and wells that differ, in a real browser and with no JSON typed."""

import numpy as np
from playwright.sync_api import expect

from tests.pages.test_doses_in_the_form import edit_once_done
from tests.pages.test_in_chromium import row
from tests.pages.test_trying_again import PHONE, choose, fits_the_width, meaning, run
from tests.support.populations import wells
from tests.support.rigs import as_csv
from tests.support.tutorial import ROOT


def test_a_study_with_spreads_and_a_prediction_for_a_new_subject(service, page):
    page.goto(service.url + "/new")
    choose(page, study=(ROOT / "examples/subjects/study.csv").read_text())
    page.get_by_text("Reading options").click()
    page.get_by_label("Column that names runs").fill("ID")
    page.locator("#equations").fill("gut' = -ka*gut\nA' = ka*gut - CL*A/V\nDV = A/V")
    for state in ("gut", "A"):
        row(page, state).get_by_label("Start value").fill("0")
    page.get_by_role("button", name="Take doses from the file").click()
    expect(page.get_by_role("heading", name="Another subject")).to_be_hidden()
    for name, (low, high) in {"ka": (0.3, 10), "CL": (0.3, 30), "V": (10, 100)}.items():
        row(page, name).get_by_label("It is").select_option("estimated")
        row(page, name).get_by_label("Lowest").fill(str(low))
        row(page, name).get_by_label("Highest").fill(str(high))
        row(page, name).get_by_label("Log scale").check()
        row(page, name).get_by_label("Differs between runs").check()
    row(page, "ka").get_by_label("Spread").fill("0.4")
    page.locator("#subject [name=subject]").select_option("new")
    page.get_by_label("Treated as in run").select_option("2")
    page.get_by_label("From time").fill("0")
    page.get_by_label("To time").fill("24")
    page.set_viewport_size(PHONE)
    assert fits_the_width(page)
    request = run(service, page)
    assert {name: prior["spread"] for name, prior in request["constants"].items()} == {
        "ka": 0.4,
        "CL": "auto",
        "V": "auto",
    }
    assert request["predictions"] == [{"grid": {"start": 0, "stop": 24, "step": 0.12}, "run": "2", "subject": "new"}]

    expect(page.get_by_role("rowheader", name="log CL: sd between runs")).to_be_visible()
    expect(page.get_by_alt_text("How the runs differ")).to_have_js_property("complete", True)
    assert fits_the_width(page)
    edit_once_done(page)
    expect(row(page, "CL").get_by_label("Differs between runs")).to_be_checked()
    expect(page.get_by_label("Treated as in run")).to_have_value("2")
    expect(page.locator("#more")).to_have_value(f'{{\n "seed": {request["seed"]}\n}}')
    assert meaning(run(service, page)) == meaning(request)


def test_wells_near_a_common_curve(service, page):
    simulated, _ = wells(3, {})
    page.goto(service.url + "/new")
    choose(page, **{name: as_csv(each["observations"]) for name, each in simulated["runs"].items()})
    page.locator("#equations").fill("x' = rate")
    row(page, "rate").get_by_label("It is").select_option("varying")
    row(page, "rate").get_by_label("Shape").select_option("periodic")
    row(page, "rate").locator("[name=period]").fill(str(4 * np.pi))
    row(page, "rate").get_by_text("Bounds, averages, unit").click()
    row(page, "rate").get_by_label("With several runs").select_option("partly")
    assert run(service, page)["varying"]["rate"]["shared"] == "partly"
    expect(page.get_by_role("rowheader", name="rate: sd between runs")).to_be_visible()
    expect(page.get_by_alt_text("How the runs differ")).to_have_js_property("complete", True)
    edit_once_done(page)
    expect(row(page, "rate").get_by_label("With several runs")).to_have_value("partly")
