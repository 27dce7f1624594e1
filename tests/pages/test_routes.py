"""The routes for files, CSV and figures, and what the pages say without a browser."""

import json
import re
from pathlib import Path

import pytest
from sqlalchemy import delete

from tests.standards.models import sbml, species
from tests.support.jobs import ended, long_request, paper_request, result, submit
from tvpfit import RequestError, read_table
from tvpfit_api.drawing import Wanted
from tvpfit_api.pages.typed_model import model_from_text
from tvpfit_store.documents import Documents
from tvpfit_store.schema import documents

AMBIGUOUS = b"Date;x;note\n01/02/2024;1,5;a\n01/03/2024;;b\n"


@pytest.fixture(scope="module")
def job(service):
    return ended(service.http, submit(service.http, paper_request(label="<script>alert(1)</script>")))


def test_a_table_is_shown_as_it_is_read(service):
    refused = service.http.post("/v1/tables", files={"file": AMBIGUOUS})
    assert (refused.status_code, refused.json()["errors"][0]["field"]) == (422, "reading.date_order")
    spec = {"spec": json.dumps({"reading": {"date_order": "dmy"}})}
    table = service.http.post("/v1/tables", files={"file": AMBIGUOUS}, data=spec).json()
    assert table["columns"] == {"Date": ["2024-02-01", "2024-03-01"], "x": [1.5, None], "note": ["a", "b"]}
    assert "'x': a cell is missing on line 3." in table["notes"]
    assert service.http.post("/v1/tables", files={"spec": b"{}"}).json()["errors"][0]["field"] == "file"


def test_the_csv_is_the_result(service, job):
    reply = service.http.get(job["links"]["result"] + ".csv")
    assert reply.headers["content-type"] == "text/csv; charset=utf-8"
    assert read_table(reply.content)["force_mean"] == result(service.http, job)["varying"]["force"]["mean"]


def test_figures_come_in_both_formats_where_there_is_something_to_show(service, job):
    plots = job["links"]["self"] + "/plots/"
    assert service.http.get(plots + "curves.png").content.startswith(b"\x89PNG")
    assert ">force.c6</text>" in service.http.get(plots + "history.svg").text
    absent = service.http.get(plots + "predictions.svg")
    assert absent.status_code == 404
    assert "it has curves, states" in absent.json()["detail"]


def test_a_label_stays_text(service, job):
    for path in ("/", f"/jobs/{job['id']}"):
        page = service.http.get(path).text
        assert "&lt;script&gt;alert(1)" in page
        assert "<script>alert" not in page


def test_warnings_come_before_the_figures(service):
    wrong = paper_request(constants={"m": 1, "k": 50, "b": 0.1}, varying={"force": {"period": 5, "terms": 1}})
    job = submit(service.http, wrong)
    assert "poor_fit" in [warning["code"] for warning in result(service.http, job)["warnings"]]
    page = service.http.get(f"/jobs/{job['id']}").text
    assert (
        page.index("Warning: the model misses a pattern")
        < page.index("<figure")
        < page.index("Estimates")
        < page.index("Downloads")
    )


def test_the_list_goes_on_to_older_jobs(service, job):
    for _ in range(21):
        submit(service.http, paper_request())
    older = re.search(r'href="(/\?cursor=\w+)"', service.http.get("/").text)[1]
    assert job["id"] not in service.http.get("/").text
    assert job["id"] in service.http.get(older).text


@pytest.mark.parametrize(
    ("path", "status"), [("/jobs/none", 404), ("/?status=odd", 422), ("/compare", 422), ("/new?from=none", 404)]
)
def test_an_error_on_a_page_is_a_page(service, path, status):
    reply = service.http.get(path)
    assert (reply.status_code, reply.headers["content-type"]) == (status, "text/html; charset=utf-8")


def test_equations_are_typed_one_on_each_line():
    text = "# a remark\nx' = v\n\ndv/dt = where(x >= 0, -x, 0)  # one-sided\ny = x^2"
    assert model_from_text(text) == {"equations": {"x": "v", "v": "where(x >= 0, -x, 0)"}, "outputs": {"y": "x^2"}}


def test_a_name_that_is_used_is_a_definition():
    typed = model_from_text("pull = -k*x\nx″ = pull - x'\nrest = 1/k\ny = x'", ["2*rest", "1 +"])
    assert typed["definitions"] == {"pull": "-k*x", "rest": "1/k"}
    assert (typed["equations"], typed["outputs"]) == ({"x''": "pull - x'"}, {"y": "x'"})


@pytest.mark.parametrize("line", ["x'' = -x", "x' = 2", "y' = 2 *", "y"])
def test_a_faulty_equation_is_reported_with_its_line(line):
    with pytest.raises(RequestError, match="line 2"):
        model_from_text(f"x' = 1\n{line}")


def test_a_figure_is_drawn_once_but_a_stretch_is_not_kept(service, job):
    path, kept = job["links"]["self"] + "/plots/states.svg", Documents(service.database)
    whole, stretch = (service.http.get(path + query).content for query in ("", "?start=1&stop=5"))
    assert kept.get(job["id"], Wanted("states", "svg").stored_as).whole() == whole != stretch
    kept.keep(job["id"], Wanted("residuals", "png").stored_as, b"as it was kept")
    assert service.http.get(job["links"]["self"] + "/plots/residuals.png").content == b"as it was kept"


