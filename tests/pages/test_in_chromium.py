"""What a user does with the pages, in a real browser."""

import re

import pytest
from playwright.sync_api import expect

import tvpfit
from tests.standards.models import event, turnover
from tests.support.jobs import endless_request, paper_request, submit
from tests.support.stacks import Embedded
from tvpfit.model.catalogue import catalogue

TABLE = paper_request()["observations"]
LAB_FILE = "Run 7\n\nTime (s);<b>Position</b>;V (m/s)\n" + "".join(
    ";".join(map(str, row)).replace(".", ",") + "\n" for row in zip(*TABLE.values(), strict=True)
)
DROP = """text => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], "run 7.csv"));
    document.querySelector("#drop").dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
}"""


def row(page, name):
    return page.get_by_role("group", name=name, exact=True)


def shown_figure(page):
    figure = page.get_by_alt_text("Estimated curves")
    expect(figure).to_have_js_property("complete", True)
    return figure.evaluate("image => image.naturalWidth") > 0


def fetched(service, page, document):
    page.wait_for_url(re.compile("/jobs/"))
    return service.http.get(f"/v1/jobs/{page.url.split('/')[-1]}/{document}").json()


def test_from_a_dropped_file_and_typed_equations_to_the_report(service, page):
    page.goto(service.url + "/new")
    page.evaluate(DROP, LAB_FILE)
    expect(page.locator("#preview")).to_contain_text("<b>Position</b>")
    expect(page.locator("#preview")).to_contain_text("Cells are separated by semicolons.")
    equations = page.locator("#equations")
    equations.fill("p' = v\nv' = (force - b*v - k*p / m")
    expect(page.locator("[data-field=model] .error")).to_contain_text("Line 2")
    equations.fill("p' = v\nv' = (force - b*v - k*p) / m")
    expect(row(page, "v").get_by_label("Column")).to_have_value("V (m/s)")
    row(page, "p").get_by_label("Column").select_option("<b>Position</b>")
    row(page, "force").get_by_label("It is").select_option("varying")
    row(page, "force").get_by_label("Shape").select_option("periodic")
    row(page, "force").get_by_label("Period", exact=True).fill("-1")
    row(page, "b").get_by_label("Value").fill("3")
    row(page, "k").get_by_label("Value").fill("5,0")

    page.get_by_role("button", name="Run the fit").click()
    expect(row(page, "k").get_by_role("alert")).to_contain_text("'5,0' is not a number")
    expect(row(page, "m").get_by_role("alert")).to_contain_text("Give its value")
    row(page, "k").get_by_label("Value").fill("5")
    row(page, "m").get_by_label("Value").fill("10")
    page.get_by_role("button", name="Run the fit").click()
    expect(row(page, "force").get_by_role("alert")).to_contain_text("greater than 0")
    expect(row(page, "b").get_by_label("Value")).to_have_value("3")
    row(page, "force").get_by_label("Period", exact=True).fill("18.85")
    page.get_by_role("button", name="Run the fit").click()

    assert shown_figure(page)
    expect(page.get_by_role("heading", level=1)).to_have_text("run 7.csv")
    assert fetched(service, page, "request")["observations"] == TABLE
    assert fetched(service, page, "result")["varying"]["force"]["coefficients"]["mean"][5] == pytest.approx(2, abs=0.2)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    assert download.value.path().read_text().startswith("t,force_mean")


def test_an_ambiguous_file_is_settled_in_the_form_for_a_catalogue_model(service, page):
    page.goto(service.url + "/new")
    page.get_by_label("Start from").select_option("mass_spring")
    dated = "Date,p,v\n" + "".join(f"01/0{day}/2024,0.{day},9\n" for day in range(1, 10))
    page.locator("#file").set_input_files({"name": "a.csv", "mimeType": "text/csv", "buffer": dated.encode()})
    expect(page.locator("#reading .error")).to_contain_text("is ambiguous")
    page.get_by_label("Order in dates").select_option("mdy")
    expect(page.locator("#preview")).to_contain_text("2024-01-02")
    row(page, "v").get_by_label("Column").select_option(label="Not measured")
    expect(page.get_by_label("Unit in the equations")).to_have_value("second")
    page.get_by_label("Unit in the equations").select_option(label="As in the file")
    page.get_by_role("button", name="Run the fit").click()
    expect(page.locator("[data-field~=time_unit] .error")).to_contain_text("give the unit of time")
    page.get_by_label("Unit in the equations").select_option("day")
    page.get_by_role("button", name="Run the fit").click()
    request = fetched(service, page, "request")
    assert (list(request["observations"]), request["observations"]["t"][1]) == (["t", "p"], "2024-01-02")
    assert (request["constants"], list(request["varying"])) == ({"m": 10, "k": 5, "b": 3}, ["force"])


