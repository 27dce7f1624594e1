"""A study's table of doses and readings in a real browser, with no JSON typed."""

from playwright.sync_api import expect

from tests.pages.test_in_chromium import row
from tests.pages.test_trying_again import PHONE, choose, fits_the_width, meaning, run

STUDY = """C,ID,TIME,AMT,RATE,CMT,EVID,DV,Weight,Limit
.,1,0,100,0,1,1,0,60,a
.,1,1,.,.,2,0,4.1,60,a
.,1,4,.,.,2,0,8.4,60,a
C,1,5,.,.,2,0,99,60,a
.,1,9,.,.,2,0,5.3,60,a
.,2,0,80,40,2,1,0,90,a
.,2,3,.,.,2,0,5.1,90,a
.,2,8,.,.,2,0,3.0,90,a
"""


def edit_once_done(page):
    """The job's page reloads itself when the job ends, which would cut short a step away from it."""
    expect(page.get_by_role("link", name="Download CSV")).to_be_visible()
    page.get_by_role("link", name="Edit and run again").first.click()


def test_doses_and_weights_come_from_the_file_and_are_not_doubled_by_an_edit(service, page):
    page.goto(service.url + "/new")
    choose(page, study=STUDY)
    page.get_by_text("Reading options").click()
    page.get_by_label("Column that names runs").fill("ID")
    page.get_by_label("Columns to ignore").fill("Limit")
    page.locator("#equations").fill("gut' = -gut\nA' = gut - k*A\nDV = A/(wt/7)")
    for state in ("gut", "A"):
        row(page, state).get_by_label("Start value").fill("0")
    row(page, "k").get_by_label("It is").select_option("estimated")
    row(page, "k").get_by_label("Lowest").fill("0.01")
    row(page, "k").get_by_label("Highest").fill("1")
    row(page, "wt").get_by_label("It is").select_option("own")
    row(page, "wt").locator("[name=column]").select_option("Weight")
    page.get_by_role("button", name="Take doses from the file").click()
    expect(row(page, "Doses 1").get_by_label("Column of amounts")).to_have_value("AMT")
    page.get_by_role("button", name="Run the fit").click()
    expect(page.locator("#doses .error")).to_contain_text("'CMT' says where each dose goes")

    row(page, "Doses 1").get_by_label("Where CMT is").fill("1")
    row(page, "Doses 1").get_by_label("Acts after").fill("lag")
    page.get_by_role("button", name="Take doses from the file").click()
    row(page, "Doses 2").get_by_label("Into").select_option("A")
    row(page, "Doses 2").get_by_label("Where CMT is").fill("2")
    row(page, "lag").get_by_label("Value").fill("0.5")
    page.set_viewport_size(PHONE)
    assert fits_the_width(page)
    request = run(service, page)
    assert request["runs"]["1"] == {
        "observations": {"t": [1, 4, 9], "DV": [4.1, 8.4, 5.3]},
        "constants": {"wt": 60},
        "start": 0,
        "events": [{"at": [0], "add": {"gut": 100}, "after": "lag"}],
    }
    assert [event["add"] for event in request["runs"]["2"]["events"]] == [{"A_infusion": 40}, {"A_infusion": -40}]

    edit_once_done(page)
    expect(row(page, "wt").locator("[name=column]")).to_have_value("Weight")
    expect(page.locator("#more")).to_have_value(f'{{\n "seed": {request["seed"]}\n}}')
    assert meaning(run(service, page)) == meaning(request)


def test_a_start_on_repeated_doses(service, page):
    page.goto(service.url + "/new")
    choose(page, levels="t,A\n0,43\n2,117\n8,64\n")
    page.locator("#equations").fill("A' = -0.1*A")
    page.get_by_role("button", name="Add a dose, wash or dilution").click()
    row(page, "Event 1").get_by_label("At the times").fill("0")
    row(page, "Event 1").get_by_label("Amount").fill("100")
    page.get_by_label("Or on doses repeated every").fill("12")
    assert run(service, page)["steady"] == {"every": 12}
    edit_once_done(page)
    expect(page.get_by_label("Or on doses repeated every")).to_have_value("12")
