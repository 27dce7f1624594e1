"""Batches, and documents too large for one piece, over HTTP."""

import csv
import io
import json
import socket
from contextlib import ExitStack

import numpy as np
import pytest
from pydantic_core import to_json

import tvpfit
from tests.support.jobs import WAIT, ended, endless_request, numbers, paper_request, result, submit
from tests.support.processes import eventually
from tvpfit.tables import File
from tvpfit.tables.spread import members_of

SETTINGS = {"limits__batch_jobs": 12, "limits__runs": 5}
RATES = {"A1": 0.2, "A2": 0.3, "B1": 0.4, "=B2": 0.5}
GROWTH = {"model": {"equations": {"od": "r*od"}}, "constants": {"r": {"mean": 0.3, "sd": 0.2}}, "seed": 1}
WELLS = GROWTH | {"columns": {"od": ["A*"]}}


def plate(rates):
    times, noise = np.linspace(0, 4, 30), np.random.default_rng(0)
    columns = [times, *(np.exp(rate * times) + noise.normal(0, 0.01, 30) for rate in rates.values())]
    return "\n".join([",".join(["Time", *rates]), *(",".join(f"{x:.4f}" for x in row) for row in np.array(columns).T)])


def saturated(rows):
    lines = [line.split(",") for line in plate({"A1": 0.2, "A2": 0.3, "A3": 0.4}).splitlines()]
    for cells in lines[-rows:]:
        cells[2] = "OVRFLW"
    return "\n".join(map(",".join, lines))


def send(http, spec, files, **headers):
    parts = [("file", file) for file in files.items()]
    return http.post("/v1/batches", data={"spec": json.dumps(spec)}, files=parts, headers=WAIT | headers)


def rows_of(http, path):
    return list(csv.DictReader(io.StringIO(http.get(path).raise_for_status().text)))


def test_summaries_are_columns_of_the_table_and_their_names_stay_text(http):
    summaries = {"doubling;=1+1": "log(2)/r", "fast": "r > 0.25"}
    batch = send(http, WELLS | {"summaries": summaries}, {"plate.csv": plate(RATES)}).json()
    table = http.get(batch["links"]["results"]).json()["columns"]
    assert table["summary:doubling;=1+1_lower"] == pytest.approx(np.log(2) / [0.2, 0.3], rel=0.03)
    assert table["summary:fast_mean"] == [0, 1]
    assert "summary:doubling;'=1+1_upper" in rows_of(http, batch["links"]["results"] + ".csv")[0]


@pytest.mark.parametrize(
    ("headings", "wanted", "taken"),
    [
        (["T° 600", "A1", "A2"], "*", ["A1", "A2"]),
        (["Temp. [°C]", "wild type", "template"], "*", ["wild type", "template"]),
        (["Temperature", "A1"], ["*", "Temperature"], ["Temperature", "A1"]),
        (["Left (°C)", "Right (°C)"], "*", ["Left (°C)", "Right (°C)"]),
    ],
)
def test_a_temperature_is_no_well_unless_it_is_asked_for_or_all_are_temperatures(headings, wanted, taken):
    file = File("plate.csv", plate(dict.fromkeys(headings, 0.2)).encode())
    members = list(members_of(GROWTH | {"columns": {"od": wanted}}, [file]))
    assert [member.name for member in members] == taken
    assert len(members[0].notes) == len(headings) - len(taken)


