"""From a file to the number for a paper, in a real browser and with no JSON typed."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.pages.test_in_chromium import row
from tests.pages.test_trying_again import PHONE, choose, fits_the_width, run
from tests.support.rigs import HEATER, HEATER_GUESS, HEATER_IS, as_csv, heater_run, well

# The highest rate and the lag.
WELLS = {"A1": (0.6, 2), "A2": (0.4, 4), "B1": (0, 0)}


def numbers(locator):
    return [float(each) for each in re.findall(r"(?<!\w)-?\d+\.?\d*(?:e[-+]\d+)?", locator.inner_text())]


def test_a_plate_with_a_blank_well_gives_a_table_of_highest_rates_and_lags(service, page):
    times = np.arange(0, 12.1, 0.25)
    rng = np.random.default_rng(0)
    columns = {"Time (min)": 60 * times, "Temp. (°C)": 37 + 0.1 * rng.normal(size=len(times))}
    page.goto(service.url + "/new")
    choose(page, plate=as_csv(columns | {name: well(times, *truth, rng) for name, truth in WELLS.items()}))
    page.get_by_label("Start from").select_option("optical_density")
    row(page, "od").get_by_label("Column").select_option(label="Several, a job for each…")
    page.get_by_role("button", name="Run the fit").click()

    expect(page.get_by_role("rowheader")).to_have_text(list(WELLS))
    expect(page.get_by_text("'Temp. (°C)' was taken for a condition")).to_be_visible()
    headings = page.get_by_role("columnheader").all_inner_texts()
    for name in ("A1", "A2"):
        cells = page.get_by_role("row", name=name).get_by_role("cell")
        for heading, truth in zip(("highest growth rate", "lag"), WELLS[name], strict=True):
            value, lower, upper = numbers(cells.nth(headings.index(heading)))
            assert lower < value < upper
            assert value == pytest.approx(truth, abs=max(upper - lower, 0.02 * truth))
            assert upper - lower < truth / 4
    assert "_" not in page.get_by_role("table").inner_text()
    page.set_viewport_size(PHONE)
    assert fits_the_width(page)

    page.get_by_role("link", name="Edit and run again").click()
    expect(row(page, "od").get_by_label("Which")).to_have_value("*")
    row(page, "od").get_by_label("Which").fill("A2")
    page.get_by_label("Add a summary").select_option(label="time of highest mu")
    page.get_by_role("button", name="Run the fit").click()
    expect(page.get_by_role("rowheader")).to_have_text(["A2"])
    expect(page.get_by_role("columnheader", name="time of highest mu")).to_be_visible()
    expect(page.get_by_role("heading", level=1)).to_have_text("plate.csv · other columns, other summaries")


def test_a_heater_goes_from_guessed_constants_by_its_warnings_advice_to_a_calibrated_fit(service, page):
    today = heater_run(300, seed=5)
    page.goto(service.url + "/new")
    choose(page, today=as_csv({"t": today["t"], "T": today["T"]}))
    page.locator("#equations").fill("\n".join(f"{state}' = {slope}" for state, slope in HEATER.items()))
    row(page, "power").get_by_label("It is").select_option("varying")
    for state in HEATER:
        row(page, state).get_by_label("Start value").fill("0")
    for name, guess in HEATER_GUESS.items():
        row(page, name).get_by_label("Value").fill(str(guess))
    run(service, page)

    page.locator(".notice.warning").get_by_role("link", name="Calibrate on runs with known power").click()
    expect(page.get_by_role("status")).to_contain_text("Give the data of runs in which power was recorded")
    choose(page, **{f"sine {period}": as_csv(heater_run(period, period)) for period in (120, 200, 400)})
    expect(row(page, "power").locator("[name=column]")).to_have_value("power")
    run(service, page)
    calibration = page.locator("#calibration")
    expect(calibration).to_contain_text("What later fits will use")
    _, lower, upper = numbers(calibration.get_by_role("row", name="lag"))
    assert 12 < lower < HEATER_IS["lag"] < upper < 22
    expect(calibration.get_by_role("rowheader", name="sine")).to_have_count(3)

    page.get_by_role("link", name="Fit the earlier data with it").click()
    expect(row(page, "lag").get_by_label("It is")).to_have_value("calibrated")
    run(service, page)
    expect(page.get_by_text("No warnings.")).to_be_visible()
    expect(page.get_by_role("heading", level=1)).to_have_text("today.csv · calibrated")
    expect(page.get_by_role("row", name="Probability that power varies")).to_contain_text("over 99 %")
    page.get_by_role("link", name="Compare with the last").click()
    expect(page.get_by_text("These jobs are not ranked")).to_be_visible()
    page.go_back()

    page.set_viewport_size(PHONE)
    page.get_by_text("Ask for a peak, a total").click()
    page.get_by_label("Add a summary").select_option(label="power at a time")
    page.get_by_role("button", name="Work them out").click()
    expect(page.locator("#summaries").get_by_role("alert")).to_contain_text("'TIME' is not a name")
    page.get_by_role("button", name="Remove").click()
    page.get_by_label("Add a summary").select_option(label="total power")
    page.get_by_role("button", name="Work them out").click()
    _, lower, upper = numbers(page.get_by_role("row", name="total power"))
    assert 40_000 < lower < np.trapezoid(today["power"], today["t"]) < upper < 50_000
    figure = page.get_by_alt_text("Estimated curves")
    expect(figure).to_have_js_property("complete", True)
    # So its type is shown at nearly the size at which it was drawn.
    assert 0 < figure.evaluate("image => image.naturalWidth") < 1.2 * figure.bounding_box()["width"]
    assert fits_the_width(page)
