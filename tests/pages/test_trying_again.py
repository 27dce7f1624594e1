"""The loop of a fit in a real browser: read the report, edit, run again, compare."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.pages.test_in_chromium import row, shown_figure
from tests.service.test_batches import RATES, plate
from tests.support.jobs import WAIT, ended, paper_request, result, submit
from tvpfit.model.catalogue import catalogue
from tvpfit.spec.request import parse_request
from tvpfit.spec.summaries import summary_trees

CALIBRATION = Path(__file__).parents[2] / "examples" / "calibration"
HEATED = "T' = (power - loss*(T - room)) / capacity"
DECAY = {"t": [0, 1, 2, 3, 4], "x": [4.0, 2.5, None, 0.9, 0.5]}
PHONE = {"width": 390, "height": 800}


def choose(page, **texts):
    files = [{"name": f"{name}.csv", "mimeType": "text/csv", "buffer": text.encode()} for name, text in texts.items()]
    page.locator("#file").set_input_files(files)


def run(service, page):
    """The new job's request, once the form has been sent."""
    page.get_by_role("button", name="Run the fit").click()
    # The job's page reloads itself when the job ends, which only a call that retries can bear.
    expect(page.locator("#job, .error").first).to_have_id("job")
    return service.http.get(page.locator("#job").get_attribute("data-path") + "/request").json()


def meaning(request):
    """However it is spelt."""
    parsed = parse_request(request)
    model = parsed.system.model_dump() | {"positive": set(parsed.system.positive), "units": None}
    noise = {name: parsed.noise.of(name) for name in (*model["equations"], *model["outputs"])}
    rest = parsed.model_dump(exclude={"model": True, "label": True, "noise": {"observation"}, "summaries": True})
    return rest, model, noise, summary_trees(parsed)


def fits_the_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


EDITED = {name: catalogue()[name].request for name in ("seir", "repeated_doses", "battery", "optical_density")} | {
    "the paper's": paper_request(predictions=[{"grid": [0, 9], "initial": {"p": 1}}]),
    "runs": {
        "model": {"equations": {"x": "u - k*x"}, "units": {"t": "h", "k": "1/h"}},
        "constants": {"k": {"low": 0.1, "high": 2, "scale": "log"}, "u": 0},
        "observations": DECAY,
        "initial": {"x": {"low": 3, "high": 5}},
        "steady": False,
        "noise": {"observation": {"x": {"sd": 0.1, "drift": False}}},
        "runs": {
            "0.5 mM": {"observations": DECAY, "constants": {"u": {"mean": 0, "sd": 1}}, "initial": {"x": 4}},
            "dosed": {"observations": DECAY, "events": [{"at": [2.5], "add": {"x": 0.01}}], "constants": {"u": 0.1}},
        },
    },
    "a record with things unsaid": {
        "model": {"equations": {"x": "f*w - x"}, "inputs": {"w": "hold"}},
        "varying": {"f": {"walk": {"timescale": 3, "order": 1}, "mean": 0, "resolution": 2}},
        "constants": {"lag": 0.5},
        "observations": DECAY | {"w": DECAY["x"]},
        "noise": {"observation": {"w": 0.1}},
        "events": [{"at": [1], "add": {"x": 2}, "after": "lag", "scatter": 0.1}],
    },
    "age groups": catalogue()["age_groups"].request,
    "rows and tables": {
        "model": {
            "equations": {"x[1]": "f(t) - x[1]", "x[i = 2..3]": "k[i]*(x[i-1] - x[i])"},
            "tables": {"f": {"x": [0, 1e-7, 5], "y": [1, -2.5, 3], "smooth": True}},
            "positive": ["k[3]"],
        },
        "constants": {"k": [0, 1, {"low": 1, "high": 2}], "first": [1, 2, 3]},
        "initial": {"x[j = 1..3]": "first[j]", "x[2]": 5},
        "events": [{"at": [1], "add": {"x": 2}}],
        "observations": {"t": DECAY["t"], "x[3]": DECAY["x"]},
        "noise": {"observation": {"x": 0.1}},
    },
    "dates": {
        "model": {"equations": {"x''": "f - x"}},
        "varying": {"f": {"basis": "steps", "change_points": [2.5]}},
        "observations": {"t": [f"2024-01-0{day}" for day in range(2, 7)], "x": DECAY["x"], "sem": [0.1] * 5},
        "noise": {"observation": {"x": {"sd": "sem"}}},
        "start": "2024-01-01",
        "time_unit": "day",
    },
}