def test_each_well_of_a_plate_is_a_job_and_a_row_of_one_table(http):
    reply = send(http, GROWTH | {"columns": {"od": "*"}, "label": "plate 7"}, {"plate.csv": plate(RATES)})
    batch = reply.json()
    assert (reply.status_code, reply.headers["Location"]) == (200, batch["links"]["self"])
    assert (batch["status"], batch["label"], batch["counts"]["succeeded"]) == ("succeeded", "plate 7", 4)
    table = http.get(batch["links"]["results"]).json()["columns"]
    assert table["label"] == list(RATES)
    assert table["r_mean"] == pytest.approx(list(RATES.values()), abs=0.01)
    jobs = http.get(batch["links"]["jobs"]).json()["jobs"][::-1]
    assert [(job["id"], job["batch"]) for job in jobs] == [(each, batch["id"]) for each in table["job"]]
    rows = rows_of(http, batch["links"]["results"] + ".csv")
    assert [(row["label"], float(row["r_mean"])) for row in rows][-1] == ("'=B2", table["r_mean"][-1])
    curves = rows_of(http, batch["links"]["curves"])
    assert [float(row["od_mean"]) for row in curves if row["label"] == "A2"] == result(http, jobs[1])["states"]["od"][
        "mean"
    ]
    assert http.get("/v1/batches").json()["batches"][0] == batch


def test_patterns_and_files_multiply(http):
    files = {"monday.csv": plate(RATES), "tuesday.csv": plate(RATES)}
    batch = send(http, GROWTH | {"columns": {"od": ["A*", 4]}}, files).json()
    labels = [f"{day} {well}" for day in ("monday", "tuesday") for well in ("A1", "A2", "B1")]
    assert http.get(batch["links"]["results"]).json()["columns"]["label"] == labels


def test_a_job_keeps_its_file_and_the_files_name_is_part_of_the_request(http):
    spec, key = GROWTH | {"constants": {}, "varying": {"r": {}}}, {"Idempotency-Key": "one file"}
    batch = send(http, spec, {"monday.csv": (text := plate({"od": 0.3, "heat": 0.1}))}, **key).json()
    (job,) = http.get(batch["links"]["jobs"]).json()["jobs"]
    assert "heat" in http.get(job["links"]["self"] + "/plots/curves.svg?overlay=heat").raise_for_status().text
    assert send(http, spec, {"tuesday.csv": text}, **key).json()["code"] == "idempotency_key_reused"


def test_a_list_of_requests_gives_what_each_gives_alone_and_a_failure_is_a_row(http):
    exploding = paper_request(model={"equations": {"p": "v", "v": "force + exp(exp(p + 9))"}}, constants={})
    body = {"requests": [paper_request(seed=5), exploding]}
    batch = submit(http, body, "/v1/batches", headers=WAIT | {"Idempotency-Key": "twice"})
    table = http.get(batch["links"]["results"]).json()["columns"]
    assert (batch["status"], table["status"], table["error"]) == ("failed", ["succeeded", "failed"], [None, "diverged"])
    alone = result(http, submit(http, paper_request(seed=5)))
    assert numbers(http.get(f"/v1/jobs/{table['job'][0]}/result").json()) == numbers(alone)
    assert table["force.max"] == [max(alone["varying"]["force"]["mean"]), None]
    assert submit(http, body, "/v1/batches", headers={"Idempotency-Key": "twice"})["id"] == batch["id"]
    reused = http.post("/v1/batches", json={"requests": [exploding]}, headers={"Idempotency-Key": "twice"})
    assert reused.json()["code"] == "idempotency_key_reused"


