"""A bad request is refused before it is queued, with its field and the remedy."""

import json

import pytest

from tests.support.jobs import paper_request
from tvpfit.errors import RequestError
from tvpfit.spec.limits import Limits
from tvpfit_api import intake

JSON = {"Content-Type": "application/json"}


def newest_job(service):
    return [job.id for job in service.store.page("", limit=1)[0]]


def with_equation(text):
    return {"json": paper_request(model={"equations": {"p": "v", "v": text}})}


def with_text(old, new):
    return {"content": json.dumps(paper_request()).replace(old, new, 1), "headers": JSON}


def with_parts(*parts):
    return {"files": [(name, (f"{name}.txt", content)) for name, content in parts]}


CASES = {
    "unknown key": ({"json": paper_request(constant={})}, "constant", "Did you mean 'constants'"),
    "unknown model": ({"json": paper_request(model="mass_sprung")}, "model", "Did you mean 'mass_spring'"),
    "undefined name": (with_equation("(force - b*v - k*q) / m"), "model.equations.v", "'q' is not defined"),
    "syntax": (with_equation("(force - b*v - * k*p) / m"), "model.equations.v", "16"),
    "not arithmetic": (with_equation("[force, b, k, m][0]"), "model.equations.v", "["),
    "ragged": ({"json": paper_request(observations={"t": [0, 1], "p": [1]})}, "observations.p", "null"),
    "NaN": (with_text('"m": 10', '"m": NaN'), "constants.m", "finite"),
    "overflow": (with_text('"t": [0.0', '"t": [1e999'), "observations.t.0", "finite"),
    "NUL in a label": ({"json": paper_request(label="a\0b")}, "label", "remove it"),
    "long key": ({"json": paper_request(**{"k" * 500_000: 1})}, "k" * 59 + "…", "unknown key"),
    "broken JSON": ({"content": '{"model":\n?', "headers": JSON}, "", "line 2"),
    "no body": ({"headers": JSON}, "", "not valid JSON"),
    "deep JSON": ({"content": "[" * 100_000, "headers": JSON}, "", "not valid JSON"),
    "half a character": (with_text("mass_spring", "\\ud800"), "", "not valid JSON"),
    "no object": ({"json": [1]}, "", "object"),
    "no spec": (with_parts(("file", "t,p\n0,1")), "spec", "required"),
    "unknown part": (with_parts(("spec", "{}"), ("files", "")), "files", "Did you mean 'file'"),
    "two files": (with_parts(("spec", "{}"), ("file", "1"), ("file", "2")), "file", "twice"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_bad_request_gets_a_small_422_and_makes_no_job(service, case):
    options, field, words = CASES[case]
    before = newest_job(service)
    reply = service.http.post("/v1/jobs", **options)
    assert (reply.status_code, reply.headers["Content-Type"]) == (422, "application/problem+json")
    assert reply.json()["errors"][0]["field"] == field
    assert words in reply.json()["errors"][0]["message"]
    assert len(reply.content) < 2_000
    assert newest_job(service) == before


@pytest.mark.parametrize(
    ("method", "path", "options", "status"),
    [
        ("POST", "/v1/jobs", {"data": {"model": "mass_spring"}}, 415),
        ("POST", "/v1/jobs", {"content": "x", "headers": {"Content-Type": "multipart/form-data"}}, 400),
        ("POST", "/v1/jobs", {"content": "x", "headers": {"Content-Type": "multipart/form-data; boundary=b"}}, 400),
        ("POST", "/v1/jobs", {"json": {}, "headers": {"Idempotency-Key": "k" * 256}}, 422),
        ("GET", "/v1/jobs?limit=0", {}, 422),
        ("GET", "/v1/jobs?label=%00", {}, 422),
        ("GET", "/v1/jobs?cursor=x", {}, 422),
        ("GET", "/v1/jobs/%00", {}, 404),
        ("GET", "/v1/nothing", {}, 404),
        ("PUT", "/v1/jobs", {}, 405),
    ],
)
def test_every_error_is_a_problem_document(service, method, path, options, status):
    reply = service.http.request(method, path, **options)
    assert (reply.status_code, reply.headers["Content-Type"]) == (status, "application/problem+json")
    assert reply.json()["status"] == status
    assert reply.json()["detail"]


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (b'{"observations": {"t": [' + b"0," * 1_000_000 + b"0]}}", "rows"),
        (b'{"a": [' + b"{}," * 1_200_000 + b"{}]}", "names"),
        (b'{"a": [' + b",".join([b"[" + b"0," * 900_000 + b"0]"] * 4) + b"]}", "memory_mb"),
    ],
    ids=["rows", "objects", "values"],
)
def test_bulk_is_refused_before_it_is_parsed(monkeypatch, text, limit):
    monkeypatch.delattr(intake, "from_json")
    with pytest.raises(RequestError, match=f"limit '{limit}'"):
        intake.read_json(text, Limits(memory_mb=100))