@pytest.mark.parametrize(
    ("query", "field"),
    [("start=1", "stop"), ("start=nan&stop=1", "start"), ("overlay=q", "overlay"), ("overlay=p&curve=f", "curve")],
)
def test_a_wrong_view_of_a_figure_is_refused(service, job, query, field):
    reply = service.http.get(f"{job['links']['self']}/plots/curves.svg?{query}")
    assert (reply.status_code, reply.json()["errors"][0]["field"]) == (422, field)


def test_a_stretch_of_a_long_record_shows_every_row(service):
    path = ended(service.http, submit(service.http, long_request(12_000, members=30, grid=None)))["links"]["self"]
    assert "Data (thinned)" in service.http.get(f"{path}/plots/states.svg").text
    stretch = service.http.get(f"{path}/plots/states.svg?start=100&stop=110").text
    assert (">Data<" in stretch, stretch.count("fill: #222222; fill-opacity: 0.8")) == (True, 2 * 21 + 1)
    assert "with a finer grid here" in service.http.get(f"{path.removeprefix('/v1')}?start=100&stop=110").text


def test_the_form_does_not_guess_at_times_that_a_job_would_ask_about(service):
    text = b"Day,Time,x\n0,9:00:00,1\n0,17:00:00,2\n1,9:00:00,3\n1,17:00:00,4\n"
    preview = service.http.post("/new/preview", files={"file": text}).json()
    assert (preview["matched"], [error["field"] for error in preview["errors"]]) == ({}, ["columns.t"])


def test_a_comparison_has_one_unit_of_time_and_no_evidence_across_kinds_of_reading(service):
    text = "Time (min),x\n" + "".join(f"{10 * row},{row + row % 2 / 10}\n" for row in range(19))
    spec = {"model": {"equations": {"x": "k"}}, "constants": {"k": {"mean": 1, "sd": 9}}}

    def fitted(**changes):
        reply = service.http.post("/v1/jobs", data={"spec": json.dumps(spec | changes)}, files={"file": text.encode()})
        return ended(service.http, reply.json())["id"]

    hours, minutes = fitted(time_unit="hour"), fitted(time_unit="minute")
    limited = fitted(time_unit="hour", noise={"observation": {"x": {"limits": {"high": 17}}}})
    assert "Behind the best" in service.http.get("/compare", params={"job": [hours, minutes]}).text
    assert "cannot be compared" in service.http.get("/compare", params={"job": [hours, limited]}).text
    figure = service.http.get("/compare/curves.svg", params={"job": [hours, minutes]}).text
    assert ("Time (hours)" in figure, ">100<" in figure, ">150<" in figure) == (True, False, False)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([f"x{n}' = 1" for n in range(101)], "101 is past the limit 'states' of 100"),
        ([f"x{n}'' = 1" for n in range(51)], "102 is past the limit 'states' of 100"),
        (["x' = 1", *(f"y{n} = x" for n in range(101))], "that many outputs"),
        (["x' = a0", *(f"a{n} = a{n + 1}" for n in range(1_001))], "limit 'names'"),
        (["x' = 1" + "+x" * 5_000], "limit 'equation_length'"),
    ],
)
def test_typed_equations_past_a_limit_are_refused(service, lines, words):
    reply = service.http.post("/new/equations", files={"spec": json.dumps({"text": "\n".join(lines)}).encode()})
    assert (reply.status_code, words in reply.json()["detail"]) == (422, True)


def test_an_sbml_file_past_a_limit_is_refused(service):
    content = sbml(kinds=[species(f"S{n}", 1) for n in range(8_000)])
    reply = service.http.post("/new/sbml", files={"file": content})
    assert "8,000 is past the limit 'states' of 100" in reply.json()["detail"]


def test_beside_a_curve_constants_are_not_ranked_but_whether_one_varies_is(service):
    def fitted(constants, **varying):
        request = paper_request(constants={"m": 10, "b": 3} | constants, filter={}, noise={})
        request["varying"] |= varying
        return ended(service.http, submit(service.http, request))["id"]

    right, wrong, freed = fitted({"k": 5}), fitted({"k": 7}), fitted({}, k={"basis": "spline", "terms": 1})
    page = service.http.get("/compare", params={"job": [right, wrong]}).text
    assert ("are not ranked" in page, "best" in page, "Log evidence" in page, "7, given" in page) == (1, 0, 0, 1)
    assert "Behind the best" in service.http.get("/compare", params={"job": [right, freed]}).text


def test_a_batch_of_requests_is_edited_as_one_only_if_they_differ_in_their_data_alone(service):
    def form(*requests):
        batch = submit(service.http, {"requests": requests}, "/v1/batches")
        return service.http.get("/new", params={"batch": batch["id"]})

    alike = form(paper_request(label="A1"), paper_request(label="A2", seed=2)).text
    files = json.loads(re.search(r'id="origin">(.*?)</script>', alike)[1])["files"]
    assert [file["name"] for file in files] == ["A1.json", "A2.json"]
    assert service.http.get(files[1]["path"]).json() == paper_request()["observations"]
    assert "edit them one by one" in form(paper_request(), paper_request(grid=[0])).text


def test_a_warning_that_was_stored_without_remedies_leads_to_the_form(service):
    stored = Path(__file__).parents[1] / "estimator" / "stored" / "result-1.json"
    job_id = ended(service.http, submit(service.http, paper_request()))["id"]
    with service.database.transaction() as connection:
        connection.execute(delete(documents).where(documents.c.job_id == job_id, documents.c.name == "result"))
    Documents(service.database).keep(job_id, "result", stored.read_bytes())
    assert '#remedy-0-0">Check the equations and constants' in service.http.get(f"/jobs/{job_id}").text
    assert 'id="remedy-0-0"' in service.http.get("/new", params={"from": job_id}).text