@pytest.mark.parametrize(
    ("spec", "files", "field", "words"),
    [
        ({"requests": [paper_request(), paper_request(seed=-1)]}, None, "requests.1.seed", "at least 0"),
        ({"requests": []}, None, "requests", "at least 1"),
        # Each has faults of its own, which would be named if it had been read.
        ({"requests": [{}] * 13}, None, "", "'batch_jobs' of 12"),
        (WELLS, dict.fromkeys("abcdefghijklm", ""), "", "'batch_jobs' of 12"),
        (WELLS, dict.fromkeys("abcdefghijklmnop", ""), "file", "'batch_jobs' of 12"),
        (WELLS | dict.fromkeys("abcdefghij"), {"a.csv": plate({f"A{n}": 0.1 for n in range(13)})}, "", "'batch_jobs'"),
        (GROWTH, {"a.csv": plate({"od": 1}), "b.csv": plate({"od": 1}) + "\n5,OVER"}, "file", "for 'b', line 32"),
        (GROWTH, {"a.csv": "", "b.csv": plate({"od": 1}), "c.csv": ""}, "file", "for 'a', 'c', the file is empty"),
        (GROWTH, None, "file", "needs files"),
        (WELLS, {"a.csv": saturated(20)}, "file", "for 'A2', line 12"),
        (WELLS, {"a.csv": saturated(30)}, "file", "for 'A2', line 2"),
        (GROWTH | {"seed": -1}, {"a.csv": plate({"od": 1}), "b.csv": plate({"od": 1})}, "seed", "at least 0"),
        (GROWTH, {"a.csv": plate(RATES)}, "columns.od", "For a job for each column"),
        (GROWTH | {"columns": {"od": ["C*"]}}, {"a.csv": plate(RATES)}, "columns.od", "no column of numbers fits"),
    ],
)
def test_one_fault_refuses_the_whole_batch_and_says_where(http, spec, files, field, words):
    before = http.get("/v1/jobs?limit=1").json()
    reply = send(http, spec, files) if files else http.post("/v1/batches", json=spec)
    (error,) = reply.json()["errors"]
    assert (reply.status_code, error["field"]) == (422, field)
    assert words in error["message"]
    assert http.get("/v1/jobs?limit=1").json() == before


def test_a_job_with_too_many_files_is_refused_before_any_is_read(http):
    reply = http.post("/v1/jobs", data={"spec": json.dumps(GROWTH)}, files=[("file", (name, "")) for name in "abcdef"])
    assert "6 is past the limit 'runs' of 5" in reply.json()["detail"]


def test_a_batch_is_cancelled_and_deleted_as_a_whole(stack, http):
    batch = submit(http, {"requests": [paper_request(), *[endless_request()] * 3]}, "/v1/batches")
    path = batch["links"]["self"]
    eventually(lambda: (counts := http.get(path).json()["counts"])["succeeded"] and counts["running"])
    batch = http.post(f"{path}/cancel").json()
    assert (batch["status"], batch["counts"]["cancelled"], batch["counts"]["succeeded"]) == ("cancelled", 3, 1)
    assert http.delete(path).status_code == 204
    assert (http.get(path).status_code, http.get(batch["links"]["jobs"]).json()["jobs"]) == (404, [])


def test_predictions_come_as_csv_and_are_listed_under_their_parent(http):
    path = ended(http, submit(http, paper_request()))["links"]["self"]
    assert http.get(f"{path}/predictions.csv").json()["code"] == "no_predictions"
    child = submit(http, {"predictions": [{"grid": [0, 30]}, {"grid": [70]}]}, f"{path}/predictions")
    means = [mean for each in result(http, child)["predictions"] for mean in each["states"]["p"]["mean"]]
    rows = rows_of(http, child["links"]["self"] + "/predictions.csv")
    assert [(row["prediction"], float(row["p_mean"])) for row in rows] == list(zip("112", means, strict=True))
    assert [job["id"] for job in http.get(f"/v1/jobs?parent={child['parent']}").json()["jobs"]] == [child["id"]]


def test_a_large_ensemble_is_the_librarys_json_and_stalled_downloads_cost_little(stack, http):
    request = paper_request(
        varying={"force": {"period": 19, "terms": 12}}, filter={"members": 100_000, "refine": False}
    )
    job = ended(http, submit(http, request))
    whole = http.get(path := job["links"]["ensemble"]).content
    assert (job["attempts"], whole == to_json(tvpfit.fit(request).ensemble)) == (1, True)
    before = stack.api().memory_info().rss
    with ExitStack() as held:
        for _ in range(20):
            reader = held.enter_context(socket.create_connection(("127.0.0.1", stack.port)))
            reader.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            assert reader.recv(12) == b"HTTP/1.1 200"
        assert ended(http, submit(http, paper_request()))["status"] == "succeeded"
        # Whole, they would take twenty times its length.
        assert stack.api().memory_info().rss - before < 4 * len(whole)