def test_inputs_priors_and_more_settings_reach_the_request(service, page):
    page.goto(service.url + "/new")
    page.evaluate(DROP, "t,x,U\n0,1,0\n1,2,1\n2,3,1\n")
    page.locator("#equations").fill("dx/dt = u - k*x")
    row(page, "u").get_by_label("It is").select_option("input")
    row(page, "u").get_by_label("Between rows").select_option("hold")
    row(page, "k").get_by_label("It is").select_option("estimated")
    row(page, "k").get_by_label("Positive").check()
    for name, label, text in (("k", "Lowest", "1"), ("k", "Highest", "2e0"), ("x", "Noise SD", ".5")):
        row(page, name).get_by_label(label).fill(text)
    row(page, "x").get_by_label("Relative noise").check()
    row(page, "x").get_by_label("Start value").fill("1")
    row(page, "x").get_by_label("Give or take").fill("0.2")
    page.get_by_text("More settings").click()
    page.locator("#more").fill('{"noise": {"process": {"x": 0.1}}, "sed": 7}')
    page.get_by_role("button", name="Run the fit").click()
    expect(page.get_by_role("alert")).to_contain_text("Did you mean 'seed'")
    page.locator("#more").fill('{"noise": {"process": {"x": 0.1}}, "seed": 7}')
    page.get_by_role("button", name="Run the fit").click()
    assert fetched(service, page, "request") == {
        "model": {"equations": {"x": "u - k*x"}, "inputs": {"u": "hold"}, "positive": ["k"]},
        "constants": {"k": {"low": 1, "high": 2}},
        "observations": {"t": [0, 1, 2], "x": [1, 2, 3], "u": [0, 1, 1]},
        "initial": {"x": {"mean": 1, "sd": 0.2}},
        "noise": {"observation": {"x": {"relative": 0.5}}, "process": {"x": 0.1}},
        "seed": 7,
        "label": "run 7.csv",
    }


def test_the_experiment_and_the_measurement_reach_the_request(service, page):
    page.goto(service.url + "/new")
    page.evaluate(DROP, "t,x,sem\n1,<0.5,0.1\n2,2,0.2\n3,3,0.1\n")
    page.locator("#equations").fill("pull = -x\nx'' = pull + f")
    row(page, "f").get_by_label("It is").select_option("varying")
    row(page, "f").get_by_text("Bounds, averages, unit").click()
    row(page, "f").get_by_label("Never below").fill("0")
    row(page, "f").get_by_label("Unit").fill("N")
    row(page, "x").get_by_label("Noise SD").fill("sem")
    row(page, "x").get_by_text("Counts, limits, angles").click()
    row(page, "x").get_by_label("Top of the range").fill("3")
    row(page, "sem").get_by_label("It is").select_option("input")
    page.get_by_label("It began at", exact=True).fill("0")
    page.get_by_role("button", name="Add a dose").click()
    row(page, "Event 1").get_by_label("At the times").fill("0,5")
    row(page, "Event 1").get_by_label("State").select_option("x'")
    row(page, "Event 1").get_by_label("Amount").fill("kick")
    row(page, "x'").get_by_label("Start value").click()
    row(page, "kick").get_by_label("Value").fill("2")
    page.get_by_role("button", name="Run the fit").click()
    expect(row(page, "Event 1").get_by_role("alert")).to_contain_text("'0,5' is not a number")
    page.get_by_text("More settings").click()
    page.locator("#more").fill('{"seed": 7}')
    row(page, "Event 1").get_by_label("At the times").fill("0.5, 1.5")
    page.get_by_role("button", name="Run the fit").click()
    assert fetched(service, page, "request") == {
        "model": {"equations": {"x''": "pull + f"}, "definitions": {"pull": "-x"}, "units": {"f": "N"}},
        "constants": {"kick": 2},
        "varying": {"f": {"bounds": {"low": 0}}},
        "observations": {"t": [1, 2, 3], "x": [0.5, 2, 3], "sem": [0.1, 0.2, 0.1]},
        "start": 0,
        "events": [{"at": [0.5, 1.5], "add": {"x'": "kick"}}],
        "noise": {"observation": {"x": {"sd": "sem", "limits": {"low": 0.5, "high": 3}}}},
        "seed": 7,
        "label": "run 7.csv",
    }