@pytest.mark.parametrize("name", EDITED)
def test_a_job_that_is_run_again_unedited_is_the_same_job(service, page, name):
    job = submit(service.http, EDITED[name])
    service.http.post(job["links"]["self"] + "/cancel")
    page.goto(f"{service.url}/jobs/{job['id']}")
    page.get_by_role("link", name="Edit and run again").click()
    again = run(service, page)
    service.http.delete(page.locator("#job").get_attribute("data-path"))
    assert meaning(again) == meaning(service.http.get(job["links"]["request"]).json())


def test_an_edit_wins_over_what_the_job_brought_to_more_settings(service, page):
    request = paper_request(initial={"p": {"low": 0, "high": 3}, "v": {"low": -1, "high": 1}})
    page.goto(f"{service.url}/new?from={submit(service.http, request)['id']}")
    expect(page.locator("#more")).to_have_value(re.compile('"terms":3'))
    row(page, "p").get_by_label("Start value").fill("2")
    row(page, "force").get_by_label("Shape").select_option("walk")
    row(page, "k").get_by_label("Value").fill("6")
    edited = run(service, page)
    assert edited["initial"] == {"p": {"mean": 2, "sd": 1.5}, "v": {"low": -1, "high": 1}}
    assert (edited["varying"], edited["constants"]["k"]) == ({"force": {"basis": "walk"}}, 6)
    assert (edited["filter"], edited["seed"]) == (request["filter"], 1)
    assert edited["label"] == "data.json · k = 6, force walk, other start"


def test_a_warning_is_remedied_and_the_two_jobs_compared(service, page):
    stiff = paper_request(varying={"force": {"period": 5, "terms": 1}}, filter={}, noise={}, grid=None, label="<stiff>")
    page.goto(f"{service.url}/jobs/{ended(service.http, submit(service.http, stiff))['id']}")
    page.get_by_role("link", name="Let the data choose the shape of force").first.click()
    expect(page.get_by_role("button", name="done")).to_be_visible()
    expect(row(page, "force").get_by_label("Shape")).to_have_value("")
    page.locator("#label").fill("free")
    assert run(service, page)["varying"] == {"force": {}}
    expect(page.get_by_text("No warnings.")).to_be_visible()
    page.get_by_role("link", name="Compare with the last").click()
    expect(page.get_by_role("row", name="Behind the best")).to_have_text(re.compile(r"\d\d\.\dbest$"))
    expect(page.get_by_role("columnheader")).to_have_text(["1. <stiff>", "2. free"])
    expect(page.locator(".frame")).not_to_have_attribute("data-state", re.compile(""))
    page.set_viewport_size(PHONE)
    assert fits_the_width(page)


def test_the_constant_that_a_poor_fit_suspects_is_set_varying_by_a_button(service, page):
    times = np.linspace(0, 10, 100)
    readings = 2 * times - np.cos(2 * times) / 2 + np.random.default_rng(0).normal(0, 0.01, len(times))
    request = {"model": {"equations": {"x": "k"}}, "constants": {"k": 2}, "label": "ramp"}
    job = submit(service.http, request | {"observations": {"t": times.tolist(), "x": readings.tolist()}})
    page.goto(f"{service.url}/jobs/{job['id']}")
    page.get_by_role("link", name="Let k vary with time").first.click()
    expect(row(page, "k").get_by_label("It is")).to_have_value("varying")
    assert run(service, page)["label"] == "ramp · k varying"
    expect(page.get_by_role("row", name="Probability that k varies")).to_contain_text("over 99 %")


