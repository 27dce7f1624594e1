"""Requests to submit, and the steps that a client takes with them."""

from copy import deepcopy

from tvpfit.model.catalogue import catalogue

WAIT = {"Prefer": "wait=120"}


def paper_request(**changes):
    """The paper's single pass, with everything given: a few milliseconds."""
    settings = {
        "varying": {"force": {"period": 18.84955592, "terms": 3, "prior": {"low": -2, "high": 10}}},
        "initial": {"p": {"mean": 1, "sd": 0.5}, "v": {"mean": 1, "sd": 0.5}},
        "noise": {"observation": {"p": 0.08, "v": 0.08}, "process": {"p": 0.02828, "v": 0.02828}},
        "filter": {"members": 100, "refine": False},
        "grid": [0, 60],
        "seed": 1,
    }
    return deepcopy(catalogue()["mass_spring"].request) | settings | changes


def long_request(rows, members=5_000, **changes):
    """The same with the record repeated: about a second for every 1,000 rows."""
    request = paper_request(filter={"members": members, "refine": False}, **changes)
    table = {name: (column * (rows // len(column) + 1))[:rows] for name, column in request["observations"].items()}
    return request | {"observations": table | {"t": [row / 2 for row in range(rows)]}}


def endless_request(**changes):
    """Minutes of work: a test ends it by other means."""
    return long_request(10_000, members=100_000, **changes)


def submit(http, request, path="/v1/jobs", **options):
    reply = http.post(path, json=request, **options)
    assert reply.status_code in (200, 202), reply.text
    return reply.json()


def status(http, job):
    return http.get(job["links"]["self"]).raise_for_status().json()


def ended(http, job):
    job = http.get(job["links"]["self"], headers=WAIT).raise_for_status().json()
    assert job["finished_at"], job
    return job


def result(http, job):
    job = ended(http, job)
    assert job["status"] == "succeeded", job
    return http.get(job["links"]["result"]).raise_for_status().json()


def numbers(document):
    """A result without the time that it took, which is all that may differ between runs."""
    return document | {"provenance": document["provenance"] | {"seconds": None}}