def test_what_a_record_leaves_unsaid_reaches_the_request(service, page):
    page.goto(service.url + "/new")
    page.evaluate(DROP, "t,c,w\n0,,1\n1,,2\n2,3,1\n3,,2\n4,5,1\n")
    page.locator("#equations").fill("x' = f*w - x\nc' = x")
    row(page, "c").get_by_label("Counter").check()
    row(page, "c").get_by_text("Counts, limits, angles").click()
    row(page, "c").get_by_label("A count covers").select_option("reading")
    row(page, "w").get_by_label("It is").select_option("input")
    row(page, "w").get_by_label("Noise SD").fill("0.1")
    row(page, "f").get_by_label("It is").select_option("varying")
    row(page, "f").get_by_label("Shape").select_option("walk")
    row(page, "f").get_by_text("Bounds, averages, unit").click()
    for label, text in (("Resolution", "2"), ("Its average is", "0"), ("Timescale", "3")):
        row(page, "f").get_by_label(label).fill(text)
    page.get_by_role("button", name="Add a dose").click()
    for label, text in (("At the times", "1"), ("Amount", "2"), ("Scatter", "auto"), ("Acts after", "lag")):
        row(page, "Event 1").get_by_label(label).fill(text)
    row(page, "x").get_by_label("Start value").click()
    row(page, "lag").get_by_label("Value").fill("0.5")
    page.get_by_role("button", name="Run the fit").click()
    request = fetched(service, page, "request")
    assert request["varying"] == {"f": {"basis": "walk", "walk": {"timescale": 3}, "mean": 0, "resolution": 2}}
    assert request["noise"] == {"observation": {"c": {"since": "reading"}, "w": 0.1}}
    assert request["events"] == [{"at": [1], "add": {"x": 2}, "after": "lag", "scatter": "auto"}]


def test_a_catalogue_model_brings_its_unit_of_time_and_summaries_but_not_its_examples_times_and_limits(service, page):
    page.goto(service.url + "/new")
    page.get_by_label("Start from").select_option("repeated_doses")
    page.evaluate(DROP, "t,level\n2,2.5\n4,2.1\n6,1.7\n")
    expect(row(page, "level").get_by_label("Column")).to_have_value("level")
    page.get_by_role("button", name="Run the fit").click()
    expect(row(page, "Event 1").get_by_role("alert")).to_contain_text("Give one time or several")
    row(page, "Event 1").get_by_label("At the times").fill("0")
    page.get_by_role("button", name="Run the fit").click()
    request = fetched(service, page, "request")
    entry = catalogue()["repeated_doses"]
    assert all(request[key] == entry.request[key] for key in ("constants", "start", "initial"))
    assert (request["time_unit"], request["summaries"]) == ("hour", entry.summaries)
    assert request["events"] == [{"at": [0], "add": {"gut": "dose"}}]
    assert request["noise"] == {"observation": {"level": {"relative": "auto"}}}