def test_a_rig_is_calibrated_and_the_calibration_used_without_any_json(service, page):
    page.set_viewport_size(PHONE)
    page.goto(service.url + "/new")
    page.locator("#file").set_input_files(sorted((CALIBRATION / "logged").iterdir()))
    expect(page.get_by_role("img", name="Plot of power")).to_be_visible()
    page.locator("#equations").fill(HEATED)
    expect(page.locator("#typeset mfrac")).to_have_count(2)
    row(page, "power").get_by_label("It is").select_option("varying")
    row(page, "power").get_by_label("Recorded in the file").check()
    row(page, "power").get_by_label("Between rows").select_option("hold")
    for name, low, high in (("loss", "0.05", "1.25"), ("capacity", "4", "100")):
        row(page, name).get_by_label("It is").select_option("estimated")
        row(page, name).get_by_label("Lowest").fill(low)
        row(page, name).get_by_label("Highest").fill(high)
    row(page, "room").get_by_label("Value").fill("21")
    row(page, "Run tuesday").get_by_label("Its own values").fill("T = 20 to 22")
    assert fits_the_width(page)
    runs = run(service, page)["runs"]
    assert [each["recorded"] for each in runs.values()] == [{"power": "hold"}] * 3
    assert runs["tuesday"]["initial"] == {"T": {"low": 20, "high": 22}}

    page.get_by_role("link", name="Use this calibration").click()
    expect(row(page, "loss").get_by_label("It is")).to_have_value("calibrated")
    page.locator("#file").set_input_files(CALIBRATION / "later" / "march.csv")
    later = run(service, page)
    assert (later["constants"], list(later["calibration"]["constants"])) == ({"room": 21}, ["capacity", "loss"])
    expect(page.get_by_text("from the model's measured error")).to_be_visible()
    assert fits_the_width(page)


def test_new_files_replace_only_the_columns_that_they_lack(service, page):
    spec = {"model": {"equations": {"x": "-0.5*x"}}, "columns": {"t": "Elapsed", "x": "probe"}}
    rows = "0,4.0\n1,2.5\n2,1.4\n3,0.9\n4,0.5"
    files = {"file": ("first.csv", f"Elapsed,Probe (V)\n{rows}")}
    job = service.http.post("/v1/jobs", data={"spec": json.dumps(spec)}, files=files, headers=WAIT).json()
    page.goto(f"{service.url}/new?from={job['id']}")
    expect(page.get_by_role("img", name="Plot of Probe (V)")).to_be_visible()

    choose(page, second=f"t,Probe (V)\n{rows}")
    expect(page.locator("#times")).to_have_value("t")
    expect(row(page, "x").get_by_label("Column")).to_have_value("probe")

    choose(page, third=f"t,x\n{rows}")
    expect(row(page, "x").get_by_label("Column")).to_have_value("x")
    assert run(service, page)["observations"]["x"] == [4.0, 2.5, 1.4, 0.9, 0.5]


def test_the_wells_of_a_plate_become_a_batch(service, page):
    page.goto(service.url + "/new")
    choose(page, plate=plate(RATES))
    page.locator("#equations").fill("od' = r*od")
    row(page, "od").get_by_label("Column").select_option(label="Several, a job for each…")
    row(page, "od").get_by_label("Which").fill("A*; B1")
    row(page, "r").get_by_label("It is").select_option("about")
    row(page, "r").get_by_label("Value").fill("0.3")
    row(page, "r").get_by_label("Give or take").fill("0.2")
    page.get_by_role("button", name="Run the fit").click()
    expect(page.get_by_role("rowheader")).to_have_text(["A1", "A2", "B1"])
    rate = page.get_by_role("row", name="A2").get_by_role("cell").nth(1).inner_text().split()[0]
    assert float(rate) == pytest.approx(0.3, abs=0.01)
    expect(page.locator(".frame")).not_to_have_attribute("data-state", re.compile(""))
    for well in ("A1", "B1"):
        page.get_by_label(f"Compare {well}").check()
    page.get_by_role("button", name="Compare the ticked jobs").click()
    expect(page.get_by_text("their evidence cannot be compared")).to_be_visible()
    page.goto(service.url)
    expect(page.get_by_role("row", name="plate.csv 3 jobs")).to_be_visible()