def test_a_row_of_states_a_list_and_a_table_are_each_one_thing_in_the_form(service, page):
    page.goto(service.url + "/new")
    page.evaluate(DROP, "t,probe\n0,2\n1,1.4\n2,1.2\n3,1.1\n")
    equations = page.locator("#equations")
    equations.fill("T[i = 1..1000]' = -T[i]")
    expect(page.locator("[data-field=model] .error")).to_contain_text("past the limit 'states'")
    equations.fill("T[i = 1..3]' = k[i]*(T[i-1] - T[i])\nT[0] = room(t)\nroom = table(0: 1, 5: 1.1)")
    expect(page.locator("#typeset math")).to_have_count(2)
    row(page, "T").get_by_label("Start value").first.fill("first[i]")
    row(page, "T").get_by_text("Which of them were measured").click()
    row(page, "T[2]").get_by_label("Column").select_option("probe")
    row(page, "k").get_by_label("Values").fill("1, 2, 0.5")
    row(page, "first").get_by_label("Values").fill("[1, 2, 3]")
    page.get_by_role("button", name="Run the fit").click()
    request = fetched(service, page, "request")
    assert request["constants"] == {"k": [1, 2, 0.5], "first": [1, 2, 3]}
    assert request["initial"] == {"T[i = 1..3]": "first[i]"}
    assert request["model"]["tables"] == {"room": {"x": [0, 5], "y": [1, 1.1]}}
    assert list(request["observations"]) == ["t", "T[2]"]


def test_an_sbml_file_fills_the_form(service, page):
    def choose(content):
        page.get_by_label("Or from an SBML file").set_input_files(
            {"name": "m.xml", "mimeType": "text/xml", "buffer": content}
        )

    page.goto(service.url + "/new")
    choose(turnover(events=[event("A > 2", A="0")]))
    expect(page.get_by_role("alert")).to_contain_text("The event 'wash' is triggered by a state")
    choose(content := turnover(events=[event("time >= 1.5", A="A/2", supply="A")]))
    page.evaluate(DROP, "t,A\n1,2.6\n2,1.3\n3,1.6\n")
    expect(row(page, "A").get_by_label("Column")).to_have_value("A")
    row(page, "k").get_by_label("It is").select_option("estimated")
    row(page, "k").get_by_label("Lowest").fill("0.01")
    row(page, "k").get_by_label("Highest").fill("10")
    row(page, "k").get_by_label("Log scale").check()
    page.get_by_role("button", name="Run the fit").click()
    request, imported = fetched(service, page, "request"), tvpfit.from_sbml(content)
    assert all(request[key] == imported[key] for key in ("model", "start", "initial"))
    assert request["events"] == [{"at": [1.5], "set": {"A": "A/2", "supply": "A"}, "rows_see": "after"}]
    assert request["constants"] == {"cell": 2, "k": {"low": 0.01, "high": 10, "scale": "log"}}


def test_a_running_job_shows_progress_and_can_be_cancelled_and_deleted(service, page):
    job = submit(service.http, endless_request())
    try:
        page.goto(f"{service.url}/jobs/{job['id']}")
        expect(page.locator("#progress")).to_have_attribute("value", re.compile(r"0\.\d*[1-9]"))
        page.get_by_role("button", name="Cancel").click()
        expect(page.get_by_text("The job was cancelled")).to_be_visible()
        page.on("dialog", lambda dialog: dialog.accept())
        page.get_by_role("button", name="Delete").click()
        page.wait_for_url(service.url + "/")
    finally:
        left = service.http.delete(job["links"]["self"])
    assert left.status_code == 404


def test_with_a_key_one_click_runs_an_example_that_only_that_key_sees(page, tmp_path):
    with Embedded(tmp_path, workers=1) as stack:
        ours, theirs = stack.keys.create("ours"), stack.keys.create("theirs")

        def sign_in(key):
            page.get_by_label("API key").fill(key)
            page.get_by_role("button", name="Sign in").click()

        page.goto(stack.url)
        sign_in("wrong")
        expect(page.get_by_role("alert")).to_contain_text("unknown or revoked")
        sign_in(ours)
        page.locator("[data-example=mass_spring]").click()
        assert shown_figure(page)
        assert page.evaluate("document.cookie") == ""
        report = page.url
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("API key")).to_be_visible()
        page.goto(report)
        sign_in(theirs)
        expect(page.get_by_text("There is no such job")).to_be_visible()
        assert page.url == report

        paths = [f"/v1/jobs/{report.split('/')[-1]}/{tail}" for tail in ("result.csv", "plots/curves.svg")]
        with stack.client(theirs) as other:
            assert [other.get(path).status_code for path in paths] == [404, 404]
        for path in ("/v1/tables", "/new/preview", "/new/equations"):
            assert stack.http.post(path, files={"file": b"t,x\n0,1\n"}).status_code == 401
        assert stack.http.post("/sign-in", data={"key": ours, "then": "//elsewhere"}).headers["location"] == "/"