@pytest.fixture(scope="module")
def logged(service):
    """A job from a file with dates, whose true power is in a column that the job does not use."""
    rows = np.loadtxt(CALIBRATION / "logged" / "monday.csv", delimiter=",", skiprows=1)
    lines = [f"2024-01-31 09:{t // 60:02.0f}:{t % 60:02.0f};{temperature};{power}" for t, temperature, power in rows]
    spec = {
        "model": {"equations": {"T": "(power - 0.25*(T - 21)) / 20"}},
        "varying": {"power": {}},
        "time_unit": "second",
    }
    files = {"file": ("rig.csv", "\n".join(["Date;T (°C);<Meter>", *lines]))}
    return service.http.post("/v1/jobs", data={"spec": json.dumps(spec)}, files=files, headers=WAIT).json()


def test_a_report_is_zoomed_and_overlaid_with_a_column_of_its_file(service, page, logged):
    def drawn(title):
        return service.http.get(page.get_by_alt_text(title).get_attribute("src")).text

    page.goto(f"{service.url}/jobs/{logged['id']}")
    assert ">(°C)<" in drawn("Data and fit")
    page.get_by_label("Show from").fill("2024-01-31 09:05")
    page.get_by_label("to", exact=True).fill("2024-01-31 09:07")
    page.get_by_role("button", name="Show").click()
    page.get_by_text("Overlay a column of the file").click()
    with page.expect_navigation():
        page.get_by_label("Column of the file").select_option("<Meter>")
    page.get_by_role("link", name="Later").click()
    expect(page.get_by_label("Show from")).to_have_value("2024-01-31 09:06:00")
    assert shown_figure(page)
    curves = drawn("Estimated curves")
    assert ("Recorded: &lt;Meter&gt;" in curves, ">09:07<" in curves, ">09:02<" in curves) == (True, True, False)
    report = service.http.get(page.get_by_role("link", name="Report (HTML)").get_attribute("href")).text
    assert b"Recorded: &lt;Meter&gt;" in base64.b64decode(re.search(r'svg\+xml;base64,([^"]+)', report)[1])


def test_the_report_is_one_file_that_needs_nothing_and_holds_its_request(service, browser, logged, tmp_path):
    (file := tmp_path / "report.html").write_bytes(service.http.get(logged["links"]["self"] + "/report.html").content)
    page = browser.new_page(offline=True)
    page.goto(file.as_uri())
    assert shown_figure(page)
    seed = result(service.http, logged)["provenance"]["seed"]
    expect(page.get_by_text("The model was fitted to 151 readings of T")).to_contain_text(f"(seed {seed})")
    with page.expect_download() as download:
        page.get_by_role("link", name="Save it with its data").click()
    assert json.loads(download.value.path().read_text()) == service.http.get(logged["links"]["request"]).json()
    page.close()


def test_a_stretch_may_be_given_by_the_clock_and_a_slip_keeps_the_report(service, page, logged):
    page.goto(f"{service.url}/jobs/{logged['id']}?start=09:03&stop=soon")
    expect(page.get_by_label("Show from")).to_have_value("2024-01-31 09:03:00")
    expect(page.get_by_role("alert")).to_contain_text("'soon' is no time")


def test_the_units_of_a_file_go_with_it(service, page, logged):
    page.goto(f"{service.url}/new?from={logged['id']}")
    expect(page.get_by_role("img", name="Plot of <Meter>")).to_be_visible()
    choose(page, kelvin="Time,T (K)\n0,294\n5,295\n10,297\n15,298")
    expect(page.get_by_role("img", name="Plot of T (K)")).to_be_visible()
    assert run(service, page)["model"]["units"] == {"T": "K"}
